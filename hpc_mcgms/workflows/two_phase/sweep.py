"""One flood for each of several capillary numbers."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.twophase import TwoPhaseCase
from hpc_mcgms.io.results.raster import save_figure
from hpc_mcgms.parallel import log
from hpc_mcgms.workflows.run import run
from hpc_mcgms.workflows.tables import write_csv

COLUMNS = ("capillary_number", "breakthrough_pore_volumes", "residual_saturation")


def _with(case: TwoPhaseCase, table: str, **keys: Any) -> TwoPhaseCase:
    return case.model_copy(update={table: getattr(case, table).model_copy(update=keys)})


def sweep(
    case: Any, numbers: Sequence[float], comm: MPI.Comm, folder: Path, **reuse: bool
) -> list[list[float]]:
    """Set σ for each number, ascending; write and return the ``COLUMNS``. Collective."""
    if not (isinstance(case, TwoPhaseCase) and case.fluids.surface_tension):
        raise InputError("A sweep needs a two-phase case. Give it any fluids.surface_tension.")
    if case.run.mode == "macroscopic":
        raise InputError('A closure holds for one capillary number. Sweep with run.mode = "fine".')
    if not any(boundary.velocity not in (None, [0, 0]) for boundary in case.boundary.values()):
        raise InputError("A sweep needs a fixed rate. Give the inlet a velocity, not a pressure.")
    own = run(_with(case, "time", steps=1, start_at_front=None), comm).summary["capillary_number"]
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
            flood = folder / f"ca-{number:g}"
            times = np.genfromtxt(flood / "history.csv", delimiter=",", names=True)["time"]
            step = np.sum(times < (summary["breakthrough_time"] or summary["time"]))
            with Image.open(flood / "frames" / f"{step // case.output.every:06d}.png") as frame:
                axes.imshow(frame.convert("RGB"))
            axes.set_axis_off()
            axes.set_title(f"Ca = {number:g}")
        top.suptitle("The last frame before breakthrough")
        axes = bottom.subplots()
        axes.semilogx(rows[:, 0], rows[:, 2], "o-", label="residual saturation at the end")
        axes.semilogx(rows[:, 0], rows[:, 1], "s--", label="pore volumes at breakthrough")
        axes.set(xlabel="capillary number", xlim=(numbers[0] / 1.5, numbers[-1] * 1.5), ylim=(0, 1))
        axes.legend(frameon=False)

    if case.output.fields:
        save_figure(comm, folder / "sweep.png", (10, 5), draw)
    return rows.tolist()
