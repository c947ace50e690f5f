"""The coefficients of the paper's section 4, as functions of a block's saturations.

Continuum i has the saturation Sᵢ, the flux Uᵢ = ρᵢ Vᵢ with ρᵢ = φ Sᵢ, and the mobility
λᵢ = Sᵢ mᵢ(S₂) / μᵢ, which vanishes with it. With λ = Σ λᵢ and fᵢ = λᵢ / λ, forces F drive

    U = k (λ f fᵀ + R) F,    R = c (diag λᵢ - λ f fᵀ).

R moves the continua past each other at no net flux. Both terms are symmetric, and their sum is
positive for any coupling c > 0. The paper's α is ρ (k (λ f fᵀ + R))⁻¹ ρ.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpc_mcgms.io.results.closure import Curves

SATURATIONS = np.linspace(0, 1, 201)
"""Of phase 2, at the rows of a table."""

COLUMNS = (
    *("mobility_1", "mobility_2", "mobility_ganglia", "trapped", "exchange", "coupling"),
    *("dispersion", "capillary_pressure", "transfer_length", "brinkman"),
    *("steepest_below", "steepest_above"),
)
"""Of a table, as in cpp/amounts.cpp: the ``Curves``, then the greatest ∂f₂/∂S₂ on each side."""

PHASE = [0, 1, 0]
"""Of the connected phase 1, phase 2 and the ganglia."""

TRACE = 1e-6
"""Where α is needed, every continuum has at least this share of the pores and of the mobility."""


Curve = Callable[[np.ndarray], np.ndarray]


def two_curves(first: Curve, second: Curve, residual: float, end: float = 1.0) -> dict[str, Any]:
    """The mobilities of k₁ = first(1 - s) and k₂ = end second(s), with s = S₂ / (1 - residual).

    Where less of phase 1 is left than the residual, k₂ rises linearly from ``end`` to 1.
    """
    S = SATURATIONS.clip(1e-15, 1 - 1e-15)  # The limits at both ends.
    s = np.minimum(S / (1 - residual), 1)
    beyond = np.interp(SATURATIONS, [1 - residual, 1], [0, 1 - end])
    invading = np.maximum((end * second(s) + beyond) / S, np.finfo(float).eps)
    # Ganglia that come from another region move as the rest of phase 1.
    displaced = dict.fromkeys(("mobility_1", "mobility_ganglia"), (first(1 - s) / (1 - S)).tolist())
    return displaced | {"mobility_2": invading.tolist()}


def tabulate(curves: Curves, viscosity: Sequence[float]) -> np.ndarray:
    """(saturations, columns) with each mobility over its viscosity."""
    given = [getattr(curves, name) for name in COLUMNS[:-2]]
    table = np.column_stack([np.interp(SATURATIONS, np.linspace(0, 1, len(v)), v) for v in given])
    table[:, :3] /= np.take(viscosity, PHASE)
    second = State(settled(table), table).shares[:, 1]
    slopes = np.pad(abs(np.diff(second)) / SATURATIONS[1], 1, "edge")
    below, above = np.maximum.accumulate(slopes), np.maximum.accumulate(slopes[::-1])[::-1]
    return np.column_stack([table, below[:-1], above[1:]])


def settled(table: np.ndarray) -> np.ndarray:
    """(saturations, 3) the state of each row once the exchange has ended."""
    trapped, rest = table[:, COLUMNS.index("trapped")], 1 - SATURATIONS
    return np.column_stack([rest * (1 - trapped), SATURATIONS, rest * trapped])


class State:
    """Some blocks' (n, 3) saturations, and their (n, columns) rows of a table.

    Attributes:
        mobilities, total, shares: (n, 3) λᵢ, (n,) λ and (n, 3) fᵢ.
    """

    def __init__(self, S: np.ndarray, rows: np.ndarray) -> None:
        self.S, self.rows, self.mobilities = S, rows, S * rows[:, :3]
        self.total = self.mobilities @ np.ones(3)
        self.shares = self.mobilities / self.total[:, None]

    @classmethod
    def of(cls, S: np.ndarray, tables: np.ndarray, region: np.ndarray | int = 0) -> "State":
        """Interpolate in the table of each block's region."""
        last = len(SATURATIONS) - 1
        place = S[:, 1].clip(0, 1) * last
        row = np.minimum(place.astype(int), last - 1)
        flat, first = tables.reshape(-1, len(COLUMNS)), region * len(SATURATIONS) + row
        low, high = flat.take(first, axis=0), flat.take(first + 1, axis=0)
        return cls(np.maximum(S, 0), low + (place - row)[:, None] * (high - low))

    def column(self, name: str) -> np.ndarray:
        """(n,) one of the ``COLUMNS``."""
        return self.rows[:, COLUMNS.index(name)]


def relative(mobilities: np.ndarray, coupling: np.ndarray) -> np.ndarray:
    """(n, 3, 3) R, with at least a ``TRACE`` of each continuum."""
    own = np.maximum(mobilities, TRACE * mobilities.sum(axis=1, keepdims=True))
    shared = own[:, :, None] * own[:, None] / own.sum(axis=1)[:, None, None]
    return coupling[:, None, None] * (own[:, :, None] * np.eye(3) - shared)


def papers_coefficients(
    table: np.ndarray, viscosity: Sequence[float], porosity: float, permeability: float
) -> dict[str, np.ndarray]:
    """By the paper's names, its coefficients along one axis in the ``settled`` states.

    ``gamma`` is the stress on phase 2 for a unit flux, whose gradient makes the dispersion.
    ``transfer`` is what D adds to ∇ρ: the volume that a unit P₂ - P₁ moves in a unit time.
    """
    state = State(settled(table), table)
    rho, total, f = porosity * state.S, state.total, state.shares
    R = permeability * relative(state.mobilities, state.column("coupling"))
    K = permeability * total[:, None, None] * f[:, :, None] * f[:, None] + R
    alpha = rho[:, :, None] * np.linalg.inv(K) * rho[:, None]
    theta = rho * np.take(viscosity, PHASE) * state.column("brinkman")[:, None]
    drag = (state.column("dispersion") / R[:, 1, 1])[1:-1]
    gamma = np.cumsum(np.pad(drag * np.gradient(f[:, 1])[1:-1], 1))
    names = "1", "2", "g"
    found = {
        f"alpha_{names[i]}{names[j]}": alpha[:, i, j] for i, j in np.transpose(np.triu_indices(3))
    }
    for symbol, values in (("theta", theta), ("rho", rho), ("E", rho)):
        found |= {f"{symbol}_{name}": column for name, column in zip(names, values.T, strict=True)}
    return found | {"gamma": gamma, "transfer": R[:, 1, 1] / state.column("transfer_length") ** 2}
