"""Which cells of a corner-point grid touch, and over what area."""

from typing import NamedTuple

import numpy as np

from hpc_mcgms.io.readers.grdecl.geometry import CornerPoint, on_pillars
from hpc_mcgms.io.reservoir.hexahedra import Hexahedra, two_point_factor

_SLIVER = 1e-9
"""An overlap below this share of both cells' cross-sections comes of round-off in the depths."""

_OVERLAPS_AT_ONCE = 2**16
"""Each takes about 2 kB while it is measured."""


class Connections(NamedTuple):
    """Pairs of cells. The first is joined on its higher side, and the second on its lower one.

    Attributes:
        cells: (n, 2) the cells.
        axes: (n,) the axis that the two sides cross.
        factors: (n, 2) each cell's half-transmissibility over its permeability along that axis.
    """

    cells: np.ndarray
    axes: np.ndarray
    factors: np.ndarray

    @classmethod
    def joined(cls, *parts: "Connections") -> "Connections":
        """Those of all parts, in order."""
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def where(self, keep: np.ndarray) -> "Connections":
        """Those in a mask."""
        return Connections(*(array[keep] for array in self))

    def times(self, multipliers: np.ndarray) -> "Connections":
        """With each transmissibility multiplied."""
        return self._replace(factors=self.factors * multipliers[:, None])

    def in_series(self, kappa: np.ndarray) -> np.ndarray:
        """(n,) the transmissibilities, for the (cells, 3) permeability of all cells."""
        with np.errstate(divide="ignore"):
            return 1 / (1 / (self.factors * kappa[self.cells, self.axes[:, None]])).sum(axis=1)

    @property
    def sides(self) -> np.ndarray:
        """(n, 2) the side of each cell."""
        return 2 * self.axes[:, None] + np.array([1, 0])

    def are_neighbours(self, shape: tuple[int, ...]) -> np.ndarray:
        """(n,) whether the cells follow each other along the axis, in a grid of this shape."""
        steps = np.diff(positions(self.cells, shape), axis=1)[:, 0]
        return (steps == np.eye(3, dtype=int)[self.axes]).all(axis=1)


