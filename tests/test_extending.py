"""What varies is added by a module and one line of the registry."""

import numpy as np
import pytest
from elliptic_cases import PAPER, box, run
from mpi4py import MPI
from twophase_cases import flood
from twophase_cases import run as run_flood

from hpc_mcgms import InputError, Model, registry
from hpc_mcgms.examples.media import blobs
from hpc_mcgms.transport import Passage

HATS = PAPER | {"kind": "Hats"}


@pytest.fixture
def hats(monkeypatch):
    monkeypatch.setitem(registry.DIFFUSION_FAMILIES, "hats", "hat_family:Hats")


def test_a_family_is_unknown_until_it_is_registered():
    with pytest.raises(
        InputError, match="basis.kind = Hats: it should be 'local', .* or 'nonlocal'"
    ):
        run(box(np.ones((8, 8)), [2, 2], basis=HATS))


def test_across_layers_hats_are_exact_on_the_coarse_lines(hats):
    layers = np.tile(10 ** np.random.default_rng(0).uniform(0, 3, 24), (6, 1))
    ends = {"left": {"dirichlet": 0.0}, "right": {"dirichlet": 0.0}}
    found = run(box(layers, [4, 1], boundary=ends, basis=HATS)).solution
    fine = run(box(layers, [1, 1], boundary=ends, basis={"tolerance": 1e-6})).solution
    gap = (found.u - fine.u).reshape(7, 25) / fine.u.max()
    assert found.coarse_dofs == 10
    assert abs(gap[:, ::6]).max() < 1e-9 and abs(gap).max() > 0.01


def test_a_new_family_is_enriched_stored_and_updated_like_any_other(hats, tmp_path):
    kappa = blobs((32, 32), 1e4, 1)
    case = box(kappa, [4, 4], basis={"kind": "hats"})
    summary = run(case).summary
    assert summary["errors"]["energy"] <= summary["estimated_error"] <= 2
    with Model(case | {"basis": HATS}, MPI.COMM_SELF) as model:
        kappa[:8, :8] *= 2
        assert model.update(kappa) == 1
        model.save(tmp_path / "basis.h5")
    stored = run(case | {"basis": {"file": tmp_path / "basis.h5"}}).solution.u
    np.testing.assert_allclose(stored, run(case | {"basis": HATS}).solution.u, atol=1e-12)


def test_the_stepper_takes_any_transport(monkeypatch):
    class Frozen:
        phase = "frozen"

        def __init__(self, stokes, neighbours, case, rows):
            self.concentration, self._stokes = rows["concentration"], stokes
            self.shares = self.concentration.round()

        def outflows(self, flow):
            return self._stokes.facet_fluxes(flow.velocity, *self._stokes.openings())

        def advance(self, flow, dt, feed, step, until):
            return Passage(dt, 0.0, 0.0)

        def close(self):
            pass

    monkeypatch.setattr(registry, "Frozen", Frozen, raising=False)
    monkeypatch.setitem(registry.TRANSPORTS, "frozen", "hpc_mcgms.registry:Frozen")
    result = run_flood(flood(time={"steps": 3}, transport={"method": "frozen"}))
    history = result.solution.history
    assert "frozen" in result.summary["seconds"] and not history["saturation"].any()
    assert history["time"] == pytest.approx(history["time"][1] * np.arange(3), rel=1e-12)
