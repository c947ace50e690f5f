"""The iterative coarse solver beside MUMPS, by size, contrast, medium and number of ranks.

python benchmarks/coarse_solver.py [-o OUT.json] [PART ...]   parts: size contrast media ranks large

Each row is the enriched coarse system of a run to the default tolerance, with that run's load. The
seconds are the CPU time of the slowest rank, for the set-up and for one solve. The distance between
the two solutions is in the energy norm. ``large`` takes several minutes and GB.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np
from elliptic import Bench, Figures

from hpc_mcgms.examples.media import blobs, channels

Row = tuple[str, int, int, int, float, int]
"""Medium, dimension, blocks and a block's cells along an axis, contrast, and ranks."""

PARTS: dict[str, list[Row]] = {
    "size": [("random", 2, blocks, 4, 1e4, 1) for blocks in (24, 48, 96)],
    "contrast": [("random", 2, 48, 8, 10.0**power, 1) for power in (2, 4, 6, 8)],
    "media": [
        *((name, 2, 48, 8, 1e6, 1) for name in ("channels", "perforated", "volumes", "floating")),
        ("random", 3, 14, 3, 1e8, 1),
    ],
    "ranks": [("random", 2, 48, 4, 1e4, ranks) for ranks in (2, 4)],
    "large": [("random", 2, 200, 4, 1e4, 1), ("random", 3, 20, 3, 1e4, 1)],
}


def case_of(medium: str, dimension: int, blocks: int, side: int, contrast: float) -> dict[str, Any]:
    """With f = 1 and u = 0 on the boundary; or, if it floats, two wells."""
    n = blocks * side
    kappa = (
        channels(n, contrast, 1) if medium == "channels" else blobs((n,) * dimension, contrast, 1)
    )
    case: dict[str, Any] = {
        "mesh": {"size": [1.0] * dimension},
        "coefficient": {"array": kappa},
        "source": {"value": 1.0},
        "boundary": {"all": {"dirichlet": 0.0}},
        "coarse": {"blocks": [blocks] * dimension},
        "discretisation": "volumes" if medium == "volumes" else "elements",
    }
    if medium == "perforated":
        case["mesh"]["array"] = blobs(kappa.shape, 2, 2) == 1
        case["boundary"] = {"left": {"dirichlet": 0.0}}
    if medium == "floating":
        wells = [{"at": [x] * dimension, "rate": rate} for x, rate in ((0.1, 1.0), (0.8, -1.0))]
        case |= {"source": {"points": wells}, "boundary": {}}
    return case


def measure(case: dict[str, Any]) -> None:
    """Print the figures of both solvers. Collective."""
    from mpi4py import MPI

    import hpc_mcgms
    from hpc_mcgms.io.case.elliptic import Query
    from hpc_mcgms.physics.diffusion.model import EllipticModel
    from hpc_mcgms.substructure.system import GALERKIN, CoarseSystem

    comm = MPI.COMM_WORLD
    with EllipticModel(hpc_mcgms.load_case(case, comm), comm) as model:
        solution = model.adapt(Query())
        space = solution.response.space
        load = space.restrict(solution.sources.trace)
    ids, matrices = zip(*((f.ids, f.matrix) for f in space.functions.values()), strict=True)
    positions = model.grid.index(np.array(list(space.functions)))
    figures: Figures = {}
    answers = []
    for method in ("direct", "iterative"):
        start = time.process_time()
        system = CoarseSystem(comm, GALERKIN._replace(method=method), ids, positions=positions)
        system.assemble(matrices).solve(system.zeros())
        ready = time.process_time()
        answers.append(system.solve(load))
        seconds = comm.allgather([ready - start, time.process_time() - ready])
        figures[method] = np.max(seconds, axis=0).tolist()
        system.close()
    error, size = (
        space.skeleton.dot(space.prolong(x), space.forces(x))[0]
        for x in (answers[0] - answers[1], answers[0])
    )
    figures |= {"unknowns": system.size, "iterations": system.iterations}
    if comm.rank == 0:
        print(json.dumps(figures | {"distance": np.sqrt(abs(error / size))}))


def main() -> None:
    """Run the chosen parts, each row in a process of its own."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(PARTS))
    parser.add_argument("-o", "--output", type=Path, default=Path("out/coarse-solver.json"))
    parser.add_argument("--row", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.row:
        measure(case_of(*arguments.row))
        return
    print("| Medium | Blocks | Contrast | Ranks | Unknowns | Iterations | Distance |", end="")
    print(" Seconds | MUMPS |")
    print("|---" * 9 + "|")
    bench, rows = Bench(arguments.output.parent, repeats=1), []
    for *row, ranks in (row for part in arguments.parts for row in PARTS[part]):
        run = json.loads(bench.python(__file__, "--row", json.dumps(row), ranks=ranks)[1])
        rows.append(run | {"row": row, "ranks": ranks})
        medium, dimension, blocks, side, contrast = row
        power = "²" if dimension == 2 else "³"
        seconds = ("{:.2f} + {:.3f}".format(*run[method]) for method in ("iterative", "direct"))
        cells = medium, f"{blocks}{power} of {side}{power}", f"{contrast:.0e}", ranks
        found = f"{run['unknowns']:,}", run["iterations"], f"{run['distance']:.0e}"
        print("|", " | ".join(map(str, (*cells, *found, *seconds))), "|", flush=True)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    arguments.output.write_text(json.dumps({"format_version": 1, "rows": rows}, indent=1))


if __name__ == "__main__":
    main()
