"""Measures of trilinear cells, whose corners count the first axis fastest."""

from itertools import product
from typing import NamedTuple

import numpy as np

_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
"""The Jacobian's determinant is quadratic along each axis, so these two are exact."""

_ENDS = np.array(list(product((0, 1), repeat=3)))[:, ::-1]
"""(8, 3) the end of each axis at which each corner lies."""

SIDES = np.array([np.flatnonzero(_ENDS[:, axis] == end) for axis in range(3) for end in (0, 1)])
"""(6, 4) the corners of each side. The first and the last are opposite."""

OUTWARDS = np.array([-1, 1, 1, -1, -1, 1])
"""In a right-handed cell, the sign that turns each of ``Hexahedra.normals`` outwards."""


class Hexahedra(NamedTuple):
    """Cells of either handedness.

    Attributes:
        volumes: (n,) their volumes.
        spans: (n, 3, 3) for each axis, the vector between the centres of its two sides.
        normals: (n, 6, 3) each side's normal, of either sign, times its area.
    """

    volumes: np.ndarray
    spans: np.ndarray
    normals: np.ndarray

    @classmethod
    def from_corners(cls, corners: np.ndarray) -> "Hexahedra":
        """Measure cells with (n, 8, 3) corners."""
        corners = corners - corners[:, :1]  # Map coordinates are large beside a cell.
        volumes = np.zeros(len(corners))
        for point in product(_GAUSS_POINTS, repeat=3):
            a, b, c = (_gradients(np.array(point)) @ corners).swapaxes(0, 1)
            volumes += (np.cross(a, b) * c).sum(axis=1) / len(_ENDS)
        normals = [
            np.cross(corners[:, d] - corners[:, a], corners[:, c] - corners[:, b]) / 2
            for a, b, c, d in SIDES
        ]
        return cls(abs(volumes), _gradients(np.full(3, 0.5)) @ corners, np.stack(normals, axis=1))

    @property
    def extents(self) -> np.ndarray:
        """(n, 3) the length along each axis."""
        return np.linalg.norm(self.spans, axis=2)

    @property
    def areas(self) -> np.ndarray:
        """(n, 6) the area of each side."""
        return np.linalg.norm(self.normals, axis=2)

    def side_factors(self) -> np.ndarray:
        """(n, 6) the two-point factor of each whole side."""
        return two_point_factor(self.normals, self.spans.repeat(2, axis=1))


def two_point_factor(normals: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """|A·d| / |d|², where A is a face's normal times its area, and d is half the cell's span."""
    squares = (spans**2).sum(axis=-1)
    return 2 * abs((normals * spans).sum(axis=-1)) / np.where(squares > 0, squares, 1)


def polygon_measures(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(..., 3) the normals times the areas, and the centroids, of (..., p, 3) flat polygons."""
    middle = points.mean(axis=-2)
    spokes = points - middle[..., None, :]
    following = np.roll(spokes, -1, axis=-2)
    triangles = np.cross(spokes, following) / 2
    normals = triangles.sum(axis=-2)
    weights = np.vecdot(triangles, normals[..., None, :])
    weights /= np.vecdot(normals, normals)[..., None].clip(1e-300)
    return normals, middle + np.einsum("...p,...pd->...d", weights, spokes + following) / 3


def corner_weights(points: np.ndarray) -> np.ndarray:
    """(..., 8) the share of each corner in (..., 3) points of the unit cube."""
    return np.where(_ENDS, points[..., None, :], 1 - points[..., None, :]).prod(axis=-1)


def parts(corners: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    """(n, 8, 3) the corners of the parts at (n, 3) places, of cells cut into ``count``³."""
    return corner_weights((places[:, None] + _ENDS) / count) @ corners


def _gradients(point: np.ndarray) -> np.ndarray:
    """(3, 8) the derivatives of ``corner_weights``, which is linear along each axis."""
    along = np.eye(3, dtype=bool)
    return corner_weights(np.where(along, 1, point)) - corner_weights(np.where(along, 0, point))
