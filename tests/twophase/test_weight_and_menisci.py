"""Relative permeabilities leave out weight and the capillary jump, or are null with the reason."""

from pathlib import Path

import numpy as np
import pytest
from twophase_cases import PRESSURES, channel, posts, run

from hpc_mcgms import InputError

HERE = Path(__file__).parent
PUMPED = {"left": {"velocity": [1e-6, 0.0]}, "right": {"pressure": 0.0}}
PUSHED = {"left": {"pressure": 0.01}, "right": {"pressure": 0.0}}
WEIGHTS = {
    "across": {"density": [1000.0, 1000.0]},
    "along": {"density": [1000.0, 800.0], "gravity": [-9.81, 0.0]},
    "oblique": {"density": [700.0, 1000.0], "gravity": [6.0, -8.0]},
    "force": {"force": [3000.0, -9810.0]},
    "formula": {"force": ["1e8 * y", "-1e7 * x"]},
}


def rock(boundary, mode="fine", steps=1, **fluids):
    """Water has pushed oil from a part of a sample that is 0.24 mm long."""
    return channel(
        mesh={"array": posts(), "pore": 1, "pixel_size": 1e-5},
        boundary=boundary,
        fluids={"viscosity": [5e-3, 1e-3]} | fluids,
        initial={"formula": "x < 6e-5 + y"},
        coarse={"blocks": [3, 1]},
        run={"mode": mode},
        time={"steps": steps},
        output={"fields": False, "every": 2},
    )


def permeabilities(summary):
    return np.array([summary["permeability"], *summary["relative_permeability"]], float)


@pytest.mark.parametrize("boundary", [PUMPED, PUSHED], ids=["pumped", "pushed"])
def test_no_weight_changes_them(boundary):
    plain = permeabilities(run(rock(boundary)).summary)
    assert (plain > 0).all()
    for name, fluids in WEIGHTS.items():
        summary = run(rock(boundary, **fluids)).summary
        assert permeabilities(summary) == pytest.approx(plain, rel=1e-7, abs=0), name
        assert summary["relative_permeability_reason"] == [None, None]


def test_a_hydrostatic_outlet_is_weight_too():
    heavy = rock(PUMPED | {"right": {"traction": ["9810 * y", 0]}}, **WEIGHTS["across"])
    plain = rock(PUMPED | {"right": {"traction": [0, 0]}})
    found, expected = (permeabilities(run(case).summary) for case in (heavy, plain))
    assert found == pytest.approx(expected, rel=1e-7, abs=0)


def test_a_prediction_leaves_weight_out_at_each_frame():
    plain = permeabilities(run(rock(PUSHED)).summary)
    result = run(rock(PUSHED, "predict", 4, **WEIGHTS["oblique"]))
    first, second = (result.solution.history[f"relative_permeability_{k}"] for k in (1, 2))
    found = [result.summary["permeability"], first[0], second[0]]
    assert found == pytest.approx(plain, rel=0.02, abs=0)
    assert np.isfinite(first).tolist() == [True, False, True, True]


def test_the_second_flow_leaves_the_run_alone(monkeypatch):
    case = rock(PUMPED, steps=4, **WEIGHTS["oblique"])
    measured = run(case).solution
    monkeypatch.setattr("hpc_mcgms.physics.stokes.fine.FineSolver.probes_cheaply", False)
    assert np.isfinite(measured.history["relative_permeability_1"]).all()
    assert np.array_equal(run(case).solution.velocity, measured.velocity)


def slits_case(boundary=PRESSURES, initial="y > 8", **fluids):
    """Two slits, 6 and 10 wide, of which the wider holds phase 2."""
    pores = np.ones((18, 20), np.uint8)
    pores[6:8] = 0
    tension = {"viscosity": [3.0, 1.0], "surface_tension": 500.0, "contact_angle": 130}
    mesh = {"array": pores, "pore": 1, "pixel_size": 1.0}
    tables = {"boundary": boundary, "fluids": tension | fluids, "initial": {"formula": initial}}
    return channel(mesh=mesh, coarse={"blocks": [1, 1]}, **tables)


def slits(*arguments, **fluids):
    return run(slits_case(*arguments, **fluids)).summary


BY_SLIT = np.array([6**3, 10**3]) / (6**3 + 10**3)


