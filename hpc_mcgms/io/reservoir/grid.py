"""A deck's grid: its active cells, and how they are connected."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.grdecl import Deck, keywords
from hpc_mcgms.io.readers.grdecl.deck import PERMEABILITY
from hpc_mcgms.io.readers.grdecl.geometry import BOX_TOLERANCE, BlockCentred, CornerPoint
from hpc_mcgms.io.readers.grdecl.numbers import amount
from hpc_mcgms.io.reservoir import contacts, inactive, multipliers
from hpc_mcgms.io.reservoir.contacts import Connections
from hpc_mcgms.io.reservoir.hexahedra import Hexahedra
from hpc_mcgms.io.reservoir.overrides import Overrides

_THIN = 1e-3
"""The default of PINCH's thickness, in the deck's unit of length."""

_LEAST_PORES = 1e-6
"""The default of MINPV, in the deck's unit of pore volume."""


class Pinch(NamedTuple):
    """Which cells are joined past others. Lengths are in the grid's unit.

    Attributes:
        thickness: Inactive cells up to this thick are bridged.
        only_thin: Cells that MINPV removes are bridged only if they are that thin too.
        widest_gap: Cells that are further apart at all corners are not joined.
        least_between: The least multiplier on the way applies.
    """

    thickness: float = 0.0
    only_thin: bool = True
    widest_gap: float = np.inf
    least_between: bool = False


