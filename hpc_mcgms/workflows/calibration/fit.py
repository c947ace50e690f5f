"""Fit a closure so that the macroscopic model repeats the recorded floods.

Every fitted function of the saturation is a polynomial in Bernstein's form, inside an exponential
or a logistic function. So it is smooth and of the right sign, and its first and last coefficient
are its values at the ends.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.special import comb, expit

from hpc_mcgms.errors import SolverError
from hpc_mcgms.io.results.closure import Curves
from hpc_mcgms.physics.macroscopic.closure import PHASE, SATURATIONS, corey, tabulate
from hpc_mcgms.workflows.calibration.replay import Replay

Functions = dict[str, Any]
"""Some of the ``Curves``, as lists."""

SPREAD = {"profile": 0.05, "mean": 0.02, "ganglia": 0.1, "resistance": 0.1}
"""How far floods of one small sample differ, which weighs each kind of misfit."""

STIFFNESS = 0.1
"""The misfit of a unit bend in a polynomial's coefficients. It decides where the data do not."""

TIP, BEND = 0.0, 0.0

JOINED = 4
"""Slabs are compared in runs of so many, since one is thinner than a grain."""


def polynomial(
    coefficients: Sequence[float] | np.ndarray, S: np.ndarray = SATURATIONS
) -> np.ndarray:
    """Its values at some saturations."""
    n, k, S = len(coefficients) - 1, np.arange(len(coefficients)), S[..., None]
    return comb(n, k) * S**k * (1 - S) ** (n - k) @ coefficients


def minimise(
    misfit: Callable[[np.ndarray], np.ndarray], start: Any, reach: float = 8
) -> np.ndarray:
    """The least-squares parameters within reach of a start."""
    start = np.array(start, float)
    found = least_squares(
        lambda x: misfit(start + x - 1),  # Near 1, so that the differences' steps are alike.
        np.ones(len(start)),
        bounds=(1 - reach, 1 + reach),
        diff_step=1e-4,
        ftol=1e-3,
        max_nfev=100,
    )
    if not found.success:
        raise SolverError("The fit has not converged. Use a larger sample, or flood it for longer.")
    return start + found.x - 1


class Fit:
    """Fits both models to some floods."""

    def __init__(self, replays: Sequence[Replay], viscosity: Sequence[float], slab: float) -> None:
        """``slab`` is the length of one."""
        self._replays, self._viscosity, self._slab = replays, viscosity, slab

    def multicontinuum(self, probed: Functions) -> Curves:
        """The speeds of the continua, the total mobility, the exchange and the dispersion."""
        mu = np.take(self._viscosity, PHASE)
        ratio = np.log(mu[0] / mu[1])
        sizes = np.cumsum([4, 2, 3, 3, 1])

        def functions(x: np.ndarray) -> Functions:
            ahead, behind, trapped, mobility, exchange, dispersion = np.split(x, sizes)
            share = expit(polynomial(trapped))
            speeds = np.exp([0 * share, polynomial(ahead), polynomial(behind)])
            S = (1 - SATURATIONS) * (1 - share), SATURATIONS, (1 - SATURATIONS) * share
            share[0] = 0  # One fluid alone has no islands, and the sample's own permeability.
            S[0][0], S[2][0] = 1, 0
            total = (
                np.exp(polynomial([0, *(mobility + ratio * np.arange(1, 4) / 4), ratio])) / mu[0]
            )
            own = mu[:, None] * speeds * total / (speeds * S).sum(axis=0)
            names = "mobility_1", "mobility_2", "mobility_ganglia", "trapped"
            return dict(zip(names, [*own, share], strict=True)) | {
                "exchange": np.exp(exchange) / self._slab,
                "dispersion": (0.5 + np.exp(dispersion)) * self._slab,
            }

        def prior(x: np.ndarray) -> np.ndarray:
            ahead, behind, trapped, mobility, *_ = np.split(x, sizes)
            bends = [np.diff(c, 2) for c in (ahead, trapped, np.pad(mobility, 1))]
            weak = np.concatenate([*bends, np.diff(behind), (x - start) / 4])
            return np.r_[STIFFNESS * weak, TIP * (ahead[0] - koval), BEND * bends[0]]

        koval = 4 * np.log(0.78 + 0.22 * np.exp(ratio / 4))
        start = np.r_[koval + np.linspace(0, 1, 4), -1, -1, -3, -1, 1, 0, 0, 0, -2, 0]
        return self._fitted(functions, probed, start, prior)

    def classical(self, probed: Functions) -> Curves:
        """Corey's curves for two continua, with the same capillary pressure."""

        def functions(x: np.ndarray) -> Functions:
            return corey(1 + 7 * expit(x[:2]), 0.95 * expit(x[2]), expit(x[3]))

        start = np.array([-2.0, -2.0, -3.0, 1.0])
        kept = {name: probed[name] for name in ("capillary_pressure", "transfer_length")}
        return self._fitted(functions, kept, start, lambda x: STIFFNESS * (x - start) / 4)

    def _fitted(
        self,
        functions: Callable[[np.ndarray], Functions],
        probed: Functions,
        start: np.ndarray,
        prior: Callable[[np.ndarray], np.ndarray],
    ) -> Curves:
        def misfit(x: np.ndarray) -> np.ndarray:
            table = tabulate(Curves.model_construct(**functions(x), **probed), self._viscosity)
            parts = [self._misfit(replay, table) for replay in self._replays]
            return np.concatenate([np.concatenate(parts) / len(parts) ** 0.5, prior(x)])

        self.x = minimise(misfit, start)
        found = functions(self.x) | probed
        curves = Curves.model_validate({k: [float(f"{v:.7g}") for v in found[k]] for k in found})
        table, shares = tabulate(curves, self._viscosity), []
        for replay in self._replays:
            if np.isfinite(through := replay.record.breakthrough):
                shares.append(np.interp(through, replay.injected, replay.run(table)[1]))
        if shares:
            curves.arrival = float(np.clip(np.mean(shares), 0.001, 0.5))
        return curves

    def _misfit(self, replay: Replay, table: np.ndarray) -> np.ndarray:
        course, measured = replay.run(table)[0], replay.measured
        off = course.saturations - measured.saturations
        profile = off.reshape(len(off), -1, JOINED, 3).mean(axis=2)
        size = abs(measured.resistance)
        parts = {
            "profile": profile[..., 1],
            "mean": replay.record.volumes @ off[..., 1].T / replay.record.volumes.sum(),
            "ganglia": profile[..., 2] * table[:, 3].any(),
            "resistance": (course.resistance - measured.resistance)
            / np.maximum(size, size.mean() / 3),
        }
        return np.concatenate([a.ravel() / SPREAD[name] / a.size**0.5 for name, a in parts.items()])
