"""A run's permeability leaves out its body force, and a flow that nothing holds is refused."""

import numpy as np
import pytest
from mpi4py import MPI
from stokes_cases import DISCS, ROCK, case, dolfinx_box, write_msh

import hpc_mcgms
from hpc_mcgms.io.results.signals import Stopped
from hpc_mcgms.workflows.checkpoints import Checkpoints

SELF = MPI.COMM_SELF
FREE = {"slip_length": "free"}
PUSHED = {"left": {"pressure": 32.0}, "right": {"pressure": 0.0}}
PUMPED = {"left": {"velocity": [1e-9, 0]}, "right": {"pressure": 0.0}}
SLIPPING = {"top": FREE, "bottom": FREE}


def summary_of(tables, boundary, force=None, **options):
    tables = tables | {"boundary": boundary, "fluids": {"viscosity": 1e-3, "force": force}}
    return hpc_mcgms.run(tables, SELF, **options).summary


@pytest.fixture(params=["image", "mesh"])
def of(request, tmp_path):
    """of(pores) is their case, in either discretisation."""
    return case if request.param == "image" else lambda pores: write_msh(tmp_path / "m.msh", pores)


@pytest.mark.parametrize("boundary", [PUSHED, PUMPED], ids=["pushed", "pumped"])
def test_no_force_changes_the_permeability(of, boundary):
    """The second force holds the fluid at rest between the two pressures."""
    k = summary_of(of(DISCS), boundary)["directional_permeability"][0]
    for force in ([50.0, 0.0], [-1.0, 0.0], [0.0, -9810.0], [-700.0, 400.0]):
        summary = summary_of(of(DISCS), boundary, force)
        assert summary["directional_permeability"] == [pytest.approx(k, rel=1e-6), None], force
        assert summary["permeability_reason"] is None


def test_a_scan_stands_upright():
    ends = {"bottom": {"velocity": [0, 0, 1e-6]}, "top": {"pressure": 0.0}}
    plain, heavy = (summary_of(case(ROCK), ends, f) for f in (None, [0, 0, -9810.0]))
    assert heavy["directional_permeability"][2] == pytest.approx(
        plain["directional_permeability"][2]
    )


@pytest.mark.parametrize(("inlet", "outlet", "sign"), [("left", "right", 1), ("right", "left", -1)])
def test_an_inlet_has_the_whole_head_where_its_pore_is_one_voxel_deep(inlet, outlet, sign):
    pores = np.ones((8, 12), bool)
    pores[:4, [1, -2]] = False
    ends = {inlet: {"velocity": [sign * 1e-3, 0]}, outlet: {"pressure": 0.0}}
    plain, heavy = (
        summary_of(case(pores), ends, force)["boundary_pressure"][inlet]
        for force in (None, [-2.0 * sign, 0.0])
    )
    assert heavy - 2 * 12 == pytest.approx(plain, rel=1e-3)


def test_a_run_resumes_in_either_of_its_flows(tmp_path, monkeypatch):
    tables = case(ROCK, output={"fields": False, "checkpoint_seconds": 1e-9})
    whole = summary_of(tables, PUSHED, [0, 0, -3.0])
    keep, stages = Checkpoints.keep, []

    def stop_once_in_each(journal, rows=None):
        keep(journal, rows)
        if rows is not None and (stage := "permeability" in journal.tables) not in stages:
            stages.append(stage)
            raise Stopped("")

    monkeypatch.setattr(Checkpoints, "keep", stop_once_in_each)
    for _ in range(2):
        with pytest.raises(Stopped):
            summary_of(tables, PUSHED, [0, 0, -3.0], output=tmp_path, resume=True)
    resumed = summary_of(tables, PUSHED, [0, 0, -3.0], output=tmp_path, resume=True)
    assert resumed["boundary_flux"] == pytest.approx(whole["boundary_flux"], rel=1e-5)
    k = whole["directional_permeability"][0]
    assert resumed["directional_permeability"][0] == pytest.approx(k)


@pytest.mark.parametrize(
    ("boundary", "reason"),
    [
        (PUMPED | SLIPPING, "infinite"),
        ({"left": {"velocity": [0, 1]}, "right": {"velocity": [0, -1]}}, "pass nothing"),
        (PUMPED | {"left": {"velocity": ["y - 4", 0]}}, "pass nothing"),
    ],
)
def test_a_flow_that_shows_no_permeability_says_why(of, boundary, reason):
    result = hpc_mcgms.run(of(np.ones((8, 12), bool)) | {"boundary": boundary}, SELF)
    assert result.summary["directional_permeability"] == [None, None]
    assert reason in result.summary["permeability_reason"]
    assert reason in str(result.table)


def test_a_fluid_that_nothing_holds_is_refused(of):
    box, level = np.ones((8, 12), bool), dict.fromkeys(PUSHED, {"pressure": 0.0})
    for boundary, force in ((PUSHED, None), (level, [1.0, 0.0]), (PUSHED, [0.0, -1.0])):
        with pytest.raises(hpc_mcgms.InputError, match="No wall holds the fluid back along x"):
            summary_of(of(box), boundary | SLIPPING, force)
    box[3, 5] = False
    assert summary_of(of(box), PUSHED | SLIPPING)["directional_permeability"][0] > 0


def test_so_is_one_in_3d_and_one_of_several_channels(tmp_path):
    upright = {"all": FREE, "bottom": {"pressure": 1.0}, "top": {"pressure": 0.0}}
    for options in ({}, {"mesh": dolfinx_box([2, 2, 2], "tetrahedron")}):
        tables = {"problem": "stokes"} if options else case(np.ones((4, 4, 4)))
        with pytest.raises(hpc_mcgms.InputError, match="along z"):
            summary_of(tables, upright, **options)
    channels = np.ones((9, 6), bool)
    channels[4] = False
    walls = PUSHED | {"all": FREE, "top": {"slip_length": 0}}
    with pytest.raises(hpc_mcgms.InputError, match="along x"):
        summary_of(write_msh(tmp_path / "m.msh", channels), walls)


def test_the_plates_of_a_micromodel_hold_it():
    summary = summary_of(case(np.ones((8, 12)), mesh={"depth": 3.0}), PUSHED | SLIPPING)
    assert summary["directional_permeability"][0] == pytest.approx(3**2 / 12)
