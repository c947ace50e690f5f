"""ASCII rasters of Esri and of GRASS."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import ArrayKeys
from hpc_mcgms.io.readers.field import Field, Packing
from hpc_mcgms.io.readers.protocols import FieldReader, Request
from hpc_mcgms.io.readers.text import first_lines, read_numbers, read_text

_ESRI = r"ncols|nrows|[xy]ll(?:corner|center)|cellsize|dx|dy|nodata_value"
_GRASS = r"north|south|east|west|rows|cols|null|type|multiplier"
_ENTRY = re.compile(rf"\s*({_ESRI}|(?:{_GRASS})(?=\s*:))[ \t:]+(\S+)[^\n]*", re.IGNORECASE)

_NO_DATA = -9999.0
"""Esri's default."""


class AsciiGrid(FieldReader):
    """A header of keys and values, then the rows from the top."""

    name = "Esri ASCII"

    def claims(self, path: Path, keys: ArrayKeys) -> bool:
        """By its header, whatever its extension."""
        named = {entry[1].lower() for line in first_lines(path) if (entry := _ENTRY.match(line))}
        return {"ncols", "nrows"} <= named or {"north", "rows", "cols"} <= named

    def open(self, request: Request) -> Field:
        """The raster, with its size, its place and its no-data value."""
        path = request.path
        text = read_text(path)
        header, end = {}, next(re.finditer(f"(?im)^{_ENTRY.pattern}", text)).start()
        while entry := _ENTRY.match(text, end):
            header[entry[1].lower()], end = entry[2], entry.end()
        header.pop("type", None)
        body = text[end:]
        if "north" in header:
            body = re.sub(rf"(?<!\S){re.escape(header.pop('null', '*'))}(?!\S)", "nan", body)
        given = {key: float(read_numbers(path, word)[0]) for key, word in header.items()}
        values = read_numbers(path, body, text.count("\n", 0, end))
        try:
            cells, size, origin = _grass_box(given) if "north" in given else _esri_box(given)
        except KeyError as error:
            raise InputError(f"{path} lacks {error} in its header. Export it again.") from None
        if not (np.isfinite([size, origin]).all() and min(*cells, *size) > 0):
            raise InputError(f"{path} has a count or a size that is not positive. Export it again.")
        if (cells % 1).any() or len(values) != cells.prod():
            raise InputError(
                f"{path} holds {len(values):,} values, but its header says {cells[1]:g} rows of "
                f"{cells[0]:g}. Export it again."
            )
        data = values.reshape(cells[::-1].astype(int))[::-1]
        packing = Packing(given.get("multiplier", 1.0), 0.0, (given.get("nodata_value", _NO_DATA),))
        size, origin = tuple(size.tolist()), tuple(origin.tolist())
        found = Field(str(path), data, data.shape, 1, packing=packing, size=size, origin=origin)
        return replace(found, backwards=(1,))


def _esri_box(given: dict[str, float]) -> np.ndarray:
    """(3, 2) the cells, the size and the origin."""
    cells = np.array([given["ncols"], given["nrows"]])
    steps = np.array([given.get(key) or given["cellsize"] for key in ("dx", "dy")])
    origin = [
        given.get(f"{axis}llcorner", given.get(f"{axis}llcenter", step / 2) - step / 2)
        for axis, step in zip("xy", steps, strict=True)
    ]
    return np.array([cells, cells * steps, origin])


def _grass_box(given: dict[str, float]) -> np.ndarray:
    """(3, 2) the cells, the size and the origin."""
    origin = np.array([given["west"], given["south"]])
    size = np.array([given["east"], given["north"]]) - origin
    return np.array([[given["cols"], given["rows"]], size, origin])
