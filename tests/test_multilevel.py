import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve

from hpc_mcgms.errors import SolverError
from hpc_mcgms.examples.media import blobs
from hpc_mcgms.linalg.definite import Definite, Stored
from hpc_mcgms.linalg.sparse import Sum
from hpc_mcgms.parallel import SharedIndex

EDGE = np.array([[[1.0, -1.0], [-1.0, 1.0]]])


def network(kappa):
    """Two-point fluxes between cells, of which the first plane is held."""
    index, k = np.arange(kappa.size).reshape(kappa.shape), kappa.ravel()
    pairs = [
        np.stack([index.take(range(n - 1), a), index.take(range(1, n), a)], -1).reshape(-1, 2)
        for a, n in enumerate(kappa.shape)
    ]
    pairs = np.concatenate(pairs)
    held = np.arange(kappa.size) < index[0].size
    return held, pairs, 1 / (1 / k[pairs]).sum(axis=1)


def solver(held, pairs, t, matrix=EDGE):
    alone = SharedIndex(MPI.COMM_SELF, np.arange(len(held)))
    return Definite(alone, Stored(alone, held, Sum(pairs, matrix, t)))


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
def test_the_true_error_is_near_the_tolerance(tolerance):
    held, pairs, t = network(np.random.default_rng(0).lognormal(0, 3, (80, 80)))
    entries = (
        (t[:, None, None] * EDGE).ravel(),
        (pairs.repeat(2, 1).ravel(), np.tile(pairs, 2).ravel()),
    )
    A = coo_array(entries).tocsr()[~held][:, ~held]
    exact = spsolve(A, np.ones(A.shape[0]))
    gap = solver(held, pairs, t).solve(np.ones(len(held)), tolerance)[~held] - exact
    assert tolerance / 30 < np.sqrt(gap @ A @ gap / exact.sum()) < tolerance


def test_iterations_barely_depend_on_contrast_and_size():
    counts = []
    for n, contrast in ((16, 1e2), (16, 1e8), (48, 1e2), (48, 1e8)):
        system = solver(*network(blobs((n, n, n), contrast, seed=0)))
        system.solve(np.ones(n**3), 1e-6)
        counts.append(system.iterations)
    assert max(counts) <= min(1.5 * min(counts), 15)


def test_a_matrix_with_no_attraction_is_only_relaxed():
    held, pairs, t = network(np.ones((30, 30)))
    x = solver(held, pairs, t, abs(EDGE) + np.eye(2)).solve(np.ones(len(held)), 1e-10)
    assert x.reshape(30, 30)[15, 15] == pytest.approx(1 / 6)


def test_a_matrix_that_is_not_positive_is_an_error():
    held, pairs, t = network(np.ones((30, 30)))
    with pytest.raises(SolverError, match="did not converge"):
        solver(held, pairs, t, EDGE - 0.4 * np.eye(2)).solve(np.ones(len(held)), 1e-6)
