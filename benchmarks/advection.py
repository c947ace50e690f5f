"""The conservative transport alone: a slotted disc after a turn, and a vortex run back.

    python benchmarks/advection.py

The error is the misplaced area over the shape's own. The width is the area of the mixed cells over
the length of the outline, in pixels.
"""

from collections.abc import Callable
from contextlib import closing

import numpy as np
from mpi4py import MPI

from hpc_mcgms import load_case
from hpc_mcgms.io.case.common import MeshSection
from hpc_mcgms.io.case.twophase import Boundary
from hpc_mcgms.io.media.load import load_mesh
from hpc_mcgms.mesh.neighbours import Neighbours
from hpc_mcgms.physics.stokes.flow import Flow
from hpc_mcgms.physics.stokes.problem import Conditions, Stokes
from hpc_mcgms.transport.volume_of_fluid import VolumeOfFluid

Field = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _disc(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.hypot(x - 0.5, y - 0.75) < 0.15


def _slotted(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return _disc(x, y) & ((abs(x - 0.5) > 0.025) | (y > 0.85))


def _rotation(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.dstack([0.5 - y, x - 0.5])


def _vortex(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    x, y = np.pi * x, np.pi * y
    return np.dstack([-(np.sin(x) ** 2) * np.sin(2 * y), np.sin(y) ** 2 * np.sin(2 * x)])


CASES: dict[str, tuple[Field, float, Field, list[float]]] = {
    "slotted disc": (_slotted, 1.44, _rotation, [2 * np.pi]),
    "vortex": (_disc, 0.3 * np.pi, _vortex, [1.0, -1.0]),
}
"""The shape, the length of its outline, the velocity, and the times that it is followed for."""


def measure(name: str, n: int, comm: MPI.Comm = MPI.COMM_SELF) -> dict[str, float]:
    """The error, the width and the relative change of volume on n x n pixels."""
    shape, outline, velocity, times = CASES[name]
    mesh = load_mesh(MeshSection(size=[1.0, 1.0], cells=[n, n]), comm, simplices=True)
    stokes = Stokes(mesh, Conditions(0.0, {"all": Boundary(pressure=0.0)}))
    samples = np.random.default_rng(0).dirichlet(np.ones(3), 300)
    start = shape(*np.moveaxis(samples @ stokes.nodes[:, :3], 2, 0)).mean(axis=1)
    tables = {"fluids": {"viscosity": [1, 1]}, "boundary": {}, "time": {"steps": 1}}
    case = load_case({"problem": "two-phase"} | tables, comm)
    with closing(VolumeOfFluid(stokes, Neighbours(mesh), case, {"shares": start})) as transport:
        for time in times:
            flow = Flow(np.sign(time) * velocity(*np.moveaxis(stokes.nodes, 2, 0)), np.zeros(0))
            transport.advance(flow, abs(time), np.zeros(0), 0, lambda _: False)
        end = transport.shares
    terms = start, end, abs(end - start), abs(end - 0.5) < 0.49
    before, after, misplaced, mixed = comm.allreduce(np.array(terms) @ stokes.area)
    return {"error": misplaced / before, "width": mixed / outline * n, "gain": after / before - 1}


if __name__ == "__main__":
    for name in CASES:
        for n in (32, 64, 128):
            print(name, n, *(f"{key} {value:.3g}" for key, value in measure(name, n).items()))
