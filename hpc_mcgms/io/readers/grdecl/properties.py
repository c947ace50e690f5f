"""Arrays with a value for each cell, after all that a deck does to them; and the active cells."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.grdecl import keywords
from hpc_mcgms.io.readers.grdecl.edits import Edit, list_edits, region_set, whole_box
from hpc_mcgms.io.readers.grdecl.numbers import is_undefined, parse_array, parse_number
from hpc_mcgms.io.readers.grdecl.statements import Statement

_PORE_FACTORS = ("PORO", "NTG", "MULTPV")
_BY_LAYER = (*keywords.STEPS, "TOPS")


class Properties:
    """The arrays of a deck. Only those that are asked for, and their sources, are parsed.

    Args:
        statements: The deck.
        shape: Its cells along k, j and i.
        caveats: Gains what the user must be warned of.

    Attributes:
        edits: Every change of an array, in order.
        names: The arrays that are given values.
    """

    def __init__(
        self, statements: list[Statement], shape: tuple[int, ...], caveats: list[str]
    ) -> None:
        self._statements, self._shape, self._caveats = statements, shape, caveats
        self.edits = _without_misplaced(list(list_edits(statements, shape)), caveats)
        self.names = list(dict.fromkeys(edit.target for edit in self.edits if edit.defines))

    def arrays(self, names: Iterable[str], start: np.ndarray | None = None) -> list[np.ndarray]:
        """These arrays at the end of the deck: NaN where unset, and infinite where undefined.

        Args:
            names: The arrays.
            start: Their values before the deck changes them, in place of their defaults.
        """
        names = list(names)
        state = _State(self.switched_on, self._caveats)
        if start is not None:
            state.update({name: start.copy() for name in names})
        for edit in _leading_to(self.edits, names):
            state.apply(edit)
        return [state.final(name) for name in names]

    @cached_property
    def switched_on(self) -> np.ndarray:
        """The mask of the cells that ACTNUM leaves active."""
        state = _State(np.ones(self._shape, bool), self._caveats)
        for edit in _leading_to(self._grid_edits(), ["ACTNUM"]):
            state.apply(edit)
        if np.isnan(state["ACTNUM"]).any():
            place = next(edit for edit in self.edits[::-1] if edit.target == "ACTNUM").statement
            raise InputError(f"{place.title} makes ACTNUM from an array that is not set. Set it.")
        return state["ACTNUM"] > 0

    def has_porosity(self) -> bool:
        """Whether pore volumes are known, so that cells without any are inactive."""
        return any(edit.target == "PORO" and edit.defines for edit in self._grid_edits())

    def pore_volumes(self, volumes: np.ndarray) -> np.ndarray:
        """Those of cells with these bulk volumes; zero where switched off or undefined."""
        factors = self._region_factors()
        names = ["PORV", *_PORE_FACTORS, *(numbers for numbers, _ in factors.values())]
        state = _State(self.switched_on, self._caveats)

        def start_pore_volume() -> None:
            by_cell = np.array([volumes, *(state[name] for name in _PORE_FACTORS)], float)
            pores = np.where(np.isinf(by_cell), 0, by_cell).prod(axis=0)
            for region, (numbers, factor) in factors.items():
                pores[state[numbers] == region] *= factor
            state.setdefault("PORV", pores)

        for edit in _leading_to(self._grid_edits(), names):
            if "PORV" in (edit.target, edit.source) and "PORV" not in state:
                start_pore_volume()
            state.apply(edit)
        start_pore_volume()
        pores = state["PORV"] * state[_in_edit("MULTPV")]
        if unset := np.count_nonzero(np.isnan(pores) & self.switched_on):
            first = next(edit for edit in self.edits if edit.target == "PORO")
            self._caveats.append(
                f"{first.statement.place}: {unset:,} cells are given no PORO, and are inactive. "
                "To keep them, set it in every layer."
            )
        return self.switched_on * np.nan_to_num(pores, posinf=0)

    def _grid_edits(self) -> list[Edit]:
        """All but the operations that come after the active cells are settled."""
        sections = ("RUNSPEC", *keywords.GRID_SECTIONS)
        return [e for e in self.edits if e.statement.section in sections or _is_misplaced(e)]

    def _region_factors(self) -> dict[int, tuple[str, float]]:
        """MULTREGP's region set and factor, by region. The last record for a number holds."""
        factors = {}
        for statement in (s for s in self._statements if s.keyword == "MULTREGP"):
            for record in statement.records:
                number, word, letter = (*record, None, None)[:3]
                if (factor := parse_number(word or "1")) is None:
                    raise InputError(f"{statement.title} has '{word}'. Give a number.")
                if region := statement.whole_number(number or "0", least=0):
                    factors[region] = region_set(statement, letter, "MULTNUM"), factor
        return factors


