"""The wall as a line of contact meets it: its direction and its contact angle.

Both are given at the vertices, and vary linearly along a facet. Were they to jump, so would the
capillary force, and a line of contact that a corner pins (Gibbs's criterion) would have no state of
rest: it would cross the corner back and forth, however short the time step. Here it rests within a
facet of the corner, where the wall has turned just enough.
"""

import numpy as np

from hpc_mcgms.physics.stokes.problem import Stokes, curve_normals
from hpc_mcgms.ragged import summed

STAIRS = 8
"""How often an image's walls are averaged. Their direction is then that of about five pixels."""

OWN_NORMAL = 0.05
"""The part of a vertex's own normal. Around a grain of a pixel or two, the averaged ones cancel."""


class SmoothWall:
    """On an image, it is the wall that the stairs stand for. Creation is collective.

    Attributes:
        normal: (n, 2) outwards, about a unit long on the walls and zero elsewhere.
        angle: (n,) the contact angle in radians.
        offset: (n,) how far the smooth wall lies beyond each vertex.
        stiffness: (n,) the angle for each length by which the wall turns against a line of contact
            that moves on: its curvature where grains are convex, plus the contact angle's slope.
    """

    def __init__(self, stokes: Stokes, contact_angle: float) -> None:
        """Take the angle, in degrees, of the walls that have none of their own."""
        mesh = self._mesh = stokes.mesh
        conditions = stokes.conditions
        cell, facet = mesh.facets(stokes.walls)
        ends = self._ends = mesh.facet_vertices(cell, facet)
        own = [boundary.wetting(contact_angle) for boundary in conditions.boundaries.values()]
        angles = np.radians([*own, contact_angle])[conditions.owners(mesh)[cell, facet]]
        self.angle = self._at_vertices(angles[:, None, None].repeat(2, axis=1))[:, 0]

        lengths = np.linalg.norm(stokes.normals[cell, facet], axis=1)
        units = stokes.normals[cell, facet] / lengths[:, None]
        if conditions.penalty is None:
            self.normal = _unit(self._at_vertices(curve_normals(mesh, ends, units, lengths)))
            self.offset = np.zeros(mesh.point_count)
        else:
            stairs = units[:, None].repeat(2, axis=1)
            self.normal = self._averaged(stairs) + OWN_NORMAL * self._at_vertices(stairs)
            rough = mesh.points - self._averaged(mesh.points[ends])
            rough -= self._averaged(rough[ends])  # A bend is no roughness.
            self.offset = -np.vecdot(rough, self.normal)

        turn, step, rise = (
            np.diff(values[ends], axis=1)[:, 0]
            for values in (_unit(self.normal), mesh.points, self.angle)
        )
        slopes = np.maximum(-np.vecdot(turn, step), 0) / lengths**2 + abs(rise) / lengths
        greatest = np.zeros(mesh.point_count)
        np.maximum.at(greatest, ends, slopes[:, None])
        self.stiffness = mesh.shared.max(greatest)

    def _at_vertices(self, values: np.ndarray) -> np.ndarray:
        """(n, k) the means of (f, 2, k) values at the wall facets' ends; zero off the walls."""
        columns = [*np.moveaxis(values, 2, 0), np.ones(self._ends.shape)]
        sums = [summed(self._ends, column, self._mesh.point_count) for column in columns]
        totals = self._mesh.shared.add(np.column_stack(sums))
        return totals[:, :-1] / np.maximum(totals[:, -1:], 1)

    def _averaged(self, values: np.ndarray) -> np.ndarray:
        """The same, averaged over the stairs."""
        for _ in range(STAIRS):
            means = self._at_vertices(values.mean(axis=1, keepdims=True).repeat(2, axis=1))
            values = means[self._ends]
        return means


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + np.finfo(float).tiny)
