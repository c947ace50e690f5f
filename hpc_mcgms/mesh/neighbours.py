"""The cells across each facet, with a halo of other ranks' cells."""

import numpy as np

from hpc_mcgms.mesh.connectivity import facet_neighbours
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import Route, fetch


class Neighbours:
    """This rank's m cells, followed by the h cells of other ranks that they touch. Collective.

    Attributes:
        across: (m, facets) the index of the cell across each facet, or -1 if there is none.
        ids: (m + h,) global ids.
        ranks: (h,) the rank of each halo cell.
        places: (h,) its index on that rank.
    """

    def __init__(self, mesh: Mesh) -> None:
        comm, own, m = mesh.comm, mesh.cell_ids, mesh.cell_count
        across = facet_neighbours(comm, mesh.cell_type, mesh.point_ids[mesh.cells], own)
        remote = (across >= 0) & ~np.isin(across, own)
        halo = np.unique(across[remote])
        self.across = np.where(across < 0, -1, np.searchsorted(own, across))
        self.across[remote] = m + np.searchsorted(halo, across[remote])
        self.ids = np.concatenate([own, halo])
        homes = np.column_stack([np.full(m, comm.rank), np.arange(m)])
        self.ranks, self.places = fetch(comm, own, homes, halo).T
        self._route = Route(comm, self.ranks)
        self._asked = self._route.forward(self.places)

    def extend(self, values: np.ndarray) -> np.ndarray:
        """(m + h, ...) cell values, with those of the halo. Collective."""
        return np.concatenate([values, self.of_halo(values)])

    def of_halo(self, values: np.ndarray) -> np.ndarray:
        """(h, ...) those of the halo alone. Collective."""
        return self._route.backward(values[self._asked])

    def across_facets(self, values: np.ndarray) -> np.ndarray:
        """(m, facets) the value that the cell beyond has on each facet, or zero. Collective."""
        m, known = len(self.across), np.append(self.ids, -1)
        is_mine = self.extend(known[self.across])[self.across] == self.ids[:m, None, None]
        theirs = self.extend(values)[self.across]
        return (theirs * is_mine).sum(axis=2) * (self.across >= 0)
