"""Meshes and functions, to and from DOLFINx."""

from typing import Any

import numpy as np
from mpi4py import MPI

import hpc_mcgms.linalg.petsc  # noqa: F401
from hpc_mcgms.errors import InputError
from hpc_mcgms.mesh.connectivity import exterior_bits
from hpc_mcgms.mesh.mesh import FACETS, Group, LocalCells, Mesh
from hpc_mcgms.parallel import fetch, sum_below

# isort: split
import basix.ufl
import dolfinx
import ufl


class Twin:
    """The DOLFINx copy of a ``Mesh``, with each cell on the same rank. Collective.

    Attributes:
        domain: The DOLFINx mesh.
        cell: For each of its cells, the index of that cell in the ``Mesh``.
        vertex: For each of its geometry nodes, the index of that point in the ``Mesh``.
    """

    def __init__(self, mesh: Mesh) -> None:
        comm = mesh.comm
        number = mesh.shared.numbering()
        element = basix.ufl.element("Lagrange", mesh.cell_type, 1, shape=(mesh.dim,))

        def stay(*_: Any) -> Any:
            return dolfinx.graph.adjacencylist(
                np.full((mesh.cell_count, 1), comm.rank, np.int32)
            )._cpp_object

        self.domain = dolfinx.mesh.create_mesh(
            comm, number[mesh.cells], ufl.Mesh(element), mesh.points[mesh.shared.owned], stay
        )
        self.cell = self.domain.topology.original_cell_index - sum_below(comm, mesh.cell_count)
        order = np.argsort(number)
        self.vertex = order[
            np.searchsorted(number[order], self.domain.geometry.input_global_indices)
        ]

    def vertex_of_dof(self, V: Any) -> np.ndarray:
        """The ``Mesh`` point of each local degree of freedom of a linear Lagrange space."""
        return self.vertex[node_of_dof(V)]


def node_of_dof(V: Any) -> np.ndarray:
    """The geometry node of each local degree of freedom of a linear Lagrange space."""
    index_map, nodes = V.dofmap.index_map, V.mesh.geometry.dofmaps[0]
    if V.dofmap.list.shape != nodes.shape or V.dofmap.index_map_bs != 1:
        raise InputError("This needs a scalar Lagrange space of degree 1.")
    node = np.empty(index_map.size_local + index_map.num_ghosts, np.int64)
    node[V.dofmap.list] = nodes
    return node


def vertex_ids(V: Any) -> np.ndarray:
    """The same as global vertex ids of ``from_dolfinx``."""
    return np.asarray(V.mesh.geometry.input_global_indices, np.int64)[node_of_dof(V)]


def _cell_ids(topology: Any) -> np.ndarray:
    """The global id of each local cell, ghosts included."""
    try:
        return np.asarray(topology.original_cell_index, np.int64)
    except RuntimeError:  # A submesh has no input order.
        cells = topology.index_map(topology.dim)
        return np.concatenate([np.arange(*cells.local_range), cells.ghosts])


