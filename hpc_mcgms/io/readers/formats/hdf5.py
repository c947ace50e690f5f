"""HDF5, with what netCDF-4, NeXus, MATLAB, Octave, Fiji and ilastik say about a dataset."""

import json
import re
from collections import ChainMap
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers import conventions
from hpc_mcgms.io.readers.arrays import Dataset, Turned, hdf5_file, open_hdf5
from hpc_mcgms.io.readers.axes import Axis, arrange, role_of
from hpc_mcgms.io.readers.conventions import text_of
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.formats.matlab import as_in_matlab
from hpc_mcgms.io.readers.protocols import FieldReader, Request
from hpc_mcgms.io.readers.text import reading, suffix

_AXIS_LISTS = ("axes", "dims", "dimensions", "axis_order", "_ARRAY_DIMENSIONS")
"""Attributes, of a dataset or of its group, in which programs list its axes."""

_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"


class Hdf5(FieldReader):
    """A dataset. netCDF-4 and MATLAB 7.3 are HDF5 too."""

    name = "HDF5"
    suffixes = (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".nc", ".nc4", ".mat")
    keys = ("keyword", "column")

    def in_parts(self, path: Path) -> bool:
        """Always."""
        return True

    def open(self, request: Request) -> Field:
        """The dataset that is asked for, or the only one."""
        path, name = request.path, request.keyword
        if name and suffix(path) == ".mat":
            name = name.replace(".", "/")  # A struct is a group.
        data = open_hdf5(path, name)
        with reading(path, "HDF5"), hdf5_file(path) as file:
            dataset, group = file[data.name], file[data.name.rpartition("/")[0] or "/"]
            if "MATLAB_class" in dataset.attrs or "OCTAVE_NEW_FORMAT" in group.attrs:
                return _by_columns(data, text_of(dataset.attrs.get("MATLAB_class", "double")))
            if "MATLAB_sparse" in group.attrs:
                raise InputError(f"{path} holds a sparse matrix. Save full() of it.")
            attributes = ChainMap(dataset.attrs, group.attrs, file.attrs)
            name = data.name.rpartition("/")[2]
            data.dtype = conventions.meant_type(name, data.dtype, attributes)
            axes = _axes(dataset, group)
            if all(axis.step is None for axis in axes):
                axes = conventions.with_voxel_size(path, axes, attributes)
            conventions.warn_of_other_blocks(path, (*data.shape, 1)[0], attributes)
            found = arrange(str(path), data, data.shape, axes)
            fill = conventions.NETCDF_FILL if "DIMENSION_LIST" in dataset.attrs else None
            packing = conventions.packing(dataset.attrs, fill)
            return replace(found, packing=conventions.for_type(packing, dataset.dtype, data.dtype))


def _by_columns(data: Dataset, kind: str) -> Field:
    """MATLAB stores the first index fastest, so HDF5 shows its arrays transposed."""
    if not re.fullmatch(r"double|single|logical|u?int\d+", kind):
        raise InputError(f"{data.path}: {data.name} is of the class {kind}. Name a numeric array.")
    turned = Turned(data, data.shape, range(len(data.shape))[::-1], ())
    return replace(as_in_matlab(data.path, turned, data.shape[::-1]), boolean=kind == "logical")


def _axes(dataset: Any, group: Any) -> list[Axis]:
    """What the labels, the dimension scales and the attributes say of each axis."""
    names = _listed_names(dataset, group)
    microns = np.ravel(dataset.attrs.get("element_size_um", ())).tolist()
    if microns and not any(names):
        names = [*["?"] * dataset.ndim, "z", "y", "x"][-dataset.ndim :]
    steps = dict(zip("xyz", microns[::-1], strict=False))
    axes = []
    for name, dimension, length in zip(names, dataset.dims, dataset.shape, strict=True):
        name = dimension.label or name
        scale: Any = dimension[0] if len(dimension) else group.get(name) if name else None
        if getattr(scale, "shape", None) != (length,):
            axis = conventions.axis(name, {}, None)
        else:
            title = text_of(scale.attrs.get("NAME", ""))
            known = [n for n in (name, title, scale.name.rpartition("/")[2]) if n]
            name = next((n for n in known if role_of(n.lower()) is not None), known[-1])
            values = None if title.startswith(_NO_VARIABLE) else scale[()]
            axis = conventions.axis(name, scale.attrs, values)
        if axis.centres is None and axis.name in steps:
            axis = axis._replace(step=steps[axis.name], unit="um")
        axes.append(axis)
    return axes


def _listed_names(dataset: Any, group: Any) -> list[str]:
    """The axes' names from an attribute such as ``"zyx"``, ``"x:y"`` or ilastik's ``axistags``."""
    lists = [
        owner.attrs[key] for owner in (dataset, group) for key in _AXIS_LISTS if key in owner.attrs
    ]
    candidates = [re.findall(r"[\w.]+", text_of(value)) for value in lists]
    if "axistags" in dataset.attrs:
        tags = json.loads(text_of(dataset.attrs["axistags"]))
        candidates.insert(0, [axis["key"] for axis in tags["axes"]])
    for words in candidates:
        names = list(words[0]) if len(words) == 1 < dataset.ndim else words
        if len(names) == dataset.ndim:
            return names
    return [""] * dataset.ndim
