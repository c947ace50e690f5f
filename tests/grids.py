"""Seeded corner-point grids that are skewed, clipped, pinched, faulted or ragged, as deck text."""

import numpy as np
from reservoirs import array
from scipy.ndimage import gaussian_filter

KINDS = ("clipped", "twisted", "faulted", "sheared", "pinched", "ragged")
BOXES = KINDS[:3]  # These fill a box.


def at_corners(values):
    """[..., j, 2, i, 2] from values on the pillars."""
    j, i = (np.arange(n - 1)[:, None] + np.arange(2) for n in values.shape[-2:])
    return values[..., j[:, :, None, None], i]


class SeededGrid:
    def __init__(self, seed, kind=None, shape=None):
        self.rng = rng = np.random.default_rng(seed)
        self.kind = kind = kind or KINDS[seed % len(KINDS)]
        self.shape = nz, ny, nx = shape or tuple(rng.integers([5, 4, 5], [9, 8, 10]).tolist())
        width, height = rng.choice([10.0, 50.0]), rng.choice([2.0, 8.0]) * nz
        x, y = (np.r_[0, np.cumsum(rng.uniform(0.6, 1.4, n))] * width for n in (nx, ny))
        top = np.stack(np.meshgrid(x, y), axis=-1)
        u, v = top[..., 0] / x[-1], top[..., 1] / y[-1]
        bottom = top.copy()
        even = np.linspace(0, height, nz + 1)[:, None, None]
        self.active = np.ones(self.shape, bool)

        if kind in ("clipped", "faulted"):  # Dipping layers, cut off by the top and the bottom.
            dips = rng.uniform(-1, 1, 2) * height * [0.8, 0.4]
            spread = abs(dips).sum() * (1 + 0.5 * (kind == "faulted"))
            levels = at_corners(
                even * (1 + spread / height)
                - spread / 2
                + dips[0] * (u - 0.5)
                + dips[1] * (v - 0.5)
            )
            if kind == "faulted":
                throw = at_corners(0.2 * spread * (1 - 2 * v))
                levels[..., nx // 2 :, :] += throw[..., nx // 2 :, :]
            levels = levels.clip(0, height)
            levels[0], levels[-1] = 0, height
        elif kind == "twisted":  # Every corner inside the box is moved.
            top[1:-1, 1:-1] += rng.uniform(-0.2, 0.2, (ny - 1, nx - 1, 2)) * width
            bottom = top.copy()
            thickness = rng.uniform(0.2, 1.8, (nz, *u.shape)) * (rng.random((nz, *u.shape)) > 0.15)
            levels = np.cumsum([0 * u, *thickness], axis=0)
            levels = at_corners(levels / levels[-1] * height)
        elif kind == "sheared":  # A dipping slab on leaning pillars.
            bottom += rng.uniform(-0.5, 0.5, 2) * height
            levels = at_corners(even + top @ rng.uniform(-0.3, 0.3, 2))
        else:  # A dome, some of whose layers pinch out.
            thickness = np.ones((nz, *u.shape)) * height / nz
            for k in rng.choice(nz, 2, replace=False):
                thickness[k] *= np.clip(
                    rng.uniform(1, 2) - 3 * (u, v, 1 - u)[rng.integers(3)], 0, 1
                )
            dome = rng.uniform(0.02, 0.2) * x[-1] * ((u - 0.5) ** 2 + (v - 0.5) ** 2)
            levels = at_corners(np.cumsum([dome, *thickness], axis=0))
        if kind == "ragged":
            j, i = (np.indices((ny, nx)) + 0.5) / np.reshape([ny, nx], (2, 1, 1)) - 0.5
            wobble = 0.06 * np.sin(3 * np.arctan2(j, i) + rng.uniform(0, 6))
            self.active &= np.hypot(i, j) < rng.uniform(0.38, 0.48) + wobble
            self.active[0] &= i < rng.uniform(-0.2, 0.4)  # Erosion.

        angle = rng.uniform(0, 2 * np.pi) * rng.integers(2)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        turn[1] *= rng.choice([-1, 1])
        self.pillars = np.zeros((ny + 1, nx + 1, 2, 3))
        self.pillars[..., :2] = np.stack([top, bottom], axis=2) @ turn + [450000, 7300000]
        self.pillars[..., 2] = 2000, 2000 + height
        self.depths = 2000 + np.stack([levels[:-1], levels[1:]], axis=1)
        self.blocks = [int(rng.integers(2, n // 2 + 1)) for n in (nx, ny, nz)]

    def rock(self, sigma=1.5):
        """A log-normal permeability, [k, j, i]."""
        noise = gaussian_filter(self.rng.normal(size=self.shape), (0.4, 1, 1))
        return 100 * np.exp(sigma * noise / noise.std())

    def text(self, kx, ky=None, kz=None):
        text = "SPECGRID\n {} {} {} 1 F /\n".format(*self.shape[::-1])
        text += array("COORD", self.pillars) + array("ZCORN", self.depths)
        text += array("ACTNUM", self.active.astype(int)) + f"PORO\n {self.active.size}*0.2 /\n"
        for name, k in (("PERMX", kx), ("PERMY", ky), ("PERMZ", kz)):
            text += array(name, np.broadcast_to(kx if k is None else k, self.shape))
        return text + "PINCH\n/\n"
