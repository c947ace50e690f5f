"""Arrays whose axes have names, coordinates or units: put them as ``[z, y, x]``, with a size."""

import re
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import METRES
from hpc_mcgms.io.readers.arrays import Stored, Turned
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.parallel import log

X, Y, Z, TIME, COMPONENT = range(5)
"""What an axis may run along."""

_NAMES = {
    X: r"x|lon|longitude|easting|east|col|cols|columns?",
    Y: r"y|lat|latitude|northing|north|rows?",
    Z: r"z|depth|elevation|elev|altitude|level|lev|layers?|slices?",
    TIME: r"t|time|times|frames?|step|timestep|date|reali[sz]ations?|member",
    COMPONENT: r"c|comp|components?|bands?|channels?|direction|dir",
}
_DECORATED = r"(?:n|i|coords?|coordinates?|pos|centroid|cent(?:er|re)|dim|utm)?[ _.]?(?:{})"
_DECORATED += r"(?:[ _.]?(?:c|coord|coordinate|pos|loc|location|cent(?:er|re)|dim|axis|index))?"
_PARAVIEW = re.compile(r"(?:points|cell ?centers?|coordinates)[:_ ]([012])")
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]$|_(nm|um|mm|cm|m|km|ft)$")

_SPELT_OUT = {
    "nanometer": "nm",
    "micron": "um",
    "micrometer": "um",
    "millimeter": "mm",
    "centimeter": "cm",
    "meter": "m",
    "kilometer": "km",
    "feet": "ft",
    "foot": "ft",
}
INCH = 0.0254

_EVEN = 0.02
"""Coordinates within this share of a step from their even places are so but for rounding."""


class Axis(NamedTuple):
    """What a file says of one axis of an array.

    Attributes:
        name: Such as ``x``, ``lat`` or ``time``.
        centres: The coordinates of its cells' centres.
        unit: Theirs.
        down: They grow downwards, as a depth does.
        step: The cells' width, where it is known apart from their centres.
    """

    name: str = ""
    centres: np.ndarray | None = None
    unit: str = ""
    down: bool = False
    step: float | None = None


def named(label: str) -> Axis:
    """The axis with a label such as ``X (mm)``."""
    unit = _UNIT.search(label.strip())
    name = _UNIT.sub("", label.strip()).lower()
    return Axis(name, None, (unit[1] or unit[2] or "") if unit else "", "depth" in name)


def role_of(name: str) -> int | None:
    """What an axis of this name runs along, if the name tells."""
    if numbered := _PARAVIEW.fullmatch(name):
        return int(numbered[1])
    roles = (role for role, words in _NAMES.items() if re.fullmatch(_DECORATED.format(words), name))
    return next(roles, None)


def metres(unit: str) -> float | None:
    """The length of a unit, if it is a known one."""
    word = unit.strip().lower().replace("\\u00b5", "u").replace("metre", "meter")
    word = _SPELT_OUT.get(word.removesuffix("s"), word)
    return (METRES | {"inch": INCH, "inches": INCH, "in": INCH}).get(word)


def is_even(centres: np.ndarray) -> bool:
    """Whether coordinates go in equal steps."""
    even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    return len(centres) == 1 or bool(step and abs(centres - even).max() <= _EVEN * abs(step))


def arrange(source: str, data: Stored, shape: Sequence[int], axes: Sequence[Axis]) -> Field:
    """The field of an array of this shape, turned so that x, y and z ascend.

    If no axis is named as one of space, or it has only one, the array stays as it is.
    """
    roles = _roles(source, shape, axes)
    if len({X, Y, Z} & set(roles.values())) < 2:
        return Field(source, data, tuple(shape[i] for i in roles))
    space = sorted((i for i in roles if roles[i] != COMPONENT), key=lambda i: roles[i] or 0)
    others = [i for i in range(len(shape)) if i not in space]
    backwards = [i for i in space if _descends(source, axes[i])]
    order = [*space[::-1], *others]
    plain = order == sorted(order) and not backwards
    size, origin = _extent(source, [axes[i] for i in space], [shape[i] for i in space])
    return Field(
        source,
        data if plain else Turned(data, tuple(shape), order, backwards),
        tuple(shape[i] for i in space[::-1]),
        prod(shape[i] for i in others),
        size=size,
        origin=origin,
        axes=tuple(roles[i] or 0 for i in space),
        top_down=len(space) == 3 and space[Z] in backwards,
        backwards=tuple(axis for axis, i in enumerate(space) if i in backwards),
        in_metres=bool(size) and any(metres(axes[i].unit) for i in space),
    )


