"""Vectors of different lengths, one for each block, laid end to end."""

from collections.abc import Iterable, Mapping
from itertools import accumulate, pairwise

import numpy as np


def join(vectors: Iterable[np.ndarray], dtype: type = float) -> np.ndarray:
    """Concatenate vectors, of which a rank without blocks has none."""
    return np.concatenate([np.zeros(0, dtype), *vectors])


def spans(sizes: Mapping[int, int]) -> dict[int, slice]:
    """Consecutive slices of these sizes."""
    ends = pairwise(accumulate(map(int, sizes.values()), initial=0))
    return {key: slice(*pair) for key, pair in zip(sizes, ends, strict=True)}
