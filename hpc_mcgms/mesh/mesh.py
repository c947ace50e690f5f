"""One rank's share of a fine mesh, as plain arrays."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.mesh.scan import Scan
from hpc_mcgms.parallel import Route, SharedIndex, compress

FACETS = {
    "triangle": np.array([[1, 2], [0, 2], [0, 1]]),
    "quadrilateral": np.array([[0, 1], [0, 2], [1, 3], [2, 3]]),
    "tetrahedron": np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]),
    "hexahedron": np.array(
        [[0, 1, 2, 3], [0, 1, 4, 5], [0, 2, 4, 6], [1, 3, 5, 7], [2, 3, 6, 7], [4, 5, 6, 7]]
    ),
}
"""The vertices of each facet of a cell, in DOLFINx's order."""

SIDES = {
    2: {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1)},
    3: {"left": (0, 0), "right": (0, 1), "front": (1, 0), "back": (1, 1)}
    | {"bottom": (2, 0), "top": (2, 1)},
}
"""Axis and end of each side of the bounding box, by dimension."""

END_FACETS = {2: [(1, 2), (0, 3)], 3: [(2, 3), (1, 4), (0, 5)]}
"""By dimension, a box's facets at the lower and the upper end of each axis."""

HEXAHEDRON_ENDS = {(a, end): END_FACETS[3][a][end] for a in range(3) for end in (0, 1)}
"""The same in 3D, by axis and end."""

CHUNK = 2**15
"""Cells whose matrices or quadrature points are held at once: a few megabytes."""

Cells = np.ndarray | slice


class Group(NamedTuple):
    """A physical group. Groups may overlap, and every rank lists the same ones.

    Attributes:
        name: Its name, if it has one.
        number: Its number, if it has one.
        members: (m,) for a region, a mask of cells; for a boundary, uint8 with bit ``f`` set where
            facet ``f`` of the cell belongs to it.
    """

    name: str | None
    number: int | None
    members: np.ndarray

    @property
    def label(self) -> str:
        """The name, or else the number."""
        return self.name or str(self.number)


class LocalCells(NamedTuple):
    """A rank's cells in the DOLFINx mesh that a ``Mesh`` was made from.

    Attributes:
        ids: Their global ids in DOLFINx's local order, with the ghosts last.
        owned: How many of them are no ghosts.
        total: The cells of all ranks.
    """

    ids: np.ndarray
    owned: int
    total: int


