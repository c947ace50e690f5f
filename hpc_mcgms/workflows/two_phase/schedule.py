"""A run's clock, and the rules by which its main stage starts and stops."""

from dataclasses import dataclass

import numpy as np

from hpc_mcgms.errors import InputError, SolverError
from hpc_mcgms.io.case.twophase import TimeSection

PATIENCE = 20
"""The pore volumes after which a front that has not arrived is given up."""

IDLE_STEPS, MEMORY = 200, 50
"""Forces hold a front if too little has entered for so many steps, in a mean over so many."""

UNDRIVEN = "Nothing drives the flow. Give a boundary a velocity or a pressure, or set fluids.force."

REACHED = 1 - 1e-12
"""A last step that was cut to end on a limit may miss it by round-off."""


@dataclass
class Clock:
    """Where a run stands. Steps and times count from the initial state.

    Attributes:
        step: The steps taken.
        time: The time.
        injected: The pore volumes that have entered.
        start: The step at which the main stage starts, once that is known.
        breakthrough_time: When the entering phase reached the outlet, if it has.
        breakthrough_pore_volumes: What had entered by then.
        names: The greatest name that a ganglion has had.
        rebalancings: How often blocks have moved between ranks.
        expected: The saturation that the flows through the openings account for.
        entered: The pore volumes that have come in through any of them since that was first set.
        planned: With forces, the longest that the next step may be.
        surplus: By how much the recent inflow has passed the least that counts as progress.
        idle: For how many steps it has not.
    """

    step: int = 0
    time: float = 0.0
    injected: float = 0.0
    start: int | None = None
    breakthrough_time: float | None = None
    breakthrough_pore_volumes: float | None = None
    names: int = 0
    rebalancings: int = 0
    expected: float | None = None
    entered: float = 0.0
    planned: float | None = None
    surplus: float = 0.0
    idle: int = 0

    @property
    def main_step(self) -> int:
        """The step of the main stage, from 0; negative in the pre-simulation."""
        return -1 if self.start is None else self.step - self.start

    def volume_defect(self, saturation: float) -> float:
        """Phase 2's gain less its net inflow, in percent of what has entered, or of the pores."""
        if self.expected is None:
            return np.nan
        return 100 * (saturation - self.expected) / (self.entered if self.entered > 1e-9 else 1.0)


@dataclass
class Schedule:
    """A case's ``time`` table, applied to a clock. Rates are in pore volumes per time."""

    time: TimeSection
    clock: Clock

    def finished(self) -> bool:
        """Whether the present state is the last."""
        time, clock = self.time, self.clock
        return clock.main_step >= 0 and (
            clock.main_step + 1 >= (time.steps or np.inf)
            or clock.time >= (time.end or np.inf) * REACHED
            or clock.injected >= (time.pore_volumes or np.inf) * REACHED
            or (time.stop_at_breakthrough and clock.breakthrough_time is not None)
            or self.is_held()
        )

    def is_held(self) -> bool:
        """Whether forces hold the front, in a run that would otherwise never end."""
        return self.clock.idle > IDLE_STEPS and not (self.time.steps or self.time.end)

    def steps_left(self) -> int | None:
        """How many states are still to be solved, if that is known."""
        steps, clock = self.time.steps, self.clock
        return None if steps is None or clock.start is None else steps - clock.main_step

    def limit(self, dt: float, rate: float) -> float:
        """A step size, or less to end on time."""
        time, clock = self.time, self.clock
        if time.end and clock.main_step >= 0:
            dt = min(dt, time.end - clock.time)
        if time.pore_volumes and clock.main_step >= 0 and rate > 0:
            dt = min(dt, (time.pore_volumes - clock.injected) / rate)
        return dt

    def tick(self, dt: float, rate: float) -> None:
        """Move the clock by a step."""
        self.clock.step += 1
        self.clock.time += dt
        self.clock.injected += rate * dt

    def note_progress(self, surplus: float) -> None:
        """With forces, take what entered in a step beyond the least that counts."""
        self.clock.surplus += surplus - self.clock.surplus / MEMORY
        self.clock.idle = 0 if self.clock.surplus > 0 else self.clock.idle + 1

    def refuse_endless(self, rate: float) -> None:
        """Raise an error if the run waits for a front that will not come."""
        time, clock = self.time, self.clock
        stalled = rate <= 0 if clock.planned is None else clock.idle > IDLE_STEPS
        bounded = time.steps or time.end or (time.pore_volumes and not stalled)
        if clock.start is not None and (bounded or self.finished()):
            return
        awaited = "time.start_at_front" if clock.start is None else "the outlet"
        if stalled:
            raise InputError(
                f"No fluid enters, so the run would wait for ever for a front at {awaited}. "
                "Stop it by time.steps or time.end instead."
            )
        if clock.injected > PATIENCE:
            raise SolverError(
                f"No front has reached {awaited} after {PATIENCE} pore volumes. Check the "
                "concentration of the inlet, or stop the run by time.steps or time.end."
            )
