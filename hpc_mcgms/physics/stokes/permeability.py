"""The permeability and the relative permeabilities of a flood, without weight and capillarity.

Darcy's law is Uᵢ = k kᵣᵢ Δpᵢ / (μᵢ L), from the inlet to the outlet along the axis of ``_axis``.
Uᵢ is phase i's mean velocity over the sample, and L the length along the axis.

The flow is linear in its loads. So weight is left out by solving the same state again without it,
between uniform pressures or the given velocities. That cannot be done with surface tension, which
decides what moves at all. Then Δpᵢ is a phase's own drop, which it has only if it joins both ends.
"""

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.twophase import Fluids
from hpc_mcgms.mesh.connectivity import pieces
from hpc_mcgms.mesh.mesh import SIDES, Mesh
from hpc_mcgms.mesh.pieces import Pieces
from hpc_mcgms.physics.stokes.core_flood import Pressures
from hpc_mcgms.physics.stokes.flow import Flow, FlowSolver, Forcing
from hpc_mcgms.physics.stokes.gauge import Gauge, mean_velocity
from hpc_mcgms.physics.stokes.problem import FACET_NODES, SIMPSON, Stokes

NEGLIGIBLE = 0.02
"""A capillary jump or a head that is this share of the viscous drop does not count."""

ABSENT = 1e-9
"""A phase with this share of the pores is round-off."""

AT_REST = 1e-3
"""A relative permeability this far below zero is that of a phase at rest, which only eddies."""

STIRRED = 5.0
"""A phase that dissipates this many times the work of its drop is moved by menisci, not by that."""

FRICTIONLESS = 1e6
"""A permeability of this many times the sample's area comes from a drop that is round-off."""

_ROUND_OFF = 1e-6
"""A sum of unit normals, or a part of the sample's size, that is 0 in single precision."""

Measured = tuple[float, str | None]
"""A value and None; or NaN and the reason."""


