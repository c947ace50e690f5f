"""The Galerkin solution in a coarse space, for a condensed load."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_mcgms.parallel import collective
from hpc_mcgms.substructure.condensation import Condensation
from hpc_mcgms.substructure.continuum_space import ContinuumSpace
from hpc_mcgms.substructure.loads import Interiors, add_interiors


@dataclass
class Response:
    """A fine function: a particular part, plus the paper's (5), a sum of coarse functions.

    Nothing of the fine problem's size is computed until it is asked for.

    Attributes:
        space: The coarse space.
        coefficients: Those of the sum.
        particular: The particular part's skeleton vector.
        interior: The particular part's interiors.
        averages: The continuum averages of the whole, by the condensation's ``places``.
    """

    space: ContinuumSpace
    coefficients: np.ndarray
    particular: np.ndarray
    interior: Interiors
    averages: np.ndarray

    def __post_init__(self) -> None:
        self._version = self.space.version

    def is_in(self, space: ContinuumSpace) -> bool:
        """Whether this is its space, which has not changed since."""
        return space is self.space and space.version == self._version

    def __add__(self, other: "Response") -> "Response":
        return Response(
            self.space,
            self.coefficients + other.coefficients,
            self.particular + other.particular,
            add_interiors(self.interior, other.interior),
            self.averages + other.averages,
        )

    @cached_property
    def trace(self) -> np.ndarray:
        """The skeleton vector of the whole."""
        return self.particular + self.space.prolong(self.coefficients)

    def interiors(self) -> Interiors:
        """Those of the whole."""
        space = self.space
        if space.harmonic:
            return self.interior
        bubbles = {
            n: space.condensation.interior(n, space.multipliers[n].dot(self.coefficients[columns]))
            for n, columns in space.columns.items()
        }
        return add_interiors(bubbles, self.interior)

    def downscale(self) -> np.ndarray:
        """(n,) the values at this rank's points. Collective."""
        return downscale(self.space.condensation, self.trace, self.interiors())


def downscale(condensation: Condensation, x: np.ndarray, interiors: Interiors) -> np.ndarray:
    """(n,) the function with a skeleton vector and interiors, at this rank's points. Collective."""
    mesh, index = condensation.mesh, condensation.skeleton.index
    u = np.empty(len(mesh.points))
    with collective(mesh.comm):
        for number, block in condensation.blocks.items():
            y = interiors[number].copy() if number in interiors else np.zeros(len(block.vertices))
            u[block.vertices] = condensation.extend(number, x[index[number]], y)
    return u


def averages_of(condensation: Condensation, interior: Interiors) -> np.ndarray:
    """The continuum averages of the function with these interiors and a zero trace."""
    averages = np.zeros(len(condensation.volumes))
    for number, y in interior.items():
        averages[condensation.places[number]] = condensation.interior_averages(number, y)
    return averages


def galerkin(
    space: ContinuumSpace,
    load: np.ndarray,
    particular: np.ndarray,
    interior: Interiors,
    pull: np.ndarray | None = None,
) -> Response:
    """Complete a particular function by the coarse function that minimises the error. Collective.

    Args:
        space: The coarse space.
        load: The split load.
        particular: The particular function's skeleton vector.
        interior: Its interiors.
        pull: For a space with multipliers, the averages of the blocks' own responses to the load,
            less those of ``interior``.
    """
    condensation, skeleton, places = space.condensation, space.skeleton, space.condensation.places
    coarse, averages = space.restrict(load), averages_of(condensation, interior)
    if pull is not None:
        for number in np.unique(condensation.labels[1][pull != 0]).tolist():
            coarse[space.columns[number]] += pull[places[number]] @ space.multipliers[number]
    for number in skeleton.reached(particular):
        x = particular.take(skeleton.index[number])
        coarse[space.columns[number]] -= x @ space.functions[number].forces
        averages[places[number]] += condensation.condensed[number].W @ x
    coefficients = space.system.solve(coarse)
    averages += space.averages(coefficients)
    return Response(space, coefficients, particular, interior, averages)
