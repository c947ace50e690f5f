"""The unknowns of cell-centred schemes, laid out as a mesh, so that the core can treat them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpc_mcgms.mesh.connectivity import across_facets
from hpc_mcgms.mesh.mesh import FACETS, Mesh
from hpc_mcgms.ragged import summed


@dataclass(kw_only=True)
class HybridMesh(Mesh):
    """A mesh whose points are the centres of another's cells, and the *links* between them.

    A row of ``cells`` is a cell's centre, its facets in order, and any further links of a reservoir
    grid, padded with the centre. The cells, their groups and their data are the other mesh's.

    Attributes:
        source: That mesh.
    """

    source: Mesh

    @classmethod
    def of(cls, mesh: Mesh) -> "HybridMesh":
        """The unknowns of a mesh, with ids that do not depend on the ranks. Collective."""
        ids, cells = _number(mesh)
        local, points = FACETS[mesh.cell_type], np.zeros((len(ids), mesh.dim))
        for facet, corners in enumerate(local):
            centres = sum(mesh.points.take(mesh.cells[:, k], axis=0) for k in corners)
            points[cells[:, 1 + facet]] = centres / len(corners)
        points[cells[:, 0]] = mesh.centroids
        hybrid = cls._numbered(mesh, points, ids, cells)
        if is_linked(mesh):
            hybrid.points = hybrid._between(mesh)
        return hybrid

    @classmethod
    def of_links(cls, mesh: Mesh) -> "HybridMesh":
        """The same for a reservoir grid, where no coordinates are needed."""
        ids, cells = _number(mesh)
        return cls._numbered(mesh, np.broadcast_to(0.0, (len(ids), mesh.dim)), ids, cells)

    @classmethod
    def _numbered(
        cls, mesh: Mesh, points: np.ndarray, ids: np.ndarray, cells: np.ndarray
    ) -> "HybridMesh":
        rim = np.bincount(cells.ravel(), minlength=len(ids)) == 1
        rim[cells[:, 0]] = False
        return cls(points=points, point_ids=ids, cells=cells, rim=rim, **cls._sharing(mesh))

    @staticmethod
    def _sharing(mesh: Mesh) -> dict[str, Any]:
        """The fields that come from the mesh of vertices."""
        return {name: getattr(mesh, name) for name in _SAME} | {"source": mesh}

    def _between(self, mesh: Mesh) -> np.ndarray:
        """The points of a reservoir grid. A link lies midway between its facets. Collective."""
        cell, link = np.nonzero(self.has_links())
        node, facet = self.cells[cell, 1 + link], mesh.cell_data["link_facets"][cell, link]
        sums = np.zeros((len(self.points), mesh.dim + 1))
        x = mesh.facet_centres(cell, facet)
        np.add.at(sums, node, np.column_stack([x, np.ones(len(x))]))
        sums[self.cells[:, 0]] = np.column_stack([mesh.centroids, np.ones(mesh.cell_count)])
        sums = self.shared.sum(sums)
        return sums[:, :-1] / sums[:, -1:]

    @property
    def physical(self) -> Mesh:
        """That of the mesh of vertices."""
        return self.source.physical

    @cached_property
    def _true_points(self) -> np.ndarray:
        return self._between(self.physical)

    def places(self, points: np.ndarray) -> np.ndarray:
        """A reservoir grid has others than its coordinates."""
        return self._true_points[points] if is_linked(self) else self.coordinates(points)

    @property
    def geometry(self) -> Mesh:
        """The mesh of vertices."""
        return self.source

    def has_links(self) -> np.ndarray:
        """(m, links) which of a row's entries after the centre are no padding."""
        return self.cells[:, 1:] != self.cells[:, :1]

    def faces(self, cell: np.ndarray, link: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The global ids and the true coordinates of some cells' links. Collective."""
        points = self.cells[cell, 1 + link]
        return self.point_ids[points], self.places(points)

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells' centres and ids."""
        return self.physical.centroids, self.cell_ids

    def field(self, u: np.ndarray) -> np.ndarray:
        """The values at the cells' centres."""
        return u[self.cells[:, 0]]

    def on_sides(self, *sides: str) -> np.ndarray:
        """Those of the geometry."""
        return self.source.on_sides(*sides)

    def facet_vertices(self, cell: np.ndarray, facet: np.ndarray) -> np.ndarray:
        """(f, 1) each facet's own point."""
        return np.take_along_axis(self.points_of(cell), 1 + facet[:, None], 1)

    def across(self, values: np.ndarray) -> np.ndarray:
        """(m, links) whole numbers from 0 of the cell across each link, or -1. Collective."""
        links, own = self.cells[:, 1:], np.broadcast_to(values[:, None] + 1.0, self.cells.shape)
        total = self.shared.sum(summed(self.cells, own, len(self.points)))
        return np.where(links == self.cells[:, :1], 0, total[links] - own[:, 1:]).astype(int) - 1


_SAME = (
    *("comm", "cell_type", "cell_ids", "exterior", "bounds"),
    *("cell_data", "regions", "boundaries", "lattice"),
)


def is_linked(mesh: Mesh) -> bool:
    """Whether the cells are joined by a reservoir grid's connections, not by their shapes."""
    return "links" in mesh.cell_data


def _number(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The ascending ids of the points, and each cell's."""
    own, local = mesh.cell_ids[:, None], FACETS[mesh.cell_type]
    if is_linked(mesh):
        links = mesh.cell_data["links"]
        ids = np.hstack([2 * own + 1, np.where(links < 0, 2 * own + 1, 2 * links)])
    elif mesh.lattice:  # A vertex numbers the cell and the facets that have it as their first.
        shape, d = np.array(mesh.lattice) + 1, mesh.dim
        index = np.unravel_index(own, mesh.lattice, order="F")
        axes = np.log2(2**d - 1 - (local[:, 0] ^ local[:, -1])).astype(int)
        steps = (local[:, 0] > 0) * np.cumprod([1, *shape[:-1]])[axes]
        ids = np.ravel_multi_index(index, shape, order="F") * 4 + np.r_[3, 4 * steps + axes]
    else:
        facets = 8 * own + np.arange(len(local))
        other = across_facets(mesh.comm, mesh.cell_type, mesh.point_ids[mesh.cells], facets)
        ids = np.hstack([8 * own + 7, np.where(other < 0, facets, np.minimum(facets, other))])
    low, span = (ids.min(), np.ptp(ids) + 1) if len(ids) else (0, 0)
    if span > 4 * ids.size:
        distinct, cells = np.unique(ids, return_inverse=True)
        return distinct, cells.reshape(ids.shape).astype(np.int32)
    used, ids = np.zeros(span, bool), ids - low  # Several times quicker than a sort.
    used[ids] = True
    return low + np.flatnonzero(used), (np.cumsum(used, dtype=np.int32) - 1)[ids]
