"""Boxes of a grid's elements, each on one rank with the elements around it."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from hpc_mcgms.parallel import send_objects


class Shape(NamedTuple):
    """The size of aggregates.

    Attributes:
        side: An aggregate's elements along an axis.
        overlap: Its patch's layers beyond the elements that its unknowns touch.
    """

    side: int
    overlap: int


SHAPES = {2: Shape(12, 2), 3: Shape(6, 1)}
"""By dimension. An aggregate has fewer blocks than a rank has in a large run, and enough for the
next level to be dozens of times smaller. A second layer of overlap saves a third of that level, but
in 3D it would double the patch."""

FURTHER_SHAPES = {2: Shape(6, 1), 3: Shape(3, 1)}
"""On further levels, whose elements are larger and too few to keep all ranks busy."""


class Element(NamedTuple):
    """One term of the sum.

    Attributes:
        position: (d,) its place in the grid.
        unknowns: (k,) their global rows.
        matrix: (k, k) its matrix.
    """

    position: np.ndarray
    unknowns: np.ndarray
    matrix: np.ndarray


class Aggregates:
    """The same boxes on any number of ranks. Creation is collective.

    An unknown belongs to the aggregate of the greatest coordinates of its elements. An aggregate
    belongs to the rank that has most of its elements.
    """

    def __init__(self, comm: MPI.Comm, positions: np.ndarray, reach: int, shape: Shape) -> None:
        """Take (m, d) this rank's elements, and how far apart two that share an unknown can be."""
        self._comm, self._reach, (self._side, self._overlap) = comm, reach, shape
        last = positions.max(axis=0, initial=0)
        comm.Allreduce(MPI.IN_PLACE, last, op=MPI.MAX)
        self._counts = last // self._side + 1
        self._members, self._patches = self._patches_of(positions)
        claims = np.full(self._counts.prod(), -1)
        held = np.bincount(self.at(positions), minlength=len(claims))
        claims[self._patches] = held[self._patches] * comm.size + comm.rank
        comm.Allreduce(MPI.IN_PLACE, claims, op=MPI.MAX)
        self._owner = np.where(claims < 0, -1, claims % comm.size)

    def at(self, positions: np.ndarray) -> np.ndarray:
        """The aggregate at each of (m, d) positions."""
        return np.ravel_multi_index(tuple(positions.T // self._side), self._counts)

    def position(self, numbers: Sequence[int]) -> np.ndarray:
        """(m, d) the places of aggregates in their own grid."""
        return np.column_stack(np.unravel_index(np.array(numbers, int), self._counts))

    def _boxes(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of a row and an aggregate in that row's box, from (m, d) corners."""
        first, last = np.maximum(first, 0), np.minimum(last, self._counts - 1)
        steps = product(range((last - first).max(initial=0) + 1), repeat=len(self._counts))
        places = first[:, None] + np.array(list(steps))
        rows, step = np.nonzero((places <= last[:, None]).all(axis=2))
        return rows, np.ravel_multi_index(tuple(places[rows, step].T), self._counts)

    def _patches_of(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, last = positions - self._overlap, positions + self._overlap + self._reach
        return self._boxes(first // self._side, last // self._side)

    def gather(self, elements: Sequence[Element]) -> dict[int, list[Element]]:
        """The patch of each of this rank's aggregates, from all ranks' elements. Collective."""
        pairs = zip(self._members.tolist(), self._patches.tolist(), strict=True)
        return self._deliver((number, elements[row]) for row, number in pairs)

    def share(self, items: Mapping[int, Any]) -> dict[int, list[Any]]:
        """Send each aggregate's item to those whose elements may have its unknowns. Collective."""
        numbers, listed = list(items), list(items.values())
        places = self.position(numbers)
        rows, takers = self._boxes((places * self._side - self._reach) // self._side, places)
        return self._deliver((int(n), listed[row]) for row, n in zip(rows, takers, strict=True))

    def _deliver(self, addressed: Iterator[tuple[int, Any]]) -> dict[int, list[Any]]:
        parcels: dict[int, list[Any]] = {}
        for number, item in addressed:
            parcels.setdefault(number, []).append(item)
        outbox: dict[int, dict[int, list[Any]]] = {}
        for number, items in parcels.items():
            if self._owner[number] >= 0:
                outbox.setdefault(int(self._owner[number]), {})[number] = items
        arrived: dict[int, list[Any]] = {}
        for parcel in send_objects(self._comm, outbox):
            for number, items in parcel.items():
                arrived.setdefault(number, []).extend(items)
        return arrived
