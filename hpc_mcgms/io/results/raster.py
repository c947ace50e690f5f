"""Small pictures of distributed fields, so that plots need no gathering of the mesh."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.results.folder import publishing
from hpc_mcgms.io.results.thin_features import cut_points, with_thin_features
from hpc_mcgms.mesh.hybrid import is_linked
from hpc_mcgms.mesh.mesh import CHUNK, Mesh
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
        section: In 3D, the name of the third axis and the plane's place on it.
        is_logical: The mesh is a box that stands for a reservoir grid's (i, j, k).
    """

    def __init__(self, mesh: Mesh, pixels: int = 480) -> None:
        self._mesh = mesh
        self.comm = mesh.comm
        size = np.ptp(mesh.bounds, axis=0)
        across = 2 - int(np.argmin((mesh.lattice or size)[::-1])) if mesh.dim == 3 else -1
        plane = [a for a in range(mesh.dim) if a != across]
        counts = np.ones(mesh.dim, int)
        counts[plane] = np.maximum(pixels // 4, np.rint(pixels * size / size[plane].max()))[plane]
        self.extent = tuple(mesh.bounds[:, plane].T.ravel())
        self.axes = ["xyz"[a] for a in plane]
        self.section = None if mesh.dim == 2 else ("xyz"[across], mesh.bounds[:, across].mean())
        self.is_logical = is_linked(mesh)
        self._shape = tuple(counts[plane][::-1])
        self._counts = counts
        self._plane = plane

        def is_cut(cells: slice) -> np.ndarray:
            beyond = self._scaled(mesh.points_of(cells))[..., across] > 0
            return beyond.any(axis=1) & ~beyond.all(axis=1)

        near = (
            np.flatnonzero(mesh.by_chunks(is_cut)) if mesh.dim == 3 else np.arange(mesh.cell_count)
        )
        cells, used = mesh.points_of(near), np.zeros(mesh.point_count, bool)
        used[cells] = True
        x, cells = self._scaled(points := np.flatnonzero(used)), (np.cumsum(used) - 1)[cells]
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
        # A cell that holds fewer centres than it spans pixels may slip between them.
        hits = np.bincount(near.searchsorted(self._cell), minlength=len(near))
        self._thin = near[hits < np.maximum(span.max(axis=1, initial=0), 1)]

    def of_cells(self, values: np.ndarray, *, thin: bool = False) -> np.ndarray:
        """The picture of (m,) cell values, NaN outside the mesh; whole on rank 0. Collective.

        With ``thin``, features that are narrower than a pixel are drawn one pixel wide.
        """
        picture = self._greatest(self._pixel, values[self._cell])
        return self._mended(picture, values.__getitem__) if thin else picture

    def of_points(self, values: np.ndarray, *, thin: bool = False) -> np.ndarray:
        """The same for (n,) vertex values. Collective."""
        picture = self._greatest(self._pixel, (values[self._corners] * self._weights).sum(axis=1))
        if not thin:
            return picture
        return self._mended(picture, lambda cells: values[self._mesh.points_of(cells)].mean(axis=1))

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        """Coordinates in which pixel centres are the integers; an offset keeps them off facets."""
        mesh = self._mesh
        x = (mesh.coordinates(points) - mesh.bounds[0]) / np.ptp(mesh.bounds, axis=0) * self._counts
        return x - 0.5 - 1e-6 * np.sqrt([2, 3, 5][: mesh.dim])

    @cached_property
    def _touches(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a thin cell and the number of a pixel that it passes through."""
        cells = [np.zeros(0, int)]
        pixels = [np.zeros(0, np.int32)]
        for start in range(0, len(self._thin), CHUNK):
            some = self._thin[start : start + CHUNK]
            row, x = cut_points(self._scaled(self._mesh.points_of(some)), self._plane)
            index = tuple(np.rint(x).astype(int).T[::-1])
            cells.append(some[row])
            pixels.append(np.ravel_multi_index(index, self._shape, "clip").astype(np.int32))
        return np.concatenate(cells), np.concatenate(pixels)

    def _mended(
        self, picture: np.ndarray, values_of: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """A picture with the features of the thin cells, given their values. Collective."""
        cells, pixels = self._touches
        if not self.comm.allreduce(len(cells) > 0, op=MPI.LOR):
            return picture
        values = values_of(cells)
        index = np.unravel_index(pixels, self._shape)
        low = -self._greatest(index, -1.0 * values)
        high = self._greatest(index, values)
        holes = self._holes(pixels, picture)
        if self.comm.rank:
            return picture
        return with_thin_features(picture, low, high, holes, labels=values.dtype.kind != "f")

    def _holes(self, pixels: np.ndarray, picture: np.ndarray) -> np.ndarray:
        """The pixels that lack some of their voxels, if those are smaller; on rank 0. Collective.

        Each voxel is either sampled in the picture, or thin and listed once in ``pixels``.
        """
        voxels = np.array(self._mesh.lattice or [0] * self._mesh.dim)[self._plane][::-1]
        if (voxels <= self._shape).any():
            return np.zeros(self._shape, bool)
        thin = self.comm.allreduce(np.bincount(pixels, minlength=picture.size))
        full = [
            np.bincount(((np.arange(n) + 0.5) * k / n - 1e-6).astype(int))
            for n, k in zip(voxels, self._shape, strict=True)
        ]
        return thin.reshape(self._shape) + ~np.isnan(picture) < np.outer(*full)

    def _greatest(self, index: tuple[np.ndarray, ...], samples: np.ndarray) -> np.ndarray:
        """Each pixel's greatest sample of all ranks, or NaN; whole on rank 0. Collective."""
        local = np.full(self._shape, -np.inf)
        np.maximum.at(local, index, np.where(np.isnan(samples), -np.inf, samples))
        picture = local.copy()
        self.comm.Reduce(local, picture, op=MPI.MAX)
        return np.where(np.isinf(picture), np.nan, picture)


def save_figure(
    comm: MPI.Comm, path: Path, size: tuple[float, float], draw: Callable[[Any], None]
) -> None:
    """Let rank 0 ``draw`` on a Matplotlib figure of this size in inches; publish it. Collective."""

    def save() -> None:
        from matplotlib.figure import Figure

        from hpc_mcgms.io.results.ticks import scale_figure

        figure = Figure(figsize=size, layout="constrained")
        draw(figure)
        scale_figure(figure)
        with publishing(path) as partial:
            figure.savefig(partial, format="png", dpi=110)

    on_root(comm, save)
