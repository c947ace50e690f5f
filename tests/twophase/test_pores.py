"""Users' pore geometries, stop rules, and cases that cannot run."""

import numpy as np
import pytest
from mpi4py import MPI
from PIL import Image
from twophase_cases import PRESSURES, channel, flood, posts, run

from hpc_mcgms import InputError, SolverError


def image(pixels):
    return {"array": pixels, "pore": 1, "pixel_size": 1.0}


def test_sealed_and_dead_end_pores_are_dropped(caplog):
    pixels = np.zeros((12, 10), np.uint8)
    pixels[1:5] = pixels[7:9, 4:6] = pixels[10, :3] = 1
    summary = run(channel(mesh=image(pixels))).summary
    assert summary["sealed_pores"] == 2 and "Dropped 2 sealed" in caplog.text
    assert summary["porosity"] == pytest.approx(47 / 120)
    assert summary["connected_porosity"] == pytest.approx(40 / 120)
    assert summary["permeability"] == pytest.approx((4**3 / 12 + 0.01 * 4**2 / 2) / 12)


def test_pores_that_meet_at_a_corner_are_no_path():
    pixels = np.zeros((4, 8), np.uint8)
    pixels[:2, :4] = pixels[2:, 4:] = 1
    with pytest.raises(InputError, match="No path .* left and right"):
        run(channel(mesh=image(pixels)))


def test_nothing_leaks_through_a_corner():
    """Two fingers of pore overlap the same channel's ends, and touch only at a corner."""
    pixels = np.zeros((12, 12), np.uint8)
    pixels[:2] = pixels[:, :2] = pixels[:, 10:] = pixels[6:8, :6] = pixels[8:10, 6:] = 1
    solution = run(channel(mesh=image(pixels))).solution
    corner = (solution.nodes[:, :3] == [6, 8]).all(axis=2)
    assert np.ptp(solution.pressure[corner]) > 0.9
    assert abs(solution.velocity[:, :3][corner]).max() < 1e-3 * abs(solution.velocity).max()


def test_geometry_and_phases_from_one_picture(tmp_path):
    picture = 100 * posts()
    picture[:, :6] *= 2
    Image.fromarray(picture).save(tmp_path / "rock.png")
    mesh = {"file": tmp_path / "rock.png", "pore": [100, 200], "pixel_size": "2 um"}
    initial = {"file": tmp_path / "rock.png", "regions": {"100": 0.0, "200": 1.0}}
    result = run(channel(mesh=mesh, initial=initial))
    assert result.summary["saturation"] == pytest.approx((picture == 200).sum() / posts().sum())
    assert result.solution.nodes[..., 0].max() == pytest.approx(48e-6)


def test_a_boundary_at_rest_is_a_wall_that_islands_may_touch():
    case = flood(initial={"formula": "abs(x - 1) > 0.6"}, time={"steps": 1})
    case["boundary"] = case["boundary"] | {"perforations": {"velocity": [0, 0]}}
    summary = run(case).summary
    assert summary["ganglia"] == 1
    assert summary["trapped_volume"] == pytest.approx(
        2 * summary["porosity"] * (1 - summary["saturation"])
    )


def test_a_dolfinx_mesh():
    import hpc_mcgms.linalg.petsc  # noqa: F401

    # isort: split
    import dolfinx

    case = channel(fluids={"viscosity": [1.0, 1.0]})
    del case["mesh"]
    square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 5, 5)
    assert run(case, mesh=square).summary["permeability"] == pytest.approx(1 / 12)


@pytest.mark.parametrize(("key", "figure"), [("end", "time"), ("pore_volumes", "pore_volumes")])
def test_a_run_stops_exactly(key, figure):
    assert run(flood(time={key: 0.11, "steps": 500})).summary[figure] == pytest.approx(0.11)


def test_the_main_stage_starts_ten_steps_after_the_front_arrives():
    def reach(steps):
        solution = run(flood(time={"steps": steps, "cfl": 1.0})).solution
        return np.median(solution.nodes[solution.concentration >= 0.5, :3, 0], axis=1).max()

    summary = run(flood(time={"steps": 3, "cfl": 1.0, "start_at_front": 0.5})).summary
    arrival = summary["presimulation_steps"] - 10
    assert summary["steps"] == 3
    assert reach(arrival) < 0.5 - 1e-9 < reach(arrival + 1)


@pytest.mark.parametrize(
    ("tables", "error", "message"),
    [
        ({"time": {}}, InputError, "when to stop"),
        ({"time": {"steps": 1, "start_at_front": 3.0}}, InputError, "outside the mesh"),
        ({"target": {"x": [1.0, 3.0]}}, InputError, "outside the mesh"),
        ({"initial": {"value": 2.0}}, InputError, "between 0 and 1"),
        ({"boundary": {"lefty": {"pressure": 0}}}, InputError, "no boundary 'lefty'"),
        ({"boundary": {"left": {"concentration": 1}}}, InputError, "exactly one of"),
        ({"boundary": {"left": {"velocity": ["t", 0]}}}, InputError, "change in time"),
        ({"boundary": {"right": {"pressure": 0}}}, InputError, "Nothing drives"),
        ({"mesh": {"size": [1, 1, 1], "cells": [2, 2, 2]}}, InputError, "triangles in a plane"),
        (
            {
                "mesh": {"size": [1, 1], "cells": [3, 3]},
                "boundary": PRESSURES,
                "time": {"stop_at_breakthrough": True, "cfl": 2.0},
            },
            SolverError,
            "No front has reached",
        ),
    ],
)
def test_a_case_that_cannot_run_says_why(tables, error, message):
    with pytest.raises(error, match=message):
        run(flood(**tables))


def test_a_condition_on_no_facet_is_warned_of(caplog):
    run(channel(boundary=PRESSURES | {"perforations": {"contact_angle": 30}}))
    assert caplog.text.count("is not used") == 1 and "boundary.perforations" in caplog.text
