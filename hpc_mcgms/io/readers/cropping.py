"""See a field with its axes in another order, or only a box of it. Nothing is read or copied."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.crop import ranges_of
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.mesh.scan import CropWindow


def whole_window(found: Field) -> CropWindow:
    """All of a field's cells."""
    cells = found.shape[::-1]
    return CropWindow(cells, (0,) * len(cells), cells, found.reversed_axes)


def reordered(found: Field, name: str, order: str) -> Field:
    """A field whose array is indexed by these axes, as ``[z, y, x]``."""
    if len(order) != len(found.shape):
        raise InputError(
            f'{name}.order = "{order}", but {found.source} has {len(found.shape)} axes. Name each '
            "of them once; a flat list needs mesh.cells too."
        )
    taken = [order[::-1].index(axis) for axis in "xyz"[: len(order)]]

    def turned(entries: Sequence | None) -> tuple | None:
        return tuple(entries[axis] for axis in taken) if entries else entries  # type: ignore[return-value]

    found = replace(
        found,
        size=turned(found.size),
        origin=turned(found.origin),
        backwards=tuple(new for new, old in enumerate(taken) if old in found.reversed_axes),
        top_down=False,
    )
    cells, steps = found.shape[::-1], found.steps
    return _seen(found, [cells[axis] for axis in taken], [steps[axis] for axis in taken])


def part(found: Field, start: Sequence[int], cells: Sequence[int]) -> Field:
    """So many cells of a field, from a first one along x, y(, z)."""
    size, origin = found.size, found.origin
    if size:
        lengths = [length / n for length, n in zip(size, found.shape[::-1], strict=True)]
        size = tuple(n * length for n, length in zip(cells, lengths, strict=True))
        origin = origin and tuple(x + i * h for x, i, h in zip(origin, start, lengths, strict=True))
    first = found.start + sum(i * step for i, step in zip(start, found.steps, strict=True))
    return _seen(replace(found, start=first, size=size, origin=origin), cells, found.steps)


def cropped(found: Field, crop: str) -> Field:
    """The part that ``mesh.crop`` names, with its ``window``."""
    window = whole_window(found)
    if found.listing is not None or len(found.shape) < 2:
        remedy = "Remove it" if found.listing else "Give its shape in mesh.cells"
        raise InputError(
            f"mesh.crop needs a box of voxels, and {found.source} is a list. {remedy}."
        )
    start, cells = list(window.start), list(window.cells)
    for axis, ends in ranges_of(crop).items():
        count = (*window.whole, 1)[axis]
        kept = range(count)[slice(*ends)]
        if not kept or any(abs(end or 0) > count for end in ends):
            raise InputError(
                f'mesh.crop = "{crop}" {"lies outside" if kept else "keeps nothing of"} '
                f"{found.source}, which has {count} voxel{'s' * (count > 1)} along {'xyz'[axis]}. "
                f"Give start:stop within 0:{count}; the order of the ranges is x, y, z."
            )
        if axis < len(cells):
            start[axis] = count - kept.stop if axis in window.backwards else kept.start
            cells[axis] = len(kept)
    if sum(n > 1 for n in cells) < 2 <= sum(n > 1 for n in window.whole):
        raise InputError(f'mesh.crop = "{crop}" keeps only a line of {found.source}. Widen it.')
    window = window._replace(start=tuple(start), cells=tuple(cells))
    return replace(part(found, start, cells), window=window)


def in_stored_order(found: Field) -> Field:
    """The same cells, counted as they lie in the file, in which they are read fastest."""
    steps, cells = zip(*sorted(zip(found.steps, found.shape[::-1], strict=True)), strict=True)
    return _seen(found, cells, steps)


def _seen(found: Field, cells: Sequence[int], steps: Sequence[int]) -> Field:
    """With so many cells along x, y(, z), which lie these steps apart in the data."""
    strides = tuple(step for n, step in zip(cells, steps, strict=True) if n > 1)
    plain = tuple(prod(cells[:axis]) for axis, n in enumerate(cells) if n > 1)
    return replace(found, shape=tuple(cells[::-1]), strides=None if strides == plain else strides)
