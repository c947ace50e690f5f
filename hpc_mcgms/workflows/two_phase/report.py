"""What a two-phase run reports of its last state."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mcgms.io.media.units import length_unit
from hpc_mcgms.mesh.elements import rule
from hpc_mcgms.parallel import freeing, log
from hpc_mcgms.physics.stokes.core_flood import island_sizes
from hpc_mcgms.physics.stokes.fine import FineSolver
from hpc_mcgms.physics.stokes.problem import Stokes
from hpc_mcgms.workflows.tables import write_csv
from hpc_mcgms.workflows.two_phase import plots
from hpc_mcgms.workflows.two_phase.edges import Edges
from hpc_mcgms.workflows.two_phase.flood import Flood
from hpc_mcgms.workflows.two_phase.recording import Recorder
from hpc_mcgms.workflows.two_phase.schedule import Schedule
from hpc_mcgms.workflows.two_phase.study import CONCENTRATIONS, EdgeState, Study, percent

LARGE_DEFECT = 1.0
"""In percent."""


@dataclass
class TwoPhaseSolution:
    """This rank's cells in the last state, and the history.

    Attributes:
        cell_ids: (m,) global ids: the order in the mesh file, or DOLFINx's original index.
        nodes: (m, 6, 2) each triangle's vertices, then the midpoints opposite them.
        velocity: (m, 6, 2) at the nodes; in a prediction, the downscaled one.
        pressure: (m, 3) at the vertices.
        concentration: (m,) by cell.
        ganglion: (m,) the name of each cell's ganglion, or 0.
        history: The columns of history.csv, whole on every rank.
    """

    cell_ids: np.ndarray
    nodes: np.ndarray
    velocity: np.ndarray
    pressure: np.ndarray
    concentration: np.ndarray
    ganglion: np.ndarray
    history: dict[str, np.ndarray]


def solution(flood: Flood, recorder: Recorder) -> TwoPhaseSolution:
    """The last state. Collective."""
    return TwoPhaseSolution(
        flood.stokes.mesh.cell_ids,
        flood.stokes.nodes,
        *flood.flow,
        flood.stepper.concentration,
        flood.searched.give(flood.tracker.named),
        recorder.history(),
    )


def l2_norm(stokes: Stokes, velocity: np.ndarray) -> float:
    """The L2 norm of an (m, 6, 2) field. Collective."""
    weights, values, _ = rule("triangle", 2)
    squares = ((values @ velocity) ** 2).sum(axis=2) @ weights / weights.sum()
    return np.sqrt(stokes.mesh.comm.allreduce(stokes.area @ squares))


def warn_if_held(schedule: Schedule) -> None:
    """Say so if a run has ended because nothing enters."""
    if schedule.is_held():
        log.warning(
            "Capillarity or weight holds the front, so the run has ended there. Raise the inlet's "
            "pressure to go further, or set time.steps or time.end to wait."
        )


def _core_flood(flood: Flood, row: Mapping[str, float]) -> dict[str, Any]:
    """The figures of the phases, with a warning if they are not conserved. Collective."""
    gauge, fluids, defect = flood.stepper.gauge, flood.case.fluids, row["volume_defect"]
    if abs(defect) > LARGE_DEFECT:
        log.warning(
            "Phase 2 has %s %.3g %% of the volume that entered, so saturations are that far off. "
            'Particles do not conserve it; outside a study, set transport.method = "conservative".',
            *("gained" if defect > 0 else "lost", abs(defect)),
        )
    warn_if_held(flood.schedule)
    sizes = island_sizes(flood.stokes, flood.phase != gauge.invader)
    stress = fluids.viscosity[gauge.invader] * row["inflow"] / gauge.inlet_width
    return {
        "transport_method": flood.method,
        "volume_defect": defect,
        "capillary_number": stress / fluids.surface_tension if fluids.surface_tension else None,
        "phase_pressure": [row["pressure_1"], row["pressure_2"]],
        "capillary_pressure": row["pressure_2"] - row["pressure_1"],
        "residual_saturation": abs(gauge.invader - row["saturation"]),
        "trapped_saturation": sizes.sum() / gauge.pore_volume,
        "ganglion_sizes": sizes,
    }


def figures(
    flood: Flood,
    study: Study | None,
    row: Mapping[str, float],
    history: Mapping[str, np.ndarray],
) -> dict[str, Any]:
    """The summary's figures, given the last row of the history. Collective."""
    clock, window, comm = flood.clock, flood.window, flood.comm
    found = {
        "cells": comm.allreduce(len(flood.stokes.area)),
        "fine_dofs": flood.stokes.count_unknowns(),
        "coarse_dofs": 0,
        "blocks": window.grid.shape,
        "steps": clock.main_step + 1,
        "presimulation_steps": clock.start,
        "time": clock.time,
        "pore_volumes": clock.injected,
        "ganglia": flood.tracker.ganglia.count,
        "ganglion_names": flood.tracker.names,
        **{key: row[key] for key in ("saturation", "trapped_volume", "pressure_drop")},
        "permeability": flood.permeabilities.absolute[0],
        "permeability_reason": flood.permeabilities.absolute[1],
        "relative_permeability": [row[f"relative_permeability_{k}"] for k in (1, 2)],
        "relative_permeability_reason": [reason for _, reason in flood.permeabilities.relative],
        "breakthrough_time": clock.breakthrough_time,
        "breakthrough_pore_volumes": clock.breakthrough_pore_volumes,
        **_core_flood(flood, row),
    }
    state, velocity = EdgeState(flood, Edges(window)), window.take(flood.flow.velocity)
    if study is not None:
        found |= study.figures()
        fine, multiscale = velocity, study.coarse.flow.velocity
    elif flood.case.run.mode == "fine":
        return found | {"velocity": state.velocities(velocity, None)}
    else:
        fine, multiscale = None, velocity
        if flood.case.output.reference:
            with flood.timers("reference"), freeing(FineSolver(flood.stokes)) as solver:
                fine = solver.solve(flood.viscosity, forcing=flood.forcing).velocity
        V = state.velocities(fine, multiscale)
        found |= {
            "coarse_dofs": row["coarse_dofs"],
            "indicator": row["indicator"],
            "largest_indicator": history["indicator"].max(),
            "mean_rebuilt_blocks": history["rebuilt_blocks"].mean(),
            "rebalancings": clock.rebalancings,
            "velocity": V,
        }
        if fine is not None:
            found["errors"] = {"velocity": percent(V["multiscale"], V["reference"])}
    if fine is not None:
        error, size = (l2_norm(window.stokes, v) for v in (multiscale - fine, fine))
        found["errors"]["l2"] = 100 * error / size if size else np.nan
    return found


