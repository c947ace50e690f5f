"""The changes that a deck's statements make in its arrays, in one form for all keywords."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.grdecl import keywords
from hpc_mcgms.io.readers.grdecl.numbers import parse_number
from hpc_mcgms.io.readers.grdecl.statements import Record, Statement

Box = tuple[slice, ...]
"""Cells along k, j and i."""

_Formula = Callable[[np.ndarray, np.ndarray, float, float], np.ndarray | float]

# Of the target's old values r, the source's x, and the record's numbers a and b.
_FORMULAS: dict[str, _Formula] = {
    "MULTA": lambda r, x, a, b: a * x + b,
    "POLY": lambda r, x, a, b: r + a * x**b,
    "MULTIPLY": lambda r, x, a, b: r * x,
    "SLOG": lambda r, x, a, b: 10 ** (a + b * x),
    "LOG10": lambda r, x, a, b: np.log10(x),
    "LOGE": lambda r, x, a, b: np.log(x),
    "INV": lambda r, x, a, b: 1 / x,
    "MULTX": lambda r, x, a, b: a * x,
    "ADDX": lambda r, x, a, b: a + x,
    "COPY": lambda r, x, a, b: x,
    "MAXLIM": lambda r, x, a, b: np.minimum(x, a),
    "MINLIM": lambda r, x, a, b: np.maximum(x, a),
    "MULTP": lambda r, x, a, b: a * x**b,
    "ABS": lambda r, x, a, b: abs(x),
}
# The keywords with one number, whose source is their target.
_SCALAR_FORMULAS: dict[str, _Formula] = {
    **dict.fromkeys(("EQUALS", "EQUALREG"), lambda r, x, a, b: a),
    **dict.fromkeys(("ADD", "ADDREG"), _FORMULAS["ADDX"]),
    **dict.fromkeys(("MULTIPLY", "MULTIREG"), _FORMULAS["MULTX"]),
    "MINVALUE": _FORMULAS["MINLIM"],
    "MAXVALUE": _FORMULAS["MAXLIM"],
}

_BOX = "i1 i2 j1 j2 k1 k2"
_ITEMS = {
    **dict.fromkeys(keywords.SCALAR_OPERATIONS, f"array value {_BOX}"),
    **dict.fromkeys(("EQUALREG", "ADDREG", "MULTIREG"), "array value region set"),
    "COPY": f"source array {_BOX}",
    "COPYREG": "source array region set",
    "OPERATE": f"array {_BOX} formula source a b",
    "OPERATER": "array region formula source a b set",
    "COPYBOX": f"array {_BOX} to_i1 to_i2 to_j1 to_j2 to_k1 to_k2",
}


class Edit(NamedTuple):
    """One change of one array.

    Attributes:
        statement: Its origin.
        target: The array.
        box: The cells; for a change by region, all of them.
        items: The record's items by name; none if the statement lists the values.
        source: The array that the new values are made from.
        region_set: The array of region numbers, for a change by region.
        doubt: What to warn of if the change matters.
    """

    statement: Statement
    target: str
    box: Box
    items: dict[str, str | None]
    source: str
    region_set: str | None = None
    doubt: str | None = None

    @property
    def defines(self) -> bool:
        """Whether it gives values to an array that had none."""
        keyword = self.statement.keyword
        return not self.items or self.source != self.target or keyword in ("EQUALS", "EQUALREG")

    def new_values(self, old: np.ndarray, source: np.ndarray) -> np.ndarray:
        """The result of a record's operation, from the target's and the source's values."""
        keyword = self.statement.keyword
        if keyword == "COPYBOX":
            raise InputError(
                f"{self.statement.title} is not supported, since simulators differ on it. Export "
                f"{self.target} with it applied."
            )
        if keyword in _SCALAR_FORMULAS:
            formula, numbers = _SCALAR_FORMULAS[keyword], [self.items["value"], "0"]
        else:
            name = (self.items.get("formula", "COPY") or "").strip().upper()
            if name not in _FORMULAS:
                raise InputError(
                    f"{self.statement.title} has the formula '{name}'. Use one of: "
                    f"{', '.join(_FORMULAS)}."
                )
            formula, numbers = _FORMULAS[name], [self.items.get(key) or "0" for key in "ab"]
        a, b = map(parse_number, numbers)
        if a is None or b is None:
            raise _bad_record(self.statement, list(self.items.values()))
        with np.errstate(all="ignore"):
            return np.broadcast_to(formula(old, source, a, b), old.shape)


