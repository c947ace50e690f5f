"""The effective tensors of samples, by a permeameter.

For each axis, u is fixed on the two ends that it crosses, with a mean slope of 1, and the other
faces and the perforations let nothing through. Or else u less that slope is periodic. The tensor K
maps the mean gradients of these solutions to their mean fluxes: <κ∇u> = K <∇u>.

The flux along the axis is an energy. Elements minimise it over fewer functions than the true
solution, and so lie above. Volumes minimise its dual over fewer balanced fluxes, and so lie below.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.linalg.tensors import Effective, effective
from hpc_mcgms.mesh.connectivity import point_pieces
from hpc_mcgms.mesh.samples import Samples
from hpc_mcgms.physics.diffusion.fine import FineSolver
from hpc_mcgms.physics.diffusion.voxels import elements_on, volumes_on

NOTHING = 1e-20
"""Below this share of the mean κ, a periodic flow is round-off."""

Remembered = Callable[[str, Callable[[], np.ndarray]], np.ndarray]
"""Gives a flow's figures by name, from an earlier run or else from a function."""


def computed(_: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """The ``Remembered`` of a measurement that keeps no checkpoint."""
    return compute()


class Permeameter:
    """Measures all samples at once by one discretisation. All methods are collective.

    Attributes:
        volumes: (s,) that of the cells in each sample.
        unknowns: How many the discretisation has.
    """

    def __init__(
        self, samples: Samples, discretisation: str, tolerance: float, remembered: Remembered
    ) -> None:
        """Take the relative energy error of a flow, whose square is that of the flux along it."""
        self._remembered = remembered
        self._solver: FineSolver | None = None
        self._samples, label = samples, samples.label
        volumes = discretisation == "volumes"
        self._forms = volumes_on(samples.hybrid) if volumes else elements_on(samples.vertices())
        self._mesh = mesh = self._forms.mesh
        self._at, dx, kappa = (
            samples.labels_at(mesh),
            self._forms.volumes(),
            mesh.cell_data["kappa"],
        )
        self.volumes = samples.total(label, dx)
        self.unknowns = mesh.comm.allreduce(int(mesh.shared.owned.sum()))
        # Walls have no gradient inside them, so means are then over the whole box.
        self._bulk = np.where(samples.walled | (self.volumes == 0), samples.bulk, self.volumes)
        sums = [samples.total(label, dx * k) for k in np.column_stack([kappa]).T]
        self._arithmetic = np.column_stack(sums) / self._bulk[:, None] * np.ones(mesh.dim)
        # One solve serves all samples, so each is given a like share of its energy.
        self._unit = np.where(self.volumes > 0, self._arithmetic.max(axis=1), 1)
        self._kappa = (kappa.T / self._unit[label]).T
        self._tolerance = tolerance
        self._ends = {key: self._on(*ends) for key, ends in samples.ends.items()}
        self._rim = np.flatnonzero(self._marked(*self._ends.values()))

    def _marked(self, *points: np.ndarray) -> np.ndarray:
        mask = np.zeros(self._mesh.point_count, bool)
        mask[np.concatenate(points)] = True
        return mask

    def _x(self, axis: int) -> np.ndarray:
        """(n,) each point's distance from its sample's lower end."""
        samples, at = self._samples, self._at if len(self._bulk) > 1 else 0
        return self._mesh.along(axis) - samples.low[at, axis]

    def _sum(self, values: np.ndarray, points: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self._samples.total(self._at[points], values)

    def _energy(self, u: np.ndarray) -> np.ndarray:
        return self._samples.total(self._samples.label, self._forms.energies(u, self._kappa))

    def sealed(self, axes: Sequence[int]) -> Effective:
        """With u fixed on two ends, and no flow through the rest."""
        mesh, rim = self._mesh, self._rim
        means = np.zeros((2, len(self._bulk), mesh.dim, mesh.dim))
        # A uniform slope in a uniform medium has forces on the boundary only.
        places, slopes = np.empty((2, mesh.dim, len(rim)))
        for a in range(mesh.dim):
            x = self._x(a)
            places[a], slopes[a] = x[rim], self._forms.multiply(x, np.ones(mesh.cell_count))[rim]
        del x
        for axis in axes:
            flow = partial(self._sealed, axis, places[axis], slopes)
            means[:, :, axis] = self._remembered(f"sealed {axis}", flow)
        return self._effective(means[0], means[1], axes)

    def _sealed(self, axis: int, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """(2, s, d) one flow's integrals of the flux and mean gradients, given x on the rim."""
        mesh, samples, rim = self._mesh, self._samples, self._rim
        still = np.flatnonzero(~samples.flowing(axis))
        dead = mesh.shared.max(self._marked(mesh.points_of(still).ravel()))
        inlet, outlet = (self._ends[axis, end] for end in (0, 1))
        fixed, u = self._marked(inlet, outlet), np.zeros(mesh.point_count)
        u[outlet] = samples.size[self._at[outlet], axis] * ~dead[outlet]
        if self._solver is None:
            self._solver = FineSolver(self._forms, fixed | dead, kappa=self._kappa)
        else:
            self._solver.hold(fixed | dead)
        u = self._solver.solve(np.zeros(len(u)), u, self._tolerance)
        self._solver.close()
        forces, means = (
            self._forms.multiply(u, self._kappa),
            np.empty((2, len(self._bulk), mesh.dim)),
        )
        for a in range(mesh.dim):
            means[0, :, a] = self._sum(forces * self._x(a))
            means[1, :, a] = self._gradient(u[rim], ~dead[rim], axis, a, x, slopes[a])
        ragged = self._sum(forces[rim] * fixed[rim] * (x - u[rim]), rim)
        means[0, :, axis] = self._energy(u) + ragged
        return means

    def _on(self, cell: np.ndarray, facet: np.ndarray) -> np.ndarray:
        """The points of some facets, on whichever rank they are."""
        mesh = self._mesh
        return np.flatnonzero(
            mesh.shared.max(self._marked(mesh.facet_vertices(cell, facet).ravel()))
        )

    def _gradient(
        self,
        u: np.ndarray,
        live: np.ndarray,
        axis: int,
        across: int,
        x: np.ndarray,
        slopes: np.ndarray,
    ) -> np.ndarray:
        """(s,) the mean slope along ``across`` of the flow along ``axis``, from the rim alone."""
        samples, rim = self._samples, self._rim
        mean = self._sum(u * slopes, rim) / self._bulk
        if axis == across or not samples.walled.any():
            return np.where(samples.walled, 1.0, mean)
        # Compare u's means on opposite ends, less those of a uniform gradient.
        weights = [
            abs(slopes) * (self._marked(self._ends[across, end])[rim] & live) for end in (0, 1)
        ]
        areas = np.array([self._sum(w, rim) for w in weights])
        sums = np.array([self._sum(w * (u - x), rim) for w in weights])
        rise = np.diff(sums / np.where(areas > 0, areas, 1), axis=0)[0] * (areas > 0).all(axis=0)
        return np.where(samples.walled, rise / samples.size[:, across], mean)

    def periodic(self, axes: Sequence[int], *, walls: bool) -> Effective:
        """With each sample repeated. If ``walls``, a facet with none opposite is one."""
        mesh, (merged, matched) = self._mesh, self._samples.periodic(self._mesh)
        if not (matched or walls):
            raise InputError(
                'upscale.boundary = "periodic" needs the same facets on opposite sides. '
                'Mesh it periodically, or use "sealed".'
            )
        anchors = point_pieces(mesh, merged=(self._rim, merged[self._rim]))[1] == merged
        solver = FineSolver(self._forms, anchors, kappa=self._kappa, merged=merged)
        fluxes = np.zeros((len(self._bulk), mesh.dim, mesh.dim))

        def flow(axis: int) -> np.ndarray:
            u = solver.solve(np.zeros(len(merged)), self._x(axis), self._tolerance)
            forces, energy = self._forms.multiply(u, self._kappa), self._energy(u)
            found = np.column_stack(
                [self._sum(forces * self._x(a)) * (a in axes) for a in range(mesh.dim)]
            )
            found[:, axis] = energy * (energy > NOTHING * self._bulk)
            return found

        for axis in axes:
            fluxes[:, axis] = self._remembered(f"periodic {axis}", partial(flow, axis))
        solver.close()
        return self._effective(fluxes, np.broadcast_to(np.eye(mesh.dim), fluxes.shape), axes)

    def _effective(self, fluxes: np.ndarray, slopes: np.ndarray, axes: Sequence[int]) -> Effective:
        """The tensors from (s, d, d) the integrals of the fluxes and the mean gradients."""
        means = fluxes * (self._unit / self._bulk)[:, None, None]
        return effective(means, slopes, axes, self._arithmetic)
