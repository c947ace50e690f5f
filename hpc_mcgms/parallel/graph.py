"""Connected components of a graph that is spread over ranks."""

import numpy as np
from mpi4py import MPI

from hpc_mcgms import _core
from hpc_mcgms.parallel.shared import SharedIndex


def local_components(n: int, edges: np.ndarray) -> np.ndarray:
    """Label n nodes 0, 1, ... by their component under (e, 2) edges, in order of first nodes."""
    root = np.arange(n, dtype=np.int32)
    _core.join_pieces(root, edges)
    _core.find_roots(root)
    return (np.cumsum(root == np.arange(n), dtype=np.int32) - 1)[root]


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
    piece = local_components(len(ids), edges)
    shared = shared or SharedIndex(comm, ids)
    labels = np.asarray(ids, np.int64)
    while True:
        least = np.full(piece.max(initial=0) + 1, np.iinfo(np.int64).max)
        np.minimum.at(least, piece, labels)
        labels = shared.min(least[piece])
        if not comm.allreduce(bool((labels != least[piece]).any()), op=MPI.LOR):
            return labels
