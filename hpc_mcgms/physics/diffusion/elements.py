"""Element integrals of linear and multilinear finite elements, as arrays.

They are formed block by block where they are used, and tested against DOLFINx's.
"""

import numpy as np

from hpc_mcgms.mesh import elements
from hpc_mcgms.mesh.mesh import Cells, Mesh
from hpc_mcgms.mesh.voxels import Voxels
from hpc_mcgms.physics.diffusion.forms import Forms, Function
from hpc_mcgms.ragged import summed
from hpc_mcgms.substructure.subdomain import Elements


class FiniteElements(Forms):
    """The forms of continuous functions with an unknown at each vertex.

    Attributes:
        values: (q, k) a cell's functions at its quadrature points.
    """

    name = "elements"

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self._weights, self.values, self._gradients = elements.rule(mesh.cell_type)
        self._steps = _steps(mesh)
        if self._steps is not None:
            self._by_axis = np.einsum("q,qad,qbd->dab", self._weights, *[self._gradients] * 2)

    def steps(self, cells: Cells) -> np.ndarray | None:
        """(m, d) the edges of boxes whose vertices count x fastest; None for other meshes."""
        return self._steps if self._steps is None or self.mesh.lattice else self._steps[cells]

    def quadrature(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """Weights dx (m, q), and the functions' gradients (m, q or 1, k, d)."""
        if (steps := self.steps(cells)) is not None:
            return self._dx(cells), self._gradients / steps[:, None, None]
        x = self.mesh.corners(cells)
        affine = x.shape[1] == x.shape[2] + 1
        reference = self._gradients[:1] if affine else self._gradients
        jacobian = x.transpose(0, 2, 1)[:, None] @ reference
        return abs(np.linalg.det(jacobian)) * self._weights, reference @ np.linalg.inv(jacobian)

    def _dx(self, cells: Cells) -> np.ndarray:
        steps = self.steps(cells)
        return (
            self.quadrature(cells)[0] if steps is None else np.outer(steps.prod(1), self._weights)
        )

    def matrices(self, cells: Cells, kappa: np.ndarray) -> Elements:
        """By Gauss's rule."""
        if (steps := self.steps(cells)) is not None:
            shapes = steps.prod(axis=1, keepdims=True) / steps**2
            if self.mesh.lattice and kappa.ndim == 1:
                return Elements(np.tensordot(shapes, self._by_axis, 1), kappa)
            return Elements(np.tensordot(shapes * np.column_stack([kappa]), self._by_axis, 1))
        dx, gradients = self.quadrature(cells)
        if gradients.shape[1] == 1:
            dx = dx.sum(axis=1, keepdims=True)
        diagonal = kappa[:, None] if kappa.ndim == 1 else kappa
        fluxes = gradients * diagonal[:, None, None] * dx[..., None, None]
        return Elements((fluxes @ gradients.swapaxes(2, 3)).sum(axis=1))

    def by_axis(self, kappa: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For boxes, (m, 1 or d) and (d,) factors of κ times the volume over each squared edge."""
        assert self._steps is not None
        shapes = self._steps.prod(axis=1, keepdims=True) / self._steps**2
        kappa = np.ascontiguousarray(kappa[:, None] if kappa.ndim == 1 else kappa)
        return (kappa, shapes[0]) if self.mesh.lattice else (kappa * shapes, np.ones(self.mesh.dim))

    def mass(self, cells: Cells) -> np.ndarray:
        """(m, k, k) ∫ u v."""
        return np.einsum("mq,qa,qb->mab", self._dx(cells), self.values, self.values)

    def moments(self, cells: Cells) -> np.ndarray:
        """(m, k) ∫ v."""
        return self._dx(cells) @ self.values

    def loads(self, f: np.ndarray | Function, cells: Cells) -> np.ndarray:
        """(m, k) ∫ f v, for f by cell of the mesh or as a function of (p, d) points."""
        if not callable(f):
            return f[cells, None] * self.moments(cells)
        x = self.values @ self.mesh.corners(cells)
        samples = f(x.reshape(-1, self.mesh.dim)).reshape(x.shape[:2])
        return (samples * self._dx(cells)) @ self.values

    def roots(self, cells: Cells, u: np.ndarray, N: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fields' components at the quadrature points."""
        (dx, gradients), d = self.quadrature(cells), self.mesh.dim
        kappa = self.mesh.cell_data["kappa"][cells].reshape(len(u), 1, -1)
        weights = np.sqrt(dx[..., None] * kappa)[..., None]
        slopes = weights * (gradients.swapaxes(2, 3) @ u[:, None])
        drifts = (weights * (self.values @ N)[:, :, None])[..., None] * np.eye(d)[:, None]
        return slopes.reshape(-1, u.shape[2]), drifts.reshape(-1, N.shape[2], d)

    def flux(self, bits: np.ndarray, g: Function) -> np.ndarray:
        """By Gauss's rule."""
        mesh, facets = self.mesh, self.mesh.facets(bits)
        ds, samples = self.on_facets(*facets, g)
        parts = (samples * ds) @ elements.rule(elements.FACET_TYPE[mesh.cell_type]).values
        return summed(mesh.facet_vertices(*facets), parts, mesh.point_count)

    def inflows(self, bits: np.ndarray, u: np.ndarray) -> np.ndarray:
        """By each cell's mean flux."""
        mesh, (cell, facet) = self.mesh, self.mesh.facets(bits)
        corners, vertices = self.positions(cell), mesh.facet_vertices(cell, facet)
        fluxes = np.einsum("mk,mkd->md", self.forces(u, cell), corners - corners[:, :1])
        x = mesh.coordinates(vertices)
        along = x[:, -1] - x[:, 0]
        normals = (
            along[:, ::-1] * [1, -1] if mesh.dim == 2 else np.cross(along, x[:, 1] - x[:, 2]) / 2
        )
        outwards = np.sign(np.vecdot(normals, x.mean(axis=1) - corners.mean(axis=1)))
        totals = outwards * np.vecdot(fluxes, normals) / self.moments(cell).sum(axis=1)
        ds = self.on_facets(cell, facet, lambda x: x[:, 0])[0]
        shares = ds @ elements.rule(elements.FACET_TYPE[mesh.cell_type]).values
        return summed(vertices, (totals / ds.sum(axis=1))[:, None] * shares, len(u))

    def on_facets(self, cell: np.ndarray, facet: np.ndarray, g: Function) -> tuple[np.ndarray, ...]:
        """(f, q) the weights ds at the quadrature points of some facets, and g there."""
        mesh = self.mesh
        weights, values, gradients = elements.rule(elements.FACET_TYPE[mesh.cell_type])
        x = mesh.coordinates(mesh.facet_vertices(cell, facet))
        tangents = x.transpose(0, 2, 1)[:, None] @ gradients
        ds = np.sqrt(np.linalg.det(tangents.swapaxes(2, 3) @ tangents)) * weights
        return ds, g((values @ x).reshape(-1, mesh.dim)).reshape(ds.shape)


def _steps(mesh: Mesh) -> np.ndarray | None:
    if mesh.lattice is not None:
        return np.ptp(mesh.bounds, axis=0)[None] / mesh.lattice
    if isinstance(mesh, Voxels):
        return mesh.by_chunks(mesh.steps)
    if mesh.cells.shape[1] != 2**mesh.dim:
        return None
    first = mesh.points[mesh.cells[:, 0]]
    steps = mesh.points[mesh.cells[:, -1]] - first
    for corner, points in enumerate(mesh.cells.T):
        gaps = mesh.points[points] - first - steps * (corner >> np.arange(mesh.dim) & 1)
        if not (abs(gaps) < 1e-12 * steps).all():
            return None
    return steps
