"""What the pictures show: their ticks, their colour scales, thin features and coarse lines."""

from itertools import pairwise

import numpy as np
import pytest
from matplotlib.figure import Figure
from mpi4py import MPI

import hpc_mcgms
from hpc_mcgms.io.results.raster import Raster
from hpc_mcgms.io.results.ticks import scale_figure, scale_lengths
from hpc_mcgms.mesh.fenics import dolfinx, from_dolfinx
from hpc_mcgms.workflows.check import check
from hpc_mcgms.workflows.two_phase.sweep import frame_near

SELF = MPI.COMM_SELF
THROUGH = {"left": {"dirichlet": 1.0}, "right": {"dirichlet": 0.0}}
CHANNEL = {"left": {"pressure": 0.0}, "right": {"pressure": 0.0}}


@pytest.fixture
def drawn(monkeypatch, tmp_path):
    """drawn(case, name) runs a case, and returns the axes of one picture, by title or in order."""
    figures = {}
    save = Figure.savefig

    def keep(figure, path, **options):
        figures[path.name.partition(".")[0]] = figure
        save(figure, path, **options)

    def run(case, name="solution"):
        if name == "check":
            check(hpc_mcgms.load_case(case, SELF), SELF, tmp_path / "check.png")
        else:
            hpc_mcgms.run(case, SELF, tmp_path, overwrite=True)
        return {axes.get_title() or k: axes for k, axes in enumerate(figures[name].axes)}

    monkeypatch.setattr(Figure, "savefig", keep)
    return run


def ticks(axis):
    low, high = sorted(axis.get_view_interval())
    slack = 1e-9 * (high - low)
    pairs = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
    return [(x, label) for x, label in pairs if low - slack <= x <= high + slack]


def bar(axes):
    return [label.get_text() for _, label in ticks(axes.images[0].colorbar.ax.yaxis)]


@pytest.mark.parametrize(
    ("limits", "unit", "label", "offset", "factor"),
    [
        ((0, 3.5e-4), "m", "x (µm)", 0, 1e-6),
        ((0, 3.5e-4), None, "x (×10⁻⁶)", 0, 1e-6),
        ((0, 4500), "um", "x (mm)", 0, 1e3),
        ((0, 12000), "m", "x (km)", 0, 1e3),
        ((0, 1200), "ft", "x (ft)", 0, 1),
        ((-0.3, 1), None, "x", 0, 1),
        ((6780000, 6781500), None, "x", 0, 1),
        ((2e7, 2e7 + 1), None, "x − 20,000,000", 2e7, 1),
    ],
)
def test_ticks_are_true_and_apart(limits, unit, label, offset, factor):
    figure = Figure(figsize=(3.5, 3), layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=limits, ylim=limits, xlabel="x")
    scale_lengths(axes, unit)
    figure.draw_without_rendering()
    places, labels = zip(*ticks(axes.xaxis), strict=True)
    numbers = np.array([float(text.get_text().replace("−", "-")) for text in labels])
    assert axes.get_xlabel() == label
    assert len(places) > 1
    assert offset + factor * numbers == pytest.approx(places, rel=1e-12)
    assert all(a.get_window_extent().x1 < b.get_window_extent().x0 for a, b in pairwise(labels))


def test_a_curve_of_round_off_is_flat():
    figure = Figure()
    axes = figure.subplots()
    axes.plot(7 + 1e-10 * np.sin(np.arange(9)))
    scale_figure(figure)
    assert np.ptp(axes.get_ylim()) > 0.1


def test_constants_have_one_colour_and_small_changes_keep_theirs(drawn):
    kappa = np.full((16, 16), 1.0)
    kappa[3::8] = kappa[4::8] = kappa[:, 3::8] = kappa[:, 4::8] = 1e8
    boundary = {"left": {"dirichlet": 1e7 + 1}, "right": {"dirichlet": 1e7}}
    case = {"coefficient": {"array": kappa}, "boundary": boundary, "coarse": {"blocks": [2, 2]}}
    assert len(bar(drawn(case)["multiscale solution"])) > 2
    panels = drawn(case | {"output": {"macroscopic": True}}, "macroscopic")
    assert bar(panels["β = γ along x"]) == ["0"]
    for title in ("α", "θ along x"):
        (value,) = bar(panels[title])
        assert float(value) > 1

    slit = {"problem": "stokes", "mesh": {"cells": [12, 6]}, "boundary": CHANNEL}
    panels = drawn(slit | {"fluids": {"force": [1e4, 0]}})
    assert bar(panels["pressure"]) == ["0"]
    assert len(bar(panels["speed"])) > 1


