"""From a case's sections to a distributed mesh, and to values on its cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import CellValues, MeshSection
from hpc_mcgms.io.media import values
from hpc_mcgms.io.media.labels import keep_pores, without_outside
from hpc_mcgms.io.media.placement import sample
from hpc_mcgms.io.media.reservoir import reservoir_mesh, with_deck_defaults
from hpc_mcgms.io.media.scan_checks import check_scan
from hpc_mcgms.io.media.solid import without_solid, without_zeros
from hpc_mcgms.io.media.unstructured import assemble, split_quadrilaterals
from hpc_mcgms.io.media.voxels import as_image, build_box, carve
from hpc_mcgms.io.readers import registry
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.fields import open_field
from hpc_mcgms.io.readers.fitting import by
from hpc_mcgms.io.readers.formats.eclipse import decks_kept_open
from hpc_mcgms.io.readers.protocols import Expected, FieldReader
from hpc_mcgms.io.readers.text import reading
from hpc_mcgms.mesh.blocks import CoarseGrid, are_few, default_blocks, partition
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.mesh.voxels import Voxels
from hpc_mcgms.parallel import log, on_root

_OF_IMAGES = ("pore", "crop", "outside")
_OF_VOXELS = (*_OF_IMAGES, "size", "cells", "refine", "pixel_size", "layer", "threshold", "dtype")
_OF_MESH_FILES = ("parameters", "keyword", "tags")
"""Keys that no box takes, that no unstructured mesh takes, and that only some of those take."""

_SAME_SHAPE = 1e-3
"""Two boxes have the same proportions if the ratios of their sides agree to this share."""


def load_pores(section: MeshSection, comm: MPI.Comm) -> Mesh:
    """As ``load_mesh``, but an image or a box gives ``Voxels``. Collective."""
    mesh, _ = _blocked_mesh(section, None, comm)
    del mesh.cell_data["block"]
    return mesh


def load_mesh(section: MeshSection, comm: MPI.Comm, *, simplices: bool = False) -> Mesh:
    """A mesh file, a geometry, a segmented image or a box, spread over the ranks. Collective.

    Args:
        section: The case's ``mesh`` table.
        comm: The communicator.
        simplices: Cut 2D quadrilaterals into triangles.
    """
    mesh = load_pores(section, comm)
    mesh = mesh.stored() if isinstance(mesh, Voxels) else mesh
    return split_quadrilaterals(mesh) if simplices and mesh.cell_type == "quadrilateral" else mesh


@decks_kept_open()
def load_medium(
    section: MeshSection,
    coefficient: CellValues,
    blocks: Sequence[int] | None,
    comm: MPI.Comm,
    mesh: Mesh | None = None,
) -> tuple[Mesh, CoarseGrid]:
    """A mesh that is partitioned by a coarse grid, with ``cell_data["kappa"]``. Collective.

    Args:
        section: The case's ``mesh`` table.
        coefficient: Its ``coefficient`` table. If that is empty, a deck gives its permeability.
        blocks: Coarse blocks along each axis; chosen by the mesh's size if None.
        comm: The communicator.
        mesh: A mesh to use in place of the section's.
    """
    if mesh is None:
        section, coefficient = with_deck_defaults(section, coefficient, blocks, comm)
    field, stored = None, values.is_stored(coefficient)
    if mesh is not None:
        mesh, grid = _into_blocks(mesh, blocks)
    elif reservoir := reservoir_mesh(section, coefficient, blocks, comm):
        mesh, grid = reservoir
    elif stored and section.file is None and section.array is None:
        section.refuse("a box", "pore", "parameters", "tags")
        field = open_field(comm, coefficient, "coefficient", _expected(section))
        mesh, grid = _mesh_of(field, section, coefficient, blocks, comm)
    elif stored and coefficient.file is not None and coefficient.file == section.file:
        order = {"order": coefficient.order or section.order}
        coefficient = coefficient.model_copy(update=order)
        section = section.model_copy(update={"order": section.order or coefficient.order})
        mesh, grid = _blocked_mesh(section, blocks, comm, coefficient)
    else:
        mesh, grid = _blocked_mesh(section, blocks, comm)
        if stored:
            field = values.open_on(mesh, coefficient, "coefficient")
            _warn_of_other_voxels(section, mesh, field)
    if stored:
        field = field or values.open_on(mesh, coefficient, "coefficient")
        mesh = _without_inactive(mesh, grid, field)
    mesh.cell_data["kappa"] = _kappa(coefficient, mesh, field)
    mesh = without_solid(mesh, grid)
    if mesh.scan and not mesh.scan.pores and coefficient.regions and "walls" in mesh.cell_data:
        mesh.scan.pores, mesh.scan.swap = "the cells that conduct", "change coefficient.regions"
    if mesh.scan and mesh.scan.pores:
        log.info("%s: y runs %s.", mesh.scan.source, mesh.scan.y_direction)
    check_scan(mesh, section)
    return mesh, grid


def users_mesh(domain: Any, cell_tags: Any = None, facet_tags: Any = None) -> Mesh | None:
    """The DOLFINx mesh that a caller gave, if any, with its tags as groups. Collective."""
    if domain is None:
        return None
    from hpc_mcgms.mesh.fenics import from_dolfinx

    return from_dolfinx(domain, cell_tags, facet_tags)


def load_kappa(coefficient: CellValues, mesh: Mesh) -> np.ndarray:
    """(m,) or diagonal (m, d) positive values on a mesh that is already loaded. Collective."""
    stored = values.is_stored(coefficient)
    field = values.open_on(mesh, coefficient, "coefficient") if stored else None
    return without_zeros(mesh.comm, _kappa(coefficient, mesh, field))


def load_cell_values(spec: CellValues, mesh: Mesh, name: str = "field") -> np.ndarray:
    """(m,) finite values of the section ``name``, such as ``source``. Collective."""
    field = values.open_on(mesh, spec, name) if values.is_stored(spec) else None
    found = values.evaluate(spec, mesh, name, field)
    if found.ndim > 1 and found.shape[1] != 1:
        raise InputError(f"The {name} has {found.shape[1]} values for each cell. Give one.")
    values.check(found, mesh, name, field, positive=False)
    return found.reshape(mesh.cell_count)


def _kappa(coefficient: CellValues, mesh: Mesh, field: Field | None) -> np.ndarray:
    kappa = values.evaluate(coefficient, mesh, "coefficient", field)
    if kappa.ndim > 1 and kappa.shape[1] not in (1, mesh.dim):
        raise InputError(
            f"The coefficient has {kappa.shape[1]} values for each cell of a {mesh.dim}D mesh. "
            "Give one, or one for each axis."
        )
    values.check(kappa, mesh, "coefficient", field, positive=True)
    if "net" in mesh.cell_data:  # A deck's NTG.
        net = mesh.cell_data["net"]
        kappa = np.column_stack([kappa]) * np.column_stack([net, net, np.ones(len(net))])
    if kappa.ndim > 1 and mesh.comm.allreduce(bool((kappa == kappa[:, :1]).all()), op=MPI.LAND):
        return kappa[:, 0].copy()
    return kappa


def _mesh_of(
    field: Field,
    section: MeshSection,
    coefficient: CellValues,
    blocks: Sequence[int] | None,
    comm: MPI.Comm,
) -> tuple[Mesh, CoarseGrid]:
    """The mesh of a case that names none: the cells that the coefficient lists, or its box."""
    if field.sites is not None and section.model_dump() == MeshSection().model_dump():
        return _blocked_mesh(MeshSection(file=coefficient.file), blocks, comm)
    box, grid = build_box(comm, section, field, blocks)
    return _without_outside(box, grid, field, section), grid


def _blocked_mesh(
    section: MeshSection,
    blocks: Sequence[int] | None,
    comm: MPI.Comm,
    kappa: CellValues | None = None,
) -> tuple[Mesh, CoarseGrid]:
    """The section's mesh. A file that holds ``kappa`` too needs no pores: it gives its box."""
    if section.file is None and section.array is None:
        section.refuse("a box", *_OF_IMAGES, "parameters", "tags")
        return build_box(comm, section, None, blocks)
    mesh = _unstructured(section, comm)
    if mesh is not None:
        return _into_blocks(mesh, blocks)
    names_pores = section.pore is not None or section.threshold is not None
    reader = None if names_pores else on_root(comm, lambda: _known_format(section))
    section.refuse("an image or a grid", "parameters", "tags")
    if kappa is not None and reader is not None and not reader.is_grid:
        # Of a file with several arrays, the box is that of the coefficient's.
        own = {key: getattr(kappa, key) for key in ("keyword", "column", "dtype", "layer")}
        unset = {key: value for key, value in own.items() if getattr(section, key) is None}
        section = section.model_copy(update=unset)
    field = open_field(comm, section, "mesh", _expected(section))
    if not names_pores and (field.is_grid or (kappa and not field.boolean)):
        box, grid = build_box(comm, section, field, blocks)
        return _without_inactive(_without_outside(box, grid, field, section), grid, field), grid
    if len(blocks or ()) < 3:
        field = as_image(field, section)
    box, grid = build_box(comm, section, field, blocks)
    return partition(keep_pores(box, field, section), grid), grid


