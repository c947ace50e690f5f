"""The smallest box around one rank's voxels, in which a neighbour is a fixed step away."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from mpi4py import MPI

from hpc_mcgms.linalg.tiles import TILE


def outer_sum(tables: Sequence[np.ndarray]) -> np.ndarray:
    """The sums of one entry of each axis's table, for all combinations, x fastest."""
    return reduce(np.add.outer, tables[::-1]).ravel()


def strides_of(shape: Sequence[int] | np.ndarray) -> np.ndarray:
    """(d,) the steps along each axis of an index that counts x fastest."""
    return np.cumprod([1, *shape[:-1]])


def _rows(flat: np.ndarray, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The rows along x that hold some ascending flat indices, and how many each holds."""
    first, last = flat[[0, -1]] // shape[0] if len(flat) else (0, -1)
    counts = np.diff(flat.searchsorted(np.arange(first, last + 2) * shape[0]))
    return first + np.flatnonzero(counts), counts[counts > 0]


def look_up(flat: np.ndarray, shape: Sequence[int], tables: Sequence[np.ndarray]) -> np.ndarray:
    """``outer_sum(tables)[flat]`` for ascending indices, without the whole array."""
    rows, counts = _rows(flat, shape)
    index = np.unravel_index(rows, shape[1:], order="F")
    found = tables[0].take(flat - (rows * shape[0]).repeat(counts))
    by_row = reduce(np.add, (table[i] for table, i in zip(tables[1:], index, strict=True)))
    found += by_row.repeat(counts)
    return found


class Brick:
    """A *site* stands for a voxel and for its first vertex. Sites count x fastest.

    There is a blank layer all around, and rows are whole tiles.

    Attributes:
        low, high: (d,) the first voxel along each axis, and the one after the last.
        shape: The sites along each axis.
        strides: (d,) the steps from site to site.
        corners: (2^d,) the steps from a voxel to its vertices.
        sites: (m,) those of the voxels, ascending.
    """

    def __init__(self, ids: np.ndarray, counts: Sequence[int]) -> None:
        """Take the ascending ids of voxels in a box of so many along each axis."""
        d, (rows, lengths) = len(counts), _rows(ids, counts)
        ends = np.cumsum(lengths)
        x = np.r_[ids[ends - lengths], ids[ends - 1]] % counts[0]
        index = [x, *np.unravel_index(rows, counts[1:], order="F")]
        self.low, self.high = np.zeros((2, d), int)
        if len(ids):
            self.low, self.high = np.transpose([(i.min(), i.max() + 1) for i in index])
        self._first = self.low - (np.arange(d) > 0)
        shape = self.high + 2 - self._first
        self.shape = (int((self.high[0] - self.low[0]) // TILE + 1) * TILE, *shape[1:].tolist())
        self.strides, self.size = strides_of(self.shape), int(np.prod(self.shape))
        self.corners = (np.arange(2**d)[:, None] >> np.arange(d) & 1) @ self.strides
        axes = zip(counts, self._first, self.strides, strict=True)
        self.sites = look_up(ids, counts, [(np.arange(n) - at) * step for n, at, step in axes])

    def ids(self, sites: np.ndarray, counts: Sequence[int]) -> np.ndarray:
        """The flat indices of ascending sites, in a whole box of so many along each axis."""
        axes = zip(self.shape, self._first, strides_of(counts), strict=True)
        return look_up(sites, self.shape, [(np.arange(n) + at) * step for n, at, step in axes])

    def index(self, sites: np.ndarray) -> list[np.ndarray]:
        """The place of sites in the whole box, along each axis."""
        return [self.along(sites, axis) for axis in range(len(self.shape))]

    def along(self, sites: np.ndarray, axis: int) -> np.ndarray:
        """The same for one axis."""
        rest, n = sites // int(self.strides[axis]), self.shape[axis]
        rest -= rest // n * n - self._first[axis]
        return rest

    def marked(self, sites: np.ndarray) -> np.ndarray:
        """A mask of all sites."""
        mask = np.zeros(self.size, bool)
        mask[sites] = True
        return mask

    def numbered(self, sites: np.ndarray) -> np.ndarray:
        """For all sites, the place in some of them, or -1."""
        table = np.full(self.size, -1, np.int32)
        table[sites] = np.arange(len(sites), dtype=np.int32)
        return table

    def near_others(self, comm: MPI.Comm) -> np.ndarray:
        """A mask of the sites that are vertices in other ranks' bricks. Collective."""
        boxes = np.empty((comm.size, 2, len(self.low)), int)
        comm.Allgather(np.array([self.low, self.high + 1]), boxes)
        boxes = (np.delete(boxes, comm.rank, 0) - self._first).clip(0, self.shape)
        mask = np.zeros(self.shape, bool, order="F")
        for low, high in boxes[(boxes[:, 1] > boxes[:, 0]).all(axis=1)]:
            mask[tuple(map(slice, low, high))] = True
        return mask.ravel(order="F")
