"""The permeability that a run reports, where two opposite sides of the box are its only openings.

It is k = μ Q L / (A Δp) of the same openings without the body force. A force across a side of
uniform pressure drives a circulation there, and one along the flow hides Δp under its head. So
such a run solves a second flow, unless the force only adds to the drop between given pressures.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpc_mcgms.io.case.stokes import Boundary
from hpc_mcgms.io.results.journal import Journal
from hpc_mcgms.mesh.mesh import SIDES
from hpc_mcgms.physics.one_fluid.flow import Driven, Flow
from hpc_mcgms.physics.one_fluid.problem import Condition, by_sample

CANCELLED = 0.5
"""Where the pressure cancels more of the force than this, the solver's error would show in k."""

NO_FLUX = 1e-6
"""A flow passes nothing if its mean velocity is a smaller share of its mean speed."""

_INFINITE = "the fluid slips along every wall, so it is infinite"
_NO_FLUX = "the given velocities pass nothing through the sample"
_NO_DROP = "the given velocities leave no drop along the flow; give both ends a pressure"
_REASONS = (None, _INFINITE, _NO_FLUX, _NO_DROP)
"""Why a permeability is not known. A checkpoint keeps the place in this list."""

_RESULT, _BEGUN = "permeability", "permeability begun"
"""A journal's tables: what the flow without the force has given, and that it has been started."""


class Ends(NamedTuple):
    """An axis, and the names of the openings on its lower and its upper side."""

    axis: int
    lower: str
    upper: str


def solve_and_measure(
    driven: Driven, tolerance: float, journal: Journal
) -> tuple[Flow, dict[str, Any]]:
    """A case's flow and its figures, with its permeability if it has one. Collective."""
    ends = _ends(driven)
    if ends is None:
        return driven.solve(tolerance, journal)[:2]
    found = _without_force(driven, ends, tolerance, journal) if _hides_k(driven, ends) else None
    flow, figures, work = driven.solve(tolerance, journal)
    k = np.full(driven.pores.mesh.dim, np.nan)
    k[ends.axis], reason = found or _darcy(driven, ends, flow, figures, work)
    return flow, figures | {"directional_permeability": k, "permeability_reason": reason}


def _ends(driven: Driven) -> Ends | None:
    mesh = driven.pores.mesh
    openings = [name for name in driven.boundaries if driven.drive.conditions[name].is_opening]
    names = {SIDES[mesh.dim].get(mesh.whole_side(name) or ""): name for name in openings}
    for axis in range(mesh.dim):
        if len(openings) == 2 and names.keys() == {(axis, 0), (axis, 1)}:
            return Ends(axis, names[axis, 0], names[axis, 1])
    return None


def _given_slope(driven: Driven, ends: Ends) -> float | None:
    """The force less the pressure's gradient, over μ, if both ends have a given pressure."""
    drive = driven.drive
    lower, upper = (drive.conditions[name].pressure for name in (ends.lower, ends.upper))
    if lower is None or upper is None:
        return None
    length = np.ptp(driven.pores.mesh.bounds[:, ends.axis])
    return (lower - upper) / length + drive.force[ends.axis]


def _hides_k(driven: Driven, ends: Ends) -> bool:
    """Whether the case's own flow is no measure of the permeability."""
    force = driven.drive.force
    slope = _given_slope(driven, ends)
    if slope is None or np.delete(force, ends.axis).any():
        return bool(force.any())
    return abs(slope) <= (1 - CANCELLED) * abs(force[ends.axis])


def _without_force(
    driven: Driven, ends: Ends, tolerance: float, journal: Journal
) -> tuple[float, str | None]:
    """``_darcy`` of the flow that the given velocities drive, or else a unit drop."""
    if "iterations" in journal.tables and _BEGUN not in journal.tables:
        journal = Journal()  # A release kept that state, so it is of the case's own flow.
    journal.tables[_BEGUN] = np.ones(1)

    def measure() -> np.ndarray:
        drop = {ends.lower: Boundary(pressure=1.0), ends.upper: Boundary(pressure=0.0)}
        plain = driven.without_force({} if _given_slope(driven, ends) is None else drop)
        k, reason = _darcy(plain, ends, *plain.solve(tolerance, journal))
        return np.array([k, _REASONS.index(reason)])

    k, place = journal.remembered(_RESULT, measure)
    return k, _REASONS[int(place)]


def _darcy(
    driven: Driven, ends: Ends, flow: Flow, figures: Mapping[str, Any], work: float
) -> tuple[float, str | None]:
    """The permeability that a solved flow shows; or NaN, and the reason."""
    pores, drive = driven.pores, driven.drive
    extent = np.ptp(pores.mesh.bounds, axis=0)
    if slope := _given_slope(driven, ends):  # The work is far more accurate than the flux.
        return max(work, 0.0) / extent.prod() / slope**2, None
    pressures = figures["boundary_pressure"]
    if None in pressures.values():  # No pore joins the ends.
        return 0.0, None
    opened = {**drive.conditions, ends.lower: Condition(0.0), ends.upper: Condition(0.0)}
    if driven.free_axis(replace(drive, conditions=opened)) is not None:
        return np.nan, _INFINITE
    velocity = figures["boundary_flux"][ends.lower] * extent[ends.axis] / extent.prod()
    speeds = pores.volumes * np.linalg.norm(flow.velocity, axis=1)
    if abs(velocity) <= NO_FLUX * by_sample(pores, speeds)[0] / extent.prod():
        return np.nan, _NO_FLUX
    gradient = (pressures[ends.lower] - pressures[ends.upper]) / extent[ends.axis]
    if velocity * gradient <= 0:
        return np.nan, _NO_DROP
    return driven.viscosity * velocity / gradient, None
