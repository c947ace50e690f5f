"""What the name of a raw file says, as ``Berea_400x400x400_uint8_5p3um.raw`` does."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpc_mcgms.io.readers.axes import metres
from hpc_mcgms.io.readers.text import plain_name

_UNIT = r"(nm|[uµμ]m|mum?|mm|microns?|(?:nano|micro)met(?:er|re)s?)(?![a-z])"
_DECIMAL = r"\d+(?:[.,pd]\d+)?"
_LENGTHS = re.compile(rf"(?<!\d)({_DECIMAL}(?:x{_DECIMAL}x{_DECIMAL})?)[ _-]?{_UNIT}")

_TYPE = re.compile(
    r"(?<![a-z])(?:(u|uint|ui|unsigned[_-]?|i|int|f|float|real)(8|16|32|64)"
    r"|(u|unsigned[_-]?|signed[_-]?)?(?<!\d)(8|16|32|64)[ _-]?bits?"
    r"(?:[_-]?(unsigned|signed|float|real|u))?"
    r"|(uchar|ubyte|ushort|float|double))"
    r"(?:[_-]?(be|le|big|little)(?:[_-]?endian)?)?(?![a-z\d])"
)
_WORD_TYPES = {"uchar": "u1", "ubyte": "u1", "ushort": "u2", "float": "f4", "double": "f8"}

_BY = r"(?:\s*[x×*]\s*|_x_|_?by_?)"
_BOXES = (
    rf"(?<!\d)(\d+){_BY}(\d+){_BY}(\d+)",
    r"(?<![a-z])n?x[_=-]?(\d+)[ _,-]*n?y[_=-]?(\d+)[ _,-]*n?z[_=-]?(\d+)",
    r"(?<!\d)(\d+)x[ _-]?(\d+)y[ _-]?(\d+)z",
    r"(?<![a-z])w(\d+)[ _-]?h(\d+)[ _-]?d(\d+)",
    r"(?<!\d)(\d+)[ _-]?(?:c|cubed?|cubic|\^3|³|p3|pow3)(?![a-z\d])",
    r"cube[ _-]?(\d+)",
    rf"(?<!\d)(\d+){_BY}(\d+)",
)
"""Spellings that can only mean the voxels along x, y(, z), or along each edge of a cube."""

_GUESSES = (r"(?<!\d)(?=(\d+)[ _.,-](\d+)[ _.,-](\d+))", r"(\d+)", r"(?<!\d)(?=(\d+)[ _-](\d+))")
"""Numbers that may as well be a date or count samples."""


class NameFacts(NamedTuple):
    """What a name says.

    Attributes:
        cells: The voxels along x, y(, z), where the name can mean nothing else.
        guesses: Other shapes, which count only if the file has just their size.
        dtype: The type of the values.
        steps: The edges of a voxel in metres: one, or one for each axis.
        doubt: Why those may be wrong, as the end of a sentence; empty if they are clear.
    """

    cells: tuple[int, ...] | None
    guesses: list[tuple[int, ...]]
    dtype: np.dtype | None
    steps: tuple[float, ...] | None
    doubt: str


def read_name(path: Path) -> NameFacts:
    """The shape, the type and the voxel size in a file's name, as far as it has them."""
    name = re.sub(r"\.[a-z]+$", "", plain_name(path).lower())
    kind = _TYPE.search(name)
    name = _TYPE.sub("|", name)
    lengths = list(_LENGTHS.finditer(name))
    rest = _LENGTHS.sub("|", name)
    box = next((found for pattern in _BOXES if (found := re.search(pattern, rest))), None)
    cells = _shape(box.groups()) if box else None
    guesses = [_shape(found.groups()) for p in _GUESSES for found in re.finditer(p, rest)]
    if box and len(box.groups()) == 2:  # The slices may be counted elsewhere in the name.
        others = re.findall(r"\d+", rest.replace(box[0], "|"))
        guesses = [_shape((*box.groups(), count)) for count in others] + guesses
    sizes = sorted(size for found in lengths for size in _voxel_size(name, found))
    steps, doubt = sizes[0] if sizes else (None, "")
    if len({size for size, _ in sizes}) > 1:
        doubt = "it has several lengths"
    return NameFacts(cells, guesses, _number_type(kind) if kind else None, steps, doubt)


def _shape(words: tuple[str, ...]) -> tuple[int, ...]:
    return tuple(int(word) for word in words) * (3 if len(words) == 1 else 1)


def _voxel_size(name: str, found: re.Match[str]) -> Iterator[tuple[tuple[float, ...], str]]:
    """A length in a name, with the doubt about it. One of 1 mm or more is that of the sample."""
    numbers = found[1].split("x")
    unit = metres(re.sub(r"^mum?$", "um", found[2])) or 1.0
    doubt = ""
    before = re.search(r"(?:^|[_ -])(\d{1,2})[_-]$", name[: found.start()])
    counts = re.search(r"\d[_-]\d+[_-]\d+[_-]$", name[: found.start()])
    if before and numbers[0].isdecimal() and not numbers[1:]:
        if numbers[0].startswith("0") and len(numbers[0]) < 4:
            numbers = [f"{before[1]}.{numbers[0]}"]
        elif not counts:
            doubt = f"it may mean {before[1]}.{numbers[0]}"
    steps = tuple(float(re.sub(r"[,pd]", ".", number)) * unit for number in numbers)
    if 0 < min(steps) <= max(steps) < 1e-3:
        yield steps, doubt


def _number_type(found: re.Match[str]) -> np.dtype | None:
    order = ">" if (found[7] or "").startswith("b") else "<"
    if found[6]:
        return np.dtype(order + _WORD_TYPES[found[6]])
    size = int(found[2] or found[4]) // 8
    word = found[1] or found[5] or found[3] or ("f" if size > 2 else "u")
    kind = {"u": "u", "i": "i", "s": "i"}.get(word[0], "f")
    return None if kind == "f" and size < 4 else np.dtype(f"{order}{kind}{size}")
