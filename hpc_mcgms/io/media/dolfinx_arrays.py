"""Flat arrays beside a DOLFINx mesh, such as ``k.x.array``, of which each rank has its own part.

DOLFINx renumbers the cells that it is given. A program's arrays follow that local order, while our
global ids follow the order of the input.
"""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import CellValues
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.fitting import checked_columns, pick_diagonal
from hpc_mcgms.io.readers.formats.memory import InMemory
from hpc_mcgms.io.readers.protocols import Expected, Request
from hpc_mcgms.mesh.mesh import LocalCells, Mesh
from hpc_mcgms.parallel import collective, fetch, log

_ROUGHER = 4
"""A field that is read in a wrong order is many times as rough as in the right one."""

_REMEDY = 'Give a function in ("DG", 0), or its x.array.'


@dataclass(kw_only=True)
class LocalField(Field):
    """A field of which each rank holds the rows of the cells that it owns in DOLFINx.

    Attributes:
        ids: The global ids of those cells.
    """

    ids: np.ndarray

    def take(self, comm: MPI.Comm, cells: np.ndarray) -> np.ndarray:
        """The (m,) or (m, columns) values of the cells with these global ids. Collective."""
        with collective(comm):
            own = self.read(np.arange(len(self.ids)))
        values = fetch(comm, self.ids, own, cells)
        return values[:, 0] if values.shape[1] == 1 else values


def open_local(mesh: Mesh, local: LocalCells, spec: CellValues, name: str) -> Field | None:
    """A section's array in DOLFINx's local order, with or without ghosts. Collective.

    Returns:
        None if the array is a raster, or if it lists all cells in the order of their input.

    Raises:
        InputError: The array is flat, and fits the cells in neither order.
    """
    comm = mesh.comm
    request = Request(spec, name, Expected(count=local.total, dim=mesh.dim))
    with collective(comm):
        found = InMemory().open(request)
    width = _width(comm, found.shape, local, mesh.dim)
    shapes = comm.allgather(found.shape)
    if width is None:
        if len(set(shapes)) > 1 or (len(found.shape) == 1 and found.shape[0] != local.total):
            raise InputError(
                f"{found.source} has the shape {shapes[0]} on rank 0, which fits neither that "
                f"rank's {comm.bcast(local.owned):,} cells nor the mesh's {local.total:,} on "
                f"every rank. {_REMEDY} Of any other space, give the function itself."
            )
        return None
    if width > 1 and set(shapes) == {(local.total,)}:
        raise InputError(
            f"{found.source} may hold {width} values for each of a rank's cells, or one for each "
            f"of the mesh's. {_REMEDY.replace('its x.array', 'a row for each local cell')}"
        )
    if comm.allreduce(found.data.dtype.kind not in "biuf", op=MPI.LOR):
        raise InputError(f"{found.source} has the type {found.data.dtype}. Give real numbers.")
    rows = found.data.reshape(-1, width)[: local.owned]
    if comm.size == 1 and len(found.data) == local.total and _is_in_input_order(mesh, local, rows):
        return None
    if spec.threshold is not None:
        raise InputError(
            f"{name}.threshold is for a scan, and {found.source} lists the cells of a DOLFINx "
            "mesh. Compare it with the level yourself, and give the result."
        )
    field = LocalField(
        found.source,
        np.ascontiguousarray(rows),
        (local.total,),
        width=width,
        columns=checked_columns(found.source, request, width) or None,
        masked=comm.allreduce(found.masked, op=MPI.LOR),
        ids=local.ids[: local.owned],
    )
    return pick_diagonal(replace(field, boolean=rows.dtype == bool), request)


def warn_of_input_order(field: Field) -> None:
    """Say that a list of all cells is not read in DOLFINx's own order."""
    log.warning(
        "%s is read in the order of the mesh's input, topology.original_cell_index, and not in "
        "DOLFINx's own order. %s",
        field.source,
        _REMEDY.replace("Give", "To be sure of the order, give"),
    )


def _width(comm: MPI.Comm, shape: tuple[int, ...], local: LocalCells, dim: int) -> int | None:
    """The values for each local cell, if the same number fits every rank's array. Collective."""
    widths = [1, dim, dim**2]
    fits = [
        shape in ((len(local.ids) * width,), (len(local.ids), width), (local.owned, width))
        for width in widths
    ]
    fits[0] |= shape == (local.owned,)
    by_all = np.flatnonzero(np.all(comm.allgather(fits), axis=0))
    return widths[by_all[0]] if len(by_all) else None


def _is_in_input_order(mesh: Mesh, local: LocalCells, rows: np.ndarray) -> bool:
    """Whether values on one rank, which fit both orders, are plainly a field in the input's."""
    places = mesh.cell_data.get("place", mesh.cell_ids)
    levels = np.unique(rows[:, 0], return_inverse=True)[1]
    own = levels[np.argsort(local.ids)]
    return _ROUGHER * _roughness(mesh, levels[places]) < _roughness(mesh, own[places])


def _roughness(mesh: Mesh, values: np.ndarray) -> float:
    """The sum of the gaps between (m,) cell values and the means around their vertices."""
    corners = mesh.cells.ravel()
    repeated = values.repeat(mesh.cells.shape[1])
    means = np.bincount(corners, repeated) / np.maximum(np.bincount(corners), 1)
    return float(abs(repeated - means[corners]).sum())
