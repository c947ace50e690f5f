"""Indicators of the flow's error: from the residual, and from pieces with old viscosities."""

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import SolverError
from hpc_mcgms.twophase.multiscale.condensation import Condensation

REBUILD_COST = 4.0
"""The work of rebuilding a piece and its edges, over that of using it for a step."""

MEMORY = 20
"""The number of steps over which a piece's cost is averaged."""

REACH = 4.0
"""About the velocity's error over the edges' responses, which see only its local part."""


def estimate(
    condensation: Condensation, x: np.ndarray, residual: np.ndarray, z: np.ndarray
) -> tuple[float, float, float]:
    """Measure a residual by the edges' responses to it. Collective.

    Args:
        condensation: The pieces.
        x: The skeleton vector.
        residual: Its residual, by piece.
        z: The responses, as a skeleton vector.

    Returns:
        The responses' energy, the relative error, and the dissipation. The error is that of the
        energy or, if greater, of the velocity: at a high contrast the energy misses the thin fluid.
    """
    skeleton, traces = condensation.skeleton, condensation.traces
    mine = skeleton.is_velocity & skeleton.shared.owned
    own = sum(piece.own_energy for piece in condensation.pieces.values())
    v, dv, mu = x[mine], z[mine], condensation.mu.max(initial=0.0) or 1.0
    # A fluid at rest or in plug flow dissipates nothing, so round-off sets the least scales.
    energy = (condensation.load - residual) @ x[traces] + (1 + 1e-13) * own + 1e-10 * mu * (v @ v)
    sums = np.array([residual @ z[traces], REACH**2 * (dv @ dv), energy, v @ v + 1e-13 * own / mu])
    skeleton.comm.Allreduce(MPI.IN_PLACE, sums)
    if not np.isfinite(sums).all():
        raise SolverError(
            "The coarse flow is not finite. Check that walls or a given velocity hold the fluid, "
            "and any -coarse_ options."
        )
    squares, scales = np.maximum(sums, 0).reshape(2, 2)
    ratios = np.divide(squares, scales, out=np.zeros(2), where=scales > 0)
    return float(squares[0]), float(np.sqrt(ratios.max())), float(scales[0])


class Rebuilding:
    """Keeps the error from old viscosities below a relative tolerance.

    A cell that has the viscosity μ₀ in place of μ misplaces a stress or a strain by the fraction
    |μ - μ₀| / max(μ, μ₀). That fraction squared, times its dissipation, is its part of the squared
    error in the energy norm. The pieces with most error for their size are rebuilt first.

    Attributes:
        cost: For every piece of any rank, the recent work of a step for each of its cells.
    """

    def __init__(self, condensation: Condensation, tolerance: float) -> None:
        self._condensation, self._skeleton = condensation, condensation.skeleton
        self._tolerance, self.cost = tolerance, np.ones(len(self._skeleton.block))
        cells = np.bincount(self._skeleton.piece, minlength=len(self.cost))
        self._cells = self._skeleton.comm.allreduce(cells)

    def update(
        self, mu: np.ndarray, velocity: np.ndarray, dissipation: float
    ) -> tuple[np.ndarray, float]:
        """Condense the pieces that need it. Collective.

        Args:
            mu: (m,) the new viscosities.
            velocity: (m, 6, 2) the last step's velocity.
            dissipation: Its dissipation over all ranks, or zero if there is no last step.

        Returns:
            The mask of rebuilt pieces of all ranks, and the relative error that the others cause.
        """
        skeleton, old = self._skeleton, self._condensation.mu
        cells = np.flatnonzero(mu != old)
        sums = np.zeros((2, len(self.cost)))
        sums[0] = np.bincount(skeleton.piece[cells], minlength=len(self.cost))
        allowed = self._tolerance**2 * dissipation
        if allowed:
            v, mu0, mu1 = velocity[cells].reshape(-1, 12, 1), old[cells], mu[cells]
            energy = mu0 * abs((v * (skeleton.stokes.viscous[cells] @ v)).sum(axis=(1, 2)))
            fraction = (mu1 - mu0) / np.maximum(mu0, mu1)
            sums[1] = np.bincount(skeleton.piece[cells], fraction**2 * energy, len(self.cost))
        skeleton.comm.Allreduce(MPI.IN_PLACE, sums)
        rebuilt, error = sums[0] > 0, 0.0
        if allowed:
            order = np.argsort(sums[1] / self._cells, kind="stable")
            kept = order[np.cumsum(sums[1, order]) <= allowed]
            rebuilt[kept], error = False, float(np.sqrt(sums[1, kept].sum() / dissipation))
        self._condensation.update(
            mu, np.flatnonzero(rebuilt & (skeleton.rank == skeleton.comm.rank))
        )
        self.cost += (1 + REBUILD_COST * rebuilt - self.cost) / MEMORY
        return rebuilt, error

    def restore(self, cost: np.ndarray) -> None:
        """Take the (m,) costs of an earlier run."""
        self.cost[self._skeleton.piece] = cost
