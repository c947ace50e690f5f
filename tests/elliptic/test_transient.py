import numpy as np
import pytest
from elliptic_cases import PAPER, box, lattice, run

from hpc_mcgms.examples.media import channels


def test_decay_of_a_sine_is_second_order_in_time():
    case = box(np.ones((48, 48)), [4, 4], source={}, output={}, basis={"tolerance": 1e-4})
    case |= {"initial": {"formula": "sin(pi*x) * sin(pi*y)"}, "storage": {"value": 2.0}}
    # The rate of this mode on the grid: ((6 / h²) (1 - cos πh) / (2 + cos πh)) for each axis.
    cos = np.cos(np.pi / 48)
    exact = np.exp(-0.2 * 6 * 48**2 * (1 - cos) / (2 + cos))
    errors = [
        abs(run(case | {"time": {"end": 0.2, "steps": n}}).solution.u.max() - exact)
        for n in (8, 16)
    ]
    assert errors[1] < 5e-4
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


def test_wells_conserve_mass_and_meet_the_tolerance(tmp_path):
    points = [{"at": [0.2, 0.3], "rate": 2.0, "stop": 0.0033}, {"at": [0.8, 0.7], "rate": -1.0}]
    case = box(channels(64, 1e4, 2), [4, 4], source={"points": points}, boundary={})
    case |= {"initial": {"value": 5.0}, "time": {"end": 0.01, "steps": 10, "outputs": 2}}
    result = run(case, tmp_path)
    assert result.summary["errors"]["energy"] <= 2
    assert result.summary["coarse_dofs"] < 0.1 * result.summary["fine_dofs"]
    time, stored, injector, producer = np.loadtxt(
        tmp_path / "history.csv", delimiter=",", skiprows=1
    ).T
    np.testing.assert_allclose(stored, 5 + 2 * np.minimum(time, 0.0033) - time, atol=1e-8)
    assert injector[1] > 5 > producer[1]
    assert result.solution.upscaled.shape == (3, 2, 4, 4)
    assert (tmp_path / "solution.xdmf").read_text().count("<Time ") == 3


@pytest.mark.parametrize("basis", [PAPER, {}])
def test_approaches_the_steady_state(basis):
    boundary = {"left": {"dirichlet": 1.0}, "right": {"dirichlet": 0.0}}
    case = box(lattice(4, 8, 100), [4, 4], boundary=boundary, basis=basis)
    late = run(case | {"time": {"end": 5.0, "steps": 20}})
    steady = run(case)
    assert late.summary["fine_energy"] == pytest.approx(steady.summary["fine_energy"], rel=1e-8)
    np.testing.assert_allclose(late.solution.u, steady.solution.u, atol=1e-8 if basis else 0.02)


@pytest.mark.parametrize("end", [1e-9, 1e-4, 1e-2, 1e3])
def test_any_time_scale(end):
    """From steps in which nothing diffuses across a cell, to a drained box; in SI units."""
    well = {"points": [{"at": [0.4, 0.55], "rate": -1e-9}]}
    case = box(np.full((48, 48), 1e-15), [4, 4], source=well, boundary={}, storage={"value": 1e-13})
    case |= {"initial": {"value": 2e7}, "time": {"end": 100 * end, "steps": 5}}
    summary = run(case).summary
    assert summary["errors"]["energy"] <= 2
    assert summary["coarse_dofs"] < 0.1 * summary["fine_dofs"]
