"""Uniform lattices in the AmiraMesh format of Amira and Avizo."""

import re
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.arrays import choose
from hpc_mcgms.io.readers.text import first_bytes, read_bytes, reading
from hpc_mcgms.io.readers.volumes.header import (
    NUMBER_TYPES,
    Encoding,
    Entries,
    VoxelHeader,
    header_lines,
    unit_of,
)
from hpc_mcgms.io.readers.volumes.reader import HeaderReader

_FIRST_LINE = re.compile(r"(?i)\s*#\s*(?:AmiraMesh|Avizo)\s+(?:3D\s+)?(ASCII|BINARY)(-LITTLE)?")
_MARK = rb"(?m)^[ \t]*@(\d+)[ \t]*\r?\n"
"""The line before the values of a data section."""

_DEFINITION = re.compile(r"(?im)^\s*define\s+(\w+)((?:[ \t]+\d+)+)")
_SECTION = re.compile(
    r"(?m)^\s*(\w+)\s*\{\s*(\w+)\s*(?:\[(\d+)\])?\s*([^\s}]*)\s*\}\s*=?\s*@(\d+)"
    r"(?:\s*\(\s*(\w+)\s*,\s*(\d+)\s*\))?"
)
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|#.*|[{},\n]|[^\s{},"]+')

_TYPES = NUMBER_TYPES | {"long": "i8", "ulong": "u8"}
_CODECS: dict[str, Encoding] = {"hxzip": "compressed", "hxbyterle": "rle"}


class _Section(NamedTuple):
    """A declaration such as ``Lattice { byte Labels } @1(HxByteRLE,1234)``, as its words."""

    location: str
    kind: str
    width: str
    name: str
    number: str
    codec: str
    length: str


class Amira(HeaderReader):
    """An image or a label field, in binary or as text."""

    name = "Avizo"
    suffixes = (".am", ".amiramesh")
    keys = ("keyword", "column")

    def header(self, path: Path, keyword: str | None = None) -> VoxelHeader:
        """That of the data section that is asked for, or else of the labels or the only one."""
        with reading(path, "Avizo"):
            form = _FIRST_LINE.match(first_bytes(path).decode("latin-1").lstrip("ï»¿"))
        if form is None:
            raise InputError(
                f"{path} does not start as an AmiraMesh file does. Save it from Avizo or Amira as "
                "binary or ASCII .am."
            )
        lines, length = header_lines(path, "Avizo", _MARK)
        text = "\n".join(lines)
        counts = {name: tuple(map(int, sizes.split())) for name, sizes in _DEFINITION.findall(text)}
        sections = [_Section(*words) for words in _SECTION.findall(text)]
        fields = {s.name: s for s in sections if s.location == "Lattice"}
        if not fields or not all(counts.get("Lattice", (0,))):
            raise InputError(f"{path} holds no lattice of voxels. Save an image or a label field.")
        keyword = keyword or ("Labels" if "Labels" in fields else None)
        section = fields[choose(path, "data section", keyword, list(fields))]
        order = "<" if form[2] else ">"
        headers = {s.number: _stored(path, s, counts.get(s.location, ()), order) for s in sections}
        first = lines[-2].strip("@ \t") if lines[1:] else ""
        find = _in_text if form[1].upper() == "ASCII" else _in_binary
        header = find(headers, section.number, first, length)
        parameters, materials = _parameters(text)
        header = _with_geometry(header, Entries(path, parameters))
        return replace(header, materials={} if section.kind in ("float", "double") else materials)


def _stored(path: Path, section: _Section, cells: tuple[int, ...], order: str) -> VoxelHeader:
    """How a data section is stored, but not where."""
    words = Entries(path, [("the type", section.kind), ("the compression", section.codec)])
    dtype = np.dtype(order + words.choice(_TYPES, "the type"))
    width = int(section.width or 1)
    length = int(section.length or prod(cells) * width * dtype.itemsize)
    encoding = words.choice(_CODECS, "the compression", default="raw")
    return VoxelHeader(path, cells, dtype, (path,), encoding, length=length, width=width)


def _in_binary(
    headers: dict[str, VoxelHeader], wanted: str, number: str, start: int
) -> VoxelHeader:
    """Step over the sections before the wanted one, from that of ``number`` at ``start``."""
    path = headers[wanted].path
    with reading(path, "Avizo"), path.open("rb") as file:
        while number != wanted:
            file.seek(start + (headers[number].length or 0) if number in headers else start)
            place = file.tell()
            mark = re.search(_MARK, file.read(256))
            if mark is None:
                raise ValueError(f"its data section @{wanted} is missing")
            number = mark[1].decode()
            start = place + mark.end()
    return replace(headers[wanted], start=start)


def _in_text(headers: dict[str, VoxelHeader], wanted: str, number: str, start: int) -> VoxelHeader:
    """The wanted section runs from its mark to the next one."""
    path = headers[wanted].path
    content = read_bytes(path)
    marks = [*re.finditer(_MARK, content)]
    ends = [*(mark.start() for mark in marks[1:]), len(content)]
    for mark, end in zip(marks, ends, strict=False):
        if mark[1].decode() == wanted:
            return replace(
                headers[wanted], encoding="text", start=mark.end(), length=end - mark.end()
            )
    raise InputError(
        f"{path} lacks its data section @{wanted}. It may be cut short; save it again."
    )


def _parameters(text: str) -> tuple[list[tuple[str, str]], dict[int, str]]:
    """The entries of ``Parameters`` and of its ``Units``, and the name of each label.

    A material's label is its place in the list. Only in the oldest files, whose materials have
    their names inside their braces, is it their ``Id``.
    """
    entries = []
    materials: dict[int, str] = {}
    blocks: list[str] = []
    words: list[str] = []
    inner: dict[str, str] = {}
    for token in _TOKEN.findall(text):
        if token == "{":
            blocks.append(words[0] if words else "")
            inner = {}
        elif token not in ",\n}":
            words += [] if token.startswith("#") else [token.strip('"')]
            continue
        elif words:
            inner[words[0].lower()] = " ".join(words[1:])
            if blocks in (["Parameters"], ["Parameters", "Units"]):
                entries.append((words[0], " ".join(words[1:])))
        if token == "}" and blocks:
            name = blocks.pop()
            if blocks in (["Materials"], ["Parameters", "Materials"]):
                is_old = not name and inner.get("id", "").isdecimal()
                materials[int(inner["id"]) if is_old else len(materials)] = name or inner.get(
                    "name", ""
                )
        words = []
    return entries, materials


def _with_geometry(header: VoxelHeader, entries: Entries) -> VoxelHeader:
    """``BoundingBox`` runs from the centre of the first voxel to that of the last."""
    if entries.text("CoordType").lower() not in ("", "uniform"):
        raise entries.refuse(("CoordType",), "Resample it to uniform coordinates")
    cells = np.array(header.cells)
    box = entries.numbers("BoundingBox", count=2 * len(cells))
    if box is None or cells.max() == 1:
        return header
    lows, highs = np.reshape(box, (-1, 2)).T
    steps = (highs - lows) / np.maximum(cells - 1, 1)
    steps[cells == 1] = steps[cells > 1][0]
    if not (np.isfinite(steps).all() and (steps > 0).all()):
        raise entries.refuse(("BoundingBox",), "Give the least and the greatest x, y and z in turn")
    unit = unit_of(header.path, entries.text("Coordinates"))
    return replace(header, steps=tuple(steps.tolist()), unit=unit, centre=tuple(lows.tolist()))
