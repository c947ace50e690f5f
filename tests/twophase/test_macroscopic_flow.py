"""The macroscopic model with given curves, against exact solutions."""

import numpy as np
import pytest
from twophase_cases import COREY, FLOOD, coarse, run

MODELS = [(False, "single"), (True, "single"), (False, "continua"), (True, "continua")]


def field(result, name):
    """By x and y."""
    return result.solution.fields[name].reshape(*result.summary["blocks"][::-1], -1).swapaxes(0, 1)


def slope(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def buckley_leverett(x, injected, ratio):
    """S for quadratic curves; the shock is at 1 / √(1 + ratio)."""
    S = np.linspace(1, (1 + ratio) ** -0.5, 20001)
    speed = 2 * ratio * S * (1 - S) / (ratio * S**2 + (1 - S) ** 2) ** 2
    return np.interp(x, injected * speed, S, right=0)


def test_buckley_leverett_is_met_at_first_order_as_its_shock_allows():
    errors = []
    for n in (100, 200, 400, 800):
        result = run(coarse(coarse={"blocks": [n, 1]}, time={"pore_volumes": 0.4}))
        x = np.linspace(0, 1, 20 * n, endpoint=False) + 0.025 / n
        exact = buckley_leverett(x, 0.4, 4).reshape(n, -1).mean(axis=1)
        errors.append(abs(result.solution.fields["saturation"] - exact).mean())
    assert slope(errors).mean() == pytest.approx(1, abs=0.15) and errors[-1] < 1e-3


def test_breakthrough_recovery_and_pressure_drop_are_welges():
    summary = run(coarse(coarse={"blocks": [500, 1]}, time={"pore_volumes": 1.5})).summary
    S = buckley_leverett((np.arange(10000) + 0.5) / 10000, 1.5, 4)
    assert summary["breakthrough_pore_volumes"] == pytest.approx(2 / (1 + 5**0.5), rel=0.015)
    assert summary["saturation"] == pytest.approx(S.mean(), abs=0.002)
    resistance = (1 / ((1 - S) ** 2 / 4 + S**2)).mean() / COREY["permeability"]
    assert summary["pressure_drop"] == pytest.approx(resistance, rel=0.005)


def test_a_five_spot_breaks_through_at_muskats_swept_area():
    """At a mobility ratio of one, that is 0.718. The wells are a block wide."""
    wells = {"left": {"velocity": ["y < 1 / 60", 0], "concentration": 1}}
    wells |= {"right": {"velocity": ["y > 59 / 60", 0]}}
    case = coarse(mesh={"size": [1, 1]}, fluids={"viscosity": [1, 1]}, boundary=wells)
    case |= {"closure": COREY | {"corey": [1, 1]}, "coarse": {"blocks": [60, 60]}}
    summary = run(case | {"time": {"stop_at_breakthrough": True}}).summary
    assert summary["breakthrough_pore_volumes"] == pytest.approx(0.718, rel=0.06)


def test_breakthrough_is_that_of_the_fastest_layer():
    linear = COREY | {"corey": [1, 1]}
    closure = linear | {"labels": {"formula": "y < 0.02"}}
    closure["regions"] = {1: linear | {"permeability": 0.02}}
    boundary = {"left": {"pressure": 1.0, "concentration": 1}, "right": {"pressure": 0.0}}
    case = coarse(fluids={"viscosity": [1, 1]}, closure=closure, boundary=boundary)
    case |= {"coarse": {"blocks": [200, 20]}, "time": {"stop_at_breakthrough": True}}
    assert run(case).summary["breakthrough_time"] == pytest.approx(0.3 / 0.02, rel=0.05)


def test_a_smooth_profile_is_carried_at_second_order():
    errors = []
    for n in (100, 200, 400):
        boundary = FLOOD | {"left": {"velocity": [1.0, 0.0]}}
        case = coarse(
            fluids={"viscosity": [1, 1]}, closure=COREY | {"corey": [1, 1]}, boundary=boundary
        )
        case |= {
            "initial_saturation": {"formula": "0.5 - 0.4 * tanh(20 * (x - 0.3))"},
            "time": {"pore_volumes": 0.3},
        }
        solution = run(case | {"coarse": {"blocks": [n, 1]}}).solution
        exact = 0.5 - 0.4 * np.tanh(20 * (solution.centres[:, 0] - 0.6))
        errors.append(abs(solution.fields["saturation"] - exact).mean())
    assert slope(errors).min() > 1.8 and errors[-1] < 1e-4


def test_dispersion_spreads_a_front_as_the_error_function_at_second_order():
    from scipy.special import erfc

    errors, closure = [], COREY | {"corey": [1, 1], "dispersion": 0.006}
    for n in (100, 200, 400):
        case = coarse(
            fluids={"viscosity": [1.0, 1.0]},
            closure=closure,
            initial={"formula": "x < 0.2"},
            coarse={"blocks": [n, 1]},
            time={"pore_volumes": 0.3},
        )
        solution = run(case).solution
        exact = erfc((solution.centres[:, 0] - 0.5) / np.sqrt(4 * 0.006 * 0.3)) / 2
        errors.append(abs(solution.fields["saturation"] - exact).max())
    assert slope(errors).min() > 1.4 and errors[-1] < 0.01


@pytest.mark.parametrize("upright", [False, True])
@pytest.mark.parametrize("slip", [0.0, 0.05])
def test_a_brinkman_channel_converges_at_second_order(upright, slip):
    errors, order = [], slice(None, None, -1 if upright else 1)
    inlet, outlet = ("bottom", "top") if upright else ("left", "right")
    layer = np.sqrt(2 * COREY["permeability"] / COREY["porosity"])
    for n in (16, 32, 64):
        case = coarse(
            mesh={"size": [2.0, 1.0][order]},
            fluids={"viscosity": [4.0, 1.0], "slip_length": slip},
            boundary={inlet: {"pressure": 6.0}, outlet: {"pressure": 0.0}},
            closure=COREY | {"gradient": True, "brinkman": 2.0},
            coarse={"blocks": [3, n][order]},
            time={"steps": 1},
        )
        solution = run(case).solution
        y, half = solution.centres[:, 1 - upright] - 0.5, 0.5 / layer
        profile = 1 - np.cosh(y / layer) / (np.cosh(half) + slip / layer * np.sinh(half))
        darcy = COREY["permeability"] * 3 / 4
        errors.append(abs(solution.fields["velocity"][:, int(upright)] / darcy - profile).max())
    assert slope(errors) == pytest.approx(2, abs=0.15) and errors[-1] < 1e-3


def test_regions_in_series_and_side_by_side_have_their_mean_permeabilities():
    tight = COREY | {"permeability": [0.002, 0.005]}
    for formula, expected in (("x > 0.5", 2 / (1 / 0.01 + 1 / 0.002)), ("y > 0.25", 0.006)):
        closure = COREY | {"labels": {"formula": formula}, "regions": {1: tight}}
        boundary = {"left": {"pressure": 1e6 + 8}, "right": {"pressure": 1e6}}
        result = run(coarse(closure=closure, boundary=boundary, time={"steps": 1}))
        assert result.solution.history["inflow"][0] == pytest.approx(expected * 0.5 * 2, rel=1e-10)


def mixed(gradient, pressure, **tables):
    """A flood with every term, through two regions."""
    curves = COREY | {"capillary_pressure": [0.0, 1.0, 4.0], "dispersion": 0.05}
    tight = curves | {"permeability": 0.003, "porosity": 0.2, "corey": [3, 2], "residual": 0.2}
    regions = {"labels": {"formula": "hypot(x - 0.4, y - 0.2) < 0.15"}, "regions": {1: tight}}
    return coarse(
        fluids={"viscosity": [4.0, 1.0], "density": [3.0, 1.0]},
        closure=curves | regions | {"gradient": gradient, "pressure": pressure},
        boundary={
            "left": {"velocity": ["0.5 + y", 0], "concentration": 1.0},
            "top": {"pressure": 0.0},
        },
        **{"coarse": {"blocks": [12, 6]}, "time": {"steps": 16}} | tables,
    )


@pytest.mark.parametrize(("gradient", "pressure"), MODELS)
def test_each_phase_is_conserved_to_round_off_and_stays_within_its_bounds(gradient, pressure):
    result = run(mixed(gradient, pressure, time={"pore_volumes": 0.5}))
    history, S = result.solution.history, result.solution.fields["saturation"]
    assert history["outflow_2"][-1] > 0.01 * history["inflow"][-1]
    assert history["inflow"] == pytest.approx(0.375, rel=1e-12)
    assert history["outflow_1"] + history["outflow_2"] == pytest.approx(0.375, rel=1e-11)
    assert abs(history["volume_defect"]).max() < 1e-10
    early = history["outflow_2"] < 1e-13
    assert history["saturation"][early] == pytest.approx(history["pore_volumes"][early], abs=1e-12)
    assert result.summary["saturation_defect"] < 1e-11 and 0 <= S.min() < S.max() <= 1


def test_the_answer_is_the_same_on_1_2_and_3_ranks(mpi_script):
    cases = [mixed(*model) for model in MODELS]
    cases.append(mixed(False, "single", coarse={"blocks": [60, 90]}, time={"steps": 4}))
    cases.append(mixed(True, "continua", coarse={"blocks": [5, 8]}))
    cases.append(mixed(True, "continua", coarse={"blocks": [2, 2]}))
    cases[-1]["closure"]["labels"] = {"formula": "x > 0.5"}
    code = f"""
        import numpy as np, hpc_mcgms, hpc_mcgms.linalg.petsc
        from hpc_mcgms.physics.macroscopic import grid
        grid.FEWEST, answer = 1, []
        for case in {cases!r}:
            found = []
            for ranks in (1, 2, 3):
                part = comm.Split(int(comm.rank >= ranks))
                if comm.rank < ranks:
                    s = hpc_mcgms.run(case, part).solution
                    ids, S, p = (np.concatenate(part.allgather(a)) for a in
                        (s.cell_ids, s.fields["saturation"], s.fields["pressure"]))
                    order = np.argsort(ids)
                    found.append(np.r_[S[order], p[order] / abs(p).max(), s.history["time"]])
            answer.append([abs(other - found[0]).max() for other in found[1:]])
    """
    differences = np.array(mpi_script(code, ranks=3, timeout=90))
    assert differences.shape == (7, 2) and differences.max() < 1e-8


@pytest.mark.parametrize(("gradient", "pressure"), MODELS[1:])
@pytest.mark.parametrize("filled", [0.0, 0.3])
def test_a_sharp_front_meets_darcys_resistance_if_the_pores_are_small(gradient, pressure, filled):
    closure = COREY | {"permeability": 1e-6, "gradient": gradient, "pressure": pressure}
    case = coarse(closure=closure, initial={"formula": f"x < {filled}"}, time={"steps": 1})
    assert run(case).summary["pressure_drop"] == pytest.approx((4 - 3 * filled) * 1e6, rel=0.01)


def test_a_turned_flood_is_the_turned_answer():
    case = mixed(True, "continua")
    turned = mixed(True, "continua", coarse={"blocks": [6, 12]}, mesh={"size": [0.5, 1.0]})
    turned["closure"]["labels"] = {"formula": "hypot(0.6 - y, x - 0.2) < 0.15"}
    turned["fluids"]["gravity"] = [-9.81, 0.0]
    inlet = {"velocity": [0, "-0.5 - x"], "concentration": 1.0}
    turned["boundary"] = {"top": inlet, "right": {"pressure": 0.0}}
    first, second = (field(run(c), "saturation")[..., 0] for c in (case, turned))
    assert first.max() > 0.3 and second.T[::-1] == pytest.approx(first, abs=1e-9)


@pytest.mark.parametrize(("gradient", "pressure"), MODELS[::3])
def test_a_closed_column_settles_where_capillarity_bears_the_weight(gradient, pressure):
    curves = {"corey": [1, 1], "capillary_pressure": [0.0, 25.0]}
    case = coarse(
        mesh={"size": [0.1, 1.0]},
        fluids={"viscosity": [1, 1], "density": [3, 1], "gravity": [0, -10], "slip_length": "free"},
        initial_saturation={"value": 0.5},
        boundary={},
        closure=COREY | curves | {"gradient": gradient, "pressure": pressure},
        coarse={"blocks": [1, 5]},
        time={"end": 15.0},
    )
    solution = run(case).solution
    exact = 0.5 + 20 / 25 * (solution.centres[:, 1] - 0.5)
    assert solution.fields["saturation"] == pytest.approx(exact, abs=1e-4)


def test_the_continuas_pressures_differ_as_fast_as_the_saturation_changes():
    """T (P₂ - P₁ - p_c) = φ ∂S/∂t with T = k λ₁ λ₂ / λ ℓ², and one pressure is its limit."""

    def flood(length, pressure="continua", steps=40):
        closure = COREY | {"corey": [1, 1], "transfer_length": length, "pressure": pressure}
        start = {"formula": "0.5 + 0.3 * cos(pi * x)"}
        boundary = {"left": {"velocity": [1.0, 0.0]}, "right": {"pressure": 0.0}}
        case = coarse(closure=closure, initial_saturation=start, boundary=boundary)
        return run(case | {"coarse": {"blocks": [200, 1]}, "time": {"steps": steps}})

    before, after = flood(0.1, steps=1), flood(0.1, steps=2)
    now, S = before.solution.fields, before.solution.fields["saturation"]
    rate = COREY["porosity"] * (after.solution.fields["saturation"] - S) / after.summary["time"]
    transfer = COREY["permeability"] / (4 / (1 - S) + 1 / S) / 0.1**2
    jump = now["pressure_2"] - now["pressure"]
    assert (transfer * jump)[20:-20] == pytest.approx(rate[20:-20], abs=0.02 * rate.max())
    single = flood(1.0, "single", 1).summary["pressure_drop"]
    gaps = [flood(length, steps=1).summary["pressure_drop"] / single - 1 for length in (0.04, 0.02)]
    assert gaps[0] / gaps[1] == pytest.approx(4, rel=0.25) and 0 < gaps[1] < 0.01


def baths(inlet, jump, **closure):
    """Phase 2 lies at the left, at some pressure, and the right is at none."""
    boundary = {"left": {"pressure": inlet, "concentration": 1.0}, "right": {"pressure": 0.0}}
    closure = COREY | {"corey": [1, 1], "capillary_pressure": jump} | closure
    fluids = {"viscosity": [2.0, 2.0], "slip_length": "free"}
    tables = {"coarse": {"blocks": [40, 1]}, "time": {"pore_volumes": 0.4}}
    return coarse(fluids=fluids, closure=closure, boundary=boundary, **tables)


@pytest.mark.parametrize(("gradient", "pressure"), MODELS[:2])
@pytest.mark.parametrize(("inlet", "jump"), [(0.0, -5.0), (8.0, 3.0), (5.0, 0.0)])
def test_a_front_moves_by_the_pressure_less_the_capillary_one(gradient, pressure, inlet, jump):
    history = run(baths(inlet, [jump], gradient=gradient, pressure=pressure)).solution.history
    assert history["inflow"][-1] == pytest.approx(0.5 * 0.01 * 5 / 2, rel=1e-3)
    assert history["time"][-1] == pytest.approx(0.4 * 0.15 / history["inflow"][-1], rel=0.1)


@pytest.mark.parametrize(("gradient", "pressure"), MODELS[::3])
def test_nothing_enters_below_the_entry_pressure(gradient, pressure, caplog):
    result = run(baths(2.0, [5.0, 8.0], gradient=gradient, pressure=pressure))
    assert not result.solution.history["inflow"].any() and result.summary["saturation"] == 0
    assert result.summary["breakthrough_time"] is None and "holds the front" in caplog.text


def test_one_open_face_imbibes_against_the_current_as_the_root_of_time():
    def uptake(time):
        case = baths(0.0, [-5.0, 0.0]) | {"time": {"end": time}, "coarse": {"blocks": [100, 1]}}
        summary = run(case | {"boundary": {"left": case["boundary"]["left"]}}).summary
        assert abs(summary["volume_defect"]) < 1e-10 and summary["pore_volumes"] == 0
        return summary["saturation"]

    # With D = k p_c' / μ φ, S depends on x / √(D t), and the flux F(S) obeys F F'' = -S (1 - S) / 2.
    S, F = np.linspace(0, 1, 2001), np.linspace(0, 1, 2001)
    for _ in range(50):
        place = np.cumsum((S * (1 - S) / 2 / F.clip(1e-9))[::-1])[::-1] * S[1]
        F = np.sqrt(F * (np.cumsum(place) - place) * S[1])
    exact = 2 * F[-1] * np.sqrt(np.array([0.5, 2.0]) / 12)
    lead = [uptake(0.5), uptake(2.0)] - exact
    assert lead.min() > 0 and lead.max() < 0.01  # Upwinding adds less than a block.


def test_water_rises_to_its_capillary_height_and_rests():
    case = coarse(
        mesh={"size": [0.1, 1.0]},
        fluids={"viscosity": [0.1, 1.0], "density": [0, 1], "gravity": [0, -10]},
        boundary={"bottom": {"pressure": 0, "concentration": 1}, "top": {"pressure": 0}},
        closure=COREY | {"corey": [1, 1], "capillary_pressure": [-5.0, 0.0]},
        coarse={"blocks": [1, 20]},
        time={"end": 500.0},
    )
    result = run(case)
    exact = (1 - 2 * result.solution.centres[:, 1]).clip(0)
    assert result.solution.fields["saturation"] == pytest.approx(exact, abs=0.03)
    assert result.summary["pore_volumes"] < 0.3 and result.summary["breakthrough_time"] is None


def test_a_thin_fluid_does_not_overfill_the_first_block():
    case = coarse(fluids={"viscosity": [1e4, 1.0]}, coarse={"blocks": [50, 1]})
    solution = run(case | {"time": {"pore_volumes": 0.01}}).solution
    exact = buckley_leverett(solution.centres[:, 0], 0.01, 1e4)
    assert solution.fields["saturation"][0] == pytest.approx(exact[0], rel=0.3)


@pytest.mark.parametrize("gradient", [False, True])
def test_tight_rock_and_heavy_oil_in_si_units_obey_darcys_law(gradient):
    closure = COREY | {"permeability": 1e-18, "gradient": gradient}
    case = coarse(closure=closure, fluids={"viscosity": [10.0, 1e-3]}, time={"steps": 1})
    assert run(case).summary["pressure_drop"] == pytest.approx(1e19, rel=1e-6)
