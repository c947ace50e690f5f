"""The public face of an elliptic model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case import load_case
from hpc_mcgms.io.case.common import CellValues
from hpc_mcgms.io.case.elliptic import EllipticCase, Query
from hpc_mcgms.io.case.loading import validate
from hpc_mcgms.io.media.load import load_kappa, users_mesh
from hpc_mcgms.physics.diffusion.model import EllipticModel
from hpc_mcgms.physics.diffusion.preconditioner import Preconditioner
from hpc_mcgms.physics.diffusion.solution import Solution


class Model:
    """The multiscale basis of one medium: build it once, and ask it many times.

    Creation and all methods are collective. Use it in a ``with`` statement, or call ``close``.
    """

    def __init__(
        self,
        case: str | Path | Mapping[str, Any] | EllipticCase,
        comm: MPI.Comm,
        *,
        mesh: Any = None,
        cell_tags: Any = None,
        facet_tags: Any = None,
        update: bool = False,
    ) -> None:
        """Build the basis, or read the one that the case names as ``basis.file``.

        Args:
            case: An elliptic case file, its content as nested dictionaries, or a loaded case.
            comm: The ranks to run on.
            mesh: A DOLFINx mesh on ``comm``, in place of the case's ``mesh`` table.
            cell_tags: Its regions, as DOLFINx mesh tags.
            facet_tags: Its boundaries, as DOLFINx mesh tags.
            update: Where kappa differs from that of ``basis.file``, rebuild instead of refusing.
        """
        checked = load_case(case, comm)
        mesh = users_mesh(mesh, cell_tags, facet_tags)
        self._model = EllipticModel(checked, comm, mesh, general=True, update=update)
        self._model.multiscale.space(self._model.space)

    @property
    def continua(self) -> list[str]:
        """The names of the continua, in the order of ``Solution.upscaled``."""
        return list(self._model.continua.names)

    def solve(
        self,
        source: Mapping[str, Any] | None = None,
        boundary: Mapping[str, Any] | None = None,
        *,
        enrich: bool = False,
    ) -> Solution:
        """Solve for other sources or boundary values.

        Args:
            source: A table like the case's ``source``, which it replaces.
            boundary: A table like the case's ``boundary``, with the same Dirichlet boundaries.
            enrich: Estimate the error, and add to the basis until it is within the tolerance.
                Otherwise the basis stays as it is, and answers are linear in the data.
        """
        query = validate(Query, {"source": source, "boundary": boundary})
        return self._model.adapt(query) if enrich else self._model.solve(query)

    def update(self, kappa: np.ndarray | Mapping[str, Any]) -> int:
        """Change kappa, and return the number of blocks that have to be rebuilt.

        Args:
            kappa: An array like the case's ``coefficient.array``, or a whole ``coefficient`` table.
        """
        table = kappa if isinstance(kappa, Mapping) else {"array": kappa}
        self._model.update(load_kappa(validate(CellValues, table), self._model.mesh.geometry))
        return self._model.rebuilt

    def save(self, path: str | Path) -> None:
        """Write the basis to an HDF5 file, for a case's ``basis.file`` on any number of ranks."""
        self._model.save(Path(path))

    def precondition(self, ksp: Any, V: Any) -> None:
        """Make the coarse space the two-level preconditioner of a PETSc solver, such as CG.

        Args:
            ksp: The solver. Its matrix is DOLFINx's, with the case's kappa and Dirichlet
                boundaries. It may fix some single points besides.
            V: The matrix's space: linear Lagrange, on the DOLFINx mesh that the model was given.

        Raises:
            InputError: The matrix's Dirichlet boundaries are not the model's. For a matrix that is
                assembled later, the solve fails with this cause.
        """
        from hpc_mcgms.mesh.fenics import vertex_ids

        if self._model.forms.name != "elements":
            raise InputError('A preconditioner for DOLFINx needs discretisation = "elements".')
        if (
            self._model.comm.allreduce(int(self._model.mesh.shared.owned.sum()))
            != V.dofmap.index_map.size_global
        ):
            raise InputError(
                "The space has other vertices than the model. Give the model the space's mesh, "
                "without pores that are cut off from every Dirichlet boundary."
            )
        Preconditioner(self._model, vertex_ids(V)[: V.dofmap.index_map.size_local]).attach(ksp)

    def close(self) -> None:
        """Free the PETSc objects."""
        self._model.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        self._model.__exit__(*failure)
