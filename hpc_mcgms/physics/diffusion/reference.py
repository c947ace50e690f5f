"""The fine solution by DOLFINx, and the paper's error measures."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.case.elliptic import Query
from hpc_mcgms.linalg.defect_correction import Map, corrected
from hpc_mcgms.linalg.petsc import PETSc
from hpc_mcgms.linalg.solvers import CHOLESKY, Options, Solver
from hpc_mcgms.mesh.fenics import Twin
from hpc_mcgms.mesh.form_cache import compiled
from hpc_mcgms.parallel import freeing, log
from hpc_mcgms.physics.diffusion.medium import kappa_range
from hpc_mcgms.physics.diffusion.model import EllipticModel
from hpc_mcgms.physics.diffusion.preconditioner import Preconditioner
from hpc_mcgms.physics.diffusion.problem import EllipticProblem
from hpc_mcgms.substructure.loads import middle

# isort: split
import dolfinx.fem.petsc
import ufl

_TOLERANCE = 1e-10
_CG = {"ksp_type": "cg", "ksp_rtol": _TOLERANCE, "ksp_max_it": 2000}
_SOLVERS: dict[str, Options] = {
    "direct": CHOLESKY,
    "amg": _CG | {"pc_type": "gamg", "pc_gamg_threshold": 0.02},
    "multiscale": _CG | {"ksp_norm_type": "natural"},
}
_LARGEST_DIRECT = {2: 4_000_000, 3: 300_000}
"""The unknowns, by dimension, whose factor takes a few gigabytes."""

_ACCURACY = 1e-8
"""A solution is corrected where round-off may give it a greater relative error than this."""

_CORRECTION = 1e-2
"""The multilevel solver's tolerance for a correction."""

_DOUBTFUL = 1e-6
"""A last correction above this, the least tolerance of a case, can show in the true errors."""

_NO_ENERGY = 1e-26
"""Below this share of κ ∫ u² / size², a solution is a constant with round-off."""


