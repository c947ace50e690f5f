"""What a flood's set-up costs, what it refuses, and what it warns of."""

import tracemalloc

import numpy as np
import pytest
from mpi4py import MPI
from twophase_cases import FLOOD, channel, coarse, flood, run

from hpc_mcgms import InputError, load_case
from hpc_mcgms.parallel.memory import MEMORY_VARIABLE
from hpc_mcgms.physics.stokes import forms
from hpc_mcgms.workflows.two_phase.setup import prepare_flow
from hpc_mcgms.workflows.two_phase.sweep import sweep

SELF = MPI.COMM_SELF
TENSE = {"viscosity": [2.0, 1.0], "surface_tension": 1.0}

CRACKED = """
Point(1) = {0, 0, 0}; Point(2) = {4, 0, 0}; Point(3) = {4, 2, 0}; Point(4) = {0, 2, 0};
Point(5) = {1, 1, 0}; Point(6) = {3, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1}; Line(5) = {5, 6};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Line{5} In Surface{1}; MeshSize{:} = 0.5;
Physical Curve("inner") = {5}; Physical Surface("pores") = {1};
"""


def test_triangles_are_assembled_in_batches_to_the_same_matrices(monkeypatch):
    """The cost of one DOLFINx mesh of separate triangles is quadratic in their number."""
    case = load_case(flood(fluids=TENSE | {"force": ["y", "x"]}), SELF)
    whole = prepare_flow(case, SELF)[0]
    sizes = []
    create = forms.dolfinx.mesh.create_mesh
    monkeypatch.setattr(forms, "BATCH", 70)
    monkeypatch.setattr(
        forms.dolfinx.mesh,
        "create_mesh",
        lambda *given: sizes.append(len(given[1])) or create(*given),
    )
    batched = prepare_flow(case, SELF)[0]
    assert max(sizes) == 70 and len(sizes) > 10
    for name in ("viscous", "divergence", "load", "slipping"):
        assert getattr(batched, name) == pytest.approx(getattr(whole, name), abs=1e-10)


def pores(n):
    return (np.arange(n)[:, None] % 8 < 7) | (np.arange(n) % 8 < 4)


@pytest.mark.parametrize(
    "case",
    [
        channel(mesh={"cells": [600, 600], "size": [1.0, 1.0]}),
        channel(mesh={"cells": [110, 110], "size": [1.0, 1.0]}),
        channel(mesh={"array": pores(600), "pore": 1}),
        {
            "mesh": {"array": pores(1400), "pore": 1},
            "coefficient": {"value": 1.0},
            "boundary": {"left": {"dirichlet": 1.0}},
        },
    ],
)
def test_a_case_that_cannot_fit_is_refused_before_it_takes_the_memory(case, monkeypatch):
    monkeypatch.setenv(MEMORY_VARIABLE, "0.3")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="This case needs about"):
            run(case)
        assert tracemalloc.get_traced_memory()[1] < (50e6 if "problem" in case else 120e6)
    finally:
        tracemalloc.stop()


def test_a_contact_angle_that_has_no_effect_is_named(tmp_path, caplog):
    (tmp_path / "cracked.geo").write_text(CRACKED)
    wetted = {"contact_angle": 30}
    walls = {side: {"slip_length": 0.0} for side in ("top", "bottom")}
    for tables, message in [
        ({"boundary": FLOOD | {"top": wetted}}, None),
        ({"boundary": FLOOD | walls | {"all": wetted}}, "boundary.all, so it is not used, nor"),
        (
            {"boundary": FLOOD | {"inner": wetted}, "mesh": {"file": tmp_path / "cracked.geo"}},
            "boundary.inner, so it is not used, nor is its contact_angle",
        ),
        (
            {"boundary": FLOOD | {"top": wetted}, "fluids": {"viscosity": [1.0, 1.0]}},
            "boundary.top.contact_angle is not used",
        ),
    ]:
        caplog.clear()
        prepare_flow(load_case(channel(**{"fluids": TENSE} | tables), SELF), SELF)
        assert message in caplog.text if message else "not used" not in caplog.text
    run(coarse(boundary=FLOOD | {"top": wetted}, time={"steps": 1}))
    assert "blocks have no walls to wet" in caplog.text


@pytest.mark.parametrize("case", [flood, coarse])
def test_the_cfl_number_may_change_on_resume(case, tmp_path):
    run(case(time={"steps": 4, "cfl": 0.4}), tmp_path)
    resumed = run(case(time={"steps": 9, "cfl": 0.04}), tmp_path, resume=True)
    dt = np.diff(resumed.solution.history["time"])
    assert len(dt) == 8 and dt[-1] < 0.3 * dt[2]


@pytest.mark.parametrize("others", [{}, {"left": {"pressure": 1.0}, "right": {"pressure": 0.0}}])
def test_a_sweep_with_only_a_moving_wall_is_refused(others, tmp_path):
    case = channel(fluids=TENSE, boundary={"bottom": {"velocity": [0.3, 0.0]}} | others)
    with pytest.raises(InputError, match="only moves a wall"):
        sweep(load_case(case, SELF), [0.1], SELF, tmp_path)


def test_a_sweep_that_overwrites_removes_the_floods_of_other_numbers_and_nothing_else(tmp_path):
    case = load_case(channel(fluids=TENSE, boundary=FLOOD), SELF)
    sweep(case, [1e-5, 0.1, 0.5], SELF, tmp_path)
    (tmp_path / "ca-0.5" / "notes.txt").write_text("mine")
    sweep(case, [0.2], SELF, tmp_path, overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["ca-0.2", "ca-0.5", "sweep.csv"]
    assert [path.name for path in (tmp_path / "ca-0.5").iterdir()] == ["notes.txt"]
