"""The sample that a deck's active cells make: what lies inside it, and how it is shaped."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpc_mcgms.io.readers.grdecl import keywords
from hpc_mcgms.io.readers.grdecl.geometry import (
    BOX_TOLERANCE,
    BlockCentred,
    CornerPoint,
    on_pillars,
)
from hpc_mcgms.io.readers.grdecl.numbers import amount
from hpc_mcgms.io.reservoir.grid import ReservoirGrid
from hpc_mcgms.io.reservoir.hexahedra import Hexahedra
from hpc_mcgms.io.reservoir.inactive import tightened

_MOST_OUTSIDE = 0.02
"""An outline is ragged if more than this share of the cells has no rock around it."""

_LEAST_AT_A_SIDE = 0.1
"""Or if a side of the grid has less than this share of the active cells that is usual."""

_ISLAND = 0.05
"""A patch of columns with less than this share of the largest is too small to be an end."""

_THIN = 0.3
"""A column with less than this share of the mean thickness would short-circuit a vertical flow."""


class GridSample(NamedTuple):
    """What a permeameter must know of a grid, beside its cells.

    Attributes:
        is_ragged: The active cells do not fill the grid.
        is_box_of_boxes: They fill a box, and are boxes themselves.
        has_box_cells: Each cell is a box, though columns may be offset.
        is_two_point: The deck means two-point fluxes. It has box cells, or it is a coarse deck of
            ours, whose multipliers are made for them.
        fills_box: PERMX, PERMY and PERMZ lie along a box's edges, and not along the layers.
        distances: For x, y and z upwards, how far each boundary of cells is from the first, by
            the cells' mean lengths.
        outside, holes: How many inactive cells lie outside the outline, and inside it.
        has_wells: The deck has some.
        shape_factors: For a coarse deck of ours, (3,) the permeability for a unit conductance of
            the sample that it was made from.
    """

    is_ragged: bool
    is_box_of_boxes: bool
    has_box_cells: bool
    is_two_point: bool
    fills_box: bool
    distances: list[np.ndarray]
    outside: int
    holes: int
    has_wells: bool
    shape_factors: np.ndarray | None


class GridOutline:
    """Inactive cells inside the outline are impermeable rock. Those outside it are nothing.

    Args:
        grid: The deck's grid.
        is_ragged: If False, every column is inside, and in a box every cell. By default, as found.

    Attributes:
        is_ragged: The active cells do not fill the grid.
        is_box_of_boxes: They fill a box, and are boxes themselves.
    """

    def __init__(self, grid: ReservoirGrid, *, is_ragged: bool | None = None) -> None:
        self._grid = grid
        if is_ragged is None:
            # Layers that are clipped by a level top and bottom leave many cells out, and no rock.
            is_clipped = grid.steps is None and _levels(self._tight) is not None
            is_ragged = _is_ragged(grid.active.any(0, keepdims=True) if is_clipped else grid.active)
        self.is_ragged = is_ragged
        self.is_box_of_boxes = grid.steps is not None and not self.is_ragged

    @cached_property
    def geometry(self) -> CornerPoint:
        """The cells in the deck's place. Nothing in it depends on the corners of inactive ones."""
        return self._grid.in_place if self.is_box_of_boxes else self._tight

    @cached_property
    def _tight(self) -> CornerPoint:
        return tightened(self._grid.in_place, self._grid.active)

    @cached_property
    def inside(self) -> np.ndarray:
        """[k, j, i] the active cells, and the inactive ones that are in the way of a flow."""
        from scipy.ndimage import binary_fill_holes

        grid = self._grid
        if self.is_box_of_boxes:
            return np.ones(grid.deck.shape, bool)
        columns = grid.active.any(axis=0)
        within = binary_fill_holes(columns) | (not self.is_ragged)
        return grid.active | (within & self.geometry.has_volume() & ~(grid.bridged & columns))

    @cached_property
    def volumes(self) -> np.ndarray:
        """[k, j, i] bulk volumes; zero outside."""
        grid = self._grid
        if self.is_box_of_boxes:
            return grid.volumes
        between = self._measures.volumes.reshape(grid.deck.shape) * self.inside
        return np.where(grid.active, grid.volumes, between)

    def extents(self, axis: int) -> np.ndarray:
        """[k, j, i] the cells' lengths along i, j or k; zero in the columns that are outside."""
        if self.is_box_of_boxes:
            return self._grid.extents(axis)
        return self._measures.extents[:, axis].reshape(self.inside.shape) * self.inside.any(0)

    def sample(self, parts: int) -> GridSample:
        """The sample, with each cell cut into so many along an edge."""
        grid, deck, inside = self._grid, self._grid.deck, self.inside
        is_stair = isinstance(deck.geometry, BlockCentred) and deck.geometry.is_level
        has_box_cells = is_stair or grid.steps is not None
        distances = []
        for axis, others in enumerate(((0, 1), (0, 2), (1, 2))):
            steps = (self.extents(axis) * inside).sum(axis=others) / inside.sum(axis=others).clip(1)
            steps = (steps[::-1] if axis == 2 else steps).repeat(parts) / parts
            distances.append(np.r_[0, np.cumsum(steps)])
        factors = None
        for statement, record in deck.records("SAMPLE"):
            factors = np.array([amount(statement, item) for item in (*record, *[None] * 4)[1:4]])
        return GridSample(
            self.is_ragged,
            self.is_box_of_boxes,
            has_box_cells,
            has_box_cells or deck.mentions("UPSCALED"),
            self.box_axes is not None,
            distances,
            int((~inside & (grid.volumes > 0)).sum()),
            int((inside & ~grid.active).sum()),
            any(statement.keyword in keywords.WELLS for statement in deck.statements),
            factors,
        )

    def in_body(self) -> np.ndarray:
        """[k, j, i] the cells inside that are on no small island."""
        from scipy.ndimage import label

        patches = label(self.inside.any(axis=0))[0]
        sizes = np.bincount(patches.ravel())
        return self.inside & (sizes >= _ISLAND * sizes[1:].max())[patches]

    def is_thin(self) -> np.ndarray:
        """[k, j, i] the cells in columns that are nearly pinched out."""
        heights = (self.extents(2) * self.inside).sum(axis=0)
        return np.broadcast_to(heights < _THIN * heights[heights > 0].mean(), self.inside.shape)

    def outer_sides(self) -> np.ndarray:
        """(cells, 6) the sides beyond which the sample ends."""
        around = np.pad(self.inside, 1)
        beyond = [around[1:-1, 1:-1, :-2], around[1:-1, 1:-1, 2:]]
        beyond += [around[1:-1, :-2, 1:-1], around[1:-1, 2:, 1:-1]]
        counts = np.cumsum(self.inside, axis=0)
        beyond += [counts > 1, counts < counts[-1]]
        return ~np.stack(beyond, axis=-1).reshape(-1, 6)

    def has_area(self) -> np.ndarray:
        """(cells, 6) the sides that are not pinched out."""
        if self.is_box_of_boxes:
            return np.broadcast_to(True, (self.inside.size, 6))
        return self._measures.areas > 0

    @cached_property
    def _measures(self) -> Hexahedra:
        if self._grid.active.all():
            return self._grid.cells
        return Hexahedra.from_corners(self.geometry.corners())

    @cached_property
    def box_axes(self) -> np.ndarray | None:
        """(3, 3) the directions of i, j and falling k in the grid's cells, if these fill a box."""
        grid, geometry = self._grid, self.geometry
        if grid.steps is not None:
            return np.diag([1.0, 1.0, -1.0])
        if self.is_ragged or (ends := _levels(geometry)) is None:
            return None
        levels = np.broadcast_to(ends, geometry.pillars.shape[:-1])
        places = on_pillars(geometry.pillars[:, :, None], levels)
        places = places - places[0, 0, 0]
        edges = np.array([places[0, -1, 0], places[-1, 0, 0]])
        lengths = np.linalg.norm(edges, axis=1)
        if not lengths.all():
            return None
        axes = edges / lengths[:, None]
        x, y = np.moveaxis(places @ axes.T / lengths, -1, 0)
        flaws = x[:, 0], x[:, -1] - 1, y[0], y[-1] - 1
        if max(abs(flaw).max() for flaw in flaws) > BOX_TOLERANCE:
            return None
        return np.vstack([axes, [0, 0, -geometry.direction]])


