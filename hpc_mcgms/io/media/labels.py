"""The values of a segmented field, and the pores among them."""

from math import prod

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import MeshSection
from hpc_mcgms.io.media.core_mask import cleaned
from hpc_mcgms.io.media.placement import sample
from hpc_mcgms.io.media.voxels import carve
from hpc_mcgms.io.readers import limits
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.pixels import BLACK, WHITE
from hpc_mcgms.io.readers.protocols import listed
from hpc_mcgms.mesh.census import FULL, Census
from hpc_mcgms.mesh.mesh import Group, Mesh
from hpc_mcgms.mesh.outlines import is_porous, outline_of
from hpc_mcgms.parallel import log

_COLOURS = {
    "black": BLACK,
    "white": WHITE,
    "red": "#ff0000",
    "green": "#00ff00",
    "blue": "#0000ff",
}
_PHASES = {"dark": BLACK, "bright": WHITE}


class Labels:
    """The distinct values of a segmented field. Collective."""

    def __init__(self, comm: MPI.Comm, field: Field, values: np.ndarray) -> None:
        self.field, self.values = field, values
        found = np.unique(values)[: limits.IMAGE_LABELS + 2]
        present = np.unique(np.concatenate(comm.allgather(found)))
        self.present = (present[~np.isnan(present)] if field.masked else present).tolist()
        if len(self.present) > limits.IMAGE_LABELS or values.ndim > 1:
            raise InputError(
                f"{field.source} has more than {limits.IMAGE_LABELS} different values, or several "
                "for each cell, so it is not segmented. For a grey scan, set threshold beside the "
                'file\'s name, to a level or to "auto".'
            )

    def __str__(self) -> str:
        return ", ".join(self.describe(value) for value in self.present)

    def describe(self, value: float) -> str:
        """A value, with its colour if it has one."""
        colour = self.field.colours.get(value)  # type: ignore[call-overload]
        names = _COLOURS if self.field.threshold is None else _PHASES
        colour = next((name for name, code in names.items() if code == colour), colour)
        return f"{value:.10g}" + (f" ({colour})" if colour else "")

    def group(self, key: str | float) -> Group:
        """The cells with this value or colour, which must occur."""
        wanted = _values_of(self.field, key)
        if not set(wanted) & set(self.present):
            raise InputError(f"{self.field.source} has no value {key!r}. Use one of: {self}.")
        return Group(str(key), None, np.isin(self.values, wanted))


def _values_of(field: Field, key: str | float) -> list[float]:
    """Those that a number or a colour stands for."""
    text = str(key).strip().lower()
    try:
        return [float(text)]
    except ValueError:
        colour = (_COLOURS | _PHASES).get(text, text)
        return [value for value, code in field.colours.items() if code == colour]


def _census(mesh: Mesh, mask: np.ndarray) -> Census:
    assert mesh.lattice and mesh.scan
    return Census.of(mesh.comm, mesh.cell_ids[mask], mesh.lattice, mesh.scan.cells)


def _mark_outside(mesh: Mesh, field: Field, values: np.ndarray, section: MeshSection) -> np.ndarray:
    """The (m,) mask of the cells around the sample, which ``mesh.scan`` notes too. Collective."""
    assert mesh.scan
    if field.outside is not None:
        outside = np.isnan(values)
    else:
        wanted = [value for key in listed(section.outside) for value in _values_of(field, key)]
        outside = np.isin(values, wanted).reshape(len(values), *values.shape[1:] or [1]).all(axis=1)
    count, cells = mesh.comm.allreduce(np.array([outside.sum(), len(outside)]))
    if count == cells:
        raise InputError(f"mesh.outside marks all of {field.source}. Check it, and any mesh.crop.")
    if count:
        mesh.scan.inside = _census(mesh, ~outside)
    elif not mesh.scan.window.is_cropped:
        raise InputError(
            f"mesh.outside = {section.outside!r} marks no voxel of {field.source}. Give the value "
            "that it has around the sample, or remove the key."
        )
    return outside


def without_outside(mesh: Mesh, field: Field, section: MeshSection) -> Mesh:
    """Leave out the cells around the sample, in a field of coefficients. Collective."""
    if section.outside is None and field.outside is None:
        return mesh
    return carve(mesh, ~_mark_outside(mesh, field, sample(mesh, field), section), field.source)


def _surrounding_label(mesh: Mesh, labels: Labels, pores: np.ndarray) -> tuple[str, str] | None:
    """A third label that lies only around a core, as for ``Scan.surroundings``. Collective."""
    if len(labels.present) < 3:
        return None
    assert mesh.lattice
    ends = labels.values[np.isin(mesh.cell_ids, [0, prod(mesh.lattice) - 1])]
    first, last = np.concatenate(mesh.comm.allgather(ends))
    if first != last:
        return None
    inside = labels.values != first
    solid = _census(mesh, inside & ~pores)
    if not solid.count or (outline := outline_of(solid)) is None:
        return None
    is_pore = mesh.comm.allreduce(bool((pores & ~inside).any()), op=MPI.LOR)
    fill = _census(mesh, inside).fill(outline.axis)
    if fill[outline.bins].mean() < FULL * fill.max() or not (is_pore or is_porous(solid, outline)):
        return None
    return f"the voxels of value {labels.describe(first)} lie", f"{first:.10g}"


def keep_pores(mesh: Mesh, field: Field, section: MeshSection) -> Mesh:
    """Leave out the solid of a segmented image. Each pore value becomes a region. Collective."""
    values = sample(mesh, field)
    if mesh.scan and field.outside is not None:
        values = cleaned(mesh, field, values, checks=section.checks)
    labels = Labels(mesh.comm, field, values)
    pore = listed(section.pore)
    if not pore and field.threshold is not None:
        pore = ["dark" if field.colours[0] == BLACK else "bright"]  # The low values.
    elif not pore and field.boolean:
        pore = [1]
    if not pore:
        raise InputError(
            f"Set mesh.pore to the value, or the list of values, of the cells of {field.source} "
            f"that make the domain. It has: {labels}."
        )
    mesh.regions = [labels.group(key) for key in pore]
    keep = np.any([group.members for group in mesh.regions], axis=0)
    named = [*pore, *listed(section.outside) * (field.threshold is None)]
    taken = {value for key in named for value in _values_of(field, key)}
    others = [labels.describe(value) for value in labels.present if value not in taken]
    if scan := mesh.scan:
        scan.pores = f"mesh.pore = {', '.join(map(str, pore))}"
        scan.swap = f"give it {' or '.join(others[:3])}"
        if section.outside is not None or field.outside is not None:
            outside = _mark_outside(mesh, field, labels.values, section)
            if mesh.comm.allreduce(bool((outside & keep).any()), op=MPI.LOR):
                raise InputError(
                    "mesh.outside and mesh.pore name the same value. If the air around the core "
                    "has the pores' value, remove mesh.outside; 'mcgms check' then gives a "
                    "mesh.crop inside the core."
                )
        elif section.checks and scan.surroundings is None:
            scan.surroundings = _surrounding_label(mesh, labels, keep)
    if field.threshold is not None:
        counted = len(keep) if field.outside is None else (~np.isnan(labels.values)).sum()
        kept, cells = mesh.comm.allreduce(np.array([keep.sum(), counted]))
        phase = " and ".join(map(str, pore))
        log.info("The pores (mesh.pore) are the %s phase: porosity %.4g.", phase, kept / cells)
    return carve(mesh, keep, field.source)
