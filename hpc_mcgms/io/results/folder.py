"""The output folder: files appear whole or not at all, and summary.json comes last."""

import errno
import json
import os
import platform
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms import __version__
from hpc_mcgms.errors import InputError, OutputError
from hpc_mcgms.parallel import Timers, on_root, peak_memory_mb, traffic

FORMAT_VERSION = 1


@dataclass
class Result:
    """What a run returns, on every rank.

    Attributes:
        summary: The content of summary.json.
        table: The main figures, as the rows that the command prints.
        output: The output folder, if there is one.
        solution: The problem's own result object, with this rank's part of the fields.
    """

    summary: dict[str, Any]
    table: list[tuple[str, str]] = field(default_factory=list)
    output: Path | None = None
    solution: Any = None


def prepare(comm: MPI.Comm, folder: Path, *, reuse: bool = False) -> None:
    """Create the folder; refuse one that is read-only or, unless ``reuse``, used. Collective."""

    def create() -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            used = sorted(p.name for p in folder.iterdir() if _RESULT.fullmatch(p.name))
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise unwritable(folder, error) from error
        if used and not reuse:
            raise InputError(
                f"The output folder {folder} already holds {used[0]}. Choose another with -o, "
                "continue a run with --resume, or replace its results with --overwrite."
            )

    on_root(comm, create)


def unwritable(folder: Path, error: OSError) -> InputError:
    """The refusal of an output folder that the file system does not let us use."""
    return InputError(
        f"Cannot write to the output folder {folder}: {error.strerror}. Choose another with -o."
    )


# Other files, such as a case's own input, may share the folder.
_RESULT = re.compile(
    r"(summary|scaling)\.json|floods|fine_run|(solution|fields)\.(xdmf|h5|png)|animation\.gif"
    r"|(basis|checkpoint|coefficients|effective|fluxes|macroscopic|upscaled)\.(h5|png|grdecl)"
    r"|(errors|ganglia|history|phases|study|velocity|(average_)?concentration)\.(csv|png)"
)


def discard(comm: MPI.Comm, folder: Path, *names: str) -> None:
    """Remove some of an earlier run's files, if they are there. Collective."""

    def remove() -> None:
        for name in names:
            with writing(folder / name):
                (folder / name).unlink(missing_ok=True)

    on_root(comm, remove)


def withdraw(comm: MPI.Comm, folder: Path) -> None:
    """Remove an earlier summary before other files are replaced under it. Collective."""
    discard(comm, folder, "summary.json")


def partial_name(path: Path) -> Path:
    """The name that a file has until it is whole."""
    return path.with_name(f"{path.name}.partial")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into an ``OutputError``, and remove the partial file."""
    try:
        yield
    except BaseException as error:
        with suppress(OSError):
            partial_name(path).unlink()
        if not isinstance(error, OSError):
            raise
        cause = os.strerror(error.errno) if error.errno else str(error)
        remedy = "Create its folder" if error.errno == errno.ENOENT else "Free some space"
        raise OutputError(f"Cannot write {path}: {cause}. {remedy}, or choose another.") from error


def commit(path: Path) -> None:
    """Flush a partial file to disk, and give it its name."""
    with partial_name(path).open("rb") as file:
        os.fsync(file.fileno())
    partial_name(path).replace(path)


@contextmanager
def publishing(path: Path) -> Iterator[Path]:
    """Yield a temporary name for one rank to write to, and rename it once it is whole.

    Use it inside ``on_root`` or ``collective``. The name has another suffix, so state the format.
    """
    with writing(path):
        yield partial_name(path)
        commit(path)


def write_text(comm: MPI.Comm, path: Path, text: str) -> None:
    """Publish rank 0's text. Collective."""

    def write() -> None:
        with publishing(path) as partial:
            partial.write_text(text, encoding="utf-8")

    on_root(comm, write)


def plain(value: Any) -> Any:
    """The value as JSON's own types, with null for numbers that are not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)


def summarise(
    comm: MPI.Comm, folder: Path | None, figures: dict[str, Any], timers: Timers
) -> dict[str, Any]:
    """Complete a run's figures with its cost and versions, and write summary.json. Collective."""
    seconds, memory = timers.by_rank(comm), comm.allgather(peak_memory_mb())
    versions = {"hpc_mcgms": __version__, "python": platform.python_version()} | {
        name: sys.modules[name].__version__
        for name in ("numpy", "scipy", "mpi4py", "petsc4py", "slepc4py", "dolfinx")
        if name in sys.modules
    }
    summary = plain(
        {"format_version": FORMAT_VERSION, "ranks": comm.size}
        | figures
        | {
            "peak_memory_mb": max(memory),
            "seconds": {"basis": 0.0, "coarse": 0.0} | {k: max(v) for k, v in seconds.items()},
            "by_rank": {
                "host": comm.allgather(MPI.Get_processor_name()),
                "seconds": seconds,
                "peak_memory_mb": memory,
                "bytes_sent": comm.allgather(traffic.bytes_sent),
                "waiting_seconds": comm.allgather(timers.waiting_seconds),
            },
            "versions": versions,
        }
    )
    if folder is not None:
        write_text(comm, folder / "summary.json", json.dumps(summary, indent=1) + "\n")
    return summary
