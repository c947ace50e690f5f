"""A preconditioner for a positive sum of small dense matrices on a grid: the method, one level up.

It is additive Schwarz on the aggregates' patches, and then a solve on the next level. That is
spanned by each patch's ``harmonic_modes``, with χ = 1 on its aggregate's unknowns and 0 elsewhere.
They hold all that the patches cannot split cheaply, be it a long channel or a chain of dependent
functions.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from mpi4py import MPI

from hpc_mcgms.linalg.frontal import ELIMINATE, KEEP, Plan
from hpc_mcgms.parallel import SharedIndex
from hpc_mcgms.parallel.halo import Halo
from hpc_mcgms.ragged import Segments, join, summed
from hpc_mcgms.substructure.aggregates import Aggregates, Element, Shape
from hpc_mcgms.substructure.harmonic_modes import harmonic_modes
from hpc_mcgms.substructure.patch import Pattern

if TYPE_CHECKING:
    from hpc_mcgms.substructure.system import CoarseSystem

THRESHOLD = 2.0
"""The least μ of a mode, which bounds the condition number. With a lower one the iterations are
set by how many patches overlap, and only the next level grows."""

PROBES = 32
"""An aggregate of an enriched space has about twenty modes."""


class Modes(NamedTuple):
    """An aggregate's k functions.

    Attributes:
        ids: (k,) their unknowns' ids on the next level.
        unknowns: (n,) the global rows of the aggregate's unknowns, ascending.
        values: (n, k) their values there.
    """

    ids: np.ndarray
    unknowns: np.ndarray
    values: np.ndarray


class Schwarz:
    """The context of a PETSc shell preconditioner. All is collective; ``close`` it."""

    def __init__(
        self,
        shared: SharedIndex,
        columns: Sequence[np.ndarray],
        positions: np.ndarray,
        shape: Shape,
        next_level: Callable[[list[np.ndarray], np.ndarray], "CoarseSystem"],
    ) -> None:
        """Form the aggregates.

        Args:
            shared: This rank's unknowns. The matrix has their ``numbering``.
            columns: Which of them each element has.
            positions: (m, d) each element's place in the grid.
            shape: The size of aggregates.
            next_level: Makes a system, from its elements' ids and positions.
        """
        self._comm, self._next_level = shared.comm, next_level
        self._columns, self._positions, self._numbers = columns, positions, shared.numbering()
        rows = join(columns, int)
        places = positions.repeat([len(some) for some in columns], axis=0)
        ends = np.full((len(shared.owned), 2, positions.shape[1]), np.iinfo(int).min)
        np.maximum.at(ends, rows, np.stack([places, -places], axis=1))
        ends = shared.max(ends)  # Each unknown's greatest coordinates, and minus its least.
        reach = self._comm.allreduce(int(ends.sum(axis=1).max(initial=0)), op=MPI.MAX)
        self._aggregates = Aggregates(self._comm, positions, reach, shape)
        holders = shared.collect(np.bincount(rows, minlength=len(ends)))
        homes = self._aggregates.at(ends[shared.owned, 0])
        self._holders_and_homes = np.column_stack([holders, homes])
        self._next: CoarseSystem | None = None

    def update(self, matrices: Sequence[np.ndarray], scale: np.ndarray) -> None:
        """Take the elements' matrices, and the scale of this rank's unknowns in their sum."""
        self.close()
        patches = self._aggregates.gather(
            [
                Element(position, self._numbers[rows], matrix * scale[rows] * scale[rows, None])
                for position, rows, matrix in zip(
                    self._positions, self._columns, matrices, strict=True
                )
            ]
        )
        wanted = np.unique(join((e.unknowns for patch in patches.values() for e in patch), int))
        empty = Halo(self._comm, len(self._holders_and_homes), np.zeros(0, int))
        self._halo, rows = empty.including(wanted)
        holders, homes = self._filled(self._holders_and_homes)[rows].T
        self._factors, inner, modes = {}, {}, {}
        for number, patch in patches.items():
            places, pattern = _join(patch, wanted, holders)
            local, own = [e.matrix for e in patch], homes[places] == number
            closed, _ = pattern.plan(pattern.rim).factor(local, negligible=0)
            chi, respond = own[pattern.inner], _through_rim(pattern, local)
            values = harmonic_modes(pattern, closed, respond, chi, THRESHOLD, PROBES)[chi]
            ids = (number << 32) + np.arange(values.shape[1])
            modes[number] = Modes(ids, wanted[places[own]], values)
            self._factors[number] = closed
            inner[number] = np.where(pattern.rim, self._halo.size, rows[places])
        self._inner = Segments(inner)
        self._next = system = self._project(patches, modes)
        self._modes = [
            (rows[wanted.searchsorted(unknowns)], system.ids.searchsorted(ids), values)
            for ids, unknowns, values in modes.values()
        ]

    def _project(
        self, patches: dict[int, list[Element]], modes: dict[int, Modes]
    ) -> "CoarseSystem":
        """The next level, which has an element for each aggregate."""
        near, ids, matrices = self._aggregates.share(modes), [], []
        for number, patch in patches.items():
            inside = self._aggregates.at(np.array([e.position for e in patch])) == number
            ids.append(join((part.ids for part in near[number]), int))
            matrices.append(_galerkin([patch[i] for i in np.flatnonzero(inside)], near[number]))
        system = self._next_level(ids, self._aggregates.position(list(patches))).assemble(matrices)
        system.solve(system.zeros())  # Now, since PETSc reads some options at the first solve.
        return system

    def _filled(self, own: np.ndarray) -> np.ndarray:
        """This rank's rows, and then the others that its patches have."""
        whole = np.empty((self._halo.size, *own.shape[1:]), own.dtype)
        whole[: len(own)] = own
        return self._halo.fill(whole)

    def _on_patches(self, residual: np.ndarray) -> np.ndarray:
        """The sum of the patches' responses. Their rims go to a spare row."""
        size, inner = self._halo.size, self._inner
        parts = np.append(self._filled(residual), 0.0).take(inner.rows)
        for number, factor in self._factors.items():
            factor.solve(parts[inner.spans[number]])
        return self._halo.add(summed(inner.rows, parts, size + 1)[:size])

    def _on_next_level(self, residual: np.ndarray) -> np.ndarray:
        """The Galerkin solution in the modes."""
        assert self._next is not None
        residual, load, x = self._filled(residual), self._next.zeros(), np.zeros(self._halo.size)
        for rows, columns, values in self._modes:
            load[columns] = residual.take(rows) @ values
        coefficients = self._next.solve(load)
        for rows, columns, values in self._modes:
            x[rows] = values @ coefficients.take(columns)
        return self._halo.add(x)

    def preSolve(self, _pc: Any, _ksp: Any, b: Any, x: Any) -> None:
        """Start from the next level's solution. From there on, ``apply`` acts symmetrically."""
        x.array = self._on_next_level(b.array_r)

    def apply(self, pc: Any, b: Any, x: Any) -> None:
        """The callback of PETSc."""
        x.array, forces = self._on_patches(b.array_r), b.duplicate()
        pc.getOperators()[0].mult(x, forces)
        x.array += self._on_next_level(b.array_r - forces.array_r)
        forces.destroy()

    def close(self) -> None:
        """Free the next level's PETSc objects."""
        if self._next is not None:
            self._next.close()


