"""Every two-phase example, as users type it, at a reduced size."""

import json
import xml.etree.ElementTree as ET

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from PIL import Image
from twophase_cases import run

from hpc_mcgms import load_case
from hpc_mcgms.examples import write_example


@pytest.mark.parametrize("name", "abcde")
def test_the_papers_tests(tmp_path, name):
    settings = ["mesh.parameters.h=0.03", "time.start_at_front=0.0", "time.steps=3"]
    case = load_case(write_example(f"test-{name}", tmp_path), MPI.COMM_SELF, settings)
    summary = run(case).summary
    assert summary["steps"] == 3
    assert summary["velocity"]["edges"][-1] == pytest.approx(0.7 if name == "a" else 0.9)
    assert summary["case"]["basis"]["kind"] == ("global" if name in "abc" else "local")
    assert summary["coarse_dofs"] < 30 and summary["corrections"] == 0
    assert summary["errors"]["velocity"][0] < 3


def test_fingers_enclose_a_ganglion_that_keeps_its_name(tmp_path, mcgms):
    settings = ["--set=mesh.parameters.h=0.033", "--set=time.cfl=2", "--set=time.steps=25"]
    done = mcgms("run", "--example", "fingers", "-o", tmp_path, *settings)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert "velocity error" in done.stdout
    ganglia = np.genfromtxt(tmp_path / "ganglia.csv", delimiter=",", names=True)
    assert summary["ganglia"] >= 1 and (ganglia["length"] > 0.2).all()
    assert (ganglia["ganglion"] == summary["ganglion_names"][0]).sum() > 5
    for name in ("phases", "history", "velocity", "concentration", "average_concentration"):
        with Image.open(tmp_path / f"{name}.png") as picture:
            colours = {colour for _, colour in picture.convert("RGB").getcolors(2**24)}
        assert {(0x27, 0x50, 0x8F), (0xF5, 0xB9, 0x42)} <= colours, name  # Those of the phases.
    times = [float(t.get("Value")) for t in ET.parse(tmp_path / "fields.xdmf").iter("Time")]
    assert len(times) == 4 and times[-1] == summary["time"]
    with h5py.File(tmp_path / "fields_steps/000003.h5") as file:
        assert set(file["Cell/ganglion"][:]) == {0, *summary["ganglion_names"]}


def test_a_grain_pack_goes_from_an_image_to_curves_and_an_animation(tmp_path, mcgms):
    settings = ["--set=time.steps=8", "--set=output.every=3", "--set=output.reference=true"]
    done = mcgms("run", "--example", "grain-pack", "-o", tmp_path, *settings, ranks=2)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert "Dropped" in done.stderr and summary["connected_porosity"] < summary["porosity"]
    assert "fine" not in summary["seconds"] and summary["errors"]["l2"] < 3
    history = np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True)
    assert history["outflow_1"] == pytest.approx(history["inflow"])
    assert history["saturation"][-1] > history["saturation"][0]
    assert (tmp_path / "history.png").exists()
    with Image.open(tmp_path / "animation.gif") as animation:
        assert animation.n_frames == 4


@pytest.mark.parametrize(("name", "sign"), [("drainage", 1), ("imbibition", -1)])
def test_the_phase_that_wets_less_has_the_higher_pressure(tmp_path, name, sign):
    settings = ["time.steps=25", "initial.value=", "initial.formula='where(x < 3e-4, 1, 0)'"]
    summary = run(load_case(write_example(name, tmp_path), MPI.COMM_SELF, settings)).summary
    assert summary["capillary_number"] == pytest.approx(1e-3)
    assert sign * summary["capillary_pressure"] > 100


def test_a_sweep_leaves_less_behind_at_a_higher_capillary_number(tmp_path, mcgms):
    """Oil bypasses the narrower of two channels, unless viscosity beats its entry pressure."""
    pores = np.ones((16, 24), np.uint8)
    pores[4:8, 5:19] = 0
    np.save(tmp_path / "doublet.npy", pores)
    settings = [f"mesh.file='{tmp_path / 'doublet.npy'}'", "mesh.pore=1", "time.cfl=2"]
    settings += ["time.stop_at_breakthrough=false", "time.pore_volumes=1.5"]
    out, options = tmp_path / "out", [f"--set={setting}" for setting in settings]
    command = ["sweep", "--example", "drainage", "-o", out, *options, "--numbers", "0.003", "0.3"]
    first = mcgms(*command)
    table = np.genfromtxt(out / "sweep.csv", delimiter=",", names=True)
    assert table["capillary_number"] == pytest.approx([0.003, 0.3])
    slow, fast = table["residual_saturation"]
    assert slow > 4 * 14 / pores.sum() and fast < 0.8 * slow
    assert (out / "sweep.png").exists() and (out / "ca-0.3" / "animation.gif").exists()
    assert mcgms(*command, "--resume", ranks=2).stdout == first.stdout
    assert (
        "fixed rate"
        in mcgms(*command, "--resume", "--set=boundary.left={pressure=1}", status=2).stderr
    )
