"""Entities, such as vertices, that several ranks hold copies of."""

from copy import copy

import numpy as np
from mpi4py import MPI

from hpc_mcgms.parallel.routing import Route, range_owner


def sum_below(comm: MPI.Comm, count: int) -> int:
    """The sum of the lower ranks' counts, which is where this rank's range starts. Collective."""
    return MPI.Intracomm(comm).exscan(count) or 0


class SharedIndex:
    """Combines values over all ranks' copies of each global id. Collective.

    The lowest rank that holds an id owns it. After set-up, only ranks that share ids communicate.

    Attributes:
        owned: (n,) whether this rank owns each id.
    """

    def __init__(self, comm: MPI.Comm, ids: np.ndarray, maybe: np.ndarray | None = None) -> None:
        """Find the copies.

        Args:
            comm: The communicator.
            ids: (n,) non-negative global ids, distinct on each rank.
            maybe: (n,) mask that holds at least the shared ids, to save work.
        """
        self.comm = comm
        asked = np.arange(len(ids)) if maybe is None else np.flatnonzero(maybe)
        if comm.size == 1:
            asked = asked[:0]
        route = Route(comm, range_owner(comm, ids[asked])[0])
        _, first, inverse = np.unique(
            route.forward(ids[asked]), return_index=True, return_inverse=True
        )
        home = np.column_stack([route.sources, route.forward(asked)])[first][inverse]
        owner, place = route.backward(home).T
        ghost = owner != comm.rank
        self._ghosts = asked[ghost]
        self._route = Route(comm, owner[ghost])
        self._targets = self._route.forward(place[ghost])
        self.owned = np.ones(len(ids), bool)
        self.owned[self._ghosts] = False

    def extended(self, more: int) -> "SharedIndex":
        """The same with further ids after these, which no other rank has."""
        longer = copy(self)
        longer.owned = np.pad(self.owned, (0, more), constant_values=True)
        return longer

    def reduce(self, values: np.ndarray, op: np.ufunc) -> np.ndarray:
        """Combine (n, ...) values with a ufunc; every copy gets the result. Collective."""
        return self._reduce(np.array(values), op)

    def _reduce(self, values: np.ndarray, op: np.ufunc) -> np.ndarray:
        op.at(values, self._targets, self._route.forward(values[self._ghosts]))
        return self.copied(values)

    def add(self, values: np.ndarray) -> np.ndarray:
        """The sum over copies, in place. Collective."""
        return self._reduce(values, np.add)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """The sum over copies. Collective."""
        return self.reduce(values, np.add)

    def min(self, values: np.ndarray) -> np.ndarray:
        """The least value over copies. Collective."""
        return self.reduce(values, np.minimum)

    def max(self, values: np.ndarray) -> np.ndarray:
        """The greatest value over copies, which for masks is "any". Collective."""
        return self.reduce(values, np.maximum)

    def collect(self, values: np.ndarray) -> np.ndarray:
        """The sum over copies, for the ids that this rank owns. Collective."""
        result = np.array(values)
        np.add.at(result, self._targets, self._route.forward(result[self._ghosts]))
        return result[self.owned]

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """Every copy's value, from those of the ids that this rank owns. Collective."""
        result = np.empty((len(self.owned), *owned.shape[1:]), owned.dtype)
        result[self.owned] = owned
        return self.copied(result)

    def copied(self, values: np.ndarray) -> np.ndarray:
        """Give every copy its owner's value, in place. Collective."""
        values[self._ghosts] = self._route.backward(values[self._targets])
        return values

    @property
    def copies(self) -> np.ndarray:
        """The places of the ids that other ranks have too."""
        return np.union1d(self._ghosts, self._targets)

    def numbering(self) -> np.ndarray:
        """Numbers 0, 1, ... that run through rank 0's owned ids, then rank 1's. Collective."""
        count = int(self.owned.sum())
        return self.spread(sum_below(self.comm, count) + np.arange(count))


def compress(comm: MPI.Comm, ids: np.ndarray) -> tuple[np.ndarray, int]:
    """Each id's place among all ranks' distinct ids, in order, and their count. Collective."""
    route = Route(comm, range_owner(comm, ids)[0])
    distinct, inverse = np.unique(route.forward(ids), return_inverse=True)
    start = sum_below(comm, len(distinct))
    return route.backward(start + inverse), comm.allreduce(len(distinct))
