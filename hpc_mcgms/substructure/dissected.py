"""The direct solver of a small coarse system, which takes one message for each solve.

Each rank eliminates the unknowns that only its subdomains have. The few that are left lie between
the ranks, and each rank factors a copy of their dense system.
"""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from hpc_mcgms.linalg.frontal import ELIMINATE, KEEP, Plan
from hpc_mcgms.parallel import SharedIndex

MOST_SHARED, MOST_UNKNOWNS = 1500, 50_000
"""Beyond so many unknowns between the ranks, or in all, MUMPS is quicker."""

VANISHING = 1e-15
"""A pivot with this share of its diagonal is round-off, and its function is left out."""


class Dissected:
    """Solves with a positive sum of the subdomains' matrices. All methods are collective."""

    def __init__(
        self, shared: SharedIndex, columns: Sequence[np.ndarray], positions: np.ndarray
    ) -> None:
        """Take the copies of the unknowns, and each subdomain's unknowns and place in a grid."""
        self._comm, between = shared.comm, shared.copies
        number = shared.numbering()[between]
        every = np.unique(np.concatenate(self._comm.allgather(number)))
        self._places, self._count = every.searchsorted(number), len(every)
        role = np.full(len(shared.owned), ELIMINATE)
        role[between] = KEEP
        self._plan = Plan(columns, positions, role) if len(columns) else None
        whole = np.arange(self._count)[None]
        self._between = Plan(whole, np.zeros((1, 1)), np.full(self._count, ELIMINATE))

    @staticmethod
    def suits(shared: SharedIndex, size: int) -> bool:
        """Whether a system is small enough."""
        between = shared.comm.allreduce(int(shared.owned[shared.copies].sum()))
        return size <= MOST_UNKNOWNS and between <= MOST_SHARED

    def update(self, matrices: Sequence[np.ndarray]) -> None:
        """Factor each subdomain's matrix."""
        S = np.zeros((1, self._count, self._count))
        if self._plan is not None:
            self._own, part = self._plan.factor(matrices, negligible=VANISHING)
            S[0][np.ix_(self._places, self._places)] = part
        self._comm.Allreduce(MPI.IN_PLACE, S)
        self._shared = self._between.factor(S, negligible=VANISHING)[0]

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The solution for this rank's part of an (n,) or (n, r) load."""
        x, between = np.array(load, order="C"), np.zeros((self._count, *load.shape[1:]))
        if self._plan is not None:
            between[self._places] = self._own.forward(x)[self._plan.kept]
        self._comm.Allreduce(MPI.IN_PLACE, between)
        if self._plan is not None:
            x[self._plan.kept] = self._shared.solve(between)[self._places]
            self._own.backward(x)
        return x
