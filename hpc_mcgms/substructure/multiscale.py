"""The coarse spaces of one medium, what is out of date in them, and what can be asked of them."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.parallel import Timers
from hpc_mcgms.substructure.blocks import Blocks
from hpc_mcgms.substructure.condensation import Condensation
from hpc_mcgms.substructure.continuum_space import ContinuumSpace
from hpc_mcgms.substructure.corrections import Corrections
from hpc_mcgms.substructure.family import BasisFamily, Restriction, Restrictions
from hpc_mcgms.substructure.loads import Dirichlet, Load
from hpc_mcgms.substructure.neighbourhoods import Neighbourhoods, Smoother
from hpc_mcgms.substructure.response import Response, averages_of, galerkin
from hpc_mcgms.substructure.system import GALERKIN
from hpc_mcgms.substructure.whole import Fine, WholeDomain

ROBUST = 0.25
"""Eigenfunctions with μ above this make corrections converge at any contrast."""

FAMILIES = ("continuum", "spectral", "residual")
"""The continuum functions, the eigenfunctions, and the responses to residuals."""

SWEEPS = 3
"""How often local responses smooth data on perforations, for a space that has no enrichment."""


class Multiscale:
    """Two spaces: ``"plain"``, the continuum functions, and ``"enriched"``. All is collective.

    The enriched space also serves the error estimate and the preconditioner. Everything is built
    when it is first needed, and after a change only near the blocks that changed.

    Attributes:
        families: The functions of each of ``FAMILIES``.
        threshold: The least μ of an eigenfunction.
        role: That of the coarse systems.
    """

    def __init__(
        self,
        blocks: Blocks,
        subdomains: str,
        family: BasisFamily,
        timers: Timers,
        fine: Callable[[], Fine],
        threshold: float = ROBUST,
        *,
        enriching: bool = True,
        coarse_solver: str,
    ) -> None:
        """Condense the blocks.

        Subdomains without a Schur complement need the ``fine`` solver. Unless ``enriching``, the
        enriched space only serves estimates.
        """
        self.family, self.timers, self.threshold = family, timers, threshold
        self._only_estimates = not enriching
        with timers("basis"), timers("condensation"):
            self.condensation = condensation = Condensation(blocks, subdomains, family.layers)
        self.skeleton = condensation.skeleton
        self.families = {name: Restrictions(condensation) for name in FAMILIES}
        self.role = role = GALERKIN._replace(method=coarse_solver)
        self._spaces = {
            "plain": ContinuumSpace(
                condensation, [self.families["continuum"]], role, harmonic=False
            ),
            "enriched": ContinuumSpace(
                condensation, list(self.families.values()), role, harmonic=True
            ),
        }
        self._smoother: Smoother = Neighbourhoods(condensation)
        if not condensation.explicit:
            self._smoother = WholeDomain(condensation, fine)
        # The blocks near which each part is out of date.
        self._stale = dict.fromkeys(("continuum", "spectral", "smoother"), blocks.grid.owner >= 0)
        self._current: set[str] = set()
        self._closed = False

    def _renewing(self, part: str) -> Iterator[np.ndarray]:
        """Yield the mask of the blocks near which a part is out of date, if any; then clear it."""
        if self._stale[part].any():
            yield self._stale[part]
            self._stale[part] = np.zeros_like(self._stale[part])

    def _enriching(self, phase: str) -> str:
        return "estimate" if self._only_estimates else phase

    @property
    def smoother(self) -> Smoother:
        """The local problems, ready to solve."""
        for stale in self._renewing("smoother"):
            with self.timers(self._enriching("basis")):
                self._smoother.update(stale)
        return self._smoother

    def space(self, name: str) -> ContinuumSpace:
        """One of the two spaces, ready to solve in."""
        if self._closed:
            raise InputError("The model is closed. Solve and estimate errors before closing it.")
        space = self._spaces[name]
        if name not in self._current:
            self.build(enriched=space.harmonic)
            with self.timers(self._enriching("coarse") if space.harmonic else "coarse"):
                space.refresh()
            self._current.add(name)
        return space

    def is_current(self, response: Response) -> bool:
        """Whether a response is in one of the spaces as they are now."""
        return any(response.is_in(self._spaces[name]) for name in self._current)

    def build(self, *, enriched: bool) -> None:
        """Bring the continuum functions, and perhaps the eigenfunctions, up to date."""
        for stale in self._renewing("continuum"):
            with self.timers("basis"):
                self.families["continuum"].put(self.family.build(self.condensation, stale))
        for stale in self._renewing("spectral") if enriched else ():
            modes = self.smoother.eigenfunctions(stale, self.threshold)
            with self.timers(self._enriching("basis")):
                self.families["spectral"].put(modes)

    def restore(self, functions: Mapping[str, list[Restriction]], changed: np.ndarray) -> None:
        """Take stored functions, but for those that depend on changed blocks."""
        for name, family in self.families.items():
            family.put(functions[name])
        self._stale["continuum"] = self._stale["spectral"] = np.zeros_like(changed)
        self._invalidate(changed)

    def recondense(self, changed: np.ndarray) -> None:
        """Take up new coefficients or continua in the blocks of a mask."""
        with self.timers("basis"):
            self.condensation.update([n for n in self.condensation.blocks if changed[n]])
        self._invalidate(changed)

    def _invalidate(self, changed: np.ndarray) -> None:
        self._stale = {part: blocks | changed for part, blocks in self._stale.items()}
        # χ changes in the neighbourhoods that overlap those of a changed block, too.
        near = self.condensation.grid.around_blocks(np.flatnonzero(changed), 1)
        self._stale["spectral"][near[near >= 0]] = True
        self._current.clear()

    def corrections(self, x: np.ndarray, residual: np.ndarray) -> Corrections:
        """The iteration from a skeleton vector with its split residual to the fine solution."""
        return Corrections(self.space("enriched"), self.smoother.smooth, x, residual)

    def respond(self, name: str, load: Load) -> Response:
        """The solution in a space for a load, with zero Dirichlet data.

        The enriched space takes the blocks' and the neighbourhoods' own responses as they are, and
        solves for the rest.
        """
        space, skeleton = self.space(name), self.skeleton
        smoother = self.smoother if space.harmonic else None
        with self.timers("coarse"):
            if smoother is None:
                pull = averages_of(self.condensation, load.interior)
                return galerkin(space, load.trace, skeleton.zeros(), {}, pull)
            particular = smoother.smooth(skeleton.assemble(load.trace), glued=True)
            return galerkin(space, load.trace, particular, load.interior)

    def lift(self, name: str, dirichlet: Dirichlet) -> Response:
        """The solution in a space for Dirichlet data, less their offset."""
        space, skeleton, condensation = self.space(name), self.skeleton, self.condensation
        x, pinned = dirichlet.trace, dirichlet.pinned
        if space.harmonic:  # First, so that what the space holds exactly stays exact.
            x = x + space.prolong(space.solve(pinned.trace - skeleton.multiply(x)))
        # N vanishes on perforations, so data that vary there need the local responses too.
        if space.harmonic or skeleton.comm.allreduce(bool(pinned.interior), op=MPI.LOR):
            for _ in range(1 if space.harmonic else SWEEPS):
                residual = skeleton.assemble(pinned.trace - skeleton.multiply(x))
                x = x + self.smoother.smooth(residual, glued=True)
            return galerkin(space, pinned.trace, x, pinned.interior)

        # Otherwise the data's own extension has zero averages, so that U keeps its meaning.
        x = self.family.lift(condensation, x)
        interior, pull = {}, np.zeros(len(condensation.volumes))
        for number in skeleton.reached(x):
            block = condensation.condensed[number]
            multipliers = block.multipliers(x[skeleton.index[number]], 0.0)
            pull[condensation.places[number]] = -block.G @ multipliers
            interior[number] = condensation.interior(number, multipliers)
        return galerkin(space, pinned.trace, x, interior, pull)

    def enrich(self, residual: np.ndarray, allowed: float) -> bool:
        """Add responses to a split residual, aiming at a squared error; say if any were."""
        smoother, comm = self.smoother, self.skeleton.comm
        with self.timers("basis"):
            found = smoother.largest_responses(self.skeleton.assemble(residual), allowed)
            self.families["residual"].put(found, append=True)
        self._current.discard("enriched")
        return comm.allreduce(bool(found), op=MPI.LOR)

    def close(self) -> None:
        """Free the PETSc objects."""
        for space in self._spaces.values():
            space.close()
        self._smoother.close()
        self.condensation.close()
        self._closed = True
