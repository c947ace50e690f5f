"""A value for each cell of a mesh, in any of the ways that a case can give one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import CellValues
from hpc_mcgms.io.media.dolfinx_arrays import LocalField, open_local, warn_of_input_order
from hpc_mcgms.io.media.labels import Labels
from hpc_mcgms.io.media.placement import places_in, sample, warn_of_stretching
from hpc_mcgms.io.media.voxels import counts_of
from hpc_mcgms.io.readers import limits
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.fields import open_field
from hpc_mcgms.io.readers.protocols import Expected
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import collective, log


def is_stored(spec: CellValues) -> bool:
    """Whether the values are in a file or an array."""
    return spec.file is not None or (spec.array is not None and not _is_function(spec.array))


def _is_function(array: Any) -> bool:
    return hasattr(array, "function_space")


def open_on(mesh: Mesh, spec: CellValues, name: str) -> Field:
    """Open a section's file or array, and see that it fits the mesh. Collective."""
    if mesh.voxels:
        window = mesh.scan.window if mesh.scan and mesh.scan.window.is_cropped else None
        expected = Expected(mesh.voxels, counts_of(mesh), dim=mesh.dim, window=window)
        return open_field(mesh.comm, spec, name, expected)
    local = mesh.local_cells
    if local and spec.array is not None and (field := open_local(mesh, local, spec, name)):
        return field
    places = mesh.cell_data.get("place", mesh.cell_ids)
    last = mesh.comm.allreduce(int(places.max(initial=-1)), op=MPI.MAX)
    count = local.total if local else last + 1
    field = open_field(mesh.comm, spec, name, Expected(count=count, dim=mesh.dim))
    is_list = field.sites is None and len(field.shape) == 1
    if is_list and field.shape[0] != count:
        raise InputError(
            f"{field.source} holds {field.shape[0]:,} values, but the mesh has {count:,} cells. "
            "Give one for each cell, in the mesh file's order."
        )
    if is_list and local:
        warn_of_input_order(field)
    warn_of_stretching(field, mesh)
    return field


def evaluate(spec: CellValues, mesh: Mesh, name: str, field: Field | None) -> np.ndarray:
    """(m,) or (m, components) unchecked values; ``field`` is the open file, if any. Collective."""
    if field is not None:
        values = sample(mesh, field)
        if spec.regions is None:
            return values
        labels = Labels(mesh.comm, field, values)
        masks = {key: labels.group(key).members for key in spec.regions}
        return _by_region(spec, mesh, name, masks, f"{field.source} has: {labels}")
    if spec.regions is not None:
        masks = {key: mesh.region(key) for key in spec.regions}
        known = ", ".join(group.label for group in mesh.regions)
        return _by_region(spec, mesh, name, masks, f"The mesh has: {known}")
    if spec.array is not None:
        from hpc_mcgms.mesh.fenics import cell_values

        return cell_values(spec.array, mesh, name)
    if spec.formula is not None:
        from hpc_mcgms.io.formula import Formula

        with collective(mesh.comm):
            try:
                values = Formula(spec.formula)(mesh.physical.centroids)
            except InputError as error:
                raise InputError(f"{name}.formula: {error}") from None
        return values
    if spec.value is None:
        raise InputError(
            f"The case gives no {name}. Set {name}.value, .regions, .formula or .file."
        )
    return np.full((mesh.cell_count, *np.shape(spec.value)), spec.value, float)


def _by_region(
    spec: CellValues, mesh: Mesh, name: str, masks: Mapping[str, np.ndarray], known: str
) -> np.ndarray:
    """Regions may overlap where they agree, or where one lies inside the other and then wins."""
    comm, table = mesh.comm, spec.regions or {}
    shapes = {np.array(value).shape for value in [*table.values(), spec.value]} - {()}
    if len(shapes) > 1:
        raise InputError(f"{name}.regions has lists of several lengths. Give one value an axis.")
    values = np.full((mesh.cell_count, *next(iter(shapes), ())), np.nan)
    sizes = comm.allreduce(np.array([mask.sum() for mask in masks.values()]))
    keys = [list(masks)[i] for i in np.argsort(-sizes, kind="stable")]
    size_of, holder = dict(zip(masks, sizes, strict=True)), np.full(mesh.cell_count, -1)
    for i, key in enumerate(keys):
        taken = comm.allreduce(np.bincount(holder[masks[key]] + 1, minlength=len(keys) + 1))[1:]
        for j in np.flatnonzero(taken):
            inside = taken[j] == size_of[key] < size_of[keys[j]]
            if not inside and table[key] != table[keys[j]]:
                raise InputError(
                    f"{name}.regions: '{keys[j]}' and '{key}' share {taken[j]:,} cells but have "
                    "different values. Name regions that are apart, or one inside the other."
                )
        values[masks[key]], holder[masks[key]] = table[key], i
    if spec.value is not None:
        values[holder < 0] = spec.value
    elif left := comm.allreduce(int((holder < 0).sum())):
        raise InputError(
            f"{name}.regions gives no value to {left:,} cells. Add their regions, or set "
            f"{name}.value for the rest. {known}."
        )
    return values


def check(values: np.ndarray, mesh: Mesh, name: str, field: Field | None, positive: bool) -> None:
    """Refuse the first value, by cell id, that is not finite or wrongly negative. Collective."""
    bad = ~np.isfinite(values) | (positive & (values < 0))
    if fault := _first(bad, values, mesh, field):
        need = "finite and not negative" if positive else "finite"
        raise InputError(f"The {name} {fault}. It must be {need} in every cell.")
    if field is None:
        return
    # A source may well fall to 1e-40 in a Gaussian's tail.
    odd = limits.implausible(
        np.where(values > 0, values, 1) if positive else np.maximum(abs(values), 1)
    )
    if fault := _first(odd, values, mesh, field):
        log.warning(
            "The %s %s, which can hardly be meant. Check the file's type of number, its byte "
            "order and its mark for no data.",
            name,
            fault,
        )


def _first(marked: np.ndarray, values: np.ndarray, mesh: Mesh, field: Field | None) -> str | None:
    """Describe the first marked value of all ranks, if there is one. Collective."""
    if not mesh.comm.allreduce(bool(marked.any()), op=MPI.LOR):
        return None
    places = places_in(field, mesh) if field and not isinstance(field, LocalField) else None
    found = []
    for where in np.argwhere(marked)[:1]:
        cell = where[0]
        centre = ", ".join(f"{x:.6g}" for x in mesh.physical.centres(where[:1])[0])
        text = f"is {values[tuple(where)]:g} in the cell at ({centre})"
        if field is not None and places is not None:
            index = [int(i) for i in np.unravel_index(places[cell], field.shape)]
            text += f", index {index} of {field.source}"
        found.append((mesh.cell_ids[cell], text))
    return min(mesh.comm.allreduce(found))[1]
