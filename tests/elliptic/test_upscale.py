import json
from pathlib import Path
from unittest.mock import ANY

import h5py
import numpy as np
import pytest
from elliptic_cases import skewed
from mpi4py import MPI

import hpc_mcgms
from hpc_mcgms.examples.media import blobs

SAMPLES = Path(__file__).parents[1] / "samples"


def upscale(kappa, blocks, size=None, discretisation=None, **mesh):
    """The whole tensor, and those of the blocks."""
    case = {
        "discretisation": discretisation,
        "mesh": {"size": size or [1.0] * len(blocks), **mesh},
        "coefficient": {"array": kappa},
        "coarse": {"blocks": blocks},
    }
    result = hpc_mcgms.upscale(case, MPI.COMM_SELF)
    return np.array(result.summary["permeability"]), result.solution


def upscale_pores(pore, blocks):
    mesh = {"array": pore.astype(np.uint8), "pore": 1, "size": [1.0] * pore.ndim}
    case = {"mesh": mesh, "coefficient": {"value": 2.0}, "coarse": {"blocks": blocks}}
    result = hpc_mcgms.upscale(case, MPI.COMM_SELF)
    return np.array(result.summary["permeability"]), result.solution


def assert_tensor(found, diagonal, tolerance=1e-8):
    scale = np.sqrt(np.outer(diagonal, diagonal))
    assert abs(found / scale - np.eye(len(diagonal))).max() < tolerance


@pytest.mark.parametrize(("unit", "contrast"), [(1.0, 10.0), (1e-15, 1e4), (1.0, 1e6)])
def test_layers_give_the_arithmetic_and_harmonic_means(unit, contrast):
    k = unit * contrast ** np.random.default_rng(0).random(12)
    whole, blocks = upscale(np.tile(k[:, None], 10), [2, 3], size=[300.0, 20.0])
    assert_tensor(whole, [k.mean(), 1 / (1 / k).mean()])
    for row, part in zip(blocks, k.reshape(3, 4), strict=True):
        assert_tensor(row, [part.mean(), 1 / (1 / part).mean()])


def test_anisotropic_layers_in_3d():
    k = np.random.default_rng(0).lognormal(0, 2, (6, 3))
    whole, _ = upscale(np.tile(k[:, None, None], (1, 4, 4, 1)), [2, 2, 2])
    assert_tensor(whole, [k[:, 0].mean(), k[:, 1].mean(), 1 / (1 / k[:, 2]).mean()])


def test_the_square_inclusion_of_obnosov():
    inside = abs(np.arange(64) - 31.5) < 16
    cell = np.where(inside & inside[:, None], 10.0, 1.0)
    assert_tensor(upscale(cell, [3, 3])[0], [np.sqrt(31 / 13)] * 2, 1e-3)
    assert_tensor(upscale(np.tile(cell, (2, 2)), [2, 2])[1], [np.sqrt(31 / 13)] * 2, 1e-3)


def test_tilted_layers_approach_the_rotated_means():
    along, across = 2.5, 1.6
    exact = np.array([[along + across, along - across], [along - across, along + across]]) / 2
    errors = []
    for n in (64, 256):
        y, x = np.indices((n, n))
        kappa = np.where((x - y) % 32 < 16, 4.0, 1.0)
        errors.append(abs(upscale(kappa, [4, 4], discretisation="elements")[0] - exact).max())
    assert errors[1] < min(errors[0] / 2, 0.03)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron"])
def test_a_uniform_medium_is_exact_on_a_mesh_that_ignores_the_blocks(cell_type):
    k = [3.0, 0.5, 7.0][: 3 if cell_type == "tetrahedron" else 2]
    case = {"coefficient": {"value": k}, "coarse": {"blocks": [2] * len(k)}}
    result = hpc_mcgms.upscale(case, MPI.COMM_SELF, mesh=skewed(MPI.COMM_SELF, 7, cell_type))
    assert_tensor(np.array(result.summary["permeability"]), k)
    assert_tensor(result.solution, k)


def test_high_contrast_blocks_are_positive_and_within_the_bounds_of_wiener():
    kappa = blobs((48, 48), 1e8, seed=0)
    whole, blocks = upscale(kappa, [6, 6])
    assert whole == pytest.approx(upscale(kappa, [1, 1])[1][0, 0], rel=1e-4)
    parts, diagonals = kappa.reshape(6, 8, 6, 8), blocks.diagonal(axis1=2, axis2=3)
    assert (diagonals <= parts.mean(axis=(1, 3))[..., None] * (1 + 1e-6)).all()
    assert (diagonals >= (1 - 1e-6) / (1 / parts).mean(axis=(1, 3))[..., None]).all()
    assert (np.linalg.eigvalsh(blocks)[..., 0] > -1e-12 * diagonals.max(axis=2)).all()


