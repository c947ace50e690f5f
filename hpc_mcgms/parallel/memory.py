"""The memory that a job's hosts can give it, and the refusal of a job that needs more."""

import os
from contextlib import suppress
from math import ceil
from pathlib import Path

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.parallel.failures import collective

MEMORY_VARIABLE = "MCGMS_MEMORY_GB"
"""If it is set, each host has this much for the job."""

RANK_BYTES = 200e6
"""What a rank takes before it holds a problem: Python, MPI, PETSc and the plotting."""

DOUBT = 1.25
"""Predictions can be this much too high, so a job is refused only beyond it."""


def _numbers(path: Path) -> dict[str, float]:
    """Those of a file with a name and a number in each line."""
    rows = (line.split() for line in path.read_text().splitlines())
    return {row[0].rstrip(":"): float(row[1]) for row in rows if row[1:] and row[1].isdigit()}


def _group_limit(proc: Path, groups: Path) -> float:
    """The least limit of this process's control groups, as a container or Slurm sets them."""
    limits = [np.inf]
    for line in (proc / "self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (Path(path), *Path(path).parents):
            with suppress(OSError, ValueError):
                limits.append(
                    float((groups / controllers / folder.relative_to("/") / name).read_text())
                )
    return min(limits)


def host_memory(proc: Path = Path("/proc"), groups: Path = Path("/sys/fs/cgroup")) -> float:
    """The bytes that this host has for the job at most; infinite if that is not known."""
    if text := os.environ.get(MEMORY_VARIABLE):
        with suppress(ValueError):
            if float(text) > 0:
                return 1e9 * float(text)
        raise InputError(f"{MEMORY_VARIABLE} is '{text}'. Set it to gigabytes, such as 16 or inf.")
    found = np.inf
    with suppress(OSError, KeyError):
        known = _numbers(proc / "meminfo")
        found = 1024 * (known["MemTotal"] + known["SwapTotal"])
        found = min(found, _group_limit(proc, groups))
    return found


def shortfall(comm: MPI.Comm, own: float, whole: float | None = None) -> str | None:
    """Why the job does not fit its hosts, if it does not. Collective.

    Args:
        comm: The ranks.
        own: The bytes that this rank's share of the problem takes.
        whole: Those of all ranks later on, if they will then take more.
    """
    with collective(comm):
        limit = host_memory()
    names, needs, limits = zip(*comm.allgather((MPI.Get_processor_name(), own, limit)), strict=True)
    _, first, host, ranks = np.unique(names, True, True, True)
    have = np.array(limits)[first]
    if (np.bincount(host, needs) + ranks * RANK_BYTES <= DOUBT * have).all():
        return None
    need, each = max(sum(needs), whole or 0), (have / ranks).min()
    cause = (
        f"This case needs about {_gigabytes(need + comm.size * RANK_BYTES)} GB, and its "
        f"{comm.size} rank(s) have {_gigabytes(each)} GB each."
    )
    if each <= RANK_BYTES:
        return f"{cause} Put fewer ranks on each host."
    enough = max(ceil(need / (each - RANK_BYTES)), comm.size + 1)
    return f"{cause} With as much for each, it needs {enough:,} ranks, on more hosts."


def require_memory(comm: MPI.Comm, own: float, remedy: str, whole: float | None = None) -> None:
    """Refuse a job with a ``shortfall``, and name what else would help. Collective."""
    if cause := shortfall(comm, own, whole):
        raise InputError(f"{cause} Or {remedy}. To try anyway, set {MEMORY_VARIABLE}=inf.")


def _gigabytes(size: float) -> str:
    return f"{float(f'{size / 1e9:.2g}'):,.10g}"
