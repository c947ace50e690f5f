"""Macroscopic runs as jobs: their input, warnings, output and checkpoints."""

import json
import logging
import os
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from twophase_cases import COREY, FLOOD, coarse, posts, run

from hpc_mcgms import InputError, load_case
from hpc_mcgms.workflows.two_phase.sweep import sweep

CLOSURE = Path(__file__).parents[1] / "samples" / "closure-1" / "closure.json"


def calibrated(tmp_path=None, changes=None, **tables):
    """A flood like the sample's; `changes` alters the closure's validity."""
    path = CLOSURE
    if changes:
        content, path = json.loads(CLOSURE.read_text()), tmp_path / "closure.json"
        content["validity"] |= changes
        path.write_text(json.dumps(content))
    own = {"mesh": {"size": [6.4, 1.2]}, "fluids": {"viscosity": [5.0, 1.0]}, "coarse": {}}
    return coarse(**own | {"closure": {"file": path}, "time": {"pore_volumes": 0.6}} | tables)


TENSE = {"viscosity": [5.0, 1.0], "surface_tension": 2.0}
FILLED = {"boundary": FLOOD | {"left": {"velocity": [1, 0], "concentration": 0}}}


@pytest.mark.parametrize(
    ("changes", "tables", "causes"),
    [
        ({}, {"fluids": {"viscosity": [0.5, 0.1]}}, []),
        ({}, {"fluids": {"viscosity": [50.0, 1.0]}}, ["viscosity_ratio"]),
        ({}, {"fluids": TENSE}, ["surface_tension"]),
        ({"surface_tension": 1.0}, {"fluids": TENSE}, []),
        ({"surface_tension": 0.1}, {"fluids": TENSE}, ["capillary_number"]),
        ({"surface_tension": 2.0, "contact_angle": 30}, {"fluids": TENSE}, ["contact_angle"]),
        ({"pore_volumes": 0.4}, {}, ["pore_volumes"]),
        ({"saturation": 0.5}, {}, ["saturation"]),
        ({}, FILLED | {"initial_saturation": {"value": 0.5}}, ["reversal"]),
    ],
)
def test_it_warns_once_of_each_way_out_of_the_calibrated_range(
    tmp_path, caplog, changes, tables, causes
):
    with caplog.at_level(logging.WARNING, "hpc_mcgms"):
        summary = run(calibrated(tmp_path, changes, **tables)).summary
    assert summary["out_of_range"] == causes
    assert caplog.text.count("leaves the closure's calibrated range") == len(causes)


def test_grains_ten_times_as_large_give_the_same_flood_in_a_domain_ten_times_as_large():
    k = np.array(json.loads(CLOSURE.read_text())["permeability"])
    closure = {"file": CLOSURE, "permeability": (100 * k).tolist()}
    small, large = (
        run(calibrated(**t)).summary for t in ({}, {"mesh": {"size": [64, 12]}, "closure": closure})
    )
    assert small["blocks"] == large["blocks"] and small["trapped_saturation"] > 0.005
    for key, ratio in (("saturation", 1), ("trapped_saturation", 1), ("pressure_drop", 0.1)):
        assert large[key] == pytest.approx(ratio * small[key], rel=1e-6)


def test_a_velocity_acts_on_the_open_part_of_an_images_side_as_in_a_fine_run():
    pores = posts()
    pores[:3, 0] = 0
    mesh = {"array": pores, "pore": 1, "size": [2.0, 1.0]}
    result = run(coarse(mesh=mesh, coarse={"blocks": [4, 5]}, initial={"value": 0.333}))
    history = result.solution.history
    assert history["inflow"] == pytest.approx(0.75) and history["saturation"][0] == 0


