"""Mimetic finite differences on polyhedra with flat faces, in hybrid form.

The family is that of Brezzi, Lipnikov and Simoncini (2005), written as a hybrid finite volume
scheme (Eymard, Gallouët and Herbin, 2010). With δ the rise of u from a cell's centre to each face,

    ∇u = Σ N δ / V,    a(u, u) = V ∇u·K∇u + Σ t (δ - c·∇u)²,

where N is a face's normal times its area, and c leads to its centroid. The second term vanishes for
a linear u, so the scheme is exact for it on any cell. Its weight t is the face's conductance across
half the cell, which gives two-point fluxes on a box.
"""

import numpy as np

from hpc_mcgms.mesh.faces import FACET_AXES
from hpc_mcgms.mesh.hybrid import HybridMesh
from hpc_mcgms.mesh.mesh import CHUNK, END_FACETS, Cells
from hpc_mcgms.physics.diffusion.volumes import Volumes

_THINNEST = 0.01
"""Half of a cell that is cut along its diagonal counts as this share of its thickness at least."""


class Mimetic(Volumes):
    """The forms on the ``hybrid`` of some ``FaceSamples``, with the mesh's κ."""

    name = "mimetic"

    def __init__(self, mesh: HybridMesh) -> None:
        super().__init__(mesh)
        self.two_point = False
        counts = mesh.has_links().sum(axis=1)
        self._groups = [
            (cells, self._transmissibilities(cells, count))
            for count in np.unique(counts[counts > 0])
            for alike in [np.flatnonzero(counts == count)]
            for cells in np.array_split(alike, 1 + len(alike) // CHUNK)
        ]

    def _transmissibilities(self, cells: np.ndarray, count: int) -> np.ndarray:
        """(m, faces, faces) the W of a(u, u) = δᵀ W δ, in cells with so many faces."""
        data = self.mesh.cell_data
        kappa = data["kappa"][cells]
        volumes = data["volume"][cells, None, None]
        N = data["link_normals"][cells, :count]
        areas = np.linalg.norm(N, axis=2)
        is_listed = areas == 0
        c = data["link_centres"][cells, :count] * ~is_listed[..., None]
        axes = FACET_AXES[data["link_facets"][cells, :count]]
        multipliers = data["link_multipliers"][cells, :count]

        consistent = (N * kappa[:, None]) @ N.mT / volumes
        # Half the cell's length is its volume over the area of both sides across an axis.
        both_sides = np.vecdot(axes[:, :, None] == axes[:, None], areas[:, None])
        t = consistent.diagonal(0, 1, 2) * both_sides / np.where(is_listed, 1, areas)
        two_point = data["link_factors"][cells, :count] * np.take_along_axis(kappa, axes, 1)
        two_point /= multipliers
        t = np.where(is_listed, two_point, t)
        residuals = np.eye(count) - c @ N.mT / volumes
        T = t[:, None] * np.eye(count)
        _weigh_triangles(T, data["link_facets"][cells, :count], areas, c[..., 2], volumes[:, 0, 0])
        W = consistent + residuals.mT @ T @ residuals

        # A multiplier below 1 adds the resistance that it adds in a simulator. One above 1 scales.
        damped = np.flatnonzero((multipliers < 1).any(axis=1))
        resistances = (1 / multipliers[damped] - 1).clip(0) / two_point[damped]
        W[damped] = np.linalg.solve(np.eye(count) + W[damped] * resistances[:, None], W[damped])
        scale = np.sqrt(multipliers.clip(1))
        return (W + W.mT) / 2 * scale[:, None] * scale[:, :, None]

    def forces(self, u: np.ndarray, cells: Cells, kappa: np.ndarray | None = None) -> np.ndarray:
        """What leaves each cell in all, and then what enters it through each link."""
        forces = self.rises(u, slice(None))
        for some, W in self._groups:
            links = some, slice(1, 1 + W.shape[1])
            forces[links] = np.einsum("mab,mb->ma", W, forces[links])
        forces[:, 0] = -forces.sum(axis=1)
        return forces[cells]

    def multiply(self, u: np.ndarray, kappa: np.ndarray | None = None) -> np.ndarray:
        """(n,) this rank's part of a(u, v)."""
        load = np.zeros(len(u))
        self.gather(load, slice(None), self.forces(u, slice(None)))
        return load

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """(e, 2) pairs of points, and (e,) the weights w of a(u, u) = Σ w (u₁ - u₂)²."""
        pairs, weights = [np.zeros((0, 2), np.int32)], [np.zeros(0)]
        for cells, W in self._groups:
            count = W.shape[1]
            drops = np.column_stack([np.ones(count), -np.eye(count)])
            ends = np.column_stack(np.triu_indices(count + 1, 1))
            pairs.append(self.mesh.cells[cells][:, ends].reshape(-1, 2))
            weights.append(-(drops.T @ W @ drops)[:, *ends.T].ravel())
        return np.concatenate(pairs), np.concatenate(weights)


def _weigh_triangles(
    T: np.ndarray, facets: np.ndarray, areas: np.ndarray, heights: np.ndarray, volumes: np.ndarray
) -> None:
    """Change the (m, K, K) weights of cells whose top and bottom are two triangles each.

    A flat cell conducts well from a triangle to the one below it, and poorly to the one beside it.
    With the same weight for both, the scheme would lock, and multigrid would stall.
    """
    bottom, top = ((facets == facet) & (areas > 0) for facet in END_FACETS[3][2])
    is_cut = (bottom.sum(axis=1) == 2) & (top.sum(axis=1) == 2)
    cells = np.flatnonzero(is_cut)[:, None]
    below, above = (np.nonzero(faces[is_cut])[1].reshape(-1, 2) for faces in (bottom, top))
    t = T.diagonal(0, 1, 2)
    sideways = (t * ~(bottom | top)).sum(axis=1)[cells]
    mean = 2 * volumes[cells] / (areas * (bottom | top)).sum(axis=1)[cells]
    thickness = np.maximum(heights[cells, above] - heights[cells, below], _THINNEST * mean)
    both = t[cells, above] + t[cells, below]
    through = both / 4 * mean / thickness
    along = np.minimum(both, 2 * sideways) / 4
    T[cells, above, above] = T[cells, below, below] = along + through
    T[cells, above, below] = T[cells, below, above] = along - through
