"""The curvature of the interface, with its contact angles.

The interface is the polygon on which the distance vanishes. Its curvature is the angle that it
turns by, over its length; both are first spread over the cells nearby. Where it meets a wall, it
turns by what it lacks of the contact angle. So a meniscus has the right total force on any mesh,
and a circle with the right angles has one curvature throughout. On an image's staircase, both the
angle and the length are taken to the smooth wall that the stairs stand for.

Where it ends on an opening, it turns into the direction of the distance's mean gradient around the
vertices. The direction of its last side would jump whenever it passed one, and so would the force.
"""

import numpy as np

from hpc_mcgms.mesh.mesh import FACETS
from hpc_mcgms.physics.stokes.problem import Stokes
from hpc_mcgms.physics.stokes.smooth_wall import SmoothWall
from hpc_mcgms.ragged import summed

SPREADS = 8
"""How often angles and lengths go from the vertices to their cells and back."""

RESOLVED = 0.3
"""Where the means around a vertex differ by less than this, it lies at a speck, and counts less."""

SHARPEST = 1.5
"""The greatest curvature, in units of one over the cells' size."""

_ENDS = FACETS["triangle"]


class Curvature:
    """Creation and ``of`` are collective.

    Attributes:
        wall: Its direction and contact angle.
        pinned: (n,) the vertices of a pressure inlet. A meniscus that retreats there is held by the
            walls' ends, so along their last facets its angle goes over to a right one.
    """

    def __init__(self, stokes: Stokes, size: np.ndarray, contact_angle: float) -> None:
        """Take the (n,) cells' size at the vertices, and the angle of walls that have none."""
        self._stokes = stokes
        self._size = size
        self.wall = SmoothWall(stokes, contact_angle)
        self.pinned = np.zeros(len(size), bool)
        self._open = stokes.mesh.vertices_on(stokes.inflow | stokes.open)
        self._near_openings = np.flatnonzero(self._open[stokes.mesh.cells].any(axis=1))
        self._walls = stokes.walls

    def of(self, distance: np.ndarray, means: np.ndarray, band: np.ndarray) -> np.ndarray:
        """That in the cells ``band``, where the (n,) ``means`` vary; positive if phase 2 bulges."""
        mesh, n = self._stokes.mesh, len(means)
        vertices = mesh.cells[band]
        rise = np.ptp(means[vertices], axis=1)
        steepest = np.zeros(n)
        np.maximum.at(steepest, vertices, rise[:, None])
        counts = np.minimum(mesh.shared.max(steepest) / RESOLVED, 1) ** 4
        sums = mesh.shared.add(self._turns(distance, band)) * counts[:, None]

        whole = mesh.shared.add(summed(vertices, rise.repeat(3), n))
        shares = (rise[:, None] / whole[vertices])[..., None]
        for _ in range(SPREADS):
            thirds = (shares * sums[vertices]).sum(axis=1).repeat(3, axis=0) / 3
            sums = mesh.shared.add(np.column_stack([summed(vertices, k, n) for k in thirds.T]))
        (angle, length), size = (shares * sums[vertices]).sum(axis=1).T, self._size[vertices[:, 0]]
        return np.clip(
            angle / np.maximum(length, 1e-9 * size * rise), -SHARPEST / size, SHARPEST / size
        )

    def _turns(self, distance: np.ndarray, band: np.ndarray) -> np.ndarray:
        """(n, 2) this rank's part of the angle and of the length at each vertex."""
        stokes, n = self._stokes, len(distance)
        wet = distance[stokes.mesh.cells[band]] > 0
        row, facet = np.nonzero(wet[:, _ENDS[:, 0]] != wet[:, _ENDS[:, 1]])  # Two for each cell.
        cell = band[row]
        ends = stokes.mesh.facet_vertices(cell, facet)
        d, x = distance[ends], stokes.mesh.points[ends]
        weights = d[:, ::-1] * [1, -1] / (d[:, 1:] - d[:, :1])
        crossings = (weights[..., None] * x).sum(axis=1).reshape(-1, 2, 2)
        lengths = np.linalg.norm(crossings[:, 0] - crossings[:, 1], axis=1).repeat(2) / 2

        # The angle through phase 2 between the interface and each facet that it crosses.
        outwards = self._descent(distance, cell)
        normal = stokes.normals[cell, facet]
        dry = np.sign(_cross(x[:, 0] - x[:, 1], normal) * (d[:, 1] - d[:, 0]))
        wall = self.wall
        on = np.flatnonzero(self._walls[cell] >> facet & 1)
        normal[on] = (weights[on, :, None] * wall.normal[ends[on]]).sum(axis=1)
        turns = -np.arctan2(np.vecdot(outwards, normal), dry * _cross(outwards, normal))
        wanted = (wall.angle[ends[on]] - np.pi / 2) * ~self.pinned[ends[on]]
        turns[on] += np.vecdot(weights[on], wanted)

        outer = weights * (stokes.mesh.exterior[cell] >> facet & 1)[:, None]
        sines = np.maximum(np.sin(np.vecdot(outer, wall.angle[ends])), 0.5)
        lengths += np.vecdot(outer, wall.offset[ends]) / sines
        free = outer * (self._open[ends] & ~self.pinned[ends])
        own = outwards[:, None]
        mean = self._descent_at_openings(distance)[ends]
        bends = dry[:, None] * np.arctan2(_cross(own, mean), np.vecdot(own, mean))
        turns += np.vecdot(free, bends - turns[:, None])
        terms = turns, lengths
        return np.column_stack([summed(ends, weights * term[:, None], n) for term in terms])

    def _descent(self, distance: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """(k, 2) minus the distance's gradient in some cells, times twice their area."""
        stokes = self._stokes
        return (distance[stokes.mesh.cells[cells], None] * stokes.normals[cells]).sum(axis=1)

    def _descent_at_openings(self, distance: np.ndarray) -> np.ndarray:
        """(n, 2) its sum around each vertex of an opening. Collective."""
        mesh, cells = self._stokes.mesh, self._near_openings
        parts = self._descent(distance, cells).repeat(3, axis=0).T
        sums = [summed(mesh.cells[cells], part, len(distance)) for part in parts]
        return mesh.shared.add(np.column_stack(sums))


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
