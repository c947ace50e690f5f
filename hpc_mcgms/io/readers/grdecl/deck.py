"""A deck's cells, arrays and extent."""

from copy import copy
from functools import cached_property
from math import prod
from pathlib import Path

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers import limits
from hpc_mcgms.io.readers.grdecl import keywords
from hpc_mcgms.io.readers.grdecl.geometry import (
    BlockCentred,
    CornerPoint,
    is_reshaped,
    read_geometry,
)
from hpc_mcgms.io.readers.grdecl.numbers import parse_array
from hpc_mcgms.io.readers.grdecl.properties import Properties
from hpc_mcgms.io.readers.grdecl.statements import Record, Statement
from hpc_mcgms.io.readers.grdecl.syntax import read_statements
from hpc_mcgms.io.readers.grdecl.units import Units, read_units
from hpc_mcgms.parallel import log
from hpc_mcgms.parallel.memory import DOUBT, MEMORY_VARIABLE, RANK_BYTES, host_memory

_DOMAIN_TABLES = ("mesh", "coefficient")
"""The tables of a case whose inactive cells are left out of the domain."""

PERMEABILITY = "the permeability"
"""Its name in messages."""

_ARRAY_BYTES = 150
"""What each cell takes while a deck's arrays are read."""

_MOST_WARNINGS = 10
"""Of one deck. A fault that is repeated on every line would drown the rest of the log."""


