"""The transmissibilities between blocks, from flows through the whole grid.

This is global flow-based upscaling, as Durlofsky (2003) reviews it: the
transmissibility of two blocks is the flux between them over the drop of their mean pressures.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpc_mcgms.mesh.connectivity import by_size
from hpc_mcgms.mesh.faces import FACET_AXES, FACET_ENDS, FaceSamples
from hpc_mcgms.physics.diffusion.reservoir.permeameter import GridFlow, GridPermeameter, Readings
from hpc_mcgms.ragged import summed

_PRIOR = 0.1
"""The weight of the local estimate, beside that of the flows between two typical blocks."""

_ACROSS = 0.1
"""The weight of the flows along the other axes, which two-point fluxes often cannot follow."""

_MIXED = 0.2
"""A block mixes compartments if this share of its rock lies outside its own."""

_FURTHEST = 1000.0
"""The flows change a local estimate by this factor at most."""


class BlockFaces:
    """The faces between a grid's blocks, summed by pair of blocks. Creation is collective.

    Attributes:
        pairs: (n, 2) the blocks. The first has the faces on the upper facets of its cells.
        axes: (n,) the axis that those facets cross.
        areas: (n,) that of the faces; zero for the deck's NNC, which are summed apart.
        multiplied, plain: (n,) their two-point transmissibility, with multipliers and without.
    """

    def __init__(self, samples: FaceSamples) -> None:
        cells, hybrid = samples.cells, samples.hybrid
        data = cells.data
        self._comm = samples.comm
        facets = data["face_facets"]
        is_between = (cells.across >= 0) & (cells.across != data["block"][:, None])
        cell, face = np.nonzero(is_between & (data["face_multipliers"] > 0))
        axes = FACET_AXES[facets[cell, face]]
        points = hybrid.cells[cell, 1 + face]
        plain = 1 / (data["face_factors"][cell, face] * data["kappa"][cell, axes])
        resistances = np.zeros((hybrid.point_count, 2))
        halves = np.column_stack([plain / data["face_multipliers"][cell, face], plain])
        np.add.at(resistances, points, halves)
        resistances = hybrid.shared.sum(resistances)

        is_upper = FACET_ENDS[facets[cell, face]] == 1
        self._faces = cell, face = cell[is_upper], face[is_upper]
        areas = np.linalg.norm(data["face_normals"][cell, face], axis=1)
        sizes = len(cells.grid.owner), len(cells.grid.owner), 3, 2
        parts = data["block"][cell], cells.across[cell, face], axes[is_upper], 1 * (areas == 0)
        keys = np.ravel_multi_index(parts, sizes)
        distinct = np.unique(np.concatenate(self._comm.allgather(np.unique(keys))))
        self._rows = distinct.searchsorted(keys)
        *pairs, self.axes, _ = np.unravel_index(distinct, sizes)
        self.pairs = np.column_stack(pairs)
        self.areas = self._total(areas)
        self.multiplied, self.plain = map(self._total, 1 / resistances[points[is_upper]].T)

    def _total(self, values: np.ndarray) -> np.ndarray:
        return self._comm.allreduce(summed(self._rows, values, len(self.axes)))

    def total(self, values: np.ndarray) -> np.ndarray:
        """(n,) the sums of (m, K) values, as the first block's cells have them. Collective."""
        return self._total(values[self._faces])


