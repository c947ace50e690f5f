"""What the method asks of a subdomain, however that solves in its interior."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from hpc_mcgms.linalg.frontal import FIX, KEEP, Plan
from hpc_mcgms.ragged import summed


class Elements(NamedTuple):
    """A matrix, as a sum of small symmetric ones.

    Attributes:
        matrices: (m, k, k), or (1, k, k) if all are alike.
        scale: (m,) a multiplier of each, if there is one.
    """

    matrices: np.ndarray
    scale: np.ndarray | None = None

    def multiply(self, dofs: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The sum on the (m, k) unknowns ``dofs``, times an (n,) or (n, r) array."""
        if u.ndim == 2:
            return np.column_stack([self.multiply(dofs, column) for column in u.T])
        return summed(dofs, self.apply(u.take(dofs)), len(u))

    def apply(self, local: np.ndarray) -> np.ndarray:
        """Each matrix times its own row of an (m, k) array."""
        if len(self.matrices) == 1:
            parts = local @ self.matrices[0]
        else:
            parts = np.einsum("mab,mb->ma", self.matrices, local)
        if self.scale is not None:
            parts *= self.scale[:, None]
        return parts


class Layout:
    """How a subdomain's elements are joined. Subdomains that are alike share one.

    Attributes:
        dofs: (m, k) the unknowns of each element.
        centres: (m, d) the position of each element.
        role: (n,) that of each unknown, from ``linalg.frontal``.
        kept: The unknowns of the trace, ascending.
        fixed: The unknowns that are zero.
    """

    def __init__(self, dofs: np.ndarray, centres: np.ndarray, role: np.ndarray) -> None:
        self.dofs, self.centres, self.role = dofs, centres, role
        self.kept, self.fixed = np.flatnonzero(role == KEEP), np.flatnonzero(role == FIX)

    @cached_property
    def plan(self) -> Plan:
        """The order in which to eliminate the interior."""
        return Plan(self.dofs, self.centres, self.role)

    @cached_property
    def interior_plan(self) -> Plan:
        """The same under a zero trace."""
        return Plan(self.dofs, self.centres, np.where(self.role == KEEP, FIX, self.role))

    @cached_property
    def places(self) -> np.ndarray:
        """(m, d) the ``centres``, scaled to lie well between 0 and 1."""
        offsets = self.centres - self.centres.min(axis=0)
        return 0.1 + 0.8 * offsets / np.where(offsets.any(axis=0), offsets.max(axis=0), 1)


class Subdomain(Protocol):
    """A matrix A on n unknowns, of which t are its trace. Nothing here communicates.

    An *interior* is an (n,) or (n, r) array that stands for the response to a load under a zero
    trace. It is linear in the load, and its kept rows hold the condensed load. Only the subdomain
    knows what the other rows mean. Fixed rows are neither read nor changed.

    Attributes:
        layout: Its elements and unknowns.
    """

    layout: Layout

    @property
    def schur(self) -> np.ndarray | None:
        """(t, t) the Schur complement S, if this kind of subdomain forms it."""

    @classmethod
    def many(cls, layouts: Sequence[Layout]) -> list[Self]:
        """A subdomain for each layout."""

    def update(self, elements: Elements) -> None:
        """Take a matrix, or a new one."""

    def apply(self, traces: np.ndarray) -> np.ndarray:
        """S times (t,) or (t, r) traces."""

    def diagonal(self) -> np.ndarray:
        """(t,) that of S, or an upper bound."""

    def condense(self, loads: np.ndarray) -> np.ndarray:
        """Turn loads into their interiors, in place."""

    def extend(self, interiors: np.ndarray) -> np.ndarray:
        """Turn interiors, with traces in their kept rows, into the solutions, in place."""

    def weigh(self, interiors: np.ndarray) -> np.ndarray:
        """Vectors whose dot product with another interior is the energy product of both."""

    def close(self) -> None:
        """Free what the garbage collector does not."""
