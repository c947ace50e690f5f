"""The fine flow against exact solutions."""

import numpy as np
import pytest
from twophase_cases import PRESSURES, channel, flood, flood_file, run

from hpc_mcgms import InputError

SHAPE = """
SetFactory("OpenCASCADE");
DefineConstant[ r = 0.2 ];
{}
BooleanDifference{{ Surface{{1}}; Delete; }}{{ Surface{{2}}; Delete; }}
Mesh.MeshSizeMax = 0.05;
Mesh.MeshSizeFromCurvature = {};
"""


@pytest.mark.parametrize("slip", [0.0, 1e-4, 0.05, 3.0])
def test_slip_poiseuille_flow_is_exact(slip):
    result = run(channel(fluids={"viscosity": [4.0, 1.0], "slip_length": slip}))
    x, y = np.moveaxis(result.solution.nodes, 2, 0)
    exact = np.dstack([(y * (1 - y) + slip) / 16, 0 * y])
    assert np.allclose(result.solution.velocity, exact, atol=1e-10)
    assert np.allclose(result.solution.pressure, 1 - x[:, :3] / 2, atol=1e-9)
    assert result.summary["permeability"] == pytest.approx(1 / 12 + slip / 2)


def test_a_body_force_drives_the_same_flow_as_a_pressure_drop():
    fluids = {"viscosity": [4.0, 1.0], "force": ["1 / 2", 0.0]}
    level = {side: {"pressure": 7.0} for side in PRESSURES}
    result = run(channel(fluids=fluids, boundary=level))
    y = result.solution.nodes[..., 1]
    assert np.allclose(result.solution.velocity[..., 0], y * (1 - y) / 16, atol=1e-10)
    assert result.summary["permeability"] == pytest.approx(1 / 12)


@pytest.mark.parametrize("mode", ["fine", "predict"])
@pytest.mark.parametrize(("a", "ratio"), [(0.3, 100.0), (0.55, 0.1)])
def test_two_layers_have_the_closed_form_relative_permeabilities(mode, a, ratio):
    """Phase 1 fills y < a. The shear stress G (c - y) is continuous, and both walls hold."""
    result = run(
        channel(
            fluids={"viscosity": [ratio, 1.0]},
            initial={"formula": f"y > {a}"},
            run={"mode": mode},
            coarse={"blocks": [3, 2]},
        )
    )
    b = 1 - a
    c = (a**2 / ratio + 1 - a**2) / (2 * (a / ratio + b))
    exact = [6 * c * a**2 - 2 * a**3, 6 * (1 - c) * b**2 - 2 * b**3]
    tolerance = 1e-8 if mode == "fine" else 0.02
    assert result.summary["relative_permeability"] == pytest.approx(exact, rel=tolerance)
    outflow = [result.solution.history[f"outflow_{k}"][0] for k in (1, 2)]
    assert outflow == pytest.approx([exact[0] / ratio / 24, exact[1] / 24], rel=tolerance)


@pytest.mark.parametrize(("solid", "drag"), [(0.1, 24.83), (0.3, 102.90), (0.5, 532.55)])
def test_drag_of_a_square_array_of_cylinders(tmp_path, solid, drag):
    """Sangani and Acrivos. The sides of the unit cell are planes of symmetry."""
    shapes = "Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.5, 0.5, 0, r};"
    (tmp_path / "cell.geo").write_text(SHAPE.format(shapes, 120))
    result = run(
        channel(
            mesh={"file": tmp_path / "cell.geo", "parameters": {"r": np.sqrt(solid / np.pi)}},
            fluids={"viscosity": [1.0, 1.0]},
            boundary=PRESSURES | {side: {"slip_length": "free"} for side in ("bottom", "top")},
        )
    )
    assert 1 / result.summary["permeability"] == pytest.approx(drag, rel=0.01)


@pytest.mark.parametrize("slip", [0.1, 2.0])
def test_fluid_slips_along_a_curved_wall(tmp_path, slip):
    """Couette flow u = A r + B / r, between a resting cylinder and one that turns around it."""
    shapes = """Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.5};"""
    rim = 'inner[] = Curve In BoundingBox{-0.6, -0.6, -1, 0.6, 0.6, 1}; all[] = Curve{:}; all[] -= inner[];\nPhysical Curve("rim") = all[]; Physical Surface("fluid") = Surface{:};'
    (tmp_path / "ring.geo").write_text(SHAPE.format(shapes, 0) + rim)
    solution = run(
        channel(
            mesh={"file": tmp_path / "ring.geo"},
            fluids={"viscosity": [3.0, 1.0], "slip_length": slip},
            boundary={"rim": {"velocity": ["-y", "x"]}},
        )
    ).solution
    A, B = np.linalg.solve([[1, 1], [0.5, 2 + 8 * slip]], [1, 0])
    x = solution.nodes
    exact = (A + B / (x**2).sum(axis=2))[..., None] * x[..., ::-1] * [-1, 1]
    assert abs(solution.velocity - exact).max() < 0.01


def test_an_outlet_velocity_is_scaled_to_the_inflow():
    ends = {"left": {"velocity": [1.0, 0.0]}, "right": {"velocity": ["3 * y * (1 - y)", 0.0]}}
    history = run(flood(boundary=ends, time={"steps": 1})).solution.history
    assert history["inflow"] == pytest.approx([1])
    assert history["outflow_1"] == pytest.approx([1])


def test_velocities_that_only_enter_are_refused():
    ends = {"left": {"velocity": [1.0, 0.0]}, "right": {"velocity": [-1.0, 0.0]}}
    with pytest.raises(InputError, match="fluid in but none out"):
        run(flood(boundary=ends))


def test_results_do_not_depend_on_units():
    plain = run(flood()).summary
    case = flood(fluids={"viscosity": [0.02, 0.001], "slip_length": 1e-7})
    case["mesh"] = case["mesh"] | {"size": [2e-5, 1e-5]}
    case["boundary"] = case["boundary"] | {"left": {"velocity": [1e-6, 0.0], "concentration": 1}}
    small = run(case).summary
    assert small["permeability"] == pytest.approx(1e-10 * plain["permeability"], rel=1e-8, abs=0)
    assert small["time"] == pytest.approx(10 * plain["time"])
    assert small["saturation"] == pytest.approx(plain["saturation"])


def test_a_fine_solver_that_does_not_converge_is_an_error(tmp_path, mcgms):
    options = ["-fine_ksp_type", "gmres", "-fine_pc_type", "none", "-fine_ksp_max_it", "1"]
    case = flood_file(tmp_path, "time.steps = 1")
    done = mcgms("run", case, "-o", tmp_path / "out", *options, ranks=2, status=1)
    assert "fine Stokes solve did not converge" in done.stderr and "Traceback" not in done.stderr
