"""Checkpoints, signals and resumed runs."""

import json
import os
import shutil
import signal
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from twophase_cases import flood, flood_file, run

from hpc_mcgms import InputError, load_case

SAMPLES = Path(__file__).parents[1] / "samples" / "two-phase-1"
MODES = ["fine", "study", "predict"]


def history(folder):
    return np.genfromtxt(folder / "history.csv", delimiter=",", skip_header=1)


def wait_for(path, process):
    deadline = time.monotonic() + 120
    while not path.exists():
        assert process.poll() is None and time.monotonic() < deadline, process.communicate()
        time.sleep(0.005)


@pytest.mark.parametrize("mode", MODES)
def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path, mode):
    def case(steps):
        return flood(run={"mode": mode}, time={"steps": steps, "cfl": 1.0})

    unbroken = run(case(14))
    run(case(8), tmp_path, resume=True)
    resumed = run(case(14), tmp_path, resume=True)
    assert np.array_equal(resumed.solution.concentration, unbroken.solution.concentration)
    assert np.array_equal(resumed.solution.velocity, unbroken.solution.velocity)
    for key in ("time", "saturation", "velocity", "errors", "error_tables"):
        assert resumed.summary.get(key) == unbroken.summary.get(key)
    assert len(history(tmp_path)) == 14
    assert run(case(14), tmp_path, resume=True).summary == resumed.summary


def test_signals_and_kills_lose_nothing(tmp_path, spawn):
    case = flood_file(
        tmp_path, "time.steps = 100", "run.checkpoint_steps = 2", "output.fields = false"
    )
    out = tmp_path / "out"
    for number, status in ((signal.SIGUSR1, 75), (signal.SIGKILL, -9), (signal.SIGTERM, 75)):
        (out / "history.csv").unlink(missing_ok=True)
        process = spawn("-m", "hpc_mcgms", "run", case, "-o", out, "--resume")
        wait_for(out / "history.csv", process)
        os.kill(process.pid, number)
        _, message = process.communicate(timeout=60)
        assert process.returncode == status, message
        assert status != 75 or f"{number.name} stopped the run" in message
        assert not (out / "summary.json").exists()
    run(case, out, resume=True)
    run(case, tmp_path / "unbroken")
    assert (out / "history.csv").read_text() == (tmp_path / "unbroken/history.csv").read_text()


@pytest.mark.parametrize(("mode", "ranks"), [("study", 3), ("predict", 2)])
def test_a_run_continues_on_other_ranks(tmp_path, mcgms, mode, ranks):
    case = flood_file(
        tmp_path, f'run.mode = "{mode}"', "coarse.blocks = [2, 1]", "target.x = [0.5, 1.5]"
    )

    def until(steps):
        return load_case(case, MPI.COMM_SELF, [f"time.steps={steps}", "output.fields=false"])

    alone = run(until(26), tmp_path / "alone").summary
    run(until(23), tmp_path / "out")
    settings = ("--set", "time.steps=26", "--set", "output.fields=false")
    mcgms("run", case, "-o", tmp_path / "out", "--resume", *settings, ranks=ranks)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["ranks"] == ranks
    both = [history(tmp_path / name)[:, :12] for name in ("out", "alone")]  # The physical columns.
    np.testing.assert_allclose(*both, rtol=1e-6, atol=1e-9)
    velocities = [np.array(s["velocity"]["multiscale"], float) for s in (summary, alone)]
    np.testing.assert_allclose(*velocities, rtol=1e-5)


def test_a_checkpoint_of_another_case_or_a_damaged_one_is_refused(tmp_path):
    run(flood(time={"steps": 2}), tmp_path)
    with pytest.raises(InputError, match="already holds"):
        run(flood(time={"steps": 3}), tmp_path)
    with pytest.raises(InputError, match=r"another run.seed \(the default, not 1\)"):
        run(flood(time={"steps": 3}, run={"seed": 1}), tmp_path, resume=True)
    with pytest.raises(InputError, match="another mesh"):
        run(flood(time={"steps": 3}, mesh={"size": [2, 1], "cells": [4, 4]}), tmp_path, resume=True)
    with h5py.File(tmp_path / "checkpoint.h5", "r+") as file:
        file["rows/concentration"][5] += 0.5
    with pytest.raises(InputError, match="damaged"):
        run(flood(time={"steps": 3}), tmp_path, resume=True)
    os.truncate(tmp_path / "checkpoint.h5", 5000)
    with pytest.raises(InputError, match="damaged"):
        run(flood(time={"steps": 3}), tmp_path, resume=True)
    assert json.loads((tmp_path / "summary.json").read_text())["steps"] == 2
    assert run(flood(time={"steps": 3}), tmp_path, overwrite=True).summary["steps"] == 3


