"""Keep fractures, walls and throats in a picture whose pixels are wider than they are.

Samples at the pixels' centres hit such a feature only here and there, or never. So each pixel also
learns the extremes of the cells that pass through it, and takes one that its surroundings lack.
"""

from collections.abc import Sequence

import numpy as np

DISTINCT = 0.2
"""A feature differs from its surroundings by this share of the field's range, or more."""

WINDOW = 5
"""The surroundings' value is their median over so many pixels each way."""

CROWDED = 0.5
"""Where more than this share of the pixels hold a feature, it is a texture. Samples show that."""


def cut_points(corners: np.ndarray, plane: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Points of some cells in a picture's plane, along their lengths and under a pixel apart.

    Args:
        corners: (m, k, d) their vertices in pixels. In 3D, the plane is at 0 and cuts them all.
        plane: The picture's two axes.

    Returns:
        (p,) the row of each point's cell, and (p, 2) the points.
    """
    flat = corners[..., plane]
    centres = flat.mean(axis=1)
    is_long = abs(flat - centres[:, None]).max(axis=(1, 2)) > 0.5
    rows = np.flatnonzero(is_long)
    if corners.shape[2] == 2:
        row = rows.repeat(corners.shape[1])
        ends = flat[rows].reshape(-1, 2)
    else:  # Where the segments between a cell's vertices cross the plane.
        height = corners[rows, :, 3 - sum(plane)]
        cell, above, below = np.nonzero((height[:, :, None] > 0) & (height[:, None] <= 0))
        row = rows[cell]
        share = height[cell, above] / (height[cell, above] - height[cell, below])
        ends = flat[row, above] + share[:, None] * (flat[row, below] - flat[row, above])
        centres[rows] = 0
        np.add.at(centres, row, ends / np.bincount(row)[row, None])
    rays = ends - centres[row]
    counts = np.ceil(2 * abs(rays).max(axis=1)).astype(int)
    ray = np.arange(len(rays)).repeat(counts)
    steps = (np.arange(len(ray)) - (np.cumsum(counts) - counts)[ray] + 0.5) / counts[ray]
    points = centres[row[ray]] + steps[:, None] * rays[ray]
    return np.r_[np.arange(len(centres)), row[ray]], np.vstack([centres, points])


def with_thin_features(
    picture: np.ndarray, low: np.ndarray, high: np.ndarray, holes: np.ndarray, *, labels: bool
) -> np.ndarray:
    """A picture in which thin features are a pixel wide.

    Args:
        picture: The samples at the pixels' centres; NaN outside the mesh.
        low: The least value of the thin cells that pass through each pixel; NaN if none does.
        high: Likewise the greatest.
        holes: The pixels of which some part is known to be outside the mesh.
        labels: The values are labels, so that any difference counts.
    """
    from scipy import ndimage

    low = np.fmin(low, picture)
    high = np.fmax(high, picture)
    if np.isnan(high).all():
        return picture
    span = np.nanmax(high) - np.nanmin(low)
    gap = 0.5 if labels else DISTINCT * max(span, 1e-6 * np.nanmax(abs(high))) or 1.0
    outside = np.nanmin(low) - 2 * gap  # It counts as one more value, below the others.
    samples = np.nan_to_num(picture, nan=outside)
    low = np.where(holes, outside, low)
    around = ndimage.median_filter(samples, WINDOW)
    above = high > ndimage.maximum_filter(around, 3) + gap
    below = low < ndimage.minimum_filter(around, 3) - gap
    mended = np.where(above, high, np.where(below, low, samples))
    crowded = ndimage.uniform_filter((above | below).astype(float), 2 * WINDOW - 1) > CROWDED
    mended = np.where(crowded, samples, mended)
    return np.where(mended == outside, np.nan, mended)
