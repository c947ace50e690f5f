"""The ways to write ``mesh.crop``."""

import re
from collections.abc import Mapping
from typing import Any

_RANGE = re.compile(r"(?:([xyz])=)?(?:(-?\d+)?:(-?\d+)?)")
_HOW = 'give start:stop along x, y(, z), as in "0:100,0:100,50:150", or by name, as in "z=50:150"'


def as_text(crop: Any) -> str | None:
    """A crop as ``"x=0:100,z=50:"``, from text, or from a list or a table of ranges or pairs."""
    if crop is None:
        return None
    if isinstance(crop, Mapping):
        words = [f"{axis}={_range(ends)}" for axis, ends in crop.items()]
    elif isinstance(crop, list | tuple):
        words = [_range(ends) for ends in crop]
    else:
        words = str(crop).strip("[] ").split(",")
    found = [match for w in words if (match := _RANGE.fullmatch(re.sub(r"\s", "", w.lower())))]
    named = {match[1] for match in found}
    is_listed = named == {None} and len(found) in (2, 3)
    is_named = None not in named and len(named) == len(found) > 0
    if len(found) < len(words) or not (is_listed or is_named):
        raise ValueError(_HOW)
    ranges = (f"{m[1] or 'xyz'[i]}={m[2] or ''}:{m[3] or ''}" for i, m in enumerate(found))
    return ",".join(sorted(ranges))


def _range(ends: Any) -> str:
    if isinstance(ends, slice) and ends.step in (None, 1):
        ends = ends.start, ends.stop
    if isinstance(ends, list | tuple):
        return ":".join("" if end is None else str(end) for end in ends)
    return str(ends)


def ranges_of(crop: str) -> dict[int, tuple[int | None, int | None]]:
    """The start and the stop along each axis that the result of ``as_text`` names."""
    return {
        "xyz".index(axis): (int(start) if start else None, int(stop) if stop else None)
        for axis, start, stop in _RANGE.findall(crop)
    }
