"""The fine evolution in a rational Krylov space, against which a coarse one is measured.

With W = M / (γ Δt) and K = A + W, a stage is u = K⁻¹(f + W z). So every state is a polynomial in
K⁻¹W, applied to the responses to a few loads. A few dozen fine functions hold all the states, and
their number grows only with the root of the number of steps.

The space is *closed* in a direction v if it holds K⁻¹W v. A Galerkin stage is exact but for the
part of its history z in the open directions, and K⁻¹W is a contraction in the norm of K. So the sum
of those parts over the stages measures the error. The space grows by closing the largest of them.
"""

from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np

from hpc_mcgms.parallel import log, progress
from hpc_mcgms.physics.diffusion.transient import Evolution, march
from hpc_mcgms.substructure.loads import middle

Solve = Callable[[np.ndarray], np.ndarray]
"""From this rank's (n,) part of a load to K⁻¹ of it, with zero Dirichlet data. Collective."""

SOLVED = 1e-9
"""A solve's relative error by K. It stays while u decays, and u's energy can be a small part of
its norm by K, so it lies far below any tolerance."""

DECAYED = 1e-6
"""Once u's energy has fallen to this share of its peak, errors are relative to that."""

PASSES = 2
"""Solves for each of the first stages, whose history can have far more energy than they have."""

GROWTH = 0.06
"""The share by which a large space grows before the steps are taken again, which can be many."""

SPANNED = 1e-24
"""A response is left out if the space holds all but this share of its energy: it is round-off."""

SAME_SCHEDULE = 1e-12
"""A change of the wells' rates below this share of the largest rate is round-off."""


