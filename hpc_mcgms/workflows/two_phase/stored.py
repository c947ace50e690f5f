"""A fine run on disk, and its replay."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.twophase import TwoPhaseCase
from hpc_mcgms.io.results import checkpoint
from hpc_mcgms.io.results.checkpoint import Keys
from hpc_mcgms.io.results.folder import prepare
from hpc_mcgms.parallel import Timers, freeing
from hpc_mcgms.physics.stokes.fine import FineSolver
from hpc_mcgms.physics.stokes.flow import Flow, FlowSolver, Forcing, Rows, is_phase_2
from hpc_mcgms.physics.stokes.gauge import Gauge
from hpc_mcgms.physics.stokes.problem import Stokes
from hpc_mcgms.workflows import resume
from hpc_mcgms.workflows.two_phase.schedule import Clock

_WHAT = "stored fine run"

PHYSICS = {"fluids": True, "boundary": True}
"""The tables of a case that a fine flow depends on."""


class FineRun:
    """The folder ``fine_run``: a file for each step of the main stage. Collective."""

    def __init__(self, folder: Path, stokes: Stokes, case: TwoPhaseCase) -> None:
        self._folder, self._mesh = folder, stokes.mesh
        self._inputs = resume.mesh_inputs(case, stokes.mesh)
        comm = self._comm = stokes.mesh.comm
        ids, self._first, nodes = np.unique(stokes.node_ids, return_index=True, return_inverse=True)
        self._nodes = nodes.reshape(-1, 6)
        self._keys = {
            "concentration": Keys(comm, stokes.mesh.cell_ids),
            "velocity": Keys(comm, ids),
            "pressure": Keys(comm, stokes.mesh.point_ids),
        }

    def create(self) -> None:
        """Make the folder. Collective."""
        prepare(self._comm, self._folder, reuse=True)

    def write(
        self, step: int | None, concentration: np.ndarray, flow: Flow, clock: Mapping[str, Any]
    ) -> None:
        """Store a step in single precision; ``None`` is the flow of one fluid. Collective."""
        pressure = np.zeros(len(self._mesh.points))
        pressure[self._mesh.cells] = flow.pressure
        fields = {
            "concentration": concentration,
            "velocity": flow.velocity.reshape(-1, 2)[self._first],
            "pressure": pressure,
        }
        rows = {name: (self._keys[name], a.astype(np.float32)) for name, a in fields.items()}
        record = self._inputs.record(PHYSICS) | {"clock": clock}
        checkpoint.save(self._comm, self._path(step), rows, record)

    def read(self, step: int | None) -> tuple[np.ndarray, Flow, dict[str, Any]]:
        """The concentration, the flow and the clock that ``write`` stored. Collective."""
        path = self._path(step)
        resume.require_same(
            checkpoint.read_record(self._comm, path, _WHAT),
            self._inputs,
            PHYSICS,
            f"The {_WHAT} {self._folder}",
            "Use the case that made it, and change only the target, coarse and basis keys.",
        )
        rows, record, _ = checkpoint.load(self._comm, path, _WHAT, self._keys)
        c, velocity, pressure = (rows[name].astype(float) for name in self._keys)
        return c, Flow(velocity[self._nodes], pressure[self._mesh.cells]), record

    def has(self, step: int) -> bool:
        """Whether this step is stored. Collective."""
        return self._comm.bcast(self._path(step).is_file())

    def _path(self, step: int | None) -> Path:
        return self._folder / ("single_phase.h5" if step is None else f"{step:06d}.h5")


class _StoredFlow(FlowSolver):
    """Answers with the flow that was last read."""

    phase = "input"
    flow: Flow

    def __init__(self, stokes: Stokes, single: Flow) -> None:
        self._stokes = stokes
        self._single, self.readings = single, {}

    def solve(self, *_: object) -> Flow:
        return self.flow

    def single(self) -> Flow:
        return self._single

    def probe(self, mu: np.ndarray, forcing: Forcing | None) -> Flow:
        with freeing(FineSolver(self._stokes)) as solver:
            return solver.probe(mu, forcing)

    def close(self) -> None:
        """It holds only arrays."""


class Replay:
    """Stands in for a ``Stepper``: reads each step of a stored run, with its clock. Collective."""

    def __init__(
        self, case: TwoPhaseCase, folder: Path, stokes: Stokes, clock: Clock, timers: Timers
    ) -> None:
        self._folder, self._clock, self._timers = folder, clock, timers
        is_output = stokes.mesh.comm.bcast((folder / "fine_run").is_dir())
        self._stored = FineRun(folder / "fine_run" if is_output else folder, stokes, case)
        self.single = self._stored.read(None)[1]
        self.solver, self.gauge = _StoredFlow(stokes, self.single), Gauge(stokes, self.single)
        self._stokes = stokes
        self._require((case.time.steps or 1) - 1)
        self._read(max(clock.main_step, case.run.first_step))

    @property
    def shares(self) -> np.ndarray:
        """As with particles."""
        return is_phase_2(self.concentration).astype(float)

    def outflows(self, flow: Flow) -> np.ndarray:
        """As with particles."""
        return self._stokes.facet_fluxes(flow.velocity, *self._stokes.openings())

    def forcing(self, mu: np.ndarray) -> None:
        """A study has none."""

    def close(self) -> None:
        """It holds only arrays."""

    def advance(self, flow: Flow, inflow: float) -> float:
        """Read the next step, and return the time to it."""
        before = self._clock.time
        self._read(self._clock.main_step + 1)
        return self._clock.time - before

    def state(self) -> Rows:
        """Only what tells whether a checkpoint belongs to this run."""
        return {"concentration": self.concentration}

    def _require(self, step: int) -> None:
        if not self._stored.has(step):
            raise InputError(
                f"The {_WHAT} {self._folder} has fewer than {step + 1} steps. "
                "Stop this study earlier, or continue that run with --resume."
            )

    def _read(self, step: int) -> None:
        self._require(step)
        with self._timers("input"):
            self.concentration, self.solver.flow, record = self._stored.read(step)
        vars(self._clock).update(record["clock"], names=self._clock.names)
