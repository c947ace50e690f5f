"""Stacks and folders of slices, of which each rank decodes only its own pages."""

import zipfile

import h5py
import numpy as np
import pytest
import tifffile
from mpi4py import MPI
from PIL import Image

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import MeshSection
from hpc_mcgms.io.readers import arrays, limits
from hpc_mcgms.io.readers.fields import open_field
from hpc_mcgms.io.readers.formats import tiff
from hpc_mcgms.io.readers.protocols import Expected

K = np.random.default_rng(0).permutation(np.arange(1, 241)).reshape(6, 5, 8).astype(np.uint8)
SHOWN = K[:, ::-1]  # With the top row first.
CHANNELS = np.stack([SHOWN, 255 - SHOWN], 1)
GREYS = np.tile(257 * np.arange(256, dtype=np.uint16)[::-1], (3, 1))
ZYX = {"metadata": {"axes": "ZYX"}}


def opened(path, **keys):
    return open_field(MPI.COMM_SELF, MeshSection(file=path, **keys), "mesh", Expected())


def values(field):
    return field.take(MPI.COMM_SELF, np.arange(np.prod(field.shape)))


def write_folder(folder, suffix, stack=SHOWN):
    folder.mkdir()
    for number, page in enumerate(stack):
        Image.fromarray(page).save(folder / f"s{number}{suffix}")
    return folder


def spoil(path, number):
    with tifffile.TiffFile(path) as file:
        start = file.pages[number].dataoffsets[0]
    with path.open("r+b") as file:
        file.seek(start)
        file.write(b"\xff" * 8)


@pytest.mark.parametrize(
    ("stack", "options", "keys"),
    [
        (SHOWN, {}, {}),
        (SHOWN, {}, {"layer": 4}),
        (SHOWN, {"metadata": None, "compression": "lzw"}, {"threshold": "auto"}),
        (SHOWN * np.uint16(200), {"byteorder": ">", "bigtiff": True}, {}),
        (SHOWN / np.float32(7), {"compression": "zlib", "predictor": 3, "tile": (16, 16)}, {}),
        (SHOWN > 99, {}, {}),
        (SHOWN, {"photometric": "miniswhite"}, {"threshold": 99}),
        (SHOWN, {"colormap": GREYS}, {}),
        (SHOWN, {"colormap": GREYS, "imagej": True, **ZYX}, {}),
        (SHOWN, {"imagej": True, "truncate": True, **ZYX}, {}),
        (SHOWN, {"imagej": True, "metadata": {"axes": "ZYX", "cf": 0, "c0": 3, "c1": 2}}, {}),
        (CHANNELS, {"imagej": True, "metadata": {"axes": "ZCYX"}}, {"column": 1}),
        (CHANNELS, {"ome": True, "metadata": {"axes": "CZYX"}}, {"column": [5, 0]}),
        (SHOWN, {"ome": True, "compression": "zstd", **ZYX}, {}),
        *[
            (SHOWN, {"extratags": [(274, "H", 1, turn)], "resolution": (2, 1)}, {})
            for turn in range(2, 9)
        ],
    ],
)
def test_parts_give_what_the_whole_gives(save, monkeypatch, stack, options, keys):
    tifffile.imwrite(path := save("k.tif"), stack, **options)
    with monkeypatch.context() as patch:
        patch.setattr(limits, "SERIAL_VALUES", K[0].size)
        parts = opened(path, **keys)
    monkeypatch.setattr(tiff, "_in_parts", lambda *_: None)
    whole = opened(path, **keys)
    assert whole.serial and not parts.serial
    assert np.array_equal(values(parts), values(whole))
    assert vars(parts) | {"data": None, "serial": True} == vars(whole) | {"data": None}


def test_pages_that_were_written_one_by_one(save):
    with tifffile.TiffWriter(path := save("k.tif")) as file:
        for number, page in enumerate(SHOWN):
            file.write(page, compression=[None, "lzw"][number % 2])
    field = opened(path)
    assert not field.serial and np.array_equal(values(field), K.ravel())


def test_an_imagej_stack_above_4_gb(tmp_path):
    shape, path = (1100, 2000, 2000), tmp_path / "k.tif"
    stack = tifffile.memmap(path, shape=shape, dtype="u1", imagej=True, truncate=True, **ZYX)
    stack[-1, 0, -1] = 7  # The rest of the file is a hole.
    stack.flush()
    cells = np.array([0, stack.size - 2, stack.size - 1])
    assert opened(path).take(MPI.COMM_SELF, cells).tolist() == [0, 0, 7]
    path.unlink()


def test_the_limit_holds_for_what_is_read_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SERIAL_VALUES", K[0].size)
    tifffile.imwrite(tmp_path / "red.tif", SHOWN, colormap=GREYS * np.uint16([[1], [0], [0]]))
    tifffile.imwrite(tmp_path / "wide.tif", np.tile(SHOWN, 2))
    for path in (tmp_path / "red.tif", tmp_path / "wide.tif", write_folder(tmp_path / "a", ".pgm")):
        with pytest.raises(InputError, match="the limit for its format"):
            opened(path)
    folder = write_folder(tmp_path / "b", ".png")
    assert np.array_equal(values(opened(folder)), K.ravel())
    Image.fromarray(K[0, 1:]).save(folder / "s4.png")
    with pytest.raises(InputError, match="s4.png is a stack, or has another size than s0.png"):
        opened(folder)


