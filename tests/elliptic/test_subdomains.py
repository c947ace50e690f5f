"""Sparse and iterative subdomains against direct ones."""

import re
from pathlib import Path

import numpy as np
import pytest
from elliptic_cases import PAPER, box, model_of, run
from mpi4py import MPI

import hpc_mcgms
from hpc_mcgms import InputError
from hpc_mcgms.examples.media import blobs
from hpc_mcgms.substructure import condensation

ITERATIVE = {"subdomains": "iterative", "solver": "krylov"}
SPARSE = {"subdomains": "sparse"}
IMPLICIT = pytest.mark.parametrize("implicit", [ITERATIVE, SPARSE], ids=["iterative", "sparse"])
KAPPA = blobs((24, 24), 1e3, 1, 1.0)
DATA = {"left": {"dirichlet": "y"}, "top": {"flux": 1.0}}
WELLS = {"points": [{"at": [0.2, 0.3]}, {"at": [0.8, 0.6], "rate": -1.0}]}


def holes():
    image = np.ones((24, 24), np.uint8)
    image[3::8, 2::6] = 0
    return {"array": image, "pore": 1}


def both(case, implicit, basis=PAPER):
    return (run(case | {"basis": basis | more}) for more in ({}, implicit))


def assert_alike(a, b):
    np.testing.assert_allclose(b, a, rtol=0, atol=1e-8 * np.nanmax(abs(a)))


@pytest.mark.parametrize("kind", ["local", "oversampled", "global", "nonlocal"])
@pytest.mark.parametrize(
    "tables",
    [
        {"boundary": DATA},
        {"boundary": {}, "source": WELLS},
        {"mesh": holes(), "boundary": {"all": {"dirichlet": 0.0}}},
    ],
    ids=["data", "floating", "perforated"],
)
@IMPLICIT
def test_both_kinds_give_the_papers_solution(kind, tables, implicit):
    case = box(KAPPA, [3, 2], output={}) | tables
    direct, iterative = both(case, implicit, PAPER | {"kind": kind, "layers": 1})
    assert_alike(direct.solution.u, iterative.solution.u)
    assert_alike(direct.solution.upscaled, iterative.solution.upscaled)
    estimates = [result.summary["estimated_error"] for result in (direct, iterative)]
    assert estimates[1] == pytest.approx(estimates[0], rel=0.02)


@pytest.mark.parametrize("blocks", [[1, 1, 1], [2, 1, 2]])
@IMPLICIT
@pytest.mark.parametrize("discretisation", ["elements", "volumes"])
def test_both_kinds_agree_in_3d(blocks, implicit, discretisation):
    direct, iterative = both(
        box(blobs((10, 10, 10), 1e3, 1, 1.0), blocks, boundary=DATA, discretisation=discretisation),
        implicit,
    )
    assert_alike(direct.solution.u, iterative.solution.u)
    true = iterative.summary["errors"]["energy"]
    assert iterative.summary["estimated_error"] == pytest.approx(min(1.1 * true, 100), rel=1e-6)


@IMPLICIT
def test_both_kinds_give_the_same_macroscopic_model_and_time_steps(implicit):
    direct, iterative = both(box(KAPPA, [3, 3], output={"macroscopic": True}), implicit)
    gaps = [result.summary["macroscopic"]["difference"]["all"] for result in (direct, iterative)]
    assert gaps[1] == pytest.approx(gaps[0], rel=1e-7)
    direct, iterative = both(
        box(KAPPA, [3, 3], output={}, time={"end": 0.01, "steps": 3}), implicit
    )
    assert_alike(direct.solution.u, iterative.solution.u)


@pytest.mark.parametrize("time", [None, {"end": 0.001, "steps": 3}])
@IMPLICIT
def test_enrichment_meets_the_tolerance(time, implicit):
    boundary = DATA | {"left": {"dirichlet": 0.0}}
    case = box(KAPPA, [2, 2], boundary=boundary, basis=implicit | {"tolerance": 1e-3}, time=time)
    summary = run(case).summary
    assert max(summary["errors"]["energy"], summary["estimated_error"]) <= 0.1


