"""Scans in zip and tar archives and in compressed files; and every new format on several ranks."""

import bz2
import gzip
import io
import tarfile
import tempfile
import zipfile

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
from scan_files import BYTES, ROCK, K, amira, mhd, nrrd

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers import limits


def written(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def png(values):
    return written(lambda f: Image.fromarray(values[::-1].astype("u1")).save(f, "PNG"))


def hdf5(stream):
    with h5py.File(stream, "w") as file:
        file["k"] = K


TIFF = written(lambda f: tifffile.imwrite(f, K[:, ::-1].astype("u1"), photometric="minisblack"))
LITTER = {"__MACOSX/._k.tif": b"\0\5", ".DS_Store": b"\0", "README.txt": b"A rock.\n", "view.png": png(K[0])}  # fmt: skip
SCANS = {
    "tiff": {"rock/k.tif": TIFF},
    "npy": {"k.npy": written(lambda f: np.save(f, K))},
    "hdf5": {"k.h5": written(hdf5)},
    "slices": {f"rock/s{z + 8}.png": png(K[z]) for z in range(5)},
    "slices on top": {f"s{z}.png": png(K[z]) for z in range(5)},
    "named raw": {"k_6x4x5.raw": BYTES},
    "mhd": {"a/data.raw.gz": gzip.compress(BYTES), "a/k.mhd": mhd("data.raw").encode()},
    "mhd series": {"k.mhd": mhd("z/%d.raw").encode()} | {f"z/{z + 1}.raw": BYTES[24 * z :][:24] for z in range(5)},
    "two headers": {"k.mhd": mhd().encode(), "k.nhdr": nrrd(data_file="k.raw").encode(), "k.raw": BYTES},
    "info": {"k.raw": BYTES, "k.raw.info": b"NUM_X = 6\nNUM_Y = 4\nNUM_Z = 5\n"},
    "nrrd": {"k.nrrd": nrrd().encode() + BYTES},
    "am": {"k.am": amira([("byte Labels", BYTES, "HxByteRLE")])},
    "gzipped tiff": {"k.tif.gz": gzip.compress(TIFF)},
}  # fmt: skip


def pack(path, files):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)
        return path
    with tarfile.open(path, "w" if path.suffix == ".tar" else "w:gz") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(f"./{name}")
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return path


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Nothing stays in the temporary folder, or is written beside it."""
    (folder := tmp_path / "outer" / "scratch").mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert list(folder.parent.rglob("*")) == [folder]


@pytest.mark.parametrize("name", ["a.zip", "a.tar", "a.tar.gz", "a.tgz"])
@pytest.mark.parametrize("files", SCANS.values(), ids=SCANS)
def test_the_only_scan_is_found(tmp_path, grid, caplog, name, files):
    caplog.set_level("INFO")
    assert np.array_equal(grid({}, file=pack(tmp_path / name, LITTER | files)), K)
    assert "scratch" not in caplog.text


@pytest.mark.parametrize("kind", ["tiff", "hdf5", "nrrd", "am"])
def test_a_compressed_file(tmp_path, grid, kind):
    ((name, content),) = SCANS[kind].items()
    for end, module in [(".gz", gzip), (".bz2", bz2)]:
        (path := tmp_path / (name.rpartition("/")[2] + end)).write_bytes(module.compress(content))
        assert np.array_equal(grid({}, file=path), K)


def test_one_of_several_is_named_in_the_path(tmp_path, grid):
    files = SCANS["mhd"] | SCANS["slices"] | SCANS["hdf5"] | {"other_6x4x5.raw": BYTES[::-1]}
    path = pack(tmp_path / "a.zip", files)
    with pytest.raises(
        InputError, match="a.zip/a/k.mhd. It has: a/k.mhd, k.h5, other_6x4x5.raw, rock"
    ):
        grid({}, file=path)
    for name in ("a/k.mhd", "a/data.raw.gz", "rock"):
        assert np.array_equal(grid({}, file=path / name), K)
    assert np.array_equal(grid({}, file=path / "k.h5", keyword="k"), K)
    assert np.array_equal(grid({}, file=path / "rock/s9.png"), K[1])
    with pytest.raises(InputError, match="has no b.tif.*It has"):
        grid({}, file=path / "b.tif")
    with pytest.raises(InputError, match=r"dtype has no meaning for this format \(HDF5\)"):
        grid({}, file=path / "k.h5", dtype="uint8")
    with pytest.raises(InputError, match="several scans.*k1.tif, k2.tif"):
        grid({}, file=pack(path, {"k1.tif": TIFF, "k2.tif": TIFF}))


def test_what_is_refused(tmp_path, grid, monkeypatch):
    (tmp_path / "k.raw").write_bytes(BYTES)
    for cause, files in {
        "holds no scan": {"../k.tif": TIFF, "a/../../../k.tif": TIFF},
        "outside the archive": {"k.mhd": mhd(tmp_path / "k.raw").encode()},
        r"a.zip/k.mhd has its values in k.raw, which is not in \S*a.zip\.": {
            "k.mhd": mhd().encode()
        },
        "a.zip/k.tif as a TIFF": {"k.tif": TIFF[:99]},
        "a.zip/k.grdecl is no image": {"k.grdecl": b"SPECGRID\n"},
        "a.zip/k.msh is no image": {"k.msh": b"$MeshFormat\n"},
        "a.zip/b.zip is no image": {"b.zip": pack(tmp_path / "b.zip", SCANS["npy"]).read_bytes()},
    }.items():
        with pytest.raises(InputError, match=cause):
            grid({"file": pack(tmp_path / "a.zip", files), "pore": 1})
    with tarfile.open(path := tmp_path / "link.tar", "w") as archive:
        entry = tarfile.TarInfo("k_6x4x5.raw")
        entry.type, entry.linkname = tarfile.SYMTYPE, str(tmp_path / "k.raw")
        archive.addfile(entry)
    with pytest.raises(InputError, match="holds no scan"):
        grid({}, file=path)
    for name in ("a.zip", "a.tgz"):
        path = pack(tmp_path / name, SCANS["tiff"])
        path.write_bytes(path.read_bytes()[:-6])
        with pytest.raises(InputError, match="cut short"):
            grid({}, file=path)
    monkeypatch.setattr(limits, "FILE_BYTES", len(TIFF) - 1)
    (tmp_path / "k.tif.gz").write_bytes(gzip.compress(TIFF))
    for path in (pack(tmp_path / "a.zip", SCANS["tiff"]), tmp_path / "k.tif.gz"):
        with pytest.raises(InputError, match="unpacks to more than the limit"):
            grid({}, file=path)


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_same_on_several_ranks(tmp_path, mpi_script, ranks):
    files = SCANS["mhd series"] | SCANS["am"] | SCANS["nrrd"] | SCANS["info"] | SCANS["named raw"]
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    pack(tmp_path / "a.zip", SCANS["tiff"])
    pack(tmp_path / "b.tgz", SCANS["tiff"] | SCANS["am"])
    code = f"""
    import numpy as np
    from hpc_mcgms.errors import InputError
    from hpc_mcgms.io.case.common import CellValues
    from hpc_mcgms.io.readers.fields import open_field
    from hpc_mcgms.io.readers.protocols import Expected
    found = {{}}
    for name in "k.mhd k.nrrd k.raw k_6x4x5.raw k.am a.zip b.tgz/k.am b.tgz".split():
        try:
            field = open_field(comm, CellValues(file="{tmp_path}/" + name), "coefficient", Expected())
            found[name] = [field.serial, field.take(comm, np.arange(120)[comm.rank :: comm.size])]
        except InputError as error:
            found[name] = str(error)
    answer = comm.gather(found)
    """
    for rank, found in enumerate(mpi_script(code, ranks=ranks, timeout=120)):
        assert "several scans" in found.pop("b.tgz")
        assert [name for name, (serial, _) in found.items() if serial] == [
            "k.am",
            "a.zip",
            "b.tgz/k.am",
        ]
        assert all(values == K.ravel()[rank::ranks].tolist() for _, values in found.values())


def test_the_command_takes_an_archive(tmp_path, mcgms):
    files = {"k.mhd": mhd(ElementSpacing="2 2 2").encode(), "k.raw": ROCK.tobytes()}
    done = mcgms("check", pack(tmp_path / "a.tar.gz", files), "--pore", 1, "-o", tmp_path)
    assert "a.tar.gz/k.mhd gives voxels of 2 x 2 x 2 without a unit" in done.stderr


def test_a_public_scan(shared, medium):
    mesh = {"file": shared / "data/rock/ketton.zip", "pore": 0, "layer": 100}
    with zipfile.ZipFile(mesh["file"]) as archive:
        pores = tifffile.imread(io.BytesIO(archive.read("ketton.tif")), key=99) == 0
    assert medium(mesh).cell_count == pores.sum()
