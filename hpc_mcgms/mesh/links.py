"""The links between the blocks of a reservoir grid."""

import numpy as np

from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.hybrid import HybridMesh


def skipping_axes(hybrid: HybridMesh, grid: CoarseGrid) -> np.ndarray:
    """(3,) whether some link leads past a whole block along each axis. Collective."""
    block = hybrid.cell_data["block"]
    across = hybrid.across(block)
    cell, link = np.nonzero(across >= 0)
    steps = abs(grid.index(across[cell, link]) - grid.index(block[cell]))
    return hybrid.comm.allreduce((steps > 1).sum(axis=0)) > 0
