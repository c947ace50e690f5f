"""Conductive pieces from each neighbourhood's eigenproblem, matched across neighbourhoods.

Conductive cells of a block belong together if the neighbourhoods of all its corners say so. Such
groups join at the vertices that all those neighbourhoods put into the same piece as the cell. So no
single neighbourhood can merge two pieces, and a piece that leaves one and returns stays whole.
"""

import numpy as np

from hpc_mcgms.continua.indicators import CONTRAST, indicators
from hpc_mcgms.continua.ordering import BACKGROUND, sizes_of
from hpc_mcgms.continua.threshold import SIGNIFICANT, Histogram, conductivity
from hpc_mcgms.linalg.eigenmodes import Eigensolver
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import Route, collective, components, progress

SMALLEST = 4
"""A piece of fewer cells is noise, and goes to the background."""


def spectral_pieces(mesh: Mesh, grid: CoarseGrid, threshold: float) -> np.ndarray:
    """(m,) each cell's piece, or ``BACKGROUND``, as are cells below ``threshold``. Collective."""
    with Eigensolver() as solver:
        if not np.isfinite(threshold):
            return np.full(mesh.cell_count, BACKGROUND)
        votes, held = _ask_neighbourhoods(mesh, grid, _stretched(mesh, threshold), solver)
    cells = np.flatnonzero((votes >= 0).all(axis=1))
    verdicts = np.column_stack([mesh.cell_data["block"][cells], votes[cells]])
    _, first, group = np.unique(verdicts, axis=0, return_index=True, return_inverse=True)
    which, corner = np.nonzero(held[cells])
    vertices, place = np.unique(mesh.cells[cells[which], corner], return_inverse=True)
    ids = np.concatenate([2 * mesh.cell_ids[cells[first]], 2 * mesh.point_ids[vertices] + 1])
    edges = np.column_stack([group[which], len(first) + place])
    keys = np.full(mesh.cell_count, BACKGROUND)
    keys[cells] = components(mesh.comm, ids, edges)[group]
    return np.where(sizes_of(mesh.comm, keys) >= SMALLEST, keys, BACKGROUND)


def _stretched(mesh: Mesh, threshold: float) -> np.ndarray:
    """(m,) kappa over the threshold, to the power that gives typical cells the fixed contrast.

    At a contrast of 100, exchange between close channels is as fast as diffusion along them, and
    the spectrum of kappa itself has no gap. Collective.
    """
    values = conductivity(mesh.cell_data["kappa"])
    logs, low = np.log(values / threshold), values < threshold
    means = [Histogram.of(mesh.comm, values[side]).mean() for side in (low, ~low)]
    width = np.clip(means[1] - means[0], 0.01, np.log(SIGNIFICANT)) / 2
    return np.sqrt(CONTRAST) ** np.clip(logs / width, -1, 1)


def _ask_neighbourhoods(
    mesh: Mesh, grid: CoarseGrid, weight: np.ndarray, solver: Eigensolver
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the eigenproblems, each on a rank that has one of its blocks. Collective.

    Returns:
        (m, 2^d) each cell's piece in the neighbourhood of each corner of its block, or -1; and
        (m, k) whether all of them put each of the cell's vertices into that piece too.
    """
    comm, block = mesh.comm, mesh.cell_data["block"]
    owner = grid.node_owner()

    # Each cell goes once to every rank that has a neighbourhood around it.
    ranks = np.sort(owner[grid.corners(np.arange(len(grid.owner)))], axis=1)
    sent, column = np.nonzero((np.diff(ranks, prepend=-1) > 0)[block])
    route = Route(comm, ranks[block[sent], column])
    corners = mesh.cells[sent]
    ids, x = route.forward(mesh.point_ids[corners]), route.forward(mesh.points[corners])
    weight, blocks = route.forward(weight[sent]), route.forward(block[sent])
    order = np.lexsort((route.forward(mesh.cell_ids[sent]), blocks))
    numbers, starts = np.unique(blocks[order], return_index=True)
    around: dict[int, list[tuple[np.ndarray, int]]] = {}
    for nodes, cells in zip(grid.corners(numbers), np.split(order, starts[1:]), strict=False):
        for corner in np.flatnonzero(owner[nodes] == comm.rank).tolist():
            around.setdefault(nodes[corner], []).append((cells, corner))

    votes, held = np.full((len(ids), 2**mesh.dim), -1, np.int32), np.ones(ids.shape, bool)
    with collective(comm):
        for parts in progress(around.values(), "finding continua"):
            cells = np.concatenate([part for part, _ in parts])
            high = weight[cells] >= 1
            if high.any():
                local = np.unique(ids[cells], return_inverse=True)[1].reshape(len(cells), -1)
                chi = indicators(solver, local, x[cells], weight[cells])
                means = sum(chi[vertices] for vertices in local[high].T) / local.shape[1]
                piece = np.where(means.max(axis=1) > 0.5, means.argmax(axis=1), -1)
                column = np.concatenate([np.full(len(part), c) for part, c in parts])
                votes[cells[high], column[high]] = piece
                held[cells[high]] &= chi.argmax(axis=1)[local[high]] == piece[:, None]

    all_votes = np.full((len(block), 2**mesh.dim), -1, np.int32)
    all_held = np.ones(mesh.cells.shape, bool)
    np.maximum.at(all_votes, sent, route.backward(votes))
    np.logical_and.at(all_held, sent, route.backward(held))
    return all_votes, all_held
