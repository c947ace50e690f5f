"""HDF5 files that all ranks write and read in parts, with a serial h5py.

Rank 0 lays out contiguous datasets; the ranks then fill them, each in pages of its own. Rows are
stored in order of global id, so a file does not depend on the number of ranks.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError, McgmsError, OutputError
from hpc_mcgms.io.readers.limits import check_memory
from hpc_mcgms.io.results.folder import commit, partial_name, writing
from hpc_mcgms.io.results.pages import write_pieces
from hpc_mcgms.parallel import Route, collective, on_root
from hpc_mcgms.parallel.routing import range_owner


class Rows:
    """Brings rows into order of global id, a contiguous range on each rank. Collective.

    Of several copies of an id, one is kept.
    """

    def __init__(self, comm: MPI.Comm, ids: np.ndarray) -> None:
        self._route = Route(comm, range_owner(comm, ids)[0])
        self._first = np.unique(self._route.forward(ids), return_index=True)[1]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """This rank's range of the (n, ...) values, ready for ``write``. Collective."""
        return self._route.forward(values)[self._first]


def write(
    comm: MPI.Comm,
    path: Path,
    parts: Mapping[str, np.ndarray],
    attributes: Mapping[str, Any] | None = None,
    whole: Mapping[str, np.ndarray] | None = None,
    version: int = 1,
    check: Callable[[Path], object] | None = None,
) -> None:
    """Publish a file. Collective.

    Args:
        comm: The communicator.
        path: The file. It appears only once it is whole.
        parts: Datasets whose rows are rank 0's, then rank 1's, and so on.
        attributes: Attributes of the root group, from rank 0.
        whole: Small datasets, from rank 0.
        version: The attribute ``format_version``.
        check: A collective function that reads the file before it replaces an older one, and
            raises ``InputError`` if it is damaged.

    Raises:
        OutputError: The file could not be written, or fails the check.
    """
    partial = partial_name(path)
    counts = np.array(comm.allgather([len(part) for part in parts.values()]), np.int64)
    starts, totals = counts[: comm.rank].sum(axis=0), counts.sum(axis=0)

    def lay_out() -> list[int]:
        early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        early.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        # Through a Python file, a full disk is an OSError and HDF5 takes no lock.
        with writing(path), partial.open("w+b") as raw, h5py.File(raw, "w") as file:
            file.attrs.update({"format_version": version, **(attributes or {})})
            for name, array in (whole or {}).items():
                file[name] = array
            datasets = [
                file.create_dataset(name, (n, *a.shape[1:]), a.dtype, dcpl=early)
                for (name, a), n in zip(parts.items(), totals, strict=True)
            ]
            return [dataset.id.get_offset() or 0 for dataset in datasets]

    def publish() -> None:
        with writing(path):
            commit(path)

    def discard() -> None:
        with suppress(OSError):
            partial.unlink()

    widths = np.array([a.itemsize * np.prod(a.shape[1:]) for a in parts.values()], np.int64)
    places = np.array(on_root(comm, lay_out), np.int64) + starts * widths
    write_pieces(comm, path, partial, places, list(parts.values()))
    try:
        if check is not None:
            check(partial)
    except InputError as error:
        on_root(comm, discard)
        raise OutputError(
            f"{path} did not read back as it was written, so any earlier one is kept. Check the "
            "file system, or choose another with -o."
        ) from error
    on_root(comm, publish)


@contextmanager
def reading(comm: MPI.Comm, path: Path, what: str, version: int = 1) -> Iterator[Any]:
    """Open one of our files on every rank; the body must not communicate. Collective.

    Raises:
        InputError: The file, named by ``what``, is missing, damaged, or newer than ``version``.
    """

    @contextmanager
    def explained() -> Iterator[None]:
        try:
            yield
        except McgmsError:
            raise
        except (OSError, KeyError, RuntimeError, ValueError) as error:
            check_memory(path, error)
            raise InputError(
                f"{path} is damaged, or is not a {what} ({error}). Restore it, or make it again."
            ) from error

    with collective(comm), explained():
        if not path.is_file():
            raise InputError(f"The {what} {path} does not exist, or is a folder. Check the path.")
        file = h5py.File(path, "r", locking=False)
        if file.attrs["format_version"] > version:
            raise InputError(
                f"The {what} {path} has format version {file.attrs['format_version']}, and this "
                f"release reads up to {version}. Upgrade hpc_mcgms."
            )
    with collective(comm), explained(), file:
        yield file


def share_of(comm: MPI.Comm, dataset: Any) -> np.ndarray:
    """This rank's equal share of a dataset's rows."""
    n = len(dataset)
    return dataset[n * comm.rank // comm.size : n * (comm.rank + 1) // comm.size]
