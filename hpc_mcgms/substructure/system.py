"""A distributed sum of small dense matrices, and its PETSc solver."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hpc_mcgms.linalg import solvers
from hpc_mcgms.linalg.solvers import CHOLESKY, Options, Solver
from hpc_mcgms.parallel import SharedIndex
from hpc_mcgms.ragged import join
from hpc_mcgms.substructure.aggregates import FURTHER_SHAPES, SHAPES
from hpc_mcgms.substructure.dissected import Dissected
from hpc_mcgms.substructure.schwarz import Schwarz

SHIFT = 2e-14
"""Coarse functions can be dependent, or nearly so. Each gets this multiple of its energy under the
diagonal of S added, which is just above the round-off in its row of the coarse matrix."""


class Role(NamedTuple):
    """What a system is for.

    Attributes:
        prefix: That of its PETSc options.
        what: Its solver's name, for messages.
        options: Its default options.
        positive: The matrix is positive semidefinite, and is scaled to a unit diagonal.
        redundant: Up to this many unknowns, each rank factors its own copy.
        method: ``"direct"``; or for a positive system on a grid, ``"iterative"`` or ``"auto"``.
        further: It is a further level of an iterative solver.
    """

    prefix: str
    what: str
    options: Options
    positive: bool = False
    redundant: int = 0
    method: str = "direct"
    further: bool = False


# Delaying the near-zero pivots of a positive matrix would only overrun MUMPS's workspace. One that
# round-off makes vanish is raised instead. The workspace varies with the ranks' timing.
_STATIC_PIVOTS = {"mat_mumps_cntl_1": 0, "mat_mumps_cntl_4": 1e-15, "mat_mumps_icntl_14": 100}

GALERKIN = Role("coarse_", "coarse solver", CHOLESKY | _STATIC_PIVOTS | {"ksp_rtol": 1e-10}, True)
"""The coarse system of a positive problem."""

ACCURACY = 1e-8
"""The relative energy error of an iterative solve: a hundredth of the least ``basis.tolerance``."""

FURTHER_ACCURACY = 0.1
"""The accuracy of a further level. A closer solve saves no iterations on the level above."""

LAST_LEVEL = 5_000
"""Each rank factors its own copy of a further level up to this size, in well under a second."""

MOST_ITERATIONS = 300
"""A solve takes 15 to 40; many times that means that round-off rules."""

LARGEST_DIRECT = {2: 2_000_000, 3: 200_000}
"""By dimension, where ``"auto"`` leaves MUMPS on any number of ranks. In 2D, the graph that MUMPS
gathers and orders on one rank nears a gigabyte. In 3D, its n² overtakes the iterative solver."""

MOST_DIRECT_RANKS = 256
"""The iterative solver does four times the work of MUMPS in a run, so it wins on four times the 64
ranks that MUMPS is taken to use well."""

SMALL = 100_000
"""MUMPS keeps a system of this size on any number of ranks: it has too few aggregates for them."""


def _iterates(role: Role, size: int, ranks: int, dimension: int) -> bool:
    """Whether a system takes the iterative solver's defaults."""
    users = partial(solvers.users_option, role.prefix)
    if role.method == "direct" or size <= role.redundant or users("ksp_type") == "preonly":
        return False
    if role.method == "iterative":
        return True
    large = size > (SMALL if ranks > MOST_DIRECT_RANKS else LARGEST_DIRECT[dimension])
    return large and not (users("pc_type") or users("pc_factor_mat_solver_type"))


def _krylov(role: Role) -> Options:
    """CG that is flexible, since further levels are solved inexactly."""
    options = role.options | {"ksp_type": "fcg", "ksp_max_it": MOST_ITERATIONS}
    options["ksp_rtol"] = FURTHER_ACCURACY if role.further else ACCURACY
    # Round-off spoils the conjugacy of older directions, and enforcing it would stall the solve.
    options |= {"ksp_fcg_mmax": 1, "ksp_converged_use_initial_residual_norm": True}
    if (solvers.users_option(role.prefix, "ksp_type") or "fcg").endswith("cg"):
        # Any other norm sees the huge coefficients of functions that cancel.
        options["ksp_norm_type"] = "natural"
    return options


