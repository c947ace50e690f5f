"""The smoother for subdomains without a Schur complement: one problem on the whole domain.

A neighbourhood's own problem would need those dense matrices, or cost about as much.
"""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from hpc_mcgms.substructure.condensation import Condensation
from hpc_mcgms.substructure.family import Restriction

TOLERANCE = 1e-10
"""Of a response, so that the answer barely depends on the number of ranks."""


class Fine(Protocol):
    """A solver of the fine problem under zero Dirichlet data. All is collective."""

    def respond(self, load: np.ndarray, tolerance: float) -> np.ndarray:
        """The (n,) solution for this rank's part of a load."""

    def close(self) -> None:
        """Free the PETSc objects."""


class WholeDomain:
    """A ``Smoother`` that is S⁻¹ itself."""

    def __init__(self, condensation: Condensation, fine: Callable[[], Fine]) -> None:
        self._condensation, self._make = condensation, fine
        self._solver: Fine | None = None
        skeleton, mesh = condensation.skeleton, condensation.mesh
        self._rows = np.unique(skeleton.rows)
        self._points = mesh.point_ids.searchsorted(skeleton.ids[self._rows])

    def update(self, changed: np.ndarray) -> None:
        """Build the solver again."""
        self.close()
        self._solver = self._make()

    def smooth(self, residual: np.ndarray, *, glued: bool = False) -> np.ndarray:
        """The exact response, on the rows of this rank's blocks."""
        assert self._solver is not None
        mesh = self._condensation.mesh
        load, x = np.zeros(mesh.point_count), np.zeros(len(residual))
        load[self._points] = residual[self._rows]
        x[self._rows] = self._solver.respond(load * mesh.shared.owned, TOLERANCE)[self._points]
        return x

    def eigenfunctions(self, changed: np.ndarray, threshold: float) -> Iterator[Restriction]:
        """It needs none."""
        return iter(())

    def largest_responses(self, residual: np.ndarray, allowed: float) -> list[Restriction]:
        """The response times each node's φ₀, which leaves no error."""
        condensation, x, found = self._condensation, self.smooth(residual), []
        for number in condensation.blocks:
            parts = (
                condensation.condensed[number].phi * x[condensation.skeleton.index[number], None]
            )
            for corner, node in enumerate(condensation.grid.corners(number).tolist()):
                found.append(Restriction(number, node, parts[:, corner, None]))
        return found

    def close(self) -> None:
        """Free the solver."""
        if self._solver is not None:
            self._solver.close()
