import gzip

import h5py
import numpy as np
import pytest
import tifffile
from mpi4py import MPI
from PIL import Image

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import CellValues, MeshSection
from hpc_mcgms.io.media.load import load_cell_values, load_kappa, load_mesh
from hpc_mcgms.io.readers import arrays

K = np.arange(1.0, 61).reshape(3, 4, 5)
# As a viewer shows it, with the top row first.
PORES = np.array([[1, 1, 1, 0], [1, 0, 1, 1], [1, 1, 1, 1]], bool)
GREY = PORES.astype(np.uint8) * 255


@pytest.mark.parametrize("array", [K, np.asfortranarray(K), K.astype(">f4"), K.astype(np.uint8)])
def test_npy_in_any_order_and_type(save, grid, array):
    np.save(path := save("k.npy"), array)
    assert np.array_equal(grid({"size": [1, 1, 1]}, file=path), K)
    assert np.array_equal(grid({"size": [1, 1]}, file=path, layer=3), K[2])
    assert np.array_equal(grid({}, file=save("k.npy.gz", gzip.compress(path.read_bytes()))), K)


def test_named_arrays(save, grid):
    np.savez(packed := save("k.npz"), perm=K, other=K[0])
    with h5py.File(hdf := save("k.h5"), "w") as file:
        file["rock/perm"], file["other"] = K, K[0]
    for path, name in ((packed, "perm"), (hdf, "/rock/perm")):
        assert np.array_equal(grid({}, file=path, keyword=name, layer=2), K[1])
        with pytest.raises(InputError, match="one of: .*other"):
            grid({}, file=path)


def test_hdf5_is_read_in_bounded_parts(save, monkeypatch):
    with h5py.File(path := save("k.h5"), "w") as file:
        file["k"] = K
    read, sizes = arrays.Dataset.__getitem__, []
    monkeypatch.setattr(arrays, "_SLAB", 20)
    monkeypatch.setattr(
        arrays.Dataset, "__getitem__", lambda s, p: sizes.append(K[p].size) or read(s, p)
    )
    wanted = np.array([46, 0, 1, 41])
    assert np.array_equal(arrays.gather(arrays.open_hdf5(path, None), wanted), K.ravel()[wanted])
    assert sizes == [2, 2]


def test_raw_voxels(save, grid):
    path = save("k.raw", K.astype(">u2").tobytes())
    assert np.array_equal(grid({"cells": [5, 4, 3]}, file=path, dtype=">u2"), K)
    with pytest.raises(InputError, match="120 values.*dtype"):
        grid({"cells": [5, 4, 3]}, file=path)


def test_refinement_tensors_and_flat_lists(grid):
    tensor = np.dstack(K[:2])
    assert np.array_equal(grid({"refine": 2}, array=K[0]), np.kron(K[0], np.ones((2, 2))))
    assert np.array_equal(grid({"size": [1, 1]}, array=tensor), tensor)
    assert np.array_equal(grid({"cells": [5, 4]}, array=tensor.reshape(-1, 2)), tensor)
    assert np.array_equal(grid({"cells": [5, 4]}, array=tensor, column=1), K[1])
    assert np.array_equal(grid({"cells": [5, 4]}, array=K.ravel(), layer=2), K[1])
    assert np.array_equal(grid({"size": [1, 1]}, array=K[:, :1]), K[:, 0])


def test_values_on_a_loaded_mesh(medium):
    mesh = medium({"refine": 2}, array=K[0])
    fine = np.kron(K[1], np.ones((2, 2)))
    for array in (K[1], K[1].ravel(), fine, fine.ravel()):
        assert np.array_equal(load_kappa(CellValues(array=array), mesh), fine.ravel())
    with pytest.raises(InputError, match="transpose"):
        load_cell_values(CellValues(array=K[1].T), mesh, "source")


@pytest.mark.parametrize(
    ("mesh", "keys", "message"),
    [
        ({"size": [1, 1]}, {"array": K}, "coefficient.layer"),
        ({}, {"array": K, "layer": 4}, "layers 1 to 3"),
        ({}, {"array": K, "layer": 0}, "counts from 1"),
        ({}, {"array": K.ravel()}, "mesh.cells"),
        ({}, {"array": K * 1j}, "real numbers"),
        ({}, {"array": K, "keyword": "k"}, "no meaning"),
        ({"size": [1, 1, 1]}, {"array": K[0]}, "2 axes"),
        ({}, {"array": np.where(K == 7, np.inf, K)}, r"inf in the cell .* \[0, 1, 1\]"),
        ({"cells": [2, 2]}, {"value": 0}, "0 in every cell"),
        ({"cells": [2, 2]}, {"value": [1, 2, 3]}, "3 values for each cell of a 2D"),
        ({"cells": [2, 2]}, {"value": 1, "formula": "x"}, "only one"),
        ({"cells": [10**6, 10**6]}, {}, "needs about 50,000 GB"),
        ({"cells": [2, 2], "pore": 1}, {}, "mesh.pore has no meaning"),
        ({}, {}, "no mesh"),
    ],
)
def test_misfits_are_refused(medium, mesh, keys, message):
    with pytest.raises(InputError, match=message):
        medium(mesh, **keys)


