"""The multilevel estimate and the reference, where flat cells and round-off mislead them."""

import numpy as np
import pytest
from elliptic_cases import run
from mpi4py import MPI

MULTILEVEL = {"solver": {"method": "multilevel"}, "output": {"reference": True, "bounds": False}}


def flat_case(seed):
    """Cells of aspect ratios up to 1,000, with anisotropy and contrast, under a well or a source."""
    rng = np.random.default_rng(seed)
    d = 2 + seed % 2
    cells = rng.integers(4, 30 if d == 2 else 13, d)
    pixel = 10 ** (rng.permutation([0, 1.5 + 1.5 * rng.random(), 2 * rng.random()][:d]))
    kappa = rng.lognormal(0, rng.choice([0, 0.5, 2]), cells[::-1])
    if seed % 5 == 0:
        kappa = kappa[..., None] * 10.0 ** -rng.integers(0, 3, d)
    well = {"at": (rng.uniform(0.1, 0.9, d) * cells * pixel).tolist(), "rate": 1.0}
    return MULTILEVEL | {
        "discretisation": ["elements", "volumes"][seed // 2 % 2],
        "mesh": {"cells": cells.tolist(), "pixel_size": pixel.tolist()},
        "coefficient": {"array": kappa},
        "boundary": {rng.choice(["left", "bottom"]): {"dirichlet": 0.0}},
        "source": {"points": [well]} if rng.random() < 0.6 else {"value": 1.0},
    }


def test_the_estimate_is_above_the_error_on_flat_voxels():
    summaries = [run(flat_case(seed)).summary for seed in range(60)]
    ratios = [s["estimated_error"] / max(s["errors"]["energy"], 1e-6) for s in summaries]
    assert min(r for r, s in zip(ratios, summaries, strict=True) if s["estimated_error"] > 1e-6) > 1
    assert np.median(ratios) < 8


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_estimate_is_above_the_error_on_a_stored_mesh_of_flat_elements(seed):
    from hpc_mcgms.mesh.fenics import dolfinx

    kind = dolfinx.mesh.CellType.quadrilateral
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [3000, 20]], [10, 20], kind)
    kappa = np.where(np.random.default_rng(seed).random((20, 10)) < 0.5, 1e6, 1.0)
    case = {"coefficient": {"array": kappa}, "source": {"value": 1.0}}
    summary = run(case | MULTILEVEL | {"boundary": {"bottom": {"dirichlet": 0}}}, mesh=mesh).summary
    assert summary["errors"]["energy"] < summary["estimated_error"] <= 2


def behind_a_seal(contrast):
    """A unit flux crosses two weak columns of cells, so that the energy is exactly known."""
    kappa = np.where(np.arange(40) < 2, 1.0, contrast) * np.ones((30, 1))
    boundary = {"left": {"dirichlet": 0.0}, "right": {"flux": 1.0}}
    case = {"mesh": {"pixel_size": 0.7}, "coefficient": {"array": kappa}, "boundary": boundary}
    return MULTILEVEL | case, 21 * 0.7 * (2 + 38 / contrast)


@pytest.mark.parametrize("ranks", [1, 3])
def test_round_off_spoils_neither_the_reference_nor_the_estimate(mpi_script, ranks):
    case, energy = behind_a_seal(1e12)
    case["coefficient"]["array"] = case["coefficient"]["array"].tolist()
    summaries = mpi_script(
        f"""
        import hpc_mcgms
        from hpc_mcgms.mesh.fenics import dolfinx
        mesh = dolfinx.mesh.create_rectangle(comm, [[0, 0], [28, 21]], [40, 30])
        case = {case} | dict(basis=dict(tolerance=1e-5))
        answer = [
            hpc_mcgms.run(case | dict(discretisation=way), comm, mesh=each).summary
            for way in ("elements", "volumes") for each in (None, mesh)
        ]
        """,
        ranks=ranks,
    )
    for summary in summaries:
        assert summary["fine_energy"] == pytest.approx(energy, rel=1e-7)
        assert summary["errors"]["energy"] <= max(summary["estimated_error"], 1e-5) <= 1e-3


def test_a_reference_that_is_not_mended_is_named(caplog, monkeypatch):
    run(behind_a_seal(1e12)[0])
    assert "reference itself" not in caplog.text
    monkeypatch.setattr("hpc_mcgms.linalg.defect_correction.MOST_CORRECTIONS", 1)
    run(behind_a_seal(1e12)[0])
    assert "reference itself" in caplog.text
