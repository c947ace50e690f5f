"""What is kept of a macroscopic flood: its history, fields and pictures."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hpc_mcgms.io.results.folder import prepare
from hpc_mcgms.io.results.panels import Panel, save_panels
from hpc_mcgms.io.results.raster import Raster
from hpc_mcgms.io.results.xdmf import FieldWriter
from hpc_mcgms.workflows.macroscopic.flood import HISTORY, Flood
from hpc_mcgms.workflows.tables import write_csv
from hpc_mcgms.workflows.two_phase import plots
from hpc_mcgms.workflows.two_phase.recording import FRAME_PIXELS


class Recorder:
    """Collective. Without a folder it keeps only the history."""

    def __init__(
        self, flood: Flood, folder: Path | None, every: int | None, tables: Mapping[str, np.ndarray]
    ) -> None:
        """Write fields at ``every`` so many steps, if at all, after what ``tables()`` gave."""
        self._flood, self._folder, self._grid = flood, folder, flood.problem.grid
        self._history, self._times = (list(tables.get(name, [])) for name in ("history", "fields"))
        self._every = folder and every
        if folder and every:
            self._writer = FieldWriter(folder / "fields.xdmf", self._grid.mesh)
            self._raster = Raster(self._grid.mesh, FRAME_PIXELS)
            prepare(self._grid.comm, folder / "frames", reuse=True)

    def record(self, last: bool) -> None:
        """Record a solved state."""
        flood, grid = self._flood, self._grid
        self._history.append(list(flood.row.values()))
        if self._folder and self._every and (last or flood.clock.step % self._every == 0):
            mixture = plots.mixture(*self._pictures(flood.S[:, 1], flood.S[:, 2]))
            plots.frame(grid.comm, self._folder, len(self._times), mixture, flood.clock.time)
            self._times.append(flood.clock.time)
            self._writer.write_step(self._times, {}, self.fields())

    def fields(self) -> dict[str, np.ndarray]:
        """By block of the grid's mesh."""
        flood, problem = self._flood, self._flood.problem
        pressure = problem.doors.level + flood.flow.pressure
        found = {"saturation": flood.S[:, 1], "ganglia": flood.S[:, 2], "region": problem.region}
        found |= {"velocity": flood.velocity, "pressure": pressure[:, 0]}
        found |= {"pressure_2": pressure[:, 1], "pressure_ganglia": pressure[:, 2]}
        for name, own in zip(("1", "2", "ganglia"), flood.state.shares.T, strict=True):
            found[f"fractional_flow_{name}"] = own
        return {name: values[self._grid.listed] for name, values in found.items()}

    def tables(self) -> dict[str, np.ndarray]:
        """All that has been recorded."""
        history = np.reshape(self._history, (-1, len(HISTORY)))
        return {"history": history, "fields": np.array(self._times, float)}

    def history(self) -> dict[str, np.ndarray]:
        """The history by column."""
        return dict(zip(HISTORY, self.tables()["history"].T, strict=True))

    def write_tables(self) -> None:
        """Write history.csv."""
        if self._folder is not None:
            write_csv(self._grid.comm, self._folder / "history.csv", HISTORY, self._history)

    def write_pictures(self, unit: str | None) -> None:
        """Draw the last state, the curves and the animation, with lengths in a unit if known."""
        if not (self._folder and self._every):
            return
        flood = self._flood
        comm = self._grid.comm
        pressure = flood.problem.doors.level + flood.flow.pressure[:, 0]
        second, ganglia, first = self._pictures(flood.S[:, 1], flood.S[:, 2], pressure, thin=True)
        head = abs(flood.problem.head).max(initial=0) * self._grid.shape.max()
        panels = [
            Panel("saturation of phase 2", second, "cividis", plots.ROUND_OFF),
            Panel("saturation of ganglia", ganglia, "Reds", plots.ROUND_OFF),
            Panel("pressure of phase 1", first, noise=plots.ROUND_OFF * head),
        ]
        save_panels(self._folder / "phases.png", self._raster, panels, unit)
        if len(self._history) > 1:
            plots.history(comm, self._folder, self.history(), flood.clock.breakthrough_time, head)
            plots.animation(comm, self._folder, len(self._times))

    def _pictures(self, *fields: np.ndarray, thin: bool = False) -> list[np.ndarray]:
        return [self._raster.of_cells(values[self._grid.listed], thin=thin) for values in fields]
