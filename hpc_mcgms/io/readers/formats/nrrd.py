"""NRRD, as Teem, ITK, 3D Slicer, Fiji and pynrrd write it."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.text import reading
from hpc_mcgms.io.readers.volumes.header import (
    NUMBER_TYPES,
    Encoding,
    Entries,
    VoxelHeader,
    header_lines,
    named_file,
    numbered_files,
    squeezed,
    unit_of,
)
from hpc_mcgms.io.readers.volumes.reader import HeaderReader

_ENCODINGS: dict[str, Encoding] = {
    "raw": "raw",
    "gzip": "compressed",
    "gz": "compressed",
    "bzip2": "compressed",
    "bz2": "compressed",
    "ascii": "text",
    "text": "text",
    "txt": "text",
    "hex": "hex",
}
_SPACE_KINDS = ("domain", "space", "none", "")
"""The kinds of an axis that may be one of space, as ``squeezed`` spells them."""


class Nrrd(HeaderReader):
    """A header with its values after it, in a file beside it, or in a file for each slice."""

    name = "NRRD"
    suffixes = (".nrrd", ".nhdr")

    def header(self, path: Path, keyword: str | None = None) -> VoxelHeader:
        """What the file says. One axis that is not of space holds each voxel's components."""
        is_detached = ".nhdr" in path.name.lower()
        lines, length = header_lines(path, "NRRD", None if is_detached else rb"\n\r?\n")
        if not "".join(lines).lstrip().upper().startswith("NRRD"):
            raise InputError(
                f"{path} does not start with NRRD. Check its format and its extension."
            )
        entries = Entries.of_lines(path, (line for line in lines if not re.match(r"[^:]*:=", line)))
        sizes = entries.counts("sizes")
        if entries.whole("dimension", default=len(sizes)) != len(sizes):
            raise entries.refuse(("sizes",), "Give as many numbers as dimension says")
        space = _space_axes(entries, sizes)
        code = entries.choice(NUMBER_TYPES, "type")
        encoding = entries.choice(_ENCODINGS, "encoding")
        order = entries.choice({"little": "<", "big": ">"}, "endian", default="<")
        files = _files(entries, lines)
        header = VoxelHeader(
            path,
            tuple(sizes[axis] for axis in space),
            np.dtype(order + code),
            files,
            encoding,
            start=_after_lines(entries, files[0], length if files == (path,) else 0),
            skip=entries.whole("byte skip", default=0, least=-1),
            width=int(np.prod(np.delete(sizes, space))),
            planar=space[0] == 0 and len(space) < len(sizes),
        )
        if entries.text("space directions"):
            return _in_space(entries, header)
        return _along_axes(entries, header, space, len(sizes))


def _words(entries: Entries, key: str, count: int) -> list[str]:
    """One word, quoted text or vector for each of ``count`` axes; empty if the key is absent."""
    text = entries.text(key)
    words = [word.strip('"') for word in re.findall(r'"[^"]*"|\([^)]*\)|\S+', text)]
    if len(words) == 1 and "units" in key:
        return words * count
    if words and len(words) != count:
        raise entries.refuse((key,), f"Give {count} entries, one for each axis")
    return words or [""] * count


def _space_axes(entries: Entries, sizes: tuple[int, ...]) -> list[int]:
    """The axes of space, which must come all before or all after any other."""
    count = len(sizes)
    kinds = [squeezed(kind) for kind in _words(entries, "kinds", count)]
    steps = zip(_words(entries, "space directions", count), kinds, strict=True)
    space = [i for i, (step, kind) in enumerate(steps) if step != "none" and kind in _SPACE_KINDS]
    if len(space) == 4 and sizes[0] <= 9 < sizes[3] and not any(kinds):
        space = space[1:]
    others = [i for i in range(count) if i not in space and sizes[i] > 1]
    if any(kinds[i] == "time" for i in others):
        raise InputError(f"{entries.path} has time frames. Save one frame alone.")
    if not space or others not in ([], [0], [count - 1]):
        raise entries.refuse(("kinds",), "Save it with x, y and z, and at most one other axis")
    return space


