"""The conservative transport: each phase's volume, a sharp interface, and which runs take it."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy.ndimage import gaussian_filter
from twophase_cases import FLOOD, channel, flood, flood_file, run

from hpc_mcgms import InputError, load_case

advection = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "advection.py"))


def tight(seed):
    """Random pores, with throats of one pixel."""
    field = gaussian_filter(np.random.default_rng(seed).normal(size=(24, 32)), 1.0)
    return {"array": (field < np.quantile(field, 0.68)).astype(int), "pore": 1, "pixel_size": 1e-5}


def assert_conserved(result):
    history, shares = result.solution.history, result.solution.concentration
    before = history["time"] <= (result.summary["breakthrough_time"] or np.inf)
    assert history["saturation"][before] == pytest.approx(history["pore_volumes"][before], rel=1e-4)
    assert abs(history["volume_defect"]).max() < 1e-7
    assert shares.min() >= 0 and shares.max() <= 1


@pytest.mark.parametrize("mode", ["fine", "predict"])
@pytest.mark.parametrize(("seed", "ratio"), [(1, 0.1), (2, 1000)])
def test_saturation_is_what_has_entered_less_what_has_left(mode, seed, ratio):
    result = run(
        flood(
            mesh=tight(seed),
            fluids={"viscosity": [ratio, 1.0]},
            run={"mode": mode},
            coarse={"blocks": [3, 2]},
            time={"pore_volumes": 0.7, "cfl": 3.0},
        )
    )
    assert_conserved(result)
    history = result.solution.history
    assert result.summary["breakthrough_pore_volumes"] < 0.7
    # The outflow is that at the start of each step, so this sum is of first order.
    left = np.diff(history["pore_volumes"]) @ (history["outflow_2"] / history["inflow"])[:-1]
    assert history["saturation"][-1] == pytest.approx(0.7 - left, abs=0.01)
    assert history["outflow_1"] + history["outflow_2"] == pytest.approx(history["inflow"])


@pytest.mark.parametrize("name", ["volume-drift", "volume-loss"])
def test_floods_of_a_micromodel_and_of_narrow_pores(shared, name):
    settings = ["time.steps=60", "run.mode=predict"]
    assert_conserved(
        run(load_case(shared / "faults" / name / "case.toml", MPI.COMM_SELF, settings))
    )


def test_particles_report_their_defect_and_warn(caplog):
    case = flood(mesh=tight(2), initial={"value": 0.0}, time={"steps": 25, "cfl": 1.0})
    summary = run(case | {"transport": {"method": "particles"}}).summary
    assert summary["breakthrough_time"] is None
    defect = 100 * (summary["saturation"] / summary["pore_volumes"] - 1)
    assert summary["volume_defect"] == pytest.approx(defect, rel=1e-3) and abs(defect) > 1
    assert "Particles do not conserve" in caplog.text


def test_narrow_throats_are_warned_of(caplog):
    run(channel())
    assert "throats" not in caplog.text
    run(flood(mesh=tight(1), time={"steps": 1}))
    assert "throats under four cells wide" in caplog.text


@pytest.mark.parametrize(("name", "error"), [("slotted disc", 0.05), ("vortex", 0.015)])
def test_shapes_return_sharp_and_converge(name, error):
    coarse, fine = (advection["measure"](name, n) for n in (32, 64))
    assert fine["error"] < min(error, coarse["error"] / 2.5)
    assert fine["width"] < 1.5 and abs(fine["gain"]) < 1e-13


def test_a_plug_stays_straight():
    fluids = {"viscosity": [1.0, 3.0], "slip_length": "free"}
    solution = run(channel(fluids=fluids, boundary=FLOOD, time={"end": 0.9})).solution
    x = solution.nodes[:, :3, 0]
    assert solution.concentration[x.max(axis=1) < 0.9].min() > 0.99
    assert solution.concentration[x.min(axis=1) > 0.9].max() < 0.01


@pytest.mark.parametrize(
    ("tables", "method"),
    [
        ({}, "conservative"),
        ({"run": {"mode": "predict"}}, "conservative"),
        ({"run": {"mode": "study"}}, "particles"),
        ({"run": {"seed": 3}}, "particles"),
        ({"particles": {"per_cell": 8}}, "particles"),
        ({"run": {"seed": 3}, "transport": {"method": "conservative"}}, "conservative"),
    ],
)
def test_which_runs_take_particles(tables, method):
    summary = run(flood(time={"steps": 1}, **tables)).summary
    assert summary["transport_method"] == summary["case"]["transport"]["method"] == method


def test_a_checkpoint_keeps_its_transport(tmp_path):
    run(flood(time={"steps": 2}, transport={"method": "particles"}), tmp_path)
    with pytest.raises(InputError, match=r"another transport\.method"):
        run(flood(time={"steps": 3}, transport={"method": "conservative"}), tmp_path, resume=True)
    resumed = run(flood(time={"steps": 3}), tmp_path, resume=True)
    assert resumed.summary["transport_method"] == "particles"


def test_the_same_flood_with_all_forces_on_one_two_and_three_ranks(tmp_path, mpi_script):
    """With two blocks, the third rank has no cells. The last run is resumed on other ranks."""
    case = flood_file(
        tmp_path,
        "coarse.blocks = [2, 1]",
        "output.fields = false",
        "basis = { tolerance = 1e-5, corrections = 200 }",
    )
    found = mpi_script(
        f"""
        import hpc_mcgms
        forces = ["fluids.surface_tension=20.0", "fluids.contact_angle=60", "fluids.density=[9, 1]"]
        two = comm.Split(comm.rank // 2)

        def drops(mode, comm, steps=14, folder=None):
            settings = [*forces, "mesh.depth=0.5", f"run.mode={{mode}}", f"time.steps={{steps}}"]
            case = hpc_mcgms.load_case("{case}", comm, settings)
            result = hpc_mcgms.run(case, comm, folder, resume=bool(folder))
            return [*result.solution.history["pressure_drop"], result.summary["capillary_pressure"]]

        answer = []
        for mode in ("fine", "predict"):
            folder = "{tmp_path}/" + mode
            runs = [drops(mode, c) for c in (MPI.COMM_SELF, two, comm)]
            if comm.rank == 0:
                drops(mode, MPI.COMM_SELF, 9, folder)
            comm.Barrier()
            answer.append([*runs, drops(mode, comm, folder=folder)])
        """,
        ranks=3,
    )
    for alone, *others in found:
        for other in others:
            assert other == pytest.approx(alone, rel=1e-5)
    assert found[1][0] == pytest.approx(found[0][0], rel=0.02)
