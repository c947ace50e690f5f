"""One steady solve by the multilevel method, which keeps no basis."""

from functools import cached_property

import numpy as np

from hpc_mcgms.continua.identify import identify
from hpc_mcgms.io.case.elliptic import EllipticCase, Query
from hpc_mcgms.linalg.defect_correction import corrected
from hpc_mcgms.parallel import Timers
from hpc_mcgms.parallel.memory import require_memory
from hpc_mcgms.physics.diffusion.cost import multilevel_bytes
from hpc_mcgms.physics.diffusion.fine import FineSolver
from hpc_mcgms.physics.diffusion.flatness import flatness, slowest_mode
from hpc_mcgms.physics.diffusion.medium import Medium, kappa_range
from hpc_mcgms.physics.diffusion.problem import EllipticProblem
from hpc_mcgms.physics.diffusion.solution import Solution
from hpc_mcgms.substructure.loads import middle

ROUND_OFF = 2e-17
"""Times about the matrix's condition number, this is above the error that its round-off causes."""


class MultilevelProblem(EllipticProblem):
    """Its set-up is timed as ``basis``, and its iterations as ``coarse``."""

    method = "multilevel"

    def __init__(self, case: EllipticCase, medium: Medium, timers: Timers) -> None:
        mesh = medium.forms.mesh.geometry
        require_memory(mesh.comm, multilevel_bytes(case, mesh), "use fewer cells")
        super().__init__(case, medium, timers)
        with timers("continua"):
            self.continua = identify(self.mesh.geometry, self.grid, case.continua, case.coefficient)
        with timers("basis"):
            self._flatness = flatness(self.mesh.geometry)

    @cached_property
    def fine(self) -> FineSolver:
        """The solver, with an estimate that allows for flat cells."""
        solver = self.solver()
        solver.system.test.slowest = slowest_mode(self.forms, self._flatness)
        return solver

    def solve(self, query: Query) -> "MultilevelSolution":
        """Iterate until the estimated error is within the case's tolerance."""
        with self.timers("load"):
            values, load = self.fine_data(query)
        with self.timers("basis"):
            fine, journal = self.fine, self.journal
        (u, offset), self.iterations = self._start(values), 0
        if not (is_new := "iterations" not in journal.tables):
            self.iterations, lasting = int(journal.tables["iterations"]), self.forms.lasting()
            u[lasting] = journal.rows(self.mesh.point_ids[lasting])
            self.forms.complete(u)
        while True:
            with self.timers("coarse"):
                u = fine.solve(load, u, self.case.basis.tolerance, journal.due)
            self.iterations += fine.iterations
            if fine.paused or (is_new and journal.due()):
                journal.tables["iterations"], lasting = (
                    np.array(self.iterations),
                    self.forms.lasting(),
                )
                journal.keep((self.mesh.point_ids[lasting], u[lasting]))
            if not fine.paused:
                break
        with self.timers("coarse"):
            u, error = self._verified(load, u)
        u += offset
        return MultilevelSolution(
            self, query, self.centred(u) if self.medium.floating else u, error
        )

    def _verified(self, load: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, float]:
        """The solution and its estimate, both corrected where round-off may exceed the latter.

        The iteration sees only its own matrix, whose stored rows lose digits as they are summed.
        """
        fine = self.fine
        if not self._may_round_off(u, fine.error):
            return u, fine.error
        tolerance = self.case.basis.tolerance
        energy = self.comm.allreduce(fine.multiply(u) @ u)

        def respond(residual: np.ndarray) -> np.ndarray:
            correction = fine.respond(residual, tolerance, energy)
            self.iterations += fine.system.iterations
            return correction

        u, change = corrected(self.comm, fine.multiply, respond, load, u, tolerance)
        return u, max(fine.error, change)

    def _may_round_off(self, u: np.ndarray, error: float) -> bool:
        """Whether the matrix's round-off may give a solution a greater relative error than this.

        That error is below ε times the condition number, which is quickly guessed. Its square is
        below ε uᵀDu / uᵀAu for the diagonal D. With scattered signs, u has about the energy uᵀDu.
        """
        least, greatest = kappa_range(self.mesh)
        squared_width = self.comm.allreduce(self.mesh.cell_count) ** (2 / self.mesh.dim)
        if ROUND_OFF * greatest / least * self._flatness * squared_width <= error:
            return False
        scattered = u * np.sign(np.sin(self.mesh.point_ids.astype(float) ** 1.5))
        energies = np.array([self.forms.energies(v).sum() for v in (scattered, u)])
        diagonal, energy = self.comm.allreduce(energies)
        return ROUND_OFF * diagonal > error**2 * energy

    def extend(self, values: np.ndarray) -> np.ndarray:
        """To the same tolerance."""
        start, offset = self._start(values)
        return self.fine.solve(np.zeros(len(values)), start, self.case.basis.tolerance) + offset

    def _start(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """Dirichlet values less a background pressure, which would cost digits; and that."""
        offset = middle(self.comm, values[self.fixed])
        return np.where(self.fixed, values - offset, 0), offset


class MultilevelSolution(Solution):
    """The last iterate. Its ``coarse_dofs`` are those of the first coarse level."""

    def __init__(
        self, problem: MultilevelProblem, query: Query, u: np.ndarray, error: float
    ) -> None:
        super().__init__(problem, query, problem.fine.system.sizes[:2][-1])
        self._u = u
        self._error = error

    def _values(self) -> np.ndarray:
        return self._u

    def _relative_error(self) -> float:
        return self._error

    def _upscaled(self) -> np.ndarray:
        return self.problem.averages(self._u)
