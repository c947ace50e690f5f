"""Find the arrays of a binary legacy VTK image in its file, so that each rank reads its own part.

VTK's own reader takes all of a file at once.
"""

from math import prod
from pathlib import Path
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from hpc_mcgms.io.readers.mapping import mapped
from hpc_mcgms.io.readers.volumes.header import NUMBER_TYPES, squeezed

_TYPES = NUMBER_TYPES | {"vtktypeint64": "i8", "vtktypeuint64": "u8"}

_LONGEST_LINE = 1024


class VtkImage(NamedTuple):
    """A box of equal cells.

    Attributes:
        lines: The coordinates of the grid's lines, by the name of their axis, the fastest last.
        on_cells: Arrays (cells, components), by name.
        on_points: Arrays (points, components), by name.
    """

    lines: dict[str, np.ndarray]
    on_cells: dict[str, Any]
    on_points: dict[str, Any]


def mapped_image(path: Path) -> VtkImage | None:
    """The image in a file; None if that holds anything else, or anything that is not plain.

    Raises:
        ValueError: The file is such an image, but cut short.
    """
    with path.open("rb") as file:
        version = file.readline(_LONGEST_LINE)
        file.readline(_LONGEST_LINE)  # The title.
        kind = [word.upper() for word in _words(file) + _words(file)]
        if not version.startswith(b"# vtk") or kind != ["BINARY", "DATASET", "STRUCTURED_POINTS"]:
            return None
        try:
            image, places = _survey(file)
        except (KeyError, IndexError, ValueError):
            return None
    for arrays, name, dtype, offset, shape in places:
        arrays[name] = mapped(path, dtype, offset, shape)
    return image


def _words(file: IO[bytes]) -> list[str]:
    """Those of the next line that has any; none at the end of the file."""
    while line := file.readline(_LONGEST_LINE):
        if words := line.decode("latin-1").split():
            return words
    return []


def _survey(file: IO[bytes]) -> tuple[VtkImage, list[tuple]]:
    """The image without its arrays, and where each of those belongs and lies."""
    given = {"SPACING": [1.0] * 3, "ORIGIN": [0.0] * 3}
    while (words := _words(file))[0].upper() in ("DIMENSIONS", "SPACING", "ASPECT_RATIO", "ORIGIN"):
        given[words[0].upper().replace("ASPECT_RATIO", "SPACING")] = [*map(float, words[1:])]
    points = [int(count) for count in given["DIMENSIONS"]]
    axes = zip("xyz", given["ORIGIN"], given["SPACING"], points, strict=True)
    lines = {name: first + step * np.arange(n) for name, first, step, n in reversed([*axes])}
    image = VtkImage(lines, {}, {})
    owners = {
        "POINT_DATA": (image.on_points, prod(points)),
        "CELL_DATA": (image.on_cells, prod(max(n - 1, 1) for n in points)),
    }
    places = []
    arrays, count = owners[words[0].upper()]
    in_field = 0
    while words:
        keyword = "" if in_field else words[0].upper()
        if keyword in owners:
            arrays, count = owners[keyword]
            if int(words[1]) != count:
                raise ValueError("the count of values is not that of the image")
        elif keyword == "FIELD":
            in_field = int(words[2])
        else:
            name, kind, width = _declared(file, keyword, words, count)
            dtype = np.dtype(">" + _TYPES[squeezed(kind)])
            places.append((arrays, name, dtype, file.tell(), (count, width)))
            file.seek(count * width * dtype.itemsize, 1)
            in_field = max(in_field - 1, 0)
        words = _words(file)
    if in_field or min(points) < 1:
        raise ValueError("it is not whole")
    return image, places


def _declared(file: IO[bytes], keyword: str, words: list[str], count: int) -> tuple[str, str, int]:
    """The name, type and components of the array that a line starts; in a FIELD, by no keyword."""
    if keyword == "SCALARS" and _words(file)[0].upper() == "LOOKUP_TABLE":
        name, kind, width = (*words[1:], "1")[:3]
    elif keyword == "COLOR_SCALARS":
        name, width, kind = (*words[1:], "uint8")
    elif keyword == "VECTORS":
        name, kind, width = (*words[1:], "3")
    elif not keyword and int(words[2]) == count:
        name, width, _, kind = words
    else:
        raise ValueError(f"{keyword} is left to VTK")
    if name.startswith("vtk"):
        raise ValueError("VTK's own arrays may blank cells")
    return unquote(name), kind, int(width)