class CoarseSystem:
    """The sum of the subdomains' matrices. All methods are collective; ``close`` it on every rank.

    Loads and solutions have a row for each of ``ids``. The ranks' loads are summed.

    Attributes:
        ids: The global ids of the unknowns that this rank's subdomains have, ascending.
        columns: The rows of each subdomain's unknowns.
        size: The number of unknowns that are solved for, over all ranks.
        method: ``"iterative"`` if its solver is a Krylov method, and else ``"direct"``.
        iterations: The most that any solve has taken.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        role: Role,
        ids: Sequence[np.ndarray],
        given: np.ndarray | None = None,
        positions: np.ndarray | None = None,
    ) -> None:
        """Make the matrix's pattern, and choose its solver.

        Args:
            comm: The communicator.
            role: What it is for.
            ids: Each subdomain's global ids.
            given: Those of the unknowns that are zero, in a direct system.
            positions: (m, d) each subdomain's place in a grid. Without, the system is direct.
        """
        self.ids, self.rows = np.unique(join(ids, int), return_inverse=True)
        self.columns = np.split(self.rows, np.cumsum([len(some) for some in ids], dtype=int))[:-1]
        self._free = np.flatnonzero(~np.isin(self.ids, [] if given is None else given))
        self._shared = SharedIndex(comm, self.ids[self._free])
        owned = int(self._shared.owned.sum())
        self.size, self._role = comm.allreduce(owned), role
        self._scale, self.method, self.iterations = np.ones(owned), "direct", 0
        self._schwarz: Schwarz | None = None
        self._dissected: Dissected | None = None
        if not self.size:
            return
        if (
            positions is not None
            and role.method != "iterative"
            and not solvers.has_users_options(role.prefix)
            and Dissected.suits(self._shared, self.size)
        ):
            self._dissected = Dissected(self._shared, self.columns, positions)
            return
        number = np.full(len(self.ids), -1)
        number[self._free] = self._shared.numbering()
        self._A = solvers.allocate(comm, owned, [number[columns] for columns in self.columns])
        options, prepare = role.options, None
        if positions is not None and _iterates(role, self.size, comm.size, positions.shape[1]):
            options = _krylov(role)
            if not solvers.users_option(role.prefix, "pc_type"):
                prepare = partial(self._precondition, positions)
                del options["pc_type"]
        elif comm.size > 1 and self.size <= role.redundant:
            options = {"ksp_type": "preonly", "pc_type": "redundant"}
            options |= solvers.prefixed("redundant_", role.options)
        self._solver = Solver(self._A, role.prefix, options, role.what, prepare)
        if self._solver.ksp.getType() != "preonly":
            self.method = "iterative"

    def _precondition(self, positions: np.ndarray, solver: Solver) -> None:
        comm, role = self._shared.comm, self._role
        below = role._replace(
            prefix=role.prefix + "next_", redundant=LAST_LEVEL, method="iterative", further=True
        )
        self._schwarz = Schwarz(
            self._shared,
            self.columns,
            positions,
            (FURTHER_SHAPES if role.further else SHAPES)[positions.shape[1]],
            lambda ids, places: CoarseSystem(comm, below, ids, positions=places),
        )
        solver.ksp.setInitialGuessNonzero(True)
        solver.ksp.pc.setType("python")
        solver.ksp.pc.setPythonContext(self._schwarz)

    def assemble(self, matrices: Sequence[np.ndarray]) -> "CoarseSystem":
        """Take each subdomain's matrix. New values keep the ordering of the old ones."""
        if self._dissected is not None:
            self._dissected.update(matrices)
            return self
        if self.size:
            solvers.fill(self._A, matrices)
        if self.size and self._role.positive:
            self._scale = solvers.equilibrate(self._A)
            ones = self._A.createVecLeft()
            ones.set(1.0)
            self._A.setDiagonal(ones)  # Also for functions that vanish.
            ones.destroy()
        if self._schwarz is not None:
            self._schwarz.update(matrices, self._shared.spread(self._scale))
        return self

    def zeros(self) -> np.ndarray:
        """A load of zeros."""
        return np.zeros(len(self.ids))

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The solution for an (n,) or (n, r) load; zero where given."""
        if self._dissected is not None:
            return self._dissected.solve(load)
        solution = np.zeros(load.shape)
        if self.size:
            scale = self._scale.reshape(-1, *[1] * (load.ndim - 1))
            own = self._solver.solve(scale * self._shared.collect(load[self._free]))
            solution[self._free] = self._shared.spread(scale * own)
            if self.method == "iterative":
                self.iterations = max(self.iterations, self._solver.ksp.getIterationNumber())
        return solution

    def close(self) -> None:
        """Free the PETSc objects."""
        if self.size and self._dissected is None:
            self._solver.close()
        if self._schwarz is not None:
            self._schwarz.close()