def from_dolfinx(domain: Any, cell_tags: Any = None, facet_tags: Any = None) -> Mesh:
    """A user's DOLFINx mesh, with its tags as numbered groups. Collective.

    Global ids are DOLFINx's ``input_global_indices`` and ``original_cell_index``.
    """
    comm, topology, d = domain.comm, domain.topology, domain.topology.dim
    cell_type, nodes = topology.cell_type.name, domain.geometry.dofmaps[0]
    x = domain.geometry.x
    flat = not comm.allreduce(bool(np.any(x[:, d:])), op=MPI.LOR)
    if cell_type not in FACETS or nodes.shape[1] != FACETS[cell_type].max() + 1 or not flat:
        raise InputError(
            f"This DOLFINx mesh of {cell_type} cells is curved or of another kind. Use straight "
            "triangles or quadrilaterals in the plane z = 0, or tetrahedra or hexahedra."
        )
    for name, tags, dim in (("cell_tags", cell_tags, d), ("facet_tags", facet_tags, d - 1)):
        if tags is not None and tags.dim != dim:
            raise InputError(
                f"{name} marks entities of dimension {tags.dim}. Regions are cell_tags of "
                f"dimension {d}, and boundaries are facet_tags of dimension {d - 1}."
            )
    index_map = topology.index_map(d)
    local = LocalCells(_cell_ids(topology), index_map.size_local, index_map.size_global)
    cell_ids = local.ids[: local.owned]
    order = np.argsort(cell_ids)
    corners = np.asarray(domain.geometry.input_global_indices, np.int64)[nodes[order]]
    ids, first, cells = np.unique(corners, return_index=True, return_inverse=True)
    points = x[nodes[order].ravel()[first], :d]
    low = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
    mesh = Mesh(
        comm,
        cell_type,
        points,
        ids,
        cells.reshape(corners.shape).astype(np.int32),
        cell_ids[order],
        exterior_bits(comm, cell_type, corners),
        np.array([low, high]),
        local_cells=local,
    )
    if cell_tags is not None:
        mesh.regions = [
            Group(None, n, np.isin(order, cell_tags.find(n))) for n in _numbers(cell_tags, comm)
        ]
    if facet_tags is not None:
        topology.create_connectivity(d, d - 1)
        facets = topology.connectivity(d, d - 1).array.reshape(-1, len(FACETS[cell_type]))[order]
        for n in _numbers(facet_tags, comm):
            bits = np.packbits(np.isin(facets, facet_tags.find(n)), axis=1, bitorder="little")
            mesh.boundaries.append(Group(None, n, bits[:, 0]))
    return mesh


def _numbers(tags: Any, comm: MPI.Comm) -> list[int]:
    return np.unique(np.concatenate(comm.allgather(np.unique(tags.values)))).tolist()


def cell_values(function: Any, mesh: Mesh, name: str) -> np.ndarray:
    """A function's mean nodal value in each cell of its ``from_dolfinx`` mesh. Collective.

    Raises:
        InputError: The function, which is the array of the section ``name``, has other cells.
    """
    V = function.function_space
    topology = V.mesh.topology
    geometry = V.mesh.geometry
    size = V.dofmap.index_map_bs
    owned = topology.index_map(topology.dim).size_local
    other = InputError(
        f"{name}.array is a function on another mesh than the one that is solved. Pass its own, "
        "as mesh=function.function_space.mesh, or interpolate it first."
    )
    beyond = mesh.cell_ids >= topology.index_map(topology.dim).size_global
    if mesh.comm.allreduce(bool(beyond.any()), op=MPI.LOR):
        raise other
    function.x.scatter_forward()
    values = function.x.array.reshape(-1, size)[V.dofmap.list[:owned]].mean(axis=1)
    corners = geometry.x[:, : mesh.dim][geometry.dofmaps[0][:owned]]
    rows = np.hstack([corners.min(axis=1), corners.max(axis=1), values])
    rows = fetch(mesh.comm, _cell_ids(topology)[:owned], rows, mesh.cell_ids)
    low, high, values = np.hsplit(rows, [mesh.dim, 2 * mesh.dim])
    centroids = mesh.centroids
    if not mesh.comm.allreduce(bool(((low < centroids) & (centroids < high)).all()), op=MPI.LAND):
        raise other
    return np.ascontiguousarray(values[:, 0] if size == 1 else values)


def assign(function: Any, mesh: Mesh, values: np.ndarray) -> None:
    """Set a function from values at the ``nodes`` of a ``from_dolfinx`` mesh. Collective."""
    V = function.function_space
    if mesh is mesh.geometry:
        wanted = vertex_ids(V)
    elif V.dofmap.list.shape[1] == V.dofmap.index_map_bs == 1:
        wanted = np.empty(len(function.x.array), np.int64)
        wanted[V.dofmap.list[:, 0]] = _cell_ids(V.mesh.topology)
    else:
        raise InputError('Volumes have a value in each cell. Give a function in ("DG", 0).')
    ids = mesh.nodes()[1]
    function.x.array[:] = fetch(mesh.comm, ids, values, wanted, missing=np.nan)