def test_each_phase_has_its_own_drop():
    """Both get the same flux, so phase 1's drop is 14 times that of phase 2."""
    profile = "where(y < 7, y * (6 - y) / 216, (y - 8) * (18 - y) / 1000)"
    summary = slits(PRESSURES | {"left": {"velocity": [profile, 0]}})
    # Darcy's k has the mean of both drops over the inlet, for one fluid.
    k = 2 * (6 + 10) / (12 * (6 / 6**3 + 10 / 10**3)) / 18
    assert summary["permeability"] == pytest.approx(k, rel=1e-3)
    own = np.array(summary["relative_permeability"]) * summary["permeability"]
    assert own == pytest.approx(np.array([6**3, 10**3]) / 12 / 18, rel=1e-3)


def test_beside_menisci_a_uniform_weight_along_the_flow_is_taken_out():
    summary = slits(density=[2.0, 2.0], gravity=[-7.0, 0.0])
    assert summary["relative_permeability"] == pytest.approx(BY_SLIT)


@pytest.mark.parametrize(
    "fluids", [{"density": [2.0, 2.0]}, {"density": [2.0, 1.0], "gravity": [-7.0, 0.0]}]
)
def test_beside_menisci_any_other_weight_leaves_none(fluids):
    summary = slits(**fluids)
    assert summary["relative_permeability"] == [None, None]
    assert all("weight" in reason for reason in summary["relative_permeability_reason"])


def test_a_phase_that_is_cut_has_none_though_it_is_at_both_ends():
    result = run(slits_case(initial="(y > 8) * (abs(x - 10) > 3)", surface_tension=1.0))
    first, second = result.summary["relative_permeability_reason"]
    assert result.summary["relative_permeability"][1] is None and "capillary jump" in second
    assert first is None and second in str(result.table)


def test_a_phase_that_a_settling_drop_stirs_has_none():
    summary = slits(initial="(y > 8) * ((abs(x - 10) > 4) + (abs(y - 13) > 1) > 0)")
    first, second = summary["relative_permeability_reason"]
    assert "menisci move phase 2" in second
    assert first is None and summary["relative_permeability"][0] == pytest.approx(BY_SLIT[0])


def test_a_faint_surface_tension_changes_nothing():
    faint, none = (slits(initial="x < 8", surface_tension=sigma) for sigma in (1e-6, 0.0))
    assert faint["relative_permeability"] == pytest.approx(none["relative_permeability"], rel=0.02)


def test_spontaneous_imbibition_has_the_samples_permeability():
    level = {"left": {"pressure": 0.0, "concentration": 1.0}, "right": {"pressure": 0.0}}
    summary = slits(level, "0", contact_angle=40)
    assert summary["permeability"] == pytest.approx((6**3 + 10**3) / 12 / 18)


def test_without_friction_there_is_no_permeability():
    fluids = {"viscosity": [1.0, 1.0], "slip_length": "free"}
    summary = run(channel(boundary=PUMPED, fluids=fluids)).summary
    assert summary["permeability"] is None and "infinite" in summary["permeability_reason"]
    with pytest.raises(InputError, match="No wall holds the fluid back"):
        run(channel(fluids=fluids, run={"mode": "predict"}))


def test_ranks_agree(mpi_script):
    found = mpi_script(
        """
        import hpc_mcgms
        from test_weight_and_menisci import PUMPED, WEIGHTS, rock, slits_case

        cases = [rock(PUMPED, **WEIGHTS["oblique"]), slits_case(density=[2, 2], gravity=[-7, 0])]
        cases.append(slits_case(initial="(y > 8) * (abs(x - 10) > 3)", surface_tension=1.0))
        team = comm.Split(int(comm.rank == 0))
        runs = [[hpc_mcgms.run(case, c).summary for case in cases] for c in (team, comm)]
        values = [[s["relative_permeability"] for s in summaries] for summaries in runs]
        answer = [*comm.allgather(values[0])[:2], values[1]]
        """,
        ranks=3,
        env={"PYTHONPATH": f"{HERE}:{HERE.parent}"},
    )
    one, two, three = np.array(found, float)
    assert np.isnan(one).sum() == 1
    assert two == pytest.approx(one, nan_ok=True) and three == pytest.approx(one, nan_ok=True)
