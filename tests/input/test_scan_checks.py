"""What is said of scans that are wrong, and that nothing is said of sound ones."""

import json
import logging
import re
import zipfile

import numpy as np
import pytest
import tifffile
from PIL import Image
from scans import around, mask, pores, rock
from scipy import ndimage

from hpc_mcgms.examples import grains

ROCK = rock((30, 40, 48))


@pytest.fixture
def said(caplog):
    """said(**mesh_keys) loads a scan, and returns its warnings as one text."""

    def load(level=logging.WARNING, **keys):
        caplog.clear()
        with caplog.at_level(level, "hpc_mcgms"):
            pores(**keys)
        return " ".join(caplog.messages)

    return load


def flat(voxels):
    return {"array": voxels.ravel(), "cells": voxels.shape[::-1]}


def crop_in(text):
    return re.search(r'mesh.crop = "(.*?)"', text)[1]


@pytest.mark.parametrize("order", ["xyz", "zxy", "yzx"])
def test_a_wrong_order_is_named(said, order):
    keys = flat(ROCK.transpose(["zyx".index(axis) for axis in order])) | {"cells": [48, 40, 30]}
    assert f'set mesh.order = "{order}"' in said(**keys)
    assert not said(**keys, order=order)
    assert not said(**keys, checks=False)


@pytest.mark.parametrize(
    "voxels, cells",
    [
        (ROCK, [30, 40, 48]),
        (ROCK, [40, 40, 36]),
        (rock((48, 24, 24)), [48, 24, 24]),
        (rock((60, 90)), [60, 90]),
        (np.broadcast_to(ROCK[0], ROCK.shape), [30, 40, 48]),
        (np.broadcast_to(ROCK[..., :1], ROCK.shape), [30, 40, 48]),
    ],
)
def test_a_wrong_shape_is_named(said, voxels, cells):
    assert f"mesh.cells = {list(voxels.shape[::-1])}" in said(array=voxels.ravel(), cells=cells)


def test_a_grey_raw_file_whose_name_hides_its_order(said, tmp_path):
    grey = np.random.RandomState(0).normal(np.where(ROCK, 60, 180), 12).astype(np.uint8)
    grey.T.tofile(path := tmp_path / "rock_48x40x30.raw")
    assert 'mesh.order = "xyz" and mesh.cells = [48, 40, 30]' in said(file=path, threshold="auto")
    assert np.array_equal(mask(pores(file=path, threshold=120, order="xyz")), grey < 120)


