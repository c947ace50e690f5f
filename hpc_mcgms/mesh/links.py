"""The links between the blocks of a reservoir grid."""

from dataclasses import replace

import numpy as np

from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.hybrid import HybridMesh
from hpc_mcgms.mesh.mesh import HEXAHEDRON_ENDS, SIDES, Mesh
from hpc_mcgms.ragged import summed


def skipping_axes(hybrid: HybridMesh, grid: CoarseGrid) -> np.ndarray:
    """(3,) whether some link leads past a whole block along each axis. Collective."""
    block = hybrid.cell_data["block"]
    across = hybrid.across(block)
    cell, link = np.nonzero(across >= 0)
    steps = abs(grid.index(across[cell, link]) - grid.index(block[cell]))
    return hybrid.comm.allreduce((steps > 1).sum(axis=0)) > 0


def loose_blocks(hybrid: HybridMesh, grid: CoarseGrid) -> Mesh:
    """The cells without the links between blocks, and with sides at each block's ends. Collective.

    An end has its whole facets, with no multiplier. What a fault does there is left to the coarse
    grid's own shape and multipliers.
    """
    mesh, data = hybrid.geometry, hybrid.cell_data
    block, links = data["block"], data["links"]
    across = hybrid.across(block)
    stays, leaves = across == block[:, None], (across >= 0) & (across != block[:, None])

    is_end = np.unpackbits(data["sides"][:, None], axis=1, count=6, bitorder="little") > 0
    bounds, cell = grid.bounds(block), np.ptp(mesh.bounds, axis=0) / mesh.lattice
    centres = mesh.centroids
    for (axis, end), facet in HEXAHEDRON_ENDS.items():
        is_end[:, facet] |= abs(centres[:, axis] - bounds[:, end, axis]) < cell[axis]
        if axis == 2:  # The cells between it and the block's end are pinched out.
            on = data["link_facets"] == facet
            is_end[:, facet] |= (leaves & on).any(axis=1) & ~(stays & on).any(axis=1)

    # Links that stay get even ids, and facets on their own odd ones.
    own = 6 * mesh.cell_ids[:, None] + np.arange(6)
    links, factors = np.where(stays, 2 * links, -1), data["link_factors"].copy()
    links[:, :6] = np.where(stays[:, :6], links[:, :6], 2 * own + 1)
    factors[:, :6] = np.where(stays[:, :6], factors[:, :6], data["facet_factors"])
    sides = np.packbits(is_end, axis=1, bitorder="little")[:, 0]
    changed = {"links": links, "link_factors": factors, "sides": sides}
    return replace(mesh, exterior=mesh.exterior | sides, cell_data=data | changed)


def end_conductances(mesh: Mesh, blocks: int) -> np.ndarray:
    """(blocks, 3, 2) the half-transmissibilities at both ends of loose blocks. Collective."""
    data, totals = mesh.cell_data, np.zeros((blocks, 3, 2))
    kappa = np.column_stack([data["kappa"]]) * np.ones(3)
    for side, (axis, end) in SIDES[3].items():
        cell, facet = mesh.facets(mesh.on_sides(side))
        halves = kappa[cell, axis] * data["facet_factors"][cell, facet]
        totals[:, axis, end] = summed(data["block"][cell], halves, blocks)
    return mesh.comm.allreduce(totals)
