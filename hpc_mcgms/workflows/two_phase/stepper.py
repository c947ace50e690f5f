"""The time step of a displacement: a flow solver and a transport, of whatever kinds, in turn."""

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.parallel import Timers
from hpc_mcgms.physics.stokes.flow import Flow, FlowSolver, Forcing, Rows, is_phase_2
from hpc_mcgms.physics.stokes.forces import Forces
from hpc_mcgms.physics.stokes.gauge import Gauge, mean_velocity
from hpc_mcgms.physics.stokes.problem import Stokes
from hpc_mcgms.transport import Transport
from hpc_mcgms.workflows.two_phase.schedule import UNDRIVEN, Schedule

GROWTH = 1.2
"""With forces, a step's matrix needs its length beforehand, which grows by at most this factor."""

REVERSED = -0.3
"""Two steps' flows with a lower correlation mean that a meniscus overshoots. The step is halved."""

CREEP, REST = 1e-3, 1e-7
"""A front stands if less enters than this share of what one fluid would carry, or where that is
nothing, than these pore volumes in a step."""

ON_LINE = 1e-6
"""A vertex within this share of the least cell's size of a line is on it."""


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
                shortest, longest = self._forces.explicit_step, self._forces.longest_step
                dt = min(dt, clock.planned)
                following = max(dt / 2, min(dt, shortest)) if self._reverses(flow) else GROWTH * dt
                clock.planned = min(following, longest)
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

    def _reverses(self, flow: Flow) -> bool:
        last, self._last = self._last, (now := mean_velocity(flow))
        pairs = np.array([np.vecdot(a, b) for a, b in ((last, now), (last, last), (now, now))])
        product, *squares = self._comm.allreduce(pairs @ self._stokes.area)
        return product < REVERSED * np.sqrt(squares).prod()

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