class Permeabilities:
    """Measures the flows of one problem between a gauge's inlet and outlet. All is collective.

    Attributes:
        absolute: k, of one fluid under the same conditions but without weight.
        relative: Both kᵣᵢ of the last ``read``.
    """

    def __init__(
        self, stokes: Stokes, gauge: Gauge, fluids: Fluids, solver: FlowSolver, single: Flow
    ) -> None:
        """``single`` is the solver's flow of one fluid of unit viscosity."""
        self._stokes, self._gauge, self._fluids, self._solver = stokes, gauge, fluids, solver
        comm = self._comm = stokes.mesh.comm
        cell, facet = gauge.facets
        self._pressures = Pressures(stokes)
        self._widths = np.linalg.norm(stokes.normals[cell, facet], axis=1)
        self._middles = stokes.nodes[cell, 3 + facet]
        self._is_open = (stokes.open[cell] >> facet & 1).astype(bool)
        step = -gauge.drop_of(self._middles)
        normal = -gauge.drop_of(stokes.normals[cell, facet] / self._widths[:, None])
        self._direction = _axis(normal, step, np.ptp(stokes.mesh.bounds, axis=0).max())
        self._length = step @ self._direction
        self._box = _sample_area(stokes.mesh, stokes.inflow | stokes.open, self._direction)
        self._weights = np.outer(fluids.density or [0, 0], fluids.gravity)
        self._has_weight = comm.allreduce(bool(self._weights.any() or stokes.force.any()), MPI.LOR)
        self._weights += comm.allreduce(stokes.force.sum(axis=0)) / gauge.pore_volume
        self._head = self._unbalanced_head()
        self.absolute = self._absolute(single)
        self.relative: list[Measured] = [(np.nan, None)] * 2

    def read(
        self, shares: np.ndarray, mu: np.ndarray, flow: Flow, mean: np.ndarray, *, probe: bool
    ) -> list[float]:
        """Both relative permeabilities, or NaN.

        Args:
            shares: (m,) those of phase 2.
            mu: (m,) the viscosities.
            flow: The flow of that state.
            mean: Its ``mean_velocity``.
            probe: Whether a flow without weight may be solved, if one is needed.
        """
        k, fluids = self.absolute[0], self._fluids
        phases = np.array([1 - shares, shares])
        present = self._comm.allreduce(phases @ self._stokes.area)
        present = present > ABSENT * self._gauge.pore_volume
        velocities = self._velocities(phases, mean)
        viscous = min(fluids.viscosity) * abs(velocities.sum()) * self._length / (k or np.nan)
        found: list[Measured]
        if not k > 0:
            found = [(np.nan, "there is no permeability to compare with")] * 2
        elif present.all() and fluids.surface_tension / np.sqrt(k) > NEGLIGIBLE * viscous:
            found = [self._by_own_drop(i, phases[i], flow, mean) for i in range(2)]
        elif self._has_weight and not probe:
            found = [(np.nan, "no flow without weight was solved in this step")] * 2
        else:
            if self._has_weight:
                flow = self._solver.probe(mu, self._weightless())
                velocities = self._velocities(phases, mean_velocity(flow))
            drop = self._gauge.pressure_drop(flow)
            found = [self._darcy(i, velocities[i], drop) for i in range(2)]
        self.relative = found
        return [value for value, _ in found]

    def _velocities(self, phases: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Uᵢ, from (phases, m) shares and (m, 2) mean velocities."""
        along = self._stokes.area * (mean @ self._direction) / self._box
        return self._comm.allreduce(phases @ along)

    def _weightless(self) -> Forcing:
        """What replaces all loads by a unit pressure on the inlet, or beside a velocity by none."""
        stokes, gauge = self._stokes, self._gauge
        loads = -stokes.load.reshape(-1, 6, 2)
        if not gauge.has_velocity:
            cell, facet = (part[gauge.inlet] for part in gauge.facets)
            pushes = -SIMPSON[:, None] * stokes.normals[cell, facet, None]
            np.add.at(loads, (cell[:, None], FACET_NODES[facet]), pushes)
        return Forcing.of_loads(loads)

    def _absolute(self, single: Flow) -> Measured:
        gauge, cells = self._gauge, np.ones(len(self._stokes.area))
        if not self._length > 0:
            return np.nan, "no pressure, velocity or concentration marks an inlet and an outlet"
        if self._has_weight or gauge.is_still:
            both = self._comm.allreduce(
                np.array([gauge.inlet, gauge.outlet]) @ (1.0 * self._is_open)
            )
            if gauge.has_velocity and both.all():
                return np.nan, "weight cannot be left out between a velocity and two pressures"
            single = self._solver.probe(cells, self._weightless())
        moment = self._velocities(cells[None], mean_velocity(single))[0] * self._length
        drop = gauge.pressure_drop(single)
        if abs(moment) >= FRICTIONLESS * self._box * abs(drop):
            if not gauge.has_velocity:
                raise InputError(
                    "No wall holds the fluid back, so its speed and the permeability are infinite. "
                    "Check mesh.pore, lower a slip_length, or give the inlet a velocity."
                )
            return np.nan, "the fluid slips along every wall, so it is infinite"
        if moment * drop < 0:
            return np.nan, "the given velocities leave no drop from the inlet to the outlet"
        return moment / drop, None

    def _darcy(self, phase: int, velocity: float, drop: float) -> Measured:
        mobility = velocity * self._length / drop if drop else np.nan
        relative = self._fluids.viscosity[phase] * mobility / self.absolute[0]
        if not relative >= -AT_REST:
            return np.nan, f"phase {phase + 1} does not flow down the drop of its pressure"
        return max(0.0, relative), None

    def _by_own_drop(self, phase: int, own: np.ndarray, flow: Flow, mean: np.ndarray) -> Measured:
        """A phase's kᵣ beside menisci, given its (m,) shares. Its islands do not count."""
        name = f"phase {phase + 1}"
        pure = self._pressures.pure(own)[self._gauge.facets[0]]
        joined = self._joining(own, pure)
        if joined is None:
            return np.nan, f"a capillary jump cuts {name} off from the inlet or the outlet"
        potential = self._gauge.facet_pressures(flow) - self._middles @ self._weights[phase]
        drop = float(self._gauge.drop_of(potential, pure & joined[self._gauge.facets[0]]))
        if self._head > NEGLIGIBLE * abs(drop):
            return np.nan, "weight moves the fluids too, and cannot be left out beside menisci"
        dissipation = self._comm.allreduce(self._stokes.dissipation(flow.velocity, joined).sum())
        velocity, whole = self._velocities(np.array([joined, np.ones(len(own))]), mean)
        work = abs(whole * drop) * self._box / self._length
        if self._fluids.viscosity[phase] * dissipation > STIRRED * work:
            return np.nan, f"menisci move {name} more than the drop of its pressure does"
        return self._darcy(phase, velocity, drop)

    def _joining(self, own: np.ndarray, pure: np.ndarray) -> np.ndarray | None:
        """(m,) the pieces of a phase that have ``pure`` facets at both ends; None without any."""
        gauge = self._gauge
        ends = np.array([gauge.inlet, gauge.outlet]) & pure
        if not self._comm.allreduce(ends.sum(axis=1)).all():
            return None
        labels = pieces(self._stokes.mesh, own >= 0.5, by_facet=True)
        bodies = Pieces(self._comm, np.arange(len(labels)), labels)
        fed, drained = (bodies.of(gauge.facets[0][end]) for end in ends)
        joining = np.intersect1d(fed, drained)
        return bodies.cells_in(joining) if len(joining) else None

    def _unbalanced_head(self) -> float:
        """The pressure by which body forces may drive other flows than a drop would.

        They do so where they differ from place to place, and across a given pressure.
        """
        stokes, gauge = self._stokes, self._gauge
        unevenness = self._range(stokes.force / stokes.area[:, None]) + np.ptp(
            self._weights, axis=0
        )
        heads = self._middles @ self._weights.T
        across = [self._range(heads[end & self._is_open]) for end in (gauge.inlet, gauge.outlet)]
        return unevenness @ np.ptp(stokes.mesh.bounds, axis=0) + np.max(across)

    def _range(self, values: np.ndarray) -> np.ndarray:
        """(k,) the greatest less the least of all ranks' (n, k) values; zero if there are none."""
        ends = np.array([values, -values]).max(axis=1, initial=-np.inf)
        self._comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return ends.sum(axis=0).clip(0)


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
