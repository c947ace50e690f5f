"""The pores of a segmented image, for the staggered scheme."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpc_mcgms.mesh.blocks import CoarseGrid, partition
from hpc_mcgms.mesh.mesh import SIDES
from hpc_mcgms.mesh.pieces import Pieces
from hpc_mcgms.mesh.pore_lattice import PoreLattice
from hpc_mcgms.mesh.voxels import Voxels
from hpc_mcgms.physics.one_fluid.problem import Condition, Drive, Place, Pores
from hpc_mcgms.physics.one_fluid.staggered import Staggered

LONG = 1.5
"""Continua do not grow along an axis where voxels are this many times their shortest edge."""

PART = 8
"""Ranks own cubes of this many voxels a side, in sets with the same number of pores."""


class VoxelPores(Pores):
    """The voxels between some lines. Its ``mesh`` is the one given, if that is so ``spread``.

    Attributes:
        steps: (d,) a voxel's edges.
    """

    mesh: Voxels

    def __init__(self, mesh: Voxels, lines: Sequence[np.ndarray], *, periodic: bool) -> None:
        self.steps = np.ptp(mesh.bounds, axis=0) / mesh.counts
        cuts = [x.searchsorted(line) for x, line in zip(mesh.middles, lines, strict=True)]
        self.mesh, parts = spread(mesh.between(lines))
        self.lattice = lattice = PoreLattice(self.mesh, parts, cuts, periodic=periodic)
        self.boundaries = {}
        self.periodic, self.count = periodic, int(np.prod([len(cut) - 1 for cut in cuts]))
        self.sample = lattice.sample[lattice.cells]
        self.volumes = np.broadcast_to(self.steps.prod(), len(self.sample))
        index, labels = lattice.pieces()
        self.pieces = Pieces(mesh.comm, index[lattice.cells], labels)
        self.continua = lattice.continua(
            np.flatnonzero(self.steps < LONG * self.steps.min()).tolist()
        )

    def side(self, place: Place) -> int:
        """The number of a side of the samples, which may be given by name."""
        if isinstance(place, int):
            return place
        axis, end = SIDES[self.mesh.dim][place.lower()]
        return 2 * axis + end

    def touching(self, place: Place) -> np.ndarray:
        """By their sites."""
        return np.flatnonzero(self.lattice.touching(self.side(place))[self.lattice.cells])

    def seams(self, axis: int) -> np.ndarray:
        """Periodic samples have a site for each cell, and no others."""
        lattice, sites = self.lattice, self.touching(2 * axis)
        label, below = self.pieces.labels[self.pieces.index], lattice.near[sites, 2 * axis]
        pairs = np.column_stack([lattice.extended(label)[below], label[sites]])
        return pairs[below < lattice.halo.size]

    def overlap(self, axis: int) -> float:
        """The share of the pores on the two sides that have one beyond, over that of all pores.

        It is 1 if the image changes no more between those sides than between some inner layers.
        """
        lattice, count = self.lattice, self.mesh.counts[axis]
        layer = self.mesh.brick.along(self.mesh.brick.sites, axis)
        has_below = lattice.near[:, 2 * axis] < lattice.halo.size
        counts = [np.bincount(each, minlength=count) for each in (layer, layer[has_below])]
        pores, joined = self.mesh.comm.allreduce(np.array(counts))
        both = pores + np.roll(pores, 1)
        changes = both - 2 * joined
        if changes[0] <= changes[1:].max(initial=0) or not joined.any():
            return 1.0
        return joined[0] / both[0] * both.sum() / joined.sum()

    def constrained(self, drive: Drive) -> np.ndarray:
        """Solid holds every pore. Without any, a flow needs two open ends and sides that slip."""
        d = self.mesh.dim
        given = {self.side(place): condition for place, condition in drive.conditions.items()}
        by_axis = np.full(d, not self.mesh.is_full_box())
        for side in range(2 * d):
            pressure, _, slip = given.get(side, Condition())
            by_axis |= np.where(np.arange(d) == side // 2, pressure is None, not slip)
        return np.broadcast_to(by_axis, (len(self.sample), d))

    def system(self, drive: Drive) -> Staggered:
        """The staggered scheme's."""
        return Staggered(self, drive)


def spread(mesh: Voxels) -> tuple[Voxels, CoarseGrid]:
    """The voxels with as many on each rank, and the parts that ranks own. Collective."""
    grid = CoarseGrid.uniform(mesh.bounds, [-(-n // PART) for n in mesh.counts])
    grid.lines = [np.r_[x[:-1:PART], x[-1]] for x in mesh.lines]
    mesh = partition(replace(mesh, cell_data={}), grid)
    del mesh.cell_data["block"]
    return mesh, grid
