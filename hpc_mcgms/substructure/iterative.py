"""Subdomains that never form their Schur complement, which in 3D is dense and large."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from hpc_mcgms import _core
from hpc_mcgms.linalg.definite import Definite, Stored
from hpc_mcgms.linalg.frontal import ELIMINATE, Factor
from hpc_mcgms.linalg.sparse import Sum
from hpc_mcgms.parallel import SharedIndex
from hpc_mcgms.substructure.subdomain import Elements, Layout

TOLERANCE = 1e-13
"""A Schur complement loses as many digits as the contrast has, so solves go down to round-off."""


class _Implicit(ABC):
    """A ``Subdomain`` that keeps its sparse matrix. A load's interior is the response itself."""

    schur = None

    def __init__(self, layout: Layout) -> None:
        self.layout, self._inside = layout, layout.role == ELIMINATE

    @classmethod
    def many(cls, layouts: Sequence[Layout]) -> list[Self]:
        """They share nothing."""
        return list(map(cls, layouts))

    def update(self, elements: Elements) -> None:
        """Assemble the matrix."""
        self.close()
        n, self._elements = len(self._inside), elements
        starts, columns, values = _core.assemble(self.layout.dofs, *elements, n)
        self._A = csr_array((values.copy(), columns.copy(), starts.astype(np.int32)), (n, n))

    @abstractmethod
    def _respond(self, loads: np.ndarray) -> np.ndarray:
        """The solutions under a zero trace."""

    @abstractmethod
    def close(self) -> None:
        """Free the solver. It is built again if it is needed."""

    def _harmonic(self, traces: np.ndarray) -> np.ndarray:
        u = np.zeros((len(self._inside), *traces.shape[1:]))
        u[self.layout.kept] = traces
        return u - self._respond(self._A @ u) if traces.any() else u

    def apply(self, traces: np.ndarray) -> np.ndarray:
        """The forces on the traces of their harmonic extensions."""
        return (self._A @ self._harmonic(traces))[self.layout.kept]

    def diagonal(self) -> np.ndarray:
        """That of A on the trace."""
        return self._A.diagonal()[self.layout.kept]

    def condense(self, loads: np.ndarray) -> np.ndarray:
        """Solve under a zero trace."""
        u, kept = self._respond(loads), self.layout.kept
        loads[kept] -= (self._A @ u)[kept]
        loads[self._inside] = u[self._inside]
        return loads

    def extend(self, interiors: np.ndarray) -> np.ndarray:
        """Add the traces' harmonic extensions."""
        interiors[self._inside] += self._harmonic(interiors[self.layout.kept])[self._inside]
        return interiors

    def weigh(self, interiors: np.ndarray) -> np.ndarray:
        """The loads that the responses answer."""
        return (self._inside * (self._A @ (self._inside * interiors.T).T).T).T


class Sparse(_Implicit):
    """It factors its interior alone, which takes a twentieth of a direct one's memory in 3D."""

    _factor: Factor | None = None

    def _respond(self, loads: np.ndarray) -> np.ndarray:
        if self._factor is None:
            self._factor = self.layout.interior_plan.factor(*self._elements)[0]
        return self._factor.solve(np.ascontiguousarray((self._inside * loads.T).T))

    def close(self) -> None:
        """Forget the factor."""
        self._factor = None


class Iterative(_Implicit):
    """It takes the multilevel solver, with the prefix ``-local_interior_``."""

    _solver: Definite | None = None

    def _respond(self, loads: np.ndarray) -> np.ndarray:
        if self._solver is None:
            alone = SharedIndex(MPI.COMM_SELF, np.arange(len(self._inside)))
            matrix = Stored(alone, ~self._inside, Sum(self.layout.dofs, *self._elements))
            self._solver = Definite(alone, matrix, "local_interior_")
        columns = [self._solver.solve(load, TOLERANCE) for load in np.atleast_2d(loads.T)]
        return np.transpose(columns).reshape(loads.shape)

    def close(self) -> None:
        """Free the levels."""
        if self._solver is not None:
            self._solver.close()
            self._solver = None
