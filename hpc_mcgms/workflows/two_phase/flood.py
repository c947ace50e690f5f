"""The state of a displacement on one partition of the mesh, put together from a case."""

from functools import cached_property

import numpy as np

from hpc_mcgms import registry
from hpc_mcgms.continua.ganglia import Detector, Tracker
from hpc_mcgms.io.case.twophase import TwoPhaseCase
from hpc_mcgms.mesh.blocks import CoarseGrid, balance
from hpc_mcgms.mesh.neighbours import Neighbours
from hpc_mcgms.parallel import Route, Timers
from hpc_mcgms.physics.stokes.flow import Rows, is_phase_2
from hpc_mcgms.physics.stokes.forces import Forces
from hpc_mcgms.physics.stokes.interface import Interface
from hpc_mcgms.physics.stokes.permeability import Permeabilities
from hpc_mcgms.physics.stokes.problem import Stokes
from hpc_mcgms.workflows.two_phase.schedule import Clock, Schedule
from hpc_mcgms.workflows.two_phase.stepper import Stepper
from hpc_mcgms.workflows.two_phase.stored import Replay
from hpc_mcgms.workflows.two_phase.window import Window

PURE = 1e-6
"""A cell with less of a phase has the other's viscosity, and so need not be rebuilt."""

IMBALANCE = 1.15
"""Blocks move when that cuts the cost of the busiest rank by this factor."""

_ROW_OF = {"particles": "particles", "conservative": "shares"}
"""The row of a state that tells each transport."""


class Flood:
    """Each step is ``solve``, then the stepper's ``advance``. Collective; ``close`` it everywhere.

    Attributes:
        window: The target domain.
        searched: The domain in which ganglia are sought, which holds the target.
        tracker: Its ganglia and continua.
        continuum: The continuum of each cell of the target.
        stepper: Moves the concentration and the clock, or reads them from a stored run.
        method: The transport's: that of the rows, or else the case's.
        flow, forcing: Those of the last ``solve``.
    """

    def __init__(
        self,
        case: TwoPhaseCase,
        stokes: Stokes,
        grid: CoarseGrid,
        timers: Timers,
        clock: Clock,
        rows: Rows,
    ) -> None:
        """Start from ``rows``: what ``state`` gave, or only a ``concentration``."""
        self.case, self.stokes, self.timers, self.clock = case, stokes, timers, clock
        self.comm, self.schedule = stokes.mesh.comm, Schedule(case.time, clock)
        self.neighbours = Neighbours(stokes.mesh)
        window = self.window = Window(stokes, self.neighbours, grid, case.run.mode != "predict")
        if case.ganglia.domain == "whole":
            window = Window(stokes, self.neighbours, grid, own=False)
        self.searched = window
        length = case.ganglia.min_length
        length = 2 * np.diff(grid.lines[0])[0] if length is None else length
        avoid, mesh = window.ends.any(axis=1), window.stokes.mesh
        detector = Detector(mesh, window.neighbours, avoid, length, case.ganglia.weight)
        known = rows.get("ganglion", np.zeros(len(stokes.area), np.int64))
        self.tracker = Tracker(self.comm, detector, window.take(known))
        self.method = method_of(rows) or case.transport_method
        self.stepper: Stepper | Replay
        if case.run.fine_run:
            self.stepper = Replay(case, case.run.fine_run, stokes, clock, timers)
        else:
            transport = registry.load(registry.TRANSPORTS, self.method)(
                stokes, self.neighbours, case, rows
            )
            forces = None
            if case.fluids.has_forces:
                forces = Forces(stokes, Interface(stokes.mesh, stokes.area, self.neighbours), case)
            solver = registry.load(registry.FLOW_SOLVERS, case.run.mode)(
                stokes, grid, case.basis, timers
            )
            self.stepper = Stepper(stokes, solver, transport, forces, self.schedule, rows, timers)

    @cached_property
    def permeabilities(self) -> Permeabilities:
        """Measures them, which a calibration's floods do not need. The first use is collective."""
        stepper = self.stepper
        return Permeabilities(
            self.stokes, stepper.gauge, self.case.fluids, stepper.solver, stepper.single
        )

    @property
    def phase(self) -> np.ndarray:
        """(m,) the mask of phase 2."""
        return is_phase_2(self.stepper.concentration)

    @property
    def viscosity(self) -> np.ndarray:
        """(m,) μ(c), the paper's (16). A mixed cell has the geometric mean."""
        (first, second), shares = self.case.fluids.viscosity, self.stepper.shares
        mu, mixed = (
            np.where(shares >= 0.5, second, first),
            np.flatnonzero(abs(shares - 0.5) < 0.5 - PURE),
        )
        mu[mixed] = first * (second / first) ** shares[mixed]
        return mu

    def solve(self) -> None:
        """Find the continua and the flow of this state."""
        tracker, solver = self.tracker, self.stepper.solver
        with self.timers("ganglia"):
            self.clock.names = tracker.update(self.searched.take(self.phase), self.clock.names)
            self.continuum = tracker.continuum
            if self.searched is not self.window:
                self.continuum = self.window.take(tracker.continuum)
        self.forcing = self.stepper.forcing(mu := self.viscosity)
        with self.timers(solver.phase):
            self.flow = solver.solve(mu, self.continuum, tracker.count, self.forcing)

    def state(self) -> Rows:
        """By cell of the whole domain, as it is before ``solve``."""
        return self.stepper.state() | {"ganglion": self.searched.give(self.tracker.known)}

    def rebalanced(self) -> "Flood | None":
        """A successor that ends this one, if blocks are worth moving to other ranks."""
        grid, work = self.window.grid, self.stepper.solver.cost()
        if work is None:
            return None
        cost = np.bincount(self.stokes.mesh.cell_data["block"], work, len(grid.owner))
        cost = self.comm.allreduce(cost.astype(float))
        owner = balance(grid, cost, self.comm.size)
        now, then = (np.bincount(o[cost > 0], cost[cost > 0]).max() for o in (grid.owner, owner))
        if now < IMBALANCE * then:
            return None
        stokes, rows = move_blocks(self.stokes, self.state(), grid, owner)
        self.close()
        self.clock.rebalancings += 1
        return Flood(self.case, stokes, grid, self.timers, self.clock, rows)

    def close(self) -> None:
        """Free the solvers."""
        self.stepper.close()


def method_of(rows: Rows) -> str | None:
    """The transport that made a state, if it is one of ours."""
    return next((name for name, row in _ROW_OF.items() if row in rows), None)


def move_blocks(
    stokes: Stokes, rows: Rows, grid: CoarseGrid, owner: np.ndarray
) -> tuple[Stokes, Rows]:
    """Give the grid's blocks new owners, and send their cells there. Collective."""
    grid.owner, dest = owner, owner[stokes.mesh.cell_data["block"]]
    route = Route(stokes.mesh.comm, dest)
    order = np.argsort(route.forward(stokes.mesh.cell_ids))
    return stokes.migrate(dest), {name: route.forward(rows[name])[order] for name in sorted(rows)}
