"""Fine solutions with the matrix of a time step's stages, K = A + M / (γ Δt)."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from hpc_mcgms.linalg.multigrid import Multigrid
from hpc_mcgms.parallel import Timers
from hpc_mcgms.physics.diffusion.transient import Evolution
from hpc_mcgms.substructure.iterative import assemble
from hpc_mcgms.substructure.loads import condense_vector
from hpc_mcgms.substructure.multiscale import Multiscale
from hpc_mcgms.substructure.response import downscale

Solve = Callable[[np.ndarray], np.ndarray]
"""From this rank's (n,) part of a load to K⁻¹ of it, with zero Dirichlet data. Collective."""

ACCURACY = 1e-9
"""A solve's relative error by K. It stays while u decays, and u's energy can be a small part of
its norm by K, so it lies far below any tolerance."""

THRESHOLD = 0.01
"""The least μ of an eigenfunction. It is low, since dozens of solves share the coarse space."""

MOST_CORRECTIONS = 40
"""A correction gains over half a digit; more than this means that round-off rules."""


@contextmanager
def stage_solver(data: Evolution) -> Iterator[Solve]:
    """Yield a solver. Collective.

    The model's own blocks are condensed for A or for A + M / T, which precondition K badly when the
    steps are short. So the blocks are condensed once more, for as long as the context lasts.
    """
    model, blocks = data.model, data.model.blocks
    reaction, model.forms.reaction = model.forms.reaction, data.weight * data.storage
    try:
        if model.condensation.explicit:
            family, kind = model.multiscale.family, model.subdomains
            method = model.case.basis.coarse_solver
            multiscale = Multiscale(blocks, kind, family, Timers(), THRESHOLD, coarse_solver=method)
            yield partial(_by_corrections, multiscale)
            multiscale.close()  # Not after a failure, when the other ranks may not be here.
        else:
            mesh, what = blocks.mesh, "solver of the whole domain"
            K = assemble(mesh.cells, model.forms.stiffness(slice(None)), len(mesh.points))
            multigrid = Multigrid(mesh.shared, K, blocks.dirichlet, "global_", what)
            yield multigrid.solve
            multigrid.close()
    finally:
        model.forms.reaction = reaction


def _by_corrections(multiscale: Multiscale, vector: np.ndarray) -> np.ndarray:
    load = condense_vector(multiscale.condensation, vector)
    corrections = multiscale.corrections(multiscale.skeleton.zeros(), load.trace)
    energy = abs(corrections.project())
    for _ in range(MOST_CORRECTIONS):
        gain = corrections.advance(corrections.response())
        energy += gain
        if gain <= ACCURACY**2 * energy:
            break
    return downscale(multiscale.condensation, corrections.x, load.interior)
