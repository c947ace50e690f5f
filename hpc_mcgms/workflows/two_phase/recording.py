"""What is kept of each step: the history, the ganglia, fields and animation frames."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

import numpy as np

from hpc_mcgms.io.media.units import length_unit
from hpc_mcgms.io.results.folder import prepare
from hpc_mcgms.io.results.raster import Raster
from hpc_mcgms.io.results.xdmf import FieldWriter
from hpc_mcgms.physics.stokes import gauge
from hpc_mcgms.physics.stokes.core_flood import Pressures
from hpc_mcgms.physics.stokes.flow import Flow
from hpc_mcgms.workflows.tables import write_csv
from hpc_mcgms.workflows.two_phase import plots
from hpc_mcgms.workflows.two_phase.flood import Flood
from hpc_mcgms.workflows.two_phase.stored import FineRun

HISTORY = ("step", "time", "pore_volumes", *gauge.COLUMNS, "trapped_volume", "ganglia")
LATER = ("volume_defect", "pressure_1", "pressure_2")
"""The history's columns after those of the flow solver. A released checkpoint lacks them."""

GANGLIA = ("step", "time", "ganglion", *gauge.GANGLION_COLUMNS)

FRAME_PIXELS = 720
"""The longer side of a picture: a few pixels for each cell of the paper's mesh."""


class Recorder:
    """Records a flood's steps. Collective.

    Attributes:
        columns: The names of the history's columns.
    """

    def __init__(self, flood: Flood, folder: Path | None, tables: Mapping[str, np.ndarray]) -> None:
        """Start from ``tables``: what ``tables()`` gave, or none."""
        self._flood, self._folder, case = flood, folder, flood.case
        self.columns = (*HISTORY, *flood.stepper.solver.readings, *LATER)
        self._pressures = Pressures(flood.stokes)
        self._permeabilities = flood.permeabilities
        self._history, self._ganglia, self._field_times, self._frame_times = (
            list(tables.get(name, [])) for name in ("history", "ganglia", "fields", "frames")
        )
        blank = np.full(len(self.columns), np.nan)
        self._history = [np.r_[row, blank[len(row) :]] for row in self._history]
        self._stored = self._raster = None
        mesh = flood.stokes.mesh
        if folder is not None and case.output.fields:
            self._writer = FieldWriter(folder / "fields.xdmf", mesh)
            self._raster = Raster(mesh, FRAME_PIXELS)
            prepare(mesh.comm, folder / "frames", reuse=True)
        by_default = case.run.mode == "study" and case.run.fine_run is None
        stores = by_default if case.output.fine_run is None else case.output.fine_run
        if folder is not None and stores:
            self._stored = FineRun(folder / "fine_run", flood.stokes, case)
            self._stored.create()
            self._stored.write(None, np.zeros(len(mesh.cells)), flood.stepper.single, {})

    def record(self, multiscale: Flow | None, last: bool) -> dict[str, float]:
        """Record a solved state, with a study's flow if any; return its row. Collective."""
        flood = self._flood
        clock, window, ganglia = flood.clock, flood.searched, flood.tracker.ganglia
        row = [clock.step, clock.time, clock.injected]
        flux, shares = flood.stepper.outflows(flood.flow), flood.stepper.shares
        every = flood.case.output.every
        is_frame = last or clock.step % every == 0
        with flood.timers("measurement"):
            velocity = gauge.mean_velocity(flood.flow)
            row += flood.stepper.gauge.read(shares, flux, flood.flow)
            probe = is_frame or flood.stepper.solver.probes_cheaply
            row += self._permeabilities.read(
                shares, flood.viscosity, flood.flow, velocity, probe=probe
            )
            row += [flood.comm.allreduce(window.stokes.area @ ganglia.isolated), ganglia.count]
            row += flood.stepper.solver.readings.values()
            row += [clock.volume_defect(row[3]), *self._pressures.of(shares, flood.flow)]
            self._history.append(np.array(row, float))
            if ganglia.count:
                described = gauge.describe(window.stokes, ganglia, window.take(velocity))
                for k in np.argsort(flood.tracker.names):
                    self._ganglia.append(np.hstack([row[:2], flood.tracker.names[k], described[k]]))
        with flood.timers("output"):
            if self._stored is not None and clock.main_step >= 0:
                self._stored.write(
                    clock.main_step, flood.stepper.concentration, flood.flow, asdict(clock)
                )
            if self._raster is not None:
                if is_frame:
                    self._write_frame()
                if last or (clock.main_step >= 0 and clock.main_step % every == 0):
                    self._write_fields(multiscale)
        return dict(zip(self.columns, row, strict=True))

    def tables(self) -> dict[str, np.ndarray]:
        """All that has been recorded."""
        return {
            "history": np.reshape(self._history, (-1, len(self.columns))),
            "ganglia": np.reshape(self._ganglia, (-1, len(GANGLIA))),
            "fields": np.array(self._field_times, float),
            "frames": np.array(self._frame_times, float),
        }

    def history(self) -> dict[str, np.ndarray]:
        """The history by column."""
        return dict(zip(self.columns, self.tables()["history"].T, strict=True))

    def write_tables(self) -> None:
        """Write history.csv and ganglia.csv. Collective."""
        if self._folder is not None:
            comm = self._flood.comm
            write_csv(comm, self._folder / "history.csv", self.columns, self._history)
            write_csv(comm, self._folder / "ganglia.csv", GANGLIA, self._ganglia)

    def write_pictures(self) -> None:
        """Draw the last state, the curves and the animation. Collective."""
        if self._folder is not None and self._raster is not None:
            flood, folder = self._flood, self._folder
            comm = flood.comm
            plots.phases(
                folder / "phases.png",
                self._raster,
                self._picture(thin=True),
                flood.tracker.names,
                flood.window.grid,
                coarse=flood.case.run.mode != "fine",
                unit=length_unit(flood.case, flood.stokes.mesh),
            )
            if len(self._history) > 1:
                size = np.ptp(flood.stokes.mesh.bounds, axis=0)
                head = abs(size * (flood.case.fluids.force or 0)).sum()
                plots.history(comm, folder, self.history(), flood.clock.breakthrough_time, head)
                plots.animation(comm, folder, len(self._frame_times))

    def _picture(self, *, thin: bool = False) -> np.ndarray:
        """0 and 1 for the phases, 1 + its name for a ganglion, and NaN for solid."""
        assert self._raster is not None
        named = self._flood.searched.give(self._flood.tracker.named)
        return self._raster.of_cells(np.where(named > 0, named + 1, self._flood.phase), thin=thin)

    def _write_frame(self) -> None:
        assert self._folder is not None
        comm, time = self._flood.comm, self._flood.clock.time
        plots.frame(
            comm, self._folder, len(self._frame_times), plots.labelled(self._picture()), time
        )
        self._frame_times.append(time)

    def _write_fields(self, multiscale: Flow | None) -> None:
        flood = self._flood
        mesh, flow, window = flood.stokes.mesh, flood.flow, flood.window
        velocity = np.zeros((len(mesh.points), 2))
        velocity[mesh.cells] = flow.velocity[:, :3]
        by_cell = {
            "concentration": flood.stepper.concentration,
            "phase": 1 + flood.phase,
            "ganglion": flood.searched.give(flood.tracker.named),
            "pressure": flow.pressure.mean(axis=1),
        }
        if multiscale is not None:
            by_cell["multiscale_velocity"] = window.give(gauge.mean_velocity(multiscale))
        self._field_times.append(flood.clock.time)
        self._writer.write_step(self._field_times, {"velocity": velocity}, by_cell)
