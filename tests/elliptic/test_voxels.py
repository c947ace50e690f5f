"""The forms and the solver that store no mesh and no matrix, against those that do."""

from contextlib import closing

import numpy as np
import pytest
from elliptic_cases import box, run
from mpi4py import MPI

import hpc_mcgms
from hpc_mcgms.examples.media import blobs
from hpc_mcgms.io.case.common import CellValues, MeshSection
from hpc_mcgms.io.media.load import load_medium
from hpc_mcgms.mesh import voxel_samples
from hpc_mcgms.mesh.connectivity import point_pieces
from hpc_mcgms.mesh.hybrid import HybridMesh
from hpc_mcgms.mesh.implicit import Implicit
from hpc_mcgms.mesh.pinches import part_pinches
from hpc_mcgms.mesh.voxel_hybrid import lean_hybrid
from hpc_mcgms.physics.diffusion.fine import FineSolver, anchored
from hpc_mcgms.physics.diffusion.permeameter import Permeameter
from hpc_mcgms.physics.diffusion.voxels import elements_on, volumes_on

MULTILEVEL = {"solver": {"method": "multilevel"}}
KINDS = pytest.mark.parametrize("kind", ["elements", "volumes"])
SHAPES = pytest.mark.parametrize("shape", [(13, 19), (13, 19, 2), (5, 7, 17), (5, 7, 17, 3)])


def rough(shape, solid=0.25):
    """Random kappa with solid cells, and so with pinches; a last axis of 2 or 3 is a tensor's."""
    rng, cells = np.random.default_rng(0), shape[:-1] if shape[-1] <= 3 else shape
    return (10 ** rng.uniform(-2, 2, shape).T * (rng.random(cells) > solid).T).T, len(cells)


def voxels(shape, blocks=None):
    kappa, d = rough(shape)
    sections = MeshSection(size=[2.0, 0.7, 1.3][:d]), CellValues(array=kappa)
    mesh, grid = load_medium(*sections, blocks, MPI.COMM_SELF)
    mesh.exterior |= mesh.cell_data.pop("walls")
    return mesh, grid


def forms_of(mesh, kind):
    if kind == "elements":
        return elements_on(part_pinches(mesh))
    return volumes_on(lean_hybrid(mesh, mesh.on_sides("left")))


def solver_of(forms):
    mesh = forms.mesh
    return FineSolver(forms, anchored(mesh, mesh.vertices_on(mesh.on_sides("left"))))


@KINDS
@SHAPES
def test_the_solution_is_that_of_the_stored_matrix(kind, shape):
    mesh, found = voxels(shape)[0], []
    for forms in (forms_of(mesh, kind), forms_of(mesh.stored(), kind)):
        left = forms.mesh.vertices_on(forms.mesh.on_sides("left"))
        start, load = left * forms.mesh.along(1), forms.source(lambda x: np.sin(5 * x[:, 0]))
        piece = point_pieces(forms.mesh)[1]
        with closing(solver_of(forms)) as solver:
            u = solver.solve(load * np.isin(piece, piece[left]), start, 1e-11)
        velocity = forms.velocity(lambda cells, forms=forms, u=u: forms.forces(u, cells))
        found.append([forms.energies(u), velocity])
    for ours, stored in zip(*found, strict=True):
        np.testing.assert_allclose(ours, stored, rtol=0, atol=1e-8 * abs(stored).max())


@KINDS
@SHAPES
def test_the_cycle_is_symmetric_and_positive(kind, shape):
    with closing(solver_of(forms_of(voxels(shape)[0], kind))) as solver:
        operator = solver.system._operator
    rows = operator.rows[operator.rows >= 0]
    A, B, unit = *np.zeros((2, len(rows), operator.length)), np.eye(operator.length)[rows]
    for vector, image, answer in zip(unit, A, B, strict=True):
        operator.multiply(vector, image)
        operator.precondition(vector, answer)
    A, B = A[:, rows], B[:, rows]
    size = np.sqrt(B.diagonal())
    assert abs((B - B.T) / np.outer(size, size)).max() < 1e-5
    eigenvalues = np.linalg.eigvals(B @ A).real
    assert eigenvalues.min() > 1 / 30 and eigenvalues.max() < 3


@KINDS
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(13, 19), (6, 7, 9, 3)])
def test_blocks_moved_apart_are_those_of_a_split_mesh(kind, periodic, shape):
    mesh, grid = voxels(shape, [3, 2, 2][: 2 + (len(shape) > 2)])
    found = []
    for cells in (mesh, HybridMesh.of(mesh.stored())):
        samples = voxel_samples.samples_of(cells, grid, mesh.cell_data["block"])
        meter, axes = Permeameter(samples, kind, 1e-11, lambda _, f: f()), range(mesh.dim)
        found.append(meter.periodic(axes, walls=True) if periodic else meter.sealed(axes))
    np.testing.assert_allclose(found[0].tensor, found[1].tensor, rtol=0, atol=1e-7)