class KrylovEvolution:
    """The fine states of an evolution, to a relative accuracy in the energy norm. Collective.

    A state is that after the first step, plus a sum of functions that are orthonormal by K. In a
    floating domain it is right only up to a constant, which has no energy.

    Attributes:
        level: A background pressure. It is set aside, since it would cost digits.
        functions: Each (n,), with zero Dirichlet data.
        energies: (steps,) a(u, u) after each step, but at least ``DECAYED`` of its peak so far.
    """

    def __init__(self, data: Evolution, accuracy: float) -> None:
        self._data, self._comm = data, data.model.comm
        held = data.values[data.model.blocks.dirichlet]
        self.level = middle(self._comm, held, middle(self._comm, data.initial))
        self.functions: list[np.ndarray] = []
        solver = data.model.solver(data.weight * data.storage, "global_")
        solve = partial(solver.respond, tolerance=SOLVED)
        self._first = self._first_step(solve)
        base = centred(data, self._first[1])
        forces = data.stiffness(base)
        self._base_energy = self._comm.allreduce(base @ forces)
        self._amplitudes, changes = _schedules(data)
        loads = [data.load(0) - forces, *changes]
        self._vectors = [forces, *(self._balanced(load) for load in loads)]

        # The functions' products with those vectors, and with each other by A and by W.
        self._work = np.zeros((0, len(self._vectors)))
        self._A, self._W = np.zeros((0, 0)), np.zeros((0, 0))
        self._open = np.zeros((0, 0))  # Orthonormal columns of coefficients.
        for load in self._vectors[1:] if len(data.rates) > 1 else ():
            self._add_response(solve, load)
        for _ in progress(count(), "rounds of the error estimate"):
            if not self._close_largest(solve, self._march(), accuracy):
                break
        solver.close()
        log.debug("The error is measured in %d fine functions.", len(self.functions))

    def field(self, step: int, stage: int) -> np.ndarray:
        """(n,) the solution of a step's stage, 0 or 1."""
        if step == 0:
            return self.level + self._first[stage]
        return self.level + (self._first[1] + self._combine(self._states[step - 1, stage]))

    def _first_step(self, solve: Solve) -> list[np.ndarray]:
        """Both stages of the first step, less the level."""
        data, dirichlet = self._data, self._data.model.blocks.dirichlet

        def stage(step: int, z: np.ndarray) -> np.ndarray:
            u = np.where(dirichlet, data.values - self.level, z)
            for _ in range(PASSES):
                residual = data.load(step) - data.stiffness(u) - data.weight * data.mass(u - z)
                u = u + self._gauged(solve(self._balanced(residual)))
            return u

        [stages] = march(stage, data.initial - self.level, 1)
        return [each.state for each in stages]

    def _march(self) -> np.ndarray:
        """Take the other steps in the space; return the (steps - 1, 2, k) histories."""
        later, k = len(self._amplitudes), len(self.functions)
        inverse = np.linalg.inv(self._A + self._W)
        driven, carry = self._amplitudes @ self._work[:, 1:].T @ inverse, inverse @ self._W
        stages = march(lambda step, z: driven[step] + carry @ z, np.zeros(k), later)
        both = np.array(list(stages)).reshape(later, 2, 2, k)
        self._states, y = both[:, :, 0], both[:, 1, 0]
        gains = 2 * y @ self._work[:, 0] + ((y @ self._A) * y).sum(axis=1)
        energies = np.maximum(self._base_energy + np.append(0, gains), 0)
        self.energies = np.maximum(energies, DECAYED * np.maximum.accumulate(energies))
        return both[:, :, 1]

    def _close_largest(self, solve: Solve, histories: np.ndarray, accuracy: float) -> bool:
        """Close the direction that causes most error, and say so, unless the error is small."""
        # What a stage misses counts against the least energy of all later states.
        least = np.minimum.accumulate(self.energies[:0:-1])[::-1]
        weights = np.where(least > 0, least, np.inf) ** -0.5
        parts = weights[:, None, None] * (histories @ self._open)
        if self._comm.bcast(np.linalg.norm(parts, axis=2).sum() <= accuracy):
            return False
        _, axes = np.linalg.eigh(np.einsum("sia,sib->ab", parts, parts))
        self._open = self._comm.bcast(self._open @ axes)  # Every rank must turn them alike.
        for _ in range(1 + int(GROWTH * len(self.functions))):  # The largest, then its successors.
            if self._open.size:
                self._open, v = self._open[:, :-1], self._combine(self._open[:, -1])
                self._add_response(solve, self._data.weight * self._data.mass(v))
        return True

    def _add_response(self, solve: Solve, load: np.ndarray) -> None:
        """Add what the space lacks of K⁻¹ of a load, as an open direction."""
        data, held = self._data, self._products(load)
        # The solver's accuracy is relative, so it gets only the part that is new.
        v = self._gauged(solve(self._balanced(load - self._multiply(self._combine(held)))))
        v -= self._combine(self._products(self._multiply(v)))
        Av, Wv = data.stiffness(v), data.weight * data.mass(v)
        energy = self._comm.allreduce(v @ (Av + Wv))
        if not energy > SPANNED * (held @ held):
            return
        norm = np.sqrt(energy)
        self.functions.append(v / norm)
        self._A = _bordered(self._A, self._products(Av) / norm)
        self._W = _bordered(self._W, self._products(Wv) / norm)
        work = self._comm.allreduce(np.array([v @ vector for vector in self._vectors]))
        self._work = np.vstack([self._work, work / norm])
        self._open = np.pad(self._open, (0, 1))
        self._open[-1, -1] = 1

    def _multiply(self, v: np.ndarray) -> np.ndarray:
        return self._data.stiffness(v) + self._data.weight * self._data.mass(v)

    def _products(self, load: np.ndarray) -> np.ndarray:
        return self._comm.allreduce(np.array([v @ load for v in self.functions]))

    def _combine(self, coefficients: np.ndarray) -> np.ndarray:
        total = np.zeros(len(self._data.initial))
        for coefficient, v in zip(coefficients, self.functions, strict=True):
            total += coefficient * v
        return total

    def _balanced(self, load: np.ndarray) -> np.ndarray:
        """A load without the part that only moves a floating domain's mean."""
        if not self._data.model.medium.floating:
            return load
        capacity = self._data.capacity
        inflow, total = self._comm.allreduce(np.array([load.sum(), capacity.sum()]))
        return load - capacity * (inflow / total)

    def _gauged(self, v: np.ndarray) -> np.ndarray:
        return centred(self._data, v) if self._data.model.medium.floating else v


def mean(data: Evolution, u: np.ndarray) -> float:
    """That of (n,) values, weighted by the storage. Collective."""
    amount, capacity = data.model.comm.allreduce(np.array([data.capacity @ u, data.capacity.sum()]))
    return amount / capacity


def centred(data: Evolution, u: np.ndarray) -> np.ndarray:
    """(n,) values less their mean, so that a(u, u) suffers no cancellation. Collective."""
    return u - mean(data, u)


def _schedules(data: Evolution) -> tuple[np.ndarray, list[np.ndarray]]:
    """The loads of the steps after the first, as (steps - 1, 1 + r) multiples of 1 + r loads.

    One is the first step's. The r others are returned too. Wells that change together share one.
    """
    amplitudes, sizes, rates = np.linalg.svd(data.rates[1:] - data.rates[0], full_matrices=False)
    kept = sizes > SAME_SCHEDULE * abs(data.rates).max(initial=0)
    amplitudes, rates = data.model.comm.bcast(((amplitudes * sizes)[:, kept], rates[kept]))
    ones = np.ones((len(amplitudes), 1))
    return np.hstack([ones, amplitudes]), [data.wells.vector(row) for row in rates]


def _bordered(matrix: np.ndarray, row: np.ndarray) -> np.ndarray:
    """A symmetric matrix with one more row and column."""
    matrix = np.pad(matrix, (0, 1))
    matrix[-1], matrix[:, -1] = row, row
    return matrix
