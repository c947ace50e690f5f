"""Fields on the fine mesh as XDMF and HDF5, for ParaView."""

import os
import xml.etree.ElementTree as ET
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hpc_mcgms.io.results import hdf5
from hpc_mcgms.io.results.folder import FORMAT_VERSION, prepare, publishing, write_text, writing
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import compress, on_root

Fields = Mapping[str, np.ndarray]

_AROUND = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}

_HEAD = f"""<?xml version="1.0" encoding="utf-8"?>
<Xdmf Version="3.0">
  <!-- format_version {FORMAT_VERSION} -->
  <Domain>
"""
_TAIL = "  </Domain>\n</Xdmf>\n"
_SERIES_HEAD = _HEAD + '    <Grid Name="series" GridType="Collection" CollectionType="Temporal">\n'
_SERIES_TAIL = "    </Grid>\n" + _TAIL


class FieldWriter:
    """Writes ``NAME.xdmf``, and ``NAME.h5`` with the mesh in order of global id. Collective.

    Point fields are (n,) or (n, d), and cell fields (m,) or (m, d).
    """

    def __init__(self, path: Path, mesh: Mesh) -> None:
        mesh = mesh.physical
        self._path, self._mesh, self._comm = path, mesh, mesh.comm
        self._rows = {
            "Node": hdf5.Rows(mesh.comm, mesh.point_ids),
            "Cell": hdf5.Rows(mesh.comm, mesh.cell_ids),
        }
        self._number, points = compress(mesh.comm, mesh.point_ids)
        self._count = {"Node": points, "Cell": mesh.comm.allreduce(mesh.cell_count)}
        self._listed = 0

    def write(self, point_data: Fields, cell_data: Fields) -> None:
        """Write one state. Collective."""
        parts = self._parts(point_data, cell_data)
        file = self._path.with_suffix(".h5")
        hdf5.write(self._comm, file, self._mesh_parts() | parts)
        write_text(self._comm, self._path, _HEAD + _text(self._grid(file.name, parts), 2) + _TAIL)

    def write_step(self, times: Sequence[float], point_data: Fields, cell_data: Fields) -> None:
        """Add the last of ``times`` to a series, as ``NAME_steps/K.h5``. Collective.

        The earlier steps must exist, with the same fields; another run may have written them.
        A writer's first step lists them all in a new XDMF file, and later steps are appended to it.
        """
        folder = self._path.with_name(f"{self._path.stem}_steps")
        if not self._listed:
            prepare(self._comm, folder, reuse=True)
            hdf5.write(self._comm, self._path.with_suffix(".h5"), self._mesh_parts())
        parts = self._parts(point_data, cell_data)
        hdf5.write(self._comm, folder / f"{len(times) - 1:06d}.h5", parts, {"time": times[-1]})

        def entry(k: int) -> str:
            grid = self._grid(f"{folder.name}/{k:06d}.h5", parts)
            ET.SubElement(grid, "Time", Value=repr(float(times[k])))
            return _text(grid, 3)

        def publish() -> None:
            follows = 0 < self._listed == len(times) - 1
            if not (follows and _append(self._path, entry(self._listed))):
                text = _SERIES_HEAD + "".join(map(entry, range(len(times)))) + _SERIES_TAIL
                with publishing(self._path) as partial:
                    partial.write_text(text, encoding="utf-8")

        on_root(self._comm, publish)
        self._listed = len(times)

    def _mesh_parts(self) -> dict[str, np.ndarray]:
        mesh = self._mesh
        around = _AROUND.get(mesh.cell_type, slice(None))
        cells = mesh.by_chunks(lambda cells: self._number[mesh.points_of(cells)[:, around]])
        return {
            "mesh/points": self._rows["Node"](mesh.nodes()[0]),
            "mesh/cells": self._rows["Cell"](cells),
        }

    def _parts(self, point_data: Fields, cell_data: Fields) -> dict[str, np.ndarray]:
        parts = {}
        for centre, fields in (("Node", point_data), ("Cell", cell_data)):
            for name, values in fields.items():
                if values.ndim == 2:  # ParaView's vectors have three components.
                    values = np.pad(values, ((0, 0), (0, 3 - values.shape[1])))
                kind = np.float64 if values.dtype.kind == "f" else np.int64
                parts[f"{centre}/{name}"] = self._rows[centre](values.astype(kind, copy=False))
        return parts

    def _grid(self, file: str, parts: Fields) -> ET.Element:
        mesh, mesh_file = self._mesh, self._path.with_suffix(".h5").name
        corners = mesh.points_of(slice(0))
        grid = ET.Element("Grid", Name="mesh", GridType="Uniform")
        topology = ET.SubElement(
            grid,
            "Topology",
            TopologyType=mesh.cell_type.capitalize(),
            NumberOfElements=str(self._count["Cell"]),
        )
        topology.append(_item(f"{mesh_file}:/mesh/cells", self._count["Cell"], corners))
        geometry = ET.SubElement(grid, "Geometry", GeometryType="XYZ"[: mesh.dim])
        geometry.append(_item(f"{mesh_file}:/mesh/points", self._count["Node"], mesh.bounds))
        for key, values in parts.items():
            centre, name = key.split("/", 1)
            kind = "Vector" if values.ndim == 2 else "Scalar"
            attribute = ET.SubElement(
                grid, "Attribute", Name=name, AttributeType=kind, Center=centre
            )
            attribute.append(_item(f"{file}:/{key}", self._count[centre], values))
        return grid


def _text(grid: ET.Element, level: int) -> str:
    """The lines of a grid, indented for its depth in the file."""
    ET.indent(grid, level=level)
    return "  " * level + ET.tostring(grid, "unicode") + "\n"


def _append(path: Path, entry: str) -> bool:
    """Add a grid to the series in a file; return False if that is gone, or ends otherwise.

    Blanks take the space first, so that a full disk leaves valid XML. One write then replaces the
    closing tags with the grid and new ones.
    """
    tail = _SERIES_TAIL.encode()
    added = entry.encode()
    if not path.is_file():
        return False
    with writing(path), path.open("r+b") as file:
        start = file.seek(max(path.stat().st_size - len(tail), 0))
        if file.read() != tail:
            return False
        file.write(b" " * len(added))
        file.seek(start)
        file.write(added + tail)
        file.flush()
        os.fsync(file.fileno())
    return True


def _item(address: str, rows: int, like: np.ndarray) -> ET.Element:
    item = ET.Element(
        "DataItem",
        Dimensions=" ".join(map(str, (rows, *like.shape[1:]))),
        DataType="Float" if like.dtype.kind == "f" else "Int",
        Precision="8",
        Format="HDF",
    )
    item.text = address
    return item
