"""How near the multilevel solver's kernels come to the memory's bandwidth.

mpirun -n 2 python benchmarks/kernels.py [CELLS_ALONG_AN_EDGE]

All ranks run each kernel at once, on a random medium that is too large for the caches. A kernel's
bytes are the least that it must read and write.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI

import hpc_mcgms
from hpc_mcgms.examples.media import blobs
from hpc_mcgms.parallel import Timers
from hpc_mcgms.physics.diffusion.medium import prepare_medium
from hpc_mcgms.physics.diffusion.multilevel import MultilevelProblem

COMM = MPI.COMM_WORLD


def rate(kernel: Callable[[], object], size: float) -> float:
    """Gigabytes a second of all ranks together, at best, for a kernel that moves so many bytes."""
    seconds = []
    for _ in range(9):
        COMM.Barrier()
        start = time.perf_counter()
        kernel()
        seconds.append(COMM.allreduce(time.perf_counter() - start, op=MPI.MAX))
    return COMM.allreduce(size) / min(seconds) / 1e9


def kernels(problem: MultilevelProblem) -> dict[str, tuple[Callable[[], object], float]]:
    """By name, each kernel and its bytes."""
    top = problem.fine.system._operator
    n, single, (rows, halo) = top.length, top._kernels, top._below._A
    x, y, coarse = np.ones(n), np.zeros(n), np.zeros(top._count + 8)
    b, found, entries = np.ones(halo.size), np.zeros(halo.size), len(rows.entries()[1])
    top.precondition(x * (top._step > 0), y)
    return {
        "Product, double": (partial(top._stencil.double.multiply, x, y), 24 * n),
        "Sweep, single": (partial(single.relax, top._b, top._step, top._x, True), 20 * n),
        "Residual, single": (
            partial(single.restrict_residual, top._b, top._x, top._label, coarse),
            16 * n + 16 * len(coarse),
        ),
        "Sweep of a stored level": (partial(rows.relax_up, b, found), 12 * entries + 40 * len(b)),
    }


def main(edge: int = 192) -> None:
    """Print a row for each kernel."""
    a, b = np.ones((2, 30_000_000))
    bandwidth = rate(partial(np.add, a, b, out=a), 24 * len(a))
    lines = [f"a += b: {bandwidth:.0f} GB/s on {COMM.size} rank(s)"]
    kappa = np.tile(blobs((edge // 2,) * 3, 1e4, 1), (2, 2, 2))
    for name in ("volumes", "elements"):
        tables = {"coefficient": {"array": kappa}, "boundary": {"all": {"dirichlet": 0.0}}}
        case = hpc_mcgms.load_case(tables | {"discretisation": name}, COMM)
        with MultilevelProblem(case, prepare_medium(case, COMM, Timers()), Timers()) as problem:
            for kernel, job in kernels(problem).items():
                speed = rate(*job)
                lines.append(f"| {name} | {kernel} | {speed:.0f} GB/s | {speed / bandwidth:.0%} |")
    if COMM.rank == 0:
        print("\n".join(lines))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