@pytest.mark.parametrize("is_pore", [True, False])
@pytest.mark.parametrize(
    "layers", [[(5, 3), (0, 0), (0, 0)], [(0, 0), (0, 1), (0, 0)], [(2, 2), (4, 1), (3, 3)]]
)
def test_the_crop_for_padded_ends_gives_the_sample_back(said, tmp_path, layers, is_pore):
    padded = np.pad(ROCK, layers, constant_values=is_pore).astype(np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", padded)
    keys = {"file": tmp_path / "a.tif", "pore": 1}
    text = said(**keys, refine=1 + is_pore)
    assert f"layers of {'pore' if is_pore else 'solid'}" in text
    assert np.array_equal(mask(pores(**keys, crop=crop_in(text)))[:, ::-1], ROCK)
    assert not said(**keys, crop=crop_in(text))


def test_the_crop_counts_from_the_file_and_leaves_out_a_rough_end(said):
    padded = np.pad(rock((60, 40, 48)), [(12, 0), (0, 0), (0, 0)], constant_values=True)
    z, _, x = np.indices(padded.shape)
    padded |= z < 12 + x / 16
    assert crop_in(said(array=padded, crop="x=4:,z=2:70")) == "x=4:48,z=15:70"


@pytest.mark.parametrize("outline", [(0.9,), (1.1,), (0.7, 1.0, 0.2), (0.95, 1.3)])
@pytest.mark.parametrize("axis", [0, 2])
def test_the_crop_for_air_around_a_core_lies_inside_it(said, outline, axis):
    air = np.moveaxis(around((12, 56, 56), *outline), 0, axis)
    text = said(array=rock(air.shape) | air)
    assert "the air is taken for pore" in text
    inside = mask(pores(array=~air, crop=crop_in(text)))
    assert inside.all() and inside.sum() > 0.5 * (~air).sum()


def test_a_formation_factor_is_checked_too(medium, caplog):
    padded = np.pad(ROCK, [(4, 4), (0, 0), (0, 0)], constant_values=True)
    medium({"array": padded})
    medium({}, array=padded.astype(int), regions={0: 0.0, 1: 1.0})
    assert caplog.text.count('mesh.crop = "z=4:34"') == 2


@pytest.mark.parametrize("air, pore", [(0, 22000), (3000, 12000), (60000, 12000)])
def test_otsus_threshold_parts_pores_from_grains_and_not_air_from_rock(said, air, pore):
    outside = around(ROCK.shape)
    levels = np.where(outside, air, np.where(ROCK, pore, 30000))
    keys = {"array": np.random.RandomState(0).normal(levels, 600), "threshold": "auto"}
    level = float(re.search(r"set mesh.outside = ([\d.]+)", said(**keys))[1])
    assert not said(**keys, outside=level)
    assert np.array_equal(mask(pores(**keys)), ROCK & ~outside)
    if air < pore:  # A given threshold is obeyed.
        assert "set mesh.outside" in said(**keys | {"threshold": 26000})
        assert np.array_equal(mask(pores(**keys | {"threshold": 26000})), ROCK | outside)


def test_grains_taken_for_pore_get_a_hint_and_no_warning(said):
    keys = {"array": 255 * ROCK.astype(np.uint8), "pore": 0}
    assert "mesh.pore = 0 may be the grains" in said(logging.INFO, **keys)
    assert not said(**keys)
    assert "grains" not in said(logging.INFO, **keys | {"pore": 255})


def balls(shape, radius, count, margin=0):
    pore, random = np.ones(shape, bool), np.random.RandomState(1)
    pore[tuple(random.randint(margin, n - margin, count) for n in shape)] = False
    return ndimage.distance_transform_edt(pore) > radius


def ball(shape, radius):
    return radius > np.linalg.norm(np.indices(shape).T + 0.5 - np.divide(shape, 2), axis=-1).T


def extruded(section):
    return np.broadcast_to(section, (12, *section.shape))


SOUND = {
    "slit": extruded(np.pad(np.ones((10, 30), bool), ((5, 5), (0, 0)))),
    "duct": extruded(np.pad(np.ones((12, 20), bool), 6)),
    "stepped duct": np.pad(np.tri(16, 24, 8, bool)[:, None].repeat(8, 1), ((0, 0), (3, 3), (3, 3))),
    "pipe": extruded(ball((40, 40), 16)),
    "ducts": extruded(np.tile(np.pad(np.ones((4, 4), bool), 2), (5, 6))),
    "channel with a disc": np.pad(~ball((20, 60), 5), ((2, 2), (0, 0))),
    "fibre": extruded(~ball((40, 40), 17)),
    "hollow fibre": extruded(~ball((40, 40), 17) | ball((40, 40), 12)),
    "fibres": extruded(balls((48, 60), 3, 25)),
    "ball": ~ball((36, 36, 36), 15),
    "block": np.pad(np.zeros((10, 12, 14), bool), 6, constant_values=True),
    "lattice of balls": np.tile(~ball((10, 10, 10), 4), (3, 4, 5)),
    "balls in a box": balls((40, 48, 36), 4, 120, 5),
    "foam": rock((30, 40, 48), 0.92),
    "layers": rock((30, 40, 48), grain=(0.7, 6, 10)),
    "thick slices": rock((30, 40, 48), grain=(0, 2, 2)),
    "noise": rock((20, 24, 30), grain=0),
    "discs": grains.small_grains(96, 0),
    "sandstone": grains.sandstone((24, 32, 40), 0.2, 8, 1),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_medium_gets_no_warning(said, name):
    assert not said(**flat(SOUND[name]))
    assert not said(**flat(SOUND[name].T))


@pytest.mark.parametrize("name", ["sandstone", "foam", "pipe"])
def test_a_sound_grey_scan_keeps_all_its_levels(said, name):
    grey = np.random.RandomState(0).normal(np.where(SOUND[name], 60, 180), 8)
    assert not said(array=grey, threshold="auto")
    assert np.array_equal(mask(pores(array=grey, threshold="auto")), SOUND[name])


@pytest.mark.parametrize("name", ["berea.zip", "ketton.zip", "electrode.tiff", "micromodel"])
def test_public_scans_and_their_crops_get_no_warning_or_hint(said, shared, tmp_path, name):
    path = shared / "data" / "rock" / name
    if name == "micromodel":
        scan = np.array(Image.open(path.with_name("berea_micromodel_part.png")).convert("L")) > 128
    else:
        if path.suffix == ".zip":
            path = zipfile.ZipFile(path).extract(f"{path.stem}.tif", tmp_path)
        scan = tifffile.imread(path, key=range(100)) == 0
        scan = scan if scan.mean() < 0.5 else ~scan
    assert not said(logging.INFO, **flat(scan[:, :200]))
    random = np.random.RandomState(0)
    for shape in random.choice([24, 32, 48, 64], (20, scan.ndim)):
        low = random.randint(0, np.subtract(scan.shape, shape))
        if (part := scan[tuple(map(slice, low, low + shape))]).any():
            assert not said(**flat(part))


def test_the_checks_say_the_same_on_any_number_of_ranks(mpi_script, tmp_path):
    outside = around((12, 56, 56))
    core = rock(outside.shape)
    scans = {
        "core in air": np.pad(core | outside, [(3, 0), (0, 0), (0, 0)], constant_values=True),
        "value 2": np.where(outside, 2, core),
        "look padded": np.pad(ROCK, 2),
    }
    for name, voxels in scans.items():
        np.save(tmp_path / f"{name}.npy", voxels.astype(np.uint8))
    code = f"""
        import logging
        from hpc_mcgms.io.case import load_case
        from hpc_mcgms.workflows.one_fluid.setup import load
        answer = []
        logging.getLogger("hpc_mcgms").addFilter(lambda r: answer.append(r.getMessage()))
        for name in {json.dumps(list(scans))}:
            mesh = dict(file=f"{tmp_path}/{{name}}.npy", pore=1)
            load(load_case(dict(problem="stokes", mesh=mesh), comm), comm)
    """
    one, three = (mpi_script(code, ranks=ranks, timeout=120) for ranks in (1, 3))
    assert one == three
    assert all(text.count(name) == 2 for name, text in zip(scans, one, strict=True))
