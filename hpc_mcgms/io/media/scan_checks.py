"""Look in a segmented scan for what is no part of the medium, or is taken for the wrong phase."""

from typing import NamedTuple

import numpy as np

from hpc_mcgms.io.case.common import MeshSection
from hpc_mcgms.mesh.census import FULL, Census, Ranges, evenness, greatest_rectangle, plane_across
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.mesh.scan import Scan
from hpc_mcgms.parallel import log

STRAY = 0.01
"""Padding may hold this share of the usual layer's other phase, as noise."""

SUDDEN = 3.0
"""Where a sample is cut, a phase's share jumps by this many times its greatest step inside."""

SETTLED = 0.75
"""A rough end is over where a layer has this share of the usual amount of solid."""

ROUGH = 0.08
"""It takes at most this share of the sample's length. A single ball takes twice as much."""

EVEN = 0.25
"""And it is told only in a sample whose layers have the same amount to this share."""

BLUNT = 0.9
"""The first layer of a cut has at least this share of what the next ones have."""

FEWEST = 24
"""A cut through fewer voxels of a phase may be chance."""

NARROWEST = 16
"""In voxels. The outline of a smaller core cannot be told."""

CUT_OFF = 0.05
"""A core's outline leaves at least this share of its bounding box free. A circle leaves 0.21."""

GAP = 0.15
"""Inside a marked outline, air takes more of the volume than this, and the rim's pores less."""

OVAL = 0.94
"""It matches an ellipse, or else its own mirror image, in this share of that box."""

HIGH = 0.55
"""A porosity above that of nearly all rocks and packings, and below that of their inverse."""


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


def check_scan(mesh: Mesh, section: MeshSection) -> None:
    """Warn of air taken for pore and of padded ends, and hint at swapped phases. Collective.

    Args:
        mesh: The pores. Nothing is checked unless they are those of a segmented image.
        section: The case's ``mesh`` table.
    """
    scan = mesh.scan
    if scan is None or not scan.pores or mesh.lattice is None or not section.checks:
        return
    if scan.surroundings is not None:
        scan.is_warned = True
        log.warning(
            "%s: %s only around the sample, yet count as part of it. If that is the air or the "
            "mask around a core, set mesh.outside = %s.",
            *(scan.source, *scan.surroundings),
        )
        return
    pores = Census.of(mesh.comm, mesh.cell_ids, mesh.lattice, scan.cells)
    solid = (scan.inside or Census.box(scan.cells)) - pores
    if solid.count and not (_warn_of_air(scan, pores, solid) or _warn_of_ends(scan, pores, solid)):
        _hint_at_grains(scan, pores, solid)


def outline_of(solid: Census) -> Outline | None:
    """That of a core, if the solid is one: many grains that leave four edges of the box free."""
    found = [outline for axis in solid.projections if (outline := _outline_along(solid, axis))]
    found = [outline for outline in found if outline.is_oval] or found
    return found[0] if len(found) == 1 else None


def _outline_along(solid: Census, axis: int) -> Outline | None:
    fill = solid.fill(axis)
    if min(fill.shape) < NARROWEST or not fill.any():
        return None
    is_solid = fill > 0.2 * np.median(fill[fill > fill.mean()] if np.ptp(fill) else fill)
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
    if not rim.any() or is_solid[rim].mean() < 0.5:
        return None
    if fill[rim].mean() < 0.45 * fill[bins].mean() and _tapers(solid, axis):
        return None
    shape = hull[ndimage.find_objects(hull.view(np.uint8))[0]]
    x, y = ((2 * np.arange(n) + 1) / n - 1 for n in shape.shape)
    is_oval = bool((shape == (np.hypot.outer(x, y) < 1)).mean() > OVAL)
    is_regular = shape.mean() < 1 - CUT_OFF and (shape == np.flip(shape)).mean() > OVAL
    is_regular &= min(shape.shape) >= 2 * NARROWEST
    if not (is_oval or is_regular) or evenness(fill[bins]) < (0.1 if is_oval else 0.5):
        return None
    return Outline(axis, solid.ranges(axis, bins), bins, ~hull, is_oval)


def _tapers(solid: Census, axis: int) -> bool:
    """Whether the solid's cross-section shrinks along an axis, as that of one grain does."""
    if axis == len(solid.cells):
        return False
    layers = solid.profiles[axis][slice(*_span(solid.profiles[axis]))]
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


def _warn_of_air(scan: Scan, pores: Census, solid: Census) -> bool:
    outline = outline_of(solid)
    if outline is None or not is_porous(solid, outline):
        return False
    air = pores.projections[outline.axis][outline.around].sum()
    if air < (CUT_OFF / 2 if scan.inside is None else GAP) * (pores.count + solid.count):
        return False
    box = outline.box
    if outline.axis < len(scan.cells):
        box |= {outline.axis: _sample_along(solid, pores, outline.axis, is_open=True)}
    log.warning(
        "%s looks like a core in air, and the air is taken for pore: it is %.0f %% of the pores, "
        'and the flow would bypass the sample. Set mesh.crop = "%s", a box inside the core; or '
        "give the air a value of its own, and name that in mesh.outside.",
        *(scan.source, 100 * air / pores.count, scan.crop(box)),
    )
    scan.is_warned = True
    return True


