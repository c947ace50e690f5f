"""A mesh cut into box-shaped samples, each with two ends across every axis."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.connectivity import pieces, twins
from hpc_mcgms.mesh.hybrid import HybridMesh
from hpc_mcgms.mesh.mesh import SIDES, Mesh
from hpc_mcgms.mesh.pinches import part_pinches
from hpc_mcgms.parallel import components
from hpc_mcgms.ragged import summed

Links = tuple[np.ndarray, np.ndarray]
"""Cells, and the number of a link of each. A cell's first links are its facets."""

Nodal = TypeVar("Nodal", bound=Mesh)

STEPS = 2**22
"""Positions on opposite ends match if they agree to one in this many parts of the sample."""


class Samples(ABC):
    """The blocks of a grid, with no unknown in common. All methods are collective.

    Attributes:
        label: (m,) the sample of each cell.
        low, size: (s, d) the lower corner and the extent of each.
        bulk: (s,) its volume with any solid.
        ends: The links on the samples' lower and upper ends, by (axis, 0 or 1).
        walled: (s,) whether a sample has solid in it.
        hybrid: The cells with their links.
    """

    hybrid: HybridMesh
    walled: np.ndarray

    def __init__(self, comm: MPI.Comm, grid: CoarseGrid, label: np.ndarray) -> None:
        self.comm, self.label = comm, label
        bounds = grid.bounds(np.arange(len(grid.owner)))
        self.low, self.size = bounds[:, 0], bounds[:, 1] - bounds[:, 0]
        self.bulk = self.size.prod(axis=1)
        self.ends: dict[tuple[int, int], Links] = {}

    @cached_property
    def _piece(self) -> np.ndarray:
        return pieces(self.hybrid) if self.walled.any() or not self.hybrid.lattice else self.label

    def total(self, label: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(s,) the sum of all ranks' values in each sample."""
        count = len(self.low)
        own = summed(label, values, count) if count > 1 else values.sum(dtype=float, keepdims=True)
        return self.comm.allreduce(own)

    def labels_at(self, mesh: Mesh) -> np.ndarray:
        """(n,) the last of this rank's samples that holds each point. Not collective."""
        if len(self.low) == 1:
            return np.broadcast_to(0, mesh.point_count)
        labels = np.zeros(mesh.point_count, self.label.dtype)
        for cells in mesh.chunks():
            points = mesh.points_of(cells)
            np.maximum.at(labels, points.ravel(), self.label[cells].repeat(points.shape[1]))
        return labels

    @abstractmethod
    def vertices(self) -> Mesh:
        """The cells with their vertices, joined through facets only."""

    def flowing(self, axis: int) -> np.ndarray:
        """(m,) the cells that are joined to both ends of their sample across an axis."""
        piece = self._piece
        lower, upper = (np.unique(piece[self.ends[axis, end][0]]) for end in (0, 1))
        lower, upper = (np.concatenate(self.comm.allgather(found)) for found in (lower, upper))
        return np.isin(piece, np.intersect1d(lower, upper))

    def opposite(self, mesh: Mesh, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """(f, k) the points of the facets on the lower and then the upper ends across an axis.

        With them come the ids of the points that face them on the other end, or -1.
        """
        cell, link = np.hstack([self.ends[axis, 0], self.ends[axis, 1]])
        points, label = mesh.facet_vertices(cell, link), self.label[cell, None]
        x = np.delete((mesh.coordinates(points) - self.low[label]) / self.size[label], axis, 2)
        x = np.concatenate([x, np.broadcast_to(x.mean(axis=1)[:, None], x.shape)], axis=2)
        keys = (x * STEPS + 1 / np.pi).astype(np.int64).reshape(-1, x.shape[2])
        keys = np.column_stack([keys, label.repeat(points.shape[1])])
        other = twins(self.comm, keys.clip(0), mesh.point_ids[points].ravel())
        return points, other.reshape(points.shape)

    def periodic(self, mesh: Mesh) -> tuple[np.ndarray, bool]:
        """Join each facet on an end to the one opposite.

        Returns:
            (n,) ids, equal for the points that this joins, and whether all facets found one.
        """
        pairs, matched = [], True
        for axis in range(mesh.dim):
            points, other = self.opposite(mesh, axis)
            pairs.append(np.stack([mesh.point_ids[points], other], axis=-1)[other >= 0])
            matched &= bool((other >= 0).all())
        joined, edges = np.unique(np.concatenate(pairs), return_inverse=True)
        # A point may lie on an end only through another rank's cells.
        labels, ids = components(self.comm, joined, edges.reshape(-1, 2)), mesh.point_ids.copy()
        here = np.isin(joined, ids)
        ids[np.searchsorted(ids, joined[here])] = labels[here]
        return mesh.shared.min(ids), self.comm.allreduce(matched, op=MPI.LAND)


class MeshSamples(Samples):
    """Those of any mesh, whose ``exterior`` must have all facets without a neighbour."""

    def __init__(self, mesh: HybridMesh, grid: CoarseGrid, label: np.ndarray) -> None:
        super().__init__(mesh.comm, grid, label)
        self._geometry = mesh.geometry
        across = mesh.across(label)
        cell, link = np.nonzero((across != label[:, None]) & mesh.has_links())
        own, other, x = label[cell], across[cell, link], mesh.points[mesh.cells[cell, 1 + link]]
        self._cut = cell[other >= 0], link[other >= 0]
        steps = np.sign(grid.index(np.where(other < 0, own, other)) - grid.index(own))
        wall = other < 0
        for axis, end in SIDES[mesh.dim].values():
            on = (
                abs(x[:, axis] - (self.low + end * self.size)[own, axis])
                <= 1e-7 * self.size[own, axis]
            )
            on = (steps[:, axis] == 2 * end - 1) | (on & (other < 0))
            self.ends[axis, end], wall = (cell[on], link[on]), wall & ~on
        self.walled = self.total(own, wall) > 0
        self.hybrid = self._apart(mesh)

    def _apart(self, mesh: Nodal) -> Nodal:
        if len(self.low) == 1:
            return mesh
        last = mesh.shared.max(self.labels_at(mesh))
        cell, corner = np.nonzero(last[mesh.cells] != self.label[:, None])
        keys = mesh.point_ids[mesh.cells[cell, corner]] * len(self.low) + self.label[cell]
        return mesh.split(cell, corner, keys)

    def vertices(self) -> Mesh:
        """With copies where samples meet."""
        mesh = self._apart(self._geometry)
        return part_pinches(replace(mesh, exterior=mesh.exterior | mesh.facet_bits(*self._cut)))
