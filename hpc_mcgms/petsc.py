"""PETSc, imported in the order that its wheel needs, and solves that check their convergence."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from hpc_mcgms.errors import McgmsError, SolverError

with suppress(ModuleNotFoundError):  # Absent where the site brings its own DOLFINx.
    import dolfinx_solver  # noqa: F401

try:
    from petsc4py import PETSc
except ModuleNotFoundError as error:
    raise McgmsError(
        "petsc4py is not installed. On Linux x86-64 use Python 3.12 or later, for which pip "
        "installs it; elsewhere install DOLFINx 0.11 first (see docs/clusters.md)."
    ) from error

__all__ = ["PETSc", "checked_solve", "configure"]


def configure(solver: Any, prefix: str, defaults: Mapping[str, object]) -> None:
    """Give a solver its options prefix and defaults. Options that the user has set win."""
    options = PETSc.Options(prefix)
    for key, value in defaults.items():
        if not options.hasName(key):
            options.setValue(key, value)
    solver.setOptionsPrefix(prefix)
    solver.setFromOptions()


def checked_solve(ksp: Any, b: Any, x: Any, what: str) -> None:
    """Solve for a vector or a dense matrix. Collective on the solver's communicator.

    Raises:
        SolverError: The solver, named by ``what``, has not converged.
    """
    prefix = ksp.getOptionsPrefix()
    try:
        (ksp.matSolve if isinstance(b, PETSc.Mat) else ksp.solve)(b, x)
    except PETSc.Error as error:
        cause = str(error).strip().splitlines()[-1].removeprefix("[0] ")
        raise SolverError(f"The {what} failed: {cause}. Check the -{prefix} options.") from error
    reason = ksp.getConvergedReason()
    if reason < 0:
        names = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.isupper()}
        raise SolverError(
            f"The {what} did not converge: {names.get(reason, reason)} after "
            f"{ksp.getIterationNumber()} iterations. Raise -{prefix}ksp_max_it, or choose another "
            f"solver with -{prefix}ksp_type and -{prefix}pc_type."
        )
