"""The text files in which scanners and volume renderers describe a raw file beside them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import METRES, ArrayKeys
from hpc_mcgms.io.readers.text import first_lines, plain_name, suffix
from hpc_mcgms.io.readers.volumes.header import (
    NUMBER_TYPES,
    Entries,
    VoxelHeader,
    header_lines,
    named_file,
    squeezed,
    unit_of,
)
from hpc_mcgms.io.readers.volumes.reader import HeaderReader
from hpc_mcgms.parallel import log

RAW_SUFFIXES = (".raw", ".bin", ".vol", ".dat", ".img", ".zraw", ".ubc")
"""The extensions that raw voxels go by."""

HEADER_SUFFIXES = (".mhd", ".nhdr", ".vgi", ".dat", ".info", ".txt")
"""Those of the headers that may lie beside them."""

_ORDERS = {
    word: order
    for order, words in {
        "<": "little little-endian LowByteFirst LSB intel",
        ">": "big big-endian HighByteFirst MSB motorola",
    }.items()
    for word in words.split()
}
_ORDER_KEYS = ("ByteOrder", "Endianness", "Endianess", "Endian")

_COUNT_KEYS = ("NUM_{}", "n{}", "size_{}", "dim_{}", "{}_size", "{}_dim")
_SIDE_KEYS = {"x": ("width",), "y": ("height",), "z": ("depth", "slices")}
_VOXEL_KEY = re.compile(r"(?i)\s*(?:voxel|pixel)[ _]?(?:size|length)|\s*(?:resolution|spacing)")


class OpenQvis(HeaderReader):
    """The ``.dat`` of OpenQVis, Voreen and ImageVis3D, which names its ``ObjectFileName``."""

    name = "a .dat header"

    def claims(self, path: Path, keys: ArrayKeys) -> bool:
        """By that key, since tables and raw voxels are called ``.dat`` too."""
        lines = first_lines(path) if suffix(path) == ".dat" else []
        return any(squeezed(line).startswith(("objectfilename", "rawfile")) for line in lines)

    def header(self, path: Path, keyword: str | None = None) -> VoxelHeader:
        """What the file says. ``SliceThickness`` has a voxel's edges along all axes."""
        entries = Entries.of_lines(path, header_lines(path, self.name)[0])
        cells = entries.counts("Resolution")
        return VoxelHeader(
            path,
            cells,
            _number_type(entries, entries.choice(NUMBER_TYPES, "Format")),
            (named_file(path, entries.required("ObjectFileName", "RawFile")),),
            skip=entries.whole("ByteOffset", "DataOffset", "HeaderSize", default=0),
            width=entries.whole("Components", default=1, least=1),
            steps=entries.steps("SliceThickness", "Spacing", count=len(cells)),
            unit=unit_of(path, entries.text("Unit", "Units")),
        )


