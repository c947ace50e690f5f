"""The cost of a study of the paper's size on 2 ranks: its steps, its particles, and its memory.

python benchmarks/two_phase.py [-o OUT.json] [--whole]

A short and a long study start from the initial state; their difference gives the cost of a step.
``--whole`` also times the test itself, which takes several minutes.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from hpc_mcgms.cli.launcher import THREAD_VARIABLES, find_mpirun

SHORT, LONG = 50, 300

TEST = "mesh.parameters.h=0.0086", "time.cfl=0.5", "time.steps=451", "run.seed=2", "output.every=25"
"""Makes the example as large and as long as the paper's tests."""


def study(*settings: str) -> dict[str, Any]:
    """The summary of the study with these settings, and the seconds of the whole process."""
    with tempfile.TemporaryDirectory() as out:
        command = ["env", *(f"{name}=1" for name in THREAD_VARIABLES), find_mpirun(), "-n", "2"]
        command += [sys.executable, "-m", "hpc_mcgms", "run", "--example", "fingers", "-o", out]
        start = time.perf_counter()
        done = subprocess.run(
            [*command, *(f"--set={setting}" for setting in (*TEST, *settings))],
            capture_output=True,
            text=True,
        )
        if done.returncode:
            sys.exit(done.stderr)
        summary = json.loads((Path(out) / "summary.json").read_text())
    return summary | {"process": time.perf_counter() - start}


def main() -> None:
    """Print the table, and write it as JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("two_phase.json"))
    parser.add_argument("--whole", action="store_true")
    arguments = parser.parse_args()

    early = "time.start_at_front=", "run.checkpoint_steps=25"
    short, long = (study(*early, f"time.steps={steps}") for steps in (SHORT, LONG))
    step = {
        phase: 1000 * (long["seconds"][phase] - short["seconds"][phase]) / (LONG - SHORT)
        for phase in ("fine", "particles", "ganglia", "multiscale", "output", "steps")
    }
    figures = {f"{phase}, ms a step": value for phase, value in step.items()}
    figures["particles / (fine + particles)"] = step["particles"] / (
        step["fine"] + step["particles"]
    )
    figures[f"peak MB a rank after {SHORT} steps"] = short["peak_memory_mb"]
    figures[f"peak MB a rank after {LONG} steps"] = long["peak_memory_mb"]
    if arguments.whole:
        whole = study()
        figures["whole test, steps"] = whole["presimulation_steps"] + whole["steps"]
        figures["whole test, seconds"] = whole["process"]
        figures["whole test, peak MB a rank"] = whole["peak_memory_mb"]
    for name, value in figures.items():
        print(f"{name:<34}{value:10.4g}")
    arguments.output.write_text(json.dumps(figures, indent=1) + "\n")


if __name__ == "__main__":
    main()
