"""The same answer on any number of ranks."""

from pathlib import Path

import numpy as np
import pytest

SCRIPT = f"""
import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r})
import numpy as np, hpc_mcgms
from elliptic_cases import PAPER, box, lattice, skewed
from hpc_mcgms.examples.media import blobs
kappa, data = blobs((40, 40), 1e4, 1), {{"left": {{"dirichlet": "y"}}, "top": {{"flux": 1.0}}}}
wells = {{"value": 1.0, "points": [{{"at": [0.5, 0.5]}}]}}
cases = [box(kappa, [5, 4], boundary=data, source=wells, basis=PAPER | {{"kind": kind, "layers": 1}})
         for kind in ("local", "oversampled", "global", "nonlocal")]
cases += [
    box(kappa, [5, 4], boundary=data, source=wells, reference={{"solver": "multiscale"}}),
    box(kappa, [4, 4], basis=PAPER | {{"kind": "global", "solver": "krylov"}}),
    box(lattice(4, 8), [4, 4]),
    box(kappa, [2, 1]),  # More ranks than blocks.
    box(kappa, [1, 1], basis=PAPER),
    box(kappa, [3, 3], source=wells, time={{"end": 0.01, "steps": 3}}),
    box(blobs((9, 9, 9), 1e4, 1, 1.0), [2, 2, 2]),
    box(kappa, [3, 3], mesh={{}}, coefficient={{"formula": "exp(5 * sin(19 * x * y))"}}, source=wells),
]
answer = []
for case in cases:
    result = hpc_mcgms.run(case, comm, mesh=None if case["mesh"] else skewed(comm, 23))
    s, solution = result.summary, result.solution
    x, first = np.unique(np.concatenate(comm.allgather(solution.points.round(9))), axis=0, return_index=True)
    figures = [s["coarse_dofs"], s["fine_energy"], s["estimated_error"], s["errors"]["energy"], *s["errors"]["upscaled"]]
    answer.append([figures, np.concatenate(comm.allgather(solution.u))[first]])
"""


def test_one_two_and_three_ranks_agree(mpi_script):
    serial = mpi_script(SCRIPT, ranks=1)
    for ranks in 2, 3:
        for case, (one, many) in enumerate(
            zip(serial, mpi_script(SCRIPT, ranks=ranks), strict=True)
        ):
            assert many[0] == pytest.approx(one[0], rel=1e-7, abs=1e-7), case
            np.testing.assert_allclose(many[1], one[1], rtol=0, atol=1e-7 * max(one[1]))


def test_more_neighbourhoods_than_communicators(mpi_script):
    script = SCRIPT.partition("kappa, data")[0] + (
        'case = box(lattice(46, 4, 100.0) + np.eye(184), [46, 46], basis=PAPER | {"solver": "krylov"})\n'
        "answer = hpc_mcgms.run(case, comm).summary"
    )
    summary = mpi_script(script, ranks=1)
    assert summary["coarse_dofs"] >= 47**2 > 2048
    assert summary["errors"]["energy"] < 5
