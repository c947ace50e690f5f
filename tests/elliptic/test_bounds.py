import json

import h5py
import numpy as np
import pytest
from elliptic_cases import skewed
from mpi4py import MPI

import hpc_mcgms
from hpc_mcgms.errors import InputError
from hpc_mcgms.workflows.elliptic.upscale_report import rounded, supported

ROUND_OFF = 1e-9


def measure(kappa=None, mesh=None, domain=None, **tables):
    case = {
        "mesh": mesh or {},
        "coefficient": {"value": 1.0} if kappa is None else {"array": kappa},
    }
    d = domain.geometry.dim if domain else np.ndim(mesh["array"] if kappa is None else kappa)
    case["coarse"] = {"blocks": [1] * d}
    return hpc_mcgms.upscale(case | tables, MPI.COMM_SELF, mesh=domain).summary


def ends(summary):
    return np.array([summary["bounds"]["lower"], summary["bounds"]["upper"]], float)


def own(discretisation, *arguments, **tables):
    summary = measure(*arguments, discretisation=discretisation, **tables)
    return np.array(summary["directional_permeability"], float)


def pores(mask):
    return {"array": mask.astype(np.uint8), "pore": 1}


def random_field(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 9, 2) if seed % 2 else rng.integers(2, 4, 3)
    exponents = rng.random((*shape, len(shape)) if seed % 5 == 0 and seed % 2 == 0 else shape)
    contrast = 10.0 ** rng.choice([1, 4, 8])
    kappa = contrast ** (exponents if seed % 3 else exponents.round())
    return kappa, (10 ** rng.random(len(shape))).tolist(), ("sealed", "periodic")[seed % 7 == 0]


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_volumes_lie_below_elements_and_cutting_narrows_the_gap(first):
    # Each is asked for alone, since a summary's bounds are sorted against round-off.
    for seed in range(first, first + 50):
        kappa, size, boundary = random_field(seed)
        tables = {"upscale": {"boundary": boundary, "axes": ["xyz"[seed % len(size)]]}}
        tables["coarse"] = {"blocks": [1] * len(size)}
        chain = [
            own(name, kappa, {"size": size, "refine": refine}, **tables)[seed % len(size)]
            for name, refine in (("volumes", 1), ("volumes", 2), ("elements", 2), ("elements", 1))
        ]
        assert chain[0] > 0
        assert (np.diff(np.log(chain)) > -ROUND_OFF).all(), seed


@pytest.mark.parametrize("boundary", ["sealed", "periodic"])
def test_both_bounds_are_exact_for_layers(boundary):
    k = 1e8 ** np.random.default_rng(1).random(9)
    found = measure(np.tile(k[:, None, None], (1, 3, 4)), upscale={"boundary": boundary})
    exact = [k.mean(), k.mean(), 1 / (1 / k).mean()]
    assert ends(found) == pytest.approx(np.array([exact, exact]), rel=1e-10)


@pytest.mark.parametrize("boundary", ["sealed", "periodic"])
@pytest.mark.parametrize("k", [1e-3, 10.0, 1e6])
def test_the_bracket_closes_on_the_inclusion_of_obnosov(k, boundary):
    kappa = np.pad(np.full((2, 2), k), 1, constant_values=1.0)
    found = measure(kappa, upscale={"tolerance": 0.01, "boundary": boundary})
    (lower, upper), exact = ends(found), np.sqrt((1 + 3 * k) / (3 + k))
    assert (lower < exact).all()
    assert (exact < upper).all()
    assert (upper < 1.01 * lower).all()
    assert found["cuts"] > 2


@pytest.mark.parametrize("k", [4.0, 1e4])
def test_the_bracket_holds_the_checkerboard(k):
    found = measure(np.array([[1.0, k], [k, 1.0]]), {"refine": 8}, upscale={"boundary": "periodic"})
    (lower, upper), best = ends(found), np.array(found["directional_permeability"])
    assert (lower < np.sqrt(k)).all()
    assert (np.sqrt(k) < upper).all()
    assert best == pytest.approx(np.sqrt(lower * upper))
    assert abs(np.log(best / np.sqrt(k))).max() < 0.2 * np.log(upper / lower).min()


