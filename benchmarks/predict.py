"""A predicted step beside a fine one, at the paper's size and at ten times as many cells.

mpirun -n 2 python benchmarks/predict.py [-o OUT.json] [--set key=value]

Fingers are grown among the obstacles of the example `fingers`, and both modes continue from them on
each mesh. A step is the detection of ganglia, the flow solve and the conservative transport. The
errors are those of the predicted velocity in L2: from a cold start on frozen fingers, and while
they move.
"""

import argparse
import json
import os
import tempfile
import time
from contextlib import closing
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import numpy as np  # noqa: E402
from mpi4py import MPI  # noqa: E402
from scipy.spatial import KDTree  # noqa: E402

from hpc_mcgms.examples import write_example  # noqa: E402
from hpc_mcgms.io.case import load_case  # noqa: E402
from hpc_mcgms.parallel import Timers  # noqa: E402
from hpc_mcgms.physics.stokes.fine import FineSolver  # noqa: E402
from hpc_mcgms.workflows.two_phase.flood import Flood  # noqa: E402
from hpc_mcgms.workflows.two_phase.schedule import Clock  # noqa: E402
from hpc_mcgms.workflows.two_phase.setup import prepare_flow  # noqa: E402

comm = MPI.COMM_WORLD

# The cell size, the blocks, and the timed steps of each mode.
SIZES = {"paper": (0.0086, [10, 5], 40, 100), "ten times": (0.00268, [20, 10], 5, 60)}
GROWTH, WARM_UP = 550, 20


def start(path: Path, settings: list[str], fingers: tuple | None = None) -> Flood:
    """A flood, from the concentration of the nearest of the fingers' points if given."""
    whole = "target.x=", "time.start_at_front=", "time.cfl=", "mesh.parameters.h=0.0086"
    case = load_case(path, comm, [*whole, *settings])
    stokes, grid, c, _ = prepare_flow(case, comm)
    if fingers is not None:
        c = fingers[1][KDTree(fingers[0]).query(stokes.mesh.centroids)[1]]
    return Flood(case, stokes, grid, Timers(), Clock(), {"concentration": c})


def run(flood: Flood, steps: int) -> dict[str, float]:
    """Take steps; return the mean milliseconds of each phase, on its slowest rank."""
    timers = flood.timers
    timers.seconds.clear()
    comm.Barrier()
    with timers("step"):
        for _ in range(steps):
            flood.solve()
            flood.stepper.advance(flood.flow, 0.5)
    seconds = timers.by_rank(comm)
    return {phase: 1000 * max(seconds[phase]) / steps for phase in seconds if phase != "total"}


def typical(flood: Flood, steps: int) -> dict[str, float]:
    """The same for the median of five batches of steps, so that one stall does not decide."""
    return sorted((run(flood, steps // 5) for _ in range(5)), key=lambda ms: ms["step"])[2]


def error(flood: Flood, fine: FineSolver) -> float:
    """The error of the present state's predicted velocity, in percent."""
    flood.solve()
    exact, area = fine.solve(flood.viscosity).velocity, flood.stokes.area
    fields = flood.flow.velocity - exact, exact
    squares = comm.allreduce(np.array([area @ (v[:, 3:] ** 2).sum(axis=(1, 2)) for v in fields]))
    return 100 * float(np.sqrt(squares[0] / squares[1]))


def measure(path: Path, size: str, settings: list[str], fingers: tuple) -> dict[str, float]:
    """Both modes' figures on one mesh."""
    h, blocks, fine_steps, steps = SIZES[size]
    mesh = f"mesh.parameters.h={h}"
    with closing(start(path, [mesh, "run.mode=fine", "coarse.blocks=[8,1]"], fingers)) as flood:
        run(flood, 1)
        fine = typical(flood, fine_steps)
    flood = start(path, [mesh, "run.mode=predict", f"coarse.blocks={blocks}", *settings], fingers)
    with closing(FineSolver(flood.stokes)) as solver:
        frozen = error(flood, solver)
        run(flood, WARM_UP)
        moving = error(flood, solver)
    with closing(flood.rebalanced() or flood) as flood:
        run(flood, 1)
        predicted = typical(flood, steps)
        return {
            "cells": comm.allreduce(len(flood.stepper.concentration)),
            "blocks": len(flood.window.grid.owner),
            "coarse unknowns": flood.stepper.solver.readings["coarse_dofs"],
            "fine step, ms": fine["step"],
            "predicted step, ms": predicted["step"],
            **{
                f"  {phase}, ms": predicted[phase]
                for phase in ("basis", "coarse", "downscale", "transport", "ganglia")
            },
            "speed-up": fine["step"] / predicted["step"],
            "speed-up of the flow solve": fine["fine"] / predicted["multiscale"],
            "error, frozen, %": frozen,
            "error, moving, %": moving,
        }


def main() -> None:
    """Print the table, and write it as JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("predict.json"))
    parser.add_argument("--set", action="append", default=[], help="for the prediction")
    arguments, began = parser.parse_args(), time.perf_counter()

    with tempfile.TemporaryDirectory() as folder:
        path = comm.bcast(write_example("fingers", folder) if comm.rank == 0 else None)
        with closing(start(path, ["run.mode=predict", "coarse.blocks=[10,5]"])) as flood:
            run(flood, GROWTH)
            state = flood.stokes.mesh.centroids, flood.stepper.concentration
        fingers = tuple(np.concatenate(comm.allgather(array)) for array in state)
        figures = {size: measure(path, size, arguments.set, fingers) for size in SIZES}
    if comm.rank == 0:
        print(f"{f'{comm.size} ranks':<28}" + "".join(f"{size:>12}" for size in figures))
        for name in figures["paper"]:
            print(f"{name:<28}" + "".join(f"{round(f[name], 2):12g}" for f in figures.values()))
        print(f"Took {time.perf_counter() - began:.0f} s.")
        arguments.output.write_text(json.dumps({"ranks": comm.size} | figures, indent=1) + "\n")


if __name__ == "__main__":
    main()