class ReservoirGrid:
    """The cells of a deck that has a geometry.

    Args:
        deck: The deck.
        is_coefficient: Whether the flow is solved with the deck's own permeability.

    Attributes:
        steps: If the grid is a box, its cells' lengths along each of i, j and k.
    """

    def __init__(self, deck: Deck, *, is_coefficient: bool) -> None:
        assert deck.geometry is not None
        self.deck, self._given = deck, deck.geometry
        self.is_coefficient = is_coefficient and deck.has_permeability()
        self.steps = deck.geometry.box_steps()

    @cached_property
    def in_place(self) -> CornerPoint:
        """The cells where the deck has them. Each begins no higher than the one above it ends."""
        given = inactive.mended(self._given.corner_point(), self.deck.active)
        if not (np.isfinite(given.pillars).all() and np.isfinite(given.depths).all()):
            raise InputError(
                f"{self.deck.path} leaves some sizes, depths or corners of cells unset. Give "
                "them for every active cell."
            )
        mended = given.in_order()
        moves = abs(mended.depths - given.depths).max(axis=(1, 3, 5))
        typical = abs(np.diff(given.depths, axis=1)).mean()
        if moved := np.count_nonzero((moves > BOX_TOLERANCE * typical) & self.deck.active):
            self.deck.note(
                f"{moved:,} cells are inside out or reach into the one above. Their corners are "
                "moved down, as in OPM."
            )
        return mended

    @cached_property
    def geometry(self) -> CornerPoint:
        """The same, but a box lies along the axes with its lowest corner at the origin."""
        if self.steps is None:
            return self.in_place
        steps = np.meshgrid(*self.steps[::-1], indexing="ij")[::-1]
        tops = np.full(self.deck.shape[1:], -self.steps[2].sum())
        return BlockCentred(list(steps), tops).corner_point()

    @cached_property
    def cells(self) -> Hexahedra:
        """The measures of all cells."""
        return Hexahedra.from_corners(self.geometry.corners())

    @cached_property
    def volumes(self) -> np.ndarray:
        """[k, j, i] bulk volumes."""
        if self.steps is not None:
            return reduce(np.multiply.outer, self.steps[::-1])
        return self.cells.volumes.reshape(self.deck.shape) * self.in_place.has_volume()

    def extents(self, axis: int) -> np.ndarray:
        """[k, j, i] the cells' lengths along i, j or k."""
        if self.steps is None:
            return self.cells.extents[:, axis].reshape(self.deck.shape)
        return np.broadcast_to(self.steps[axis].reshape(-1, *[1] * axis), self.deck.shape)

    @cached_property
    def pores(self) -> np.ndarray | None:
        """[k, j, i] pore volumes in the grid's unit of length, if the deck has a porosity."""
        properties, unit = self.deck.properties, self.deck.units.pore_volume
        if not properties.has_porosity():
            return None
        return properties.pore_volumes(self.volumes / unit) * unit

    @cached_property
    def active(self) -> np.ndarray:
        """[k, j, i] the cells that the deck leaves active, with a volume and a permeability."""
        deck = self.deck
        active = deck.active & (self.volumes > 0) & ~self._too_small
        if self.is_coefficient:
            return deck.defined(PERMEABILITY, deck.undefined_permeability(), active)
        return active

    @cached_property
    def net(self) -> np.ndarray:
        """[k, j, i] the share of each cell's thickness that conducts along i and j."""
        return self.deck.shares("NTG", self.active)

    def outer_multipliers(self, names: Sequence[str]) -> np.ndarray:
        """(cells, 6) those of the sides' conductances to a boundary, as in our coarse decks."""
        if not any(map(self.deck.mentions, names)):
            return np.broadcast_to(1.0, (self.active.size, 6))
        return np.stack([self.deck.shares(name, self.active) for name in names], -1).reshape(-1, 6)

    @cached_property
    def bridged(self) -> np.ndarray:
        """[k, j, i] the inactive cells that do not part those above and below them."""
        pinch = self._pinch or Pinch()
        thickness = abs(np.diff(self.geometry.depths, axis=1).mean(axis=(1, 3, 5)))
        is_removed = self._too_small & (not pinch.only_thin)
        return ~self.active & ((thickness <= pinch.thickness) | is_removed)

    @cached_property
    def contacts(self) -> Connections:
        """The connections that the geometry and NTG make, before any multiplier."""
        across = [contacts.lateral(self.geometry, self.cells, self.active, axis) for axis in (0, 1)]
        net = self.net.ravel()
        across = [part._replace(factors=part.factors * net[part.cells]) for part in across]
        return Connections.joined(*across, self._vertical())

    @cached_property
    def multiplied(self) -> Connections:
        """The same with all of the deck's multipliers and transmissibilities, and then its NNC."""
        deck, found = self.deck, self.contacts
        sides = multipliers.of_sides(deck, self.active)
        least = (self._pinch or Pinch()).least_between
        found = found.times(multipliers.of_connections(sides, found, least_between=least))
        found = Overrides(deck, self.active).apply(found.times(multipliers.of_regions(deck, found)))
        return found.times(found.are_neighbours(deck.shape)) if deck.mentions("NONNC") else found

    @cached_property
    def is_plain_box(self) -> bool:
        """Whether it is a box in which nothing but NTG bears on how cells are connected."""
        if self.steps is None:
            return False
        if not any(map(self.deck.mentions, keywords.OF_CONNECTIONS)):
            return True
        if self.deck.mentions("SAMPLE"):
            return False
        found = self.multiplied
        is_regular = found.are_neighbours(self.deck.shape).all()
        return bool(is_regular) and np.array_equal(found.factors, self.contacts.factors)

    @cached_property
    def _too_small(self) -> np.ndarray:
        """[k, j, i] the cells that MINPV or MINPVV removes."""
        deck, least = self.deck, np.zeros(self.deck.shape)
        for statement, record in [*deck.records("MINPORV"), *deck.records("MINPV")]:
            least[:] = amount(statement, (*record, None)[0], _LEAST_PORES)
        if deck.mentions("MINPVV"):
            least = deck.shares("MINPVV", deck.active, least)
        if self.pores is None:
            if least.any():
                deck.note("MINPV is not applied, since there is no PORO.")
            return np.zeros(deck.shape, bool)
        return deck.active & (least > 0) & (self.pores < least * deck.units.pore_volume)

    @cached_property
    def _pinch(self) -> Pinch | None:
        """None if nothing is bridged. A bare grid has cells joined wherever they touch."""
        deck, unit = self.deck, self.deck.units.length
        records = deck.records("PINCH")
        if not records:
            if deck.mentions("PINCHOUT"):
                return Pinch(_THIN * unit, only_thin=False)
            return None if deck.mentions("RUNSPEC") else Pinch()
        statement, record = records[-1]
        thickness, gaps, widest, halves, between = (*record, *[None] * 5)[:5]
        if statement.choice(halves, "TOPBOT", "ALL") == "ALL":
            deck.note(
                "PINCH's fourth item, ALL, is not applied: the cells that are bridged add no "
                "resistance of their own."
            )
        return Pinch(
            amount(statement, thickness, _THIN) * unit,
            statement.choice(gaps, "GAP", "NOGAP") == "NOGAP",
            amount(statement, widest, np.inf) * unit,
            statement.choice(between, "TOP", "ALL") == "ALL",
        )

    def _vertical(self) -> Connections:
        found = contacts.vertical(self.cells, self.active, self.bridged)
        (k, j, i), (below, _, _) = (np.unravel_index(c, self.deck.shape) for c in found.cells.T)
        depths = self.geometry.depths
        gaps = abs(depths[below, 0, j, :, i] - depths[k, 1, j, :, i]).reshape(-1, 4)
        is_next = below == k + 1
        if self._pinch is None:
            if parted := np.count_nonzero(~is_next):
                self.deck.note(
                    f"{parted:,} pairs of cells have only cells of no thickness between them, "
                    "and are not joined, as in OPM. To join them, add PINCH."
                )
            return found.where(is_next)
        return found.where(gaps.min(axis=1) <= self._pinch.widest_gap)