def _unstructured(section: MeshSection, comm: MPI.Comm) -> Mesh | None:
    """The mesh in the section's file, if that lists its cells. Collective."""
    path = section.file
    reader = registry.mesh_reader(path) if path else None
    if path is None or reader is None:
        return None
    section.refuse(reader.name, *(key for key in _OF_MESH_FILES if key not in reader.keys))
    part = reader.read(comm, path, section)
    if part is None:
        return None
    section.refuse("a mesh file", *_OF_VOXELS, "order")
    return assemble(comm, part, path)


def _known_format(section: MeshSection) -> FieldReader | None:
    """That of the section's file, if it has one."""
    path = section.file
    reader = registry.field_reader(path, section) if path else None
    if path is not None and reader is None:
        with reading(path, "a mesh"):
            raise InputError(
                f"The format of {path} is not known by its extension. Give a Gmsh (.msh, .geo), "
                "XDMF, VTK or GRDECL file, or a segmented image or array with mesh.pore."
            )
    return reader


def _warn_of_other_voxels(section: MeshSection, mesh: Mesh, field: Field) -> None:
    """The mesh's file decides the proportions of a box, although the coefficient's gives others."""
    if section.size or section.pixel_size or not mesh.lattice or len(field.size or ()) != mesh.dim:
        return
    size = np.ptp(mesh.bounds, axis=0)
    ratios = size / np.array(field.size)
    if np.ptp(ratios) > _SAME_SHAPE * ratios.max():
        log.warning(
            "%s is of the size %s, but the mesh's %s is used. To choose, give mesh.size.",
            field.source,
            by(field.size),
            by(size.tolist()),
        )


