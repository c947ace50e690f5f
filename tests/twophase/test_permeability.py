"""Darcy's law from inlet to outlet, on channels that bend, turn or lie at an angle."""

import numpy as np
import pytest
from mpi4py import MPI
from twophase_cases import PRESSURES, channel, run

from hpc_mcgms.linalg import petsc  # noqa: F401

# isort: split
import dolfinx

WIDTH = 4
CONDUCTANCE = WIDTH**3 / 12


def bent():
    """A channel that runs 40 along y on its way of 12 along x."""
    pixels = np.zeros((50, 12), np.uint8)
    pixels[2:6, :8] = pixels[2:46, 4:8] = pixels[42:46, 4:] = 1
    return pixels


def solve(pixels, boundary=PRESSURES, initial=0.0, method=None, **fluids):
    return run(
        channel(
            mesh={"array": pixels, "pore": 1, "pixel_size": 1.0},
            boundary=boundary,
            fluids={"viscosity": [10.0, 1.0]} | fluids,
            initial={"formula": initial} if isinstance(initial, str) else {"value": initial},
            coarse={"blocks": [1, 1]},
            transport={"method": method},
        )
    )


def pressures(inlet, outlet):
    return {inlet: {"pressure": 1.0}, outlet: {"pressure": 0.0}}


@pytest.fixture(scope="module")
def permeability():
    return solve(bent()).summary["permeability"]


def test_a_bent_channel_obeys_darcys_law_between_its_ends(permeability):
    result = solve(bent(), method="particles")  # Its fluxes are the velocity's own.
    history = result.solution.history
    flux, drop = history["inflow"][0], history["pressure_drop"][0]
    assert permeability == pytest.approx(10 * flux * 12 / (50 * drop), rel=1e-9)
    assert permeability == pytest.approx(CONDUCTANCE / 48 * 12 / 50, rel=0.06)
    assert result.summary["relative_permeability"] == pytest.approx([1, 0])


@pytest.mark.parametrize(
    ("turn", "ends"),
    [
        (np.asarray, ("right", "left")),
        (np.transpose, ("bottom", "top")),
        (np.flipud, ("left", "right")),
        (np.fliplr, ("left", "right")),
        (np.rot90, ("top", "bottom")),
    ],
)
def test_turned_and_mirrored_samples_agree(turn, ends):
    rock = (np.random.default_rng(1).random((11, 14)) < 0.8).astype(np.uint8)
    found = solve(turn(rock), pressures(*ends)).summary["permeability"]
    assert found == pytest.approx(solve(rock).summary["permeability"], rel=1e-9)


def test_a_diagonal_throat_one_pixel_wide_is_near_its_refined_value():
    stairs = (np.eye(10, 8) + np.eye(10, 8, -1)).astype(np.uint8)
    up, down = (solve(image).summary["permeability"] for image in (stairs, stairs[::-1]))
    refined = solve(np.kron(stairs, np.ones((12, 12), np.uint8))).summary["permeability"] / 12**2
    assert up == pytest.approx(down, rel=1e-9)
    assert up == pytest.approx(refined, rel=0.03)


def test_what_drives_the_flow_does_not_matter(permeability):
    level = {"left": {"pressure": 0.0}, "right": {"pressure": 0.0}}
    pumped = {"left": {"velocity": ["(y - 2) * (6 - y)", 0]}, "right": {"pressure": 0.0}}
    others = [solve(bent(), level, force=f) for f in ([1.0, 0.0], [0.0, -1.0], [2.0, 3.0])]
    found = [result.summary["permeability"] for result in (*others, solve(bent(), pumped))]
    assert found == pytest.approx([permeability] * 4, rel=0.01)


def test_like_fluids_share_the_permeability_by_their_length_along_the_axis():
    summary = solve(bent(), initial="x < 3", viscosity=[2.0, 2.0]).summary
    assert summary["relative_permeability"] == pytest.approx([9 / 12, 3 / 12], rel=1e-3)


def test_a_corner_and_a_fork_do_not_depend_on_the_axes():
    pixels = np.zeros((20, 16), np.uint8)
    pixels[2:6] = pixels[2:, 6:10] = 1
    for outlets, swapped in ((["top"], ["right"]), (["top", "right"], ["right", "top"])):
        one, other = (
            solve(image, {inlet: {"pressure": 1.0}} | dict.fromkeys(ends, {"pressure": 0.0}))
            for image, inlet, ends in ((pixels, "left", outlets), (pixels.T, "bottom", swapped))
        )
        assert one.summary["permeability"] > 0
        assert other.summary["permeability"] == pytest.approx(one.summary["permeability"])


def tagged(mesh, inlet, outlet):
    facets = [dolfinx.mesh.locate_entities_boundary(mesh, 1, end) for end in (inlet, outlet)]
    numbers, order = np.repeat([1, 2], list(map(len, facets))), np.argsort(np.hstack(facets))
    return dolfinx.mesh.meshtags(mesh, 1, np.hstack(facets)[order], numbers[order])


def run_tagged(mesh, tags):
    case = channel(boundary=pressures("1", "2"), fluids={"viscosity": [1.0, 1.0]})
    del case["mesh"]
    return run(case | {"coarse": {"blocks": [1, 1]}}, mesh=mesh, facet_tags=tags)


@pytest.mark.parametrize("degrees", [30, 45, 160])
def test_a_straight_channel_at_an_angle(degrees):
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [3, 1]], [6, 4])
    tags = tagged(mesh, lambda x: x[0] < 1e-9, lambda x: x[0] > 3 - 1e-9)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ [[cos, sin], [-sin, cos]]
    assert run_tagged(mesh, tags).summary["permeability"] == pytest.approx(1 / 12)


def test_a_u_turn_is_measured_along_the_line_between_its_ends():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 4]], [8, 16])
    low, high = (lambda x: (x[0] < 1e-9) & (x[1] < 1.01)), lambda x: (x[0] < 1e-9) & (x[1] > 2.99)
    result = run_tagged(mesh, tagged(mesh, low, high))
    history = result.solution.history
    darcy = history["inflow"][0] * 3 / (8 / 3 * history["pressure_drop"][0])
    assert result.summary["permeability"] == pytest.approx(darcy, rel=0.05)
