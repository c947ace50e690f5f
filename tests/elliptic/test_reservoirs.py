"""Flow and upscaling on reservoir decks, and the coarse decks that come of it."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from reservoirs import RandomReservoir, array

import hpc_mcgms
from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import CellValues, MeshSection
from hpc_mcgms.io.media.load import load_medium
from hpc_mcgms.io.readers.grdecl import Deck

SAMPLES = Path(__file__).parents[1] / "samples"
HEAD = "RUNSPEC\nDIMENS\n 6 2 4 /\nFIELD\nGRID\nDXV\n 10 10 20 20 30 30 /\nDYV\n 2*5 /\n"
BOX = HEAD + "DZV\n 1 2 3 4 /\nPORO\n 12*0.1 36*0.2 /\nPERMX\n 48*100 /\n"
SLOPE = array("DEPTHZ", 1000 + np.tile([0, 10, 20, 40, 60, 90, 120], 3) / 2)
ACROSS = {"left": {"dirichlet": 1}, "right": {"dirichlet": 0}}
EXACT = {"basis": {"tolerance": 1e-5}}


@pytest.fixture
def case(tmp_path):
    def write(text, blocks=(1, 1, 1), **mesh):
        (tmp_path / "r.data").write_text(text)
        return {"mesh": {"file": tmp_path / "r.data", **mesh}, "coarse": {"blocks": list(blocks)}}

    return write


def upscale(case, folder=None):
    return hpc_mcgms.upscale(case, MPI.COMM_SELF, folder, overwrite=True)


def sealed(case, folder=None):
    return upscale(case, folder).summary["directional_permeability"]


def fault(i, factor):
    return f"FAULTS\n F {i} {i} 1 2 1 4 X /\n/\nMULTFLT\n F {factor} /\n/\n"


def test_unequal_layers_have_their_means_as_both_bounds(case):
    text = BOX + "PERMX\n 12*500 12*50 24*200 /\nNTG\n 12*0.5 36*1 /\n"
    along, across = (250 + 100 + 1400) / 10, 10 / (1 / 500 + 2 / 50 + 7 / 200)
    for bound in upscale(case(text)).summary["bounds"].values():
        assert bound == pytest.approx([along, along, across])


@pytest.mark.parametrize("refine", [1, 2])
def test_a_uniform_rock_keeps_its_permeability_in_a_dip(case, refine):
    found = upscale(case(BOX + SLOPE, (3, 1, 2), refine=refine))
    assert found.summary["directional_permeability"] == pytest.approx([100] * 3)
    assert found.summary["fraction"] == pytest.approx(1)
    assert found.solution.diagonal(0, -2, -1) == pytest.approx(100)


def test_a_uniform_rock_keeps_it_across_pinched_layers(case):
    """The second layer has no thickness, nor has the first in half of the columns."""
    thickness = np.ones((4, 2, 6)) * np.reshape([2, 0, 1, 3], (4, 1, 1))
    thickness[0, 0], thickness[2, 0] = 0, 3
    text = HEAD + array("DZ", thickness) + "PERMX\n 48*100 /\nPINCH\n/\nMULTY\n 48*0 /\n"
    assert sealed(case(text))[2] == pytest.approx(100)
    blocks = upscale(case(text, (1, 2, 2))).solution[..., 2, 2]
    assert blocks.ravel() == pytest.approx([100, 100, 0, 100])


@pytest.mark.parametrize("refine", [1, 3])
@pytest.mark.parametrize(("i", "distance"), [(2, 15), (3, 20)])
def test_a_fault_s_resistance_survives_upscaling(case, tmp_path, i, distance, refine):
    """It lies between two blocks, or inside one."""
    expected = [100 * 120 / (120 + 99 * distance), 100, 100]
    fine = case(BOX + fault(i, 0.01), (3, 1, 2), refine=refine)
    assert sealed(fine, tmp_path / "o") == pytest.approx(expected)
    assert sealed({"mesh": {"file": tmp_path / "o/effective.grdecl"}}) == pytest.approx(expected)


def test_a_seal_and_a_throw_survive_upscaling(case, tmp_path):
    for text in (fault(2, 0), array("TOPS", [0, 0, 50, 50, 50, 50] * 2)):
        assert sealed(case(BOX + text, (3, 1, 2)), tmp_path / "o")[0] == 0
        coarse = sealed({"mesh": {"file": tmp_path / "o/effective.grdecl"}})
        assert coarse == pytest.approx([0, 100, 100])


def test_connections_past_a_block_become_nnc(case, tmp_path):
    """One is the deck's own, and carries most of the flow past a tight fault."""
    text = BOX + fault(2, 1e-4) + "NNC\n 1 1 1 6 1 4 5 /\n/\n"
    fine = upscale(case(text, (3, 1, 2)) | {"upscale": {"axes": ["x"]}}, tmp_path / "o").summary
    coarse = Deck(tmp_path / "o/effective.grdecl", None, layered=False)
    assert [name for name in coarse.properties.names if "PERM" in name] == ["PERMX"]
    assert [record[:6] for _, record in coarse.records("NNC")] == [list("312111")]
    assert fine["directional_permeability"][0] > 20 * 100 * 120 / (120 + 9999 * 15)
    flux = [
        hpc_mcgms.run({"mesh": {"file": path}, "boundary": ACROSS} | EXACT, MPI.COMM_SELF).summary
        for path in (tmp_path / "r.data", coarse.path)
    ]
    assert flux[1]["boundary_flux"] == pytest.approx(flux[0]["boundary_flux"], rel=1e-3)


