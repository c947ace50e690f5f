"""The air, or the mask, around the core in a grey scan."""

from itertools import count
from math import gcd, prod
from typing import NamedTuple

import numpy as np

from hpc_mcgms.mesh.census import plane_across

SAMPLE = 2**16
"""About so many voxels stand for a scan."""

CORNER, MIDDLE = 0.87, 0.35
"""From the middle (0) to the sides (1): where the corners start, which even a circle that the
frame clips leaves free, and where the middle ends."""

FEWEST = 20
"""Of the sample's voxels, in the corners and in the middle."""

STRAY = 0.005
"""The share of their values that may be noise, or dense grains."""


class Surroundings(NamedTuple):
    """Grey levels that fill a scan's corners, and that its middle does not have.

    Attributes:
        level: It parts them from the sample's.
        middle: Some values of the middle.
    """

    level: float
    middle: np.ndarray


def sample_step(shape: tuple[int, ...]) -> int:
    """The distance between the voxels of a sample, which is out of step with rows and slices."""
    voxels = prod(shape)
    return next(step for step in count(max(1, voxels // SAMPLE)) if gcd(step, voxels) == 1)


def _offsets(sample: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(d, n) how far a sample's voxels are from the middle (0) to the sides (1)."""
    thick = [n for n in shape if n > 1] or [1]
    index = np.unravel_index(np.arange(len(sample)) * sample_step(shape), thick)
    return np.array([abs((2 * i + 1) / n - 1) for i, n in zip(index, thick, strict=True)])


def middle_of(sample: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Those values of a scan's sample that are in its middle."""
    distance = _offsets(sample, shape).max(axis=0)[known := np.isfinite(sample)]
    return sample[known][distance <= max(MIDDLE, distance.min(initial=np.inf))]


def find_surroundings(sample: np.ndarray, shape: tuple[int, ...]) -> Surroundings | None:
    """Those of a core along any axis, from every ``sample_step``-th value of a scan."""
    offsets, known = _offsets(sample, shape), np.isfinite(sample)
    dim = len(offsets)
    for axis in {3: range(3), 2: [2]}.get(dim, ()):
        across = offsets[plane_across(axis, dim)]
        corners = sample[known & (across.min(axis=0) > CORNER)]
        middle = sample[known & (across.max(axis=0) < MIDDLE) & (offsets.max(axis=0) < 2 * MIDDLE)]
        if min(len(corners), len(middle)) < FEWEST:
            continue
        lower, upper = sorted(
            np.quantile(x, [STRAY, 1 - STRAY]).tolist() for x in (corners, middle)
        )
        if lower[1] < upper[0]:
            return Surroundings(float(f"{(lower[1] + upper[0]) / 2:.6g}"), middle)
    return None
