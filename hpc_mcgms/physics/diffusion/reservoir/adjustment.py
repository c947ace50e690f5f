"""The least change of a coarse grid's transmissibilities that gives it certain conductances.

A conductance C changes with a transmissibility T by that link's share of the flow's dissipation:
∂ log C / ∂ log T = T Δu² / C. Each step of Newton's method takes the change of least norm, with
each link weighted by its shares. So the links that carry one flow change by one factor.
"""

from collections.abc import Sequence

import numpy as np

from hpc_mcgms.mesh.faces import FaceSamples
from hpc_mcgms.physics.diffusion.reservoir.permeameter import GridPermeameter, share_of
from hpc_mcgms.ragged import summed

ACCURACY = 1e-4
"""The relative energy error of a flow. That of its conductance is the square."""

MATCHED = 1e-4
"""The adjustment ends when the conductances agree to this share."""

_MOST_STEPS = 30
"""It usually takes two or three."""

_STIFFENING = 2
"""A link that has changed by some factor gives way less, by this power of it."""


def matching_factors(
    samples: FaceSamples, axes: Sequence[int], targets: np.ndarray, mobility: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Scale the two-point links of a sample that lies on one rank.

    Args:
        samples: The coarse grid.
        axes: Those of the flows.
        targets: (3,) their conductances.
        mobility: (n,) how readily the link at each point gives way.

    Returns:
        (n,) the factor of each link, and (3,) the conductances over the targets before.
    """
    hybrid = samples.hybrid
    links = hybrid.cells[:, 1:]
    unscaled = hybrid.cell_data["link_factors"]
    factors = np.ones(hybrid.point_count)
    history = []
    for _ in range(_MOST_STEPS):
        hybrid.cell_data["link_factors"] = unscaled * factors[links]
        meter = GridPermeameter(samples, "volumes", ACCURACY)
        losses = np.zeros((3, len(factors)))
        for axis in axes:
            flow = meter.sealed_flow(axis)
            losses[axis] = summed(links, flow.inflows * flow.rises, len(factors))
        conductances = losses.sum(axis=1)
        history.append(share_of(conductances, targets))
        flowing = (conductances > 0) & (targets > 0)
        errors = np.log(history[-1][flowing])
        if abs(errors).max(initial=0) < MATCHED:
            break
        shares = losses[flowing] / conductances[flowing, None]
        weights = mobility * np.minimum(factors, 1 / factors) ** _STIFFENING
        directions = shares * weights / shares.sum(axis=0).clip(1e-300)
        step = -np.linalg.lstsq(shares @ directions.T, errors)[0] @ directions
        factors *= np.exp(step / max(1, abs(step).max()))
    return factors, history[0]
