"""A staggered grid of equal blocks, cut across its longer axis into a strip for each rank."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.mesh.brick import outer_sum
from hpc_mcgms.mesh.voxels import Voxels, plane_bits
from hpc_mcgms.ragged import summed

FEWEST = 1000
"""A rank with fewer blocks would only slow the others, so it gets none."""


class Grid:
    """This rank's lines of blocks with two more on each side, and all their faces.

    A face has a lower and an upper block along its axis. A *door* is a face on the boundary, and
    has its one block as both.

    Attributes:
        size: (2,) a block's.
        ids: (n,) global ids of the blocks, x fastest.
        own: (n,) whether a block is this rank's.
        mesh: Those blocks, ``listed`` in order of id.
        blocks: (faces, 2) each face's.
        signs: (faces, 2) their weights in a drop across the face: 1, -1, or 0 for the outside.
        axis, area, distance: (faces,) the distance is between centres, or to a door.
        ticks: (faces, 2) its middle, in half blocks from the lower corner.
        mine: (faces,) whether a face counts on this rank.
        inner, doors: The places of both kinds of face.
        outward: (doors,) 1 if the outside is above, and -1 if below.
        rows: For each axis, its faces as an array that is indexed by x and y.
    """

    def __init__(self, comm: MPI.Comm, bounds: np.ndarray, shape: Sequence[int]) -> None:
        self.comm, self.bounds, self.shape = comm, bounds, np.array(shape)
        self.size, self.count = np.ptp(bounds, axis=0) / shape, int(np.prod(shape))
        long = int(shape[1] > shape[0])
        ranks = max(1, min(comm.size, self.count // FEWEST, shape[long] // 2))
        self._below = comm.rank - 1 if 0 < comm.rank < ranks else MPI.PROC_NULL
        self._above = comm.rank + 1 if comm.rank + 1 < ranks else MPI.PROC_NULL
        self.is_cut, self._rim = ranks > 1, 2 * shape[1 - long]
        first, last = (shape[long] * min(r, ranks) // ranks for r in (comm.rank, comm.rank + 1))
        lines = np.arange(first - 2 * (self._below >= 0), last + 2 * (self._above >= 0))
        self._places = [np.arange(n if len(lines) else 0) for n in shape]
        self._places[long] = lines
        counts = [len(places) for places in self._places]
        number = np.arange(np.prod(counts)).reshape(counts, order="F" if long else "C")
        index = np.empty((number.size, 2), np.int64)
        index[number] = np.stack(np.meshgrid(*self._places, indexing="ij"), axis=-1)
        self.ids = index @ [1, shape[0]]
        self.own = (first <= index[:, long]) & (index[:, long] < last)
        self.listed = np.flatnonzero(self.own)[np.argsort(self.ids[self.own])]
        ends = plane_bits(tuple(shape), [(0, n) for n in shape])
        exterior = outer_sum([bits[p] for bits, p in zip(ends, self._places, strict=True)])
        exterior = exterior[self.own[np.argsort(self.ids)]]
        axes = [np.linspace(a, b, n + 1) for (a, b), n in zip(bounds.T, shape, strict=True)]
        self.mesh = Voxels.of(comm, axes, self.ids[self.listed], exterior, {}, alike=False)
        self.mesh.voxels = ()  # So that an image of any size is read at the blocks' centres.
        self._lay_faces(number, index)

    def _lay_faces(self, number: np.ndarray, index: np.ndarray) -> None:
        pairs: list[np.ndarray] = []
        self.rows = []
        for axis, widths in enumerate(([(1, 1), (0, 0)], [(0, 0), (1, 1)])):
            padded = np.pad(number, widths, constant_values=-1)
            sides = np.stack([np.delete(padded, end, axis) for end in (-1, 0)], axis=-1)
            start = sum(map(len, pairs))
            pairs.append(sides.reshape(-1, 2))
            self.rows.append(start + np.arange(len(pairs[-1])).reshape(sides.shape[:2]))
        blocks = np.concatenate(pairs)
        self.axis = np.repeat([0, 1], list(map(len, pairs)))
        self.signs = (blocks >= 0) * [1.0, -1.0]
        self.blocks = np.where(blocks < 0, blocks[:, ::-1], blocks).astype(np.int32)
        is_door = (blocks < 0).any(axis=1)
        self.area = self.size[1 - self.axis]
        self.distance = self.size[self.axis] * np.where(is_door, 0.5, 1)
        self.mine = self.own[self.blocks[:, 0]]
        self.ticks = 2 * index[self.blocks[:, 0]] + 1
        self.ticks[np.arange(len(blocks)), self.axis] += np.where(blocks[:, 0] < 0, -1, 1)
        # The far side of another rank's lines is neither.
        on_side = self.ticks[np.arange(len(blocks)), self.axis] % (2 * self.shape[self.axis]) == 0
        self.inner, self.doors = np.flatnonzero(~is_door), np.flatnonzero(on_side)
        self.outward = self.signs[self.doors].sum(axis=1)

    @property
    def centres(self) -> np.ndarray:
        """(faces, 2) the middle of each."""
        return self.bounds[0] + self.ticks * self.size / 2

    def stencils(self) -> np.ndarray:
        """(inner, 4) each inner face's blocks, then the next beyond each, or else itself."""
        faces, step = self.inner, np.where(self.axis[self.inner], 1, len(self._places[1]))
        beyond = self.blocks[faces - step, 0], self.blocks[faces + step, 1]
        return np.column_stack([self.blocks[faces], *beyond])

    def fill(self, values: np.ndarray) -> np.ndarray:
        """Give the other ranks' blocks their (n, ...) values, in place. Collective."""
        m = self._rim
        for to, source, sent, kept in (
            (self._below, self._above, values[m : 2 * m], values[-m:]),
            (self._above, self._below, values[-2 * m : -m], values[:m]),
        ):
            self.comm.Sendrecv(sent, to, recvbuf=kept, source=source)
        return values

    def spread(self, listed: np.ndarray) -> np.ndarray:
        """(n, ...) from values on the cells of ``mesh``. Collective."""
        values = np.zeros((len(self.ids), *listed.shape[1:]), listed.dtype)
        values[self.listed] = listed
        return self.fill(values)

    def drops(self, values: np.ndarray) -> np.ndarray:
        """(faces,) the lower block's value less the upper's, with zero outside."""
        return np.vecdot(values.take(self.blocks), self.signs)

    def means(self, values: np.ndarray) -> np.ndarray:
        """(faces, ...) the mean of both blocks' values."""
        return (values.take(self.blocks[:, 0], 0) + values.take(self.blocks[:, 1], 0)) / 2

    def velocity(self, flux: np.ndarray) -> np.ndarray:
        """(n, 2) at the blocks' centres, from the faces' fluxes."""
        half, n = flux / self.area / 2, len(self.ids)
        places = 2 * self.blocks + self.axis[:, None]
        return summed(places, abs(self.signs) * half[:, None], 2 * n).reshape(n, 2)

    def total(self, values: Any) -> np.ndarray:
        """The sum of some numbers over the ranks. Collective."""
        sums = np.array(values, float)
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums
