"""Continua from a mesh's physical groups."""

import numpy as np

from hpc_mcgms.continua.ordering import BACKGROUND, REST, rank_sets
from hpc_mcgms.mesh.mesh import Mesh


def by_regions(mesh: Mesh, most: int) -> tuple[np.ndarray, list[str]]:
    """(m,) labels and their names. A cell in several groups goes to the smallest. Collective."""
    groups = sorted(mesh.regions, key=lambda g: (g.number is None, g.number or 0, g.label))
    sizes = mesh.comm.allreduce(np.array([group.members.sum() for group in groups], np.int64))
    keys = np.full(mesh.cell_count, BACKGROUND)
    for i in np.argsort(sizes, kind="stable")[::-1]:
        keys[groups[i].members] = i
    labels, order = rank_sets(mesh, keys, most)
    names = {BACKGROUND: "other" if len(order) > 1 else "all", REST: "small regions"}
    return labels, [names.get(key) or groups[key].label for key in order]
