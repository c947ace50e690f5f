"""The pieces of the coarse blocks, and the unknowns on the edges and corners between them.

A *piece* is a part of a block that is connected through facets. An *edge* is all facets between
two pieces, or, as a *port*, those of one piece on one side where the velocity is given. A *corner*
is a node where edges meet. The skeleton's unknowns come in *groups*:

- an edge's velocities, and a *leak* at each of its vertices. Taylor-Hood pressures are continuous,
  so the mass equation of such a vertex sums over both pieces. The leak is what one hands the other;
- a corner's velocity;
- a piece's mean pressure.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.parallel import SharedIndex, send_objects
from hpc_mcgms.twophase.stokes import FACET_NODES, SIMPSON, Stokes

_KINDS, _LEAK, _PRESSURE = 8, 2, 4  # An unknown's id is _KINDS * its place + its kind.


@dataclass
class Side:
    """An edge as one of its pieces sees it.

    Attributes:
        piece: The piece's global number.
        cell: (f,) the cell of each facet, in the edge's order.
        facet: (f,) the facet's number in that cell.
        place: Where the edge's closure stands in the piece's trace.
        direction: (2,) the unit vector from the block's centre to the edge.
    """

    piece: int
    cell: np.ndarray
    facet: np.ndarray
    place: np.ndarray
    direction: np.ndarray


@dataclass(eq=False)
class Edge:
    """An edge with a piece on this rank. The rank of its first piece owns it.

    Attributes:
        group: Its group.
        pieces: Its two pieces, ascending, or a port's one.
        sides: Those of them on this rank.
        size: The number of its own unknowns.
        closure: Its own unknowns, then those of its corners.
        corners: The groups of its corners.
        integrals: (f, 2, closure) ∫ v over each facet, in order along the edge. A facet that is
            askew is turned onto the grid line, so one component is always its exact flux.
        length: (f,) the facets' lengths.
        gaps: (f - 1,) whether a solid lies between one facet and the next.
        leak: (closure,) the integral of the leaks.
    """

    group: int
    pieces: tuple[int, ...]
    sides: list[Side]
    size: int
    closure: np.ndarray
    corners: np.ndarray
    integrals: np.ndarray
    length: np.ndarray
    gaps: np.ndarray
    leak: np.ndarray

    @property
    def is_port(self) -> bool:
        """Whether its velocity is given."""
        return len(self.pieces) == 1

    @property
    def is_owned(self) -> bool:
        """Whether this rank computes its functions."""
        return self.sides[0].piece == self.pieces[0]


@dataclass
class Piece:
    """A piece on this rank.

    Attributes:
        cells: Its cells.
        trace: Its skeleton unknowns, ascending.
        pressure: The place of its mean pressure among them.
        edges: Its edges, each with its own side.
    """

    cells: np.ndarray
    trace: np.ndarray
    pressure: int
    edges: list[tuple[Edge, Side]] = field(default_factory=list)


class Skeleton:
    """The unknowns that condensation keeps, as far as this rank's pieces have them. Collective.

    Attributes:
        piece: (m,) the piece of each cell.
        pieces: This rank's pieces, by global number.
        block, rank, is_open, component: For every piece of any rank, its block, its rank, whether
            it has a traction or pressure boundary, and its connected part of the domain.
        floating: For each connected part, whether its pressure has a free constant.
        links: (edges, 2) all pairs of pieces that share an edge.
        edges: The edges of this rank's pieces, by group.
        ids: (n,) global ids of the unknowns.
        is_velocity, is_leak: (n,) their kinds.
        group: (n,) the group of each, ascending.
        group_ids: Global ids of the groups.
        starts: The first unknown of each group, then n.
        given: (n,) whether an unknown is given. So is a mean pressure that is not needed.
        velocity: (m, 6, 2) the unknown of each velocity, or -1.
        leaks: (m, 3, 2) the unknown of the leak at each end of each facet, or -1.
        sign: (m, 3) 1 or -1 on the first or second piece's facets of an edge, else 0.
        cut: (m, 3) the facets along which the mesh was cut out of a larger one.
        pressure: (m,) the unknown of the mean pressure of each cell's piece.
    """

    def __init__(self, stokes: Stokes, grid: CoarseGrid) -> None:
        self.stokes, self.grid, self.comm = stokes, grid, stokes.mesh.comm
        node_ids, node = np.unique(stokes.node_ids, return_inverse=True)
        node = node.reshape(-1, 6)
        self._find_pieces(node[:, 3:])
        key, node_group, node_given = self._classify(node_ids, node)
        self._number(node_ids, node, key, node_group, node_given)
        self.shared, kind = SharedIndex(self.comm, self.ids), self.ids % _KINDS
        self.is_velocity, self.is_leak = kind < _LEAK, (kind >= _LEAK) & (kind < _PRESSURE)
        self.pieces = {}
        for number, cells in _members(self.piece):
            parts = self.velocity[cells], self.leaks[cells], self.pressure[cells]
            trace = np.unique(np.concatenate([part[part >= 0] for part in parts]))
            place = int(np.searchsorted(trace, self.pressure[cells[0]]))
            self.pieces[number] = Piece(cells, trace, place)
        cell, facet = np.nonzero(key >= 0)
        edges = (self._edge(k, cell[i], facet[i]) for k, i in _members(key[cell, facet]))
        self.edges = {edge.group: edge for edge in edges}
        self._connect()

    def to_owners(self, edges: Iterable[Edge], part: Callable[[Edge, Side], Any]) -> dict:
        """Each owned edge's list of ``part`` of its sides, by group. Collective."""
        found: dict[int, list] = {}
        outbox: dict[int, list] = {}
        for edge in edges:
            parts = [part(edge, side) for side in edge.sides]
            if edge.is_owned:
                found[edge.group] = parts
            else:
                parcel = self.group_ids[edge.group], parts
                outbox.setdefault(self.rank[edge.pieces[0]], []).append(parcel)
        for group, parts in self._deliver(outbox):
            found[group] += parts
        return found

    def from_owners(self, results: dict[int, Any]) -> dict[int, Any]:
        """Share the results of owned edges, by group, with their second pieces. Collective."""
        outbox: dict[int, list] = {}
        for group, result in results.items():
            rank = self.rank[self.edges[group].pieces[-1]]
            if rank != self.comm.rank:
                outbox.setdefault(rank, []).append((self.group_ids[group], result))
        return results | dict(self._deliver(outbox))

    def _deliver(self, outbox: dict[int, list]) -> list[tuple[int, Any]]:
        arrived = (item for items in send_objects(self.comm, outbox) for item in items)
        return [(int(np.searchsorted(self.group_ids, key)), item) for key, item in arrived]

    def _find_pieces(self, facets: np.ndarray) -> None:
        mesh = self.stokes.mesh
        block = mesh.cell_data["block"]
        order = np.argsort(facets.ravel(), kind="stable")
        twins = np.flatnonzero(np.diff(facets.ravel()[order]) == 0)
        pairs = np.column_stack([order[twins], order[twins + 1]]) // 3
        label = _components(len(block), pairs[block[pairs[:, 0]] == block[pairs[:, 1]]])
        first = np.unique(label, return_index=True)[1]
        is_open = np.bincount(label, self.stokes.open, len(first)) > 0
        mine = [block[first], mesh.cell_ids[first], np.full(len(first), self.comm.rank), is_open]
        table = np.concatenate(self.comm.allgather(np.column_stack(mine).astype(np.int64)))
        order = np.lexsort((table[:, 1], table[:, 0]))
        self.piece = np.argsort(order)[table[:, 2] == self.comm.rank][label]
        self.block, self.rank, self.is_open = table[order, 0], table[order, 2], table[order, 3] > 0
        self._base = len(table) + 4  # An edge's key is _base * first piece + second, or side.

    def _classify(
        self, node_ids: np.ndarray, node: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The (m, 3) edge key of each facet, each node's group id (or -1), and if it is given."""
        stokes, mesh, base, n = self.stokes, self.stokes.mesh, self._base, len(node_ids)
        shared, middle = SharedIndex(self.comm, node_ids), node[:, 3:]

        def extremes(where: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            least, most = np.full(n, np.iinfo(np.int64).max), np.full(n, -1)
            np.minimum.at(least, where, values)
            np.maximum.at(most, where, values)
            return shared.min(least), shared.max(most)

        at, holder = np.divmod(np.unique(node * base + self.piece[:, None]), base)
        holders = shared.sum(np.bincount(at, minlength=n))
        first, second = extremes(at, holder)
        key = np.where(holders[middle] == 2, first[middle] * base + second[middle], -1)
        self.cut = shared.sum(np.bincount(middle.ravel(), minlength=n))[middle] == 1
        self.cut[mesh.facets(mesh.exterior)] = False
        port = self.cut.copy()
        port[mesh.facets(stokes.inflow)] = True
        cell, facet = np.nonzero(port)
        box = self.grid.bounds(self.block[self.piece[cell]])
        distance = abs(stokes.nodes[cell, 3 + facet][:, None] - box).reshape(-1, 4)
        distance[self.cut[cell, facet], 1::2] = np.inf
        key[port] = self.piece[cell] * base + base - 4 + distance.argmin(axis=1)
        self.sign = (key >= 0) * np.where(key // base == self.piece[:, None], 1, -1)

        given = np.zeros(n, bool)
        given[node[:, FACET_NODES][port]] = given[node[stokes.fixed]] = True
        given = shared.max(given)
        least, most = extremes(node[:, FACET_NODES][key >= 0], key[key >= 0, None])
        on_port = most % base >= base - 4
        on_edge = (least == most) & np.where(on_port, holders == 1, (holders == 2) & ~given)
        corner = (most >= 0) | (holders > 1) | given
        return key, np.select([on_edge, corner], [most, base**2 + (node_ids >> 32)], -1), given

    def _number(
        self,
        node_ids: np.ndarray,
        node: np.ndarray,
        key: np.ndarray,
        node_group: np.ndarray,
        node_given: np.ndarray,
    ) -> None:
        """Order the unknowns by group, and within it by id, as every rank does."""
        base, kept, on = self._base, np.flatnonzero(node_group >= 0), key >= 0
        ends = node[:, FACET_NODES[:, :2]][on]
        edge = np.unique(key[on], return_inverse=True)[1]
        _, first, leak = np.unique(
            edge[:, None] * len(node_ids) + ends, return_index=True, return_inverse=True
        )
        # A leak is named after the least of its facets, and which end of that facet it is.
        names = _KINDS * node_ids[node[:, 3:][on]][:, None] + _LEAK + (ends > ends[:, ::-1])
        leak_ids, leak_key = np.full(len(first), np.iinfo(np.int64).max), key[on][first // 2]
        np.minimum.at(leak_ids, leak.ravel(), names.ravel())
        pieces = np.unique(self.piece)
        velocity_ids = (_KINDS * node_ids[kept, None] + [0, 1]).ravel()
        ids = np.concatenate([velocity_ids, leak_ids, _KINDS * pieces + _PRESSURE])
        group = np.concatenate([node_group[kept].repeat(2), leak_key, pieces * (base + 1)])
        given = [node_given[kept].repeat(2), leak_key % base >= base - 4, self.is_open[pieces]]
        order = np.lexsort((ids, group))
        self.ids, self.given = ids[order], np.concatenate(given)[order]
        self.group_ids, self.group = np.unique(group[order], return_inverse=True)
        self.starts = np.searchsorted(self.group, np.arange(len(self.group_ids) + 1))

        places = np.split(np.argsort(order), np.cumsum([len(velocity_ids), len(leak_ids)]))
        by_node = np.full((len(node_ids), 2), -1)
        by_node[kept] = places[0].reshape(-1, 2)
        self.velocity, self.leaks = by_node[node], np.full((len(node), 3, 2), -1)
        self.leaks[on] = places[1][leak.reshape(-1, 2)]
        self.pressure = places[2][np.searchsorted(pieces, self.piece)]

    def _edge(self, key: int, cell: np.ndarray, facet: np.ndarray) -> Edge:
        stokes, (first, second) = self.stokes, divmod(key, self._base)
        pieces: tuple[int, ...]
        if second < len(self.block):
            pieces, forward = (first, second), 1
            axis = int(np.ptp(self.grid.index(self.block[[first, second]])[:, 1]) > 0)
        else:
            end, axis = divmod(second - len(self.block), 2)
            pieces, forward = (first,), 2 * end - 1
        along = stokes.nodes[cell, 3 + facet, 1 - axis]
        order = np.lexsort((stokes.node_ids[cell, 3 + facet], along, self.piece[cell]))
        here = np.unique(self.piece[cell])
        cells, facets = (array[order].reshape(len(here), -1) for array in (cell, facet))

        cell, facet, group = cells[0], facets[0], int(np.searchsorted(self.group_ids, key))
        dofs = self.velocity[cell[:, None], FACET_NODES[facet]]
        own = np.arange(*self.starts[group : group + 2])
        closure = np.concatenate([own, np.setdiff1d(dofs, own)])
        sorter = np.argsort(closure)
        column = sorter[np.searchsorted(closure, dofs, sorter=sorter)]
        normal = stokes.normals[cell, facet] * forward * self.sign[cell, facet, None]
        turned = normal[:, ::-1] * [-1, 1]
        frame = np.stack([-turned, normal] if axis else [normal, turned], axis=1)
        integrals, rows = np.zeros((len(cell), 2, len(closure))), np.arange(len(cell))
        for k, s in np.ndindex(3, 2):
            integrals[rows, :, column[:, k, s]] = SIMPSON[k] * frame[:, :, s]
        length = np.linalg.norm(normal, axis=1)
        leaks = (self.leaks[cell, facet] - own[0]).ravel()
        leak = np.bincount(leaks, length.repeat(2) / 2, len(closure))
        step = np.linalg.norm(np.diff(stokes.nodes[cell, 3 + facet], axis=0), axis=1)
        gaps = step > 0.8 * (length[1:] + length[:-1])
        corners = np.unique(self.group[closure[len(own) :]])

        edge = Edge(group, pieces, [], len(own), closure, corners, integrals, length, gaps, leak)
        for number, cell, facet in zip(here.tolist(), cells, facets, strict=True):
            piece, direction = self.pieces[number], np.eye(2)[axis] * self.sign[cell[0], facet[0]]
            side = Side(number, cell, facet, piece.trace.searchsorted(closure), forward * direction)
            edge.sides.append(side)
            piece.edges.append((edge, side))
        return edge

    def _connect(self) -> None:
        """Find the connected parts, and fix one pressure in each that has a free constant."""
        mine = [edge.pieces for edge in self.edges.values() if edge.is_owned and not edge.is_port]
        self.links = np.concatenate(self.comm.allgather(np.array(mine, int).reshape(-1, 2)))
        self.component = _components(len(self.block), self.links)
        self.floating = np.bincount(self.component, self.is_open) == 0
        for number in np.unique(self.component, return_index=True)[1][self.floating]:
            if number in self.pieces:
                piece = self.pieces[number]
                self.given[piece.trace[piece.pressure]] = True


def _components(n: int, pairs: np.ndarray) -> np.ndarray:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(pairs), bool), (pairs[:, 0], pairs[:, 1])), shape=(n, n))
    return connected_components(graph, directed=False)[1]


def _members(labels: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each distinct label, and where it stands."""
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    ranges = pairwise([*starts, len(labels)])
    return [(int(value), order[a:b]) for value, (a, b) in zip(values, ranges, strict=True)]
