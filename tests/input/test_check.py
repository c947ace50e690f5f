import re

import numpy as np
from PIL import Image

ELLIPTIC = """
mesh.size = [2, 1]
coefficient.file = "k.npy"
boundary.left.dirichlet = "y"
coarse.blocks = [2, 2]
"""

TWO_PHASE = """
problem = "two-phase"
mesh = { file = "pores.png", pore = "white" }
fluids.viscosity = [50, 1]
initial.formula = "x < 0.25"
boundary.left = { velocity = [1, 0], concentration = 1 }
boundary.right.pressure = 0
time.steps = 5
"""


def test_an_elliptic_case(mcgms, tmp_path):
    np.save(tmp_path / "k.npy", np.where(np.arange(16) < 4, 1e4, 1) * np.ones((8, 1)))
    (tmp_path / "case.toml").write_text(ELLIPTIC)
    out = mcgms("check", "case.toml", cwd=tmp_path, ranks=2).stdout
    for line in ("fine unknowns +153", r"contrast 1e\+04", "2 by .* 75 %.* 25 %", r"about \d+ MB"):
        assert len(re.findall(line, out)) == 1, out
    assert {p.name for p in tmp_path.iterdir()} == {"k.npy", "case.toml", "mcgms-check.png"}
    assert Image.open(tmp_path / "mcgms-check.png").width > 500

    wrong = ["--set", "boundary.rigth.flux=1"]
    err = mcgms("check", "case.toml", *wrong, cwd=tmp_path, ranks=2, status=2).stderr
    assert err.count("no boundary 'rigth'") == 1 and "Traceback" not in err


def test_a_two_phase_case(mcgms, tmp_path):
    pores = np.ones((8, 16), bool)
    pores[2:6, 8:12] = False
    Image.fromarray(pores).save(tmp_path / "pores.png")
    (tmp_path / "case.toml").write_text(TWO_PHASE)
    out = mcgms("check", "case.toml", "-o", "out", cwd=tmp_path).stdout
    for line in ("224 cells", "porosity +0.875", "saturation 0.2857", "perforations 16"):
        assert re.search(line, out), out
    assert (tmp_path / "out/mcgms-check.png").exists()


def test_an_example_leaves_only_its_picture(mcgms, tmp_path):
    assert "continua" in mcgms("check", "--example", "wells", cwd=tmp_path).stdout
    assert [p.name for p in tmp_path.iterdir()] == ["mcgms-check.png"]
