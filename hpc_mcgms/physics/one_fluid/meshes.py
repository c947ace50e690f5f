"""The pores of a mesh, for Taylor-Hood elements."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.connectivity import pieces
from hpc_mcgms.mesh.hybrid import HybridMesh
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.mesh.pieces import Pieces
from hpc_mcgms.mesh.quadratic import QuadraticMesh
from hpc_mcgms.mesh.samples import MeshSamples
from hpc_mcgms.parallel import fetch
from hpc_mcgms.physics.one_fluid.forms import volumes_of
from hpc_mcgms.physics.one_fluid.nodes import Nodes
from hpc_mcgms.physics.one_fluid.problem import Drive, Place, Pores
from hpc_mcgms.physics.one_fluid.taylor_hood import TaylorHood


class MeshPores(Pores):
    """A cell is in the sample that holds its centre, so samples may have ragged sides.

    Attributes:
        nodes: The quadratic nodes, of which no two samples share any.
        merged: Their ids, which are the same on opposite periodic sides.
    """

    def __init__(self, mesh: Mesh, lines: Sequence[np.ndarray], *, periodic: bool) -> None:
        self.mesh, self.periodic = mesh, periodic
        around = [np.union1d(line, ends) for line, ends in zip(lines, mesh.bounds.T, strict=True)]
        grid = CoarseGrid(around, np.zeros(np.prod([len(x) - 1 for x in around]), np.int32))
        block, shape = mesh.locate(around), [len(line) - 1 for line in lines]
        index = grid.index(block) - [
            x.searchsorted(y[0]) for x, y in zip(around, lines, strict=True)
        ]
        self._inside = ((index >= 0) & (index < shape)).all(axis=1)
        self.count = int(np.prod(shape))
        self.sample = np.ravel_multi_index(tuple(index.T), shape, "clip", "F")
        self.volumes = volumes_of(mesh) * self._inside
        self._samples = MeshSamples(HybridMesh.of(mesh), grid, block)
        self.ragged = mesh.comm.allreduce(any(map(self._is_ragged, range(2 * mesh.dim))), MPI.LOR)
        vertices = self._samples.vertices()
        labels, place = np.unique(pieces(vertices), return_inverse=True)
        self.pieces, self.nodes = Pieces(mesh.comm, place, labels), QuadraticMesh.of(vertices)
        self.merged, self.boundaries = self.nodes.point_ids, dict[str, np.ndarray]()
        if periodic:
            self.merged, matched = self._samples.periodic(self.nodes)
            if not matched:
                raise InputError(
                    'upscale.boundary = "periodic" needs the same facets on opposite sides. '
                    'Mesh it periodically, or use "sealed".'
                )

    def _is_ragged(self, side: int) -> bool:
        x = self.mesh.points[self.mesh.facet_vertices(*self.facets(side)), side // 2]
        return bool((np.ptp(x, axis=1) > 1e-6 * np.ptp(self.mesh.bounds[:, side // 2])).any())

    def facets(self, place: Place) -> tuple[np.ndarray, np.ndarray]:
        """The cells and the local numbers of the facets there."""
        if isinstance(place, str):
            return self.mesh.facets(self.boundaries[place])
        cell, facet = self._samples.ends[divmod(place, 2)]
        return cell[self._inside[cell]], facet[self._inside[cell]]

    def walls(self, places: Sequence[Place]) -> tuple[np.ndarray, np.ndarray]:
        """The outer facets of the samples but for those of some places, and any periodic ones."""
        bits = self.nodes.exterior.copy()
        for place in range(2 * self.mesh.dim) if self.periodic else places:
            bits &= ~self.mesh.facet_bits(*self.facets(place))
        return self.mesh.facets(bits)

    def touching(self, place: Place) -> np.ndarray:
        """By their facets."""
        return self.facets(place)[0]

    def seams(self, axis: int) -> np.ndarray:
        """By a node of each facet."""
        nodes, label = self.nodes, np.zeros(self.nodes.point_count, np.int64)
        label[nodes.cells] = self.pieces.labels[self.pieces.index, None]
        points, other = (
            a[: len(self.touching(2 * axis)), 0] for a in self._samples.opposite(nodes, axis)
        )
        return np.column_stack([fetch(nodes.comm, nodes.point_ids, label, other), label[points]])

    def constrained(self, drive: Drive) -> np.ndarray:
        """The cells with a node at which the velocity along each axis is given."""
        nodes = Nodes(self, drive)
        return nodes.held[nodes.velocities].any(axis=1)

    def system(self, drive: Drive) -> TaylorHood:
        """The elements'."""
        return TaylorHood(self, drive)