class BlockFlows(NamedTuple):
    """What the sealed flows through a whole grid show of its b blocks.

    A *compartment* is a set of cells that are joined. A block that has parts of several belongs to
    the largest of them, so that a seal through a row of blocks stays in one piece.

    Attributes:
        faces: Those between the blocks.
        conductances: (3,) the grid's, along each axis; NaN for one that was left out.
        permeability: (3,) its directional values.
        fluxes: (n, 3) what each flow takes from the second block of a pair to the first.
        pressures: (b, 3) the mean of its u in each block's own compartment, or NaN.
        compartments: (b,) that of each block.
        reaches: (b, 3, 2) whether that compartment touches each end.
        mixed: How many blocks have much rock outside their own compartment.
        means: (b, 3) the arithmetic mean of κ in each block.
    """

    faces: BlockFaces
    conductances: np.ndarray
    permeability: np.ndarray
    fluxes: np.ndarray
    pressures: np.ndarray
    compartments: np.ndarray
    reaches: np.ndarray
    mixed: int
    means: np.ndarray

    def transmissibilities(self, permeability: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """(n,) those of the ``faces``, given the blocks' (b, 3) permeabilities and lengths.

        Each is the least-squares fit to all flows, weighted by their dissipations. Where the flows
        say little, it leans on a local estimate: both half blocks in series, over the area that
        they share, with the resistance that multipliers add.
        """
        faces = self.faces
        where = faces.pairs, faces.axes[:, None]
        has_area = faces.areas > 0
        halves = (lengths[where] / (2 * permeability[where])).sum(axis=1)
        halves /= np.where(has_area, faces.areas, 1)
        resistances = np.maximum(
            halves + 1 / faces.multiplied - 1 / faces.plain, halves / _FURTHEST
        )
        local = np.where(has_area, 1 / resistances, faces.multiplied)

        drops = np.nan_to_num(np.diff(self.pressures[faces.pairs], axis=1)[:, 0])
        weights = 1 / np.where(self.conductances > 0, self.conductances, np.inf)
        is_along = faces.axes[:, None] == np.arange(3)
        weighted = drops * weights * np.where(is_along, 1, _ACROSS)
        squares = np.vecdot(weighted, drops)
        prior = np.zeros(len(local))
        for axis in np.unique(faces.axes):
            along = faces.axes == axis
            prior[along] = _PRIOR * np.median(squares[along]) if weights[axis] else np.inf
        weight = squares / (squares + prior).clip(1e-300)
        fitted = np.vecdot(weighted, self.fluxes) / squares.clip(1e-300)
        found = local + np.where(fitted > 0, weight * (fitted - local), 0)
        return found.clip(local / _FURTHEST, local * _FURTHEST)


def measure_flows(
    samples: FaceSamples, meter: GridPermeameter, axes: Sequence[int]
) -> tuple[Readings, BlockFlows]:
    """Solve the sealed flows through a whole grid. Collective."""
    comm, data = samples.comm, samples.cells.data
    block, volumes = data["block"], data["bulk"]
    count = len(samples.cells.grid.owner)
    faces = BlockFaces(samples)

    labels, _ = by_size(comm, samples.pieces, volumes)
    order = np.argsort(labels)
    ranks = order[labels[order].searchsorted(samples.pieces)]
    compartments = np.full(count, len(labels) - 1)
    np.minimum.at(compartments, block, ranks)
    compartments = np.min(comm.allgather(compartments), axis=0)
    reaches = [
        [np.isin(labels[compartments], samples.touching(axis, end)) for end in (0, 1)]
        for axis in range(3)
    ]

    def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums = summed(block, np.where(weights > 0, values * weights, 0), count)
        sums, totals = comm.allreduce(np.array([sums, summed(block, weights, count)]))
        return sums / np.where(totals > 0, totals, np.inf)

    def details(flow: GridFlow) -> np.ndarray:
        return np.r_[
            mean(flow.u, volumes * (ranks == compartments[block])), faces.total(flow.inflows)
        ]

    found = meter.sealed(axes, details)
    table = np.zeros((count + len(faces.axes), 3))
    for axis, column in found.details.items():
        table[:, axis] = column
    return found, BlockFlows(
        faces,
        found.conductances[0],
        found.effective.directional[0],
        table[count:],
        table[:count],
        compartments,
        np.moveaxis(np.array(reaches), -1, 0),
        int((mean(1.0 * (ranks != compartments[block]), volumes) > _MIXED).sum()),
        np.column_stack([mean(kappa, volumes) for kappa in data["kappa"].T]),
    )
