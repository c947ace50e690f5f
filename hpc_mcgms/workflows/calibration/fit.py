"""Fit a closure so that the macroscopic model repeats the recorded floods.

Every fitted function of the saturation is a polynomial in Bernstein's form, inside an exponential
or a logistic function. So it is smooth and of the right sign, and its first and last coefficient
are its values at the ends.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.special import comb, expit

from hpc_mcgms.errors import SolverError
from hpc_mcgms.io.case.twophase import Fluids
from hpc_mcgms.io.results.closure import Curves
from hpc_mcgms.physics.macroscopic.closure import (
    COLUMNS,
    PHASE,
    SATURATIONS,
    State,
    settled,
    tabulate,
    two_curves,
)
from hpc_mcgms.workflows.calibration.replay import Replay

Functions = dict[str, Any]
"""Some of the ``Curves``, as lists."""

SPREAD = {"profile": 0.05, "mean": 0.02, "ganglia": 0.1, "resistance": 0.1}
"""How far floods of one small sample differ, which weighs each kind of misfit."""

JUMPY = 5.0
"""The pressure drop differs so much more where menisci jump from pore to pore."""

STIFFNESS = 0.1
"""The misfit of a unit bend in a polynomial's coefficients. It decides where the data do not."""

TIP, DOUBT = 2.0, 0.5
"""The misfit of a unit error in the logarithm of a front's speed, and where it levels off.

In a short sample a front that spreads by dispersion looks like one that stretches for ever. So
without surface tension, its speed leans on Koval's rule unless the floods clearly say otherwise.
"""

LEANING = 0.3
"""About the misfit of halving the rise of the probed capillary pressure."""

FALL = 0.01
"""Phase 2's share of the flux must rise with its saturation. This fall is a unit misfit."""

SLOWEST, FASTEST = 0.1, 3.0
"""Of phase 2 and of the ganglia, over phase 1. Beyond, only the time step would change."""

ENCLOSING = 0.1
"""Phase 2 needs about this saturation to enclose anything."""

STEEPEST = 6
"""The greatest exponent of a classical curve, and its greatest slope towards full saturation."""

DIGITS = 12
"""Those of a stored function. With fewer, S m(S) would visibly ripple where a curve is flat."""

ARRIVALS = np.geomspace(1e-6, 0.5, 60)
"""The shares of the outflow among which that of breakthrough is sought."""

JOINED = 4
"""Slabs are compared in runs of so many, since one is thinner than a grain."""


def polynomial(
    coefficients: Sequence[float] | np.ndarray, S: np.ndarray = SATURATIONS
) -> np.ndarray:
    """Its values at some saturations."""
    n, k, S = len(coefficients) - 1, np.arange(len(coefficients)), S[..., None]
    return comb(n, k) * S**k * (1 - S) ** (n - k) @ coefficients


def joined(saturations: np.ndarray) -> np.ndarray:
    """The means of (T, slabs, 3) over runs of slabs."""
    return saturations.reshape(len(saturations), -1, JOINED, 3).mean(axis=2)


