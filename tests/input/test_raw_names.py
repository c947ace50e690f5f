"""Raw voxels that their file's name describes, or that go by another extension."""

import gzip
import lzma
from pathlib import Path

import numpy as np
import pytest
from scan_files import BYTES, ROCK, K, mhd

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.volumes.names import read_name


@pytest.mark.parametrize(
    ("name", "cells", "dtype", "microns"),
    [
        ("Rock_24x30x36_3p0um.raw", (24, 30, 36), None, 3),
        ("Core_40x40x80_uint8.raw.gz", (40, 40, 80), "u1", None),
        ("Ketton_1000c_3p00006um.raw", (1000,) * 3, None, 3.00006),
        ("Berea_2d25um_binary.raw", None, None, 2.25),
        ("F42A 300 X 300 X 200 9.996 micron 16bit.vol", (300, 300, 200), "<u2", 9.996),
        ("plug_38mm_nx10_ny20_nz30_float32_be_0.012mm.bin", (10, 20, 30), ">f4", 12),
        ("shale_512^3_16-bit_signed_40nm.raw", (512,) * 3, "<i2", 0.04),
        ("foam-100×200×16-u16le-2,5µm.raw", (100, 200, 16), "<u2", 2.5),
        ("sand_cube256_8bit_3_0um.dat", (256,) * 3, "u1", 3),
        ("model_640x480.raw", (640, 480), None, None),
        ("sample8_run16_bitumen.raw", None, None, None),
    ],
)
def test_what_a_name_says(name, cells, dtype, microns):
    found = read_name(Path(name))
    assert (found.cells, found.dtype, found.doubt) == (cells, dtype and np.dtype(dtype), "")
    assert found.steps == (microns and pytest.approx((microns * 1e-6,), rel=1e-12, abs=0))


CUBE = K[:4, :, :4]


@pytest.mark.parametrize(
    ("name", "content", "values"),
    [
        ("a_6x4x5.raw", BYTES, K),
        ("a_6x4x5.raw.gz", gzip.compress(BYTES), K),
        ("a_6x4x5.vol.xz", lzma.compress(BYTES), K),
        ("a_6x4x5_3.5um", BYTES, K),
        ("a_2024_01_02_0006_0004_0005_04000nm.raw", BYTES, K),
        ("a_6x4_5slices.bin", BYTES, K),
        ("a_6x4.img", BYTES, K),
        ("a_16bit_6x4x5_segmented.raw", BYTES, K),
        ("a_6x4x5_float64.dat", K.astype("<f8").tobytes(), K),
        ("rock4.raw", CUBE.astype("u1").tobytes(), CUBE),
        ("a_4c_uint16.raw", CUBE.astype("<u2").tobytes(), CUBE),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_shape_in_a_name(save, grid, caplog, name, content, values):
    assert np.array_equal(grid({}, file=save(name, content)), values)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_the_voxel_size_in_a_name(save, box, caplog):
    scan = {"file": save("b_6x4x5_2x3x4um.raw", ROCK.tobytes()), "pore": 0}
    assert box(scan) == [0, 0, 0, 12e-6, 12e-6, 20e-6]
    assert box(scan | {"pixel_size": 1}) == [0, 0, 0, 6, 4, 5]
    scan = {"file": save("b_2d5um.raw", ROCK.tobytes()), "pore": 0, "cells": [6, 4, 5]}
    assert box(scan) == [0, 0, 0, 15e-6, 10e-6, 12.5e-6]
    box(scan | {"file": save("b_5_3um.raw", ROCK.tobytes())})
    assert "it may mean 5.3" in caplog.text


def test_a_type_that_only_the_size_tells_is_named(save, grid, caplog):
    assert np.array_equal(grid({}, file=save("c_6x4x5.raw", K.astype("<u2").tobytes())), K)
    assert "taken as little-endian uint16" in caplog.text
    two_layers = save("c_6x4.raw", BYTES[:48])
    assert np.array_equal(grid({"cells": [6, 4]}, file=two_layers, layer=2), K[1])


def test_cells_that_contradict_the_name_or_the_header_win_with_a_warning(save, grid, caplog):
    save("d.mhd", mhd("d.raw"))
    for name, other in [("d_6x4x5.raw", "its name"), ("d.raw", "d.mhd")]:
        caplog.clear()
        path = save(name, BYTES)
        assert np.array_equal(grid({"cells": [6, 4, 5]}, file=path), K)
        assert np.array_equal(grid({"cells": [6, 4]}, file=path, layer=2), K[1])
        assert "is read as" not in caplog.text
        assert np.array_equal(grid({"cells": [5, 4, 6]}, file=path), K.reshape(6, 4, 5))
        assert (
            f"as 5 x 4 x 6 voxels, as mesh.cells says, but {other} gives 6 x 4 x 5" in caplog.text
        )
    with pytest.raises(InputError, match="6 x 4 x 5 cells, but the mesh has 5 x 4 x 6"):
        grid({"cells": [5, 4, 6]}, file=path.with_suffix(".mhd"))


def test_a_name_runs_along_x_y_and_z_in_any_order_of_the_values(save, grid, caplog):
    path = save("e_6x4x5.raw", K.T.astype("u1").tobytes())
    for mesh in ({}, {"cells": [6, 4, 5]}):
        assert np.array_equal(grid(mesh, file=path, order="xyz"), K)
    assert "is read as" not in caplog.text


@pytest.mark.parametrize("labels", [(0, 1), (0, 255), (85, 170), (1, 2)])
@pytest.mark.parametrize("name", ["f.dat", "f.vol", "f"])
def test_bytes_under_the_extension_of_a_table(save, grid, name, labels):
    path = save(name, np.array(labels, np.uint8)[ROCK].tobytes())
    found = grid({"file": path, "cells": [6, 4, 5], "pore": labels[0]})
    assert np.array_equal(np.isnan(found), ROCK)


@pytest.mark.parametrize("labels", [ROCK, 255 * ROCK], ids=["digits", "numbers"])
@pytest.mark.parametrize("width", [1, 6])
def test_a_scan_as_text_takes_its_shape_from_its_name(save, grid, box, labels, width):
    np.savetxt(path := save("g_6x4x5_2um.dat"), labels.reshape(-1, width), "%d")
    assert np.array_equal(np.isnan(grid({"file": path, "pore": 0})), ROCK)
    assert box({"file": path, "pore": 0}) == [0, 0, 0, 12e-6, 8e-6, 10e-6]


def test_a_stale_header_does_not_stop_a_case_with_cells(save, grid, caplog):
    save("i.mhd", mhd("i.raw", DimSize="9 9 9"))
    assert np.array_equal(grid({"cells": [6, 4, 5]}, file=save("i.raw", BYTES)), K)
    assert "i.mhd does not fit" in caplog.text


def test_names_that_do_not_fit(save, grid):
    with pytest.raises(InputError, match="100 bytes.*its name gives 6 x 4 x 5.*cut short"):
        grid({}, file=(path := save("h_6x4x5.raw", BYTES[:100])))
    assert np.array_equal(grid({"cells": [5, 4, 5]}, file=path).ravel(), K.ravel()[:100])
    with pytest.raises(InputError, match="mesh.cells.*a cube of 4"):
        grid({}, file=save("h.raw", BYTES[:64]))
