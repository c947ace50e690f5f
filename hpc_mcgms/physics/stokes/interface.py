"""Where the interface lies, given each triangle's share of phase 2.

A mixed cell has a straight line that leaves it its share. Its direction comes from a field at the
vertices: first the shares' means, and then the distance from the lines around each vertex. That
second field is exact for a straight interface, after Scheufler and Roenby (2019).
"""

import numpy as np

from hpc_mcgms import _core
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.mesh.neighbours import Neighbours
from hpc_mcgms.ragged import summed

SPECK = 0.02
"""The lines at a vertex count once their length passes this share of its cells' size. So the
distance is continuous in the shares, and a speck makes no interface."""


class Interface:
    """The fields at the vertices. All methods are collective.

    Attributes:
        corners: (m, 3, 2) those of the triangles.
        size: (n,) the length of the short edges around each vertex.
    """

    def __init__(self, mesh: Mesh, area: np.ndarray, neighbours: Neighbours) -> None:
        self._mesh, self._area, self._neighbours = mesh, area, neighbours
        self.corners, self.cells = (
            mesh.points[mesh.cells],
            np.ascontiguousarray(mesh.cells, np.int32),
        )
        self._across, n = neighbours.across.astype(np.int32), mesh.point_count
        self._around = mesh.shared.sum(summed(mesh.cells, area.repeat(3), n))
        count = mesh.shared.sum(np.bincount(mesh.cells.ravel(), minlength=n))
        self.size = np.sqrt(2 * self._around / count)

    def means(self, shares: np.ndarray) -> np.ndarray:
        """(n,) the share of phase 2 in the cells around each vertex."""
        sums = np.zeros(len(self.size))
        _core.add_at_vertices(self.cells, self._area, shares, sums)
        return self._mesh.shared.add(sums) / self._around

    def distances(self, shares: np.ndarray, means: np.ndarray, rounds: int) -> np.ndarray:
        """(n,) the distance from the interface, positive in phase 2; ``size`` far from it."""
        with_halo, speck = self._neighbours.extend(shares), SPECK * self.size
        field, far = means, (2 * means - 1) * self.size * speck
        for _ in range(rounds):
            sums = np.zeros((len(means), 2))
            _core.add_distances(self.corners, self.cells, self._across, with_halo, field, sums)
            weighed, lengths = self._mesh.shared.add(sums).T
            field = (weighed + far) / (lengths + speck)
        return field
