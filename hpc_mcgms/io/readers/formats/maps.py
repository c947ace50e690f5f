"""A raster's place on a map, and the files in which GIS programs describe a raster beside it."""

import xml.etree.ElementTree as ET
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.field import Field, Packing
from hpc_mcgms.io.readers.text import read_numbers, read_text, reading
from hpc_mcgms.parallel import log


def placed(found: Field, transform: np.ndarray) -> Field:
    """A picture whose pixels have their corners at ``transform @ (column, row, 1)``."""
    along, corner = transform[:, :2], transform[:, 2]
    cells = np.array(found.shape[::-1])
    size = np.linalg.norm(along, axis=0) * cells
    if not (np.isfinite(transform).all() and size.all()):
        raise InputError(f"{found.source} has pixels without a size on its map. Export it again.")
    found = replace(found, size=tuple(size.tolist()))
    if along[0, 1] or along[1, 0]:
        log.warning("%s is rotated on the map; x and y run along its own sides.", found.source)
        return found
    data = found.data[:: 1 if along[1, 1] < 0 else -1, :: 1 if along[0, 0] > 0 else -1]
    origin = np.minimum(corner, corner + along @ cells)
    backwards = tuple(axis for axis in range(2) if along[axis, axis] < 0)
    return replace(found, data=data, origin=tuple(origin.tolist()), backwards=backwards)


def one_packing(path: Path, of_bands: Iterable[Packing]) -> Packing:
    """That of all the bands in use."""
    first, *others = of_bands
    if any(repr(other) != repr(first) for other in others):  # The mark for no data may be NaN.
        raise InputError(f"{path} has bands with different scales. Use gdal_translate -unscale.")
    return first


def with_side_files(path: Path, found: Field, bands: list[int]) -> Field:
    """Apply GDAL's ``NAME.aux.xml``; and a world file, such as ``.tfw``, if nothing places it."""
    transform = None
    record = path.with_name(f"{path.name}.aux.xml")
    if record.is_file():
        with reading(record, "GDAL's record of a raster"):
            root = ET.fromstring(read_text(record).lstrip())
            packings = (_packing(root, band, found.packing) for band in bands)
            found = replace(found, packing=one_packing(path, packings))
            if numbers := root.findtext("GeoTransform"):
                transform = np.array(numbers.split(","), float).reshape(2, 3)[:, [1, 2, 0]]
    if len(found.shape) != 2 or found.origin is not None:
        return found
    transform = _world_file(path) if transform is None else transform
    return found if transform is None else placed(found, transform)


def _packing(root: ET.Element, band: int, own: Packing) -> Packing:
    def given(key: str) -> str | None:
        return root.findtext(f"PAMRasterBand[@band='{band + 1}']/{key}")

    mark = given("NoDataValue")
    scale, offset = float(given("Scale") or own.scale), float(given("Offset") or own.offset)
    return Packing(scale, offset, (float(mark),) if mark else own.missing)


def _world_file(path: Path) -> np.ndarray | None:
    """The transform in a world file, which gives the centre of the first pixel."""
    own = path.suffix
    last = "W" if own.isupper() else "w"
    files = (path.with_suffix(end) for end in (own[:2] + own[-1] + last, own + last, ".wld"))
    file = next((file for file in files if file.is_file()), None)
    if file is None:
        return None
    with reading(file, "a world file"):
        transform = read_numbers(file, read_text(file)).reshape(3, 2).T
    transform[:, 2] -= transform[:, :2] @ (0.5, 0.5)
    return transform
