"""The keys that crop a scan, order its axes and name its outside; and images one voxel thick."""

import json
from itertools import permutations

import h5py
import numpy as np
import pytest
import tifffile
from mpi4py import MPI
from PIL import Image
from scans import around, mask, pores, rock
from stokes_cases import by_axis, case, measured

import hpc_mcgms
from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case import load_case
from hpc_mcgms.io.media.load import load_cell_values, load_mesh
from hpc_mcgms.io.readers.formats.tiff_pages import Pages

ROCK = rock((10, 12, 14), 0.5).astype(np.uint8)
PART = np.s_[2:9, 1:8, 3:]
CROP = "3:,1:8,2:-1"


def write(folder, kind, voxels):
    """A file of voxels in their own order, and the keys that it needs."""
    path = folder / f"scan.{kind}"
    keys = {"file": path, "pore": 1}
    if kind == "tif":
        tifffile.imwrite(path, voxels, photometric="minisblack")
    elif kind == "npy":
        np.save(path, voxels)
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file["scan"] = voxels
    elif kind == "slices":
        path.mkdir(exist_ok=True)
        for k, page in enumerate(voxels):
            Image.fromarray(page).save(path / f"s{k}.png")
    else:
        voxels.tofile(path, sep="\n" * (kind == "dat"))
        keys["cells"] = voxels.shape[::-1]
    return keys


@pytest.mark.parametrize("kind", ["tif", "npy", "h5", "slices", "raw", "dat"])
def test_a_crop_is_the_file_that_numpy_would_cut(tmp_path, kind):
    cropped = pores(**write(tmp_path, kind, ROCK), crop=CROP, pixel_size=[1, 2, 3])
    (tmp_path / "cut").mkdir()
    cut = pores(**write(tmp_path / "cut", kind, ROCK[PART]), pixel_size=[1, 2, 3])
    assert cropped.fingerprint() == cut.fingerprint()


@pytest.mark.parametrize(
    "crop", [[[3, 14], [1, 8], [2, 9]], ["3:", "1:8", "2:9"], {"z": [2, 9], "X": "3:", "y": "1:8"}]
)
def test_a_crop_has_several_spellings_and_keeps_the_size_of_a_voxel(crop):
    mesh = pores(array=ROCK, pore=1, crop=crop, size=[28, 24, 20])
    assert np.array_equal(mask(mesh), ROCK[PART])
    assert mesh.bounds.tolist() == [[0, 0, 0], [22, 14, 14]]


def test_a_crop_decodes_only_its_own_pages(tmp_path, monkeypatch):
    decoded, decode = set(), Pages.decode
    monkeypatch.setattr(Pages, "decode", lambda s, k, band: decoded.add(k) or decode(s, k, band))
    pores(file=write(tmp_path, "tif", 200 * ROCK)["file"], threshold="auto", crop="z=4:7")
    assert decoded == {4, 5, 6}


@pytest.mark.parametrize(
    "keys, cause",
    [
        ({"crop": "z=5:11"}, "lies outside mesh.array, which has 10 voxels along z"),
        ({"crop": "z=5:5"}, "keeps nothing"),
        ({"crop": "0:1,0:1,:"}, "only a line"),
        ({"crop": "0:10"}, "give start:stop along x, y"),
        ({"crop": "x=0:4,x=1:2"}, "give start:stop"),
        ({"crop": [0, 4, 0, 4]}, "give start:stop"),
        ({"order": "xxz"}, "from the slowest to the fastest"),
        ({"order": "xy"}, "has 3 axes"),
        ({"outside": 7}, "marks no voxel"),
        ({"outside": 1}, "name the same value"),
        ({"array": None, "pore": None, "cells": [4, 4], "crop": "x=:2"}, "no meaning for a box"),
    ],
)
def test_a_wrong_key_is_refused_with_its_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        pores(**{"array": ROCK, "pore": 1} | keys)


@pytest.mark.parametrize("order", ["".join(letters) for letters in permutations("xyz")])
@pytest.mark.parametrize("kind", ["npy", "raw", "dat"])
def test_any_order_of_the_axes_gives_the_same_voxels(tmp_path, kind, order):
    keys = write(tmp_path, kind, ROCK.transpose(["zyx".index(axis) for axis in order]))
    keys |= {"cells": [14, 12, 10], "order": order}
    assert np.array_equal(mask(pores(**keys, crop=CROP)), ROCK[PART])
    assert np.array_equal(mask(pores(**keys, layer=3)), ROCK[2])


def test_a_files_voxel_size_follows_its_axes(tmp_path):
    stack = {"imagej": True, "resolution": (1, 0.5), "metadata": {"spacing": 3, "unit": "um"}}
    tifffile.imwrite(
        tmp_path / "a.tif", ROCK, **stack | {"metadata": stack["metadata"] | {"axes": "ZYX"}}
    )
    mesh = pores(file=tmp_path / "a.tif", pore=1, order="xyz", crop="x=:5")
    assert mesh.bounds[1] == pytest.approx([5 * 3e-6, 12 * 2e-6, 14e-6])


