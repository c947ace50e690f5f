"""Corners for inactive cells, taken from the active ones around them.

Modelling tools write anything for the corners of a cell that does not exist: often 0, or 1e33.
"""

import numpy as np

from hpc_mcgms.io.readers.grdecl.geometry import CornerPoint, on_pillars
from hpc_mcgms.io.readers.grdecl.keywords import UNDEFINED_FROM


def mended(given: CornerPoint, active: np.ndarray) -> CornerPoint:
    """With new corners for the inactive cells that are undefined, or reach into an active one."""
    if active.all() or not active.any():
        return given
    signs = np.sign(np.diff(given.depths, axis=1)[:, 0]).transpose(0, 1, 3, 2, 4)[active]
    direction = -1 if signs.sum() < 0 else 1
    above, below, _ = _between(direction * given.depths, active)
    depths = direction * given.depths
    fits = (abs(depths) < UNDEFINED_FROM) & ~(depths < above) & ~(depths > below)
    is_defined = (abs(given.pillars) < UNDEFINED_FROM).all(axis=(2, 3))
    return CornerPoint(
        _extended(given, active, is_defined | _in_use(active)),
        _filled(given.depths, active | fits.all(axis=(1, 3, 5))),
    )


def tightened(geometry: CornerPoint, active: np.ndarray) -> CornerPoint:
    """With new corners for all inactive cells.

    Those between active cells of their column share the gap. Those above or below all of them have
    no thickness. A column with no active cell continues the nearest that has some.
    """
    if active.all():
        return geometry
    pillars = _extended(geometry, active, _in_use(active))
    return CornerPoint(pillars, _filled(geometry.depths, active))


def _in_use(active: np.ndarray) -> np.ndarray:
    """[j, i] the pillars of the columns that have an active cell."""
    from scipy.ndimage import binary_dilation

    columns = np.pad(active.any(axis=0), (0, 1))
    return binary_dilation(columns, [[0, 0, 0], [0, 1, 1], [0, 1, 1]])


def _between(depths: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each corner, the nearest depths of known cells above and below it; NaN if there is none.

    With them comes its place between the two, from 0 to 1, by the count of cells.
    """
    layers = len(known)
    k = np.arange(layers)[:, None, None]
    before = np.maximum.accumulate(np.where(known, k, -1))
    after = np.minimum.accumulate(np.where(known, k, layers)[::-1])[::-1]
    before, after = (a[:, None, :, None, :, None] for a in (before, after))
    padded = np.concatenate([depths, np.full_like(depths[:1], np.nan)])
    above = np.take_along_axis(padded[:, 1:], before, 0)
    below = np.take_along_axis(padded[:, :1], after, 0)
    levels = (np.arange(layers)[:, None] + np.arange(2))[..., *[None] * 4]
    return above, below, (levels - before - 1) / np.maximum(after - before - 1, 1)


def _filled(depths: np.ndarray, known: np.ndarray) -> np.ndarray:
    from scipy.ndimage import distance_transform_edt

    if known.all():
        return depths
    above, below, place = _between(depths, known)
    above = np.where(np.isnan(above), below, above)
    below = np.where(np.isnan(below), above, below)
    between = np.where(place < 1, above + place * (below - above), below)
    depths = np.where(known[:, None, :, None, :, None], depths, between)
    empty = ~known.any(axis=0).repeat(2, axis=0).repeat(2, axis=1)
    j, i = distance_transform_edt(empty, return_distances=False, return_indices=True)
    return depths.reshape(-1, *empty.shape)[:, j, i].reshape(depths.shape)


def _extended(geometry: CornerPoint, active: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The pillars. Any but the kept ones continues the nearest in use, by the grid's mean steps."""
    from scipy.ndimage import distance_transform_edt

    if kept.all():
        return geometry.pillars
    pillars = geometry.pillars
    depth = np.median(geometry.depths[:, 0, :, 0, :, 0][active])
    j, i = np.nonzero(active.any(axis=0))
    first, *others = (
        on_pillars(pillars[j + dj, i + di], np.full(len(j), depth))
        for dj, di in ((0, 0), (1, 0), (0, 1))
    )
    steps = np.array([(other - first).mean(axis=0) for other in others])
    nearest = distance_transform_edt(~_in_use(active), return_distances=False, return_indices=True)
    shifts = np.moveaxis(np.indices(kept.shape) - nearest, 0, -1) @ steps
    return np.where(kept[..., None, None], pillars, pillars[*nearest] + shifts[:, :, None])
