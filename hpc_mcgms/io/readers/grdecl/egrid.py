"""A simulator's own files, EGRID and INIT, as the statements of a deck. resfo reads them."""

from collections.abc import Iterator
from math import prod
from pathlib import Path

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.grdecl import keywords
from hpc_mcgms.io.readers.grdecl.statements import Statement
from hpc_mcgms.io.readers.text import reading

GRID_SUFFIXES = (".egrid", ".fegrid")
INIT_SUFFIXES = (".init", ".finit")

_SYSTEMS = {1: "METRIC", 2: "FIELD", 3: "LAB", 4: "PVT-M"}
"""The unit system, by the third item of INTEHEAD."""

_DUAL_POROSITY = 5
"""The item of FILEHEAD that is not zero in a dual-porosity grid."""

_RADIAL = 26
"""The item of GRIDHEAD that is not zero in a radial grid."""

_SETTLED = keywords.GEOMETRY | {"MULTPV", "MINPVV", "PORV", "TRANNNC", *keywords.TRANSMISSIBILITIES}
"""Arrays of an INIT that only repeat what its grid, pore volumes or connections say."""

_Arrays = dict[str, np.ndarray]


def companion(path: Path, suffixes: tuple[str, ...]) -> Path | None:
    """The file of the same name with one of these extensions, in either letter case."""
    names = (path.with_suffix(case(end)) for end in suffixes for case in (str.upper, str.lower))
    return next((name for name in names if name.is_file()), None)


def read_egrid(path: Path) -> Iterator[Statement]:
    """The grid with its active cells and its place on the map."""
    arrays = _arrays(path, "an EGRID file", "GRIDHEAD", "COORD", "ZCORN")
    head = arrays["GRIDHEAD"]
    place = str(path)
    if arrays.get("FILEHEAD", head[:0])[_DUAL_POROSITY:][:1].any():
        yield Statement("DUALPORO", "GRID", place, [])
    if head[_RADIAL:][:1].any():
        raise InputError(
            f"{path} is a radial grid, which is not supported. Export a Cartesian one."
        )
    yield Statement("SPECGRID", "GRID", place, [_items(head[1:4])])
    for name in keywords.PLACING:
        if name in arrays:
            yield Statement(name, "GRID", place, [_items(arrays[name])])
    for name in ("COORD", "ZCORN", "ACTNUM"):
        if name in arrays:
            yield Statement.of_values(name, "GRID", place, arrays[name])


def read_init(path: Path) -> Iterator[Statement]:
    """The cells' arrays, and the transmissibilities that the simulator found.

    Those hold its faults and all other multipliers. Connections between cells that are no
    neighbours are named in the EGRID of the same name.
    """
    arrays = _arrays(path, "an INIT file", "INTEHEAD", "PORV")
    head = arrays.pop("INTEHEAD")
    shape = tuple(head[8:11].tolist()[::-1])
    place = str(path)
    active = arrays["PORV"] > 0
    grid_file = companion(path, GRID_SUFFIXES)
    grid = _arrays(grid_file, "an EGRID file") if grid_file else {}
    if len(head) < 12 or len(active) != prod(shape):
        raise InputError(
            f"{path} has {len(active):,} pore volumes, which do not fit the cells of its INTEHEAD. "
            "Export it again."
        )
    if active.sum() != head[11] and np.count_nonzero(grid.get("ACTNUM", 0)) == head[11]:
        active = grid["ACTNUM"] > 0
    yield Statement("DIMENS", "GRID", place, [_items(head[8:11])])
    if head[2] in _SYSTEMS:
        yield Statement(_SYSTEMS[head[2]], "GRID", place, [])
    yield Statement.of_values("ACTNUM", "GRID", place, active)

    by_cell = {}
    for name, values in arrays.items():
        if values.dtype.kind in "if" and len(values) in (active.sum(), len(active)):
            by_cell[name] = np.zeros(len(active))
            by_cell[name][active | (len(values) == len(active))] = values
    is_connected = by_cell.keys() >= set(keywords.TRANSMISSIBILITIES)
    for name, values in by_cell.items():
        if name not in _SETTLED and not (is_connected and name in keywords.MULTIPLIERS):
            yield Statement.of_values(name, keywords.section_of(name), place, values)
    yield Statement.of_values("PORV", "EDIT", place, by_cell["PORV"])
    if is_connected:
        rows = _between_neighbours(by_cell, active.reshape(shape))
        yield Statement.of_values(keywords.NEIGHBOURS, "EDIT", place, rows)
        if len(grid.get("NNC1", ())) == len(arrays.get("TRANNNC", ())) > 0:
            pairs = np.sort(np.column_stack([grid["NNC1"], grid["NNC2"]]) - 1)
            # OPM Flow lists a deck's NNC past inactive cells of one column in TRANZ as well.
            past = rows[(rows[:, 2] > 0) & (rows[:, 1] - rows[:, 0] > prod(shape[1:])), :2]
            is_new = ~np.isin(pairs @ [len(active), 1], past.astype(np.int64) @ [len(active), 1])
            rows = np.column_stack([pairs, arrays["TRANNNC"]])[is_new]
            yield Statement.of_values(keywords.NON_NEIGHBOURS, "EDIT", place, rows)


def read_import(path: Path) -> Iterator[Statement]:
    """The arrays of a binary file that IMPORT names."""
    for name, values in _arrays(path, "a file of binary arrays").items():
        if name in keywords.ONE_RECORD:
            yield Statement(name, "GRID", str(path), [_items(values)])
        elif values.dtype.kind in "if":
            yield Statement.of_values(name, "GRID", str(path), values)


def _between_neighbours(arrays: _Arrays, active: np.ndarray) -> np.ndarray:
    """(n, 3) two cells and their transmissibility. TRANZ leads to the next active cell below."""
    numbers = np.arange(active.size).reshape(active.shape)
    column, k = np.nonzero(active.reshape(len(active), -1).T)
    downwards = k * active[0].size + column
    follows = column[:-1] == column[1:]
    pairs = {
        "TRANX": (numbers[:, :, :-1].ravel(), numbers[:, :, 1:].ravel()),
        "TRANY": (numbers[:, :-1].ravel(), numbers[:, 1:].ravel()),
        "TRANZ": (downwards[:-1][follows], downwards[1:][follows]),
    }
    return np.vstack([np.column_stack([a, b, arrays[name][a]]) for name, (a, b) in pairs.items()])


def _arrays(path: Path, kind: str, *needed: str) -> _Arrays:
    """The first array of each name."""
    import resfo

    found: _Arrays = {}
    with reading(path, kind):
        for entry in resfo.lazy_read(path):
            name = entry.read_keyword().strip()
            if name == "LGR":
                raise InputError(
                    f"{path} has local grid refinement, which is not supported. Export the global "
                    "grid alone."
                )
            values = entry.read_array()
            if isinstance(values, np.ndarray):
                found.setdefault(name, values)
    if missing := [name for name in needed if name not in found]:
        raise InputError(
            f"{path} has no {' or '.join(missing)}, so it is not {kind}, or is cut short. Export "
            "it again. The older GRID format is not read."
        )
    return found


def _items(values: np.ndarray) -> list[str | None]:
    """An array as the items of a record."""
    return [word.strip() or None for word in values.astype(str).tolist()]
