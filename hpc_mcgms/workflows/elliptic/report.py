"""The files, pictures and figures of an elliptic run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mcgms.io.media.units import length_unit
from hpc_mcgms.io.results.panels import Panel, save_panels
from hpc_mcgms.io.results.raster import Raster
from hpc_mcgms.io.results.xdmf import Fields
from hpc_mcgms.parallel import log
from hpc_mcgms.physics.diffusion.model import EllipticModel
from hpc_mcgms.physics.diffusion.problem import EllipticProblem
from hpc_mcgms.substructure.system import CoarseSystem
from hpc_mcgms.workflows.elliptic.medium_panels import medium_panels

LARGE_ERROR = 5.0
"""In percent. The paper's own errors start here, and a user should know of any such."""

SOLVED = 1e-10
"""An error below this share of the solution's range is round-off."""


def describe(model: EllipticProblem) -> dict[str, Any]:
    """The summary's figures of the model itself. Collective."""
    mesh, comm, coarse = model.mesh, model.comm, {}
    if isinstance(model, EllipticModel):
        coarse = coarse_solver(model.multiscale.space(model.space).system)
    return {
        "problem": "elliptic",
        "discretisation": model.forms.name,
        "solver": model.method,
        "iterations": model.iterations,
        "cells": comm.allreduce(mesh.cell_count),
        **coarse,
        "sealed_cells": model.medium.sealed,
        "fine_dofs": comm.allreduce(int(mesh.shared.owned.sum())),
        "mesh_hash": mesh.geometry.fingerprint(),
        "blocks": model.grid.shape,
        "continua": model.continua.names,
        "continua_by": model.continua.by,
        "enriched": getattr(model, "space", None) == "enriched",
        "case": model.case.model_dump(mode="json", exclude_none=True),
    }


def coarse_solver(system: CoarseSystem) -> dict[str, Any]:
    """The summary's figures of the coarse system that gave the answer."""
    return {"coarse_solver": system.method, "coarse_iterations": system.iterations}


def warn_if_large(model: EllipticProblem, error: float) -> None:
    """Warn of an estimated error, in percent, that is far above the tolerance."""
    basis = model.case.basis
    if error > max(LARGE_ERROR, 100 * basis.tolerance):
        remedy = (
            "the basis does not fit this load. Add --enrich"
            if basis.enrich
            else "the continuum functions alone do not fit this medium. Set basis.enrich = true"
        )
        log.warning("The estimated energy error is %.3g %%: %s.", error, remedy)


