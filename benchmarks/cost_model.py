"""Fit a cost model of the 2D elliptic solver to runs of growing size, and extrapolate it.

python benchmarks/cost_model.py [REPEATS]

With N cells, n coarse unknowns and P ranks, a run takes a N / P for all that is local to blocks.
The direct coarse solver adds (b n + c n^1.5) / min(P, Q), if it speeds up to Q ranks and no
further. The iterative one adds e n / P + V t, for V visits to its further levels, which are too
small to gain from more ranks. a, b, c and e are fitted on one rank. Q and t cannot be measured on a
small machine, so the prediction is given for several values of each.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from elliptic import Bench
from scipy.optimize import nnls

from hpc_mcgms.examples.media import blobs

CELLS, RANKS = 1e9, 4096

VISITS = 8 * 6
"""A run has 8 solves, and each of their iterations reaches the third level about 6 times."""


def main() -> None:
    """Measure, fit and predict."""
    runs, iterative = [], []
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), repeats=int(sys.argv[1]) if sys.argv[1:] else 2)
        for blocks in (16, 24, 32, 48, 64):
            bench.use(blobs((32 * blocks,) * 2, 1e4, 1), blocks)
            run = bench.multiscale('basis.coarse_solver="direct"', ranks=1)
            total, coarse = run["seconds"]["total"], run["seconds"]["coarse"]
            runs.append(
                [run["cells"], run["coarse_dofs"], total - coarse, coarse, run["peak_memory_mb"]]
            )
            run = bench.multiscale('basis.coarse_solver="iterative"', ranks=1)
            iterative.append([run["seconds"]["total"], run["coarse_iterations"]])
    N, n, local, coarse, memory = np.array(runs).T
    a = np.mean(local / N)
    b, c = nnls(np.column_stack([n, n**1.5]) / coarse[:, None], np.ones(len(n)))[0]
    per_cell, base = np.polyfit(N, memory, 1)
    misfit = np.abs((a * N + b * n + c * n**1.5) / (local + coarse) - 1).max()
    print(f"a = {a:.2e} s, b = {b:.2e} s, c = {c:.2e} s; largest misfit {misfit:.0%}")
    totals, iterations = np.array(iterative).T
    e = (totals - local).sum() / n.sum()  # The estimate's coarse solves are among its own seconds.
    misfit = np.abs((a * N + e * n) / totals - 1).max()
    print(f"e = {e:.2e} s, with {iterations.max():.0f} iterations; largest misfit {misfit:.0%}")
    print(f"memory of a rank: {base:.0f} MB + {per_cell * 2**20:.0f} bytes for each of its cells")

    unknowns = n[-1] / N[-1] * CELLS
    serial = b * unknowns + c * unknowns**1.5
    print(f"PREDICTION for {CELLS:.0e} cells on {RANKS} ranks: {unknowns:.1e} coarse unknowns,")
    print(
        f"  local work {a * CELLS / RANKS:.1f} s, {base + per_cell * CELLS / RANKS:.0f} MB a rank"
    )
    for Q in (16, 64, 256):
        even = a * CELLS * Q / serial
        print(f"  direct, Q = {Q}: {serial / Q:.0f} s, the larger part beyond {even:.0f} ranks")
    visits, first = VISITS * iterations.max(), e * unknowns / RANKS
    for t in (0.003, 0.01, 0.03):
        print(f"  iterative, t = {1e3 * t:.0f} ms: {first:.1f} s + {visits * t:.0f} s")


if __name__ == "__main__":
    main()
