"""PETSc, imported in the order that its wheel needs."""

import os
from contextlib import suppress

from hpc_mcgms.errors import McgmsError
from hpc_mcgms.hosts import NETWORK_VARIABLE, SOUND_NETWORK, would_lose_messages

if would_lose_messages(os.environ):  # A script has started MPI, so it is too late to choose.
    raise McgmsError(
        "PETSc would hang, because the MPICH wheel's default network loses messages between hosts. "
        f"Start the job with {NETWORK_VARIABLE}={SOUND_NETWORK} in its environment."
    )

with suppress(ModuleNotFoundError):  # Absent where the site brings its own DOLFINx.
    import dolfinx_solver  # noqa: F401

try:
    import petsc4py
except ModuleNotFoundError as error:
    raise McgmsError(
        "petsc4py is not installed. On Linux x86-64 use Python 3.12 or later, for which pip "
        "installs it; elsewhere install DOLFINx 0.11 first (see docs/clusters.md)."
    ) from error

# PETSc's handler would turn SIGHUP, SIGTERM and SIGPIPE into a crash, even under nohup. If the
# caller has started PETSc already, this does nothing.
petsc4py.init(["mcgms", "-no_signal_handler"])
from petsc4py import PETSc  # noqa: E402

__all__ = ["PETSc"]
