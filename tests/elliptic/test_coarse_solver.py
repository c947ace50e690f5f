"""The iterative coarse solver gives the direct one's answers, in a bounded number of iterations."""

import numpy as np
import pytest
from elliptic_cases import PAPER, box, model_of, run

from hpc_mcgms.errors import SolverError
from hpc_mcgms.examples.media import blobs, channels
from hpc_mcgms.io.case.elliptic import Query
from hpc_mcgms.linalg.petsc import PETSc
from hpc_mcgms.substructure import system
from hpc_mcgms.substructure.aggregates import SHAPES, Shape

WELLS = {"points": [{"at": [0.1, 0.2], "rate": 1.0}, {"at": [0.9, 0.7], "rate": -1.0}]}
FLOW = {"left": {"dirichlet": 1.0}, "right": {"dirichlet": 0.0}}
PORES = {"size": [1.0, 1.0], "array": blobs((48, 48), 2, 3) == 1}

CASES = {
    "plain": box(channels(48, 1e6, 1), [12, 12], basis=PAPER, boundary=FLOW),
    "nonlocal": box(blobs((48, 24), 1e4, 1), [12, 6], basis={"kind": "nonlocal", "layers": 2}),
    "floating": box(blobs((48, 48), 1e8, 1), [12, 12], source=WELLS, boundary={}),
    "volumes": box(blobs((48, 48), 1e6, 1), [12, 12], discretisation="volumes", boundary=FLOW),
    "perforated": box(np.ones((48, 48)), [12, 12], mesh=PORES, coefficient={"value": 1.0}),
    "3D": box(blobs((21, 12, 12), 1e6, 1), [4, 4, 7]),
    "time": box(blobs((40, 40), 1e4, 1), [10, 10], time={"end": 0.01, "steps": 2, "outputs": 1}),
}


def solved_by(method, case):
    basis = case.get("basis", {}) | {"coarse_solver": method}
    return case | {"basis": basis, "output": {"bounds": False}}


@pytest.fixture
def small_aggregates(monkeypatch):
    """Small cases get several aggregates."""
    monkeypatch.setitem(SHAPES, 2, Shape(4, 1))
    monkeypatch.setitem(SHAPES, 3, Shape(2, 1))


@pytest.fixture
def options():
    """PETSc's options, without what a test adds to them."""
    database = PETSc.Options()
    before = database.getAll()
    yield database
    for key, _ in database.getAll().items() - before.items():
        database.delValue(key)


@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_the_direct_solvers(name, small_aggregates):
    direct, iterative = (run(solved_by(method, CASES[name])) for method in ("direct", "iterative"))
    a, b = direct.summary, iterative.summary
    assert (a["coarse_solver"], a["coarse_iterations"]) == ("direct", 0)
    assert b["coarse_solver"] == "iterative" and 1 < b["coarse_iterations"] < 50
    assert (b["coarse_dofs"], b["iterations"]) == (a["coarse_dofs"], a["iterations"])
    assert b["estimated_error"] == pytest.approx(a["estimated_error"], rel=1e-4)
    u = direct.solution.u
    assert abs(iterative.solution.u - u).max() < 1e-5 * np.ptp(u)


@pytest.mark.parametrize(("blocks", "contrast"), [(12, 1e2), (12, 1e8), (28, 1e8)])
def test_iterations_are_bounded_over_size_contrast_and_levels(
    blocks, contrast, small_aggregates, monkeypatch
):
    monkeypatch.setattr(system, "LAST_LEVEL", 300)
    case = box(blobs((4 * blocks,) * 2, contrast, 1), [blocks] * 2)
    with model_of(solved_by("iterative", case)) as model:
        assert model.solve(Query()).response.space.system.iterations <= 30


def test_iterations_are_bounded_where_most_functions_are_dependent():
    """Blocks of 2 x 2 cells have more functions than their traces have unknowns."""
    case = box(blobs((52, 52), 1e4, 1), [26, 26], basis={"tolerance": 1e-4})
    assert run(solved_by("iterative", case)).summary["coarse_iterations"] <= 30


def test_a_new_kappa_renews_the_preconditioner(small_aggregates):
    case, answers = box(blobs((32, 32), 1e2, 1), [8, 8], basis=PAPER), []
    for method in ("direct", "iterative"):
        with model_of(solved_by(method, case)) as model:
            before = model.solve(Query()).response.space.system
            model.update(model.mesh.cell_data["kappa"] ** 3)
            solution = model.solve(Query())
            assert solution.response.space.system is before and before.iterations <= 30
            answers.append(solution.values)
    assert abs(answers[1] - answers[0]).max() < 1e-6 * answers[0].max()


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_any_number_of_ranks_gives_the_same(mpi_script, ranks):
    """With three levels; with one aggregate; and with fewer blocks than ranks."""
    answer = mpi_script(
        """
        import hpc_mcgms
        from hpc_mcgms.examples.media import blobs
        from hpc_mcgms.substructure import aggregates, system

        aggregates.SHAPES[2] = aggregates.FURTHER_SHAPES[2] = aggregates.Shape(3, 1)
        system.LAST_LEVEL, answer = 20, []
        for blocks in ([13, 4], [3, 3], [2, 1]):
            case = {
                "mesh": {"size": [1.0, 1.0]},
                "coefficient": {"array": blobs((4 * blocks[1], 4 * blocks[0]), 1e4, 1)},
                "source": {"value": 1.0},
                "boundary": {"left": {"dirichlet": 0.0}},
                "coarse": {"blocks": blocks},
                "output": {"bounds": False},
            }
            a, b = (
                hpc_mcgms.run(case | {"basis": {"coarse_solver": method}}, comm).summary
                for method in ("direct", "iterative")
            )
            answer.append([b["energy"] / a["energy"], b["coarse_iterations"]])
        """,
        ranks=ranks,
    )
    for ratio, iterations in answer:
        assert ratio == pytest.approx(1, abs=1e-7)
        assert 0 < iterations <= 30


def test_auto_iterates_on_a_large_system_unless_the_user_names_a_solver(monkeypatch, options):
    case = solved_by("auto", box(blobs((16, 16), 1e4, 1), [4, 4]))
    assert run(case).summary["coarse_solver"] == "direct"
    monkeypatch.setitem(system.LARGEST_DIRECT, 2, 10)
    assert run(case).summary["coarse_solver"] == "iterative"
    options["coarse_pc_type"] = "lu"
    assert run(case).summary["coarse_solver"] == "direct"


@pytest.mark.parametrize(
    ("key", "value", "method"),
    [
        ("ksp_type", "preonly", "direct"),
        ("ksp_type", "fgmres", "iterative"),
        ("pc_type", "cholesky", "iterative"),
    ],
)
def test_the_users_options_win(small_aggregates, options, key, value, method):
    case = box(blobs((24, 24), 1e4, 1), [6, 6])
    energy = run(solved_by("iterative", case)).summary["energy"]
    options[f"coarse_{key}"] = value
    summary = run(solved_by("iterative", case)).summary
    assert summary["coarse_solver"] == method
    assert (summary["coarse_iterations"] > 3) == (value == "fgmres")
    assert summary["energy"] == pytest.approx(energy, rel=1e-6)


def test_not_converging_is_an_error(small_aggregates, options):
    options["coarse_ksp_max_it"] = 2
    with pytest.raises(SolverError, match=r"coarse solver did not converge.*-coarse_ksp_max_it"):
        run(solved_by("iterative", CASES["plain"]))
