"""Stop conjugate gradients at an error in the energy norm.

With the preconditioner B, the squared error is at most rᵀBr over the least eigenvalue of BA. The
iteration's coefficients give a Lanczos matrix, whose least eigenvalue nears that from above. A
load that barely stirs the slowest modes hides them for some steps, so a caller who knows of such
modes says how slow they may be.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_mcgms.linalg.petsc import PETSc
from hpc_mcgms.parallel import log

MARGIN = 1.4
"""What the estimate is multiplied by, for the slow modes that a few iterations have not seen."""

LEAST_STEPS = 2
"""One step tells too little of the eigenvalues."""

LEAST_RUN = 8
"""A solve is not paused sooner, since each new start loses what the steps have learnt."""

ROUND_OFF = 1e-28
"""An error with this share of the first energy is round-off, even if no energy is left."""

RESOLVED = 1e-12
"""A step's gain of energy is lost in the round-off of the sum once it is below this share."""

QUIET = 15.0
"""A long solve reports its progress after this many seconds, and as often."""


class EnergyTest:
    """A convergence test for CG from zero, with the natural norm.

    Attributes:
        error: The last estimate, relative to the solution's norm.
        size: The square of that norm.
        gave_up: The last solve ran out of patience, and is of no use.
        pause: A collective function that may end a solve early, at a useful iterate.
        paused: It has done so.
        slowest: The least eigenvalue of BA is taken to be no more than this.
    """

    error, size, gave_up, paused = 0.0, 0.0, False, False
    pause: Callable[[], bool] | None = None
    slowest = np.inf

    def start(self, tolerance: float, energy: float, patience: int | None) -> None:
        """Begin a solve as ``Definite.solve`` says, perhaps to give up after some steps."""
        self._patience, self.gave_up, self._due = patience, False, time.monotonic() + QUIET
        self._tolerance, self._energy, self._least = tolerance, energy, 1.0
        self.paused = False
        self._squares: list[float] = []
        self._gains: list[float] = []

    def __call__(self, ksp: Any, steps: int, norm: float) -> int:
        """PETSc's callback."""
        reasons, gain = PETSc.KSP.ConvergedReason, ksp.getSolution().dot(ksp.getRhs())
        resolved = steps == len(self._gains) and (
            not steps or gain - self._gains[-1] > RESOLVED * gain
        )
        if resolved:
            self._squares.append(norm**2)
            self._gains.append(gain)
            self._least = self._least_eigenvalue() if steps else 1.0
        squared = MARGIN**2 * norm**2 / min(self._least, self.slowest)
        self.size = size = abs(self._energy - gain)
        if norm**2 <= ROUND_OFF * (self._energy + gain):
            self.error = float(np.sqrt(squared / size)) if squared < size else 0.0
            return reasons.CONVERGED_ATOL
        self.error = float(np.sqrt(squared / size)) if size else np.inf
        if steps >= LEAST_STEPS and self.error <= self._tolerance:
            return reasons.CONVERGED_RTOL
        if time.monotonic() > self._due:
            log.info("iteration %d: estimated error %.2g", steps, self.error)
            self._due = time.monotonic() + QUIET
        if steps >= LEAST_RUN and self.pause is not None and self.pause():
            self.paused = True
            return reasons.CONVERGED_ITS
        if steps == self._patience:
            self.gave_up = True
            return reasons.CONVERGED_ITS
        if steps >= ksp.max_it:
            return reasons.DIVERGED_MAX_IT
        return reasons.ITERATING if np.isfinite(norm) else reasons.DIVERGED_NANORINF

    def _least_eigenvalue(self) -> float:
        squares = np.array(self._squares[:-1])
        inverse, beta = squares / np.diff(self._gains), squares[1:] / squares[:-1]
        T = np.diag(inverse + np.r_[0, beta * inverse[:-1]])
        return float(np.linalg.eigvalsh(T + np.diag(np.sqrt(beta) * inverse[:-1], -1))[0])
