"""Conservative transport of a sharp interface: each cell's share of phase 2.

What passes a facet is the part of the area that it sweeps that lies on phase 2's side of the line
in the cell upstream. The fluxes balance, and no cell gives more of a phase than it holds. So each
phase is conserved to round-off, and shares stay between 0 and 1.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from hpc_mcgms import _core
from hpc_mcgms.io.case.twophase import TwoPhaseCase
from hpc_mcgms.mesh.neighbours import Neighbours
from hpc_mcgms.physics.stokes.flow import Flow, Rows, is_phase_2
from hpc_mcgms.physics.stokes.interface import Interface
from hpc_mcgms.physics.stokes.problem import Stokes
from hpc_mcgms.transport import Passage
from hpc_mcgms.transport.balance import Balance

EMPTIED = 0.5
"""The greatest share of a cell that leaves it in one substep."""


class VolumeOfFluid:
    """A ``Transport`` whose concentration is the share itself."""

    phase = "transport"

    def __init__(
        self, stokes: Stokes, neighbours: Neighbours, case: TwoPhaseCase, rows: Rows
    ) -> None:
        mesh, self._stokes, self._neighbours = stokes.mesh, stokes, neighbours
        start = rows["shares"] if "shares" in rows else is_phase_2(rows["concentration"])
        self.concentration = self.shares = np.array(start, float)
        self._interface, self._balance = (
            Interface(mesh, stokes.area, neighbours),
            Balance(stokes, neighbours),
        )
        self._balanced: tuple[Flow, np.ndarray] | None = None

        # What enters a cell lies among the cells' facets, then the halo's, then the openings'.
        self._openings = cell, facet = stokes.openings()
        self._feed = np.where(np.isnan(given := stokes.feed()), np.nan, is_phase_2(given))
        across, m = neighbours.across, mesh.cell_count
        theirs = neighbours.across_facets(np.tile(np.arange(3), (m, 1)))
        self._source = (3 * across + theirs).clip(0).astype(np.int32)
        self._source[cell, facet] = 3 * len(neighbours.ids) + np.arange(len(cell))
        self._moved = np.zeros(3 * len(neighbours.ids) + len(cell))

    def state(self) -> Rows:
        """The shares."""
        return {"concentration": self.shares, "shares": self.shares}

    def _fluxes(self, flow: Flow) -> np.ndarray:
        if self._balanced is None or self._balanced[0] is not flow:
            self._balanced = flow, self._balance.fluxes(flow.velocity)
        return self._balanced[1]

    def outflows(self, flow: Flow) -> np.ndarray:
        """The balanced ones."""
        return self._fluxes(flow)[self._openings]

    def advance(
        self,
        flow: Flow,
        dt: float,
        feed: np.ndarray,
        step: int,
        until: Callable[[np.ndarray], bool],
    ) -> Passage:
        """In equal substeps. The step ends after the first at which ``until`` holds."""
        area, comm, fluxes = self._stokes.area, self._stokes.mesh.comm, self._fluxes(flow)
        emptying = (np.maximum(fluxes, 0) @ np.ones(3) / area).max(initial=0)
        count = max(1, int(np.ceil(comm.allreduce(emptying, op=MPI.MAX) * dt / EMPTIED - 1e-9)))
        swept, shares, gained = fluxes * (dt / count), self.shares.copy(), 0.0
        entering = np.maximum(-swept[self._openings], 0)
        for done in range(1, count + 1):  # noqa: B007
            gained += self._substep(shares, swept, entering)
            if until(shares):
                break
        self.concentration = self.shares = shares
        return Passage(
            dt * done / count, *comm.allreduce(np.array([done * entering.sum(), gained]))
        )

    def _substep(self, shares: np.ndarray, swept: np.ndarray, entering: np.ndarray) -> float:
        """Move the shares in place; return this rank's net inflow of phase 2."""
        interface, area, (cell, facet) = self._interface, self._stokes.area, self._openings
        distance = interface.distances(shares, interface.means(shares), 1)
        passed, fed = np.split(self._moved, [len(self._moved) - len(cell)])
        moved = passed.reshape(-1, 3)
        own = moved[: len(shares)]
        _core.donate(interface.corners, interface.cells, area, shares, distance, swept, own)
        moved[len(shares) :] = self._neighbours.of_halo(own)
        fed[:] = entering * np.where(np.isnan(self._feed), shares[cell], self._feed)
        _core.receive(self._source, area, swept, self._moved, shares)
        return fed.sum() - own[cell, facet].sum()

    def close(self) -> None:
        """Free the PETSc objects."""
        self._balance.close()
