"""MetaImage, NRRD, Avizo, and the other headers of raw voxels."""

import bz2
import gzip
import zlib

import numpy as np
import pytest
import tifffile
from mpi4py import MPI
from scan_files import BYTES, ROCK, K, amira, mhd, nrrd, run_lengths

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case import load_case
from hpc_mcgms.io.media.load import load_pores
from hpc_mcgms.io.readers.volumes import values

BIG, TEXT = (K * 300).astype(">u2").tobytes(), " ".join(map(str, K.ravel())).encode()
SLICES = {f"s{z + 1:02}.raw": K[z].astype("u1").tobytes() for z in range(5)}
BOX = 'Units { Coordinates "µm" }\nBoundingBox 1 11 0 9 -4 12,\nCoordType "uniform"'
QVIS = "ObjectFileName: k.raw\nTaggedFileName: ---\nResolution: 6 4 5\nSliceThickness: 2 3 4\nFormat: {}\n"
VGI = """{volume1}
[representation]
size = 6 4 5
datatype = unsigned integer
bitsperelement = 16
[file1]
SkipHeader = 8
FileFormat = raw
Size = 6 4 5
Name = D:\\scans\\K.vol
Datatype = float
BitsPerElement = 32
{volumeprimitive1}
[section1]
name = section [0]
[geometry]
resolution = 0.002 0.003 0.004
unit = mm
"""
PYHST = "! PyHST_SLAVE VOLUME INFO FILE\nNUM_X =  6\nNUM_Y =  4\nNUM_Z =  5\nvoxelSize =  0.65\nBYTEORDER = HIGHBYTEFIRST\n"


@pytest.fixture
def write(tmp_path):
    """write({name: content, ...}) gives the path of the first."""

    def run(files):
        for name, content in files.items():
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / next(iter(files))

    return run


LAYOUTS = {
    "mhd": {"k.mhd": mhd(), "k.raw": BYTES},
    "mhd zraw": {"k.mhd": mhd("k.zraw", CompressedData=True), "k.zraw": zlib.compress(BYTES)},
    "mhd gz": {"k.mhd": mhd("k.raw.gz"), "k.raw.gz": gzip.compress(BYTES[:9]) + gzip.compress(BYTES[9:])},
    "mhd gzipped since": {"k.mhd": mhd(), "k.raw.gz": gzip.compress(BYTES)},
    "mhd unpacked since": {"k.mhd": mhd("k.raw.gz", CompressedData=True), "k.raw": BYTES},
    "mhd skip": {"k.mhd": mhd(HeaderSize=7), "k.raw": b"header!" + BYTES},
    "mhd at the end": {"k.mhd": mhd(HeaderSize=-1), "k.raw": b"any header" + BYTES},
    "mhd text": {"k.mhd": mhd("k.dat"), "k.dat": TEXT},
    "mhd list": {"k.mhd": mhd("LIST 2D") + "\n".join(SLICES)} | SLICES,
    "mhd series": {"k.mhd": mhd("s%02d.raw 1 5 1")} | SLICES,
    "mhd from Windows": {"k.MHD": mhd("C:\\my data\\K.RAW").replace("\n", "\r\n").encode("utf-16"), "k.raw": BYTES},
    "mha": {"k.mha": mhd("LOCAL").encode() + BYTES},
    "mha zlib": {"k.mha": mhd("LOCAL", CompressedData=True).encode() + zlib.compress(BYTES)},
    "mha text": {"k.mha": mhd("LOCAL", BinaryData=False).encode() + TEXT},
    "nrrd": {"k.nrrd": nrrd().encode() + BYTES},
    "nrrd gzip": {"k.nrrd": nrrd(encoding="gz", byte_skip=3).encode() + gzip.compress(b"abc" + BYTES) + b"\n"},
    "nrrd bzip2": {"k.nrrd": nrrd(encoding="bzip2").encode() + bz2.compress(BYTES)},
    "nrrd ascii": {"k.nrrd": nrrd(encoding="ASCII").encode() + TEXT},
    "nrrd hex": {"k.nrrd": nrrd(encoding="hex") + BYTES.hex("\n", 30)},
    "nhdr skips": {"k.nhdr": nrrd(line_skip=2, byte_skip=1, datafile="./k.raw"), "k.raw": b"a\nb\nc" + BYTES},
    "nhdr series": {"k.nhdr": nrrd(data_file="s%02d.raw 1 5 1")} | SLICES,
    "nhdr list": {"k.nhdr": nrrd(data_file="LIST")[:-1] + "\n".join(SLICES)} | SLICES,
    "am": {"k.am": amira([("byte Data", BYTES, "")])},
    "am zip": {"k.am": amira([("byte Data", BYTES, "HxZip")])},
    "am rle": {"k.am": amira([("byte Labels", BYTES, "HxByteRLE")])},
    "am ascii": {"k.am": amira([("byte Labels", TEXT, ""), ("byte Other", b"0 " * 120, "")], "ASCII")},
    "am second": {"k.am": amira([("byte Other", b"\n@2\n" * 30, ""), ("byte Labels", BYTES, "HxZip")])},
    "am big": {"k.am": amira([("float Data", K.astype(">f4").tobytes(), "")], "3D BINARY")},
    "dat": {"k.dat": QVIS.format("USHORT"), "k.raw": K.astype("<u2").tobytes()},
    "vgi": {"k.vgi": VGI, "k.vol": bytes(8) + K.astype("<f4").tobytes()},
    "info": {"k.vol.info": PYHST, "k.vol": K.astype(">f4").tobytes()},
    "note": {"k.txt": "Sample: A\nwidth: 6\nheight: 4\nslices: 5\n", "k.raw": BYTES},
}  # fmt: skip


