"""The energy error of a multiscale solution, without a fine solve.

The error splits into orthogonal parts. That inside the blocks is known exactly from their factors.
That of the traces is measured by a few steps of CG on the residual, preconditioned by the enriched
coarse space and the neighbourhoods. Each step adds to a lower bound, and the steps shrink quickly
at any contrast, so the rest is allowed for by a fixed margin.
"""

from dataclasses import dataclass

import numpy as np

from hpc_mcgms.elliptic.coarse import CoarseSpace
from hpc_mcgms.elliptic.enrichment import Neighbourhoods
from hpc_mcgms.elliptic.loads import Dirichlet, Load
from hpc_mcgms.elliptic.response import Response

MARGIN = 1.1
SETTLED = 0.1  # A step that adds less than this share of the squared error is the last.
MOST_STEPS = 10


@dataclass
class Estimate:
    """An error estimate.

    Attributes:
        error: The relative energy error, as a fraction.
        energy: a(u, u) of the fine solution.
        residual: The skeleton residual.
        improved: The trace after the steps of CG.
    """

    error: float
    energy: float
    residual: np.ndarray
    improved: np.ndarray


def with_margin(squared: float, energy: float) -> float:
    """The relative error for a lower bound of its square. The margin does not take it past one."""
    bound = float(np.sqrt(squared / energy)) if squared > 0 and energy > 0 else 0.0
    return min(MARGIN * bound, max(bound, 1.0))


def estimate(
    response: Response,
    load: Load,
    dirichlet: Dirichlet,
    space: CoarseSpace,
    neighbourhoods: Neighbourhoods,
    enough: float = np.inf,
) -> Estimate:
    """Estimate a response's error. Collective.

    Args:
        response: The multiscale solution, less the Dirichlet data's offset.
        load: The sources and fluxes that it answers.
        dirichlet: Its Dirichlet data.
        space: The enriched coarse space.
        neighbourhoods: The local problems.
        enough: Stop as soon as the error is known to exceed this.
    """
    skeleton, pinned = space.skeleton, dirichlet.pinned
    sums = np.zeros(2)  # Of the blocks' own responses: their energy, and the error in them.
    for number, block in skeleton.blocks.items():
        weights, exact = block.factor.inverse_pivots(), load.interior.get(number, 0.0)
        missed = exact + pinned.interior.get(number, 0.0) - response.interior_of(block)
        sums += (weights * exact**2).sum(), weights @ missed**2
    bubbles, squared = skeleton.comm.allreduce(sums)

    x = response.trace
    Sx = skeleton.multiply(x)
    r = residual = (load.trace + pinned.trace - Sx) * skeleton.free

    def advance(direction: np.ndarray, image: np.ndarray) -> float:
        """Minimise the error along a direction, given S times it; return the squared gain."""
        nonlocal x, Sx, r, squared
        curvature = skeleton.dot(direction, image)
        step = skeleton.dot(direction, r) / curvature if curvature > 0 else 0.0
        x, Sx, r = x + step * direction, Sx + step * image, r - step * image * skeleton.free
        squared += step**2 * curvature
        return step**2 * curvature

    def energy() -> float:
        return skeleton.dot(x, Sx - 2 * pinned.trace) + dirichlet.energy + bubbles

    def relative() -> float:
        return with_margin(squared, energy())

    previous = None
    if response.space is not space:
        correction = space.correction(r)
        advance(correction, skeleton.multiply(correction))
    for _ in range(MOST_STEPS):
        if relative() > enough:
            break
        direction = neighbourhoods.smooth(r, glued=False)
        direction -= space.correction(skeleton.multiply(direction))
        image = skeleton.multiply(direction)
        if previous is not None:
            beta = skeleton.dot(direction, previous[1]) / skeleton.dot(*previous)
            direction, image = direction - beta * previous[0], image - beta * previous[1]
        if advance(direction, image) <= SETTLED * squared:
            break
        previous = direction, image
    return Estimate(relative(), energy(), residual, x)
