"""``mcgms calibrate``: flood a sample, fit a closure, and test it on a flood that was held out."""

from collections.abc import Mapping
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pydantic import BaseModel

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case import load_case
from hpc_mcgms.io.media.units import length_unit
from hpc_mcgms.io.results import closure as files
from hpc_mcgms.io.results.closure import Closure, Curves, Validity
from hpc_mcgms.io.results.folder import Result, prepare, summarise, withdraw, writing
from hpc_mcgms.io.results.lock import claim
from hpc_mcgms.parallel import Timers, collective, log, on_root
from hpc_mcgms.physics.macroscopic.closure import tabulate
from hpc_mcgms.physics.stokes.slabs import SLABS
from hpc_mcgms.workflows.calibration import export, plots, records
from hpc_mcgms.workflows.calibration.fit import Fit, joined
from hpc_mcgms.workflows.calibration.floods import PLANS, flood
from hpc_mcgms.workflows.calibration.replay import Replay
from hpc_mcgms.workflows.calibration.responses import fit_responses
from hpc_mcgms.workflows.calibration.sample import Sample, examine
from hpc_mcgms.workflows.two_phase.report import text

POOR = {"saturation": 0.05, "pressure_drop": 20.0}
"""A user should know if the flood that was held out is missed by more."""


def calibrate(
    case: str | Path | Mapping[str, Any] | BaseModel,
    comm: MPI.Comm,
    output: str | Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
) -> Result:
    """Do what ``mcgms calibrate`` does. Collective.

    Args:
        case: A two-phase case that floods the sample, in any form that ``run`` takes.
        comm: The ranks. They split into up to four groups, each of which runs its own floods.
        output: The folder for closure.json, its tables and its plots.
        resume: Keep the floods that have ended in ``output``.
        overwrite: Replace the results in ``output``.
    """
    checked, folder, timers = load_case(case, comm), Path(output), Timers()
    if checked.problem != "two-phase":
        raise InputError(
            'A calibration floods a sample. Give it a case with problem = "two-phase".'
        )
    with claim(comm, folder, reuse=resume or overwrite):
        with timers("setup"):
            sample = examine(checked, comm, min(comm.size, len(PLANS)))
        with timers("floods"):
            found = _floods(sample, comm, folder, resume)
        with timers("fit"):
            replays = [Replay(record, sample.rock, sample.size[1]) for record in found]
            closure = on_root(comm, lambda: fit(sample, replays))
        with timers("output"):
            files.write(comm, folder / files.NAME, closure)
            export.write(comm, folder, closure)
            plots.closure(comm, folder, closure, length_unit(checked))
            plots.floods(comm, folder, closure, replays)
        _warn(closure, found)
        figures: dict[str, Any] = {
            "problem": "two-phase",
            "verb": "calibrate",
            "mesh_hash": sample.inputs.mesh_hash,
        }
        figures |= closure.model_dump(
            include={"porosity", "permeability", "permeability_scatter", "validity", "errors"}
        )
        figures |= {"case": sample.case.model_dump(mode="json")}
        summary = summarise(comm, folder, figures, timers)
    return Result(summary, _table(summary, folder), folder)


def _floods(sample: Sample, comm: MPI.Comm, folder: Path, resume: bool) -> list[records.Record]:
    """Each group of ranks runs its floods and stores them; then all ranks read all."""
    paths = [folder / "floods" / f"{plan.name}.h5" for plan in PLANS]
    prepare(comm, folder / "floods", reuse=True)
    ended = comm.bcast([resume and path.exists() for path in paths])
    for path in compress(paths, ended):
        records.load(comm, path, sample.inputs)
    withdraw(comm, folder)
    left = [k for k, is_done in enumerate(ended) if not is_done]

    def remove_old() -> None:
        for k in left:
            with writing(paths[k]):
                paths[k].unlink(missing_ok=True)

    on_root(comm, remove_old)
    groups = min(comm.size, len(left)) or 1
    group = comm.rank * groups // comm.size
    team = comm.Split(group)
    with collective(comm):  # Only the team communicates in here.
        for k in left[group::groups]:
            records.save(team, paths[k], flood(sample, team, PLANS[k]), sample.inputs)
    team.Free()
    return [records.load(comm, path, sample.inputs) for path in paths]


def fit(sample: Sample, replays: list[Replay]) -> Closure:
    """Fit both models to all floods but the last, and measure them on each."""
    fluids, rock, (length, width) = sample.case.fluids, sample.rock, sample.size
    used = [replay.record for replay in replays[:-1]]
    probed = fit_responses(used, rock, fluids.viscosity, sample.wavenumbers, fluids.surface_tension)
    fitter = Fit(replays[:-1], fluids, length / SLABS)
    models = {
        "multicontinuum": fitter.multicontinuum(probed),
        "classical": fitter.classical(probed),
    }

    def errors(curves: Curves) -> dict[str, Any]:
        table = tabulate(curves, fluids.viscosity)
        *fitted, held = (replay.errors(table, curves.arrival) for replay in replays)
        return {"held_out": held} | {p.name: e for p, e in zip(PLANS, fitted, strict=False)}

    order = slice(None, None, 1 - 2 * sample.axis)
    validity = Validity(
        **fluids.model_dump(include={"viscosity", "surface_tension", "contact_angle"}),
        speed=np.percentile([replay.inflow / width for replay in replays[:-1]], [5, 95]).tolist(),
        saturation=min(max(joined(record.saturations)[..., 1].max() for record in used), 1),
        pore_volumes=min(record.injected[-1] for record in used),
        axis="y" if sample.axis else "x",
        size=[length, width][order],
    )
    return Closure(
        porosity=min(rock.porosity, 1),
        permeability=[rock.permeability, sample.across][order],
        permeability_scatter=100 * rock.scatter,
        block=[length / SLABS, width][order],
        validity=validity,
        errors={name: errors(curves) for name, curves in models.items()},
        **models,
    )


def _warn(closure: Closure, found: list[records.Record]) -> None:
    held = closure.errors["multicontinuum"]["held_out"]
    if any(held[key] > limit for key, limit in POOR.items()):
        log.warning(
            "The closure misses the flood that was held out by %.3f in saturation and %.0f %% in "
            "pressure drop. The sample is too small to stand for its medium; use a larger one.",
            *(held[key] for key in POOR),
        )
    if not all(np.isfinite(record.breakthrough) for record in found):
        log.warning(
            "Not every flood reached the outlet, so the closure knows little of what follows. "
            "Raise time.pore_volumes."
        )


def _table(summary: Mapping[str, Any], folder: Path) -> list[tuple[str, str]]:
    along, across = summary["permeability"][:: 1 if summary["validity"]["axis"] == "x" else -1]
    permeability = f"{along:.4g} ± {summary['permeability_scatter']:.0f} %, and {across:.4g} across"
    rows = [("porosity", text(summary["porosity"])), ("permeability", permeability)]
    rows.append(("calibrated saturations", f"0 to {summary['validity']['saturation']:.2f}"))
    for model, errors in summary["errors"].items():
        held = errors["held_out"]
        parts = [f"saturation {held['saturation']:.3f}"]
        parts += [
            f"{key.replace('_', ' ')} {text(held[key] and round(held[key], 1), ' %')}"
            for key in ("breakthrough", "pressure_drop")
        ]
        rows.append((f"held-out error, {model}", ", ".join(parts)))
    seconds = f"{summary['seconds']['total']:.1f}"
    return [*rows, ("seconds", seconds), ("closure", str(folder / files.NAME))]