@dataclass
class Mesh:
    """Cells of one type. Each is on exactly one rank, together with its vertices.

    Global ids are non-negative, do not depend on the number of ranks, and may have gaps.

    Attributes:
        comm: The ranks that the mesh is spread over. A rank may have no cells.
        cell_type: A key of ``FACETS``.
        points: (n, d) coordinates; d is 2 or 3.
        point_ids: (n,) int64 global ids, ascending.
        cells: (m, k) int32 indices into ``points``, in DOLFINx's (tensor product) vertex order.
        cell_ids: (m,) int64 global ids, ascending.
        exterior: (m,) uint8; bit ``f`` is set where facet ``f`` is on the domain's boundary.
        bounds: (2, d) the lower and upper corner of the whole domain.
        cell_data: Arrays (m, ...) that follow their cells.
        regions: Physical groups of cells.
        boundaries: Physical groups of facets.
        lattice: For cells cut from a ``Box``, its cells along x, y(, z).
        rim: (n,) a mask that holds at least the vertices that other ranks have too, if known.
        voxels: For cells cut from a ``Box``, its cells before refinement. A 2D cross-section of a
            3D grid keeps its three counts.
        scan: For the cells of an image or an array, what is known of that.
        local_cells: For a user's DOLFINx mesh, the order of this rank's arrays there.
    """

    comm: MPI.Comm
    cell_type: str
    points: np.ndarray
    point_ids: np.ndarray
    cells: np.ndarray
    cell_ids: np.ndarray
    exterior: np.ndarray
    bounds: np.ndarray
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)
    regions: list[Group] = field(default_factory=list)
    boundaries: list[Group] = field(default_factory=list)
    lattice: tuple[int, ...] | None = None
    rim: np.ndarray | None = None
    voxels: tuple[int, ...] = ()
    scan: Scan | None = None
    local_cells: LocalCells | None = None

    @property
    def dim(self) -> int:
        """2 or 3."""
        return self.bounds.shape[1]

    @property
    def cell_count(self) -> int:
        """M."""
        return len(self.cell_ids)

    @property
    def point_count(self) -> int:
        """N."""
        return len(self.point_ids)

    def chunks(self) -> Iterator[slice]:
        """This rank's cells, some at a time."""
        return (slice(i, i + CHUNK) for i in range(0, self.cell_count, CHUNK))

    def points_of(self, cells: Cells) -> np.ndarray:
        """Some rows of ``cells``."""
        return self.cells[cells]

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """Some rows of ``points``."""
        return self.points.take(points, axis=0)

    def along(self, axis: int) -> np.ndarray:
        """A column of ``points``."""
        return self.points[:, axis]

    def corners(self, cells: Cells) -> np.ndarray:
        """(m, k, d) the coordinates of some cells' points."""
        return self.coordinates(self.points_of(cells))

    def centres(self, cells: Cells) -> np.ndarray:
        """(m, d) the mean of some cells' vertices."""
        points = self.points_of(cells).T
        return reduce(np.add, map(self.coordinates, points)) / len(points)

    def by_chunks(self, values: Callable[[slice], np.ndarray]) -> np.ndarray:
        """(m, ...) what a function gives for each cell, with no larger array on the way."""
        none = values(slice(0))
        found = np.empty((self.cell_count, *none.shape[1:]), none.dtype)
        for cells in self.chunks():
            found[cells] = values(cells)
        return found

    @cached_property
    def centroids(self) -> np.ndarray:
        """(m, d) the ``centres`` of all cells."""
        return self.by_chunks(self.centres)

    def cells_at(self, points: np.ndarray) -> np.ndarray:
        """The cells, ascending, that have a point of an (n,) mask."""
        return np.flatnonzero(self.by_chunks(lambda cells: points[self.points_of(cells)].any(1)))

    def locate(self, lines: Sequence[np.ndarray]) -> np.ndarray:
        """(m,) the block of each cell's centre, between some lines along each axis."""
        return self.by_chunks(lambda cells: locate(lines, self.centres(cells)))

    @cached_property
    def shared(self) -> SharedIndex:
        """The copies of this rank's vertices on other ranks. Collective on first use."""
        return SharedIndex(self.comm, self.point_ids, self.rim)

    @property
    def geometry(self) -> "Mesh":
        """The mesh of these cells whose points are their vertices."""
        return self

    @property
    def physical(self) -> "Mesh":
        """The ``geometry`` at its true coordinates, which a reservoir grid keeps apart."""
        return self

    def places(self, points: np.ndarray) -> np.ndarray:
        """(p, d) the true coordinates of some points. Collective."""
        return self.coordinates(points)

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates and the global ids of the places where users see a function."""
        return np.column_stack([self.along(axis) for axis in range(self.dim)]), self.point_ids

    def field(self, u: np.ndarray) -> np.ndarray:
        """The values at the ``nodes``, from (n,) those at the points."""
        return u

    def is_full_box(self) -> bool:
        """Whether this is a lattice with all its cells, joined in the plain way. Collective."""
        if self.lattice is None or "links" in self.cell_data:
            return False
        return bool(self.comm.allreduce(self.cell_count) == np.prod(self.lattice))

    def region(self, key: str | int) -> np.ndarray:
        """The (m,) mask of the region with this name or number."""
        group = _find(self.regions, key)
        if group is not None:
            return group.members
        if _find(self.boundaries, key) or str(key).lower() in SIDES[self.dim]:
            facets, cells = ("lines", "Surface") if self.dim == 2 else ("surfaces", "Volume")
            raise InputError(
                f"'{key}' is a group of facets ({facets}), and no region of cells, so it takes no "
                f"value by region. If it is a boundary, give it a condition as boundary.{key}. If "
                "it is a fracture or a barrier, mesh it as a thin region of its true width, in "
                f"Gmsh a Physical {cells}: facets themselves neither conduct nor resist."
            )
        raise _unknown("region", key, self.regions, [])

    def boundary(self, key: str | int) -> np.ndarray:
        """The (m,) facet bits of a physical boundary, a side, ``perforations`` or ``all``.

        Sides are those of the bounding box. ``perforations`` is the rest of the boundary.
        """
        group, word, sides = _find(self.boundaries, key), str(key).lower(), SIDES[self.dim]
        if group is not None:
            return group.members
        if word == "all":
            return self.exterior
        if word == "perforations":
            return self.exterior & ~self.on_sides(*sides)
        if word in sides:
            return self.on_sides(word)
        if _find(self.regions, key):
            raise InputError(
                f"'{key}' is a region of cells, and no boundary, so it takes no condition. Name a "
                f"group of facets, in Gmsh a Physical {'Curve' if self.dim == 2 else 'Surface'}, "
                f"or one of: {', '.join([*(g.label for g in self.boundaries), 'all', *sides])}."
            )
        raise _unknown("boundary", key, self.boundaries, ["all", *sides, "perforations"])

    def conditions(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """The facet bits of boundaries. Names overrule ``all``, and later ones earlier."""
        facets, taken = {}, np.zeros(self.cell_count, np.uint8)
        for name in sorted(names, key=lambda name: name.lower() != "all")[::-1]:
            bits = self.boundary(name)
            facets[name], taken = bits & ~taken, taken | bits
        return dict(reversed(facets.items()))

    def on_sides(self, *sides: str) -> np.ndarray:
        """The (m,) facet bits of the exterior facets on these sides of the bounding box."""
        cell, facet = self.facets(self.exterior)
        x = self.coordinates(self.facet_vertices(cell, facet))
        slack = 1e-7 * np.ptp(self.bounds, axis=0)
        hit = np.zeros(len(cell), bool)
        for axis, end in (SIDES[self.dim][side] for side in sides):
            hit |= (abs(x[:, :, axis] - self.bounds[end, axis]) <= slack[axis]).all(axis=1)
        return self.facet_bits(cell[hit], facet[hit])

    def whole_side(self, key: str) -> str | None:
        """The side of the bounding box on which a whole boundary lies, if any. Collective."""
        bits = self.boundary(key)
        counts = [len(self.facets(bits & self.on_sides(side))[0]) for side in SIDES[self.dim]]
        *counts, whole = self.comm.allreduce(np.array([*counts, len(self.facets(bits)[0])]))
        return list(SIDES[self.dim])[np.argmax(counts)] if 0 < max(counts) == whole else None

    def side_of(self, key: str) -> str:
        """The same, where there must be one. Collective."""
        if (side := self.whole_side(key)) is None:
            raise InputError(
                f"The boundary '{key}' does not lie on one side of the mesh's bounding box. Use "
                f"a rectangle along the axes, and its sides: {', '.join(SIDES[self.dim])}."
            )
        return side

    def facets(self, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell and the local number of each facet in (m,) facet bits."""
        cells = np.flatnonzero(bits)
        which, facet = np.nonzero(np.unpackbits(bits[cells, None], axis=1, bitorder="little"))
        return cells[which], facet

    def facet_bits(self, cell: np.ndarray, facet: np.ndarray) -> np.ndarray:
        """The inverse of ``facets``."""
        bits = np.zeros(self.cell_count, np.uint8)
        np.bitwise_or.at(bits, cell, (1 << facet).astype(np.uint8))
        return bits

    def facet_vertices(self, cell: np.ndarray, facet: np.ndarray) -> np.ndarray:
        """(f, vertices of a facet) indices into ``points``."""
        return np.take_along_axis(self.points_of(cell), FACETS[self.cell_type][facet], 1)

    def facet_centres(self, cell: np.ndarray, facet: np.ndarray) -> np.ndarray:
        """(f, d) the mean of their vertices."""
        return self.coordinates(self.facet_vertices(cell, facet)).mean(axis=1)

    def vertices_on(self, bits: np.ndarray) -> np.ndarray:
        """The (n,) mask of vertices of these facets, on whichever rank they are. Collective."""
        mask = np.zeros(self.point_count, bool)
        mask[self.facet_vertices(*self.facets(bits))] = True
        return self.shared.max(mask)

    def fingerprint(self) -> str:
        """A hash of the cells with their ids and coordinates, on any partition. Collective."""

        def mix(total: np.ndarray, words: np.ndarray) -> np.ndarray:
            total = (total ^ words) * np.uint64(0x9E3779B97F4A7C15)
            return total ^ (total >> np.uint64(29))

        vertices, total = self.point_ids.astype(np.uint64), 0
        for start in range(0, len(vertices), CHUNK):
            some = np.arange(start, min(start + CHUNK, len(vertices)))
            vertices[some] = reduce(mix, self.coordinates(some).T.view(np.uint64), vertices[some])
        for cells in self.chunks():
            ids = self.cell_ids[cells].astype(np.uint64)
            total += int(reduce(mix, vertices.take(self.points_of(cells).T), ids).sum())
        return f"{self.comm.allreduce(total) % 2**64:016x}"

    def subset(self, keep: np.ndarray) -> Self:
        """The cells in an (m,) mask. ``exterior`` and ``bounds`` stay those of the whole mesh."""
        used = np.zeros(self.point_count, bool)
        used[self.cells[keep]] = True
        return replace(
            self,
            points=self.points[used],
            point_ids=self.point_ids[used],
            cells=(np.cumsum(used, dtype=np.int32) - 1)[self.cells[keep]],
            rim=None if self.rim is None else self.rim[used],
            **self._by_cell(lambda array: array[keep]),
        )

    def split(self, cell: np.ndarray, corner: np.ndarray, keys: np.ndarray) -> Self:
        """Give some corners of cells new points, one for each global key. Collective."""
        if not self.comm.allreduce(len(keys) > 0, op=MPI.LOR):
            return self
        top = self.comm.allreduce(int(self.point_ids.max(initial=0)), op=MPI.MAX)
        return self._split(cell, corner, top + 1 + compress(self.comm, keys)[0])

    def _split(self, cell: np.ndarray, corner: np.ndarray, ids: np.ndarray) -> Self:
        distinct, first, place = np.unique(ids, return_index=True, return_inverse=True)
        cells, origin = self.cells.copy(), np.arange(self.point_count)
        origin = np.r_[origin, cells[cell[first], corner[first]]]
        cells[cell, corner] = self.point_count + place
        used = np.zeros(len(origin), bool)
        used[cells] = True
        return replace(
            self,
            points=self.points[origin[used]],
            point_ids=np.r_[self.point_ids, distinct][used],
            cells=(np.cumsum(used, dtype=np.int32) - 1)[cells],
            rim=None if self.rim is None else self.rim[origin[used]],
        )

    def migrate(self, dest: np.ndarray) -> Self:
        """Move each cell, with all its data, to the rank ``dest[cell]``. Collective."""
        moving = self.comm.allreduce(bool((dest != self.comm.rank).any()), op=MPI.LOR)
        return self._migrate(dest) if moving else self

    def _migrate(self, dest: np.ndarray) -> Self:
        route = Route(self.comm, dest)
        order = np.argsort(route.forward(self.cell_ids), kind="stable")
        n = max(self.point_count, 1)
        ranks, vertices = np.divmod(np.unique(dest.astype(np.int64)[:, None] * n + self.cells), n)
        to_vertices = Route(self.comm, ranks)
        ids, first = np.unique(to_vertices.forward(self.point_ids[vertices]), return_index=True)
        cells = np.searchsorted(ids, route.forward(self.point_ids[self.cells])[order])
        return replace(
            self,
            points=to_vertices.forward(self.points[vertices])[first],
            point_ids=ids,
            cells=cells.astype(np.int32),
            rim=None,
            **self._by_cell(lambda array: route.forward(array)[order]),
        )

    def _by_cell(self, move: Callable[[np.ndarray], np.ndarray]) -> dict[str, Any]:
        return {
            "cell_ids": move(self.cell_ids),
            "exterior": move(self.exterior),
            "cell_data": {name: move(self.cell_data[name]) for name in sorted(self.cell_data)},
            "regions": [g._replace(members=move(g.members)) for g in self.regions],
            "boundaries": [g._replace(members=move(g.members)) for g in self.boundaries],
        }


def locate(lines: Sequence[np.ndarray], x: np.ndarray) -> np.ndarray:
    """The block of each of (m, d) points, x fastest; the nearest one for a point outside."""
    block = np.zeros(len(x), np.int64)
    for axis in reversed(range(len(lines))):
        block *= len(lines[axis]) - 1
        block += np.searchsorted(lines[axis][1:-1], x[:, axis], side="right")
    return block


def _find(groups: list[Group], key: str | int) -> Group | None:
    """The group with this exact name, else this number, else this name in another letter case."""
    text = str(key)
    matches = (
        [g for g in groups if g.name == text]
        or [g for g in groups if str(g.number) == text]
        or [g for g in groups if (g.name or "").casefold() == text.casefold()]
    )
    return matches[0] if len(matches) == 1 else None


def _unknown(kind: str, key: str | int, groups: list[Group], built_in: list[str]) -> InputError:
    known = built_in + [
        f"{g.name} ({g.number})" if g.name and g.number is not None else g.label for g in groups
    ]
    remedy = f"Use one of: {', '.join(known)}." if known else "It has no physical groups of cells."
    return InputError(f"The mesh has no {kind} '{key}'. {remedy}")
