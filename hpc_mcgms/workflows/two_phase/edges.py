"""Averages and fluxes over the edges of the coarse grid."""

import numpy as np

from hpc_mcgms.physics.stokes.flow import is_phase_2
from hpc_mcgms.physics.stokes.problem import FACET_NODES, SIMPSON
from hpc_mcgms.ragged import summed
from hpc_mcgms.workflows.two_phase.window import Window


class Edges:
    """The facets between two blocks, or between a block and the outside. Collective.

    An indicator jumps across an edge. A facet takes that of the cell to its left or below it,
    which is upstream for a flow along the axes.

    Attributes:
        blocks: (edges, 2) the blocks on both sides, the second negative for the outside.
        x: The position of each vertical grid edge, row by row.
        y: The height of its middle.
    """

    def __init__(self, window: Window) -> None:
        self._stokes, grid = window.stokes, window.grid
        mesh, across = self._stokes.mesh, window.neighbours.across
        self._comm, block, count = mesh.comm, mesh.cell_data["block"], len(grid.owner)
        other = np.where(across < 0, -1, window.neighbours.extend(block)[across])
        self._neighbours = window.neighbours
        self._downstream = (other >= 0) & (other < block[:, None])
        cell, facet = self._facets = np.nonzero((other > block[:, None]) | window.ends)
        normal = self._stokes.normals[cell, facet]
        self._length = np.linalg.norm(normal, axis=1)
        # The outside is -1 to -4: left, right, below and above.
        side = np.where(
            abs(normal[:, 0]) >= abs(normal[:, 1]), normal[:, 0] > 0, 2 + (normal[:, 1] > 0)
        )
        cut = (mesh.exterior[cell] >> facet & 1) == 0
        side[cut] = self._stokes.nodes[cell[cut], 3 + facet[cut], 0] > grid.lines[0].mean()
        second = np.where(window.ends[cell, facet], -1 - side, other[cell, facet])
        key = block[cell] * (count + 4) + second + 4
        keys = np.unique(np.concatenate(self._comm.allgather(np.unique(key))))
        self._edge, self._left = np.searchsorted(keys, key), second == -1
        self.blocks = np.column_stack(np.divmod(keys, count + 4)) - [0, 4]

        (a, b), (nx, ny) = self.blocks.T, grid.shape
        i, j = grid.index(a).T
        line = np.select(
            [(b == -1) & (i == 0), b == np.where(i < nx - 1, a + 1, -2)], [0, i + 1], -1
        )
        self._vertical = np.flatnonzero(line >= 0), (j * (nx + 1) + line)[line >= 0]
        self.x = np.tile(grid.lines[0], ny)
        self.y = ((grid.lines[1][1:] + grid.lines[1][:-1]) / 2).repeat(nx + 1)

    def continua(self, continuum: np.ndarray, outer: np.ndarray) -> np.ndarray:
        """Each facet's continuum, from the cells' (m,) and the (m, 3) across their facets."""
        return np.where(self._left, outer[self._facets], continuum[self._facets[0]])

    def facet_continua(self, continuum: np.ndarray, outer: np.ndarray) -> np.ndarray:
        """(m, 3) the same for all facets of all cells, alike from both sides. Collective."""
        across = self._neighbours.extend(continuum)[self._neighbours.across]
        labels = np.where(self._downstream, across, continuum[:, None])
        labels[self._facets] = self.continua(continuum, outer)
        return labels

    def outside(self, beyond: np.ndarray) -> np.ndarray:
        """(2, edges) the mean concentration of each phase across the edges, or NaN. Collective."""
        c = beyond[self._facets]
        return self._mean(c, is_phase_2(c).astype(np.int64), 2)

    def measure(self, labels: np.ndarray, count: int) -> np.ndarray:
        """(count, edges) ∫ ψ_i, for the facets' continua. Collective."""
        return self._sums(self._length, labels, count)

    def flux(self, velocity: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
        """(count, edges) ∫ ψ_i v·n from the first block to the second. Collective."""
        return self._sums(self._stokes.facet_fluxes(velocity, *self._facets), labels, count)

    def velocities(self, velocity: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
        """V_i = ∫ v_x ψ_i / ∫ ψ_i on each vertical grid edge, or NaN. Collective."""
        cell, facet = self._facets
        means = self._mean(velocity[cell[:, None], FACET_NODES[facet], 0] @ SIMPSON, labels, count)
        result = np.full((count, len(self.x)), np.nan)
        result[:, self._vertical[1]] = means[:, self._vertical[0]]
        return result

    def _mean(self, values: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
        total = self._sums(values * self._length, labels, count)
        measure = self.measure(labels, count)
        return np.divide(total, measure, out=np.full_like(total, np.nan), where=measure > 0)

    def _sums(self, values: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
        n = len(self.blocks)
        sums = summed(labels * n + self._edge, values, count * n)
        return self._comm.allreduce(sums).reshape(count, n)