def _span(profile: np.ndarray) -> tuple[int, int]:
    """The first layer that has more than strays of a phase, and the one after the last."""
    layers = np.flatnonzero(profile > STRAY * np.median(profile[profile >= profile.mean()]))
    return int(layers[0]), int(layers[-1]) + 1


def _sample_along(lacking: Census, padding: Census, axis: int, *, is_open: bool) -> tuple[int, int]:
    """The layers across an axis that are left without the padding at its ends.

    Args:
        lacking: The phase that padding lacks.
        padding: The other phase.
        axis: The axis.
        is_open: The padding is pore.
    """
    profile, count = lacking.profiles[axis], lacking.cells[axis]
    spans = [_span(each) for each in lacking.profiles]
    start, stop = spans[axis]
    sample = profile[start:stop]
    area = np.prod([spans[a][1] - spans[a][0] for a in plane_across(axis, len(spans))])
    # A slit, a duct and a block fill the box around them; an array of them has gaps in between.
    if len(sample) < 4 or sample.mean() > FULL * area or sample.min() < 2 * STRAY * sample.mean():
        return 0, count
    ends = [(start, sample), (count - stop, sample[::-1])]
    if is_open:
        section = lacking.profiles[axis][start] + padding.profiles[axis][start]
        if not np.ptp(sample) and sample[0] < section / 2:  # One row of blocks, and no sieve.
            return 0, count
        low, high = (_open_end(layers, rest) for layers, rest in ends)
        if low is None and high is None:
            return 0, count
        return start + (low or 0), stop - (high or 0)
    is_walled = [span != (0, n) for span, n in zip(spans, padding.cells, strict=True)]
    is_prism = any(
        not w and not np.ptp(p) for w, p in zip(is_walled, lacking.profiles, strict=True)
    )
    may_be_duct = len(spans) == 2 or sum(is_walled) == 2
    is_cut = any(layers and _is_cut(rest, area, may_be_duct=may_be_duct) for layers, rest in ends)
    return (start, stop) if is_cut and not is_prism else (0, count)


def _is_sudden(sample: np.ndarray) -> bool:
    return bool(sample[0] >= max(FEWEST, SUDDEN * abs(np.diff(sample)).max()))


def _open_end(layers: int, sample: np.ndarray) -> int | None:
    """The rough layers with which a sample starts after so many of pore; None for no padding."""
    usual = np.median(sample)
    rough = int(np.argmax(sample >= SETTLED * usual))
    if layers and _is_sudden(sample):
        return 0
    is_short = rough <= min(layers / 2, ROUGH * len(sample))
    low, high = np.quantile(sample, [2 * ROUGH, 1 - 2 * ROUGH]) / usual
    is_blunt = sample[0] >= BLUNT * sample[1:3].max() and low > 0.4
    is_even = high - low < EVEN and layers > 2 * rough + 1
    return rough if layers and usual >= FEWEST and is_short and (is_blunt or is_even) else None


def _is_cut(pores: np.ndarray, area: int, *, may_be_duct: bool) -> bool:
    """Whether the solid before some layers cuts through their pores, and is no channel's wall."""
    if max(pores[0], pores.mean()) > (HIGH if may_be_duct else BLUNT) * area:
        return False
    is_blunt = pores[0] >= max(FEWEST, BLUNT * pores[1], 0.1 * pores.mean())
    return _is_sudden(pores) or (is_blunt and not may_be_duct)


def _warn_of_ends(scan: Scan, pores: Census, solid: Census) -> bool:
    axes = range(len(scan.cells))
    if scan.inside is not None:
        axes = axes[scan.inside.prism()[0] :][:1]
    kept: Ranges = {}
    causes = []
    for axis in axes:
        count = scan.cells[axis]
        start, stop = 0, count
        for phase, lacking, padding in (("pore", solid, pores), ("solid", pores, solid)):
            low, high = _sample_along(lacking, padding, axis, is_open=phase == "pore")
            if high - low < count and padding.profiles[axis][np.r_[:low, high:count]].any():
                causes.append(f"{count - high + low} layers of {phase} across {'xyz'[axis]}")
            start, stop = max(start, low), min(stop, high)
        if scan.inside is not None and (span := _span(scan.inside.profiles[axis])) != (0, count):
            causes = [f"layers of mesh.outside across {'xyz'[axis]}"]
            start, stop = max(start, span[0]), min(stop, span[1])
        kept[axis] = start, stop
    if causes:
        log.warning(
            "The ends of %s look padded, with %s. Pore there lets the flow bypass the sample, "
            'solid shuts it, and both change its porosity. Set mesh.crop = "%s"; or if they are '
            "meant, mesh.checks = false.",
            *(scan.source, " and ".join(causes), scan.crop(kept)),
        )
    return bool(causes)


def _hint_at_grains(scan: Scan, pores: Census, solid: Census) -> None:
    """The voxels cannot tell a foam from a rock's inverse, so this is no warning."""
    porosity = pores.count / (pores.count + solid.count)
    layers = zip(pores.profiles, solid.profiles, strict=True)
    is_throughout = all(((a > 0) == (b > 0)).mean() > FULL for a, b in layers)
    if porosity > HIGH and is_throughout:
        log.info(
            "A porosity of %.2g suits a foam or fibres, but no rock. In a rock, %s may be the "
            "grains, and the phases swapped: then %s.",
            *(porosity, scan.pores, scan.swap),
        )
