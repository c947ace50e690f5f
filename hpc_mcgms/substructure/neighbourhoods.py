"""What the continuum functions miss: local eigenfunctions, and local responses to the residual.

All of it lives on the traces inside each neighbourhood.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from hpc_mcgms.parallel import progress
from hpc_mcgms.ragged import Segments
from hpc_mcgms.substructure.condensation import Condensation
from hpc_mcgms.substructure.family import Restriction, affected
from hpc_mcgms.substructure.harmonic_modes import harmonic_modes
from hpc_mcgms.substructure.patch import Patch

NATURAL_SHIFT = 1e-13
"""Makes a neighbourhood's Neumann matrix regular, so that a constant has a large but finite μ."""

TIE = 1e-4
"""Responses whose energies differ by less are taken or left together, on any number of ranks."""


class Smoother(Protocol):
    """Solves for what a coarse space misses. It takes assembled residuals. All is collective."""

    def update(self, changed: np.ndarray) -> None:
        """Take up new matrices in the blocks of a mask."""

    def smooth(self, residual: np.ndarray, *, glued: bool = False) -> np.ndarray:
        """The sum of the local responses, which is symmetric; if ``glued``, their average."""

    def eigenfunctions(self, changed: np.ndarray, threshold: float) -> Iterator[Restriction]:
        """The functions that ``smooth`` needs beside it, near the blocks of a mask."""

    def largest_responses(self, residual: np.ndarray, allowed: float) -> list[Restriction]:
        """Local responses as functions, which leave about the squared error ``allowed``."""

    def close(self) -> None:
        """Free what the garbage collector does not."""


class Neighbourhood:
    """One coarse node's Dirichlet problem.

    Attributes:
        rows: The skeleton rows of its inner unknowns.
        torsion: On ``rows``, its response to a unit source.
        chi: On ``rows``, the partition of unity χ.
    """

    chi: np.ndarray

    def __init__(self, node: int, patch: Patch) -> None:
        self._node, self._patch, pattern = node, patch, patch.pattern
        self._inner, self.rows = pattern.inner, patch.index[pattern.inner]
        self._factor, _ = pattern.plan(pattern.rim).factor([block.S for block in patch.blocks])
        source = np.zeros(len(patch.index))
        for block, dofs in zip(patch.blocks, pattern.dofs, strict=True):
            source[dofs] += block.volumes @ block.W
        self.torsion = abs(self.solve(abs(source[self._inner]))) + np.finfo(float).tiny

    def solve(self, load: np.ndarray) -> np.ndarray:
        """S⁻¹ of a load on ``rows``."""
        return self._factor.solve(self._patch.pattern.padded(load))[self._inner]

    def restrictions(self, functions: np.ndarray) -> Iterator[Restriction]:
        """Cut (rows, k) functions into blocks."""
        for number, trace in self._patch.cut(self._patch.pattern.padded(functions)).items():
            yield Restriction(number, self._node, trace)

    def eigenfunctions(self, threshold: float) -> np.ndarray:
        """(rows, k) its ``harmonic_modes`` with μ above a threshold."""
        closed, pattern = self._factor, self._patch.pattern
        natural, _ = pattern.plan(pattern.dirichlet).factor(
            [block.S for block in self._patch.blocks], shift=NATURAL_SHIFT, negligible=0
        )

        def respond(load: np.ndarray) -> np.ndarray:
            return natural.solve(load.copy()) - closed.solve(load)

        return harmonic_modes(pattern, closed, respond, self.chi, threshold)


class Neighbourhoods:
    """The ``Smoother`` of this rank's nodes' Dirichlet problems, on Schur complements."""

    def __init__(self, condensation: Condensation) -> None:
        self._condensation, self._skeleton = condensation, condensation.skeleton
        self._blocks = condensation.grid.around_nodes(condensation.nodes)
        self._items: dict[int, Neighbourhood] = {}

    def update(self, changed: np.ndarray) -> None:
        """Factor those that hold a changed block, and renew χ.

        χ is each neighbourhood's share of the summed responses to a unit source. Unlike φ₀ it is
        flat on conductive inclusions, so that only features longer than a block need functions.
        """
        condensation, total = self._condensation, self._skeleton.zeros()
        for i in progress(affected(self._blocks, changed), "factoring neighbourhoods"):
            patch = condensation.patch(self._blocks[i])
            self._items[i] = Neighbourhood(int(condensation.nodes[i]), patch)
        self._inner = Segments({i: item.rows for i, item in self._items.items()})
        for item in self._items.values():
            total[item.rows] += item.torsion
        total = self._skeleton.shared.sum(total)
        for item in self._items.values():
            item.chi = item.torsion / total[item.rows]

    def eigenfunctions(self, changed: np.ndarray, threshold: float) -> Iterator[Restriction]:
        """Those with μ above a threshold, in each neighbourhood that holds a changed block."""
        for i in progress(affected(self._blocks, changed), "local eigenproblems"):
            yield from self._items[i].restrictions(self._items[i].eigenfunctions(threshold))

    def _responses(self, residual: np.ndarray) -> Iterator[tuple[Neighbourhood, np.ndarray]]:
        for item in map(self._items.__getitem__, self._inner.reached(residual)):
            yield item, item.solve(residual.take(item.rows))

    def smooth(self, residual: np.ndarray, *, glued: bool = False) -> np.ndarray:
        """Additive Schwarz, if ``glued`` with the weights χ."""
        x = self._skeleton.zeros()
        for item, response in self._responses(residual):
            x[item.rows] += item.chi * response if glued else response
        return self._skeleton.shared.add(x)

    def largest_responses(self, residual: np.ndarray, allowed: float) -> list[Restriction]:
        """All but the smallest, whose energies add up to half of what is allowed."""
        found = [(item, x, x @ residual[item.rows]) for item, x in self._responses(residual)]
        sizes = np.sort(np.concatenate(self._skeleton.comm.allgather([e for *_, e in found])))
        if not len(sizes) or sizes[-1] <= 0:
            return []
        spared = np.searchsorted(np.cumsum(sizes), min(allowed, sizes.sum()) / 2)
        least = sizes[spared] * (1 - TIE)
        marked = [(item, x / np.sqrt(energy)) for item, x, energy in found if energy > least]
        return [part for item, x in marked for part in item.restrictions(x[:, None])]

    def close(self) -> None:
        """They hold only arrays."""
