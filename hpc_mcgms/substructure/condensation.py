"""Eliminate each block's interior, and share what is left with the ranks around it."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms import registry
from hpc_mcgms.errors import InputError
from hpc_mcgms.parallel import collective, progress, send_objects
from hpc_mcgms.ragged import join, spans
from hpc_mcgms.substructure.blocks import Block, Blocks
from hpc_mcgms.substructure.condensed import Condensed, Uncondensed
from hpc_mcgms.substructure.patch import Patch, Pattern
from hpc_mcgms.substructure.skeleton import Skeleton
from hpc_mcgms.substructure.subdomain import Subdomain

LARGEST_TRACE = 12_000
"""A direct subdomain with more would have a Schur complement of over a gigabyte."""

LARGEST_FACTOR = 50_000_000
"""Beyond this many numbers in a block's factor and dense matrices, iterating costs less."""

DENSEST = 30_000_000
"""In 3D, direct subdomains whose Schur complements hold more numbers in all take several seconds,
which one answer does not repay."""


def subdomain_kind(blocks: Blocks, wanted: str | None = None, *, once: bool = False) -> str:
    """The kind for all blocks: as wanted, or by size and whether it serves ``once``. Collective."""
    comm, layouts = blocks.mesh.comm, {block.layout for block in blocks.values()}
    trace = comm.allreduce(max((len(layout.kept) for layout in layouts), default=0), op=MPI.MAX)
    if wanted == "direct" and trace > LARGEST_TRACE:
        raise InputError(
            f"coarse.blocks = {list(blocks.grid.shape)} makes a block with {trace} unknowns on its "
            f"boundary, and condensation takes at most {LARGEST_TRACE}. Use more blocks, or leave "
            "out basis.solver and basis.subdomains."
        )
    if wanted is not None:
        return wanted
    if trace > LARGEST_TRACE:
        return "iterative"
    # Its neighbourhoods hold the Schur complement about twice more.
    numbers = (layout.plan.storage + 3 * len(layout.kept) ** 2 for layout in layouts)
    large = comm.allreduce(max(numbers, default=0), op=MPI.MAX) > LARGEST_FACTOR
    dense = comm.allreduce(sum(len(block.layout.kept) ** 2 for block in blocks.values()))
    lean = once and blocks.mesh.dim == 3 and dense > DENSEST
    return "iterative" if large else "sparse" if lean else "direct"


