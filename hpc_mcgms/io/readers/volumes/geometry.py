"""Lay the values that a header describes out in space, in metres where that can be told."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import METRES, MeshSection
from hpc_mcgms.io.readers.axes import Axis, arrange
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.fitting import by
from hpc_mcgms.io.readers.protocols import Request
from hpc_mcgms.io.readers.volumes.header import VoxelHeader
from hpc_mcgms.io.readers.volumes.names import read_name
from hpc_mcgms.parallel import log

T = TypeVar("T")

_LIKELY_UNITS = {"um": 0.1, "mm": 1e-4, "m": 0.0}
"""The least edge that is taken to be in each unit: scans have voxels of 0.1 um to 0.1 mm."""

_SAME_LENGTH = 0.02
"""A name rounds a voxel's edge by up to this share."""

_SQUARE = 1e-3
"""The cosine up to which two directions are at right angles."""


def as_field(request: Request, header: VoxelHeader, data: Any) -> Field:
    """The field of values in the order of their file, turned so that x, y and z ascend."""
    source = str(request.path)
    if len(header.cells) > 3 and max(header.cells[3:]) > 1:
        raise InputError(
            f"{source} has {by(header.cells)} values, so it holds several volumes or time "
            "frames. Save one alone."
        )
    cells = header.cells[:3]
    steps, scale = _steps(request, header)
    centre = header.centre if scale != 0 and np.isfinite(header.centre or 0).all() else None
    axes = []
    for axis, (name, sign) in enumerate(_directions(header, len(cells))):
        if steps:
            first = centre["xyz".index(name)] * (scale or 1.0) if centre else 0.0
            centres = first + sign * steps[axis] * np.arange(cells[axis])
            axes.append(Axis(name, centres, step=steps[axis]))
        else:
            axes.append(Axis(name, down=sign < 0))
    place = 0 if header.planar else len(cells)
    shape = list(cells[::-1])
    shape.insert(place, header.width)
    axes.reverse()
    axes.insert(place, Axis("component"))
    found = arrange(source, data, shape, axes)
    refuse_colours(request, found)
    if header.materials:
        labels = ", ".join(f"{label} is {name}" for label, name in header.materials.items())
        log.info("%s: %s.", source, labels)
    return replace(
        found,
        origin=found.origin if centre else None,
        in_metres=bool(steps) and scale is not None,
        packing=header.packing,
        colours={label: name.lower() for label, name in header.materials.items()},
    )


def refuse_colours(request: Request, found: Field) -> None:
    """Three or four bytes for each cell are a colour, and not the diagonal of a tensor."""
    if found.width in (3, 4) and found.data.dtype == np.uint8 and not request.columns:
        raise InputError(
            f"{request.path} holds colours, which are no numbers. Pick one channel with "
            f"{request.name}.column, or save the values themselves."
        )


def in_file_order(request: Request, entries: tuple[T, ...]) -> tuple[T, ...]:
    """Entries for x, y(, z) as a header would list them: from the fastest axis of ``order``."""
    order = request.keys.order or ""
    if len(order) != len(entries):
        return entries
    return tuple(entries["xyz".index(axis)] for axis in reversed(order))


def size_is_given(request: Request) -> bool:
    """Whether the case overrules the size that its file gives."""
    return isinstance(request.keys, MeshSection) and bool(
        request.keys.size or request.keys.pixel_size
    )


def _directions(header: VoxelHeader, dim: int) -> list[tuple[str, int]]:
    """For each of the file's axes, the axis of space that it runs along, and +1 or -1."""
    signs = np.sign((header.steps or (1,) * dim)[:dim])
    plain = [(name, int(sign)) for name, sign in zip("xyz", signs, strict=False)]
    if header.directions is None:
        return plain
    turn = header.directions[:dim] * signs[:, None]
    with np.errstate(invalid="ignore"):
        turn = turn / np.linalg.norm(turn, axis=1, keepdims=True)
    if not np.allclose(turn @ turn.T, np.eye(dim), atol=_SQUARE):
        raise InputError(
            f"{header.path} has axes that are not at right angles. Resample it along x, y and z."
        )
    along = abs(turn).argmax(axis=1)
    if not np.allclose(turn, np.rint(turn), atol=_SQUARE):
        log.warning("%s lies askew in space; x, y and z run along its own sides.", header.path)
    elif along.max() < dim:
        return [
            ("xyz"[axis], int(np.sign(row[axis]))) for axis, row in zip(along, turn, strict=True)
        ]
    return [(name, 1) for name, _ in plain]


def _steps(request: Request, header: VoxelHeader) -> tuple[tuple[float, ...] | None, float | None]:
    """A voxel's edges, and the unit of the header's lengths in metres.

    Lengths without a unit stay as they are, except for the voxels of a scan of pores in a case
    without ``length_unit``. The unit is then None. It is 0 if the edges are from the file's name,
    and the header's do not count.
    """
    dim = min(len(header.cells), 3)
    steps = header.steps and tuple(abs(step) for step in header.steps[:dim])
    keys = request.keys
    is_scan = isinstance(keys, MeshSection) and (keys.pore, keys.threshold) != (None, None)
    scale = header.unit
    if scale is None and steps and isinstance(keys, MeshSection) and keys.has_length_unit:
        return steps, None
    if scale is None and not size_is_given(request):
        names = (read_name(file) for file in (header.path, *header.files[:1]))
        name = next((name for name in names if name.steps), None)
        if name and name.steps and steps:
            scale = _unit_that_fits(header, steps[0], name.steps[0])
        if scale is None and (steps is None or (is_scan and set(steps) == {1})):
            if name is None or name.steps is None:  # 1 is what programs write by default.
                return None, None
            named = in_file_order(request, (name.steps * 3)[:dim])
            _say_that_the_name_gives(request, named, name.doubt)
            return named, 0.0
        if scale is None and is_scan and steps:
            scale = _likely_unit(header, steps)
    return steps and tuple(step * (scale or 1.0) for step in steps), scale


def _unit_that_fits(header: VoxelHeader, step: float, metres: float) -> float | None:
    """The unit in which a header's edge is the one that a file's name gives."""
    for name in ("nm", "um", "mm", "m"):
        if abs(step * METRES[name] / metres - 1) <= _SAME_LENGTH:
            log.info("%s names no unit; by the file's name, it is %s.", header.path, name)
            return METRES[name]
    return None


def _say_that_the_name_gives(request: Request, steps: tuple[float, ...], doubt: str) -> None:
    edges = by([step * 1e6 for step in steps])
    if doubt:
        log.warning(
            "%s: its name is taken to give voxels of %s um, but %s. To be sure, give "
            "mesh.pixel_size.",
            *(request.path, edges, doubt),
        )
    else:
        log.info("%s: its name gives voxels of %s um.", request.path, edges)


def _likely_unit(header: VoxelHeader, steps: tuple[float, ...]) -> float:
    name = next(name for name, least in _LIKELY_UNITS.items() if min(steps) >= least)
    log.warning(
        "%s gives voxels of %s without a unit, which is taken to be %s. If it is another, give "
        'mesh.pixel_size or --pixel-size, as in "%.6g %s".',
        *(header.path, by(steps), name, steps[0], "um" if name == "mm" else "mm"),
    )
    return METRES[name]
