"""The output folder of a two-phase run as a new or resumed run finds it, and its checkpoint."""

import re
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.twophase import TwoPhaseCase
from hpc_mcgms.io.results import checkpoint
from hpc_mcgms.io.results.folder import withdraw, writing
from hpc_mcgms.io.results.signals import Stopped
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import log, on_root
from hpc_mcgms.physics.stokes.flow import Rows
from hpc_mcgms.physics.stokes.problem import Stokes
from hpc_mcgms.workflows import resume
from hpc_mcgms.workflows.two_phase.flood import Flood, method_of, move_blocks
from hpc_mcgms.workflows.two_phase.schedule import Clock
from hpc_mcgms.workflows.two_phase.stored import PHYSICS

_RESULTS = (
    *("checkpoint.h5", "coefficients.h5", "fields.xdmf", "fields.h5", "fields_steps", "fine_run"),
    *("history.csv", "ganglia.csv", "errors.csv", "study.csv", "animation.gif", "frames"),
    *("phases.png", "history.png", "velocity.png", "concentration.png"),
    "average_concentration.png",
)
_STEP = re.compile(r"(\d{6,}|single_phase)\.(h5|png)(\.partial)?")

_LASTING = {
    **PHYSICS,
    "initial": {"value", "regions", "formula"},
    **dict.fromkeys(("target", "coarse", "basis", "particles", "ganglia"), True),
    "run": {"mode", "seed", "first_step"},
    "time": {"start_at_front", "start_delay"},
    "output": {"fields", "fine_run"},
}
"""The keys that a resumed run may not change."""

_FINE_RUN = "run.fine_run"
REMEDY = "Resume with the case that made it, or start again with --overwrite."


def require_folder(folder: Path | None, resumed: bool) -> None:
    """Refuse to resume from nowhere."""
    if folder is None and resumed:
        raise InputError("A run can be resumed only from an output folder. Name one.")


def is_due(case: TwoPhaseCase, step: int, first: int, last: bool, signal: str | None) -> bool:
    """Whether a state gets a checkpoint, in a job that began at the ``first`` step."""
    every = case.run.checkpoint_steps
    return bool(signal or (every and (last or (step > first and step % every == 0))))


def stop_if(signal: str | None, step: int, last: bool) -> None:
    """End a run whose checkpoint a signal asked for."""
    if signal and not last:
        raise Stopped(
            f"{signal} stopped the run at step {step}, with a checkpoint. "
            "Continue it with --resume."
        )


def inputs_of(
    case: TwoPhaseCase, mesh: Mesh, initial: np.ndarray, porosity: float
) -> resume.Inputs:
    """What a run depends on; ``porosity`` includes the sealed pores. Collective."""
    files = {}
    if case.run.fine_run is not None:
        files[_FINE_RUN] = _fine_run_files(mesh.comm, case.run.fine_run)
    return resume.inputs_of(case, mesh, {"initial": initial}, files, porosity)


def stored_mesh_hash(comm: MPI.Comm, case: TwoPhaseCase, resumed: Path | None) -> str | None:
    """That of the fine run that a case reads, or of the run it resumes, if any. Collective."""
    if case.run.fine_run is not None and (files := _fine_run_files(comm, case.run.fine_run)):
        record = checkpoint.read_record(comm, files[0], "stored fine run")
    elif resumed is None:
        return None
    elif comm.bcast((resumed / "checkpoint.h5").is_file()):
        record = checkpoint.read_record(comm, resumed / "checkpoint.h5", "checkpoint")
    else:
        return on_root(comm, lambda: (resume.read_summary(resumed) or {}).get("mesh_hash"))
    return record.get("settings", {}).get("mesh")


def _fine_run_files(comm: MPI.Comm, folder: Path) -> list[Path]:
    inner = folder / "fine_run"
    return on_root(comm, lambda: sorted((inner if inner.is_dir() else folder).glob("*.h5")))


def make_way(comm: MPI.Comm, case: TwoPhaseCase, folder: Path, anew: bool) -> None:
    """Withdraw an earlier summary. Collective.

    To start ``anew``, remove that run's other results too, except a fine run that the case reads.
    """
    withdraw(comm, folder)
    if not anew:
        return
    stored = case.run.fine_run and case.run.fine_run.resolve()

    def remove() -> None:
        for path in (folder / name for name in _RESULTS):
            with writing(path):
                if not path.is_dir():
                    path.unlink(missing_ok=True)
                elif path.name != "fine_run" or stored not in (path.resolve(), folder.resolve()):
                    for file in path.iterdir():
                        if _STEP.fullmatch(file.name):
                            file.unlink()

    on_root(comm, remove)


def _lasting(inputs: resume.Inputs) -> resume.Inputs:
    """A stored fine run may grow, so ``require_same_fine_run`` checks it instead."""
    contents = {key: "used" if key == _FINE_RUN else v for key, v in inputs.contents.items()}
    return replace(inputs, contents=contents)


def require_same_fine_run(flood: Flood, rows: Rows, folder: Path) -> None:
    """Refuse a fine run whose present step is not that of the checkpoint's rows. Collective."""
    same = np.array_equal(flood.stepper.concentration, rows["concentration"])
    if not flood.comm.allreduce(same, op=MPI.LAND):
        raise InputError(f"The checkpoint in {folder} was made with another {_FINE_RUN}. {REMEDY}")


def save(flood: Flood, inputs: resume.Inputs, folder: Path, tables: dict[str, np.ndarray]) -> None:
    """Write the checkpoint of a state that is not solved yet. Collective."""
    mesh = flood.stokes.mesh
    keys = checkpoint.Keys(mesh.comm, mesh.cell_ids)
    rows = {name: (keys, array) for name, array in sorted(flood.state().items())}
    record = _lasting(inputs).record(_LASTING)
    record |= {"clock": asdict(flood.clock), "ranks": mesh.comm.size}
    tables = tables | {"owner": flood.window.grid.owner}
    checkpoint.save(mesh.comm, folder / "checkpoint.h5", rows, record, tables)


def load(
    inputs: resume.Inputs, stokes: Stokes, grid: CoarseGrid, folder: Path
) -> tuple[Stokes, Clock, Rows, dict[str, np.ndarray]] | None:
    """The problem, clock, rows and tables of the folder's checkpoint, if any. Collective.

    On as many ranks as before, a prediction's blocks return to theirs, so that it rounds alike.
    """
    case, mesh, comm, path = inputs.case, stokes.mesh, stokes.mesh.comm, folder / "checkpoint.h5"
    if not comm.bcast(path.exists()):
        return None
    record, what = checkpoint.read_record(comm, path, "checkpoint"), f"The checkpoint {path}"
    resume.require_same(record, _lasting(inputs), _LASTING, what, REMEDY)
    if "contents" not in record:
        if record["settings"].get(f"use of {_FINE_RUN}") != (_FINE_RUN in inputs.contents):
            raise InputError(f"{what} was made with another {_FINE_RUN}. {REMEDY}")
        if case.initial.file is not None:
            log.warning("%s does not record what initial.file held, so that is not checked.", what)
    keys = checkpoint.Keys(comm, mesh.cell_ids)
    rows, record, tables = checkpoint.load(comm, path, "checkpoint", keys)
    if (stored := method_of(rows)) and case.transport.method not in (None, stored):
        raise InputError(f"{what} was made with another transport.method. {REMEDY}")
    log.info("Resuming at step %d.", record["clock"]["step"])
    if case.run.mode == "predict" and record["ranks"] == comm.size:
        stokes, rows = move_blocks(stokes, rows, grid, tables["owner"])
    return stokes, Clock(**record["clock"]), rows, tables
