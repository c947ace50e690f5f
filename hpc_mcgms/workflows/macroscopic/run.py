"""A macroscopic case, step by step."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.case.twophase import TwoPhaseCase
from hpc_mcgms.io.media.units import length_unit
from hpc_mcgms.io.results import checkpoint, digests
from hpc_mcgms.io.results.signals import Signals
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import Timers, freeing, log
from hpc_mcgms.physics.stokes.flow import Rows
from hpc_mcgms.workflows import resume
from hpc_mcgms.workflows.macroscopic.flood import Flood
from hpc_mcgms.workflows.macroscopic.recording import Recorder
from hpc_mcgms.workflows.macroscopic.setup import prepare
from hpc_mcgms.workflows.macroscopic.validity import Watch
from hpc_mcgms.workflows.two_phase import report, restart
from hpc_mcgms.workflows.two_phase.headway import flood_steps
from hpc_mcgms.workflows.two_phase.restart import REMEDY
from hpc_mcgms.workflows.two_phase.schedule import Clock

_LASTING = {
    **dict.fromkeys(("fluids", "boundary"), True),
    "closure": {"gradient", "pressure"},
    "run": {"mode"},
    "output": {"fields"},
}
"""The keys that a resumed run may not change. The others show in its contents."""


@dataclass
class MacroscopicSolution:
    """This rank's blocks in the last state, and the history.

    Attributes:
        cell_ids: (m,) global ids, x fastest.
        centres: (m, 2) the blocks'.
        fields: Those of fields.xdmf, by name.
        history: The columns of history.csv, whole on every rank.
    """

    cell_ids: np.ndarray
    centres: np.ndarray
    fields: dict[str, np.ndarray]
    history: dict[str, np.ndarray]


@contextmanager
def open_job(
    case: TwoPhaseCase, comm: MPI.Comm, folder: Path | None, mesh: Mesh | None, resumed: bool
) -> Iterator["MacroscopicJob"]:
    """Read a case's input."""
    restart.require_folder(folder, resumed)
    with Signals(comm, catch=folder is not None) as signals:
        yield MacroscopicJob(case, comm, folder, mesh, resumed, signals)


