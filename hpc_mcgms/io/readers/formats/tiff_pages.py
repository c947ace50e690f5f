"""Open a TIFF file, and find the pages of a stack so that any rank can decode one alone."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from math import prod
from operator import add
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mcgms.io.readers.text import reading

_LOSS = re.compile(r"series|missing|TiffTag 270\b")
"""In tifffile's warnings: pages, or the description of the stack, could not be read."""

_PLAIN_KINDS = ("generic", "uniform", "shaped", "imagej", "ome")
"""Of tifffile's series, those whose pages need no repair by the rules of a microscope's maker."""


@contextmanager
def opened(path: Path, **flags: bool) -> Iterator[Any]:
    """The open file."""
    import tifffile

    with _watched(path), tifffile.TiffFile(path, **flags) as file:
        yield file


@contextmanager
def _watched(path: Path) -> Iterator[None]:
    """Refuse a damaged file. tifffile only logs what is missing from one, and reads on."""
    import tifffile

    damage = []

    def note(record: logging.LogRecord) -> bool:
        message = record.getMessage().rpartition("> ")[2]
        if record.levelno >= logging.ERROR or _LOSS.search(record.getMessage()):
            damage.append(message)
        return False

    tifffile.logger().addFilter(note)
    try:
        with reading(path, "a TIFF image"):
            yield
            if damage:
                raise ValueError(damage[0])
    finally:
        tifffile.logger().removeFilter(note)


@dataclass
class Pages:
    """Pages of one size and type. The file is open only while one is decoded.

    Attributes:
        path: The file.
        shape: A page's rows and columns.
        dtype: The type of its values.
        places: (slices, channels) where each page's directory starts in the file.
        bare: The places are those of the values themselves, which need no decoding. ImageJ's
            stacks above 4 GB have no directory but the first.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    places: np.ndarray
    bare: bool = False

    @cached_property
    def _file(self) -> Any:
        """Of which only the header and the first directory are parsed."""
        import tifffile

        return tifffile.TiffFile(self.path, is_ome=False)

    def decode(self, number: int, channel: int) -> np.ndarray:
        """The stored values of one channel of a slice."""
        import tifffile

        with _watched(self.path), self._file.filehandle as handle:
            handle.open()
            handle.seek(int(self.places[number, channel]))
            if self.bare:
                stored = self.dtype.newbyteorder(self._file.byteorder)
                return handle.read_array(stored, prod(self.shape)).reshape(self.shape)
            page = tifffile.TiffPage(self._file, index=number)
            if (page.shape, page.dtype) != (self.shape, self.dtype):
                raise ValueError(f"slice {number + 1} has another size or type than the first")
            return page.asarray(maxworkers=1)


def is_plain(file: Any) -> bool:
    """Whether the pages hold the values as they are, in this one file, and without a mask."""
    return all(
        s.kind in _PLAIN_KINDS and not (s.is_multifile or s.keyframe.is_mask) for s in file.series
    )


def of_series(path: Path, series: Any) -> Pages | None:
    """Those of a series; None unless it has a page for each channel of several slices."""
    first = series.keyframe
    lengths = [(axis, n) for axis, n in zip(series.axes, series.shape, strict=True) if n > 1]
    outer = dict(lengths[:-2])
    if lengths[-2:] != list(zip("YX", first.shape, strict=False)) or first.axes != "YX":
        return None
    count = prod(n for _, n in lengths[:-2])
    if len(outer.keys() - {"C"}) != 1 or outer.keys() & set("YXS") or count > prod(outer.values()):
        return None
    if series.parent.is_ome and len(series.parent.pages) > count:  # The others may be masks.
        return None
    if bare := series.dataoffset is not None:
        needed, held = count * first.nbytes, series.parent.filehandle.size - series.dataoffset
        if held < needed:
            raise ValueError(f"failed to read {needed} bytes, got {max(held, 0)}")
        places = series.dataoffset + first.nbytes * np.arange(count)
    elif len(pages := list(series)) == count and all(page and page.offset for page in pages):
        places = _directories(pages)
    else:
        return None
    places = places.reshape(*outer.values(), -1)
    if "C" in outer:
        places = np.moveaxis(places[..., 0], list(outer).index("C"), -1)
    return Pages(path, first.shape, first.dtype, places, bare)


def of_list(path: Path, first: Any, pages: list[Any]) -> Pages | None:
    """Those of a list, as slices; None unless there are several, all shown as ``first`` is."""
    alike = all(
        look(page) == look(first) and np.array_equal(page.colormap, first.colormap)
        for page in pages
    )
    if not alike or len(pages) < 2 or first.axes != "YX":
        return None
    return Pages(path, first.shape, first.dtype, _directories(pages)[:, None])


def look(page: Any) -> tuple[Any, ...]:
    """What pages must share, besides a palette, for a value to mean the same in all."""
    return page.shape, page.dtype, page.photometric, page.bitspersample


def _directories(pages: list[Any]) -> np.ndarray:
    """Where the pages start. A file that is cut short fails here, whichever pages are used."""
    for page in pages:
        ends = map(add, page.dataoffsets, page.databytecounts)
        if max(ends, default=0) > page.parent.filehandle.size:
            page.asarray()
    return np.array([page.offset for page in pages], np.int64)
