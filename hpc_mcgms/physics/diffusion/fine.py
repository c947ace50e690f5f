"""The fine problem of either discretisation, by the multilevel solver."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hpc_mcgms import _core
from hpc_mcgms.linalg.definite import Definite, Stored
from hpc_mcgms.linalg.sparse import Sum
from hpc_mcgms.linalg.stencil import Stencil, StencilOperator
from hpc_mcgms.mesh.connectivity import point_pieces
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import SharedIndex
from hpc_mcgms.physics.diffusion.forms import Forms
from hpc_mcgms.physics.diffusion.reservoir.mimetic import Mimetic
from hpc_mcgms.physics.diffusion.volumes import Volumes
from hpc_mcgms.physics.diffusion.voxels import VoxelElements, VoxelVolumes
from hpc_mcgms.ragged import summed

MOST_RESTARTS = 4
"""Each one finds the energy of the solution better; the second has it right."""

_EDGE = np.array([[[1.0, -1.0], [-1.0, 1.0]]])


class FineSolver:
    """Solves a(u, v) + ∫ c u v = f(v). Collective; ``close`` it on every rank.

    Attributes:
        held: (n,) where u is given.
        system: The solver of the other unknowns.
        iterations, error: Those of the last ``solve``; the error is estimated, and relative.
    """

    iterations, error, paused = 0, 0.0, False
    _links: "_Links | None" = None

    def __init__(
        self,
        forms: Forms,
        held: np.ndarray,
        *,
        kappa: np.ndarray | None = None,
        reaction: np.ndarray | None = None,
        merged: np.ndarray | None = None,
        prefix: str = "multilevel_",
    ) -> None:
        """Build the levels.

        Args:
            forms: The discretisation.
            held: (n,) where u is given. Without a reaction, each piece needs some such point.
            kappa: κ in place of the mesh's.
            reaction: (m,) c.
            merged: (n,) ids that are equal for points that share a correction, as periodic ones do.
            prefix: That of its PETSc options.
        """
        mesh, self._forms, self._reaction = forms.mesh, forms, reaction
        self._kappa = kappa = mesh.cell_data["kappa"] if kappa is None else kappa
        self._shared, self._index, self._prefix = mesh.shared, None, prefix
        if merged is not None:
            ids, index = np.unique(merged, return_inverse=True)
            self._shared, self._index = SharedIndex(mesh.comm, ids), index.astype(np.int32)
        self._stencil: Stencil | None = None
        if isinstance(forms, VoxelVolumes):
            self._stencil = forms.stencil(kappa, self._shared)
        elif isinstance(forms, VoxelElements) and reaction is None:
            self._stencil, self._rests = forms.stencil(kappa, self._shared, self._index)
        self.hold(held)

    def hold(self, held: np.ndarray) -> None:
        """Hold other points. On voxels, the stencil and its continua stay."""
        self.close()
        forms, shared, self.held = self._forms, self._shared, held
        if self._index is not None:
            held = shared.max(np.bincount(self._index, held, len(shared.owned)) > 0)
        if isinstance(forms, Volumes) and forms.two_point:
            held, edges = self._without_links(forms, held)
            parts = [edges, edges]
        elif isinstance(forms, Mimetic):
            pairs, weights = forms.edges()
            parts = [Sum(self._unknowns(pairs), _EDGE, weights)]
        elif self._stencil is not None:
            parts = self._rests
        else:
            matrices, scale = forms.matrices(everything := slice(None), self._kappa)
            if self._reaction is not None:
                matrices = matrices if scale is None else matrices * scale[:, None, None]
                matrices, scale = (
                    matrices + self._reaction[:, None, None] * forms.mass(everything),
                    None,
                )
            parts = [Sum(self._unknowns(forms.mesh.cells), matrices, scale)]
        if self._stencil is None:
            self.system = Definite(shared, Stored(shared, held, parts[0]), self._prefix)
        else:
            self.system = Definite(
                shared, StencilOperator(self._stencil, held, *parts), self._prefix
            )

    def _unknowns(self, points: np.ndarray) -> np.ndarray:
        return points if self._index is None else self._index[points]

    def _without_links(self, forms: Volumes, held: np.ndarray) -> tuple[np.ndarray, Sum]:
        """Eliminate the free links that only this rank has; return what is held, and the edges."""
        (points, halves), mesh = forms.halves(self._kappa), forms.mesh
        dofs, gone = self._unknowns(points), np.zeros(len(held), bool)
        gone[dofs[:, 1:]] = True
        gone[dofs[:, 0]] = gone[self._shared.copies] = gone[held] = False
        ends, scale, inverse = _core.eliminate_links(dofs, halves, gone)
        self._links, edges = _Links(dofs, halves, inverse), ends.reshape(-1, 2)
        if self._reaction is not None:
            centres = self._unknowns(mesh.field(np.arange(mesh.point_count)))
            edges = np.vstack([edges, np.column_stack([centres, np.full(len(centres), -1)])])
            scale = np.r_[scale, self._reaction * forms.volumes()]
        return held | gone, Sum(edges, _EDGE, scale)

    def solve(
        self,
        load: np.ndarray,
        start: np.ndarray,
        tolerance: float,
        pause: Callable[[], bool] | None = None,
    ) -> np.ndarray:
        """(n,) u for this rank's part of a load, from a function that has the given values.

        If ``pause`` is true after some step, the solve ends there with ``paused`` set.
        """
        comm, u, forces = self._forms.mesh.comm, start, self.multiply(start)
        self.iterations, energy = 0, comm.allreduce(forces @ start)
        mixed = energy > 0 and comm.allreduce(bool(load.any()), op=MPI.LOR)
        for _ in range(MOST_RESTARTS):
            self.system.test.pause = pause
            u = u + self.respond(load - forces, tolerance, energy)
            self.system.test.pause, self.paused = None, self.system.test.paused
            self.iterations += self.system.iterations
            self.error = self.system.error
            if self.paused or not mixed:
                break
            # What a load does on the given values can make the energy seem far greater than it is.
            forces = self.multiply(u)
            energy = abs(comm.allreduce(forces @ u))
            self.error *= np.sqrt(self.system.energy / energy) if energy else 0.0
            if self.error <= tolerance:
                break
        return u

    def multiply(self, u: np.ndarray) -> np.ndarray:
        """(n,) this rank's part of the matrix's product, from the differences in each cell."""
        forces = self._forms.multiply(u, self._kappa)
        return forces if self._reaction is None else forces + self._forms.source(self._reaction) * u

    def respond(self, load: np.ndarray, tolerance: float, energy: float = 0.0) -> np.ndarray:
        """The same with zero values. ``energy`` is that of ``Definite.solve``."""
        if self._index is not None:
            load = summed(self._index, load, len(self._shared.owned))
        comm, links = self._forms.mesh.comm, self._links
        if links is None:
            u = self.system.solve(load, tolerance, abs(energy))
        else:
            own = load * links.inverse
            energy = abs(energy - comm.allreduce(own @ load))
            if own.any():
                load = load.copy()
                np.add.at(load, links.dofs[:, 0], np.vecdot(links.halves, own[links.dofs[:, 1:]]))
            u = self.system.solve(load, tolerance, energy)
            _core.pull_links(*links, u)
            u += own
        return u if self._index is None else u[self._index]

    def close(self) -> None:
        """Free the PETSc objects."""
        if (system := vars(self).pop("system", None)) is not None:
            system.close()


class _Links(NamedTuple):
    """The links of two-point volumes that are eliminated, which leaves a quarter of the unknowns.

    Attributes:
        dofs: Rows of a centre and some of its links.
        halves: Their half-transmissibilities.
        inverse: (n,) one over their sum at the eliminated links; else zero.
    """

    dofs: np.ndarray
    halves: np.ndarray
    inverse: np.ndarray


def anchored(mesh: Mesh, held: np.ndarray) -> np.ndarray:
    """A mask of points, and one more in each piece of the mesh that has none. Collective."""
    comm, ids = mesh.comm, mesh.point_ids
    if mesh.is_full_box():
        piece = np.broadcast_to(comm.allreduce(ids.min(initial=2**62), MPI.MIN), len(ids))
    else:
        piece = point_pieces(mesh)[1]
    tied = np.concatenate(comm.allgather(np.unique(piece[held])))
    first = np.flatnonzero(piece == ids)
    held = held.copy()
    held[first[~np.isin(ids[first], tied)]] = True
    return held
