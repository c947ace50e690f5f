"""The pictures of a two-phase run. All are collective, and drawn by rank 0."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.results.folder import publishing
from hpc_mcgms.io.results.panels import PAIR
from hpc_mcgms.io.results.raster import Raster, save_figure
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.parallel import on_root

MOST_FRAMES = 300

ROUND_OFF = 1e-9
"""That of a saturation or of a pressure, relative to its scale."""

LEAST_RANGE = 0.01
"""An axis of saturations runs from 0 to this at least, so that round-off does not fill it."""

_GANGLIA = ["#d1495b", "#2fa084", "#9b6fc3", "#66c4e8", "#8c564b", "#f08cc0", "#9aa832"]
CONTINUA = [("phase 1", PAIR[0]), ("phase 2", PAIR[1]), ("ganglia", _GANGLIA[0])]
_SOLID, _TEXT = "#d9d9d9", "#000000"
_COLOURS = [*PAIR, *_GANGLIA, _SOLID, _TEXT]
_PALETTE = np.array([list(bytes.fromhex(colour[1:])) for colour in _COLOURS], np.uint8)
_STYLES: dict[str, tuple[str, dict[str, Any]]] = {
    "fine": ("fine", {"ls": "-", "lw": 2.2, "alpha": 0.6}),
    "reference_without_ganglia": ("reference, no ganglia", {"ls": ":"}),
    "reference": ("reference", {"ls": "-", "lw": 1}),
    "multiscale": ("multiscale", {"ls": "--", "marker": "o", "mfc": "none"}),
}


def _indexed(picture: np.ndarray) -> np.ndarray:
    """Places in the palette. A ganglion's colour follows from its name, so it lasts."""
    codes = np.nan_to_num(picture).astype(int)
    index = np.where(codes < 2, codes, 2 + (codes - 2) % len(_GANGLIA))
    return np.where(np.isnan(picture), _COLOURS.index(_SOLID), index).astype(np.uint8)


class Indexed(NamedTuple):
    """A picture as places in a palette, whose last two colours are the solid's and the text's."""

    places: np.ndarray
    palette: np.ndarray


def labelled(picture: np.ndarray) -> Indexed:
    """Of 0 and 1 for the phases, 1 + its name for a ganglion, and NaN for solid."""
    return Indexed(_indexed(picture), _PALETTE)


def mixture(second: np.ndarray, ganglia: np.ndarray) -> Indexed:
    """Of the saturations of phase 2 and of the ganglia, which blend the continua's colours."""
    S, g = np.mgrid[0:1:36j, 0:1:7j].reshape(2, -1, 1)
    blends = (1 - S) * ((1 - g) * _PALETTE[0] + g * _PALETTE[2]) + S * _PALETTE[1]
    trapped = np.nan_to_num(ganglia / np.maximum(1 - second, 1e-9)).clip(0, 1)
    places = 7 * np.rint(35 * np.nan_to_num(second).clip(0, 1)) + np.rint(6 * trapped)
    return Indexed(places.astype(np.uint8), np.vstack([blends, _PALETTE[-2:]]).astype(np.uint8))


def _continua(names: np.ndarray) -> list[tuple[str, str]]:
    ganglia = [(f"ganglion {n}", _GANGLIA[(n - 1) % len(_GANGLIA)]) for n in names]
    return [*CONTINUA[:2], *ganglia]


def phases(
    path: Path,
    raster: Raster,
    picture: np.ndarray,
    names: np.ndarray,
    grid: CoarseGrid,
    *,
    coarse: bool,
    unit: str | None,
) -> None:
    """Draw phases and ganglia, faded outside the grid; its lines show if the run is ``coarse``."""
    extent = raster.extent
    aspect = float(np.clip((extent[3] - extent[2]) / (extent[1] - extent[0]), 0.1, 5))

    def draw(figure: Any) -> None:
        from matplotlib.patches import Patch

        from hpc_mcgms.io.results.ticks import scale_lengths

        axes, (x, y) = figure.subplots(), grid.lines
        axes.imshow(_PALETTE[_indexed(picture)], origin="lower", extent=extent)
        if coarse:
            axes.vlines(x, y[0], y[-1], color="k", lw=0.5, alpha=0.6)
            axes.hlines(y, x[0], x[-1], color="k", lw=0.5, alpha=0.6)
        for ends in ((extent[0], x[0]), (x[-1], extent[1])):
            axes.axvspan(*ends, color="white", alpha=0.55, lw=0)
        axes.set(xlabel="x", ylabel="y", xlim=extent[:2], ylim=extent[2:])
        axes.set(aspect="auto", box_aspect=aspect)
        scale_lengths(axes, unit)
        handles = [Patch(color=colour, label=label) for label, colour in _continua(names)[:10]]
        figure.legend(handles=handles, loc="outside upper center", ncols=5, frameon=False)

    save_figure(raster.comm, path, (8, min(7.3 * aspect, 7) + 1), draw)