def minimise(
    misfit: Callable[[np.ndarray], np.ndarray], start: Any, reach: float = 5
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

    def __init__(self, replays: Sequence[Replay], fluids: Fluids, slab: float) -> None:
        """``slab`` is the length of one."""
        self._replays, self._viscosity, self._slab = replays, fluids.viscosity, slab
        self._has_menisci = fluids.surface_tension > 0

    def multicontinuum(self, probed: Functions) -> Curves:
        """The speeds of the continua, the total mobility, the exchange and the dispersion."""
        mu, rest = np.take(self._viscosity, PHASE), 1 - SATURATIONS
        ratio = np.log(mu[0] / mu[1])
        koval = np.log((0.78 + 0.22 * np.exp(ratio / 4)) ** 4 - SLOWEST)
        starts = {
            "ahead": koval + np.linspace(0, 1, 4),  # For V₂ / V₁.
            "behind": [-2, -2],  # For V_g / V₁.
            "trapped": [-3, -1, 1],
            "mobility": [0, 0, 0],  # Beyond the geometric mean, which is exact at both ends.
            "exchange": [-2],
            "dispersion": [0],
        }
        start, ends = np.concatenate(list(starts.values())), np.cumsum([*map(len, starts.values())])

        def functions(x: np.ndarray) -> Functions:
            ahead, behind, trapped, mobility, exchange, dispersion = np.split(x, ends[:-1])
            share = expit(polynomial(trapped)) * np.tanh(SATURATIONS / ENCLOSING)
            S = rest * (1 - share), SATURATIONS, rest * share
            second, third = SLOWEST + np.exp(polynomial(ahead)), FASTEST * expit(polynomial(behind))
            speeds = np.array([1 + 0 * rest, second, third])
            total = np.exp(ratio * SATURATIONS + polynomial(np.pad(mobility, 1))) / mu[0]
            own = mu[:, None] * speeds * total / (speeds * S).sum(axis=0)
            return dict(zip(COLUMNS[:3], own, strict=True)) | {
                "trapped": share,
                "exchange": np.exp(exchange) / self._slab,
                "dispersion": (0.5 + np.exp(dispersion)) * self._slab,
            }

        def prior(x: np.ndarray) -> np.ndarray:
            ahead, behind, trapped, mobility, *_ = np.split(x, ends)
            bends = [np.diff(c, 2) for c in (ahead, trapped, np.pad(mobility, 1))]
            weak = np.concatenate([*bends, np.diff(behind), (x - start) / 4])
            off = (x - start)[:2] * (not self._has_menisci)
            return np.r_[STIFFNESS * weak, TIP * off / np.hypot(1, off / DOUBT)]

        return self._fitted(functions, probed, start, prior)

    def classical(self, probed: Functions) -> Curves:
        """Two continua with the same capillary pressure, and curves as core analysis fits them.

        They have the form sᴸ / (sᴸ + E (1 - s)ᵀ) of Lomeland, Ebeltoft and Thomas. A fit may
        keep phase 2's curve low for what menisci have resisted, so that it must leap to 1 at full
        saturation. Then it is repeated with a floor under that curve and its end point.
        """
        floor = (1 - STEEPEST * (1 - SATURATIONS)) / np.maximum(SATURATIONS, SATURATIONS[1])

        def functions(x: np.ndarray, *, bounded: bool = False) -> Functions:
            def curve(L: float, E: float, T: float) -> Callable[[np.ndarray], np.ndarray]:
                rising, falling = 1 + (STEEPEST - 1) * expit([L, T])
                return lambda s: s**rising / (s**rising + np.exp(E) * (1 - s) ** falling)

            residual = 0.95 * expit(x[6])
            end = max(expit(x[7]), bounded * (1 - residual) ** STEEPEST)
            found = two_curves(curve(*x[:3]), curve(*x[3:6]), residual, end)
            if bounded:
                found["mobility_2"] = np.maximum(found["mobility_2"], floor)
            return found

        start = np.array([-2.0, 0, -2, -2, 0, -2, -3, 2])
        kept = {name: probed[name] for name in ("capillary_pressure", "transfer_length")}

        def prior(x: np.ndarray) -> np.ndarray:
            return STIFFNESS * (x - start) / 4

        found = self._fitted(functions, kept, start, prior)
        if (floor > found.mobility_2)[:-1].any():
            found = self._fitted(partial(functions, bounded=True), kept, start, prior)
        return found

    def _fitted(
        self,
        functions: Callable[[np.ndarray], Functions],
        probed: Functions,
        start: np.ndarray,
        prior: Callable[[np.ndarray], np.ndarray],
    ) -> Curves:
        jump = np.asarray(probed["capillary_pressure"])

        def everything(x: np.ndarray) -> Functions:
            """Slabs differ in their jump by chance too, so the floods decide how far it rises."""
            moved = jump.mean() + 2 * expit(x[-1]) * (jump - jump.mean())
            return functions(x[:-1]) | probed | {"capillary_pressure": moved}

        def misfit(x: np.ndarray) -> np.ndarray:
            table = tabulate(Curves.model_construct(**everything(x)), self._viscosity)
            parts = np.concatenate([self._misfit(replay, table) for replay in self._replays])
            fall = -np.diff(State(settled(table), table).shares[:, 1]).clip(max=0).sum()
            rest = LEANING * x[-1], fall / FALL
            return np.r_[parts / len(self._replays) ** 0.5, prior(x[:-1]), rest]

        found = everything(minimise(misfit, [*start, 0]))
        rounded = {name: [float(f"{v:.{DIGITS}g}") for v in found[name]] for name in found}
        curves = Curves.model_validate(rounded)
        table = tabulate(curves, self._viscosity)
        ended = [replay for replay in self._replays if np.isfinite(replay.record.breakthrough)]
        if ended:
            delays = np.mean([replay.delay(replay.run(table)[1], ARRIVALS) for replay in ended], 0)
            curves.arrival = float(f"{np.exp(np.interp(0, delays, np.log(ARRIVALS))):.3g}")
        return curves

    def _misfit(self, replay: Replay, table: np.ndarray) -> np.ndarray:
        course, measured = replay.run(table)[0], replay.measured
        off = course.saturations - measured.saturations
        profile = joined(off)
        own = abs(measured.resistance)
        # A late flood's drop is a difference, so its smallest values are the least certain.
        size = JUMPY * own.mean() if self._has_menisci else np.maximum(own, own.mean() / 3)
        parts = {
            "profile": profile[..., 1],
            "mean": replay.record.volumes @ off[..., 1].T / replay.record.volumes.sum(),
            "ganglia": profile[..., 2] * table[:, COLUMNS.index("trapped")].any(),
            "resistance": (course.resistance - measured.resistance) / size,
        }
        return np.concatenate([a.ravel() / SPREAD[name] / a.size**0.5 for name, a in parts.items()])