@pytest.mark.parametrize("files", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_gives_the_values(write, grid, caplog, files):
    path = write(files)
    assert np.array_equal(grid({}, file=path), K)
    if len(files) == 2 and "k.dat" not in list(files)[1:]:  # The raw file finds its header.
        assert np.array_equal(grid({}, file=path.with_name(list(files)[1])), K)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_byte_order_channels_and_scale(write, grid):
    header = mhd(ElementType="MET_USHORT", ElementByteOrderMSB=True)
    assert np.array_equal(grid({}, file=write({"k.mhd": header, "k.raw": BIG})), K * 300)
    header = nrrd(type="unsigned short", endian="big")
    assert np.array_equal(grid({}, file=write({"k.nrrd": header.encode() + BIG})), K * 300)
    tensor = np.stack([K, 2 * K, 3 * K], axis=-1).astype("<f4")
    header = mhd(
        ElementType="MET_FLOAT", ElementNumberOfChannels=3, ElementToIntensityFunctionSlope=2
    )
    path = write({"k.mhd": header, "k.raw": tensor.tobytes()})
    assert np.array_equal(grid({}, file=path), 2 * tensor)
    for sizes, kinds, stored in [
        ("3 6 4 5", "vector domain domain domain", tensor),
        ("6 4 5 3", "space space space list", np.moveaxis(tensor, -1, 0)),
    ]:
        header = nrrd(type="float", dimension=4, sizes=sizes, kinds=kinds)
        path = write({"k.nrrd": header.encode() + stored.tobytes()})
        assert np.array_equal(grid({}, file=path), tensor)
        assert np.array_equal(grid({}, file=path, column=1), 2 * K)


RAW = ROCK.tobytes()
SIZES = {
    "spacing before size": ({"k.mhd": mhd(ElementSpacing="2 3 4", ElementSize="9 9 9", DistanceUnits="um")}, None),
    "pnextract's unit": ({"k.mhd": mhd(ElementSize="2. 3. 4.  // voxel", Unit="1e-6")}, None),
    "a locale": ({"k.mhd": mhd(ElementSpacing="0,002 0,003 0,004", DistanceUnits="mm")}, None),
    "no unit, um": ({"k.mhd": mhd(ElementSpacing="2 3 4")}, "um"),
    "no unit, mm": ({"k.mhd": mhd(ElementSpacing="0.002 0.003 0.004")}, "mm"),
    "no unit, m": ({"k.mhd": mhd(ElementSpacing="2e-6 3e-6 4e-6")}, "m"),
    "the name's unit": ({"k_2um.mhd": mhd(ElementSpacing="2000 3000 4000")}, None),
    "spacings": ({"k.nhdr": nrrd(spacings="2 3 0.004", units='"um" "microns" "mm"', data_file="k.raw")}, None),
    "mins and maxs": ({"k.nhdr": nrrd(axis_mins="0 0 1", axis_maxs="12 12 17", centers="cell cell node", units='"um" "um" "um"', data_file="k.raw")}, None),
    "directions": ({"k.nhdr": nrrd(space_directions="(2, 0, 0) (0,3,0) (0,0,4)", space_units='"um" "um" "um"', data_file="k.raw")}, None),
    "am": ({"k.am": amira([("byte Labels", RAW, "")], parameters=BOX)}, None),
    "dat": ({"k.dat": QVIS.format("UCHAR")}, "um"),
    "vgi": ({"k.vgi": VGI, "K.vol": bytes(8) + ROCK.astype("<f4").tobytes()}, None),
    "note": ({"k.info": "nx = 6\nny = 4\nnz = 5\nVoxel size (um) = 2 3 4\n"}, None),
}  # fmt: skip


@pytest.mark.parametrize(("files", "assumed"), SIZES.values(), ids=SIZES)
def test_the_voxel_size_of_a_scan(write, medium, caplog, files, assumed):
    section = {"file": write(files | {"k.raw": RAW}), "pore": 0}
    mesh = medium(section)
    assert np.ptp(mesh.bounds, axis=0) == pytest.approx([12e-6, 12e-6, 20e-6], rel=1e-9, abs=0)
    assert mesh.cell_count == (ROCK == 0).sum()
    assert (
        (f"is taken to be {assumed}." in caplog.text) if assumed else "unit, w" not in caplog.text
    )
    caplog.clear()
    assert medium(section | {"pixel_size": 2}).bounds[1].tolist() == [12, 8, 10]
    assert "unit" not in caplog.text


def test_lengths_without_a_unit_stay_for_a_coefficient_and_1_is_no_size(write, box):
    path = write({"k.mhd": mhd(ElementSpacing="10 10 2", Offset="105 5 1"), "k.raw": BYTES})
    assert box({}, file=path) == [100, 0, 0, 160, 40, 10]
    path = write({"k.mhd": mhd(ElementSpacing="1 1 1"), "k.raw": RAW})
    assert box({"file": path, "pore": 0}) == [0, 0, 0, 1, 4 / 6, 5 / 6]
    path = write({"k.vol": ROCK.astype(">f4").tobytes(), "k.vol.info": PYHST})
    assert box({"file": path, "pore": 0}) == [0, 0, 0, 3.9e-6, 2.6e-6, 3.25e-6]


def test_length_unit_is_that_of_a_header_without_one(write, caplog):
    path = write({"k.mhd": mhd(ElementSpacing="0.5 0.5 1"), "k.raw": RAW})
    table = {"problem": "stokes", "length_unit": "mm", "mesh": {"file": path, "pore": 0}}
    mesh = load_pores(load_case(table, MPI.COMM_SELF).mesh, MPI.COMM_SELF)
    assert mesh.bounds[1].tolist() == [3, 2, 5] and "without a unit" not in caplog.text


def test_axes_are_turned_as_the_header_says(write, grid, box, caplog):
    turned = K.transpose(0, 2, 1)[:, :, ::-1]  # The file's first axis is y, and its second -x.
    header = nrrd(space_directions="(0,2,0) (-3,0,0) (0,0,4)", space_origin="(10.5,1,2)")
    paths = [write({"k.nrrd": header.encode() + BYTES})]
    header = mhd(TransformMatrix="0 1 0 -1 0 0 0 0 1", ElementSpacing="2 3 4", Offset="10.5 1 2")
    paths.append(write({"k.mhd": header, "k.raw": BYTES}))
    for path in paths:
        assert np.array_equal(grid({}, file=path), turned)
        assert box({}, file=path) == [0, 0, 0, 12, 12, 20]
    path = write({"k.mhd": mhd(TransformMatrix="0.8 0.6 0 -0.6 0.8 0 0 0 1")})
    assert np.array_equal(grid({}, file=path), K) and "askew" in caplog.text


def test_a_2d_image(write, grid):
    path = write({"k.mhd": mhd(NDims=2, DimSize="6 4"), "k.raw": BYTES[:24]})
    assert np.array_equal(grid({}, file=path), K[0])


def test_pnextracts_header_may_name_a_tiff_and_end_with_commands(write, medium, caplog):
    path = write({"k.mhd": mhd("k.tif", ElementSize="2 2 2") + "\n#direction z\nthreshold 0 0\n"})
    tifffile.imwrite(path.with_suffix(".tif"), ROCK, photometric="minisblack")
    mesh = medium({"file": path, "pore": 0})
    assert mesh.cell_count == (ROCK == 0).sum()
    assert np.ptp(mesh.bounds, axis=0) == pytest.approx([12e-6, 8e-6, 10e-6], rel=1e-9, abs=0)
    assert "(threshold), which are not applied" in caplog.text


@pytest.mark.parametrize(
    "materials",
    [
        "Materials {\n Exterior {\n Id 1\n }\n Grain {\n Id 7,\n Color 1 0 0\n }\n}",
        'Materials {\n { Id 1, Name "Grain" }\n { Id 0, Name "Exterior" }\n}',
    ],
)
def test_avizos_materials_name_the_labels(write, medium, materials):
    history = 'HistoryLog { State "BoundingBox 0 1 0 1 0 1 }", BoundingBox 0 1 0 1 0 1 }\n'
    content = amira(
        [("byte Labels", RAW, "HxByteRLE")], parameters=f"{materials}\n{BOX}\n{history}"
    )
    mesh = medium({"file": write({"k.am": content}), "pore": "Grain"})
    assert mesh.cell_count == ROCK.sum()
    assert mesh.bounds.ravel() * 1e6 == pytest.approx([0, -1.5, -6, 12, 10.5, 14])


def test_run_lengths_across_chunks(monkeypatch):
    random = np.random.default_rng(1)
    runs = random.choice([1, 1, 1, 1, 2, 127, 128, 300], 2000)
    content = np.repeat(random.integers(0, 256, 2000, np.uint8), runs).tobytes() + bytes(range(256))
    monkeypatch.setattr(values, "_CHUNK", 8 * 50)
    assert b"".join(values._run_lengths(run_lengths(content))) == content


REFUSED = {
    "not in": {"k.mhd": mhd()},
    "119 bytes.*6 x 4 x 5.*cut short": {"k.mhd": mhd(), "k.raw": BYTES[:-1]},
    "Check the type: 2 byte": {"k.mhd": mhd(), "k.raw": BIG},
    "HeaderSize = 17": {"k.mhd": mhd(), "k.raw": bytes(17) + BYTES},
    "DimSize is '6 4'": {"k.mhd": mhd(DimSize="6 4")},
    "DimSize is '6 0 5'": {"k.mhd": mhd(DimSize="6 0 5")},
    "ElementSpacing is '1 0 1'": {"k.mhd": mhd(ElementSpacing="1 0 1")},
    "MET_STRING.*MET_UCHAR": {"k.mhd": mhd(ElementType="MET_STRING")},
    "does not give DimSize": {"k.mhd": "ObjectType = Tube\n"},
    "time frames": {"k.mhd": mhd(NDims=4, DimSize="6 2 2 5"), "k.raw": BYTES},
    "right angles": {"k.mhd": mhd(TransformMatrix="1 0 0 1 1 0 0 0 1"), "k.raw": BYTES},
    "colours": {"k.mhd": mhd(ElementNumberOfChannels=3), "k.raw": BYTES * 3},
    "4 files for 5 slices": {"k.mhd": mhd("s%02d.raw 1 4 1")} | SLICES,
    "unpacks to more": {"k.mha": mhd("LOCAL", CompressedData=True).encode() + zlib.compress(bytes(2**22))},
    "end too early": {"k.nrrd": nrrd(encoding="gzip").encode() + gzip.compress(BYTES)[:-9]},
    "holds 119 values": {"k.nrrd": nrrd(encoding="text").encode() + TEXT.rpartition(b" ")[0]},
    "does not start with NRRD": {"k.nrrd": mhd()},
    "zrl.*raw, gzip, ascii, hex": {"k.nrrd": nrrd(encoding="zrl")},
    "its header gives.*cut short": {"k.am": amira([("byte Data", BYTES, "")])[:-9]},
    "keyword to one of: A, B": {"k.am": amira([("byte A", BYTES, ""), ("byte B", BYTES, "")])},
    "uniform": {"k.am": amira([("byte A", BYTES, "")], parameters='CoordType "stacked"')},
    "no lattice": {"k.am": "# AmiraMesh 3D ASCII 2.0\nnNodes 4\n"},
    "different shapes": {"k.raw": BYTES, "k.mhd": mhd(), "k.dat": QVIS.format("UCHAR").replace("6 4", "4 6")},
}  # fmt: skip


@pytest.mark.parametrize(("cause", "files"), REFUSED.items(), ids=REFUSED)
def test_what_is_refused(write, grid, cause, files):
    with pytest.raises(InputError, match=cause):
        grid({}, file=write(files))
