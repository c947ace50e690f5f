"""Particle-mesh transport of the concentration.

A particle lives in a slot of its cell, on that cell's rank. Random numbers are functions of the
seed, the cell's global id and the step, so the particles do not depend on the number of ranks.
"""

import numpy as np

from hpc_mcgms import _core
from hpc_mcgms.io.case.twophase import TwoPhaseCase
from hpc_mcgms.mesh.neighbours import Neighbours
from hpc_mcgms.parallel import exchange
from hpc_mcgms.physics.stokes.flow import Flow, Rows, is_phase_2
from hpc_mcgms.physics.stokes.problem import Stokes
from hpc_mcgms.transport import Passage

_WALL, _OPENING = -1, -2

FEWEST, MOST = 0.6, 1.6
"""A cell's particles over ``per_cell``: wide enough that few steps reseed or drop any."""


class Particles:
    """The paper's ``Transport``: the particles of this rank's cells.

    A full cell drops particles at random. A cell that runs low gets new ones, each with the value
    of the nearest old one, so reseeding makes no new values.

    Attributes:
        slots: (m, 4, capacity) float32: two reference coordinates, the concentration, and a
            random integer tag. Change it in place only.
        counts: (m,) int32, the slots in use. Change it in place only.
    """

    phase = "particles"

    def __init__(
        self, stokes: Stokes, neighbours: Neighbours, case: TwoPhaseCase, rows: Rows
    ) -> None:
        mesh, m, per_cell = stokes.mesh, len(stokes.area), case.particles.per_cell
        self._stokes = stokes
        self._comm, self._neighbours, self._per_cell = mesh.comm, neighbours, per_cell
        across = np.where(neighbours.across < m, neighbours.across, m - 3 - neighbours.across)
        across[neighbours.across < 0] = _WALL
        across[stokes.openings()] = _OPENING
        self.slots = np.zeros((m, 4, 4 * int(np.ceil(MOST / 4 * per_cell))), np.float32)
        self.counts = np.zeros(m, np.int32)
        self._swarm = _core.Swarm(
            stokes.nodes[:, :3].copy(),
            across.astype(np.int32),
            np.ascontiguousarray(mesh.cell_ids),
            self.slots,
            self.counts,
            case.run.seed,
        )
        self.concentration = np.ascontiguousarray(rows["concentration"], float)
        if "particles" in rows:
            self.slots[:], self.counts[:] = rows["particles"], rows["particle_counts"]
        else:
            self._swarm.seed(self.concentration, per_cell)

    def state(self) -> Rows:
        """The particles themselves."""
        return {
            "concentration": self.concentration,
            "particles": self.slots,
            "particle_counts": self.counts,
        }

    @property
    def shares(self) -> np.ndarray:
        """A cell counts wholly as one phase."""
        return is_phase_2(self.concentration).astype(float)

    def outflows(self, flow: Flow) -> np.ndarray:
        """Those of the velocity as it is."""
        return self._stokes.facet_fluxes(flow.velocity, *self._stokes.openings())

    def advance(
        self, flow: Flow, dt: float, feed: np.ndarray, step: int, until: object = None
    ) -> Passage:
        """Take a forward Euler step. Particles are mirrored in walls, and leave by openings."""
        cell, entering = self._stokes.openings()[0], -dt * self.outflows(flow)
        is_fed = (entering > 0) & ~np.isnan(feed[cell])
        passing = is_phase_2(np.where(is_fed, feed[cell], self.concentration[cell]))
        totals = self._comm.allreduce(np.array([entering.clip(0).sum(), entering @ passing]))
        leaving = self._swarm.advect(np.ascontiguousarray(flow.velocity), dt, step)
        while self._comm.allreduce(len(leaving)):
            halo = leaving[:, 0].astype(int)
            leaving[:, 0] = self._neighbours.places[halo]
            (arriving,) = exchange(self._comm, self._neighbours.ranks[halo], leaving)
            leaving = self._swarm.receive(arriving, step)
        self.concentration, least = (
            np.empty(len(self.counts)),
            int(np.ceil(FEWEST * self._per_cell)),
        )
        self._swarm.project(feed, least, self._per_cell, step, self.concentration)
        return Passage(dt, *totals)

    def close(self) -> None:
        """It holds only arrays."""
