"""A coarse deck conducts as its fine one does: read again, and in OPM Flow."""

import numpy as np
import pytest
from grids import KINDS, SeededGrid
from mpi4py import MPI
from reservoirs import FLUIDS, RandomReservoir, array, by_flow, records, transmissibilities

import hpc_mcgms
from hpc_mcgms.io.case.common import CellValues, MeshSection
from hpc_mcgms.io.media.load import load_medium
from hpc_mcgms.io.readers.grdecl import Deck

BOX = "DIMENS\n 8 6 4 /\nDXV\n 8*10 /\nDYV\n 6*10 /\nDZV\n 4*2 /\nPORO\n 192*0.2 /\n"


def upscale(path, blocks, folder=None, **tables):
    case = {"mesh": {"file": path}, "coarse": {"blocks": blocks}, "output": {"bounds": False}}
    return hpc_mcgms.upscale(case | tables, MPI.COMM_SELF, folder, overwrite=True).summary


@pytest.fixture
def coarsen(tmp_path):
    def run(text, blocks, **tables):
        (tmp_path / "fine.grdecl").write_text(text)
        summary = upscale(tmp_path / "fine.grdecl", blocks, tmp_path / "o", **tables)
        return summary, tmp_path / "o/effective.grdecl"

    return run


def flux(path, inlet, outlet):
    case = {"mesh": {"file": path}, "discretisation": "volumes", "basis": {"tolerance": 1e-4}}
    case |= {"coarse": {"blocks": [1, 1, 1]}, "output": {"bounds": False}}
    case["boundary"] = {inlet: {"dirichlet": 1}, outlet: {"dirichlet": 0}}
    return hpc_mcgms.run(case, MPI.COMM_SELF).summary["boundary_flux"][inlet]


@pytest.mark.parametrize("seed", range(24))
def test_read_again_it_has_the_fine_permeability(coarsen, seed):
    grid = SeededGrid(seed)
    rock = grid.rock()
    keys = {"upscale": {"boundary": "periodic" if seed % 4 == 3 else "sealed"}}
    fine, deck = coarsen(grid.text(rock, rock / 2, rock / 10), grid.blocks, **keys)
    again = upscale(deck, [1, 1, 1])["directional_permeability"]
    assert again == pytest.approx(fine["directional_permeability"], rel=0.01)
    assert fine["coarse_deck"]["conductance"] == pytest.approx([1] * 3, abs=0.01)


