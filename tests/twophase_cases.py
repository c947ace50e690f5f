"""Small two-phase cases that several test files share."""

import numpy as np
from mpi4py import MPI

import hpc_mcgms

FLOOD = {
    "left": {"velocity": [1.0, 0.0], "concentration": 1.0},
    "right": {"traction": [0.0, 0.0]},
}
PRESSURES = {"left": {"pressure": 1.0}, "right": {"pressure": 0.0}}


def posts():
    """A 12 x 24 image of pores (1) around staggered square posts."""
    image = np.ones((12, 24), np.uint8)
    for i, x in enumerate(range(2, 24, 6)):
        for y in range(2 if i % 2 else 4, 11, 6):
            image[y : y + 2, x : x + 2] = 0
    return image


def flood(**tables):
    """A thin fluid enters the posts; tables replace those of the same name."""
    return {
        "problem": "two-phase",
        "mesh": {"array": posts(), "pore": 1, "size": [2.0, 1.0]},
        "fluids": {"viscosity": [20.0, 1.0], "slip_length": 0.01},
        "initial": {"value": 0.2},
        "boundary": FLOOD,
        "coarse": {"blocks": [4, 1]},
        "time": {"steps": 12, "cfl": 1.0},
        "output": {"fields": False},
    } | tables


def flood_file(folder, *lines):
    """The same as a case file, which does not say when to stop."""
    np.save(folder / "posts.npy", posts())
    (folder / "case.toml").write_text(
        "\n".join(
            [
                'problem = "two-phase"',
                'mesh = { file = "posts.npy", pore = 1, size = [2.0, 1.0] }',
                "fluids = { viscosity = [20.0, 1.0], slip_length = 0.01 }",
                "initial.value = 0.2",
                "boundary.left = { velocity = [1.0, 0.0], concentration = 1.0 }",
                "boundary.right = { traction = [0.0, 0.0] }",
                "time.cfl = 1.0",
                *lines,
            ]
        )
    )
    return folder / "case.toml"


def channel(**tables):
    """An empty 2 x 1 channel under a unit pressure drop, solved once."""
    box = {"size": [2.0, 1.0], "cells": [12, 20]}
    return flood(**{"mesh": box, "boundary": PRESSURES, "time": {"steps": 1}} | tables)


COREY = {"corey": [2, 2], "permeability": 0.01, "porosity": 0.3}


def coarse(**tables):
    """A macroscopic flood of a 1 x 0.5 box with given curves."""
    return {
        "problem": "two-phase",
        "mesh": {"size": [1.0, 0.5]},
        "fluids": {"viscosity": [4.0, 1.0]},
        "boundary": FLOOD,
        "run": {"mode": "macroscopic"},
        "closure": COREY,
        "coarse": {"blocks": [20, 4]},
        "time": {"steps": 12},
        "output": {"fields": False},
    } | tables


def run(case, output=None, **options):
    return hpc_mcgms.run(case, MPI.COMM_SELF, output, **options)
