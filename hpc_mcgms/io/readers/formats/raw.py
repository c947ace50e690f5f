"""Voxels with no header of their own. One beside them, or their file's name, may describe them."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from math import prod
from pathlib import Path

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import ArrayKeys
from hpc_mcgms.io.readers import limits
from hpc_mcgms.io.readers.arrays import Stored
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.fitting import by
from hpc_mcgms.io.readers.formats.raw_headers import HEADER_SUFFIXES, RAW_SUFFIXES
from hpc_mcgms.io.readers.mapping import mapped
from hpc_mcgms.io.readers.protocols import FieldReader, Request
from hpc_mcgms.io.readers.text import (
    is_binary,
    is_compressed,
    plain_name,
    read_bytes,
    reading,
    suffix,
)
from hpc_mcgms.io.readers.volumes.geometry import as_field, in_file_order
from hpc_mcgms.io.readers.volumes.header import VoxelHeader
from hpc_mcgms.io.readers.volumes.names import NameFacts, read_name
from hpc_mcgms.io.readers.volumes.reader import header_of
from hpc_mcgms.io.readers.volumes.values import is_mapped, layout, read_values
from hpc_mcgms.parallel import log

_RUNS, _RUN_LENGTH = 32, 512
"""The byte order is judged by so many runs of so many values, spread over the file."""

_ROUGHER = 16
"""Whole numbers in the wrong byte order jump up to 256 times as far from cell to cell."""

_MOST_HEADERS = 200
"""Of those with other names that are searched for one that names a raw file."""

_WIDEST = 8
"""The bytes of the widest type."""


class Raw(FieldReader):
    """Bytes by default, and little-endian unless ``dtype`` starts with ``>``."""

    name = "raw"
    suffixes = (".raw", ".bin", ".vol")
    keys = ("dtype",)

    def claims(self, path: Path, keys: ArrayKeys) -> bool:
        """By its extension; if tables go by that too, only if it is no text."""
        end = suffix(path)
        may_be = end in RAW_SUFFIXES or re.match(r"$|\.\d|\.raw", end) or keys.dtype
        return end in (".raw", ".bin") or bool(may_be and is_binary(path))

    def in_parts(self, path: Path) -> bool:
        """Unless it is compressed, the file is mapped into memory."""
        header = _header_beside(path, strict=False)
        return is_mapped(header) if header else not is_compressed(path)

    def open(self, request: Request) -> Field:
        """The values, in the shape that the case, a header or the file's name gives."""
        path, dtype = request.path, request.keys.dtype
        with reading(path, "raw values"):
            header = _header_beside(path, strict=not request.expected.counts)
        if header is None:
            return _by_name(request)
        header = replace(header, dtype=np.dtype(dtype)) if dtype else header
        try:
            data = read_values(header)
        except InputError:
            if prod(header.cells) in request.expected.counts or not request.expected.counts:
                raise
            log.warning("%s does not fit %s, and is passed over.", header.path.name, path)
            return _by_name(request)
        log.info("%s is described by %s.", path, header.path.name)
        if _is_list(request, prod(header.cells)):
            return Field(str(path), data, (prod(header.cells),), header.width)
        if cells := _cells_of_case(request, header.cells, header.path.name):
            header = replace(header, cells=in_file_order(request, cells), directions=None)
        return as_field(request, header, data)


def _header_beside(path: Path, *, strict: bool) -> VoxelHeader | None:
    """The header in a file's folder that names it. If ``strict``, one of its name must be sound."""
    stem = Path(plain_name(path)).stem.casefold()
    others = sorted(file for file in path.parent.glob("*") if suffix(file) in HEADER_SUFFIXES)
    own = [file for file in others if file.name.casefold().startswith(f"{stem}.")]
    foreign = (file for file in others if file not in own and suffix(file) != ".txt")

    def describing(files: Iterator[Path], strict: bool) -> list[VoxelHeader]:
        headers = (header_of(file, strict=strict) for file in files if file != path)
        return [header for header in headers if header and header.files == (path,)]

    found = describing(iter(own), False) or describing(islice(foreign, _MOST_HEADERS), False)
    if not found and strict and read_name(path).cells is None:
        describing(iter(own), True)
    if len({(header.cells, header.skip) for header in found}) > 1:
        if not strict:
            return None
        names = " and ".join(header.path.name for header in found)
        raise InputError(f"{names} give {path} different shapes. Name the right one as the file.")
    return next((header for header in found if header.steps), found[0] if found else None)


def _by_name(request: Request) -> Field:
    """The field of a file that has no header."""
    path, counts = request.path, request.expected.counts
    name = read_name(path)
    with reading(path, "raw values"):
        content = read_bytes(path) if is_compressed(path) else None
        size = path.stat().st_size if content is None else len(content)
    dtype = _number_type(request, name, size)
    cells = _cells_in_name(name, size, dtype)
    if cells is None and not counts:
        cells = name.cells or _refuse_shapeless(request, size, dtype)
    if cells:  # This refuses a name that does not fit the file.
        header = VoxelHeader(path, cells, dtype, (path,))
        dtype, _ = layout(header, path, prod(cells), size)
    dtype = dtype or np.dtype("uint8")
    with reading(path, f"raw {dtype} values"):
        count, rest = divmod(size, dtype.itemsize)
        if rest and not cells:
            raise ValueError(f"its {size:,} bytes are no whole number of them")
        count = prod(cells) if cells else count
        data = (
            mapped(path, dtype, 0, (count,))
            if content is None
            else np.frombuffer(content, dtype, count)
        )
    if dtype.itemsize > 1 and count > 1:
        _check_byte_order(request, data)
    return shaped(request, Field(str(path), data, (count,), 1, hint=" Check its dtype too."), cells)


