"""Small scans, and what loading them says."""

import numpy as np
from mpi4py import MPI
from scipy import ndimage

from hpc_mcgms.io.case import load_case
from hpc_mcgms.workflows.one_fluid.setup import load


def rock(shape, porosity=0.3, seed=0, grain=1.5):
    """The pores of a smoothed random field."""
    field = ndimage.gaussian_filter(np.random.RandomState(seed).randn(*shape), grain)
    return field < np.quantile(field, porosity)


def around(shape, radius=0.9, squeeze=1.0, shift=0.0):
    """The voxels outside a cylinder along the first axis, or a disc, in half-widths of the box."""
    y, x = ((2 * np.arange(n) + 1) / n - 1 for n in shape[-2:])
    return np.broadcast_to(np.hypot.outer(squeeze * y, x - shift) > radius, shape)


def pores(comm=MPI.COMM_SELF, **mesh):
    """The mesh of a Stokes case."""
    return load(load_case({"problem": "stokes", "mesh": mesh}, comm), comm)


def mask(mesh):
    """The cells of a mesh on one rank, as [z, y, x]."""
    return np.isin(np.arange(np.prod(mesh.lattice)), mesh.cell_ids).reshape(mesh.lattice[::-1])
