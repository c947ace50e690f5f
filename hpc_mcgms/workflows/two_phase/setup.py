"""From a two-phase case to its flow problem, its coarse grid and its initial state."""

from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.twophase import TwoPhaseCase
from hpc_mcgms.io.media.load import load_cell_values, load_pores
from hpc_mcgms.io.media.unstructured import split_quadrilaterals
from hpc_mcgms.io.media.voxels import solving_with
from hpc_mcgms.mesh.blocks import CoarseGrid, default_blocks, partition
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.mesh.voxels import Voxels
from hpc_mcgms.parallel import log
from hpc_mcgms.parallel.memory import require_memory
from hpc_mcgms.physics.stokes import pixels
from hpc_mcgms.physics.stokes.pores import open_pores
from hpc_mcgms.physics.stokes.problem import Conditions, Stokes
from hpc_mcgms.workflows.two_phase.window import coarse_grid

FLOW_BYTES = {"fine": 12_000, "study": 21_000, "predict": 20_000}
"""For each cell of a two-phase case, by mode, without its particles."""


SETUP_BYTES = 2_500
"""For each cell, until the flow problem has been assembled."""

_LEANER = "use fewer cells"


def flow_bytes(case: TwoPhaseCase, mesh: Mesh) -> float:
    """The memory that this rank's triangles will take."""
    return mesh.cell_count * _triangle_bytes(case)


def _triangle_bytes(case: TwoPhaseCase) -> float:
    particles = case.particles.per_cell * (case.transport_method == "particles")
    return FLOW_BYTES[case.run.mode] + 100 * particles


def prepare_flow(
    case: TwoPhaseCase,
    comm: MPI.Comm,
    mesh: Mesh | None = None,
    *,
    parallel_cuts: bool = False,
    floods: int = 0,
) -> tuple[Stokes, CoarseGrid, np.ndarray, dict[str, Any]]:
    """Read and check a case's input, without solving anything. Collective.

    Args:
        case: The case.
        comm: The ranks.
        mesh: A mesh to use in place of the case's.
        parallel_cuts: Discretise an image as in the stored states of release 0.1.
        floods: How many will run at once. The case is refused if they would not fit the memory.

    Returns:
        The flow problem, the coarse grid, the (m,) initial concentration, and the pores' figures.
    """
    conditions = Conditions(case.fluids.slip_length, case.boundary, case.fluids.force)
    conditions.depth, conditions.wetted = case.mesh.depth, case.fluids.surface_tension > 0
    predict = case.run.mode == "predict"
    if mesh is None:
        mesh = _load(case, comm)
        if not parallel_cuts and pixels.has_staircase(mesh):
            mesh, conditions.penalty = pixels.choose_diagonals(mesh), pixels.PENALTY
        if mesh.cell_type == "quadrilateral":
            mesh = split_quadrilaterals(mesh)
    mesh, pores = open_pores(mesh, conditions)
    cells = comm.allreduce(mesh.cell_count)
    require_memory(comm, floods * _triangle_bytes(case) * cells / comm.size, _LEANER)
    _warn_of_unused(conditions, mesh)
    front, (left, right) = case.time.start_at_front, mesh.bounds[:, 0]
    if front is not None and not left <= front <= right:
        raise InputError(
            f"time.start_at_front = {front} is outside the mesh. Choose an x between {left:g} "
            f"and {right:g}."
        )
    if predict and case.target.x is not None:
        log.info("A prediction covers the whole domain, so target.x is not used.")
    grid = coarse_grid(mesh, None if predict else case.target.x, case.coarse.blocks, not predict)
    tiles = CoarseGrid.uniform(mesh.bounds, default_blocks(mesh.bounds, cells))
    mesh = partition(mesh, grid if predict else tiles)
    pores["mesh_hash"] = mesh.fingerprint()
    return Stokes(mesh, conditions), grid, _initial(case, mesh), pores


def _load(case: TwoPhaseCase, comm: MPI.Comm) -> Mesh:
    """The case's mesh, unless even its set-up would not fit. Sealed pores may yet be dropped."""
    with solving_with(2 * _triangle_bytes(case)):
        mesh = load_pores(case.mesh, comm)
    if mesh.dim != 2:  # It is refused as it stands.
        return mesh
    triangles = comm.allreduce(mesh.cell_count) * (1 if mesh.cell_type == "triangle" else 2)
    own = SETUP_BYTES * triangles / comm.size
    require_memory(comm, own, _LEANER, _triangle_bytes(case) * triangles)
    return mesh.stored() if isinstance(mesh, Voxels) else mesh


def _warn_of_unused(conditions: Conditions, mesh: Mesh) -> None:
    """Name each condition and each contact angle that has no effect. Collective."""
    owners = conditions.owners(mesh).ravel()
    counts = np.bincount(owners[owners >= 0], minlength=len(conditions.boundaries))
    for (name, boundary), count in zip(
        conditions.boundaries.items(), mesh.comm.allreduce(counts), strict=True
    ):
        has_angle = boundary.contact_angle is not None
        if not count and (has_angle or name.lower() != "all"):
            log.warning(
                "No facet of the pores has the condition boundary.%s, so it is not used%s. Its "
                "facets must lie on the pores' outline, and have no other condition that wins.",
                *(name, ", nor is its contact_angle" * has_angle),
            )
        elif has_angle and not conditions.wetted:
            log.warning(
                "boundary.%s.contact_angle is not used, since there is no fluids.surface_tension.",
                name,
            )


def _initial(case: TwoPhaseCase, mesh: Mesh) -> np.ndarray:
    c = np.asarray(load_cell_values(case.initial, mesh, "initial"), float)
    if mesh.comm.allreduce(c.ndim != 1 or not ((c >= 0) & (c <= 1)).all(), op=MPI.LOR):
        raise InputError(
            "initial must give each cell one concentration between 0 and 1: below 0.5 is phase 1, "
            "and the rest is phase 2."
        )
    return c
