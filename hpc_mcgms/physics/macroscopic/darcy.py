"""The macroscopic flow with one pressure and no gradient terms: the paper's (25).

The velocities are eliminated, which leaves ∇·U = 0 for U = k λ (Σ fᵢ (bᵢ - ∇Pᵢ)), where Pᵢ is the
pressure of phase 1, plus the capillary pressure in phase 2.
"""

import numpy as np

from hpc_mcgms.physics.macroscopic.closure import State
from hpc_mcgms.physics.macroscopic.continuity import Continuity
from hpc_mcgms.physics.macroscopic.problem import Flow, Problem


class Darcy:
    """All is collective; ``close`` it on every rank.

    Attributes:
        unknowns: Their number on all ranks.
        steps: The most transport steps for which a flow may be kept.
        change: And by about how much a block's saturation may change meanwhile.
    """

    change = np.inf

    def __init__(self, problem: Problem) -> None:
        self._problem, grid = problem, problem.grid
        # Weight turns the fluid over, as fast as it drifts; but not in a single row of blocks.
        self.unknowns, self.steps = (
            grid.count,
            2 if problem.has_weight and min(grid.shape) > 1 else 1000,
        )
        self._continuity = Continuity(problem)

    def solve(self, state: State) -> Flow:
        """The flow of a state."""
        problem, grid = self._problem, self._problem.grid
        conductance, shares = problem.on_faces(state)
        capillary = state.column("capillary_pressure")
        drop = np.vecdot(shares, problem.head) + shares[:, 1] * grid.drops(capillary)
        drop[grid.doors] -= grid.outward * problem.doors.pressure
        flux = conductance * drop
        given = grid.outward * problem.doors.flux
        flux[grid.doors] = np.where(problem.doors.held, flux[grid.doors], given)
        p = self._continuity.balance(flux, conductance)
        pressure = p[:, None] + capillary[:, None] * [0, 1, 0]
        drive = problem.head if problem.drifts else np.zeros((0, 3))
        return Flow(flux, pressure, drive)

    def close(self) -> None:
        """Free the PETSc objects."""
        self._continuity.close()
