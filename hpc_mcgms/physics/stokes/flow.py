"""A flow field, and what a time stepper asks of the solver that gives it one."""

from typing import NamedTuple, Protocol

import numpy as np

Rows = dict[str, np.ndarray]
"""A part of a run's state, as arrays (m, ...) by cell."""


class Flow(NamedTuple):
    """A flow field by cell: the velocity (m, 6, 2) and the pressure (m, 3) at its nodes."""

    velocity: np.ndarray
    pressure: np.ndarray


class Forcing(NamedTuple):
    """What the fluids add to the problem in one step.

    Attributes:
        loads: (m, 12) to each cell's load.
        cells: Some cells, ascending.
        matrices: (cells, 12, 12) to their μ A.
    """

    loads: np.ndarray
    cells: np.ndarray
    matrices: np.ndarray

    @classmethod
    def of_loads(cls, loads: np.ndarray) -> "Forcing":
        """One that adds only these (m, 6, 2) loads."""
        return cls(loads.reshape(-1, 12), np.zeros(0, int), np.zeros((0, 12, 12)))


def is_phase_2(concentration: np.ndarray) -> np.ndarray:
    """The indicator ψ₂ of the paper's (16) and (40)."""
    return concentration >= 0.5


class FlowSolver(Protocol):
    """Solves one Stokes problem for any viscosity. All is collective; ``close`` it on every rank.

    It is created from the problem, the coarse grid, the case's ``basis`` table and the timers.

    Attributes:
        phase: The name that its time goes under.
        readings: What it says of its last solve, for the history.
        probes_cheaply: Whether a ``probe`` with the last viscosities costs little beside a solve.
    """

    phase: str
    readings: dict[str, float]
    probes_cheaply: bool = False

    def solve(
        self, mu: np.ndarray, continuum: np.ndarray, count: int, forcing: Forcing | None
    ) -> Flow:
        """The flow for (m,) viscosities, given the target's continua and their number."""

    def single(self) -> Flow:
        """The flow of one fluid of unit viscosity."""

    def probe(self, mu: np.ndarray, forcing: Forcing | None) -> Flow:
        """A flow aside from the run's, on which no later ``solve`` depends."""

    def state(self) -> Rows:
        """What later solves depend on."""
        return {}

    def restore(self, rows: Rows) -> None:
        """Continue from the ``state`` among some rows, if it is there."""
        return

    def cost(self) -> np.ndarray | None:
        """(m,) each cell's recent work, if moving blocks between ranks can even it out."""
        return None

    def close(self) -> None:
        """Free the PETSc objects."""
