"""Upscaling on grids that are skewed, clipped, pinched, faulted or ragged."""

import logging

import h5py
import numpy as np
import pytest
from grids import BOXES, KINDS, SeededGrid, at_corners
from mpi4py import MPI
from reservoirs import array

import hpc_mcgms
from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.grdecl import Deck

ROCK = [100, 50, 10]
ONE_BLOCK = [1, 1, 1]


@pytest.fixture
def upscale(tmp_path):
    def run(text, blocks=ONE_BLOCK, *, refine=1, compare=False, top=None, **keys):
        (tmp_path / "g.grdecl").write_text(text)
        case = {
            "mesh": {"file": tmp_path / "g.grdecl", "refine": refine},
            "coarse": {"blocks": blocks},
            "upscale": keys,
            "output": {"bounds": None if compare else False},
        }
        return hpc_mcgms.upscale(case | (top or {}), MPI.COMM_SELF, tmp_path / "o", overwrite=True)

    return run


def values(result):
    return result.summary["directional_permeability"]


@pytest.mark.parametrize("seed", range(100))
def test_one_rock_has_its_own_permeability(upscale, seed):
    grid = SeededGrid(seed)
    sealed = upscale(grid.text(*ROCK), grid.blocks)
    periodic = upscale(grid.text(*ROCK), boundary="periodic")
    blocks = sealed.solution[sealed.solution.any(axis=(-2, -1))]
    for K in (sealed.summary["permeability"], periodic.summary["permeability"], *blocks):
        assert K / np.sqrt(np.outer(ROCK, ROCK)) == pytest.approx(np.eye(3), abs=1e-3)
    assert values(sealed) == pytest.approx(ROCK, rel=1e-3)
    assert sealed.summary["coarse_deck"]["conductance"] == pytest.approx([1] * 3, abs=0.01)


@pytest.mark.parametrize("kind", KINDS)
def test_cut_cells_keep_it(upscale, kind):
    found = upscale(SeededGrid(1, kind).text(*ROCK), [2, 2, 3], refine=2, boundary="periodic")
    assert values(found) == pytest.approx(ROCK, rel=1e-3)


