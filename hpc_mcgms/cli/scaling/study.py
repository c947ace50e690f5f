"""Run a case on several numbers of ranks, each as a job of its own."""

import json
import os
import shlex
import subprocess
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mcgms.errors import InputError, McgmsError
from hpc_mcgms.parallel import log


def measure(
    case_for: Callable[[int], Path],
    ranks: Sequence[int],
    launcher: str,
    settings: Sequence[str],
    repeats: int,
    folder: Path,
    *,
    elsewhere: bool,
) -> list[dict[str, Any]]:
    """The figures of the fastest of some runs for each number of ranks, after a warm-up.

    ``elsewhere`` says that the launcher has been given hosts, so this one's cores are no limit.
    """
    elsewhere = elsewhere or "SLURM_JOB_ID" in os.environ or "PBS_JOBID" in os.environ
    runs: list[dict[str, Any]] = []
    warm: set[str] = set()
    for count in ranks:
        case, output = case_for(count), folder / f"ranks-{count}"
        command = [*shlex.split(launcher.replace("{ranks}", str(count))), sys.executable]
        command += ["-m", "hpc_mcgms", "run", str(case), "-o", str(output), "--overwrite"]
        command += [word for setting in settings for word in ("--set", setting)]
        crowded = not elsewhere and count > (os.cpu_count() or 1)
        log.info("running on %d rank(s)", count)
        run = partial(_run, command, output, count, crowded=crowded)
        summaries = [run()]
        # A host's first run fills its caches of files and forms, and does not count.
        if cold := set(summaries[0]["by_rank"]["host"]) - warm:
            log.info("warmed up %s", ", ".join(sorted(cold)))
            warm |= cold
            summaries.clear()
        summaries += [run() for _ in range(repeats - len(summaries))]
        runs.append(_figures(min(summaries, key=lambda summary: summary["seconds"]["total"])))
    return runs


def _run(command: list[str], output: Path, ranks: int, *, crowded: bool) -> dict[str, Any]:
    # With more ranks than cores, MPICH's waiting ranks must give way.
    environment = ({"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} if crowded else {}) | dict(os.environ)
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, env=environment
        )
    except OSError as error:
        raise InputError(
            f"Cannot start {command[0]}: {error.strerror}. Check --launcher."
        ) from error
    if done.returncode:
        failure = InputError if done.returncode == InputError.exit_status else McgmsError
        raise failure(f"The run on {ranks} rank(s) failed:\n{done.stderr.strip()[-2000:]}")
    try:
        summary = json.loads((output / "summary.json").read_text(encoding="utf-8"))
    except FileNotFoundError:
        raise InputError(
            f"The run on {ranks} rank(s) left no summary in {output} on this host. Choose a folder "
            "on a file system that all hosts share with -o."
        ) from None
    if summary["ranks"] != ranks:
        raise InputError(
            f"The launcher started {summary['ranks']} rank(s), not {ranks}. Put {{ranks}} in "
            "--launcher, as in 'srun -n {ranks}'."
        )
    return summary


def _figures(summary: dict[str, Any]) -> dict[str, Any]:
    by_rank = summary["by_rank"]
    busy = np.subtract(by_rank["seconds"]["total"], by_rank["waiting_seconds"])
    keys = ("ranks", "fine_dofs", "coarse_dofs", "seconds", "peak_memory_mb", "by_rank")
    return {key: summary.get(key) for key in keys} | {
        "imbalance": busy.max() / busy.mean(),
        "bytes_sent": max(by_rank["bytes_sent"]),
    }


def add_efficiency(runs: list[dict[str, Any]], *, weak: bool) -> None:
    """Give each run the efficiency of its phases against the first run."""
    first = runs[0]
    for run in runs:
        ideal = 1 if weak else first["ranks"] / run["ranks"]
        run["efficiency"] = {
            phase: ideal * first["seconds"][phase] / seconds
            for phase, seconds in run["seconds"].items()
            if seconds > 0 and first["seconds"].get(phase)
        }