def whole_box(shape: tuple[int, ...]) -> Box:
    """All cells of a grid."""
    return tuple(slice(0, n) for n in shape)


def list_edits(statements: list[Statement], shape: tuple[int, ...]) -> Iterator[Edit]:
    """The changes in the order of the deck."""
    box = whole = whole_box(shape)
    doubt, default_set = None, _default_region_set(statements)
    for statement in statements:
        keyword = statement.keyword
        if statement.section in keywords.RUN_SECTIONS:
            return
        if keyword == "ENDBOX" or keyword in keywords.SECTIONS:
            box, doubt = whole, None
        elif keyword == "BOX":
            box, doubt = _box(statement, statement.records[0], box, whole)
        elif keyword in keywords.OPERATIONS:
            yield from _operations(statement, box, doubt, whole, default_set)
        elif keyword in (keywords.NEIGHBOURS, keywords.NON_NEIGHBOURS):
            continue
        elif statement.text.strip() or keyword in keywords.GRID_ARRAYS:
            yield Edit(statement, keyword, box, {}, keyword, doubt=doubt)


def region_set(statement: Statement, item: str | None, default: str) -> str:
    """The array of region numbers that an item names, by its first letter or in full."""
    name = keywords.canonical(item or default)
    name = keywords.REGION_SETS.get(name, name)
    if len(name) < 2:
        raise InputError(f"{statement.title} has the region set '{item}'. Use F, M or O.")
    return name


def _default_region_set(statements: list[Statement]) -> str:
    """MULTNUM if GRIDOPTS allows for any of its regions, and otherwise FLUXNUM."""
    options = [s.records[0] for s in statements if s.keyword == "GRIDOPTS"]
    regions = options[-1][1:2] if options else []
    return "MULTNUM" if regions and parse_number(regions[0]) else "FLUXNUM"


def _operations(
    statement: Statement, box: Box, doubt: str | None, whole: Box, default_set: str
) -> Iterator[Edit]:
    """An edit for each record. One without limits keeps those of the record before it."""
    keyword = statement.keyword
    names = _ITEMS[keyword].split()
    for record in statement.records:
        if not 2 <= len(record) <= len(names):
            raise _bad_record(statement, record)
        items = dict.fromkeys(names) | dict(zip(names, record, strict=False))
        target, source = items["array"], items.get("source", items["array"])
        if not target or not source:
            raise _bad_record(statement, record)
        target, source = keywords.canonical(target), keywords.canonical(source)
        if keyword in keywords.REGION_OPERATIONS:
            default = "OPERNUM" if keyword == "OPERATER" else default_set
            numbers = region_set(statement, items["set"], default)
            yield Edit(statement, target, whole, items, source, numbers)
            continue
        if any(limits := [items[name] for name in _BOX.split()]):
            box, doubt = _box(statement, limits, box, whole)
        yield Edit(statement, target, box, items, source, doubt=doubt)


def _box(statement: Statement, items: Record, before: Box, whole: Box) -> tuple[Box, str | None]:
    """The cells within i1 i2 j1 j2 k1 k2, and a warning if simulators differ on its defaults."""
    if not any(items):
        return before, None
    edges, earlier = _limits(whole), _limits(before)
    given = [statement.whole_number(item) if item else None for item in items]
    given += [None] * (len(edges) - len(given))
    ends = [end or edge for end, edge in zip(given, edges, strict=False)]
    if len(given) > len(edges) or not all(
        ends[a] <= ends[a + 1] <= edges[a + 1] for a in (0, 2, 4)
    ):
        raise InputError(
            f"{statement.title} needs the six limits of a box within the grid, "
            f"{' '.join(map(str, edges))}."
        )
    doubt = None
    if ends != [end or old for end, old in zip(given, earlier, strict=True)]:
        doubt = (
            f"{statement.title} leaves out some limits of its box. They are taken as the grid's, "
            "not as those of the box before it; give all six."
        )
    return tuple(slice(ends[a] - 1, ends[a + 1]) for a in (4, 2, 0)), doubt


def _limits(box: Box) -> list[int]:
    return [end for side in box[::-1] for end in (side.start + 1, side.stop)]


def _bad_record(statement: Statement, record: Record) -> InputError:
    words = " ".join(word or "1*" for word in record[:12])
    return InputError(
        f"{statement.title} cannot apply '{words}'. Give '{_ITEMS[statement.keyword]}', and end "
        "each record and the list with '/'."
    )
