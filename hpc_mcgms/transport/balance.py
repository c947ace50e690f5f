"""Fluxes through the facets that balance in every triangle.

A Taylor-Hood velocity conserves mass only against continuous functions, and a multiscale one only
in each piece of a block. The least correction is the gradient of a potential on the cells. Its
matrix never changes, so it is factored once. Defects cancel around each vertex, so it stays local.
"""

import numpy as np

from hpc_mcgms.linalg.frontal import ELIMINATE, FIX, KEEP
from hpc_mcgms.mesh.connectivity import pieces
from hpc_mcgms.mesh.neighbours import Neighbours
from hpc_mcgms.physics.stokes.problem import FACET_NODES, SIMPSON, Stokes
from hpc_mcgms.substructure.direct import Direct
from hpc_mcgms.substructure.subdomain import Elements, Layout
from hpc_mcgms.substructure.system import GALERKIN, CoarseSystem

_ROLE = GALERKIN._replace(prefix="flux_", what="solver that balances the fluxes")
_EDGE = np.array([[[1.0, -1.0], [-1.0, 1.0]]])

_BY_NODE = np.zeros((6, 3))
_BY_NODE[FACET_NODES, np.arange(3)[:, None]] = SIMPSON
_MEANS = np.kron(_BY_NODE, np.eye(2))
"""(12, 6) takes a cell's velocity to its mean on each facet."""


class Balance:
    """Nothing passes a wall, and a given velocity keeps its flux. Collective; ``close`` it."""

    def __init__(self, stokes: Stokes, neighbours: Neighbours) -> None:
        mesh, across, m = stokes.mesh, neighbours.across, stokes.mesh.cell_count
        self._normals = stokes.normals.copy()
        self._normals[mesh.facets(stokes.walls)] = 0
        # The last unknown is the outside, where the potential is zero.
        self._beyond, centres = np.where(across < 0, len(neighbours.ids), across), mesh.centroids
        heights = 2 * stokes.area[:, None] / np.linalg.norm(stokes.normals, axis=2) / 3
        self._weights = np.linalg.norm(self._normals, axis=2) / (
            heights + neighbours.across_facets(heights)
        )
        self._weights[mesh.facets(stokes.inflow)] = 0

        role = np.full(len(neighbours.ids) + 1, ELIMINATE)
        role[m:], role[np.flatnonzero((across >= m).any(axis=1))] = KEEP, KEEP
        role[-1] = FIX
        if stokes.floating:
            role[
                np.flatnonzero(neighbours.extend(pieces(mesh, by_facet=True)) == neighbours.ids)
            ] = FIX
        cell, facet = np.nonzero((self._weights > 0) & (self._beyond > np.arange(m)[:, None]))
        pairs = np.column_stack([cell, self._beyond[cell, facet]])
        scale = self._weights[cell, facet] / (1 + (across[cell, facet] >= m))  # Both ranks have it.
        self._free = role != FIX
        [self._subdomain] = Direct.many([Layout(pairs, centres[cell], role)])
        self._subdomain.update(Elements(_EDGE, scale))
        kept = self._subdomain.layout.kept
        self._kept, ids = kept[np.argsort(neighbours.ids[kept])], [neighbours.ids[kept]]
        self._border = CoarseSystem(mesh.comm, _ROLE, ids, positions=np.zeros((1, 2)))
        self._border.assemble([self._subdomain.schur])

    def fluxes(self, velocity: np.ndarray) -> np.ndarray:
        """(m, 3) what leaves each cell through each facet, for an (m, 6, 2) velocity."""
        m = len(velocity)
        parts = (velocity.reshape(m, 12) @ _MEANS) * self._normals.reshape(m, 6)
        fluxes, load = parts[:, ::2] + parts[:, 1::2], np.zeros(len(self._free))
        load[:m] = fluxes @ np.full(3, -1.0)
        x = self._subdomain.condense(load * self._free)
        x[self._kept] = self._border.solve(x[self._kept])
        potential = self._subdomain.extend(x)
        fluxes += self._weights * (potential[:m, None] - potential.take(self._beyond))
        return fluxes

    def close(self) -> None:
        """Free the PETSc objects."""
        self._border.close()
