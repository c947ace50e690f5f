"""``mcgms doctor``: tries each part of the stack, and says what to do about any that fails."""

import argparse
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from mpi4py import MPI

from hpc_mcgms.cli.launcher import THREAD_VARIABLES, find_mpirun, launcher_mismatch
from hpc_mcgms.errors import McgmsError
from hpc_mcgms.hosts import NETWORK_VARIABLE, SOUND_NETWORK

_PATIENCE = 2.0
"""Seconds to wait for a message that has arrived already."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The verb has no arguments."""


def execute(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    """Run every check on every rank, and print a line for each. Collective."""
    broken, hosts = [], comm.allgather(MPI.Get_processor_name())
    for name, check, needed, remedy in _CHECKS:
        try:
            outcome = True, check(comm)
        except Exception as error:  # Whatever a foreign library raises is the finding.
            cause = (str(error).strip() or type(error).__name__).splitlines()[-1]
            outcome = False, f"{cause.rstrip('.')}. {remedy}".rstrip()
        outcomes = comm.allgather(outcome)
        good, text = min(outcomes, key=lambda each: each[0])
        failed = {host for host, each in zip(hosts, outcomes, strict=True) if not each[0]}
        if failed and failed != set(hosts):
            text = f"on {', '.join(sorted(failed))}: {text}"
        print(f"{'ok' if good else 'FAILED' if needed else 'note':<7}{name:<10}{text}", flush=True)
        if needed and not good:
            broken.append(name)
    if broken:
        raise McgmsError(f"These parts do not work: {', '.join(broken)}. See the lines above.")


def _mpi(comm: MPI.Comm) -> str:
    library = " ".join(MPI.Get_library_version().splitlines()[0].split())[:60]
    hosts = len(set(comm.allgather(MPI.Get_processor_name())))
    return f"{library}; {comm.size} rank(s) on {hosts} host(s)"


def _tasks(comm: MPI.Comm) -> str:
    if mismatch := launcher_mismatch(comm.size, os.environ):
        raise McgmsError(mismatch.message)
    return "no launcher has started more than MPI sees"


def _launcher(comm: MPI.Comm) -> str:
    if comm.size > 1:
        return "it started these ranks together"
    program = "from mpi4py import MPI; print(MPI.COMM_WORLD.allreduce(1))"
    command = [find_mpirun(), "-n", "2", sys.executable, "-c", program]
    # In a Slurm job mpirun would ask for a step, and wait for the cores that this one holds.
    here = {name: value for name, value in os.environ.items() if not name.startswith("SLURM_")}
    done = subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=60,
        env=here,
    )
    if "".join(done.stdout.split()) != "22":
        raise McgmsError(f"{command[0]} did not start 2 ranks that see each other")
    return f"{command[0]} starts 2 ranks together"


def _messages(comm: MPI.Comm) -> str:
    """Pass a message round the ranks, and take it as PETSc does: from any source, perhaps late."""
    ring, message = comm.Dup(), np.zeros(1)
    sending = ring.Isend(np.ones(1), (ring.rank + 1) % ring.size)
    ring.Probe((ring.rank - 1) % ring.size)
    receiving, deadline = ring.Irecv(message, MPI.ANY_SOURCE), time.monotonic() + _PATIENCE
    sending.Wait()
    while not receiving.Test():
        if time.monotonic() > deadline:
            raise McgmsError("a receive from any source does not end, so PETSc would hang")
    ring.Free()
    return "each rank receives from any source"


def _petsc(_: MPI.Comm) -> str:
    from hpc_mcgms.linalg.petsc import PETSc

    if PETSc.ScalarType is not np.float64 or not PETSc.Sys.hasExternalPackage("mumps"):
        raise McgmsError("it lacks real double precision, or MUMPS")
    version = ".".join(map(str, PETSc.Sys.getVersion()))
    return f"{version} with MUMPS, {np.dtype(PETSc.IntType).itemsize * 8}-bit indices"


def _slepc(_: MPI.Comm) -> str:
    import hpc_mcgms.linalg.petsc  # noqa: F401

    # isort: split
    from slepc4py import SLEPc

    return ".".join(map(str, SLEPc.Sys.getVersion()))


def _dolfinx(_: MPI.Comm) -> str:
    from hpc_mcgms.mesh.fenics import dolfinx

    if not dolfinx.__version__.startswith("0.11"):
        raise McgmsError(f"found version {dolfinx.__version__}")
    return str(dolfinx.__version__)


def _extension(_: MPI.Comm) -> str:
    from hpc_mcgms import _core

    return Path(str(_core.__file__)).name


def _hdf5(_: MPI.Comm) -> str:
    import h5py

    with tempfile.TemporaryFile() as raw, h5py.File(raw, "w") as file:
        file["probe"] = [1.0]
    return f"{h5py.version.hdf5_version} through h5py {h5py.__version__}"


def _gmsh(_: MPI.Comm) -> str:
    import gmsh

    return str(gmsh.__version__)


def _compiler(_: MPI.Comm) -> str:
    name = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if (path := shutil.which(name)) is None:
        raise McgmsError(f"{name} is not on the PATH")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise McgmsError("Python's headers are missing")
    return path


def _threads(comm: MPI.Comm) -> str:
    settings = {name: os.environ[name] for name in THREAD_VARIABLES if name in os.environ}
    text = ", ".join(f"{name}={value}" for name, value in settings.items())
    threads = max((int(value) for value in settings.values() if value.isdigit()), default=1)
    here = comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
    if here * threads > (os.cpu_count() or 1):
        raise McgmsError(f"{here} rank(s) with {text} exceed this host's {os.cpu_count()} cores")
    return text


_SITE = "See docs/clusters.md."
_CHECKS: list[tuple[str, Callable[[MPI.Comm], str], bool, str]] = [
    ("MPI", _mpi, True, _SITE),
    ("tasks", _tasks, True, ""),
    ("launcher", _launcher, False, "Put the mpirun of this MPI library first on the PATH."),
    ("messages", _messages, True, f"With MPICH, set {NETWORK_VARIABLE}={SOUND_NETWORK}."),
    ("PETSc", _petsc, True, _SITE),
    ("extension", _extension, True, "Install the package again with pip, which compiles it."),
    ("HDF5", _hdf5, True, "Install h5py."),
    ("DOLFINx", _dolfinx, True, f"Version 0.11 is needed. {_SITE}"),
    (
        "compiler",
        _compiler,
        True,
        "DOLFINx compiles forms: install gcc and python3-dev, or set CC.",
    ),
    ("SLEPc", _slepc, False, 'Only continua.by = "spectral" needs slepc4py.'),
    ("gmsh", _gmsh, False, "Only .geo files need it; on Debian, add libglu1-mesa and libxft2."),
    ("threads", _threads, False, "Use one thread and at most one rank for each core."),
]
