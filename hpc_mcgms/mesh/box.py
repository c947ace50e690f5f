"""Boxes of bilinear or trilinear cells, built directly on the ranks that own them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.mesh.blocks import CoarseGrid, are_few, balance
from hpc_mcgms.mesh.brick import outer_sum, strides_of
from hpc_mcgms.mesh.voxels import Voxels, plane_bits


@dataclass(frozen=True)
class Box:
    """A box of cells. Global ids of cells and vertices count x fastest.

    Attributes:
        size: Its length along x, y(, z).
        shape: Its cells along x, y(, z).
        origin: Its lower corner; zero by default.
        steps: The cells' lengths along each axis, if they are not all alike.
    """

    size: tuple[float, ...]
    shape: tuple[int, ...]
    origin: tuple[float, ...] | None = None
    steps: tuple[np.ndarray, ...] | None = None

    @property
    def bounds(self) -> np.ndarray:
        """(2, d) the lower and upper corner."""
        low = np.zeros(len(self.size)) if self.origin is None else np.array(self.origin, float)
        return np.array([low, low + self.size])

    def lines(self) -> list[np.ndarray]:
        """For each axis, the coordinates of the cells' boundaries."""
        ends = self.bounds.T
        if self.steps is None:
            return [np.linspace(a, b, n + 1) for (a, b), n in zip(ends, self.shape, strict=True)]
        return [
            np.r_[a, a + np.cumsum(step[:-1]), b]
            for (a, b), step in zip(ends, self.steps, strict=True)
        ]

    def default_blocks(self) -> tuple[int, ...]:
        """Blocks of about 32² or 8³ cells, and smaller ones where an axis would get few."""
        side = np.clip(np.sqrt(np.prod(self.shape)) / 8, 8, 32) if len(self.shape) == 2 else 8
        return tuple(max(1, round(n / side)) for n in self.shape)

    def share(
        self, comm: MPI.Comm, blocks: Sequence[int] | None = None
    ) -> tuple[Voxels, CoarseGrid]:
        """This rank's cells, with ``cell_data["block"]``, and the coarse grid.

        Coarse grid lines are fine ones, with as nearly the same number of cells between as can be.
        """
        grid, cuts = self._grid(blocks or self.default_blocks(), comm.size)
        return self._cells_of(comm, grid, cuts, self.lines()), grid

    def spread(self, comm: MPI.Comm, blocks: Sequence[int] | None) -> tuple[Voxels, CoarseGrid]:
        """The same, but few blocks are split between the ranks."""
        if blocks is None or not are_few(blocks, comm):
            return self.share(comm, blocks)
        grid = self._grid(blocks, comm.size)[0]
        mesh, grid.parts = self.share(comm)
        mesh.cell_data["block"] = mesh.locate(grid.lines)
        return mesh, grid

    def _grid(self, blocks: Sequence[int], ranks: int) -> tuple[CoarseGrid, list[np.ndarray]]:
        """The coarse grid, and the numbers of its lines among the fine ones."""
        grid = CoarseGrid.uniform(self.bounds, blocks)
        if any(b > n for b, n in zip(grid.shape, self.shape, strict=True)):
            raise InputError(
                f"coarse.blocks = {list(grid.shape)} has more blocks than the mesh has cells, "
                f"{list(self.shape)}. Use fewer blocks, or raise mesh.refine."
            )
        cuts = [
            (2 * np.arange(b + 1) * n + b - 1) // (2 * b)
            for b, n in zip(grid.shape, self.shape, strict=True)
        ]
        axes = self.lines()
        grid.lines = [x[cut] for x, cut in zip(axes, cuts, strict=True)]
        cost = reduce(np.multiply.outer, [np.diff(cut) for cut in cuts[::-1]]).ravel()
        grid.owner = balance(grid, cost, ranks)
        return grid, cuts

    def _cells_of(
        self, comm: MPI.Comm, grid: CoarseGrid, cuts: list[np.ndarray], axes: list[np.ndarray]
    ) -> Voxels:
        """Lay out the smallest sub-box around this rank's blocks, then drop the others' cells."""
        d = len(self.shape)
        index = grid.index(np.flatnonzero(grid.owner == comm.rank))
        low, high = (index.min(0), index.max(0) + 1) if len(index) else np.zeros((2, d), int)
        rows = [np.arange(cuts[a][low[a]], cuts[a][high[a]]) for a in range(d)]
        ends = plane_bits(self.shape, [(0, n) for n in self.shape])
        along = [cut.searchsorted(row, "right") - 1 for cut, row in zip(cuts, rows, strict=True)]
        block = _flat(along, grid.shape)
        exterior = outer_sum([bits[row] for bits, row in zip(ends, rows, strict=True)])
        ids, alike = _flat(rows, self.shape), self.steps is None
        mesh = Voxels.of(comm, axes, ids, exterior, {"block": block}, alike=alike)
        filled = len(index) == np.prod(high - low) > 0
        return mesh if filled else mesh.subset((grid.owner == comm.rank)[block])


def _flat(positions: list[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Flat indices, x fastest, of all combinations of positions along each axis."""
    return outer_sum([p * stride for p, stride in zip(positions, strides_of(shape), strict=True)])
