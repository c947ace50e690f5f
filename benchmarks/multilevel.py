"""How the multilevel solver's cost grows with contrast, size and ranks.

python benchmarks/multilevel.py [PART ...]      parts: growth ranks weak

Media are random, with f = 1 and u = 0 on the boundary. Times are of set-up and solve.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from hypre import Problem, ours

from hpc_mcgms.examples.media import blobs

KINDS = ("elements", "volumes")


def solve(
    mask: np.ndarray, kind: str, contrast: float = 1e4, tolerance: float = 0.01, **options: int
) -> dict[str, Any]:
    """The summary of a run on a medium that is conductive in a mask."""
    size = tuple(np.divide(mask.shape[::-1], 64).tolist())
    problem = Problem(np.where(mask, contrast, 1.0), size, kind, tolerance)
    with tempfile.TemporaryDirectory() as folder:
        return ours(problem, Path(folder), **({"repeats": 1} | options))


def medium(*shape: int) -> np.ndarray:
    """The conductive cells."""
    return blobs(shape, 2.0, 1) > 1


def growth() -> None:
    """Iterations by contrast and size, and the cost of ten times the cells."""
    print("| Cells | Discretisation | To 1 %, contrast 1e2 | 1e8 | Seconds | MB a rank |")
    for edge in (32, 64, 119, 256):
        mask = medium(edge, edge, edge)
        for kind in KINDS:
            low, high = (solve(mask, kind, contrast) for contrast in (1e2, 1e8))
            print(
                f"| {edge}³ | {kind} | {low['iterations']} | {high['iterations']} | "
                f"{low['solver']:.2f} | {low['peak_memory_mb']:.0f} |",
                flush=True,
            )


def ranks() -> None:
    """Two ranks against one."""
    mask = medium(128, 128, 128)
    for kind in KINDS:
        one, two = (solve(mask, kind, repeats=3, ranks=n)["solver"] for n in (1, 2))
        print(f"128³ {kind}: {one:.2f} s and {two:.2f} s, {one / two:.2f} times as fast")


def weak() -> None:
    """32³ cells on each rank, to 1e-4. With more ranks than cores, only counts mean anything."""
    print("| Ranks | Iterations | MB a rank | MB sent by a rank |")
    for counts in ((1, 2, 2), (2, 2, 2), (2, 2, 4), (2, 4, 4)):
        mask, count = medium(*(32 * n for n in counts)), int(np.prod(counts))
        run = solve(mask, "elements", tolerance=1e-4, ranks=count)
        sent = max(run["by_rank"]["bytes_sent"]) / 2**20
        print(f"| {count} | {run['iterations']} | {run['peak_memory_mb']:.0f} | {sent:.1f} |")


if __name__ == "__main__":
    for name in sys.argv[1:] or ("growth", "ranks", "weak"):
        {"growth": growth, "ranks": ranks, "weak": weak}[name]()
