"""What a core flood measures: fluxes, pressure drop, saturation and permeabilities."""

import numpy as np
from mpi4py import MPI

from hpc_mcgms.continua.ganglia import Ganglia
from hpc_mcgms.io.case.twophase import Fluids
from hpc_mcgms.mesh.elements import means
from hpc_mcgms.mesh.mesh import SIDES, Mesh
from hpc_mcgms.physics.stokes.flow import Flow
from hpc_mcgms.physics.stokes.problem import FACET_NODES, Stokes
from hpc_mcgms.ragged import summed

COLUMNS = (
    *("saturation", "inflow", "outflow_1", "outflow_2", "pressure_drop"),
    *("relative_permeability_1", "relative_permeability_2"),
)
"""What ``Gauge.read`` returns."""

GANGLION_COLUMNS = ("volume", "x", "y", "length", "velocity_x", "velocity_y")
"""What ``describe`` returns."""

TRACE = 0.01
"""A phase has arrived in a cell once it fills this share of it."""

_MEAN = np.kron(means("triangle", 2)[:, None], np.eye(2))

_ROUND_OFF = 1e-6
"""A sum of unit normals, or a part of the sample's size, that is 0 in single precision."""


def mean_velocity(flow: Flow) -> np.ndarray:
    """(m, 2) the mean over each cell."""
    return flow.velocity.reshape(-1, 12) @ _MEAN


class Gauge:
    """Measures flows between the inlet and the outlet of a flow of one fluid. Collective.

    Darcy's law is U = k G / μ, along the axis of ``_axis``. U is the mean velocity over the sample,
    and G = (Δp + f·s) / L, with the mean body force f, the step s from the middle of the inlet to
    that of the outlet, and its length L along the axis.

    Attributes:
        permeability: k, or NaN where nothing drives the flow from an inlet to an outlet.
        inlet_width: The length of the inlet.
        pore_volume: The area of the pores.
        feed: (m,) the concentration that enters through a cell's facets, or NaN.
        invader: The phase that enters: 0 or 1.
    """

    def __init__(self, stokes: Stokes, single: Flow) -> None:
        """Calibrate by the flow ``single`` of a fluid of unit viscosity."""
        self._stokes, mesh, conditions = stokes, stokes.mesh, stokes.conditions
        comm = self._comm = mesh.comm
        cell, facet = self._facets = stokes.openings()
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
        self._outlet = np.where(abs(net[owner]) > small, net[owner], flux) > small
        self._inlet = np.where(abs(net[owner]) > small, net[owner], flux) < -small

        fed = self._inlet & ~np.isnan(given)
        self.feed = np.full(len(mesh.cells), np.nan)
        self.feed[cell[fed]] = given[fed]
        self.invader = int(comm.allreduce(-flux[fed] @ (given[fed] - 0.5)) >= 0)

        self.pore_volume = comm.allreduce(stokes.area.sum())
        # Weights that take the mean over the inlet minus the mean over the outlet.
        length = np.linalg.norm(stokes.normals[cell, facet], axis=1)
        ends = np.array([length * self._inlet, -length * self._outlet])
        lengths = np.maximum(comm.allreduce(abs(ends).sum(axis=1)), np.finfo(float).tiny)
        self.inlet_width = float(lengths[0])
        self._drop = (ends / lengths[:, None]).sum(axis=0)
        step = -comm.allreduce(self._drop @ stokes.nodes[cell, 3 + facet])
        normal = -comm.allreduce(self._drop / length @ stokes.normals[cell, facet])
        self._direction = _axis(normal, step, np.ptp(mesh.bounds, axis=0).max())
        self._length = step @ self._direction
        self._step = step
        self._head = comm.allreduce(stokes.force.sum(axis=0)) @ step / self.pore_volume
        self._box = _sample_area(mesh, stokes.inflow | stokes.open, self._direction)
        velocity = comm.allreduce(stokes.area @ mean_velocity(single)) / self._box
        self.permeability = self._mobility(velocity @ self._direction, self._pressure_drop(single))
        self._inflow = -comm.allreduce(carried @ self._inlet)
        self._is_given = comm.allreduce(bool(stokes.inflow.any()), op=MPI.LOR)
        if is_still:
            self.permeability, self._inflow = np.nan, 0.0

    def free_inflow(self, viscosity: float) -> float:
        """That of one fluid, without capillarity or weight."""
        return self._inflow / (1 if self._is_given else viscosity)

    def read(
        self,
        shares: np.ndarray,
        flux: np.ndarray,
        flow: Flow,
        mean: np.ndarray,
        fluids: Fluids,
    ) -> list[float]:
        """``COLUMNS``. Collective.

        Args:
            shares: (m,) those of phase 2.
            flux: What leaves by each of the problem's ``openings``.
            flow: The flow.
            mean: Its ``mean_velocity``.
            fluids: Both phases.
        """
        along, phases = (
            self._stokes.area * (mean @ self._direction) / self._box,
            (1 - shares, shares),
        )
        sums = [self._stokes.area @ shares / self.pore_volume, -flux @ self._inlet]
        sums += [flux @ (self._outlet * own[self._facets[0]]) for own in phases]
        *sums, first, second = self._comm.allreduce(
            np.array([*sums, *(along @ own for own in phases)])
        )
        drop = self._pressure_drop(flow)
        weights = np.multiply(fluids.density or [0, 0], self._step @ fluids.gravity)
        relative = [
            mu * self._mobility(velocity, drop + weight) / self.permeability
            for mu, weight, velocity in zip(fluids.viscosity, weights, (first, second), strict=True)
        ]
        return [*sums, drop, *relative]

    def throughput(self, flux: np.ndarray, flow: Flow) -> tuple[float, float]:
        """Only the inflow and the pressure drop of ``read``. Collective."""
        return self._comm.allreduce(-flux @ self._inlet), self._pressure_drop(flow)

    def broken_through(self, shares: np.ndarray) -> bool:
        """Whether the entering phase is in a cell at the outlet. Collective."""
        there = abs(shares[self._facets[0][self._outlet]] - self.invader) < 1 - TRACE
        return self._comm.allreduce(bool(there.any()), op=MPI.LOR)

    def _pressure_drop(self, flow: Flow) -> float:
        cell, facet = self._facets
        pressure = flow.pressure[cell[:, None], FACET_NODES[facet, :2]].mean(axis=1)
        return self._comm.allreduce(float(self._drop @ pressure))

    def _mobility(self, velocity: float, drop: float) -> float:
        gradient = (drop + self._head) / self._length if self._length > 0 else 0.0
        return velocity / gradient if gradient else np.nan


