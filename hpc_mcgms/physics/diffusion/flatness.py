"""How flat the cells are, and how slow that can make some modes of the multilevel cycle.

A cell of the aspect ratio a conducts a² times better across than along, as a cube does under an
anisotropy of a². The estimate of ``linalg.stopping`` must allow for the modes that this slows.
"""

import numpy as np
from mpi4py import MPI

from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.physics.diffusion.forms import Forms
from hpc_mcgms.physics.diffusion.volumes import Volumes
from hpc_mcgms.physics.diffusion.voxels import OnVoxels

IN_CUBES = 0.5
"""The cycle's least eigenvalue is hardly ever above this, whatever the first steps suggest."""

IN_LINES = 0.04
"""However flat they are, cells that only attract their neighbours coarsen into lines. Steps of
eight cells have eight times the energy of their slope, and the levels below add to that."""

REPELLING = 4.0
"""A stored matrix with positive entries has eigenvalues down to this over the flatness, since
those entries hide from the coarsening which way the cells are strongly joined."""

SIMPLEX = 4.0
"""Sound simplices, such as the six of a cube, are up to this much further from a right corner."""


def flatness(mesh: Mesh) -> float:
    """That of the flattest cell: 1 for a cube, and about a² / 4 for an aspect ratio a. Collective.

    It is (‖J‖ ‖J⁻¹‖ / d)² in the Frobenius norm, where J holds the edges at a cell's first vertex,
    with each axis divided by its √κ. A simplex counts ``SIMPLEX`` times less.
    """
    kappa = mesh.cell_data["kappa"]
    is_simplex = mesh.cell_type in ("triangle", "tetrahedron")
    ends = 1 + np.arange(mesh.dim) if is_simplex else 2 ** np.arange(mesh.dim)
    greatest = 1.0
    for cells in mesh.chunks():
        roots = np.sqrt(kappa[cells]) if kappa.ndim > 1 else np.ones((1, mesh.dim))
        if mesh.lattice:
            squares = (np.ptp(mesh.bounds, axis=0) / mesh.lattice / roots) ** 2
            products = squares.sum(axis=1) * (1 / squares).sum(axis=1)
        else:
            x = mesh.corners(cells)
            products = np.linalg.cond((x[:, ends] - x[:, :1]) / roots[:, None], "fro") ** 2
        greatest = max(greatest, products.max() / mesh.dim**2 / (SIMPLEX if is_simplex else 1))
    return float(mesh.comm.allreduce(greatest, MPI.MAX))


def slowest_mode(forms: Forms, flattest: float) -> float:
    """The least eigenvalue of the cycle times the matrix to expect, for cells of some flatness."""
    slowest = max(IN_CUBES / flattest, IN_LINES)
    if isinstance(forms, OnVoxels) or (isinstance(forms, Volumes) and forms.two_point):
        return slowest
    return min(slowest, REPELLING / flattest)
