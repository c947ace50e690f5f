"""What ``mcgms upscale`` prints: only the digits that its bracket supports."""

from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import numpy as np

from hpc_mcgms.physics.diffusion.upscaling import Measured, apart
from hpc_mcgms.workflows.tables import columns, elapsed

MOST_DIGITS = 6

_FACTOR_DIGITS = 4
"""Formation and tortuosity factors are compared with published ones, which have so many."""


def supported(value: float, width: float) -> int:
    """The fewest digits that keep the middle of a bracket of this relative width inside it."""
    if not (abs(value) > 0 and width > 1e-9):
        return MOST_DIGITS
    room = 2 * abs(value) * (1 - (1 + width) ** -0.5)
    return int(np.clip(np.log10(abs(value)) // 1 - np.log10(room) // 1 + 1, 1, MOST_DIGITS))


def rounded(value: float, digits: int, rounding: str | None = None) -> str:
    """A number with some significant digits, or a dash for NaN."""
    if np.isnan(value):
        return "-"
    return f"{float(Context(digits, rounding).create_decimal(f'{value:.10g}')):.7g}"


def table(summary: Mapping[str, Any], blocks: Measured) -> list[tuple[str, str]]:
    """The rows that the command prints."""
    K, bounds = np.array(summary["permeability"], float), summary["bounds"]
    K[abs(K) < 1e-8 * np.sqrt(np.outer(K.diagonal(), K.diagonal()))] = 0
    axes, widths = "xyz"[: len(K)], np.zeros(len(K))
    if bounds:
        lower, upper = (np.array(bounds[end], float) for end in ("lower", "upper"))
        widths = np.nan_to_num((upper - lower) / np.where(lower > 0, lower, np.inf))

    def numbers(values: Any, spreads: Any = widths, rounding: str | None = None) -> str:
        words = []
        for value, width in np.broadcast(np.array(values, float), spreads):
            digits = supported(value, width)
            if rounding:
                digits = int(np.clip(digits + 1, 3, MOST_DIGITS))
            words.append(rounded(value, digits, rounding))
        return columns(words)

    # An entry off the diagonal is no surer than the diagonal, however small it is.
    sizes = np.sqrt(np.outer(K.diagonal(), K.diagonal())) / np.where(K != 0, abs(K), np.inf)
    spreads = np.maximum.outer(widths, widths) * sizes
    sides = "periodic" if summary["boundary"] == "periodic" else "with sealed sides"
    rows = [
        ("effective permeability", columns(axes)),
        *((f"  {axes[a]}", numbers(K[a], spreads[a])) for a in range(len(K))),
        ("principal values", numbers(summary["principal_permeability"], widths.max())),
        (sides, numbers(summary["directional_permeability"])),
    ]
    if bounds:
        gaps = (
            "-" if np.isnan(x) else apart(round(w, 9)) for x, w in zip(lower, widths, strict=True)
        )
        rows += [
            ("  lower bound", numbers(lower, widths, ROUND_FLOOR)),
            ("  upper bound", numbers(upper, widths, ROUND_CEILING)),
            ("  apart", columns(gap.replace("a factor of", "x") for gap in gaps)),
        ]
    else:
        scheme = summary["discretisations"][0].replace("mimetic", "mimetic differences")
        rows.append(("  bounds", f"none: by {scheme} alone, no bracket"))
    if summary["sample"] == "ragged":
        rows.append(("  measured on", "the active rock, within its ragged outline"))
    if summary.get("two_point_conductance") is not None:
        rows.append(("  two-point against mimetic", _changes(summary["two_point_conductance"])))
    for name in ("formation", "tortuosity") if "formation_factor" in summary else ():
        factor = np.array(summary[f"{name}_factor"], float)
        rows.append((f"{name} factor", columns(rounded(x, _FACTOR_DIGITS) for x in factor)))
        if by_volumes := summary.get(f"{name}_factor_by_volumes"):
            digits = (rounded(x, _FACTOR_DIGITS) for x in np.array(by_volumes, float))
            rows.append(("  by volumes, at most", columns(digits)))
    if summary["cuts"] > 1:
        rows.append(("cells cut", f"into {summary['cuts']} along each edge"))
    shape = " x ".join(map(str, summary["blocks"]))
    # A block outside a deck's outline is no part of it.
    present = (blocks.fraction > 0) | ("coarse_deck" not in summary)
    diagonals, widths = blocks.tensor.diagonal(0, 1, 2)[present], blocks.widths[present]
    for word, pick in (("least", np.argmin), ("greatest", np.argmax)):
        where = pick(diagonals, axis=0), range(len(K))
        rows.append((f"{word} of {shape} blocks", numbers(diagonals[where], widths[where])))
    if deck := summary.get("coarse_deck"):
        rows.append(("coarse deck against fine", _changes(deck["conductance"])))
        if deck["by_permeability"] != deck["conductance"]:
            rows.append(("  without its multipliers", _changes(deck["by_permeability"])))
    return [*rows, elapsed(summary)]


def _changes(ratios: Any) -> str:
    """By how much each conductance is greater, from their ratios."""
    changes = np.round(100 * (np.array(ratios, float) - 1), 1) + 0
    return columns("-" if np.isnan(change) else f"{change:+.1f} %" for change in changes)
