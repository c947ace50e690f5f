"""The coarse blocks of a deck as a grid of their own, in the deck's place and units."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpc_mcgms.io.readers.grdecl import keywords
from hpc_mcgms.io.readers.grdecl.geometry import BlockCentred, CornerPoint
from hpc_mcgms.io.readers.grdecl.units import Units
from hpc_mcgms.io.reservoir.grid import ReservoirGrid
from hpc_mcgms.io.reservoir.hexahedra import Hexahedra
from hpc_mcgms.io.reservoir.outline import GridOutline

Cuts = Sequence[np.ndarray]
"""For i, j and k, the blocks' boundaries in cells from the first. They may fall inside cells."""

_PINCHED = 1 / 3
"""A block whose corners enclose less than this share of its mean thickness is opened to that."""


class CoarseDeck(NamedTuple):
    """All of a coarse deck but what conducts. Arrays are [k, j, i] by block.

    Attributes:
        geometry: A block's corners are those of its corner cells, so faults between blocks stay.
        by_steps: The deck is a box that is given by DX, DY and DZ.
        units: The deck's.
        placing: The items of the keywords that put it on the map.
        volumes: That of a block's cells inside the outline.
        lengths: [k, j, i, 3] a block's mean length along i, j and k.
        whole_lengths: (3,) those of the whole grid.
        porosity: Pore volume over ``volumes``, if the deck has a porosity.
    """

    geometry: CornerPoint
    by_steps: bool
    units: Units
    placing: dict[str, list[str]]
    volumes: np.ndarray
    lengths: np.ndarray
    whole_lengths: np.ndarray
    porosity: np.ndarray | None

    def filled(self) -> np.ndarray:
        """``volumes`` over the volume within each block's eight corners; 1 where it has none."""
        own = Hexahedra.from_corners(self.geometry.corners()).volumes.reshape(self.volumes.shape)
        return np.where(self.volumes > 0, _ratio(self.volumes, own), 1)


def coarsen(grid: ReservoirGrid, outline: GridOutline, cuts: Cuts) -> CoarseDeck:
    """The blocks between some cuts."""
    deck = grid.deck
    shares = _shares(cuts)
    volumes = _mapped(outline.volumes, shares)
    lengths = mean_lengths(outline.volumes, outline.extents, cuts)
    porosity = None
    if grid.pores is not None:
        porosity = _ratio(_mapped(grid.pores * grid.active, shares), volumes)
    placing = {
        keyword: [item or "1*" for item in record]
        for keyword in keywords.PLACING
        for _, record in deck.records(keyword)
    }
    geometry = _geometry(outline.geometry, _trimmed(cuts, outline.inside))
    return CoarseDeck(
        _opened(geometry, lengths[..., 2]),
        outline.is_box_of_boxes and isinstance(deck.geometry, BlockCentred),
        deck.units,
        placing,
        volumes,
        lengths,
        mean_lengths(outline.volumes, outline.extents, [cut[[0, -1]] for cut in cuts]).ravel(),
        porosity,
    )


def mean_lengths(
    volumes: np.ndarray, extents: Callable[[int], np.ndarray], cuts: Cuts
) -> np.ndarray:
    """[k, j, i, 3] the mean length of a block's rows of cells, weighted by their cross-sections.

    Args:
        volumes: [k, j, i] those of the cells.
        extents: Gives their lengths along an axis.
        cuts: The blocks.
    """
    shares, lengths = _shares(cuts), []
    for axis in range(3):
        along = [share if a == axis else None for a, share in enumerate(shares)]
        across = [None if a == axis else share for a, share in enumerate(shares)]
        rows = _mapped(volumes, along)
        sections = _ratio(rows, _mapped(extents(axis), along))
        lengths.append(_ratio(_mapped(rows, across), _mapped(sections, across)))
    return np.stack(lengths, axis=-1)


def _trimmed(cuts: Cuts, inside: np.ndarray) -> Cuts:
    """With the outermost blocks ending where the rock does, along i and j."""
    cuts = [cut.copy() for cut in cuts]
    for cut, others in zip(cuts, ((0, 1), (0, 2)), strict=False):
        first, last = np.flatnonzero(inside.any(axis=others))[[0, -1]]
        cut[cut.searchsorted(first, "right") - 1] = first
        cut[cut.searchsorted(last + 1)] = last + 1
    return cuts


def _geometry(fine: CornerPoint, cuts: Cuts) -> CornerPoint:
    to_corners, to_pillars = [], []
    for cut, count in zip(cuts, fine.depths.shape[-2::-2], strict=True):
        ends = np.column_stack([cut[:-1], cut[1:]])
        cells = np.column_stack([np.floor(cut[:-1]), np.ceil(cut[1:]) - 1])
        # Along an axis, the two ends of cell c are the entries 2c and 2c + 1.
        to_corners.append(_interpolation((cells + ends).ravel(), 2 * count))
        to_pillars.append(_interpolation(cut, count + 1))
    depths = _mapped(fine.depths.reshape([2 * n for n in fine.depths.shape[::2]]), to_corners)
    pillars = np.einsum("Jj,Ii,jiec->JIec", *to_pillars[1::-1], fine.pillars, optimize=True)
    return CornerPoint(pillars, depths.reshape([m for n in depths.shape for m in (n // 2, 2)]))


def _opened(blocks: CornerPoint, thickness: np.ndarray) -> CornerPoint:
    """With some volume in each block that has cells, so that a simulator keeps their pores."""
    own = abs(np.diff(blocks.depths, axis=1)).mean(axis=(1, 3, 5))
    added = np.where(own < _PINCHED * thickness, thickness - own, 0)
    levels = np.cumsum(np.pad(added, ((1, 0), (0, 0), (0, 0))), axis=0)
    levels -= levels[-1] / 2
    shifts = np.stack([levels[:-1], levels[1:]], axis=1)[:, :, :, None, :, None]
    return CornerPoint(blocks.pillars, blocks.depths + blocks.direction * shifts)


def _shares(cuts: Cuts) -> list[np.ndarray]:
    """For each axis, (blocks, cells) the share of each cell that lies in each block."""
    return [np.diff((cut[:, None] - np.arange(cut[-1])).clip(0, 1), axis=0) for cut in cuts]


def _interpolation(places: np.ndarray, count: int) -> np.ndarray:
    """(places, count) the weights of values at whole numbers."""
    return (1 - abs(places[:, None] - np.arange(count))).clip(0)


def _mapped(values: np.ndarray, matrices: Sequence[np.ndarray | None]) -> np.ndarray:
    """An array [k, j, i] with a matrix, or none, applied along each of i, j and k."""
    for axis, matrix in zip((2, 1, 0), matrices, strict=True):
        if matrix is not None:
            values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    return values


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.inf)
