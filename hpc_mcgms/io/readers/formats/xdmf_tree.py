"""The grids of an XDMF file, and the arrays that they point to."""

import xml.etree.ElementTree as ET
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.arrays import Stored, open_hdf5
from hpc_mcgms.io.readers.mapping import mapped
from hpc_mcgms.io.readers.text import plain_numbers, read_text, reading

SUFFIXES = (".xdmf", ".xmf", ".xdmf2", ".xmf2", ".xdmf3", ".xmf3")

SHAPES = {
    "polyvertex": (0, 1),
    "polyline": (1, 2),
    "edge": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "hexahedron": (3, 8),
}
"""The dimension and the number of corners of each type of element."""

_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


@dataclass
class _Rows:
    """A flat array, of which rows can be read."""

    flat: Stored
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        width = self.shape[1]
        return self.flat[rows.start * width : rows.stop * width].reshape(-1, width)


class Grid(NamedTuple):
    """Elements of one type with their attributes.

    Attributes:
        path: The file.
        topology: Its own, or else the file's first.
        geometry: Its own, or else the file's first, if the file has any.
        attributes: Its attributes.
        is_later: It is a later step of a time series.
        is_tags: It has elements of its own on another grid's points, as DOLFINx's tags have.
    """

    path: Path
    topology: ET.Element
    geometry: ET.Element | None
    attributes: list[ET.Element]
    is_later: bool
    is_tags: bool

    @property
    def kind(self) -> str:
        """The type of its topology."""
        return self.topology.get("TopologyType") or self.topology.get("Type") or ""

    @property
    def is_voxels(self) -> bool:
        """Whether it is a box whose cells are not listed."""
        return self.kind.lower().endswith("rectmesh")

    @property
    def shape(self) -> str:
        """Its key in ``SHAPES``."""
        shape = self.kind.lower().partition("_")[0]
        if shape not in SHAPES:
            raise InputError(
                f"{self.path} has a topology of the type '{self.kind}'. Write cells of one type, "
                "and list a file with tagged facets in mesh.tags; or name the Gmsh file itself."
            )
        return shape

    def centred(self, centre: str) -> dict[str, ET.Element]:
        """Its attributes on ``"cell"`` or ``"node"``, by name."""
        chosen = (a for a in self.attributes if a.get("Center", "Node").lower() == centre)
        return {attribute.get("Name", ""): attribute for attribute in chosen}

    def nodes(self) -> Stored:
        """(m, k) the points of each element."""
        if int(self.topology.get("BaseOffset", 0)) or self.topology.get("Order"):
            raise InputError(f"{self.path} has a BaseOffset or an Order. Write it without them.")
        width = self.topology.get("NodesPerElement") or self.kind.partition("_")[2]
        return _in_rows(
            array_of(self.path, self.topology), int(width or 0) or SHAPES[self.shape][1]
        )

    def points(self) -> Stored:
        """(n, 2 or 3) the coordinates."""
        if self.geometry is None:
            raise InputError(f"{self.path} has no points. Write the mesh into it too.")
        kind = (self.geometry.get("GeometryType") or self.geometry.get("Type") or "XYZ").upper()
        points = _in_rows(array_of(self.path, self.geometry), len(kind))
        if kind not in ("XY", "XYZ") or points.shape[1] not in (2, 3):
            raise ValueError("its geometry is neither XY nor XYZ")
        return points


def _in_rows(array: Stored, width: int) -> Stored:
    if len(array.shape) > 2 or not prod(array.shape):
        raise ValueError(f"an array of points or of elements has the shape {array.shape}")
    if len(array.shape) == 2:
        return array
    return _Rows(array, (array.shape[0] // width, width), array.dtype)


def read_grids(path: Path) -> list[Grid]:
    """The grids of a file. The first is its mesh."""
    text = read_text(path)
    if "<!ENTITY" in text:
        raise InputError(f"{path} declares XML entities. Write them out in full.")
    with reading(path, "XDMF"):
        root = ET.fromstring(text.lstrip())
        _resolve_references(root)
        topology, geometry = root.find(".//Topology"), root.find(".//Geometry")
        if topology is None:
            raise ValueError("it has no Topology")
        series = root.iterfind(".//Grid[@CollectionType='Temporal']")
        later = {g for steps in series for step in steps.findall("Grid")[1:] for g in step.iter()}
        grids = []
        for element in (grid for grid in root.iter("Grid") if grid.find("Grid") is None):
            cells, points = element.find("Topology"), element.find("Geometry")
            grids.append(
                Grid(
                    path,
                    topology if cells is None else cells,
                    geometry if points is None else points,
                    element.findall("Attribute"),
                    element in later,
                    cells is not None and points is None,
                )
            )
        if len({address(grid.geometry) for grid in grids if not grid.is_later}) != 1:
            raise InputError(f"{path} holds several sets of points. Write one mesh to a file.")
        return grids


def _resolve_references(root: ET.Element) -> None:
    """Make each element that refers to another by its path a copy of that one."""
    for element in root.findall(".//*[@Reference]"):
        reference = element.attrib["Reference"]
        place = (element.text or "").strip() if reference == "XML" else reference
        target = root.find("." + place.removeprefix("/Xdmf"))
        if target is None or target.get("Reference") or target.find(".//*[@Reference]") is not None:
            raise ValueError(f"its reference to {place[:60]} leads to no plain element")
        element.attrib, element.text, element[:] = target.attrib, target.text, list(target)


def address(parent: ET.Element | None) -> tuple[str, ...]:
    """Equal for two elements that hold, or point to, the same arrays."""
    items = [] if parent is None else parent.iter("DataItem")
    return tuple((item.text or "").strip() + item.get("Seek", "") for item in items)


def array_of(path: Path, parent: ET.Element, place: int = 0) -> Stored:
    """The array of one of an element's data items."""
    items = parent.findall("DataItem")[place:]
    if not items or (items[0].get("ItemType") or items[0].get("Type", "Uniform")) != "Uniform":
        raise ValueError(f"its {parent.tag} is not a plain DataItem")
    item = items[0]
    text, form = (item.text or "").strip(), item.get("Format", "XML").upper()
    if form == "HDF":
        file, _, name = text.rpartition(":")
        return open_hdf5(path.parent / file.strip(), name.strip())
    shape = tuple(int(n) for n in item.get("Dimensions", "-1").split())
    number = (item.get("DataType") or item.get("NumberType") or "Float").lower()
    if form == "XML":
        values = np.array(plain_numbers(text).split(), float).reshape(shape)
        is_whole = _NUMBER_TYPES.get(number, "f") != "f" and (values == np.rint(values)).all()
        return values.astype(np.int64) if is_whole else values
    if form != "BINARY" or item.get("Compression", "Raw") != "Raw":
        raise ValueError(f"the format {form} is not supported; use HDF")
    order = ">" if item.get("Endian", "").lower() == "big" else "<"
    size = 1 if number.endswith("char") else int(item.get("Precision", 4))
    with reading(path.parent / text, f"the binary data of {path.name}"):
        kind = np.dtype(f"{order}{_NUMBER_TYPES[number]}{size}")
        return mapped(path.parent / text, kind, int(item.get("Seek", 0)), shape)
