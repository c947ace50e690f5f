"""The target domain: the cells that the coarse grid covers, on the ranks of their blocks."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.mesh.blocks import CoarseGrid, balance
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.mesh.neighbours import Neighbours
from hpc_mcgms.parallel import Route
from hpc_mcgms.physics.stokes.problem import Stokes


def coarse_grid(
    mesh: Mesh, x: Sequence[float] | None, blocks: Sequence[int] | None, slab: bool
) -> CoarseGrid:
    """Equal blocks over the domain, or over its part between two x. Collective.

    Without ``blocks``, they are 8 x 1 for a ``slab``, or else squares of 320 or 2 √cells cells.
    """
    bounds = mesh.bounds.copy()
    if x is not None:
        slack = 1e-7 * np.ptp(bounds[:, 0])
        if x[0] < bounds[0, 0] - slack or x[1] > bounds[1, 0] + slack:
            raise InputError(
                f"target.x = {list(x)} reaches outside the mesh. Choose an interval between "
                f"{bounds[0, 0]:g} and {bounds[1, 0]:g}."
            )
        bounds[:, 0] = x
    extent, cells = np.ptp(bounds, axis=0), mesh.comm.allreduce(len(mesh.cells))
    side = np.sqrt(np.ptp(mesh.bounds, axis=0).prod() * max(320, 2 * cells**0.5) / cells)
    default = [8, 1] if slab else np.maximum(np.rint(extent / side), 1).astype(int).tolist()
    return CoarseGrid.uniform(bounds, blocks or default)


def share_blocks(mesh: Mesh, grid: CoarseGrid) -> np.ndarray:
    """Give blocks to ranks by their numbers of cells; return each cell's rank. Collective."""
    block = mesh.cell_data["block"] = mesh.locate(grid.lines)
    cells = mesh.comm.allreduce(np.bincount(block, minlength=len(grid.owner)))
    grid.owner = balance(grid, cells.astype(float), mesh.comm.size)
    return grid.owner[block]


class Window:
    """Carries arrays by cell between the whole domain and the target. Collective.

    Attributes:
        grid: The coarse grid.
        stokes: The problem on the target, with ``mesh.cell_data["block"]``.
        neighbours: The neighbours of its cells inside it.
        ends: (m, 3) its facets that fluid can cross: openings, and where it is cut out.
    """

    def __init__(self, whole: Stokes, neighbours: Neighbours, grid: CoarseGrid, own: bool) -> None:
        """Cut the target out or, if ``own`` is false, take the whole domain as it lies."""
        self.grid, self.stokes, self.neighbours = grid, whole, neighbours
        self._route = None
        if own:
            comm, x = whole.mesh.comm, whole.mesh.centroids[:, 0]
            self._inside = (grid.lines[0][0] < x) & (x < grid.lines[0][-1])
            if not comm.allreduce(bool(self._inside.any()), op=MPI.LOR):
                raise InputError("No cell lies in target.x. Choose a wider interval.")
            part = whole.subset(self._inside)
            dest = share_blocks(part.mesh, grid)
            self._route = Route(comm, dest)
            self._order = np.argsort(self._route.forward(part.mesh.cell_ids))
            self.stokes = part.migrate(dest)
            self.neighbours = Neighbours(self.stokes.mesh)
        self.ends = self.neighbours.across < 0
        mesh = self.stokes.mesh
        self.ends[mesh.facets(self.stokes.walls)] = False

    def take(self, values: np.ndarray) -> np.ndarray:
        """The target's part of an array on the whole domain. Collective."""
        if self._route is None:
            return values
        return self._route.forward(values[self._inside])[self._order]

    def give(self, values: np.ndarray) -> np.ndarray:
        """An array on the target, extended by zero to the whole domain. Collective."""
        if self._route is None:
            return values
        arrived = np.empty_like(values)
        arrived[self._order] = values
        whole = np.zeros((len(self._inside), *values.shape[1:]), values.dtype)
        whole[self._inside] = self._route.backward(arrived)
        return whole