def write(
    flood: Flood,
    study: Study | None,
    recorder: Recorder,
    found: Mapping[str, Any],
    folder: Path | None,
) -> None:
    """Write the tables, the coefficients and the pictures. Collective."""
    if folder is None:
        return
    comm = flood.comm
    recorder.write_tables()
    recorder.write_pictures()
    if study is None:
        return
    study.write_coefficients(folder / "coefficients.h5")
    continua = ["phase_1", "phase_2", *(f"ganglion_{name}" for name in flood.tracker.names)]
    rows = [
        [name, row["of"], row["against"], *row["percent"], *[np.nan] * len(continua)]
        for name, rows in found["error_tables"].items()
        for row in rows
    ]
    header = ["quantity", "of", "against", *continua]
    write_csv(comm, folder / "errors.csv", header, [row[: len(header)] for row in rows])
    header = ["time", *(f"average_{k}_{name}" for name in CONCENTRATIONS for k in (1, 2))]
    header += [f"velocity_error_{name}" for name in ("1", "2", "ganglia")]
    write_csv(comm, folder / "study.csv", header, study.rows)
    if flood.case.output.fields:
        times = np.array(study.rows)[:, 0]
        unit = length_unit(flood.case, flood.stokes.mesh)
        plots.study(comm, folder, found, flood.tracker.names, times, study.averages(), unit)


def text(value: Any, unit: str = "") -> str:
    """A number of a summary, a list of them, or none."""
    if isinstance(value, list):
        return ", ".join(text(item, unit) for item in value)
    return "none" if value is None else f"{value:.4g}{unit}"


def table(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The rows that the command prints."""
    rows = [("unknowns", f"{summary['fine_dofs']} fine, {summary['coarse_dofs']} coarse")]
    rows.append(("steps", f"{summary['steps']}, to time {summary['time']:.4g}"))
    keys = ("porosity", "permeability", "saturation", "relative_permeability")
    for key in (*keys, "breakthrough_time", "ganglia"):
        rows.append((key.replace("_", " "), text(summary[key])))
        reasons = summary.get(f"{key}_reason")
        reasons = reasons if isinstance(reasons, list) else [reasons]
        rows += [("  none because", reason) for reason in dict.fromkeys(reasons) if reason]
    if "volume_defect" in summary:
        rows.append(("volume defect", text(summary["volume_defect"], " %")))
    if summary.get("capillary_number") is not None:
        for key in ("capillary_number", "capillary_pressure", "residual_saturation"):
            rows.append((key.replace("_", " "), text(summary[key])))
    if "largest_indicator" in summary:
        rows.append(("largest flow indicator", text(summary["largest_indicator"], " %")))
    for key, value in summary.get("errors", {}).items():
        rows.append(
            (f"{key.replace('_', ' ').replace('l2', 'L2 velocity')} error", text(value, " %"))
        )
    return [*rows, ("seconds", f"{summary['seconds']['total']:.1f}")]
