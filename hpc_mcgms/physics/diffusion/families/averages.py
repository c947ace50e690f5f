"""The nonlocal functions, whose coefficients are the continuum averages of each block."""

import numpy as np

from hpc_mcgms.io.case.elliptic import Basis
from hpc_mcgms.parallel import collective, progress
from hpc_mcgms.substructure.condensation import Condensation
from hpc_mcgms.substructure.constrained import on_patch
from hpc_mcgms.substructure.family import BasisFamily, Restriction, affected

LAYERS = 4
"""The default reach of a function, which decays exponentially with each layer of blocks."""


class Nonlocal(BasisFamily):
    """For each block and continuum, least energy with average 1 there and 0 in all the others."""

    nodal = False

    def __init__(self, basis: Basis) -> None:
        self._solver, self.layers = basis.solver, LAYERS if basis.layers is None else basis.layers

    def build(self, condensation: Condensation, changed: np.ndarray) -> list[Restriction]:
        """Solve the patches that hold a changed block, with zero on their rims."""
        own, functions = list(condensation.blocks), []
        rows = condensation.grid.around_blocks(own, self.layers)
        with collective(condensation.comm):
            for i in progress(affected(rows, changed), "solving nonlocal functions"):
                patch, continua = (
                    condensation.patch(rows[i]),
                    condensation.condensed[own[i]].continua,
                )
                targets = [b.targets(continua) * (b.number == own[i]) for b in patch.blocks]
                traces = patch.cut(on_patch(patch, targets, self._solver, patch.pattern.rim))
                for (number, trace), averages in zip(traces.items(), targets, strict=True):
                    functions.append(Restriction(number, own[i], trace, averages, continua))
        return functions

    def lift(self, condensation: Condensation, data: np.ndarray) -> np.ndarray:
        """Extend the data with least energy under zero averages, patch by patch."""
        skeleton, correction = condensation.skeleton, condensation.skeleton.zeros()
        touched = skeleton.reached(data)
        rows = condensation.grid.around_blocks(touched, self.layers)
        with collective(condensation.comm):
            for number, row in zip(touched, rows, strict=True):
                patch, block = condensation.patch(row), condensation.condensed[number]
                trace, load = data[skeleton.index[number]], np.zeros((len(patch.index), 1))
                forces = skeleton.subdomains[number].apply(trace)
                forces -= block.W.T @ block.multipliers(trace, 0.0)
                load[patch.pattern.dofs[patch.numbers.index(number)], 0] = -forces
                zero = [np.zeros((len(other.continua), 1)) for other in patch.blocks]
                found = on_patch(patch, zero, self._solver, patch.pattern.rim, load=load)
                correction[patch.index] += found[:, 0]
        return data + skeleton.shared.sum(correction)
