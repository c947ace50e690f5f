"""Vectors of different lengths, one for each block, laid end to end."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

SPARSE = 10
"""If fewer than one in this many values are not zero, it pays to find them first."""


def join(vectors: Iterable[np.ndarray], dtype: type = float) -> np.ndarray:
    """Concatenate vectors, of which a rank without blocks has none."""
    return np.concatenate([np.zeros(0, dtype), *vectors])


def summed(places: np.ndarray, values: np.ndarray, n: int) -> np.ndarray:
    """(n,) the sum of the values at each place, as floats even if there are none."""
    return np.bincount(places.ravel(), values.ravel(), n).astype(float, copy=False)


def spans(sizes: Mapping[int, int]) -> dict[int, slice]:
    """Consecutive slices of these sizes."""
    ends = pairwise(accumulate(map(int, sizes.values()), initial=0))
    return {key: slice(*pair) for key, pair in zip(sizes, ends, strict=True)}


class Segments:
    """Sets of rows of a vector, by key, laid end to end.

    Attributes:
        rows: The rows of all sets.
        spans: Each set's slice of them.
    """

    def __init__(self, sets: Mapping[int, np.ndarray]) -> None:
        self.rows = join(sets.values(), int)
        self.spans = spans({key: len(rows) for key, rows in sets.items()})
        self._keys = np.array(list(sets), int)
        self._ends = np.cumsum([0, *map(len, sets.values())])

    def touched(self, values: np.ndarray) -> list[int]:
        """The keys of the sets on which values, one for each of ``rows``, are not all zero."""
        before = (values != 0).nonzero()[0].searchsorted(self._ends)
        return self._keys[before[1:] > before[:-1]].tolist()

    def reached(self, vector: np.ndarray) -> list[int]:
        """The same for a whole vector, at little more cost than that of its nonzero rows."""
        used = (vector != 0).nonzero()[0]
        if SPARSE * len(used) >= len(vector):
            return self.touched(vector.take(self.rows))
        marked = np.zeros(len(self._keys) + 1, bool)
        marked[self._holders.take(used, axis=0, mode="clip")] = True
        return self._keys[marked[:-1]].tolist()

    @cached_property
    def _holders(self) -> np.ndarray:
        """For each row, and for all later ones, the sets that have it; padded with -1."""
        order, counts = np.argsort(self.rows, kind="stable"), np.bincount(self.rows)
        rows, table = (
            self.rows[order],
            np.full((len(counts) + 1, counts.max(initial=0)), -1, np.int32),
        )
        turn = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        table[rows, turn] = self._ends.searchsorted(order, "right") - 1
        return table
