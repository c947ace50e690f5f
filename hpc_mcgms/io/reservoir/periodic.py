"""Which cells would touch if a grid were repeated: those at the same place on opposite sides."""

import numpy as np

from hpc_mcgms.io.reservoir.contacts import candidates
from hpc_mcgms.io.reservoir.outline import GridOutline


def opposite_cells(
    outline: GridOutline, active: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of active cells that face each other through the outline.

    Along i and j, each row's last column faces its first, and cells meet where they are at the
    same share of their column's height. In a box that is the same depth. Along k, the bottom of
    each column faces its top.

    Returns:
        (n, 2) the cells, of which the first meets the second with its higher side; (n,) the axis;
        and (n, 2, top or bottom, pillar) the shares of the height at both sides' corners.
    """
    numbers = np.arange(active.size).reshape(active.shape)
    inside = outline.inside
    parts = [_lateral(outline.geometry.depths, numbers, inside.any(axis=0), a) for a in (0, 1)]
    top = inside.argmax(axis=0)
    bottom = len(inside) - 1 - inside[::-1].argmax(axis=0)
    pairs = np.take_along_axis(numbers, np.array([bottom, top]), 0).reshape(2, -1).T
    parts.append((pairs, np.zeros((len(pairs), 2, 2, 2))))
    axes = np.repeat(np.arange(3), [len(pairs) for pairs, _ in parts])
    pairs, levels = map(np.concatenate, zip(*parts, strict=True))
    keep = active.ravel()[pairs].all(axis=1)
    return pairs[keep], axes[keep], levels[keep]


def _lateral(
    depths: np.ndarray, numbers: np.ndarray, columns: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    if axis == 1:
        depths = depths.transpose(0, 1, 4, 5, 2, 3)
        numbers = numbers.swapaxes(1, 2)
        columns = columns.T
    rows = np.flatnonzero(columns.any(axis=1))
    first = columns[rows].argmax(axis=1)
    last = columns.shape[1] - 1 - columns[rows, ::-1].argmax(axis=1)
    near = _shares_of_height(depths[:, :, rows, :, last, 1])
    far = _shares_of_height(depths[:, :, rows, :, first, 0])
    row, k, other = candidates(near, far)
    pairs = np.column_stack(
        [numbers[k, rows[row], last[row]], numbers[other, rows[row], first[row]]]
    )
    return pairs, np.stack([near[row, k], far[row, other]], axis=1)


def _shares_of_height(depths: np.ndarray) -> np.ndarray:
    """(rows, k, top or bottom, pillar) from 0 to 1. A pillar of no height follows the other."""
    below = depths - depths[:, :1, :1]
    heights = below[:, -1:, -1:]
    shares = below / np.where(heights != 0, heights, np.inf)
    return np.where(heights != 0, shares, shares[..., ::-1])