def test_periodic_values_do_not_depend_on_where_the_period_starts():
    kappa = np.random.default_rng(0).lognormal(0, 2, (4, 5, 6))
    kappa[kappa < 0.3] = 0
    first, second = (
        measure(k, upscale={"boundary": "periodic"}, discretisation="volumes")["permeability"]
        for k in (kappa, np.roll(kappa, (1, 2, 3), (0, 1, 2)))
    )
    assert np.array(first) == pytest.approx(np.array(second), rel=1e-6)
    assert abs(first[0][1]) > 1e-3 * first[0][0]


def test_periodic_pores_that_do_not_wrap_carry_nothing():
    mask = np.zeros((6, 6), bool)
    mask[1, :4], mask[1:4, 3], mask[3, 3:] = True, True, True
    assert measure(mesh=pores(mask))["directional_permeability"][0] > 0.1
    assert not ends(measure(mesh=pores(mask), upscale={"boundary": "periodic"})).any()


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_cutting_narrows_the_bracket_on_any_mesh(cell_type):
    domain = skewed(MPI.COMM_SELF, 3, cell_type)
    coefficient = {"formula": "exp(sin(9 * x) * cos(7 * y))"}
    lower, upper = ends(measure(domain=domain, coefficient=coefficient))[:, 0]
    cut = {"tolerance": 0.8 * (upper / lower - 1), "axes": ["x"]}
    found = measure(domain=domain, coefficient=coefficient, upscale=cut)
    assert found["cuts"] == 2
    assert (np.diff([lower, *ends(found)[:, 0], upper]) > 1e-3).all()


def test_a_mesh_that_does_not_repeat_is_not_periodic():
    with pytest.raises(InputError, match="same facets on opposite sides"):
        measure(domain=skewed(MPI.COMM_SELF, 4), upscale={"boundary": "periodic"})


def test_each_block_has_the_bracket_of_its_own_cells(tmp_path):
    kappa = np.random.default_rng(2).lognormal(0, 3, (8, 12))
    kappa[kappa < 0.05] = 0
    case = {"coefficient": {"array": kappa}, "coarse": {"blocks": [3, 2]}}
    for boundary in ("sealed", "periodic"):
        tables = {"upscale": {"boundary": boundary}}
        hpc_mcgms.upscale(case | tables, MPI.COMM_SELF, tmp_path / boundary)
        with h5py.File(tmp_path / boundary / "effective.h5") as file:
            found = np.array([file["blocks/lower"], file["blocks/upper"]])
        for y, x in np.ndindex(2, 3):
            alone = ends(measure(kappa[4 * y : 4 * y + 4, 4 * x : 4 * x + 4], **tables))
            assert found[:, y, x] == pytest.approx(alone, rel=1e-8)


def test_pores_that_meet_at_an_edge_are_not_joined():
    # Two channels overlap along x, and touch along one edge. A third crosses the sample.
    mask = np.zeros((4, 4, 6), bool)
    mask[0, 0, :4], mask[1, 1, 2:], mask[3, 3] = True, True, True
    found = measure(mesh=pores(mask))
    assert ends(found)[:, 0] == pytest.approx([1 / 16, 1 / 16])
    assert found["formation_factor"] == [pytest.approx(16), None, None]
    assert found["tortuosity_factor"][0] == pytest.approx(16 * mask.mean())
    for discretisation in ("elements", "volumes"):
        case = {"mesh": pores(mask), "coefficient": {"value": 1.0}, "coarse": {"blocks": [2, 1, 1]}}
        case["boundary"] = {"left": {"dirichlet": 1.0}, "right": {"dirichlet": 0.0}}
        summary = hpc_mcgms.run(case | {"discretisation": discretisation}, MPI.COMM_SELF).summary
        assert summary["boundary_flux"]["left"] == pytest.approx(1 / 36)


