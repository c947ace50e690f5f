"""Factors of transmissibility: by the sides of cells, by faults and by regions."""

from fnmatch import fnmatchcase

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.grdecl import Deck, keywords
from hpc_mcgms.io.readers.grdecl.edits import Box, region_set
from hpc_mcgms.io.readers.grdecl.numbers import amount
from hpc_mcgms.io.readers.grdecl.statements import Record, Statement
from hpc_mcgms.io.reservoir.contacts import Connections

_BY_SIDE = ("MULTX-", "MULTX", "MULTY-", "MULTY", "MULTZ-", "MULTZ")

_FAULT_SIDES = {
    letter + sign: 2 * axis + (sign != "-")
    for axis, letters in enumerate(("XI", "YJ", "ZK"))
    for letter in letters
    for sign in ("", "+", "-")
}


def of_sides(deck: Deck, active: np.ndarray) -> np.ndarray:
    """[k, j, i, 6] the multiplier of each side of each cell, with those of the faults."""
    sides = np.stack([deck.shares(name, active) for name in _BY_SIDE], axis=-1)
    faces = [_fault_face(*entry, deck.shape) for entry in deck.records("FAULTS")]
    factors = _fault_factors(deck, {name for name, _, _ in faces})
    for name, box, side in faces:
        sides[box][..., side] *= factors[name]
    return sides


def of_connections(sides: np.ndarray, found: Connections, *, least_between: bool) -> np.ndarray:
    """(n,) the product of the multipliers of each connection's two sides.

    Args:
        sides: The result of ``of_sides``.
        found: The connections.
        least_between: Across a pinch-out, take the least product of all faces on the way.
    """
    flat, layer = sides.reshape(-1, 6), sides[0, ..., 0].size
    products = flat[found.cells, found.sides].prod(axis=1)
    if least_between:
        rows = np.flatnonzero(found.axes == 2)
        cells, products[rows] = found.cells[rows, 0], np.inf
        while len(rows):  # One layer further down in all pinch-outs at once.
            products[rows] = np.minimum(products[rows], flat[cells, 5] * flat[cells + layer, 4])
            goes_on = cells + layer < found.cells[rows, 1]
            rows, cells = rows[goes_on], cells[goes_on] + layer
    return products


def of_regions(deck: Deck, found: Connections, *, listed: bool = False) -> np.ndarray:
    """(n,) MULTREGT's factors. Of the records for one pair of regions, the last holds.

    Args:
        deck: The deck.
        found: The connections.
        listed: They are the deck's own NNC, which have no direction.
    """
    # A record that names one region twice adds to the others, on all of that region's connections.
    between: dict[str, np.ndarray] = {}
    within: dict[int, np.ndarray] = {}
    regions: dict[str, np.ndarray] = {}
    neighbours = found.are_neighbours(deck.shape) & (not listed)
    for statement, record in deck.records("MULTREGT"):
        first, second, factor, axes, kind, letter = (*record, *[None] * 6)[:6]
        name = region_set(statement, letter, "MULTNUM")
        if name not in regions:
            regions[name] = _region_numbers(deck, statement, name)[found.cells]
        acts = _acts_on(statement, kind, neighbours)
        if not listed:
            acts &= np.array([axis in (axes or "XYZ").upper() for axis in "XYZ"])[found.axes]
        values = np.where(acts, amount(statement, factor), 1)
        one, other = (_region(statement, item) for item in (first, second))
        if one is not None and one == other:
            within[one] = np.where((regions[name] == one).any(axis=1), values, 1)
        else:
            old = between.get(name, 1.0)
            between[name] = np.where(_joins(regions[name], one, other), values, old)
    return np.prod([np.ones(len(neighbours)), *between.values(), *within.values()], axis=0)


def _region(statement: Statement, item: str | None) -> int | None:
    """A region's number; None for all regions."""
    return None if item is None or item.startswith("-") else statement.whole_number(item, least=0)


def _joins(regions: np.ndarray, one: int | None, other: int | None) -> np.ndarray:
    """(n,) whether (n, 2) regions differ, and are these two in either order."""
    is_one, is_other = ((regions == number) | (number is None) for number in (one, other))
    return (is_one & is_other[:, ::-1]).any(axis=1) & (regions[:, 0] != regions[:, 1])


def _region_numbers(deck: Deck, statement: Statement, name: str) -> np.ndarray:
    if name not in deck.properties.names and name not in keywords.ONE_AT_FIRST:
        raise InputError(
            f"{statement.title} needs {name}. Set it, or name another set of regions in the record."
        )
    return deck.properties.arrays([name])[0].ravel()


def _acts_on(statement: Statement, kind: str | None, neighbours: np.ndarray) -> np.ndarray:
    word = statement.choice(kind, "ALL", "NNC", "NONNC", "NOAQUNNC")
    return np.where(neighbours, word != "NNC", word != "NONNC")


def _fault_face(
    statement: Statement, record: Record, shape: tuple[int, ...]
) -> tuple[str, Box, int]:
    """The name, the cells and their side of one record of FAULTS."""
    name, *limits, face = (*record, *[None] * 8)[:8]
    side = _FAULT_SIDES.get((face or "").strip().upper())
    if not name or side is None:
        raise InputError(
            f"{statement.title} needs 'name i1 i2 j1 j2 k1 k2 face' in each record, with a face "
            "such as X, Y or X-."
        )
    ends = np.reshape([statement.whole_number(item) for item in limits], (3, 2))[::-1]
    if (ends[:, 0] > ends[:, 1]).any() or (ends[:, 1] > shape).any():
        raise InputError(
            f"{statement.title} has '{name}' at {' '.join(map(str, limits))}. Give ascending "
            f"limits within the grid's {' x '.join(map(str, shape[::-1]))} cells."
        )
    return _short(name), tuple(slice(low - 1, high) for low, high in ends), side


def _fault_factors(deck: Deck, names: set[str]) -> dict[str, float]:
    """The last record for a fault holds in each section, and EDIT's multiplies GRID's."""
    in_grid, in_edit = dict.fromkeys(names, 1.0), dict.fromkeys(names, 1.0)
    for statement, record in deck.records("MULTFLT"):
        pattern, factor = (*record, None)[:2]
        matches = [name for name in names if fnmatchcase(name, _short(pattern or ""))]
        if not matches:
            raise InputError(
                f"{statement.title} names the fault '{pattern}', which FAULTS does not define. "
                f"Use one of: {', '.join(sorted(names)) or 'none'}."
            )
        table = in_edit if statement.section == "EDIT" else in_grid
        table.update(dict.fromkeys(matches, amount(statement, factor, 1.0)))
    return {name: in_grid[name] * in_edit[name] for name in names}


def _short(name: str) -> str:
    return name.strip()[: keywords.NAME_LENGTH]
