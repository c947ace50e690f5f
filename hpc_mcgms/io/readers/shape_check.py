"""Tell from a flat list of voxels whether it was folded into the wrong shape.

Neighbours in a scan are mostly alike. In the list they lie one voxel, one row and one slice apart,
so the share of unlike pairs dips at those lags. That share is the indicator variogram.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import permutations
from math import isqrt, prod
from typing import Any

import numpy as np

from hpc_mcgms.io.readers import arrays, limits
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.fitting import by
from hpc_mcgms.io.readers.protocols import Request
from hpc_mcgms.parallel import log

_RUNS, _RUN_LENGTH = 128, 192
"""Pairs start in so many runs of so many voxels, spread over the file."""

_SHORTEST = 8
"""No other shape is proposed with fewer voxels along an axis."""

_EVEN = 1.4
"""A shape is not doubted if its rows and slices differ at most this many times as its voxels do."""

_BETTER = 0.7
"""A dip, or a better shape, has at most this share of the unlike pairs that it is compared with."""

_REPEATS = 0.25
"""A lag is a period of the medium if it has under this share of them where no row ends between."""

_SURE = 4.0
"""The standard deviations by which a lag must win a sign test over the runs."""

_FLOOR = 1e-3
"""Added to each share of unlike pairs, so that an axis with none does not hide the others."""

_TRIED = 12
"""The shapes with other counts than the given ones that are looked at closely."""

Shape = tuple[int, ...]
"""The voxels along each axis, the fastest first."""


def warn_of_shape(found: Field, request: Request, *, is_list: bool, has_header: bool) -> None:
    """Name the shape that fits far better than the one taken, if any.

    Args:
        found: A field that is fitted to the case, and not cropped.
        request: What the case asks.
        is_list: Its reader gave it as a flat list.
        has_header: Its format has a shape that no key overrules.
    """
    if not (is_list or len(found.data.shape) == 1) or prod(found.data.shape) != prod(found.shape):
        return
    cells = found.shape[::-1]
    given = tuple(n for _, n in sorted(zip(found.steps, cells, strict=True)) if n > 1)
    if len(given) < 2 or (shape := better_shape(found.data, given)) is None:
        return
    remedy = f"set mesh.cells = {list(shape)}"
    if request.keys.order:
        remedy += f" and remove {request.name}.order"
    if has_header:
        remedy = "correct the shape in its header"
    elif sorted(shape) == sorted(cells):
        orders = list(permutations(range(len(cells))))
        orders.insert(1, orders.pop())  # After the usual one, its reverse is the most likely.
        order = next(o for o in orders if tuple(cells[axis] for axis in o) == shape)
        letters = "".join("xyz"[axis] for axis in order[::-1])
        other = f"; if x does, {remedy}" if shape != cells else ""
        keys = f'{request.name}.order = "{letters}"'
        keys += f" and mesh.cells = {list(cells)}" * (not request.expected.cells)
        remedy = f"if {letters[-1]} runs fastest, set {keys}{other}"
    log.warning(
        "%s looks scrambled when it is read as %s voxels. By its neighbouring values it is stored "
        "in rows of %s: %s.",
        found.source,
        by(cells),
        " and slices of ".join(by(shape[:k]) for k in range(1, len(shape))),
        remedy,
    )


def better_shape(data: Any, given: Shape) -> Shape | None:
    """The shape in which a list of voxels is clearly smoother than in the given one, if any."""
    pairs = _Pairs(data, prod(given))
    along_rows, *across = pairs.shares(given)
    if max(across) <= _EVEN * along_rows:
        return None

    def smoothest(shapes: Iterable[Shape], needs: Callable[[Iterable[bool]], bool]) -> Shape | None:
        most = _BETTER * pairs.roughness(given)
        for shape in sorted((s for s in shapes if pairs.roughness(s) < most), key=pairs.roughness):
            changed = np.flatnonzero(np.not_equal(_lags(shape), _lags(given))).tolist()
            if needs(pairs.wins(shape, given, axis) for axis in changed):
                return shape
        return None

    # Counts in the wrong order are far more common than wrong ones, and need less evidence.
    if turned := smoothest(sorted(set(permutations(given))), any):
        return turned
    lags = [n for n in _divisors(pairs.count) if _SHORTEST <= n <= pairs.count // 2]
    shapes = [
        s
        for s in _shapes(lags, pairs.count, len(given))
        if s[-1] >= _SHORTEST and pairs.has_dips(s)
    ]
    shapes.sort(key=lambda shape: sum(pairs.share(lag) for lag in _lags(shape)))
    other = smoothest(shapes[:_TRIED], all)
    # A lattice is smooth in many shapes, by its period.
    return other if other and not pairs.repeats_along_rows(given) else None


def _lags(shape: Shape) -> list[int]:
    """How far neighbours along each axis are apart in the list."""
    return [prod(shape[:axis]) for axis in range(len(shape))]


def _divisors(count: int) -> list[int]:
    low = np.flatnonzero(count % np.arange(1, isqrt(count) + 1) == 0) + 1
    return np.union1d(low, count // low).tolist()


def _shapes(lags: list[int], count: int, dim: int) -> Iterator[Shape]:
    for row in lags:
        if dim == 2:
            yield row, count // row
        else:
            planes = (lag for lag in lags if lag % row == 0 and lag >= _SHORTEST * row)
            yield from ((row, plane // row, count // plane) for plane in planes)


class _Pairs:
    """A fixed sample of a list of voxels, to compare with those that come some lag later."""

    def __init__(self, data: Any, count: int) -> None:
        self.count = count
        self._data = data
        length = min(_RUN_LENGTH, max(count // _RUNS, 1))
        runs = min(_RUNS, count)
        # Seeded jitter keeps the runs from falling in step with the rows.
        play = np.random.RandomState(0).randint(count // runs - length + 1, size=runs)
        self._places = (np.arange(runs) * count // runs + play)[:, None] + np.arange(length)
        first = self._values(0)
        is_grey = len(np.unique(first)) > limits.IMAGE_LABELS
        self._level = np.nanmean(first, dtype=float) if is_grey else None
        self._first = self._labels(first)
        self.unlike = cache(self._unlike)
        self.share = cache(self._share)

    def _values(self, lag: int) -> np.ndarray:
        places = np.minimum(self._places + lag, self.count - 1)
        if isinstance(self._data, np.ndarray) and self._data.flags.c_contiguous:
            return arrays.gather(self._data, places)
        return np.array([arrays.gather(self._data, run) for run in places])

    def _labels(self, values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(values) if self._level is None else values > self._level

    def _unlike(self, lag: int) -> np.ndarray:
        """(runs, length) which pairs differ. None that passes the end of the list does."""
        return (self._labels(self._values(lag)) != self._first) & (self._places + lag < self.count)

    def _share(self, lag: int) -> float:
        """That of the unlike pairs."""
        return self._unlike(lag).sum() / max((self._places + lag < self.count).sum(), 1)

    def _among(self, lag: int, chosen: np.ndarray) -> float:
        return (self.unlike(lag) & chosen).sum() / max(chosen.sum(), 1)

    def _within(self, lag: int, shape: Shape) -> np.ndarray:
        """The pairs that have no end of a row or of a slice between them, beyond the lag's own."""
        within = np.ones(self._places.shape, bool)
        for axis in range(len(shape)):
            length = prod(shape[: axis + 1])
            within &= self._places % length + lag % length < length
        return within

    def shares(self, shape: Shape) -> list[float]:
        """Those of the unlike neighbours along each axis of a shape."""
        return [self._among(lag, self._within(lag, shape)) for lag in _lags(shape)]

    def roughness(self, shape: Shape) -> float:
        """The product of its ``shares``."""
        return prod(share + _FLOOR for share in self.shares(shape))

    def _dips(self, shape: Shape, axis: int) -> bool:
        """Whether neighbours across an axis are more alike than voxels part of the way there."""
        step, count = _lags(shape)[axis - 1], shape[axis - 1]
        between = (step * max(1, round(count * part)) for part in (0.38, 0.13, 0.71))
        return any(self.share(step * count) < _BETTER * self.share(lag) for lag in between)

    def has_dips(self, shape: Shape) -> bool:
        """Whether its rows and its slices both show."""
        return all(self._dips(shape, axis) for axis in range(1, len(shape)))

    def repeats_along_rows(self, shape: Shape) -> bool:
        """Whether all the rows of a shape have one exact period."""
        lags = range(2, shape[0] // 2 + 1)
        return any(not self._among(lag, self._within(lag, shape)) for lag in lags)

    def wins(self, shape: Shape, given: Shape, axis: int) -> bool:
        """Whether its neighbours across an axis are more alike, and not by the medium's period."""
        lag, usual = _lags(shape)[axis], _lags(given)[axis]
        if self.share(lag) >= _BETTER * self.share(usual) or not self._dips(shape, axis):
            return False
        is_along_axis = np.count_nonzero(np.unravel_index(lag, given, "F")) == 1
        repeats = self._among(lag, self._within(lag, given)) <= _REPEATS * self.share(lag)
        if repeats and (is_along_axis or self._dips(given, axis)):
            return False
        both = self._places + max(lag, usual) < self.count
        votes = np.sign((self.unlike(usual) & both).sum(1) - (self.unlike(lag) & both).sum(1))
        return votes.sum() > _SURE * np.sqrt(np.count_nonzero(votes))
