"""Element integrals of linear and multilinear finite elements, as arrays.

They are formed block by block where they are used, and tested against DOLFINx's.
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from math import factorial

import numpy as np

from hpc_mcgms.mesh.mesh import Mesh

Cells = np.ndarray | slice


def shape_functions(k: int, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values (q, k) and gradients (q, k, d) of a cell's k functions at (q, d) reference points."""
    q, d = xi.shape
    if k == d + 1:
        gradients = np.vstack([-np.ones(d), np.eye(d)])
        return np.column_stack([1 - xi.sum(axis=1), xi]), np.broadcast_to(gradients, (q, k, d))
    upper = (np.arange(k)[:, None] >> np.arange(d)) & 1
    factors = np.where(upper, xi[:, None], 1 - xi[:, None])
    others = np.stack([np.delete(factors, a, axis=2).prod(axis=2) for a in range(d)], axis=2)
    return factors.prod(axis=2), others * (2 * upper - 1)


@cache
def _rule(k: int, d: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights, values and gradients at the points of a rule that is exact for the mass matrix."""
    if k == d + 1:
        a = (d + 2 - np.sqrt(d + 2)) / ((d + 1) * (d + 2))
        xi, volume = (a + (1 - k * a) * np.eye(k))[:, 1:], 1 / factorial(d)
    else:
        xi, volume = 0.5 + np.array(list(product((-1, 1), repeat=d))) / np.sqrt(12), 1.0
    return np.full(k, volume / k), *shape_functions(k, xi)


class Forms:
    """The integrals over a mesh's cells, with kappa from its ``cell_data``.

    Where all cells are alike, arrays by cell have a single row, which broadcasts.

    Attributes:
        reaction: (m,) a coefficient c, which adds ∫ c u v to the stiffness; None by default.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self._weights, self.values, self._gradients = _rule(mesh.cells.shape[1], mesh.dim)
        self.reaction: np.ndarray | None = None
        self._alike = None
        if mesh.lattice is not None:
            corners = (np.arange(2**mesh.dim)[:, None] >> np.arange(mesh.dim)) & 1
            self._alike = self._map(corners[None] * np.ptp(mesh.bounds, axis=0) / mesh.lattice)
            dx, gradients = self._alike
            self._by_axis = np.einsum("q,qad,qbd->dab", dx[0], gradients[0], gradients[0])
            self._isotropic = self._by_axis.sum(axis=0)[None]

    def _map(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        affine = x.shape[1] == x.shape[2] + 1
        reference = self._gradients[:1] if affine else self._gradients
        jacobian = x.transpose(0, 2, 1)[:, None] @ reference
        return abs(np.linalg.det(jacobian)) * self._weights, reference @ np.linalg.inv(jacobian)

    def quadrature(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """Weights dx (m, q), and the functions' gradients (m, q or 1, k, d)."""
        return self._alike or self._map(self.mesh.points[self.mesh.cells[cells]])

    def stiffness(self, cells: Cells) -> tuple[np.ndarray, np.ndarray | None]:
        """``diffusion``, with the reaction if there is one."""
        matrices, scale = self.diffusion(cells)
        if self.reaction is None:
            return matrices, scale
        scaled = matrices if scale is None else matrices * scale[:, None, None]
        return scaled + self.reaction[cells, None, None] * self.mass(cells), None

    def diffusion(self, cells: Cells) -> tuple[np.ndarray, np.ndarray | None]:
        """a(u, v) = ∫ κ ∇u·∇v, as (m, k, k) matrices, perhaps with an (m,) scale to apply."""
        kappa = self.mesh.cell_data["kappa"][cells]
        if self._alike:
            if kappa.ndim == 1:
                return self._isotropic, kappa
            return np.tensordot(kappa, self._by_axis, 1), None
        dx, gradients = self.quadrature(cells)
        if gradients.shape[1] == 1:
            dx = dx.sum(axis=1, keepdims=True)
        diagonal = kappa[:, None] if kappa.ndim == 1 else kappa
        fluxes = gradients * diagonal[:, None, None] * dx[..., None, None]
        return (fluxes @ gradients.swapaxes(2, 3)).sum(axis=1), None

    def mass(self, cells: Cells) -> np.ndarray:
        """(m, k, k) ∫ u v."""
        return np.einsum("mq,qa,qb->mab", self.quadrature(cells)[0], self.values, self.values)

    def moments(self, cells: Cells) -> np.ndarray:
        """(m, k) ∫ v."""
        return self.quadrature(cells)[0] @ self.values

    def source(self, f: np.ndarray | Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """(n,) ∫ f v over this rank's cells, for (m,) values or a function of (p, d) points."""
        mesh, load = self.mesh, np.zeros(len(self.mesh.points))
        for start in range(0, len(mesh.cells), 2**15):
            cells = slice(start, start + 2**15)
            if callable(f):
                x = self.values @ mesh.points[mesh.cells[cells]]
                samples = f(x.reshape(-1, mesh.dim)).reshape(x.shape[:2])
                parts = (samples * self.quadrature(cells)[0]) @ self.values
            else:
                parts = f[cells, None] * self.moments(cells)
            np.add.at(load, mesh.cells[cells].ravel(), parts.ravel())
        return load

    def flux(self, bits: np.ndarray, g: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """(n,) ∫ g v over this rank's facets in ``bits``."""
        mesh = self.mesh
        vertices = mesh.facet_vertices(*mesh.facets(bits))
        weights, values, gradients = _rule(vertices.shape[1], mesh.dim - 1)
        x = mesh.points[vertices]
        tangents = x.transpose(0, 2, 1)[:, None] @ gradients
        ds = np.sqrt(np.linalg.det(tangents.swapaxes(2, 3) @ tangents)) * weights
        samples = g((values @ x).reshape(-1, mesh.dim)).reshape(ds.shape)
        return np.bincount(vertices.ravel(), ((samples * ds) @ values).ravel(), len(mesh.points))


def multiply(
    matrices: np.ndarray, scale: np.ndarray | None, cells: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """The sum of element matrices on (m, k) ``cells``, times ``u``, which is (n,) or (n, r)."""
    if u.ndim == 2:
        return np.column_stack([multiply(matrices, scale, cells, column) for column in u.T])
    local = u.take(cells)
    parts = local @ matrices[0] if len(matrices) == 1 else np.einsum("mab,mb->ma", matrices, local)
    if scale is not None:
        parts *= scale[:, None]
    return np.bincount(cells.ravel(), parts.ravel(), len(u)).astype(float)
