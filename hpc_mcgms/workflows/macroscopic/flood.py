"""The steps of a macroscopic flood: a flow, then as much transport as that flow is good for."""

from functools import partial

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.twophase import TwoPhaseCase
from hpc_mcgms.parallel import Timers
from hpc_mcgms.physics.macroscopic.brinkman import Brinkman
from hpc_mcgms.physics.macroscopic.darcy import Darcy
from hpc_mcgms.physics.macroscopic.problem import Problem
from hpc_mcgms.physics.stokes import gauge
from hpc_mcgms.physics.stokes.flow import Rows
from hpc_mcgms.transport.amounts import COURANT, Current, Network, carry
from hpc_mcgms.workflows.macroscopic.setup import is_darcy
from hpc_mcgms.workflows.two_phase.headway import held_front, place_of_greatest
from hpc_mcgms.workflows.two_phase.schedule import IDLE_STEPS, UNDRIVEN, Clock, Schedule

HISTORY = (
    *("step", "time", "pore_volumes", *gauge.COLUMNS, "trapped_volume"),
    *("volume_defect", "pressure_1", "pressure_2"),
)

RESISTANCE_CHANGE, VOLUME_CHANGE = 0.04, 0.02
"""A step changes the resistance and moves the pores by about these shares, times ``time.cfl``."""

AT_REST = 1e-9
"""A step in which less of the pore volume enters has made no progress."""

_PHASES = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 0.0]])
"""Sums the continua by phase."""


