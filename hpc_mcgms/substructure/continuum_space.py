"""The coarse space of some families, which knows its functions' continuum averages."""

from collections.abc import Sequence

import numpy as np

from hpc_mcgms.parallel import collective
from hpc_mcgms.ragged import join
from hpc_mcgms.substructure.coarse import CoarseSpace, Functions, unknowns_of
from hpc_mcgms.substructure.condensation import Condensation
from hpc_mcgms.substructure.family import Restrictions
from hpc_mcgms.substructure.system import SHIFT, Role


class ContinuumSpace(CoarseSpace):
    """The span of the families' functions, with the Galerkin system of the paper's (7).

    Attributes:
        harmonic: Functions are the harmonic extensions of their traces, whatever their averages.
        multipliers: For each of this rank's blocks, (c, k) the λ of its functions.
        group_count: All groups' ids are below this.
    """

    def __init__(
        self,
        condensation: Condensation,
        families: Sequence[Restrictions],
        role: Role,
        *,
        harmonic: bool,
    ) -> None:
        positions = condensation.grid.index(np.array(list(condensation.blocks), int))
        super().__init__(condensation.skeleton, role, positions)
        self.condensation, self.families, self.harmonic = condensation, families, harmonic
        self._stride = int(np.prod(condensation.grid.node_shape))
        self.group_count = self._stride * len(families)
        self.multipliers: dict[int, np.ndarray] = {}
        self._averages: dict[int, np.ndarray] = {}
        self._revisions: dict[int, list[int]] = {}

    def refresh(self) -> None:
        """Take up the families' changes, and factor the coarse matrix again. Collective."""
        numbers = self.condensation.blocks
        revisions = {n: [family.revision[n] for family in self.families] for n in numbers}
        with collective(self.skeleton.comm):
            changed = {
                n: self._project(n) for n in numbers if revisions[n] != self._revisions.get(n)
            }
        self._revisions = revisions
        self.update(changed)
        self.system.solve(self.system.zeros())
        # The map from coefficients to averages, as the rows of a sparse matrix.
        rows = [(row, self.columns[n]) for n in numbers for row in self._averages[n]]
        self._starts = np.cumsum([0, *(len(row) for row, _ in rows)])[:-1]
        self._entries = join(row for row, _ in rows)
        self._entry_columns = join((columns for _, columns in rows), int)

    def _project(self, number: int) -> Functions:
        block = self.condensation.condensed[number]
        listed = [(i, part) for i, family in enumerate(self.families) for part in family.of(number)]
        groups = np.array([i * self._stride + part.group for i, part in listed])
        widths = np.array([part.trace.shape[1] for _, part in listed])
        traces = np.concatenate([part.trace for _, part in listed], axis=1)
        forces = self.skeleton.subdomains[number].apply(traces)
        matrix, averages = traces.T @ forces, block.W @ traces
        floor = block.diagonal @ traces**2
        multipliers = np.zeros(averages.shape)
        if not self.harmonic:
            wanted = np.concatenate([part.averages for _, part in listed], axis=1)
            multipliers = block.G_inverse @ (wanted - averages)
            bubbles = block.G @ multipliers
            averages += bubbles
            matrix += multipliers.T @ bubbles
            floor += block.G.diagonal() @ multipliers**2
        matrix.flat[:: len(matrix) + 1] += SHIFT * floor
        self.multipliers[number], self._averages[number] = multipliers, averages
        return Functions(unknowns_of(groups, widths), traces, forces, matrix)

    def averages(self, coefficients: np.ndarray) -> np.ndarray:
        """The average over each of the condensation's ``places``."""
        return np.add.reduceat(self._entries * coefficients.take(self._entry_columns), self._starts)
