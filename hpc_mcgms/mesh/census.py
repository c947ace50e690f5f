"""Where some voxels of an image are: their counts by layer, and as seen along each axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from mpi4py import MPI

BINS = 128
"""A projection has at most so many bins along an axis."""

FULL = 0.98
"""A bin is inside a sample with this share of the usual count: noise may take the rest."""

_CHUNK = 2**16
"""The voxels that are counted at once."""

Ranges = dict[int, tuple[int, int]]
"""By axis, the first voxel and the one after the last."""


def plane_across(axis: int, dim: int) -> list[int]:
    """The two other axes. A 2D image lies across the axis 2."""
    return [a for a in range(dim) if a != axis]


def _edges(count: int) -> np.ndarray:
    bins = min(count, BINS)
    return np.arange(bins + 1) * count // bins


@dataclass
class Census:
    """Counts of voxels, which are the same on all ranks.

    Attributes:
        profiles: For each axis, those in each layer across it.
        projections: By the axis of view, those in each bin of ``plane_across`` it.
    """

    profiles: list[np.ndarray]
    projections: dict[int, np.ndarray]

    @classmethod
    def of(
        cls, comm: MPI.Comm, ids: np.ndarray, lattice: Sequence[int], cells: Sequence[int]
    ) -> "Census":
        """Count the cells with some ids in a lattice that refines so many voxels. Collective."""
        refine = lattice[0] // cells[0]
        found = cls.box(cells)
        tables = [*found.profiles, *found.projections.values()]
        for table in tables:
            table[...] = 0
        bins = [_edges(n)[1:].searchsorted(np.arange(n), "right") for n in cells]
        for start in range(0, len(ids), _CHUNK):
            index = np.unravel_index(ids[start : start + _CHUNK], lattice, "F")
            voxel = [i // refine for i in index] if refine > 1 else index
            for profile, i in zip(found.profiles, voxel, strict=True):
                profile += np.bincount(i, minlength=len(profile))
            binned = [table.take(i) for table, i in zip(bins, voxel, strict=True)]
            for axis, seen in found.projections.items():
                a, b = plane_across(axis, len(cells))
                flat = binned[a] * seen.shape[1] + binned[b]
                seen += np.bincount(flat, minlength=seen.size).reshape(seen.shape)
        for table in tables:
            comm.Allreduce(MPI.IN_PLACE, table)
            table //= refine ** len(cells)
        return found

    @classmethod
    def box(cls, cells: Sequence[int]) -> "Census":
        """All the voxels of a box."""
        dim = len(cells)
        projections = {}
        for axis in range(3) if dim == 3 else [2]:
            widths = [np.diff(_edges(cells[a])) for a in plane_across(axis, dim)]
            projections[axis] = np.outer(*widths) * (cells[axis] if dim == 3 else 1)
        return cls([np.full(n, prod(cells) // n) for n in cells], projections)

    def __sub__(self, other: "Census") -> "Census":
        return Census(
            [a - b for a, b in zip(self.profiles, other.profiles, strict=True)],
            {axis: seen - other.projections[axis] for axis, seen in self.projections.items()},
        )

    @property
    def cells(self) -> tuple[int, ...]:
        """The image's voxels along each axis."""
        return tuple(map(len, self.profiles))

    @property
    def count(self) -> int:
        """Of all that were counted."""
        return int(self.profiles[0].sum())

    @property
    def share(self) -> float:
        """Theirs of the whole image."""
        return self.count / prod(self.cells)

    def fill(self, axis: int) -> np.ndarray:
        """The share of each bin that they fill, as seen along an axis."""
        return self.projections[axis] / Census.box(self.cells).projections[axis]

    def ranges(self, axis: int, bins: tuple[slice, slice]) -> Ranges:
        """The voxels of a rectangle of bins that is seen along an axis."""
        found = {}
        for a, part in zip(plane_across(axis, len(self.cells)), bins, strict=True):
            edges = _edges(self.cells[a])
            found[a] = int(edges[part.start]), int(edges[part.stop])
        return found

    def prism(self) -> tuple[int, Ranges]:
        """For the voxels of a core: its axis, and the greatest rectangle in its cross-section."""

        def unevenness(axis: int) -> tuple[float, int]:
            profile = self.profiles[axis]
            low, middle, high = np.quantile(profile[profile > 0], [0.1, 0.5, 0.9])
            return round((high - low) / middle, 2), int((profile == 0).sum())

        axis = min(range(3), key=unevenness) if len(self.cells) == 3 else 2
        fill = self.fill(axis)
        return axis, self.ranges(axis, greatest_rectangle(fill >= FULL * np.median(fill[fill > 0])))


def evenness(fill: np.ndarray) -> float:
    """The least mean of the 3 x 3 parts of a projection, over that of the whole."""
    parts = [part for row in np.array_split(fill, 3) for part in np.array_split(row, 3, axis=1)]
    return min(part.mean() for part in parts) / fill.mean() if fill.any() else 0.0


def greatest_rectangle(mask: np.ndarray) -> tuple[slice, slice]:
    """The rows and the columns of the greatest rectangle in a 2D mask that is not empty."""
    most = 0
    found = slice(0), slice(0)
    after = np.arange(1, mask.shape[1] + 1)
    for top in range(len(mask)):
        common = np.logical_and.accumulate(mask[top:])
        widths = after - np.maximum.accumulate(np.where(common, 0, after), axis=1)
        areas = widths * np.arange(1, len(common) + 1)[:, None]
        row, column = divmod(int(areas.argmax()), mask.shape[1])
        if areas[row, column] > most:
            most = areas[row, column]
            found = slice(top, top + row + 1), slice(column + 1 - widths[row, column], column + 1)
    return found
