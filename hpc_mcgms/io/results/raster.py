"""Small pictures of distributed fields, so that plots need no gathering of the mesh."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.results.folder import publishing
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import on_root

_SIMPLICES = {
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 3], [0, 2, 3]],
    "tetrahedron": [[0, 1, 2, 3]],
    "hexahedron": [[0, a, b, 7] for a, b in ((1, 3), (1, 5), (2, 3), (2, 6), (4, 5), (4, 6))],
}


class Raster:
    """Samples fields at the pixel centres of a picture; in 3D, on the middle plane of one axis.

    Attributes:
        extent: The picture's extent, for ``imshow(..., origin="lower")``.
        axes: The names of its horizontal and vertical axis.
    """

    def __init__(self, mesh: Mesh, pixels: int = 600) -> None:
        self._mesh = mesh
        size = np.ptp(mesh.bounds, axis=0)
        across = 2 - int(np.argmin((mesh.lattice or size)[::-1])) if mesh.dim == 3 else -1
        plane = [a for a in range(mesh.dim) if a != across]
        counts = np.ones(mesh.dim, int)
        counts[plane] = np.maximum(pixels // 4, np.rint(pixels * size / size[plane].max()))[plane]
        self.extent = tuple(mesh.bounds[:, plane].T.ravel())
        self.axes = ["xyz"[a] for a in plane]
        self._shape = tuple(counts[plane][::-1])

        # In these coordinates pixel centres are the integers; the offset keeps them off facets.
        def scaled(points: np.ndarray) -> np.ndarray:
            x = (mesh.coordinates(points) - mesh.bounds[0]) / size * counts
            return x - 0.5 - 1e-6 * np.sqrt([2, 3, 5][: mesh.dim])

        def is_cut(cells: slice) -> np.ndarray:
            beyond = scaled(mesh.points_of(cells))[..., across] > 0
            return beyond.any(axis=1) & ~beyond.all(axis=1)

        near = (
            np.flatnonzero(mesh.by_chunks(is_cut)) if mesh.dim == 3 else np.arange(mesh.cell_count)
        )
        cells, used = mesh.points_of(near), np.zeros(mesh.point_count, bool)
        used[cells] = True
        x, cells = scaled(points := np.flatnonzero(used)), (np.cumsum(used) - 1)[cells]
        low = np.ceil(np.minimum.reduce([x[corner] for corner in cells.T])).astype(int)
        high = np.floor(np.maximum.reduce([x[corner] for corner in cells.T])).astype(int)
        span = np.maximum(np.minimum(high, counts - 1) - low + 1, 0)
        tries = span.prod(axis=1)
        cell = np.repeat(np.arange(len(tries)), tries)
        rest = np.arange(len(cell)) - np.repeat(np.cumsum(tries) - tries, tries)
        pixel = low[cell]
        for a in range(mesh.dim):
            rest, step = np.divmod(rest, span[cell, a])
            pixel[:, a] += step
        found = []
        for simplex in _SIMPLICES[mesh.cell_type]:
            corners = cells[cell][:, simplex]
            edges = (x[corners[:, 1:]] - x[corners[:, :1]]).transpose(0, 2, 1)
            w = np.linalg.solve(edges, (pixel - x[corners[:, 0]])[..., None])[..., 0]
            w = np.column_stack([1 - w.sum(axis=1), w])
            inside = (w >= -1e-12).all(axis=1)
            found.append((near[cell[inside]], pixel[inside], points[corners[inside]], w[inside]))
        self._cell, pixel, self._corners, self._weights = map(
            np.concatenate, zip(*found, strict=True)
        )
        self._pixel = tuple(pixel[:, plane[::-1]].T)

    def of_cells(self, values: np.ndarray) -> np.ndarray:
        """The picture of (m,) cell values, NaN outside the mesh; whole on rank 0. Collective."""
        return self._picture(values[self._cell])

    def of_points(self, values: np.ndarray) -> np.ndarray:
        """The same for (n,) vertex values. Collective."""
        return self._picture((values[self._corners] * self._weights).sum(axis=1))

    def _picture(self, samples: np.ndarray) -> np.ndarray:
        local = np.full(self._shape, -np.inf)
        local[self._pixel] = samples
        picture = local.copy()
        self._mesh.comm.Reduce(local, picture, op=MPI.MAX)
        return np.where(np.isinf(picture), np.nan, picture)


def save_figure(
    comm: MPI.Comm, path: Path, size: tuple[float, float], draw: Callable[[Any], None]
) -> None:
    """Let rank 0 ``draw`` on a Matplotlib figure of this size in inches; publish it. Collective."""

    def save() -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=size, layout="constrained")
        draw(figure)
        with publishing(path) as partial:
            figure.savefig(partial, format="png", dpi=110)

    on_root(comm, save)
