"""One run at a time in an output folder.

Rank 0 holds a lock on an empty file there. The lock is the kernel's, so it ends with the process,
and the file that a killed run leaves means nothing. It is on a file because NFS does not pass a
lock on a folder to its server.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.results.folder import prepare, unwritable
from hpc_mcgms.parallel import collective, log

LOCK_FILE = ".mcgms.lock"

_ANYONE = 0o666
"""The file's mode. Whoever may write to the folder can then take over a killed run's file."""

_held: ContextVar[tuple[Path, ...]] = ContextVar("held", default=())
"""The folders that the callers of the present code have claimed."""


@contextmanager
def claim(comm: MPI.Comm, folder: Path | None, *, reuse: bool = False) -> Iterator[None]:
    """Create an output folder, if one is named, and keep other runs out of it. Collective.

    A function may claim the folder that its caller holds.

    Raises:
        InputError: The folder is read-only, in use or not the same on all hosts, or it holds
            results and ``reuse`` is false.
    """
    if folder is None:
        yield
        return
    with ExitStack() as stack:
        with collective(comm):
            if comm.rank == 0:
                stack.enter_context(_locked(folder))
        with collective(comm):
            _require_shared(folder)
        prepare(comm, folder, reuse=reuse)
        yield
    comm.Barrier()  # No rank goes on while the folder is locked. A rank may fail alone, though.


def _require_shared(folder: Path) -> None:
    """Refuse, before any work is done, a folder in which this rank does not find rank 0's lock."""
    for place in (folder.parent, folder):
        with suppress(OSError):  # Opening a folder makes an NFS client forget what it lacked.
            os.close(os.open(place, os.O_RDONLY))
    if not (folder / LOCK_FILE).exists():
        raise InputError(
            f"The host {MPI.Get_processor_name()} does not see the output folder {folder} of "
            "rank 0. Choose one on a file system that all hosts share with -o."
        )


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    place = Path(os.path.realpath(folder))
    if place in _held.get():
        yield
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = _acquire(place / LOCK_FILE)
    except BlockingIOError:
        raise InputError(
            f"The output folder {folder} is in use by another run. Wait for its end, or choose "
            "another folder with -o."
        ) from None
    except OSError as error:
        raise unwritable(folder, error) from error
    token = _held.set((*_held.get(), place))
    try:
        yield
    finally:
        _held.reset(token)
        with suppress(OSError):  # While it is locked, so that it is not another run's.
            (place / LOCK_FILE).unlink()
        os.close(descriptor)


def _acquire(path: Path) -> int:
    """Open and lock the file, or raise ``BlockingIOError`` if another run holds it."""
    while True:
        with ExitStack() as stack:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, _ANYONE)
            stack.callback(os.close, descriptor)
            with suppress(OSError):
                os.fchmod(descriptor, _ANYONE)
            # A run that ended just now has removed the file that was opened.
            if not _lock(descriptor, path.parent) or _is_named(descriptor, path):
                stack.pop_all()
                return descriptor


def _lock(descriptor: int, folder: Path) -> bool:
    """Lock an open file; return false if its file system has no locks."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError as error:
        log.warning(
            "Cannot lock %s: %s. See to it that no other run writes there.", folder, error.strerror
        )
        return False
    return True


def _is_named(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