@pytest.mark.parametrize("axis", [0, 2])
def test_a_round_core_is_measured_without_its_corners(axis, caplog):
    y, x = np.indices((30, 30)) - 14.5
    layers = np.array([1.0, 4.0, 1.0, 4.0])[:, None, None]
    kappa = np.moveaxis(layers * (np.hypot(x, y) < 14), 0, 2 - axis)
    found = measure(kappa)
    assert "round sample" in caplog.text
    assert ends(found) == pytest.approx(np.tile(np.where(np.arange(3) == axis, 1.6, 2.5), (2, 1)))
    assert found["fraction"] == pytest.approx(1)
    in_box = measure(kappa, upscale={"sample": "box"})["directional_permeability"][axis]
    assert in_box == pytest.approx(1.6 * (kappa > 0).mean())


def porous_core(radius):
    from hpc_mcgms.examples.media import blobs

    y, x = np.indices((56, 56)) - 27.5
    return blobs((8, 56, 56), 2.0, seed=1, width=1.5) > 1, np.hypot(x, y) < radius


@pytest.mark.parametrize(("radius", "speck"), [(26, False), (26, True), (30, False)])
def test_a_porous_core_has_its_own_porosity(radius, speck):
    rock, disc = porous_core(radius)
    mask = rock & disc
    mask[3, 1, 1] = speck
    along = {"axes": ["z"]}
    found, boxed = (
        measure(mesh=pores(mask), upscale=along | more) for more in ({}, {"sample": "box"})
    )
    assert found["fraction"] == pytest.approx(rock[:, disc].mean(), rel=0.01)
    assert ends(found)[:, 2] == pytest.approx(ends(boxed)[:, 2] / disc.mean(), rel=0.01)


def test_air_around_a_core_is_warned_of(caplog):
    rock, disc = porous_core(26)
    measure(mesh=pores(rock | ~disc), upscale={"axes": ["z"]})
    assert "the air is taken for pore" in caplog.text


@pytest.mark.parametrize("radius", [5, 8, 10, 11, 14])
def test_a_cell_with_grains_at_its_corners_is_a_box(radius):
    y, x = 16 - abs(np.indices((32, 32)) - 15.5)
    mask = np.hypot(x, y) > radius
    assert measure(mesh=pores(mask))["sample"] == measure(mask * 1.0)["sample"] == "box"


def test_a_meshed_cylinder_of_one_kappa_has_that_permeability(tmp_path):
    (tmp_path / "core.geo").write_text(
        'SetFactory("OpenCASCADE");\nCylinder(1) = {0, 0, 0, 0, 0, 1, 1};\nMesh.MeshSizeMax = 0.2;\n'
    )
    case = {"mesh": {"file": tmp_path / "core.geo"}, "coefficient": {"value": [3.0, 2.0, 1.0]}}
    found = hpc_mcgms.upscale(case, MPI.COMM_SELF).summary
    assert np.array(found["permeability"]) == pytest.approx(np.diag([3, 2, 1]), abs=2e-3)
    assert ends(found)[:, 2] == pytest.approx([1, 1], abs=2e-3)


def test_extreme_anisotropy_is_solved():
    found = measure(domain=skewed(MPI.COMM_SELF, 20), coefficient={"value": [1.0, 1e-8]})
    assert ends(found) == pytest.approx(np.array([[1, 1e-8]] * 2), rel=1e-4)
    kappa = 100 ** np.random.default_rng(0).random((64, 64))
    lower, upper = ends(measure(kappa, {"size": [1e4, 1.0]}))[:, 0]
    # Each column has one pressure. Volumes pass from one to the next cell by cell.
    halves = np.pad(0.5 / kappa, ((0, 0), (1, 1)))
    assert lower == pytest.approx(
        64 / (1 / (1 / (halves[:, 1:] + halves[:, :-1])).mean(0)).sum(), rel=1e-3
    )
    assert upper == pytest.approx(1 / (1 / kappa.mean(axis=0)).mean(), rel=1e-3)


def test_a_round_pore_is_no_core():
    y, x = np.indices((20, 20)) - 9.5
    tube = np.tile(np.hypot(x, y) < 9, (3, 1, 1))
    assert measure(mesh=pores(tube))["directional_permeability"][2] == pytest.approx(tube.mean())


