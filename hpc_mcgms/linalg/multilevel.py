"""The multilevel multicontinuum preconditioner, for positive matrices of any contrast.

Each connected piece of each continuum in a small block is one coarse unknown, with the paper's
indicator ψ as its function. A block is an unknown with its neighbours, and a continuum is whatever
strong entries of the matrix join. In place of the constrained problems for N, one Jacobi step
smooths ψ. The Galerkin matrix of these functions is the next level, and is treated alike. A cycle
relaxes by Gauss-Seidel, forwards on its way down and backwards on its way up, so it is symmetric.
"""

import numpy as np

from hpc_mcgms import _core
from hpc_mcgms.linalg.sparse import Csr, Matrix
from hpc_mcgms.parallel import exchange
from hpc_mcgms.parallel.halo import Halo

STRONG = 0.1
"""An entry joins two unknowns if it has this share of the strongest tie of both."""

DAMPING = 0.9
"""That of the Jacobi step."""

LEAST = 0.08
"""Smaller values of a coarse function go to the others, which keeps the levels sparse."""

TWICE = 0.5
"""A level is visited twice once it has less than this share of the entries of the last that was.
That keeps the iterations from growing with the levels, at little cost."""

DENSE = 150
"""Up to this many unknowns, a level is inverted."""

GATHERED = 3000
"""Up to this many, each rank goes on with its own copy, which is quicker than their messages."""

STALLED = 0.8
"""A level that keeps more than this share of the unknowns is held back by the ranks' borders,
or by its matrix."""


class _Inverse:
    """The coarsest level. Where round-off rules, it does no harm."""

    def __init__(self, A: Matrix) -> None:
        n = A.halo.owned
        rows, columns, values = Csr(*A.rows.entries()).take(np.arange(n))
        dense = np.zeros((n, n))
        dense[rows, columns] = values
        scale = np.where(dense.diagonal() > 1e-300, dense.diagonal(), np.inf) ** -0.5
        values, vectors = np.linalg.eigh(dense * np.outer(scale, scale))
        self._root = scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-15))
        self.sizes = [n]

    def cycle(self, b: np.ndarray) -> np.ndarray:
        return self._root @ (b @ self._root)


class _Gathered:
    """A level that each rank has whole."""

    def __init__(self, A: Matrix, last: int | None) -> None:
        self._halo, self._whole = A.halo, hierarchy(A.gathered(), last)
        self.sizes: list[int] = self._whole.sizes

    def cycle(self, b: np.ndarray) -> np.ndarray:
        halo, whole = self._halo, np.empty(self._halo.starts[-1])
        halo.comm.Allgatherv(b, [whole, np.diff(halo.starts)])
        return self._whole.cycle(whole)[halo.first : halo.first + halo.owned]


class _Level:
    """A matrix, its coarse functions, and the levels below."""

    def __init__(self, A: Matrix, last: int | None) -> None:
        self._A = A
        self._P, halo = _interpolation(A)
        self._coarse = _galerkin(A, self._P, halo)
        stalled = halo.starts[-1] > STALLED * A.halo.starts[-1]
        size = self._coarse.entry_count()
        twice = last is not None and size < TWICE * last
        self._below = hierarchy(self._coarse, size if twice else last or size, gather=stalled)
        self._x = np.zeros(A.halo.size)
        self.sizes: list[int] = [int(A.halo.starts[-1]), *self._below.sizes]
        self._twice = twice and len(self.sizes) > 2

    def cycle(self, b: np.ndarray) -> np.ndarray:
        """An approximate solution for this rank's rows of a load, until the next call."""
        (rows, halo), x, coarse = self._A, self._x, self._coarse
        rows.relax_down(b, x)
        load, found = np.zeros((2, coarse.halo.size))
        rows.restrict_residual(b, halo.fill(x), self._P, load)
        load = coarse.halo.add(load)
        found[: len(load)] = self._below.cycle(load)
        if self._twice:
            image = np.empty(len(load))
            coarse.rows.multiply(coarse.halo.fill(found), image)
            found[: len(load)] += self._below.cycle(load - image)
        _core.prolong(self._P, coarse.halo.fill(found), x)
        rows.relax_up(b, halo.fill(x))
        return x[: halo.owned]


def hierarchy(
    A: Matrix, last: int | None = None, *, gather: bool = False
) -> _Inverse | _Gathered | _Level:
    """The levels of a matrix, whose ``cycle`` is the preconditioner. Collective.

    Args:
        A: The matrix.
        last: The entries of the last level that is visited twice, or else of the first coarse one;
            None for the finest matrix.
        gather: Go on with a copy on each rank, whatever the size.
    """
    size = A.halo.starts[-1]
    if A.halo.comm.size > 1 and (gather or size <= GATHERED):
        return _Gathered(A, last)
    return _Inverse(A) if size <= DENSE else _Level(A, last)


def _interpolation(A: Matrix) -> tuple[Csr, Halo]:
    """This rank's rows of the coarse functions, and the halo of their unknowns."""
    rows, halo = A
    largest, label = np.empty(halo.size), np.full(halo.size, -1, np.int32)
    rows.strongest(largest)
    count = rows.aggregate(largest, STRONG, label)
    if halo.comm.size == 1 and count > STALLED * halo.owned:
        count = rows.aggregate(largest, 0.0, label)
        if count > STALLED * halo.owned:  # Nothing attracts, so relaxation is all there is.
            count, label[:] = 0, -1
    coarse, asked = (
        Halo(halo.comm, count, np.zeros(0, np.int64)),
        label[halo.asked].astype(np.int64),
    )
    theirs = halo.route.backward(np.where(asked < 0, -1, asked + coarse.first))
    coarse, label[halo.owned :][theirs >= 0] = coarse.including(theirs[theirs >= 0])
    return Csr(*rows.interpolation(largest, label, coarse.size, STRONG, DAMPING, LEAST)), coarse


def _galerkin(A: Matrix, P: Csr, coarse: Halo) -> Matrix:
    """PᵀAP. Each rank needs the rows of P at its ghosts."""
    rows, halo = A
    place, columns, values = P.take(halo.asked)
    ghost = halo.route.forward(np.arange(len(halo.ghosts)))[place]
    ghost, columns, values = exchange(
        halo.comm, halo.route.sources[place], ghost, coarse.to_global(columns), values
    )
    coarse, columns = coarse.including(columns)
    at_ghosts = Csr.of(len(halo.ghosts), ghost, columns, values)
    return Matrix.summed(Csr(*rows.galerkin(P, at_ghosts, coarse.size)), coarse)
