"""``mcgms upscale``."""

import argparse

from mpi4py import MPI

from hpc_mcgms.cli.verbs import add_case_arguments, add_output_arguments, case_of, show
from hpc_mcgms.workflows.upscale import upscale


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the verb's arguments."""
    add_case_arguments(parser)
    add_output_arguments(parser)
    parser.add_argument("--resume", action="store_true", help="continue from the checkpoint in OUT")


def execute(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    """Upscale the case's medium. Collective."""
    with case_of(arguments, comm) as case:
        show(
            upscale(
                case, comm, arguments.output, resume=arguments.resume, overwrite=arguments.overwrite
            )
        )
