"""What a core flood measures: fluxes, pressure drop and saturation."""

import numpy as np
from mpi4py import MPI

from hpc_mcgms.continua.ganglia import Ganglia
from hpc_mcgms.mesh.elements import means
from hpc_mcgms.physics.stokes.flow import Flow
from hpc_mcgms.physics.stokes.problem import FACET_NODES, Stokes
from hpc_mcgms.ragged import summed

COLUMNS = (
    *("saturation", "inflow", "outflow_1", "outflow_2", "pressure_drop"),
    *("relative_permeability_1", "relative_permeability_2"),
)
"""What ``Gauge.read`` returns, and then ``Permeabilities.read``."""

GANGLION_COLUMNS = ("volume", "x", "y", "length", "velocity_x", "velocity_y")
"""What ``describe`` returns."""

TRACE = 0.01
"""A phase has arrived in a cell once it fills this share of it."""

_MEAN = np.kron(means("triangle", 2)[:, None], np.eye(2))


def mean_velocity(flow: Flow) -> np.ndarray:
    """(m, 2) the mean over each cell."""
    return flow.velocity.reshape(-1, 12) @ _MEAN


class Gauge:
    """Measures flows between the inlet and the outlet of a flow of one fluid. Collective.

    Attributes:
        facets: The cell and the facet of each of the problem's ``openings``.
        inlet, outlet: Masks of those.
        is_still: Whether nothing moves one fluid, so that only a feed marks the inlet.
        has_velocity: Whether any opening has a given one.
        inlet_width: The length of the inlet.
        pore_volume: The area of the pores.
        feed: (m,) the concentration that enters through a cell's facets, or NaN.
        invader: The phase that enters: 0 or 1.
    """

    def __init__(self, stokes: Stokes, single: Flow) -> None:
        """Calibrate by the flow ``single`` of a fluid of unit viscosity."""
        self._stokes, mesh, conditions = stokes, stokes.mesh, stokes.conditions
        comm = self._comm = mesh.comm
        cell, facet = self.facets = stokes.openings()
        flux = carried = stokes.facet_fluxes(single.velocity, cell, facet)
        owner, given = conditions.owners(mesh)[cell, facet], stokes.feed()
        is_still, richest = _is_still(stokes, single), np.nanmax(given, initial=-1)
        richest = comm.allreduce(richest, op=MPI.MAX)
        # Capillarity may draw in what is fed, even against the pressure; phase 2 before phase 1.
        is_opposed = comm.allreduce(np.minimum(flux[given >= 0], 0).sum()) == 0 and richest >= 0
        if is_still or (conditions.wetted and is_opposed):
            flux = np.where(given == richest, -1.0, 1.0) * (richest >= 0)
        net = comm.allreduce(summed(owner, flux, len(conditions.boundaries)))
        small = 1e-9 * comm.allreduce(abs(flux).sum())
        # A boundary is an inlet or an outlet as a whole, unless as much leaves by it as enters.
        self.outlet = np.where(abs(net[owner]) > small, net[owner], flux) > small
        self.inlet = np.where(abs(net[owner]) > small, net[owner], flux) < -small

        fed = self.inlet & ~np.isnan(given)
        self.feed = np.full(len(mesh.cells), np.nan)
        self.feed[cell[fed]] = given[fed]
        self.invader = int(comm.allreduce(-flux[fed] @ (given[fed] - 0.5)) >= 0)

        self.pore_volume = comm.allreduce(stokes.area.sum())
        self._widths = np.linalg.norm(stokes.normals[cell, facet], axis=1)
        self.inlet_width = max(comm.allreduce(self._widths @ self.inlet), np.finfo(float).tiny)
        self.is_still = is_still
        self.has_velocity = comm.allreduce(bool(stokes.inflow.any()), op=MPI.LOR)
        self._inflow = 0.0 if is_still else -comm.allreduce(carried @ self.inlet)

    def free_inflow(self, viscosity: float) -> float:
        """That of one fluid, without capillarity or weight."""
        return self._inflow / (1 if self.has_velocity else viscosity)

    def read(self, shares: np.ndarray, flux: np.ndarray, flow: Flow) -> list[float]:
        """``COLUMNS`` up to the pressure drop. Collective.

        Args:
            shares: (m,) those of phase 2.
            flux: What leaves by each of the problem's ``openings``.
            flow: The flow.
        """
        sums = [self._stokes.area @ shares / self.pore_volume, -flux @ self.inlet]
        sums += [flux @ (self.outlet * own[self.facets[0]]) for own in (1 - shares, shares)]
        return [*self._comm.allreduce(np.array(sums)), self.pressure_drop(flow)]

    def throughput(self, flux: np.ndarray, flow: Flow) -> tuple[float, float]:
        """Only the inflow and the pressure drop of ``read``. Collective."""
        return self._comm.allreduce(-flux @ self.inlet), self.pressure_drop(flow)

    def broken_through(self, shares: np.ndarray) -> bool:
        """Whether the entering phase is in a cell at the outlet. Collective."""
        there = abs(shares[self.facets[0][self.outlet]] - self.invader) < 1 - TRACE
        return self._comm.allreduce(bool(there.any()), op=MPI.LOR)

    def pressure_drop(self, flow: Flow) -> float:
        """The mean pressure of the inlet less that of the outlet. Collective."""
        return float(self.drop_of(self.facet_pressures(flow)))

    def facet_pressures(self, flow: Flow) -> np.ndarray:
        """The mean pressure on each of the ``facets``."""
        cell, facet = self.facets
        return flow.pressure[cell[:, None], FACET_NODES[facet, :2]].mean(axis=1)

    def drop_of(self, values: np.ndarray, among: np.ndarray | bool = True) -> np.ndarray:
        """The inlet's mean of values by facet less the outlet's, perhaps in a mask. Collective."""
        weights = np.array([self.inlet, self.outlet]) * self._widths * among
        widths = self._comm.allreduce(weights.sum(axis=1, keepdims=True))
        weights /= np.maximum(widths, np.finfo(float).tiny)
        return self._comm.allreduce((weights[0] - weights[1]) @ values)


def _is_still(stokes: Stokes, single: Flow) -> bool:
    """Whether a flow of unit viscosity is round-off beside its pressure. Collective."""
    own = [abs(a).max(initial=0) for a in (single.velocity, single.pressure, stokes.normals)]
    speed, pressure, size = np.max(stokes.mesh.comm.allgather(own), axis=0)
    return bool(speed <= 1e-11 * pressure * size)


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
