"""The formats that are read. A new one is a module in ``formats`` and a line here.

A reader is named as ``module.Class``, and imported only when a file is offered to it.
"""

from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import ArrayKeys
from hpc_mcgms.io.readers.protocols import FieldReader, MeshReader, Request
from hpc_mcgms.io.readers.text import suffix

FIELD_READERS = [
    "archives.Archive",
    "npy.Npy",
    "npy.Npz",
    "slices.Slices",
    "tiff.Tiff",
    "pictures.Pictures",
    "matlab.Matlab",
    "netcdf.ClassicNetcdf",
    "hdf5.Hdf5",
    "xdmf_field.XdmfField",
    "vtk_field.VtkField",
    "metaimage.MetaImage",
    "nrrd.Nrrd",
    "amira.Amira",
    "raw_headers.OpenQvis",
    "raw_headers.VolumeGraphics",
    "raw_headers.VolumeInfo",
    "raw.Raw",
    "esri.AsciiGrid",
    "gslib.Gslib",
    "eclipse.Grdecl",
]
"""Each is a ``FieldReader``. The first that claims a file reads it."""

OTHER_FILES = "table.Table"
"""Reads what no format claims."""

MESH_READERS = [
    "gmsh_mesh.GmshMesh",
    "gmsh_mesh.GmshGeometry",
    "xdmf_mesh.XdmfMesh",
    "vtk_mesh.VtkMesh",
]
"""Each is a ``MeshReader``."""

FORMAT_KEYS = ("keyword", "column", "dtype", "decimal", "layout")
"""The keys that only some formats take."""


@cache
def load(name: str) -> Any:
    """The reader of this name."""
    module, _, reader = name.rpartition(".")
    return getattr(import_module(f"{__package__}.formats.{module}"), reader)()


def field_reader(path: Path, keys: ArrayKeys) -> FieldReader | None:
    """The format that claims a file, if any. It may look into the file."""
    return next((reader for reader in map(load, FIELD_READERS) if reader.claims(path, keys)), None)


def check_keys(reader: FieldReader, request: Request) -> None:
    """Refuse a key that only other formats take."""
    for key in FORMAT_KEYS:
        if key not in reader.keys and getattr(request.keys, key) is not None:
            raise InputError(
                f"{request.name}.{key} has no meaning for this format ({reader.name}). Remove it."
            )


def mesh_reader(path: Path) -> MeshReader | None:
    """The format of unstructured meshes that has this file's extension, if any."""
    if load("archives.Archive").claims(path):
        return None
    readers = map(load, MESH_READERS)
    return next((reader for reader in readers if suffix(path) in reader.suffixes), None)


def has_known_suffix(path: Path) -> bool:
    """Whether a file's extension is that of an array, an image or a mesh."""
    readers = map(load, [*FIELD_READERS, *MESH_READERS])
    return any(suffix(path) in r.suffixes for r in readers if r is not load("eclipse.Grdecl"))


def has_deck_suffix(path: Path) -> bool:
    """Whether it is that of a reservoir grid."""
    return suffix(path) in load("eclipse.Grdecl").suffixes