@pytest.mark.parametrize("name", ["solution", "check"])
def test_only_a_basis_has_coarse_lines(drawn, name):
    case = {"mesh": {"cells": [8, 8], "pixel_size": "5 um"}, "coarse": {"blocks": [2, 2]}}
    case |= {"coefficient": {"value": 1.0}, "boundary": THROUGH}
    assert drawn(case, name)["continua"].collections
    axes = drawn(case | {"solver": {"method": "multilevel"}}, name)["continua"]
    assert not axes.collections
    assert axes.get_xlabel() == "x (µm)"


@pytest.mark.parametrize("mode", ["fine", "predict"])
def test_only_a_multiscale_flood_has_coarse_lines(drawn, mode):
    case = {"problem": "two-phase", "mesh": {"cells": [8, 4]}, "coarse": {"blocks": [2, 1]}}
    case |= {"fluids": {"viscosity": [1, 1], "force": [1, 0]}, "boundary": CHANNEL}
    axes = drawn(case | {"run": {"mode": mode}, "time": {"steps": 1}}, "phases")[0]
    assert bool(axes.collections) == (mode != "fine")
    assert axes.get_xlabel() == "x"


@pytest.mark.parametrize("ranks", [1, 3])
def test_lines_of_one_voxel_are_unbroken(mpi_script, ranks):
    picture = mpi_script(
        """
        import numpy as np
        from hpc_mcgms.io.case.common import CellValues, MeshSection
        from hpc_mcgms.io.media.load import load_medium
        from hpc_mcgms.io.results.raster import Raster
        kappa, i = np.ones((200, 200)), np.arange(200)
        kappa[i // 3 + 10, i], kappa[120], kappa[160] = 1e3, 1e-3, 0
        kappa[180:] = np.where(np.random.default_rng(0).random((20, 200)) < 0.3, 1e3, 1)
        mesh, _ = load_medium(MeshSection(), CellValues(array=kappa), [2, 2], comm)
        answer = Raster(mesh, 40).of_cells(np.log10(mesh.cell_data["kappa"]), thin=True)
        """,
        ranks=ranks,
    )
    picture = np.array(picture, float)
    assert set((picture[:20] == 3).sum(axis=0)) <= {1, 2}
    assert (picture[24] == -3).all()
    assert np.isnan(picture[32]).all()
    assert (picture[17:24] == 0).all()
    assert (picture[38:] == 3).mean() < 0.5  # A texture is not filled.


@pytest.mark.parametrize("d", [2, 3])
def test_a_slanted_layer_of_long_simplices_is_unbroken(d):
    create = dolfinx.mesh.create_unit_square if d == 2 else dolfinx.mesh.create_unit_cube
    domain = create(SELF, *[3] * d)
    x = domain.geometry.x
    x[:, 1] = np.interp(x[:, 1], [0, 1 / 3, 2 / 3, 1], [0, 0.5, 0.5001, 1]) + 0.37 * x[:, 0]
    mesh = from_dolfinx(domain)
    inside = abs(mesh.centroids @ [-0.37, 1, 0][:d] - 0.5) < 1e-3
    raster = Raster(mesh, 100)
    assert (raster.of_cells(inside) == 1).any(axis=0).mean() < 0.1
    assert set((raster.of_cells(inside, thin=True) == 1).sum(axis=0)) <= {1, 2}


@pytest.mark.parametrize("every, frames", [(2, 3), (3, 3), (100, 2)])
def test_a_sweep_shows_the_last_frame_of_a_flood_that_ends_at_breakthrough(tmp_path, every, frames):
    tables = {
        "problem": "two-phase",
        "mesh": {"cells": [6, 3], "size": [2.0, 1.0]},
        "fluids": {"viscosity": [2.0, 1.0]},
        "boundary": {"left": {"velocity": [1, 0], "concentration": 1}, "right": {"pressure": 0}},
        "time": {"steps": 5},
        "output": {"every": every},
    }
    end = hpc_mcgms.run(tables, SELF, tmp_path).summary["time"]
    drawn = sorted((tmp_path / "frames").iterdir())
    assert len(drawn) == frames
    assert [frame_near(tmp_path, time, every) for time in (0.1 * end, end)] == [drawn[0], drawn[-1]]
