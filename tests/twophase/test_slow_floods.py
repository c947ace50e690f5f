"""A slow flood keeps its time step, and one that stalls says why."""

import re
from itertools import cycle

import numpy as np
import pytest
from mpi4py import MPI
from twophase_cases import coarse, run

from hpc_mcgms import load_case
from hpc_mcgms.physics.stokes.curvature import Curvature
from hpc_mcgms.physics.stokes.forces import Forces
from hpc_mcgms.workflows.two_phase import headway
from hpc_mcgms.workflows.two_phase.setup import prepare_flow

NARROWING = """
Point(1) = {0, 0, 0}; Point(2) = {4, 0, 0}; Point(3) = {4, 2, 0}; Point(4) = {12, 2, 0};
Point(5) = {12, 8, 0}; Point(6) = {4, 8, 0}; Point(7) = {4, 10, 0}; Point(8) = {0, 10, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 8}; Line(8) = {8, 1};
Curve Loop(1) = {1:8}; Plane Surface(1) = {1}; MeshSize{:} = 0.7;
Physical Curve("ledge") = {3}; Physical Surface("pores") = {1};
"""


def image(pores):
    return {"array": pores.astype(np.uint8), "pore": 1, "pixel_size": 1.0}


def between_discs():
    y, x = np.mgrid[:14, :16] + 0.5
    return image((np.hypot(x - 8.2, y + 1.1) > 5) & (np.hypot(x - 7.6, y - 15) > 5))


@pytest.fixture
def narrowing(tmp_path):
    (tmp_path / "narrowing.geo").write_text(NARROWING)
    return {"file": tmp_path / "narrowing.geo"}


def drainage(mesh, speed=1e-5, angle=140, **time):
    """With unit viscosities and σ, a speed is a capillary number, and μ h / σ is about one."""
    return {
        "problem": "two-phase",
        "mesh": mesh,
        "fluids": {"viscosity": [1.0, 1.0], "surface_tension": 1.0, "contact_angle": angle},
        "boundary": {
            "left": {"velocity": [speed, 0.0], "concentration": 1.0},
            "right": {"pressure": 0.0},
        },
        "time": {"cfl": 1.0, "capillary_steps": 1000, "stop_at_breakthrough": True} | time,
        "output": {"fields": False},
    }


@pytest.mark.parametrize("on_image", [True, False])
def test_the_force_does_not_jump_as_a_line_of_contact_passes_a_vertex(on_image, narrowing):
    """That is: a corner, a stair, the end of a wall or of its angle, or a vertex of an opening."""
    case = drainage(between_discs() if on_image else narrowing)
    case["boundary"]["top" if on_image else "ledge"] = {"contact_angle": 60}
    stokes = prepare_flow(load_case(case, MPI.COMM_SELF), MPI.COMM_SELF)[0]
    mesh = stokes.mesh
    curvature = Curvature(stokes, np.ones(mesh.point_count), 140)
    ends = mesh.facet_vertices(*mesh.facets(mesh.exterior))
    jumps = []
    for vertex in np.unique(ends):
        beside = np.setdiff1d(ends[(ends == vertex).any(axis=1)], vertex)
        along = np.diff(mesh.points[beside], axis=0)[0]
        centre = mesh.points[vertex] + 6.3 * along / np.linalg.norm(along) + [0.31, 0.17]
        radii = np.linalg.norm(mesh.points - centre, axis=1)
        distance = radii[vertex] - radii
        means = np.clip(0.5 + distance / 3, 0, 1)
        band = np.flatnonzero(np.ptp(means[mesh.cells], axis=1) > 0)
        nudge = 1e-8 * (np.arange(len(means)) == vertex)
        before, after = (curvature.of(distance + s * nudge, means, band) for s in (-1, 1))
        jumps.append(abs(after - before).max())
    assert len(jumps) > 40 and max(jumps) < 1e-5


def test_a_slow_drainage_between_discs_keeps_its_step(caplog):
    summary = run(drainage(between_discs(), 2e-5, steps=1500)).summary
    assert summary["breakthrough_time"] / summary["steps"] > 400
    assert abs(summary["volume_defect"]) < 1e-8 and "stalled" not in caplog.text


