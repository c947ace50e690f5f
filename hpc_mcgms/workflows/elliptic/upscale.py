"""The effective permeability of an elliptic case's medium, and its files."""

from functools import cache
from pathlib import Path

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.case.elliptic import EllipticCase, Upscale
from hpc_mcgms.io.media.load import load_medium
from hpc_mcgms.io.media.reservoir import ReservoirMesh, measuring
from hpc_mcgms.io.media.voxels import solving_with
from hpc_mcgms.io.reservoir.outline import GridSample
from hpc_mcgms.io.results import digests
from hpc_mcgms.io.results.effective import by_block, write_effective
from hpc_mcgms.io.results.folder import (
    Result,
    summarise,
)
from hpc_mcgms.linalg.tensors import principal_values
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import Timers, log
from hpc_mcgms.physics.diffusion.cost import voxel_bytes
from hpc_mcgms.physics.diffusion.medium import kappa_range
from hpc_mcgms.physics.diffusion.reservoir.coarse_deck import checked_deck
from hpc_mcgms.physics.diffusion.reservoir.upscaling import GridUpscaling
from hpc_mcgms.physics.diffusion.upscaling import Measured, Upscaling
from hpc_mcgms.workflows.checkpoints import journal_in
from hpc_mcgms.workflows.elliptic.upscale_report import table
from hpc_mcgms.workflows.resume import Inputs

_ENDS = ("lower", "upper")


def _inputs(case: EllipticCase, mesh: Mesh) -> Inputs:
    """What an upscaling depends on. Collective."""
    kappa = digests.of_rows(mesh.comm, mesh.cell_ids, mesh.cell_data["kappa"])
    return Inputs(case, mesh.fingerprint(), {"coefficient": kappa})


def upscale(
    checked: EllipticCase, comm: MPI.Comm, folder: Path | None, mesh: Mesh | None, resume: bool
) -> Result:
    """Measure and write. Collective."""
    timers = Timers()
    section = checked.upscale or Upscale()
    with timers("mesh"), solving_with(voxel_bytes(checked, upscaling=True)), measuring(section):
        mesh, grid = load_medium(
            checked.mesh, checked.coefficient, checked.coarse.blocks, comm, mesh
        )
    inputs = cache(lambda: _inputs(checked, mesh))
    journal = journal_in(comm, folder, "upscale", checked, inputs, timers, resume=resume)
    reservoir = mesh if isinstance(mesh, ReservoirMesh) else None
    sample = reservoir.sample if reservoir else None
    if sample is not None:
        _say_what_is_assumed(sample, by_faces="face_ids" in mesh.cell_data)
    found: Upscaling | GridUpscaling
    if reservoir and "face_ids" in mesh.cell_data:
        found = GridUpscaling(checked, reservoir, grid, timers, journal)
    else:
        found = Upscaling(checked, mesh, grid, timers, journal)
    whole, blocks = found.whole, _by_block(grid, found.blocks)
    tensor, directional = whole.tensor[0], whole.directional[0]
    for axis in np.flatnonzero(directional == 0):
        flat = "" if mesh.voxels else " If the mesh has no flat ends there, give it some."
        log.warning("No pore joins the two sides across %s: nothing flows.%s", "xyz"[axis], flat)
    bounds = {} if whole.bounds is None else dict(zip(_ENDS, whole.bounds[:, 0], strict=True))
    figures = {
        "problem": "upscale",
        "permeability": tensor,
        "principal_permeability": principal_values(tensor),
        "directional_permeability": directional,
        "bounds": bounds or None,
        "discretisations": found.discretisations,
        "boundary": section.boundary,
        "sample": "round" if found.core else "ragged" if sample and sample.is_ragged else "box",
        "cuts": found.cuts,
        "fraction": whole.fraction[0],
        **({} if isinstance(found, GridUpscaling) else _pore_factors(mesh, whole)),
        "cells": comm.allreduce(mesh.cell_count),
        "fine_dofs": whole.unknowns,
        "blocks": grid.shape,
        "case": checked.model_dump(mode="json", exclude_none=True),
    }
    deck = None
    if reservoir and reservoir.coarse:
        flows = None
        if isinstance(found, GridUpscaling):
            flows = found.flows
            figures["two_point_conductance"] = found.two_point
        with timers("coarse deck"):
            check = checked_deck(reservoir, grid, blocks, directional, flows)
        deck = reservoir.coarse, check.conduction
        figures["coarse_deck"] = {
            "conductance": check.ratios,
            "by_permeability": check.by_permeability,
            "unadjusted": check.unadjusted,
            "adjustment": check.adjustment,
            "nnc": len(check.conduction.listed),
        }
    if folder is not None:
        with timers("output"):
            arrays = {"permeability": tensor, "directional": directional, **bounds}
            write_effective(comm, folder, grid, arrays, blocks, deck)
    summary = summarise(comm, folder, figures, timers)
    journal.remove()
    return Result(summary, table(summary, found.blocks), folder, blocks["permeability"])


def _say_what_is_assumed(sample: GridSample, *, by_faces: bool) -> None:
    if sample.outside:
        log.info(
            "The values are for the active rock within its outline: %s inactive cells outside it "
            "count for nothing, and nor do their corners.%s",
            f"{sample.outside:,}",
            ' To measure the whole grid, set upscale.sample = "box".' * sample.is_ragged,
        )
    if sample.holes:
        where = "within the outline" if sample.outside else "in the grid"
        log.info("%s inactive cells %s count as impermeable rock.", f"{sample.holes:,}", where)
    if by_faces and not sample.is_two_point:
        along = "the edges of the box" if sample.fills_box else "i, j and the normal of each layer"
        log.info("PERMX, PERMY and PERMZ are taken along %s.", along)
    if sample.has_wells:
        log.info("The deck's wells are left out, and the coarse deck has none.")


def _by_block(grid: CoarseGrid, found: Measured) -> dict[str, np.ndarray]:
    """Arrays [(z,) y, x, ...], with zeros in solid blocks."""
    arrays = {"permeability": found.tensor, "directional": found.directional}
    arrays["fraction"] = found.fraction
    if found.bounds is not None:
        arrays |= dict(zip(_ENDS, found.bounds, strict=True))
    return by_block(grid, arrays)


def _pore_factors(mesh: Mesh, whole: Measured) -> dict[str, np.ndarray]:
    """The formation and tortuosity factors, if the medium is one fluid in pores. Collective.

    Published values are mostly those of two-point fluxes, which give the lower bound.
    """
    least, greatest = kappa_range(mesh)
    porosity = whole.fraction[0]
    if least < greatest or porosity > 1 - 1e-9:
        return {}
    readings = {"": whole.directional[0]}
    if whole.bounds is not None:
        readings["_by_volumes"] = whole.bounds[0, 0]
    factors = {}
    for suffix, values in readings.items():
        formation = greatest / np.where(values > 0, values, np.nan)
        factors[f"formation_factor{suffix}"] = formation
        factors[f"tortuosity_factor{suffix}"] = porosity * formation
    return factors
