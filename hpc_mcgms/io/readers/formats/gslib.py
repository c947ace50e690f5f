"""GSLIB's text format (simplified Geo-EAS), which SGeMS and other geostatistical programs write."""

import re
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import ArrayKeys
from hpc_mcgms.io.readers.field import Field, Packing
from hpc_mcgms.io.readers.fitting import by, flattened
from hpc_mcgms.io.readers.protocols import FieldReader, Request, listed
from hpc_mcgms.io.readers.records import Records, by_coordinates, column_number
from hpc_mcgms.io.readers.text import first_lines, read_numbers, read_text

_NO_DATA = (-9966699.0, -999.0, -1e21)
"""SGeMS's mark, and GSLIB's two."""

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_NUMBERS = re.compile(rf"\s*(?:{_NUMBER}(?:\s+|$))+")
_CELLS_IN_TITLE = re.compile(r"(\d+)\s*[xX×*]\s*(\d+)(?:\s*[xX×*]\s*(\d+))?")
_NO_NAME = re.compile(r"^[-+.\d]|/$")
"""Lines of a table or of a GRDECL deck."""

_MOST_HEADER_LINES = 10_000


class _Header(NamedTuple):
    """The title, the numbers after the count of variables, their names, and the lines it takes."""

    title: str
    grid: list[float]
    names: list[str]
    lines: int


class Gslib(FieldReader):
    """A title, the number of variables, their names, and a row for each cell with x fastest."""

    name = "GSLIB"
    suffixes = (".gslib", ".sgems", ".geoeas", ".gsl")
    keys = ("keyword", "column")

    def claims(self, path: Path, keys: ArrayKeys) -> bool:
        """By its extension, or by a header whose count of variables fits the first row."""
        if super().claims(path, keys):
            return True
        lines = first_lines(path)
        header = _header(lines)
        if header is None or keys.layout or keys.decimal or "/" in "".join(lines[1:2]):
            return False
        if any(_NO_NAME.search(name) for name in header.names):
            return False
        row = next((line for line in lines[header.lines :] if line.strip()), "")
        return bool(_NUMBERS.fullmatch(row)) and len(row.split()) == len(header.names)

    def open(self, request: Request) -> Field:
        """The variables that ``column`` or ``keyword`` names, or the only one."""
        path = request.path
        lines = read_text(path).split("\n", _MOST_HEADER_LINES)
        header = _header(lines)
        if header is None:
            raise InputError(
                f"{path} does not start with a title, the number of variables and their names. "
                "Export it as GSLIB text."
            )
        names = header.names
        values = read_numbers(path, "\n".join(lines[header.lines :]), header.lines)
        if not len(values) or len(values) % len(names):
            raise InputError(
                f"{path} holds {len(values):,} values, which are no whole rows of {len(names)} "
                "variables. Export it again."
            )
        table = values.reshape(-1, len(names))
        asked = request.columns or listed(request.keys.keyword)
        chosen = [column_number(path, column, names, len(names)) for column in asked]
        records = Records(names, list(range(len(names))), lambda columns: table[:, columns])
        found = by_coordinates(request, records, chosen)
        if found is None:
            if not chosen and len(names) > 1:
                raise InputError(
                    f"{path} has the variables {', '.join(names)}. Pick one with "
                    f"{request.name}.column."
                )
            found = _on_its_grid(request, header, records.as_list(path, chosen or [0]))
        found = replace(found, packing=Packing(missing=_NO_DATA))
        return found if request.expected.dim == 3 or request.keys.layer else flattened(found)


def _header(lines: list[str]) -> _Header | None:
    filled = [(i, line.strip()) for i, line in enumerate(lines) if line.strip() or i == 0]
    if len(filled) > 2 and not filled[0][1] and _NUMBERS.match(filled[2][1]):
        del filled[0]  # The blank line is no empty title, but stands before one.
    counts = _NUMBERS.match(filled[1][1]) if len(filled) > 1 else None
    if counts is None or not counts[0].split()[0].isdecimal():
        return None
    count, *grid = read_numbers(Path(), counts[0]).tolist()
    if not 0 < count <= len(filled) - 3:
        return None
    names = filled[2 : 2 + int(count)]
    return _Header(filled[0][1], grid, [name for _, name in names], names[-1][0] + 1)


def _on_its_grid(request: Request, header: _Header, found: Field) -> Field:
    """Shape a flat list by the grid that the header gives, if it gives one."""
    path = request.path
    in_title = _NUMBERS.fullmatch(header.title.lstrip("#"))
    counts = _CELLS_IN_TITLE.search(header.title)
    if len(header.grid) >= 3:
        numbers = header.grid
    elif in_title:
        numbers = read_numbers(path, in_title[0]).tolist()
    else:
        numbers = [float(count) for count in counts.groups("1")] if counts else []
    cells = [*numbers, 1.0][:3]
    if len(cells) < 3 or not all(n >= 1 and n.is_integer() for n in cells):
        return found
    shape, (rows,) = tuple(int(n) for n in cells[::-1]), found.shape
    if rows != prod(shape):
        if rows in request.expected.counts:  # The numbers in the title are of something else.
            return found
        several = rows % prod(shape) == 0
        remedy = "Save one realisation alone." if several else "Export it again."
        raise InputError(
            f"{path} has {rows:,} rows for a grid of {by(shape[::-1])} cells. {remedy}"
        )
    found = replace(found, shape=shape)
    if len(numbers) < 9:
        return found
    first, second = np.reshape(numbers[3:9], (2, 3))
    if len(header.grid) >= 9:  # GSLIB gives the first cell's centre, and then the steps.
        corner, steps = first - second / 2, second
    elif (first > 0).all() != (second > 0).all():  # In a title they come in either order.
        corner, steps = (second, first) if (first > 0).all() else (first, second)
    else:
        doubt = "does not say which numbers in its title are the steps of its box"
        return replace(found, size=(), no_box=doubt)
    if not (np.isfinite([corner, steps]).all() and (steps > 0).all()):
        return found
    return replace(found, size=tuple((steps * cells).tolist()), origin=tuple(corner.tolist()))