@pytest.mark.parametrize("text", [BOX + "TOPS\n 12*1000 /\n", BOX + SLOPE + fault(2, 0.1)])
def test_opm_finds_the_coarse_deck_in_the_fine_one_s_place(case, tmp_path, text):
    parser = pytest.importorskip("opm.io.parser").Parser()
    state = pytest.importorskip("opm.io.ecl_state").EclipseState
    blocks = upscale(case(text, (3, 1, 2)), tmp_path / "o").solution
    totals = []
    for path in (tmp_path / "r.data", tmp_path / "o/effective.grdecl"):
        deck = state(parser.parse(str(path)))
        volumes, arrays = deck.grid().getCellVolume(), deck.field_props().get_double_array
        totals.append(
            [volumes.sum(), volumes @ deck.grid().getCellDepth(), volumes @ arrays("PORO")]
        )
    assert totals[1] == pytest.approx(totals[0])
    assert arrays("PERMX") * 101325e10 == pytest.approx(blocks[::-1, ..., 0, 0].ravel())


def test_the_coarse_deck_holds_the_bounds_and_the_pore_volume(case, tmp_path):
    upscale(case(BOX + array("PERMX", np.arange(1, 49) % 7 + 1), (2, 1, 1)), tmp_path / "o")
    lines = (tmp_path / "o/effective.grdecl").read_text().splitlines()
    with h5py.File(tmp_path / "o/effective.h5") as file:
        for bound in ("lower", "upper"):
            row = lines[lines.index(f"-- PERMX, {bound} bound with sealed sides") + 1]
            assert np.array(row.split()[1:], float) == pytest.approx(
                file["blocks"][bound][0, 0, :, 0]
            )

    path = RandomReservoir(1, tmp_path).path
    upscale({"mesh": {"file": path}, "coarse": {"blocks": [2, 2, 2]}}, tmp_path / "o")
    pores = []
    for file in (path, tmp_path / "o/effective.grdecl"):
        coarse = load_medium(MeshSection(file=file), CellValues(), [1] * 3, MPI.COMM_SELF)[0].coarse
        pores.append(coarse.porosity * coarse.volumes)
    assert pores[1] == pytest.approx(pores[0])


def test_a_stored_coarse_deck_opens():
    found = sealed({"mesh": {"file": SAMPLES / "effective-3.grdecl"}})
    assert found == pytest.approx([100 / (1 + 9 * 15 / 120), 100, 100])


def test_a_stored_coarse_deck_with_connections_opens():
    """It was made from a ragged, faulted grid with these values."""
    found = sealed({"mesh": {"file": SAMPLES / "effective-4.grdecl"}})
    assert found == pytest.approx([219.817, 224, 75.0194], rel=2e-4)


def test_a_deck_needs_no_case_file(case, mcgms, tmp_path):
    case(BOX + SLOPE + "SCHEDULE\nWELSPECS\n/\n")
    done = mcgms("upscale", "r.data", "--set", "coarse.blocks=[3,1,2]", cwd=tmp_path, ranks=2)
    assert "with sealed sides 100 100 100" in " ".join(done.stdout.split())
    assert "wells are left out" in done.stderr
    assert (tmp_path / "r-upscaled/effective.grdecl").exists()


