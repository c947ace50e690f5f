"""Read a file with VTK's own readers, and hand on its content as NumPy arrays."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers import limits
from hpc_mcgms.io.readers.axes import is_even
from hpc_mcgms.io.readers.formats.vtk_legacy import VtkImage, mapped_image
from hpc_mcgms.io.readers.text import (
    decode,
    decompressing,
    first_bytes,
    read_bytes,
    reading,
    suffix,
)

IMAGE_SUFFIXES = (".vti", ".pvti")
MESH_SUFFIXES = (".vtk", ".vtr", ".vts", ".vtu", ".vtp", ".pvtr", ".pvts", ".pvtu", ".pvtp")

_DUPLICATE, _HIDDEN_POINT, _HIDDEN_CELL = 1, 2, 32
"""Bits of the array vtkGhostType."""


class Cells(NamedTuple):
    """Any other dataset.

    Attributes:
        points: (n, 3) coordinates.
        types: (m,) VTK's type of each cell.
        starts: (m,) where each cell's points start in ``nodes``.
        counts: (m,) how many it has.
        nodes: The points of all cells.
        on_cells: Arrays (m, components), by name.
        on_points: Arrays (n, components), by name.
    """

    points: np.ndarray
    types: np.ndarray
    starts: np.ndarray
    counts: np.ndarray
    nodes: np.ndarray
    on_cells: dict[str, np.ndarray]
    on_points: dict[str, np.ndarray]


def plain_image(path: Path) -> VtkImage | None:
    """The content of a binary legacy image, with its arrays left in the file; None for others."""
    with reading(path, "VTK"):
        return mapped_image(path) if path.suffix.lower() == ".vtk" else None


def read_vtk(path: Path) -> VtkImage | Cells:
    """The content of a legacy or an XML file. Blanked voxels are masked."""
    if image := plain_image(path):
        return image
    with reading(path, "VTK"), _complaints_raise(path) as check:
        dataset = _read_legacy(path) if suffix(path) == ".vtk" else _read_xml(path)
        check()
        if dataset is None or not dataset.IsA("vtkDataSet") or not dataset.GetNumberOfPoints():
            raise ValueError("it holds no image, grid or mesh")
        limits.check_serial(path, [dataset.GetNumberOfPoints()])
        dataset.CheckAttributes()
        check()
        lines = _lines(path, dataset)
        if lines is None:
            return _as_cells(dataset, in_pieces=suffix(path).startswith(".p"))
        on_cells = _unblanked(_arrays(dataset.GetCellData()), _HIDDEN_CELL)
        return VtkImage(lines, on_cells, _unblanked(_arrays(dataset.GetPointData()), _HIDDEN_POINT))


@contextmanager
def _complaints_raise(path: Path) -> Iterator[Any]:
    """VTK only prints what is wrong with a file. This gives a function that raises it instead."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    window, usual = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()

    def check() -> None:
        lines = window.GetOutput().strip().splitlines()
        if lines:
            limits.check_memory(path, ValueError(window.GetOutput()))
            raise ValueError(re.sub(r"^vtk\w+ \(\w+\): ", "", lines[:2][-1]).strip()[:200])

    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield check
        check()
    finally:
        vtkOutputWindow.SetInstance(usual)
        vtkLogger.SetStderrVerbosity(verbosity)


