import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from elliptic_cases import box, lattice, run, skewed
from mpi4py import MPI

from hpc_mcgms.examples import write_example
from hpc_mcgms.examples.media import PERIODIC_CELLS

SAMPLE = Path(__file__).parents[1] / "samples" / "macroscopic.h5"
OUTPUT = {"reference": True, "macroscopic": True, "fields": False}
THROUGH = {"left": {"dirichlet": 1.0}, "right": {"dirichlet": 0.0}}


def arrays(path):
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 1
        names = []
        file.visit(names.append)
        return {n: file[n][:] for n in names if isinstance(file[n], h5py.Dataset)}


def errors(case, **options):
    figures = run(case | {"output": OUTPUT}, **options).summary["macroscopic"]
    return np.array(figures["errors"]["upscaled"])


def model_of(case, folder, **options):
    run(case | {"output": OUTPUT}, folder, **options)
    return arrays(folder / "macroscopic.h5")


def perforated(periods, **tables):
    y, x = np.indices((8, 8))
    pore = np.tile((abs(x - 3.5) > 2) | (abs(y - 3.5) > 1), (periods, periods))
    mesh = {"array": pore.astype(np.uint8), "pore": 1, "size": [1.0, 1.0]}
    return box(pore, [periods] * 2, mesh=mesh, coefficient={"value": 1.0}, **tables)


@pytest.mark.parametrize("cell_type", ["triangle", "hexahedron"])
def test_a_uniform_medium_has_its_own_kappa_and_linear_solutions(cell_type, tmp_path):
    k = [3.0, 0.5, 2.0][: 2 if cell_type == "triangle" else 3]
    case = {
        "coefficient": {"value": k},
        "boundary": {"all": {"dirichlet": "1 + x - 2 * y"}},
        "coarse": {"blocks": [3, 2, 2][: len(k)]},
    }
    found = model_of(case, tmp_path, mesh=skewed(MPI.COMM_SELF, 7, cell_type))
    theta = found["theta"][..., 0, 0, :, :] / found["fraction"][..., None]
    assert abs(theta - np.diag(k)).max() < 1e-9
    assert max(abs(found[name]).max() for name in ("alpha", "beta", "gamma")) < 1e-9
    # The blocks' jagged cells have not quite the volume of their rectangles.
    assert abs(found["averages/macroscopic"] - found["averages/fine"]).max() < 0.02


def test_layers_have_their_known_exchange_and_conductivities(tmp_path):
    kappa = np.tile(np.where(abs(np.arange(32) - 15.5) < 8, 1e3, 1.0)[:, None], (5, 10))
    found = model_of(box(kappa, [5, 5]), tmp_path)
    found = {name: found[name][2, 2] for name in ("alpha", "beta", "gamma", "theta", "F")}
    alpha, beta, theta = found["alpha"], found["beta"], found["theta"]
    # N is a parabola in each layer of width w, between which the averages differ by 1.
    w = 0.1
    assert alpha == pytest.approx(6 / (w**2 * 1.001) * np.array([[1, -1], [-1, 1]]), rel=0.01)
    assert found["F"] == pytest.approx([0.5, 0.5])
    assert found["gamma"] == pytest.approx(beta.swapaxes(0, 1))
    assert theta.sum(axis=(0, 1)).diagonal() == pytest.approx([500.5, 2 / 1.001], rel=0.01)


@pytest.mark.parametrize(
    ("cell", "contrast"), [("lattice", 1e4), ("layers", 1e4), ("inclusion", 10), ("diagonal", 100)]
)
def test_convergence_as_the_period_shrinks(cell, contrast):
    kappa = np.where(PERIODIC_CELLS[cell], contrast, 1.0)
    coarse, middle, fine = (errors(box(np.tile(kappa, (n, n)), [n, n])) for n in (4, 8, 16))
    assert (middle < 0.7 * coarse).all()
    assert (fine < 0.7 * middle).all()
    assert (fine < 11).all()


