"""The given part of the skeleton: inflow boundaries, and the cuts of a target domain."""

import numpy as np
from mpi4py import MPI

from hpc_mcgms.twophase.multiscale.coarse import CoarseSpace
from hpc_mcgms.twophase.multiscale.condensation import Condensation
from hpc_mcgms.twophase.multiscale.skeleton import Skeleton
from hpc_mcgms.twophase.stokes import FACET_NODES


def given_trace(condensation: Condensation, velocity: np.ndarray, leaky: bool) -> np.ndarray:
    """The skeleton vector of the boundary data, and zero elsewhere. Collective.

    Args:
        condensation: The condensed pieces.
        velocity: (m, 6, 2) a velocity that has the data.
        leaky: Include what the mass equations of a cut's vertices hand to the cells beyond it.
    """
    skeleton = condensation.skeleton
    x, on = np.zeros(len(skeleton.ids)), skeleton.velocity >= 0
    x[skeleton.velocity[on]] = velocity[on]
    if leaky:
        _set_leaks(skeleton, velocity, x)
    x[~skeleton.given] = 0
    return _balanced(condensation, x) if skeleton.floating.any() else x


def given_averages(space: CoarseSpace, x: np.ndarray) -> np.ndarray:
    """The coarse vector with a skeleton vector's averages on the ports, and its given corners."""
    skeleton, coarse = space.skeleton, np.zeros(space.starts[-1])
    for group in np.flatnonzero(skeleton.given[skeleton.starts[:-1]]).tolist():
        if group in skeleton.edges:
            values = space.basis.functions[group].averages[:-1] @ x[skeleton.edges[group].closure]
        else:
            values = x[skeleton.starts[group] : skeleton.starts[group + 1]]
        coarse[space.starts[group] : space.starts[group + 1]] = values
    return coarse


def _set_leaks(skeleton: Skeleton, velocity: np.ndarray, x: np.ndarray) -> None:
    stokes, (cell, facet) = skeleton.stokes, np.nonzero(skeleton.cut)
    names = skeleton.piece[:, None] * len(stokes.mesh.points) + stokes.mesh.cells
    ends = names[cell[:, None], FACET_NODES[facet, :2]]
    wanted, end = np.unique(ends.ravel(), return_inverse=True)
    near, vertex = np.nonzero(np.isin(names, wanted))
    terms = (stokes.divergence[near, vertex] * velocity[near].reshape(-1, 12)).sum(axis=1)
    defect = np.bincount(wanted.searchsorted(names[near, vertex]), terms, len(wanted))
    width = np.bincount(end, np.linalg.norm(stokes.normals[cell, facet], axis=1).repeat(2) / 2)
    x[skeleton.leaks[cell, facet].ravel()] = -defect[end] / width[end]


def _balanced(condensation: Condensation, x: np.ndarray) -> np.ndarray:
    """Scale inflow and outflow to their mean, in each part of the domain that has no opening."""
    skeleton = condensation.skeleton
    weight, part = np.zeros(len(x)), np.zeros(len(x), int)
    for k, piece in skeleton.pieces.items():
        weight[piece.trace] -= condensation.pieces[k].schur[piece.pressure]
        part[piece.trace] = skeleton.component[k]
    weight = skeleton.shared.sum(weight)
    greatest = skeleton.comm.allreduce(abs(weight).max(initial=0.0), op=MPI.MAX)
    weight[abs(weight) < 1e-7 * greatest] = 0  # A tangential velocity's is round-off.
    flux = weight * x * skeleton.floating[part]
    owned, parts = skeleton.shared.owned, len(skeleton.floating)
    sums = [np.bincount(part[owned], q[owned], parts) for q in (flux, abs(flux))]
    net, gross = skeleton.comm.allreduce(np.array(sums, float))
    excess = np.divide(net, gross, out=np.zeros(parts), where=gross > 0)
    return x * (1 - excess[part] * np.sign(flux))