def _read_legacy(path: Path) -> Any:
    from vtkmodules.vtkCommonCore import vtkCharArray
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    reader = vtkDataSetReader()
    is_binary = re.search(rb"(?im)^\s*BINARY\s*$", first_bytes(path))
    with path.open("rb") as file:
        is_plain = decompressing(file) is file
    if is_binary and is_plain:
        reader.SetFileName(str(path))
    else:
        content = read_bytes(path)
        if not is_binary:
            content = decode(content, path).lstrip().encode() + b"\n"
        array = vtkCharArray()  # The length of an input string would have only 31 bits.
        array.SetVoidArray(content, len(content), 1)
        reader.ReadFromInputStringOn()
        reader.SetInputArray(array)
    for kind in ("Scalars", "ColorScalars", "Vectors", "Tensors", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()
    reader.Update()
    return reader.GetOutputDataObject(0)


def _read_xml(path: Path) -> Any:
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    if b"TimeValues=" in first_bytes(path):
        raise InputError(f"{path} has time frames. Save one frame alone.")
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutputDataObject(0)


def _numpy(array: Any) -> np.ndarray:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return np.array(vtk_to_numpy(array))


def _arrays(data: Any) -> dict[str, np.ndarray]:
    numeric = (data.GetArray(i) for i in range(data.GetNumberOfArrays()))
    return {
        array.GetName() or "": _numpy(array).reshape(-1, array.GetNumberOfComponents())
        for array in numeric
        if array is not None
    }


def _unblanked(arrays: dict[str, np.ndarray], hidden_bit: int) -> dict[str, np.ndarray]:
    """Without VTK's own arrays, and masked where they say that there are no data."""
    absent = (arrays.get("vtkGhostType", 0) & hidden_bit != 0) | (
        arrays.get("vtkValidPointMask", 1) == 0
    )
    users = {name: array for name, array in arrays.items() if not _is_vtks_own(name)}
    if not np.any(absent):
        return users
    return {
        name: np.ma.masked_array(a, np.broadcast_to(absent, a.shape)) for name, a in users.items()
    }


def _is_vtks_own(name: str) -> bool:
    return name.startswith(("vtkGhost", "vtkValidPointMask", "vtkOriginal"))


def _lines(path: Path, dataset: Any) -> dict[str, np.ndarray] | None:
    """Those of a box of equal cells; None for any other dataset."""
    if dataset.IsA("vtkRectilinearGrid"):
        lines = {a: _numpy(getattr(dataset, f"Get{a.upper()}Coordinates")()) for a in "zyx"}
        return lines if all(map(is_even, lines.values())) else None
    if not dataset.IsA("vtkImageData"):
        return None
    turn = np.reshape(dataset.GetDirectionMatrix().GetData(), (3, 3))
    if not np.allclose(turn, np.rint(turn), atol=1e-6):
        raise InputError(f"{path} is an image that lies askew. Resample it along x, y and z.")
    lines = {}
    for index in (2, 1, 0):
        axis = int(abs(turn[:, index]).argmax())
        first, last = dataset.GetExtent()[2 * index : 2 * index + 2]
        step = np.sign(turn[axis, index]) * dataset.GetSpacing()[index]
        lines["xyz"[axis]] = dataset.GetOrigin()[axis] + step * np.arange(first, last + 1)
    return lines


def _as_cells(dataset: Any, in_pieces: bool) -> Cells:
    """The pieces of a parallel file are joined, and the copies of their cells dropped."""
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    if not dataset.IsA("vtkUnstructuredGrid"):
        converter = vtkAppendFilter()
        converter.AddInputData(dataset)
        converter.Update()
        dataset = converter.GetOutput()
    if not dataset.GetNumberOfCells():
        raise ValueError("it holds points, but no cells")
    points, cells = _numpy(dataset.GetPoints().GetData()).astype(float), dataset.GetCells()
    offsets, nodes = _numpy(cells.GetOffsetsArray()), _numpy(cells.GetConnectivityArray())
    if ((nodes < 0) | (nodes >= len(points))).any():
        raise ValueError("a cell has a point that is not listed")
    if in_pieces:
        points, merged = np.unique(points, axis=0, return_inverse=True)
        nodes = merged.ravel()[nodes]
    types, arrays = _numpy(dataset.GetCellTypes()), _arrays(dataset.GetCellData())
    ghosts = arrays.get("vtkGhostType", np.zeros(len(types), np.uint8)).ravel()
    kept = ghosts & (_DUPLICATE | _HIDDEN_CELL) == 0
    on_cells = {name: array[kept] for name, array in arrays.items() if not _is_vtks_own(name)}
    starts, counts = offsets[:-1][kept], np.diff(offsets)[kept]
    on_points = _arrays(dataset.GetPointData())
    return Cells(
        points, types[kept].astype(int), starts, counts, nodes.astype(np.int64), on_cells, on_points
    )