class Condensation:
    """This rank's blocks as subdomains, with a halo of condensed ones. Creation is collective.

    Attributes:
        blocks: This rank's blocks.
        subdomains: Their subdomains.
        explicit: Whether these form their Schur complements.
        bubbles: For each, (n, c) the interiors of the loads Cᵀ. With the multipliers λ, a function
            has the interior ``bubbles @ λ``.
        condensed: Those blocks and the halo, by number.
        skeleton: The unknowns on the traces of all these.
        places: Where each of this rank's blocks has its continua, in arrays of all their averages.
        labels: The continuum, and the block, of each place.
        volumes: The volume of each.
        nodes: The coarse nodes whose neighbourhoods this rank solves.
    """

    def __init__(self, blocks: Blocks, kind: str, layers: int) -> None:
        """Condense all blocks, and fetch a halo for neighbourhoods with ``layers`` more blocks."""
        self.blocks, self.grid, self.mesh = blocks, blocks.grid, blocks.mesh
        self.comm, self._layers = blocks.mesh.comm, layers
        self.nodes = np.flatnonzero(self.grid.node_owner() == self.comm.rank)
        layouts = [block.layout for block in blocks.values()]
        subdomains = registry.load(registry.SUBDOMAINS, kind).many(layouts)
        self.subdomains: dict[int, Subdomain] = dict(zip(blocks, subdomains, strict=True))
        self.bubbles: dict[int, np.ndarray] = {}
        self.condensed: dict[int, Condensed] = {}
        self._patterns: dict[bytes, Pattern] = {}
        self._patches: dict[tuple[int, ...], Patch] = {}
        self.update(blocks)
        formed = all(subdomain.schur is not None for subdomain in subdomains)
        self.explicit = self.comm.allreduce(formed, op=MPI.LAND)

        traces = [block.ids for block in self.condensed.values()]
        ids, rows = np.unique(join(traces, int), return_inverse=True)
        ranges = spans({number: len(block.ids) for number, block in self.condensed.items()})
        index = {number: rows[span] for number, span in ranges.items()}
        self.skeleton = Skeleton(self.comm, ids, index, self.subdomains)

    def update(self, numbers: Iterable[int]) -> None:
        """Condense some blocks with the mesh's present data; renew others' copies. Collective."""
        with collective(self.comm):
            fresh = {n: self._condense(self.blocks[n]) for n in progress(numbers, "condensing")}
        self.condensed |= self.share(fresh, self._layers + 1)
        own = [self.condensed[number] for number in self.blocks]
        counts = [len(block.continua) for block in own]
        self.places = spans(dict(zip(self.blocks, counts, strict=True)))
        continua = join((block.continua for block in own), int)
        self.labels = continua, np.repeat(np.array(list(self.blocks), int), counts)
        self.volumes = join(block.volumes for block in own)

    def share(self, items: Mapping[int, Any], layers: int) -> dict[int, Any]:
        """Send an item of each of some blocks to all ranks within layers of it. Collective."""
        outbox: dict[int, dict[int, Any]] = {}
        for number, near in zip(items, self.grid.around_blocks(list(items), layers), strict=True):
            for rank in set(self.grid.owner[near[near >= 0]].tolist()):
                outbox.setdefault(rank, {})[number] = items[number]
        return {n: item for some in send_objects(self.comm, outbox) for n, item in some.items()}

    def _condense(self, block: Block) -> Condensed:
        blocks, layout, subdomain = self.blocks, block.layout, self.subdomains[block.number]
        elements = blocks.forms.stiffness(block.cells)
        subdomain.update(elements)
        continua, volumes, C = blocks.constraints(block)
        phi, trace, S = (
            blocks.partition_of_unity(block),
            block.vertices[layout.kept],
            subdomain.schur,
        )
        Y_phi = subdomain.condense(_weighted(phi, C))
        self.bubbles[block.number] = Y_phi @ np.tile(np.eye(len(C)), (len(phi), 1))
        return Condensed(
            block.number,
            self.mesh.point_ids[trace],
            blocks.sharing[trace],
            blocks.dirichlet[trace],
            phi.T[layout.kept],
            len(layout.fixed) > 0,
            continua,
            volumes,
            Uncondensed(layout.dofs, layout.role, layout.places, elements, C) if S is None else S,
            subdomain.diagonal(),
            *self._averages(block, Y_phi),
        )

    def weighted_averages(self, block: Block, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """W (w, c, t) and G (w, c, c) for the averages of a function times (w, n) weights."""
        loads = _weighted(weights, self.blocks.constraints(block)[2])
        return self._averages(block, self.subdomains[block.number].condense(loads))

    def _averages(self, block: Block, interiors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bubbles, kept = self.bubbles[block.number], block.layout.kept
        c = bubbles.shape[1]
        G = interiors.T @ self.subdomains[block.number].weigh(bubbles)
        return interiors[kept].T.reshape(len(G) // c, c, len(kept)), G.reshape(-1, c, c)

    def interior(self, number: int, multipliers: np.ndarray) -> np.ndarray:
        """The interior of a block's function with these multipliers."""
        y = self.bubbles[number].dot(multipliers)
        y[self.blocks[number].layout.fixed] = 0
        return y

    def interior_averages(self, number: int, y: np.ndarray) -> np.ndarray:
        """(c,) the continuum averages of a block's function with an interior and a zero trace."""
        weighed, fixed = self.subdomains[number].weigh(y), self.blocks[number].layout.fixed
        weighed[fixed] = y[fixed]
        return weighed @ self.bubbles[number]

    def extend(self, number: int, trace: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Turn an interior into the block's function with this trace, in place."""
        y[self.blocks[number].layout.kept] = trace
        return self.subdomains[number].extend(y)

    def patch(self, row: np.ndarray) -> Patch:
        """The patch of a row of blocks from the grid's ``around_nodes`` or ``around_blocks``."""
        numbers = tuple(row[row >= 0].tolist())
        if numbers not in self._patches:
            centres = self.grid.index(np.array(numbers))
            index = self.skeleton.index
            self._patches[numbers] = Patch(numbers, self.condensed, index, centres, self._patterns)
        return self._patches[numbers]

    def close(self) -> None:
        """Free the subdomains."""
        for subdomain in self.subdomains.values():
            subdomain.close()


def _weighted(weights: np.ndarray, C: np.ndarray) -> np.ndarray:
    """(n, w c) the rows of C times each of (w, n) weights, as loads."""
    return (weights[:, None] * C).reshape(-1, C.shape[1]).T.copy()