def _files(entries: Entries, lines: list[str]) -> tuple[Path, ...]:
    """The files that ``data file`` names: a list, a numbered series, one, or else this one."""
    path = entries.path
    name = entries.text("data file")
    if re.fullmatch(r"LIST(\s+\d)?", name):
        place = next(i for i, line in enumerate(lines) if squeezed(line).startswith("datafile"))
        if names := [line for line in lines[place + 1 :] if line.strip()]:
            return tuple(named_file(path, line) for line in names)
        raise entries.refuse(("data file",), "List the files after that line")
    if series := re.fullmatch(r"(\S*%\S*)\s+(-?\d+)\s+(-?\d+)\s+(-?[1-9]\d*)(\s+\d)?", name):
        first, last, step = map(int, series.group(2, 3, 4))
        return numbered_files(path, series[1], range(first, last + (1 if step > 0 else -1), step))
    if not name and ".nhdr" in path.name.lower():
        entries.required("data file")
    return (named_file(path, name),) if name else (path,)


def _after_lines(entries: Entries, file: Path, start: int) -> int:
    """The place in a file after the lines that ``line skip`` counts from ``start``."""
    count = entries.whole("line skip", default=0)
    if not count or not file.is_file():
        return start
    with reading(file, "NRRD values"), file.open("rb") as stream:
        stream.seek(start)
        if not all(stream.readline() for _ in range(count)):
            raise entries.refuse(("line skip",), f"{file.name} has fewer lines; correct it")
        return stream.tell()


def _in_space(entries: Entries, header: VoxelHeader) -> VoxelHeader:
    """With the geometry of ``space directions``, ``space origin`` and ``space units``."""
    vectors = re.findall(r"\([^)]*\)", entries.text("space directions"))
    numbers = Entries(header.path, [("space directions", " ".join(vectors))]).numbers(
        "space directions"
    )
    dim = len(header.cells)
    if not numbers or len(numbers) % dim or len(numbers) < dim**2 or not np.isfinite(numbers).all():
        raise entries.refuse(("space directions",), "Give a vector for each axis of space")
    directions = np.reshape(numbers, (dim, -1))
    count = directions.shape[1]
    scales, unit = _units(entries, "space units", count, list(range(count)))
    directions = directions * scales
    centre = entries.numbers("space origin", count=count)
    return replace(
        header,
        steps=tuple(np.linalg.norm(directions, axis=1).tolist()),
        unit=unit,
        centre=centre and tuple((scales * centre).tolist()),
        directions=directions,
    )


def _along_axes(entries: Entries, header: VoxelHeader, space: list[int], count: int) -> VoxelHeader:
    """With the geometry of ``spacings``, ``axis mins``, ``axis maxs`` and ``units``."""
    steps, lows, highs = (
        np.array(entries.numbers(key, count=count) or [np.nan] * count)[space]
        for key in ("spacings", "axis mins", "axis maxs")
    )
    key = "centers" if entries.text("centers") else "centerings"
    on_nodes = np.array(_words(entries, key, count))[space] == "node"
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.where(np.isnan(steps), (highs - lows) / (header.cells - on_nodes), steps)
    if np.isnan(steps).all():
        return header
    if not (np.isfinite(steps).all() and steps.all()):
        raise entries.refuse(("spacings",), "Give a length for each axis of space")
    if entries.text("units"):
        scales, unit = _units(entries, "units", count, space)
    else:
        scales, unit = _units(entries, "space units", len(space), list(range(len(space))))
    centre = scales * (lows + steps / 2 * ~on_nodes)
    return replace(
        header,
        steps=tuple((scales * steps).tolist()),
        unit=unit,
        centre=tuple(centre.tolist()) if np.isfinite(centre).all() else None,
    )


def _units(
    entries: Entries, key: str, count: int, axes: list[int]
) -> tuple[np.ndarray, float | None]:
    """Each of these axes' units as a multiple of the first that is named, and that in metres."""
    names = _words(entries, key, count)
    known = {name: unit_of(entries.path, name) for name in dict.fromkeys(names[i] for i in axes)}
    unit = next((length for length in known.values() if length), None)
    return np.array([(known[names[i]] or unit or 1) / (unit or 1) for i in axes]), unit