def test_the_stored_samples_of_version_1_still_open(tmp_path):
    def case(*settings):
        return load_case(SAMPLES / "case.toml", MPI.COMM_SELF, settings)

    shutil.copy(SAMPLES / "checkpoint.h5", tmp_path)
    resumed = run(case("time.steps=4"), tmp_path, resume=True).summary
    assert resumed["time"] == pytest.approx(run(case("time.steps=4")).summary["time"])
    again = ("run.mode=study", "output.fine_run=false", f"run.fine_run='{SAMPLES}'")
    assert run(case(*again)).summary["time"] == pytest.approx(run(case()).summary["time"])


def test_the_stored_sample_with_surface_tension_still_opens(tmp_path):
    sample = SAMPLES.with_name("two-phase-capillary-1")
    case = load_case(sample / "case.toml", MPI.COMM_SELF, ["time.steps=7"])
    shutil.copy(sample / "checkpoint.h5", tmp_path)
    resumed, unbroken = run(case, tmp_path, resume=True).solution, run(case).solution
    assert resumed.concentration == pytest.approx(unbroken.concentration, abs=1e-9)
    assert resumed.history["time"] == pytest.approx(unbroken.history["time"])


def test_a_wetted_inlet_still_counts_as_injected_after_a_resume_from_the_start(tmp_path):
    path = SAMPLES.with_name("two-phase-capillary-1") / "case.toml"
    run(load_case(path, MPI.COMM_SELF, ["time.steps=1"]), tmp_path)
    summary = run(path, tmp_path, resume=True).summary
    assert summary["pore_volumes"] == pytest.approx(summary["saturation"])


def test_blocks_move_between_ranks_without_changing_a_prediction(tmp_path, mpi_script):
    """The front stays in the first rank's half, whose blocks are therefore rebuilt most."""
    case = flood_file(
        tmp_path, 'run.mode = "predict"', "coarse.blocks = [8, 2]", "output.fields = false"
    )
    found = mpi_script(
        f"""
        import hpc_mcgms
        from hpc_mcgms.workflows.two_phase import flood, run
        flood.IMBALANCE, run.REBALANCE_STEPS = 1.001, 4

        def until(steps, comm, output=None):
            case = hpc_mcgms.load_case("{case}", comm, [f"time.steps={{steps}}"])
            return hpc_mcgms.run(case, comm, output, resume=bool(output))

        until(7, comm, "{tmp_path / "out"}")
        runs = until(10, comm), until(10, comm, "{tmp_path / "out"}"), until(10, MPI.COMM_SELF)
        answer = [runs[0].summary["rebalancings"], *(r.solution.history["pressure_drop"] for r in runs)]
        """,
        ranks=2,
    )
    moves, unbroken, resumed, alone = found
    assert moves >= 1
    assert resumed == unbroken
    assert alone == pytest.approx(unbroken, rel=1e-6)


def test_a_signal_to_one_rank_stops_all_even_those_without_cells(tmp_path, mpi_script):
    found = mpi_script(
        f"""
        import os, signal, threading, time, hpc_mcgms

        def interrupt():
            while not os.path.exists("{tmp_path}/history.csv"):
                time.sleep(0.01)
            os.kill(os.getpid(), signal.SIGTERM)

        if comm.rank == 1:
            threading.Thread(target=interrupt, daemon=True).start()
        settings = ["time.steps=100000", "run.checkpoint_steps=2", "run.mode=predict", "output={{}}"]
        case = hpc_mcgms.load_case("{SAMPLES / "case.toml"}", comm, settings)
        try:
            hpc_mcgms.run(case, comm, "{tmp_path}")
        except hpc_mcgms.McgmsError as error:
            answer = comm.gather(error.exit_status)
        """,
        ranks=3,
    )
    assert found == [75] * 3