def test_blocks_are_iterative_beyond_a_size(monkeypatch):
    case = box(KAPPA, [2, 2])
    expected = hpc_mcgms.upscale(case, MPI.COMM_SELF)
    with model_of(case) as model:
        assert model.condensation.explicit
    monkeypatch.setattr(condensation, "LARGEST_TRACE", 40)
    with model_of(case) as model:
        assert all(s.schur is None for s in model.condensation.subdomains.values())
    found = hpc_mcgms.upscale(case, MPI.COMM_SELF)
    assert_alike(expected.solution, found.solution)
    assert_alike(*(np.array(r.summary["permeability"]) for r in (expected, found)))
    with pytest.raises(InputError, match="48 unknowns on its boundary.*more blocks"):
        run(case | {"basis": {"solver": "condensation"}})
    with pytest.raises(InputError, match='needs subdomains = "direct"'):
        run(case | {"basis": ITERATIVE | {"solver": "condensation"}})


def write_case(folder, contrast):
    np.save(folder / "k.npy", blobs((12, 12, 24), contrast, 1, 1.5))
    (folder / "case.toml").write_text(
        'coefficient.file = "k.npy"\nsource.value = 1.0\nboundary.all.dirichlet = 0.0\n'
        'coarse.blocks = [2, 1, 1]\nbasis = { enrich = false, subdomains = "iterative", solver = "krylov" }\n'
        "output.fields = false\n"
    )
    return "run", folder / "case.toml", "-o", folder / "out", "--overwrite"


def test_iterations_do_not_grow_with_the_contrast(mcgms, tmp_path):
    counts = []
    for contrast in (1e2, 1e8):
        options = ["-local_ksp_converged_reason", "-local_interior_ksp_converged_reason"]
        done = mcgms(*write_case(tmp_path, contrast), *options, "-local_ksp_view", "-log_view")
        found = (
            re.findall(rf"{p} solve.*iterations (\d+)", done.stdout)
            for p in ("local_", "local_interior_")
        )
        counts.append([max(map(int, some)) for some in found])
    assert (np.array(counts[1]) <= 1.2 * np.array(counts[0])).all() and np.max(counts) <= 20
    assert "type: fieldsplit" in done.stdout and "type: python" in done.stdout
    assert "Event Stage" in done.stdout and "mcgms:condensation" in done.stdout


@pytest.mark.parametrize("prefix", ["local_", "local_interior_", "global_"])
def test_a_solver_that_does_not_converge_is_an_error(mcgms, tmp_path, prefix):
    done = mcgms(*write_case(tmp_path, 1e3), f"-{prefix}ksp_max_it", "2", ranks=2, status=1)
    assert done.stderr.count("mcgms: error") == 1 and f"-{prefix}ksp_max_it" in done.stderr


def test_one_two_and_three_ranks_agree(mpi_script):
    script = f"""
        import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r})
        import numpy as np, hpc_mcgms
        from elliptic_cases import box
        from hpc_mcgms.examples.media import blobs
        from itertools import product
        answer = []
        for (blocks, kind, enrich, tables), implicit in product([
            ([3, 2], "local", False, {{}}), ([3, 2], "global", False, {{}}), ([2, 1], "global", False, {{}}),
            ([2, 1], "local", True, {{"boundary": {{}}, "source": {WELLS}}}),
        ], [{ITERATIVE}, {SPARSE}]):
            basis = {{"kind": kind, "enrich": enrich}} | implicit
            case = box(blobs((24, 24), 1e3, 1, 1.0), blocks, basis=basis, output={{}}) | tables
            result = hpc_mcgms.run(case, comm)
            answer += [*result.solution.upscaled.ravel()] + [result.summary["estimated_error"]] * (not enrich)
        """
    serial, *parallel = (mpi_script(script, ranks=ranks) for ranks in (1, 2, 3))
    for answer in parallel:
        assert answer == pytest.approx(serial, rel=1e-8, abs=1e-10)