def test_images_of_any_size_give_the_regions_and_a_fine_cases_initial_phases():
    pores, phases, labels = np.ones((8, 16), int), np.zeros((8, 16)), np.zeros((30, 70), int)
    phases[:3, :8], labels[:, 35:] = 1, 7
    closure = COREY | {"labels": {"array": labels}, "regions": {7: COREY | {"porosity": 0.1}}}
    mesh = {"array": pores, "pore": 1, "size": [1.0, 0.5]}
    case = coarse(mesh=mesh, closure=closure, initial={"array": phases}, time={"steps": 1})
    for n in (2, 50):
        fields = run(case | {"coarse": {"blocks": [n, 1]}}).solution.fields
        assert fields["region"].tolist() == [1] * (n // 2) + [0] * (n // 2)
        assert fields["saturation"][: n // 2].mean() == pytest.approx(3 / 8, abs=0.05 * (n > 2))
        assert not fields["saturation"][n // 2 + 1 :].any()


def test_an_inlet_far_narrower_than_a_block_has_its_rate():
    boundary = FLOOD | {"left": {"velocity": ["where(y < 0.004, 1, 0)", 0], "concentration": 1}}
    history = run(coarse(boundary=boundary, time={"steps": 1})).solution.history
    assert history["inflow"][0] == pytest.approx(0.004, rel=0.01)


def test_ganglia_pass_through_a_region_that_has_none():
    linear = {"corey": [1, 1], "permeability": json.loads(CLOSURE.read_text())["permeability"]}
    regions = {"labels": {"formula": "x > 3.2"}, "regions": {1: linear | {"porosity": 0.8}}}
    result = run(calibrated(closure={"file": CLOSURE} | regions, time={"pore_volumes": 1.0}))
    drop, ganglia = result.solution.history["pressure_drop"], result.solution.fields["ganglia"]
    assert drop[-1] < drop[0] / 2 and 0 < ganglia[32:].max() < ganglia[:32].max()


def test_a_given_outflow_and_a_body_force_need_no_pressure():
    boundary = {"left": FLOOD["left"], "right": {"velocity": [1.0, 0.0]}}
    fluids = {"viscosity": [4.0, 1.0], "force": [100.0, 0.0]}
    summary = run(coarse(boundary=boundary, fluids=fluids, time={"steps": 1})).summary
    assert summary["pressure_drop"] == pytest.approx(4 / 0.01 - 100)


def test_it_stops_at_breakthrough():
    summary = run(coarse(time={"stop_at_breakthrough": True})).summary
    assert 0 <= summary["pore_volumes"] - summary["breakthrough_pore_volumes"] <= 0.01


def test_a_signal_leaves_a_checkpoint_that_other_ranks_continue(tmp_path, hold, mcgms):
    (tmp_path / "case.toml").write_text(
        f"""
        problem = "two-phase"
        mesh.size = [6.4, 1.2]
        fluids.viscosity = [5.0, 1.0]
        boundary.left = {{ velocity = ["y", 0], concentration = 1 }}
        boundary.right.pressure = 0
        run.mode = "macroscopic"
        closure.file = "{CLOSURE}"
        coarse.blocks = [100, 20]
        time.steps = 12
        output.every = 4
        """
    )
    case, out = tmp_path / "case.toml", tmp_path / "out"
    job = hold("000001.png.partial", "mcgms", "run", case, "-o", out)
    os.kill(job.pid, signal.SIGUSR1)
    assert "stopped the run at step 5" in job.wait(75).stderr
    refused = mcgms("run", case, "-o", out, "--resume", "--set=closure.porosity=0.5", status=2)
    assert "another closure" in refused.stderr
    assert "Resuming at step 5" in mcgms("run", case, "-o", out, "--resume", ranks=2).stderr
    straight = run(case).solution
    history = np.genfromtxt(out / "history.csv", delimiter=",", names=True)
    assert history["pressure_drop"] == pytest.approx(straight.history["pressure_drop"], rel=1e-9)
    with h5py.File(out / "fields_steps" / "000003.h5") as file:
        for name in ("saturation", "ganglia"):
            assert file[f"Cell/{name}"][:] == pytest.approx(straight.fields[name], abs=1e-9)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"closure": {}}, "mcgms calibrate"),
        ({"closure": {"corey": [2, 2]}}, "needs a permeability"),
        ({"closure": COREY | {"capillary_pressure": [1, 0]}}, "must rise"),
        ({"closure": {"file": CLOSURE, "residual": 0.1}}, "no meaning without corey"),
        ({"closure": {"file": "none.json"}}, "none.json does not exist"),
        ({"closure": {"file": __file__}}, "not JSON"),
        ({"closure": COREY | {"regions": {"rock": COREY}, "labels": {"value": 1}}}, "whole number"),
        ({"closure": {"regions": {1: COREY}, "labels": {"formula": "x > 0.5"}}}, "label 0"),
        ({"mesh": {}}, "mesh.size"),
        ({"mesh": {"size": [1, 1, 1]}}, "2D"),
        ({"coarse": {"blocks": [10**6, 10**6]}}, "fewer coarse.blocks"),
        ({"boundary": {"inlet": {"pressure": 1}}}, "inlet"),
        ({"boundary": {"left": FLOOD["left"]}}, "none out"),
        ({"boundary": {}}, "Nothing drives"),
        ({"initial_saturation": {"value": 1.5}}, "between 0 and 1"),
        ({"initial_saturation": {"value": 0.5}, "run": {}}, "needs run.mode"),
    ],
)
def test_bad_input_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        run(coarse(**tables))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"kind": None}, "no closure"),
        ({"porosity": -1}, "porosity"),
        (
            {
                "classical": {
                    "mobility_1": [0],
                    "mobility_2": [1],
                    "mobility_ganglia": [1],
                    "transfer_length": [1],
                }
            },
            "above 0",
        ),
    ],
)
def test_a_damaged_closure_is_refused(tmp_path, change, message):
    (tmp_path / "closure.json").write_text(json.dumps(json.loads(CLOSURE.read_text()) | change))
    with pytest.raises(InputError, match=message):
        run(coarse(closure={"file": tmp_path}))


def test_a_sweep_of_a_macroscopic_case_is_refused(tmp_path):
    with pytest.raises(InputError, match="one capillary number"):
        sweep(load_case(calibrated(fluids=TENSE), MPI.COMM_SELF), [0.1], MPI.COMM_SELF, tmp_path)


def test_the_sandbox_is_checked_and_flooded(tmp_path, mcgms):
    assert "2 closure(s)" in mcgms("check", "--example", "sandbox", "-o", tmp_path).stdout
    mcgms("run", "--example", "sandbox", "-o", tmp_path, "--set=coarse.blocks=[40,20]")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert 0.2 < summary["breakthrough_pore_volumes"] < summary["saturation"] < 0.7
    assert abs(summary["volume_defect"]) < 1e-10 and summary["out_of_range"] == []
