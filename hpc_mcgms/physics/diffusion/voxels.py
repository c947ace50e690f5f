"""The forms on voxels, which store neither a mesh nor a matrix, and the choice among forms."""

from abc import abstractmethod
from functools import cached_property, reduce

import numpy as np

from hpc_mcgms import _core
from hpc_mcgms.linalg.sparse import Sum
from hpc_mcgms.linalg.stencil import FURTHER, NOWHERE, Grid, Stencil
from hpc_mcgms.mesh.mesh import END_FACETS, Cells, Mesh
from hpc_mcgms.mesh.voxel_hybrid import VoxelHybrid
from hpc_mcgms.mesh.voxels import Voxels
from hpc_mcgms.parallel import SharedIndex
from hpc_mcgms.physics.diffusion.elements import FiniteElements
from hpc_mcgms.physics.diffusion.forms import Forms
from hpc_mcgms.physics.diffusion.volumes import Volumes

_SLOPES = np.array([[1.0, -1.0], [-1.0, 1.0]])


def elements_on(mesh: Mesh) -> FiniteElements:
    """The quickest forms of elements."""
    return VoxelElements(mesh) if isinstance(mesh, Voxels) else FiniteElements(mesh)


def volumes_on(mesh: Mesh) -> Volumes:
    """The quickest forms of volumes, on a mesh of vertices or its hybrid. Collective."""
    return VoxelVolumes(mesh) if isinstance(mesh, VoxelHybrid) else Volumes(mesh)


