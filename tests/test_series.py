"""Series of fields in XDMF."""

import builtins
import io
import xml.etree.ElementTree as ET

import numpy as np
import pytest
from mpi4py import MPI
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

from hpc_mcgms.io.case.common import MeshSection
from hpc_mcgms.io.media.load import load_mesh
from hpc_mcgms.io.results.xdmf import FieldWriter

MESH = load_mesh(MeshSection(cells=[3, 2]), MPI.COMM_SELF)


def write(writer, steps):
    for k in steps:
        writer.write_step(0.5 * np.arange(k + 1), {}, {"u": np.arange(6.0) + k})


def listed(path):
    return [float(time.get("Value")) for time in ET.parse(path).iter("Time")]


def test_each_byte_of_a_series_is_written_about_twice(tmp_path, monkeypatch):
    sizes = []

    class Counted(io.FileIO):
        def write(self, data):
            sizes.append(len(data))
            return super().write(data)

    def opened(path, mode="r", buffering=-1, encoding=None, *more, **keys):
        if ".xdmf" not in str(path):
            return builtins.open(path, mode, buffering, encoding, *more, **keys)
        raw = Counted(path, mode.replace("b", ""))
        return raw if "b" in mode else io.TextIOWrapper(raw, encoding)

    monkeypatch.setattr(io, "open", opened)
    write(FieldWriter(tmp_path / "u.xdmf", MESH), range(60))
    assert 1 <= sum(sizes) / (tmp_path / "u.xdmf").stat().st_size < 2.2


def test_the_file_is_whole_after_each_step_and_after_a_resume(tmp_path):
    path = tmp_path / "u.xdmf"
    writer = FieldWriter(path, MESH)
    for k in range(6):
        write(writer, [k])
        assert listed(path) == pytest.approx(0.5 * np.arange(k + 1))
    straight = path.read_bytes()
    path.write_bytes(straight[:-100])  # A power cut; the checkpoint is from step 2.
    write(writer := FieldWriter(path, MESH), [3])
    assert len(listed(path)) == 4
    path.unlink()
    write(writer, [4, 5])
    assert path.read_bytes() == straight

    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    for k in range(6):
        reader.UpdateTimeStep(0.5 * k)
        values = reader.GetOutputDataObject(0).GetCellData().GetArray("u")
        np.testing.assert_array_equal(vtk_to_numpy(values), np.arange(6) + k)
