"""Ticks that can be read at a glance: short numbers, with their scale in the axis's label.

Matplotlib's own put a power of ten and an offset in a corner, and let long numbers overlap.
"""

from typing import Any

import numpy as np
from matplotlib.ticker import Formatter, MaxNLocator, ScalarFormatter

PLAIN = (1e-2, 1e5)
"""Numbers of these sizes need no power of ten."""

MOST_DIGITS = 6
"""Where ticks would need more to differ, their common part goes into the label."""

FLAT = 1e-7
"""A curve that varies by less than this share of its size is a constant."""

_LENGTHS = {-9: "nm", -6: "µm", -3: "mm", 0: "m", 3: "km"}
_POWERS = {"um": -6} | {name: power for power, name in _LENGTHS.items()}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_CHARACTER = 0.64
"""A digit's width over the font's size."""


class _Numbers(Formatter):
    """The ticks less an offset, in multiples of a factor, all with the decimals that they need."""

    def __init__(self, offset: float, factor: float) -> None:
        self._offset = offset
        self._factor = factor

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Any) -> list[str]:
        shown = (np.asarray(values) - self._offset) / self._factor
        slack = 1e-3 * np.diff(shown).min(initial=np.inf if len(shown) > 1 else 1.0)
        decimals = next((n for n in range(12) if (abs(shown.round(n) - shown) <= slack).all()), 12)
        return [f"{x:z.{decimals}f}".replace("-", "−") for x in shown]


class _Spaced(MaxNLocator):
    """As many round ticks as there is room for, given the width of their numbers."""

    def __init__(self, numbers: Formatter) -> None:
        super().__init__("auto", steps=[1, 2, 5, 10])
        self._numbers = numbers

    def __call__(self) -> Any:
        room = self.axis.get_tick_space()  # In labels that are three times as wide as high.
        for bins in range(int(np.clip(room, 2, 8)), 0, -1):
            self.set_params(nbins=bins)
            ticks = super().__call__()
            width = _CHARACTER * max(map(len, self._numbers.format_ticks(ticks))) + 1
            steps = abs(np.diff(self.axis.get_view_interval())[0]) / (ticks[1] - ticks[0])
            if self.axis.axis_name == "y" or steps * width <= 3 * room:
                break
        return ticks


def scale_axis(axis: Any, unit: str | None = None, size: float | None = None) -> None:
    """Give a linear axis short numbers, and add their unit or their power of ten to its label.

    Args:
        axis: A Matplotlib axis, whose limits and label are set.
        unit: That of its lengths, if it is known.
        size: The number that the scale should suit; by default the axis's greatest.
    """
    low, high = sorted(axis.get_view_interval())
    offset = 0.0
    if max(-low, high) > 10 ** (MOST_DIGITS - 1) * (high - low):
        step = 10 ** np.ceil(np.log10(high - low))
        offset = step * np.round(low / step)
        size = None
    power, scale = _scale(size or max(offset - low, high - offset), unit)
    if unit not in _POWERS and not offset and 10 <= high - low < abs(low) / 10 < 1e6:
        power, scale = 0, unit or ""  # Coordinates on a map are read as they are.
    label = axis.get_label_text()
    if offset:
        number = f"{abs(offset):,.12g}{f' {unit}' if unit else ''}"
        label = f"{label or 'value'} {'−' if offset > 0 else '+'} {number}"
    axis.set_label_text(f"{label} ({scale})" if label and scale else label or scale)
    numbers = _Numbers(offset, 10.0**power)
    axis.set_major_formatter(numbers)
    if axis.isDefault_majloc:
        axis.set_major_locator(_Spaced(numbers))


def scale_lengths(axes: Any, unit: str | None) -> None:
    """Scale both axes of a map, alike unless one is far longer."""
    pair = axes.xaxis, axes.yaxis
    sizes = [abs(axis.get_view_interval()).max() for axis in pair]
    for axis, size in zip(pair, sizes, strict=True):
        scale_axis(axis, unit, max(sizes) if max(sizes) < 20 * size else size)


def scale_figure(figure: Any) -> None:
    """Scale every axis that still has Matplotlib's numbers, and flatten curves of round-off."""
    for axes in figure.axes:
        low, high = axes.get_ylim()
        if axes.lines and high - low < FLAT * abs(high):
            axes.set_ylim(sorted((0.9 * high, 1.1 * high)))
        for axis in (axes.xaxis, axes.yaxis):
            if isinstance(axis.get_major_formatter(), ScalarFormatter) and len(axis.get_ticklocs()):
                scale_axis(axis)


def length_text(length: float, unit: str | None) -> str:
    """A length for a title, in a unit that suits it if its own is known."""
    if unit not in _POWERS:
        return f"{length:.4g} {unit or ''}".strip()
    power, scale = _scale(abs(length) or 2.0, unit)
    return f"{length / 10.0**power:.4g} {scale}"


def _scale(size: float, unit: str | None) -> tuple[int, str]:
    """The power of ten that makes a number lie between 2 and 2,000, and the words for it."""
    power = 3 * int(np.floor(np.log10(size / 2) / 3))
    if unit in _POWERS:
        whole = int(np.clip(_POWERS[unit] + power, min(_LENGTHS), max(_LENGTHS)))
        return whole - _POWERS[unit], _LENGTHS[whole]
    if PLAIN[0] <= size < PLAIN[1]:
        return 0, unit or ""
    return power, f"×10{str(power).translate(_SUPERSCRIPTS)} {unit or ''}".strip()
