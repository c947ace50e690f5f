"""A macroscopic flood's boundary conditions, on the doors of its grid."""

from collections.abc import Mapping

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.twophase import Boundary, SlipLength, as_length
from hpc_mcgms.io.formula import vector_at
from hpc_mcgms.mesh.mesh import SIDES, Mesh
from hpc_mcgms.parallel import collective, log
from hpc_mcgms.physics.macroscopic.grid import Grid

POINTS = 2**16
"""Along the longer side, at which a formula is taken. It may mark an inlet far below a block."""


class Doors:
    """Creation is collective. A door that is neither ``held`` nor has a ``flux`` is a wall.

    Attributes:
        flux: (doors,) what is given to leave.
        held, pressure: (doors,) whether the pressure is given, and its excess over ``level``.
        feed: (doors,) phase 2's share of what enters, or NaN if that is as inside.
        bath: (doors,) whether both are given, so that one phase lies outside at that pressure.
        slip: (doors,) the slip length along each.
        floating: Whether no door holds a pressure.
    """

    def __init__(
        self, grid: Grid, boundaries: Mapping[str, Boundary], slip: SlipLength, outline: Mesh
    ) -> None:
        """The ``outline`` is the mesh that has the boundaries, which may be the grid's own."""
        self._grid, n = grid, len(grid.doors)
        self.flux, self.pressure = np.zeros((2, n))
        self.held, self.feed = np.zeros(n, bool), np.full(n, np.nan)
        self.slip = np.full(n, as_length(slip))
        for name, bits in outline.conditions(boundaries).items():
            self._impose(name, boundaries[name], outline, bits)
        counted = self.held & grid.mine[grid.doors]
        count, total = grid.total([counted.sum(), self.pressure @ counted])
        self.floating, self.level = not count, total / max(count, 1)
        self.pressure = (self.pressure - self.level) * self.held
        self.flux[self.held], self.bath = 0, self.held & ~np.isnan(self.feed)
        if self.floating:
            self._balance()

    def _impose(self, name: str, given: Boundary, outline: Mesh, bits: np.ndarray) -> None:
        grid, key = self._grid, f"boundary.{name}"
        length = self._covered(outline, bits)
        on = np.flatnonzero(length > 1e-9 * grid.area[grid.doors])
        if not given.is_opening:
            if given.velocity or given.slip_length is not None:
                self.slip[on] = as_length(given.slip_length or 0.0)
            return
        vector = given.velocity or given.traction
        if grid.comm.allreduce(np.count_nonzero(bits & ~outline.on_sides(*SIDES[2]))):
            raise InputError(
                f"{key} is not on the sides of the bounding box, which is all that a macroscopic "
                "run keeps of a mesh. Put the openings on left, right, bottom or top."
            )
        faces, normal = grid.doors[on], np.zeros(len(on))
        with collective(grid.comm):
            if vector is not None:
                points = max(8, POINTS // grid.shape.max())
                steps = np.outer((np.arange(points) + 0.5) / points - 0.5, grid.size)
                across = (grid.axis[faces, None] != [0, 1])[:, None]
                values = vector_at(vector, grid.centres[faces, None] + steps * across, key)
                normal = grid.outward[on] * (values * ~across).sum(axis=2).mean(axis=1)
        if given.velocity is not None:
            self.flux[on] += normal * length[on]
        else:
            self.held[on] = True
            self.pressure[on] = -normal if given.pressure is None else given.pressure
        self.slip[on] = np.inf
        if given.concentration is not None:
            self.feed[on] = given.concentration >= 0.5
            if given.concentration % 1:
                log.warning(
                    "%s feeds only phase %d, as in a fine run.",
                    key,
                    1 + (given.concentration >= 0.5),
                )

    def _covered(self, outline: Mesh, bits: np.ndarray) -> np.ndarray:
        """(doors,) the length of each that some facets of the outline cover. Collective."""
        grid, length = self._grid, np.zeros(len(self._grid.doors))
        ticks, axes = grid.ticks[grid.doors], grid.axis[grid.doors]
        for side, (axis, end) in SIDES[2].items():
            vertices = outline.facet_vertices(*outline.facets(bits & outline.on_sides(side)))
            ends = np.sort(outline.coordinates(vertices)[..., 1 - axis], axis=1)
            ends = ends[np.argsort(ends[:, 0])]
            sums = np.cumsum(np.r_[0, np.ptp(ends, axis=1)]).repeat(2)[1:-1]
            edges = grid.mesh.lines[1 - axis]
            below = np.interp(edges, ends.ravel(), sums) if len(ends) else 0 * edges
            here = (axes == axis) & (ticks[:, axis] == 2 * end * grid.shape[axis])
            length[here] = np.diff(grid.total(below))[ticks[here, 1 - axis] // 2]
        return length

    def _balance(self) -> None:
        """Scale the given outflow to the inflow, as a fine run does. Collective."""
        mine = self.flux * self._grid.mine[self._grid.doors]
        outflow, inflow = self._grid.total([mine.clip(0).sum(), (-mine).clip(0).sum()])
        if bool(outflow) != bool(inflow):
            raise InputError(
                "The given velocities bring fluid in but none out, or the reverse. Give the outlet "
                "a pressure, or a velocity that points outwards."
            )
        if outflow:
            if abs(inflow / outflow - 1) > 0.01:
                log.warning(
                    "The outlet velocity is scaled by %.4f to match the inflow.", inflow / outflow
                )
            self.flux[self.flux > 0] *= inflow / outflow
