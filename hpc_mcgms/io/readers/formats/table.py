"""Tables in CSV or plain text: a flat list, the rows of an array, or a row for each cell."""

import re
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import MeshSection
from hpc_mcgms.io.readers.axes import Axis, X, arrange, named, role_of
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.fitting import checked_columns
from hpc_mcgms.io.readers.formats.raw import shaped
from hpc_mcgms.io.readers.protocols import FieldReader, Request
from hpc_mcgms.io.readers.records import Records, by_coordinates
from hpc_mcgms.io.readers.table_labels import as_numbers, counts_up, mark_labels
from hpc_mcgms.io.readers.tables import Sheet, read_sheet
from hpc_mcgms.io.readers.text import read_bytes
from hpc_mcgms.io.readers.volumes.names import read_name

_SPE10 = (60, 220, 85)

_BLANKS = list(b" \t\r\n")

_NARROW, _LONG = 4, 20
"""A table of up to 4 columns, or over 20 times as long as wide, likely has a row for each cell."""


class Table(FieldReader):
    """Any text with numbers in rows."""

    name = "table"
    keys = ("column", "decimal", "layout")

    def open(self, request: Request) -> Field:
        """The values, without the labels of rows and columns."""
        if (labels := _plain_labels(request)) is not None:
            found = Field(str(request.path), labels, labels.shape, 1)
            return shaped(request, found, _named(request, labels.size))
        sheet = read_sheet(request.path, request.columns, request.keys.decimal)
        if request.keys.layout:
            return _spe10(request, sheet.table().values)
        sheet = mark_labels(sheet, request)
        chosen = sheet.find(request.columns)
        records = Records(sheet.names or sheet.noted_names, sheet.filled(), sheet.numbers)
        placed = None if sheet.is_wrapped else by_coordinates(request, records, chosen)
        if placed is not None:
            return placed
        return records.as_list(request.path, chosen) if chosen else _as_array(request, sheet)


def _plain_labels(request: Request) -> np.ndarray | None:
    """The values of a segmented scan as text: one digit for each voxel, between blanks.

    Such a file has too many words for ``read_sheet``. None for any other table, and unless the
    case or the file's name gives so many voxels.
    """
    keys, path = request.keys, request.path
    if not isinstance(keys, MeshSection) or keys.pore is None or request.columns or keys.layout:
        return None
    if len(keys.cells or read_name(path).cells or ()) != 3:
        return None
    codes = np.frombuffer(read_bytes(path), np.uint8)
    is_digit = (codes >= ord("0")) & (codes <= ord("9"))
    if (is_digit[1:] & is_digit[:-1]).any() or not np.isin(codes[~is_digit], _BLANKS).all():
        return None
    labels = codes[is_digit] - np.uint8(ord("0"))
    return (
        labels if _named(request, labels.size) or labels.size in request.expected.counts else None
    )


def _named(request: Request, count: int) -> tuple[int, ...] | None:
    """The shape in the name of a scan's file, if that has so many values."""
    cells = read_name(request.path).cells
    is_scan = isinstance(request.keys, MeshSection)
    return cells if is_scan and cells and prod(cells) == count else None


def _as_array(request: Request, sheet: Sheet) -> Field:
    """Every value is a cell's."""
    path, name, expected = request.path, request.name, request.expected
    values, names = sheet.table()
    in_name = _named(request, values.size)
    is_list = values.ndim == 1 or min(values.shape) == 1
    if in_name and (is_list or (len(in_name) == 3 and not names)):
        return shaped(request, Field(str(path), values.ravel(), (values.size,), 1), in_name)
    if is_list:
        return Field(str(path), values, (values.size,), 1)
    (rows, width), cells = values.shape, expected.cells
    count = prod(cells) if cells else expected.count
    is_named = names and not _are_numbered(names)
    if is_named or rows == count or (not cells and (width <= _NARROW or rows > _LONG * width)):
        known = f" ({', '.join(names)})" if names else ""
        raise InputError(
            f"{path} has {rows} rows of {width} columns{known}. Pick one with {name}.column, "
            "which counts from 0. If every value is a cell's, give mesh.cells and no header; "
            f'for SPE10\'s own file, set {name}.layout = "spe10".'
        )
    if sheet.has_row_labels and (pivoted := _by_labels(path, sheet, values, names or [])):
        return pivoted
    wrapped = cells and (request.keys.layer or len(cells) == 3 or values.size == count)
    if (wrapped and values.shape != cells) or values.size == expected.count:
        return Field(str(path), values, (values.size,), 1)
    return Field(str(path), values, values.shape, 1)


def _are_numbered(names: list[str]) -> bool:
    """Whether names only tell columns apart, as 0, 1, 2 or V1, V2, V3 do."""
    stem = re.match(r"\D*", names[0])[0]  # type: ignore[index]
    return as_numbers(names) is not None or counts_up([name.removeprefix(stem) for name in names])


def _by_labels(path: Path, sheet: Sheet, values: np.ndarray, names: list[str]) -> Field | None:
    """A pivot table, if its labels are coordinates and do more than count."""
    side = [row[0] for row in sheet.rows]
    down, across = as_numbers(side), as_numbers(names)
    corner = named(re.split(r"[\\/]", (sheet.names or [""])[0])[0])
    runs_along_x = role_of(corner.name) == X
    if down is None or across is None:
        return None
    only_count = counts_up(side) and counts_up(names)
    if only_count and role_of(corner.name) is None:
        return None
    rows = corner if role_of(corner.name) is not None else Axis("y")
    axes = [rows._replace(centres=down), Axis("y" if runs_along_x else "x", across, rows.unit)]
    found = arrange(str(path), values, values.shape, axes)
    are_counts = all((abs(np.diff(labels)) == 1).all() for labels in (down, across))
    if are_counts and role_of(corner.name) is None:
        return replace(found, size=None, origin=None)
    return found


def _spe10(request: Request, values: np.ndarray) -> Field:
    """All of kx, then ky, then kz; each with x fastest and layers from the top."""
    path, cells = request.path, request.expected.cells
    nx, ny = (cells or _SPE10)[:2]
    if values.size % (3 * nx * ny):
        raise InputError(
            f"{path} holds {values.size:,} values, which are not kx, ky and kz for whole layers "
            f"of {nx} x {ny} cells. Check mesh.cells."
        )
    data = np.moveaxis(values.reshape(3, -1, ny, nx), 0, -1)[::-1]
    flat = request.keys.layer or (cells and len(cells) == 2)
    columns = checked_columns(path, request, 3) or ([0, 1] if flat else [0, 1, 2])
    return Field(str(path), data, data.shape[:-1], 3, columns, top_down=True)