@pytest.mark.parametrize("kind", ["twisted", "pinched"])
def test_the_flows_between_blocks_need_little_adjustment(coarsen, kind):
    """In channelled rock, permeabilities alone are further off."""
    misses = []
    for seed in range(4):
        grid = SeededGrid(seed, kind, (6, 12, 12))
        found = coarsen(grid.text(grid.rock(2.0)), [4, 4, 2])[0]["coarse_deck"]
        misses.append(abs(np.log([found["unadjusted"], found["by_permeability"]])))
    unadjusted, by_permeability = np.mean(misses, axis=(0, 2))
    assert unadjusted < min(0.1, by_permeability / 1.5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_on_it_has_the_fine_flux(coarsen, tmp_path, kind):
    grid = SeededGrid(7, kind, (6, 12, 12))
    grid.active[:, 5] = grid.active[:, :, 4] = True  # A ragged field touches each side.
    _, deck = coarsen(grid.text(grid.rock()), grid.blocks, discretisation="volumes")
    for sides in (("left", "right"), ("front", "back"), ("top", "bottom")):
        assert flux(deck, *sides) == pytest.approx(flux(tmp_path / "fine.grdecl", *sides), rel=0.01)


def test_a_block_at_a_ragged_edge_keeps_its_rock_and_its_neighbour(coarsen):
    """The first block lacks a corner. A quarter of the face between the two is closed."""
    active = np.ones((1, 4, 8), int)
    active[0, 0, :4] = 0
    text = "DIMENS\n 8 4 1 /\nDXV\n 8*10 /\nDYV\n 4*10 /\nDZV\n 5 /\nPORO\n 32*0.2 /\n"
    _, deck = coarsen(text + "PERMX\n 32*100 /\n" + array("ACTNUM", active), [2, 1, 1])
    mesh = load_medium(MeshSection(file=deck), CellValues(), [2, 1, 1], MPI.COMM_SELF)[0]
    assert mesh.cell_data["kappa"] == pytest.approx([100, 100])
    assert transmissibilities(mesh)[0, 1] == pytest.approx(100 * 30 * 5 / 40, rel=0.1)
    assert (mesh.coarse.porosity * mesh.coarse.volumes).ravel() == pytest.approx([1200, 1600])


@pytest.mark.parametrize("seed", range(4))
def test_a_well_anywhere_in_a_ragged_field_stays_open(coarsen, tmp_path, seed):
    """OPM shuts a well whose cells are inactive or have no permeability."""
    opm = {
        name: pytest.importorskip(f"opm.io.{name}") for name in ("parser", "ecl_state", "schedule")
    }
    grid = SeededGrid(seed, "ragged", (4, 16, 16))
    grid.active &= grid.rng.random(grid.shape) > 0.2
    _, deck = coarsen(grid.text(grid.rock()), [4, 4, 2])
    rock = (grid.active & np.ptp(grid.depths, axis=1).any(axis=(2, 4))).reshape(2, 2, 4, 4, 4, 4)
    wells = [
        (f"W{k}{j}{i}", i + 1, j + 1, k + 1) for k, j, i in np.argwhere(rock.any(axis=(1, 3, 5)))
    ]
    text = f"RUNSPEC\nDIMENS\n 4 4 2 /\nOIL\nWATER\nWELLDIMS\n 40 2 1 40 /\nINCLUDE\n '{deck}' /\n"
    text += "SCHEDULE\n" + records(
        "WELSPECS", [(w, "G", i, j, 2000, "OIL") for w, i, j, _ in wells]
    )
    text += records("COMPDAT", [(w, i, j, k, k, "OPEN 2* 0.2") for w, i, j, k in wells])
    parsed = opm["parser"].Parser().parse_string(text)
    found = opm["schedule"].Schedule(parsed, opm["ecl_state"].EclipseState(parsed)).get_wells(0)
    assert [well.connections()[0].cf > 0 for well in found] == [True] * len(wells)
    mesh = load_medium(MeshSection(file=deck), CellValues(), None, MPI.COMM_SELF)[0]
    assert len(set(np.ravel(list(transmissibilities(mesh))))) >= len(wells) - 1


def test_a_plain_box_gets_multipliers_only_if_it_needs_them(coarsen):
    layers = np.array([1.0, 300, 20, 90])[:, None, None] * np.ones((6, 8))
    _, deck = coarsen(BOX + array("PERMX", layers), [2, 2, 2])
    assert "MULT" not in deck.read_text()
    # A channel that steps sideways between two blocks, each of which it crosses.
    channel = np.ones((4, 6, 8))
    channel[:, 0, :4] = channel[:, 2, 4:] = 1e4
    fine, deck = coarsen(BOX + array("PERMX", channel), [2, 2, 1], discretisation="volumes")
    assert fine["coarse_deck"]["by_permeability"][0] > 10
    assert flux(deck, "left", "right") == pytest.approx(
        flux(deck.parents[1] / "fine.grdecl", "left", "right"), rel=0.01
    )


@pytest.mark.parametrize("seal", ["ACTNUM", "MULTX"])
def test_a_seal_through_blocks_stays_one(coarsen, caplog, seal):
    """It runs obliquely, so that it parts every block that it meets."""
    j, i = np.indices((6, 8))
    open_ = np.broadcast_to(i != j + 1, (4, 6, 8)).astype(int)
    text = array("ACTNUM", open_)
    if seal == "MULTX":
        text = array("MULTX", open_) + array("MULTY", np.broadcast_to(i != j + 2, open_.shape) * 1)
    fine, deck = coarsen(BOX + "PERMX\n 192*100 /\n" + text, [4, 3, 2])
    again = upscale(deck, [1, 1, 1])["directional_permeability"]
    assert fine["directional_permeability"][0] == again[0] == 0
    assert again[2] == pytest.approx(fine["directional_permeability"][2], rel=0.01)
    assert Deck(deck, None, layered=False).permeability().min() > 0


def test_a_deck_that_cannot_conduct_alike_is_warned_of(coarsen, caplog):
    """Two layers are sealed from each other. Each reaches one end only, but they share blocks."""
    multipliers = np.ones((4, 6, 8))
    multipliers[:2, :, 0] = multipliers[2:, 3:, 6] = 0
    text = BOX + "PERMX\n 192*100 /\n" + array("MULTX", multipliers) + "MULTZ\n 48*1 48*0 96*1 /\n"
    fine, deck = coarsen(text, [2, 2, 1])
    ratios = np.array(fine["coarse_deck"]["conductance"], float)
    assert ("the coarse deck conducts" in caplog.text) == (not np.allclose(ratios, 1, atol=0.1))
    again = upscale(deck, [1, 1, 1])["directional_permeability"]
    assert again[0] == pytest.approx(ratios[0] * fine["directional_permeability"][0])


def test_its_place_on_the_map_is_kept(coarsen):
    placing = "MAPAXES\n 0 1 0 0 1 0 /\nGRIDUNIT\n FEET MAP /\nGDORIENT\n INC INC INC DOWN LEFT /\n"
    _, deck = coarsen(placing + BOX + "PERMX\n 192*100 /\n", [2, 2, 1])
    for keyword in placing.split("/\n")[:-1]:
        assert keyword in deck.read_text()


def test_the_blocks_of_a_2d_medium_come_back_in_2d(tmp_path):
    medium = {"mesh": {"size": [4.0, 2.0], "cells": [8, 4]}, "coefficient": {"value": [3.0, 5.0]}}
    hpc_mcgms.upscale(medium | {"coarse": {"blocks": [2, 2]}}, MPI.COMM_SELF, tmp_path / "k")
    for table in ("mesh", "coefficient"):
        case = {table: {"file": tmp_path / "k/effective.grdecl"}}
        for inlet, outlet in (("bottom", "top"), ("front", "back")):  # A 3D case keeps its slab.
            case["boundary"] = {inlet: {"dirichlet": 1}, outlet: {"dirichlet": 0}}
            found = hpc_mcgms.run(case, MPI.COMM_SELF).summary["boundary_flux"]
            assert found[inlet] == pytest.approx(5 * 4 / 2)


def test_opm_flow_finds_our_connections(tmp_path, simulate):
    """Multipliers and NNC in all unit systems, from decks with faults, seals and pinch-outs."""
    paths = []
    for seed in range(12):
        fine = RandomReservoir(seed, tmp_path)
        upscale(fine.path, [2, 2, 3], tmp_path / str(seed))
        head = fine.path.read_text().split("GRID\nINIT")[0].split("/\n", 1)[1]
        text = f"RUNSPEC\nDIMENS\n 2 2 3 /\n{head}INCLUDE\n '{seed}/effective.grdecl' /\nINIT\n"
        paths.append(tmp_path / f"COARSE{seed}.DATA")
        paths[-1].write_text(text + FLUIDS.format(n=12))
    simulate(paths)
    listed = 0
    for path in paths:
        deck = Deck(path, None, layered=False)
        listed += len(deck.records("NNC"))
        ours = transmissibilities(
            load_medium(MeshSection(file=path), CellValues(), None, MPI.COMM_SELF)[0]
        )
        _, theirs = by_flow(path)
        floor = 1e-3 * np.median(list(theirs.values()))
        for pair in ours | theirs:
            assert deck.units.darcy * ours[pair] == pytest.approx(theirs[pair], rel=0.02, abs=floor)
    assert listed > 20


def test_erosion_leaves_the_vertical_connections_as_they_are(coarsen):
    """Some columns have one layer left of eight. Beneath the others, one rock needs no multiplier."""
    active = np.ones((8, 8, 8), int)
    active[:7, :3, :3] = 0
    text = "DIMENS\n 8 8 8 /\nDXV\n 8*50 /\nDYV\n 8*50 /\nDZV\n 8*2 /\nPERMX\n 512*100 /\n"
    _, deck = coarsen(text + "PERMZ\n 512*10 /\n" + array("ACTNUM", active), [2, 2, 4])
    mesh = load_medium(MeshSection(file=deck), CellValues(), None, MPI.COMM_SELF)[0]
    assert transmissibilities(mesh)[7, 11] == pytest.approx(10 * 200 * 200 / 4, rel=0.05)


def test_a_deck_one_cell_wide_is_no_table(coarsen):
    fine, _ = coarsen(
        "DIMENS\n 1 1 3 /\nDZV\n1\n2\n1 /\nDXV\n 5 /\nDYV\n 5 /\nPERMX\n 3*7 /\n", [1] * 3
    )
    assert fine["directional_permeability"] == pytest.approx([7] * 3)


def test_blocks_that_join_two_reservoirs_are_warned_of(coarsen, caplog):
    text = BOX + "PERMX\n 192*100 /\nMULTZ\n 48*1 48*0 96*1 /\n"
    coarsen(text, [2, 2, 2])
    assert "keeps apart" not in caplog.text
    coarsen(text, [2, 2, 1])
    assert "In 4 blocks, the coarse deck joins rock that the fine one keeps apart" in caplog.text
