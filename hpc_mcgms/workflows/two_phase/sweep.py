"""One flood for each of several capillary numbers."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.twophase import TwoPhaseCase
from hpc_mcgms.io.results.folder import discard
from hpc_mcgms.io.results.lock import claim
from hpc_mcgms.io.results.raster import save_figure
from hpc_mcgms.parallel import log, on_root, quietly
from hpc_mcgms.workflows.run import run
from hpc_mcgms.workflows.tables import write_csv
from hpc_mcgms.workflows.two_phase.restart import make_way
from hpc_mcgms.workflows.two_phase.setup import prepare_flow

COLUMNS = ("capillary_number", "breakthrough_pore_volumes", "residual_saturation")

GRAZING = 1e-3
"""A velocity is along its boundary if less than this part of it is across."""

_FLOOD = re.compile(r"ca-\d+(\.\d+)?(e[-+]\d+)?")


def _with(case: TwoPhaseCase, table: str, **keys: Any) -> TwoPhaseCase:
    return case.model_copy(update={table: getattr(case, table).model_copy(update=keys)})


def _require_fixed_rate(case: TwoPhaseCase, comm: MPI.Comm) -> None:
    """Refuse a case in which no given velocity carries fluid across its boundary. Collective."""
    if not any(boundary.velocity not in (None, [0, 0]) for boundary in case.boundary.values()):
        raise InputError("A sweep needs a fixed rate. Give the inlet a velocity, not a pressure.")
    with quietly():
        stokes = prepare_flow(case, comm, floods=1)[0]
    cell, facet = stokes.mesh.facets(stokes.inflow)
    crossing = abs(stokes.facet_fluxes(stokes.values, cell, facet)).sum()
    speeds = np.linalg.norm(stokes.values[cell, 3 + facet], axis=1)
    most = speeds @ np.linalg.norm(stokes.normals[cell, facet], axis=1)
    if comm.allreduce(crossing) <= GRAZING * comm.allreduce(most):
        raise InputError(
            "A sweep needs a fixed rate, and no given velocity brings fluid into the pores: one "
            "along its boundary only moves a wall. Give the inlet a velocity that points inwards."
        )


def _remove_earlier(case: TwoPhaseCase, comm: MPI.Comm, folder: Path) -> None:
    """Remove an earlier sweep's results. Any other file stays, with its folder. Collective."""
    discard(comm, folder, "sweep.csv", "sweep.png")

    def floods() -> list[Path]:
        found = (path for path in folder.glob("ca-*") if _FLOOD.fullmatch(path.name))
        return sorted(path for path in found if path.is_dir() and not path.is_symlink())

    def prune(flood: Path) -> None:
        for path in (*flood.iterdir(), flood):
            with suppress(OSError):
                path.rmdir()

    for flood in on_root(comm, floods):
        with claim(comm, flood, reuse=True):
            make_way(comm, case, flood, anew=True)
        on_root(comm, partial(prune, flood))


def frame_near(flood: Path, time: float, every: int) -> Path:
    """The frame nearest to a time, in the folder of a flood that drew every so many steps."""
    history = np.genfromtxt(flood / "history.csv", delimiter=",", names=True, ndmin=1)
    drawn = np.append(history["time"][:-1:every], history["time"][-1])
    return flood / "frames" / f"{abs(drawn - time).argmin():06d}.png"


def sweep(
    case: Any, numbers: Sequence[float], comm: MPI.Comm, folder: Path, **reuse: bool
) -> list[list[float]]:
    """Set σ for each number, ascending; write and return the ``COLUMNS``. Collective."""
    if not (isinstance(case, TwoPhaseCase) and case.fluids.surface_tension):
        raise InputError("A sweep needs a two-phase case. Give it any fluids.surface_tension.")
    if case.run.mode == "macroscopic":
        raise InputError('A closure holds for one capillary number. Sweep with run.mode = "fine".')
    _require_fixed_rate(case, comm)
    own = run(_with(case, "time", steps=1, start_at_front=None), comm).summary["capillary_number"]
    if reuse.get("overwrite") and not reuse.get("resume"):
        _remove_earlier(case, comm, folder)
    summaries = []
    for number in numbers:
        log.info("Capillary number %g.", number)
        flood = _with(case, "fluids", surface_tension=case.fluids.surface_tension * own / number)
        summaries.append(run(flood, comm, folder / f"ca-{number:g}", **reuse).summary)
    rows = np.array([[summary[key] for key in COLUMNS] for summary in summaries], float)
    write_csv(comm, folder / "sweep.csv", COLUMNS, rows)

    def draw(figure: Any) -> None:
        from PIL import Image

        top, bottom = figure.subfigures(2, 1, height_ratios=[1, 1.2])
        for axes, number, summary in zip(
            top.subplots(1, len(rows), squeeze=False)[0], numbers, summaries, strict=True
        ):
            time = summary["breakthrough_time"] or summary["time"]
            with Image.open(
                frame_near(folder / f"ca-{number:g}", time, case.output.every)
            ) as frame:
                axes.imshow(frame.convert("RGB"))
            axes.set_axis_off()
            axes.set_title(f"Ca = {number:g}")
        top.suptitle("The frame nearest to breakthrough")
        axes = bottom.subplots()
        axes.semilogx(rows[:, 0], rows[:, 2], "o-", label="residual saturation at the end")
        axes.semilogx(rows[:, 0], rows[:, 1], "s--", label="pore volumes at breakthrough")
        axes.set(xlabel="capillary number", xlim=(numbers[0] / 1.5, numbers[-1] * 1.5), ylim=(0, 1))
        axes.legend(frameon=False)

    if case.output.fields:
        save_figure(comm, folder / "sweep.png", (10, 5), draw)
    return rows.tolist()
