"""The curvature of the interface, with its contact angles.

The interface is the polygon on which the distance vanishes. Its curvature is the angle that it
turns by, over its length; both are first spread over the cells nearby. Where it meets a wall, it
turns by what it lacks of the contact angle. So a meniscus has the right total force on any mesh,
and a circle with the right angles has one curvature throughout. On an image's staircase, both the
angle and the length are taken to the smooth wall that the stairs stand for.
"""

import numpy as np

from hpc_mcgms.mesh.mesh import FACETS
from hpc_mcgms.physics.stokes.problem import Stokes, curve_normals
from hpc_mcgms.ragged import summed

SPREADS = 8
"""How often angles and lengths go from the vertices to their cells and back."""

STAIRS = 8
"""The same along an image's walls, whose direction is then that of about five pixels."""

RESOLVED = 0.3
"""Where the means around a vertex differ by less than this, it lies at a speck, and counts less."""

SHARPEST = 1.5
"""The greatest curvature, in units of one over the cells' size."""

_ENDS = FACETS["triangle"]


class Curvature:
    """Creation and ``of`` are collective.

    Attributes:
        pinned: (n,) the vertices of a pressure inlet. A meniscus that retreats there is held by the
            walls' ends, so along their last facets its angle goes over to a right one.
    """

    def __init__(self, stokes: Stokes, size: np.ndarray, contact_angle: float) -> None:
        """Take the (n,) cells' size at the vertices, and the angle of walls that have none."""
        self._stokes, self._size, mesh = stokes, size, stokes.mesh
        self.pinned = np.zeros(len(size), bool)
        (cell, facet), conditions = mesh.facets(stokes.walls), stokes.conditions
        own = [boundary.wetting(contact_angle) for boundary in conditions.boundaries.values()]
        self._angles = np.full(mesh.cells.shape, np.pi / 2)
        self._angles[mesh.facets(mesh.exterior)] = np.nan
        owner = conditions.owners(mesh)[cell, facet]
        self._angles[cell, facet] = np.radians([*own, contact_angle])[owner]

        lengths = np.linalg.norm(stokes.normals[cell, facet], axis=1)
        units, ends = (
            stokes.normals[cell, facet] / lengths[:, None],
            mesh.facet_vertices(cell, facet),
        )
        self._wall = np.full(mesh.cells.shape, -1)
        self._wall[cell, facet] = np.arange(len(cell))
        self._proud = np.zeros(ends.shape)
        if conditions.penalty is None:
            self._wall_normals = curve_normals(mesh, ends, units, lengths)
            return
        # Around a grain of a pixel or two, the normals cancel.
        self._wall_normals = self._along_walls(ends, units[:, None]) + 0.05 * units[:, None]
        rough = mesh.points[ends] - self._along_walls(ends, mesh.points[ends])
        rough -= self._along_walls(ends, rough)  # A bend is no roughness.
        self._proud = -np.vecdot(rough, self._wall_normals)

    def _along_walls(self, ends: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """(f, 2, 2) vectors at both ends of the wall facets, averaged over the stairs."""
        mesh = self._stokes.mesh
        for _ in range(STAIRS):
            sums, means = np.zeros((mesh.point_count, 3)), vectors.mean(axis=1)
            np.add.at(sums, ends, np.column_stack([means, np.ones(len(ends))])[:, None])
            sums = mesh.shared.add(sums)[ends]
            vectors = sums[..., :2] / sums[..., 2:]
        return vectors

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
        outwards = (distance[stokes.mesh.cells[cell], None] * stokes.normals[cell]).sum(axis=1)
        normal, wall = stokes.normals[cell, facet], self._wall[cell, facet]
        turned = normal[:, ::-1] * [1, -1]
        dry = np.sign(np.vecdot(turned, x[:, 0] - x[:, 1]) * (d[:, 1] - d[:, 0]))
        on = wall >= 0
        normal[on] = (weights[on, :, None] * self._wall_normals[wall[on]]).sum(axis=1)
        sines = np.maximum(np.sin(self._angles[cell[on], facet[on]]), 0.5)
        lengths[on] += np.vecdot(weights[on], self._proud[wall[on]]) / sines
        along = dry * np.vecdot(outwards, normal[:, ::-1] * [1, -1])
        wanted = (self._angles[cell, facet] - np.pi / 2) * np.vecdot(weights, ~self.pinned[ends])
        turns = wanted - np.arctan2(np.vecdot(outwards, normal), along)
        terms = np.nan_to_num(turns), lengths
        return np.column_stack([summed(ends, weights * term[:, None], n) for term in terms])
