"""Boxes with a cell for each pixel or voxel, of which some may be left out."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from math import prod

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import MeshSection
from hpc_mcgms.io.readers import limits
from hpc_mcgms.io.readers.cropping import whole_window
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.fitting import by, flattened
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.box import Box
from hpc_mcgms.mesh.brick import look_up, strides_of
from hpc_mcgms.mesh.connectivity import exterior_bits
from hpc_mcgms.mesh.mesh import FACETS, Mesh
from hpc_mcgms.mesh.scan import Scan
from hpc_mcgms.mesh.voxels import Voxels
from hpc_mcgms.parallel import log
from hpc_mcgms.parallel.memory import require_memory

READING_BYTES = 50
"""What each cell of a box takes while its values are read, before any are left out."""

_later: ContextVar[float] = ContextVar("later", default=0.0)


def build_box(
    comm: MPI.Comm, section: MeshSection, field: Field | None, blocks: Sequence[int] | None
) -> tuple[Voxels, CoarseGrid]:
    """This rank's blocks of the box that a section, and the field that fills it, describe."""
    listed, scan = tuple(section.cells or ()), None
    if field and field.sites is None and len(field.shape) > 1:
        scan = _scan_of(section, field)
        section = _for_window(section, scan)
    elif field:
        section.refuse(f"{field.source}, which is no box of voxels", "outside")
    cells = field.shape[::-1] if field and field.sites is None else listed
    if len(cells) == 3 and len(section.size or ()) == 2 and 1 in cells:
        cells = tuple(np.delete(cells, 2 - cells[::-1].index(1)).tolist())
    if len(cells) < 2:
        cause = f"{field.source} is a flat list" if field else "The case has no mesh"
        other = "" if field and field.sites is None else ", or name a mesh.file"
        raise InputError(f"{cause}. Give mesh.cells, such as [64, 64], and mesh.size{other}.")
    size, origin = _extent(section, field, cells)
    shape = tuple(n * section.refine for n in cells)
    check_count(shape, comm)
    mesh, grid = Box(size, shape, origin).spread(comm, blocks)
    mesh.voxels = listed if prod(listed) == prod(cells) > 1 else cells
    mesh.scan = scan
    return mesh, grid


def as_image(field: Field, section: MeshSection) -> Field:
    """A field that is one voxel thick as a 2D one, unless the case needs that axis."""
    flat = flattened(field)
    if flat is field or flat.axes is None or section.key_in_3d(3 - sum(flat.axes)):
        return field
    renamed = ", whose x and y are its {} and {}".format(*("xyz"[axis] for axis in flat.axes))
    log.info(
        "%s is one voxel thick, and so a 2D image%s.", field.source, renamed * (flat.axes != (0, 1))
    )
    return replace(flat, window=field.window or whole_window(field))


def _scan_of(section: MeshSection, field: Field) -> Scan:
    window = field.window or whole_window(field)
    axes = tuple(range(len(window.cells)))
    if window.is_cropped:
        log.info(
            "%s: cropped to %s of %s voxels.", field.source, by(window.cells), by(window.whole)
        )
    if len(axes) > len(field.shape) and field.axes:
        axes = field.axes
    in_metres = field.in_metres and section.size is None and section.pixel_size is None
    scan = Scan(field.source, window, axes, in_metres)
    if field.air is not None:
        scan.surroundings = f"the grey levels up to {field.air:.10g} lie", f"{field.air:.10g}"
    return scan


def _for_window(section: MeshSection, scan: Scan) -> MeshSection:
    """With the lengths of the mesh, in place of those of its whole image."""
    size, pixel, window = section.size, section.pixel_size, scan.window
    if size and len(size) == len(window.whole):
        size = [size[a] * (window.cells[a] / window.whole[a]) for a in scan.axes]
    if isinstance(pixel, list) and len(pixel) == len(window.whole):
        pixel = [pixel[a] for a in scan.axes]
    return section.model_copy(update={"size": size, "pixel_size": pixel})


