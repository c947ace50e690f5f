"""Cells that meet only at a corner or an edge, and must not share a vertex there."""

from functools import cache

import numpy as np
from mpi4py import MPI

from hpc_mcgms.mesh.connectivity import across_facets
from hpc_mcgms.mesh.mesh import FACETS, Mesh
from hpc_mcgms.mesh.voxels import Voxels
from hpc_mcgms.parallel import components
from hpc_mcgms.parallel.graph import local_components


def part_pinches(mesh: Mesh) -> Mesh:
    """Give each fan of cells its own copy of a vertex where fans only touch. Collective.

    A fan is joined through facets. A continuous function would leak from one to the next. A mesh
    with no such vertex is returned as it is.
    """
    if mesh.is_full_box():
        return mesh
    comm, local, doubtful = mesh.comm, FACETS[mesh.cell_type], _doubtful(mesh)
    if not comm.allreduce(bool(doubtful.any()), op=MPI.LOR):
        return mesh
    cells = mesh.points_of(near := mesh.cells_at(doubtful))
    corners = 8 * mesh.cell_ids[near, None] + cells.argsort(axis=1).argsort(axis=1)
    corners[~doubtful[cells]] = -1
    # The cells on both sides of a facet list their corners in the order of its vertices.
    own = np.take_along_axis(corners[:, local], cells[:, local].argsort(axis=2), 2)
    other = across_facets(comm, mesh.cell_type, mesh.point_ids[cells], own)
    pairs = np.column_stack([own[other >= 0], other[other >= 0]])
    cell, corner = np.nonzero(corners >= 0)
    nodes = np.union1d(corners[cell, corner], pairs)
    fans = components(comm, nodes, np.searchsorted(nodes, pairs))
    fan, vertex = fans[np.searchsorted(nodes, corners[cell, corner])], cells[cell, corner]
    last = np.zeros(mesh.point_count, np.int64)
    np.maximum.at(last, vertex, fan)
    several = np.zeros(mesh.point_count, bool)
    several[vertex[mesh.shared.max(last)[vertex] > fan]] = True
    pinched = mesh.shared.max(several)[vertex]
    return mesh.split(near[cell[pinched]], corner[pinched], fan[pinched])


def _doubtful(mesh: Mesh) -> np.ndarray:
    """(n,) a mask of the vertices that may have several fans. Collective."""
    if not isinstance(mesh, Voxels):
        return mesh.vertices_on(mesh.exterior | mesh.cell_data.get("walls", 0))
    brick = mesh.brick
    present, around = brick.marked(brick.sites).view(np.uint8), np.zeros(brick.size, np.uint8)
    for corner, step in enumerate(brick.corners):
        around[step:] |= present[: brick.size - step] * np.uint8(1 << corner)
    return _is_pinched(mesh.dim)[mesh.shared.sum(around[mesh.vertices.sites])]


@cache
def _is_pinched(d: int) -> np.ndarray:
    """For each set of the 2^d voxels around a vertex, as bits, whether it is in several parts."""
    k = 2**d
    present = (np.arange(2**k)[:, None] >> np.arange(k) & 1).ravel() > 0
    pairs = np.concatenate([np.flatnonzero(present)[:, None] ^ [0, 1 << a] for a in range(d)])
    label = local_components(len(present), pairs[present[pairs[:, 1]]])
    firsts = np.unique(label, return_index=True)[1]
    return np.bincount(firsts[present[firsts]] // k, minlength=2**k) > 1
