"""Find, for each cell of a mesh, the place of its value in a field."""

from collections.abc import Iterator
from math import prod

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.media.voxels import voxel_of
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.fitting import by
from hpc_mcgms.io.readers.sites import Sites, moments_of, nearest
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import Route, fetch, log

_SAME_CELL = 0.2
"""Two cells are one if their moments agree to this share of their corners' standard deviation."""

_SAME_BOX = 1e-3
"""Two boxes are one if their corners agree to this share of their size."""


def places_in(field: Field, mesh: Mesh) -> np.ndarray:
    """(m,) the place of each cell's value in a field. Collective."""
    if field.sites is not None:
        return _by_geometry(field.source, field.sites, field.shape[0], mesh)
    if len(field.shape) == 1:
        return mesh.cell_data.get("place", mesh.cell_ids)
    return voxel_of(mesh, field.shape[::-1], _raster_bounds(field, mesh))


def sample(mesh: Mesh, field: Field) -> np.ndarray:
    """The values of a field, by cell. Collective."""
    return field.take(mesh.comm, places_in(field, mesh))


def warn_of_stretching(field: Field, mesh: Mesh) -> None:
    """Say where a raster is not laid on an unstructured mesh simply as its file describes it."""
    if field.sites is not None or len(field.shape) == 1 or mesh.voxels:
        return
    own, source = _own_bounds(field, mesh), field.source
    if field.size == ():
        log.warning("%s %s, but is spread evenly over the mesh.", source, field.no_box)
    elif own is not None and not (abs(own - mesh.bounds) <= _SAME_BOX * np.ptp(own, axis=0)).all():
        is_stretched = _raster_bounds(field, mesh) is None
        how = "it is stretched over the mesh" if is_stretched else "only that part of it is read"
        log.warning("%s spans %s and the mesh %s; %s.", source, _span(own), _span(mesh.bounds), how)


def _own_bounds(field: Field, mesh: Mesh) -> np.ndarray | None:
    if not field.size or field.origin is None or len(field.size) != mesh.dim:
        return None
    return np.array([field.origin, np.add(field.origin, field.size)])


def _raster_bounds(field: Field, mesh: Mesh) -> np.ndarray | None:
    """Where a raster lies under an unstructured mesh; None if it fills the bounding box."""
    own = _own_bounds(field, mesh)
    if own is None or mesh.voxels:
        return None
    size, extent = np.ptp(own, axis=0), np.ptp(mesh.bounds, axis=0)
    slack = _SAME_BOX * size
    covers = (own[0] - slack <= mesh.bounds[0]).all() and (mesh.bounds[1] <= own[1] + slack).all()
    if covers and (extent > size / field.shape[::-1] + slack).any():
        return own
    if np.ptp(extent / size) <= _SAME_BOX * (extent / size).max():  # Another unit or origin.
        return None
    raise InputError(
        f"{field.source} spans {_span(own)}, which does not fit the mesh's {_span(mesh.bounds)}. "
        "Give both the same coordinates, or save the values alone to spread them over the mesh."
    )


def _span(bounds: np.ndarray) -> str:
    return by(f"[{low:.8g}, {high:.8g}]" for low, high in bounds.T)


def _by_geometry(source: str, sites: Sites, count: int, mesh: Mesh) -> np.ndarray:
    """Match cells by position; failing that, by position in their bounding boxes. Collective."""
    if len(sites.axes) == mesh.dim:
        frames = [sites, _stretched(sites, mesh.bounds)] if sites.sized else [sites]
        if mesh.scan and mesh.scan.window.is_cropped and count > prod(mesh.scan.cells):
            frames = [_stretched(sites, mesh.scan.whole_bounds(mesh.bounds))]
        for moments in _wanted(mesh):
            for frame in frames:
                places = _match(mesh, frame, count, moments)
                if places is not None:
                    return places
    raise InputError(
        f"{source} is for other cells than the mesh's. It has {count:,} in {_span(sites.bounds)}, "
        f"and the mesh {mesh.comm.allreduce(mesh.cell_count):,} in {_span(mesh.bounds)}. Write it "
        "on this mesh, or name its own mesh in mesh.file."
    )


def _stretched(sites: Sites, bounds: np.ndarray) -> Sites:
    extent = np.ptp(sites.bounds, axis=0)
    scale = np.ptp(bounds, axis=0) / np.where(extent > 0, extent, 1)
    moments = sites.moments * scale
    moments[:, 0] += bounds[0] - sites.bounds[0] * scale
    return sites._replace(moments=moments)


def _wanted(mesh: Mesh) -> Iterator[np.ndarray]:
    """(m, 2, d) the moments of the mesh's cells, then of those they were cut from. Collective."""
    yield moments_of(mesh.points, mesh.cells)
    if "place" in mesh.cell_data:
        yield _uncut(mesh)
    if len(mesh.voxels) == mesh.dim:
        step = np.ptp(mesh.bounds, axis=0) / mesh.voxels
        centres = mesh.bounds[0] + ((mesh.centroids - mesh.bounds[0]) // step + 0.5) * step
        yield np.stack([centres, np.broadcast_to(step / 2, centres.shape)], axis=1)


def _uncut(mesh: Mesh) -> np.ndarray:
    """The moments of the quadrilateral that each triangle is half of, if it is. Collective."""
    place = mesh.cell_data["place"]
    route = Route(mesh.comm, place % mesh.comm.size)
    place, corners = route.forward(place), route.forward(mesh.points[mesh.cells])
    order = np.argsort(place, kind="stable")
    first, last = (np.searchsorted(place[order], place, side) for side in ("left", "right"))
    # Both halves start and end on the diagonal. A lone triangle repeats its middle corner.
    cells = np.column_stack([3 * order[first], 3 * order[first] + 1, 3 * order[last - 1] + 1])
    cells = np.column_stack([cells, 3 * order[first] + 2])
    return route.backward(moments_of(corners.reshape(-1, mesh.dim), cells))


def _match(mesh: Mesh, sites: Sites, count: int, moments: np.ndarray) -> np.ndarray | None:
    """The sites that have these moments, or None unless all ranks find all. Collective."""
    comm, slack = mesh.comm, _SAME_CELL * moments[:, 1:]

    def agree(places: np.ndarray) -> bool:
        if not comm.allreduce(bool(((places >= 0) & (places < count)).all()), op=MPI.LAND):
            return False
        error = abs(fetch(comm, sites.ids, sites.moments, places) - moments)
        return comm.allreduce(bool((error[:, : 1 + sites.sized] <= slack).all()), op=MPI.LAND)

    places = mesh.cell_data.get("place", mesh.cell_ids)
    if agree(places):
        return places
    reach = comm.allreduce(np.linalg.norm(slack, axis=2).max(initial=0.0), op=MPI.MAX)
    places = nearest(comm, sites.ids, sites.moments[:, 0], moments[:, 0], reach)
    return places if agree(places) else None
