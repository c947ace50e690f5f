"""Calibration: against a channel's closed forms, and as users type it."""

import json
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from twophase_cases import FLOOD, channel, flood, run

import hpc_mcgms
from hpc_mcgms.io.case.twophase import Fluids
from hpc_mcgms.io.results import closure as files
from hpc_mcgms.physics.macroscopic.closure import (
    SATURATIONS,
    State,
    papers_coefficients,
    settled,
    tabulate,
)
from hpc_mcgms.physics.stokes.fine import FineSolver
from hpc_mcgms.physics.stokes.slabs import PROBES, Rock, Slabs
from hpc_mcgms.workflows.calibration import records
from hpc_mcgms.workflows.calibration.fit import Fit
from hpc_mcgms.workflows.calibration.records import Record
from hpc_mcgms.workflows.calibration.replay import Replay
from hpc_mcgms.workflows.calibration.sample import examine
from hpc_mcgms.workflows.two_phase.setup import prepare_flow

SELF = MPI.COMM_SELF
STORED = Path(__file__).parents[1] / "samples" / "closure-1"
CASE = """
problem = "two-phase"
mesh = { file = "pores.npy", pore = 1, pixel_size = 0.1 }
fluids.viscosity = [5.0, 1.0]
boundary.left = { velocity = [1.0, 0.0], concentration = 1.0 }
boundary.right = { pressure = 0.0 }
time = { cfl = 4.0, pore_volumes = 1.0 }
output.fields = false
"""


