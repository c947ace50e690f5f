"""The paper's experiment, from a case to its tables."""

import csv
import json

import h5py
import numpy as np
import pytest
from twophase_cases import channel, flood, run

from hpc_mcgms import InputError


def study(**tables):
    defaults = {
        "run": {"mode": "study"},
        "target": {"x": [0.25, 1.75]},
        "coarse": {"blocks": [3, 1]},
        "time": {"steps": 10, "cfl": 1.0, "start_at_front": 1.0},
    }
    return flood(**defaults | tables)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return run(study(), tmp_path_factory.mktemp("study"))


def test_the_reference_fingers(shared):
    expected = json.loads((shared / "reference/expected.json").read_text())["fingers"]
    summary = run(shared / "reference/fingers.toml").summary
    assert summary["ganglia"] == expected["ganglia"]
    assert summary["velocity"]["edges"] == pytest.approx(expected["edges"])
    assert summary["velocity"]["reference_without_ganglia"][1] == pytest.approx(
        expected["velocity_without_ganglia"][1], rel=0.05
    )
    assert np.all(np.array(summary["errors"]["velocity"]) <= [3, 1, 5])
    assert summary["coarse_dofs"] <= 300


def test_coarse_transport_conserves_and_follows_the_fine_run(first):
    assert first.summary["transport"]["mass_defect"] < 1e-13
    assert first.summary["transport"]["least_concentration"] >= 0
    fine, coarse = (np.array(first.summary["concentration"][k]) for k in ("fine", "multiscale"))
    assert coarse.sum() == pytest.approx(fine.sum(), rel=0.02)
    assert max(first.summary["error_tables"]["concentration"][5]["percent"]) < 1


def test_all_rows_of_the_three_tables_are_written(first):
    with (first.output / "errors.csv").open() as file:
        rows = list(csv.DictReader(file))
    kinds = ["velocity"] * 3 + ["concentration"] * 6 + ["average_concentration"] * 6
    assert [row["quantity"] for row in rows] == kinds
    V, R = (np.array(first.summary["velocity"][k][0], float) for k in ("multiscale", "reference"))
    error = 100 * np.sqrt(np.nansum((V - R) ** 2) / np.nansum(R**2))
    assert float(rows[2]["phase_1"]) == pytest.approx(error)
    assert first.summary["errors"]["velocity"][0] == pytest.approx(error)
    with h5py.File(first.output / "coefficients.h5") as file:
        assert file.attrs["format_version"] == 1


def test_a_stored_run_gives_the_same_study_without_a_fine_solve(first):
    again = run(study(run={"mode": "study", "fine_run": first.output})).summary
    assert "fine" not in again["seconds"]
    for key in ("time", "steps", "presimulation_steps", "saturation"):
        assert again[key] == first.summary[key]
    for key in ("concentration", "average_concentration"):
        assert again["errors"][key] == pytest.approx(first.summary["errors"][key], abs=1e-3)


@pytest.mark.parametrize(
    ("tables", "most"),
    [
        ({"basis": {"kind": "local"}}, 60),
        ({"basis": {"kind": "global", "gradient": False}}, 100),
        ({"basis": {"pressure": "continua"}}, 3),
        ({"target": {}, "coarse": {"blocks": [4, 2]}}, 3),
        ({"target": {"x": [0.3, 1.4]}, "coarse": {"blocks": [3, 5]}}, 3),
    ],
)
def test_a_stored_run_serves_other_bases_and_targets(first, tables, most):
    stored = {"mode": "study", "fine_run": first.output, "first_step": 8}
    summary = run(study(run=stored, **tables)).summary
    assert summary["errors"]["velocity"][1] < most
    assert summary["transport"]["mass_defect"] < 1e-13
    nx, ny = summary["blocks"]
    assert np.shape(summary["velocity"]["multiscale"])[1] == (nx + 1) * ny


def test_a_stored_run_of_other_fluids_or_fewer_steps_is_refused(first):
    stored = {"mode": "study", "fine_run": first.output}
    with pytest.raises(InputError, match="another fluids"):
        run(study(run=stored, fluids={"viscosity": [2.0, 1.0]}))
    with pytest.raises(InputError, match="fewer than 11 steps"):
        run(study(run=stored, time={"steps": 11}))


def test_an_island_across_the_targets_end_is_a_ganglion_only_of_the_whole_domain(mpi_script):
    island = "1 - (abs(x - 0.75) < 0.5) * (abs(y - 0.5) < 0.1)"
    case = channel(initial={"formula": island}, run={"mode": "study"}, target={"x": [0.5, 1.5]})
    case["mesh"]["cells"] = [16, 20]
    case["ganglia"] = {"min_length": 0.3}
    assert run(case).summary["ganglia"] == 0
    case["ganglia"]["domain"] = "whole"
    code = f"import hpc_mcgms; answer = hpc_mcgms.run({case!r}, comm).summary"
    summaries = run(case).summary, mpi_script(code, ranks=2)
    for summary in summaries:
        assert summary["ganglia"] == 1 and summary["trapped_volume"] == pytest.approx(0.2)
        first, _, ganglion = summary["velocity"]["reference"]
        assert first == [None] * 5 and [V is None for V in ganglion] == [False] * 4 + [True]
        assert summary["errors"]["velocity"][2] < 1
    assert summaries[0]["velocity"]["reference"][2][:4] == pytest.approx(ganglion[:4])
