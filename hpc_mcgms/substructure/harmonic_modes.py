"""The harmonic functions of a patch that are dearest to cut off.

With S the patch's matrix under a zero boundary condition and Ŝ the one under a natural condition,
Ŝ⁻¹ - S⁻¹ maps a load to a harmonic function v. The modes are the χv of greatest ratio
μ = a(χv, χv) / a(v, v), as in the multiscale spectral GFEM, so a solution's local error is about √μ
of the first one left out.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from hpc_mcgms.linalg.frontal import Factor
from hpc_mcgms.substructure.patch import Pattern

PROBES = 8
"""The subspace that the modes are first sought in. It doubles while it is too small."""

SPARE_PROBES = 2
"""The subspace is large enough once this many of its μ fall below the threshold."""


def harmonic_modes(
    pattern: Pattern,
    closed: Factor,
    respond: Callable[[np.ndarray], np.ndarray],
    chi: np.ndarray,
    threshold: float,
    width: int = PROBES,
) -> np.ndarray:
    """(inner, k) by subspace iteration, in coordinates a = Rᵀu whose length is the energy.

    Args:
        pattern: How the patch's elements are joined.
        closed: The factor of S = R Rᵀ.
        respond: Ŝ⁻¹ - S⁻¹ of (n, k) loads, which it may overwrite.
        chi: (inner,) χ.
        threshold: The least μ.
        width: The size of the first subspace.
    """
    inner = pattern.inner
    if len(inner) == 0:
        return np.zeros((0, 0))
    chi = pattern.padded(chi[:, None])

    def harmonic(a: np.ndarray) -> np.ndarray:
        return respond(closed.root(pattern.padded(a)) * chi) * chi

    while True:
        width = min(width, len(inner))
        sample = closed.root_transposed(harmonic(_probes(len(inner), width)))
        Q = np.linalg.qr(sample[inner])[0]
        functions = harmonic(Q)
        mu, vectors = np.linalg.eigh(Q.T @ closed.root_transposed(functions.copy())[inner])
        keep = mu > threshold
        if keep.sum() <= width - SPARE_PROBES or width == len(inner):
            return functions[inner] @ (vectors[:, keep] / mu[keep])
        width *= 2


@lru_cache(maxsize=32)
def _probes(rows: int, columns: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((rows, columns))
