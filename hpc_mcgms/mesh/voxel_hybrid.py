"""The unknowns of volumes on voxels, with only the links that cannot be done without."""

from dataclasses import dataclass

import numpy as np

from hpc_mcgms.mesh.hybrid import HybridMesh, is_linked
from hpc_mcgms.mesh.implicit import Implicit
from hpc_mcgms.mesh.mesh import END_FACETS, Cells, Mesh
from hpc_mcgms.mesh.voxels import Voxels


@dataclass(kw_only=True)
class VoxelHybrid(Implicit, HybridMesh):
    """The cells' centres, and then the links on some boundaries and between ranks.

    For any other facet, a row of ``cells`` has the centre beyond it, or else the cell's own.

    Attributes:
        table: The cell at each site of the source's brick, or -1.
        holders, facets_of: (links,) the cell that has each link, and on which facet.
        link_ids: (links,) their ascending ``facet_ids``.
        border: (links,) which of them another rank has too.
    """

    source: Voxels
    table: np.ndarray
    holders: np.ndarray
    facets_of: np.ndarray
    link_ids: np.ndarray
    border: np.ndarray

    @classmethod
    def on(cls, mesh: Voxels, bits: np.ndarray) -> "VoxelHybrid":
        """With links on the boundary facets in ``bits``. Collective."""
        border = mesh.open_facets()[1] if mesh.comm.size > 1 else np.zeros_like(bits)
        cell, facet = mesh.facets(bits | border)
        order = np.argsort(ids := mesh.facet_ids(cell, facet), kind="stable")
        return cls(
            table=mesh.brick.numbered(mesh.brick.sites),
            holders=cell[order],
            facets_of=facet[order],
            link_ids=ids[order],
            border=(border[cell] >> facet & 1)[order] > 0,
            **cls._sharing(mesh),
        )

    def __post_init__(self) -> None:
        self._by_holder = np.argsort(self.holders, kind="stable")
        self._holders = self.holders[self._by_holder]
        self._steps = np.zeros(1 + 2 * self.dim, int)
        self._steps[np.add(END_FACETS[self.dim], 1)] = np.outer(self.source.brick.strides, [-1, 1])

    @property
    def point_count(self) -> int:
        """Of this rank's centres and links."""
        return self.cell_count + len(self.holders)

    def _point_ids(self) -> np.ndarray:
        return np.r_[self.cell_ids, np.prod(self.source.counts) + self.link_ids]

    def _rim(self) -> np.ndarray:
        return np.r_[np.zeros(self.cell_count, bool), self.border]

    def points_of(self, cells: Cells) -> np.ndarray:
        """By their sites."""
        points = self.table.take(self.source.brick.sites[cells, None] + self._steps)
        points = np.where(points < 0, points[:, :1], points)
        if isinstance(cells, slice):
            start, stop, _ = cells.indices(self.cell_count)
            links = self._by_holder[slice(*self._holders.searchsorted([start, stop]))]
            rows = self.holders[links] - start
        else:
            first, last = (self._holders.searchsorted(cells, side) for side in ("left", "right"))
            rows = np.arange(len(cells)).repeat(last - first)
            links = self._by_holder[np.arange(len(rows)) + (last - np.cumsum(last - first))[rows]]
        points[rows, 1 + self.facets_of[links]] = self.cell_count + links
        return points

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """A link lies in the middle of its facet."""
        cells, on = points.copy(), points >= self.cell_count
        cells[on] = self.holders[links := points[on] - self.cell_count]
        x = self.source.centres(cells)
        x[on] = self.source.facet_centres(cells[on], self.facets_of[links])
        return x

    def along(self, axis: int) -> np.ndarray:
        """The centres', and then the links'."""
        mesh = self.source
        centres = mesh.middles[axis].take(mesh.brick.along(mesh.brick.sites, axis))
        return np.r_[centres, mesh.facet_centres(self.holders, self.facets_of)[:, axis]]

    def has_links(self) -> np.ndarray:
        """Every facet counts, whether or not it has an unknown."""
        return np.broadcast_to(True, (self.cell_count, 2 * self.dim))

    def faces(self, cell: np.ndarray, link: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the facets."""
        return self.source.facet_ids(cell, link), self.source.facet_centres(cell, link)

    def across(self, values: np.ndarray) -> np.ndarray:
        """Of the centre beyond, or of the other rank's cell."""
        both = np.r_[values, values[self.holders] + 1]
        both[self.cell_count :] = (self.shared.sum(both) - both - 1)[self.cell_count :]

        def beyond(cells: slice) -> np.ndarray:
            points = self.points_of(cells)
            return np.where(points[:, 1:] == points[:, :1], -1, both[points[:, 1:]])

        return self.by_chunks(beyond)

    def field(self, u: np.ndarray) -> np.ndarray:
        """The centres come first."""
        return u[: self.cell_count]


def is_plain(mesh: Mesh) -> bool:
    """Whether a mesh is of voxels that are joined through their facets."""
    return isinstance(mesh, Voxels) and not is_linked(mesh)


def lean_hybrid(mesh: Mesh, bits: np.ndarray | None = None) -> HybridMesh:
    """A mesh's hybrid, which on voxels has only the boundary links in ``bits``. Collective."""
    if isinstance(mesh, Voxels) and is_plain(mesh):
        return VoxelHybrid.on(mesh, np.zeros_like(mesh.exterior) if bits is None else bits)
    return HybridMesh.of(mesh)