class Deck:
    """The keywords of a file and of those that it includes. Arrays are parsed when asked for.

    Args:
        path: The file.
        cells: Those along i, j(, k), for a file with neither SPECGRID nor DIMENS.
        layered: With two counts in ``cells``, the file may hold any number of layers.

    Attributes:
        path: The file.
        statements: Its keywords in order, with their records.
        shape: Its cells along k, j and i.
        properties: Its arrays.
        is_applied: Whether the caller applies its NTG, multipliers and connections.
    """

    def __init__(self, path: Path, cells: tuple[int, ...] | None, *, layered: bool) -> None:
        self.path = path
        self.is_applied = False
        self._caveats: list[str] = []
        self._warned: set[str] = set()
        self.statements = read_statements(path, self._caveats)
        for statement in self.statements:
            if statement.keyword in keywords.REFUSED:
                remedy = keywords.REFUSED[statement.keyword]
                raise InputError(f"{statement.title} is not supported. {remedy}")
        self.shape = _cells(path, self.statements, cells, layered=layered)[::-1]
        if not 0 < prod(self.shape) <= limits.GRDECL_CELLS:
            raise InputError(f"{path}: a grid must have 1 to {limits.GRDECL_CELLS:,} cells.")
        self.require_memory(_ARRAY_BYTES)
        self.properties = Properties(self.statements, self.shape, self._caveats)

    def require_memory(self, cell_bytes: float) -> None:
        """Refuse a deck if the one rank that reads it lacks so many bytes for each cell."""
        need = RANK_BYTES + cell_bytes * prod(self.shape)
        if need > DOUBT * (have := host_memory()):
            raise InputError(
                f"Reading the {prod(self.shape):,} cells of {self.path} needs about "
                f"{need / 1e9:.2g} GB on one host, which has {have / 1e9:.2g} GB. Use a host with "
                f"more memory, or a part of the grid. To try anyway, set {MEMORY_VARIABLE}=inf."
            )

    @cached_property
    def geometry(self) -> CornerPoint | BlockCentred | None:
        """The grid's shape, if the file gives it."""
        return read_geometry(self.statements, self.properties, self.shape, self._caveats)

    @cached_property
    def active(self) -> np.ndarray:
        """[k, j, i] the cells that ACTNUM leaves and, if there is PORO, that have pore volume.

        Their corners, porosity and NTG are defined.
        """
        properties = self.properties
        active = properties.switched_on
        for name in {"PORO", "NTG"}.intersection(properties.names):
            active = self.defined(name, np.isinf(properties.arrays([name])[0]), active)
        if isinstance(self.geometry, CornerPoint):
            active = self.defined("ZCORN", self.geometry.undefined(), active)
        if not properties.has_porosity():
            return active
        volumes = self.geometry.has_volume() if self.geometry else np.ones(self.shape)
        return active & (properties.pore_volumes(volumes) != 0)

    def defined(self, name: str, undefined: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """A mask of cells without those in which an array is undefined, which are warned of."""
        if count := np.count_nonzero(undefined & cells):
            self.note(
                f"{name} is undefined in {count:,} cells, by a mark such as 1e33 or -999. They are "
                "left out, like inactive ones."
            )
        return cells & ~undefined

    @cached_property
    def units(self) -> Units:
        """Its units."""
        return read_units(self.statements)

    def including(self, other: "Deck") -> "Deck":
        """This deck with a file of properties at the end of GRID, unless it holds them already."""
        other._warned = self._warned
        own = {(s.keyword, s.text, str(s.records)) for s in self.statements}
        if all((s.keyword, s.text, str(s.records)) in own for s in other.statements):
            return self
        end = sum(statement.section in ("RUNSPEC", "GRID") for statement in self.statements)
        unbox = Statement("ENDBOX", "GRID", str(other.path), [])
        added = [s for s in other.statements if s.section in keywords.GRID_SECTIONS]
        both = copy(self)
        for name in ("active", "units"):
            vars(both).pop(name, None)
        both.statements = [*self.statements[:end], unbox, *added, unbox, *self.statements[end:]]
        both.properties = Properties(both.statements, self.shape, self._caveats)
        return both

    def mentions(self, name: str) -> bool:
        """Whether a keyword comes, or an array is changed, before SUMMARY and SCHEDULE."""
        listed = (s.keyword for s in self.statements if s.section not in keywords.RUN_SECTIONS)
        return name in listed or any(edit.target == name for edit in self.properties.edits)

    def records(self, keyword: str) -> list[tuple[Statement, Record]]:
        """A keyword's records before SUMMARY and SCHEDULE, each with its statement."""
        return [
            (statement, record)
            for statement in self.statements
            if statement.keyword == keyword and statement.section not in keywords.RUN_SECTIONS
            for record in statement.records
        ]

    def shares(self, name: str, cells: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """[k, j, i] an array that must not be negative in a mask of cells; 1 where it is unset."""
        [values] = self.properties.arrays([name], start)
        if len(wrong := np.argwhere(cells & ~((values >= 0) & (values < np.inf)))):
            k, j, i = wrong[0]
            raise InputError(
                f"{self.path}: {name} is {values[k, j, i]:g} in cell {i + 1} {j + 1} {k + 1}. "
                "Give a number from 0 up."
            )
        return np.nan_to_num(values, nan=1.0, posinf=1.0)

    def has_permeability(self) -> bool:
        """Whether it gives one along any axis."""
        return any(name in self.properties.names for name in keywords.PERMEABILITIES)

    def permeability(self) -> np.ndarray:
        """[k, j, i, 3] along i, j and k; NaN where undefined. One that is lacking is PERMX."""
        values = np.stack(self.properties.arrays(self._wanted([], "coefficient")), axis=-1)
        return np.where(np.isinf(values), np.nan, values)

    def undefined_permeability(self) -> np.ndarray:
        """[k, j, i] the cells that have a mark for no value along some axis."""
        return np.isinf(self.properties.arrays(set(self._wanted([], "coefficient")))).any(axis=0)

    def note(self, text: str) -> None:
        """Keep a warning about the deck until the next ``warn``."""
        self._caveats.append(f"{self.path.name}: {text}")

    def values(self, names: list[str], table: str) -> np.ndarray:
        """[k, j, i, names] arrays, NaN in inactive cells. Warns of all that is not applied.

        Args:
            names: The arrays. With none, the permeability: one value, or one for each axis.
            table: The case's table that asks for them.
        """
        wanted = self._wanted(names, table)
        data = np.stack(self.properties.arrays(wanted), axis=-1)
        if len(unset := np.argwhere(np.isnan(data) & self.active[..., None])):
            k, j, i, which = unset[0]
            raise InputError(
                f"{self.path} gives no {wanted[which]} to cell {i + 1} {j + 1} {k + 1}. Set it "
                "there, before any operation on it."
            )
        # A source or a storage keeps its value where the porosity is zero.
        cells = self.active if table in _DOMAIN_TABLES else self.properties.switched_on
        cells = self.defined(names[0] if names else PERMEABILITY, np.isinf(data).any(-1), cells)
        data[~cells] = np.nan
        if not names and (lacking := [n for n in keywords.PERMEABILITIES if n not in wanted]):
            text = f"there is no {' or '.join(lacking)}, so {wanted[0]} is taken in its place."
            if len(lacking) == 1:
                self.note(text)
            else:  # One array alone is the usual way to give an isotropic rock.
                log.info("%s: %s", self.path.name, text)
        if not names and (data[cells] == data[cells][:, :1]).all():
            data = data[..., :1]
        if table in _DOMAIN_TABLES:
            self.note_unused(wanted)
        self.warn()
        return data

    def size(self) -> tuple[float, ...] | None:
        """The grid's extent; None if the file has no geometry, and () if it is no box."""
        geometry = self.geometry
        self.warn()
        if is_reshaped(self.statements, self.properties):
            return ()
        if geometry is None:
            return None
        sides = geometry.box_cell() or []
        return tuple(side * n for side, n in zip(sides, self.shape[::-1], strict=False))

    def _wanted(self, names: list[str], table: str) -> list[str]:
        held = self.properties.names
        wanted = [keywords.canonical(name) for name in names]
        if not wanted and (given := [name for name in keywords.PERMEABILITIES if name in held]):
            wanted = [name if name in given else given[0] for name in keywords.PERMEABILITIES]
        missing = [name for name in wanted or ["PERMX"] if name not in (*held, "ACTNUM")]
        if missing and set(held) <= keywords.GEOMETRY | {"ACTNUM"}:
            raise InputError(
                f"{self.path} has no {' or '.join(missing)}, and holds a grid alone. Name the "
                f"file of its arrays in {table}.file."
            )
        if missing:
            raise InputError(
                f"{self.path} has no {' or '.join(missing)}. Set {table}.keyword to one of its "
                f"arrays: {', '.join(held) or 'none'}."
            )
        return wanted

    def note_unused(self, wanted: list[str]) -> None:
        """Name each keyword that changes the flow, or may do, and is not applied."""
        edits = self.properties.edits
        found = [(s.keyword, s.section) for s in self.statements]
        found += [(edit.target, edit.statement.section) for edit in edits]
        found += [
            (keywords.canonical(record[0] or ""), statement.section)
            for statement in self.statements
            if statement.keyword in keywords.OPERATIONS and statement.section == "SCHEDULE"
            for record in statement.records
        ]
        later = {name for name, section in found if section in keywords.RUN_SECTIONS}
        names = {name for name, _ in found} - set(wanted)
        ignored = names & keywords.NOT_APPLIED
        if self.is_applied:
            ignored |= later & keywords.OF_THE_GRID
        else:
            ignored |= names & keywords.OF_THE_GRID
        used = {*wanted, *(edit.source for edit in edits if edit.source != edit.target)}
        in_grid = {name for name, section in found if section in keywords.GRID_SECTIONS}
        unknown = [name for name in sorted(in_grid - used) if not keywords.is_known(name)]
        notes = []
        if ignored:
            notes.append(
                f"{self.path.name}: {', '.join(sorted(ignored))} is not applied, so the flow "
                "may differ from a simulator's."
            )
        if unknown:
            notes.append(
                f"{self.path.name}: {', '.join(unknown[:_MOST_WARNINGS])} is not known, and is "
                "not applied. Check its spelling, and that it does not bear on the flow."
            )
        self._caveats[:0] = notes

    def warn(self) -> None:
        """Log the warnings that have not been logged yet."""
        fresh = [text for text in dict.fromkeys(self._caveats) if text not in self._warned]
        self._warned.update(fresh)
        for text in fresh[:_MOST_WARNINGS]:
            log.warning("%s", text)
        if len(fresh) > _MOST_WARNINGS:
            log.warning("%s has %d more warnings.", self.path.name, len(fresh) - _MOST_WARNINGS)


def _cells(
    path: Path, statements: list[Statement], cells: tuple[int, ...] | None, *, layered: bool
) -> tuple[int, ...]:
    """The cells along i, j and k: the file's own, or else the case's."""
    stated = {
        tuple(s.whole_number(item) for item in (*s.records[0], None, None, None)[:3]): s
        for s in statements
        if s.keyword in ("SPECGRID", "DIMENS")
    }
    if len(stated) > 1:
        first, second, *_ = stated.values()
        raise InputError(
            f"{second.title} gives other cells than {first.keyword} in {first.place}. Make them "
            "agree."
        )
    if stated:
        return next(iter(stated))
    if cells is None:
        raise InputError(
            f"{path} has neither SPECGRID nor DIMENS. Give its cells along i, j and k as "
            "mesh.cells, or name the grid's file as mesh.file."
        )
    if len(cells) == 3:
        return cells
    array = next((s for s in statements if s.keyword[:4] in ("PERM", "PORO")), None)
    if layered and array:
        return (*cells, len(parse_array(array, prod(cells), limits.GRDECL_CELLS)) // prod(cells))
    return (*cells, 1)
