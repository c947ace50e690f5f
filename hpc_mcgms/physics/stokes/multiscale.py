"""The multiscale Stokes solve of one time step."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from hpc_mcgms import registry
from hpc_mcgms.errors import SolverError
from hpc_mcgms.io.case.velocity_basis import BasisSection
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.parallel import Timers, log
from hpc_mcgms.physics.stokes import indicators, macroscopic
from hpc_mcgms.physics.stokes.families import VelocityFamily
from hpc_mcgms.physics.stokes.families.local import Local
from hpc_mcgms.physics.stokes.flow import Flow, Forcing, Rows
from hpc_mcgms.physics.stokes.pieces import Pieces
from hpc_mcgms.physics.stokes.ports import given_averages, given_trace
from hpc_mcgms.physics.stokes.problem import Stokes
from hpc_mcgms.physics.stokes.space import VelocitySpace
from hpc_mcgms.physics.stokes.unknowns import Unknowns
from hpc_mcgms.substructure.corrections import Corrections
from hpc_mcgms.substructure.rebuilding import Rebuilding

FEWEST_CELLS = 16
"""A block with fewer has too little freedom to conserve mass without stiffening the flow."""

FIRST_STEP = 0.2
"""The part of the tolerance that a prediction's first flow meets. Later steps inherit its error."""


@dataclass
class CoarseFlow:
    """The result of a step.

    Attributes:
        flow: The downscaled flow. A pressure with a free constant has zero mean.
        coarse_dofs: The number of coarse unknowns.
        pressure: (blocks, continua) P of each continuum, or (blocks, 1); NaN where absent.
        indicator: The estimated relative error, from the residual on the edges and from blocks
            that keep old viscosities.
        rebuilt: How many blocks were condensed again.
        corrections: How many corrections followed the coarse solve.
    """

    flow: Flow
    coarse_dofs: int
    pressure: np.ndarray
    indicator: float
    rebuilt: int
    corrections: int


