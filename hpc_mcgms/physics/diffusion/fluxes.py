"""What flows in a steady solution: through the boundaries, and from cell to cell."""

from collections.abc import Callable, Mapping

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.case.elliptic import Boundary, Query
from hpc_mcgms.mesh.mesh import Cells
from hpc_mcgms.physics.diffusion import loads
from hpc_mcgms.physics.diffusion.forms import Forms
from hpc_mcgms.physics.diffusion.problem import EllipticProblem

BALANCED = 1e-12
"""The share of the throughput that a cell may gain or lose."""

ROUNDS = 4
"""Each correction gains up to eight digits, so the last ones only meet round-off."""


class Flow:
    """The fluxes of a multiscale solution. Creation is collective.

    Those of volumes are ``balanced``. Elements keep their own, and find each boundary's total by
    testing the residual with a multiscale solution that is 1 there. Its error is then the product
    of two energy errors, where that of the nearest cells' gradients grows with the contrast.

    Attributes:
        forces: For some cells, (m, k) a(u, v) in each.
        through: The total through each boundary that the query names, positive inwards.
    """

    def __init__(self, problem: EllipticProblem, query: Query, u: np.ndarray) -> None:
        forms, boundary, load = (
            problem.forms,
            problem.resolve(query)[1],
            problem.fine_data(query)[1],
        )
        self.forces: Callable[[Cells], np.ndarray] = lambda cells: forms.forces(u, cells)
        if forms.name == "volumes":
            forces = balanced(problem, load, forms.mesh.by_chunks(self.forces))
            self.forces = forces.__getitem__
            self.through = through(forms, boundary, u, _gathered(forms, forces) - load)
        else:
            self.through = through(forms, boundary, u, forms.multiply(u) - load, problem.extend)


def balanced(problem: EllipticProblem, load: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """The nearest fluxes of volumes that balance a load in every cell, in place. Collective.

    Corrections go to the fluxes and not to u, whose round-off a stiff cell would magnify.
    """
    forms, mesh, fixed, solver = problem.forms, problem.mesh, problem.fixed, problem.fine
    for _ in range(ROUNDS):
        rest = load - _gathered(forms, forces)
        gaps, own = mesh.shared.sum(rest), mesh.shared.owned
        throughput = mesh.comm.allreduce(abs(load).sum() + abs(gaps[own & fixed]).sum()) / 2
        worst = mesh.comm.allreduce(abs(gaps[~solver.held]).max(initial=0), MPI.MAX)
        if worst <= BALANCED * throughput:
            break
        tolerance = np.clip(BALANCED * throughput / worst / 10, 1e-8, 1e-2)
        correction = solver.respond(gaps * own, tolerance)
        for cells in mesh.chunks():
            forces[cells] += forms.forces(correction, cells)
    return forces


def _gathered(forms: Forms, forces: np.ndarray) -> np.ndarray:
    """(n,) this rank's part of the sum of all cells' forces."""
    load = np.zeros(forms.mesh.point_count)
    for cells in forms.mesh.chunks():
        forms.gather(load, cells, forces[cells])
    return load


def through(
    forms: Forms,
    boundary: Mapping[str, Boundary],
    u: np.ndarray,
    reactions: np.ndarray,
    extend: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> dict[str, float]:
    """The inflow through each boundary. Collective.

    Args:
        forms: The discretisation.
        boundary: The conditions.
        u: (n,) the solution.
        reactions: (n,) this rank's part of a(u, v) - f(v).
        extend: Extends values on the Dirichlet boundaries, if the reactions are not zero elsewhere.
    """
    mesh, totals, areas, facets = forms.mesh, {}, {}, loads.boundary_facets(forms.mesh, boundary)
    for name, bits in facets.items():
        flux = boundary[name].flux
        weights = forms.flux(bits, loads.function_of(1.0 if flux is None else flux, name))
        if flux is None:
            areas[name] = mesh.shared.sum(weights)
        else:
            totals[name] = mesh.comm.allreduce(weights.sum())
    if areas:  # The last boundary has what is left.
        (*names, last), whole = areas, np.sum(list(areas.values()), axis=0)
        # At a vertex between boundaries, each has what its gradient says and a share of the rest.
        nearby = {name: forms.inflows(facets[name], u) for name in areas if names}
        for name in names:
            share = areas[name] / np.where(whole > 0, whole, 1)
            moved = nearby[name].sum() - share @ sum(nearby.values())
            totals[name] = mesh.comm.allreduce(reactions @ extend(share) + moved)
        totals[last] = mesh.comm.allreduce(reactions.sum()) - sum(totals[name] for name in names)
    return {name: float(totals[name]) for name in boundary}
