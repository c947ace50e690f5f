"""Cell-centred, conservative volumes, with an unknown on each link as well.

What leaves a cell through its links is W (u - λ), where u is the cell's value and λ are the links'.
Equating both cells' fluxes at a link eliminates λ, so the problem is positive and a sum over cells,
as with elements. On boxes and reservoir grids W is diagonal, which gives two-point fluxes. On other
cells it is the inverse of the mass matrix of the lowest Raviart-Thomas functions.
"""

from functools import cache

import numpy as np
from mpi4py import MPI

from hpc_mcgms.mesh import elements
from hpc_mcgms.mesh.hybrid import HybridMesh, is_linked
from hpc_mcgms.mesh.mesh import FACETS, Cells, Mesh
from hpc_mcgms.mesh.voxels import Voxels
from hpc_mcgms.physics.diffusion.elements import FiniteElements
from hpc_mcgms.physics.diffusion.forms import Forms, Function
from hpc_mcgms.ragged import summed
from hpc_mcgms.substructure.subdomain import Elements

SQUARE = 1e-7
"""A cell is a box if no vertex is further than this share of its size from a box's."""


class Volumes(Forms):
    """The forms of volumes on a mesh of vertices, or on its hybrid. Creation is collective.

    Attributes:
        two_point: Whether W is diagonal.
    """

    name = "volumes"
    mesh: HybridMesh

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh if isinstance(mesh, HybridMesh) else HybridMesh.of(mesh)
        self._geometry = geometry = mesh.geometry
        self._shapes, self._linked = FiniteElements(geometry), is_linked(geometry)
        self._alike = geometry.lattice is not None and not self._linked
        self.two_point = isinstance(geometry, Voxels) or self._are_boxes()
        links = self.mesh.points_of(slice(0)).shape[1] - 1
        self._drops = np.column_stack([np.ones(links), -np.eye(links)])

    def _are_boxes(self) -> bool:
        mesh = self._geometry
        square = mesh.cells.shape[1] == 2**mesh.dim
        for cells in self.mesh.chunks() if square else ():
            reach = abs(mesh.corners(cells) - mesh.centres(cells)[:, None])
            square &= bool((np.ptp(reach, axis=1) <= SQUARE * reach[:, 0]).all())
        return mesh.comm.allreduce(square, op=MPI.LAND)

    def _reaches(self, cells: Cells) -> np.ndarray:
        """(m, facets, d) from each box's centre to its facets'."""
        mesh = self._geometry
        if (steps := self._shapes.steps(cells)) is None:
            return self._facet_centres(mesh.corners(cells))
        corners = (np.arange(2**mesh.dim)[:, None] >> np.arange(mesh.dim)) & 1
        return self._facet_centres(corners[None]) * steps[:, None]

    def _facet_centres(self, corners: np.ndarray) -> np.ndarray:
        return corners[:, FACETS[self.mesh.cell_type]].mean(axis=2) - corners.mean(axis=1)[:, None]

    def conductances(self, cells: Cells, kappa: np.ndarray) -> np.ndarray:
        """(m, links) the diagonal of a two-point W: the half-transmissibilities."""
        reaches, data = abs(self._reaches(cells)), self.mesh.cell_data
        axes = reaches.argmax(axis=2)
        if self._linked:
            factors = data["link_factors"][cells] * (data["links"][cells] >= 0)
            axes = axes[0][data["link_facets"][cells]]
        else:
            factors = self.moments(cells)[:, :1] / (2 * reaches.max(axis=2) ** 2)
        return factors * (kappa[:, None] if kappa.ndim == 1 else np.take_along_axis(kappa, axes, 1))

    def halves(self, kappa: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For two-point fluxes, rows of a centre and some links, and their ``conductances``."""
        return self.mesh.cells, np.ascontiguousarray(self.conductances(slice(None), kappa))

    def resistances(self, cells: Cells, kappa: np.ndarray) -> np.ndarray:
        """(m, facets, facets) ∫ σ·τ / κ, for the Raviart-Thomas functions with unit outflows."""
        mesh = self._geometry
        weights, _, gradients = elements.rule(mesh.cell_type)
        fields = elements.outflows(mesh.cell_type)
        if (steps := self._shapes.steps(cells)) is not None:
            shapes = steps**2 / steps.prod(axis=1, keepdims=True) / np.column_stack([kappa])
            return np.tensordot(shapes, np.einsum("q,qad,qbd->dab", weights, fields, fields), 1)
        affine = gradients.shape[1] == mesh.dim + 1
        x = mesh.corners(cells).transpose(0, 2, 1)[:, None]
        jacobian = x @ (gradients[:1] if affine else gradients)
        fields = fields @ jacobian.swapaxes(2, 3)  # Piola's map.
        weighted = fields * (weights / abs(np.linalg.det(jacobian)))[..., None, None]
        by_axis = np.einsum("mqad,mqbd->mdab", weighted, fields)
        return (by_axis / np.column_stack([kappa])[..., None, None]).sum(axis=1)

    def _weights(self, cells: Cells, kappa: np.ndarray) -> np.ndarray:
        if self.two_point:
            return self.conductances(cells, kappa)[..., None] * np.eye(len(self._drops))
        present = np.column_stack([kappa]).any(axis=1)
        positive = np.where(present, kappa.T, 1).T
        return np.linalg.inv(self.resistances(cells, positive)) * present[:, None, None]

    def matrices(self, cells: Cells, kappa: np.ndarray) -> Elements:
        """(u - λ)ᵀ W (u - λ)."""
        alike = self._alike and kappa.ndim == 1
        W = self._weights(cells, np.ones(1) if alike else kappa)
        return Elements(self._drops.T @ W @ self._drops, kappa if alike else None)

    def forces(self, u: np.ndarray, cells: Cells, kappa: np.ndarray | None = None) -> np.ndarray:
        """What leaves each cell in all, and then what enters it through each link."""
        if not self.two_point:
            return super().forces(u, cells, kappa)
        kappa = self.mesh.cell_data["kappa"] if kappa is None else kappa
        forces = self.rises(u, cells)
        forces[:, 1:] *= self.conductances(cells, kappa[cells])
        forces[:, 0] = -forces.sum(axis=1)
        return forces

    def _at_centres(self, values: np.ndarray) -> np.ndarray:
        return np.pad(values[:, None], ((0, 0), (0, len(self._drops))))

    def moments(self, cells: Cells) -> np.ndarray:
        """A cell's volume belongs to its centre."""
        if self._linked:
            return self._at_centres(self.mesh.cell_data["volume"][cells])
        return self._at_centres(self._shapes.moments(cells).sum(axis=1))

    def mass(self, cells: Cells) -> np.ndarray:
        """Links store nothing."""
        return self.moments(cells)[..., None] * np.eye(len(self._drops) + 1)

    def loads(self, f: np.ndarray | Function, cells: Cells) -> np.ndarray:
        """Each cell's whole source."""
        if self._linked and callable(f):
            return f(self.mesh.physical.centres(cells))[:, None] * self.moments(cells)
        mean = self._shapes.loads(f, cells).sum(axis=1) / self._shapes.moments(cells).sum(axis=1)
        return mean[:, None] * self.moments(cells)

    def flux(self, bits: np.ndarray, g: Function) -> np.ndarray:
        """Each facet's whole inflow."""
        cell, facet = self.mesh.facets(bits)
        if self._linked:
            centres = self.mesh.physical.facet_centres(cell, facet)
            inflows = self.mesh.cell_data["areas"][cell, facet] * g(centres)
        else:
            inflows = np.vecdot(*self._shapes.on_facets(cell, facet, g))
        return summed(self.mesh.facet_vertices(cell, facet), inflows, self.mesh.point_count)

    def spread(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A link takes the mean of its cells."""
        cells, n, shared = self.mesh.cells, self.mesh.point_count, self.mesh.shared
        sums = summed(cells, values.repeat(cells.shape[1]), n)
        return shared.sum(sums) / shared.sum(np.bincount(cells.ravel(), minlength=n))

    def positions(self, cells: Cells) -> np.ndarray:
        """On a reservoir grid, from the true centre to the facet of each link."""
        if not self._linked:
            return super().positions(cells)
        data = self.mesh.cell_data
        facets = data["link_facets"][cells, :, None].astype(int)
        reaches = np.take_along_axis(self._facet_centres(data["corners"][cells]), facets, 1)
        return np.pad(reaches, ((0, 0), (1, 0), (0, 0)))

    def roots(self, cells: Cells, u: np.ndarray, N: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A root of W, times the drops towards the links."""
        W = self._weights(cells, self.mesh.cell_data["kappa"][cells])
        root = (np.sqrt(W) if self.two_point else np.linalg.cholesky(W).mT) @ self._drops
        drifts = (root @ super().positions(cells))[:, :, None] * N[:, None, 0, :, None]
        return (root @ u).reshape(-1, u.shape[2]), drifts.reshape(-1, *drifts.shape[2:])


@cache
def works(cell_type: str) -> np.ndarray:
    """(facets, k) ∫ σ·∇v of the functions with unit outflows and the elements', in any cell."""
    weights, _, gradients = elements.rule(cell_type)
    return np.einsum("q,qfd,qkd->fk", weights, elements.outflows(cell_type), gradients)