def shaped(request: Request, found: Field, cells: tuple[int, ...] | None) -> Field:
    """A flat list with the voxel size in its file's name, and the ``cells`` that are there."""
    path, (count,) = request.path, found.shape
    if _is_list(request, count):
        return found
    if cells:
        if not request.expected.cells:
            log.info("%s: its name gives %s voxels of %s.", path, by(cells), found.data.dtype.name)
        cells = _cells_of_case(request, cells, "its name") or cells
    elif (name := read_name(path)).steps and not name.cells:
        cells = _cells_of_case(request, (count,), None)
    if cells is None:
        return found
    header = VoxelHeader(path, in_file_order(request, cells), found.data.dtype, (path,))
    return as_field(request, header, found.data)


def _number_type(request: Request, name: NameFacts, size: int) -> np.dtype | None:
    """The case's type or the name's; None if the file's size must tell it.

    A byte for each voxel overrules the name, which a segmented scan may keep from its grey one.
    """
    counts = request.expected.counts
    is_wide = name.dtype is None or name.dtype.itemsize > 1
    are_bytes = size in counts or (is_wide and name.cells and size == prod(name.cells))
    are_layers = counts and request.keys.layer and name.dtype is None
    if request.keys.dtype or are_bytes or are_layers:
        return np.dtype(request.keys.dtype or "uint8")
    return name.dtype


def _cells_in_name(name: NameFacts, size: int, dtype: np.dtype | None) -> tuple[int, ...] | None:
    """The shape in a name that fits a file of this size, if any."""
    itemsize = dtype.itemsize if dtype else 1
    shapes = [name.cells, *name.guesses] if name.cells else name.guesses
    if fitting := [cells for cells in shapes if prod(cells) * itemsize == size]:
        return fitting[0]
    if name.cells is None or size % (prod(name.cells) * itemsize):
        return None
    times = size // (prod(name.cells) * itemsize)
    if dtype is None and times in (2, 4, _WIDEST):
        return name.cells
    return (*name.cells, times) if len(name.cells) == 2 else None


def _refuse_shapeless(request: Request, size: int, dtype: np.dtype | None) -> tuple[int, ...]:
    count = size // (dtype.itemsize if dtype else 1)
    edge = round(count ** (1 / 3))
    cube = f" Its {count:,} values would fill a cube of {edge}." * (edge**3 == count)
    raise InputError(
        f"{request.path} is a flat list: neither its name nor a header beside it gives its shape. "
        f"Give mesh.cells or --cells along x, y and z, and dtype unless it holds bytes.{cube}"
    )


def _is_list(request: Request, count: int) -> bool:
    """Whether so many values are one for each cell of a mesh that is no box."""
    return not request.expected.cells and count == request.expected.count


def _cells_of_case(
    request: Request, said: tuple[int, ...], by_whom: str | None
) -> tuple[int, ...] | None:
    """The case's shape for the voxels of a file, with a warning if another is ``said`` of them.

    Returns:
        None if the case gives no shape for so many voxels.
    """
    expected, count = request.expected, prod(said)
    shapes = [cells for cells in (expected.cells, expected.refined) if cells]
    if request.keys.layer:
        shapes = [(*c, count // prod(c)) if len(c) == 2 else c for c in shapes]
    cells = next((cells for cells in shapes if prod(cells) == count), None)
    if cells is None:
        return None
    given, own = ([n for n in shape if n > 1] for shape in (cells, said))
    if given == own and not request.keys.order:
        return said
    if by_whom and given != own and not (request.keys.order and sorted(given) == sorted(own)):
        log.warning(
            "%s is read as %s voxels, as mesh.cells says, but %s gives %s. Both should run along "
            "x, y and z, and not as NumPy's shapes do. To go by the file, remove mesh.cells.",
            *(request.path, by(cells), by_whom, by(said)),
        )
    return cells


def _check_byte_order(request: Request, data: Stored) -> None:
    starts = np.linspace(0, max(data.shape[0] - _RUN_LENGTH, 0), _RUNS).astype(int)
    sample = np.array([data[start : start + _RUN_LENGTH] for start in np.unique(starts)])
    other = data.dtype.newbyteorder()
    with np.errstate(invalid="ignore"):
        given, swapped = sample.astype(float), sample.view(other).astype(float)
    remedy = f'Its byte order seems to be the other one: set {request.name}.dtype = "{other.str}".'
    if data.dtype.kind != "f":
        if abs(np.diff(given)).sum() > _ROUGHER * abs(np.diff(swapped)).sum():
            log.warning("%s has values up to %d. %s", request.path, given.max(), remedy)
        return
    wild = given[limits.implausible(given)]
    if len(wild) and not limits.implausible(swapped).any() and not np.isnan(swapped).all():
        raise InputError(f"{request.path} has values such as {wild[0]:.2g}. {remedy}")
    if (abs(wild) < np.finfo(data.dtype).tiny).any():
        raise InputError(
            f"{request.path} has values such as {abs(wild).min():.2g}, which no program writes as "
            f"{data.dtype.name}. Check the type and the byte order in {request.name}.dtype."
        )