def test_digits_follow_the_bracket():
    assert [supported(92.3, width) for width in (75, 0.26, 0.046, 1e-3, 0)] == [1, 1, 2, 4, 6]
    for value, width in 10 ** np.random.default_rng(0).uniform([-3, -4], [3, 1], (500, 2)):
        shown = float(rounded(value, supported(value, width)))
        assert abs(np.log(shown / value)) <= np.log(1 + width) / 2
    assert rounded(90.236, 3, "ROUND_FLOOR") == "90.2"
    assert rounded(94.42, 3, "ROUND_CEILING") == "94.5"


def test_the_command_says_why_a_bracket_stays_wide(mcgms, tmp_path):
    np.save(tmp_path / "k.npy", np.array([[1.0, 1e6], [1e6, 1.0]]))
    text = 'coefficient.file = "k.npy"\nupscale = {tolerance = 0.1, most_cells = 99, axes = ["y"]}'
    (tmp_path / "case.toml").write_text(text)
    done = mcgms("upscale", tmp_path / "case.toml", "-o", tmp_path / "out", ranks=2)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert done.stderr.count("upscale.most_cells is 99") == 1
    assert (summary["cuts"], summary["directional_permeability"][0]) == (4, None)
    assert "nan" not in done.stdout + (tmp_path / "out" / "effective.grdecl").read_text()


def test_all_ways_to_upscale_agree_on_any_ranks(mpi_script):
    code = """
        import numpy as np, hpc_mcgms
        from hpc_mcgms.mesh.fenics import dolfinx
        kappa = np.random.default_rng(0).lognormal(0, 2, (14, 15, 16))
        kappa[kappa < 0.5] = 0
        case = {"coefficient": {"array": kappa}, "coarse": {"blocks": [2, 3, 2]}}
        small = {"coefficient": {"array": kappa[0, :6, :6]}, "coarse": {"blocks": [2, 1]}}
        smooth = {"coefficient": {"formula": "exp(4 * sin(9 * x * y))"}, "coarse": {"blocks": [3, 2]}}
        square = dolfinx.mesh.create_unit_square(comm, 7, 7)
        results = [
            hpc_mcgms.upscale(case, comm),
            hpc_mcgms.upscale(case | {"upscale": {"boundary": "periodic"}}, comm),
            hpc_mcgms.upscale(small | {"upscale": {"tolerance": 0.05}}, comm),
            hpc_mcgms.upscale(smooth | {"upscale": {"boundary": "periodic"}}, comm, mesh=square),
        ]
        answer = np.concatenate(
            [np.r_[r.solution.ravel(), *r.summary["bounds"].values()] for r in results]
        )
    """
    one, *others = (mpi_script(code, ranks=ranks) for ranks in (1, 2, 3))
    for other in others:
        assert other == pytest.approx(one, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "lower", "upper"),
    [
        ("corner-contact", 0, 0),
        ("zero-cells", 0.75, 0.75),
        ("diagonal-barrier", 1.27e-4, 0.971),
        ("random-checkerboard", 8.47, 638),
    ],
)
def test_small_media_that_elements_alone_get_wrong(shared, caplog, name, lower, upper):
    summary = hpc_mcgms.upscale(shared / "faults" / name / "case.toml", MPI.COMM_SELF).summary
    assert ends(summary)[:, 0] == pytest.approx([lower, upper], rel=3e-3)
    assert ("The bracket is wide" in caplog.text) == (lower < upper)


def test_layer_85_of_spe10(shared):
    rows = np.loadtxt(shared / "data/spe10/spe10_layer85.csv.gz", delimiter=",")
    kappa, mesh = rows[:, 0].reshape(220, 60), {"size": [1200.0, 2200.0]}
    known = np.array([[80.00, 96.82], [100.62, 119.10]])
    assert ends(measure(kappa, mesh)) == pytest.approx(known, abs=0.005)
    found = measure(kappa, mesh, upscale={"tolerance": 0.05, "axes": ["x"]})
    assert ends(found)[:, 0] == pytest.approx([90.24, 94.42], abs=0.005)
