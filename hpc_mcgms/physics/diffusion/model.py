"""A multiscale model of one medium: build it once, and ask it many times."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from hpc_mcgms.continua.identify import identify
from hpc_mcgms.errors import InputError, SolverError
from hpc_mcgms.io.case.elliptic import Basis, Boundary, EllipticCase, Query
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import Timers, log
from hpc_mcgms.parallel.memory import require_memory
from hpc_mcgms.physics.diffusion import loads
from hpc_mcgms.physics.diffusion.basis_solution import BasisSolution
from hpc_mcgms.physics.diffusion.cost import LEAST_BASIS, basis_bytes
from hpc_mcgms.physics.diffusion.families import family_of
from hpc_mcgms.physics.diffusion.medium import Medium, cut_into_blocks, prepare_medium
from hpc_mcgms.physics.diffusion.problem import EllipticProblem
from hpc_mcgms.physics.diffusion.wells import Wells
from hpc_mcgms.ragged import join
from hpc_mcgms.substructure.condensation import subdomain_kind
from hpc_mcgms.substructure.loads import (
    Dirichlet,
    Load,
    condense_blocks,
    condense_dirichlet,
    condense_vector,
)
from hpc_mcgms.substructure.multiscale import ROBUST, Multiscale
from hpc_mcgms.substructure.response import Response, galerkin

MOST_ROUNDS = 60
"""Each round of enrichment cuts the error severalfold, so more than this means a stall."""

LEAST_THRESHOLD = 1e-6
"""Eigenfunctions with a smaller μ are no longer found reliably."""

_LEANER = 'use fewer cells, or for one steady answer solver.method = "multilevel"'


def _threshold(basis: Basis, general: bool) -> float:
    """The least μ of an eigenfunction.

    The error that eigenfunctions leave is about √μ / 4, which one round of enrichment squares.
    """
    if not basis.enrich:
        return ROBUST
    return float(np.clip((2.5 * basis.tolerance) ** (2 if general else 1), LEAST_THRESHOLD, ROBUST))


def stalled(error: float, tolerance: float) -> SolverError:
    """The failure of enrichment."""
    return SolverError(
        f"Enrichment stalled at an estimated error of {100 * error:.3g} %, above basis.tolerance "
        f"= {tolerance}. Raise the tolerance, or use more blocks. Round-off limits it where the "
        "contrast of kappa is beyond 1e8."
    )


@dataclass
class _BoundaryData:
    """Condensed boundary conditions, and the response to them in the space last used."""

    conditions: Mapping[str, Boundary]
    dirichlet: Dirichlet
    flux: Load
    inflows: np.ndarray
    trivial: bool
    response: Response | None = None


class EllipticModel(EllipticProblem):
    """The coarse spaces of a case's medium. All methods are collective.

    Attributes:
        blocks: This rank's blocks.
        subdomains: The kind of subdomain that they become.
        multiscale: Its coarse spaces.
        space: The name of the one in use.
        rebuilt: How many blocks' kappa differed from that of the stored or the earlier basis.
    """

    method = "basis"

    def __init__(
        self,
        case: EllipticCase,
        comm: MPI.Comm,
        mesh: Mesh | None = None,
        *,
        general: bool = False,
        update: bool = False,
        evolving: bool = False,
        prepared: tuple[Medium, Timers] | None = None,
    ) -> None:
        """Condense the blocks. The rest is built when it is first needed.

        Args:
            case: The case. If it names a ``basis.file``, the functions come from there.
            comm: The communicator.
            mesh: A mesh in place of the case's.
            general: Take enough eigenfunctions to meet the tolerance for any load, not just one.
            update: Rebuild what differs from the stored basis, instead of refusing it.
            evolving: Build the enriched space for the case's time steps, not for steady queries.
            prepared: The case's medium, if it has been read already, with the time that took.
        """
        if not isinstance(case, EllipticCase):
            raise InputError('Only a case with problem = "elliptic" has a basis of its own.')
        stored, functions, self.rebuilt = None, {}, 0
        threshold = _threshold(case.basis, general)
        if case.basis.file is not None:
            from hpc_mcgms.physics.diffusion.store import Stored

            stored = Stored.open(case.basis.file, comm)
            case, threshold = stored.adopt(case), stored.threshold
        if prepared is None:
            timers, parted = Timers(), stored is None or stored.parted
            prepared = prepare_medium(case, comm, timers, mesh, parted=parted), timers
        with prepared[1]("mesh"):
            cells = prepared[0].forms.mesh
            require_memory(comm, LEAST_BASIS[cells.dim] * cells.cell_count, _LEANER)
            medium, self.blocks = cut_into_blocks(case, prepared[0])
            self.subdomains = subdomain_kind(
                self.blocks, case.basis.wanted_subdomains, once=not general and stored is None
            )
            require_memory(comm, basis_bytes(case, self.blocks, self.subdomains), _LEANER)
        super().__init__(case, medium, prepared[1])
        if stored is None:
            with self.timers("continua"):
                self.continua = identify(
                    self.mesh.geometry, self.grid, case.continua, case.coefficient
                )
        else:
            with self.timers("basis"):
                changed, self.continua = stored.compare(self.blocks, update=update), stored.continua
                functions = stored.read(self.blocks)
            self._relabel(changed)
        if evolving and case.time is not None and case.basis.enrich:
            self.forms.reaction = loads.storage_of(case, self.mesh) / case.time.end
        self.multiscale = Multiscale(
            self.blocks,
            self.subdomains,
            family_of(case.basis),
            self.timers,
            lambda: self.solver(self.forms.reaction, "global_"),
            threshold,
            enriching=case.basis.enrich,
            coarse_solver=case.basis.coarse_solver,
        )
        self.condensation = self.multiscale.condensation
        if stored is not None:
            self.multiscale.restore(functions, changed)
        self.space = "enriched" if case.basis.enrich else "plain"
        self._boundary: _BoundaryData | None = None

    def extend(self, values: np.ndarray) -> np.ndarray:
        """In the present space."""
        data = condense_dirichlet(self.condensation, values)
        return self.multiscale.lift(self.space, data).downscale() + data.offset

    def solve(self, query: Query) -> BasisSolution:
        """Solve for a query's sources and boundary values, in the present space."""
        return self._solve(query, *self._loads(query))

    def adapt(self, query: Query, *, plain_first: bool = False) -> BasisSolution:
        """Solve, and enrich until the estimated error is within the case's tolerance.

        With ``plain_first``, the continuum functions alone are kept if they suffice.
        """
        tolerance, multiscale, data = self.case.basis.tolerance, self.multiscale, self._loads(query)
        if plain_first:
            self.space = "plain"
            solution = self._solve(query, *data)
            if solution.estimate(enough=tolerance).error <= tolerance:
                return solution
        self.space = "enriched"
        solution = self._solve(query, *data)
        load = (solution.sources + solution.flux + solution.dirichlet.pinned).trace
        for rounds in range(MOST_ROUNDS):
            self.iterations = rounds
            found, response = solution.estimate(enough=tolerance), solution.response
            log.debug("%d unknowns: error %.3g %%", solution.coarse_dofs, 100 * found.error)
            if found.error <= tolerance:
                return solution
            trace = response.trace
            if not multiscale.enrich(found.residual, tolerance**2 * found.energy):
                break
            self.offer()
            space = multiscale.space("enriched")
            with self.timers("coarse"):
                response = galerkin(space, load, trace, response.interior)
            solution = BasisSolution(
                self, query, response, solution.sources, solution.flux, solution.dirichlet
            )
        raise stalled(found.error, tolerance)

    def update(self, kappa: np.ndarray) -> None:
        """Take a new kappa for this rank's cells, and rebuild only what its changes touch."""
        old, changed = self.mesh.cell_data["kappa"], np.zeros(len(self.grid.owner), bool)
        if kappa.shape != old.shape:
            raise InputError("The new kappa must be scalar, or diagonal, as the model's own is.")
        differs = kappa != old
        changed[self.mesh.cell_data["block"][differs if old.ndim == 1 else differs.any(1)]] = True
        self.comm.Allreduce(MPI.IN_PLACE, changed, op=MPI.LOR)
        self.mesh.cell_data["kappa"] = kappa
        self._relabel(changed)
        if changed.any():
            self.multiscale.recondense(changed)
            self._boundary = None
            self.forget_fine()

    def _relabel(self, changed: np.ndarray) -> None:
        self.rebuilt = int(changed.sum())
        cells = [b.cells for number, b in self.blocks.items() if changed[number]]
        self.continua.relabel(self.mesh, join(cells, int))

    def save(self, path: Path) -> None:
        """Write the basis."""
        from hpc_mcgms.physics.diffusion.store import save

        with self.timers("output"):
            save(path, self.multiscale, self.medium, self.case.basis, self.continua)

    def offer(self, more: Callable[[], Mapping[int, np.ndarray]] = dict) -> None:
        """Keep the functions if that is due, with ``more`` numbers for each block."""
        if self.journal.due():
            from hpc_mcgms.physics.diffusion.store import keep

            keep(self.journal, self.multiscale, more())

    def recall(self) -> dict[int, np.ndarray] | None:
        """Take up what an earlier run kept, if anything, and return its further numbers."""
        if not self.journal.tables:
            return None
        from hpc_mcgms.physics.diffusion.store import recall

        return recall(self.journal, self.multiscale)

    def by_block(self, values: np.ndarray, places: tuple[np.ndarray, ...]) -> np.ndarray:
        """All ranks' values by place as an array [continuum, (z,) y, x]; NaN where absent."""
        table = np.full((len(self.continua.names), len(self.grid.owner)), -np.inf)
        table[places] = values
        self.comm.Allreduce(MPI.IN_PLACE, table, op=MPI.MAX)
        table[table == -np.inf] = np.nan
        return table.reshape(-1, *self.grid.shape[::-1])

    def _solve(self, query: Query, load: Load, data: _BoundaryData) -> BasisSolution:
        multiscale, space = self.multiscale, self.space
        response = multiscale.respond(space, load)
        if not data.trivial:
            if data.response is None or not data.response.is_in(response.space):
                data.response = multiscale.lift(space, data.dirichlet)
                data.response += multiscale.respond(space, data.flux)
            response += data.response
        return BasisSolution(self, query, response, load, data.flux, data.dirichlet)

    def _loads(self, query: Query) -> tuple[Load, _BoundaryData]:
        source, boundary = self.resolve(query)
        with self.timers("load"):
            if self._boundary is None or self._boundary.conditions != boundary:
                self._boundary = self._condense_boundary(boundary)
            wells = Wells(self.mesh, source.points)
            vector = loads.source_vector(self.forms, source)
            if self.medium.floating:
                loads.require_balance(self.comm, source, vector, self._boundary.inflows)
            load = condense_blocks(self.condensation, wells.by_block(self.blocks))
            if vector is not None:
                load += condense_vector(self.condensation, vector)
        return load, self._boundary

    def _condense_boundary(self, conditions: Mapping[str, Boundary]) -> _BoundaryData:
        comm = self.comm
        if conditions is not self.case.boundary:
            moved = loads.dirichlet_facets(self.mesh, conditions) != self.medium.dirichlet
            if comm.allreduce(bool(moved.any()), op=MPI.LOR):
                fixed = [name for name, b in self.case.boundary.items() if b.dirichlet is not None]
                raise InputError(
                    "A query may change boundary values, but not where the Dirichlet conditions "
                    f"are. Its boundary table replaces the case's, so give values on exactly "
                    f"these, or build another basis: {', '.join(fixed) or 'none'}."
                )
        values, vector = loads.boundary_data(self.forms, conditions)
        dirichlet = condense_dirichlet(self.condensation, values)
        flux = condense_vector(self.condensation, vector)
        some = bool(flux.interior or dirichlet.pinned.interior or dirichlet.trace.any())
        trivial = not comm.allreduce(some, op=MPI.LOR)
        return _BoundaryData(dict(conditions), dirichlet, flux, vector[vector != 0], trivial)

    def close(self) -> None:
        """Free the PETSc objects."""
        super().close()
        self.multiscale.close()
