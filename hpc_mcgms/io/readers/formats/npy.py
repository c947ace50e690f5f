"""NumPy's files."""

import io
from pathlib import Path

import numpy as np

from hpc_mcgms.io.readers import limits
from hpc_mcgms.io.readers.arrays import Stored, Turned, choose
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.mapping import mapped
from hpc_mcgms.io.readers.protocols import FieldReader, Request
from hpc_mcgms.io.readers.text import is_compressed, read_bytes, reading

_CONTENT = "a NumPy array of numbers"


class Npy(FieldReader):
    """One array."""

    name = "NumPy"
    suffixes = (".npy",)
    keys = ("column",)

    def in_parts(self, path: Path) -> bool:
        """Unless it is compressed, the file is mapped into memory."""
        return not is_compressed(path)

    def open(self, request: Request) -> Field:
        """The array as it is."""
        path = request.path
        with reading(path, _CONTENT):
            data = _unpack(request) if is_compressed(path) else _mapped(path)
        return Field(str(path), data, data.shape)


class Npz(FieldReader):
    """An archive of named arrays."""

    name = "packed NumPy"
    suffixes = (".npz",)
    keys = ("keyword", "column")

    def open(self, request: Request) -> Field:
        """The array that is asked for, or the only one."""
        with reading(request.path, _CONTENT):
            data = _unpack(request)
        return Field(str(request.path), data, data.shape)


def _mapped(path: Path) -> Stored:
    if limits.address_space() is None:
        return np.lib.format.open_memmap(path, "r")
    with path.open("rb") as file:
        is_first = np.lib.format.read_magic(file) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        )
        shape, by_columns, dtype = read(file)
        offset = file.tell()
    if dtype.hasobject:
        raise ValueError("it holds Python objects")
    if not by_columns:
        return mapped(path, dtype, offset, shape)
    stored = shape[::-1]
    return Turned(mapped(path, dtype, offset, stored), stored, range(len(shape))[::-1], ())


def _unpack(request: Request) -> np.ndarray:
    path = request.path
    content = np.load(io.BytesIO(read_bytes(path)))
    if isinstance(content, np.ndarray):
        return content
    found = choose(path, "array", request.keyword, content.files)
    limits.check_serial(path, [content.zip.getinfo(f"{found}.npy").file_size // 8])
    return content[found]
