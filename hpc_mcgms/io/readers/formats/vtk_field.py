"""An array of a VTK file: on an image, or on the cells of a mesh."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.arrays import choose
from hpc_mcgms.io.readers.axes import Axis, along_lines, arrange
from hpc_mcgms.io.readers.field import Field, bare_grid
from hpc_mcgms.io.readers.formats import vtk_files
from hpc_mcgms.io.readers.formats.vtk_files import Cells
from hpc_mcgms.io.readers.formats.vtk_legacy import VtkImage
from hpc_mcgms.io.readers.formats.vtk_mesh import volume_cells
from hpc_mcgms.io.readers.protocols import FieldReader, Request
from hpc_mcgms.io.readers.sites import Listing
from hpc_mcgms.io.readers.volumes.geometry import refuse_colours

_SYMMETRIC = (0, 1, 2)
"""The diagonal of VTK's symmetric tensor, which runs xx, yy, zz, xy, yz, xz."""


class VtkField(FieldReader):
    """The array that is asked for, or the only one."""

    name = "VTK"
    suffixes = (*vtk_files.IMAGE_SUFFIXES, *vtk_files.MESH_SUFFIXES, ".pvd")
    keys = ("keyword", "column")

    def in_parts(self, path: Path) -> bool:
        """If it is a binary legacy image."""
        return vtk_files.plain_image(path) is not None

    def open(self, request: Request) -> Field:
        """The array, with the geometry of its cells."""
        if request.path.suffix.lower() == ".pvd":
            raise InputError(f"{request.path} lists time frames. Name the file of one of them.")
        content = vtk_files.read_vtk(request.path)
        if isinstance(content, Cells):
            found = _on_cells(request, content)
        else:
            found = _on_voxels(request, content)
        refuse_colours(request, found)
        return replace(found, diagonal=_SYMMETRIC) if found.width == 6 else found


def _chosen(request: Request, content: Cells | VtkImage) -> tuple[np.ndarray, bool]:
    """The array, and whether it is on points. Without a keyword, those on cells go first."""
    arrays = content.on_cells or content.on_points
    if request.keyword:
        arrays = content.on_points | content.on_cells
    name = choose(request.path, "array", request.keyword, list(arrays))
    return arrays[name], name not in content.on_cells


def _on_cells(request: Request, content: Cells) -> Field:
    data, on_points = _chosen(request, content)
    if on_points:
        raise InputError(
            f"{request.path} has its values on points. Write one for each cell, as ParaView's "
            "filter Point Data to Cell Data does."
        )
    cells = volume_cells(request.path, content)
    listing = Listing(content.points, cells.corners, cells.corners.shape[1])
    source, shape = str(request.path), (len(cells.rows),)
    return Field(source, data[cells.rows], shape, data.shape[1], listing=listing)


def _on_voxels(request: Request, content: VtkImage) -> Field:
    is_bare = request.name == "mesh" and not (content.on_cells or content.on_points)
    data, on_points = (np.empty((0, 1)), False) if is_bare else _chosen(request, content)
    lines = dict(content.lines)
    if thin := [name for name, line in lines.items() if len(line) == 1]:
        del lines[thin[0]]
    shape = [len(line) if on_points else max(len(line) - 1, 1) for line in lines.values()]
    axes = [along_lines(name, line, on_points) for name, line in lines.items()]
    masked = np.ma.is_masked(data)
    if masked:
        data = np.ma.filled(data.astype(float), np.nan)
    found = arrange(str(request.path), data, [*shape, data.shape[1]], [*axes, Axis("component")])
    return bare_grid(found) if is_bare else replace(found, masked=masked)
