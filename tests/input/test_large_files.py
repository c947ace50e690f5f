"""Files of several GiB, here mostly holes, and limits on memory. Neither is damage."""

import errno

import numpy as np
import pytest
from scan_files import K, mhd

from hpc_mcgms.errors import InputError, McgmsError
from hpc_mcgms.io.readers import limits
from hpc_mcgms.io.readers.formats import vtk_files
from hpc_mcgms.io.readers.text import reading

SHAPE = (2**20, 64, 64)
LAST = np.random.default_rng(0).integers(1, 256, SHAPE[1:], np.uint8)
VTK = "# vtk DataFile Version 3.0\n\nBINARY\nDATASET STRUCTURED_POINTS\nDIMENSIONS {} {} {}\nSPACING 1 1 1\n"


def with_last_slice(path, header):
    with path.open("wb") as file:
        file.write(header)
        file.seek(int(np.prod(SHAPE)) - LAST.size, 1)
        file.write(LAST.tobytes())


def test_4_gib_are_read_within_less_address_space(tmp_path, mpi_script):
    with_last_slice(tmp_path / f"k_64x64x{SHAPE[0]}.raw", b"")
    with_last_slice(tmp_path / "k.mha", mhd("LOCAL", DimSize=f"64 64 {SHAPE[0]}").encode())
    scalars = f"POINT_DATA {2**32}\nSCALARS k unsigned_char\nLOOKUP_TABLE default\n"
    with_last_slice(tmp_path / "k.vtk", (VTK.format(*SHAPE[::-1]) + scalars).encode())
    np.lib.format.open_memmap(tmp_path / "k.npy", "w+", np.uint8, SHAPE)[-1] = LAST
    with (tmp_path / "z.csv").open("wb") as file:
        file.truncate(2**31)
    code = f"""
    import resource
    from pathlib import Path
    from hpc_mcgms.errors import McgmsError
    from hpc_mcgms.io.case.common import CellValues, MeshSection
    from hpc_mcgms.io.media.load import load_medium
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
    answer = []
    for path in sorted(Path("{tmp_path}").iterdir()):
        try:
            mesh, _ = load_medium(MeshSection(), CellValues(file=path, layer={SHAPE[0]}), None, comm)
            answer.append(mesh.cell_data["kappa"][mesh.cell_ids.argsort()])
        except McgmsError as error:
            answer.append(str(error))
    """
    *read, refused = mpi_script(code, timeout=120)
    assert read == [LAST.ravel().tolist()] * 4
    assert "Out of memory while reading" in refused and "ulimit -v" in refused


@pytest.mark.parametrize("order", "CF")
def test_windows_give_what_a_whole_map_does(save, grid, monkeypatch, order):
    monkeypatch.setattr(limits, "address_space", lambda: 2**40)
    np.save(path := save("k.npy"), np.asarray(K, ">i4", order=order))
    assert np.array_equal(grid({}, file=path), K)
    assert np.array_equal(grid({}, file=path, layer=3), K[2])
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="479 bytes of values, and needs 480"):
        grid({}, file=path)


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        OSError(errno.ENOMEM, "Nicht genügend Hauptspeicher"),
        OSError("Can't synchronously read data (memory allocation failed for chunk)"),
        ImportError("libvtk.so: failed to map segment from shared object"),
    ],
)
def test_a_lack_of_memory_is_no_damage(save, error):
    with pytest.raises(McgmsError, match="Out of memory") as caught:  # noqa: SIM117
        with reading(save("k.h5", "x"), "HDF5"):
            raise RuntimeError("the library gave up") from error
    assert isinstance(caught.value, MemoryError) and "damaged" not in str(caught.value)


def test_a_legacy_image_is_mapped_as_vtk_reads_it(save, monkeypatch):
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkIOLegacy import vtkDataSetWriter

    image = vtkImageData()
    image.SetDimensions(7, 5, 6)
    image.SetSpacing(2, 3, 4)
    image.SetOrigin(-1, 0, 5)
    for name, values, add in [
        ("labels", K.ravel().astype("u1"), image.GetCellData().SetScalars),
        ("k x", K.ravel() / 7, image.GetCellData().AddArray),
        ("pairs", np.arange(240, dtype="i2").reshape(-1, 2), image.GetCellData().AddArray),
        ("u", np.arange(630, dtype="f4").reshape(-1, 3), image.GetPointData().SetVectors),
        ("p", np.arange(210, dtype="u2"), image.GetPointData().SetScalars),
    ]:
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        add(array)
    writer = vtkDataSetWriter()
    writer.SetFileName(str(path := save("k.vtk")))
    writer.SetFileTypeToBinary()
    writer.SetInputData(image)
    writer.Write()
    mapped = vtk_files.plain_image(path)
    monkeypatch.setattr(vtk_files, "plain_image", lambda path: None)
    for ours, theirs in zip(mapped, vtk_files.read_vtk(path), strict=True):
        assert ours.keys() == theirs.keys()
        assert all(np.array_equal(ours[name], theirs[name]) for name in ours)
