"""Continua as ranges of kappa, with thresholds that are given or found by Otsu's method."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

SIGNIFICANT = 10.0
"""The least ratio of two classes' mean kappa that is worth a continuum, unless one is asked for."""

MOST_CLASSES = 4

# The leading bits of a positive double are its logarithm to within a bin of 0.4 %.
_SHIFT = 44


def conductivity(kappa: np.ndarray) -> np.ndarray:
    """(m,) kappa itself, or the geometric mean of a diagonal one."""
    return (
        kappa
        if kappa.ndim == 1
        else np.exp(np.log(kappa) @ np.full(len(kappa.T), 1 / len(kappa.T)))
    )


def classify(values: np.ndarray, thresholds: list[float]) -> np.ndarray:
    """(m,) int32, how many of the thresholds each value reaches."""
    labels = np.zeros(len(values), np.int32)
    for threshold in thresholds:
        labels += values >= threshold
    return labels


class Histogram(NamedTuple):
    """The occupied bins of log kappa on all ranks.

    Attributes:
        logs: (b,) their ascending centres.
        counts: (b,) the cells in each.
    """

    logs: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, comm: MPI.Comm, values: np.ndarray) -> "Histogram":
        """Count (m,) positive values. Collective."""
        bins = np.ascontiguousarray(values, np.float64).view(np.int64) >> _SHIFT
        ends = np.array([-bins.min(initial=1 << 62), bins.max(initial=0)])
        comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        bins += ends[0]
        counts = np.bincount(bins, minlength=ends.sum() + 1)
        comm.Allreduce(MPI.IN_PLACE, counts)
        used = np.flatnonzero(counts)
        centres = ((used - ends[0]) << _SHIFT | 1 << _SHIFT - 1).view(np.float64)
        return cls(np.log(centres), counts[used].astype(float))

    def between(self, low: float, high: float) -> "Histogram":
        """The bins between two values of log kappa."""
        inside = (low <= self.logs) & (self.logs < high)
        return Histogram(self.logs[inside], self.counts[inside])

    def mean(self) -> float:
        """The mean of log kappa."""
        return float(self.logs @ self.counts / self.counts.sum())

    def split(self) -> tuple[float, float, float]:
        """Otsu's cut of two or more bins, which leaves the least variance within its two classes.

        Returns:
            The cut, the distance of the classes' means, and the standard deviation within them.
        """
        logs, weights = self.logs - self.mean(), self.counts / self.counts.sum()
        below, moment = np.cumsum(weights)[:-1], np.cumsum(weights * logs)[:-1]
        steps = -moment / (below * (1 - below))
        explained = -moment * steps
        best = int(explained.argmax())
        spread = np.sqrt(max(weights @ logs**2 - explained[best], 0.0))
        return float(self.logs[best : best + 2].mean()), float(steps[best]), float(spread)


def automatic(histogram: Histogram, least: float) -> list[float]:
    """Ascending thresholds: Otsu's, and more where a class consists of levels that are far apart.

    There is none unless the first two classes' mean kappa differ by the factor ``least``.
    """
    cuts: list[float] = []
    pending = [(-np.inf, np.inf)]
    while pending and len(cuts) + 1 < MOST_CLASSES:
        low, high = pending.pop(0)
        part = histogram.between(low, high)
        if len(part.logs) > 1:
            cut, step, spread = part.split()
            # Halves of a smooth distribution are 2.7 to 3.5 of their own deviations apart.
            if step > (max(np.log(SIGNIFICANT), 4 * spread) if cuts else np.log(least)) - 0.005:
                cuts.append(cut)
                pending += [(low, cut), (cut, high)]
    return np.exp(sorted(cuts)).tolist()