def _is_still(stokes: Stokes, single: Flow) -> bool:
    """Whether a flow of unit viscosity is round-off beside its pressure. Collective."""
    own = [abs(a).max(initial=0) for a in (single.velocity, single.pressure, stokes.normals)]
    speed, pressure, size = np.max(stokes.mesh.comm.allgather(own), axis=0)
    return bool(speed <= 1e-11 * pressure * size)


def _axis(normal: np.ndarray, step: np.ndarray, size: float) -> np.ndarray:
    """The unit vector along which Darcy's law is taken, or zero if the flow has none.

    Args:
        normal: The mean inward normal of the inlet plus the mean outward normal of the outlet.
        step: From the middle of the inlet to that of the outlet. It is the axis where the normals
            do not lead there, as between two wells or around a U-turn.
        size: A length of the sample.
    """
    for vector in (normal, step / size):
        norm = np.linalg.norm(vector)
        if norm > _ROUND_OFF and step @ vector > _ROUND_OFF * size * norm:
            return vector / norm
    return np.zeros(2)


def _sample_area(mesh: Mesh, openings: np.ndarray, axis: np.ndarray) -> float:
    """The area of the sample, for the facet bits of its openings. Collective.

    It is the bounding box if the openings are on its sides. Otherwise the mesh may lie at an angle,
    and it is the rectangle along the axis that holds the mesh.
    """
    comm, inside = mesh.comm, openings & ~mesh.on_sides(*SIDES[2])
    if not comm.allreduce(bool(inside.any()), op=MPI.LOR) or not axis.any():
        return np.ptp(mesh.bounds, axis=0).prod()
    across = axis[::-1] * [-1, 1]
    reach = (mesh.points @ np.array([axis, across, -axis, -across]).T).max(axis=0, initial=-np.inf)
    comm.Allreduce(MPI.IN_PLACE, reach, op=MPI.MAX)
    return (reach[:2] + reach[2:]).prod()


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
