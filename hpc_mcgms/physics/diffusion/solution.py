"""One answer, by either method."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.elliptic import Query
from hpc_mcgms.physics.diffusion.fluxes import Flow
from hpc_mcgms.physics.diffusion.problem import EllipticProblem


class Solution(ABC):
    """A multiscale solution. Its parts are computed on first use, which is collective.

    The public attributes are ``upscaled``, ``u``, ``points``, ``point_ids``, ``estimated_error``,
    ``coarse_dofs``, ``boundary_flux``, ``velocity``, ``fluxes`` and ``assign``. The ``points``
    are the vertices for elements, and the cells' centres for volumes.
    """

    def __init__(self, problem: EllipticProblem, query: Query, coarse_dofs: int) -> None:
        self.problem, self.query, self.coarse_dofs = problem, query, coarse_dofs

    @cached_property
    def points(self) -> np.ndarray:
        """(n, d) where this rank has ``u``."""
        return self.problem.mesh.nodes()[0]

    @cached_property
    def point_ids(self) -> np.ndarray:
        """(n,) the global ids of the ``points``."""
        return self.problem.mesh.nodes()[1]

    @abstractmethod
    def _upscaled(self) -> np.ndarray: ...

    @abstractmethod
    def _values(self) -> np.ndarray: ...

    @abstractmethod
    def _relative_error(self) -> float: ...

    def _check_current(self) -> None:  # noqa: B027
        """Refuse to go on if the problem has changed since."""

    @cached_property
    def upscaled(self) -> np.ndarray:
        """U_i, the average of u over each continuum of each block, on every rank.

        Indexed [continuum, y, x] or [continuum, z, y, x]; NaN where a block lacks the continuum.
        """
        return self._upscaled()

    def corner_means(self) -> np.ndarray:
        """The averages as the paper measures their error, laid out as ``upscaled``."""
        return self.upscaled

    @cached_property
    def values(self) -> np.ndarray:
        """(n,) the fine field at all unknowns of the problem's mesh."""
        return self._values()

    @cached_property
    def u(self) -> np.ndarray:
        """(n,) the downscaled field at this rank's ``points``."""
        return self.problem.mesh.field(self.values)

    @cached_property
    def flow(self) -> Flow:
        """The fluxes behind the attributes below."""
        self._check_current()
        values = self.values
        with self.problem.timers("fluxes"):
            return Flow(self.problem, self.query, values)

    @property
    def boundary_flux(self) -> dict[str, float]:
        """The total through each boundary that the case names, positive inwards."""
        return self.flow.through

    @cached_property
    def velocity(self) -> np.ndarray:
        """(m, d) the mean of -κ∇u in each of this rank's cells."""
        return self.problem.forms.velocity(self.flow.forces)

    @property
    def fluxes(self) -> np.ndarray:
        """(m, facets) what leaves each cell through each facet. They balance; for volumes only."""
        if self.problem.forms.name != "volumes":
            raise InputError('Fluxes that balance in each cell need discretisation = "volumes".')
        return -self.flow.forces(slice(None))[:, 1:]

    @property
    def estimated_error(self) -> float:
        """The estimated relative error in the energy norm, in percent."""
        return 100 * self._relative_error()

    def assign(self, function: Any) -> None:
        """Write ``u`` into a function on the given DOLFINx mesh: linear, or for volumes DG0."""
        from hpc_mcgms.mesh.fenics import assign

        assign(function, self.problem.mesh, self.u)
