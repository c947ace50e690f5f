"""What netCDF's attributes say of a scan, and what a TIFF stack leaves unsaid."""

import h5py
import numpy as np
import pytest
import tifffile
from scan_files import ROCK, K
from scipy.io import netcdf_file

MANGO = {"voxel_size_xyz": np.float32([0.002, 0.003, 0.004]), "voxel_unit": "mm"}


def classic(path, name, values, of_file, of_variable):
    with netcdf_file(path, "w") as file:
        dimensions = [f"{name}_{axis}dim" for axis in "zyx"]
        for dimension, length in zip([*dimensions, "md5"], [*values.shape, 16], strict=True):
            file.createDimension(dimension, length)
        file.createVariable("md5_checksum", "b", ["md5"])[:] = 0
        variable = file.createVariable(name, values.dtype, dimensions)
        variable[:] = values
        for owner, attributes in [(file, of_file), (variable, of_variable)]:
            for key, value in attributes.items():
                setattr(owner, key, value)
    return path


def netcdf4(path, name, values, of_file, of_variable):
    with h5py.File(path, "w") as file:
        file["md5_checksum"] = np.zeros(16, "i1")
        file[name] = values
        file.attrs.update(of_file)
        file[name].attrs.update(of_variable)
    return path


@pytest.mark.parametrize("write", [classic, netcdf4])
def test_the_voxel_size_in_attributes(save, box, caplog, write):
    def scan(attributes):
        return {
            "file": write(save("a.nc"), "segmented", ROCK.view("i1"), attributes, {}),
            "pore": 0,
        }

    assert box(scan(MANGO)) == [0, 0, 0, 12e-6, 12e-6, 20e-6]
    assert box(scan({"voxel_size": 2.0, "voxel_unit": "micron"})) == [0, 0, 0, 12e-6, 8e-6, 10e-6]
    assert "is not used" not in caplog.text
    assert box(scan({"voxel_size": 2.0, "zdim_total": 9})) == [0, 0, 0, 1, 4 / 6, 5 / 6]
    assert "voxel_size is not used" in caplog.text and "5 of its scan's 9 slices" in caplog.text


@pytest.mark.parametrize("write", [classic, netcdf4])
@pytest.mark.parametrize(("size", "scale"), [(1, 1), (2, 300)])
def test_unsigned_values_that_are_stored_as_signed(save, grid, write, size, scale):
    meant = np.where(K > 190, 256**size - 1, K * scale)
    stored = meant.astype(f"u{size}").view(f"i{size}")
    fill = {"_FillValue": stored.dtype.type(-1)}
    for of_file, of_variable in [
        ({}, fill | {"_Unsigned": "true"}),
        ({}, {"_Unsigned": "True", "valid_range": np.array([0, -2], stored.dtype)}),
        (MANGO, fill),
    ]:
        path = write(save("b.nc"), "tomo", stored, of_file, of_variable)
        assert np.array_equal(grid({}, file=path), np.where(K > 190, np.nan, meant), equal_nan=True)


IMAGEJ = {"imagej": True, "resolution": (1 / 3, 1 / 3)}
OME = {"axes": "ZYX", "PhysicalSizeX": 3, "PhysicalSizeY": 3}


@pytest.mark.parametrize(
    ("options", "height", "assumed"),
    [
        (IMAGEJ | {"metadata": {"axes": "ZYX", "unit": "um"}}, 15e-6, "a pixel's width (Fiji"),
        (IMAGEJ | {"metadata": {"axes": "ZYX", "unit": "um", "zunit": "mm"}}, 5e-3, "1 mm"),
        ({"ome": True, "metadata": OME}, 15e-6, "a pixel's width."),
        (IMAGEJ | {"metadata": {"axes": "ZYX", "unit": "um", "spacing": 1}}, 5e-6, None),
        ({"ome": True, "metadata": OME | {"PhysicalSizeZ": 3}}, 15e-6, None),
    ],
)
def test_an_assumed_distance_between_slices_is_named(save, box, caplog, options, height, assumed):
    tifffile.imwrite(path := save("c.tif"), ROCK, **options)
    box({"file": path, "pore": 0, "pixel_size": "3 um"})
    box({"file": path, "pore": 0, "layer": 1})
    assert "assumed" not in caplog.text
    assert box({"file": path, "pore": 0}) == [0, 0, 0, 18e-6, 12e-6, height]
    assert f"assumed to be {assumed}" in caplog.text if assumed else "assumed" not in caplog.text
