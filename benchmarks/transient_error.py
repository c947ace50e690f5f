"""True and estimated energy errors of seeded time-dependent cases.

python benchmarks/transient_error.py [--first 0] [--count 200] [--json cases.json]

The true error is that against DOLFINx's fine solution with the same time steps, at the worst
output time. Each seed draws a medium, loads, an initial state, time steps and a tolerance.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import hpc_mcgms
from hpc_mcgms.errors import SolverError
from hpc_mcgms.examples.media import blobs, channels
from hpc_mcgms.physics.diffusion.krylov import DECAYED
from hpc_mcgms.physics.diffusion.model import EllipticModel
from hpc_mcgms.physics.diffusion.reference import FineProblem
from hpc_mcgms.physics.diffusion.transient import Evolution, march
from hpc_mcgms.physics.diffusion.transient_error import evolve

ROUND_OFF = 1e-6
"""At a contrast of 1e8 the fine solution is no better than this, so a ratio would mean nothing."""

BOUNDARIES = [
    {},
    {"left": {"flux": 1.0}},
    {"all": {"dirichlet": 0.0}},
    {"left": {"dirichlet": 1.0}, "right": {"dirichlet": 0.0}},
    {"left": {"dirichlet": "y"}, "top": {"flux": 1.0}},
    {"left": {"dirichlet": "tanh(1000 * (y - 0.43))"}},
]


def draw(seed: int) -> dict[str, Any]:
    """The case of a seed."""
    rng = np.random.default_rng(seed)

    def pick(*options: Any) -> Any:
        return options[rng.integers(len(options))]

    cells, blocks, dim = pick((24, 2, 2), (36, 3, 2), (48, 4, 2), (64, 4, 2), (14, 2, 3))
    shape, contrast = (cells,) * dim, pick(1.0, 1e2, 1e4, 1e6, 1e8)
    media = [blobs(shape, contrast, seed, pick(1.0, 2.0)), contrast ** rng.random(shape)]
    kappa = pick(*media, *([channels(cells, contrast, seed)] if dim == 2 else []))
    end, boundary = 10 ** rng.uniform(-6, 1), pick(*BOUNDARIES)
    initial = pick(None, {"value": 5.0}, {"formula": "sin(3*x) * y"}, {"array": rng.random(shape)})
    at_rest = not boundary or (initial is None and "all" in boundary)
    wells = [
        {"at": rng.uniform(0.05, 0.95, dim).tolist(), "rate": rng.normal()}
        | pick({}, {"start": end * rng.uniform(0, 0.9)}, {"stop": end * rng.uniform(0.05, 1)})
        for _ in range(max(pick(0, 0, 1, 2, 4), at_rest))
    ]
    return {
        "problem": "elliptic",
        "mesh": {"size": [1.0] * dim},
        "coefficient": {"array": kappa},
        "storage": pick({"value": 1.0}, {"array": blobs(shape, 1e3, seed + 1) / 100}),
        "initial": initial,
        "source": {"points": wells} | pick({}, {}, {"value": 1.0}),
        "boundary": boundary,
        "coarse": {"blocks": [blocks] * dim},
        "basis": pick({"enrich": False}, *({"tolerance": t} for t in (0.05, 0.02, 0.005, 0.001))),
        "time": {"end": end, "steps": pick(1, 3, 10, 30, 100), "outputs": pick(1, 4, 10)},
    }


def measure(case: dict[str, Any], comm: MPI.Comm) -> dict[str, float]:
    """The estimate, the true error, the coarse share of the unknowns and the CPU seconds."""
    loaded, start = hpc_mcgms.load_case(case, comm), time.process_time()
    with EllipticModel(loaded, comm, evolving=True) as model:
        data = Evolution(model, loaded.time)
        coarse, estimate = evolve(data, {})
        seconds = time.process_time() - start

        def energy(u: np.ndarray) -> float:
            u = u - comm.allreduce(data.capacity @ u) / comm.allreduce(data.capacity.sum())
            return abs(comm.allreduce(u @ data.stiffness(u)))

        true, peak = 0.0, 0.0
        with FineProblem(model).solver(data.storage, data.weight) as solve:

            def stage(step: int, z: np.ndarray) -> np.ndarray:
                return solve(data.load(step) + data.weight * data.mass(z), data.values)

            pairs = zip(march(stage, data.initial, len(data.rates)), coarse.states(), strict=True)
            for level, ((_, fine), (_, own)) in enumerate(pairs, 1):
                size = energy(fine.state)
                peak = max(peak, size)
                if level in data.outputs and peak > 0:
                    gap = energy(fine.state - coarse.downscale(own.state))
                    true = max(true, np.sqrt(gap / max(size, DECAYED * peak)))
        coarse.system.close()
        share = coarse.system.size / comm.allreduce(int(model.mesh.shared.owned.sum()))
    return {"estimate": estimate, "true": true, "share": share, "seconds": seconds}


def summarise(name: str, rows: list[dict[str, Any]]) -> str:
    """A line of the table."""
    done = [row for row in rows if "true" in row]
    ratios = np.array([r["estimate"] / r["true"] for r in done if r["true"] > ROUND_OFF])
    missed = sum(r["true"] > r["basis"].get("tolerance", np.inf) for r in done)
    shares = [100 * row["share"] for row in done]
    columns = [
        name,
        len(rows),
        len(ratios),
        ", ".join(f"{ratio:.3g}" for ratio in np.quantile(ratios, [0, 0.5, 1])),
        (ratios < 1).sum(),
        (ratios > 2).sum(),
        missed,
        len(rows) - len(done),
        f"{np.median(shares):.3g}, {max(shares):.3g}",
        f"{sum(row['seconds'] for row in done):.0f}",
    ]
    return " | ".join(map(str, columns))


def main() -> None:
    """Run the seeds, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200, help="how many seeds")
    parser.add_argument("--json", type=Path, help="a file for each case's figures")
    options, comm, rows = parser.parse_args(), MPI.COMM_WORLD, []
    for seed in range(options.first, options.first + options.count):
        case = draw(seed)
        rows.append({"seed": seed, "basis": case["basis"], "time": case["time"]})
        try:
            rows[-1] |= measure(case, comm)
        except SolverError as error:
            rows[-1]["failure"] = str(error)
        if options.json and comm.rank == 0:
            options.json.write_text(json.dumps(rows, indent=1))
    if comm.rank == 0:
        print(
            "basis | cases | above round-off | estimate / true: least, median, most | below 1 | "
            "above 2 | tolerance missed | stalled | coarse / fine %: median, most | CPU seconds"
        )
        for name, enriched in (("enriched", True), ("plain", False)):
            if some := [row for row in rows if row["basis"].get("enrich", True) == enriched]:
                print(summarise(name, some))


if __name__ == "__main__":
    main()