class VolumeGraphics(HeaderReader):
    """The ``.vgi`` of VGStudio, which Nikon's and Waygate's scanners write beside a ``.vol``."""

    name = "VGStudio"
    suffixes = (".vgi",)

    def header(self, path: Path, keyword: str | None = None) -> VoxelHeader:
        """The sections ``[file1]``, ``[file2]`` and so on say how the values are stored.

        ``[representation]`` only says how they are shown, and may give another type.
        """
        text = "\n".join(header_lines(path, self.name)[0])
        if len(re.findall(r"(?im)^\s*\{volume\d+\}", text)) > 1:
            raise InputError(f"{path} holds several volumes. Export one alone.")
        sections: dict[str, list[list[str]]] = {}
        parts = re.split(r"(?m)^\s*[{\[](.*)[]}]", text)
        for name, body in zip(parts[1::2], parts[2::2], strict=True):
            sections.setdefault(squeezed(name).rstrip("0123456789"), []).append(body.split("\n"))
        shown = sections.get("representation", [[]])[0]
        files = [Entries.of_lines(path, shown + own) for own in sections.get("file", [[]])]
        entries = files[0]
        if entries.text("FileFormat").lower() not in ("", "raw"):
            raise entries.refuse(("FileFormat",), "Name the folder of slices, or export raw voxels")
        cells = (*entries.counts("Size"), 1, 1)
        if any(file.counts("Size") != entries.counts("Size") for file in files):
            raise InputError(f"{path} names files of several sizes. Export the volume as one.")
        kind = squeezed(entries.text("Datatype"))
        bits = entries.choice({str(8 * n): n for n in (1, 2, 4, 8)}, "BitsPerElement")
        letter = "f" if "float" in kind else "i" if kind.startswith(("signed", "int")) else "u"
        if "rgb" in kind or (letter == "f" and bits < 4):
            raise entries.refuse(
                ("Datatype",), "Export grey levels of 8 or 16 bits, or 32-bit floats"
            )
        places = (Entries.of_lines(path, lines) for lines in sections.get("geometry", []))
        geometry = next((place for place in places if place.text("resolution")), entries)
        if any(entries.numbers("Mirror") or ()):
            log.info("%s: the voxels are read as they are stored, and not mirrored.", path)
        return VoxelHeader(
            path,
            (*cells[:2], cells[2] * len(files)),
            _number_type(entries, f"{letter}{bits}"),
            tuple(named_file(path, file.required("Name")) for file in files),
            skip=entries.whole("SkipHeader", default=0),
            steps=geometry.steps("resolution", count=3),
            unit=unit_of(path, geometry.text("unit")),
        )


class VolumeInfo(HeaderReader):
    """The ``.vol.info`` of PyHST and Nabu, and any note that gives nx, ny and nz as they do."""

    name = "an .info header"
    suffixes = (".info",)

    def claims(self, path: Path, keys: ArrayKeys) -> bool:
        """If it gives those numbers, and has no row of values as a table would."""
        lines = first_lines(path) if suffix(path) in (".info", ".txt") else []
        entries = Entries.of_lines(path, lines)
        is_note = all(entries.text(*_count_keys(axis)) for axis in "xyz")
        return is_note and not any(re.match(r"\s*[-+.]?\d[-+.,;\deE\s]*$", line) for line in lines)

    def header(self, path: Path, keyword: str | None = None) -> VoxelHeader:
        """What the file says. Without a type, the size of the raw file tells it."""
        lines = header_lines(path, self.name)[0]
        entries = Entries.of_lines(path, lines)
        cells = tuple(entries.counts(*_count_keys(axis))[0] for axis in "xyz")
        is_pyhst = bool(entries.text("NUM_X"))
        file = _described_file(path)
        default = "f4" if is_pyhst and suffix(file) == ".vol" else ""
        code = entries.choice(NUMBER_TYPES, "DATA_TYPE", "dtype", "type", default=default)
        header = VoxelHeader(path, cells, _number_type(entries, code) if code else None, (file,))
        line = next((line for line in lines if _VOXEL_KEY.match(line)), "")
        given = re.fullmatch(r"[^=:(\[]*(?:[(\[](.*)[)\]])?\s*[=:](.*?)([^\d\s.]*)\s*", line)
        if given is None:
            return header
        unit = unit_of(path, given[3] or given[1] or entries.text("unit", "units"))
        return replace(
            header,
            steps=Entries(path, [("voxelSize", given[2])]).steps("voxelSize", count=3),
            unit=unit or (METRES["um"] if is_pyhst else None),
        )


def _count_keys(axis: str) -> tuple[str, ...]:
    return (*(key.format(axis.upper()) for key in _COUNT_KEYS), *_SIDE_KEYS[axis])


def _described_file(note: Path) -> Path:
    """That of a note's name without its extension, or with one of raw voxels in its place."""
    stem = Path(plain_name(note)).stem
    names = [stem] if suffix(Path(stem)) in RAW_SUFFIXES else [stem + end for end in RAW_SUFFIXES]
    files = [named_file(note, name) for name in names]
    return next((file for file in files if file.is_file()), files[0])


def _number_type(entries: Entries, code: str) -> np.dtype:
    return np.dtype(entries.choice(_ORDERS, *_ORDER_KEYS, default="<") + code)
