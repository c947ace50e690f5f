"""What a TIFF file says of its voxels' size, its place on a map, and the meaning of its numbers."""

import xml.etree.ElementTree as ET
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.axes import INCH, metres, warn_of_degrees
from hpc_mcgms.io.readers.field import Field, Packing
from hpc_mcgms.io.readers.formats import maps
from hpc_mcgms.io.readers.protocols import Request
from hpc_mcgms.io.readers.volumes.geometry import size_is_given
from hpc_mcgms.io.readers.volumes.header import unit_of
from hpc_mcgms.parallel import log

_RESOLUTION_UNITS = {2: INCH, 3: 1e-2, 4: 1e-3, 5: 1e-6}
"""In metres, by the tag ResolutionUnit."""

_DEFAULT_DPI = (1, 72, 96, 100, 150, 300)
"""What drawing and plotting programs write when nothing was measured."""

_STRAIGHT_LINE = 0
"""The one of ImageJ's calibration functions that is a scale and an offset."""

_GEOGRAPHIC, _PIXEL_IS_POINT = 2, 2
"""Values of GeoTIFF's keys for the type of model and of raster."""


def steps(path: Path, file: Any, shape: tuple[int, ...]) -> tuple[float, ...] | None:
    """A voxel's lengths along x, y(, z), in metres if their unit is named; None if not given.

    That along z is left out where the file does not give it.
    """
    found = _ome_steps(path, file) or _imagej_steps(path, file) or _resolution(file, shape)
    if found is None or not all(0 < step < np.inf for step in found):
        return None
    return found


def _in_metres(path: Path, unit: str) -> float:
    return unit_of(path, unit) or 1.0


def _ome_steps(path: Path, file: Any) -> tuple[float, ...] | None:
    page = file.pages.first
    record = ET.fromstring(page.description).find(".//{*}Pixels") if page.is_ome else None
    given = {} if record is None else record.attrib
    found = {
        axis: float(given[key]) * _in_metres(path, given.get(f"{key}Unit", "um"))
        for axis in "XYZ"
        if (key := f"PhysicalSize{axis}") in given
    }
    axes = "XYZ" if "Z" in found else "XY"
    return tuple(found.get(axis, found["X"]) for axis in axes) if "X" in found else None


def _imagej_steps(path: Path, file: Any) -> tuple[float, ...] | None:
    """ImageJ counts pixels to its own unit.

    It leaves out a spacing of 1, but so does a program that was never told the spacing. Square
    pixels are then more likely the faces of cubes.
    """
    given = file.imagej_metadata or {}
    if "unit" not in given and "spacing" not in given:
        return None
    x, y = (1 / (count or 1) for count in file.pages.first.resolution)
    is_stack = given.get("images", 1) > 1
    lengths = (x, y, abs(float(given.get("spacing", 1 if is_stack else x))))
    unit = str(given.get("unit", ""))
    if lengths == (1, 1, 1) and metres(unit) is None:
        return None
    units = (unit, str(given.get("yunit", unit)), str(given.get("zunit", unit)))
    scales = {name: _in_metres(path, name) for name in set(units)}
    found = tuple(length * scales[name] for length, name in zip(lengths, units, strict=True))
    is_open = not is_stack or (found[0] == found[1] != found[2] and "zunit" not in given)
    return found[:2] if is_open and "spacing" not in given else found


def names_unit(file: Any) -> bool:
    """Whether ``steps`` gives metres."""
    imagej = file.imagej_metadata or {}
    if file.pages.first.is_ome and "PhysicalSizeX" in file.pages.first.description:
        return True
    if "unit" in imagej or "spacing" in imagej:
        return metres(str(imagej.get("unit", ""))) is not None
    return file.pages.first.resolutionunit in _RESOLUTION_UNITS


def warn_of_slice_distance(request: Request, file: Any, steps: tuple[float, ...] | None) -> None:
    """Say what is assumed for a stack that gives its pixels' size, and not its slices' distance."""
    imagej = file.imagej_metadata or {}
    lacks_spacing = "unit" in imagej and "spacing" not in imagej
    if steps is None or size_is_given(request) or request.keys.layer:
        return
    if len(steps) == 2:
        assumed = "a pixel's width"
        if lacks_spacing and imagej.get("images", 1) > 1:
            assumed += f" (Fiji would show 1 {imagej['unit']})"
    elif lacks_spacing and len(set(steps)) > 1:
        assumed = f"1 {imagej.get('zunit', imagej['unit'])}, as in Fiji"
    else:
        return
    log.warning(
        "%s does not give the distance between its slices, which is assumed to be %s. To set it, "
        "give mesh.pixel_size or --pixel-size, with one length or one for each axis.",
        *(request.path, assumed),
    )


def _resolution(file: Any, shape: tuple[int, ...]) -> tuple[float, ...] | None:
    page = file.pages.first
    x, y = page.resolution
    unit = _RESOLUTION_UNITS.get(page.resolutionunit)
    if "XResolution" not in page.tags or not (x and y):
        return None
    if x == y and (unit is None or x == 1 or round(x / unit * INCH) in _DEFAULT_DPI):
        return None
    if unit is None:  # Only the ratio is given, so the longest side is 1.
        unit = 1 / max(n / count for n, count in zip(shape[::-1], (x, y, x), strict=False))
    return unit / x, unit / y


def packing(path: Path, file: Any, bands: list[int]) -> Packing:
    """The calibration by ImageJ, or GDAL's scale, offset and no-data value of these bands."""
    imagej, tags = file.imagej_metadata or {}, file.pages.first.tags
    if "cf" in imagej:
        if imagej["cf"] != _STRAIGHT_LINE:
            raise InputError(
                f"{path} has a calibration that is no straight line. Convert it to 32 bits in "
                "Fiji, which applies it."
            )
        return Packing(float(imagej.get("c1", 1)), float(imagej.get("c0", 0)))
    items = ET.fromstring(tags.valueof("GDAL_METADATA") or "<none/>")
    given = {(item.get("role"), item.get("sample", "0")): item.text for item in items}
    mark = tags.valueof("GDAL_NODATA")
    missing = (float(mark.replace(",", ".")),) if mark else ()

    def of_band(band: str) -> Packing:
        scale, offset = given.get(("scale", band)), given.get(("offset", band))
        return Packing(float(scale or 1), float(offset or 0), missing)

    return maps.one_packing(path, (of_band(str(band)) for band in bands))


def on_the_map(path: Path, file: Any, found: Field) -> Field:
    """Give a field the size, the origin and the directions that GeoTIFF's tags give its pixels."""
    tags = file.pages.first.tags
    matrix, scale = tags.valueof("ModelTransformationTag"), tags.valueof("ModelPixelScaleTag")
    if len(found.shape) != 2 or (matrix is None and scale is None):
        return found
    keys = file.geotiff_metadata or {}
    if keys.get("GTModelTypeGeoKey") == _GEOGRAPHIC:
        warn_of_degrees(path)
    if matrix is not None:
        transform = np.reshape(matrix, (4, 4))[:2, [0, 1, 3]]
    else:
        tie = np.ravel(tags.valueof("ModelTiepointTag", (0, 0, 0, 0, 0)))
        along = np.diag([scale[0], -scale[1]])
        transform = np.column_stack([along, tie[3:5] - along @ tie[:2]])
    if keys.get("GTRasterTypeGeoKey") == _PIXEL_IS_POINT:
        transform[:, 2] -= transform[:, :2] @ (0.5, 0.5)
    found = maps.placed(found, transform)
    is_placed = matrix is not None or "ModelTiepointTag" in tags
    return found if is_placed else replace(found, origin=None)
