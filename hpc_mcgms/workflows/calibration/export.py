"""A closure's tables for other programs: the classical curves, and the paper's coefficients."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.results.closure import FORMAT_VERSION, Closure
from hpc_mcgms.io.results.folder import write_text
from hpc_mcgms.physics.macroscopic.closure import (
    SATURATIONS,
    State,
    papers_coefficients,
    settled,
    tabulate,
)
from hpc_mcgms.workflows.tables import write_csv

ROWS = slice(None, None, 5)
"""Of a table, that are written."""

BAR = 1e5


def classical_curves(closure: Closure) -> np.ndarray:
    """(rows, 4) phase 2's saturation, both relative permeabilities, and P₂ - P₁.

    A closure stores each curve over its saturation. The product's round-off is taken out, since a
    simulator refuses a table that turns back in any digit.
    """
    table = tabulate(closure.classical, [1, 1])
    state = State(settled(table), table)
    first, second = state.mobilities[:, :2].T.clip(0, 1)
    curves = (
        SATURATIONS,
        np.minimum.accumulate(first),
        np.maximum.accumulate(second),
        state.column("capillary_pressure"),
    )
    return np.column_stack(curves)[ROWS]


def write(comm: MPI.Comm, folder: Path, closure: Closure) -> None:
    """Write curves.csv, SWOF.INC and coefficients.csv. Collective."""
    curves, fitted = classical_curves(closure), closure.validity
    header = (
        "saturation",
        "relative_permeability_1",
        "relative_permeability_2",
        "capillary_pressure",
    )
    write_csv(comm, folder / "curves.csv", header, curves)
    write_text(comm, folder / "SWOF.INC", _swof(curves, closure))
    found = papers_coefficients(
        tabulate(closure.multicontinuum, fitted.viscosity),
        fitted.viscosity,
        closure.porosity,
        closure.permeability["xy".index(fitted.axis)],
    )
    rows = np.column_stack([SATURATIONS, *found.values()])[ROWS]
    write_csv(comm, folder / "coefficients.csv", ["saturation", *found], rows)


def _swof(curves: np.ndarray, closure: Closure) -> str:
    """Water is phase 2, unless phase 1 wets."""
    S, first, second, jump = curves.T
    water = 1 if closure.validity.surface_tension and closure.validity.contact_angle > 90 else 2
    columns = (S, second, first, -jump / BAR) if water == 2 else (1 - S, first, second, jump / BAR)
    rows = np.column_stack(columns)[:: 2 * water - 3] + 0.0
    lines = [
        f"-- From hpc_mcgms, format_version {FORMAT_VERSION}.",
        f"-- Water is phase {water}. Pcow is in bar if the case was in SI units.",
        "SWOF",
        "-- Sw krw krow Pcow",
        *("  ".join(f"{value:.6e}" for value in row) for row in rows),
    ]
    return "\n".join([*lines, "/", ""])
