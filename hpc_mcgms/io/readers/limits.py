"""Limits on the size and nesting of input. They lie well above real use."""

import errno
import re
import resource
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from math import prod

import numpy as np

from hpc_mcgms.errors import InputError, McgmsError

CASE_BYTES = 2**24
"""Of a case, a file of queries, or a geometry with all that it includes."""

FILE_BYTES = 2**32
"""Of a file that one rank reads whole, after decompression."""

SERIAL_VALUES = 2**30
"""Of an image, or of any other array that one rank reads whole."""

HEADER_BYTES = 2**24
"""Of the text that describes a scan's voxels."""

SERIES_FILES = 100_000
"""Of an archive, or of the series that a header names."""

GRDECL_CELLS = 2**27
CELLS_PER_RANK = 2**28
INCLUDE_DEPTH = 16
INCLUDES = 1000
IMAGE_LABELS = 64
TAGS = 4096
FORMULA_LENGTH = 10_000
FORMULA_DEPTH = 200

PLAUSIBLE = (1e-32, 1e29)
"""No quantity of a porous medium lies outside this, in any units; a mark for no data often does."""

_NO_MEMORY = re.compile(
    r"(?i)(cannot|can't|could not|unable to|failed to) allocate|allocation failed|bad_alloc"
    r"|(out of|not enough|insufficient) memory|mem(ory)?_error|error -4 while"
    r"|failed to map segment|cannot map zero-fill|can't start new thread"
)
"""How HDF5, VTK, the codecs and the dynamic loader say that they lack memory."""


class OutOfMemoryError(McgmsError, MemoryError):
    """A file could not be read for lack of memory or of address space."""


def address_space() -> int | None:
    """The bytes that ``ulimit -v`` allows this process; None if it sets no limit."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def check_memory(source: object, error: BaseException | None) -> None:
    """Raise ``OutOfMemoryError`` if a lack of memory caused a library's error on a file."""
    limit = address_space()
    while error is not None and not (
        isinstance(error, MemoryError)
        or getattr(error, "errno", None) == errno.ENOMEM
        or _NO_MEMORY.search(str(error))
        or (limit and isinstance(error, ImportError))
    ):
        error = error.__cause__ or error.__context__
    if error is None:
        return
    remedy = "Give each rank more, or use a format that is read in parts"
    if limit:
        remedy = f"Each rank may take {limit / 1e9:.2g} GB of address space: raise ulimit -v"
    raise OutOfMemoryError(f"Out of memory while reading {source}. {remedy}.") from error


@contextmanager
def naming_lack_of_memory(source: object) -> Iterator[None]:
    """Turn any error that a lack of memory causes into an ``OutOfMemoryError`` for this file."""
    try:
        yield
    except McgmsError:
        raise
    except Exception as error:
        check_memory(source, error)
        raise


def implausible(values: np.ndarray) -> np.ndarray:
    """The mask of values that are not zero, and too small or too large to be meant."""
    size = abs(values)
    return ((size > 0) & (size < PLAUSIBLE[0])) | (size > PLAUSIBLE[1])


def check_serial(source: object, shape: Iterable[int]) -> None:
    """Refuse an array, by its declared shape, that is too large for one rank to read whole."""
    if (count := prod(shape)) > SERIAL_VALUES:
        raise InputError(
            f"{source} holds {count:,} values; the limit for its format is {SERIAL_VALUES:,}. "
            "Save it as .npy, .raw or HDF5, which are read in parts."
        )
