"""A two-phase case in any of its modes, step by step."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hpc_mcgms.io.case.twophase import TwoPhaseCase
from hpc_mcgms.io.results.signals import Signals
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import Timers, freeing
from hpc_mcgms.physics.stokes.core_flood import warn_of_throats
from hpc_mcgms.workflows.two_phase import report, restart
from hpc_mcgms.workflows.two_phase.flood import Flood
from hpc_mcgms.workflows.two_phase.headway import flood_steps
from hpc_mcgms.workflows.two_phase.recording import Recorder
from hpc_mcgms.workflows.two_phase.schedule import Clock
from hpc_mcgms.workflows.two_phase.setup import prepare_flow
from hpc_mcgms.workflows.two_phase.stepper import Stepper
from hpc_mcgms.workflows.two_phase.study import Study

REBALANCE_STEPS = 50
"""Between looks at the ranks' loads. Moving blocks costs about as much as ten steps."""


@contextmanager
def open_job(
    case: TwoPhaseCase, comm: MPI.Comm, folder: Path | None, mesh: Mesh | None, resume: bool
) -> Iterator["TwoPhaseJob"]:
    """Read a case's input. Its solvers are freed at the end."""
    restart.require_folder(folder, resume)
    with Signals(comm, catch=folder is not None) as signals:
        job = TwoPhaseJob(case, comm, folder, mesh, resume, signals)
        with freeing(job):
            yield job


class TwoPhaseJob:
    """A ``Job``. After a signal, ``execute`` writes a checkpoint and raises ``Stopped``."""

    table = staticmethod(report.table)

    def __init__(
        self,
        case: TwoPhaseCase,
        comm: MPI.Comm,
        folder: Path | None,
        mesh: Mesh | None,
        resume: bool,
        signals: Signals,
    ) -> None:
        self._case, self._folder, self._resume, self._signals = case, folder, resume, signals
        self.timers = Timers()
        self._flood: Flood | None = None
        self._study: Study | None = None
        with self.timers("setup"):
            found = prepare_flow(case, comm, mesh, floods=1)
            stored = restart.stored_mesh_hash(comm, case, folder if resume else None)
            if stored not in (None, found[3]["mesh_hash"]):
                found = prepare_flow(case, comm, mesh, parallel_cuts=True)
            self._stokes, self._grid, self._initial, self._pores = found
            porosity = self._pores["porosity"]
            self.inputs = restart.inputs_of(case, self._stokes.mesh, self._initial, porosity)

    def execute(self, overwrite: bool) -> tuple[dict[str, Any], Any]:
        """Step to the end."""
        with self.timers("setup"):
            flood, recorder = self._start(overwrite)
        first, clock = flood.clock.step, flood.clock
        diagnose = None if self._case.run.fine_run else self._diagnose
        for step in flood_steps(self._case, clock, diagnose):
            if step > first and step % REBALANCE_STEPS == 0 and (moved := flood.rebalanced()):
                self._flood = flood = moved
                recorder = Recorder(flood, self._folder, recorder.tables())
            last = flood.schedule.finished()
            self._save(flood, recorder, first, last)
            with self.timers("steps"):
                flood.solve()
                study = self._study if clock.main_step >= 0 else None
                row = recorder.record(study.solve() if study else None, last)
                if last:
                    break
                dt = flood.stepper.advance(flood.flow, row["inflow"])
                if study:
                    study.advance(dt)

        figures = report.figures(flood, self._study, row, recorder.history())
        with self.timers("output"):
            report.write(flood, self._study, recorder, figures, self._folder)
        case = self._case
        figures = {"problem": case.problem, "mode": case.run.mode} | self._pores | figures
        described = case.model_dump(mode="json") | {"transport": {"method": flood.method}}
        return figures | {"case": described}, report.solution(flood, recorder)

    def _diagnose(self, is_held: bool) -> str:
        flood = self._flood
        assert flood is not None and isinstance(flood.stepper, Stepper)
        return flood.stepper.diagnose(flood.flow, is_held)

    def _start(self, overwrite: bool) -> tuple[Flood, Recorder]:
        """From the checkpoint if one is to be resumed, and else from the initial state."""
        case, folder, found = self._case, self._folder, None
        if folder is not None and self._resume:
            found = restart.load(self.inputs, self._stokes, self._grid, folder)
        new = self._stokes, Clock(), {"concentration": self._initial}
        stokes, clock, rows, tables = found or (*new, {})
        del self._stokes  # Blocks may move, and then nothing should hold their old arrays.
        self._flood = flood = Flood(case, stokes, self._grid, self.timers, clock, rows)
        if folder is not None and found and case.run.fine_run:
            restart.require_same_fine_run(flood, rows, folder)
        if flood.method != "particles" and not found:
            warn_of_throats(stokes, flood.stepper.single)
        if case.run.mode == "study":
            self._study = Study(flood, tables)
        if folder is not None:
            restart.make_way(flood.comm, case, folder, overwrite and not self._resume)
        return flood, Recorder(flood, folder, tables)

    def _save(self, flood: Flood, recorder: Recorder, first: int, last: bool) -> None:
        """Write a checkpoint if one is due, or a signal has come."""
        step, signal = flood.clock.step, self._signals.received()
        if self._folder is None or not restart.is_due(self._case, step, first, last, signal):
            return
        with self.timers("checkpoint"):
            tables = recorder.tables() | (self._study.tables() if self._study else {})
            restart.save(flood, self.inputs, self._folder, tables)
            recorder.write_tables()
        restart.stop_if(signal, step, last)

    def close(self) -> None:
        """Free the solvers."""
        for part in (self._flood, self._study):
            if part is not None:
                part.close()
