"""Point sources: where they lie in the mesh, and their loads."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.elliptic import PointSource
from hpc_mcgms.mesh.elements import tabulate
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.substructure.blocks import Blocks

SLACK = 1e-9
"""A point may lie this far outside a cell, in units of its size, and still be in it."""

NOWHERE = np.iinfo(np.int64).max

NEWTON_STEPS = 12
"""Enough for round-off in any cell that is not folded."""


class Wells:
    """The points that lie in this rank's cells; each is in the first that holds it. Collective.

    Attributes:
        rates: Those of all points.
        which: (p,) this rank's places in the list of all.
        cells: (p,) their cells.
        weights: (p, k) the cell's functions there.
    """

    def __init__(self, mesh: Mesh, points: Sequence[PointSource]) -> None:
        for point in points:
            if len(point.at) != mesh.dim:
                raise InputError(f"source.points: {point.at} needs {mesh.dim} coordinates.")
        comm, x = mesh.comm, np.array([point.at for point in points]).reshape(-1, mesh.dim)
        cells, xi, ids = np.full(len(x), -1), np.zeros(x.shape), np.full(len(x), NOWHERE)
        physical = mesh.physical
        for search in (_in_lattice, _in_cells) if physical.lattice else (_in_cells,):
            if (missing := ids == NOWHERE).any():
                cells[missing], xi[missing] = search(physical, x[missing])
                ids[missing & (cells >= 0)] = mesh.cell_ids[cells[missing & (cells >= 0)]]
                comm.Allreduce(MPI.IN_PLACE, ids, op=MPI.MIN)
        if (ids == NOWHERE).any():
            low, high = physical.bounds.tolist()
            raise InputError(
                f"source.points: {points[int(ids.argmax())].at} is outside the mesh, or in a "
                f"perforation or a pore that is cut off. The mesh spans {low} to {high}."
            )
        self._mesh, self.rates = mesh, np.array([point.rate for point in points])
        found = np.flatnonzero(cells >= 0)
        self.which = found[mesh.cell_ids[cells[found]] == ids[found]]
        self.cells, self.weights = cells[self.which], tabulate(mesh.cell_type, xi[self.which])[0]
        if mesh is not mesh.geometry:  # A volume takes all of it.
            self.weights = np.eye(mesh.points_of(slice(0)).shape[1])[np.zeros(len(self.cells), int)]

    def amounts(self, rates: np.ndarray | None = None) -> np.ndarray:
        """(p, k) the loads on their cells' points, for the rates of all or their own."""
        return self.weights * (self.rates if rates is None else rates)[self.which, None]

    def vector(self, rates: np.ndarray | None = None) -> np.ndarray:
        """(n,) this rank's part of the load."""
        load = np.zeros(self._mesh.point_count)
        np.add.at(load, self._mesh.points_of(self.cells), self.amounts(rates))
        return load

    def by_block(self, blocks: Blocks) -> dict[int, np.ndarray]:
        """The load of each block that has some, at the cost of those blocks only."""
        numbers, amounts, loads = self._mesh.cell_data["block"][self.cells], self.amounts(), {}
        for number in set(numbers.tolist()):
            block, inside = blocks[number], numbers == number
            dofs = block.layout.dofs[np.searchsorted(block.cells, self.cells[inside])]
            loads[number] = np.bincount(dofs.ravel(), amounts[inside].ravel(), len(block.vertices))
        return loads


def _in_lattice(mesh: Mesh, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each point, or -1, and its reference coordinates; for a mesh cut from a box."""
    lattice = np.array(mesh.lattice)
    scaled = (x - mesh.bounds[0]) / (mesh.bounds[1] - mesh.bounds[0]) * lattice
    index = np.clip(scaled, 0, lattice - 1).astype(np.int64)
    ids, xi = np.ravel_multi_index(tuple(index.T), tuple(lattice), order="F"), scaled - index
    cells = np.searchsorted(mesh.cell_ids, ids)
    here = np.searchsorted(mesh.cell_ids, ids, "right") > cells
    return np.where(here & (abs(xi - 0.5) < 0.5 + SLACK).all(axis=1), cells, -1), xi


def _in_cells(mesh: Mesh, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for any mesh, by Newton's method in the cells whose bounding boxes hold a point."""
    cells, found = np.full(len(x), -1), np.zeros(x.shape)
    some = np.flatnonzero(mesh.by_chunks(lambda cells: _may_hold(mesh.corners(cells), x)))
    for p, point in enumerate(x):
        near = some[_may_hold(mesh.corners(some), point[None])]
        local, xi = mesh.corners(near) - point, np.full((len(near), mesh.dim), 0.4)
        for _ in range(NEWTON_STEPS):
            values, gradients = tabulate(mesh.cell_type, xi)
            gap = values[:, None] @ local
            xi -= (np.linalg.pinv(local.swapaxes(1, 2) @ gradients) @ gap.swapaxes(1, 2))[..., 0]
        inside = (tabulate(mesh.cell_type, xi)[0] > -SLACK).all(axis=1)
        if inside.any():
            cells[p], found[p] = near[inside][0], xi[inside][0]
    return cells, found


def _may_hold(corners: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(m,) which cells, given their (m, k, d) corners, have one of some points in their box."""
    low, high = corners.min(axis=1), corners.max(axis=1)
    low, high = low - SLACK * (high - low), high + SLACK * (high - low)
    holds = np.zeros(len(corners), bool)
    for point in x:
        holds |= ((low <= point) & (point <= high)).all(axis=1)
    return holds
