"""A positive matrix, by PETSc's conjugate gradients with the multilevel cycle."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import SolverError
from hpc_mcgms.linalg.krylov import CG, matrix_free
from hpc_mcgms.linalg.multilevel import hierarchy
from hpc_mcgms.linalg.petsc import PETSc
from hpc_mcgms.linalg.solvers import CHOLESKY, Solver
from hpc_mcgms.linalg.sparse import Sum
from hpc_mcgms.linalg.stopping import EnergyTest
from hpc_mcgms.parallel import SharedIndex, log

_REASONS = PETSc.KSP.ConvergedReason
_BREAKDOWNS = _REASONS.DIVERGED_INDEFINITE_PC, _REASONS.DIVERGED_INDEFINITE_MAT

PATIENCE = 250
"""Most media take 10 to 40 iterations to round-off. Extreme anisotropy can take thousands."""

LARGEST_DIRECT = 500_000
"""Up to this many unknowns, a slower solve is done by factors: a few gigabytes in 3D."""


class Operator(Protocol):
    """A positive matrix with its levels. Its methods are collective.

    Attributes:
        rows: (n,) the row of each unknown in this rank's vectors; -1 if it is held or not owned.
        length: That of those vectors, whose other rows are zero.
        unit: The matrix is in multiples of this.
        sizes: The unknowns of each level.
    """

    rows: np.ndarray
    length: int
    unit: float
    sizes: list[int]

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """Set y to the product."""

    def precondition(self, load: np.ndarray, out: np.ndarray) -> None:
        """Set ``out`` to an approximate solution, by a symmetric positive map."""


class Stored:
    """The ``Operator`` of any sum of small matrices. Creation is collective."""

    unit = 1.0

    def __init__(self, shared: SharedIndex, held: np.ndarray, matrix: Sum) -> None:
        """Take the (n,) unknowns that are zero, alike on all copies."""
        self.A, free = matrix.assembled(shared, held), ~held & shared.owned
        self.rows, self.length = np.where(free, np.cumsum(free) - 1, -1), self.A.halo.owned
        levels, self._x = hierarchy(self.A), np.zeros(self.A.halo.size)
        self.cycle: Callable[[np.ndarray], np.ndarray] = levels.cycle
        self.sizes = levels.sizes

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """With the other ranks' values."""
        rows, halo = self.A
        if halo.comm.size > 1:
            self._x[: halo.owned] = x
            x = halo.fill(self._x)
        rows.multiply(x, y)

    def precondition(self, load: np.ndarray, out: np.ndarray) -> None:
        """One cycle."""
        out[:] = self.cycle(load)


class Definite:
    """Solves for the unknowns that are not held at zero. Collective; ``close`` it on every rank.

    Attributes:
        sizes: The unknowns of each level.
        iterations: Those of the last solve.
        error: Its estimated relative error in the energy norm.
        energy: What the square of that is relative to.
        test: What ends a solve.
    """

    iterations, error, energy = 0, 0.0, 0.0

    def __init__(
        self,
        shared: SharedIndex,
        operator: Operator,
        prefix: str = "multilevel_",
        *,
        may_factor: bool = True,
    ) -> None:
        """Take the copies of this rank's n unknowns, their matrix, and the options' prefix.

        If it ``may_factor``, a slow ``Stored`` matrix has its cycle replaced until ``close``.
        """
        self._may_factor = may_factor
        self._shared, self._operator, self._prefix = shared, operator, prefix
        self.sizes = operator.sizes
        self._solver = matrix_free(shared.comm, operator, prefix, CG, "multilevel solver")
        self.test, self._solvers = EnergyTest(), [self._solver]
        self._solver.ksp.setConvergenceTest(self.test)

    def solve(self, load: np.ndarray, tolerance: float, energy: float = 0.0) -> np.ndarray:
        """The (n,) solution for this rank's part of a load.

        Args:
            load: (n,) the load.
            tolerance: The error in the energy norm, relative to the solution's.
            energy: If the solution corrects a function that holds Dirichlet data, that one's
                energy. The error is then relative to their sum, which may have far less.

        Raises:
            SolverError: The iteration has not converged.
        """
        operator, shared = self._operator, self._shared
        padded = np.zeros(operator.length + 1)
        padded[operator.rows] = shared.sum(load)
        vector, padded[-1] = padded[:-1], 0
        # A cycle in single precision needs numbers of moderate size.
        size = shared.comm.allreduce(max(padded.max(), -padded.min()), MPI.MAX) or 1.0
        vector /= size
        scale = size / operator.unit
        np.multiply(self._iterate(vector, tolerance, energy / size / scale), scale, out=vector)
        self.iterations, self.error = self._solver.ksp.getIterationNumber(), self.test.error
        self.energy = self.test.size * size * scale
        return shared.copied(padded.take(operator.rows))

    def _iterate(self, load: np.ndarray, tolerance: float, energy: float) -> np.ndarray:
        stored = self._operator if isinstance(self._operator, Stored) and self._may_factor else None
        may_factor = stored and self.sizes[0] <= LARGEST_DIRECT and len(self._solvers) == 1
        self.test.start(tolerance, energy, PATIENCE if may_factor else None)
        try:
            solution = self._solver.solve(load)
            if not self.test.gave_up:
                return solution
        except SolverError:
            if not may_factor or self._solver.ksp.getConvergedReason() not in _BREAKDOWNS:
                raise
        assert stored is not None
        log.debug("The multilevel solver is slow on this medium, which is factored instead.")
        direct = Solver(stored.A.to_petsc(), f"{self._prefix}direct_", CHOLESKY, "fine solver")
        self._solvers.append(direct)
        stored.cycle = direct.solve
        self.test.slowest = np.inf
        return self._iterate(load, tolerance, energy)

    def close(self) -> None:
        """Free the PETSc objects."""
        while self._solvers:
            self._solvers.pop().close()
