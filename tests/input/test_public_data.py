"""Files that other people made run as they are."""

import numpy as np
import pytest
from mpi4py import MPI

import hpc_mcgms

LAYER = {"cells": [60, 220], "size": [1200, 2200]}


def solve(mesh, coefficient, side="left"):
    case = {"mesh": mesh, "coefficient": coefficient, "source": {"value": 1}}
    case |= {"boundary": {side: {"dirichlet": 0}}, "output": {"fields": False}}
    summary = hpc_mcgms.run(case, MPI.COMM_SELF).summary
    assert summary["estimated_error"] <= 2
    return summary


def test_every_gmsh_file_runs(shared):
    files = sorted((shared / "data/gmsh").glob("*.msh"))
    assert files
    for file in files:
        assert solve({"file": file}, {"value": 1}, "all")["cells"] > 40


@pytest.mark.parametrize("layer", ["01", "85"])
def test_spe10_model_2(shared, grid, layer):
    file = shared / f"data/spe10/spe10_layer{layer}.csv.gz"
    expected = np.loadtxt(file, delimiter=",").reshape(220, 60, 3)
    assert np.array_equal(grid(LAYER, file=file, column=[0, 2]), expected[..., ::2])
    assert solve(LAYER, {"file": file, "column": 0})["fine_dofs"] == 61 * 221


def test_spe10_model_1(shared, medium, grid):
    folder = shared / "data/spe10"
    box, rock = {"file": folder / "SPE10MODEL1.GRDECL"}, {"file": folder / "PERM_SPE10MODEL1.INC"}
    section = {"cells": [100, 1, 20], "size": [2500, 50]}
    assert medium(box).bounds[1].tolist() == [2500, 25, 50]
    assert grid(section, **rock)[-1, :2].tolist() == [69.449, 84.4631]
    assert np.array_equal(grid(box, **rock)[:, 0], grid(section, **rock))
    assert solve(box, rock)["fine_dofs"] == 2 * solve(section, rock)["fine_dofs"] == 2 * 101 * 21
