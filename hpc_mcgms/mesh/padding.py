"""Layers of one phase at the ends of a scan, against a cut face of its sample."""

import numpy as np

from hpc_mcgms.mesh.census import FULL, Census, plane_across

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

THINNEST = 4
"""A sample has at least so many layers."""

LEAN, SPARSE = 0.4, 0.1
"""Of the usual amount: the least solid in most layers of a medium, and the least pore at a cut."""

OPEN = 0.55
"""A box between solid walls that has more porosity than this is a duct."""


def span_of(profile: np.ndarray) -> tuple[int, int]:
    """The first layer that has more than strays of a phase, and the one after the last."""
    layers = np.flatnonzero(profile > STRAY * np.median(profile[profile >= profile.mean()]))
    return int(layers[0]), int(layers[-1]) + 1


def without_padding(
    lacking: Census, padding: Census, axis: int, *, is_open: bool
) -> tuple[int, int]:
    """The layers across an axis that are left without the padding at its ends.

    Args:
        lacking: The phase that padding lacks.
        padding: The other phase.
        axis: The axis.
        is_open: The padding is pore.
    """
    profile, count = lacking.profiles[axis], lacking.cells[axis]
    spans = [span_of(each) for each in lacking.profiles]
    start, stop = spans[axis]
    sample = profile[start:stop]
    area = np.prod([spans[a][1] - spans[a][0] for a in plane_across(axis, len(spans))])
    # A slit, a duct and a block fill the box around them; an array of them has gaps in between.
    if (
        len(sample) < THINNEST
        or sample.mean() > FULL * area
        or sample.min() < 2 * STRAY * sample.mean()
    ):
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
    is_blunt = sample[0] >= BLUNT * sample[1:3].max() and low > LEAN
    is_even = high - low < EVEN and layers > 2 * rough + 1
    return rough if layers and usual >= FEWEST and is_short and (is_blunt or is_even) else None


def _is_cut(pores: np.ndarray, area: int, *, may_be_duct: bool) -> bool:
    """Whether the solid before some layers cuts through their pores, and is no channel's wall."""
    if max(pores[0], pores.mean()) > (OPEN if may_be_duct else BLUNT) * area:
        return False
    is_blunt = pores[0] >= max(FEWEST, BLUNT * pores[1], SPARSE * pores.mean())
    return _is_sudden(pores) or (is_blunt and not may_be_duct)
