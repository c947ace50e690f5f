"""The results of a time-dependent elliptic case."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mcgms.io.case.elliptic import Time
from hpc_mcgms.io.results.folder import withdraw
from hpc_mcgms.io.results.xdmf import FieldWriter
from hpc_mcgms.parallel import progress
from hpc_mcgms.parallel.meter import Goal
from hpc_mcgms.physics.diffusion.fluxes import through
from hpc_mcgms.physics.diffusion.model import EllipticModel
from hpc_mcgms.physics.diffusion.transient import CoarseEvolution, Evolution, Stage, march
from hpc_mcgms.physics.diffusion.transient_error import evolve, with_bubbles, without_bubbles
from hpc_mcgms.workflows.elliptic import report
from hpc_mcgms.workflows.tables import write_csv


@dataclass
class TransientSolution:
    """The result of a time-dependent case.

    Attributes:
        times: The output times, from 0.
        upscaled: U_i at these times, indexed [time, continuum, (z,) y, x].
        u: (n,) the last state at this rank's ``points``.
        points: (n, d) coordinates.
        point_ids: (n,) their global ids.
    """

    times: np.ndarray
    upscaled: np.ndarray
    u: np.ndarray
    points: np.ndarray
    point_ids: np.ndarray


def run_transient(
    model: EllipticModel, time: Time, folder: Path | None
) -> tuple[dict[str, Any], TransientSolution]:
    """Step through time, and return the summary's figures and the solution. Collective."""
    data, mesh, tables = Evolution(model, time), model.mesh, model.journal.tables
    bubbles, parts = without_bubbles(model, model.recall() or {})
    if "history" in tables:
        coarse, error = CoarseEvolution(data, model.space, bubbles), float(tables["error"])
        history, upscaled = tables["history"].tolist(), list(tables["upscaled"])
        marched = coarse.states(len(history) - 1, coarse.state_of(parts))
        stages: Iterator[Stage] = (last for _, last in marched)
    else:
        (coarse, error), history, upscaled = evolve(data, bubbles), [], []
        stages = chain([Stage(coarse.start, coarse.start)], (last for _, last in coarse.states()))
    series = None
    if folder is not None:
        withdraw(model.comm, folder)
        series = (
            FieldWriter(folder / "solution.xdmf", mesh.geometry)
            if model.case.output.fields
            else None
        )
    observe, times = coarse.observer(), data.times[data.outputs]
    u, state, first = data.initial, coarse.start, len(history)

    def kept() -> dict[int, np.ndarray]:
        tables.update(history=np.array(history), upscaled=np.array(upscaled), error=np.array(error))
        return with_bubbles(model, bubbles, coarse.by_block(state))

    def status() -> tuple[str, list[Goal]]:
        return f"time {history[-1][0]:.4g}, Δt {data.times[1]:.2g}", []

    stages = progress(stages, "time levels", time.steps + 1 - first, status, first)
    for level, stage in enumerate(stages, first):
        state = stage.state
        history.append([data.times[level], *observe(state)])
        if level in data.outputs:
            u = coarse.downscale(state)
            upscaled.append(model.averages(u))
            if series is not None:
                with model.timers("output"):
                    cells = report.medium_fields(model) | {"U": report.by_cell(model, upscaled[-1])}
                    fields = report.placed(model, {"u": u}, cells)
                    series.write_step(times[: len(upscaled)].tolist(), *fields)
        if 0 < level < time.steps:
            model.offer(kept)
    coarse.system.close()

    figures: dict[str, Any] = {"coarse_dofs": coarse.system.size, "estimated_error": 100 * error}
    figures |= report.coarse_solver(coarse.system)
    figures |= {"steps": time.steps, "time": time.end, "stored": history[-1][1]}
    figures["wells"], fine = history[-1][2:], None
    gain = data.weight * data.mass(u - coarse.downscale(stage.history))
    reactions = model.forms.multiply(u) + gain - data.load(time.steps - 1)
    figures["boundary_flux"] = through(model.forms, model.case.boundary, u, reactions, model.extend)
    if model.case.output.reference:
        with model.timers("reference"):
            fine, comparison = _reference(data, u, upscaled[-1])
        figures |= comparison
    if folder is not None:
        with model.timers("output"):
            wells = [f"well_{i + 1}" for i in range(data.rates.shape[1])]
            write_csv(model.comm, folder / "history.csv", ["time", "stored", *wells], history)
            report.write_upscaled(
                model, folder / "upscaled.h5", np.array(upscaled), {"times": times}
            )
            if series is not None:
                report.plot(model, folder / "solution.png", u, fine)
    return figures, TransientSolution(times, np.array(upscaled), mesh.field(u), *mesh.nodes())


def _reference(
    data: Evolution, u: np.ndarray, upscaled: np.ndarray
) -> tuple[np.ndarray, dict[str, Any]]:
    """The fine solution at the end, by the same time steps, and the errors against it."""
    from hpc_mcgms.physics.diffusion.reference import fine_problem

    problem, steps = fine_problem(data.model), len(data.rates)
    with problem.solver(data.storage, data.weight) as solve:

        def stage(step: int, z: np.ndarray) -> np.ndarray:
            return solve(data.load(step) + data.weight * data.mass(z), data.values)

        [(_, (fine, _))] = deque(
            progress(march(stage, data.initial, steps), "fine steps", steps), 1
        )
    return fine, problem.compare(u, upscaled, fine)
