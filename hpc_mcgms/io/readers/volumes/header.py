"""What a header says of a box of voxels, and the parsing of its ``key = value`` lines."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Literal, TypeVar
from unicodedata import normalize

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers import limits
from hpc_mcgms.io.readers.axes import metres
from hpc_mcgms.io.readers.field import Packing
from hpc_mcgms.io.readers.text import (
    decode,
    decompressing,
    plain_name,
    plain_numbers,
    reading,
)
from hpc_mcgms.parallel import log

T = TypeVar("T")

Encoding = Literal["raw", "compressed", "text", "hex", "rle"]

NUMBER_TYPES = {
    name: code
    for code, names in {
        "u1": "uchar unsignedchar uint8 uint8t byte ubyte bool",
        "i1": "char signedchar int8 int8t sbyte",
        "u2": "ushort unsignedshort unsignedshortint uint16 uint16t",
        "i2": "short shortint signedshort signedshortint int16 int16t",
        "u4": "uint unsignedint uint32 uint32t",
        "i4": "int signedint int32 int32t",
        "u8": "ulonglong unsignedlonglong unsignedlonglongint uint64 uint64t",
        "i8": "longlong longlongint signedlonglong signedlonglongint int64 int64t",
        "f4": "float float32 single",
        "f8": "double float64",
    }.items()
    for name in names.split()
}
"""NumPy's code for a type, by its names in C and in the formats, as ``squeezed`` spells them."""

_NO_UNIT = ("", "?", "pixel", "pixels", "px", "voxel", "voxels", "none", "unknown")


@dataclass(frozen=True)
class VoxelHeader:
    """A box of equal voxels, whose values are stored with x fastest.

    Attributes:
        path: The file that describes them.
        cells: Their number along the file's axes, the fastest first.
        dtype: The type of the values; None if only the size of their file tells it.
        files: Those that hold the values, in equal parts.
        encoding: How they are stored. ``"compressed"`` is zlib, gzip, bzip2 or xz.
        start: The bytes of each file before its encoded part.
        length: The bytes of the encoded part, if something else may follow it.
        skip: The decoded bytes before the values; -1 if the values come last.
        width: The values of each voxel.
        planar: Each of those has a whole volume of its own, in place of lying side by side.
        steps: A voxel's edges along the file's axes, if they are given.
        unit: Their unit in metres, if it is named.
        centre: That of the first voxel, if it is given.
        directions: (d, d) each row is the direction in space of one of the file's axes.
        packing: Scale and offset of the values.
        materials: The name of each label.
    """

    path: Path
    cells: tuple[int, ...]
    dtype: np.dtype | None
    files: tuple[Path, ...]
    encoding: Encoding = "raw"
    start: int = 0
    length: int | None = None
    skip: int = 0
    width: int = 1
    planar: bool = False
    steps: tuple[float, ...] | None = None
    unit: float | None = None
    centre: tuple[float, ...] | None = None
    directions: np.ndarray | None = None
    packing: Packing = Packing()
    materials: dict[int, str] = field(default_factory=dict)


def squeezed(words: str) -> str:
    """A key or a choice in lower case, with only its letters and digits."""
    return re.sub(r"[\W_]", "", words.lower())


