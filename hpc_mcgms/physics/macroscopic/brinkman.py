"""The macroscopic flow with gradient terms or a pressure for each continuum: the paper's (37).

A face has three unknowns: the whole flux u, and w₂ and w_g, by which the continua pass each other,
so that Uᵢ = fᵢ u + wᵢ with w₁ = -w₂ - w_g. In these α is diagonal by blocks. A block has P₁, and
the excess π of the other two pressures over it. The flow is the saddle point of

    Σ faces  ½ u² / kλ + ½ w·(k R)⁻¹ w - U·(drop of P + head)
    + ½ Σᵢ θᵢ |∇Vᵢ|²  -  Σ blocks ½ (π - p_c)·T (π - p_c),     T = k R / ℓ².

Its derivative by π is the paper's mass equation (32) of a continuum, in which T is the transfer.
With one pressure, π is held at the capillary pressure p_c.
"""

import numpy as np

from hpc_mcgms.parallel import SharedIndex
from hpc_mcgms.physics.macroscopic.closure import TRACE, State, relative
from hpc_mcgms.physics.macroscopic.continuity import Continuity
from hpc_mcgms.physics.macroscopic.problem import Flow, Problem
from hpc_mcgms.physics.macroscopic.system import System
from hpc_mcgms.ragged import summed

_PASSING = np.array([[-1.0, -1.0], [1.0, 0.0], [0.0, 1.0]])
"""The continua's fluxes for a unit w₂ and w_g."""

_PRESSURES = np.array([[1.0, 0.0, 0.0], [1.0, 1.0, 0.0], [1.0, 0.0, 1.0]])
"""The continua's pressures for a unit P₁, π₂ and π_g."""


