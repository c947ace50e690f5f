"""The multiscale flow in place of the fine one, from step to step."""

import numpy as np

from hpc_mcgms.io.case.velocity_basis import BasisSection
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.parallel import Timers, freeing, quietly
from hpc_mcgms.physics.stokes.flow import Flow, Forcing, Rows
from hpc_mcgms.physics.stokes.multiscale import MultiscaleFlow
from hpc_mcgms.physics.stokes.problem import Stokes

_PREFIX = "multiscale_"
_READINGS = ("coarse_dofs", "indicator", "rebuilt_blocks", "corrections")


class Predictor:
    """A ``FlowSolver`` that solves no fine problem on the whole domain."""

    phase = "multiscale"
    probes_cheaply = False

    def __init__(
        self, stokes: Stokes, grid: CoarseGrid, basis: BasisSection, timers: Timers
    ) -> None:
        self._stokes, self._grid = stokes, grid
        self._solver = MultiscaleFlow(stokes, grid, basis, adaptive=True, timers=timers)
        self._accurate = basis if self._solver.family.corrected else BasisSection()
        self.readings = dict.fromkeys(_READINGS, np.nan)

    def solve(
        self, mu: np.ndarray, continuum: np.ndarray, count: int, forcing: Forcing | None
    ) -> Flow:
        """Start from the last step's flow, and correct it to the tolerance."""
        found = self._solver.solve(mu, continuum, count, forcing=forcing)
        values = found.coarse_dofs, 100 * found.indicator, found.rebuilt, found.corrections
        self.readings = dict(zip(_READINGS, values, strict=True))
        return found.flow

    def single(self) -> Flow:
        """A ``probe`` with unit viscosity."""
        return self.probe(np.ones(len(self._stokes.area)), None)

    def probe(self, mu: np.ndarray, forcing: Forcing | None) -> Flow:
        """By a solver of its own, with a basis that meets a tolerance."""
        with quietly():  # The run's own solver has warned of these blocks.
            solver = MultiscaleFlow(self._stokes, self._grid, self._accurate, True)
        with freeing(solver):
            return solver.solve(mu, np.zeros(len(mu), np.int64), 2, forcing=forcing).flow

    def state(self) -> Rows:
        """The last flow, and what the blocks were last built for."""
        return {_PREFIX + name: array for name, array in self._solver.state().items()}

    def restore(self, rows: Rows) -> None:
        """The rows may come from other ranks."""
        if state := {k.removeprefix(_PREFIX): a for k, a in rows.items() if k.startswith(_PREFIX)}:
            self._solver.restore(state)

    def cost(self) -> np.ndarray:
        """Pieces at the front cost most, since they are rebuilt."""
        return self._solver.cost

    def close(self) -> None:
        """Free the PETSc objects."""
        self._solver.close()
