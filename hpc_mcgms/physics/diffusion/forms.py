"""What every discretisation of -div(κ ∇u) gives: small matrices and vectors, cell by cell."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

import numpy as np

from hpc_mcgms.mesh.mesh import CHUNK, Cells, Mesh
from hpc_mcgms.ragged import SPARSE
from hpc_mcgms.substructure.subdomain import Elements

Function = Callable[[np.ndarray], np.ndarray]


class Forms(ABC):
    """The integrals over a mesh's cells, with kappa from its ``cell_data``.

    Where all cells are alike, arrays by cell have a single row, which broadcasts.

    Attributes:
        name: The case's word for the discretisation.
        mesh: The mesh whose n points are the unknowns, of which a cell has k.
        reaction: (m,) a coefficient c, which adds ∫ c u v to the stiffness; None by default.
    """

    name: str
    mesh: Mesh
    reaction: np.ndarray | None = None

    @abstractmethod
    def matrices(self, cells: Cells, kappa: np.ndarray) -> Elements:
        """∫ κ ∇u·∇v, for these cells' (m,) or diagonal (m, d) κ."""

    @abstractmethod
    def mass(self, cells: Cells) -> np.ndarray:
        """(m, k, k) ∫ u v."""

    @abstractmethod
    def moments(self, cells: Cells) -> np.ndarray:
        """(m, k) ∫ v."""

    @abstractmethod
    def loads(self, f: np.ndarray | Function, cells: Cells) -> np.ndarray:
        """(m, k) ∫ f v, for f by cell of the mesh or as a function of (p, d) points."""

    @abstractmethod
    def flux(self, bits: np.ndarray, g: Function) -> np.ndarray:
        """(n,) ∫ g v over this rank's facets in ``bits``."""

    @abstractmethod
    def roots(self, cells: Cells, u: np.ndarray, N: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Samples of vector fields whose dot products are ∫ κ a·b, for (m, k, r) and (m, k, c).

        Returns:
            (p, r) those of ∇u, and (p, c, d) those of N times each unit vector.
        """

    def volumes(self) -> np.ndarray:
        """(m,) those of the cells; read-only."""
        mesh = self.mesh
        if len(self.moments(slice(0))):  # All are alike.
            return np.broadcast_to(self.moments(slice(1)).sum(), mesh.cell_count)
        return mesh.by_chunks(lambda cells: self.moments(cells).sum(axis=1))

    def diffusion(self, cells: Cells) -> Elements:
        """a(u, v) = ∫ κ ∇u·∇v, the paper's (8)."""
        return self.matrices(cells, self.mesh.cell_data["kappa"][cells])

    def stiffness(self, cells: Cells) -> Elements:
        """``diffusion``, with the reaction if there is one."""
        matrices, scale = diffusion = self.diffusion(cells)
        if self.reaction is None:
            return diffusion
        scaled = matrices if scale is None else matrices * scale[:, None, None]
        return Elements(scaled + self.reaction[cells, None, None] * self.mass(cells))

    def source(self, f: np.ndarray | Function) -> np.ndarray:
        """(n,) f(v) of the paper's (8), over this rank's cells."""
        load = np.zeros(self.mesh.point_count)
        for cells in self.mesh.chunks():
            np.add.at(load, self.mesh.points_of(cells).ravel(), self.loads(f, cells).ravel())
        return load

    def spread(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(n,) a function for (m,) cell values, with the same weighted integral. Collective."""
        shared = self.mesh.shared
        return shared.sum(self.source(weights * values)) / shared.sum(self.source(weights))

    def rises(self, u: np.ndarray, cells: Cells) -> np.ndarray:
        """(m, k) an (n,) function in each cell less its first value, which would cost digits."""
        local = u.take(self.mesh.points_of(cells))
        return local - local[:, :1]

    def forces(self, u: np.ndarray, cells: Cells, kappa: np.ndarray | None = None) -> np.ndarray:
        """(m, k) a(u, v) in each cell, with the mesh's κ or another."""
        kappa = self.mesh.cell_data["kappa"] if kappa is None else kappa
        return self.matrices(cells, kappa[cells]).apply(self.rises(u, cells))

    def multiply(self, u: np.ndarray, kappa: np.ndarray | None = None) -> np.ndarray:
        """(n,) this rank's part of a(u, v)."""
        load = np.zeros(len(u))
        parts: Iterable[Cells] = self.mesh.chunks()
        if SPARSE * np.count_nonzero(u) < len(u):  # As for boundary values.
            near = self.mesh.cells_at(u != 0) if u.any() else np.zeros(0, int)
            parts = (near[i : i + CHUNK] for i in range(0, len(near), CHUNK))
        for cells in parts:
            self.gather(load, cells, self.forces(u, cells, kappa))
        return load

    def gather(self, load: np.ndarray, cells: Cells, forces: np.ndarray) -> None:
        """Add some cells' (m, k) ``forces`` to an (n,) load."""
        np.add.at(load, self.mesh.points_of(cells).ravel(), forces.ravel())

    def energies(self, u: np.ndarray, kappa: np.ndarray | None = None) -> np.ndarray:
        """(m,) a(u, u) in each cell."""
        found = np.empty(self.mesh.cell_count)
        for cells in self.mesh.chunks():
            found[cells] = np.vecdot(self.forces(u, cells, kappa), self.rises(u, cells))
        return found

    def lasting(self) -> np.ndarray:
        """The (n,) mask of the points that there are on any number of ranks."""
        return np.ones(self.mesh.point_count, bool)

    def complete(self, u: np.ndarray) -> None:  # noqa: B027
        """Give a solution its values at the other points. Collective."""

    def inflows(self, bits: np.ndarray, u: np.ndarray) -> np.ndarray:
        """(n,) ∫ κ∇u·n v over this rank's facets in ``bits``, wherever facets share a point."""
        return np.zeros(len(u))

    def positions(self, cells: Cells) -> np.ndarray:
        """(m, k, d) where each cell's unknowns are."""
        return self.mesh.corners(cells)

    def velocity(self, forces: Callable[[Cells], np.ndarray]) -> np.ndarray:
        """(m, d) the mean of -κ∇u in each cell, from the ``forces`` of u."""
        found = np.empty((self.mesh.cell_count, self.mesh.dim))
        for cells in self.mesh.chunks():
            x = self.positions(cells)
            found[cells] = np.einsum("mk,mkd->md", forces(cells), x[:, :1] - x)
        return found / self.volumes()[:, None]
