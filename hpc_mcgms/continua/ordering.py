"""From any sets of cells to continua 0, 1, ..., in an order that no partition changes."""

import numpy as np
from mpi4py import MPI

from hpc_mcgms.continua.threshold import conductivity
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import Route
from hpc_mcgms.parallel.routing import range_owner

BACKGROUND, REST = -1, -2
"""The keys of the cells in no set, and of the sets that share a continuum."""


def sizes_of(comm: MPI.Comm, keys: np.ndarray) -> np.ndarray:
    """(m,) how many cells on all ranks have each cell's key; 0 for a negative key. Collective."""
    distinct, place, counts = np.unique(keys, return_inverse=True, return_counts=True)
    route = Route(comm, range_owner(comm, np.maximum(distinct, 0))[0])
    arrived = np.unique(route.forward(distinct), return_inverse=True)[1]
    totals = np.bincount(arrived, route.forward(counts)).astype(np.int64)
    return (route.backward(totals[arrived]) * (distinct >= 0))[place]


def rank_sets(mesh: Mesh, keys: np.ndarray, most: int) -> tuple[np.ndarray, list[int]]:
    """Number sets of cells by their mean of log kappa, and equal ones by key. Collective.

    Args:
        mesh: The mesh.
        keys: (m,) each cell's set, or ``BACKGROUND``.
        most: Beyond this many continua, the sets with the fewest cells share the key ``REST``.

    Returns:
        (m,) int32 labels, and the key of each label.
    """
    comm = mesh.comm
    distinct, first, place = np.unique(keys, return_index=True, return_inverse=True)
    sizes = sizes_of(comm, keys)[first]
    own = [
        (-int(sizes[i]), int(distinct[i])) for i in np.argsort(-sizes, kind="stable")[: most + 2]
    ]
    largest = [key for _, key in sorted(set().union(*comm.allgather(own))) if key >= 0]
    room = most - comm.allreduce(bool((distinct < 0).any()), op=MPI.LOR)
    kept = np.array([REST, BACKGROUND, *sorted(largest[: room - (len(largest) > room)])])
    index = np.where(np.isin(distinct, kept), np.searchsorted(kept, distinct), 0)[place]

    # Sums of integers are exact, whatever their order.
    logs = np.rint(4096 * np.log(conductivity(mesh.cell_data["kappa"])))
    sums = np.array([np.bincount(index, w, len(kept)) for w in (None, logs)], float)
    comm.Allreduce(MPI.IN_PLACE, sums)
    used = np.flatnonzero(sums[0])
    order = used[np.lexsort((used, kept[used] == REST, sums[1, used] / sums[0, used]))]
    label = np.zeros(len(kept), np.int32)
    label[order] = np.arange(len(order))
    return label[index], kept[order].tolist()
