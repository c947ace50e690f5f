"""A user's DOLFINx arrays, functions, tags and matrices."""

import numpy as np
import pytest
from mpi4py import MPI

import hpc_mcgms
from hpc_mcgms.errors import InputError
from hpc_mcgms.mesh.fenics import dolfinx

THROUGH = {"boundary": {"left": {"dirichlet": 1.0}, "right": {"dirichlet": 0.0}}}
SERIES = 2 / (1 + 1 / 100)

ARRAYS = """
import numpy as np, hpc_mcgms
from hpc_mcgms.mesh.fenics import dolfinx
domain = dolfinx.mesh.create_unit_square(comm, 12, 12)
owned = domain.topology.index_map(2).size_local

def function(values, *shape):
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("DG", 0, shape or None)))
    f.interpolate(values)
    return f

k = function(lambda x: np.where(x[0] < 0.5, 1.0, 100.0))
pair = function(lambda x: np.array([np.where(x[0] < 0.5, 1.0, 100.0), 7 + x[0]]), 2)
f = function(lambda x: 1 + x[0] * x[1])
case = dict(boundary=dict(left=dict(dirichlet=1.0), right=dict(dirichlet=0.0)),
            basis=dict(tolerance=1e-6), coarse=dict(blocks=[2, 2]), output=dict(bounds=False))

def summary(**arrays):
    tables = {name: dict(array=array) for name, array in arrays.items()}
    time = dict(time=dict(end=0.01, steps=2), basis={}) if "storage" in arrays else {}
    return hpc_mcgms.run(case | tables | time, comm, mesh=domain).summary

in_input_order = np.where(np.arange(288) // 2 % 12 < 6, 1.0, 100.0)
ways = k, k.x.array, k.x.array[:owned].copy(), pair.x.array, pair.x.array.reshape(-1, 2)
fluxes = [summary(coefficient=a)["boundary_flux"]["left"] for a in (*ways, in_input_order)]
stored = [
    summary(coefficient=k, source=a, storage=a, initial=a)["stored"] for a in (f, f.x.array)
]
with hpc_mcgms.Model(case | dict(coefficient=dict(value=1.0)), comm, mesh=domain) as model:
    model.update(k.x.array)
    fluxes.append(model.solve(enrich=True).boundary_flux["left"])
    queries = [model.solve(dict(array=a)).upscaled for a in (f, f.x.array)]
try:
    summary(coefficient=k.x.array[: -1 if comm.rank == comm.size - 1 else None])
except hpc_mcgms.InputError as error:
    answer = fluxes, stored, np.nan_to_num(queries), str(error)
"""


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_flat_arrays_are_read_in_the_order_of_the_mesh(mpi_script, ranks):
    fluxes, stored, queries, refusal = mpi_script(ARRAYS, ranks=ranks)
    assert fluxes == pytest.approx([SERIES] * 7, rel=1e-6)
    assert stored[1] == pytest.approx(stored[0], rel=1e-12)
    np.testing.assert_allclose(*queries, rtol=1e-12)
    assert "fits neither" in refusal


def square(n=6):
    return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, n, n)


@pytest.mark.parametrize("solved", [square(4), square(8), None])
def test_a_function_on_another_mesh_is_refused(solved):
    kappa = dolfinx.fem.Function(dolfinx.fem.functionspace(square(), ("DG", 0)))
    case = THROUGH | {"mesh": {"cells": [6, 6]}, "coefficient": {"array": kappa}}
    with pytest.raises(InputError, match="function on another mesh"):
        hpc_mcgms.run(case, MPI.COMM_SELF, mesh=solved)


def test_groups_of_facets_and_of_cells_are_told_apart():
    domain = square()
    line = dolfinx.mesh.locate_entities(domain, 1, lambda x: np.isclose(x[1], 0.5))
    facets = dolfinx.mesh.meshtags(domain, 1, line, 7)
    cells = dolfinx.mesh.meshtags(domain, 2, np.arange(72, dtype=np.int32), 3)
    case = THROUGH | {"coefficient": {"value": 1.0}}
    tags = {"cell_tags": cells, "facet_tags": facets}
    for tables, given, message in (
        ({"coefficient": {"regions": {3: 1.0, 7: 1e4}}}, tags, "'7' is a group of facets.*thin"),
        ({"source": {"regions": {"left": 1.0}}}, tags, "as boundary.left"),
        ({"boundary": {"3": {"dirichlet": 0.0}}}, tags, "'3' is a region of cells.*7, all, left"),
        ({}, {"cell_tags": facets}, "cell_tags marks entities of dimension 1"),
    ):
        with pytest.raises(InputError, match=message):
            hpc_mcgms.run(case | tables, MPI.COMM_SELF, mesh=domain, **given)


PRECONDITIONED = """
import numpy as np, hpc_mcgms
from hpc_mcgms.mesh.fenics import dolfinx, ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_matrix
domain = dolfinx.mesh.create_unit_square(comm, 16, 16)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
left, right = (lambda x: x[0] < 1e-9), (lambda x: x[0] > 1 - 1e-9)
middle = lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 1e-9

def attempt(model, places, early=False):
    bcs = [fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, place), V) for place in places]
    options = dict(ksp_type="cg", ksp_rtol=1e-8, ksp_max_it=100)
    problem = LinearProblem(a, v * ufl.dx, bcs=bcs, petsc_options_prefix="p_", petsc_options=options)
    if early:
        assemble_matrix(problem.A, problem.a, bcs).assemble()
    try:
        model.precondition(problem.solver, V)
        problem.solve()
    except Exception as error:
        return f"{type(error).__name__}: {error.__cause__ or error}"
    return problem.solver.getIterationNumber()

case = dict(coefficient=dict(value=1.0), coarse=dict(blocks=[4, 4]))
with hpc_mcgms.Model(case | dict(boundary=dict(left=dict(dirichlet=0))), comm, mesh=domain) as model:
    counts = [attempt(model, places) for places in ([left], [left, middle])]
    refusals = [attempt(model, [right], True), attempt(model, [left, right], True)]
    refusals.append(attempt(model, [left, right]))
with hpc_mcgms.Model(case, comm, mesh=domain) as model:
    counts.append(attempt(model, [middle]))
    refusals.append(attempt(model, [left], True))
answer = counts, refusals
"""


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_preconditioner_takes_single_points_and_refuses_other_boundaries(mpi_script, ranks):
    counts, (lacking, *others) = mpi_script(PRECONDITIONED, ranks=ranks)
    assert max(counts) < 25
    assert lacking.startswith("InputError")
    assert "17 vertices, such as (0, 0), are fixed in the model but not in the matrix" in lacking
    assert all("17 vertices" in text and "matrix but not in the model" in text for text in others)
