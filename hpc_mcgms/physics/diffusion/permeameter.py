"""The effective tensors of samples, by a permeameter.

For each axis, u is fixed on the two ends that it crosses, with a mean slope of 1, and the other
faces and the perforations let nothing through. Or else u less that slope is periodic. The tensor K
maps the mean gradients of these solutions to their mean fluxes: <κ∇u> = K <∇u>.

The flux along the axis is an energy. Elements minimise it over fewer functions than the true
solution, and so lie above. Volumes minimise its dual over fewer balanced fluxes, and so lie below.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.mesh.connectivity import point_pieces
from hpc_mcgms.mesh.hybrid import is_linked
from hpc_mcgms.mesh.mesh import CHUNK
from hpc_mcgms.mesh.samples import Samples
from hpc_mcgms.physics.diffusion.fine import FineSolver
from hpc_mcgms.physics.diffusion.voxels import elements_on, volumes_on

TOLERANCE = 1e-9
"""The relative energy error of a flow. The flux along it errs by the square of this."""

LARGE, LOOSER = 1_000_000, 1e-6
"""With more unknowns in each sample, where time matters, this is the tolerance."""

NOTHING = 1e-20
"""Below this share of the mean κ, a periodic flow is round-off."""


class Effective(NamedTuple):
    """What one discretisation measures of s samples; NaN for the axes that were left out.

    Attributes:
        tensor: (s, d, d) K, symmetric and positive semidefinite.
        directional: (s, d) the flux along each axis over the gradient that drives it.
    """

    tensor: np.ndarray
    directional: np.ndarray


class Permeameter:
    """Measures all samples at once by one discretisation. All methods are collective.

    Attributes:
        volumes: (s,) that of the cells in each sample.
        unknowns: How many the discretisation has.
    """

    def __init__(self, samples: Samples, discretisation: str) -> None:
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
        self._tolerance = LOOSER if self.unknowns > LARGE * len(self._bulk) else TOLERANCE
        self._ends = {key: self._on(*ends) for key, ends in samples.ends.items()}
        self._x = np.empty((mesh.dim, mesh.point_count))
        for start in range(0, mesh.point_count, CHUNK):
            some = np.arange(start, min(start + CHUNK, mesh.point_count))
            self._x[:, some[0] : some[-1] + 1] = (
                mesh.coordinates(some) - samples.low[self._at[some]]
            ).T
        for axis, x in enumerate(self._x) if is_linked(mesh) else ():
            # The ends of a reservoir grid's sample may lie past cells that are pinched out.
            x /= samples.size[self._at, axis]
            x[self._ends[axis, 1]], x[self._ends[axis, 0]] = 1, 0
            x *= samples.lengths[self._at, axis]

    def _sum(self, values: np.ndarray, points: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self._samples.total(self._at[points], values)

    def _energy(self, u: np.ndarray) -> np.ndarray:
        return self._samples.total(self._samples.label, self._forms.energies(u, self._kappa))

    def sealed(self, axes: Sequence[int]) -> Effective:
        """With u fixed on two ends, and no flow through the rest."""
        mesh, samples, solver = self._mesh, self._samples, None
        means = np.zeros((2, len(self._bulk), mesh.dim, mesh.dim))
        slopes = [self._forms.multiply(x, np.ones(mesh.cell_count)) for x in self._x]
        for axis in axes:
            dead = np.zeros(mesh.point_count, bool)
            dead[mesh.points_of(np.flatnonzero(~samples.flowing(axis)))] = True
            dead = mesh.shared.max(dead)
            inlet, outlet = (self._ends[axis, end] for end in (0, 1))
            held, start = dead.copy(), np.zeros(mesh.point_count)
            held[inlet] = held[outlet] = True
            start[outlet] = samples.lengths[self._at[outlet], axis] * ~dead[outlet]
            if solver is None:
                solver = FineSolver(self._forms, held, kappa=self._kappa)
            else:
                solver.hold(held)
            u = solver.solve(np.zeros(len(start)), start, self._tolerance)
            solver.close()
            forces = self._forms.multiply(u, self._kappa)
            for a, x in enumerate(self._x):
                means[0, :, axis, a] = self._sum(forces * x)
                means[1, :, axis, a] = self._gradient(u, dead, axis, a, slopes[a])
            ends = np.union1d(inlet, outlet)
            ragged = self._sum(forces[ends] * (self._x[axis, ends] - u[ends]), ends)
            means[0, :, axis, axis] = self._energy(u) + ragged
        return self._effective(means[0], means[1], axes)

    def _on(self, cell: np.ndarray, facet: np.ndarray) -> np.ndarray:
        """The points of some facets, on whichever rank they are."""
        mask = np.zeros(self._mesh.point_count, bool)
        mask[self._mesh.facet_vertices(cell, facet)] = True
        return np.flatnonzero(self._mesh.shared.max(mask))

    def _gradient(
        self, u: np.ndarray, dead: np.ndarray, axis: int, across: int, slopes: np.ndarray
    ) -> np.ndarray:
        """(s,) the mean slope along ``across`` of the flow along ``axis``."""
        samples, mean = self._samples, self._sum(u * slopes) / self._bulk
        if axis == across or not samples.walled.any():
            return np.where(samples.walled, 1.0, mean)
        # Compare u's means on opposite ends, less those of a uniform gradient.
        areas, sums = np.zeros((2, 2, len(mean)))
        for end in (0, 1):
            on = self._ends[across, end]
            weights = abs(slopes[on]) * ~dead[on]
            areas[end] = self._sum(weights, on)
            sums[end] = self._sum(weights * (u[on] - self._x[axis, on]), on)
        rise = np.diff(sums / np.where(areas > 0, areas, 1), axis=0)[0] * (areas > 0).all(axis=0)
        return np.where(samples.walled, rise / samples.lengths[:, across], mean)

    def periodic(self, axes: Sequence[int], *, walls: bool) -> Effective:
        """With each sample repeated. If ``walls``, a facet with none opposite is one."""
        mesh, (merged, matched) = self._mesh, self._samples.periodic(self._mesh)
        if not (matched or walls):
            raise InputError(
                'upscale.boundary = "periodic" needs the same facets on opposite sides. '
                'Mesh it periodically, or use "sealed".'
            )
        ends = np.unique(np.concatenate(list(self._ends.values())))
        anchors = point_pieces(mesh, merged=(ends, merged[ends]))[1] == merged
        solver = FineSolver(self._forms, anchors, kappa=self._kappa, merged=merged)
        fluxes = np.zeros((len(self._bulk), mesh.dim, mesh.dim))
        for axis in axes:
            u = solver.solve(np.zeros(len(merged)), self._x[axis], self._tolerance)
            forces, energy = self._forms.multiply(u, self._kappa), self._energy(u)
            for a in axes:
                fluxes[:, axis, a] = self._sum(forces * self._x[a])
            fluxes[:, axis, axis] = energy * (energy > NOTHING * self._bulk)
        solver.close()
        return self._effective(fluxes, np.broadcast_to(np.eye(mesh.dim), fluxes.shape), axes)

    def _effective(self, fluxes: np.ndarray, slopes: np.ndarray, axes: Sequence[int]) -> Effective:
        """The tensors from (s, d, d) the integrals of the fluxes and the mean gradients, by flow.

        A sample too small to be a uniform medium can give any matrix. So the diagonal is kept
        between the directional values and the arithmetic means, and the rest is made symmetric and
        is reduced until the tensor is positive semidefinite.
        """
        eye, flows = np.eye(self._mesh.dim), fluxes.diagonal(0, 1, 2) > 0
        both = flows[:, :, None] & flows[:, None]
        fluxes = np.where(both, fluxes, 0) * (self._unit / self._bulk)[:, None, None]
        slopes = np.where(both, slopes, eye)
        directional = fluxes.diagonal(0, 1, 2) / slopes.diagonal(0, 1, 2)
        K = np.linalg.pinv(slopes) @ fluxes * both
        diagonal = np.maximum(np.minimum(K.diagonal(0, 1, 2), self._arithmetic), directional)
        rest = correlations((K + K.mT) / 2, diagonal) * (1 - eye)
        rest /= np.maximum(1, -np.linalg.eigvalsh(rest)[:, :1, None])
        asked = np.where(np.isin(range(len(eye)), axes), 1, np.nan)
        return Effective(tensors(diagonal * asked, rest + eye), directional * asked)


def correlations(K: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """(s, d, d) tensors, with rows and columns over the roots of a diagonal; zero where that is."""
    root = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    return K / root[:, :, None] / root[:, None]


def tensors(diagonal: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The inverse of ``correlations``."""
    return correlation * np.sqrt(diagonal)[:, :, None] * np.sqrt(diagonal)[:, None]
