"""The plain alternative: DOLFINx on the fine grid, with f = 1 and u = 0 on the boundary.

mpirun -n 2 python benchmarks/fine_solve.py KAPPA.npy gamg|mumps

It uses nothing of hpc_mcgms, and prints its timings as JSON.
"""

import json
import resource
import sys
import time
from contextlib import suppress

with suppress(ModuleNotFoundError):
    import dolfinx_solver  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from mpi4py import MPI
from petsc4py import PETSc

SOLVERS = {
    "gamg": "-ksp_type cg -ksp_rtol 1e-8 -pc_type gamg -pc_gamg_threshold 0.02",
    "mumps": "-ksp_type preonly -pc_type cholesky -pc_factor_mat_solver_type mumps",
}


def main(path: str, solver: str) -> None:
    """Solve, and print the seconds of the solver and of one more solve with it."""
    comm, values = MPI.COMM_WORLD, np.load(path, mmap_mode="r")
    shape, d = values.shape[::-1], values.ndim
    if d == 2:
        domain = mesh.create_unit_square(comm, *shape, mesh.CellType.quadrilateral)
    else:
        domain = mesh.create_unit_cube(comm, *shape, mesh.CellType.hexahedron)
    kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
    centres = mesh.compute_midpoints(domain, d, np.arange(len(kappa.x.array), dtype=np.int32))
    kappa.x.array[:] = values[tuple((centres[:, :d] * shape).astype(int).T[::-1])]
    V = fem.functionspace(domain, ("Lagrange", 1))
    domain.topology.create_connectivity(d - 1, d)
    boundary = fem.locate_dofs_topological(V, d - 1, mesh.exterior_facet_indices(domain.topology))
    condition = fem.dirichletbc(0.0, boundary, V)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A = assemble_matrix(fem.form(kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx), [condition])
    A.assemble()
    A.setOption(PETSc.Mat.Option.SPD, True)
    b = assemble_vector(fem.form(v * ufl.dx))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    condition.set(b.array_w)

    PETSc.Options().insertString(SOLVERS[solver])
    ksp, x = PETSc.KSP().create(comm), A.createVecRight()
    ksp.setOperators(A)
    ksp.setFromOptions()
    seconds = []
    for _ in range(4 if "--again" in sys.argv else 1):
        comm.Barrier()
        start = time.perf_counter()
        ksp.solve(b, x)
        seconds.append(comm.allreduce(time.perf_counter() - start, op=MPI.MAX))
    memory = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, op=MPI.MAX)
    figures = {"solver": seconds[0], "again": min(seconds), "peak_memory_mb": memory}
    figures |= {"energy": x.dot(b), "converged": ksp.getConvergedReason() > 0}
    if comm.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:3])
