"""A long loop says where it stands, and how long it has left."""

import logging
import re
import sys
from types import SimpleNamespace

import pytest
from twophase_cases import coarse, flood, run

from hpc_mcgms.parallel import Timers, log, meter, progress, traffic


@pytest.fixture
def eager(monkeypatch, caplog):
    """Every item gets its line."""
    for name in ("QUIET_SECONDS", "LOG_SECONDS", "TERMINAL_SECONDS"):
        monkeypatch.setattr(meter, name, 0)
    caplog.set_level(logging.INFO, "hpc_mcgms")


def test_the_time_left_is_that_of_the_nearest_goal_at_the_recent_pace(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "hpc_mcgms")
    state = SimpleNamespace(now=0.0, remaining=1000.0)
    monkeypatch.setattr(meter, "time", SimpleNamespace(monotonic=lambda: state.now))
    for step in progress(
        range(10_000), "steps", status=lambda: ("", [meter.Goal(state.remaining)])
    ):
        state.now += 1
        state.remaining -= 2 if step < 200 else 0.5
        if step == 400:
            break
    assert caplog.messages[0] == "steps: 2 of 10000, 8 min left"
    assert caplog.messages[-1] == "steps: 392 of 10000, 17 min left"


@pytest.mark.parametrize("case", [flood, coarse])
def test_a_flood_logs_its_time_step_and_pore_volumes(case, eager, caplog, tmp_path):
    run(case(time={"steps": 3}), tmp_path)
    history = run(case(time={"pore_volumes": 0.1}), tmp_path, resume=True).solution.history
    pattern = r"steps: 4, time (\S+), Δt (\S+), (\S+) pore volumes, \d+ s left"
    [shown] = re.findall(pattern, caplog.text)
    time = history["time"]
    expected = time[4], time[4] - time[3], history["pore_volumes"][4]
    assert list(map(float, shown)) == pytest.approx(expected, rel=0.05)


def test_a_terminal_gets_one_line_that_is_drawn_again(eager, capsys, caplog, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run(flood(time={"steps": 5}))
    shown = capsys.readouterr().err
    assert re.search(r"\rsteps: 3 of 5, time .*, Δt .* pore volumes, \d+ s left", shown)
    assert "\n" not in shown and "steps:" not in caplog.text and not log.filters


def test_every_pass_through_the_steps_of_a_transient_run_shows(eager, caplog):
    run(
        {
            "mesh": {"cells": [8, 8], "size": [1.0, 1.0]},
            "coefficient": {"value": 1.0},
            "boundary": {"left": {"dirichlet": 1.0}},
            "time": {"end": 0.1, "steps": 10},
            "coarse": {"blocks": [2, 2]},
        }
    )
    for words in ("rounds of the error estimate: 2", "trying time steps: 5 of 10"):
        assert words in caplog.text
    assert "time levels: 6 of 11, time 0.05, Δt 0.01" in caplog.text


def test_waiting_before_a_run_is_no_part_of_it(monkeypatch):
    monkeypatch.setattr(traffic, "seconds", 7.0)
    timers = Timers()
    traffic.seconds += 2.0
    assert timers.waiting_seconds == 2.0