KAPPA = 1.0 + np.arange(ROCK.size).reshape(ROCK.shape)


@pytest.mark.parametrize("refine", [1, 2])
@pytest.mark.parametrize("given", [KAPPA, KAPPA.ravel(), KAPPA[PART]])
def test_a_coefficient_stays_under_a_cropped_mesh(grid, given, refine):
    found = grid({"array": ROCK, "pore": 1, "crop": CROP, "refine": refine}, array=given)
    expected = np.where(ROCK, KAPPA, np.nan)[PART]
    assert np.array_equal(found[::refine, ::refine, ::refine], expected, equal_nan=True)


def test_an_array_stays_under_a_cropped_picture_whose_rows_run_down(grid, tmp_path):
    keys = write(tmp_path, "tif", ROCK[:, ::-1])
    found = grid(keys | {"crop": "y=0:5,z=3:4"}, array=KAPPA)
    assert np.array_equal(found, np.where(ROCK, KAPPA, np.nan)[3, 7:], equal_nan=True)


def test_listed_cells_stay_under_a_cropped_mesh(grid, tmp_path):
    whole = {"mesh": {"size": [14, 12]}, "coefficient": {"array": KAPPA[0]}}
    hpc_mcgms.run(whole | {"boundary": {"left": {"dirichlet": 0.0}}}, MPI.COMM_SELF, tmp_path)
    mesh = {"array": ROCK[0], "pore": 1, "pixel_size": 1.0, "crop": "3:9,2:"}
    found = grid(mesh, file=tmp_path / "solution.xdmf", keyword="kappa")
    assert np.array_equal(found, np.where(ROCK, KAPPA, np.nan)[0, 2:, 3:9], equal_nan=True)


def test_a_coefficient_that_makes_the_mesh_is_cropped(grid):
    assert np.array_equal(grid({"crop": CROP}, array=KAPPA.T, order="xyz"), KAPPA[PART])


def test_two_phases_start_under_a_cropped_image():
    mesh = {"array": ROCK, "pore": 1, "crop": "3:,1:8,4:5", "pixel_size": 1.0}
    tables = {"fluids": {"viscosity": [1, 2]}, "initial": {"array": KAPPA}, "time": {"steps": 1}}
    tables["boundary"] = {"left": {"pressure": 1.0}, "right": {"pressure": 0.0}}
    flood = load_case({"problem": "two-phase", "mesh": mesh} | tables, MPI.COMM_SELF)
    triangles = load_mesh(flood.mesh, MPI.COMM_SELF, simplices=True)
    x, y = triangles.centroids.astype(int).T
    assert np.array_equal(load_cell_values(flood.initial, triangles), KAPPA[4, y + 1, x + 3])


SLIT = np.pad(np.ones((10, 20), np.uint8), ((5, 5), (0, 0)))


@pytest.mark.parametrize("axis", range(3))
def test_an_image_one_voxel_thick_is_2d(axis):
    pixel = np.insert([1.0, 1.0], 2 - axis, 7.0).tolist()
    thin = case(np.expand_dims(SLIT, axis), pixel, coarse={"blocks": [1, 1, 1]})
    assert by_axis(thin) == pytest.approx([(100 / 12 + 1 / 6) / 2, 0])


def test_a_case_that_needs_the_third_axis_keeps_it(caplog):
    assert len(by_axis(case(SLIT[None]), axes=["x", "z"])) == 3
    assert "upscale.axes keeps it in 3D" in caplog.text
    sides = {"front": {"dirichlet": 1.0}, "back": {"dirichlet": 0.0}}
    slab = {"mesh": {"array": np.ones((1, 4, 4), bool)}, "coefficient": {"value": 1.0}}
    fluxes = hpc_mcgms.run(slab | {"boundary": sides}, MPI.COMM_SELF).summary["boundary_flux"]
    assert abs(fluxes["front"]) == pytest.approx(0.25)


def labelled_core():
    """An oval core off the middle, with straight ducts: 0 is solid, 1 pore, and 2 outside."""
    y, x = np.indices((32, 40))
    ducts = np.broadcast_to((x % 5 > 1) & (y % 5 > 1), (4, 32, 40))
    return np.where(around(ducts.shape, 0.8, 1.1, 0.15), 2, ducts).astype(np.uint8)


