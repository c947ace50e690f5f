"""MetaImage, as ITK, VTK, Fiji and Imperial College's pore-scale codes write it."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.field import Packing
from hpc_mcgms.io.readers.volumes.header import (
    NUMBER_TYPES,
    Encoding,
    Entries,
    VoxelHeader,
    header_lines,
    named_file,
    numbered_files,
    unit_of,
)
from hpc_mcgms.io.readers.volumes.reader import HeaderReader
from hpc_mcgms.parallel import log

_TYPES = {
    f"MET_{name.upper()}{array}": code
    for array in ("", "_ARRAY")
    for name, code in (NUMBER_TYPES | {"long": "i4", "ulong": "u4"}).items()
}
_TRUTH = {"True": True, "False": False, "T": True, "F": False, "1": True, "0": False}

_BEFORE_VALUES = rb"(?im)^[ \t]*ElementDataFile[ \t]*[=:][ \t]*LOCAL[ \t]*\r?\n"

_COMMAND = re.compile(r"\s*([A-Za-z]\w*)\s+[^=\s]")
"""A line such as ``threshold 0 128``, by which pnextract and porefoam process an image."""


class MetaImage(HeaderReader):
    """A header with its values after it, in a file beside it, or in a file for each slice."""

    name = "MetaImage"
    suffixes = (".mhd", ".mha")

    def header(self, path: Path, keyword: str | None = None) -> VoxelHeader:
        """What the file says. ``ElementSpacing`` goes before ``ElementSize``."""
        lines, length = header_lines(path, "MetaImage", _BEFORE_VALUES)
        entries = Entries.of_lines(path, lines)
        cells = entries.counts("DimSize")
        dim = entries.whole("NDims", default=len(cells))
        if len(cells) != dim:
            raise entries.refuse(("DimSize",), f"Give {dim} numbers, as NDims says")
        order = ("BinaryDataByteOrderMSB", "ElementByteOrderMSB")
        is_big = entries.choice(_TRUTH, *order, default=False)
        encoding: Encoding = "raw" if entries.choice(_TRUTH, "BinaryData", default=True) else "text"
        if entries.choice(_TRUTH, "CompressedData", default=False):
            encoding = "compressed"
        turn = entries.numbers("TransformMatrix", "Rotation", "Orientation", count=dim**2)
        (scale,) = entries.numbers("ElementToIntensityFunctionSlope", count=1) or (1.0,)
        (offset,) = entries.numbers("ElementToIntensityFunctionOffset", count=1) or (0.0,)
        header = VoxelHeader(
            path,
            cells,
            np.dtype((">" if is_big else "<") + entries.choice(_TYPES, "ElementType")),
            _files(entries, lines, cells[-1]),
            encoding,
            width=entries.whole("ElementNumberOfChannels", default=1, least=1),
            steps=entries.steps("ElementSpacing", "ElementSize", count=dim),
            unit=_unit(entries),
            centre=entries.numbers("Offset", "Position", "Origin", count=dim),
            directions=np.reshape(turn, (dim, dim)) if turn and any(turn) else None,
            packing=Packing(scale, offset),
        )
        skip = entries.whole("HeaderSize", default=0, least=-1)
        start = length if header.files == (path,) else 0
        if skip > 0 and (start or encoding == "compressed"):  # It counts from the file's start.
            return replace(header, start=skip)
        return replace(header, start=start, skip=skip)


def _files(entries: Entries, lines: list[str], slices: int) -> tuple[Path, ...]:
    """The files that ``ElementDataFile`` names: this one, a list, a numbered series, or one."""
    path = entries.path
    name = entries.required("ElementDataFile")
    if name.upper() == "LOCAL":
        return (path,)
    place = max(i for i, line in enumerate(lines) if "elementdatafile" in line.lower())
    later = [line for line in lines[place + 1 :] if line.strip()]
    if re.fullmatch(r"(?i)LIST(\s+\dD?)?", name):
        return tuple(named_file(path, line) for line in later)
    if commands := dict.fromkeys(found[1] for line in later if (found := _COMMAND.match(line))):
        log.warning(
            "%s ends with commands for another program (%s), which are not applied.",
            *(path, ", ".join(commands)),
        )
    series = re.fullmatch(r"(.*%[\d.]*[diu].*?)((?:\s+-?\d+){0,3})", name)
    if series is None or named_file(path, name).is_file():
        return (named_file(path, name),)
    numbers = [int(word) for word in series[2].split()]
    first = numbers[0] if numbers else 1
    last = numbers[1] if numbers[1:] else first + slices - 1
    step = numbers[2] if numbers[2:] else 1
    if not step:
        raise InputError(f"{path}: the files of ElementDataFile go in steps of 0. Give 1.")
    return numbered_files(path, series[1], range(first, last + (1 if step > 0 else -1), step))


def _unit(entries: Entries) -> float | None:
    """MetaIO's own key names a unit, and pnextract's gives it in metres."""
    name = entries.text("DistanceUnits", "Unit", "Units", "ElementSpacingUnits")
    if re.match(r"[\d.]", name):
        return (entries.steps("Unit", "Units", count=1) or (None,))[0]
    return unit_of(entries.path, name)
