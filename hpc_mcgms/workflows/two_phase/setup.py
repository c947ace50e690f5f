"""From a two-phase case to its flow problem, its coarse grid and its initial state."""

from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.twophase import TwoPhaseCase
from hpc_mcgms.io.media.load import load_cell_values, load_mesh
from hpc_mcgms.io.media.unstructured import split_quadrilaterals
from hpc_mcgms.mesh.blocks import CoarseGrid, default_blocks, partition
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import log
from hpc_mcgms.physics.stokes import pixels
from hpc_mcgms.physics.stokes.pores import open_pores
from hpc_mcgms.physics.stokes.problem import Conditions, Stokes
from hpc_mcgms.workflows.two_phase.window import coarse_grid

FLOW_BYTES = {"fine": 12_000, "study": 21_000, "predict": 20_000}
"""For each cell of a two-phase case, by mode, without its particles."""


def flow_bytes(case: TwoPhaseCase, mesh: Mesh) -> float:
    """The memory that this rank's triangles will take."""
    particles = case.particles.per_cell * (case.transport_method == "particles")
    return mesh.cell_count * (FLOW_BYTES[case.run.mode] + 100 * particles)


def prepare_flow(
    case: TwoPhaseCase, comm: MPI.Comm, mesh: Mesh | None = None, *, parallel_cuts: bool = False
) -> tuple[Stokes, CoarseGrid, np.ndarray, dict[str, Any]]:
    """Read and check a case's input, without solving anything. Collective.

    With ``parallel_cuts`` an image is discretised as in the stored states of release 0.1.

    Returns:
        The flow problem, the coarse grid, the (m,) initial concentration, and the pores' figures.
    """
    conditions = Conditions(case.fluids.slip_length, case.boundary, case.fluids.force)
    conditions.depth, conditions.wetted = case.mesh.depth, case.fluids.surface_tension > 0
    predict = case.run.mode == "predict"
    if mesh is None:
        mesh = load_mesh(case.mesh, comm)
        if not parallel_cuts and pixels.has_staircase(mesh):
            mesh, conditions.penalty = pixels.choose_diagonals(mesh), pixels.PENALTY
        if mesh.cell_type == "quadrilateral":
            mesh = split_quadrilaterals(mesh)
    mesh, pores = open_pores(mesh, conditions)
    for name, bits in mesh.conditions(case.boundary).items():
        if name.lower() != "all" and not comm.allreduce(bool(bits.any()), op=MPI.LOR):
            log.warning(
                "No facet of the pores has the condition boundary.%s, so it is not used.", name
            )
    front, (left, right) = case.time.start_at_front, mesh.bounds[:, 0]
    if front is not None and not left <= front <= right:
        raise InputError(
            f"time.start_at_front = {front} is outside the mesh. Choose an x between {left:g} "
            f"and {right:g}."
        )
    if predict and case.target.x is not None:
        log.info("A prediction covers the whole domain, so target.x is not used.")
    grid = coarse_grid(mesh, None if predict else case.target.x, case.coarse.blocks, not predict)
    cells = comm.allreduce(len(mesh.cells))
    tiles = CoarseGrid.uniform(mesh.bounds, default_blocks(mesh.bounds, cells))
    mesh = partition(mesh, grid if predict else tiles)
    pores["mesh_hash"] = mesh.fingerprint()
    return Stokes(mesh, conditions), grid, _initial(case, mesh), pores


def _initial(case: TwoPhaseCase, mesh: Mesh) -> np.ndarray:
    c = np.asarray(load_cell_values(case.initial, mesh, "initial"), float)
    if mesh.comm.allreduce(c.ndim != 1 or not ((c >= 0) & (c <= 1)).all(), op=MPI.LOR):
        raise InputError(
            "initial must give each cell one concentration between 0 and 1: below 0.5 is phase 1, "
            "and the rest is phase 2."
        )
    return c
