"""Cores as a scanner gives them: blurred, noisy, and in a sleeve."""

import logging
import re

import numpy as np
import pytest
from mpi4py import MPI
from scans import around, mask, pores, rock
from scipy import ndimage

import hpc_mcgms
from hpc_mcgms.io.results.signals import Stopped
from hpc_mcgms.workflows.checkpoints import Checkpoints

ROCK = rock((16, 64, 64), grain=2.0)
OUTSIDE = around(ROCK.shape, 0.8)
CORE = np.where(ROCK, 18000.0, 30000.0)


def scanned(levels, blur=0.0, noise=500.0):
    return np.random.RandomState(0).normal(ndimage.gaussian_filter(levels, blur), noise)


def measured(**mesh):
    tables = {"problem": "stokes", "mesh": mesh, "coarse": {"blocks": [1, 1, 1]}}
    tables["upscale"] = {"study": False, "axes": ["z"], "tolerance": 0.01}
    summary = hpc_mcgms.upscale(tables, MPI.COMM_SELF).summary
    return summary["porosity"], summary["directional_permeability"][2]


def test_blur_between_air_and_rock_is_no_film_of_pore():
    """The same rock, blurred without air around it and masked afterwards, has no such film."""
    keys = {"threshold": 24000, "outside": 11000}
    true = measured(array=np.where(OUTSIDE, 5000, scanned(CORE, 1.0)), **keys)
    found = measured(array=scanned(np.where(OUTSIDE, 5000, CORE), 1.0), **keys)
    assert found[0] == pytest.approx(true[0], abs=0.01)
    assert found[1] == pytest.approx(true[1], rel=0.1)


def test_noise_at_the_level_of_the_air_stays_pore():
    grey = scanned(np.where(OUTSIDE, 5000, CORE))
    deep = ndimage.binary_erosion(ROCK & ~around(ROCK.shape, 0.7))
    grey[deep & (np.random.RandomState(1).rand(*ROCK.shape) < 0.05)] = 9000
    assert np.array_equal(mask(pores(array=grey, threshold=24000, outside=11000)), ROCK & ~OUTSIDE)


def test_the_mask_is_the_same_on_any_ranks_and_refinement(tmp_path, mpi_script):
    np.save(path := tmp_path / "core.npy", scanned(np.where(OUTSIDE, 5000, CORE), 1.0, 2000))
    keys = {"file": str(path), "threshold": 24000, "outside": 12000}
    count = pores(**keys).cell_count
    assert pores(**keys, refine=2).cell_count == 8 * count
    answer = mpi_script(
        f"""
        import hpc_mcgms
        from hpc_mcgms.workflows.one_fluid.setup import load
        tables = {{"problem": "stokes", "mesh": {keys}, "coarse": {{"blocks": [3, 3, 1]}}}}
        answer = comm.allreduce(load(hpc_mcgms.load_case(tables, comm), comm).cell_count)
        """,
        ranks=3,
    )
    assert answer == count


def test_a_gap_inside_the_field_of_view_is_kept_and_named(caplog):
    levels = np.where(around(ROCK.shape, 0.7), 18000, CORE)
    grey = np.where(around(ROCK.shape, 0.98), 0, scanned(levels))
    found = mask(pores(array=grey, threshold=24000, outside=9000))
    assert np.array_equal(found, (grey > 0) & (levels < 24000))
    assert "a gap of the dark phase" in caplog.text


@pytest.mark.parametrize("air", [3000, 18000])
def test_a_threshold_between_core_and_sleeve_is_named(caplog, air):
    levels = np.where(around(ROCK.shape, 0.95), air, np.where(OUTSIDE, 60000, CORE))
    pores(array=scanned(levels), threshold="auto")
    assert 20000 < float(re.search(r"part at ([\d.]+)\. It may .* sleeve", caplog.text)[1]) < 28000
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        found = pores(array=scanned(levels), threshold="auto", crop="x=15:49,y=15:49")
    assert not caplog.text and np.array_equal(mask(found), ROCK[:, 15:49, 15:49])


@pytest.mark.parametrize(
    "change, named", [({"outside": None}, "mesh.outside"), ({"crop": "z=1:5"}, "mesh")]
)
def test_a_checkpoint_is_refused_for_another_crop_or_outside(tmp_path, monkeypatch, change, named):
    np.save(path := tmp_path / "core.npy", np.where(OUTSIDE, 2, ROCK))
    mesh = {"file": path, "pore": 1, "outside": 2, "crop": "z=0:4"}
    tables = {"problem": "stokes", "mesh": mesh, "output": {"checkpoint_seconds": 1e-9}}
    keep = Checkpoints.keep

    def stop(journal, rows=None):
        keep(journal, rows)
        raise Stopped("")

    monkeypatch.setattr(Checkpoints, "keep", stop)
    with pytest.raises(Stopped):
        hpc_mcgms.upscale(tables, MPI.COMM_SELF, tmp_path / "out")
    tables["mesh"] = {key: value for key, value in (mesh | change).items() if value is not None}
    with pytest.raises(hpc_mcgms.InputError, match=rf"made with another {named}\. "):
        hpc_mcgms.upscale(tables, MPI.COMM_SELF, tmp_path / "out", resume=True)