class MacroscopicJob:
    """A ``Job``. After a signal, ``execute`` writes a checkpoint and raises ``Stopped``."""

    def __init__(
        self,
        case: TwoPhaseCase,
        comm: MPI.Comm,
        folder: Path | None,
        mesh: Mesh | None,
        resumed: bool,
        signals: Signals,
    ) -> None:
        self._case, self._folder, self._resumed, self._signals = case, folder, resumed, signals
        self.timers = Timers()
        with self.timers("setup"):
            self._setting = problem, _, initial, outline = prepare(case, comm, mesh)
            self._grid = grid = problem.grid
            self._keys = checkpoint.Keys(comm, grid.mesh.cell_ids)
            self.inputs = resume.mesh_inputs(case, outline)
            # Rounding hides how another machine interpolates.
            tables = [np.float32(part).tolist() for part in problem.media]
            self.inputs.contents |= {
                "coarse.blocks": digests.of_facts(grid.shape.tolist()),
                "closure": digests.of_facts(tables),
            }
            for name, values in (("closure.labels", problem.region), ("initial", initial)):
                self.inputs.contents[name] = digests.of_rows(
                    comm, grid.mesh.cell_ids, values[grid.listed]
                )

    def execute(self, overwrite: bool) -> tuple[dict[str, Any], Any]:
        """Step to the end."""
        case, folder, (problem, media, *_) = self._case, self._folder, self._setting
        with self.timers("setup"):
            rows, clock, tables = self._start(overwrite)
            flood = Flood(case, problem, rows, clock, self.timers)
            watch = Watch(flood, media, case.fluids, tables.get("range"))
            recorder = Recorder(flood, folder, case.output.fields * case.output.every, tables)
        first = clock.step
        with freeing(flood):
            for _ in flood_steps(case, clock, flood.diagnose):
                with self.timers("steps"):
                    flood.solve()
                last = flood.schedule.finished()
                signal = self._signals.received() if folder else None
                if folder and restart.is_due(case, clock.step, first, last, signal):
                    self._save(flood, recorder, watch, folder)
                    restart.stop_if(signal, clock.step, last)
                with self.timers("output"):
                    recorder.record(last)
                if last:
                    break
                with self.timers("steps"):
                    flood.advance()
                    watch.look()
        with self.timers("output"):
            recorder.write_tables()
            recorder.write_pictures(length_unit(case, self._setting[-1]))
        report.warn_if_held(flood.schedule)
        mesh = self._grid.mesh
        solution = MacroscopicSolution(
            mesh.cell_ids, mesh.centroids, recorder.fields(), recorder.history()
        )
        return self._figures(flood, watch), solution

    def _start(self, overwrite: bool) -> tuple[Rows, Clock, dict[str, np.ndarray]]:
        """From the checkpoint if one is to be resumed, and else from the initial state."""
        folder, grid = self._folder, self._grid
        found: Any = {"saturations": self._setting.initial}, Clock(), {}
        if folder is None:
            return found
        path = folder / "checkpoint.h5"
        if self._resumed and grid.comm.bcast(path.exists()):
            record = checkpoint.read_record(grid.comm, path, "checkpoint")
            resume.require_same(record, self.inputs, _LASTING, f"The checkpoint {path}", REMEDY)
            rows, record, tables = checkpoint.load(grid.comm, path, "checkpoint", self._keys)
            log.info("Resuming at step %d.", record["clock"]["step"])
            rows = {name: grid.spread(rows[name]) for name in sorted(rows)}
            found = rows, Clock(**record["clock"]), tables
        restart.make_way(grid.comm, self._case, folder, overwrite and not self._resumed)
        return found

    def _save(self, flood: Flood, recorder: Recorder, watch: Watch, folder: Path) -> None:
        with self.timers("checkpoint"):
            rows = {name: (self._keys, a[self._grid.listed]) for name, a in flood.rows().items()}
            record = self.inputs.record(_LASTING) | {"clock": asdict(flood.clock)}
            tables = recorder.tables() | {"range": watch.record}
            checkpoint.save(self._grid.comm, folder / "checkpoint.h5", rows, record, tables)
            recorder.write_tables()

    def _figures(self, flood: Flood, watch: Watch) -> dict[str, Any]:
        case, grid, clock, row = self._case, self._grid, flood.clock, flood.row
        means = grid.total(grid.own @ flood.problem.permeability) / grid.count
        unfilled = abs(flood.S.sum(axis=1) - 1).max(initial=0)
        return {
            "problem": case.problem,
            "mode": case.run.mode,
            "mesh_hash": self.inputs.mesh_hash,
            "cells": grid.count,
            "blocks": grid.shape,
            "fine_dofs": 0,
            "coarse_dofs": flood.solver.unknowns,
            "porosity": flood.pore_volume / grid.size.prod() / grid.count,
            "permeability": np.sqrt(means.prod()),
            "steps": clock.step + 1,
            **{key: row[key] for key in ("time", "pore_volumes", "saturation", "trapped_volume")},
            **{key: row[key] for key in ("pressure_drop", "volume_defect")},
            "relative_permeability": [row[f"relative_permeability_{k}"] for k in (1, 2)],
            "breakthrough_time": clock.breakthrough_time,
            "breakthrough_pore_volumes": clock.breakthrough_pore_volumes,
            "phase_pressure": [row["pressure_1"], row["pressure_2"]],
            "residual_saturation": abs(flood.invader - row["saturation"]),
            "trapped_saturation": row["trapped_volume"] / flood.pore_volume,
            "saturation_defect": grid.comm.allreduce(unfilled, op=MPI.MAX),
            "out_of_range": watch.causes,
            "case": case.model_dump(mode="json"),
        }

    @staticmethod
    def table(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
        """The rows that the command prints."""
        rows = [("blocks", " x ".join(map(str, summary["blocks"])))]
        rows.append(("steps", f"{summary['steps']}, to time {summary['time']:.4g}"))
        keys = ["pore_volumes", "saturation", "trapped_saturation"]
        keys += ["pressure_drop", "breakthrough_time"]
        rows += [(key.replace("_", " "), report.text(summary[key])) for key in keys]
        rows.append(("volume defect", report.text(summary["volume_defect"], " %")))
        if causes := summary["out_of_range"]:
            rows.append(("beyond the calibration", ", ".join(causes).replace("_", " ")))
        return [*rows, ("seconds", f"{summary['seconds']['total']:.1f}")]
