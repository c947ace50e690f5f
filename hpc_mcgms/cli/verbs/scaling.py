"""``mcgms scaling``."""

import argparse
import json
import shlex
from pathlib import Path

from mpi4py import MPI

from hpc_mcgms.cli.launcher import find_mpirun
from hpc_mcgms.cli.scaling import cases, report, study
from hpc_mcgms.cli.verbs import add_output_arguments
from hpc_mcgms.errors import InputError
from hpc_mcgms.io.results.folder import FORMAT_VERSION, plain, write_text, writing
from hpc_mcgms.io.results.lock import claim
from hpc_mcgms.io.results.raster import save_figure


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"'{text}' is not a positive whole number")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the verb's arguments."""
    add = parser.add_argument
    add("case", nargs="?", type=Path, metavar="CASE.toml", help="your own case (strong scaling)")
    add("--problem", choices=list(cases.DEFAULT_CELLS), default="elliptic", help="a built-in case")
    add("--mode", choices=["strong", "weak"], default="strong", help="the same or a growing size")
    add("--ranks", type=_count, nargs="+", default=[1, 2], metavar="N", help="default: 1 2")
    add(
        "--cells", type=_count, metavar="N", help="cells of a built-in case; if weak, for each rank"
    )
    add("--repeats", type=_count, default=2, metavar="N", help="runs, of which the fastest counts")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--hosts", metavar="A,B", help="hosts for mpirun; A:4,B:4 fills each with 4 ranks")
    where("--hostfile", type=Path, metavar="FILE", help="the same, with a line for each host")
    where("--launcher", metavar="COMMAND", help="such as 'srun -n {ranks}'; by default, mpirun")
    add(
        "--set",
        action="append",
        default=[],
        dest="settings",
        metavar="KEY=VALUE",
        help="as for run",
    )
    add_output_arguments(parser)


def execute(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    """Run the study, and write scaling.json, scaling.txt and scaling.png."""
    weak = arguments.mode == "weak"
    if comm.size > 1:
        raise InputError("'mcgms scaling' starts its own jobs. Run it on one rank, with --ranks.")
    if weak and arguments.case:
        raise InputError(
            "Weak scaling needs a case that grows. Use --problem, without a case file."
        )
    if arguments.hostfile and not arguments.hostfile.is_file():
        raise InputError(f"The host file {arguments.hostfile} does not exist. Check --hostfile.")
    with claim(comm, arguments.output, reuse=arguments.overwrite):
        _study(arguments, comm, arguments.output, weak=weak)


def _mpirun(arguments: argparse.Namespace) -> str:
    """The default launcher. MPICH and Open MPI both know these spellings."""
    words = [find_mpirun()]
    if arguments.hosts:
        words += ["-host", arguments.hosts]
    if arguments.hostfile:
        words += ["-hostfile", str(arguments.hostfile)]
    return f"{shlex.join(words)} -n {{ranks}}"


def _study(arguments: argparse.Namespace, comm: MPI.Comm, folder: Path, *, weak: bool) -> None:
    def case_for(ranks: int) -> Path:
        cells = arguments.cells or cases.DEFAULT_CELLS[arguments.problem]
        with writing(folder / "case"):
            copies = ranks if weak else 1
            return arguments.case or cases.write_case(
                arguments.problem, cells, copies, folder / "case"
            )

    runs = study.measure(
        case_for,
        sorted(set(arguments.ranks)),
        arguments.launcher or _mpirun(arguments),
        ["output.fields=false", *arguments.settings],
        arguments.repeats,
        folder,
        elsewhere=bool(arguments.hosts or arguments.hostfile),
    )
    study.add_efficiency(runs, weak=weak)
    problem = str(arguments.case or arguments.problem)
    data = plain(
        {"format_version": FORMAT_VERSION, "problem": problem, "mode": arguments.mode, "runs": runs}
    )
    write_text(comm, folder / "scaling.json", json.dumps(data, indent=1) + "\n")
    write_text(comm, folder / "scaling.txt", report.table(data) + "\n")
    save_figure(comm, folder / "scaling.png", (9, 6.5), lambda figure: report.draw(figure, data))
    print(report.table(data))