def table(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The rows that the command prints."""
    names, blocks = summary["continua"], " x ".join(map(str, summary["blocks"]))
    shown = ", ".join(names[:4]) + (", ..." if len(names) > 4 else "")
    method = "coarse unknowns", f"{summary['coarse_dofs']:,} on {blocks} blocks"
    if summary.get("solver") == "multilevel":
        method = "multilevel solver", f"{summary['iterations']} iterations; U_i on {blocks} blocks"
    rows = [
        ("fine unknowns", f"{summary['fine_dofs']:,}"),
        method,
        ("continua", f"{len(names)} by {summary['continua_by']}: {shown}"),
    ]
    if summary.get("coarse_solver") == "iterative":
        rows.insert(2, ("coarse solver", f"up to {summary['coarse_iterations']} iterations"))
    for answer in summary.get("queries", [])[:20]:
        found = {
            "estimated": answer.get("estimated_error"),
            "true": answer.get("errors", {}).get("energy"),
        }
        text = ", ".join(
            f"{kind} {error:.3g} %" for kind, error in found.items() if error is not None
        )
        rows += [(f"energy error of {answer['name']}", text)] if text else []
    if "estimated_error" in summary:
        label = "largest estimate" if "queries" in summary else "estimated energy error"
        when = " at the worst output time" * ("steps" in summary)
        rows.append((label, f"{summary['estimated_error']:.3g} %{when}"))
    if bounds := summary.get("bounds"):
        text = f"{bounds['distance']:.3g} % in energy, which bounds the fluxes' true error"
        rows.append(("elements - volumes", text))
    for name, inflow in list(summary.get("boundary_flux", {}).items())[:8]:
        other = bounds and f" ({bounds['other']}: {bounds['boundary_flux'][name]:.4g})"
        if bounds and not bounds["upper"]:
            inflow, other = 0.0, ""
        rows.append((f"flux in through {name}", f"{inflow:.4g}{other or ''}"))
    if errors := summary.get("errors"):
        rows += [
            (
                "true energy error",
                f"{errors['energy']:.3g} %" + " at the end" * ("steps" in summary),
            ),
            ("true L2 error", f"{errors['l2']:.3g} %"),
            ("error of each U_i", ", ".join(f"{error:.3g} %" for error in errors["upscaled"][:8])),
        ]
    for key, other in (("difference", "Galerkin"), ("errors", "fine")):
        if gaps := summary.get("macroscopic", {}).get(key):
            rows.append((f"macroscopic - {other}", f"{gaps['all']:.3g} % in the averages"))
    seconds = summary["seconds"]
    phases = [f"{p} {seconds[p]:.2f}" for p in ("basis", "coarse", "reference") if p in seconds]
    ranks = f"{summary['ranks']} rank{'s' * (summary['ranks'] > 1)}"
    return [*rows, ("seconds", f"{seconds['total']:.2f} on {ranks} ({', '.join(phases)})")]


def medium_fields(model: EllipticProblem) -> dict[str, np.ndarray]:
    """The cell fields that describe the medium."""
    return {name: model.mesh.cell_data[name] for name in ("kappa", "continuum", "block")}


def placed(model: EllipticProblem, functions: Fields, cells: Fields) -> tuple[Fields, Fields]:
    """The fields by vertex and by cell, given some of the latter and (n,) functions."""
    mesh = model.mesh
    if mesh is mesh.geometry:
        return functions, cells
    return {}, {name: mesh.field(u) for name, u in functions.items()} | dict(cells)


def by_cell(model: EllipticProblem, upscaled: np.ndarray) -> np.ndarray:
    """(m,) each cell's own U_i."""
    data = model.mesh.cell_data
    return upscaled.reshape(len(upscaled), -1)[data["continuum"], data["block"]]


def write_upscaled(
    model: EllipticProblem, path: Path, upscaled: np.ndarray, extra: Mapping[str, Any] | None = None
) -> None:
    """Write continuum averages with the coarse grid. Collective."""
    from hpc_mcgms.io.results import hdf5

    lines = {f"lines/{axis}": line for axis, line in zip("xyz", model.grid.lines, strict=False)}
    attributes = {"content": "upscaled solution", "continua": model.continua.names}
    hdf5.write(model.comm, path, {}, attributes, {"U": upscaled, **lines, **(extra or {})})


def plot(model: EllipticProblem, path: Path, u: np.ndarray, fine: np.ndarray | None) -> None:
    """Draw the medium, its continua, the solution and, with a reference, the error. Collective."""
    mesh = model.mesh
    raster = Raster(mesh.geometry)
    has_basis = isinstance(model, EllipticModel)
    picture_of = raster.of_points if mesh is mesh.geometry else raster.of_cells
    solution = picture_of(mesh.field(u), thin=True)
    lines = model.grid.lines if has_basis else ()
    panels = medium_panels(model.case, raster, mesh.geometry, model.continua.names, lines)
    panels.append(Panel("multiscale solution" if has_basis else "solution", solution))
    if fine is not None:
        values = solution[np.isfinite(solution)]
        noise = (
            SOLVED * np.ptp(values) + 100 * np.spacing(abs(values).max()) if len(values) else 0.0
        )
        error = picture_of(mesh.field(u - fine), thin=True)
        panels.append(Panel("error: solution − reference", error, "RdBu_r", noise, signed=True))
    save_panels(path, raster, panels, length_unit(model.case, mesh.geometry))
