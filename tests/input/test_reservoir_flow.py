"""OPM Flow is the oracle for active cells, volumes and transmissibilities."""

import numpy as np
import pytest
from reservoirs import DARCY, RandomReservoir, by_flow, deck_cells, transmissibilities

from hpc_mcgms.io.readers.grdecl import Deck

opm_parser = pytest.importorskip("opm.io.parser")
opm_state = pytest.importorskip("opm.io.ecl_state")

DECKS = 60
METRES = {"METRES": 1, "FEET": 0.3048, "CM": 0.01}


@pytest.fixture(scope="module")
def decks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reservoirs")
    return [RandomReservoir(seed, folder) for seed in range(DECKS)]


def errors(medium, path):
    """For each connection of either program, the difference over Flow's value."""
    mesh = medium({"file": path}, file=path)
    active, theirs = by_flow(path)
    assert sorted(deck_cells(mesh)) == active, path
    ours, darcy = transmissibilities(mesh), Deck(path, None, layered=False).units.darcy
    floor = 1e-3 * np.median(list(theirs.values()))  # It drops the least connections.
    return np.array([abs(darcy * ours[p] - theirs[p]) / (theirs[p] + floor) for p in ours | theirs])


def test_volumes_are_those_of_opm(decks, medium):
    parser = opm_parser.Parser()
    for deck in decks[:20]:
        mesh = medium({"file": deck.path})
        theirs = opm_state.EclipseState(parser.parse(str(deck.path))).grid().getCellVolume()
        cubic_metres = METRES[mesh.coarse.units.name] ** 3
        assert mesh.cell_data["volume"] * cubic_metres == pytest.approx(
            theirs[deck_cells(mesh)], rel=1e-8
        )


def test_transmissibilities_are_those_of_flow(decks, medium, simulate):
    simulate(deck.path for deck in decks)
    found = [errors(medium, d.path) for d in decks if d.path.with_suffix(".INIT").exists()]
    every = np.concatenate(found)
    shares = {bound: np.mean(every < bound) for bound in (1e-5, 1e-2)}
    equal = sum(error.max() < 1e-2 for error in found)
    print(f"{equal} of {len(found)} decks; {len(every)} connections, within {shares}")
    # Twisted faces differ in the third digit, and Flow parts a few cells that we join.
    assert len(found) > 0.9 * DECKS
    assert equal > 0.9 * len(found)
    assert shares[1e-2] > 0.998
    assert shares[1e-5] > 0.9


def test_spe9_has_flow_s_transmissibilities(shared, medium, simulate, tmp_path):
    for name in ("SPE9.DATA", "PERMVALUES.DATA", "TOPSVALUES.DATA"):
        text = (shared / "data/reservoir" / name).read_text()
        (tmp_path / name).write_text(text.replace("\nNOECHO", "\nINIT\nNOECHO", 1))
    simulate([tmp_path / "SPE9.DATA"])
    assert errors(medium, tmp_path / "SPE9.DATA").max() < 1e-5


@pytest.mark.parametrize("system", DARCY)
def test_the_unit_of_transmissibility(save, system):
    deck = Deck(save("u.data", f"RUNSPEC\nDIMENS\n 1 1 1 /\n{system}\nGRID\n"), None, layered=False)
    assert deck.units.darcy == pytest.approx(DARCY[system], rel=1e-5)