class FineProblem:
    """A model's medium in DOLFINx. All methods are collective.

    Vectors are (n,) arrays on the vertices of the model's mesh.
    """

    _uncertainty = 0.0

    def __init__(self, model: EllipticProblem) -> None:
        self.model, self._twin = model, Twin(model.mesh)
        self.V = dolfinx.fem.functionspace(self._twin.domain, ("Lagrange", 1))
        self._vertex = self._twin.vertex_of_dof(self.V)
        self._owned = self._vertex[: self.V.dofmap.index_map.size_local]
        self._dx = ufl.dx(metadata={"quadrature_degree": 2})
        kappa = model.mesh.cell_data["kappa"]
        self._kappa = self._by_cell(kappa) if kappa.ndim == 1 else ufl.diag(self._by_cell(kappa))
        self.iterations = 0

    def _by_cell(self, values: np.ndarray) -> Any:
        space = dolfinx.fem.functionspace(self._twin.domain, ("DG", 0, values.shape[1:] or None))
        function = dolfinx.fem.Function(space)
        rows = function.x.array.reshape(-1, *values.shape[1:])
        rows[space.dofmap.list[:, 0]] = values[self._twin.cell]
        return function

    def a(self, u: Any, v: Any) -> Any:
        """∫ κ ∇u·∇v."""
        return ufl.inner(self._kappa * ufl.grad(u), ufl.grad(v)) * self._dx

    def norms(self, values: np.ndarray) -> tuple[float, float]:
        """∫ u² and a(u, u)."""
        u = dolfinx.fem.Function(self.V)
        u.x.array[:] = values[self._vertex]
        forms = compiled(self.model.comm, dolfinx.fem.form, [u * u * self._dx, self.a(u, u)])
        l2, energy = (self.model.comm.allreduce(dolfinx.fem.assemble_scalar(f)) for f in forms)
        return l2, energy

    @contextmanager
    def solver(self, storage: np.ndarray | None = None, weight: float = 0.0) -> Iterator[Any]:
        """Yield ``solve(load, values)`` for a(u, v) + weight ∫ storage u v; prefix ``-fine_``.

        ``load`` is this rank's part of the right-hand side; ``values`` holds the Dirichlet data.
        """
        model, mesh = self.model, self.model.mesh
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        form = self.a(u, v)
        if storage is not None:
            form += self._by_cell(weight * storage) * u * v * self._dx
        multiply = self._product(form)
        full = dolfinx.fem.petsc.assemble_matrix(compiled(model.comm, dolfinx.fem.form, form))
        full.assemble()
        fixed = model.fixed[self._owned]
        kind = model.case.reference.solver
        if kind == "auto" or (kind == "multiscale" and storage is not None):
            kind = "direct" if full.size[0] <= _LARGEST_DIRECT[mesh.dim] else "amg"
        floating = model.medium.floating and storage is None
        if floating and kind != "multiscale":  # Hold one vertex; the mean is removed afterwards.
            first = model.comm.allreduce(min(mesh.point_ids[:1], default=np.inf), op=MPI.MIN)
            fixed = mesh.point_ids[self._owned] == first
        A = full.copy()
        A.zeroRowsColumns((A.owner_range[0] + np.flatnonzero(fixed)).astype(PETSc.IntType), 1.0)
        A.setOption(PETSc.Mat.Option.SPD, True)

        def prepare(solver: Solver) -> None:
            solver.own(full)
            if kind == "multiscale":
                assert isinstance(model, EllipticModel)
                Preconditioner(model, mesh.point_ids[self._owned]).attach(solver.ksp)

        def respond(load: np.ndarray, forces: np.ndarray | float = 0.0) -> np.ndarray:
            rest = np.where(fixed, 0, mesh.shared.sum(load)[self._owned] - forces)
            return mesh.shared.sum(self._spread(solver.solve(rest)))

        def solve(load: np.ndarray, values: np.ndarray) -> np.ndarray:
            x.array = np.where(fixed, values[self._owned], 0)
            full.mult(x, b)
            u = mesh.shared.sum(self._spread(x.array)) + respond(load, b.array)
            self.iterations = solver.ksp.getIterationNumber()
            # Each row's sum is wrong by about ε times its diagonal, and so is its share of u.
            x.array = u[self._owned]
            full.mult(x, b)
            noise = model.comm.allreduce(diagonal.array_r @ x.array_r**2) * np.finfo(float).eps
            if noise > _ACCURACY * x.dot(b):
                u = self._corrected(multiply, respond, load, u)
            return model.centred(u) if floating else u

        with freeing(Solver(A, "fine_", _SOLVERS[kind], "fine solver", prepare)) as solver:
            x, b = map(solver.own, A.createVecs())
            diagonal = solver.own(full.getDiagonal())
            yield solve

    def _spread(self, owned: np.ndarray) -> np.ndarray:
        """(n,) the values of the unknowns that this rank owns in DOLFINx, and zero elsewhere."""
        values = np.zeros(self.model.mesh.point_count)
        values[self._owned] = owned
        return values

    def _product(self, form: Any) -> Map:
        """A bilinear form's action, from gradients cell by cell; compiled on first use."""
        u = dolfinx.fem.Function(self.V)
        action = cache(lambda: compiled(self.model.comm, dolfinx.fem.form, ufl.action(form, u)))

        def multiply(values: np.ndarray) -> np.ndarray:
            u.x.array[:] = values[self._vertex]
            forces = np.zeros(len(values))
            forces[self._vertex] = dolfinx.fem.assemble_vector(action()).array
            return forces

        return multiply

    def _corrected(
        self, multiply: Map, respond: Map, load: np.ndarray, u: np.ndarray
    ) -> np.ndarray:
        """A solution without the round-off of its matrix, which is noted where it remains."""
        u, error = corrected(self.model.comm, multiply, respond, load, u, _ACCURACY)
        self._uncertainty = max(self._uncertainty, error)
        return u

    def solve(self, query: Query) -> np.ndarray:
        """The steady solution for a query."""
        model = self.model
        values, load = model.fine_data(query)
        # A large constant, such as a reservoir's pressure, would cost digits at high contrast.
        offset = middle(model.comm, values[model.fixed])
        with self.solver() as solve:
            return solve(load, values - offset) + offset

    def compare(self, u: np.ndarray, upscaled: np.ndarray, fine: np.ndarray) -> dict[str, Any]:
        """The summary's ``fine_energy`` and ``errors``; the upscaled one is the paper's (14)."""
        exact = self.model.averages(fine)
        gaps = np.nansum((upscaled - exact).reshape(len(exact), -1) ** 2, axis=1)
        sizes = np.nansum(exact.reshape(len(exact), -1) ** 2, axis=1)
        (l2, energy), (l2_gap, energy_gap) = self.norms(fine), self.norms(u - fine)
        mesh = self.model.mesh
        kappa = kappa_range(mesh)[1]
        floor = _NO_ENERGY * kappa * l2 / np.ptp(mesh.bounds, axis=0).max() ** 2
        errors = {
            "upscaled": [_percent(*pair) for pair in zip(gaps, sizes, strict=True)],
            "l2": _percent(l2_gap, l2),
            "energy": _percent(energy_gap, energy) if energy > floor else 0.0,
        }
        if self._uncertainty > _DOUBTFUL and energy > floor:
            log.warning(
                "Round-off leaves the reference itself in doubt by %.2g %% or more, so the true "
                "errors may be its own. Lower the contrast of kappa, or use less flat cells.",
                100 * self._uncertainty,
            )
        self._uncertainty = 0.0
        return {"fine_energy": energy, "fine_iterations": self.iterations, "errors": errors}


class FineVolumes(FineProblem):
    """The same for volumes, which the multilevel solver takes."""

    def __init__(self, model: EllipticProblem) -> None:
        self.model, self.iterations = model, 0

    def norms(self, values: np.ndarray) -> tuple[float, float]:
        """Of the cells' values, and of the fluxes."""
        forms = self.model.forms
        own = forms.volumes() @ forms.mesh.field(values) ** 2, forms.energies(values).sum()
        return tuple(self.model.comm.allreduce(np.array(own)))

    @contextmanager
    def solver(self, storage: np.ndarray | None = None, weight: float = 0.0) -> Iterator[Any]:
        """It takes no options."""
        model, fixed = self.model, self.model.fixed
        fine = model.fine if storage is None else model.solver(weight * storage)

        def solve(load: np.ndarray, values: np.ndarray) -> np.ndarray:
            u = fine.solve(load, np.where(fixed, values, 0), _TOLERANCE)
            self.iterations = fine.iterations
            u = self._corrected(fine.multiply, lambda r: fine.respond(r, _CORRECTION), load, u)
            return model.centred(u) if model.medium.floating and storage is None else u

        yield solve
        if storage is not None:
            fine.close()


def fine_problem(model: EllipticProblem) -> FineProblem:
    """That of a model's discretisation. Collective."""
    return (FineVolumes if model.forms.name == "volumes" else FineProblem)(model)


def _percent(squared_gap: float, squared_size: float) -> float:
    return 100 * float(np.sqrt(abs(squared_gap) / squared_size)) if squared_size > 0 else 0.0
