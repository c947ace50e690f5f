"""Continua as ranges of kappa, with thresholds that are given or found by Otsu's method."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

SIGNIFICANT = 10.0
"""The least ratio of two classes' mean kappa that is worth a continuum, unless one is asked for."""

MOST_CLASSES = 4

# The leading bits of a positive double are its logarithm to within a bin of 0.4 %.
_SHIFT, _BIN = 44, 2.0**-8

# Levels are this many of their own deviations apart. Parts of a smooth distribution have up to 3.5.
_DISTINCT = 4.0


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

    def otsu(self) -> float:
        """The cut of two or more bins that leaves the least variance within its two classes."""
        logs, weights = self.logs - self.mean(), self.counts / self.counts.sum()
        below, moment = np.cumsum(weights)[:-1], np.cumsum(weights * logs)[:-1]
        best = int((moment**2 / (below * (1 - below))).argmax())
        return float(self.logs[best : best + 2].mean())

    def separation(self, cut: float) -> tuple[float, float]:
        """The distance of the means on both sides of a cut, and the standard deviation within."""
        sides = self.between(-np.inf, cut), self.between(cut, np.inf)
        squares = sum(side.counts @ (side.logs - side.mean()) ** 2 for side in sides)
        step = sides[1].mean() - sides[0].mean() + _BIN
        return step, float(np.sqrt(squares / self.counts.sum())) + _BIN


def automatic(histogram: Histogram, least: float) -> list[float]:
    """Ascending thresholds between the distinct levels of kappa, however few cells a level has.

    Without such levels there is Otsu's threshold, if its classes' means differ by the factor
    ``least``.
    """
    if len(histogram.logs) < 2:
        return []
    edges = [-np.inf, np.inf]
    for _ in range(3):
        parts = [histogram.between(*ends) for ends in pairwise(edges)]
        edges = sorted(edges + [part.otsu() for part in parts if len(part.logs) > 1])

    # Drop the least distinct cut, until all that are left are distinct.
    while len(edges) > 2:
        triples = zip(edges, edges[1:], edges[2:], strict=False)
        steps, spreads = np.array([histogram.between(a, c).separation(b) for a, b, c in triples]).T
        scores = np.minimum(steps / np.log(SIGNIFICANT), steps / spreads / _DISTINCT)
        if scores.min() >= 1 and len(scores) < MOST_CLASSES:
            return np.exp(edges[1:-1]).tolist()
        del edges[1 + scores.argmin()]
    cut = histogram.otsu()
    return [float(np.exp(cut))] if histogram.separation(cut)[0] >= np.log(least) else []