def test_pickles_and_cut_files_are_refused(save, medium):
    np.save(path := save("k.npy"), np.array([{}]))
    np.save(whole := save("whole.npy"), K)
    for file in (path, save("cut.npy", whole.read_bytes()[:-8]), save("k.h5", "text")):
        with pytest.raises(InputError, match="Cannot read"):
            medium({}, file=file)


def palette(*colours):
    image = Image.frombytes("P", (4, 3), (~PORES).astype(np.uint8).tobytes())
    image.putpalette([part for colour in colours for part in colour])
    return image


@pytest.mark.parametrize(
    ("name", "image", "pore", "options"),
    [
        ("a.png", Image.fromarray(GREY), 255, {}),
        ("a.PNG", Image.fromarray(PORES), "white", {}),
        ("a.png", Image.fromarray(GREY.astype(np.uint16) * 257), 65535, {}),
        ("a.png", Image.fromarray(GREY).convert("RGBA"), 255, {}),
        ("a.png", Image.fromarray(np.dstack([0 * GREY, 0 * GREY, GREY])), "#0000FF", {}),
        ("a.png", palette((255, 255, 255), (0, 0, 0)), 255, {}),
        ("a.png", palette((0, 0, 255), (9, 9, 0)), "blue", {}),
        ("a.gif", palette((0, 0, 255), (9, 9, 0)), "blue", {}),
        ("a.tif", palette((0, 0, 255), (9, 9, 0)), "blue", {}),
        ("a.bmp", Image.fromarray(~PORES), "black", {}),
        ("a.pbm", Image.fromarray(PORES), "white", {}),
        ("a.tiff", Image.fromarray(GREY), 255, {"compression": "tiff_lzw"}),
        ("a.tif", Image.fromarray(PORES), "white", {"compression": "group4"}),
        ("a.tif", Image.fromarray(GREY), 0, {"tiffinfo": {262: 0}}),
        ("a.tif", Image.fromarray(GREY), 0, {"tiffinfo": {262: 0}, "compression": "tiff_lzw"}),
        (
            "a.tif",
            Image.fromarray(GREY),
            "white",
            {"tiffinfo": {262: 0}, "compression": "tiff_lzw"},
        ),
        ("a.tif", Image.fromarray(GREY).convert("RGB"), "white", {}),
    ],
)
def test_images_lie_as_they_are_shown(save, grid, name, image, pore, options):
    image.save(path := save(name), **options)
    assert np.array_equal(grid({"file": path, "pore": pore}) == 1, PORES[::-1])


def test_an_image_has_units_perforations_and_triangles(save):
    Image.fromarray(GREY).save(path := save("a.png"))
    section = MeshSection(file=path, pore=255, pixel_size="2.5 µm", refine=2)
    mesh = load_mesh(section, MPI.COMM_SELF, simplices=True)
    assert np.allclose(mesh.bounds[1], [10e-6, 7.5e-6], rtol=1e-12, atol=0)
    assert mesh.cells.shape == (2 * 4 * PORES.sum(), 3)
    lengths = {n: len(mesh.facets(mesh.boundary(n))[0]) for n in ("perforations", "top", "right")}
    assert lengths == {"perforations": 12, "top": 6, "right": 4}
    phases = CellValues(file=path, regions={"white": 0.25}, value=1)
    assert (load_cell_values(phases, mesh, "initial") == 0.25).all()


def test_stacks_have_a_page_for_each_z(save, grid):
    labels = (K % 3).astype(np.uint16)
    tifffile.imwrite(whole := save("a.tif"), labels, imagej=True, metadata={"axes": "ZYX"})
    with tifffile.TiffWriter(paged := save("b.tif")) as file:
        for page in labels:
            file.write(page)
    pages = [Image.fromarray(page) for page in labels]
    pages[0].save(
        lzw := save("c.tif"), save_all=True, append_images=pages[1:], compression="tiff_lzw"
    )
    expected = np.array([np.nan, 10, 20])[labels[:, ::-1]]
    for path in (whole, paged, lzw):
        found = grid({"file": path, "pore": [1, 2]}, regions={1: 10, 2: 20})
        assert np.array_equal(found, expected, equal_nan=True)
    found = grid({}, file=whole, regions={0: 5, 1: 10, 2: 20}, layer=2)
    assert np.array_equal(found, np.nan_to_num(expected[1], nan=5))


@pytest.mark.parametrize(
    ("name", "pixels", "pore", "message"),
    [
        ("a.png", GREY, None, r"mesh.pore.*0 \(black\), 255 \(white\)"),
        ("a.png", GREY, 1, "no value 1"),
        ("a.jpg", GREY, 255, "JPEG"),
        ("a.png", np.arange(256, dtype=np.uint8).reshape(16, 16), 0, "not segmented"),
        ("a.png", np.dstack([GREY] * 4), 255, "transparent"),
    ],
)
def test_unclear_images_are_refused(save, medium, name, pixels, pore, message):
    Image.fromarray(pixels).save(path := save(name))
    with pytest.raises(InputError, match=message):
        medium({"file": path, "pore": pore})


def test_a_vast_image_is_refused_by_its_header(save, medium):
    tifffile.imwrite(stack := save("a.tif"), GREY, metadata=None)
    with tifffile.TiffFile(stack, mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages.first.tags[tag].overwrite(60000)
    for path in (stack, save("a.pgm", b"P5 60000 60000 255 ")):
        with pytest.raises(InputError, match="limit"):
            medium({"file": path, "pore": 0})