def test_batches_of_blocks_change_nothing(monkeypatch):
    kappa = rough((9, 10, 11))[0]
    kappa[:5, :5, :4] = 0
    case = box(kappa, [3, 2, 2], upscale={"axes": ["x", "z"]})
    whole = hpc_mcgms.upscale(case, MPI.COMM_SELF).solution
    monkeypatch.setattr(voxel_samples, "BATCH", 50)
    np.testing.assert_allclose(hpc_mcgms.upscale(case, MPI.COMM_SELF).solution, whole, atol=1e-7)
    assert np.isnan(whole[..., 1, 1]).all() and whole[0, 0, 0, 0, 0] == 0


@KINDS
def test_a_scan_stores_no_mesh(kind, monkeypatch, tmp_path):
    for name in ("_all_points", "_all_cells"):
        monkeypatch.setattr(Implicit, name, lambda _: pytest.fail("the mesh was stored"))
    pores = blobs((12, 12, 12), 2.0, 0) < 2
    wells = {"formula": "x", "points": [{"at": (np.argwhere(pores)[99, ::-1] / 12).tolist()}]}
    boundary = {"left": {"dirichlet": "y"}, "perforations": {"flux": 1.0}}
    case = {"mesh": {"array": pores}, "coefficient": {"value": 1.0}, "discretisation": kind}
    flux = run(case | MULTILEVEL | {"source": wells, "boundary": boundary}, tmp_path).summary
    assert flux["boundary_flux"]["left"] < -flux["boundary_flux"]["perforations"] - 1
    factor = hpc_mcgms.upscale(case, MPI.COMM_SELF).summary["formation_factor"]
    assert all(1 / pores.mean() < value < 3 for value in factor)


def iterations(kappa, kind, size=None):
    tables = {"discretisation": kind, "basis": {"tolerance": 1e-6}, "output": {"bounds": False}}
    case = box(kappa, None, **tables) | MULTILEVEL | {"mesh": {"size": size or [1.0] * 3}}
    return run(case).summary["iterations"]


@KINDS
def test_iterations_barely_depend_on_contrast_size_and_the_cells_shape(kind):
    counts = [iterations(blobs((n,) * 3, c, 0), kind) for n in (20, 56) for c in (1e2, 1e8)]
    assert max(counts) <= min(1.5 * max(counts[:2]), 18)
    assert iterations(blobs((24,) * 3, 1e4, 0), kind, [1e3, 1e2, 1.0]) <= 40


@KINDS
@pytest.mark.parametrize(("contrast", "unit"), [(1e2, 1e-28), (1e12, 1e-6), (1e4, 1e20)])
def test_single_precision_spoils_no_answer(kind, contrast, unit):
    layers = unit * np.where(np.arange(96) // 8 % 2, contrast, 1.0)
    boundary = {"left": {"dirichlet": 1.0}, "right": {"dirichlet": 0.0}}
    tables = {"boundary": boundary, "source": {}, "basis": {"tolerance": 1e-4}, "output": {}}
    case = box(np.tile(layers, (40, 1)), None, discretisation=kind, **tables) | MULTILEVEL
    summary = run(case).summary
    assert summary["energy"] == pytest.approx(1 / (1 / layers).mean(), rel=1e-6, abs=0)
    assert summary["iterations"] <= 25


def test_any_ranks_share_even_one_block(mpi_script):
    script = """
        import numpy as np, hpc_mcgms
        rng, answer = np.random.default_rng(0), []
        kappa = 10 ** rng.uniform(-2, 2, (17, 16, 26)) * (rng.random((17, 16, 26)) > 0.3)
        case = {"coefficient": {"array": kappa}, "coarse": {"blocks": [1, 1, 1]}}
        for boundary, blocks in (("periodic", [2, 1, 1]), ("sealed", [4, 3, 2])):
            tables = {"upscale": {"boundary": boundary, "axes": ["x"]}, "coarse": {"blocks": blocks}}
            found = hpc_mcgms.upscale(case | tables, comm)
            answer += [found.summary["bounds"][end][0] for end in ("lower", "upper")]
            answer += found.solution[..., 0, 0].ravel().tolist()
        case |= {"solver": {"method": "multilevel"}, "basis": {"tolerance": 1e-6}}
        case["boundary"] = {"left": {"dirichlet": 1.0}, "top": {"dirichlet": 0.0}}
        solution = hpc_mcgms.run(case | {"discretisation": "volumes"}, comm).solution
        answer.append(solution.boundary_flux["left"])
        shares = comm.allgather(len(solution.u))
        assert max(shares) < 1.3 * min(shares)
        """
    serial, *parallel = (mpi_script(script, ranks=ranks) for ranks in (1, 2, 3))
    for answer in parallel:
        assert answer == pytest.approx(serial, rel=1e-8)