class MultiscaleFlow:
    """Solves one Stokes problem on a coarse grid, for any viscosity. Collective; ``close`` it."""

    def __init__(
        self,
        stokes: Stokes,
        grid: CoarseGrid,
        basis: BasisSection,
        adaptive: bool = False,
        timers: Timers | None = None,
    ) -> None:
        """Order the blocks' unknowns.

        Args:
            stokes: The problem on the whole domain, or its subset on a target domain. Each block,
                as ``cell_data["block"]`` gives it, lies on one rank.
            grid: The coarse grid.
            basis: The options.
            adaptive: Follow a moving front: keep blocks that changed little, start from the last
                step's flow, and correct it to a tolerance.
            timers: Gets the phases ``basis``, ``coarse`` and ``downscale``.
        """
        self._stokes, self._comm, self._adaptive = stokes, stokes.mesh.comm, adaptive
        self._timers = timers or Timers()
        with self._timers("basis"):
            self._unknowns = Unknowns(stokes, grid)
            self._pieces = pieces = Pieces(self._unknowns)
            make_family = registry.load(registry.VELOCITY_FAMILIES, basis.kind)
            self.family: VelocityFamily = make_family(pieces, basis, adaptive)
            self._space = VelocitySpace(pieces, self.family)
        self._faces, self._skeleton, self._options = self._unknowns.faces, pieces.skeleton, basis
        blocks = len(np.unique(self._faces.block))
        if self._comm.allreduce(len(stokes.area)) < FEWEST_CELLS * blocks and adaptive:
            log.warning(
                "The coarse blocks have fewer than %d cells each. Conserving mass in each then "
                "stiffens the flow, unseen by the error indicator. Use fewer coarse.blocks.",
                FEWEST_CELLS,
            )
        self._rebuilding = Rebuilding(self._comm, self._faces.piece, len(self._faces.block))
        self._x, self._residual = self._skeleton.zeros(), self._skeleton.no_load()
        self._velocity, self._energy = np.zeros_like(stokes.values), 0.0
        self._forcing: Forcing | None = None

    def solve(
        self,
        mu: np.ndarray,
        continuum: np.ndarray,
        count: int,
        boundary: np.ndarray | None = None,
        facet_continuum: np.ndarray | None = None,
        forcing: Forcing | None = None,
    ) -> CoarseFlow:
        """Solve for the flow. Collective.

        Args:
            mu: (m,) viscosities.
            continuum: (m,) each cell's continuum.
            count: The number of continua.
            boundary: (m, 6, 2) for a target domain, the velocity of the whole domain. It is read
                only in the cells that touch the cuts and the inflow boundaries.
            facet_continuum: (m, 3) each facet's continuum. By default it is that of the cell on the
                left of an edge, or below it.
            forcing: What the fluids add. Blocks in which it changes are all rebuilt.
        """
        options, is_first = self._options, not self._energy
        with self._timers("basis"):
            rebuilt, staleness = self._rebuild(mu, forcing)
            changed = rebuilt | (not self._space.version)
            edges = self.family.build(changed, _facet_labels(continuum, facet_continuum))
            beside = {side.piece for edge in edges for side in edge.sides}
            numbers = [k for k in self._unknowns.pieces if changed[k] or k in beside]
            self._space.renew(numbers, None if options.gradient else macroscopic.without_gradients)
        with self._timers("coarse"):
            iterate = self._start(boundary, rebuilt)
            tolerance = options.tolerance * (FIRST_STEP if self._adaptive and is_first else 1)
            corrections, error = self._correct(iterate, tolerance)
        with self._timers("downscale"):
            flow = self._downscale()
            if options.pressure == "single":
                continuum, count = np.zeros(len(mu), int), 1
            pressure = self.averages(flow.pressure, continuum, count)
        extra = int(np.isfinite(pressure).sum() - np.isfinite(pressure).any(axis=1).sum())
        blocks = len(np.unique(self._faces.block[rebuilt]))
        indicator = float(np.hypot(error, staleness))
        return CoarseFlow(
            flow, self._space.system.size + extra, pressure, indicator, blocks, corrections
        )

    def averages(self, pressure: np.ndarray, continuum: np.ndarray, count: int) -> np.ndarray:
        """(blocks, count) the means of a pressure (m, 3); NaN where absent. Collective."""
        stokes, blocks = self._stokes, int(np.prod(self._unknowns.grid.shape))
        place = stokes.mesh.cell_data["block"] * count + continuum
        terms = stokes.area * (pressure @ np.full(3, 1 / 3)), stokes.area
        sums = np.array([np.bincount(place, term, blocks * count) for term in terms], float)
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return (sums[0] / np.where(sums[1] > 0, sums[1], np.nan)).reshape(blocks, count)

    def write_coefficients(self, path: Path, continuum: np.ndarray, count: int) -> None:
        """Write the macroscopic coefficients of the last step to HDF5. Collective.

        A corrected family has no one function for a continuum, so the local family's are written.
        """
        family = self.family
        if family.corrected:
            family = Local(self._pieces, self._options, adaptive=False)
            family.build(np.ones(len(self._faces.block), bool), _facet_labels(continuum, None))
        macroscopic.write_coefficients(path, VelocitySpace(self._pieces, family), continuum, count)

    @property
    def cost(self) -> np.ndarray:
        """(m,) each cell's recent share in the work of a step."""
        return self._rebuilding.cost[self._faces.piece]

    def state(self) -> Rows:
        """What later steps depend on."""
        dofs, places = self._by_cell()
        return {
            "viscosity": self._pieces.mu.copy(),
            "cost": self.cost,
            "trace": np.append(self._x, 0.0)[dofs],
            "residual": np.append(self._residual, 0.0)[places],
            "dissipation": np.full(len(dofs), self._energy),
        }

    def restore(self, state: Rows) -> None:
        """Continue from a ``state``, which may come from other ranks. Collective."""
        dofs, places = self._by_cell()
        if not self._comm.allreduce(bool(state["viscosity"].all()), op=MPI.LAND):
            return  # It was taken before the first step.
        self._pieces.update(state["viscosity"], self._unknowns.pieces)
        self._rebuilding.cost[self._faces.piece] = state["cost"]
        self._x[dofs[dofs >= 0]] = state["trace"][dofs >= 0]
        self._energy = self._comm.allreduce(state["dissipation"].max(initial=0.0), op=MPI.MAX)
        self._residual[places[places >= 0]] = state["residual"][places >= 0]
        self._downscale()

    def close(self) -> None:
        """Free the PETSc objects. Collective."""
        self._space.close()

    def _rebuild(self, mu: np.ndarray, forcing: Forcing | None) -> tuple[np.ndarray, float]:
        """Condense the pieces that need it; return their mask, and the others' relative error."""
        pieces, allowed = self._pieces, self._adaptive * self._options.rebuild**2 * self._energy
        cells = np.flatnonzero(mu != pieces.mu)
        errors = indicators.staleness(pieces, mu, self._velocity, cells) if allowed else None
        urgent, last, self._forcing = np.zeros(0, int), self._forcing, forcing
        if forcing is not None:
            moved = (forcing.loads != (np.nan if last is None else last.loads)).any(axis=1)
            moved[forcing.cells] = moved[(last or forcing).cells] = True
            urgent = np.flatnonzero(moved)
        rebuilt, left = self._rebuilding.choose(cells, errors, allowed, urgent)
        pieces.update(mu, np.flatnonzero(rebuilt & (self._faces.rank == self._comm.rank)), forcing)
        return rebuilt, float(np.sqrt(left / self._energy)) if left else 0.0

    def _start(self, boundary: np.ndarray | None, rebuilt: np.ndarray) -> Corrections:
        """The coarse solution, with the boundary data as the family takes them."""
        pieces, skeleton, respond = self._pieces, self._skeleton, self.family.problems.respond
        x, residual = self._x, self._residual
        if self.family.corrected and self._adaptive and self._energy and boundary is None:
            for number, span in skeleton.spans.items():  # The last step's flow has the data.
                if rebuilt[number]:
                    forces = pieces.subdomains[number].apply(x[skeleton.index[number]])
                    residual[span] = pieces.load[span] - forces
        else:
            leaky = boundary is not None and not self.family.conservative
            x = given_trace(pieces, self._stokes.values if boundary is None else boundary, leaky)
            if not self.family.corrected:
                return Corrections(self._space, respond, *self._solve_for_averages(x))
            x += respond(skeleton.assemble(pieces.load - skeleton.multiply(x)))
            residual = pieces.load - skeleton.multiply(x)
        iterate = Corrections(self._space, respond, x, residual)
        iterate.project()
        return iterate

    def _solve_for_averages(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solution and residual of the paper's coarse problem, which sees only averages."""
        space, load = self._space, self._pieces.load
        coefficients, coarse = given_averages(space, given), space.restrict(load)
        for number, columns in space.columns.items():
            coarse[columns] -= space.functions[number].matrix @ coefficients[columns]
        coefficients += space.system.solve(coarse)
        return space.prolong(coefficients), load - space.forces(coefficients)

    def _correct(self, iterate: Corrections, tolerance: float) -> tuple[int, float]:
        """Correct to the tolerance; return the number of corrections, and the error left."""
        done, most = 0, self._options.corrections if self.family.corrected else 0
        while True:
            response = iterate.response()
            error, self._energy = indicators.estimate(self._pieces, iterate, response)
            if error <= tolerance or not most:
                self._x, self._residual = iterate.x, iterate.residual
                return done, error
            if done == most:
                raise SolverError(
                    f"The multiscale flow has an estimated error of {100 * error:.2g} % after "
                    f"{done} corrections. Raise basis.corrections or basis.tolerance."
                )
            iterate.advance(response)
            done += 1

    def _downscale(self) -> Flow:
        floating, area = self._unknowns.floating, self._stokes.area
        flow = self._pieces.downscale(self._x)
        self._velocity = flow.velocity
        if floating.any():
            part = self._faces.component[self._faces.piece]
            terms = area * flow.pressure.mean(axis=1), area
            sums = np.array([np.bincount(part, term, len(floating)) for term in terms], float)
            self._comm.Allreduce(MPI.IN_PLACE, sums)
            flow.pressure[:] -= (sums[0] / sums[1] * floating)[part, None]
        return flow

    def _by_cell(self) -> tuple[np.ndarray, np.ndarray]:
        """(m, 19) a cell's entries in a skeleton vector and in a split vector, or -1."""
        unknowns = self._unknowns
        parts = unknowns.velocity.reshape(-1, 12), unknowns.leaks.reshape(-1, 6), unknowns.pressure
        dofs = np.column_stack(parts)
        places = np.empty_like(dofs)
        for number, piece in unknowns.pieces.items():
            start = self._skeleton.spans[number].start
            places[piece.cells] = start + piece.trace.searchsorted(dofs[piece.cells])
        return dofs, np.where(dofs < 0, -1, places)


def _facet_labels(continuum: np.ndarray, given: np.ndarray | None) -> np.ndarray:
    return np.broadcast_to(continuum[:, None], (len(continuum), 3)) if given is None else given
