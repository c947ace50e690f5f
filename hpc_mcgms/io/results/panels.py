"""Pictures of fields side by side, each with its colour bar."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_mcgms.io.results.raster import Raster, save_figure

ROUND_OFF = 1e-11
"""A field that varies by less than this share of its size is a constant."""

MOST_LINES = 41
"""More lines of a coarse grid would hide the field."""

MOST_NAMES = 12
"""More labels than this are numbered on their bar."""

PAIR = ("#27508f", "#f5b942")
"""The colours of two labels. One is far lighter, so that a thin line of either shows."""

_PALE = ("coolwarm", "RdBu_r", "Reds", "magma")
"""Colour maps with a nearly white part. Solid is a darker grey beside them than beside others."""


class Panel(NamedTuple):
    """A field to draw.

    Attributes:
        title: What it is.
        picture: Its pixels from the bottom row up; NaN outside the mesh.
        colours: The name of a Matplotlib colour map.
        noise: Differences up to this are round-off, and so are values that are this near to zero.
        signed: The colours are symmetric about zero.
        decades: If not 0, the colours are logarithmic, over so many powers of ten.
        names: For a field of labels 0, 1, ..., the name of each.
        lines: The lines of a coarse grid along each axis of the mesh, to be drawn over it.
    """

    title: str
    picture: np.ndarray
    colours: str = "viridis"
    noise: float = 0.0
    signed: bool = False
    decades: int = 0
    names: Sequence[str] = ()
    lines: Sequence[np.ndarray] = ()

    @property
    def constant(self) -> float | None:
        """Its value, if it has only one but for round-off."""
        values = self.picture[np.isfinite(self.picture)]
        size = abs(values).max(initial=0)
        if size <= self.noise:
            return 0.0
        return float(values.mean()) if np.ptp(values) <= max(self.noise, ROUND_OFF * size) else None


def paint(axes: Any, panel: Panel, extent: Sequence[float], bar_size: float = 0.05) -> None:
    """Draw a field on Matplotlib axes, with a colour bar whose width is a share of theirs."""
    from matplotlib import colormaps
    from matplotlib.colors import CenteredNorm, ListedColormap, LogNorm, Normalize

    picture = panel.picture
    colours = colormaps[panel.colours]
    names = list(panel.names)
    norm = CenteredNorm() if panel.signed else Normalize()
    if names:
        many = colormaps["turbo"].resampled(len(names))
        colours = many if len(names) > len(PAIR) else ListedColormap(PAIR[: len(names)])
    elif (constant := panel.constant) is not None:
        picture = 0 * picture
        colours = ListedColormap([colours(0.5 if panel.signed else 0.25 * bool(constant))])
        names = [f"{constant:.5g}".replace("-", "−")]
    elif panel.decades:
        greatest = np.nanmax(picture)
        picture = picture.clip(greatest / 10**panel.decades)
        norm = LogNorm(greatest / 10**panel.decades, greatest)
    if names:
        norm = Normalize(-0.5, len(names) - 0.5)
    # Shrinking blends colours and drops no pixel, so that a line of one pixel stays.
    image = axes.imshow(
        picture, colours, norm, origin="lower", extent=extent, interpolation_stage="rgba"
    )
    axes.set(
        aspect="auto", facecolor="0.6" if panel.colours in _PALE else "0.85", autoscale_on=False
    )
    axes.set_title(panel.title, parse_math=False)
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1 + bar_size, 0, bar_size, 1)))
    if 0 < len(names) <= MOST_NAMES:
        bar.set_ticks(range(len(names)), labels=[name[:16] for name in names], parse_math=False)
    elif not panel.decades:
        from hpc_mcgms.io.results.ticks import scale_axis

        scale_axis(bar.ax.yaxis)


def save_panels(path: Path, raster: Raster, panels: Sequence[Panel], unit: str | None) -> None:
    """Publish fields in a row, or in a column if they are wide. Collective.

    Args:
        path: The PNG file.
        raster: What sampled the fields.
        panels: The fields.
        unit: That of the mesh's lengths, if it is known.
    """
    left, right, bottom, top = raster.extent
    aspect = float(np.clip((top - bottom) / (right - left), 0.2, 2.5))
    is_wide = aspect < 0.5
    width = 7.0 if is_wide else (4.6 if len(panels) < 3 else 3.3) / max(aspect, 1) ** 0.7
    rows, columns = (len(panels), 1) if is_wide else (1, len(panels))

    def draw(figure: Any) -> None:
        from hpc_mcgms.io.results.ticks import length_text, scale_lengths

        grid = figure.subplots(rows, columns, squeeze=False)
        for axes, panel in zip(grid.flat, panels, strict=True):
            paint(axes, panel, raster.extent, 0.14 / width)
            axes.set(xlabel=raster.axes[0], ylabel=raster.axes[1], box_aspect=aspect)
            scale_lengths(axes, unit)
            lines = [panel.lines["xyz".index(axis)] for axis in raster.axes if len(panel.lines)]
            if lines and max(map(len, lines)) <= MOST_LINES:
                axes.vlines(lines[0], bottom, top, color="white", linewidth=0.4)
                axes.hlines(lines[1], left, right, color="white", linewidth=0.4)
        if raster.section is not None:
            axis, place = raster.section
            where = f"section at {axis} = {length_text(place, unit)}"
            layer = "middle plane of the grid, with its cells at their mean size"
            figure.suptitle(layer if raster.is_logical else where, fontsize="medium")

    height = rows * (width * aspect + 1.0) + 0.4 * (raster.section is not None)
    save_figure(raster.comm, path, (columns * (width + 1.75), height), draw)
