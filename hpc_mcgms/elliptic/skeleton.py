"""The problem that is left on the blocks' traces once their interiors are eliminated."""

from collections.abc import Iterable
from functools import cached_property
from itertools import product

import numpy as np

from hpc_mcgms.elliptic.condensation import Condenser
from hpc_mcgms.local.condensed import Condensed
from hpc_mcgms.local.patch import Patch, Pattern
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.parallel import SharedIndex, progress, send_objects
from hpc_mcgms.ragged import join, spans


def blocks_around(grid: CoarseGrid, positions: np.ndarray, below: int, above: int) -> np.ndarray:
    """(p, w) the blocks from ``below`` before to ``above`` after (p, d) positions; -1 if none."""
    reach = [range(max(-below, -n), min(above, n) + 1) for n in grid.shape[::-1]]
    index = positions[:, None] + np.array(list(product(*reach)))[:, ::-1]
    inside = ((index >= 0) & (index < grid.shape)).all(axis=2)
    blocks = np.ravel_multi_index(tuple(index.T), grid.shape, "clip", "F").T
    return np.where(inside & (grid.owner[blocks] >= 0), blocks, -1)


class Skeleton:
    """This rank's condensed blocks, its halo, and vectors on their traces. Collective.

    A vector has a row for each trace vertex of these blocks. Copies on other ranks hold the same
    values, except in a *partial* vector, whose copies are still to be summed.

    Attributes:
        blocks: This rank's blocks, with their fine data.
        condensed: Those blocks and the halo, by number.
        index: The rows of each of these blocks' trace.
        ids: The global vertex of each row.
        free: 1 where a row has no Dirichlet condition, else 0.
        share: The same, divided by the number of blocks that hold the row.
        places: Where each of this rank's blocks has its continua, in arrays of all their averages.
        volumes: The volume of each of those places.
        node_owner: The rank of every coarse node's neighbourhood; -1 if that has no cells.
        nodes: The nodes of this rank.
    """

    def __init__(self, condenser: Condenser, layers: int) -> None:
        """Condense all blocks, and fetch a halo for neighbourhoods with ``layers`` more blocks."""
        self.condenser, self.grid, self.blocks = condenser, condenser.grid, condenser.blocks
        self.mesh, self.layers = condenser.forms.mesh, layers
        self.comm, grid = self.mesh.comm, self.grid

        # A neighbourhood goes with its last block.
        self.node_owner = np.full(np.prod(grid.node_shape), -1, np.int32)
        filled = np.flatnonzero(grid.owner >= 0)
        for corner in grid.corners(filled).T[::-1]:
            self.node_owner[corner] = grid.owner[filled]
        self.nodes = np.flatnonzero(self.node_owner == self.comm.rank)

        self.condensed: dict[int, Condensed] = {}
        self._patterns: dict[bytes, Pattern] = {}
        self._patches: dict[tuple[int, ...], Patch] = {}
        self.condense(self.blocks)
        ids = join((c.ids for c in self.condensed.values()), int)
        self.ids, first, rows = np.unique(ids, return_index=True, return_inverse=True)
        ends = np.cumsum([len(c.ids) for c in self.condensed.values()], dtype=int)
        self.index = dict(zip(self.condensed, np.split(rows, ends), strict=False))
        self.shared = SharedIndex(self.comm, self.ids)
        self.free, self.share = np.zeros((2, len(first)))
        for number, block in self.condensed.items():
            self.free[self.index[number]] = ~block.fixed
            self.share[self.index[number]] = ~block.fixed / block.sharing

    def condense(self, numbers: Iterable[int]) -> None:
        """Condense some of this rank's blocks anew, and renew others' copies. Collective."""
        blocks = [self.blocks[number] for number in numbers]
        # One allocation, so that the system can back it with large pages.
        ends = np.cumsum([0, *(block.plan.storage for block in blocks)])
        storage = np.split(np.empty(ends[-1]), ends[1:])
        for block, memory in zip(progress(blocks, "condensing blocks"), storage, strict=False):
            self.condenser.condense(block, memory)
        positions = self.grid.index(np.array([block.number for block in blocks], int))
        outbox: dict[int, list[Condensed]] = {}
        near = blocks_around(self.grid, positions, self.layers + 1, self.layers + 1)
        for block, others in zip(blocks, near, strict=True):
            for rank in set(self.grid.owner[others[others >= 0]].tolist()):
                outbox.setdefault(rank, []).append(block.condensed)
        for parcel in send_objects(self.comm, outbox):
            self.condensed.update((block.number, block) for block in parcel)

        own = [block.condensed for block in self.blocks.values()]
        counts = [len(block.continua) for block in own]
        self.constraints = sum(counts)
        self.places = spans(dict(zip(self.blocks, counts, strict=True)))
        self.block_of_place = np.repeat(np.array(list(self.blocks), int), counts)
        self.continuum_of_place = join((b.continua for b in own), int)
        self.volumes = join(block.volumes for block in own)

    def around(self, nodes: np.ndarray, layers: int = 0) -> np.ndarray:
        """(nodes, w) the blocks of neighbourhoods with some layers more; -1 where there is none."""
        positions = np.column_stack(np.unravel_index(nodes, self.grid.node_shape, order="F"))
        return blocks_around(self.grid, positions, layers + 1, layers)

    def patch(self, row: np.ndarray) -> tuple[Patch, list[Condensed]]:
        """The patch of a row of blocks from ``around``, and its condensed blocks."""
        numbers = tuple(number for number in row.tolist() if number >= 0)
        blocks = [self.condensed[number] for number in numbers]
        if numbers not in self._patches:
            indices = [self.index[number] for number in numbers]
            centres = self.grid.index(np.array(numbers))
            self._patches[numbers] = Patch(blocks, indices, centres, self._patterns)
        return self._patches[numbers], blocks

    def zeros(self) -> np.ndarray:
        """A vector of zeros."""
        return np.zeros(len(self.ids))

    def dot(self, x: np.ndarray, y: np.ndarray) -> float:
        """The inner product. Collective."""
        return self.comm.allreduce(float((x * y) @ self.shared.owned))

    def touched(self, x: np.ndarray) -> list[int]:
        """This rank's blocks on whose traces a vector is not zero."""
        return self._holders.of(x)

    @cached_property
    def _holders(self) -> "Holders":
        return Holders(len(self.ids), {number: self.index[number] for number in self.blocks})

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """S x, with the Dirichlet rows too. Collective."""
        y = self.zeros()
        for number in self.touched(x):
            rows = self.index[number]
            y[rows] += self.condensed[number].S @ x[rows]
        return self.shared.sum(y)


class Holders:
    """Finds which of some sets of rows meet a sparse vector, without looking at the others."""

    def __init__(self, size: int, rows: dict[int, np.ndarray]) -> None:
        """Take the vectors' size, and each set by its key."""
        self._keys = np.array(list(rows), int)
        flat = join(rows.values(), int)
        sets = np.repeat(np.arange(len(rows)), [len(part) for part in rows.values()])
        order = np.argsort(flat, kind="stable")
        flat, sets = flat[order], sets[order]
        place = np.arange(len(flat)) - np.searchsorted(flat, flat)
        self._table = np.full((size, place.max(initial=0) + 1), len(rows), np.int32)
        self._table[flat, place] = sets

    def of(self, x: np.ndarray) -> list[int]:
        """The keys of the sets on which a vector is not zero."""
        met = np.zeros(len(self._keys) + 1, bool)
        met[self._table.take((x != 0).nonzero()[0], axis=0)] = True
        return self._keys[met[:-1]].tolist()