def _into_blocks(mesh: Mesh, blocks: Sequence[int] | None) -> tuple[Mesh, CoarseGrid]:
    cells = mesh.comm.allreduce(mesh.cell_count)
    grid = CoarseGrid.uniform(mesh.bounds, blocks or default_blocks(mesh.bounds, cells))
    if are_few(blocks, mesh.comm):
        grid.parts = CoarseGrid.uniform(mesh.bounds, default_blocks(mesh.bounds, cells))
    return partition(mesh, grid), grid


def _without_outside(mesh: Mesh, grid: CoarseGrid, field: Field, section: MeshSection) -> Mesh:
    inside = without_outside(mesh, field, section)
    return mesh if inside is mesh else partition(inside, grid)


def _without_inactive(mesh: Mesh, grid: CoarseGrid, field: Field) -> Mesh:
    """Leave out the cells for which a field says that it has no data. Collective."""
    if not field.masked:
        return mesh
    absent = np.isnan(sample(mesh, field))
    absent = absent if absent.ndim == 1 else absent.any(axis=1)
    if not (count := mesh.comm.allreduce(int(absent.sum()))):
        return mesh
    log.info(
        "%s: %s cells are inactive or have no data, and are left out.", field.source, f"{count:,}"
    )
    return partition(carve(mesh, ~absent, field.source), grid)


def _expected(section: MeshSection) -> Expected:
    cells = tuple(section.cells) if section.cells else None
    flat = cells is not None and len(cells) == 2
    dim = len(section.size) if section.size else 2 if flat else None
    return Expected(cells, dim=dim, mesh=section)
