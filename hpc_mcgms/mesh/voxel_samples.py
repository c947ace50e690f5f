"""Voxels cut into box-shaped samples, with no stored mesh."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
from mpi4py import MPI

from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.brick import outer_sum, strides_of
from hpc_mcgms.mesh.hybrid import HybridMesh
from hpc_mcgms.mesh.mesh import END_FACETS, Mesh
from hpc_mcgms.mesh.pinches import part_pinches
from hpc_mcgms.mesh.samples import MeshSamples, Samples
from hpc_mcgms.mesh.voxel_hybrid import VoxelHybrid
from hpc_mcgms.mesh.voxels import Voxels

BATCH = 150_000
"""The cells of a batch. Its vectors fit a processor's cache, and its calls cost little beside."""


class VoxelSamples(Samples):
    """Those of voxels, along whose lines the grid runs. They are moved apart by one voxel."""

    def __init__(self, mesh: Voxels, grid: CoarseGrid, label: np.ndarray) -> None:
        super().__init__(mesh.comm, grid, label)
        cuts = [x.searchsorted(line) for x, line in zip(mesh.middles, grid.lines, strict=True)]
        bits = mesh.on_planes(cuts)
        for axis, facets in enumerate(END_FACETS[mesh.dim]):
            for end, facet in enumerate(facets):
                cells = np.flatnonzero(bits & 1 << facet)
                self.ends[axis, end] = cells, np.full(len(cells), facet)
        whole = reduce(np.multiply.outer, [np.diff(cut) for cut in cuts[::-1]]).ravel()
        counts = self.total(label, np.broadcast_to(1, len(label)))
        self.walled = (counts > 0) & (counts < whole)
        if len(self.low) > 1:
            mesh = _spread(mesh, cuts)
            starts = [
                x[cut[:-1] + np.arange(len(cut) - 1)]
                for x, cut in zip(mesh.lines, cuts, strict=True)
            ]
            index = grid.index(np.arange(len(self.low))).T
            self.low = np.column_stack([x[i] for x, i in zip(starts, index, strict=True)])
        self.hybrid = VoxelHybrid.on(mesh, bits)

    def vertices(self) -> Mesh:
        """No two samples touch."""
        return part_pinches(self.hybrid.geometry)


def samples_of(mesh: Mesh, grid: CoarseGrid, label: np.ndarray) -> Samples:
    """Those of voxels, or of a hybrid. Collective."""
    if isinstance(mesh, HybridMesh):
        return MeshSamples(mesh, grid, label)
    assert isinstance(mesh, Voxels)
    return VoxelSamples(mesh, grid, label)


def batches(
    mesh: Voxels, grid: CoarseGrid, done: np.ndarray
) -> Iterator[tuple[Samples, np.ndarray]]:
    """This rank's blocks, a box of them at a time and on this rank alone; and their numbers.

    A box may have other ranks' blocks too, which are empty here. One whose own blocks are all in
    the mask ``done`` is left out. Not collective.
    """
    own = np.flatnonzero(grid.owner == mesh.comm.rank)
    if not len(own):
        return
    index = grid.index(own)
    low, high = index.min(axis=0), index.max(axis=0) + 1
    parts = np.ones(mesh.dim, int)
    while mesh.cell_count > BATCH * parts.prod() and (parts < high - low).any():
        parts[-1 - np.argmax(((high - low) / parts)[::-1])] += 1
    cuts = [a + np.arange(n + 1) * (b - a) // n for a, b, n in zip(low, high, parts, strict=True)]
    batch = mesh.locate([line[cut] for line, cut in zip(grid.lines, cuts, strict=True)])
    order = np.argsort(batch.astype(np.min_scalar_type(parts.prod())), kind="stable")
    for number, cells in enumerate(np.split(order, np.cumsum(np.bincount(batch))[:-1])):
        if not done[mesh.cell_data["block"][cells]].all():
            place = np.unravel_index(number, parts, order="F")
            spans = [np.arange(cut[i], cut[i + 1] + 1) for cut, i in zip(cuts, place, strict=True)]
            numbers = outer_sum(
                [s[:-1] * k for s, k in zip(spans, strides_of(grid.shape), strict=True)]
            )
            lines = [line[span] for line, span in zip(grid.lines, spans, strict=True)]
            part = replace(mesh.subset(cells), comm=MPI.COMM_SELF)
            yield VoxelSamples(part, CoarseGrid(lines, 0 * numbers), part.locate(lines)), numbers


def _spread(mesh: Voxels, cuts: list[np.ndarray]) -> Voxels:
    """The same cells, with a layer of solid at each inner cut."""
    lines, places = [], []
    for x, cut in zip(mesh.lines, cuts, strict=True):
        steps = np.insert(np.diff(x), cut[1:-1], x[1] - x[0])
        lines.append(x[0] + np.r_[0, np.cumsum(steps)])
        places.append(np.delete(np.arange(len(steps)), cut[1:-1] + np.arange(len(cut) - 2)))
    strides = strides_of([len(x) - 1 for x in lines])
    ids = mesh.by_axes([place * step for place, step in zip(places, strides, strict=True)])
    alike = mesh.lattice is not None
    return Voxels.of(mesh.comm, lines, ids, mesh.exterior, mesh.cell_data, alike=alike)
