"""A block condensed to its trace and its continuum averages."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass
class Condensed:
    """All that a neighbourhood needs of one block; other ranks get copies as their halo.

    A function with the trace g and multipliers λ has the energy gᵀSg + λᵀGλ and the continuum
    averages Wg + Gλ. Among all functions with that trace and those averages, it has the least.

    Attributes:
        number: The block.
        ids: (t,) global ids of its trace vertices, ascending.
        sharing: (t,) how many blocks each of them belongs to.
        fixed: (t,) whether each has a Dirichlet condition.
        phi: (t, 2^d) the partition of unity φ₀ of each corner.
        perforated: Whether it has Dirichlet vertices on perforations. These are not in the trace.
        continua: (c,) the continua that it holds, ascending.
        volumes: (c,) the volume of each.
        S: (t, t) the Schur complement of the stiffness matrix.
        W_phi: (2^d, c, t) the averages of φ₀ times the harmonic extension of a trace.
        G_phi: (2^d, c, c) the averages of φ₀ times the bubble of each multiplier.
    """

    number: int
    ids: np.ndarray
    sharing: np.ndarray
    fixed: np.ndarray
    phi: np.ndarray
    perforated: bool
    continua: np.ndarray
    volumes: np.ndarray
    S: np.ndarray
    W_phi: np.ndarray
    G_phi: np.ndarray

    def __post_init__(self) -> None:
        self.W, self.G = self.W_phi.sum(axis=0), self.G_phi.sum(axis=0)

    @cached_property
    def G_regular(self) -> np.ndarray:
        """G, with slack for the constraints that the interior cannot meet.

        These are of slivers with no free vertex of their own. They become weak penalties, and the
        other constraints stay exact.
        """
        G, scale = self.G.copy(), self.G.diagonal()
        rest = self.G.copy()
        for i in np.argsort(-self.volumes, kind="stable"):
            if rest[i, i] > 1e-11 * scale[i]:
                rest -= np.outer(rest[i], rest[i] / rest[i, i])
            else:
                slack = scale[i] + self.W[i] ** 2 @ (1 / self.S.diagonal())
                G[i, i] += slack or 1.0
        return G

    @cached_property
    def G_inverse(self) -> np.ndarray:
        """The inverse of ``G_regular``."""
        return np.linalg.inv(self.G_regular)

    def multipliers(self, trace: np.ndarray, averages: np.ndarray | float) -> np.ndarray:
        """The λ that gives a trace these averages."""
        return self.G_inverse @ (averages - self.W @ trace)

    def constrained(self) -> np.ndarray:
        """(t, t) the energy of a trace under zero averages: S + WᵀG⁻¹W."""
        matrix = self.W.T @ (self.G_inverse @ self.W)
        matrix += self.S
        return matrix

    def targets(self, continua: np.ndarray) -> np.ndarray:
        """(c, len(continua)) the averages δ_ij of the functions N_j."""
        return (self.continua[:, None] == continua).astype(float)


def faces_of(phi: np.ndarray) -> np.ndarray:
    """(2, t, d) which vertices are on a block's lower and upper faces, from its (t, 2^d) φ₀."""
    corners = np.arange(phi.shape[1])
    ramps = phi @ (corners[:, None] >> np.arange(len(corners).bit_length() - 1) & 1)
    return np.array([ramps < 1e-7, ramps > 1 - 1e-7])