def _roles(source: str, shape: Sequence[int], axes: Sequence[Axis]) -> dict[int, int | None]:
    """The role of each axis that counts. Beside named ones, the others get those that are left."""
    roles = {i: role_of(axis.name) for i, axis in enumerate(axes)}
    for i, role in list(roles.items()):
        if role == TIME and shape[i] > 1:
            raise InputError(
                f"{source} has {shape[i]} frames along its axis '{axes[i].name}', which is not "
                "one of space. Save one frame alone."
            )
        if role in (TIME, COMPONENT) and shape[i] == 1:
            del roles[i]
    if not {X, Y, Z} & set(roles.values()):
        return roles
    for i in reversed([i for i, role in roles.items() if role is None]):
        free = [role for role in (X, Y, Z) if role not in roles.values()]
        trailing = i == len(shape) - 1 and shape[i] <= 3 and len(free) == 1
        roles[i] = free[0] if free and not trailing else COMPONENT
    if len(set(roles.values())) < len(roles):
        names = ", ".join(axis.name or "?" for axis in axes)
        raise InputError(f"{source} has the axes {names}. Save it with one each for x, y and z.")
    return roles


def _descends(source: str, axis: Axis) -> bool:
    if axis.centres is None or len(axis.centres) == 1:
        return axis.down
    steps = np.diff(axis.centres)
    if not (np.isfinite(steps).all() and ((steps > 0).all() or (steps < 0).all())):
        raise InputError(f"{source}: its coordinates '{axis.name}' are out of order. Sort it.")
    return bool(steps[0] < 0) != axis.down


def _extent(
    source: str, axes: list[Axis], cells: list[int]
) -> tuple[tuple[float, ...] | None, tuple[float, ...] | None]:
    """The size and the origin that the coordinates give, as for ``Field``."""
    if not all(axis.centres is None or is_even(axis.centres) for axis in axes):
        return (), None
    steps = [_step(axis) for axis in axes]
    known = [step for step in steps if step]
    if not known or any(n > 1 and not step for n, step in zip(cells, steps, strict=True)):
        return None, None
    if any(axis.unit.startswith("degree") or axis.name[:3] in ("lon", "lat") for axis in axes):
        warn_of_degrees(source)
    size = [n * (step or min(known)) for n, step in zip(cells, steps, strict=True)]
    middles = [_middle(axis) for axis in axes]
    origin = [0.0 if m is None else m - s / 2 for m, s in zip(middles, size, strict=True)]
    return tuple(size), None if all(m is None for m in middles) else tuple(origin)


def _step(axis: Axis) -> float | None:
    step = axis.step
    if step is None and axis.centres is not None and len(axis.centres) > 1:
        step = float(np.ptp(axis.centres)) / (len(axis.centres) - 1)
    return step and abs(step) * (metres(axis.unit) or 1.0)


def _middle(axis: Axis) -> float | None:
    if axis.centres is None:
        return None
    middle = float(axis.centres[0] + axis.centres[-1]) / 2 * (metres(axis.unit) or 1.0)
    return -middle if axis.down else middle


def along_lines(name: str, lines: np.ndarray, on_points: bool) -> Axis:
    """The axis of a grid with these lines. A value on a point stands for a cell around it."""
    lines = np.asarray(lines, float)
    # Uneven lines stand in for their cells' centres, which could be even.
    if on_points or len(lines) == 1 or not is_even(lines):
        return Axis(name, lines)
    return Axis(name, (lines[1:] + lines[:-1]) / 2, step=np.ptp(lines) / (len(lines) - 1))


def warn_of_degrees(source: object) -> None:
    """Say that angles are taken as lengths."""
    log.warning("%s is in degrees, which are taken as lengths. Give mesh.pixel_size.", source)
