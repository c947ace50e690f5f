"""The attributes by which HDF5, netCDF and xarray describe an array: the CF conventions."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpc_mcgms.io.readers.axes import Axis, X, Y, Z, metres, named, role_of
from hpc_mcgms.io.readers.field import Packing
from hpc_mcgms.parallel import log

NETCDF_FILL = 9.969209968386869e36
"""What netCDF puts in floating-point cells that were never written, unless told otherwise."""

BY_PRODUCTS = ("md5_checksum", "data_histogram")
"""Variables that ANU's tomography software, Mango, writes beside a volume."""

_MANGO_UNSIGNED = ("tomo", "segmented")
"""Its volumes of unsigned values, which classic netCDF can only store as signed."""

_VOXEL_SIZES = ("voxel_size_xyz", "voxel_size", "pixel_size")
_VOXEL_UNITS = ("voxel_unit", "voxel_units", "voxel_size_unit", "voxel_size_units", "pixel_unit")


def text_of(value: Any) -> str:
    """An attribute as text, however it is stored."""
    if isinstance(value, np.ndarray):
        return " ".join(text_of(entry) for entry in value.ravel())
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def axis(name: str, attributes: Mapping[str, Any], coordinates: Any) -> Axis:
    """An axis with the attributes and the values of its coordinate variable, if it has one."""
    found = named(name)
    centres = None
    if coordinates is not None and np.asarray(coordinates).dtype.kind in "iuf":
        centres = packing(attributes)._replace(valid=None).unpack(np.asarray(coordinates))
    positive = text_of(attributes.get("positive", "")).lower()
    return Axis(
        text_of(attributes.get("axis", found.name)).lower(),
        centres,
        text_of(attributes.get("units", found.unit)),
        positive == "down" if positive else found.down,
    )


def packing(attributes: Mapping[str, Any], fill: float | None = None) -> Packing:
    """A variable's scale, offset and no-data values; ``fill`` is one that need not be declared."""

    def numbers(*names: str) -> list[float]:
        # By way of their digits, so that 0.01 in single precision stays 0.01.
        given = [attributes[name] for name in names if name in attributes]
        return [float(text_of(number)) for value in given for number in np.ravel(value)]

    missing = numbers("_FillValue", "missing_value", "nodata", "NoDataValue")
    lower = numbers("valid_min") or numbers("valid_range")[:1]
    upper = numbers("valid_max") or numbers("valid_range")[1:]
    valid = ((lower or [-np.inf])[0], (upper or [np.inf])[0]) if lower or upper else None
    return Packing(
        (numbers("scale_factor") or [1.0])[0],
        (numbers("add_offset") or [0.0])[0],
        tuple(missing or ([fill] if fill else [])),
        valid,
    )


def meant_type(name: str, dtype: np.dtype, attributes: Mapping[str, Any]) -> np.dtype:
    """A variable's type, which is unsigned if its attributes, or its file's, say so."""
    is_mango = "voxel_size_xyz" in attributes and name in _MANGO_UNSIGNED
    said = text_of(attributes.get("_Unsigned", is_mango)).lower()
    return np.dtype(dtype.str.replace("i", "u")) if said == "true" else dtype


def for_type(packing: Packing, stored: np.dtype, meant: np.dtype) -> Packing:
    """The packing of values of a ``meant_type``, whose marks were stored as signed too."""
    if stored == meant:
        return packing

    def wrapped(mark: float) -> float:
        return mark + 256**meant.itemsize if -np.inf < mark < 0 else mark

    valid = packing.valid
    if valid and valid[1] < 0:
        valid = (wrapped(valid[0]), wrapped(valid[1]))
    return packing._replace(missing=tuple(map(wrapped, packing.missing)), valid=valid)


def with_voxel_size(
    source: object, axes: Sequence[Axis], attributes: Mapping[str, Any]
) -> list[Axis]:
    """The axes with the voxel size that the attributes of a variable or of its file give.

    Mango's ``voxel_size_xyz`` has an edge for each axis. Under other names, which leave the order
    open, the voxels must be cubes. All need a unit of length.
    """
    key = next((key for key in _VOXEL_SIZES if key in attributes), None)
    if key is None:
        return list(axes)
    unit = next((text_of(attributes[key]) for key in _VOXEL_UNITS if key in attributes), "")
    words = re.findall(r"[\d.]+(?:[eE][-+]?\d+)?", text_of(attributes[key]))
    steps = [float(word) for word in words]
    if len(set(steps)) == 1:
        steps = steps[:1] * 3
    elif key != "voxel_size_xyz":
        steps = []
    if len(steps) != 3 or not (min(steps) > 0 and metres(unit)):
        log.warning("%s: its %s is not used, since it has no clear unit or order.", source, key)
        return list(axes)
    named_axes = [a._replace(name=re.sub(r".*_([xyz])dim$", r"\1", a.name)) for a in axes]
    if len(axes) <= 3 and all(role_of(axis.name) is None for axis in named_axes):
        named_axes = [a._replace(name=n) for a, n in zip(axes, "zyx"[-len(axes) :], strict=True)]
    by_role = dict(zip((X, Y, Z), steps, strict=True))
    return [
        axis._replace(step=by_role[role], unit=unit)
        if (role := role_of(axis.name)) in by_role and axis.centres is None
        else axis
        for axis in named_axes
    ]


def warn_of_other_blocks(source: object, slices: int, attributes: Mapping[str, Any]) -> None:
    """Mango cuts a large volume into files of some slices each."""
    total = text_of(attributes.get("zdim_total", ""))
    if total.isdecimal() and int(total) > slices:
        log.warning("%s holds only %d of its scan's %s slices.", source, slices, total)
