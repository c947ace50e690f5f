"""A segmented image of a grain pack."""

from pathlib import Path

import numpy as np


def write_grain_pack(path: Path) -> None:
    """A 160 x 80 PNG of black discs in white pores. The first disc is hollow: a sealed pore."""
    from PIL import Image

    width, height, gap = 160, 80, 3.5
    random, grains = np.random.RandomState(7), np.zeros((0, 3))
    for radius in np.linspace(9, 3.5, 1500):  # Large grains first, each where it fits.
        centre = random.uniform([radius + gap, 0], [width - radius - gap, height])
        if (np.hypot(*(grains[:, :2] - centre).T) > grains[:, 2] + radius + gap).all():
            grains = np.vstack([grains, [*centre, radius]])
    y, x = np.mgrid[:height, :width] + 0.5
    distance = np.hypot(x[..., None] - grains[:, 0], y[..., None] - grains[:, 1])
    pore = (distance > grains[:, 2]).all(axis=2) | (distance[..., 0] < 3)
    Image.fromarray(255 * pore.astype(np.uint8)).save(path)