class Flood:
    """Each step is ``solve``, then ``advance``. Collective; ``close`` it on every rank.

    Attributes:
        S: (n, 3) the saturations of the continua.
        volume: (n,) the pore volume of this rank's blocks, and 0 for the others.
        state, flow, velocity: Those of the last ``solve``; the last is (n, 2) U.
        row: Its ``HISTORY``, by name.
    """

    def __init__(
        self, case: TwoPhaseCase, problem: Problem, rows: Rows, clock: Clock, timers: Timers
    ) -> None:
        """Start from ``rows``: what ``rows()`` gave, or only the ``saturations``."""
        S = self.S = rows["saturations"]
        self.problem, self.clock, self._timers = problem, clock, timers
        self._last = rows.get("last_velocity", np.zeros((len(S), 2)))
        self.schedule, grid = Schedule(case.time, clock), problem.grid
        self.solver: Darcy | Brinkman = (
            Darcy(problem)
            if is_darcy(case)
            else Brinkman(problem, case.closure.gradient, case.closure.pressure == "continua")
        )
        self._courant, self._mine = min(case.time.cfl, COURANT), grid.mine[grid.doors]
        geometry = np.column_stack([problem.conductance(1.0), 1 / grid.distance])
        heads = grid.outward[:, None] * problem.head[grid.doors]
        baths = np.column_stack([geometry[grid.doors, 0], heads]) * problem.doors.bath[:, None]
        self._network = Network(
            *(problem.volume, problem.region, grid.stencils(), geometry[grid.inner]),
            *(grid.blocks[grid.doors, 0], problem.doors.feed, baths * problem.drifts),
        )
        self._ranks = partial(grid.fill, S), partial(grid.comm.allreduce, op=MPI.MAX)
        self.volume, fed = problem.volume * grid.own, problem.doors.feed[self._mine]
        self.pore_volume, second, *feeds = grid.total(
            [self.volume.sum(), self.volume @ S[:, 1], (fed == 0).sum(), (fed == 1).sum()]
        )
        self.invader = int(feeds[1] > 0 or feeds[0] == 0)
        self._arrivals = problem.media.arrival[problem.region[self._network.doors]]
        self._arrivals[problem.doors.feed == self.invader] = np.inf  # Backflow does not count.
        self._next, clock.start = problem.state(S), 0
        if clock.expected is None:
            clock.expected = second / self.pore_volume

    def solve(self) -> None:
        """Find the flow of this state, and measure it."""
        with self._timers("coarse"):
            self.state = self._next
            self.flow = self.problem.flow(self.solver.solve, self.state)
        with self._timers("measurement"):
            self.velocity = self.problem.grid.velocity(self.flow.flux)
            self._measure()

    def _measure(self) -> None:
        problem, grid, clock = self.problem, self.problem.grid, self.clock
        self._leaving = grid.outward * self.flow.flux[grid.doors]
        mobilities, leaving = self.state.mobilities, self._leaving * self._mine
        out, ends = leaving.clip(0), np.array([leaving < 0, leaving > 0]) * grid.area[grid.doors]
        sums = [
            [*self.volume @ self.state.S, -leaving.clip(max=0).sum()],
            out @ problem.inside(self.state) @ _PHASES,
            ends @ problem.door_pressures(self.state, self.flow),
            ends.sum(axis=1),
            (self.volume @ mobilities * problem.viscosity) @ _PHASES,
            self.volume @ (self.state.S * self.flow.pressure) @ _PHASES,
        ]
        first, outflows, pressures, areas, relative, phases = np.split(
            grid.total(np.concatenate(sums)), range(4, 14, 2)
        )
        amounts, inflow = first[:3], first[3]
        present, saturation = amounts @ _PHASES, amounts[1] / self.pore_volume
        pressures /= np.where(areas > 0, areas, np.nan)
        values = [clock.step, clock.time, clock.injected, saturation, inflow, *outflows]
        values += [pressures[0] - pressures[1], *relative / self.pore_volume, amounts[2]]
        values += [clock.volume_defect(saturation)]
        values += list(problem.doors.level + phases / np.where(present > 0, present, np.nan))
        self.row = dict(zip(HISTORY, values, strict=True))

    def advance(self) -> None:
        """Move the saturations and the clock."""
        with self._timers("transport"):
            problem, grid, clock, flow = self.problem, self.problem.grid, self.clock, self.flow
            rate = self.row["inflow"] / self.pore_volume
            speed = np.hypot(*self.velocity.T) * grid.size.prod() / problem.volume
            drive = flow.drive[grid.inner] if len(flow.drive) else flow.drive
            longest = VOLUME_CHANGE * self._courant / rate if rate > 0 else np.inf
            dt, passed = carry(
                *(self.S, self._network, problem.media.tables),
                Current(flow.flux[grid.inner], drive, self._leaving, speed),
                self.schedule.limit(min(clock.planned or np.inf, longest), rate),
                self._courant,
                self.solver.steps if clock.planned else 1,
                self._ranks if grid.is_cut else None,
            )
            dt = dt if grid.is_cut else grid.comm.bcast(dt)
            if dt == np.inf:
                self._stand()
                return
            self._next = problem.state(self.S)
            before, after = self.state.total, self._next.total
            shift = abs(self.S[:, 1] - self.state.S[:, 1])
            local = grid.comm.allreduce(shift.max(initial=0), op=MPI.MAX) / self.solver.change
            dissipation = (self.velocity**2 / problem.permeability) @ np.ones(2) * grid.own / before
            lost, moved, changed, whole, agreement = grid.total(
                [
                    self._mine @ passed[:, 1],
                    self.volume @ shift,
                    dissipation @ abs(np.log(after / before)),
                    dissipation.sum(),
                    self.volume @ np.vecdot(self._last, self.velocity),
                ]
            )
        change = max(
            moved / self.pore_volume / VOLUME_CHANGE, changed / (whole or 1) / RESISTANCE_CHANGE
        )
        clock.planned = max(dt, min(2 * dt, clock.planned or 0)) / max(
            change / self._courant, local, 0.5
        )
        if agreement < 0:  # The last step has carried the fluid past its state of rest.
            clock.planned = dt / 4
        self._last = self.velocity
        clock.expected = (clock.expected or 0.0) - lost / self.pore_volume
        clock.entered += rate * dt
        if clock.breakthrough_time is None:
            self._look_at_outlet(dt, rate)
        self.schedule.tick(dt, rate)
        self.schedule.note_progress(rate * dt - AT_REST)
        self.schedule.refuse_endless(rate)

    def _look_at_outlet(self, dt: float, rate: float) -> None:
        """Note if, within this step, the entering phase has the closure's share at any door."""
        clock, weights = self.clock, (self._leaving > 0) / self._arrivals
        shares = [
            self.problem.inside(s) @ _PHASES[:, self.invader] for s in (self.state, self._next)
        ]
        reached = (np.array(shares) * weights).max(axis=1, initial=0)
        self.problem.grid.comm.Allreduce(MPI.IN_PLACE, reached, op=MPI.MAX)
        if reached.max() >= 1:
            part = dt * float(np.interp(1, np.maximum.accumulate(reached), [0, 1]))
            clock.breakthrough_time = clock.time + part
            clock.breakthrough_pore_volumes = clock.injected + rate * part

    def diagnose(self, is_held: bool) -> str:
        """Why and where the flood stalls, and the remedy, given whether its front is held."""
        grid = self.problem.grid
        centres = grid.mesh.centroids
        if is_held:
            is_reached = (self.S @ _PHASES)[grid.listed, self.invader] > gauge.TRACE
            is_fed = self._mine & (self.problem.doors.feed == self.invader)
            fed = np.isin(np.arange(len(self.S)), self._network.doors[is_fed])[grid.listed]
            return held_front(grid.comm, centres, fed, is_reached)
        change = abs(self.S - self.state.S).max(axis=1)[grid.listed]
        return (
            f"Saturations change fastest near {place_of_greatest(grid.comm, change, centres)}. "
            "Capillarity or weight probably moves them far sooner than the flow does, as a steep "
            "capillary pressure makes it. Use fewer coarse.blocks or a flatter curve, or flood "
            "faster."
        )

    def rows(self) -> Rows:
        """By block, all that later steps depend on."""
        return {"saturations": self.S, "last_velocity": self._last}

    def _stand(self) -> None:
        """Take a step in which nothing can move."""
        if not self.problem.has_forces:
            raise InputError(UNDRIVEN)
        self.schedule.tick(0.0, 0.0)
        self.clock.idle = IDLE_STEPS + 1

    def close(self) -> None:
        """Free the solver."""
        self.solver.close()
