"""The pressure that makes the faces' fluxes balance in every block: ∇·(U - k λ ∇p) = 0.

Behind a tight barrier p is so large that its differences between permeable blocks are round-off.
So the fluxes are never taken from the whole p. They gain the flux of each correction to it, in
flexible conjugate gradients (Notay, 2000) with the matrix's own solver as the preconditioner.
Without such a barrier, one iteration is enough.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import SolverError
from hpc_mcgms.linalg.definite import Definite, Stored
from hpc_mcgms.linalg.sparse import Sum
from hpc_mcgms.parallel import SharedIndex, freeing
from hpc_mcgms.physics.macroscopic.problem import Problem
from hpc_mcgms.physics.macroscopic.system import PREFIX, System
from hpc_mcgms.ragged import summed

LARGEST_DIRECT = 5_000
"""Up to this many blocks each rank factors the whole matrix; beyond, the cycle is quicker."""

TOLERANCE = 1e-11
"""Of the multilevel solver."""

IMBALANCE = 1e-9
"""The share of the greatest flux by which a block may be out of balance. Its saturations drift from
their sum of 1 by that much whenever its fluid is replaced."""

AT_REST = 1e-30
"""A flux that has fallen to this share of the first one is none."""

CONTRAST, SHIFT = 1e8, 2e-15
"""Beyond this ratio of permeabilities the preconditioner's diagonal grows by this share, so that
round-off leaves no pivot negative."""

MOST_ITERATIONS = 40
"""Each pocket of rock that a barrier cuts off needs one or two, and keeps 24 bytes a block."""

FAILED = 1e-3
"""An imbalance beyond this, once they are spent, would ruin the saturations."""


class Continuity:
    """Corrects the fluxes on a problem's grid. All is collective; ``close`` it on every rank."""

    def __init__(self, problem: Problem) -> None:
        self._grid = grid = problem.grid
        self._free = np.zeros(len(grid.axis), bool)
        self._free[grid.inner] = True
        self._free[grid.doors] = problem.doors.held
        self._terms = np.flatnonzero(self._free & grid.mine)
        self._dofs = grid.blocks[self._terms]
        signs = grid.signs[self._terms]
        self._contrast = problem.media.contrast
        shift = SHIFT * (self._contrast > CONTRAST)
        self._matrices = signs[:, :, None] * signs[:, None] * (1 + shift * np.eye(2))
        self._shared = SharedIndex(grid.comm, grid.ids)
        self._fixed = (grid.ids == 0) & problem.doors.floating
        self._direct = None
        if grid.count <= LARGEST_DIRECT:
            self._direct = System(self._shared, self._fixed, [self._dofs], positive=True)

    def balance(self, flux: np.ndarray, conductance: np.ndarray) -> np.ndarray:
        """Correct (faces,) fluxes in place, but for given ones; return the (n,) pressure for it.

        Raises:
            SolverError: The permeabilities differ too much for that.
        """
        grid = self._grid
        conductance = conductance * self._free
        p = np.zeros(len(grid.ids))
        gain, imbalance, first = self._imbalance(flux)
        if imbalance <= IMBALANCE * first:
            return p
        searched: list[tuple[np.ndarray, np.ndarray, float]] = []
        with self._preconditioner(conductance[self._terms]) as solve:
            for _ in range(MOST_ITERATIONS):
                direction = solve(gain)
                for old_direction, old_flux, old_energy in searched:
                    direction -= self._work(old_flux, direction) / old_energy * old_direction
                response = conductance * grid.drops(direction)
                energy = self._work(response, direction)
                if not energy > 0:
                    return p
                searched.append((direction, response, energy))
                # Round-off brings back what earlier directions took out, so each is searched again.
                for direction, response, energy in reversed(searched):
                    alpha = grid.total(gain @ direction) / energy
                    p += alpha * direction
                    flux += alpha * response
                    gain, imbalance, greatest = self._imbalance(flux)
                if imbalance <= IMBALANCE * greatest or greatest <= AT_REST * first:
                    return p
        if not imbalance <= FAILED * max(greatest, np.finfo(float).eps * first):
            raise SolverError(
                f"The permeabilities differ {self._contrast:.2g} times, and round-off keeps the "
                "fluxes from balancing. Raise the least, or give the flow a way around it."
            )
        return p

    def _work(self, flux: np.ndarray, p: np.ndarray) -> float:
        """That of a pressure's drops on the (faces,) fluxes that are not given."""
        return float(self._grid.total(flux[self._terms] @ self._grid.drops(p)[self._terms]))

    def _imbalance(self, flux: np.ndarray) -> tuple[np.ndarray, float, float]:
        """(n,) the net inflow of this rank's blocks; the greatest of all, and the greatest flux."""
        grid = self._grid
        gain = -summed(grid.blocks, grid.signs * flux[:, None], len(grid.ids))
        gain *= grid.own & ~self._fixed
        sizes = np.array([abs(a).max(initial=0.0) for a in (gain, flux[grid.mine])])
        grid.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        return gain, sizes[0], sizes[1]

    @contextmanager
    def _preconditioner(self, scale: np.ndarray) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
        """The solver of the matrix with these conductances."""
        if self._direct is not None:
            self._direct.update([scale[:, None, None] * self._matrices])
            yield self._direct.respond
            return
        unit = self._grid.total(scale.sum()) / self._grid.count
        matrix = Stored(self._shared, self._fixed, Sum(self._dofs, self._matrices, scale / unit))
        with freeing(Definite(self._shared, matrix, PREFIX)) as solver:
            yield lambda load: solver.solve(load / unit, TOLERANCE)

    def close(self) -> None:
        """Free the PETSc objects."""
        if self._direct is not None:
            self._direct.close()
