"""The pictures of a calibration. Both are collective, and drawn by rank 0."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.results.closure import Closure
from hpc_mcgms.io.results.raster import save_figure
from hpc_mcgms.physics.macroscopic.closure import SATURATIONS, State, settled, tabulate
from hpc_mcgms.workflows.calibration.replay import TIMES, Replay
from hpc_mcgms.workflows.two_phase.plots import CONTINUA, LEAST_RANGE

_MODELS = {"multicontinuum": "-", "classical": "--"}
_SATURATION = "saturation of phase 2"


def closure(comm: MPI.Comm, folder: Path, found: Closure, unit: str | None) -> None:
    """closure.png: the fitted functions in the settled states, shaded beyond the floods' range."""

    def draw(figure: Any) -> None:
        from hpc_mcgms.io.results.ticks import scale_axis

        panels = figure.subplots(2, 3, sharex=True).ravel()
        relative, flow, trapped, capillary, factors, lengths = panels
        for model, style in reversed(_MODELS.items()):
            table = tabulate(getattr(found, model), [1, 1])
            state = State(settled(table), table)
            mobilities = state.mobilities / np.take(found.validity.viscosity, [0, 1, 0])
            for k, (name, colour) in enumerate(CONTINUA[: 2 + (style == "-")]):
                label = name if style == "-" else None
                relative.plot(SATURATIONS, state.mobilities[:, k], style, color=colour, label=label)
                flow.plot(SATURATIONS, mobilities[:, k] / mobilities.sum(1), style, color=colour)
            flow.plot([], style, color="k", label=model)
        trapped.plot(SATURATIONS, state.S[:, 2], color=CONTINUA[2][1])
        capillary.plot(SATURATIONS, state.column("capillary_pressure"), "k")
        for axes, names in (
            (factors, ("coupling", "brinkman")),
            (lengths, ("dispersion", "transfer_length")),
        ):
            for name in names:
                axes.plot(SATURATIONS, state.column(name), label=name.replace("_", " "))
            axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
        labels = "relative permeability", "fractional flow", "saturation of ganglia"
        for axes, label in zip(panels, (*labels, "$P_2 - P_1$", "factor", "length"), strict=True):
            axes.set(ylabel=label, xlim=(0, 1), xlabel=_SATURATION * (axes in panels[3:]))
            axes.axvspan(found.validity.saturation, 1, color="0.9", zorder=0)
        trapped.update_datalim([(0, 0), (0, LEAST_RANGE)])
        trapped.autoscale(axis="y")
        scale_axis(lengths.yaxis, unit)
        for axes in (relative, flow, factors, lengths):
            axes.legend(framealpha=0.8, edgecolor="none")

    save_figure(comm, folder / "closure.png", (12, 6.5), draw)


def floods(comm: MPI.Comm, folder: Path, found: Closure, replays: Sequence[Replay]) -> None:
    """floods.png: the floods, and both models of the one that was held out."""

    def draw(figure: Any) -> None:
        panels, held = figure.subplots(2, 2).ravel(), replays[-1]
        lines = [(r, r.measured, {"color": "0.75", "lw": 1}) for r in replays[:-1]]
        lines[0][2]["label"] = "fitted floods"
        lines.append((held, held.measured, {"color": "k", "lw": 2, "label": "held-out flood"}))
        for model, style in _MODELS.items():
            course = held.run(tabulate(getattr(found, model), found.validity.viscosity))[0]
            lines.append((held, course, {"ls": style, "label": f"its {model} model"}))
        for replay, course, look in lines:
            mean, volumes = replay.mean(course), replay.record.volumes
            panels[0].plot(replay.injected, mean[:, 1], **look)
            panels[1].plot(replay.injected, mean[:, 2], **look)
            panels[2].plot(
                replay.injected, course.resistance / replay.record.resistances.sum(), **look
            )
            place = (np.cumsum(volumes) - volumes / 2) / volumes.sum()
            panels[3].plot(place, course.saturations[TIMES // 4, :, 1], **look)
        panels[1].update_datalim([(0, 0), (0, LEAST_RANGE)])
        profile = f"{_SATURATION} after {held.injected[TIMES // 4]:.2g} pore volumes"
        labels = _SATURATION, "saturation of ganglia", "apparent viscosity", profile
        for axes, label in zip(panels, labels, strict=True):
            axes.set(title=label, xlabel="pore volumes")
        panels[3].set(xlabel="share of the way to the outlet")
        panels[0].legend(frameon=False)

    save_figure(comm, folder / "floods.png", (10, 6.5), draw)