class Brinkman:
    """All is collective; ``close`` it on every rank.

    Attributes:
        unknowns: Their number on all ranks.
        steps: The most transport steps for which a flow may be kept.
        change: And by about how much a block's saturation may change meanwhile. The forces
            between the continua act within a front, and must follow it.
    """

    change = 0.1

    def __init__(self, problem: Problem, gradient: bool, pressures: bool) -> None:
        """Say whether there are gradient terms, and a pressure for each continuum."""
        self._problem, grid = problem, problem.grid
        faces, n = len(grid.axis), len(grid.ids)
        self.steps = 1 if problem.drifts else 1000
        sites = np.r_[grid.ticks @ [1, 2 * grid.shape[0] + 1] + grid.count, grid.ids]
        self._shared = shared = SharedIndex(grid.comm, (3 * sites[:, None] + np.arange(3)).ravel())
        held = np.zeros((faces + n, 3), bool)
        held[grid.doors, 0], held[grid.doors, 1:] = ~problem.doors.held, True
        held[faces:, 0], held[faces:, 1:] = (grid.ids == 0) & problem.doors.floating, not pressures
        self.unknowns = grid.comm.allreduce(int((shared.owned & ~held.ravel()).sum()))
        links, weights = self._viscous_links()
        self._links, self._weights = (a[: len(a) * gradient] for a in (links, weights))
        unknowns = np.arange(held.size).reshape(-1, 3)
        self._dofs = [
            np.hstack([unknowns[:faces], unknowns[faces + grid.blocks].reshape(-1, 6)])[grid.mine],
            unknowns[faces:][grid.own],
            unknowns[self._links].reshape(-1, 6),
        ]
        self._system = System(shared, held.ravel(), self._dofs, positive=False)
        self._continuity = Continuity(problem)

    def _viscous_links(self) -> tuple[np.ndarray, np.ndarray]:
        """(links, 2) neighbouring faces of one axis, and the weights of their V in √volume ∇V."""
        grid, slip = self._problem.grid, np.full(len(self._problem.grid.axis), np.inf)
        slip[grid.doors] = self._problem.doors.slip
        volume, links, weights = grid.area * grid.distance, [], []
        for axis in range(2):
            own, other = (grid.rows[a] if axis == 0 else grid.rows[a].T for a in (axis, 1 - axis))
            along, across = grid.size[[axis, 1 - axis]]
            through = np.column_stack([own[:-1].ravel(), own[1:].ravel()])
            through = through[grid.mine[through[:, 1]]]
            beside = np.column_stack([own[:, :-1].ravel(), own[:, 1:].ravel()])
            beside = beside[grid.mine[beside[:, 0]]]
            links += [through, beside]
            weights.append(np.full((len(through), 1), across / along) ** 0.5 * [1, -1])
            weights.append(volume[beside[:, :1]] ** 0.5 / across * [1, -1])
            for end in (0, -1) if other.size else ():
                grip = np.pad(1 / (across / 2 + slip[other[:, end]]), 1, "edge")
                wall = own[:, end]
                is_wall = grid.mine[wall]
                friction = grid.distance[wall] * (grip[1:] + grip[:-1]) / 2
                links.append(wall[is_wall, None].repeat(2, axis=1))
                weights.append(friction[is_wall, None] ** 0.5 * [1, 0])
        return np.concatenate(links), np.concatenate(weights)

    def solve(self, state: State) -> Flow:
        """The flow of a state."""
        problem, grid = self._problem, self._problem.grid
        faces = len(grid.axis)
        conductance, shares = problem.on_faces(state)
        coupling, capillary = state.column("coupling"), state.column("capillary_pressure")
        R = relative(grid.means(state.mobilities), grid.means(coupling))[:, 1:, 1:]
        R *= problem.conductance(1.0)[:, None, None]
        # A block takes in what its faces bring, even of a continuum that it does not hold yet.
        around = [
            summed(grid.blocks, abs(grid.signs) * f[:, None], len(coupling)) for f in shares.T
        ]
        brought = np.transpose(around) * state.total[:, None] / 4
        T = relative(brought, coupling)[:, 1:, 1:]
        k = np.sqrt(problem.permeability.prod(axis=1))
        T *= (k * grid.size.prod() / state.column("transfer_length") ** 2)[:, None, None]
        carried = np.concatenate([shares[..., None], np.tile(_PASSING, (faces, 1, 1))], axis=2)

        through = np.zeros((faces, 9, 9))
        through[:, 0, 0], through[:, 1:3, 1:3] = 1 / conductance, np.linalg.inv(R)
        work = carried.mT @ _PRESSURES
        through[:, :3, 3:] = -np.concatenate(
            [sign[:, None, None] * work for sign in grid.signs.T], axis=2
        )
        through[:, 3:, :3] = through[:, :3, 3:].mT
        within = np.zeros((len(T), 3, 3))
        within[:, 1:, 1:] = -T

        load, given = np.zeros((2, faces + len(T), 3))
        load[:faces] = (problem.head[:, None] @ carried)[:, 0]
        load[grid.doors, 0] -= grid.outward * problem.doors.pressure
        load[faces:, 1:] = -T[:, :, 0] * capillary[:, None]
        load *= np.r_[grid.mine, grid.own][:, None]
        given[grid.doors, 0], given[faces:, 1] = grid.outward * problem.doors.flux, capillary
        matrices = [through[grid.mine], within[grid.own], self._viscous(state, carried)]
        x = self._scaled_solve(matrices, load.ravel(), given.ravel()).reshape(-1, 3)

        drive = np.zeros((faces, 3))
        drive[:, 1:] = np.linalg.solve(R, x[:faces, 1:, None])[..., 0]
        drive[:, 1] -= grid.drops(capillary)
        flux = x[:faces, 0].copy()
        x[faces:, 0] += self._continuity.balance(flux, conductance)
        return Flow(flux, x[faces:] @ _PRESSURES.T, drive)

    def _viscous(self, state: State, carried: np.ndarray) -> np.ndarray:
        """(links, 6, 6) the gradient terms, given what each face's unknowns carry."""
        problem, grid, links = self._problem, self._problem.grid, self._links
        rho = grid.means(np.maximum(state.S, TRACE) * (problem.volume / grid.size.prod())[:, None])
        # At a door V is as inside, since the feed's phase may have no room there yet.
        inside = grid.means(state.shares)
        V = np.concatenate([inside[..., None], carried[..., 1:]], axis=2)
        V /= (rho * grid.area[:, None])[..., None]
        ends = V[links] * self._weights[..., None, None]
        gradient = np.concatenate([ends[:, 0], ends[:, 1]], axis=2)
        # Shear passes only through what both faces have of a continuum.
        theta = problem.viscosity * rho[links].min(axis=1)
        theta *= grid.means(state.column("brinkman"))[links].mean(axis=1, keepdims=True)
        return gradient.mT @ (theta[..., None] * gradient)

    def _scaled_solve(
        self, matrices: list[np.ndarray], load: np.ndarray, given: np.ndarray
    ) -> np.ndarray:
        """Solve in unknowns of one size, whatever the units and however little a continuum has."""
        n, terms = len(load), list(zip(self._dofs, matrices, strict=True))
        diagonal = self._shared.sum(
            np.sum([summed(d, abs(m.diagonal(0, 1, 2)), n) for d, m in terms], 0)
        )
        dofs, through = terms[0]
        pressures = (through[:, :3, 3:] ** 2 / diagonal[dofs[:, :3], None]).sum(axis=1)
        scale = (diagonal + self._shared.sum(summed(dofs[:, 3:], pressures, n))) ** -0.5
        scaled = [scale[d, None] * m * scale[d][:, None] for d, m in terms]
        return scale * self._system.solve(scaled, scale * load, given / scale)

    def close(self) -> None:
        """Free the PETSc objects."""
        self._system.close()
        self._continuity.close()