def test_a_corner_pins_a_meniscus_up_to_the_entry_pressure(narrowing):
    case = drainage(narrowing, 2e-5, angle=120, steps=300, pore_volumes=0.2)
    history = run(case | {"initial": {"formula": "where(x < 4, 1, 0)"}}).solution.history
    assert history["pore_volumes"][-1] == pytest.approx(0.2)
    entry = -2 * np.cos(np.radians(120)) / 6
    assert history["pressure_drop"][history["saturation"] > 0.55] == pytest.approx(entry, rel=0.03)
    assert history["pressure_drop"].max() < 1.05 * entry


@pytest.fixture
def shaken(monkeypatch):
    """shaken(size, after) adds a force near (8, 3) that reverses in each step, as a jump does."""
    monkeypatch.setattr(headway, "STALL_STEPS", 30)

    def shake(size, after):
        original = Forces.of
        signs = cycle([1, -1])
        calls = iter(range(1000))

        def of(self, shares, mu, dt):
            forcing = original(self, shares, mu, dt)
            near = np.linalg.norm(self._stokes.mesh.centroids - [8, 3], axis=1) < 1
            forcing.loads[near, 7::2] += size * next(signs) * (next(calls) > after)
            return forcing

        monkeypatch.setattr(Forces, "of", of)
        case = drainage(image(np.ones((6, 16))), 1e-7, angle=90, steps=150)
        return np.diff(
            run(case | {"initial": {"formula": "where(x < 8, 1, 0)"}}).solution.history["time"]
        )

    return shake


def test_a_reversal_that_hardly_moves_the_interface_does_not_cut_the_step(shaken, caplog):
    assert shaken(1e-5, 0)[-50:] == pytest.approx(1000)
    assert "collapsed" not in caplog.text


def test_a_collapsed_step_is_named_with_its_place(shaken, caplog):
    assert shaken(0.1, 70)[-50:].max() < 10
    [(x, y)] = re.findall(r"collapsed from .* near \((.+), (.+?)\) swings", caplog.text)
    assert np.hypot(float(x) - 8, float(y) - 3) < 2


def test_a_flood_that_creeps_names_the_key_to_raise_on_every_rank(mpi_script):
    case = drainage({"cells": [6, 3], "size": [6.0, 3.0]}, 1e-8, capillary_steps=3, steps=12)
    warnings = mpi_script(
        f"""
        import hpc_mcgms
        from hpc_mcgms.workflows.two_phase import headway

        headway.STALL_STEPS = 10
        said = []
        headway.log.addFilter(lambda record: said.append(record.getMessage()))
        hpc_mcgms.run({case}, comm)
        answer = comm.gather([line for line in said if "stalled" in line])
        """,
        ranks=2,
    )
    [warning] = warnings[0]
    assert re.search(r"step 10: it makes no headway.*time\.capillary_steps", warning)
    assert warnings[1] == [warning]


def test_a_front_that_is_held_is_named_with_its_place(caplog):
    case = drainage(image(np.ones((6, 10))), angle=120, capillary_steps=30, steps=310)
    case["boundary"]["left"] = {"pressure": 0.1, "concentration": 1.0}
    run(case)
    [x] = re.findall(r"no headway.* holds the front, which has reached \((.+),", caplog.text)
    assert float(x) < 2


def test_a_macroscopic_flood_that_creeps_is_named_too(caplog, monkeypatch):
    monkeypatch.setattr(headway, "STALL_STEPS", 10)
    run(coarse(time={"steps": 25}))
    assert "stalled" not in caplog.text
    run(coarse(time={"steps": 25, "cfl": 1e-5}))
    [x] = re.findall(r"no headway.* change fastest near \((.+?),", caplog.text)
    assert float(x) == pytest.approx(0.025)


def test_a_macroscopic_front_that_weight_holds_is_named_with_its_place(caplog):
    """The column of the heavy phase balances the inlet's pressure at x = 39 / 99."""
    run(
        coarse(
            fluids={"viscosity": [4.0, 1.0], "density": [1.0, 100.0], "gravity": [-1.0, 0.0]},
            boundary={"left": {"pressure": 40.0, "concentration": 1.0}, "right": {"pressure": 0.0}},
            coarse={"blocks": [20, 2]},
            time={"steps": 610},
        )
    )
    [x] = re.findall(r"no headway.* holds the front, which has reached \((.+),", caplog.text)
    assert float(x) == pytest.approx(39 / 99, abs=0.1)
