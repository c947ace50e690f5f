"""From a Stokes case to its pores, its blocks, its units and its cost."""

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import METRES
from hpc_mcgms.io.case.stokes import StokesCase
from hpc_mcgms.io.media.load import load_pores
from hpc_mcgms.io.media.scan_checks import check_scan
from hpc_mcgms.io.media.voxels import solving_with
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.mesh.voxels import Voxels
from hpc_mcgms.parallel import log
from hpc_mcgms.physics.one_fluid.permeameter import is_image, pores_of
from hpc_mcgms.physics.one_fluid.sample import cell_size, divided
from hpc_mcgms.physics.one_fluid.voxels import spread

MILLIDARCY = 9.869233e-16
"""In square metres."""

PORE_BYTES, USUAL_POROSITY = 800, 0.2
CELL_BYTES = {"triangle": 6e3, "quadrilateral": 12e3, "tetrahedron": 2e4, "hexahedron": 1.2e5}
"""What a flow takes for each pore voxel, and for each cell of a mesh."""

EFFORT, DIGITS = 1.6e9, (3, 16)
"""By default a flow's bytes times the digits of its tolerance are this, which takes seconds."""

TAKEN, NARROWEST, WIDE = 2.2, 3, 40
"""Ragged walls lower a block's permeability by up to about so many cells over its width. It must
be so many cells wide, and with so many that matters little."""

HALVED = 64
"""By default an image has two blocks along an axis of this many voxels."""


def load(case: StokesCase, comm: MPI.Comm, mesh: Mesh | None = None) -> Mesh:
    """The case's pores, or a user's mesh, with as many cells on each rank. Collective."""
    with solving_with(PORE_BYTES * USUAL_POROSITY):
        mesh = load_pores(case.mesh, comm) if mesh is None else mesh
    if case.mesh.depth is not None and mesh.dim == 3:
        raise InputError("mesh.depth is for a 2D micromodel, and this mesh is 3D. Remove it.")
    if mesh.scan and mesh.dim == 3 and 1 in mesh.scan.cells:
        axis = 2 - mesh.scan.cells[::-1].index(1)
        log.warning(
            "%s is one voxel thick along %s, but %s keeps it in 3D, so a flow along it runs "
            "between two plates one voxel apart. For a 2D image, remove that key, or %s.",
            *(mesh.scan.source, "xyz"[axis], case.mesh.key_in_3d(axis) or "the case"),
            "write it for 2D" if axis == 2 else "save the image with two axes",
        )
    check_scan(mesh, case.mesh)
    if isinstance(mesh, Voxels):
        return spread(mesh)[0] if is_image(mesh) else mesh.stored()
    return mesh


def flow_bytes(mesh: Mesh) -> float:
    """What this rank's share of a flow takes."""
    return mesh.cell_count * (PORE_BYTES if is_image(mesh) else CELL_BYTES[mesh.cell_type])


def tolerance_of(case: StokesCase, mesh: Mesh, *, for_flow: bool = False) -> float:
    """That of the solver, which for the multiscale estimate is infinite. Collective.

    A flow's own error is the root of a permeability's, so it gets twice the least digits.
    """
    given, (least, most) = None if for_flow else case.upscale.tolerance, DIGITS
    if mesh.dim == 3 and not is_image(mesh):  # Cells in crevices make the last digits slow.
        most //= 2
    digits = np.clip(EFFORT // mesh.comm.allreduce(flow_bytes(mesh)), least << for_flow, most)
    if case.solver.method == "multiscale":
        return np.inf
    return given or case.solver.tolerance or 10.0**-digits


def blocks_of(case: StokesCase, mesh: Mesh) -> CoarseGrid:
    """The coarse grid."""
    voxels = np.array(mesh.lattice if is_image(mesh) else [0] * mesh.dim)
    blocks = case.coarse.blocks or (1 + (voxels >= HALVED)).tolist()
    if mesh.scan and len(blocks) == len(mesh.scan.window.cells):
        blocks = [blocks[axis] for axis in mesh.scan.axes]
    grid = CoarseGrid.uniform(mesh.bounds, blocks)
    if is_image(mesh) and (voxels < grid.shape).any():
        raise InputError(
            f"coarse.blocks = {list(grid.shape)} has more blocks than the image has voxels, "
            f"{voxels.tolist()}. Use fewer."
        )
    grid.lines = divided(mesh, mesh.bounds, grid.shape)
    widths = (np.ptp(mesh.bounds, axis=0) / grid.shape / cell_size(mesh))[np.greater(grid.shape, 1)]
    width = widths.min(initial=np.inf)
    if not is_image(mesh) and width < WIDE and pores_of(mesh, grid.lines).ragged:
        cause = f"coarse.blocks = {list(grid.shape)} cut cells, and are {width:.1f} cells wide"
        remedy = "Use fewer, or a mesh that follows them"
        if width < NARROWEST:
            raise InputError(f"{cause}, which cannot hold a flow. {remedy}.")
        loss = 100 * TAKEN / width
        log.warning("%s, so their permeabilities may be %.0f %% too low. %s.", cause, loss, remedy)
    return grid


def millidarcies(case: StokesCase, mesh: Mesh) -> float:
    """Those of the mesh's unit of length, squared; NaN for an image of unknown size."""
    section, longest, unit = case.mesh, np.ptp(mesh.bounds, axis=0).max(), case.length_unit
    pixel = longest / max(mesh.voxels) if is_image(mesh) else None
    if pixel and (section.size, section.pixel_size) == (None, None):
        if abs(longest - 1) < 1e-9:
            log.warning(
                "The image has no size, so its longest side counts as 1, and there are no values "
                'in mD. Give mesh.pixel_size, such as "5 um", or --pixel-size.'
            )
            return np.nan
        if unit not in (None, "m") and mesh.scan and mesh.scan.in_metres:
            raise InputError(
                f"{mesh.scan.source} names its own unit, by which a voxel is {pixel:.4g} m long, "
                f'and length_unit = "{unit}" would convert that again. Remove length_unit.'
            )
        if unit not in (None, "m") and pixel < 1e-3:
            raise InputError(
                f"The image's file gives voxels of {pixel:.4g}, which seems to be in metres. "
                f"Remove length_unit, or give mesh.pixel_size in {unit}."
            )
    if unit is None and pixel and section.size is None and pixel > 0.05 and abs(pixel - 1) > 1e-9:
        log.warning(
            "The values in mD take a pixel to be %.4g m long. If that is wrong, give its unit, "
            'as in "%.4g um", or set length_unit.',
            *(pixel, pixel),
        )
    elif unit is None and longest > 0.1:
        log.info("The values in mD take the sample to be %.4g m long; see length_unit.", longest)
    return METRES[unit or "m"] ** 2 / MILLIDARCY


def core_share(case: StokesCase, mesh: Mesh) -> float:
    """The share of its box that a sample fills, if its outside is marked and is not to count."""
    inside = mesh.scan and mesh.scan.inside
    return inside.share if inside and case.upscale.sample != "box" else 1.0


def description(case: StokesCase, mesh: Mesh) -> dict[str, object]:
    """The keys that the summaries of a run and of an upscaling share. Collective."""
    return {
        "discretisation": "staggered" if is_image(mesh) else "taylor-hood",
        "solver": "multiscale" if case.solver.method == "multiscale" else "multilevel",
        "cells": mesh.comm.allreduce(mesh.cell_count),
        "length_unit": case.length_unit or "m",
        "case": case.model_dump(mode="json", exclude_none=True),
    }
