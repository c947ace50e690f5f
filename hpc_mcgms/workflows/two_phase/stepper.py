"""The time step of a displacement: a flow solver and a transport, of whatever kinds, in turn."""

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.parallel import Timers
from hpc_mcgms.physics.stokes.flow import Flow, FlowSolver, Forcing, Rows, is_phase_2
from hpc_mcgms.physics.stokes.forces import Forces
from hpc_mcgms.physics.stokes.gauge import TRACE, Gauge, mean_velocity
from hpc_mcgms.physics.stokes.problem import Stokes
from hpc_mcgms.transport import Transport
from hpc_mcgms.workflows.two_phase.headway import held_front, place_of_greatest
from hpc_mcgms.workflows.two_phase.schedule import UNDRIVEN, Schedule

GROWTH = 1.2
"""With forces, a step's matrix needs its length beforehand, which grows by at most this factor."""

REVERSED = -0.3
"""Two steps' flows with a lower correlation mean that a meniscus overshoots. The step is halved."""

SWING = 0.02
"""An overshoot of less than this share of a cell is let be. Where the force jumps, as when a speck
leaves a wall, the flow reverses however short the step, and halving would never end."""

CREEP, REST = 1e-3, 1e-7
"""A front stands if less enters than this share of what one fluid would carry, or where that is
nothing, than these pore volumes in a step."""

ON_LINE = 1e-6
"""A vertex within this share of the least cell's size of a line is on it."""

_CAUSES = {
    "cfl": "The step is limited by the flow near {place}, which is the fastest, and by the "
    "smallest cell, of size {h:.2g}. Raise time.cfl, up to 4, and go on with --resume; or mesh "
    "without such small cells and narrow throats.",
    "overshoot": "A meniscus near {place} swings back and forth, probably in a throat or a film of "
    "too few cells. Refine the mesh there (mesh.refine for an image), or flood faster.",
    "capillary_steps": "The step is as long as time.capillary_steps allows, everywhere. Raise that "
    "key, up to 10,000, and go on with --resume; or flood faster.",
    "weight": "The step is as long as buoyancy allows, everywhere. Flood faster, or leave out "
    "fluids.density if weight does not matter.",
}
"""Of a stall, by what limits the step."""


