"""The flow that a case's own boundary conditions and force drive."""

from collections.abc import Mapping
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.stokes import Boundary, StokesCase
from hpc_mcgms.io.formula import vector_at
from hpc_mcgms.io.results.journal import Journal
from hpc_mcgms.mesh.mesh import SIDES, Mesh
from hpc_mcgms.parallel import collective, log, quietly
from hpc_mcgms.physics.one_fluid.permeameter import is_image, pores_of
from hpc_mcgms.physics.one_fluid.problem import Condition, Drive, Place, System, by_sample
from hpc_mcgms.physics.one_fluid.solver import solve
from hpc_mcgms.ragged import join

BALANCED = 0.02
"""Given velocities balance but for the cells' error if their net inflow is this share of theirs."""


class Flow:
    """A solution on this rank's cells.

    Attributes:
        cell_ids: (m,) the global ids of the cells; in an image they count voxels, x fastest.
        velocity: (m, d) each cell's mean velocity.
        pressure: (m,) its mean pressure; NaN in pores that nothing flows through.
    """

    def __init__(self, mesh: Mesh, velocity: np.ndarray, pressure: np.ndarray) -> None:
        self._mesh, self.cell_ids = mesh, mesh.cell_ids
        self.velocity, self.pressure = velocity, pressure

    @property
    def points(self) -> np.ndarray:
        """(m, d) the cells' centres."""
        return self._mesh.centroids


def _boundaries_of(case: StokesCase) -> dict[str, Boundary]:
    """The case's conditions, or else a drop of pressure along x."""
    if case.boundary or case.fluids.force is not None:
        return case.boundary
    return {"left": Boundary(pressure=1.0), "right": Boundary(pressure=0.0)}