class _State(dict[str, np.ndarray]):
    """Arrays part of the way through a deck. Each starts from its default when it is first used.

    Args:
        switched_on: The mask of the cells that ACTNUM leaves active.
        caveats: Gains what the user must be warned of.
    """

    def __init__(self, switched_on: np.ndarray, caveats: list[str]) -> None:
        super().__init__()
        self._shape, self._switched_on, self._caveats = switched_on.shape, switched_on, caveats

    def __missing__(self, name: str) -> np.ndarray:
        start = 0.0 if name.startswith("WORK") else np.nan
        if name.removeprefix(_in_edit("")) in keywords.ONE_AT_FIRST:
            start = 1.0
        return self.setdefault(name, np.full(self._shape, start))

    def final(self, name: str) -> np.ndarray:
        """An array once every edit is applied."""
        values = self[name]
        if name in keywords.STEPS:
            for above, layer in zip(values[:-1], values[1:], strict=True):
                np.copyto(layer, above, where=np.isnan(layer))
        return values * self[_in_edit(name)] if _in_edit(name) in self else values

    def apply(self, edit: Edit) -> None:
        """Make one change."""
        if edit.doubt:
            self._caveats.append(edit.doubt)
        keyword, name = edit.statement.keyword, edit.target
        is_plain = not edit.items or keyword in keywords.SCALAR_OPERATIONS
        if name in keywords.MULTIPLIERS and edit.statement.section == "EDIT" and is_plain:
            name = _in_edit(name)
        if not edit.items:
            self._assign(edit, self[name])
            return
        part = self[name][edit.box]
        values = edit.new_values(part, part if is_plain else self[edit.source][edit.box])
        if name in keywords.INTEGERS:
            values = np.trunc(values)
            self._check_disputed(edit)
        np.copyto(part, values, where=self._in_region(edit) if edit.region_set else True)

    def _assign(self, edit: Edit, array: np.ndarray) -> None:
        """Set the values that a statement lists. A default keeps what the cell has."""
        part = array[edit.box]
        if edit.target in _BY_LAYER and edit.box == whole_box(self._shape):
            given = parse_array(edit.statement, array[0].size, array.size)
            array.fill(np.nan)
            part = array.reshape(-1)[: len(given)]
        elif edit.target in _BY_LAYER:
            # OPM reads these from the first cell on, whatever the box.
            given = parse_array(edit.statement, min(part.size, array[0].size), array.size)
            if len(given) != part.size:
                part = array.reshape(-1)[: len(given)]
        else:
            given = parse_array(edit.statement, part.size)
        given = given.reshape(part.shape)
        if edit.target not in keywords.GEOMETRY | keywords.INTEGERS:
            given[is_undefined(given)] = np.inf
        np.copyto(part, given, where=~np.isnan(given))
        if edit.target in keywords.ZERO_BY_DEFAULT:
            self._zero_defaults(edit, part, np.isnan(part))
        if edit.target in keywords.FROM_TOP_LAYER and edit.box[0].start == 0:
            columns = array[(slice(None), *edit.box[1:])]
            # As in OPM, a top cell that is switched off passes nothing down.
            passes = self._switched_on[edit.box][0]
            np.copyto(columns, given[0], where=np.isnan(columns) & passes)
            self._zero_defaults(edit, columns, np.isnan(columns) & passes)

    def _zero_defaults(self, edit: Edit, part: np.ndarray, unset: np.ndarray) -> None:
        if unset.any():
            part[unset] = 0
            self._caveats.append(
                f"{edit.statement.title} leaves values to default, which makes them 0 in "
                f"{np.count_nonzero(unset):,} cells. Give numbers there if that is not meant."
            )

    def _in_region(self, edit: Edit) -> np.ndarray:
        numbers = self[str(edit.region_set)]
        if (np.isnan(numbers) & self._switched_on).any():
            raise InputError(
                f"{edit.statement.title} needs {edit.region_set} in every active cell. Set it "
                "before, or name another set of regions in the record."
            )
        return numbers == edit.statement.whole_number(edit.items["region"], least=0)

    def _check_disputed(self, edit: Edit) -> None:
        """Not every simulator, or version of one, makes every change of whole numbers."""
        keyword, section = edit.statement.keyword, edit.statement.section
        remedy = "Use EQUALS in the GRID section, or list the values."
        if keyword == "OPERATE" or edit.region_set:
            raise InputError(
                f"{edit.statement.title} is not supported for {edit.target}, since simulators "
                f"differ on it. {remedy}"
            )
        if edit.target == "ACTNUM" and (keyword not in ("EQUALS", "COPY") or section != "GRID"):
            self._caveats.append(
                f"{edit.statement.title} is applied to ACTNUM, though a simulator may pass it "
                f"over. {remedy}"
            )


def _in_edit(name: str) -> str:
    """The name under which a multiplier's further factor from EDIT is kept."""
    return f"EDIT {name}"


def _leading_to(edits: list[Edit], names: Iterable[str]) -> list[Edit]:
    """The edits on which these arrays depend."""
    needed, kept = set(names), []
    for edit in reversed(edits):
        if edit.target in needed:
            kept.append(edit)
            needed.add(edit.source)
            if edit.region_set:
                needed.add(edit.region_set)
    return kept[::-1]


def _is_misplaced(edit: Edit) -> bool:
    """Whether a simulator passes over these values, for the section that they are in."""
    is_listed = not edit.items and edit.target in keywords.GRID_ARRAYS
    return is_listed and edit.statement.section != "GRID"


def _without_misplaced(edits: list[Edit], caveats: list[str]) -> list[Edit]:
    """Values outside GRID count only for an array that has no others."""
    defined = {edit.target for edit in edits if edit.defines and not _is_misplaced(edit)}
    kept = []
    for edit in edits:
        is_dropped = _is_misplaced(edit) and edit.target in defined
        if _is_misplaced(edit):
            outcome = "not read" if is_dropped else "read, though a simulator passes it over"
            caveats.append(
                f"{edit.statement.title} is outside the GRID section, and is {outcome}. Move it."
            )
        if not is_dropped:
            kept.append(edit)
    return kept
