"""``mcgms calibrate``."""

import argparse

from mpi4py import MPI

from hpc_mcgms.cli.verbs import case_of, run, show

add_arguments = run.add_arguments


def execute(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    """Flood the case's sample, and fit its closure. Collective."""
    from hpc_mcgms.workflows.calibration.run import calibrate

    reuse = {"resume": arguments.resume, "overwrite": arguments.overwrite}
    with case_of(arguments, comm) as case:
        show(calibrate(case, comm, arguments.output, **reuse))
