"""The outline of a porous core, from the projections of its solid."""

from typing import NamedTuple

import numpy as np

from hpc_mcgms.mesh.census import FULL, Census, Ranges, evenness, greatest_rectangle
from hpc_mcgms.mesh.padding import SETTLED, span_of

NARROWEST = 16
"""In voxels. The outline of a smaller core cannot be told."""

CUT_OFF = 0.05
"""A core's outline leaves at least this share of its bounding box free. A circle leaves 0.21."""

OVAL = 0.94
"""It matches an ellipse, or else its own mirror image, in this share of that box."""

FAINT = 0.2
"""A bin with less than this share of the usual solid has none."""

SOLID_RIM, THIN_RIM = 0.5, 0.45
"""A core has solid along this share of its rim, and there at least this share of its middle's."""

HOLLOW, PATCHY = 0.1, 0.5
"""The least ``evenness`` of the solid inside an oval outline, and inside any other."""


class Outline(NamedTuple):
    """That of a porous core.

    Attributes:
        axis: The one that it lies along; 2 for a disc.
        box: The greatest rectangle in its cross-section.
        bins: The same in the bins of a projection.
        around: The mask of the bins that lie outside it.
        is_oval: It is a circle or an ellipse, which chance does not make.
    """

    axis: int
    box: Ranges
    bins: tuple[slice, slice]
    around: np.ndarray
    is_oval: bool


def outline_of(solid: Census) -> Outline | None:
    """That of a core, if the solid is one: many grains that leave four edges of the box free."""
    found = [outline for axis in solid.projections if (outline := _outline_along(solid, axis))]
    found = [outline for outline in found if outline.is_oval] or found
    return found[0] if len(found) == 1 else None


def _outline_along(solid: Census, axis: int) -> Outline | None:
    fill = solid.fill(axis)
    if min(fill.shape) < NARROWEST or not fill.any():
        return None
    is_solid = fill > FAINT * np.median(fill[fill > fill.mean()] if np.ptp(fill) else fill)
    if is_solid[:: len(fill) - 1, :: fill.shape[1] - 1].any():
        return None
    from scipy import ndimage

    is_solid = ndimage.binary_opening(is_solid, np.ones((2, 2)))  # Without specks in the air.
    if not is_solid.any():
        return None
    hull = _convex_hull(is_solid)
    inner = ndimage.binary_erosion(hull, border_value=1)
    bins = greatest_rectangle(inner)
    if min(fill[bins].shape) < NARROWEST // 2:
        return None
    # The rim of a core cuts through grains, while that of a few whole grains only touches them.
    rim = hull & ~ndimage.binary_erosion(inner, border_value=1)
    if not rim.any() or is_solid[rim].mean() < SOLID_RIM:
        return None
    if fill[rim].mean() < THIN_RIM * fill[bins].mean() and _tapers(solid, axis):
        return None
    shape = hull[ndimage.find_objects(hull.view(np.uint8))[0]]
    x, y = ((2 * np.arange(n) + 1) / n - 1 for n in shape.shape)
    is_oval = bool((shape == (np.hypot.outer(x, y) < 1)).mean() > OVAL)
    is_regular = shape.mean() < 1 - CUT_OFF and (shape == np.flip(shape)).mean() > OVAL
    is_regular &= min(shape.shape) >= 2 * NARROWEST
    if not (is_oval or is_regular) or evenness(fill[bins]) < (HOLLOW if is_oval else PATCHY):
        return None
    return Outline(axis, solid.ranges(axis, bins), bins, ~hull, is_oval)


def _tapers(solid: Census, axis: int) -> bool:
    """Whether the solid's cross-section shrinks along an axis, as that of one grain does."""
    if axis == len(solid.cells):
        return False
    layers = solid.profiles[axis][slice(*span_of(solid.profiles[axis]))]
    return bool(np.quantile(layers, 0.1) < SETTLED * np.median(layers))


def _convex_hull(mask: np.ndarray) -> np.ndarray:
    from scipy.spatial import ConvexHull

    sides = ConvexHull(np.argwhere(mask)).equations
    points = np.indices(mask.shape).reshape(2, -1).T
    return (points @ sides[:, :2].T + sides[:, 2] < 1e-6).all(axis=1).reshape(mask.shape)


def is_porous(solid: Census, outline: Outline) -> bool:
    """Whether a core has pores, unlike a fibre."""
    fill = solid.fill(outline.axis)[outline.bins].mean()
    if outline.axis < len(solid.cells):
        fill /= (solid.profiles[outline.axis] > 0).mean()
    return bool(fill < FULL)