def history(
    comm: MPI.Comm,
    folder: Path,
    columns: Mapping[str, np.ndarray],
    breakthrough: float | None,
    head: float,
) -> None:
    """history.png: saturation, fluxes and pressure drop by time, and relative permeabilities.

    ``head`` is about the pressure that the body force builds up. A drop far below it is zero.
    """
    drops = columns["pressure_drop"]
    drops = np.where(abs(drops) < ROUND_OFF * head, 0, drops)

    def draw(figure: Any) -> None:
        (saturation, flux), (drop, relative) = figure.subplots(2, 2)
        time = columns["time"]
        saturation.plot(time, columns["saturation"], color=PAIR[1])
        saturation.set(ylabel="saturation of phase 2")
        saturation.update_datalim([(time[0], 0), (time[0], LEAST_RANGE)])
        trapped = saturation.twinx()
        trapped.plot(time, columns["trapped_volume"], color=_GANGLIA[0], lw=1)
        trapped.set_ylabel("trapped volume", color=_GANGLIA[0])
        if not columns["trapped_volume"].any():
            trapped.set(ylim=(-0.05, 1.05), yticks=[0])
        drop.plot(time, drops, color="k")
        drop.set(ylabel="pressure drop")
        for k, colour in enumerate(PAIR, 1):
            flux.plot(time, columns[f"outflow_{k}"], color=colour, label=f"phase {k}")
            relative.plot(
                columns["saturation"],
                columns[f"relative_permeability_{k}"],
                ".",
                ms=3,
                color=colour,
            )
        flux.set(ylabel="outflow")
        relative.set(xlabel="saturation of phase 2", ylabel="relative permeability")
        relative.update_datalim([(0, 0), (LEAST_RANGE, LEAST_RANGE)])
        for axes in (saturation, flux, drop):
            axes.set(xlabel="time")
            if breakthrough is not None and time[0] < breakthrough:
                axes.axvline(breakthrough, color="grey", ls=":", label="breakthrough")
        flux.legend(frameon=False)

    save_figure(comm, folder / "history.png", (9, 6), draw)


def study(
    comm: MPI.Comm,
    folder: Path,
    figures: Mapping[str, Any],
    names: np.ndarray,
    times: np.ndarray,
    averages: np.ndarray,
    unit: str | None,
) -> None:
    """The paper's three plots. With several rows of blocks, they show the mean of the rows."""
    velocity, concentration = figures["velocity"], figures["concentration"]
    series = dict(zip(_STYLES, averages, strict=True))
    for name, x, curves, labels in (
        ("velocity", velocity["edges"], velocity, ("x", "$V_i$")),
        ("concentration", concentration["blocks"], concentration, ("x", "$C_i$")),
        ("average_concentration", times, series, ("time", r"$C_{\mathrm{avg},i}$")),
    ):

        def draw(figure: Any, x: Any = x, curves: Any = curves, labels: Any = labels) -> None:
            from hpc_mcgms.io.results.ticks import scale_axis

            axes, (places, place) = figure.subplots(), np.unique(x, return_inverse=True)
            for key, (label, style) in _STYLES.items():
                for values, (_, colour) in zip(curves.get(key, []), _continua(names), strict=False):
                    sums, counts = (
                        np.bincount(place, w) for w in (np.nan_to_num(values), np.isfinite(values))
                    )
                    mean = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
                    axes.plot(places, mean, color=colour, markevery=1 + len(places) // 20, **style)
                if key in curves:
                    axes.plot([], color="k", label=label, **style)
            for label, colour in _continua(names)[: min(len(curves["reference"]), 9)]:
                axes.plot([], color=colour, lw=6, label=label)
            axes.set(xlabel=labels[0], ylabel=labels[1])
            scale_axis(axes.xaxis, unit if labels[0] == "x" else None)
            figure.legend(loc="outside right center", frameon=False)

        save_figure(comm, folder / f"{name}.png", (7.5, 4), draw)


def frame(comm: MPI.Comm, folder: Path, number: int, picture: Indexed, time: float) -> None:
    """One frame of the animation, in ``frames/``."""

    def save() -> None:
        from PIL import Image, ImageDraw

        solid = len(picture.palette) - 2
        image = Image.fromarray(
            np.pad(picture.places[::-1], ((16, 0), (0, 0)), constant_values=solid)
        )
        image.putpalette(picture.palette.tobytes())
        ImageDraw.Draw(image).text((4, 2), f"t = {time:.4g}", fill=solid + 1)
        with publishing(folder / "frames" / f"{number:06d}.png") as partial:
            image.save(partial, format="png")

    on_root(comm, save)


def animation(comm: MPI.Comm, folder: Path, count: int) -> None:
    """animation.gif, from at most ``MOST_FRAMES`` of the frames that still exist."""

    def images() -> Iterator[Any]:
        from PIL import Image

        for number in np.unique(np.linspace(0, count - 1, MOST_FRAMES).round().astype(int)):
            if (path := folder / "frames" / f"{number:06d}.png").is_file():
                with Image.open(path) as image:
                    yield image.copy()

    def save() -> None:
        rest = images()
        with publishing(folder / "animation.gif") as partial:
            next(rest).save(partial, "gif", save_all=True, append_images=rest, duration=80, loop=0)

    on_root(comm, save)
