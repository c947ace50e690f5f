"""The constrained problems on the fine unknowns of blocks that are not condensed.

    [[A, Cᵀ], [C, 0]] (u, -λ) = (b, m)

A small patch is factored whole. That takes fewer operations than joining its blocks' dense Schur
complements would. ``saddle`` iterates on a large one.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpc_mcgms.linalg.frontal import ELIMINATE, FIX, KEEP, Plan
from hpc_mcgms.parallel.graph import local_components
from hpc_mcgms.substructure.condensed import Problem, Uncondensed
from hpc_mcgms.substructure.subdomain import Elements

PLANS = 16
"""The patterns that are remembered. A box has few, and they come in runs."""

FREE = 1e-13
"""Below this share of the greatest, an eigenvalue stands for a pore that no average holds."""

_PLANS: dict[tuple[bytes, bytes], Plan] = {}


@dataclass
class Joined:
    """Some blocks' fine unknowns: those of the traces, and then each block's interior.

    Attributes:
        systems: The blocks' own.
        numbers: The unknown of each one's points; -1 for a fixed point.
        size: Their number.
    """

    systems: list[Uncondensed]
    numbers: list[np.ndarray]
    size: int

    @classmethod
    def of(cls, problem: Problem) -> "Joined":
        """Those of a problem's blocks."""
        joined = cls([block.S for block in problem.blocks], [], len(problem.fixed))
        for system, dofs in zip(joined.systems, problem.dofs, strict=True):
            number, inside = np.full(len(system.role), -1, np.int32), system.role == ELIMINATE
            number[system.role == KEEP], number[inside] = (
                dofs,
                joined.size + np.arange(inside.sum()),
            )
            joined.numbers.append(number)
            joined.size += int(inside.sum())
        return joined

    def dofs(self) -> np.ndarray:
        """(m, k) those of each element."""
        parts = [n[system.dofs] for n, system in zip(self.numbers, self.systems, strict=True)]
        return np.concatenate(parts) if parts else np.zeros((0, 1), np.int32)

    def elements(self) -> Elements:
        """Their matrices."""
        parts = [system.elements for system in self.systems] or [Elements(np.zeros((0, 1, 1)))]
        if parts[0].scale is not None:  # All cells are alike.
            return Elements(parts[0].matrices, np.concatenate([part.scale for part in parts]))
        return Elements(np.concatenate([part.matrices for part in parts]))

    def constraints(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and values of C's entries."""
        found, first = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))], 0
        for number, system in zip(self.numbers, self.systems, strict=True):
            row, point = np.nonzero((system.C != 0) & (number >= 0))
            found.append((first + row, number[point], system.C[row, point]))
            first += len(system.C)
        rows, columns, values = map(np.concatenate, zip(*found, strict=True))
        return rows, columns, values


def lifted(problem: Problem, joined: Joined) -> tuple[np.ndarray, np.ndarray]:
    """This rank's (size, r) load and (c, r) averages, for the solution less the given values."""
    n, r = problem.values.shape
    load, averages = (
        np.zeros((joined.size + 1, r)),
        np.vstack([np.zeros((0, r)), *problem.averages]),
    )
    if problem.values.any():
        given = np.vstack([problem.values, load[n:]])
        load -= joined.elements().multiply(joined.dofs() % len(load), given)
        averages -= np.vstack(
            [s.C @ given[k] for s, k in zip(joined.systems, joined.numbers, strict=True)]
        )
    load[:n] += problem.load
    return load[:-1], averages


def _plan(joined: Joined, fixed: np.ndarray, positions: np.ndarray) -> Plan:
    """A plan that keeps one unknown of each connected piece that has no fixed one.

    Without those, the matrix is regular even under a natural boundary.
    """
    plans, dofs = _PLANS, joined.dofs() % (joined.size + 1)
    key = dofs.tobytes(), fixed.tobytes()
    if key not in plans:
        role = np.full(joined.size + 1, ELIMINATE)
        role[-1] = role[np.flatnonzero(fixed)] = FIX
        pieces = local_components(len(role), dofs)
        firsts = np.unique(pieces, return_index=True)[1]
        role[np.delete(firsts, pieces[role == FIX])] = KEEP
        centres = [at + s.centres for at, s in zip(positions, joined.systems, strict=True)]
        if len(plans) >= PLANS:
            del plans[next(iter(plans))]
        plans[key] = Plan(dofs, np.concatenate(centres), role)
    return plans[key]


@lru_cache(4)
def _memory(bits: int) -> np.ndarray:
    """Room for a factor. New pages for each would cost a quarter of the time."""
    return np.empty(2**bits)


def by_factors(problem: Problem, joined: Joined, positions: np.ndarray) -> np.ndarray:
    """The (n, r) traces of a problem on one rank, given the position of each block in the grid."""
    plan, (load, averages) = _plan(joined, problem.fixed, positions), lifted(problem, joined)
    memory = _memory(plan.storage.bit_length())[: plan.storage]
    factor = plan.factor(*joined.elements(), negligible=0, out=memory)[0]
    (rows, columns, values), c = joined.constraints(), len(averages)
    Y, y = np.zeros((plan.unknowns, c)), np.vstack([load, 0 * load[:1]])
    Y[columns, rows] = values
    Y[plan.fixed] = y[plan.fixed] = 0
    weighed = factor.forward(Y).T * factor.inverse_pivots()
    rest = averages - weighed @ factor.forward(y)

    # What is left are the multipliers, and the kept unknowns, which have no energy of their own.
    slack, W = np.concatenate([block.slack for block in problem.blocks]), Y[plan.kept]
    inverse = np.linalg.inv(weighed @ Y + np.diag(slack))
    kept = np.linalg.lstsq(W @ inverse @ W.T, W @ inverse @ rest + y[plan.kept], FREE)[0]
    y += Y @ (inverse @ (rest - W.T @ kept))
    y[plan.kept] = kept
    return problem.values + factor.backward(y)[: len(problem.fixed)]
