"""The progress of a flood, fine or macroscopic, and the warning that names a stall."""

from collections.abc import Callable, Iterator
from itertools import count

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.case.twophase import TwoPhaseCase
from hpc_mcgms.parallel import log, progress
from hpc_mcgms.parallel.meter import Goal
from hpc_mcgms.workflows.two_phase.schedule import IDLE_STEPS, Clock, Schedule

STALL_STEPS = 300
"""The pace is judged over so many steps. A Haines jump shortens fewer."""

COLLAPSE = 100
"""The time step has collapsed once its mean is this many times less than it has been."""

SLOW = 500_000
"""A flood makes no headway if a pore volume would take more steps."""

Diagnosis = Callable[[bool], str]
"""A stall's likely cause, place and remedy, given whether the front is held. Collective."""


def flood_steps(
    case: TwoPhaseCase, clock: Clock, diagnose: Diagnosis | None, what: str = "steps"
) -> Iterator[int]:
    """Count a flood's steps without end, show its progress, and warn of a stall. Collective.

    Args:
        case: The flood's.
        clock: It is read after each step.
        diagnose: Explains a stall. Without it, none is looked for.
        what: The steps' name in the log.
    """
    schedule = Schedule(case.time, clock)
    is_fed = any(boundary.concentration is not None for boundary in case.boundary.values())
    stalls = _Stalls(schedule, is_fed)
    left = schedule.steps_left()
    before = clock.time

    def status() -> tuple[str, list[Goal]]:
        words = f"time {clock.time:.4g}, Δt {clock.time - before:.2g}"
        return f"{words}, {clock.injected:.3g} pore volumes", _goals(schedule)

    for step in progress(count(clock.step), what, left, status, first=clock.step):
        before = clock.time
        yield step
        if diagnose is not None and (stall := stalls.find()):
            symptom, is_held = stall
            log.warning(
                "The flood has stalled at step %d: %s. %s", clock.step, symptom, diagnose(is_held)
            )


def _goals(schedule: Schedule) -> list[Goal]:
    """The stops ahead. A front breaks through, at the latest, once it has filled the pores."""
    time, clock = schedule.time, schedule.clock
    if clock.start is None:
        return []
    goals = [Goal(left)] if (left := schedule.steps_left()) else []
    if time.end:
        goals.append(Goal(time.end - clock.time))
    if time.pore_volumes:
        goals.append(Goal(time.pore_volumes - clock.injected))
    if time.stop_at_breakthrough:
        goals.append(Goal(1 - clock.injected, is_bound=True))
    return goals


class _Stalls:
    """Judges a flood's pace by its clock alone, so all ranks agree."""

    def __init__(self, schedule: Schedule, is_fed: bool) -> None:
        self._schedule = schedule
        self._is_fed = is_fed
        self._mark = self._reading()
        self._longest = schedule.clock.time / max(schedule.clock.step, 1)
        self._has_collapsed = False
        self._has_crept = False

    def _reading(self) -> np.ndarray:
        clock = self._schedule.clock
        return np.array([clock.step, clock.time, clock.injected, clock.expected or 0.0])

    def find(self) -> tuple[str, bool] | None:
        """A new kind of stall, if one is clear by now: its symptom, and if the front is held."""
        schedule, clock = self._schedule, self._schedule.clock
        if clock.step < self._mark[0] + STALL_STEPS or schedule.finished():
            return None
        last = self._mark
        self._mark = self._reading()
        _, dt, entered, gained = abs(self._mark - last) / STALL_STEPS
        self._longest = max(self._longest, dt)
        if dt * COLLAPSE < self._longest and not self._has_collapsed:
            self._has_collapsed = True
            symptom = f"its time step has collapsed from {self._longest:.2g} to {dt:.2g}"
            return symptom, clock.idle > IDLE_STEPS
        has_arrived = clock.breakthrough_time is not None
        is_awaited = self._is_fed and (not has_arrived or schedule.time.pore_volumes)
        if self._has_collapsed or self._has_crept or not is_awaited:
            return None
        # A front at rest may slosh in and out, and counter-current imbibition has no net inflow.
        headway = max(entered, gained) if has_arrived else gained
        is_slow = headway < 1 / SLOW
        has_ceased = clock.idle > IDLE_STEPS and (is_slow or gained < 2 * entered)
        self._has_crept = has_ceased or (is_slow and not clock.idle)
        if not self._has_crept:
            return None
        amount = f"{headway * STALL_STEPS:.2g} pore volumes in the last {STALL_STEPS} steps"
        return f"it makes no headway, with {amount}", has_ceased or headway < entered / 2


def held_front(
    comm: MPI.Comm, points: np.ndarray, is_inlet: np.ndarray, is_reached: np.ndarray
) -> str:
    """The diagnosis of a front that is held, from two masks of (n, 2) points. Collective."""
    *sums, number = comm.allreduce(np.append(points[is_inlet].sum(axis=0), is_inlet.sum()))
    distance = np.linalg.norm(points - np.divide(sums, max(number, 1)), axis=1)
    place = place_of_greatest(comm, np.where(is_reached, distance, -distance), points)
    return (
        f"Capillarity or weight holds the front, which has reached {place}. Raise the inlet's "
        "pressure to go further."
    )


def place_of_greatest(comm: MPI.Comm, values: np.ndarray, points: np.ndarray) -> str:
    """As text, the one of all ranks' (n, 2) points that has the greatest value. Collective."""
    own = [(values.max(), *points[values.argmax()])] if len(values) else []
    _, x, y = max(comm.allreduce(own))
    return f"({x:.4g}, {y:.4g})"
