"""The effective permeability of a case's medium, and its files."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case import load_case
from hpc_mcgms.io.case.elliptic import EllipticCase, Upscale
from hpc_mcgms.io.media.load import load_medium, users_mesh
from hpc_mcgms.io.media.reservoir import coarse_deck
from hpc_mcgms.io.media.voxels import solving_with
from hpc_mcgms.io.results import digests, hdf5
from hpc_mcgms.io.results.folder import (
    Result,
    summarise,
    withdraw,
    write_text,
)
from hpc_mcgms.io.results.grdecl import effective_grdecl
from hpc_mcgms.io.results.lock import claim
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.hybrid import is_linked
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import Timers, on_root
from hpc_mcgms.physics.diffusion.cost import voxel_bytes
from hpc_mcgms.physics.diffusion.journal import Journal
from hpc_mcgms.physics.diffusion.medium import kappa_range
from hpc_mcgms.physics.diffusion.upscaling import Measured, Upscaling
from hpc_mcgms.workflows.elliptic.checkpoints import Checkpoints
from hpc_mcgms.workflows.resume import Inputs
from hpc_mcgms.workflows.upscale_report import table

_ENDS = ("lower", "upper")


def upscale(
    case: str | Path | Mapping[str, Any] | EllipticCase,
    comm: MPI.Comm,
    output: str | Path | None = None,
    *,
    mesh: Any = None,
    cell_tags: Any = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Result:
    """Do what ``mcgms upscale`` does. Collective.

    Args:
        case: An elliptic case file, its content as nested dictionaries, or a loaded case. Only its
            ``mesh``, ``coefficient``, ``coarse`` and ``upscale`` tables, its ``discretisation``,
            ``output.bounds`` and ``output.checkpoint_seconds`` are used.
        comm: The ranks to run on.
        output: The folder for results. Without one, nothing is written.
        mesh: A DOLFINx mesh on ``comm``, in place of the case's ``mesh`` table.
        cell_tags: Its regions, as DOLFINx mesh tags.
        resume: Continue from the checkpoint in ``output``, or start if it holds no results.
        overwrite: Replace the results in ``output``.

    Returns:
        ``summary["permeability"]`` is the whole medium's tensor, and ``solution`` is the array
        [(z,) y, x, d, d] of the blocks' tensors, both in the units of kappa and on every rank.
    """
    checked = load_case(case, comm)
    if not isinstance(checked, EllipticCase):
        raise InputError('Only a case with problem = "elliptic" has a permeability to upscale.')
    folder = None if output is None else Path(output)
    with claim(comm, folder, reuse=resume or overwrite):
        if folder is not None and resume and not overwrite:
            on_root(comm, lambda: _require_unfinished(folder))
        return _upscale(checked, comm, folder, mesh, cell_tags, resume)


def _require_unfinished(folder: Path) -> None:
    if (folder / "summary.json").exists() and not (folder / "checkpoint.h5").exists():
        raise InputError(
            f"{folder} holds finished results, and no checkpoint to resume. Choose another folder "
            "with -o, or replace them with --overwrite."
        )


def _inputs(case: EllipticCase, mesh: Mesh) -> Inputs:
    """What an upscaling depends on. Collective."""
    kappa = digests.of_rows(mesh.comm, mesh.cell_ids, mesh.cell_data["kappa"])
    return Inputs(case, mesh.fingerprint(), {"coefficient": kappa})


def _upscale(
    checked: EllipticCase,
    comm: MPI.Comm,
    folder: Path | None,
    mesh: Any,
    cell_tags: Any,
    resume: bool,
) -> Result:
    timers = Timers()
    with timers("mesh"), solving_with(voxel_bytes(checked, upscaling=True)):
        mesh = users_mesh(mesh, cell_tags)
        mesh, grid = load_medium(
            checked.mesh, checked.coefficient, checked.coarse.blocks, comm, mesh
        )
    journal = None
    if folder is not None:
        seconds, inputs = checked.output.checkpoint_seconds, cache(lambda: _inputs(checked, mesh))
        journal = Checkpoints(comm, folder, "upscale", seconds, inputs, timers)
        if not (resume and journal.resume()):
            journal.remove()
    found, deck = Upscaling(checked, mesh, grid, timers, journal or Journal()), coarse_deck(mesh)
    whole, blocks = found.whole, _by_block(grid, found.blocks)
    tensor, directional = whole.tensor[0], whole.directional[0]
    known = np.flatnonzero(np.isfinite(directional))
    bounds = {} if whole.bounds is None else dict(zip(_ENDS, whole.bounds[:, 0], strict=True))
    figures = {
        "problem": "upscale",
        "permeability": tensor,
        "principal_permeability": np.linalg.eigvalsh(tensor[np.ix_(known, known)])[::-1].clip(0),
        "directional_permeability": directional,
        "bounds": bounds or None,
        "discretisations": found.discretisations,
        "boundary": (checked.upscale or Upscale()).boundary,
        "sample": "box" if found.core is None else "round",
        "cuts": found.cuts,
        "fraction": whole.fraction[0],
        **_pore_factors(mesh, directional, whole.fraction[0]),
        "cells": comm.allreduce(mesh.cell_count),
        "fine_dofs": whole.unknowns,
        "blocks": grid.shape,
        "case": checked.model_dump(mode="json", exclude_none=True),
    }
    if folder is not None:
        with timers("output"):
            withdraw(comm, folder)
            arrays = {"permeability": tensor, "directional": directional, **bounds}
            arrays |= {f"blocks/{name}": array for name, array in blocks.items()}
            arrays |= {f"lines/{a}": line for a, line in zip("xyz", grid.lines, strict=False)}
            hdf5.write(comm, folder / "effective.h5", {}, {"content": "permeability"}, arrays)
            text = on_root(comm, lambda: effective_grdecl(grid, blocks, deck, found.contacts))
            write_text(comm, folder / "effective.grdecl", text)
    summary = summarise(comm, folder, figures, timers)
    if journal is not None:
        journal.remove()
    return Result(summary, table(summary, found.blocks), folder, blocks["permeability"])


def _by_block(grid: CoarseGrid, found: Measured) -> dict[str, np.ndarray]:
    """Arrays [(z,) y, x, ...], with zeros in solid blocks."""
    arrays = {"permeability": found.tensor, "directional": found.directional}
    arrays["fraction"] = found.fraction
    if found.bounds is not None:
        arrays |= dict(zip(_ENDS, found.bounds, strict=True))
    return {name: a.reshape(*grid.shape[::-1], *a.shape[1:]) for name, a in arrays.items()}


def _pore_factors(mesh: Mesh, directional: np.ndarray, porosity: float) -> dict[str, np.ndarray]:
    """The formation and tortuosity factors, if the medium is one fluid in pores. Collective."""
    least, greatest = kappa_range(mesh)
    if least < greatest or porosity > 1 - 1e-9 or is_linked(mesh):
        return {}
    formation = greatest / np.where(directional > 0, directional, np.nan)
    return {"formation_factor": formation, "tortuosity_factor": porosity * formation}