def check_count(shape: tuple[int, ...], comm: MPI.Comm) -> None:
    """Refuse a box of more cells than the ranks can hold. Collective."""
    cells, later = prod(shape), _later.get()
    remedy = "use fewer cells; solid ones take less"
    require_memory(comm, READING_BYTES * cells / comm.size, remedy, later * cells)
    if cells > limits.CELLS_PER_RANK * comm.size:
        raise InputError(
            f"The mesh would have {cells:,} cells; the limit is {limits.CELLS_PER_RANK:,} "
            "for each rank. Use fewer cells or more ranks."
        )


@contextmanager
def solving_with(cell_bytes: float) -> Iterator[None]:
    """Let the refusal of a box count what its solver would take for each cell."""
    token = _later.set(cell_bytes)
    try:
        yield
    finally:
        _later.reset(token)


def _extent(
    section: MeshSection, field: Field | None, cells: tuple[int, ...]
) -> tuple[tuple[float, ...], tuple[float, ...] | None]:
    """The box's size and origin: by the case's keys, else by the file, else of square cells."""
    size, origin = section.size, None
    if section.pixel_size is not None:
        pixel = section.pixel_size
        steps = pixel if isinstance(pixel, list) else [pixel] * len(cells)
        size = np.multiply(cells, steps).tolist() if len(steps) == len(cells) else []
    elif size is None and field and field.size is not None:
        if not field.size:
            raise InputError(f"{field.source} {field.no_box}. To treat it as one, give mesh.size.")
        size, origin = list(field.size), field.origin
        if len(size) == len(cells):
            steps = np.divide(size, cells).tolist()
            log.info("%s: cells of %s, as the file says.", field.source, by(steps))
    elif size is None:
        size = np.divide(cells, max(cells)).tolist()
    if len(size) != len(cells):
        key = "size" if section.pixel_size is None else "pixel_size"
        raise InputError(f"mesh.{key} needs {len(cells)} lengths for {list(cells)} cells.")
    return tuple(size), origin


def counts_of(mesh: Mesh) -> tuple[int, ...] | None:
    """The cells along each axis of the box whose ids a mesh's cells have, if any."""
    return mesh.counts if isinstance(mesh, Voxels) else mesh.lattice


def voxel_of(mesh: Mesh, cells: tuple[int, ...], bounds: np.ndarray | None = None) -> np.ndarray:
    """(m,) where each centroid is, x fastest, in a grid of these cells.

    The grid covers the mesh's bounding box, or for a mesh that is no box any other ``bounds``.
    """
    counts = counts_of(mesh)
    if counts == cells:
        return mesh.cell_ids
    if counts is not None:
        axes = zip(counts, cells, strides_of(cells), strict=True)
        tables = [(2 * np.arange(fine) + 1) * n // (2 * fine) * step for fine, n, step in axes]
        return look_up(mesh.cell_ids, counts, tables)
    bounds = mesh.bounds if bounds is None else bounds
    index = (mesh.centroids - bounds[0]) / np.ptp(bounds, axis=0) * cells
    return np.ravel_multi_index(tuple(index.astype(np.int64).T), cells, "clip", "F")


def carve(mesh: Mesh, keep: np.ndarray, source: str) -> Mesh:
    """Leave out cells, and add the faces that this bares to the boundary. Collective."""
    if not mesh.comm.allreduce(bool(keep.any()), op=MPI.LOR):
        raise InputError(f"{source} leaves no cell in the mesh. Check which cells it marks.")
    if isinstance(mesh, Voxels):
        voxels = mesh.subset(keep)
        voxels.exterior |= voxels.open_facets()[0]
        return voxels
    bared = np.zeros(mesh.point_count, bool)
    bared[mesh.cells[~keep]] = True
    on_rim = mesh.shared.max(bared)[mesh.cells[keep]][:, FACETS[mesh.cell_type]].all(axis=2)
    mesh, near = mesh.subset(keep), np.flatnonzero(on_rim.any(axis=1))
    lone = exterior_bits(mesh.comm, mesh.cell_type, mesh.point_ids[mesh.cells[near]])
    mesh.exterior[near] |= lone & np.packbits(on_rim[near], axis=1, bitorder="little")[:, 0]
    return mesh