def laminate(nx, slope, shift=0):
    """A box of 80 x 4 x 40 whose layers of 100 and 1000 mD rise by `slope` periods across it."""
    period, per_period = 40, nx // slope
    layers = per_period * (1 + slope) + 1
    levels = (np.arange(layers + 1)[:, None] - shift) * period / per_period
    levels = (levels - np.arange(nx + 1) * slope * period / nx).clip(0, 40)
    levels = at_corners(np.repeat(levels[:, None], 2, axis=1))
    pillars = [[x, y, 0, x, y, 40] for y in (0, 4) for x in np.linspace(0, 80, nx + 1)]
    rock = np.where(np.arange(layers) % per_period < per_period // 2, 100, 1000)
    text = f"SPECGRID\n {nx} 1 {layers} 1 F /\n" + array("COORD", pillars)
    return (
        text
        + array("ZCORN", np.stack([levels[:-1], levels[1:]], 1))
        + array("PERMX", rock.repeat(nx))
    )


@pytest.mark.parametrize(("slope", "shift"), [(1, 0), (2, 0), (1, 0.4)])
def test_periodic_cross_beds_have_the_tensor_of_a_laminate(upscale, slope, shift):
    """Opposite sides have other layers' indices, and with a shift their cells are cut."""
    normal = np.array([-slope / 2, 0, 1]) / np.hypot(slope / 2, 1)
    exact = 550 * np.eye(3) + (2 / (1 / 100 + 1 / 1000) - 550) * np.outer(normal, normal)
    found = upscale(laminate(16, slope, shift), boundary="periodic").summary["permeability"]
    assert found == pytest.approx(exact, abs=1e-6 if shift == 0 else 0.02 * 550)


def test_periodic_sides_meet_by_depth_where_their_layers_differ(upscale):
    """Level strata of 100 and 1000 mD, whose cells are thick on one side and thin on the other."""
    left, right = np.array([0, 1, 9, 10, 12, 18, 20]), np.array([0, 6, 7, 10, 17, 19, 20])
    levels = at_corners(np.linspace(left, right, 5).T[:, None].repeat(2, axis=1))
    text = "SPECGRID\n 4 1 6 1 F /\n" + array("ZCORN", np.stack([levels[:-1], levels[1:]], 1))
    text += array("COORD", [[x, y, 0, x, y, 20] for y in (0, 4) for x in range(0, 50, 10)])
    found = upscale(text + "PERMX\n 12*100 12*1000 /\n", boundary="periodic")
    assert values(found) == pytest.approx([550, 550, 2000 / 11])


def test_the_scheme_converges_where_two_point_fluxes_do_not(upscale, caplog):
    """The same rock on a square grid gives the bracket that the skewed one must reach."""

    def rock(x, z):
        return 100 * np.exp(np.sin(x / 13) * np.cos(z / 9))

    z, x = np.mgrid[0.25:40:0.5, 0.5:80]
    case = {"mesh": {"size": [80.0, 40.0]}, "coefficient": {"array": rock(x, z)}}
    exact = hpc_mcgms.upscale(case, MPI.COMM_SELF).summary["directional_permeability"][0]
    errors = []
    for n in (8, 16, 32):
        text = laminate(n, 1).split("PERMX")[0]
        k, i = np.indices((2 * n + 1, n)) + 0.5
        depths = (np.clip((k - i + end) * 40 / n, 0, 40) for end in (-0.5, 0.5))
        found = upscale(text + array("PERMX", rock(80 * i / n, sum(depths) / 2)), compare=True)
        errors.append(abs(values(found)[0] / exact - 1))
        assert found.summary["two_point_conductance"][0] < 0.8
    assert errors[2] < 0.002
    assert errors[2] < errors[1] / 2.5 < errors[0] / 6
    assert "two-point fluxes conduct" in caplog.text


def test_two_point_fluxes_stay_by_a_key(upscale, tmp_path, caplog):
    text = laminate(8, 1).split("PERMX")[0] + "PERMX\n 136*100 /\n"
    found = upscale(text, compare=True, top={"discretisation": "volumes"})
    assert found.summary["discretisations"] == ["volumes"]
    case = {"mesh": {"file": tmp_path / "g.grdecl"}, "basis": {"tolerance": 1e-5}}
    case["boundary"] = {"left": {"dirichlet": 1}, "right": {"dirichlet": 0}}
    flux = hpc_mcgms.run(case, MPI.COMM_SELF).summary["boundary_flux"]["left"]
    assert values(found)[0] == pytest.approx(flux * 80 / (4 * 40), rel=1e-4)
    assert values(found)[0] < 80
    assert "Remove discretisation" in caplog.text


def test_the_schemes_agree_on_level_cells(upscale, caplog):
    grid = SeededGrid(5, "ragged")
    grid.depths[:] = 2000 + (np.arange(len(grid.depths))[:, None] + [0, 1])[..., *[None] * 4] * 2
    grid.depths[0, 0][~grid.active[0].repeat(2, 0).repeat(2, 1).reshape(grid.depths.shape[2:])] = 0
    found = upscale(grid.text(grid.rock()), compare=True)
    assert found.summary["discretisations"] == ["mimetic"]
    assert found.summary["two_point_conductance"] == pytest.approx([1] * 3, abs=1e-5)
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize("junk", [0, 1e33, -999, "random"])
@pytest.mark.parametrize("seed", [5, 11])
def test_the_corners_and_values_of_inactive_cells_mean_nothing(upscale, tmp_path, seed, junk):
    grid = SeededGrid(seed, "ragged")
    grid.active[2, 1::2, ::3] = False
    rock = grid.rock()
    sound = upscale(grid.text(rock), grid.blocks)
    deck = (tmp_path / "o/effective.grdecl").read_text()

    def spoil(values, where):
        noise = grid.rng.uniform(0, 5000, values.shape) if junk == "random" else junk
        return np.where(where, noise, values)

    grid.depths = spoil(grid.depths, ~grid.active[:, None, :, None, :, None])
    columns = np.pad(grid.active.any(axis=0), 1)
    in_use = columns[1:, 1:] | columns[1:, :-1] | columns[:-1, 1:] | columns[:-1, :-1]
    grid.pillars = spoil(grid.pillars, ~in_use[..., None, None])
    spoilt = upscale(grid.text(spoil(rock, ~grid.active)), grid.blocks)
    assert values(spoilt) == pytest.approx(values(sound), rel=1e-6)
    numbers = [
        [float(word) for word in text.split("-- How")[0].split() if word[-1].isdigit()]
        for text in (deck, (tmp_path / "o/effective.grdecl").read_text())
    ]
    assert numbers[1] == pytest.approx(numbers[0], rel=1e-5, abs=1e-5)


LAYERS = np.array([100.0, 10, 500, 50, 200])[:, None, None] * np.ones((4, 6))
BOX = "DIMENS\n 6 4 5 /\nDXV\n 6*50 /\nDYV\n 4*50 /\nDZV\n 5*2 /\n"
MEANS = [172, 172, 5 / (1 / LAYERS[:, 0, 0]).sum()]


def test_a_ragged_outline_is_measured_on_its_rock(upscale, caplog):
    caplog.set_level(logging.INFO)
    active = np.ones(LAYERS.shape, int)
    active[:, 0] = active[:, :, -1] = active[:, 1, :2] = 0
    text = BOX + array("PERMX", LAYERS) + array("ACTNUM", active) + "SCHEDULE\nWELSPECS\n/\n"
    found = upscale(text, [2, 2, 1])
    assert values(found) == pytest.approx(MEANS)
    assert found.solution.diagonal(0, -2, -1).reshape(-1, 3) == pytest.approx(
        np.tile(MEANS, (4, 1))
    )
    assert found.summary["sample"] == "ragged"
    for said in ("active rock within its outline: 55", "wells are left out", "no PERMY or PERMZ"):
        assert said in caplog.text
    assert values(upscale(text, sample="box")) == pytest.approx([0, 0, MEANS[2] * 13 / 24])


@pytest.mark.parametrize("ragged", [False, True])
def test_an_inactive_layer_inside_is_impermeable_rock(upscale, ragged):
    active = np.ones(LAYERS.shape, int)
    active[2] = 0
    active[:, 0] *= not ragged
    text = BOX + array("PERMX", LAYERS) + array("ACTNUM", active)
    assert values(upscale(text)) == pytest.approx([72, 72, 0])


@pytest.mark.parametrize("mark", [1e33, 1e30, -999, -999.25])
@pytest.mark.parametrize("name", ["PERMX", "PORO", "NTG"])
def test_undefined_cells_are_left_out(upscale, caplog, name, mark):
    arrays = {"PERMX": LAYERS.copy(), "PORO": 0.2 + 0 * LAYERS, "NTG": 1 + 0 * LAYERS}
    arrays[name][:, -1] = mark
    text = BOX + "".join(array(*entry) for entry in arrays.items())
    found = upscale(text + "COPY\n PERMX PERMY /\n PERMX PERMZ /\n/\nMULTIPLY\n PERMZ 0.1 /\n/\n")
    assert values(found) == pytest.approx(np.multiply(MEANS, [1, 1, 0.1]))
    assert caplog.text.count("is undefined in 30 cells") == 1


@pytest.mark.parametrize("keyword", ["DUALPORO", "DUALPERM"])
def test_dual_porosity_is_refused(upscale, keyword):
    with pytest.raises(InputError, match="matrix and its fractures"):
        upscale(f"RUNSPEC\n{keyword}\nGRID\n" + BOX + array("PERMX", LAYERS))


def test_a_deck_is_refused_before_it_takes_the_memory(upscale, monkeypatch):
    """Its arrays are cut short, which reading them would find."""
    monkeypatch.setenv("MCGMS_MEMORY_GB", "0.5")
    with pytest.raises(InputError, match="8,000,000 cells .* needs about"):
        upscale("DIMENS\n 200 200 200 /\nDX\n 1 /\nDY\n 1 /\nDZ\n 1 /\nPERMX\n 1 /\n")


def test_answers_agree_on_any_ranks(tmp_path, mpi_script):
    cases = []
    for seed, kind in enumerate((*BOXES, "ragged")):
        grid = SeededGrid(seed, kind)
        (tmp_path / f"{kind}.grdecl").write_text(grid.text(grid.rock()))
        cases.append(
            {
                "mesh": {"file": str(tmp_path / f"{kind}.grdecl"), "refine": 1 + (seed == 1)},
                "coarse": {"blocks": grid.blocks if seed else [2, 1, 1]},
                "upscale": {"boundary": ("periodic", "sealed")[seed % 2]},
            }
        )
    code = f"""
    import hpc_mcgms, sys
    answer = []
    for n, case in enumerate({cases}):
        folder = "{tmp_path}/%d-%d" % (n, comm.size)
        summary = hpc_mcgms.upscale(case, comm, folder).summary
        answer += summary["directional_permeability"] + summary["coarse_deck"]["unadjusted"]
    """
    serial, *others = (mpi_script(code, ranks=ranks, timeout=120) for ranks in (1, 2, 3))
    for ranks, found in enumerate(others, 2):
        assert found == pytest.approx(serial, rel=1e-6)
        for n in range(len(cases)):
            files = [h5py.File(tmp_path / f"{n}-{size}/effective.h5") for size in (1, ranks)]
            with files[0], files[1]:
                one, other = (file["blocks/directional"][:] for file in files)
            assert other == pytest.approx(one, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_one_hole_changes_little(upscale, kind):
    """In a dome that thins sixfold, too, where the flow is far from uniform."""
    grid = SeededGrid(4, kind, (8, 14, 14))
    if kind not in BOXES:
        thinning = at_corners(np.tile(np.linspace(1, 1 / 6, 15), (15, 1)))
        grid.depths = grid.depths[:1, :1] + (grid.depths - grid.depths[:1, :1]) * thinning
    grid.active[3:5, 7, 6] = False
    found = values(upscale(grid.text(*ROCK)))
    assert found == pytest.approx(ROCK, rel=0.03)
    assert np.less(found, ROCK)[:2].all()


def test_holes_count_alike_in_a_box_and_in_a_dip(upscale):
    """A turned box is no longer known as one, and is measured by its cells' own axes."""
    grid = SeededGrid(0, "sheared", (6, 8, 8))
    grid.pillars[..., :2] = np.moveaxis(np.mgrid[:9, :9][::-1], 0, -1)[:, :, None] * 10
    grid.depths[:] = (np.arange(6)[:, None] + [0, 1])[..., *[None] * 4] * 2 + 2000
    grid.active[1:-1] = grid.rng.random((4, 8, 8)) > 0.3
    rock = grid.rock()
    level = values(upscale(grid.text(rock), top={"discretisation": "volumes"}))
    grid.depths += at_corners(np.tile(np.arange(9) * 0.01, (9, 1)))
    assert values(upscale(grid.text(rock))) == pytest.approx(level, rel=1e-3)


def ellipse(more):
    j, i = (np.indices((16, 24)) + 0.5) / np.reshape([16, 24], (2, 1, 1)) - 0.5
    active = np.broadcast_to(np.hypot(i, j) < 0.48, (2, 16, 24))
    text = "DIMENS\n 24 16 2 /\nDXV\n 24*50 /\nDYV\n 16*50 /\nDZV\n 2*5 /\nPERMX\n 768*100 /\n"
    return text + array("ACTNUM", active * 1) + more


@pytest.mark.parametrize("factor", [1e-2, 1e-5, 0])
def test_no_flow_passes_by_a_fault_across_a_ragged_field(upscale, tmp_path, factor):
    """The fault is in series with the rock, and between blocks it needs no other multiplier."""
    found = upscale(ellipse(f"EQUALS\n MULTX {factor} 12 12 /\n/\n"), [4, 4, 1])
    assert values(found)[0] == pytest.approx(100 * factor * 23 / (22 * factor + 1), rel=0.1)
    [multipliers] = Deck(tmp_path / "o/effective.grdecl", None, layered=False).properties.arrays(
        ["MULTX"]
    )
    assert multipliers[0, 1:3, 1] == pytest.approx(6 * factor / (5 * factor + 1), rel=0.25)
    assert multipliers[0, 1:3, ::2] == pytest.approx(1, rel=0.5)


def test_a_stray_cell_is_no_end_of_a_field(upscale):
    text = ellipse("EQUALS\n ACTNUM 0 1 6 /\n ACTNUM 1 1 1 8 8 1 1 /\n/\n")
    assert values(upscale(text)) == pytest.approx([100] * 3)


def test_a_lens_that_thins_to_nothing(upscale, tmp_path, caplog):
    """Its top and bottom meet, and its sides have no area to repeat through."""
    grid = SeededGrid(0, "sheared", (4, 12, 12))
    grid.pillars[..., :2] = np.moveaxis(np.mgrid[:13, :13][::-1], 0, -1)[:, :, None] * 50
    bulge = np.sin(np.linspace(0, np.pi, 13)).round(9)
    levels = at_corners(np.multiply.outer(np.arange(5) - 2, 3 * np.outer(bulge, bulge)))
    grid.depths = 2000 + np.stack([levels[:-1], levels[1:]], axis=1)
    found = upscale(grid.text(*ROCK), [6, 6, 2], compare=True)
    assert values(found) == pytest.approx(ROCK, rel=1e-3)
    assert found.summary["two_point_conductance"][2] == pytest.approx(1, abs=0.1)
    [multipliers] = Deck(tmp_path / "o/effective.grdecl", None, layered=False).properties.arrays(
        ["MULTZ"]
    )
    assert multipliers[0, 2:4, 2:4] == pytest.approx(1, rel=0.3)
    assert values(upscale(grid.text(*ROCK), boundary="periodic")) == pytest.approx(ROCK, rel=1e-3)
    assert "along x do not meet" in caplog.text


def test_one_rock_keeps_its_permeability_on_a_stair_of_level_columns(upscale):
    text = BOX + array("TOPS", np.tile(1000 + 3 * np.arange(6), 4))
    found = upscale(text + "PERMX\n 120*100 /\nPERMY\n 120*50 /\nPERMZ\n 120*1 /\n", [2, 2, 2])
    assert found.summary["discretisations"] == ["volumes"]
    assert values(found) == pytest.approx([100, 50, 1])