@pytest.mark.parametrize("axis", range(3))
def test_a_marked_core_counts_its_own_area(axis, caplog):
    labels = np.moveaxis(labelled_core(), 0, 2 - axis)
    scan = {"problem": "stokes", "mesh": {"array": labels, "pore": 1, "pixel_size": 1e-6}}
    boxed = by_axis(scan, axes=["xyz"[axis]], sample="box")[axis]
    assert "set mesh.outside = 2" in caplog.text
    caplog.clear()
    scan["mesh"]["outside"] = 2
    found = measured(scan, axes=["xyz"[axis]]).summary
    assert found["directional_permeability"][axis] == pytest.approx(
        boxed / (labels != 2).mean(), rel=1e-6, abs=0
    )
    assert found["porosity"] == pytest.approx((labels == 1).sum() / (labels != 2).sum())
    sides = [["left", "right"], ["front", "back"], ["bottom", "top"]][axis]
    ends = {side: {"pressure": p} for side, p in zip(sides, (1.0, 0.0), strict=True)}
    run = hpc_mcgms.run(scan | {"boundary": ends}, MPI.COMM_SELF).summary
    assert run["porosity"] == pytest.approx(found["porosity"])
    assert run["directional_permeability"][axis] == pytest.approx(
        found["directional_permeability"][axis], rel=1e-5, abs=0
    )
    assert "outside" not in caplog.text and "round" not in caplog.text


@pytest.mark.parametrize("by_coefficient", [False, True])
def test_straight_ducts_in_a_marked_core_conduct_as_their_porosity(by_coefficient):
    labels = labelled_core()
    tables = {"mesh": {"array": labels, "pore": 1, "outside": 2}, "coefficient": {"value": 1.0}}
    if by_coefficient:
        regions = {"array": labels, "regions": {0: 0.0, 1: 1.0}}
        tables = {"mesh": {"outside": 2}, "coefficient": regions}
    found = hpc_mcgms.upscale(tables | {"upscale": {"axes": ["z"]}}, MPI.COMM_SELF).summary
    porosity = (labels == 1).sum() / (labels != 2).sum()
    assert found["fraction"] == pytest.approx(porosity)
    assert found["formation_factor"][2] == pytest.approx(1 / porosity)


def test_across_a_marked_core_no_voxel_of_its_outside_is_measured():
    labels = np.where(around((24, 30), 0.9, 1.2, 0.05), 0, 1)
    tables = {"mesh": {"outside": 0}, "coefficient": {"array": 5.0 * labels}}
    found = hpc_mcgms.upscale(tables, MPI.COMM_SELF).summary
    assert found["directional_permeability"] == pytest.approx([5, 5])


def test_a_calibrated_file_takes_no_second_unit(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", SLIT, imagej=True, resolution=(0.5, 0.5), metadata={"unit": "mm"}
    )
    scan = {"problem": "stokes", "mesh": {"file": tmp_path / "a.tif", "pore": 1}}
    assert by_axis(scan)[0] == pytest.approx(4.25 * 2e-3**2)
    with pytest.raises(InputError, match="names its own unit.*Remove length_unit"):
        measured(scan | {"length_unit": "mm"})


def test_a_picture_and_its_array_repeat_alike_and_say_which_way_y_runs(tmp_path, caplog):
    y, x = np.indices((12, 12))
    cell = ((y < 2) | ((x + y) % 12 > 4)).astype(np.uint8)
    found = {}
    for kind in ("tif", "npy"):
        scan = {"problem": "stokes", "mesh": write(tmp_path, kind, cell) | {"pixel_size": 1e-6}}
        result = measured(scan, boundary="periodic")
        found[dict(result.table)["  y runs"].split()[0]] = result.summary["permeability"][0][1]
    assert found["upwards,"] == pytest.approx(-found["as"], rel=1e-6, abs=0) and found["as"] < 0
    assert "does not repeat" not in caplog.text


def test_the_flags_give_the_same_on_any_number_of_ranks(mcgms, tmp_path):
    noise = np.random.RandomState(0).normal(0, 300, (8, 32, 40))
    grey = np.choose(labelled_core().repeat(2, 0), [30000, 22000, 2000]) + noise
    tifffile.imwrite(tmp_path / "a.tif", grey.T.astype(np.uint16), photometric="minisblack")
    flags = [
        "--order",
        "xyz",
        "--crop",
        "z=1:5",
        "--threshold",
        "auto",
        "--outside",
        "9000",
        "--pixel-size",
        "1um",
    ]
    flags += ["--set", "upscale={axes=['z'],study=false}", "--set", "output.fields=false"]
    labels, found = labelled_core(), []
    for ranks in (1, 2, 3):
        out = tmp_path / str(ranks)
        done = mcgms("upscale", tmp_path / "a.tif", *flags, "-o", out, ranks=ranks, timeout=120)
        assert "outside" not in done.stderr
        found.append(json.loads((out / "summary.json").read_text()))
        assert found[-1]["porosity"] == pytest.approx((labels == 1).sum() / (labels != 2).sum())
    assert np.ptp([f["directional_permeability_md"][2] for f in found]) < 1e-4