class OnVoxels(Forms):
    """Forms whose matrix is a stencil, but for a few cells."""

    @abstractmethod
    def _act(self, u: np.ndarray, kappa: np.ndarray, load: np.ndarray, work: np.ndarray) -> None:
        """Add ``multiply`` and ``energies`` to zeros."""

    def _both(self, u: np.ndarray, kappa: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        found = np.zeros(len(u)), np.zeros(self.mesh.cell_count)
        if u.any():
            self._act(u, self.mesh.cell_data["kappa"] if kappa is None else kappa, *found)
        return found

    def multiply(self, u: np.ndarray, kappa: np.ndarray | None = None) -> np.ndarray:
        """In one compiled loop."""
        return self._both(u, kappa)[0]

    def energies(self, u: np.ndarray, kappa: np.ndarray | None = None) -> np.ndarray:
        """In the same loop."""
        return self._both(u, kappa)[1]


class VoxelElements(OnVoxels, FiniteElements):
    """Multilinear elements."""

    mesh: Voxels

    def _tensors(self, values: np.ndarray, shape: np.ndarray, *, lumped: bool) -> np.ndarray:
        """(c, k, k) the matrix for each of the c values of ``by_axis``."""
        d, mass = len(shape), np.eye(2) / 2 if lumped else (1 + np.eye(2)) / 6
        factors = ([_SLOPES if a == b else mass for b in reversed(range(d))] for a in range(d))
        tensors = shape[:, None, None] * [reduce(np.kron, some) for some in factors]
        return tensors if values.shape[1] > 1 else tensors.sum(axis=0, keepdims=True)

    def _act(self, u: np.ndarray, kappa: np.ndarray, load: np.ndarray, work: np.ndarray) -> None:
        brick, (_, table, _, odd, theirs) = self.mesh.brick, self.mesh.vertices
        values, shape = self.by_axis(kappa)
        cells, tensors = (
            (table, brick.sites, brick.strides),
            self._tensors(values, shape, lumped=False),
        )
        _core.vertex_forces(cells, odd, theirs, values, tensors, u, load, work)

    def stencil(
        self, kappa: np.ndarray, shared: SharedIndex, index: np.ndarray | None
    ) -> tuple[Stencil, list[Sum]]:
        """The matrix's stencil, and its rest as it is and lumped. Collective.

        Args:
            kappa: κ.
            shared: The copies of the unknowns.
            index: (n,) each point's unknown, unless they are the same.
        """
        mesh, brick, (values, shape) = self.mesh, self.mesh.brick, self.by_axis(kappa)
        sites = mesh.vertices.sites.copy()
        sites[len(sites) - len(mesh.vertices.copies) :] = FURTHER
        if index is None:
            away = ~shared.owned
        else:  # One of the points that share an unknown gives it its site.
            points, sites = sites, np.empty(len(shared.owned), np.int64)
            sites[index] = points
            away = ~shared.owned[index] | (sites[index] != points)
        odd = (
            np.union1d(mesh.cells_at(away), mesh.vertices.odd) if away.any() else mesh.vertices.odd
        )
        dofs = mesh.points_of(odd) if index is None else index[mesh.points_of(odd)]
        rests = []
        for lumped in (False, True):
            tensors = self._tensors(values, shape, lumped=lumped)
            alike = Sum(dofs, tensors, values[odd, 0])
            rests.append(
                alike if len(tensors) == 1 else Sum(dofs, np.tensordot(values[odd], tensors, 1))
            )
        cells = np.delete(brick.sites, odd), np.delete(values, odd, axis=0)
        return Stencil(shared, sites, Grid(brick.size, brick.strides, *cells, shape, True)), rests


class VoxelVolumes(OnVoxels, Volumes):
    """Two-point volumes. A facet with no link has the value at which both cells' fluxes agree."""

    mesh: VoxelHybrid

    def halves(self, kappa: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row for each link."""
        mesh, cells = self.mesh, self.mesh.holders
        values, shape = self._shapes.by_axis(kappa)
        axis = self._axes()[mesh.facets_of]
        halves = 2 * values[cells, axis % values.shape[1]] * shape[axis]
        pairs = np.column_stack([cells, np.arange(mesh.cell_count, mesh.point_count)])
        return pairs.astype(np.int32), halves[:, None]

    def _axes(self) -> np.ndarray:
        """The axis across each facet of a cell."""
        return np.argsort(np.ravel(END_FACETS[self.mesh.dim])) // 2

    def _act(self, u: np.ndarray, kappa: np.ndarray, load: np.ndarray, work: np.ndarray) -> None:
        mesh, brick = self.mesh, self.mesh.source.brick
        cells = mesh.table, brick.sites, brick.strides
        values, shape = self._shapes.by_axis(kappa)
        _core.centre_forces(cells, values, 2 * shape, u, load, work)
        rises = u[mesh.cell_count :] - u[mesh.holders]
        load[mesh.cell_count :] = inflows = self.halves(kappa)[1][:, 0] * rises
        np.subtract.at(load, mesh.holders, inflows)
        np.add.at(work, mesh.holders, inflows * rises)

    def rises(self, u: np.ndarray, cells: Cells) -> np.ndarray:
        """To the facets, with the mesh's κ."""
        mesh, points = self.mesh, self.mesh.points_of(cells)
        rises, beyond = u.take(points), np.where(points < mesh.cell_count, points, points[:, :1])
        rises -= rises[:, :1]
        values = self._values
        columns = self._axes() % values.shape[1]
        own, theirs = values[cells][:, columns], values[beyond[:, 1:], columns]
        rises[:, 1:] *= np.where(points[:, 1:] < mesh.cell_count, theirs / (own + theirs), 1)
        return rises

    @cached_property
    def _values(self) -> np.ndarray:
        return self._shapes.by_axis(self.mesh.cell_data["kappa"])[0]

    def gather(self, load: np.ndarray, cells: Cells, forces: np.ndarray) -> None:
        """What enters through a facet with no link has left the cell beyond."""
        points = self.mesh.points_of(cells)
        load[points[:, 0]] += forces[:, 0]
        links = points >= self.mesh.cell_count
        load[points[links]] += forces[links]

    def lasting(self) -> np.ndarray:
        """All but the links between ranks."""
        return np.r_[np.ones(self.mesh.cell_count, bool), ~self.mesh.border]

    def complete(self, u: np.ndarray) -> None:
        """Both cells' fluxes agree there."""
        mesh, halves = self.mesh, self.halves(self.mesh.cell_data["kappa"])[1]
        links = np.column_stack([halves[:, 0] * u[mesh.holders], halves])
        pulls, weights = mesh.shared.sum(np.pad(links, ((mesh.cell_count, 0), (0, 0)))).T
        between = ~self.lasting()
        u[between] = pulls[between] / weights[between]

    def positions(self, cells: Cells) -> np.ndarray:
        """From each centre to its facets."""
        return np.pad(self._reaches(cells), ((0, 0), (1, 0), (0, 0)))

    def stencil(self, kappa: np.ndarray, shared: SharedIndex) -> Stencil:
        """That of the fluxes between this rank's cells. Collective."""
        mesh, brick = self.mesh, self.mesh.source.brick
        sites = np.full(len(shared.owned), NOWHERE)
        sites[: mesh.cell_count], sites[shared.copies] = brick.sites, FURTHER
        grid = Grid(brick.size, brick.strides, brick.sites, *self._shapes.by_axis(kappa), False)
        return Stencil(shared, sites, grid)