def posts(length):
    y, x = np.mgrid[:12, :length]
    return ((x % 4 % 3 == 0) | ((y + 3 * (x // 4)) % 6 > 1)).astype(np.uint8)


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory, mcgms):
    """A folder with a case and its calibration on three ranks, and what that printed."""
    folder = tmp_path_factory.mktemp("calibration")
    np.save(folder / "pores.npy", posts(32))
    (folder / "case.toml").write_text(CASE)
    return folder, mcgms("calibrate", folder / "case.toml", "-o", folder / "out", ranks=3)


def test_the_probes_of_two_layers_are_those_of_poiseuille_flow():
    """In a unit slit, a force on a layer of thickness a drives a³ (4 - 3a) / 12 in it."""
    box = {"size": [16.0, 1.0], "cells": [64, 8]}
    case = channel(mesh=box, fluids={"viscosity": [1.0, 1.0]}, initial={"value": 0.0})
    stokes = prepare_flow(hpc_mcgms.load_case(case, SELF), SELF)[0]
    slabs, lower = Slabs(stokes, 0, 1), 1.0 * (stokes.mesh.centroids[:, 1] < 0.5)
    with closing(FineSolver(stokes)) as solver:
        single = solver.single()
    assert slabs.rock(single) == pytest.approx((1, 1 / 12, 0), abs=1e-10)
    continua = slabs.continua(lower, np.zeros(len(lower), bool))
    probes = dict(zip(PROBES, slabs.probe(continua, lower * 0 + 1, single), strict=True))
    found = {name: values[8:-8].mean() / 0.5 for name, values in probes.items()}
    assert found["flux_2"] / found["flux"] == pytest.approx(0.5)
    # Less what half of a uniform force drives there, which leaves no net flux.
    assert found["pushed"] == pytest.approx(0.5**3 * 2.5 / 12 - 1 / 48, rel=1e-6)
    q = 2 * np.pi  # The force cos qy drives (cos qy - 1) / q², and a parabola cancels its flux.
    assert found["sheared"] == pytest.approx(q**-2 - 24 * q**-4, rel=0.05)
    assert 0.5 < found["pushed_in_waves"] / found["pushed"] < 1


def test_a_fit_finds_the_closure_that_made_its_flood(monkeypatch):
    monkeypatch.setattr("hpc_mcgms.workflows.calibration.fit.TIP", 0)  # The data alone.
    mu, rock, n = [4.0, 1.0], Rock(0.5, 0.01, 0.0), 32
    true = files.Curves(
        mobility_1=[1.0, 0.4],
        mobility_2=[0.5, 1.0],
        mobility_ganglia=[0.2],
        trapped=[0.0, 0.5],
        exchange=[4.0],
        dispersion=[0.04],
        transfer_length=[1.0],
    )
    times, volumes = np.linspace(0, 1.5, 51), np.full(n, 0.5 / n)
    start = np.tile([1.0, 0, 0], (51, n, 1))
    record = Record(volumes, np.full(n, 100 / n), times, start, times * 0 + 1, times + 1, 0.5, {})
    table = tabulate(true, mu)
    course, outflow = Replay(record, rock, 1.0).run(table)
    record.saturations[1:], record.drop[1:] = course
    # A recorded drop holds until the next step, so half a step earlier centres it.
    record.drop[:-1] = (record.drop[1:] + np.r_[400, record.drop[1:-1]]) / 2
    replay, probed = Replay(record, rock, 1.0), {"transfer_length": [1], "capillary_pressure": [0]}
    found = Fit([replay], Fluids(viscosity=mu), 1 / n).multicontinuum(probed)
    states = [State(settled(t), t) for t in (table, tabulate(found, mu))]
    (f, total), (fitted_f, fitted_total) = (
        (s.mobilities[:, 1] / s.mobilities.sum(axis=1), s.mobilities.sum(axis=1)) for s in states
    )
    assert fitted_f == pytest.approx(f, abs=0.02) and fitted_total == pytest.approx(total, rel=0.05)
    assert found.dispersion[0] == pytest.approx(0.04, rel=0.2)
    assert found.arrival == pytest.approx(np.interp(0.5, times[1:], outflow), rel=0.15)


def test_what_a_meniscus_resists_makes_no_leap_at_full_saturation():
    """A piston leaves nothing behind, though its drop stays 1.5 times that of one fluid."""
    n, times = 32, np.linspace(0, 1.5, 51)
    second = (n * times[:, None] - np.arange(n)).clip(0, 1)
    S = np.stack([1 - second, second, 0 * second], axis=2)
    ones = np.ones(len(times))
    record = Record(np.full(n, 0.5 / n), np.full(n, 100 / n), times, S, ones, 150 * ones, 1.0, {})
    fit = Fit([Replay(record, Rock(0.5, 0.01, 0.0), 1.0)], Fluids(viscosity=[1, 1]), 1 / n)
    found = fit.classical({"transfer_length": [1], "capillary_pressure": [0]})
    curve = SATURATIONS * found.mobility_2
    assert curve[-1] == 1 and curve[-6] > 0.8 and np.diff(curve).min() >= 0


def test_a_closure_is_positive_and_has_the_limits_of_one_fluid(calibrated):
    closure = files.read(SELF, calibrated[0] / "out")
    table = tabulate(closure.multicontinuum, [5, 1])
    state = State(settled(table), table)
    assert state.mobilities[[0, -1]] == pytest.approx(np.array([[0.2, 0, 0], [0, 1, 0]]), abs=1e-6)
    found = papers_coefficients(table, [5, 1], closure.porosity, closure.permeability[0])
    alpha = np.array([[found[f"alpha_{min(i, j)}{max(i, j)}"] for j in "12g"] for i in "12g"]).T
    assert (np.linalg.eigvalsh(alpha[1:-1]) > 0).all()
    darcy = closure.porosity**2 / closure.permeability[0]
    assert (alpha[0, 0, 0], alpha[-1, 1, 1]) == pytest.approx((5 * darcy, darcy), rel=1e-3)
    # A unit pressure gradient drives what the mobilities say.
    rho = closure.porosity * state.S[1:-1]
    U = rho * np.linalg.solve(alpha[1:-1], rho[..., None])[..., 0]
    assert pytest.approx(closure.permeability[0] * state.mobilities[1:-1], rel=1e-4) == U


def test_the_same_case_with_its_closure_repeats_the_fine_run(calibrated, mcgms):
    folder, done = calibrated
    assert "held-out error, multicontinuum" in done.stdout and "Traceback" not in done.stderr
    fine = run(folder / "case.toml")
    settings = "run.mode=macroscopic", "closure.file='out/closure.json'", "output.fields=true"
    out = folder / "predicted"
    done = mcgms("run", folder / "case.toml", "-o", out, *(f"--set={s}" for s in settings), ranks=2)
    summary = json.loads((out / "summary.json").read_text())
    assert summary["blocks"] == [32, 1] and summary["out_of_range"] == []
    assert summary["breakthrough_time"] == pytest.approx(fine.summary["breakthrough_time"], rel=0.1)
    coarse, history = (
        np.genfromtxt(out / "history.csv", delimiter=",", names=True),
        fine.solution.history,
    )
    S, drop = (
        np.interp(history["time"], coarse["time"], coarse[key])
        for key in ("saturation", "pressure_drop")
    )
    assert pytest.approx(history["saturation"], abs=0.03) == S
    assert abs(drop / history["pressure_drop"] - 1).mean() < 0.1
    assert all((out / name).exists() for name in ("phases.png", "history.png", "animation.gif"))


def test_one_rank_finds_the_same_closure_and_keeps_the_floods_that_have_ended(calibrated, tmp_path):
    folder, out = calibrated[0], tmp_path / "out"
    shutil.copytree(folder / "out", out)
    (out / "floods" / "forward-late.h5").unlink()
    kept = (out / "floods" / "forward.h5").stat().st_mtime_ns
    with pytest.raises(hpc_mcgms.InputError, match="--overwrite"):
        hpc_mcgms.calibrate(folder / "case.toml", SELF, out)
    other = hpc_mcgms.load_case(folder / "case.toml", SELF, ["time.cfl=3"])
    with pytest.raises(hpc_mcgms.InputError, match=r"another time.cfl \(4.0, not 3.0\)"):
        hpc_mcgms.calibrate(other, SELF, out, resume=True)
    assert (out / "summary.json").exists()
    hpc_mcgms.calibrate(folder / "case.toml", SELF, out, resume=True)
    assert (out / "floods" / "forward.h5").stat().st_mtime_ns == kept
    first, second = (files.read(SELF, f).multicontinuum.mobility_2 for f in (folder / "out", out))
    assert second == pytest.approx(first, rel=1e-3)


def test_a_far_thicker_fluid_is_fitted_as_a_front_that_keeps_its_shape(tmp_path):
    """The late floods' pressure drops are then small differences of large ones."""
    mesh = {"array": posts(32), "pore": 1, "pixel_size": 0.1}
    case = flood(mesh=mesh, fluids={"viscosity": [1.0, 300.0]}, time={"cfl": 4, "pore_volumes": 1})
    errors = hpc_mcgms.calibrate(case, SELF, tmp_path).summary["errors"]["multicontinuum"]
    assert max(each["saturation"] for each in errors.values()) < 0.03
    table = tabulate(files.read(SELF, tmp_path).multicontinuum, [1, 300])
    own = State(settled(table), table).mobilities
    assert np.diff(own[:, 1] / own.sum(axis=1)).min() > 0


def test_a_reservoir_simulators_parser_reads_the_curves(calibrated):
    Parser = pytest.importorskip("opm.io.parser").Parser
    out = calibrated[0] / "out"
    deck = Parser().parse_string(
        "RUNSPEC\nOIL\nWATER\nTABDIMS\n1 1 41 /\nPROPS\n" + (out / "SWOF.INC").read_text()
    )
    Sw, krw, krow, pc = np.reshape(deck["SWOF"][0][0].get_raw_data_list(), (-1, 4)).T
    curves = np.loadtxt(out / "curves.csv", delimiter=",", skiprows=1)
    assert np.column_stack([Sw, krow, krw, -pc]) == pytest.approx(curves, abs=1e-6)
    assert (krw[0], krow[0], krw[-1], krow[-1]) == (0, 1, 1, 0)
    assert np.diff(krw).min() >= 0 >= np.diff(krow).max() and Sw == pytest.approx(SATURATIONS[::5])


@pytest.mark.parametrize("angle", [45, 135])
def test_a_slits_capillary_pressure_is_young_and_laplaces(tmp_path, angle):
    fluids = {"viscosity": [1.0, 1.0], "surface_tension": 300.0, "contact_angle": angle}
    time = {"cfl": 2.0, "pore_volumes": 0.25}
    box = {"size": [8.0, 1.0], "cells": [32, 8]}
    hpc_mcgms.calibrate(flood(mesh=box, fluids=fluids, time=time), SELF, tmp_path)
    curves = np.loadtxt(tmp_path / "curves.csv", delimiter=",", skiprows=1)
    assert curves[-1, 2] == 1 and curves[-2, 2] > 0.8
    jump = curves[20, 3]
    assert jump == pytest.approx(-600 * np.cos(np.radians(angle)), rel=0.1)
    pc = np.loadtxt(tmp_path / "SWOF.INC", comments=("--", "SWOF", "/"))[:, 3]
    assert pc[20] == pytest.approx(abs(jump) / 1e5, rel=1e-5) and np.diff(pc).max() <= 0


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"boundary": FLOOD | {"left": {"velocity": [1, 0], "concentration": 0}}}, "make phase 2"),
        ({"boundary": FLOOD | {"top": {"pressure": 0}}}, "one outlet"),
        ({"boundary": {"left": FLOOD["left"], "top": {"pressure": 0}}}, "not opposite"),
        (
            {"boundary": FLOOD | {"left": {"velocity": [-1, 0], "concentration": 1}}},
            "does not flow",
        ),
        ({"initial": {"value": 1.0}}, "Remove initial"),
        ({"fluids": {"viscosity": [1, 1], "force": [1, 0]}}, "Remove fluids.force"),
        ({"mesh": {"size": [2, 1], "cells": [8, 4]}}, "longer sample"),
        ({"time": {"pore_volumes": 0.01}}, "Raise time.pore_volumes"),
    ],
)
def test_a_case_that_cannot_be_calibrated_is_refused(tmp_path, tables, message):
    with pytest.raises(hpc_mcgms.InputError, match=message):
        hpc_mcgms.calibrate(flood(**tables), SELF, tmp_path)


def test_the_stored_samples_of_version_1_still_open(tmp_path, calibrated, caplog):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    with caplog.at_level("INFO", "hpc_mcgms"):
        summary = run(tmp_path / "case.toml", tmp_path / "run", resume=True).summary
    assert "Resuming at step 9" in caplog.text and summary["steps"] == 20
    assert summary["saturation"] == pytest.approx(summary["pore_volumes"], rel=1e-6)
    inputs = examine(hpc_mcgms.load_case(calibrated[0] / "case.toml", SELF), SELF, 1).inputs
    record = records.load(SELF, STORED / "floods" / "forward-late.h5", inputs)
    early = record.injected < record.breakthrough
    gained = record.saturations[early, :, 1] @ record.volumes / record.volumes.sum()
    assert early.sum() > 5 and gained == pytest.approx(record.injected[early], abs=1e-3)