class Entries:
    """The values of a header, by keys in any letter case and with or without blanks.

    Each method takes a key and its synonyms, of which the first that is present counts.

    Args:
        path: The header, for messages.
        pairs: Keys with their values. Of a key that is repeated, the last value counts.
    """

    def __init__(self, path: Path, pairs: Iterable[tuple[str, str]]) -> None:
        self.path = path
        self._pairs = {squeezed(key): (key.strip(), value.strip()) for key, value in pairs}

    @classmethod
    def of_lines(cls, path: Path, lines: Iterable[str]) -> "Entries":
        """From the lines ``key = value`` or ``key: value``, without their comments."""
        found = (re.match(r"\s*([A-Za-z][\w .()\[\]/µμ-]*?)\s*[=:](.*)", line) for line in lines)
        return cls(path, ((m[1], re.split(r"\s(?:#|//)\s", f"{m[2]} ")[0]) for m in found if m))

    def _find(self, keys: tuple[str, ...]) -> tuple[str, str] | None:
        found = (self._pairs.get(squeezed(key)) for key in keys)
        return next((pair for pair in found if pair and pair[1]), None)

    def text(self, *keys: str) -> str:
        """The value without its quotation marks; empty if it is absent."""
        pair = self._find(keys)
        return re.sub(r'^"([^"]*)"$', r"\1", pair[1]) if pair else ""

    def required(self, *keys: str) -> str:
        """As ``text``, for a value that must be there."""
        if not self.text(*keys):
            raise InputError(
                f"{self.path} does not give {keys[0]}. Add it, or save the scan again."
            )
        return self.text(*keys)

    def refuse(self, keys: tuple[str, ...], remedy: str) -> InputError:
        """The error for a value that cannot be used."""
        key, value = self._find(keys) or (keys[0], "")
        return InputError(f"{self.path}: {key} is '{value[:80]}'. {remedy}.")

    def numbers(self, *keys: str, count: int | None = None) -> tuple[float, ...] | None:
        """The value as numbers, of which there must be at least ``count``; None if it is absent."""
        text = plain_numbers(re.split(r"#|//", self.text(*keys))[0])
        if not text:
            return None
        words = text.split()
        if len(words) == count and all(re.fullmatch(r"[^,.]+(,[^,.]+)?", word) for word in words):
            text = text.replace(",", ".")  # A program has followed its locale.
        try:
            found = tuple(float(word) for word in re.split(r"[\s,;()]+", text) if word)
        except ValueError:
            found = ()
        if len(found) < (count or 1):
            raise self.refuse(keys, f"Give {count or 'plain'} number{'s' * (count != 1)}")
        return found[:count]

    def whole(self, *keys: str, default: int, least: int = 0) -> int:
        """The value as one whole number."""
        (number,) = self.numbers(*keys, count=1) or (float(default),)
        if not (number.is_integer() and number >= least):
            raise self.refuse(keys, f"Give a whole number from {least} upwards")
        return int(number)

    def counts(self, *keys: str) -> tuple[int, ...]:
        """The value, which must be there, as numbers of voxels."""
        self.required(*keys)
        found = self.numbers(*keys)
        if not found or not all(1 <= n < 2**40 and n.is_integer() for n in found):
            raise self.refuse(keys, "Give a whole number of voxels for each axis")
        return tuple(int(n) for n in found)

    def steps(self, *keys: str, count: int) -> tuple[float, ...] | None:
        """The value as a voxel's edges along ``count`` axes. One length stands for all."""
        is_one = len(self.text(*keys).split()) == 1 and self.text(*keys).count(",") < 2
        found = self.numbers(*keys, count=1 if is_one else count)
        if found and not all(0 < abs(step) < np.inf for step in found):
            raise self.refuse(keys, "Give the lengths of a voxel's edges, or remove the line")
        return found and found * (count // len(found))

    def choice(self, choices: Mapping[str, T], *keys: str, default: T | None = None) -> T:
        """What the value stands for. Without a default, it must be there."""
        if default is not None and not self.text(*keys):
            return default
        known = {squeezed(word): meaning for word, meaning in choices.items()}
        word = squeezed(re.split(r"#|//", self.required(*keys))[0])
        if word not in known:
            usual = {meaning: word for word, meaning in reversed(list(choices.items()))}
            raise self.refuse(keys, f"Use one of: {', '.join(reversed(usual.values()))}")
        return known[word]


def unit_of(path: Path, name: str) -> float | None:
    """The metres in the unit that a file names; None if it names none."""
    name = name.strip(" \"'")
    if name.lower() in _NO_UNIT:
        return None
    if (length := metres(name)) is None:
        log.warning("%s gives lengths in '%s', which are not converted to metres.", path, name)
    return length or 1.0


def header_lines(path: Path, kind: str, last: bytes | None = None) -> tuple[list[str], int]:
    """The lines of a header, and the bytes that they take.

    Args:
        path: The file.
        kind: Its format, for messages.
        last: A pattern that ends the header, where values follow it in the same file.
    """
    with reading(path, kind), path.open("rb") as file:
        stream = decompressing(file)
        start = b""
        end = None
        while end is None and (more := stream.read(len(start) + 2**12)):
            start += more
            end = last and re.search(last, start)
            if end is None and len(start) > limits.HEADER_BYTES:
                raise ValueError("its header does not end")
        start = start[: end.end()] if end else start
        return decode(start, path).split("\n"), len(start)


def named_file(header: Path, name: str) -> Path:
    """The file that a header names.

    Files are often moved, compressed, unpacked or copied from Windows after their header was
    written. So one of that name beside the header will do, in any letter case and compression.
    """
    path = header.parent / name.strip().strip('"').replace("\\", "/")
    if os.path.isfile(path):
        return path
    found = (file for file in sorted(header.parent.glob("*")) if same_name(file, path))
    return next(found, path)


def same_name(one: Path | PurePosixPath, other: Path | PurePosixPath) -> bool:
    """Whether two files' names differ only in letter case and in the extension of a compression."""
    return len({normalize("NFC", plain_name(path)).casefold() for path in (one, other)}) == 1


def numbered_files(header: Path, pattern: str, numbers: range) -> tuple[Path, ...]:
    """The files that a pattern such as ``slice%03d.raw`` names."""
    is_pattern = re.fullmatch(r"[^%]*%\d{0,2}(\.\d{1,2})?[diu][^%]*", pattern)
    if not (is_pattern and numbers) or numbers[limits.SERIES_FILES :]:
        raise InputError(
            f"{header}: '{pattern}' and its numbers name no series of files. Write them as in "
            "slice%03d.raw 1 100 1, with the first number, the last one and the step."
        )
    return tuple(named_file(header, pattern % number) for number in numbers)
