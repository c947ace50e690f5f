"""The Galerkin solution in a coarse space, for a condensed load."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_mcgms.elliptic.coarse import CoarseSpace
from hpc_mcgms.elliptic.condensation import Block
from hpc_mcgms.elliptic.loads import Interiors, add_interiors
from hpc_mcgms.elliptic.skeleton import Skeleton


@dataclass
class Response:
    """A fine function: a particular part, plus a combination of coarse functions.

    Nothing of the fine problem's size is computed until it is asked for.

    Attributes:
        space: The coarse space.
        coefficients: The combination.
        particular: The particular part's skeleton vector.
        interior: The particular part's interiors.
        averages: The continuum averages of the whole, as in ``CoarseSpace.averages``.
    """

    space: CoarseSpace
    coefficients: np.ndarray
    particular: np.ndarray
    interior: Interiors
    averages: np.ndarray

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
        """The skeleton vector of the whole. Collective on first use."""
        return self.particular + self.space.prolong(self.coefficients)

    def interior_of(self, block: Block) -> np.ndarray:
        """A new array with the whole's interior in one block."""
        multipliers = self.space.bases[block.number].multipliers
        if multipliers is None:
            y = np.zeros(len(block.vertices))
        else:
            y = block.Y.dot(multipliers.dot(self.coefficients[self.space.columns[block.number]]))
            if block.condensed.perforated:
                y[block.plan.fixed] = 0
        if block.number in self.interior:
            y += self.interior[block.number]
        return y

    def downscale(self) -> np.ndarray:
        """(n,) the values at this rank's vertices. Collective."""
        skeleton, trace = self.space.skeleton, self.trace
        u = np.empty(len(skeleton.mesh.points))
        for number, block in skeleton.blocks.items():
            y = self.interior_of(block)
            y[block.plan.kept] = trace[skeleton.index[number]]
            u[block.vertices] = block.factor.backward(y)
        return u


def interior_averages(block: Block, y: np.ndarray) -> np.ndarray:
    """(c,) the continuum averages of the function with this interior and a zero trace."""
    weights = block.factor.inverse_pivots()
    weights[block.plan.fixed] = 1
    return (weights * y) @ block.Y


def averages_of(skeleton: Skeleton, interior: Interiors) -> np.ndarray:
    """Those of several blocks' interiors, as in ``CoarseSpace.averages``."""
    averages = np.zeros(skeleton.constraints)
    for number, y in interior.items():
        averages[skeleton.places[number]] = interior_averages(skeleton.blocks[number], y)
    return averages


def galerkin(
    space: CoarseSpace,
    load: np.ndarray,
    particular: np.ndarray,
    interior: Interiors,
    pull: np.ndarray | None = None,
) -> Response:
    """Complete a particular function by the coarse function that minimises the error. Collective.

    Args:
        space: The coarse space.
        load: The skeleton load.
        particular: The particular function's skeleton vector.
        interior: Its interiors.
        pull: For a space with multipliers, the averages of the blocks' own responses to the load,
            less those of ``interior``.
    """
    skeleton, coarse = space.skeleton, space.restrict(load)
    if pull is not None:
        for number in np.unique(skeleton.block_of_place[pull != 0]).tolist():
            multipliers = space.bases[number].multipliers
            coarse[space.columns[number]] += pull[skeleton.places[number]] @ multipliers
    averages = averages_of(skeleton, interior)
    for number in skeleton.touched(particular):
        block, x = skeleton.condensed[number], particular[skeleton.index[number]]
        coarse[space.columns[number]] -= (block.S @ x) @ space.bases[number].T
        averages[skeleton.places[number]] += block.W @ x
    coefficients = space.system.solve(coarse)
    averages += space.averages(coefficients)
    return Response(space, coefficients, particular, interior, averages)