def _join(
    patch: Sequence[Element], unknowns: np.ndarray, holders: np.ndarray
) -> tuple[np.ndarray, Pattern]:
    """Which of some unknowns a patch has, and its pattern, given how many elements hold each."""
    found, flat, counts = np.unique(
        join((e.unknowns for e in patch), int), return_inverse=True, return_counts=True
    )
    places, ends = unknowns.searchsorted(found), np.cumsum([0, *(len(e.unknowns) for e in patch)])
    dofs, centres = [flat[a:b] for a, b in pairwise(ends)], np.array([e.position for e in patch])
    return places, Pattern(dofs, centres, np.zeros(len(found), bool), counts < holders[places])


def _through_rim(
    pattern: Pattern, matrices: Sequence[np.ndarray]
) -> Callable[[np.ndarray], np.ndarray]:
    """Ŝ⁻¹ - S⁻¹, as the harmonic extension of the response on the rim.

    Dependent functions inside the patch make both inverses huge, and their difference round-off.
    """
    plan = Plan(pattern.dofs, pattern.centres, np.where(pattern.rim, KEEP, ELIMINATE))
    inside, schur = plan.factor(matrices, negligible=0)
    dense = Plan([np.arange(len(schur))], pattern.centres[:1], np.full(len(schur), ELIMINATE))
    rim, _ = dense.factor([schur], negligible=0)
    signs = np.sign(rim.inverse_pivots())[:, None]  # Round-off can make a constant's negative.

    def respond(load: np.ndarray) -> np.ndarray:
        v = np.zeros(load.shape)
        v[plan.kept] = rim.backward(signs * rim.forward(inside.forward(load)[plan.kept]))
        return inside.backward(v)

    return respond


def _galerkin(elements: Sequence[Element], modes: Sequence[Modes]) -> np.ndarray:
    """Zᵀ A Z, for the sum of some elements and the modes that cover their unknowns."""
    unknowns = join((part.unknowns for part in modes), int)
    Z, order = np.zeros((len(unknowns), sum(len(part.ids) for part in modes))), unknowns.argsort()
    row = column = 0
    for part in modes:
        n, k = part.values.shape
        Z[row : row + n, column : column + k] = part.values
        row, column = row + n, column + k
    unknowns, Z, forces = unknowns[order], Z[order], np.zeros(Z.shape)
    for element in elements:
        rows = unknowns.searchsorted(element.unknowns)
        forces[rows] += element.matrix @ Z[rows]
    matrix = Z.T @ forces
    return (matrix + matrix.T) / 2
