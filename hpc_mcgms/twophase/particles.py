"""Particle-mesh transport of the concentration.

A particle lives in a slot of its cell, on that cell's rank. Random numbers are functions of the
seed, the cell's global id and the step, so the particles do not depend on the number of ranks.
"""

import numpy as np

from hpc_mcgms import _core
from hpc_mcgms.mesh.neighbours import Neighbours
from hpc_mcgms.parallel import exchange
from hpc_mcgms.twophase.stokes import Stokes

_WALL, _OPENING = -1, -2


class Particles:
    """The particles of this rank's cells. Collective.

    A cell holds between 0.6 and about 1.6 times ``per_cell``. A full cell drops particles at
    random. A cell that runs low gets new ones, each with the value of the nearest old one, so
    reseeding makes no new values.

    Attributes:
        slots: (m, 4, capacity) float32: two reference coordinates, the concentration, and a
            random integer tag. Change it in place only.
        counts: (m,) int32, the slots in use. Change it in place only.
    """

    def __init__(self, stokes: Stokes, neighbours: Neighbours, per_cell: int, seed: int) -> None:
        mesh, m = stokes.mesh, len(stokes.area)
        self._comm, self._neighbours, self._per_cell = mesh.comm, neighbours, per_cell
        across = np.where(neighbours.across < m, neighbours.across, m - 3 - neighbours.across)
        across[neighbours.across < 0] = _WALL
        across[mesh.facets(stokes.inflow | stokes.open)] = _OPENING
        self.slots = np.zeros((m, 4, 4 * int(np.ceil(0.4 * per_cell))), np.float32)
        self.counts = np.zeros(m, np.int32)
        self._swarm = _core.Swarm(
            stokes.nodes[:, :3].copy(),
            across.astype(np.int32),
            np.ascontiguousarray(mesh.cell_ids),
            self.slots,
            self.counts,
            seed,
        )

    def seed(self, concentration: np.ndarray) -> None:
        """Scatter particles over every cell, with its (m,) value."""
        self._swarm.seed(np.ascontiguousarray(concentration, float), self._per_cell)

    def advance(self, velocity: np.ndarray, dt: float, inlet: np.ndarray, step: int) -> np.ndarray:
        """Take a forward Euler step, and return each cell's mean value. Collective.

        Particles are mirrored in walls, and leave through openings.

        Args:
            velocity: (m, 6, 2) at the nodes.
            dt: The step size.
            inlet: (m,) the value that a cell's particles are set to, or NaN.
            step: A positive number that differs from step to step.
        """
        leaving = self._swarm.advect(np.ascontiguousarray(velocity), dt, step)
        while self._comm.allreduce(len(leaving)):
            halo = leaving[:, 0].astype(int)
            leaving[:, 0] = self._neighbours.places[halo]
            (arriving,) = exchange(self._comm, self._neighbours.ranks[halo], leaving)
            leaving = self._swarm.receive(arriving, step)
        means = np.empty(len(self.counts))
        self._swarm.project(inlet, int(np.ceil(0.6 * self._per_cell)), self._per_cell, step, means)
        return means
