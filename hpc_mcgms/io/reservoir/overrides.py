"""Transmissibilities that a deck gives or edits itself: TRANX and its kin, and NNC."""

from functools import cached_property
from math import prod

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.grdecl import Deck, keywords
from hpc_mcgms.io.readers.grdecl.numbers import amount
from hpc_mcgms.io.readers.grdecl.statements import Statement
from hpc_mcgms.io.reservoir import multipliers
from hpc_mcgms.io.reservoir.contacts import Connections, positions

_SINGLE_PRECISION = 1e-3
"""The depths of an EGRID have seven digits, which leave a thin cell's transmissibility three."""


class Overrides:
    """Turns the deck's transmissibilities into factors, by the deck's own permeability.

    Args:
        deck: The deck.
        active: [k, j, i] its active cells.
    """

    def __init__(self, deck: Deck, active: np.ndarray) -> None:
        self._deck, self._active = deck, active.ravel()

    def apply(self, found: Connections) -> Connections:
        """The connections after all that the deck says, in OPM's order. New ones come last."""
        for statement in self._deck.statements:
            if statement.keyword in (keywords.NEIGHBOURS, keywords.NON_NEIGHBOURS):
                found = self._as_simulated(found, statement)
        for axis, name in enumerate(keywords.TRANSMISSIBILITIES):
            if self._deck.mentions(name):
                found = self._between_neighbours(found, axis, name)
        pairs, values = self._listed("NNC")
        found = Connections.joined(found, self._new(pairs, values))
        pairs, values = self._listed("EDITNNC")
        if len(pairs):
            found = found.times(self._edits(found, pairs, values))
        pairs, values = self._listed("EDITNNCR")
        if len(pairs):
            last = len(pairs) - 1 - np.unique(self._keys(pairs)[::-1], return_index=True)[1]
            last = last[np.isin(self._keys(pairs[last]), self._keys(found.cells))]
            replaced = np.isin(self._keys(found.cells), self._keys(pairs))
            found = Connections.joined(found.times(~replaced), self._new(pairs[last], values[last]))
        return found

    @cached_property
    def _conductivity(self) -> np.ndarray:
        """(cells, 3) what turns a factor along each axis into the deck's transmissibility."""
        if not self._deck.has_permeability():
            raise InputError(
                f"{self._deck.path} gives transmissibilities, but no permeability to measure "
                "them by. Add PERMX, or give mesh.size to treat the grid as a plain box."
            )
        return np.nan_to_num(self._deck.permeability().reshape(-1, 3)) * self._deck.units.darcy

    def _as_simulated(self, found: Connections, statement: Statement) -> Connections:
        """Apply what an INIT file lists. A connection of that kind which it lacks is closed."""
        assert statement.values is not None
        rows = statement.values.reshape(-1, 3)
        pairs = rows[:, :2].astype(np.int64).clip(0, self._active.size - 1)
        keep = self._active[pairs].all(axis=1) & (rows[:, 2] > 0) & (pairs == rows[:, :2]).all(1)
        is_direct = found.are_neighbours(self._deck.shape) | (found.axes == 2)
        old = found.in_series(self._conductivity)

        keys, first, which = np.unique(
            self._keys(np.vstack([found.cells, pairs[keep]])),
            return_index=True,
            return_inverse=True,
        )
        own, listed = which[: len(old)], which[len(old) :]
        values = np.bincount(listed, rows[keep, 2], len(keys))
        totals = np.bincount(own, old, len(keys))
        if statement.keyword == keywords.NEIGHBOURS:
            bears = is_direct
        else:  # Between neighbours, an NNC adds to what they have.
            bears = ~is_direct
            totals[own[is_direct]] = 0
        ratios = values / np.where(totals > 0, totals, np.inf)
        ratios[abs(ratios - 1) < _SINGLE_PRECISION] = 1
        is_new = (totals == 0) & (values > 0)
        new = self._new(np.vstack([found.cells, pairs[keep]])[first[is_new]], values[is_new])
        return Connections.joined(found.times(np.where(bears, ratios[own], 1)), new)

    def _between_neighbours(self, found: Connections, axis: int, name: str) -> Connections:
        """Apply TRANX or one of its kin, which is listed at the first cell of each pair."""
        deck = self._deck
        rows = np.flatnonzero((found.axes == axis) & found.are_neighbours(deck.shape))
        part, factors = found.where(rows), found.factors.copy()
        edits = [edit for edit in deck.properties.edits if edit.target == name]
        only_scales = all(edit.statement.keyword in ("MULTIPLY", "MULTIREG") for edit in edits)
        old = np.ones(len(rows)) if only_scales else part.in_series(self._conductivity)
        start = np.zeros(deck.shape)
        start.flat[part.cells[:, 0]] = old
        new = deck.shares(name, self._active.reshape(deck.shape), start).ravel()[part.cells[:, 0]]
        factors[rows] *= (new / np.where(old > 0, old, 1))[:, None]
        if (opened := (old == 0) & (new > 0)).any():
            factors[rows[opened]] = self._halves(part.where(opened), new[opened])
        return found._replace(factors=factors)

    def _listed(self, keyword: str) -> tuple[np.ndarray, np.ndarray]:
        """(n, 2) the pairs of active cells that a keyword lists, and (n,) their numbers."""
        shape, places, values = self._deck.shape, [], []
        for statement, record in self._deck.records(keyword):
            *items, value = (*record, *[None] * 7)[:7]
            place = [statement.whole_number(item) for item in items]
            if any(index > count for index, count in zip(place, shape[::-1] * 2, strict=True)):
                raise InputError(
                    f"{statement.title} joins {' '.join(map(str, place))}. Give two cells within "
                    f"the grid's {' x '.join(map(str, shape[::-1]))}."
                )
            places.append(place)
            values.append(amount(statement, value, 1.0 if keyword == "EDITNNC" else 0.0))
        indices = np.array(places, np.int64).reshape(-1, 2, 3) - 1
        pairs = np.ravel_multi_index(tuple(indices.T[::-1]), shape).T
        distances = abs(indices[:, 0] - indices[:, 1]).sum(axis=1)
        # Only NNC itself bears on neighbours.
        keep = self._active[pairs].all(axis=1) & (distances > (keyword != "NNC"))
        if left := np.count_nonzero(~keep):
            self._deck.note(
                f"{left:,} records of {keyword} are not applied, since their cells are inactive "
                "or are not apart."
            )
        return pairs[keep], np.array(values)[keep]

    def _new(self, pairs: np.ndarray, values: np.ndarray) -> Connections:
        """Connections of these transmissibilities, across the axis that parts their cells most."""
        steps = np.diff(positions(pairs, self._deck.shape), axis=1)[:, 0]
        if not len(pairs):
            return Connections(pairs, steps[:, 0], np.empty((0, 2)))
        conducts = (self._conductivity[pairs] > 0).all(axis=1)
        axes = np.where(conducts, abs(steps), -1).argmax(axis=1)
        backwards = np.take_along_axis(steps, axes[:, None], 1) < 0
        new = Connections(np.where(backwards, pairs[:, ::-1], pairs), axes, np.ones(pairs.shape))
        values = values * multipliers.of_regions(self._deck, new, listed=True)
        return new._replace(factors=self._halves(new, values))

    def _halves(self, found: Connections, values: np.ndarray) -> np.ndarray:
        """(n, 2) the factors that give these transmissibilities, with equal halves."""
        conductivity = self._conductivity[found.cells, found.axes[:, None]]
        if solid := np.count_nonzero((conductivity <= 0).any(axis=1) & (values > 0)):
            self._deck.note(
                f"{solid:,} of the transmissibilities that it gives are not applied, since they "
                "join cells of zero permeability. Give those cells some."
            )
        return 2 * values[:, None] / np.where(conductivity > 0, conductivity, np.inf)

    def _edits(self, found: Connections, pairs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(n,) for each connection, the product of the values that are listed for its cells."""
        keys, which = np.unique(self._keys(np.vstack([pairs, found.cells])), return_inverse=True)
        products = np.ones(len(keys))
        np.multiply.at(products, which[: len(pairs)], values)
        if missing := np.count_nonzero(~np.isin(which[: len(pairs)], which[len(pairs) :])):
            self._deck.note(f"{missing:,} records of EDITNNC name cells that are not connected.")
        return products[which[len(pairs) :]]

    def _keys(self, pairs: np.ndarray) -> np.ndarray:
        return pairs.min(axis=1) * prod(self._deck.shape) + pairs.max(axis=1)
