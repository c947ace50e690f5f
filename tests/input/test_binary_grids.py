"""EGRID, INIT, GDFILE, IMPORT and ROFF give what their text decks give."""

import numpy as np
import pytest
import resfo
import roffio
from grids import SeededGrid
from mpi4py import MPI
from reservoirs import RandomReservoir, array, deck_cells, transmissibilities

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import CellValues, MeshSection
from hpc_mcgms.io.media.load import load_medium


@pytest.fixture
def medium():
    """A deck gives its own permeability, unless the coefficient has some keys."""

    def load(mesh, **coefficient):
        return load_medium(MeshSection(**mesh), CellValues(**coefficient), None, MPI.COMM_SELF)[0]

    return load


@pytest.fixture
def save(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def grid():
    """Faulted, with inactive cells, and near the origin, since these formats keep seven digits."""
    grid = SeededGrid(2, "faulted")
    grid.pillars -= [450000, 7300000, 2000]
    grid.depths -= 2000
    grid.active[1, 2] = False
    grid.kappa = grid.rock()
    return grid


def write_egrid(path, grid, more=(), **options):
    head = np.zeros(100, np.int32)
    head[:4] = 1, *grid.shape[::-1]
    arrays = {"GRIDUNIT": np.array([b"FEET    ", b"        "]), "GRIDHEAD": head}
    arrays |= {"COORD": grid.pillars.astype("f4"), "ZCORN": grid.depths.astype("f4")}
    arrays |= {"ACTNUM": grid.active.astype(np.int32), **dict(more)}
    resfo.write(path, [(name.ljust(8), a.ravel()) for name, a in arrays.items()], **options)
    return path


def write_init(path, grid, **options):
    head = np.zeros(411, np.int32)
    head[2], head[8:12] = 2, (*grid.shape[::-1], grid.active.sum())
    arrays = {"INTEHEAD": head, "PORV": grid.active.astype("f4")}
    arrays |= {"PERMX": grid.kappa[grid.active].astype("f4")}
    arrays |= {"SATNUM": 1 + np.arange(grid.active.sum(), dtype=np.int32) % 2}
    resfo.write(path, [(name.ljust(8), a.ravel()) for name, a in arrays.items()], **options)
    return path


def write_roff(path, grid, with_grid=True, **options):
    """Every node has eight values, or four where the layers touch."""
    nz, ny, nx = grid.shape
    tags = [("filedata", {"filetype": "grid"}), ("dimensions", {"nX": nx, "nY": ny, "nZ": nz})]
    if with_grid:
        offset = np.array([10.0, 20, 30])
        padded = np.pad(grid.depths.reshape(2 * nz, 2 * ny, 2 * nx), 1, "edge")[::-1]
        nodes = padded.reshape(nz + 1, 2, ny + 1, 2, nx + 1, 2).transpose(4, 2, 0, 1, 3, 5)
        nodes = nodes.reshape(-1, 8)
        splits = np.where(np.arange(len(nodes)) % 2, 4, 8).astype(np.uint8)
        splits[np.ptp(nodes, axis=1) == 0] = 1
        lines = grid.pillars.swapaxes(0, 1)[:, :, ::-1] * [1, 1, -1]
        tags += [
            ("translate", dict(zip(("xoffset", "yoffset", "zoffset"), offset, strict=True))),
            ("scale", {"xscale": 1.0, "yscale": 1.0, "zscale": -1.0}),
            ("cornerLines", {"data": (lines - offset).astype("f4").ravel()}),
            (
                "zvalues",
                {
                    "splitEnz": splits.tobytes(),
                    "data": (-nodes[np.arange(8) < splits[:, None]] - offset[2]).astype("f4"),
                },
            ),
            ("active", {"data": grid.active[::-1].T.tobytes()}),
        ]
    kappa = np.where(grid.active, grid.kappa, -999)[::-1].T.astype("f4").ravel()
    tags += [("parameter", {"name": name, "data": kappa}) for name in ("PERMX", "klogh")]
    roffio.write(path, tags, **options)
    return path


@pytest.fixture
def agree(grid, save, medium):
    def check(mesh):
        text = medium({"file": save("text.grdecl", grid.text(grid.kappa))})
        assert np.array_equal(mesh.cell_ids, text.cell_ids)
        assert mesh.cell_data["kappa"] == pytest.approx(text.cell_data["kappa"], rel=1e-6)
        assert mesh.cell_data["corners"] == pytest.approx(text.cell_data["corners"], abs=1e-4)

    return check


@pytest.mark.parametrize(
    ("suffixes", "form"),
    [((".EGRID", ".INIT"), "UNFORMATTED"), ((".fegrid", ".finit"), "FORMATTED")],
)
def test_egrid_and_init_complete_each_other(grid, tmp_path, medium, agree, caplog, suffixes, form):
    form = {"fileformat": resfo.Format[form]}
    egrid = write_egrid(tmp_path / f"A{suffixes[0]}", grid, **form)
    init = write_init(tmp_path / f"A{suffixes[1]}", grid, **form)
    for mesh in (medium({"file": egrid}), medium({"file": init}), medium({}, file=init)):
        agree(mesh)
    agree(mesh := medium({"file": egrid}, file=init.rename(tmp_path / f"other{suffixes[1]}")))
    assert mesh.coarse.units[:2] == ("FEET", "FIELD")
    assert "WARNING" not in caplog.text


def test_an_init_s_labels_name_regions(grid, tmp_path, medium):
    egrid, init = write_egrid(tmp_path / "A.EGRID", grid), write_init(tmp_path / "A.INIT", grid)
    mesh = medium({"file": egrid}, file=init, keyword="SATNUM", regions={1: 5.0, 2: 7.0})
    places = np.cumsum(grid.active)[deck_cells(mesh)] - 1
    assert np.array_equal(mesh.cell_data["kappa"], 5 + 2 * (places % 2))


@pytest.mark.parametrize("name", ["'grids/A.EGRID'", "'grids/A'"])
def test_a_deck_names_binary_files(grid, tmp_path, save, medium, agree, name):
    (tmp_path / "grids").mkdir()
    write_egrid(tmp_path / "grids/A.EGRID", grid)
    resfo.write(tmp_path / "k.bin", [("PERMX   ", grid.kappa.ravel())])
    text = "RUNSPEC\nDIMENS\n {} {} {} /\nGRID\n".format(*grid.shape[::-1])
    agree(
        medium({"file": save("d.DATA", f"{text}GDFILE\n {name} /\nIMPORT\n 'k.bin' /\nPINCH\n/\n")})
    )


@pytest.mark.parametrize("form", ["BINARY", "ASCII"])
def test_roff(grid, tmp_path, medium, agree, form):
    form = {"roff_format": roffio.Format[form]}
    both = write_roff(tmp_path / "grid.roff", grid, **form)
    values = write_roff(tmp_path / "k.roff", grid, with_grid=False, **form)
    agree(medium({"file": both}))
    agree(medium({"file": both}, file=values, keyword="KLOGH"))
    box = medium({"cells": grid.shape[::-1], "size": [3, 2, 1]}, file=values)
    assert box.cell_data["kappa"] == pytest.approx(grid.kappa[::-1][grid.active[::-1]], rel=1e-6)


def test_a_simulator_s_files_hold_all_its_multipliers(tmp_path, medium, simulate):
    """Faults, regions, edits, pinch-outs and NNC are known there only by the transmissibilities."""
    paths = [RandomReservoir(seed, tmp_path).path for seed in range(12)]
    simulate(paths)
    paths = [path for path in paths if path.with_suffix(".INIT").exists()]
    assert len(paths) >= 10
    errors = []
    for path in paths:
        meshes = [medium({"file": file}) for file in (path, path.with_suffix(".EGRID"))]
        assert np.array_equal(*(mesh.cell_ids for mesh in meshes))
        text, binary = (
            {
                pair: value * mesh.coarse.units.darcy
                for pair, value in transmissibilities(mesh).items()
            }
            for mesh in meshes
        )
        floor = 1e-3 * np.median(list(text.values()))
        errors += [
            abs(binary.get(p, 0) - text.get(p, 0)) / (text.get(p, 0) + floor) for p in text | binary
        ]
    assert np.mean(np.less(errors, 0.01)) > 0.995


def test_faults_are_named(grid, tmp_path, save, medium):
    egrid = write_egrid(tmp_path / "A.EGRID", grid)
    dual = np.eye(100, dtype=np.int32)[5]
    roff = write_roff(tmp_path / "k.roff", grid)
    for path, message in [
        (egrid, "no INIT of the same name"),
        (write_egrid(tmp_path / "B.EGRID", grid, {"LGR": np.array([b"A       "])}), "refinement"),
        (write_egrid(tmp_path / "C.EGRID", grid, {"FILEHEAD": dual}), "DUALPORO"),
        (save("D.EGRID", egrid.read_bytes()[:900]), "cut short"),
        (save("E.EGRID", array("PERMX", [1])), "EGRID file"),
        (save("F.roff", roff.read_bytes()[:-300]), "cut short"),
        (save("G.DATA", "GDFILE\n 'none' /\n"), "none does not exist"),
    ]:
        with pytest.raises(InputError, match=message):
            medium({"file": path})
