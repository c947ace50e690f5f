"""A macroscopic flood's medium and forces, and the doors that capillarity opens or shuts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import SolverError
from hpc_mcgms.io.case.twophase import Fluids
from hpc_mcgms.io.formula import vector_at
from hpc_mcgms.parallel import collective
from hpc_mcgms.physics.macroscopic.closure import COLUMNS, PHASE, State
from hpc_mcgms.physics.macroscopic.doors import Doors
from hpc_mcgms.physics.macroscopic.grid import Grid

SHUT = 1e-10
"""The share of its conductance that a shut door keeps, so that the pressure has a level."""

ROUND_OFF = 1e-9
"""A smaller share of the greatest pressure drives nothing."""

TRIES = 30
"""To find the doors that are open. Two or three are the rule."""


class Media(NamedTuple):
    """By region: the tables, the porosity, the permeability along x and y, and ``arrival``."""

    tables: np.ndarray
    porosity: np.ndarray
    permeability: np.ndarray
    arrival: np.ndarray

    @property
    def contrast(self) -> float:
        """The greatest permeability over the least."""
        return self.permeability.max() / self.permeability.min()


class Flow(NamedTuple):
    """The flow of one state.

    Attributes:
        flux: (faces,) of all continua together, along each face's axis.
        pressure: (n, 3) of each continuum.
        drive: (faces, 3) the drop that moves each continuum past the others, less the capillary
            one; (0, 3) if none moves so.
    """

    flux: np.ndarray
    pressure: np.ndarray
    drive: np.ndarray


class Problem:
    """Creation and ``flow`` are collective.

    At a bath, its phase enters if its own pressure inside is lower, and the mixture leaves if its
    mean is higher. With capillarity both may hold, or neither.

    Attributes:
        region, volume: (n,) each block's region and pore volume.
        permeability: (n, 2) along x and y.
        viscosity: (3,) of the continua.
        head: (faces, 3) the body force on each continuum, times the distance.
        has_weight, drifts: Whether weight, or anything, moves the continua past each other.
        has_forces: Whether anything but the doors acts.
    """

    def __init__(
        self, grid: Grid, media: Media, region: np.ndarray, fluids: Fluids, doors: Doors
    ) -> None:
        self.grid, self.media, self.region, self.doors = grid, media, region.astype(np.int32), doors
        self.volume = media.porosity[region] * grid.size.prod()
        self.permeability = media.permeability[region]
        self.viscosity, faces = np.take(fluids.viscosity, PHASE), np.arange(len(grid.axis))
        with collective(grid.comm):
            force = vector_at(fluids.force or [0, 0], grid.centres, "fluids.force")
        weight = np.outer(fluids.gravity, np.take(fluids.density or [0, 0], PHASE))
        self.head = (force[faces, grid.axis, None] + weight[grid.axis]) * grid.distance[:, None]
        self.has_weight = bool(np.ptp(weight, axis=1).any())
        capillary = media.tables[..., COLUMNS.index("capillary_pressure")]
        self.drifts = self.has_weight or bool(capillary.any())
        self.has_forces = self.drifts or bool(fluids.force or weight.any())
        self._cell = grid.blocks[grid.doors, 0]
        self._feed = np.nan_to_num(doors.feed)[:, None] * [-1, 1, 0] + [1, 0, 0]
        enters = ~np.isnan(doors.feed) & (doors.held | (doors.flux < 0))
        self._open = np.array([enters, ~enters])  # To the feed, and to the fluid inside.

    def state(self, S: np.ndarray) -> State:
        """That of (n, 3) saturations."""
        return State.of(S, self.media.tables, self.region)

    def flow(self, solve: Callable[[State], Flow], state: State) -> Flow:
        """That of a solver, once the baths' doors agree with it. Round-off is rest."""
        grid, doors = self.grid, self.doors
        if not self.has_forces:
            return solve(state)
        for _ in range(TRIES):
            flow = solve(state)
            drops = flow.pressure[self._cell] - doors.pressure[:, None]
            drops += grid.outward[:, None] * self.head[grid.doors]
            pushes = np.vecdot(np.array([-self._feed, self.inside(state)]), drops)
            least = ROUND_OFF * grid.comm.allreduce(abs(flow.pressure).max(initial=0), op=MPI.MAX)
            wrong = doors.bath & np.where(self._open, pushes < -least, pushes > least)
            moving = abs(flow.flux) > least * self.conductance(state.total)
            turned, flowing = grid.total([wrong.sum(), moving.sum() + abs(doors.flux).sum()])
            if not turned:
                return flow if flowing else flow._replace(flux=0 * flow.flux)
            self._open ^= wrong
        raise SolverError(
            f"Where the boundaries let fluid pass has not settled in {TRIES} solves. Give the "
            "inlet a velocity, or remove the outlet's concentration."
        )

    def on_faces(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The flux through each face for a unit drop, and (faces, 3) its f."""
        grid = self.grid
        conductance, shares = self.conductance(state.total), grid.means(state.shares)
        conductance[grid.doors] *= np.maximum(self._open.sum(axis=0), SHUT)
        shares[grid.doors] = self._passing(state)
        return conductance, shares

    def door_pressures(self, state: State, flow: Flow) -> np.ndarray:
        """(doors,) the pressure outside of each, over the doors' ``level``."""
        grid, faces, cell, shares = self.grid, self.grid.doors, self._cell, self._passing(state)
        drop = flow.flux[faces] / grid.area[faces] * grid.distance[faces]
        drop /= state.total[cell] * self.permeability[cell, grid.axis[faces]]
        drop -= np.vecdot(shares, self.head[faces])
        inside = np.vecdot(shares, flow.pressure[cell])
        return np.where(self.doors.held, self.doors.pressure, inside - grid.outward * drop)

    def inside(self, state: State) -> np.ndarray:
        """(doors, 3) the f of their blocks."""
        return state.shares[self._cell]

    def _passing(self, state: State) -> np.ndarray:
        """(doors, 3) the f of what they let through."""
        own = (self._open[1] / np.maximum(self._open.sum(axis=0), 1))[:, None]
        return own * self.inside(state) + (1 - own) * self._feed

    def conductance(self, mobility: np.ndarray | float) -> np.ndarray:
        """(faces,) with the harmonic mean of both blocks' k λ."""
        grid, resistivity = self.grid, (1 / self.permeability.T / mobility).ravel("F")
        both = resistivity.take(2 * grid.blocks + grid.axis[:, None]) @ np.full(2, 0.5)
        return grid.area / grid.distance / both