class Stepper:
    """Moves the concentration and the clock. All is collective.

    Attributes:
        solver: Gives the flow of each state.
        gauge: Measures it.
    """

    def __init__(
        self,
        stokes: Stokes,
        solver: FlowSolver,
        transport: Transport,
        forces: Forces | None,
        schedule: Schedule,
        rows: Rows,
        timers: Timers,
    ) -> None:
        """Start from ``rows``: what ``state`` gave, or none."""
        self.solver, self._transport, self._schedule = solver, transport, schedule
        self._stokes, self._comm, self._timers = stokes, stokes.mesh.comm, timers
        self._forces, clock = forces, schedule.clock
        solver.restore(rows)
        known = "single_velocity" in rows
        self.single = (
            Flow(rows["single_velocity"], rows["single_pressure"]) if known else solver.single()
        )
        self.gauge = Gauge(stokes, self.single)
        diameters = np.linalg.norm(stokes.normals, axis=2).max(axis=1)
        self._h = self._comm.allreduce(diameters.min(initial=np.inf), op=MPI.MIN)
        self._middle_x = np.median(stokes.nodes[:, :3, 0], axis=1)
        self._last = rows.get("last_velocity", np.zeros((len(stokes.area), 2)))
        self._limit = "cfl" if forces is None else "capillary_steps"  # What last cut the step.
        if clock.step == 0 and forces is not None:
            clock.planned = forces.explicit_step
        if forces is not None and stokes.conditions.wetted:
            self._wet_inlets(forces)
        if clock.expected is None:
            volume = self._comm.allreduce(stokes.area @ transport.shares)
            clock.expected = volume / self.gauge.pore_volume
        self._look_at_front()

    def _wet_inlets(self, forces: Forces) -> None:
        """Start a meniscus one cell inside the pressure inlets, and let it retreat no further."""
        stokes, mesh, invader = self._stokes, self._stokes.mesh, self.gauge.invader
        vertices = mesh.vertices_on(stokes.open * (abs(self.gauge.feed - invader) <= 0.5))
        forces.feed(vertices, invader)
        if (clock := self._schedule.clock).step == 0:
            cells = vertices[mesh.cells].any(axis=1)
            gained = stokes.area[cells] @ abs(self.shares[cells] - invader)
            self.shares[cells] = invader
            clock.injected += self._comm.allreduce(gained) / self.gauge.pore_volume

    @property
    def shares(self) -> np.ndarray:
        """(m,) those of phase 2."""
        return self._transport.shares

    def outflows(self, flow: Flow) -> np.ndarray:
        """What leaves by each opening, as the transport has it."""
        with self._timers(self._transport.phase):
            return self._transport.outflows(flow)

    def forcing(self, mu: np.ndarray) -> Forcing | None:
        """What the fluids add to the flow problem of this state."""
        if self._forces is None:
            return None
        with self._timers("forces"):
            return self._forces.of(self.shares, mu, self._schedule.clock.planned or 0.0)

    @property
    def concentration(self) -> np.ndarray:
        """(m,) by cell."""
        return self._transport.concentration

    def advance(self, flow: Flow, inflow: float) -> float:
        """Take a step of cfl h_min / max |v|, or less to end on time, and return its size."""
        schedule, clock, rate = (
            self._schedule,
            self._schedule.clock,
            inflow / self.gauge.pore_volume,
        )
        with self._timers(self._transport.phase):
            squares = (flow.velocity * flow.velocity).reshape(-1, 2) @ np.ones(2)
            speed = np.sqrt(self._comm.allreduce(squares.max(initial=0), op=MPI.MAX))
            dt = schedule.time.cfl * self._h / speed if speed else np.inf
            if self._forces is not None and clock.planned is not None:
                if dt < clock.planned:
                    self._limit = "cfl"
                dt = min(dt, clock.planned)
                clock.planned = self._following(self._forces, flow, dt)
            if dt == np.inf:
                raise InputError(UNDRIVEN)
            dt, entered, gained = self._transport.advance(
                flow,
                schedule.limit(dt, rate),
                self.gauge.feed,
                clock.step + 1,
                self._breaks_through,
            )
        clock.expected = (clock.expected or 0.0) + gained / self.gauge.pore_volume
        clock.entered += entered / self.gauge.pore_volume
        schedule.tick(dt, rate)
        if self._forces is not None:
            free = self.gauge.free_inflow(self._forces.viscosity) / self.gauge.pore_volume
            schedule.note_progress(rate * dt - (CREEP * free * dt if free > 0 else REST))
        self._look_at_front()
        schedule.refuse_endless(rate)
        return dt

    def close(self) -> None:
        """Free the solvers."""
        self.solver.close()
        self._transport.close()

    def diagnose(self, flow: Flow, is_held: bool) -> str:
        """Why and where the flood stalls, and the remedy, given whether its front is held."""
        centres = self._stokes.mesh.centroids
        if is_held:
            is_reached = abs(self.shares - self.gauge.invader) <= 0.5
            return held_front(self._comm, centres, ~np.isnan(self.gauge.feed), is_reached)
        speeds = np.linalg.norm(flow.velocity, axis=2).max(axis=1)
        place = place_of_greatest(self._comm, speeds, centres)
        return _CAUSES[self._limit].format(place=place, h=self._h)

    def _following(self, forces: Forces, flow: Flow, dt: float) -> float:
        """The longest that the step after one of this length may be."""
        if self._overshoots(flow, dt):
            self._limit = "overshoot"
            return min(max(dt / 2, min(dt, forces.explicit_step)), forces.longest_step)
        if dt >= forces.longest_step:
            self._limit = "weight" if forces.is_limited_by_weight else "capillary_steps"
        return min(GROWTH * dt, forces.longest_step)

    def _overshoots(self, flow: Flow, dt: float) -> bool:
        """Whether the flow has reversed since the last step, by enough to swing the interface."""
        last = self._last
        now = self._last = mean_velocity(flow)
        pairs = np.array([np.vecdot(a, b) for a, b in ((last, now), (last, last), (now, now))])
        product, *squares = self._comm.allreduce(pairs @ self._stokes.area)
        if product >= REVERSED * np.sqrt(squares).prod():
            return False
        is_mixed = abs(self.shares - 0.5) < 0.5 - TRACE
        change = np.linalg.norm((now - last)[is_mixed], axis=1).max(initial=0)
        return self._comm.allreduce(change, op=MPI.MAX) * dt / 2 > SWING * self._h

    def _breaks_through(self, shares: np.ndarray) -> bool:
        return self._schedule.clock.breakthrough_time is None and self.gauge.broken_through(shares)

    def state(self) -> Rows:
        """All that later steps depend on."""
        single = {"single_velocity": self.single.velocity, "single_pressure": self.single.pressure}
        last = {} if self._forces is None else {"last_velocity": self._last}
        return self._transport.state() | self.solver.state() | single | last

    def _look_at_front(self) -> None:
        """Note breakthrough, and the start of the main stage by the paper's (43)."""
        time, clock, phase = (
            self._schedule.time,
            self._schedule.clock,
            is_phase_2(self.concentration),
        )
        if self._breaks_through(self.shares):
            clock.breakthrough_time, clock.breakthrough_pore_volumes = clock.time, clock.injected
        if time.start_at_front is None:
            clock.start = 0
        elif clock.start is None:  # Phase 2 is on the line once it has a facet there or beyond.
            there = phase & (self._middle_x >= time.start_at_front - ON_LINE * self._h)
            if self._comm.allreduce(bool(there.any()), op=MPI.LOR):
                clock.start = clock.step + time.start_delay
