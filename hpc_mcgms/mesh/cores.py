"""Recognise a core: a cylinder along an axis, a disc, or a sample with a marked outside."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.mesh.census import Census, evenness
from hpc_mcgms.mesh.connectivity import by_size, pieces
from hpc_mcgms.mesh.hybrid import is_linked
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import log

SECTORS = 16
"""In three quarters of these, some cell must come near the rim."""

NEAR = 0.08
"""The share of the radius that counts as near. A square's sides are 0.29 from its corners."""

CLIPPED = 1.2
"""The frame may clip a circle of up to this many times its own half-width."""

SPECK = 0.01
"""A piece with less than this share of the largest one's cells may be noise outside the sample."""

DENSEST, UNEVEN = 0.85, 1.5
"""A porous sample's middle has at most this porosity, and within this factor of the whole's."""

LEAST_RADIUS = 6
"""In voxels. A smaller circle cannot be told from other shapes."""

EVEN = 1 / 3
"""No ninth of a porous core's middle has less than this share of its porosity."""

PATCHY = 0.3
"""The greatest box in a core has more of its cross-section than this. A circle's has 0.64."""


@dataclass
class Core:
    """A sample with a round outline, or any other that its image marks.

    Attributes:
        axis: The one that it lies along; 2 for a disc.
        radius: Its radius, or that of a circle of the same area.
        share: Its cross-section over that of the mesh's bounding box.
        lines: Those of a grid of 3 x 3 blocks, whose middle one is the greatest box inside it.
        filled: It has no solid inside.
        porous: It has solid throughout, unlike a channel or a cell with grains at its corners.
    """

    axis: int
    radius: float
    share: float
    lines: list[np.ndarray]
    filled: bool
    porous: bool


def round_sample(mesh: Mesh, volumes: np.ndarray, *, named: bool) -> Core | None:
    """The round sample that the case has ``named``, or that the cells clearly are. Collective."""
    if mesh.scan and mesh.scan.inside:
        return _marked_core(mesh, mesh.scan.inside)
    corners = _corner_fills(mesh, volumes)
    mean = mesh.comm.allreduce(volumes.sum()) / np.ptp(mesh.bounds, axis=0).prod()
    core = _find_core(mesh, volumes, [axis for axis, fill in corners.items() if fill < mean / 10])
    if named:
        if core is None:
            raise InputError(
                'upscale.sample = "round", but the cells do not fill a disc, or a cylinder along '
                "an axis. Crop the data to a box inside the sample, and remove the key."
            )
        return core
    is_image = mesh.lattice and mesh.regions and "walls" not in mesh.cell_data
    if core is not None and (core.porous or (core.filled and not is_image)):
        log.warning(
            "The cells look like a round sample of diameter %.4g, so the corners of its box count "
            'as solid only in blocks. To confirm this, set upscale.sample = "round"; else "box".',
            2 * core.radius,
        )
        return core
    odd = [axis for axis, fill in corners.items() if not mean / 10 <= fill <= max(0.99, 1.5 * mean)]
    if len(odd) == 1 and mesh.dim == 3 and _may_hide_core(mesh, odd[0]):
        log.warning(
            "The box is all %s along four edges, and is measured as it is. If that is the margin "
            'of a round sample, crop to a box inside it; if not, set upscale.sample = "box".',
            "pore" if corners[odd[0]] > mean else "solid",
        )
    return None