def test_perforations_are_walls_and_closed_pores_carry_nothing():
    pore = np.zeros((12, 12), bool)
    pore[1:4], pore[7:9, 1:3], pore[10, :5] = True, True, True
    whole, blocks = upscale_pores(pore, [2, 2])
    assert whole == pytest.approx(np.diag([2 / 4, 0]), abs=1e-10)
    assert blocks[0, 1] == pytest.approx(np.diag([2 / 2, 0]), abs=1e-10)
    assert not blocks[1].any()


def test_holes_are_the_limit_of_a_low_kappa():
    pore = np.ones((24, 24), bool)
    for i in range(12):
        pore[5 + i : 8 + i, 6 + i] = False
    walls, _ = upscale_pores(pore, [2, 2])
    assert walls[0, 1] > 0.05
    assert walls == pytest.approx(upscale(np.where(pore, 2.0, 1e-7), [2, 2])[0], rel=1e-5)


def write_case(folder):
    np.save(folder / "k.npy", np.random.default_rng(0).lognormal(0, 2, (8, 12)))
    text = 'mesh.size = [3.0, 1.0]\ncoefficient.file = "k.npy"\ncoarse.blocks = [2, 1]\n'
    text += 'discretisation = "elements"\n'
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"


def test_the_command_gives_the_stored_sample_on_any_ranks(mcgms, tmp_path):
    for ranks in (1, 2, 3):
        out = tmp_path / str(ranks)
        done = mcgms("upscale", write_case(tmp_path), "-o", out, ranks=ranks)
        whole = json.loads((out / "summary.json").read_text())["permeability"]
        assert f"{whole[0][0]:.6g}" in done.stdout
        with (
            h5py.File(out / "effective.h5") as new,
            h5py.File(SAMPLES / "effective.h5") as old,
        ):
            assert old.attrs["format_version"] == 1
            assert old["permeability"][:] == pytest.approx(np.array(whole), rel=1e-7)
            for name in ("directional", "blocks/permeability", "blocks/fraction", "lines/x"):
                assert new[name][:] == pytest.approx(old[name][:], rel=1e-7)
    words = [
        f.read_text().split() for f in (out / "effective.grdecl", SAMPLES / "effective-2.grdecl")
    ]
    assert [w for w in words[0] if w.isupper()] == [w for w in words[1] if w.isupper()]


def test_grdecl_reads_back_as_the_blocks_diagonals():
    coefficient = {"file": SAMPLES / "effective.grdecl", "keyword": ["PERMX", "PERMY"]}
    case = {"mesh": {"size": [3.0, 1.0]}, "coefficient": coefficient, "coarse": {"blocks": [2, 1]}}
    with h5py.File(SAMPLES / "effective.h5") as file:
        expected = file["blocks/permeability"][:] * np.eye(2)
    assert hpc_mcgms.upscale(case, MPI.COMM_SELF).solution == pytest.approx(expected, abs=1e-9)


def test_grdecl_reads_back_in_3d(tmp_path):
    kappa = np.random.default_rng(0).lognormal(0, 1, (6, 4, 4))
    case = {"mesh": {"size": [1.0, 2.0, 3.0]}, "coarse": {"blocks": [2, 2, 3]}}
    first = hpc_mcgms.upscale(case | {"coefficient": {"array": kappa}}, MPI.COMM_SELF, tmp_path)
    stored = {"file": tmp_path / "effective.grdecl", "keyword": ["PERMX", "PERMY", "PERMZ"]}
    second = hpc_mcgms.upscale(case | {"coefficient": stored}, MPI.COMM_SELF)
    assert second.solution == pytest.approx(first.solution * np.eye(3), abs=1e-9)


def test_the_tortuosity_by_volumes_is_printed_with_enough_digits():
    """In a path of single voxels with n steps between faces l apart, it is (n / l)²."""
    pores = np.zeros((5, 7), bool)
    pores[0, :3] = pores[:, 2] = pores[4, 2:] = True
    case = {"mesh": {"array": pores}, "coefficient": {"value": 1.0}, "upscale": {"axes": ["x"]}}
    found = hpc_mcgms.upscale(case, MPI.COMM_SELF)
    assert found.summary["tortuosity_factor_by_volumes"][0] == pytest.approx((11 / 7) ** 2)
    assert (
        found.table[found.table.index(("  by volumes, at most", ANY)) + 2][1].split()[0] == "2.469"
    )
