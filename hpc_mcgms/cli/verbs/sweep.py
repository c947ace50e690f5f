"""``mcgms sweep``."""

import argparse

from mpi4py import MPI

from hpc_mcgms.cli.verbs import case_of, run
from hpc_mcgms.errors import InputError
from hpc_mcgms.io.results.lock import claim


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the verb's arguments."""
    run.add_arguments(parser)
    parser.add_argument(
        "--numbers",
        type=float,
        nargs="+",
        default=[1e-4, 1e-3, 1e-2, 1e-1],
        metavar="CA",
        help="the capillary numbers; default: 1e-4 1e-3 1e-2 1e-1",
    )


def execute(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    """Run the floods, and print their table. Collective."""
    from hpc_mcgms.workflows.two_phase.sweep import COLUMNS, sweep

    numbers, folder = sorted(set(arguments.numbers)), arguments.output
    if not all(0 < number < float("inf") for number in numbers):
        raise InputError("A capillary number is positive and finite. Correct --numbers.")
    reuse = {"resume": arguments.resume, "overwrite": arguments.overwrite}
    with case_of(arguments, comm) as case, claim(comm, folder, reuse=any(reuse.values())):
        rows = sweep(case, numbers, comm, folder, **reuse)
    print("  ".join(name.replace("_", " ") for name in COLUMNS))
    for row in rows:
        print("  ".join(f"{x:<{len(name)}.4g}" for name, x in zip(COLUMNS, row, strict=True)))
