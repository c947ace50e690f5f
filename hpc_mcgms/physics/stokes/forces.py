"""What the two fluids add to the flow problem: surface tension, wetting and their weight.

Surface tension is the force σ κ ∇α, where α is linear like the pressure. So the pressure balances
it exactly wherever the curvature κ is uniform, and a fluid at rest stays so.

A step moves the interface by Δt v, which changes the force by -σ Δt ∫ (n·∂ₛv)(n·∂ₛw). That term
goes into the matrix, as in Hysing (2006), and lifts the capillary limit on Δt. So does the
change at a line of contact, -σ Δt k (v·n)(w·n), where the wall turns against it at the rate k.
"""

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.case.twophase import TwoPhaseCase
from hpc_mcgms.mesh.elements import tabulate
from hpc_mcgms.physics.stokes.curvature import Curvature
from hpc_mcgms.physics.stokes.flow import Forcing
from hpc_mcgms.physics.stokes.interface import Interface
from hpc_mcgms.physics.stokes.problem import Stokes
from hpc_mcgms.ragged import summed

ROUNDS = 2
"""Of finding the distance. The curvature needs better directions than the transport does."""

LEVEL = 1e-9
"""A cell whose means differ by less has no interface."""

_SLOPES = tabulate("triangle", np.array([[0.5, 0.5], [0.0, 0.5], [0.5, 0.0]]), 2)[1]
"""(3, 6, 2) the velocity functions' reference gradients at the facets' midpoints."""


class Forces:
    """Creation and ``of`` are collective.

    Attributes:
        explicit_step: The longest step that would be stable without the term in the matrix.
        longest_step: The longest that is taken.
        is_limited_by_weight: Whether buoyancy sets that, and not ``time.capillary_steps``.
        viscosity: The greater of the two.
    """

    def __init__(self, stokes: Stokes, interface: Interface, case: TwoPhaseCase) -> None:
        self._stokes, self._interface, self._fluids = stokes, interface, (fluids := case.fluids)
        comm, mu = stokes.mesh.comm, np.mean(fluids.viscosity)
        self.explicit_step = self.longest_step = np.inf
        self.is_limited_by_weight = False
        self.viscosity, self._fed = max(fluids.viscosity), 1
        if sigma := fluids.surface_tension:
            self._curvature = Curvature(stokes, interface.size, fluids.contact_angle)
            self._etched = (
                -2 * np.cos(np.radians(fluids.contact_angle)) / (case.mesh.depth or np.inf)
            )
            size = comm.allreduce(interface.size.min(initial=np.inf), op=MPI.MIN)
            self.explicit_step = mu * size / sigma
            self.longest_step = case.time.capillary_steps * self.explicit_step
        if fluids.density is not None and (
            buoyancy := np.ptp(fluids.density) * float(np.linalg.norm(fluids.gravity))
        ):
            # The longest wave of an interface is as wide as the pores, and settles soonest.
            walls = np.linalg.norm(stokes.normals[stokes.mesh.facets(stokes.mesh.exterior)], axis=1)
            width = 4 * np.divide(*comm.allreduce(np.array([stokes.area.sum(), walls.sum()])))
            settling = 4 * mu / (buoyancy * width)
            self.is_limited_by_weight = settling < self.longest_step
            self.longest_step = min(self.longest_step, settling)
            self.explicit_step = min(self.explicit_step, self.longest_step)

    def feed(self, vertices: np.ndarray, phase: int) -> None:
        """Keep a phase, 0 or 1, at an (n,) mask of vertices: it lies beyond a pressure inlet."""
        self._curvature.pinned, self._fed = vertices, phase

    def of(self, shares: np.ndarray, mu: np.ndarray, dt: float) -> Forcing:
        """For the (m,) shares of phase 2 and viscosities, in a step of some length."""
        stokes, fluids = self._stokes, self._fluids
        force, band, matrices = np.zeros((len(shares), 2)), np.zeros(0, int), np.zeros((0, 12, 12))
        if fluids.density is not None:
            force += np.outer(np.interp(shares, [0, 1], fluids.density), fluids.gravity)
        if sigma := fluids.surface_tension:
            means, pinned = self._interface.means(shares), self._curvature.pinned
            means[pinned], side = self._fed, 2 * self._fed - 1
            a, b, c = (means.take(vertices) for vertices in stokes.mesh.cells.T)
            band = np.flatnonzero(abs(a - b) + abs(b - c) > LEVEL)
            values = means[stokes.mesh.cells[band], None]
            slopes = -(values * stokes.normals[band]).sum(axis=1) / (2 * stokes.area[band, None])
            distance = self._interface.distances(shares, means, ROUNDS)
            least = 1e-6 * self._interface.size[pinned]
            distance[pinned] = side * np.maximum(side * distance[pinned], least)
            kappa = self._curvature.of(distance, means, band) + self._etched
            force[band] += sigma * kappa[:, None] * slopes
            matrices = sigma * dt * (self._stretching(band, slopes) + self._pinning(band, slopes))
            # A line of contact cannot move where nothing slips.
            gives = np.minimum(np.ptp(values, axis=1) / 0.1, 1)[..., None]
            matrices += gives * mu[band, None, None] * stokes.slipping[band]
        loads = np.zeros((len(shares), 6, 2))
        loads[:, 3:] = (force * stokes.area[:, None] / 3)[:, None]
        return Forcing(loads.reshape(-1, 12), band, matrices)

    def _stretching(self, band: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """(b, 12, 12) ∫ |∇α| (n·∂ₛv)(n·∂ₛw) in some cells, given their (b, 2) ∇α."""
        stokes, mesh = self._stokes, self._stokes.mesh
        vertices, area = mesh.cells[band], stokes.area[band]
        sums = [summed(vertices, (area * slope).repeat(3), mesh.point_count) for slope in slopes.T]
        normals = mesh.shared.add(np.column_stack(sums))[vertices].sum(axis=1)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + np.finfo(float).tiny
        along = -stokes.normals[band, 1:] @ (normals[:, ::-1] * [1, -1])[..., None]
        rates = (_SLOPES @ (along / (2 * area[:, None, None]))[:, None]) * normals[:, None, None]
        rates = rates.reshape(len(band), 3, 12)
        return (np.linalg.norm(slopes, axis=1) * area / 3)[:, None, None] * (rates.mT @ rates)

    def _pinning(self, band: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """(b, 12, 12) k (v·n)(w·n) at the lines of contact, spread over the cells on the wall."""
        vertices = self._stokes.mesh.cells[band]
        # Along the interface, the hat function of the wall's vertices has the integral size / 2.
        k = (2 * self._curvature.wall.stiffness[vertices] / self._interface.size[vertices]).mean(1)
        rows = np.flatnonzero(k)
        scale = k[rows] * self._stokes.area[band[rows]] / 3 / np.linalg.norm(slopes[rows], axis=1)
        block = scale[:, None, None] * slopes[rows, :, None] * slopes[rows, None, :]
        matrices = np.zeros((len(band), 12, 12))
        for first in range(6, 12, 2):  # The facets' midpoints are the points of quadrature.
            matrices[rows, first : first + 2, first : first + 2] = block
        return matrices
