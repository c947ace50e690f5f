"""What a core flood measures: fluxes, pressure drop, saturation and permeabilities."""

import numpy as np
from mpi4py import MPI

from hpc_mcgms.continua.ganglia import Ganglia
from hpc_mcgms.twophase.stokes import FACET_NODES, Conditions, Flow, Stokes

COLUMNS = (
    *("saturation", "inflow", "outflow_1", "outflow_2", "pressure_drop"),
    *("relative_permeability_1", "relative_permeability_2"),
)
"""What ``Gauge.read`` returns."""

GANGLION_COLUMNS = ("volume", "x", "y", "length", "velocity_x", "velocity_y")
"""What ``describe`` returns."""

_MIDPOINTS = np.kron([[0], [0], [0], [1], [1], [1]], np.eye(2)) / 3


def mean_velocity(flow: Flow) -> np.ndarray:
    """(m, 2) the mean over each cell, which for a quadratic is that of its midpoint values."""
    return flow.velocity.reshape(-1, 12) @ _MIDPOINTS


class Gauge:
    """Measures flows between the inlet and the outlet of a flow of one fluid. Collective.

    Darcy's law is taken along the main axis of that flow: U = k G / μ, where U is the mean
    velocity over the bounding box, and G the pressure drop per length plus the mean body force.

    Attributes:
        permeability: k, or NaN where no pressure or force drives the flow.
        pore_volume: The area of the pores.
        feed: (m,) the concentration that enters through a cell's facets, or NaN.
        invader: The phase that enters: 0 or 1.
    """

    def __init__(self, stokes: Stokes, conditions: Conditions, single: Flow) -> None:
        """Calibrate by the flow ``single`` of a fluid of unit viscosity."""
        self._stokes, mesh = stokes, stokes.mesh
        comm = self._comm = mesh.comm
        cell, facet = self._facets = mesh.facets(stokes.inflow | stokes.open)
        flux = stokes.facet_fluxes(single.velocity, cell, facet)
        owner = conditions.owners(mesh)[cell, facet]
        net = comm.allreduce(np.bincount(owner, flux, len(conditions.boundaries)).astype(float))
        small = 1e-9 * comm.allreduce(abs(flux).sum())
        # A boundary is an inlet or an outlet as a whole, unless as much leaves by it as enters.
        self._outlet = np.where(abs(net[owner]) > small, net[owner], flux) > small
        self._inlet = np.where(abs(net[owner]) > small, net[owner], flux) < -small

        given = np.array([b.concentration for b in conditions.boundaries.values()], float)[owner]
        fed = self._inlet & ~np.isnan(given)
        self.feed = np.full(len(mesh.cells), np.nan)
        self.feed[cell[fed]] = given[fed]
        self.invader = int(comm.allreduce(-flux[fed] @ (given[fed] - 0.5)) >= 0)

        self.pore_volume = comm.allreduce(stokes.area.sum())
        self._box = np.ptp(mesh.bounds, axis=0).prod()
        velocity = comm.allreduce(stokes.area @ mean_velocity(single)) / self._box
        axis = abs(velocity).argmax()
        self._direction = np.sign(velocity) * (np.arange(2) == axis)
        # Weights that take the mean over the inlet minus the mean over the outlet.
        length = np.linalg.norm(stokes.normals[cell, facet], axis=1)
        ends = np.array([length * self._inlet, -length * self._outlet])
        self._drop = (
            ends / np.maximum(comm.allreduce(abs(ends).sum(axis=1)), 1e-300)[:, None]
        ).sum(0)
        self._length = -comm.allreduce(self._drop @ stokes.nodes[cell, 3 + facet] @ self._direction)
        self._force = comm.allreduce((stokes.force @ self._direction).sum()) / self.pore_volume
        self.permeability = self._mobility(velocity @ self._direction, self._pressure_drop(single))

    def read(
        self, phase: np.ndarray, flow: Flow, mean: np.ndarray, viscosity: list[float]
    ) -> list[float]:
        """``COLUMNS``, for a mask of phase 2, a flow and its ``mean_velocity``. Collective."""
        stokes, (cell, facet) = self._stokes, self._facets
        flux = stokes.facet_fluxes(flow.velocity, cell, facet)
        along = stokes.area * (mean @ self._direction) / self._box
        sums = [stokes.area @ phase / self.pore_volume, -flux @ self._inlet]
        sums += [flux @ (self._outlet & (phase[cell] == k)) for k in (0, 1)]
        *sums, first, second = self._comm.allreduce(
            np.array([*sums, along @ ~phase, along @ phase])
        )
        drop = self._pressure_drop(flow)
        relative = [
            mu * self._mobility(velocity, drop) / self.permeability
            for mu, velocity in zip(viscosity, (first, second), strict=True)
        ]
        return [*sums, drop, *relative]

    def broken_through(self, phase: np.ndarray) -> bool:
        """Whether the entering phase is in a cell at the outlet. Collective."""
        there = phase[self._facets[0][self._outlet]] == self.invader
        return self._comm.allreduce(bool(there.any()), op=MPI.LOR)

    def _pressure_drop(self, flow: Flow) -> float:
        cell, facet = self._facets
        pressure = flow.pressure[cell[:, None], FACET_NODES[facet, :2]].mean(axis=1)
        return self._comm.allreduce(float(self._drop @ pressure))

    def _mobility(self, velocity: float, drop: float) -> float:
        gradient = drop / self._length + self._force if self._length > 0 else 0.0
        return velocity / gradient if gradient else np.nan


def describe(stokes: Stokes, ganglia: Ganglia, velocity: np.ndarray) -> np.ndarray:
    """A row of ``GANGLION_COLUMNS`` for each ganglion, from (m, 2) cell velocities. Collective."""
    comm, cells = stokes.mesh.comm, np.flatnonzero(ganglia.index >= 0)
    index, x = ganglia.index[cells], stokes.mesh.centroids[cells]
    terms = stokes.area[cells] * np.vstack([np.ones(len(cells)), x.T, velocity[cells].T])
    sums = comm.allreduce(np.array([np.bincount(index, t, ganglia.count) for t in terms], float))
    ends = np.full((2, ganglia.count), -np.inf)
    for row, sign in zip(ends, (1, -1), strict=True):
        np.maximum.at(row, index, sign * x[:, 0])
    comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
    return np.vstack([sums[0], sums[1:3] / sums[0], ends.sum(axis=0), sums[3:] / sums[0]]).T
