"""The permeability of a scan or a mesh of pores, whole and by block, with its files."""

import logging
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.case.stokes import StokesCase
from hpc_mcgms.io.media.units import length_unit
from hpc_mcgms.io.results.effective import by_block, write_effective
from hpc_mcgms.io.results.folder import Result, summarise
from hpc_mcgms.linalg.stopping import QUIET
from hpc_mcgms.linalg.tensors import principal_values
from hpc_mcgms.mesh.cores import Core, round_sample
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import Timers
from hpc_mcgms.parallel.memory import require_memory
from hpc_mcgms.physics.one_fluid.forms import volumes_of
from hpc_mcgms.physics.one_fluid.permeameter import Measured, Settings
from hpc_mcgms.physics.one_fluid.sample import Sample
from hpc_mcgms.physics.one_fluid.trust import by_resolution, by_size
from hpc_mcgms.workflows.checkpoints import journal_in
from hpc_mcgms.workflows.one_fluid import pictures, report, setup
from hpc_mcgms.workflows.resume import Inputs

log = logging.getLogger(__name__)


def upscale(
    case: StokesCase, comm: MPI.Comm, folder: Path | None, mesh: Mesh | None, resume: bool
) -> Result:
    """Measure, warn and write. Collective."""
    timers, section = Timers(), case.upscale
    with timers("mesh"):
        mesh = setup.load(case, comm, mesh)
        axes, grid = section.axes_of(mesh.dim), setup.blocks_of(case, mesh)
        require_memory(comm, setup.flow_bytes(mesh), "crop the sample")
        core, md = _core(case, mesh), setup.millidarcies(case, mesh)
    if case.boundary or case.fluids.force is not None:
        log.warning(
            "boundary and fluids.force apply only to a run. Here upscale.boundary sets the sides."
        )
    inputs = cache(lambda: Inputs(case, mesh.fingerprint(), {}))
    journal = journal_in(comm, folder, "upscale", case, inputs, timers, resume=resume)
    tolerance = setup.tolerance_of(case, mesh)
    sides = section.boundary == "periodic", section.walls == "free"
    sample = Sample(mesh, core, Settings(axes, tolerance, *sides, case.mesh.depth), journal)
    with timers("fine"):
        whole = sample.whole(fields=folder is not None and case.output.fields)
    figures = {"problem": "upscale", **_figures(whole, md), "blocks": grid.shape}
    figures |= {"boundary": section.boundary, "sample": "box" if core is None else "round"}
    if mesh.scan:
        figures["y_direction"] = mesh.scan.y_direction
    if timers.seconds["fine"] > QUIET:
        report.announce(figures)
    report.warn_of_flows(figures, mesh)
    with timers("blocks"):
        parts = whole if len(grid.owner) == 1 else sample.parts(grid.lines, "The blocks")
    if section.study and whole.connected_porosity[0]:
        with timers("study"):
            figures["study"] = _study(sample)
        report.warn_of_study(figures, mesh)
    medium, blocks = {k: a[0] for k, a in _arrays(whole).items()}, by_block(grid, _arrays(parts))
    if folder is not None:
        with timers("output"):
            write_effective(comm, folder, grid, medium, blocks, two_point=True)
            unit = length_unit(case, mesh)
            pictures.draw_study(comm, folder, figures, np.ptp(sample.box, axis=0).max(), unit)
            flows = {f"_{axis}": values for axis, (_, values) in journal.fields.items()}
            pictures.write_flows(folder, mesh, flows, case)
    summary = summarise(comm, folder, figures | setup.description(case, mesh), timers)
    journal.remove()
    return Result(summary, report.upscaling(summary, parts, md), folder, blocks["permeability"])


def _core(case: StokesCase, mesh: Mesh) -> Core | None:
    if not case.upscale.may_be_core(is_marked=bool(mesh.scan and mesh.scan.inside)):
        return None
    return round_sample(mesh, volumes_of(mesh), named=case.upscale.sample == "round")


def _figures(whole: Measured, md: float) -> dict[str, Any]:
    tensor, directional, has_unit = whole.tensor[0], whole.directional[0], np.isfinite(md)
    iterations = (whole.iterations + whole.cycles)[0]
    return {
        "permeability": tensor,
        "principal_permeability": principal_values(tensor),
        "directional_permeability": directional,
        "permeability_md": tensor * md if has_unit else None,
        "directional_permeability_md": directional * md if has_unit else None,
        "error": whole.error[0],
        "porosity": whole.porosity[0],
        "fraction": whole.porosity[0],
        "connected_porosity": whole.connected_porosity[0],
        "connected_porosity_by_axis": whole.connected[0],
        "hydraulic_tortuosity": whole.tortuosity[0],
        "narrow_share": whole.narrow[0],
        "fine_dofs": int(np.nanmax(whole.unknowns)),
        "iterations": int(np.nanmax(iterations)),
        "iterations_by_axis": {"multiscale": whole.cycles[0], "minres": whole.iterations[0]},
    }


def _arrays(found: Measured) -> dict[str, np.ndarray]:
    return {
        "permeability": found.tensor,
        "directional": found.directional,
        "error": found.error,
        "fraction": found.porosity,
        "connected_porosity": found.connected_porosity,
        "hydraulic_tortuosity": found.tortuosity,
    }


def _study(sample: Sample) -> dict[str, Any]:
    sizes, resolutions = by_size(sample), by_resolution(sample)
    study: dict[str, Any] = {"sizes": [asdict(boxes) for boxes in sizes]}
    if sizes:
        study["scatter"] = sizes[-1].scatter
    if resolutions is not None:
        rows = [
            {"cell_size": size, "directional": k} for size, k in resolutions.directional.items()
        ]
        study |= {"resolutions": rows, "resolution_share": resolutions.share}
        study |= {"halved": resolutions.change(0.5), "doubled": resolutions.change(2.0)}
    return study
