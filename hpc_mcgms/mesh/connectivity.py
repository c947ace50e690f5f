"""Which cells and facets touch, across ranks."""

import numpy as np
from mpi4py import MPI

from hpc_mcgms import _core
from hpc_mcgms.mesh.mesh import FACETS, Mesh
from hpc_mcgms.parallel import Route, components
from hpc_mcgms.parallel.routing import range_owner


def facet_neighbours(
    comm: MPI.Comm, cell_type: str, corners: np.ndarray, ids: np.ndarray
) -> np.ndarray:
    """(m, facets) the global id of the cell across each facet, or -1. Collective.

    Args:
        comm: The communicator.
        cell_type: A key of ``FACETS``.
        corners: (m, k) global ids of each cell's vertices.
        ids: (m,) global ids of the cells.
    """
    facets = len(FACETS[cell_type])
    return across_facets(comm, cell_type, corners, np.repeat(ids[:, None], facets, axis=1))


def across_facets(
    comm: MPI.Comm, cell_type: str, corners: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Swap (m, facets, ...) whole numbers between both sides of each facet; else -1. Collective."""
    local = FACETS[cell_type]
    keys = np.sort(corners[:, local], axis=2).reshape(-1, local.shape[1])[:, :3]
    return twins(comm, keys, values.reshape(len(keys), *values.shape[2:])).reshape(values.shape)


def twins(comm: MPI.Comm, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values of the one other row, on any rank, with the same keys; else -1. Collective."""
    route = Route(comm, range_owner(comm, keys[:, 0])[0])
    keys, values = route.forward(keys), route.forward(values)
    order = np.lexsort(keys.T)
    twin = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))
    other = np.full(values.shape, -1, np.int64)
    other[order[twin]], other[order[twin + 1]] = values[order[twin + 1]], values[order[twin]]
    return route.backward(other)


def exterior_bits(comm: MPI.Comm, cell_type: str, corners: np.ndarray) -> np.ndarray:
    """``Mesh.exterior`` for cells given by (m, k) global vertex ids. Collective."""
    lone = facet_neighbours(comm, cell_type, corners, np.zeros(len(corners), np.int64)) < 0
    return np.packbits(lone, axis=1, bitorder="little")[:, 0]


def pieces(mesh: Mesh, among: np.ndarray | None = None, *, by_facet: bool = False) -> np.ndarray:
    """Label connected sets of cells, the same way on any number of ranks. Collective.

    Args:
        mesh: The mesh.
        among: (m,) mask of the cells to connect; all by default. The rest get the label -1.
        by_facet: Connect cells only through facets, not through single vertices.

    Returns:
        (m,) labels: the least vertex id in each piece, or with ``by_facet`` its least cell id.
    """
    chosen = np.arange(mesh.cell_count) if among is None else np.flatnonzero(among)
    labels = np.full(mesh.cell_count, -1, np.int64)
    if by_facet:
        own, corners = mesh.cell_ids[chosen], mesh.point_ids[mesh.cells[chosen]]
        across = facet_neighbours(mesh.comm, mesh.cell_type, corners, own)
        pairs = np.column_stack([own[np.nonzero(across >= 0)[0]], across[across >= 0]])
        ids = np.union1d(own, pairs)
        found = components(mesh.comm, ids, np.searchsorted(ids, pairs))
        labels[chosen] = found[np.searchsorted(ids, own)]
    else:
        first, found = point_pieces(mesh, among)
        labels[chosen] = found[first[chosen]]
    return labels


def point_pieces(
    mesh: Mesh, among: np.ndarray | None = None, merged: tuple[np.ndarray, np.ndarray] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """(m,) a point of each cell, and (n,) the least id in each point's piece. Collective.

    Args:
        mesh: The mesh.
        among: (m,) mask of the cells that connect their points; all by default.
        merged: Some points, and for each the id of another of them, on any rank, that it joins.
    """
    root, first = np.arange(mesh.point_count, dtype=np.int32), np.empty(mesh.cell_count, np.int32)
    for cells in mesh.chunks():
        points = mesh.points_of(cells)
        first[cells] = points[:, 0]
        _core.join_pieces(root, points if among is None else points[among[cells]])
    _core.find_roots(root)

    # Only the points that lead elsewhere, and their roots, need to be looked at together.
    ids, (some, targets) = mesh.point_ids, merged or np.zeros((2, 0), int)
    border = np.r_[mesh.shared.copies, some]
    pairs = np.column_stack([ids[np.r_[border, some]], np.r_[ids[root[border]], targets]])
    nodes, edges = np.unique(pairs, return_inverse=True)
    least = ids.copy()
    found = components(mesh.comm, nodes, edges.reshape(-1, 2))
    least[root[border]] = found[nodes.searchsorted(ids[border])]
    return first, least[root]


def by_size(
    comm: MPI.Comm, piece: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """All ranks' labels, from the largest, and their counts or summed weights. Collective."""
    labels, place = np.unique(piece, return_inverse=True)
    parts = comm.allgather((labels, np.bincount(place, weights)))
    labels, place = np.unique(np.concatenate([some for some, _ in parts]), return_inverse=True)
    sizes = np.bincount(place, np.concatenate([sizes for _, sizes in parts]))
    order = np.argsort(-sizes, kind="stable")
    return labels[order], sizes[order]