def _may_hide_core(mesh: Mesh, axis: int) -> bool:
    """False for a scan that was warned of, or with a few ducts in place of a medium. Collective."""
    if mesh.scan is None or mesh.lattice is None:
        return True
    if mesh.scan.is_warned:
        return False
    fill = Census.of(mesh.comm, mesh.cell_ids, mesh.lattice, mesh.scan.cells).fill(axis)
    return evenness(fill[tuple(slice(n // 5, n - n // 5) for n in fill.shape)]) > EVEN


def _marked_core(mesh: Mesh, inside: Census) -> Core:
    """That of the voxels which ``mesh.outside`` leaves. Collective."""
    assert mesh.lattice
    axis, box = inside.prism()
    size, lines = np.ptp(mesh.bounds, axis=0), list(mesh.bounds.T)
    for a, ends in box.items():
        # The blocks around the box must not be flat.
        places = np.clip(
            np.multiply(ends, mesh.lattice[a] // inside.cells[a]), 1, mesh.lattice[a] - 1
        )
        lines[a] = np.linspace(lines[a][0], lines[a][1], mesh.lattice[a] + 1)[np.r_[0, places, -1]]
    share = inside.share
    if (
        np.prod([(stop - start) / inside.cells[a] for a, (start, stop) in box.items()])
        < PATCHY * share
    ):
        log.warning(
            "mesh.outside marks voxels in the middle of the sample too, so the box that is "
            "measured across it is small. Check that no pore or grain has that value."
        )
    radius = np.sqrt(share * size[list(box)].prod() / np.pi)
    cells = mesh.comm.allreduce(mesh.cell_count)
    filled = bool(cells > (1 - 1e-9) * share * np.prod(mesh.lattice))
    return Core(axis, radius, share, lines, filled, not filled)


def _corner_fills(mesh: Mesh, volumes: np.ndarray) -> dict[int, float]:
    """By axis, how full the box is far outside the round sample that it could hold. Collective."""
    if is_linked(mesh) or mesh.is_full_box():
        return {}
    size, fills = np.ptp(mesh.bounds, axis=0), {}
    outside = np.zeros(3)
    for cells in mesh.chunks():
        squares = (2 * (mesh.centres(cells) - mesh.bounds.mean(axis=0)) / size) ** 2
        outside += volumes[cells] @ (squares @ (1 - np.eye(3))[: mesh.dim] > CLIPPED**2)
    outside = mesh.comm.allreduce(outside)
    counts = mesh.lattice or (100,) * mesh.dim
    for axis in range(3) if mesh.dim == 3 else [2]:
        plane = [a for a in range(mesh.dim) if a != axis]
        x, y = (((2 * np.arange(counts[a]) + 1) / counts[a] - 1) ** 2 for a in plane)
        corners = (len(y) - np.searchsorted(np.sort(y), CLIPPED**2 - x, "right")).mean() / len(y)
        if corners and min(counts[a] for a in plane) >= 2 * LEAST_RADIUS:
            fills[axis] = outside[axis] / (corners * size.prod())
    return fills


def _find_core(mesh: Mesh, volumes: np.ndarray, axes: list[int]) -> Core | None:
    """The outline of the cells, if it is round along just one of some axes. Collective."""
    if not axes:
        return None
    labels, sizes = by_size(mesh.comm, piece := pieces(mesh))
    rim = mesh.facets(mesh.exterior * np.isin(piece, labels[sizes > SPECK * sizes[0]]))
    x = mesh.coordinates(mesh.facet_vertices(*rim))
    cores = [core for axis in axes if (core := _along(mesh, volumes, rim[0], x, axis)) is not None]
    return cores[0] if len(cores) == 1 else None


def _along(
    mesh: Mesh, volumes: np.ndarray, cells: np.ndarray, facets: np.ndarray, axis: int
) -> Core | None:
    """Take the cells with outer facets, and those facets' (f, k, d) vertices."""
    comm, plane = mesh.comm, [a for a in range(mesh.dim) if a != axis]

    def most(values: np.ndarray) -> float:
        return comm.allreduce(float(values.max(initial=-np.inf)), op=MPI.MAX)

    frame, size = mesh.bounds[:, plane], np.ptp(mesh.bounds, axis=0)
    x = facets[..., plane]
    middle = np.array([most(x[..., a]) - most(-x[..., a]) for a in range(2)]) / 2
    centre = min(middle, frame.mean(axis=0), key=lambda point: most(abs((x - point) @ [1, 1j])))
    distances, z = abs((mesh.centroids[:, plane] - centre) @ [1, 1j]), (x - centre) @ [1, 1j]
    step = size[plane] / np.array(mesh.lattice)[plane] if mesh.lattice else np.zeros(2)
    radius = most(distances[cells]) * (1 + 1e-9) if mesh.lattice else most(abs(z))
    # A facet on the frame stands for the rim that it cuts off.
    on_frame = (abs(x[:, None] - frame[:, None]) < 1e-7 * size[plane]).all(axis=2).any(axis=(1, 2))
    reach, sector = np.zeros(SECTORS), (np.angle(z) / (2 * np.pi) * SECTORS // 1).astype(int)
    np.maximum.at(reach, sector, np.where(on_frame[:, None], radius, abs(z)))
    comm.Allreduce(MPI.IN_PLACE, reach, op=MPI.MAX)
    if not LEAST_RADIUS * step.max() <= radius <= CLIPPED * size[plane].min() / 2:
        return None
    if np.quantile(reach, 0.25) < (1 - NEAR) * radius - step.max():
        return None

    length = size.prod() / size[plane].prod()
    areas = [_cross_section(mesh, plane, centre, r) for r in (radius, radius / 2)]
    inside = [volumes[distances <= r].sum() for r in (radius, radius / 2)]
    fill, inner = comm.allreduce(np.array(inside)) / areas / length
    if mesh.lattice:
        filled = fill > 0.98 and inner > 0.999
    else:  # A polygon has less area than its circle, so look for walls instead.
        nearest_wall = -most(-abs(z[~_on_ends(mesh, facets, axis)]))
        filled = fill > 0.9 and nearest_wall > (1 - NEAR) * radius
    porous = inner < DENSEST and abs(np.log(max(inner, 1e-9) / fill)) < np.log(UNEVEN)
    # No cell of the box may touch the rim.
    margin = 0 if mesh.lattice else most(np.ptp(x, axis=1))
    lines, half = list(mesh.bounds.T), max(radius - margin, radius / 2) / np.sqrt(2)
    for a, at, h in zip(plane, centre, step, strict=True):
        ends = np.clip(at + np.array([-half, half]) - lines[a][0], h, size[a] - h)
        if mesh.lattice:
            ends = h * np.array([np.ceil(ends[0] / h - 1e-9), np.floor(ends[1] / h + 1e-9)])
        lines[a] = np.r_[lines[a][0], lines[a][0] + ends, lines[a][1]]
    share = areas[0] * (fill if filled and not mesh.lattice else 1) / size[plane].prod()
    return Core(axis, radius, share, lines, filled, porous)


def _on_ends(mesh: Mesh, facets: np.ndarray, axis: int) -> np.ndarray:
    """Which facets lie across a cylinder's axis."""
    if mesh.dim == 2:
        return np.zeros(len(facets), bool)
    return np.ptp(facets[..., axis], axis=1) < 1e-7 * np.ptp(mesh.bounds[:, axis])


def _cross_section(mesh: Mesh, plane: list[int], centre: np.ndarray, radius: float) -> float:
    """That of the voxels whose centres lie in a circle; else that of the circle."""
    if mesh.lattice is None:
        return np.pi * radius**2
    step = np.ptp(mesh.bounds, axis=0) / mesh.lattice
    x, y = (mesh.bounds[0, a] + (np.arange(mesh.lattice[a]) + 0.5) * step[a] for a in plane)
    chord = np.sqrt(np.maximum(radius**2 - (x - centre[0]) ** 2, 0))
    lower, upper = np.searchsorted(y - centre[1], [-chord, chord])
    return (upper - lower).sum() * step[plane].prod()
