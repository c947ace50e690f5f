"""Connected components of a graph that is spread over ranks."""

import numpy as np
from mpi4py import MPI

from hpc_mcgms.parallel.shared import SharedIndex


def components(
    comm: MPI.Comm, ids: np.ndarray, edges: np.ndarray, shared: SharedIndex | None = None
) -> np.ndarray:
    """Label each node by the least global id in its component. Collective.

    Args:
        comm: The communicator.
        ids: (n,) global ids of this rank's nodes. Copies of an id on other ranks are the same node.
        edges: (e, 2) this rank's edges, as indices into ``ids``.
        shared: The ``SharedIndex`` of ``ids``, if there is one already.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    n = len(ids)
    graph = coo_array((np.ones(len(edges), bool), (edges[:, 0], edges[:, 1])), shape=(n, n))
    count, piece = connected_components(graph, directed=False)
    shared = shared or SharedIndex(comm, ids)
    labels = np.asarray(ids, np.int64)
    while True:
        least = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(least, piece, labels)
        labels = shared.min(least[piece])
        if not comm.allreduce(bool((labels != least[piece]).any()), op=MPI.LOR):
            return labels