@pytest.mark.parametrize(
    "boundary",
    [
        {"all": {"dirichlet": 0.0}},
        {"all": {"dirichlet": "x * y"}},
        {"left": {"dirichlet": 2.0}, "perforations": {"flux": 1.0}},
    ],
)
def test_convergence_in_perforated_media(boundary):
    coarse, fine = (errors(perforated(n, boundary=boundary)) for n in (3, 12))
    assert (fine < 0.6 * coarse).all()


def test_a_constant_is_exact():
    for case in (box(lattice(3, 8), [3, 3]), perforated(3)):
        case |= {"source": {"value": 0.0}, "boundary": {"all": {"dirichlet": 5.0}}}
        assert (errors(case) < 1e-6).all()


def test_wells_and_fluxes_without_a_dirichlet_condition():
    source = {"points": [{"at": [0.8, 0.33], "rate": -1.0}]}
    case = box(np.ones((48, 48)), [12, 12], source=source, boundary={"left": {"flux": "2 * y"}})
    assert (errors(case) < 2).all()


def test_a_lattice_in_3d():
    inside = np.isin(np.arange(16) % 4, (1, 2)).astype(int)
    kappa = np.where(inside + inside[:, None] + inside[:, None, None] >= 2, 1e3, 1.0)
    assert (errors(box(kappa, [4, 4, 4], source={"value": 0.0}, boundary=THROUGH)) < 1).all()


def test_the_stored_functions_meet_their_constraints():
    found = arrays(SAMPLE)
    for block, i in np.ndindex(2, 2):
        rows = (found["functions/block"] == block) & (found["functions/continuum"] == i)
        values = np.column_stack([found["functions/N"], found["functions/M"]])[rows].reshape(
            9, 9, 3
        )
        cells = (values[1:, 1:] + values[1:, :-1] + values[:-1, 1:] + values[:-1, :-1]) / 4
        for j, mask in enumerate([~PERIODIC_CELLS["layers"], PERIODIC_CELLS["layers"]]):
            assert cells[mask].mean(axis=0) == pytest.approx([int(i == j), 0, 0], abs=1e-10)


def write_case(folder):
    np.save(folder / "k.npy", np.tile(np.where(PERIODIC_CELLS["layers"], 100.0, 1.0), (1, 2)))
    (folder / "case.toml").write_text(
        'mesh.size = [2.0, 1.0]\ncoefficient.file = "k.npy"\ncoarse.blocks = [2, 1]\n'
        'source.formula = "x"\nboundary.left.dirichlet = 1.0\nboundary.top.flux = 2.0\n'
        "basis.enrich = false\noutput.macroscopic = true\n"
    )
    return folder / "case.toml"


def test_more_ranks_than_blocks_give_the_stored_sample(mcgms, tmp_path):
    done = mcgms("run", write_case(tmp_path), "-o", tmp_path / "out", ranks=3)
    assert "macroscopic - Galerkin" in done.stdout
    assert (tmp_path / "out" / "macroscopic.png").stat().st_size > 10_000
    found = arrays(tmp_path / "out" / "macroscopic.h5")
    for name, expected in arrays(SAMPLE).items():
        assert found[name] == pytest.approx(expected, rel=1e-7, abs=1e-9), name


def test_the_example_on_one_and_two_ranks(mcgms, tmp_path):
    case, found = write_example("separate-channels", tmp_path), []
    for ranks in (1, 2):
        out = tmp_path / str(ranks)
        mcgms(
            "run",
            case,
            "-o",
            out,
            "--set",
            "output.fields=false",
            "--set",
            "macroscopic.layers=1",
            ranks=ranks,
        )
        assert len(json.loads((out / "summary.json").read_text())["continua"]) == 6
        found.append(arrays(out / "macroscopic.h5"))
    for name in ("alpha", "theta", "U"):
        assert found[1][name] == pytest.approx(found[0][name], rel=1e-6, abs=1e-6, nan_ok=True)