def positions(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(..., 3) i, j and k of cells, from 0."""
    return np.stack(np.unravel_index(cells, shape)[::-1], axis=-1)


def lateral(geometry: CornerPoint, cells: Hexahedra, active: np.ndarray, axis: int) -> Connections:
    """The contacts across i or j. At a fault, a cell touches all that lie against its side."""
    numbers = np.arange(active.size).reshape(active.shape)
    depths, pillars = geometry.depths, geometry.pillars
    if axis == 1:
        numbers, pillars = numbers.swapaxes(1, 2), pillars.swapaxes(0, 1)
        depths = depths.transpose(0, 1, 4, 5, 2, 3)
    # A wall stands between two columns, on two pillars. Its edges are [wall, k, top or bottom, 2].
    layers = len(depths)
    near, far = (
        edges.transpose(2, 4, 0, 1, 3).reshape(-1, layers, 2, 2)
        for edges in (depths[..., :-1, 1], depths[..., 1:, 0])
    )
    posts = np.stack([pillars[:-1, 1:-1], pillars[1:, 1:-1]], axis=2).reshape(-1, 2, 2, 3)
    before, after = (part.reshape(layers, -1).T for part in (numbers[..., :-1], numbers[..., 1:]))

    wall, k, other = candidates(geometry.direction * near, geometry.direction * far)
    pairs = np.column_stack([before[wall, k], after[wall, other]])
    keep = active.ravel()[pairs].all(axis=1)
    wall, k, other, pairs = wall[keep], k[keep], other[keep], pairs[keep]

    normals = cells.normals[pairs[:, 0], 2 * axis + 1]
    least = _SLIVER * (cells.volumes[pairs] / cells.extents[pairs, axis]).min(axis=1)
    faulted = np.flatnonzero((near[wall, k] != far[wall, other]).any(axis=(1, 2)))
    for rows in np.array_split(faulted, 1 + len(faulted) // _OVERLAPS_AT_ONCE):
        sides = np.stack([near[wall[rows], k[rows]], far[wall[rows], other[rows]]], axis=1)
        normals[rows] = _overlap(posts[wall[rows]], sides, geometry.direction)
    touch = np.linalg.norm(normals, axis=1) > least
    return _through(cells, pairs[touch], axis, normals[touch])


def vertical(cells: Hexahedra, active: np.ndarray, bridged: np.ndarray) -> Connections:
    """The contacts of each active cell with the next below, past any cells that are bridged."""
    layers, columns = len(active), active[0].size
    column, k = np.nonzero((active | ~bridged).reshape(layers, columns).T)
    numbers = k * columns + column
    pairs = np.column_stack([numbers[:-1], numbers[1:]])[column[:-1] == column[1:]]
    pairs = pairs[active.ravel()[pairs].all(axis=1)]
    return _through(cells, pairs, 2, cells.normals[pairs[:, 0], 5])


def _through(cells: Hexahedra, pairs: np.ndarray, axis: int, normals: np.ndarray) -> Connections:
    factors = two_point_factor(normals[:, None], cells.spans[pairs, axis])
    return Connections(pairs, np.full(len(pairs), axis), factors)


def candidates(near: np.ndarray, far: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The wall and both layers of each pair of sides of which neither is wholly above the other."""
    first = _count_below(far[:, :, 1], np.nextafter(near[:, :, 0], np.inf)).min(axis=2).ravel()
    end = _count_below(far[:, :, 0], near[:, :, 1]).max(axis=2).ravel()
    counts = np.maximum(end - first, 0)
    rows = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    wall, k = np.divmod(rows, near.shape[1])
    return wall, k, first[rows] + within


def _count_below(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How many entries along axis 1 are less than each value, by bisection in all rows at once."""
    size, counts = ascending.shape[1], np.zeros(values.shape, np.int64)
    for bit in reversed(range(size.bit_length())):
        trial = np.minimum(counts + 2**bit, size)
        counts = np.where(np.take_along_axis(ascending, trial - 1, 1) < values, trial, counts)
    return counts


def overlap_outline(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, 12) the places between the pillars, from 0 to 1, and the levels of what two sides share.

    Args:
        edges: (n, 2, top or bottom, pillar) the levels of both sides' corners, which grow with k.
    """
    # Each edge is straight between the pillars. The outline bends where two of them cross.
    gaps = (edges[:, 0, :, None] - edges[:, 1, None]).reshape(-1, 4, 2)
    crosses = gaps[..., 0] * gaps[..., 1] < 0
    s = np.divide(gaps[..., 0], -np.diff(gaps)[..., 0], np.zeros(crosses.shape), where=crosses)
    s = np.sort(np.pad(s, ((0, 0), (1, 1)), constant_values=(0, 1)), axis=1)
    along = edges[..., :1] + np.diff(edges) * s[:, None, None]
    top = along[:, :, 0].max(axis=1)
    bottom = np.maximum(along[:, :, 1].min(axis=1), top)
    return np.hstack([s, s[:, ::-1]]), np.hstack([top, bottom[:, ::-1]])


def _overlap(posts: np.ndarray, sides: np.ndarray, direction: int) -> np.ndarray:
    """(n, 3) the normal times the area of what two sides on the same two pillars share.

    Args:
        posts: (n, 2, top or bottom, xyz) the pillars.
        sides: (n, 2, top or bottom, pillar) the depths of both sides' corners.
        direction: The sign of the change of depth with k.
    """
    s, levels = overlap_outline(direction * sides)
    s = s[..., None]
    depths = direction * levels
    start, end = (on_pillars(posts[:, None, which], depths) for which in (0, 1))
    outline = start + s * (end - start)
    outline -= outline[:, :1].copy()
    return np.cross(outline[:, :-1], outline[:, 1:]).sum(axis=1) / 2
