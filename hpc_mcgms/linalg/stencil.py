"""The finest level of the multilevel solver on voxels, which stores no matrix.

The matrix is a *stencil*, which the kernels form from the cells' coefficients as they go, plus a
stored *rest* for whatever is irregular: boundaries of volumes, the borders between ranks, periodic
ends, and vertices that are split. Relaxation is Gauss-Seidel in the stencil and Jacobi in the rest.

Three rounds of pairing find the continua of blocks of about eight sites. Their indicators ψ are the
coarse functions as they are, which makes the set-up cheap. Elements take their coarse matrix from
the trapezoidal rule, whose ties all attract, however flat the cells. ``multilevel`` goes on from
there.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hpc_mcgms import _core
from hpc_mcgms.linalg.multilevel import hierarchy
from hpc_mcgms.linalg.sparse import Csr, Matrix, Sum
from hpc_mcgms.linalg.tiles import TILE, Tiles
from hpc_mcgms.parallel import SharedIndex
from hpc_mcgms.parallel.halo import Halo

ROUNDS = 3
"""Of pairing. Two leave twice the coarse unknowns, and save only a fifth of the iterations."""

LEAST_TIE = 1 / 8
"""Two sets are joined if their tie has this share of their reduced diagonal. In a uniform medium
the pairs that make a cube have 1/3."""

SWEEPS = 2
"""Each way. One costs far less than the stored levels below."""

STRETCH = 1.4
"""Steps have more energy than the slopes that they stand for, so their correction falls short."""

SINGLE = 1e10
"""Up to this condition number, the round-off of single precision has a 100,000th of the energy."""

_TRACE = 1e-30
"""Every unknown has this much mass, so that it gets a coarse one even if it is held at first."""

FURTHER, NOWHERE = -1, -2
"""In place of a site: for an unknown that lies only in the rest, and for one that is never free."""


class Grid(NamedTuple):
    """The cells of a rank's stencil.

    Attributes:
        size, strides: The sites of their brick, and the steps from one to the next along each axis.
        sites: (m,) that of each cell.
        values: (m, 1) or (m, d) its coefficient.
        shape: (d,) what turns that into its conductance along each axis.
        at_vertices: The unknowns are those of elements, and not of volumes.
    """

    size: int
    strides: np.ndarray
    sites: np.ndarray
    values: np.ndarray
    shape: np.ndarray
    at_vertices: bool


class Stencil:
    """What does not depend on the unknowns that are held. Creation is collective.

    Attributes:
        unit: The matrix is stored in multiples of this, so that it fits single precision.
        slot: (n,) that of each unknown which this rank owns; else -1.
        double: Its kernels.
    """

    def __init__(self, shared: SharedIndex, sites: np.ndarray, grid: Grid) -> None:
        """Take the site of each unknown. This rank must own all those of the grid's cells."""
        self.shared, self._at_vertices = shared, grid.at_vertices
        sites = np.where(shared.owned, sites, NOWHERE)
        on, further = sites >= 0, np.flatnonzero(sites == FURTHER)
        reached = np.zeros(grid.size, bool)
        reached[sites[on]] = reached[grid.sites + 1] = True
        self.tiles = tiles = Tiles(reached, grid.strides, len(further))
        self.slot = np.where(on, tiles.slot(sites), -1).astype(np.int32)
        self.slot[further] = tiles.further + np.arange(len(further))

        greatest = shared.comm.allreduce(grid.values.max(initial=0), MPI.MAX) or 1.0
        self.unit, self._shape = greatest * grid.shape.max(), grid.shape / grid.shape.max()
        solid = 0.0 if grid.at_vertices else np.inf
        self._values = np.full((grid.values.shape[1], tiles.slots), solid)
        cells = tiles.slot(grid.sites)
        for row, kappa in zip(self._values, grid.values.T, strict=True):
            row[cells] = kappa / greatest if grid.at_vertices else greatest / kappa
        self.double = _core.stencil(tiles.layout, self._values, self._shape, grid.at_vertices)
        self._continua: tuple[np.ndarray, int] | None = None
        self._single: tuple[np.ndarray, _core.Stencil] | None = None

    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """(slots,) its diagonal, and (d, slots) the lumped tie to the next site along each axis."""
        slots = self.tiles.slots
        found = np.zeros(slots), np.zeros((len(self._shape), slots), np.float32)
        self.double.weights(*found)
        return found

    def single(self) -> _core.Stencil:
        """Its kernels in single precision."""
        if self._single is None:
            values = self._values.astype(np.float32)
            kernels = _core.stencil(self.tiles.layout, values, self._shape, self._at_vertices)
            self._single = values, kernels
        return self._single[1]

    def continua(
        self, ties: np.ndarray, slots: np.ndarray, rest: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """The coarse unknown of each slot, and their number, given the rest's diagonal.

        They are found once, so they must suit whichever unknowns are held later.
        """
        if self._continua is None:
            more = np.zeros(self.tiles.slots, np.float32)
            more[self.slot], more[-1] = _TRACE, 0
            more[slots] += rest
            label = np.empty(len(more), np.int32)
            count = _core.aggregate(self.tiles.layout, ties, more, ROUNDS, LEAST_TIE, label)
            self._continua = label, count
        return self._continua


class StencilOperator:
    """The ``Operator`` of a stencil and its rest. All methods are collective."""

    def __init__(self, stencil: Stencil, held: np.ndarray, rest: Sum, lumped: Sum) -> None:
        """Take the (n,) unknowns that are zero, and the rest as it is and as the coarse level's."""
        shared, self._stencil = stencil.shared, stencil
        self.unit, self.length = stencil.unit, stencil.tiles.slots
        self.rows = np.where(held, -1, stencil.slot)
        touched = np.zeros(len(held) + 1, bool)
        touched[rest.dofs] = True
        outside = held | ~shared.max(touched[:-1])
        self._rest = rest.over(self.unit).assembled(shared, outside)
        self._slots = stencil.slot[~outside & shared.owned]
        self._copy, self._pulls = np.zeros(self._rest.halo.size), np.zeros(len(self._slots))
        self._held = stencil.slot[held & (stencil.slot >= 0)]

        # Jacobi sees the rest's other unknowns too late. Half their weight keeps it convergent.
        row, column, value = Csr(*self._rest.rows.entries()).take(np.arange(len(self._slots)))
        own, others = (
            np.bincount(row, abs(value) * k, len(self._slots))
            for k in (row == column, row != column)
        )
        diagonal, ties = stencil.weights()
        whole = diagonal[self._slots] + own
        diagonal[self._slots], diagonal[self._held] = np.maximum(whole, (whole + others) / 1.5), 0

        label, count = stencil.continua(ties, self._slots, own)
        # What is left out has a label for each lane, so that no sum waits for another.
        sinks = np.tile(count + np.arange(TILE, dtype=np.int32), self.length // TILE)
        self._label, self._count = np.where(diagonal > 0, label, sinks), count
        coarse = self._coarse(ties, lumped.over(self.unit))
        del ties, sinks
        self._below = hierarchy(coarse, coarse.entry_count())
        self.sizes = [shared.comm.allreduce(int(np.count_nonzero(diagonal))), *self._below.sizes]

        single = self._condition(diagonal) <= SINGLE
        self._kernels = stencil.single() if single else stencil.double
        self._b, self._x, self._step = np.zeros((3, self.length), np.float32 if single else float)
        np.divide(1, diagonal, out=self._step, where=diagonal > 0, casting="same_kind")

    def _coarse(self, ties: np.ndarray, rest: Sum) -> Matrix:
        """The Galerkin matrix of the indicators."""
        stencil, count = self._stencil, self._count
        halo, label = (
            Halo(stencil.shared.comm, count, np.zeros(0, np.int64)),
            self._label[self.rows],
        )
        number = stencil.shared.copied(np.where(label < count, halo.first + label.astype(int), -1))
        number = np.where(rest.dofs < 0, -1, number[rest.dofs])
        halo, number[number >= 0] = halo.including(number[number >= 0])
        more = _core.assemble(number.astype(np.int32), rest.matrices, rest.scale, halo.size)
        part = _core.contract(stencil.tiles.layout, ties, self._label, count, more)
        return Matrix.summed(Csr(*part), halo)

    def _condition(self, diagonal: np.ndarray) -> float:
        """About the greatest ratio of a function's energy under the diagonal to its own."""
        mass = np.bincount(self._label, diagonal, self._count + TILE)[: self._count]
        x = self._below.cycle(mass)
        weighed, energy = self._stencil.shared.comm.allreduce(np.array([mass @ x**2, mass @ x]))
        return weighed / energy if energy > 0 else np.inf

    def _pull(self, x: np.ndarray) -> np.ndarray:
        """The rest's product, at its slots."""
        self._copy[: len(self._slots)] = x[self._slots]
        self._rest.rows.multiply(self._rest.halo.fill(self._copy), self._pulls)
        return self._pulls

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """In double precision."""
        self._stencil.double.multiply(x, y)
        y[self._slots] += self._pull(x)
        y[self._held] = 0

    def precondition(self, load: np.ndarray, out: np.ndarray) -> None:
        """One cycle."""
        kernels, b, x, coarse = self._kernels, self._b, self._x, np.zeros(self._count + TILE)
        b[:], x[:], given = load, 0, load[self._slots]

        def relax(sweeps: int, *, forwards: bool) -> None:
            for _ in range(sweeps):
                b[self._slots] = given - self._pull(x)
                kernels.relax(b, self._step, x, forwards)

        kernels.relax(b, self._step, x, True)
        relax(SWEEPS - 1, forwards=True)
        b[self._slots] = given - self._pull(x)
        kernels.restrict_residual(b, x, self._label, coarse)
        found = np.zeros(len(coarse), x.dtype)
        found[: self._count] = STRETCH * self._below.cycle(coarse[: self._count])
        kernels.prolong(found, self._label, x)
        relax(SWEEPS, forwards=False)
        out[:] = x
