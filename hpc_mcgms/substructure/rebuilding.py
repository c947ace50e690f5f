"""Which subdomains to condense again after their coefficients have changed."""

import numpy as np
from mpi4py import MPI

REBUILD_COST = 4.0
"""The work of rebuilding a subdomain and its functions, over that of using it for a step."""

MEMORY = 20
"""The number of steps over which a subdomain's cost is averaged."""


class Rebuilding:
    """Keeps the error from old coefficients within a budget. Collective.

    Attributes:
        cost: For every subdomain of any rank, the recent work of a step for each of its cells.
    """

    def __init__(self, comm: MPI.Comm, subdomain: np.ndarray, count: int) -> None:
        """Take the (m,) subdomain of each cell, and the number of subdomains on all ranks."""
        self._comm, self._subdomain = comm, subdomain
        self._cells = comm.allreduce(np.bincount(subdomain, minlength=count))
        self.cost = np.ones(count)

    def choose(
        self, cells: np.ndarray, errors: np.ndarray | None, allowed: float, urgent: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Choose those with most error for their size, until the rest are within the budget.

        Args:
            cells: The cells whose coefficients differ from those that were condensed.
            errors: The squared energy error that each of them causes, if any is allowed.
            allowed: The squared error that may be left.
            urgent: Cells whose subdomains are rebuilt in any case.

        Returns:
            The mask of the subdomains to rebuild, of all ranks, and the squared error that is left.
        """
        where, count = self._subdomain[cells], len(self.cost)
        sums = np.array([np.bincount(where, weights, count) for weights in (None, errors)], float)
        sums[:, self._subdomain[urgent]] = np.inf
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        rebuilt, error, left = sums[0] > 0, sums[1], 0.0
        if allowed:
            order = np.argsort(error / self._cells, kind="stable")
            kept = order[np.cumsum(error[order]) <= allowed]
            rebuilt[kept], left = False, float(error[kept].sum())
        self.cost += (1 + REBUILD_COST * rebuilt - self.cost) / MEMORY
        return rebuilt, left
