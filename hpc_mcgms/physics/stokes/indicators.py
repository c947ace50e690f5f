"""Indicators of the flow's error: from the residual, and from pieces with old viscosities."""

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import SolverError
from hpc_mcgms.physics.stokes.pieces import Pieces
from hpc_mcgms.substructure.corrections import Corrections

REACH = 4.0
"""About the velocity's error over the edges' responses, which see only its local part."""

# A fluid at rest or in plug flow dissipates nothing, so round-off sets the least scales: these
# shares of the load's own energy, and of μ v².
AT_REST, PLUG_FLOW = 1e-13, 1e-10


def estimate(pieces: Pieces, iterate: Corrections, response: np.ndarray) -> tuple[float, float]:
    """An iterate's relative error by the edges' response to it, and its dissipation. Collective.

    The error is that of the energy or, if greater, of the velocity: at a high contrast the energy
    misses the thin fluid.
    """
    skeleton, x, residual = pieces.skeleton, iterate.x, iterate.residual
    mine = pieces.unknowns.is_velocity & skeleton.shared.owned
    v, dv = x[mine], response[mine]
    own, mu = sum(pieces.own_energy.values()), pieces.mu.max(initial=0.0) or 1.0
    energy = (pieces.load - residual) @ x[skeleton.rows] + own
    squares = residual @ response[skeleton.rows], REACH**2 * (dv @ dv)
    scales = energy + AT_REST * own + PLUG_FLOW * mu * (v @ v), v @ v + AT_REST * own / mu
    sums = np.array([squares, scales])
    skeleton.comm.Allreduce(MPI.IN_PLACE, sums)
    if not np.isfinite(sums).all():
        raise SolverError(
            "The coarse flow is not finite. Check that walls or a given velocity hold the fluid, "
            "and any -coarse_ options."
        )
    errors, sizes = np.maximum(sums, 0)
    ratios = np.divide(errors, sizes, out=np.zeros(2), where=sizes > 0)
    return float(np.sqrt(ratios.max())), float(sizes[0])


def staleness(
    pieces: Pieces, mu: np.ndarray, velocity: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """The squared energy error that some cells cause by keeping old viscosities in place of ``mu``.

    A cell that has μ₀ in place of μ misplaces a stress or a strain by the fraction
    |μ - μ₀| / max(μ, μ₀). The error is that squared, times its dissipation in the last flow.
    """
    old, new = pieces.mu[cells], mu[cells]
    dissipation = old * pieces.unknowns.stokes.dissipation(velocity, cells)
    return ((new - old) / np.maximum(old, new)) ** 2 * dissipation
