"""A symmetric system whose pattern is fixed: a sum of small matrices, with a direct solver."""

from collections.abc import Sequence

import numpy as np

from hpc_mcgms.linalg.solvers import CHOLESKY, Options, Solver, allocate, fill, prefixed
from hpc_mcgms.parallel import SharedIndex, sum_below
from hpc_mcgms.ragged import summed

PREFIX = "macroscopic_"

_PIVOTED: Options = CHOLESKY | {"mat_mumps_icntl_14": 200, "mat_mumps_icntl_10": -1}
_SMALL: Options = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_ordering_type": "nd",
    "pc_factor_zeropivot": 0,
}


class System:
    """All is collective; ``close`` it on every rank."""

    def __init__(
        self, shared: SharedIndex, held: np.ndarray, dofs: Sequence[np.ndarray], positive: bool
    ) -> None:
        """Take the n unknowns' copies, a mask of the given ones, and each term's (m, k)."""
        self._shared, self._held, self._dofs = shared, held, dofs
        self._free = shared.owned & ~held
        number = np.full(len(held), -1)
        count = int(self._free.sum())
        number[self._free] = sum_below(shared.comm, count) + np.arange(count)
        number = shared.copied(number)
        A = allocate(shared.comm, count, [number[d] for d in dofs])
        options = _SMALL if positive else _PIVOTED
        if positive and shared.comm.size > 1:
            options = {"ksp_type": "preonly", "pc_type": "redundant"} | prefixed(
                "redundant_", _SMALL
            )
        self._A, self._solver = A, Solver(A, PREFIX, options, "macroscopic flow solver")

    def solve(
        self, matrices: Sequence[np.ndarray], load: np.ndarray, given: np.ndarray
    ) -> np.ndarray:
        """The (n,) solution, for the terms' (m, k, k) matrices and this rank's part of a load."""
        x = given * self._held
        for dofs, terms in zip(self._dofs, matrices, strict=True):
            load = load - summed(dofs, terms @ x[dofs, None], len(load))
        self.update(matrices)
        return x + self.respond(load)

    def update(self, matrices: Sequence[np.ndarray]) -> None:
        """Take the terms' (m, k, k) matrices."""
        fill(self._A, matrices)

    def respond(self, load: np.ndarray) -> np.ndarray:
        """The (n,) solution with the last matrices, and with zero as the given values."""
        x = np.zeros(len(load))
        x[self._free] = self._solver.solve(self._shared.sum(load)[self._free])
        return self._shared.copied(x)

    def close(self) -> None:
        """Free the PETSc objects."""
        self._solver.close()
