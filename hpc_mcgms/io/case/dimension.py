"""Whether a case can be 2D, as an image that is one voxel thick would make it."""

import re
from typing import Any

from pydantic import BaseModel

_SIDES = ("front", "back")
"""Those that only a 3D box has."""

_SILENT = {"mesh.cells", "mesh.pore", "mesh.outside", "continua.threshold"}
"""Keys whose three entries say nothing of the problem's dimension."""

_OF_THE_IMAGE = {"mesh.size", "mesh.pixel_size", "coarse.blocks"}
"""Keys that lose their entry for the thin axis, unless the problem is elliptic. That has no
drag on the slab's faces, so it is right in 3D too, where its fluxes count the thickness."""


def keys_in_3d(case: Any) -> dict[int, str]:
    """For each axis that a case cannot do without, a key that needs it."""
    silent = _SILENT if case.problem == "elliptic" else _SILENT | _OF_THE_IMAGE
    if key := _first(case, "", silent):
        return dict.fromkeys(range(3), key)
    # Without an axis, those after it get other names.
    named = getattr(getattr(case, "upscale", None), "axes", None) or ()
    return {axis: "upscale.axes" for axis in range(3) if set(named) & set("xyz"[axis:])}


def _first(value: Any, key: str, silent: set[str]) -> str | None:
    if key in silent:
        return None
    if isinstance(value, BaseModel | dict):
        parts = [(f"{key}.{name}".lstrip("."), part) for name, part in dict(value).items()]
    elif isinstance(value, list) and value and isinstance(value[0], BaseModel):
        parts = [(key, part) for part in value]
    else:
        return key if _needs_3d(key, value) else None
    for name, part in parts:
        if name.lower().partition("boundary.")[2] in _SIDES:
            return name
        if found := _first(part, name, silent):
            return found
    return None


def _needs_3d(key: str, value: Any) -> bool:
    if isinstance(value, list):
        return len(value) == 3
    is_formula = isinstance(value, str) and (key.endswith("formula") or "boundary." in key)
    return is_formula and re.search(r"\bz\b", value) is not None
