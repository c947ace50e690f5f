"""Surface tension, wetting, weight and depth, beside closed forms."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from twophase_cases import PRESSURES, channel, flood, run

from hpc_mcgms import InputError

exact = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "capillarity.py"))

TILTED = """
h = 1; c = Cos(0.4); s = Sin(0.4);
Point(1) = {0, 0, 0, h}; Point(2) = {40 * c, 40 * s, 0, h};
Point(3) = {40 * c - 16 * s, 40 * s + 16 * c, 0, h}; Point(4) = {-16 * s, 16 * c, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1, 2, 3, 4}; Plane Surface(1) = {1};
Physical Curve("floor") = {1}; Physical Surface("pores") = {1};
"""


def test_a_drop_holds_laplaces_pressure_and_comes_to_rest():
    pressure, speed = exact["drop"](radius=10, steps=400)
    assert pressure == pytest.approx(1, rel=0.02) and speed < 1e-4


@pytest.mark.parametrize(
    ("angle", "tables"),
    [(30, {}), (120, {}), (150, {"run": {"mode": "predict"}, "coarse": {"blocks": [3, 2]}})],
)
def test_a_slow_meniscus_in_a_slit(angle, tables):
    assert exact["slit"](angle, **tables) == pytest.approx(np.cos(np.radians(angle)), rel=0.05)


def test_a_drop_takes_its_angle_on_a_staircase():
    assert exact["wall"](135, 17, steps=140) == pytest.approx(135, abs=3)


def test_a_drop_takes_the_angle_of_its_own_wall_on_a_gmsh_mesh(tmp_path):
    (tmp_path / "tilted.geo").write_text(TILTED)
    c, s = np.cos(0.4), np.sin(0.4)
    case = flood(
        mesh={"file": tmp_path / "tilted.geo"},
        fluids={"viscosity": [1.0, 5.0], "surface_tension": 1.0, "contact_angle": 150},
        boundary={"floor": {"contact_angle": 60}},
        initial={"formula": f"where((x - {20 * c})**2 + (y - {20 * s})**2 < 81, 1, 0)"},
        time={"steps": 90},
    )
    assert exact["angle_of"](run(case).solution, np.array([-s, c]), 0) == pytest.approx(60, abs=3)


def test_a_slit_imbibes_at_the_known_speed():
    assert exact["imbibition"](45, width=8, steps=80) == pytest.approx(1, rel=0.1)


def test_a_ganglion_passes_a_throat_only_above_its_threshold():
    assert [exact["throat"](load, True, width=8, steps=250) for load in (0.9, 1.1)] == [False, True]


def pushed(pressure, angle):
    """An empty slit, 8 by 30, in which capillarity is worth cos θ / 4."""
    return run(
        channel(
            mesh={"size": [30.0, 8.0], "cells": [30, 8]},
            fluids={"viscosity": [1.0, 1.0], "surface_tension": 1.0, "contact_angle": angle},
            boundary=PRESSURES | {"left": {"pressure": pressure, "concentration": 1.0}},
            time={"stop_at_breakthrough": True},
        )
    ).summary


def test_suction_adds_to_a_pressure_of_either_sign():
    summaries = [pushed(pressure, 60) for pressure in (-0.03, 0.0, 1e-4, 0.03)]
    speeds = np.array([1 / summary["breakthrough_time"] for summary in summaries])
    assert speeds / speeds[1] == pytest.approx([0.76, 1, 1, 1.24], rel=0.03)
    assert summaries[0]["saturation"] == pytest.approx(summaries[0]["pore_volumes"])


def test_below_the_entry_pressure_the_front_rests_and_the_run_ends(caplog):
    held = pushed(0.11, 120)
    assert held["saturation"] < 0.1 and abs(held["capillary_number"]) < 1e-4
    assert "holds the front" in caplog.text
    assert pushed(0.14, 120)["saturation"] > 0.9


def test_weight_drives_each_phase_like_a_body_force():
    fluids = {"viscosity": [1.0, 2.0], "density": [1.0, 5.0], "gravity": [3.0, 0.0]}
    summary = run(channel(fluids=fluids, initial={"value": 1.0})).summary
    assert summary["relative_permeability"] == pytest.approx([0, 1])


def test_a_liquid_rises_to_jurins_height():
    """It enters from below into an empty slit. The mean height is 2σ cos θ / (Δρ g H)."""
    fluids = {"viscosity": [1.0, 1.0], "surface_tension": 1.0, "contact_angle": 45}
    result = run(
        flood(
            mesh={"size": [10.0, 30.0], "cells": [10, 30]},
            fluids=fluids | {"density": [0.0, 1e-3], "gravity": [0.0, -10.0]},
            boundary={"bottom": {"pressure": 0.0, "concentration": 1.0}, "top": {"pressure": 0.0}},
            time={"steps": 150},
        )
    )
    assert 30 * result.summary["saturation"] == pytest.approx(np.sqrt(2) / 0.1, rel=0.03)


def test_layers_at_rest_stay_so_and_a_light_drop_rises():
    case = channel(fluids={"viscosity": [1.0, 2.0], "density": [3.0, 1.0]}, boundary={})
    layers = run(case | {"initial": {"formula": "where(y > 0.5, 1, 0)"}, "time": {"steps": 20}})
    assert abs(layers.solution.velocity).max() < 1e-10
    assert np.ptp(layers.solution.pressure) == pytest.approx(9.81 * 2)
    inside = "where((x - 1)**2 + (y - 0.3)**2 < 0.04, 1, 0)"
    drop = run(case | {"initial": {"formula": inside}, "time": {"steps": 40}})
    volume, centres = exact["volumes"](drop.solution)
    assert centres[:, 1] @ volume / volume.sum() > 0.5


def test_an_etched_channel_has_brinkmans_permeability_and_a_second_curvature():
    mesh, root = {"size": [2.0, 1.0], "cells": [24, 20], "depth": 0.4}, np.sqrt(12) / 0.4 / 2
    fluids = {"viscosity": [1.0, 1.0]}
    permeability = run(channel(mesh=mesh, fluids=fluids)).summary["permeability"]
    assert permeability == pytest.approx(0.4**2 / 12 * (1 - np.tanh(root) / root), rel=1e-3)
    case = channel(
        mesh=mesh,
        fluids=fluids | {"surface_tension": 1.0, "contact_angle": 120},
        boundary={side: {"contact_angle": 90} for side in ("top", "bottom")},
        initial={"formula": "where(x < 1, 1, 0)"},
    )
    assert run(case).summary["capillary_pressure"] == pytest.approx(2 * 0.5 / 0.4, rel=1e-3)


def test_the_figures_of_a_core_flood():
    islands = "where((abs(x - 1) < 0.34) * (abs(abs(y - 0.45) - 0.3) < 0.1 - y / 20), 0, 1)"
    case = channel(
        fluids={"viscosity": [7.0, 2.0], "surface_tension": 50.0},
        boundary=PRESSURES | {"left": {"velocity": ["6 * y * (1 - y)", 0.0], "concentration": 1.0}},
        initial={"formula": islands},
    )
    result = run(case)
    summary, (volume, centres) = result.summary, exact["volumes"](result.solution)
    sizes = [1 - volume[half].sum() for half in (centres[:, 1] < 0.5, centres[:, 1] > 0.5)]
    assert summary["capillary_number"] == pytest.approx(2 * 1 / 50)
    assert summary["ganglion_sizes"] == pytest.approx(sizes)
    assert summary["residual_saturation"] == pytest.approx(sum(sizes) / 2)
    assert summary["trapped_saturation"] == pytest.approx(sum(sizes) / 2)
    assert summary["capillary_pressure"] == pytest.approx(np.diff(summary["phase_pressure"])[0])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"run": {"mode": "study"}}, "a study is the paper's model"),
        ({"transport": {"method": "particles"}}, "need transport.method"),
        ({"boundary": {"left": {"pressure": 0.0, "contact_angle": 20}}}, "no contact_angle"),
    ],
)
def test_what_cannot_have_surface_tension_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        run(flood(fluids={"viscosity": [1.0, 1.0], "surface_tension": 1.0}, **tables))
