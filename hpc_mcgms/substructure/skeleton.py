"""The problem that is left on the subdomains' traces once their interiors are eliminated."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from hpc_mcgms.parallel import SharedIndex
from hpc_mcgms.ragged import SPARSE, Segments, summed
from hpc_mcgms.substructure.subdomain import Subdomain


class Skeleton:
    """This rank's subdomains, joined along their traces. Creation is collective.

    Values are *skeleton vectors*: a row for each unknown, equal on all ranks that hold it. Loads
    and residuals are *split vectors*: each of this rank's subdomains' traces in turn, so that an
    unknown's load is the sum of several entries.

    Attributes:
        ids: The global id of each row.
        index: The rows of each subdomain's trace. It may name other ranks' subdomains too.
        subdomains: This rank's subdomains, by number.
        rows: The row of each entry of a split vector.
        spans: Each subdomain's slice of a split vector.
        touched, reached: The subdomains on which a split, or a skeleton, vector is not zero.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        ids: np.ndarray,
        index: Mapping[int, np.ndarray],
        subdomains: Mapping[int, Subdomain],
    ) -> None:
        self.comm, self.ids, self.index, self.subdomains = comm, ids, index, subdomains
        self.shared = SharedIndex(comm, ids)
        own = Segments({number: index[number] for number in subdomains})
        self.rows, self.spans, self.touched = own.rows, own.spans, own.touched
        self.reached = own.reached

    def zeros(self) -> np.ndarray:
        """A skeleton vector of zeros."""
        return np.zeros(len(self.ids))

    def no_load(self) -> np.ndarray:
        """A split vector of zeros."""
        return np.zeros(len(self.rows))

    def assemble(self, split: np.ndarray) -> np.ndarray:
        """The skeleton vector that sums a split one. Collective."""
        some = self.touched(split)
        if SPARSE * len(some) >= len(self.spans):
            return self.shared.add(summed(self.rows, split, len(self.ids)))
        x = self.zeros()
        for number in some:
            x[self.index[number]] += split[self.spans[number]]
        return self.shared.add(x)

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """The split vector S x."""
        forces = self.no_load()
        for number in self.reached(x):
            forces[self.spans[number]] = self.subdomains[number].apply(x.take(self.index[number]))
        return forces

    def dot(self, x: np.ndarray, *loads: np.ndarray) -> np.ndarray:
        """The work of each of some split vectors on a skeleton vector. Collective."""
        traces = x.take(self.rows)
        work = np.array([load @ traces for load in loads])
        self.comm.Allreduce(MPI.IN_PLACE, work)
        return work
