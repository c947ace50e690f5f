"""Random high-contrast media, for the examples, tests and benchmarks. Arrays are [(z,) y, x]."""

from pathlib import Path

import numpy as np

_Y, _X = np.indices((8, 8))
PERIODIC_CELLS = {
    "lattice": (abs(_X - 3.5) < 1) | (abs(_Y - 3.5) < 1),
    "layers": abs(_Y - 1.5) < 1,
    "inclusion": (abs(_X - 2.5) < 2) & (abs(_Y - 3.5) < 2),
    "diagonal": (_X + _Y) % 8 < 2,
}
"""The conductive cells in one period of some periodic media."""


def channels(n: int, contrast: float, seed: int) -> np.ndarray:
    """An n x n field with winding channels of random length, and inclusions, 2 to 4 cells wide."""
    rng, high = np.random.default_rng(seed), np.zeros((n, n), bool)
    for k in range(max(4, n * n // 3000)):
        length = int(rng.uniform(0.3, 1) * min(n, 256))
        along = rng.integers(n - length + 1) + np.arange(length)
        wave = rng.uniform(3, 12) * np.sin(along / rng.uniform(12, 40) + rng.uniform(0, 7))
        across = (rng.uniform(0, n) + wave + rng.uniform(-0.3, 0.3) * (along - along[0])).astype(
            int
        )
        rows = across[:, None] + np.arange(rng.integers(2, 5))
        inside = (rows >= 0) & (rows < n)
        (high if k % 2 else high.T)[rows[inside], along[np.nonzero(inside)[0]]] = True
    corners = rng.integers(n - 3, size=(2, n * n // 500, 1, 1))
    high[corners[0] + np.arange(3)[:, None], corners[1] + np.arange(3)] = True
    return np.where(high, contrast, 1.0)


def planted_channels(n: int, count: int, seed: int) -> np.ndarray:
    """An n x n array with 1 to ``count`` on winding channels that do not touch, and 0 between."""
    rng, planted = np.random.default_rng(seed), np.zeros((n, n), int)
    lane, (y, x) = n / count, np.indices((n, n))
    for k in range(count):
        half = rng.uniform(1, 2)
        reach = np.clip(lane / 2 - half - 1, 0, n / 20)
        wave = reach * np.sin(x * rng.uniform(4, 12) / n + rng.uniform(0, 7))
        start, stop = np.clip([rng.uniform(-0.3, 0.2), rng.uniform(0.8, 1.3)], 0, 1) * n
        planted[(abs(y + 0.5 - (k + 0.5) * lane - wave) < half) & (start <= x) & (x < stop)] = k + 1
    return planted


def blobs(shape: tuple[int, ...], contrast: float, seed: int, width: float = 2.0) -> np.ndarray:
    """Gaussian noise smoothed over ``width`` cells, of which the top 30 % is conductive."""
    spectrum = np.fft.fftn(np.random.default_rng(seed).standard_normal(shape))
    squared = sum(
        k**2 for k in np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij", sparse=True)
    )
    noise = np.fft.ifftn(spectrum * np.exp(-2 * (np.pi * width) ** 2 * squared)).real
    return np.where(noise > np.quantile(noise, 0.7), contrast, 1.0)


def fractures(n: int, contrast: float, seed: int) -> np.ndarray:
    """An n x n x n field with 12 conductive discs, about 2 cells thick."""
    rng, high = np.random.default_rng(seed), np.zeros((n, n, n), bool)
    x = (np.moveaxis(np.indices((n, n, n)), 0, -1) + 0.5) / n
    for _ in range(12):
        offset, normal = x - rng.uniform(0.15, 0.85, 3), rng.standard_normal(3)
        near = abs(offset @ normal) < np.linalg.norm(normal) / n
        high |= near & (np.linalg.norm(offset, axis=-1) < rng.uniform(0.2, 0.35))
    return np.where(high, contrast, 1.0)


def write_channels(path: Path) -> None:
    """The field of the examples ``channels`` and ``wells``."""
    np.save(path, channels(256, 1e4, seed=1))


def write_fractures(path: Path) -> None:
    """The field of the example ``fractures-3d``."""
    np.save(path, fractures(32, 1e4, seed=1))


def write_separate_channels(path: Path) -> None:
    """The field of the example ``separate-channels``."""
    np.save(path, np.where(planted_channels(192, 5, seed=2), 1e4, 1.0))