class Driven:
    """A case's problem. All methods are collective.

    Attributes:
        pores: Its cells.
        boundaries: The conditions that are no plain walls, by name.
        viscosity: μ.
        drive: The data of its flow, over μ.
    """

    def __init__(self, case: StokesCase, mesh: Mesh) -> None:
        self._case, given = case, _boundaries_of(case)
        self.viscosity = case.fluids.viscosity
        vectors = {f"boundary.{name}.velocity": b.velocity for name, b in given.items()}
        for key, vector in (vectors | {"fluids.force": case.fluids.force}).items():
            if vector is not None and len(vector) != mesh.dim:
                raise InputError(f"{key} needs {mesh.dim} components on this mesh.")
        facets = mesh.conditions(given)
        for name in given:
            if not mesh.comm.allreduce(int(mesh.boundary(name).any())) and not given[name].is_wall:
                raise InputError(
                    f"No pore lies on the boundary '{name}'. Check mesh.pore, or name another."
                )
        self.pores = pores_of(mesh, list(mesh.bounds.T))
        if is_image(mesh):
            given = _by_side(mesh, given)
        else:
            self.pores.boundaries = facets
        self.boundaries = {name: b for name, b in given.items() if not b.is_wall}
        self.drive = self._drive(np.array(case.fluids.force or np.zeros(mesh.dim)))
        if (axis := self.free_axis(self.drive)) is not None:
            raise InputError(
                f"No wall holds the fluid back along {'xyz'[axis]}, so its speed and the "
                "permeability are infinite. Check mesh.pore, leave a wall without slip, or give "
                "the inlet a velocity."
            )

    def free_axis(self, drive: Drive) -> int | None:
        """One along which the fluid of some pore can slide as a whole, with no friction."""
        if drive.depth is not None:
            return None
        pieces = self.pores.pieces
        live = pieces.of(drive.live)
        for axis, cells in enumerate(self.pores.constrained(drive).T):
            if len(np.setdiff1d(live, pieces.of(cells))):
                return axis
        return None

    def _condition(self, name: str, boundary: Boundary) -> Condition:
        def velocity(x: np.ndarray) -> np.ndarray:
            with collective(self.pores.mesh.comm):
                return vector_at(boundary.velocity or (), x, f"boundary.{name}.velocity")

        if boundary.pressure is not None:
            return Condition(pressure=(boundary.pressure - self._level) / self.viscosity)
        return Condition(slip=True) if boundary.velocity is None else Condition(velocity=velocity)

    def _drive(self, force: np.ndarray) -> Drive:
        """Only the pores in which fluid can move take part."""
        pores, pieces = self.pores, self.pores.pieces
        self._level = min(
            (b.pressure for b in self.boundaries.values() if b.pressure is not None), default=0.0
        )
        conditions: dict[Place, Condition] = {
            n: self._condition(n, b) for n, b in self.boundaries.items()
        }
        force = force / self.viscosity
        touched = {place: pieces.of(pores.touching(place)) for place in conditions}
        held = join((touched[n] for n, c in conditions.items() if c.pressure is not None), np.int64)
        moved = join((touched[n] for n, c in conditions.items() if c.velocity), np.int64)
        if not len(held) + len(moved):
            raise InputError(
                "The fluid is shut in, so nothing flows. Give a boundary a pressure or a velocity."
            )
        live, floating = np.unique(moved), np.unique(moved)
        if len(held):
            labels, openings = np.unique(held, return_counts=True)
            live, floating = labels[(openings > 1) | np.isin(labels, moved) | force.any()], held[:0]
        if not len(live):
            log.warning("No pore joins two openings, so nothing flows. Check mesh.pore.")
        elif len(np.setdiff1d(moved, live)):
            log.info("Pores that reach no given pressure are shut, and take no given velocity.")
        self._floating = floating
        anchors = pieces.one_cell_of(floating)
        return Drive(pieces.cells_in(live), anchors, force, conditions, self._case.mesh.depth)

    def without_force(self, changed: Mapping[str, Boundary]) -> "Driven":
        """The same pores with no force, and other values on some of the boundaries."""
        other = copy(self)
        other.boundaries = {**self.boundaries, **changed}
        with quietly():
            other.drive = other._drive(0 * self.drive.force)
        return other

    def solve(self, tolerance: float, journal: Journal) -> tuple[Flow, dict[str, Any], float]:
        """The flow, its figures, and the work of its load at unit viscosity."""
        pores, drive, mu = self.pores, self.drive, self.viscosity
        system, bulk = pores.system(drive), np.ptp(pores.mesh.bounds, axis=0).prod()
        openings = [name for name, c in drive.conditions.items() if c.is_opening]
        if len(self._floating):
            self._balance(system)
        found = solve(pores.mesh.comm, system, tolerance, journal)
        values, total = system.in_cells(found.x), partial(by_sample, pores)
        values[:, -1] *= mu
        level = self._level
        if len(self._floating):
            sums = (
                pores.pieces.totals(self._floating, pores.volumes * v) for v in (values[:, -1], 1)
            )
            levels = np.divide(*sums)
            values[:, -1] -= pores.pieces.spread(self._floating, levels) - levels[0]
            level = -levels[0]
        pressure = np.where(drive.live, values[:, -1] + level, np.nan)
        ends = {name: system.on_boundary(found.x, name)[:, 0] for name in openings}
        means = {
            name: level + mu * p / area if area else None for name, (area, _, p) in ends.items()
        }
        means |= {n: b.pressure for n, b in self.boundaries.items() if b.pressure is not None}
        figures = {
            "boundary_flux": {name: inflow for name, (_, inflow, _) in ends.items()},
            "boundary_pressure": means,
            "mean_velocity": [total(pores.volumes * u)[0] / bulk for u in values.T[:-1]],
            "porosity": total(pores.volumes)[0] / bulk,
            "connected_porosity": total(pores.volumes * drive.live)[0] / bulk,
            "narrow_share": system.narrow(found.x)[0],
            "fine_dofs": system.sizes[0],
            "coarse_dofs": system.sizes[1],
            "error": found.error[0],
            "iterations": found.iterations + system.cycles,
        }
        return Flow(pores.mesh, values[:, :-1], pressure), figures, found.work[0]

    def _balance(self, system: System) -> None:
        """With no given pressure, what enters a pore must leave it."""
        remedy = "and no boundary has a pressure. Give the outlet a pressure."
        if (excess := min(system.balance(), 1)) > BALANCED:
            raise InputError(
                f"The given inflow and outflow differ by {100 * excess:.0f} %, {remedy}"
            )
        if len(self._floating) > 1 and system.totals(system.load, system.load)[1].any():
            raise InputError(f"The given velocities feed several separate pores, {remedy}")


def _by_side(mesh: Mesh, given: dict[str, Boundary]) -> dict[str, Boundary]:
    """An image's conditions, with ``all`` as the sides that have no other."""
    sides = {name: b for name, b in given.items() if name.lower() in SIDES[mesh.dim]}
    has_solid, named = not mesh.is_full_box(), {name.lower() for name in sides}
    for name in sorted(given.keys() - sides.keys()):
        if given[name].is_wall:
            continue
        if has_solid or name.lower() != "all":
            raise InputError(
                f"boundary.{name} has the walls of the image's solid, which cannot open or slip. "
                f"Name its sides instead: {', '.join(SIDES[mesh.dim])}."
            )
        sides |= {side: given[name] for side in SIDES[mesh.dim] if side not in named}
    return sides
