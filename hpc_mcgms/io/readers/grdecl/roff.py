"""The Roxar Open File Format (ROFF) of RMS, as the statements of a deck. roffio reads it.

ROFF counts k fastest and from the bottom, and its z points upwards.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.grdecl import keywords
from hpc_mcgms.io.readers.grdecl.statements import Statement
from hpc_mcgms.io.readers.text import reading

SUFFIXES = (".roff", ".roffbin", ".roffasc")

_NO_BYTE = 255
"""The mark of an undefined cell in an array of bytes. Other arrays have -999."""


def read_roff(path: Path) -> list[Statement]:
    """A grid, its parameters, or both."""
    import roffio

    with reading(path, "a ROFF file"):
        tags = roffio.read(path)
        if "dimensions" not in tags or "eof" not in tags:
            raise InputError(f"{path} is not a ROFF grid or parameter, or is cut short.")
        return list(_statements(path, tags))


def _statements(path: Path, tags: dict[str, Any]) -> Iterator[Statement]:
    counts = tuple(int(tags["dimensions"][name]) for name in ("nX", "nY", "nZ"))
    place = str(path)

    def by_cell(name: str, values: np.ndarray) -> Statement:
        values = values.reshape(counts).T[::-1]
        return Statement.of_values(name, keywords.section_of(name), place, values)

    yield Statement("SPECGRID", "GRID", place, [[str(n) for n in counts]])
    if "cornerLines" in tags:
        offset = np.array([tags.get("translate", {}).get(f"{a}offset", 0) for a in "xyz"], float)
        scale = np.array([tags.get("scale", {}).get(f"{a}scale", 1) for a in "xyz"], float)
        lines = _values(tags["cornerLines"]["data"]).reshape(counts[0] + 1, counts[1] + 1, 2, 3)
        pillars = ((lines + offset) * scale).swapaxes(0, 1)[:, :, ::-1]
        depths = (_corner_levels(tags["zvalues"], counts) + offset[2]) * scale[2]
        yield Statement.of_values("COORD", "GRID", place, pillars)
        yield Statement.of_values("ZCORN", "GRID", place, depths)
    if "active" in tags:
        yield by_cell("ACTNUM", _values(tags["active"]["data"]))
    parameters = tags.get("parameter", [])
    for parameter in parameters if isinstance(parameters, list) else [parameters]:
        values = _values(parameter["data"])
        if values.dtype == np.uint8:
            values = np.where(values == _NO_BYTE, keywords.UNDEFINED[0], values)
        yield by_cell(keywords.canonical(parameter["name"]), values)


def _values(data: Any) -> np.ndarray:
    return np.frombuffer(data, np.uint8) if isinstance(data, bytes) else np.asarray(data)


def _corner_levels(tag: dict[str, Any], counts: tuple[int, ...]) -> np.ndarray:
    """[k, 2, j, 2, i, 2] the z of each cell's corners, in the order of ZCORN.

    A node has one value, or two for the cells below and above it, or four for the columns around
    it with i fastest, or eight: those four below it, and then above it.
    """
    splits = _values(tag["splitEnz"]).astype(np.int64)
    first = np.cumsum(splits) - splits
    above, north, east = np.indices((2, 2, 2)).reshape(3, 8)
    places = np.zeros((9, 8), np.int64)
    places[[2, 4, 8]] = above, 2 * north + east, 4 * above + 2 * north + east
    nodes = _values(tag["data"])[first[:, None] + places[splits]]
    nodes = nodes.reshape(*(n + 1 for n in counts), 2, 2, 2)
    # A cell lies above, north and east of the node at its lowest corner.
    i, j, k = (np.arange(n)[:, None] + np.arange(2) for n in counts)
    inwards = np.array([1, 0])
    i, j, k = i[None, None, None, None], j[None, None, :, :, None, None], k[..., *[None] * 4]
    levels = nodes[i, j, k, inwards[:, *[None] * 4], inwards[:, None, None], inwards]
    return levels[::-1, ::-1].astype(float)
