"""A reservoir grid's cells as polyhedra, cut into samples for a permeameter.

The cells are ``Voxels`` that stand for (i, j, k), with k upwards. Their ``cell_data`` holds their
faces. Vectors have their components along the cell's own PERMX, PERMY and PERMZ.

| Name | Shape | Content |
|---|---|---|
| ``face_ids`` | (m, K) | The same in both cells that share a face; -1 pads at the end |
| ``face_facets`` | (m, K) | The facet that each lies on |
| ``face_normals`` | (m, K, 3) | Outward normal times area; zero for an NNC |
| ``face_centres`` | (m, K, 3) | From the cell's centre to the face's centroid |
| ``face_factors`` | (m, K) | Half-transmissibility over kappa along that facet's axis |
| ``face_multipliers`` | (m, K) | What multiplies that |
| ``face_repeats`` | (m, K) | The other cell is on the opposite side of a periodic sample |
| ``bulk`` | (m,) | Bulk volume |
| ``outline`` | (m,) | Bits of the facets beyond which the sample ends |
| ``ends``, ``block_ends`` | (m, 3, 2) | The ``end_facets`` of the whole grid, and of its blocks |
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.connectivity import pieces, twins
from hpc_mcgms.mesh.hybrid import HybridMesh
from hpc_mcgms.mesh.mesh import END_FACETS, SIDES
from hpc_mcgms.mesh.voxels import Voxels
from hpc_mcgms.ragged import summed

FACET_AXES, FACET_ENDS = np.divmod(np.argsort(np.ravel(END_FACETS[3])), 2)
"""The axis that each facet crosses, and the end of it at which the facet lies."""

_BAND = 0.05
"""The share of a ragged sample's length at each end, in which its outline has the end's value. Were
u fixed all along the outline, the flow would pass by the barriers between."""

_FULL = 1 - 1e-6
"""Cells fill a sample if they have this share of its volume."""


def indices(mesh: Voxels) -> np.ndarray:
    """(3, m) the place of each cell along each axis."""
    return np.array(np.unravel_index(mesh.cell_ids, mesh.counts, order="F"))


def box_faces(mesh: Voxels) -> dict[str, np.ndarray]:
    """The data of a plain box as one sample, with a face for each facet."""
    steps = mesh.steps(slice(None))
    volumes = steps.prod(axis=1)
    lengths = steps[:, FACET_AXES]
    areas = volumes[:, None] / lengths
    outwards = np.eye(3)[FACET_AXES] * (2 * FACET_ENDS[:, None] - 1)
    cells = np.arange(mesh.cell_count)
    outline = mesh.on_planes([(0, n) for n in mesh.counts])
    return {
        "face_ids": np.column_stack(
            [mesh.facet_ids(cells, np.full_like(cells, f)) for f in range(6)]
        ),
        "face_facets": np.broadcast_to(np.arange(6, dtype=np.int8), areas.shape),
        "face_normals": areas[..., None] * outwards,
        "face_centres": lengths[..., None] * (outwards / 2),
        "face_factors": 2 * areas / lengths,
        "face_multipliers": np.broadcast_to(1.0, areas.shape),
        "face_repeats": np.broadcast_to(False, areas.shape),
        "bulk": volumes,
        "outline": outline,
        "ends": _by_end(outline),
    }


def _by_end(bits: np.ndarray) -> np.ndarray:
    """(m, axis, end) the one among (m,) facet bits that lies at each end of a cell."""
    return bits[:, None, None] & (1 << np.array(END_FACETS[3])).astype(np.uint8)


def end_facets(
    mesh: Voxels,
    inside: np.ndarray,
    has_area: np.ndarray,
    *,
    in_body: np.ndarray,
    block: np.ndarray | None = None,
) -> np.ndarray:
    """(m, axis, end) the bits of the facets on which a permeameter fixes u. Collective.

    Along k they are the top and the bottom of each column. Along i and j they are the outer sides
    of each row's first and last column, if that is near the sample's end. Where such a side is
    pinched out, the column's top and bottom serve.

    Args:
        mesh: All cells of the grid.
        inside: (m,) those inside the sample's outline.
        has_area: (m, 6) their facets that are not pinched out.
        in_body: (m,) those that count for the sample's extent.
        block: (m,) the sample of each cell, whose cells are on one rank; by default there is one.
    """
    x, y, z = indices(mesh)[:, inside]
    nx, ny, _ = mesh.counts

    def greatest(line: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
        if block is not None:
            distinct, line = np.unique(block[inside] * count + line, return_inverse=True)
            count = len(distinct)
        found = np.full(count, np.iinfo(np.int64).min)
        np.maximum.at(found, line, values)
        if block is None:
            mesh.comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
        return found[line]

    bits = np.zeros((len(x), 3, 2), np.uint8)
    for axis, along, line, count in ((2, z, x + nx * y, nx * ny), (0, x, y, ny), (1, y, x, nx)):
        for end, facet in enumerate(END_FACETS[3][axis]):
            outwards = (2 * end - 1) * along
            is_last = outwards == greatest(line, count, outwards)
            if axis < 2:
                extreme, opposite = (
                    greatest(0 * x, 1, np.where(in_body[inside], places, -nx - ny))
                    for places in (outwards, -outwards)
                )
                is_last &= outwards >= extreme - _BAND * (extreme + opposite + 1)
                is_open = greatest(line, count, 1 * (is_last & has_area[inside, facet])) > 0
                bits[:, axis, end] = (bits[:, 2, 0] | bits[:, 2, 1]) * (is_last & ~is_open)
            bits[is_last, axis, end] |= 1 << facet
    found = np.zeros((mesh.cell_count, 3, 2), np.uint8)
    found[inside] = bits
    return found


class Polyhedral:
    """The cells, with the block that lies across each face. Creation is collective.

    Args:
        mesh: The cells, with their faces and ``kappa`` (m, 3).
        grid: Their blocks.
        distances: For each axis, how far each of the cells' boundaries is from the first.

    Attributes:
        across: (m, K) that block; -1 on the outline, and at a hole.
    """

    def __init__(self, mesh: Voxels, grid: CoarseGrid, distances: Sequence[np.ndarray]) -> None:
        self.mesh = mesh
        self.grid = grid
        self.distances = distances
        self.data = mesh.cell_data
        self.across = self.hybrid(self.data["face_repeats"]).across(self.data["block"])

    def hybrid(self, parted: np.ndarray, data: dict[str, np.ndarray] | None = None) -> HybridMesh:
        """The unknowns, of which each of some (m, K) faces has its own in both cells."""
        ids = self.data["face_ids"]
        links = np.where(ids < 0, -1, 2 * ids + parted * FACET_ENDS[self.data["face_facets"]])
        return HybridMesh.of_links(replace(self.mesh, cell_data={"links": links, **(data or {})}))


class FaceSamples:
    """The whole grid, or its blocks with no unknown in common. All methods are collective.

    Args:
        cells: The grid.
        bulk: (s,) the volume inside each sample's outline.
        by_block: Whether the samples are the blocks.
        at_sides: Whether the ends are the grid's sides, as in a run, and not its outline's.

    Attributes:
        label: (m,) the sample of each cell.
        hybrid: The cells with their links, and the ``cell_data`` that the forms need.
        ends: (axis, end, m, K) the faces on which u is fixed.
        volumes: (s,) that of the cells in each sample.
        walled: (s,) whether something inside a sample's outline lets nothing through.
    """

    def __init__(
        self,
        cells: Polyhedral,
        bulk: np.ndarray,
        *,
        by_block: bool = False,
        at_sides: bool = False,
    ) -> None:
        data = cells.data
        self.cells = cells
        self.comm = cells.mesh.comm
        self.bulk = bulk
        self.label = data["block"] * by_block
        self._by_block = by_block
        facets = data["face_facets"]
        has_area = data["face_normals"].any(axis=2) & (data["face_ids"] >= 0)
        is_inner = (cells.across >= 0) & (cells.across * by_block == self.label[:, None])
        is_sealed = is_inner & (data["face_multipliers"] == 0)
        # What a multiplier does between blocks is left to the coarse deck's own.
        multipliers = np.where((cells.across >= 0) & ~is_inner, 1, data["face_multipliers"])
        ends = data["block_ends" if by_block else "ends"]
        if at_sides:
            ends = _by_end(cells.mesh.on_sides(*SIDES[3]))
        bits = np.moveaxis(ends, 0, -1)[..., None]
        self.ends = (bits >> facets.astype(np.uint8) & 1).astype(bool)
        self.ends &= has_area & ~is_inner & (multipliers > 0)
        multipliers[multipliers == 0] = 1
        for_forms = {
            "link_facets": facets,
            "link_factors": data["face_factors"] * multipliers,
            "link_multipliers": multipliers,
            "link_normals": data["face_normals"],
            "link_centres": data["face_centres"],
            "volume": np.vecdot(data["face_normals"], data["face_centres"]).sum(axis=1) / 3,
            "kappa": data["kappa"],
        }
        self.hybrid = cells.hybrid(~is_inner | is_sealed, for_forms)

        self.volumes = self.total(for_forms["volume"])
        is_outline = (data["outline"][:, None] >> facets.astype(np.uint8) & 1) > 0
        is_outline |= (cells.across >= 0) | self.ends.any(axis=(0, 1))
        self._walls = has_area & (is_sealed | ~(is_inner | is_outline))
        is_baffle = is_sealed | (self._walls & (FACET_AXES[facets] == 2))
        holes = bulk - self.total(data["bulk"])
        holes[holes < (1 - _FULL) * bulk] = 0
        self.bulk = self.volumes + holes
        self.walled = (holes > 0) | (self.total(is_baffle.any(axis=1)) > 0)

    def total(self, values: np.ndarray) -> np.ndarray:
        """(s,) the sum in each sample of (m,) values."""
        return self.comm.allreduce(summed(self.label, values.astype(float), len(self.bulk)))

    @cached_property
    def pieces(self) -> np.ndarray:
        """(m,) a label for each set of cells that are joined."""
        return pieces(self.hybrid)

    def touching(self, axis: int, end: int) -> np.ndarray:
        """The labels of the ``pieces`` that have a face on an end."""
        own = np.unique(self.pieces[self.ends[axis, end].any(axis=1)])
        return np.unique(np.concatenate(self.comm.allgather(own)))

    def _places(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """(2, m) the places of the cells' two facets, from 0 to 1; (s,) the samples' lengths."""
        cells = self.cells
        distances = cells.distances[axis]
        bounds = np.array([[0], [len(distances) - 1]])
        if self._by_block:
            lines = cells.mesh.middles[axis].searchsorted(cells.grid.lines[axis])
            index = cells.grid.index(np.arange(len(self.bulk)))[:, axis]
            bounds = lines[index + np.arange(2)[:, None]]
        low, high = distances[bounds]
        facets = distances[indices(cells.mesh)[axis] + np.arange(2)[:, None]]
        return (facets - low[self.label]) / (high - low)[self.label], high - low

    def end_values(self, axis: int) -> np.ndarray:
        """(n,) 1 on the upper end of an axis, and 0 elsewhere."""
        u = np.zeros(self.hybrid.point_count)
        u[self.hybrid.cells[:, 1:][self.ends[axis, 1]]] = 1
        return u

    def across_holes(self, axis: int, in_cells: np.ndarray, on_faces: np.ndarray) -> np.ndarray:
        """(s,) the integral of a sealed flow's slope over the samples, with their holes and seals.

        The divergence theorem gives the holes' share from u on their walls. Where a hole meets the
        outline, u is taken to rise evenly.

        Args:
            axis: That of the flow.
            in_cells: (s,) the integral over the cells alone.
            on_faces: (m, K) u.
        """
        data = self.cells.data
        normals, facets = data["face_normals"][..., axis], data["face_facets"]
        places, lengths = self._places(axis)
        is_across = FACET_AXES[facets] == axis
        even = np.where(FACET_ENDS[facets], places[1, :, None], places[0, :, None])
        even = np.where(is_across, even, places.mean(axis=0)[:, None])
        for end, faces in enumerate(self.ends[axis]):  # Cells that nothing crosses have u = 0.
            even[faces] = end
        walls = self._walls | self.ends[axis].any(axis=0)
        excess = self.total(np.vecdot(normals * walls, on_faces - even))
        return in_cells - excess + (self.bulk - self.volumes) / lengths.clip(1e-300)

    def periodic(self) -> tuple[np.ndarray, np.ndarray]:
        """Join the faces of opposite ends.

        The cells of blocks must be boxes, so that those at the two ends of a row face each other.

        Returns:
            (n,) ids, equal for the two halves of such a face; and (3,) the axes that have some.
        """
        data, hybrid = self.cells.data, self.hybrid
        is_end = self.ends.any(axis=(0, 1))
        cell, face = np.nonzero(is_end & (data["face_repeats"] | self._by_block))
        keys = data["face_ids"][cell, face, None]
        axes = FACET_AXES[data["face_facets"][cell, face]]
        if self._by_block:
            rows = indices(self.cells.mesh).T[cell] * (axes[:, None] != np.arange(3))
            keys = np.column_stack([self.label[cell], axes, rows])
        points = hybrid.cells[cell, 1 + face]
        ids = hybrid.point_ids.copy()
        others = twins(self.comm, keys, ids[points])
        ids[points] = np.where(others < 0, ids[points], np.minimum(ids[points], others))
        return ids, self.comm.allreduce(np.bincount(axes[others >= 0], minlength=3)) > 0
