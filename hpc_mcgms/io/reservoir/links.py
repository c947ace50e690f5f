"""A grid's connections and measures, as the rows that follow the cells of a mesh.

The mesh's cells count x fastest and z upwards, so its layers are the deck's in reverse.
"""

import numpy as np

from hpc_mcgms.io.readers.grdecl.keywords import SIDE_MULTIPLIERS
from hpc_mcgms.io.reservoir.grid import ReservoirGrid

FACET_OF_SIDE = np.array([2, 3, 1, 4, 5, 0], np.int8)
"""The mesh's facet for each side of a deck's cell."""

SIDE_OF_FACET = np.argsort(FACET_OF_SIDE)
"""The other way round."""

UPWARDS = [4, 5, 6, 7, 0, 1, 2, 3]
"""The deck's corner for each of the mesh's vertices."""

_LEAST_FACTOR = 1e-12
"""What a side of no area conducts to the outside, as a share of the cell's own scale."""


def cell_rows(grid: ReservoirGrid, cells: np.ndarray) -> dict[str, np.ndarray]:
    """The ``cell_data`` of these cells of the deck, as ``ReservoirMesh`` describes it.

    Beside it, ``joined`` (m, K) marks the links that lead to another cell.
    """
    measures = grid.cells
    rows = _links(grid) | {
        "volume": measures.volumes,
        "corners": grid.geometry.corners()[:, UPWARDS] * [1, 1, -1],
        "extent": measures.extents,
        "areas": measures.areas[:, SIDE_OF_FACET],
        "sides": _outer_sides(grid),
    }
    return {name: array[cells] for name, array in rows.items()}


def whole_factors(factors: np.ndarray, net: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """(n, 6) the factors of whole sides with NTG, none of which is zero."""
    factors = factors * np.where(np.arange(6) < 4, net[:, None], 1)
    return np.maximum(factors, least_factors(volumes)[:, None])


def least_factors(volumes: np.ndarray) -> np.ndarray:
    """(n,) what a side of no area conducts, in cells of these volumes."""
    return _LEAST_FACTOR * np.cbrt(volumes)


def _links(grid: ReservoirGrid) -> dict[str, np.ndarray]:
    found = grid.multiplied.where((grid.multiplied.factors > 0).all(axis=1))
    count, facets = grid.active.size, FACET_OF_SIDE[found.sides]

    # A facet's own column is for the first connection with the neighbour across it.
    ids = 6 * found.cells[:, 0] + facets[:, 0]
    neighbours = np.flatnonzero(found.are_neighbours(grid.deck.shape))
    is_extra = np.ones(len(ids), bool)
    is_extra[neighbours[np.unique(ids[neighbours], return_index=True)[1]]] = False
    ids[is_extra] = 6 * count + np.arange(is_extra.sum())
    columns = facets.astype(np.int64)
    columns[is_extra] = 6 + occurrences(found.cells[is_extra].ravel()).reshape(-1, 2)

    shape = count, max(6, columns.max(initial=0) + 1)
    links, on, factors = np.full(shape, -1), np.zeros(shape, np.int8), np.zeros(shape)
    links[:, :6] = np.arange(6 * count).reshape(count, 6)
    on[:, :6] = np.arange(6)
    whole = whole_factors(grid.cells.side_factors(), grid.net.ravel(), grid.cells.volumes)
    whole = (whole * grid.outer_multipliers(SIDE_MULTIPLIERS).clip(_LEAST_FACTOR))[:, SIDE_OF_FACET]
    factors[:, :6] = whole
    links[found.cells, columns] = ids[:, None]
    on[found.cells, columns] = facets
    factors[found.cells, columns] = found.factors
    joined = np.zeros(shape, bool)
    joined[found.cells, columns] = True
    rows = {"links": links, "link_facets": on, "link_factors": factors}
    return rows | {"facet_factors": whole, "joined": joined}


def occurrences(values: np.ndarray) -> np.ndarray:
    """How often each value has come before."""
    order = np.argsort(values, kind="stable")
    counts = np.empty(len(values), np.int64)
    counts[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return counts


def _outer_sides(grid: ReservoirGrid) -> np.ndarray:
    """(n,) the facet bits of the grid's sides. The top and bottom lie past bridged cells."""
    outer = np.zeros((*grid.deck.shape, 6), bool)
    outer[:, :, 0, 0] = outer[:, :, -1, 1] = outer[:, 0, :, 2] = outer[:, -1, :, 3] = True
    solid = ~grid.bridged
    outer[..., 4] = np.cumsum(solid, axis=0) == 1
    outer[..., 5] = np.cumsum(solid[::-1], axis=0)[::-1] == 1
    outer &= grid.cells.areas.reshape(outer.shape) > 0
    return np.packbits(outer[..., SIDE_OF_FACET], axis=-1, bitorder="little").ravel()
