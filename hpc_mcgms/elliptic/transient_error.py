"""Error control in time.

The enriched space is built for A + M / T, where T is the end time, so that it is right whether
diffusion crosses a cell or the domain by then. It gets a few functions inside each block as well,
which carry the exchange between continua. A step's error is (A + M / T)⁻¹ of its residual. That is
checked at the output times, at the steps 1, 2, 4, ... and where a well's rate changes; enrichment
follows the worst of them.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpc_mcgms.elliptic import loads
from hpc_mcgms.elliptic.condensation import Block
from hpc_mcgms.elliptic.estimate import estimate, with_margin
from hpc_mcgms.elliptic.model import MOST_ROUNDS, EllipticModel, stalled
from hpc_mcgms.elliptic.response import Response
from hpc_mcgms.elliptic.transient import CoarseEvolution, Evolution
from hpc_mcgms.parallel import log, progress

FOLLOWED = 3
"""The worst steps that one round of enrichment follows."""


@dataclass
class _Check:
    """The error at one step.

    Attributes:
        squares: The error's squared norms by A, and by A + M / T.
        sizes: The same of u less its mean.
        residual: The condensed residual.
    """

    squares: np.ndarray
    sizes: np.ndarray
    residual: loads.Load


def _check(coarse: CoarseEvolution, step: int, state: np.ndarray, history: np.ndarray) -> _Check:
    data, model = coarse.data, coarse.data.model
    multiscale, comm, u = model.multiscale, model.comm, coarse.downscale(state)
    amount, capacity = comm.allreduce(np.array([data.capacity @ u, data.capacity.sum()]))
    level = u - amount / capacity  # Without its mean, so that a(u, u) suffers no cancellation.
    Au = data.stiffness(level)
    rest = data.load(step) - Au - data.weight * data.mass(u - coarse.downscale(history))
    if model.medium.floating and not data.shift:  # A alone is singular.
        rest -= data.capacity * comm.allreduce(rest.sum()) / capacity

    residual, zero = loads.condense_vector(multiscale.skeleton, rest), multiscale.skeleton.zeros()
    space, enriched = multiscale.space(model.space), multiscale.space("enriched")
    nothing = Response(space, space.system.zeros(), zero, {}, zero)
    none = loads.Dirichlet(0.0, zero, loads.Load(zero))
    found = estimate(nothing, residual, none, enriched, multiscale.neighbourhoods)
    e = replace(nothing, particular=found.improved, interior=residual.interior).downscale()

    own = np.array([e @ data.stiffness(e), level @ Au, level @ data.mass(level)])
    error, energy, spread = comm.allreduce(own)
    sizes = np.array([energy, energy + data.shift * spread])
    floor = 1e-24 * amount**2 / capacity * data.weight  # Below this, u is constant.
    return _Check(np.array([error, found.energy]), np.maximum(sizes, floor), residual)


def evolve(data: Evolution) -> tuple[CoarseEvolution, float]:
    """A coarse system within the case's tolerance, and its largest estimated error. Collective."""
    model, steps = data.model, len(data.rates)
    basis, skeleton = model.case.basis, model.multiscale.skeleton
    sudden = {0, *(1 + np.flatnonzero(np.diff(data.rates, axis=0).any(axis=1))).tolist()}
    checked = {
        *(step + 1 for step in sudden),
        *data.outputs.tolist(),
        *(2**k for k in range(steps.bit_length())),
    }
    bubbles: dict[int, np.ndarray] = {}
    if basis.enrich:  # With the response to the storage, the space holds constants: mass is kept.
        for number, y in loads.condense_vector(skeleton, data.capacity).interior.items():
            bubbles[number] = _orthonormal(skeleton.blocks[number], skeleton.blocks[number].Y, y)
    for _ in range(MOST_ROUNDS):
        with model.timers("coarse"):
            coarse = CoarseEvolution(data, model.space, bubbles)
            states = enumerate(progress(coarse.states(), "trying time steps", steps))
            kept = [(step, stages) for step, stages in states if step + 1 in checked]
        with model.timers("estimate"):
            worst: list[tuple[float, _Check]] = []
            peak = np.zeros(2)
            for step, stages in kept:
                # After a sudden change, the first stage's error can dwarf what is left of u.
                checks = [_check(coarse, step, *stage) for stage in stages[step not in sudden :]]
                peak = np.maximum(peak, checks[-1].sizes)
                sizes = np.maximum(checks[-1].sizes, 1e-6 * peak)  # u may decay to nothing.
                worst += [(max(map(with_margin, check.squares, sizes)), check) for check in checks]
                worst = sorted(worst, key=lambda pair: -pair[0])[:FOLLOWED]
        error = worst[0][0]
        log.debug("%d unknowns: error %.3g %%", coarse.size, 100 * error)
        if not basis.enrich or error <= basis.tolerance:
            return coarse, min(error, 1.0)
        coarse.system.close()
        for own, check in worst:
            if own > basis.tolerance:
                allowed = check.squares[1] * (basis.tolerance / own) ** 2 / 2
                _enrich(model, bubbles, check.residual, allowed)
    raise stalled(error, basis.tolerance)


def _enrich(
    model: EllipticModel, bubbles: dict[int, np.ndarray], residual: loads.Load, allowed: float
) -> None:
    """Add the responses to a residual, on the traces and inside blocks, where they are large."""
    skeleton, share = model.multiscale.skeleton, allowed / (2 * (model.grid.owner >= 0).sum())
    model.multiscale.enrich(residual.trace * skeleton.free, allowed)
    for number, y in residual.interior.items():
        block = skeleton.blocks[number]
        if block.factor.inverse_pivots() @ y**2 > share:
            bubbles[number] = _orthonormal(block, bubbles.get(number, block.Y), y)


def _orthonormal(block: Block, *interiors: np.ndarray) -> np.ndarray:
    """Independent interiors of unit energy that span the given ones."""
    root = np.sqrt(abs(block.factor.inverse_pivots()))[:, None]
    scaled = np.column_stack(interiors) * root
    U, sigma, _ = np.linalg.svd(scaled / (np.linalg.norm(scaled, axis=0) + 1e-300), False)
    return U[:, sigma > 1e-10] / np.where(root > 0, root, np.inf)
