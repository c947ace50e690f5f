"""A coarse space: a few functions on the skeleton, and their Galerkin system."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpc_mcgms.ragged import join, spans
from hpc_mcgms.substructure.skeleton import Skeleton
from hpc_mcgms.substructure.system import CoarseSystem, Role

GROUP_BITS = 20
"""A coarse unknown's id is its group's, and then this many bits for its place in the group."""


def unknowns_of(groups: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The global ids of the coarse unknowns of some groups, given how many each has."""
    starts = np.cumsum(widths) - widths
    return np.repeat((groups << GROUP_BITS) - starts, widths) + np.arange(widths.sum())


@dataclass
class Functions:
    """The k functions of a space that live in one subdomain.

    Attributes:
        ids: (k,) the global ids of their unknowns.
        traces: (t, k) Φ.
        forces: (t, k) S Φ.
        matrix: (k, k) the subdomain's part of the coarse matrix.
    """

    ids: np.ndarray
    traces: np.ndarray
    forces: np.ndarray
    matrix: np.ndarray


class CoarseSpace:
    """Restricts, prolongs and solves. ``close`` it on every rank.

    Attributes:
        functions: Those of each of this rank's subdomains.
        system: Their Galerkin system. A coarse vector has a row for each of its ``ids``.
        columns: The rows of each subdomain's functions.
        version: How often it has changed.
    """

    def __init__(self, skeleton: Skeleton, role: Role, positions: np.ndarray | None = None) -> None:
        """Any system but one for MUMPS needs (m, d) the place of each of this rank's subdomains."""
        self.skeleton, self._role, self._positions = skeleton, role, positions
        self.functions: dict[int, Functions] = {}
        self.version = 0

    def update(self, changed: Mapping[int, Functions], given: np.ndarray | None = None) -> None:
        """Replace some subdomains' functions; at first, all. Collective.

        While the unknowns stay the same, so do the matrix's pattern and its ordering.

        Args:
            changed: The new functions.
            given: The groups whose unknowns are not solved for.
        """
        comm, numbers = self.skeleton.comm, self.skeleton.subdomains
        same = self.version and all(
            np.array_equal(new.ids, self.functions[number].ids) for number, new in changed.items()
        )
        renumbered, altered = comm.allreduce(np.array([not same, len(changed)]))
        self.functions |= changed
        if renumbered:
            self.close()
            ids = [self.functions[number].ids for number in numbers]
            if given is not None:
                flat = join(ids, int)
                given = flat[np.isin(flat >> GROUP_BITS, given)]
            self.system = CoarseSystem(comm, self._role, ids, given, self._positions)
            self.columns = dict(zip(numbers, self.system.columns, strict=True))
            self._spans = spans({number: len(rows) for number, rows in self.columns.items()})
        if renumbered or altered:
            self.system.assemble([self.functions[number].matrix for number in numbers])
            self.version += 1

    def restrict(self, load: np.ndarray) -> np.ndarray:
        """This rank's part of Φᵀ r, for a split vector."""
        skeleton, coarse = self.skeleton, self.system.zeros()
        for number in skeleton.touched(load):
            coarse[self.columns[number]] += (
                load[skeleton.spans[number]] @ self.functions[number].traces
            )
        return coarse

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """The skeleton vector Φ c, on the rows of this rank's subdomains."""
        x = self.skeleton.zeros()
        x[self.skeleton.rows] = self._combine("traces", coefficients)
        return x

    def forces(self, coefficients: np.ndarray) -> np.ndarray:
        """The split vector S Φ c."""
        return self._combine("forces", coefficients)

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The coefficients of the Galerkin solution for a split vector. Collective."""
        return self.system.solve(self.restrict(load))

    def _combine(self, columns: str, coefficients: np.ndarray) -> np.ndarray:
        parts, split = coefficients.take(self.system.rows), np.empty(len(self.skeleton.rows))
        for number, span in self.skeleton.spans.items():
            matrix = getattr(self.functions[number], columns)
            np.dot(matrix, parts[self._spans[number]], out=split[span])
        return split

    def close(self) -> None:
        """Free the PETSc objects. Collective."""
        if self.version:
            self.system.close()
