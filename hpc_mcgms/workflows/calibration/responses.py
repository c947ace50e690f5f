"""The coefficients that a flood along one axis does not show, from the probes of frozen states."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.optimize import lsq_linear

from hpc_mcgms.physics.stokes.slabs import Rock
from hpc_mcgms.workflows.calibration.fit import STIFFNESS, Functions, minimise, polynomial
from hpc_mcgms.workflows.calibration.records import Record

STRENGTH = 3.0
"""The misfit of being off by the whole of the responses' mean size."""


def fit_responses(
    records: Sequence[Record],
    rock: Rock,
    viscosity: Sequence[float],
    wavenumbers: tuple[float, float],
    tension: float,
) -> Functions:
    """The coupling, the transfer length, the Brinkman factor and the capillary pressure.

    A force of wavenumber q on phase 2 gets 1 / (1 + q² ℓ²) of a uniform one's response, which is
    c k λ f₂ (1 - f₂). One that shears all fluid gets 1 / (1 + q² k λ Σ θᵢ (fᵢ / ρᵢ)²) of it.
    """
    probe = {k: np.concatenate([r.probes[k].ravel() for r in records]) for k in records[0].probes}
    S, (along, across) = probe["phase_2"] / probe["volume"], wavenumbers
    f = (probe["flux_2"] / probe["flux"]).clip(0, 1)
    uniform = probe["flux"] ** 2 / probe["dissipation"]
    mobility = uniform / probe["volume"] * rock.porosity
    least = 1e-3  # Of the pores: a phase with less has no speed of its own.
    speeds = viscosity[0] * (1 - f) ** 2 / (1 - S).clip(least) + viscosity[1] * f**2 / S.clip(least)
    shear = across**2 * mobility * speeds / rock.porosity

    def fitted(name: str, scale: np.ndarray, law: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The positive function of S whose law gives a response, in multiples of a scale."""
        weight = STRENGTH / (np.linalg.norm(scale) or 1)

        def misfit(x: np.ndarray) -> np.ndarray:
            off = weight * (scale * law(np.exp(polynomial(x, S))) - probe[name])
            return np.concatenate([off, STIFFNESS * np.diff(x), STIFFNESS * x / 10])

        return np.exp(polynomial(minimise(misfit, np.zeros(3))))

    return {
        "coupling": fitted("pushed", uniform * f * (1 - f), lambda c: c),
        "transfer_length": fitted("pushed_in_waves", probe["pushed"], lambda x: 1 / (1 + x**2))
        / along,
        "brinkman": fitted("sheared", uniform, lambda factor: 1 / (1 + factor * shear)),
        "capillary_pressure": _capillary(probe, S, tension / rock.permeability**0.5),
    }


def _capillary(probe: Mapping[str, np.ndarray], S: np.ndarray, unit: float) -> np.ndarray:
    """The rising cubic nearest to the jumps, each weighed by the volume that measured it."""
    weight = np.sqrt(probe["pure"] / probe["volume"].mean())
    if not (unit and weight.max() > 0.01):
        return np.zeros(1)
    steps = np.tril(np.ones((4, 4)))
    A = weight[:, None] * np.column_stack([polynomial(step, S) for step in steps.T])
    flat = STIFFNESS / STRENGTH * np.linalg.norm(weight) * np.eye(4)[1:]
    b = np.r_[weight * probe["jump"] / unit, 0, 0, 0]
    rises = lsq_linear(np.vstack([A, flat]), b, ([-np.inf, 0, 0, 0], np.inf)).x
    return np.maximum.accumulate(unit * polynomial(steps @ rises))
