"""Arrays that stay in their files, of which each rank reads only the parts that it needs."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.text import reading

_SLAB = 2**22
"""The most values that are read from a stored array at once."""

_PIECE = 2**16
"""The values that are worked on at once, so that temporaries stay in the processor's cache."""

_DENSE = 0.5
"""Rows are read whole if at least this share of their values is asked for."""

_FILTER_COPIES = 3
"""HDF5 may take so many times a chunk's size to decompress it."""

_MOST_NAMES = 30
"""Of those that a message lists."""


class Stored(Protocol):
    """An array that can be read by slices, such as a memory map or a ``Dataset``."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Its length along each axis."""

    @property
    def dtype(self) -> np.dtype:
        """The type of its values."""

    def __getitem__(self, part: Any, /) -> Any: ...


@dataclass
class Dataset:
    """An array in an HDF5 file, which is open only while a part is read."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, part: Any) -> np.ndarray:
        with reading(self.path, "HDF5"), hdf5_file(self.path) as file:
            dataset = file[self.name]
            try:
                values = dataset[part]
            except OSError:  # A filter fails alike on damage, and without room for its chunk.
                np.empty((_FILTER_COPIES, *(dataset.chunks or ())), self.dtype)
                raise
        is_signed = values.dtype.kind == "i" and self.dtype.kind == "u"  # As netCDF stores them.
        return values.view(self.dtype) if is_signed else values


@dataclass
class Stack:
    """An array whose slices are decoded one at a time, by any rank that is sent it.

    Attributes:
        shape: Its length along each axis. The first counts the slices.
        dtype: The type of its values.
        decode: Gives the slice of a number. It must survive pickling.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    decode: Callable[[int], np.ndarray]
    _last: dict[int, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def flat_slice(self, number: int) -> np.ndarray:
        """A slice in C order. The last one is kept, since the next request often starts in it."""
        if number not in self._last:
            self._last = {number: np.ascontiguousarray(self.decode(number), self.dtype).ravel()}
        return self._last[number]


@dataclass
class Turned:
    """A stored array, seen with its axes in another order and some of them reversed.

    Attributes:
        base: The array.
        lengths: Its shape, which for a flat ``base`` may be any of the same size.
        order: For each axis of the view, that of ``lengths``.
        backwards: The axes of ``lengths`` that the view runs through from their end.
    """

    base: Stored
    lengths: tuple[int, ...]
    order: Sequence[int]
    backwards: Collection[int]

    @property
    def dtype(self) -> np.dtype:
        """The type of its values."""
        return self.base.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        """Its length along each axis."""
        return tuple(self.lengths[axis] for axis in self.order)

    @property
    def has_rows(self) -> bool:
        """Whether a run of the view's first axis is quick to read as a slice."""
        in_order = self.base.shape == self.lengths and self.order[0] == 0
        return in_order or isinstance(self.base, np.ndarray)

    def __getitem__(self, part: tuple[slice, ...]) -> np.ndarray:
        """The block of a slice along each axis, if it ``has_rows``."""
        cuts, steps = [], []
        for axis, length in enumerate(self.lengths):
            start, stop, _ = part[self.order.index(axis)].indices(length)
            back = axis in self.backwards
            cuts.append(slice(length - stop, length - start) if back else slice(start, stop))
            steps.append(slice(None, None, -1 if back else 1))
        base = self.base.reshape(self.lengths) if isinstance(self.base, np.ndarray) else self.base
        return base[tuple(cuts)][tuple(steps)].transpose(self.order)

    def in_base(self, flat: np.ndarray) -> np.ndarray:
        """The indices in ``base`` of those in the view. Both count in C order."""
        found = np.zeros(len(flat), np.int64)
        for piece in pieces(len(flat)):
            rest = flat[piece].astype(np.int64, copy=False)
            for axis in reversed(self.order):
                rest, along = np.divmod(rest, self.lengths[axis])
                if axis in self.backwards:
                    along = self.lengths[axis] - 1 - along
                found[piece] += along * prod(self.lengths[axis + 1 :])
        return found


def hdf5_file(path: Path) -> Any:
    """Open an HDF5 file to read it, without a lock where that can be done."""
    import h5py

    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # The caller's own program may have it open, with locking.
        return h5py.File(path, "r")


def open_hdf5(path: Path, name: str | None) -> Dataset:
    """The dataset of this name, or the only one. Links are followed."""
    with reading(path, "HDF5"), hdf5_file(path) as file:
        name = name and name.strip("/")
        if not (name and hasattr(_follow(path, file, name), "dtype")):
            name = choose(path, "dataset", name, _dataset_names(path, file))
        dataset = file[name]
        for source in dataset.virtual_sources() if dataset.is_virtual else ():
            # HDF5 would give zeros in place of the missing part.
            if source.file_name != "." and not (path.parent / source.file_name).exists():
                raise InputError(f"{path}: {name} needs {source.file_name}. Put that beside it.")
        return Dataset(path, name, dataset.shape or (), dataset.dtype)


def _follow(path: Path, file: Any, name: str) -> Any:
    """What a name leads to; None if the file does not have the name."""
    item = file.get(name)
    link = file.get(name, getlink=True) if item is None else None
    if link is not None:
        target = getattr(link, "filename", link.path)
        raise InputError(f"{path}: {name} is a link to {target}, which is missing. Restore that.")
    return item


def _dataset_names(path: Path, file: Any) -> list[str]:
    """One name for each dataset, without those that only describe another, if others remain."""
    links: list[str] = []
    file.visit_links(links.append)
    items = {name: file.get(name) for name in links}
    named = {item: name for name, item in reversed(items.items()) if hasattr(item, "dtype")}
    if not named:
        for name in links:
            _follow(path, file, name)
    fields = [name for item, name in named.items() if _is_field(item)]
    return sorted(fields or named.values())


def _is_field(dataset: Any) -> bool:
    """Whether this is more than a number, a text, an axis's coordinates or a program's record."""
    is_text = dataset.dtype.kind in "SO" or dataset.attrs.get("MATLAB_class") == b"char"
    is_axis = dataset.ndim == 1 and dataset.name.lower().endswith(("/x", "/y", "/z"))
    is_record = dataset.name.startswith(("/#", "/md5_checksum", "/data_histogram"))
    return (dataset.size or 0) > 1 and not (is_text or is_axis or is_record or dataset.is_scale)


def choose(path: Path, kind: str, name: str | None, names: list[str]) -> str:
    """The one of ``names`` that is asked for, in any letter case, or else the only one."""
    found = [n for n in names if n == name] or [
        n for n in names if name is None or n.casefold() == name.casefold()
    ]
    if len(found) == 1:
        return found[0]
    if not names:
        raise InputError(f"{path} holds no {kind}. Check that it is the right file.")
    problem = f"has no {kind} '{name}'" if name else f"holds more than one {kind}"
    raise InputError(f"{path} {problem}. Set keyword to one of: {', '.join(names[:_MOST_NAMES])}.")


def share(comm: MPI.Comm, count: int) -> range:
    """This rank's part, when so many rows are cut into equal parts."""
    return range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def slabs(rows: range) -> list[range]:
    """Cut a range into parts that are small enough to read at once."""
    return [rows[start : start + _SLAB] for start in range(0, len(rows), _SLAB)]


def pieces(count: int) -> Iterator[slice]:
    """Cut so many values into parts that are small enough to compute with quickly."""
    return (slice(start, start + _PIECE) for start in range(0, count, _PIECE))


def gather(data: Stored | Stack, flat: np.ndarray) -> np.ndarray:
    """The values at indices that count in C order, reading little more than is asked for.

    Indices may come in any order. Ascending ones need no temporary of their own size.
    """
    if isinstance(data, Turned) and not data.has_rows:
        return gather(data.base, data.in_base(flat))
    if isinstance(data, np.ndarray) and data.flags.c_contiguous:
        return np.asarray(data).reshape(-1).take(flat)
    values, row = np.empty(len(flat), data.dtype), prod(data.shape[1:])
    size = row if isinstance(data, Stack) else row * max(1, _SLAB // row)
    for number, inside in _by_slab(flat, size):
        if isinstance(data, Stack):
            values[inside] = _pick(data.flat_slice(number), number * size, flat[inside])
        else:
            values[inside] = _from_slab(data, flat[inside])
    return values


def _by_slab(flat: np.ndarray, size: int) -> Iterator[tuple[int, slice | np.ndarray]]:
    """Each slab of so many values that has indices: its number, and their places in ``flat``."""
    if not len(flat):
        return
    order = None
    if all((flat[1:][piece] >= flat[:-1][piece]).all() for piece in pieces(len(flat))):
        numbers = np.arange(int(flat[0]) // size, int(flat[-1]) // size + 1)
        starts = flat.searchsorted((numbers * size).astype(flat.dtype))
    else:
        # NumPy sorts integers of up to 16 bits in linear time.
        slab = (flat // np.int64(size)).astype(np.min_scalar_type(int(flat.max()) // size))
        counts, order = np.bincount(slab), slab.argsort(kind="stable")
        numbers, starts = np.arange(len(counts)), counts.cumsum() - counts
    for number, start, stop in zip(numbers.tolist(), starts, [*starts[1:], len(flat)], strict=True):
        if start < stop:
            yield number, slice(start, stop) if order is None else order[start:stop]


def _from_slab(data: Stored, flat: np.ndarray) -> np.ndarray:
    """The values at indices in one slab, from its whole rows or from the box around them."""
    row = prod(data.shape[1:])
    start, stop = int(flat.min()) // row, int(flat.max()) // row + 1
    if len(flat) >= _DENSE * row * (stop - start):
        block = data[(slice(start, stop), *[slice(None)] * (len(data.shape) - 1))]
        return _pick(block.reshape(-1), start * row, flat)
    index = np.unravel_index(flat, data.shape)
    block = data[tuple(slice(axis.min(), axis.max() + 1) for axis in index)]
    return block[tuple(axis - axis.min() for axis in index)]


def _pick(block: np.ndarray, first: int, flat: np.ndarray) -> np.ndarray:
    """The values at indices, from a flat block that starts at the index ``first``."""
    return np.concatenate([block.take(flat[piece] - first) for piece in pieces(len(flat))])