def grid_outline(grid: ReservoirGrid, sample: str | None) -> GridOutline:
    """The outline that ``upscale.sample`` asks for, or that a coarse deck states, or as found."""
    is_ragged = None
    for statement, record in grid.deck.records("SAMPLE"):
        is_ragged = statement.choice((*record, None)[0], "FULL", "RAGGED") == "RAGGED"
    return GridOutline(grid, is_ragged=is_ragged if sample is None else False)


def _levels(geometry: CornerPoint) -> tuple[float, float] | None:
    """The depths of a grid's top and bottom, if both are level."""
    top, bottom = geometry.depths[0, 0], geometry.depths[-1, 1]
    is_level = max(np.ptp(top), np.ptp(bottom)) <= BOX_TOLERANCE * abs(bottom.mean() - top.mean())
    return (top.mean(), bottom.mean()) if is_level else None


def _is_ragged(cells: np.ndarray) -> bool:
    """Whether a [k, j, i] mask leaves a side nearly bare, or many cells with none around them."""
    enclosed = cells.copy()
    for axis in range(3):
        forwards = np.logical_or.accumulate(cells, axis)
        backwards = np.flip(np.logical_or.accumulate(np.flip(cells, axis), axis), axis)
        enclosed |= forwards & backwards
    barest = min(cells.take(end, axis).mean() for axis in range(3) for end in (0, -1))
    return bool(1 - enclosed.mean() > _MOST_OUTSIDE or barest < _LEAST_AT_A_SIDE * cells.mean())
