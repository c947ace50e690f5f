"""Map uncompressed values in a file into memory, also where the address space is limited."""

from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mcgms.io.readers import limits
from hpc_mcgms.io.readers.arrays import Stored
from hpc_mcgms.io.readers.text import reading


@dataclass
class WindowedMap:
    """An array in a file, of which only the rows that are asked for are mapped at a time.

    Attributes:
        path: The file.
        dtype: The type of its values.
        offset: The bytes before the first one.
        shape: Its length along each axis, in C order.
    """

    path: Path
    dtype: np.dtype
    offset: int
    shape: tuple[int, ...]

    def __getitem__(self, part: Any) -> np.ndarray:
        rows, *rest = part if isinstance(part, tuple) else (part,)
        start, stop, step = rows.indices(self.shape[0])
        shape = (max(stop - start, 0), *self.shape[1:])
        offset = self.offset + start * prod(self.shape[1:]) * self.dtype.itemsize
        if not prod(shape):
            return np.empty(shape, self.dtype)[(slice(None), *rest)]
        with reading(self.path, f"{self.dtype.name} values"):
            window = np.memmap(self.path, self.dtype, "r", offset, shape)
        return np.asarray(window)[(slice(None, None, step), *rest)]


def mapped(path: Path, dtype: np.dtype, offset: int, shape: tuple[int, ...]) -> Stored:
    """The values of this type and shape, in C order, that follow ``offset`` bytes of a file.

    A map of the whole file takes no memory, but counts against ``ulimit -v``. Under such a limit
    it would fail, or leave nothing for the solver.

    Raises:
        ValueError: The file is too short.
    """
    needed = prod(shape) * dtype.itemsize
    found = max(path.stat().st_size - offset, 0)
    if found < needed:
        raise ValueError(f"it has {found:,} bytes of values, and needs {needed:,}")
    if limits.address_space() is None or not shape:
        return np.memmap(path, dtype, "r", offset, shape)
    return WindowedMap(path, dtype, offset, shape)
