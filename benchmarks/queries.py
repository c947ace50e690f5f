"""The cost of further queries and of a change of kappa, with a model that is already built.

mpirun -n 2 python benchmarks/queries.py KAPPA.npy true|false   (basis.enrich)

Prints median seconds as JSON. benchmarks/elliptic.py runs it beside the fine solve.
"""

import json
import sys
import time
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

import hpc_mcgms


def main(path: str, enrich: str) -> None:
    """Time each kind of request, each time with new data."""
    comm, kappa, rng = MPI.COMM_WORLD, np.load(path), np.random.default_rng(0)
    case = {
        "problem": "elliptic",
        "mesh": {"size": [1.0, 1.0]},
        "coefficient": {"file": path},
        "boundary": {"all": {"dirichlet": 0.0}},
        "coarse": {"blocks": [32, 32]},
        "basis": {"enrich": enrich == "true"},
    }

    def median(request: Callable[[], object], repeats: int) -> float:
        seconds = []
        for _ in range(repeats):
            comm.Barrier()
            start = time.perf_counter()
            request()
            seconds.append(comm.allreduce(time.perf_counter() - start, op=MPI.MAX))
        return float(np.median(seconds))

    with hpc_mcgms.Model(case, comm) as model:

        def wells() -> hpc_mcgms.Solution:
            points = [{"at": rng.random(2).tolist(), "rate": rate} for rate in (1.0, -1.0)]
            return model.solve({"points": points})

        def change() -> object:
            y, x = 32 * rng.integers(32, size=2)
            kappa[y : y + 32, x : x + 32] *= 2
            model.update(kappa)
            return wells().upscaled

        figures = {
            "coarse_dofs": wells().coarse_dofs,
            "estimated_error": float(np.median([wells().estimated_error for _ in range(5)])),
            "upscaled": median(lambda: wells().upscaled, 200),
            "downscaled": median(lambda: wells().u, 20),
            "update": median(change, 9),
        }
    if comm.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