@pytest.mark.parametrize("options", [{}, {"truncate": True}, {"compression": "zlib"}])
def test_a_cut_stack_is_refused_whichever_layer_is_used(save, options):
    tifffile.imwrite(path := save("k.tif"), np.tile(SHOWN, (1, 8, 8)), **options)
    with pytest.raises(InputError, match="cut short"):
        opened(save("cut.tif", path.read_bytes()[: path.stat().st_size * 9 // 10]), layer=1)


ON_RANKS = """
from pathlib import Path
import numpy as np, tifffile
from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import MeshSection
from hpc_mcgms.io.readers.arrays import share
from hpc_mcgms.io.readers.fields import open_field
from hpc_mcgms.io.readers.formats import slices, tiff_pages
from hpc_mcgms.io.readers.protocols import Expected

def counted(owner, name, calls):
    function = getattr(owner, name)
    def count(*arguments, **options):
        calls.append(arguments)
        return function(*arguments, **options)
    setattr(owner, name, count)

pages, files, parsed = [], [], []
counted(tiff_pages.Pages, "decode", pages)
counted(slices, "read_picture", files)
counted(tifffile.TiffFile, "__init__", parsed)
mine = np.array(share(comm, 240))

def read(name, parts, **keys):
    try:
        field = open_field(comm, MeshSection(file=name, **keys), "mesh", Expected())
        files.clear(), parsed.clear()
        found = np.concatenate([field.take(comm, part) for part in parts]).tolist()
    except InputError as error:
        found = str(error)
    decoded = [call[1] for call in pages] + [int(call[0].stem[1:]) for call in files]
    pages.clear()
    return comm.allgather([found, decoded, len(parsed)])

chunks = np.array_split(mine, 7)
answer = {name: read(name, chunks) for name in map(str, Path().iterdir()) if "bad" not in name}
answer["backwards"] = read("zlib.tif", [mine[::-1]])
answer["idle"] = read("zlib.tif", [mine[: 0 if comm.rank else 1]])
answer["auto"] = read("zlib.tif", chunks, threshold="auto")
answer["bad"] = [read("bad.tif", chunks), read("bad.tif", chunks, threshold="auto")]
answer["bad"].append(read("bad", chunks))
"""


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_each_rank_decodes_its_own_pages_once(mpi_script, tmp_path, monkeypatch, ranks):
    monkeypatch.chdir(tmp_path)
    good = {
        "zlib.tif": {"compression": "zlib"},
        "imagej.tif": {"imagej": True, "truncate": True, **ZYX},
        "ome.tif": {"ome": True, "bigtiff": True, **ZYX},
    }
    for name, options in (good | {"bad.tif": good["zlib.tif"]}).items():
        tifffile.imwrite(name, SHOWN, **options)
    spoil(tmp_path / "bad.tif", 5)
    write_folder(tmp_path / "png", ".png")
    write_folder(tmp_path / "tif", ".tif")
    last = write_folder(tmp_path / "bad", ".png") / "s5.png"
    last.write_bytes(last.read_bytes()[:60])
    answer = mpi_script(ON_RANKS, ranks=ranks, cwd=tmp_path, timeout=60)

    shares = K.reshape(ranks, -1)
    own = np.arange(len(K)).reshape(ranks, -1).tolist()
    for name in [*good, "png", "tif"]:
        found, decoded, parsed = map(list, zip(*answer[name], strict=True))
        assert found == shares.tolist() and decoded == own
        assert name not in good or parsed == [1] * ranks
    assert [row[:2] for row in answer["backwards"]] == [
        [share[::-1].tolist(), pages] for share, pages in zip(shares, own, strict=True)
    ]
    assert [decoded for _, decoded, _ in answer["idle"]] == [[0]] + [[]] * (ranks - 1)
    assert [found for found, _, _ in answer["auto"]] == (shares > 120).tolist()
    assert [sorted(set(decoded)) for _, decoded, _ in answer["auto"]] == own
    for name, rows in zip(["bad.tif", "bad.tif", "bad"], answer["bad"], strict=True):
        with pytest.raises(InputError, match=r"Cannot read .*(bad.tif|s5.png).*damaged") as alone:
            values(opened(name))
        assert {message for message, _, _ in rows} == {str(alone.value)}


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (2, 0, 1)])
@pytest.mark.parametrize("backwards", [(), (0, 2), (1,)])
def test_gather_from_a_turned_array(save, monkeypatch, order, backwards):
    monkeypatch.setattr(arrays, "_SLAB", 100)
    monkeypatch.setattr(arrays, "_PIECE", 7)
    with h5py.File(path := save("k.h5"), "w") as file:
        file["k"], file["flat"] = K, K.ravel()
    view = np.flip(K, backwards).transpose(order).ravel()
    every, some = np.arange(K.size), np.random.default_rng(1).integers(K.size, size=30)
    for base in (K, K.ravel(), arrays.open_hdf5(path, "k"), arrays.open_hdf5(path, "flat")):
        turned = arrays.Turned(base, K.shape, order, backwards)
        for flat in (every, every[50:170], every[::-1], some, np.sort(some).astype("i4"), some[:0]):
            assert np.array_equal(arrays.gather(turned, flat), view[flat])


def test_berea(shared, tmp_path):
    if not (archive := shared / "data/rock/berea.zip").exists():
        pytest.skip("the scan is not among the public data")
    with zipfile.ZipFile(archive) as file:
        path = file.extract("berea.tif", tmp_path)
    field, cells = opened(path), np.arange(30_000_000, 33_000_000)
    assert field.shape == (400, 400, 400) and not field.serial
    assert np.array_equal(
        field.take(MPI.COMM_SELF, cells), tifffile.imread(path)[:, ::-1].ravel()[cells]
    )
