"""The Taylor-Hood discretisation of Stokes flow with slip walls, as arrays by cell.

A cell's six velocity nodes are its vertices, then the midpoints of the facets opposite them.
Velocity unknown ``2 * node + component``; the pressure has one unknown at each vertex.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.twophase import Boundary, SlipLength, as_length
from hpc_mcgms.io.formula import vector_at
from hpc_mcgms.mesh.connectivity import pieces
from hpc_mcgms.mesh.elements import means, rule
from hpc_mcgms.mesh.mesh import FACETS, Cells, Mesh
from hpc_mcgms.parallel import Route, SharedIndex, collective, log
from hpc_mcgms.ragged import summed

NODE_ENDS = np.vstack([np.arange(3).repeat(2).reshape(3, 2), FACETS["triangle"]])
"""(6, 2) the two vertices whose midpoint each node is."""

FACET_NODES = np.column_stack([FACETS["triangle"], 3 + np.arange(3)])
"""(3, 3) the two ends and the midpoint of each facet."""

SIMPSON = means("interval", 2)
"""The weights of ``FACET_NODES`` in the mean of a quadratic over its facet."""

CORNER = np.radians(40)
"""A wall that turns by more than this at a vertex has a corner; by less, it is a smooth curve."""


@dataclass
class Conditions:
    """Boundary conditions and body force. Boundaries that are not named are slip walls."""

    slip_length: SlipLength
    boundaries: Mapping[str, Boundary]
    force: Sequence[float | str] | None = None
    penalty: float | None = None  # Nitsche's γ, if not that of a smooth wall.
    depth: float | None = None
    wetted: bool = False  # Lines of contact move along the walls.

    def __post_init__(self) -> None:
        self.boundaries = {name: self._plain(given) for name, given in self.boundaries.items()}

    def _plain(self, given: Boundary) -> Boundary:
        """Every wall with a slip length. Where the velocity is zero, nothing passes."""
        if given.velocity == [0, 0]:
            return Boundary(slip_length=0.0, contact_angle=given.contact_angle)
        if (given.velocity, given.traction, given.pressure, given.slip_length) == (None,) * 4:
            return Boundary(slip_length=self.slip_length, contact_angle=given.contact_angle)
        return given

    def owners(self, mesh: Mesh) -> np.ndarray:
        """(m, 3) the place in ``boundaries`` of each facet's condition, or -1.

        Where boundaries overlap, the later one wins, but ``all`` never does.
        """
        owner = np.full((len(mesh.cells), 3), -1, np.int16)
        named = sorted(enumerate(self.boundaries), key=lambda item: item[1].lower() != "all")
        for k, name in named:
            owner[mesh.facets(mesh.boundary(name) & mesh.exterior)] = k
        return owner


def facet_normals(mesh: Mesh) -> np.ndarray:
    """(m, 3, 2) the outward normal of each facet, as long as the facet."""
    x = mesh.points[mesh.cells]
    along = np.roll(x, -2, axis=1) - np.roll(x, -1, axis=1)
    normals = along[..., ::-1] * [1, -1]
    return normals * np.sign((normals[:, 0] * (x[:, 1] - x[:, 0])).sum(axis=1))[:, None, None]


def cell_areas(mesh: Mesh) -> np.ndarray:
    """(m,) the area of each triangle."""
    a, b = (mesh.points[mesh.cells[:, k]] - mesh.points[mesh.cells[:, 0]] for k in (1, 2))
    return abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2


class Stokes:
    """The cells' parts of [[μ A, Bᵀ], [B, 0]] (v, p) = (load, 0), the paper's (19). Collective.

    Attributes:
        mesh: The triangles.
        conditions: Those that it was made for.
        area: (m,) their areas.
        normals: (m, 3, 2) outward normals of their facets, as long as the facets.
        viscous: (m, 12, 12) A, with the wall terms, and the drag 12 / depth² of a micromodel.
        slipping: If ``wetted``, (m, 12, 12) what A gains if walls slip by at least a cell's height.
        divergence: (m, 3, 12) B = -∫ q div v + ∫ q v·n, the second term on walls.
        load: (m, 12) body force and traction.
        force: (m, 2) the integral of the body force.
        node_ids: (m, 6) global ids of the nodes.
        nodes: (m, 6, 2) their coordinates.
        fixed: (m, 6) whether the velocity at a node is given.
        values: (m, 6, 2) that velocity, or zero.
        inflow: (m,) facet bits of the boundaries with a given velocity.
        open: (m,) facet bits of the boundaries with a given traction or pressure.
        floating: Whether no boundary is open, so that the pressure has a free constant.
    """

    def __init__(self, mesh: Mesh, conditions: Conditions) -> None:
        from hpc_mcgms.physics.stokes.forms import assemble

        self.mesh, self.area, self.normals = mesh, cell_areas(mesh), facet_normals(mesh)
        self.conditions = conditions
        ends = np.sort(mesh.point_ids[mesh.cells][:, NODE_ENDS], axis=2)
        self.node_ids = ends[..., 0] << 32 | ends[..., 1]
        self.nodes = mesh.points[mesh.cells][:, NODE_ENDS].mean(axis=2)
        with collective(mesh.comm):
            force = vector_at(conditions.force or [0.0, 0.0], self.nodes, "fluids.force")
        self.viscous, self.divergence, self.load = assemble(
            mesh.comm, self.nodes[:, :3], {"force": force}
        )
        self.force = self.load.reshape(-1, 6, 2).sum(axis=1)
        cell, facet, data = self._boundary_data(conditions)
        terms = assemble(mesh.comm, self.nodes[cell, :3], data, facet)
        for total, term in zip((self.viscous, self.divergence, self.load), terms, strict=True):
            np.add.at(total, cell, term)
        if conditions.depth is not None:
            weights, values, _ = rule("triangle", 2)
            mass = np.kron((values.T * weights) @ values / weights.sum(), np.eye(2))
            self.viscous += (12 / conditions.depth**2 * self.area)[:, None, None] * mass
        if conditions.wetted:
            height = 2 * self.area[cell] / np.linalg.norm(self.normals[cell, facet], axis=1)
            least = np.where(data["solid"] > 0, data["delta"] / (height + data["delta"]), 1)
            data["grip"] = np.minimum(data["grip"], least)
            self.slipping = np.zeros_like(self.viscous)
            np.add.at(
                self.slipping,
                cell,
                assemble(mesh.comm, self.nodes[cell, :3], data, facet)[0] - terms[0],
            )
        self.floating = not mesh.comm.allreduce(bool(self.open.any()), op=MPI.LOR)
        if self.floating:
            self._balance()

    def subset(self, keep: np.ndarray) -> "Stokes":
        """The cells in an (m,) mask, with nothing imposed where they are cut off."""
        part = copy.copy(self)
        vars(part).update({k: a[keep] for k, a in vars(self).items() if isinstance(a, np.ndarray)})
        part.mesh = self.mesh.subset(keep)
        return part

    def migrate(self, dest: np.ndarray) -> "Stokes":
        """Move each cell to the rank ``dest[cell]``. Collective."""
        moved, route = copy.copy(self), Route(self.mesh.comm, dest)
        order = np.argsort(route.forward(self.mesh.cell_ids))
        for name, array in sorted(vars(self).items()):
            if isinstance(array, np.ndarray):
                setattr(moved, name, route.forward(array)[order])
        moved.mesh = self.mesh.migrate(dest)
        return moved

    def distinct_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The ascending ids of this rank's nodes, and (m, 6) each cell's among them."""
        ids, index = np.unique(self.node_ids, return_inverse=True)
        return ids, index.reshape(-1, 6)

    def count_unknowns(self) -> int:
        """Two for each vertex and facet, and the pressure at each vertex. Collective."""
        mesh = self.mesh
        sides = 3 * len(mesh.cells) + len(mesh.facets(mesh.exterior)[0])
        return mesh.comm.allreduce(3 * int(mesh.shared.owned.sum()) + sides)

    @property
    def walls(self) -> np.ndarray:
        """The (m,) bits of the boundary facets that no fluid passes."""
        return self.mesh.exterior & ~(self.inflow | self.open)

    def openings(self) -> tuple[np.ndarray, np.ndarray]:
        """The cell and the facet of each that fluid may pass."""
        return self.mesh.facets(self.inflow | self.open)

    def feed(self) -> np.ndarray:
        """The concentration that each of the ``openings`` is given, or NaN."""
        given = [boundary.concentration for boundary in self.conditions.boundaries.values()]
        return np.array(given, float)[self.conditions.owners(self.mesh)[self.openings()]]

    def facet_fluxes(self, velocity: np.ndarray, cell: np.ndarray, facet: np.ndarray) -> np.ndarray:
        """∫ v·n out of these facets, for a velocity (m, 6, 2)."""
        mean = SIMPSON @ velocity[cell[:, None], FACET_NODES[facet]]
        return (mean * self.normals[cell, facet]).sum(axis=1)

    def dissipation(self, velocity: np.ndarray, cells: Cells = slice(None)) -> np.ndarray:
        """a(v, v) of some cells at unit viscosity, for a velocity (m, 6, 2)."""
        v = velocity[cells].reshape(-1, 12, 1)
        return abs((v * (self.viscous[cells] @ v)).sum(axis=(1, 2)))

    def _boundary_data(
        self, conditions: Conditions
    ) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Fix the given velocities; return the other boundary facets, with their forms' data."""
        from hpc_mcgms.physics.stokes.forms import PENALTY

        mesh = self.mesh
        cell, facet = mesh.facets(mesh.exterior)
        owner = conditions.owners(mesh)[cell, facet]
        length = np.linalg.norm(self.normals[cell, facet], axis=1)
        normal = self.normals[cell, facet] / length[:, None]
        slip = np.full(len(cell), as_length(conditions.slip_length))
        given, is_open = np.zeros((2, len(cell)), bool)
        vector = np.zeros((len(cell), 6, 2))
        with collective(mesh.comm):
            for k, (name, boundary) in enumerate(conditions.boundaries.items()):
                on = owner == k
                x, key = self.nodes[cell[on]], f"boundary.{name}"
                if boundary.velocity is not None:
                    given[on], vector[on] = True, vector_at(boundary.velocity, x, key)
                elif boundary.traction is not None:
                    is_open[on], slip[on] = True, np.inf
                    vector[on] = vector_at(boundary.traction, x, key)
                elif boundary.pressure is not None:  # The flow crosses it at right angles.
                    is_open[on], slip[on] = True, 0.0
                    vector[on] = -boundary.pressure * normal[on, None]
                elif boundary.slip_length is not None:
                    slip[on] = as_length(boundary.slip_length)
        self.inflow, self.open = (mesh.facet_bits(cell[on], facet[on]) for on in (given, is_open))
        nodes = FACET_NODES[facet[given]]
        self._fix(cell[given, None], nodes, vector[np.flatnonzero(given)[:, None], nodes])

        solid = ~given & ~is_open
        normals = normal[:, None].repeat(3, axis=1)
        normals[np.flatnonzero(solid)[:, None], FACET_NODES[facet[solid], :2]] = curve_normals(
            mesh, mesh.facet_vertices(cell[solid], facet[solid]), normal[solid], length[solid]
        )
        delta = 2 * self.area[cell] / length / (conditions.penalty or PENALTY)
        data = {"force": vector, "normal": normals, "solid": solid.astype(float)}
        data["grip"] = delta / (slip + delta)
        # A traction has no Nitsche term. What is left of it for free slip goes with δ.
        data["delta"] = np.where(is_open & np.isinf(slip), 1e-20 * delta, delta)
        return cell[~given], facet[~given], {name: a[~given] for name, a in data.items()}

    def _fix(self, cell: np.ndarray, node: np.ndarray, velocity: np.ndarray) -> None:
        """Give these nodes their velocity in every cell; where two boundaries meet, the mean."""
        ids, index = self.distinct_nodes()
        sums = np.zeros((len(ids), 3))
        np.add.at(sums, index[cell, node], np.dstack([velocity, np.ones(node.shape)]))
        sums = SharedIndex(self.mesh.comm, ids).sum(sums)[index]
        self.fixed = sums[..., 2] > 0
        self.values = sums[..., :2] / np.maximum(sums[..., 2:], 1)

    def _balance(self) -> None:
        """Scale the given outflow of each pore to its inflow, as no opening can. Collective."""
        mesh, comm = self.mesh, self.mesh.comm
        label = pieces(mesh)
        labels = np.unique(np.concatenate(comm.allgather(np.unique(label))))
        pore = np.searchsorted(labels, label)
        # A node's outflow is what it adds to the divergence of all its cells together.
        ids, index = self.distinct_nodes()
        flux = -(self.divergence.sum(axis=1).reshape(-1, 6, 2) * self.values).sum(axis=2)
        total = summed(index, flux, len(ids))
        leaves = SharedIndex(comm, ids).sum(total)[index] > 0
        parts = [
            np.bincount(pore, (flux * on).sum(axis=1), len(labels)) for on in (leaves, ~leaves)
        ]
        outflow, inflow = comm.allreduce(np.array(parts, float)) * [[1], [-1]]
        negligible = 1e-9 * comm.allreduce(abs(flux).sum())
        uneven = abs(outflow - inflow) > negligible
        if (uneven & (np.minimum(outflow, inflow) <= negligible)).any():
            raise InputError(
                "The given velocities bring fluid in but none out, or the reverse. Give the outlet "
                "a traction, a pressure, or a velocity that points outwards."
            )
        scale = np.divide(inflow, outflow, out=np.ones(len(labels)), where=uneven)
        if abs(worst := scale[abs(scale - 1).argmax()] - 1) > 0.01:
            log.warning("The outlet velocity is scaled by %.4f to match the inflow.", 1 + worst)
        self.values *= np.where(leaves, scale[pore, None], 1)[..., None]


def curve_normals(
    mesh: Mesh, vertices: np.ndarray, normal: np.ndarray, length: np.ndarray
) -> np.ndarray:
    """(f, 2, 2) the wall's normal at both ends of its facets. Collective.

    At a smooth vertex it is that of the circle through the vertex and its two neighbours.
    """
    sums = np.zeros((len(mesh.points), 5))
    terms = np.column_stack([normal / length[:, None], normal, np.ones(len(normal))])
    np.add.at(sums, vertices, terms[:, None])
    sums = mesh.shared.sum(sums)[vertices]
    smooth = (sums[..., 4] == 2) & (np.hypot(sums[..., 2], sums[..., 3]) > 2 * np.cos(CORNER / 2))
    normals = np.where(smooth[..., None], sums[..., :2], normal[:, None])
    return normals / np.linalg.norm(normals, axis=2, keepdims=True)