def test_wells_formulas_and_fields_are_in_true_coordinates(case, tmp_path):
    boundary = {"all": {"dirichlet": "y + 3"}}
    solution = hpc_mcgms.run(case(BOX + SLOPE) | {"boundary": boundary}, MPI.COMM_SELF).solution
    assert solution.points[0] == pytest.approx([5, 2.5, -1010.5])

    tables = {"source": {"points": [{"at": [75, 7, -1042]}]}, "boundary": ACROSS}
    tables["coefficient"] = {"formula": "-z"}
    hpc_mcgms.run(case(BOX + SLOPE) | tables, MPI.COMM_SELF, tmp_path / "o")
    with (
        h5py.File(tmp_path / "o/solution.h5") as fields,
        h5py.File(tmp_path / "o/fluxes.h5") as flow,
    ):
        centres = fields["mesh/points"][:][fields["mesh/cells"][:]].mean(axis=1)
        assert fields["Cell/kappa"][:] == pytest.approx(-centres[:, 2])
        assert centres[flow["source"][:].argmax()] == pytest.approx([75, 7.5, -1042])
        assert flow["centre"][:, 2].max() == pytest.approx(-1000.5)

    tables["source"] = {"points": [{"at": [75, 7, -1010]}]}
    with pytest.raises(InputError, match=r"outside the mesh.*-1070"):
        hpc_mcgms.run(case(BOX + SLOPE) | tables, MPI.COMM_SELF)


def test_a_far_connection_takes_fewer_blocks(case, caplog):
    tables = {"boundary": ACROSS, "basis": {"tolerance": 1e-5}}
    text = BOX + "NNC\n 1 1 1 6 1 1 0.5 /\n/\n"
    summary = hpc_mcgms.run(case(text, (3, 2, 2)) | tables, MPI.COMM_SELF).summary
    assert list(summary["blocks"]) == [2, 2, 2]
    assert "in place of [3, 2, 2]" in caplog.text
    assert summary["boundary_flux"]["left"] == pytest.approx(sealed(case(text))[0] * 100 / 120)


def test_a_stored_basis_notices_a_changed_multiplier(case, tmp_path):
    first = case(BOX + fault(3, 0.1), (2, 1, 1)) | {"boundary": ACROSS}
    with hpc_mcgms.Model(first, MPI.COMM_SELF) as model:
        model.save(tmp_path / "basis.h5")
    second = case(BOX + fault(3, 0.2), (2, 1, 1)) | {"boundary": ACROSS}
    with pytest.raises(InputError, match="basis.h5"):
        hpc_mcgms.run(second | {"basis": {"file": tmp_path / "basis.h5"}}, MPI.COMM_SELF)


def test_answers_agree_on_any_ranks(tmp_path, mpi_script):
    code = f"""
    import hpc_mcgms
    case = dict(mesh=dict(file="{RandomReservoir(1, tmp_path).path}"), coarse=dict(blocks=[2, 2, 2]))
    answer = []
    for ranks in (comm, MPI.COMM_SELF):
        blocks = hpc_mcgms.upscale(case, ranks).solution.ravel().tolist()
        flux = hpc_mcgms.run(case | dict(boundary={ACROSS}), ranks).summary["boundary_flux"]
        answer.append([flux["left"], *blocks])
    """
    for ranks in (2, 3):
        parallel, serial = mpi_script(code, ranks=ranks, timeout=90)
        assert serial[0] > 0
        assert parallel == pytest.approx(serial, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("name", ["grdecl-multx-multiply", "grdecl-faulted-tops"])
def test_sealed_decks_conduct_nothing_across(shared, name):
    assert sealed(shared / "faults" / name / "case.toml") == pytest.approx([0, 100, 100])


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("EightCells.grdecl", [8.965, 8.806, 6.530]),
        ("27cellsIso.grdecl", [10064, 12908, 203.7]),
    ],
)
def test_opm_s_published_values_lie_in_the_brackets(shared, name, published):
    bounds = upscale({"coefficient": {"file": shared / "data/reservoir" / name}}).summary["bounds"]
    assert (np.less(bounds["lower"], published) & np.less(published, bounds["upper"])).all()


@pytest.mark.parametrize(
    ("name", "boundary", "published"),
    [
        ("Hummocky", "sealed", [146.26, 149.45, 10.063]),
        ("Hummocky", "periodic", [133.8, 140.5, 10.17]),
        ("PeriodicTilted", "sealed", [409.3, 550.0, 238.5]),
        ("PeriodicTilted", "periodic", [473.0, 550.0, 254.1]),
    ],
)
def test_corner_point_grids_have_opm_s_values(shared, name, boundary, published):
    case = {"mesh": {"file": shared / f"data/reservoir/{name}.grdecl"}}
    found = upscale(case | {"coarse": {"blocks": [1, 1, 1]}, "upscale": {"boundary": boundary}})
    assert found.summary["directional_permeability"] == pytest.approx(published, rel=0.03)
    if published[0] == 473:  # OPM's z points down.
        assert found.summary["permeability"][0][2] == pytest.approx(144.9, rel=0.03)


def test_spe1_has_the_means_of_its_layers(shared):
    found = sealed({"mesh": {"file": shared / "data/reservoir/SPE1CASE1.DATA"}})
    assert found == pytest.approx([215, 215, 100 / (20 / 500 + 30 / 50 + 50 / 200)])
