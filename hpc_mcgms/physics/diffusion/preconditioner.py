"""The enriched coarse space as a two-level preconditioner of the fine matrix."""

from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.mesh.mesh import SIDES
from hpc_mcgms.parallel import SharedIndex
from hpc_mcgms.substructure.loads import condense_vector
from hpc_mcgms.substructure.response import downscale

if TYPE_CHECKING:
    from hpc_mcgms.physics.diffusion.model import EllipticModel

_UNCOUPLED = 1e-12
"""A row whose other entries add less than this share of its diagonal is a Dirichlet row."""


class Preconditioner:
    """A symmetric PETSc shell preconditioner for CG. Collective.

    Block interiors are solved exactly. On the traces it is balanced additive Schwarz: the coarse
    space, then all neighbourhoods, then the coarse space again. Dirichlet rows must have only their
    diagonal, as DOLFINx assembles them. They are the model's, and perhaps some single points more.
    """

    def __init__(self, model: "EllipticModel", ids: np.ndarray) -> None:
        """Take the global vertex id of each of this rank's rows of the fine matrix."""
        self._model = model
        self._multiscale, mesh = model.multiscale, model.mesh
        known = np.union1d(ids, mesh.point_ids)
        self._copies, self._size = SharedIndex(model.comm, known), len(known)
        self._rows, self._vertices = (
            np.searchsorted(known, part) for part in (ids, mesh.point_ids)
        )
        self._owned = mesh.shared.owned
        self._inverse = np.zeros(len(ids))
        self._multiscale.space("enriched")

    def attach(self, ksp: Any) -> None:
        """Make this a solver's preconditioner. Its matrix is checked now if it is assembled."""
        A = ksp.getOperators()[1]
        if A.getType() and A.assembled:
            self.setUp(ksp.pc)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self)

    def setUp(self, pc: Any) -> None:  # noqa: N802
        """PETSc's callback for a new matrix, whose Dirichlet rows it finds.

        Raises:
            InputError: They are not those of the model.
        """
        A = pc.getOperators()[1]
        x, y = A.createVecs()
        ratios = []
        for probe in np.random.default_rng(0).uniform(1, 2, (2, len(self._rows))):
            x.array = probe
            A.mult(x, y)
            ratios.append(y.array_r / probe)
        x.destroy()
        y.destroy()
        diagonal = ratios[0]
        fixed = abs(ratios[1] - diagonal) < _UNCOUPLED * abs(diagonal)
        self._require_same(self._carry(fixed, self._rows, self._vertices) > 0)
        self._inverse = 1 / np.where(fixed, diagonal, np.inf)

    def _require_same(self, fixed: np.ndarray) -> None:
        """Refuse (n,) Dirichlet points that lack some of the model's, or add a whole facet."""
        model = self._model
        mesh = model.mesh
        extra = fixed & ~model.fixed
        corners = mesh.facet_vertices(*mesh.facets(mesh.exterior))
        adds_facet = model.comm.allreduce(bool(extra[corners].all(axis=1).any()), op=MPI.LOR)
        faults = {"in the model but not in the matrix": model.fixed & ~fixed}
        faults["in the matrix but not in the model"] = extra & adds_facet
        for how, points in faults.items():
            if count := model.comm.allreduce(int((points & self._owned).sum())):
                x = mesh.coordinates(np.flatnonzero(points))
                first = min(model.comm.allreduce(sorted(x.tolist())[:1]))
                raise InputError(
                    f"The matrix has other Dirichlet conditions than the model: {count:,} "
                    f"vertices, such as ({', '.join(f'{c:.6g}' for c in first)}), are fixed {how}. "
                    "Assemble the matrix with its bcs, and give the case's boundary table the "
                    f"same boundaries, by facet_tags or as {', '.join(SIDES[mesh.dim])} or all."
                )

    def apply(self, _: Any, b: Any, x: Any) -> None:
        """PETSc's callback for a residual."""
        multiscale, condensation = self._multiscale, self._multiscale.condensation
        fixed = self._inverse != 0
        weights = self._anchors(fixed)
        free = np.where(fixed, 0, b.array_r)
        if weights is not None:
            free -= weights * self._model.comm.allreduce(free.sum())
        vector = self._carry(free, self._rows, self._vertices) * self._owned
        load, skeleton = condense_vector(condensation, vector), multiscale.skeleton
        first = multiscale.corrections(skeleton.zeros(), load.trace)
        first.project()
        trace = first.x + first.response()
        last = multiscale.corrections(trace, load.trace - skeleton.multiply(trace))
        last.project()
        u = downscale(condensation, last.x, load.interior)
        u = self._carry(u * self._owned, self._vertices, self._rows)
        if weights is not None:
            u -= self._model.comm.allreduce(weights @ u)
        x.array = np.where(fixed, self._inverse * b.array_r, u)

    def _anchors(self, fixed: np.ndarray) -> np.ndarray | None:
        """Where the model leaves a constant free, the weights of the rows whose mean is zero.

        These are the matrix's fixed rows, if it has any. They also take up a load's imbalance.
        """
        if not self._model.medium.floating:
            return None
        count, total = self._model.comm.allreduce(np.array([fixed.sum(), len(fixed)]))
        return fixed / count if count else np.full(len(fixed), 1 / total)

    def _carry(self, values: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        both = np.zeros(self._size)
        both[source] = values
        return self._copies.sum(both)[target]
