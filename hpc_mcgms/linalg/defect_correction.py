"""Mend a solution that round-off in an assembled matrix has spoilt.

At high contrast, the weak cells' share of a stiff row is lost when the row is summed. A product
that is formed cell by cell, from differences, loses nothing. Iterative refinement takes its
residuals from that product, and its corrections from the spoilt matrix. The corrections are made
conjugate, as in Notay's flexible conjugate gradients, so that a poor solver will do.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

MOST_CORRECTIONS = 20
"""At a contrast of 1e12 each gains two digits or more, and at 1e15 about half of one."""

Map = Callable[[np.ndarray], np.ndarray]


def corrected(
    comm: MPI.Comm, multiply: Map, respond: Map, load: np.ndarray, u: np.ndarray, accuracy: float
) -> tuple[np.ndarray, float]:
    """A better solution, and its last correction's relative size in the energy norm. Collective.

    Args:
        comm: The communicator.
        multiply: From (n,) values to this rank's part of their accurate product with the matrix.
        respond: From this rank's part of a load to about its solution, with zero Dirichlet data.
        load: (n,) this rank's part of the right-hand side.
        u: (n,) the solution so far, with the Dirichlet data.
        accuracy: The relative size of a correction that ends the iteration.
    """
    directions: list[tuple[np.ndarray, np.ndarray]] = []
    error = 0.0
    for _ in range(MOST_CORRECTIONS):
        forces = multiply(u)
        residual = load - forces
        direction = respond(residual)
        for earlier, image in directions:
            direction = direction - earlier * comm.allreduce(image @ direction)
        image = multiply(direction)
        products = np.array([image @ direction, residual @ direction, forces @ u])
        square, work, energy = comm.allreduce(products)
        if not (square > 0 and energy > 0):
            break
        u = u + work / square * direction
        error = float(abs(work) / np.sqrt(square * energy))
        if error <= accuracy:
            break
        directions.append((direction / np.sqrt(square), image / np.sqrt(square)))
    return u, error
