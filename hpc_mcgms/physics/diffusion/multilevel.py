"""One steady solve by the multilevel method, which keeps no basis."""

import numpy as np

from hpc_mcgms.continua.identify import identify
from hpc_mcgms.io.case.elliptic import EllipticCase, Query
from hpc_mcgms.parallel import Timers
from hpc_mcgms.parallel.memory import require_memory
from hpc_mcgms.physics.diffusion.cost import multilevel_bytes
from hpc_mcgms.physics.diffusion.medium import Medium
from hpc_mcgms.physics.diffusion.problem import EllipticProblem
from hpc_mcgms.physics.diffusion.solution import Solution
from hpc_mcgms.substructure.loads import middle


class MultilevelProblem(EllipticProblem):
    """Its set-up is timed as ``basis``, and its iterations as ``coarse``."""

    method = "multilevel"

    def __init__(self, case: EllipticCase, medium: Medium, timers: Timers) -> None:
        mesh = medium.forms.mesh.geometry
        require_memory(mesh.comm, multilevel_bytes(case, mesh), "use fewer cells")
        super().__init__(case, medium, timers)
        with timers("continua"):
            self.continua = identify(self.mesh.geometry, self.grid, case.continua, case.coefficient)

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
        u += offset
        return MultilevelSolution(self, query, self.centred(u) if self.medium.floating else u)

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

    def __init__(self, problem: MultilevelProblem, query: Query, u: np.ndarray) -> None:
        super().__init__(problem, query, problem.fine.system.sizes[:2][-1])
        self._u, self._error = u, problem.fine.error

    def _values(self) -> np.ndarray:
        return self._u

    def _relative_error(self) -> float:
        return self._error

    def _upscaled(self) -> np.ndarray:
        return self.problem.averages(self._u)
