"""The classical curves are monotone as printed, and have the end points of one fluid."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy.special import expit

from hpc_mcgms.io.results import closure as files
from hpc_mcgms.physics.macroscopic.closure import two_curves
from hpc_mcgms.workflows.calibration import export

DECK = """RUNSPEC
DIMENS
1 1 1 /
OIL
WATER
TABDIMS
1 1 41 /
GRID
DX
1 /
DY
1 /
DZ
1 /
TOPS
1 /
PORO
0.2 /
PERMX
1 /
PROPS
"""


def exported(folder, seed):
    """The tables of a closure with random curves, stored to 7 digits; odd seeds are drainages."""
    rng = np.random.default_rng(seed)

    def curve(L, E, T):
        return lambda s: s**L / (s**L + E * (1 - s) ** T)

    first, second = (curve(*rng.uniform([1, 0.05, 1], 6)) for _ in range(2))
    found = two_curves(first, second, *expit(rng.normal([-2, 1], 2)))
    found["capillary_pressure"] = np.sort(rng.normal(size=4)) * 1e3
    rounded = {name: [float(f"{v:.7g}") for v in values] for name, values in found.items()}
    closure = files.read(MPI.COMM_SELF, Path(__file__).parents[1] / "samples" / "closure-1")
    closure.classical = files.Curves(**rounded, transfer_length=[1.0])
    closure.validity.surface_tension = 0.03
    closure.validity.contact_angle = 140 if seed % 2 else 50
    export.write(MPI.COMM_SELF, folder, closure)
    return folder


def test_the_tables_never_turn_back_and_end_at_one(tmp_path):
    for seed in range(20):
        folder = exported(tmp_path, seed)
        curves = np.loadtxt(folder / "curves.csv", delimiter=",", skiprows=1)
        assert (np.diff(curves, axis=0) * [1, -1, 1, 1] >= 0).all(), seed
        assert curves[[0, -1], :3].tolist() == [[0, 1, 0], [1, 0, 1]], seed
        swof = np.loadtxt(folder / "SWOF.INC", comments=("--", "SWOF", "/"))
        assert (np.diff(swof, axis=0) * [1, 1, -1, -1] >= 0).all(), seed
        assert swof[[0, -1], :3].tolist() == [[0, 0, 1], [1, 1, 0]], seed


@pytest.mark.parametrize("seed", range(4))
def test_opm_builds_its_tables_from_them(tmp_path, seed):
    parser = pytest.importorskip("opm.io.parser").Parser()
    EclipseState = pytest.importorskip("opm.io.ecl_state").EclipseState
    deck = parser.parse_string(DECK + (exported(tmp_path, seed) / "SWOF.INC").read_text())
    tables = EclipseState(deck).tables()
    assert [tables.evaluate("SWOF", 0, name, 1.0) for name in ("KRW", "KROW")] == [1, 0]
