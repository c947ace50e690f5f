"""A macroscopic flood's medium, boundary conditions and forces, as arrays on its grid."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.twophase import Boundary, Fluids, as_length
from hpc_mcgms.io.formula import vector_at
from hpc_mcgms.mesh.mesh import SIDES, Mesh
from hpc_mcgms.parallel import collective, log
from hpc_mcgms.physics.macroscopic.closure import COLUMNS, PHASE, State
from hpc_mcgms.physics.macroscopic.grid import Grid

POINTS = 8
"""Of a door, at which a formula is taken."""


class Media(NamedTuple):
    """By region: the tables, the porosity, the permeability along x and y, and ``arrival``."""

    tables: np.ndarray
    porosity: np.ndarray
    permeability: np.ndarray
    arrival: np.ndarray


class Flow(NamedTuple):
    """The flow of one state.

    Attributes:
        flux: (faces,) of all continua together, along each face's axis.
        pressure: (n, 3) of each continuum.
        drive: (faces, 3) the drop that moves each continuum past the others, less the capillary
            one; (0, 3) if none moves so.
    """

    flux: np.ndarray
    pressure: np.ndarray
    drive: np.ndarray


class Problem:
    """Creation is collective. A door that is neither ``held`` nor has a ``flux`` is a wall.

    Attributes:
        region, volume: (n,) each block's region and pore volume.
        permeability: (n, 2) along x and y.
        viscosity: (3,) of the continua.
        head: (faces, 3) the body force on each continuum, times the distance.
        flux: (doors,) what is given to leave.
        held, pressure: (doors,) whether the pressure is given, and its excess over ``level``.
        feed: (doors,) phase 2's share of what enters, or NaN if that is as inside.
        slip: (doors,) the slip length along each.
        has_weight, drifts: Whether weight, or anything, moves the continua past each other.
        floating: Whether no door holds a pressure.
    """

    def __init__(
        self,
        grid: Grid,
        media: Media,
        region: np.ndarray,
        fluids: Fluids,
        boundaries: Mapping[str, Boundary],
        outline: Mesh,
    ) -> None:
        """The ``outline`` is the mesh that has the boundaries, which may be the grid's own."""
        self.grid, self.media, self.region = grid, media, region.astype(np.int32)
        self.volume = media.porosity[region] * grid.size.prod()
        self.permeability = media.permeability[region]
        self.viscosity, faces = np.take(fluids.viscosity, PHASE), np.arange(len(grid.axis))
        with collective(grid.comm):
            force = vector_at(fluids.force or [0, 0], grid.centres, "fluids.force")
        weight = np.outer(fluids.gravity, np.take(fluids.density or [0, 0], PHASE))
        self.head = (force[faces, grid.axis, None] + weight[grid.axis]) * grid.distance[:, None]
        self.has_weight = bool(np.ptp(weight, axis=1).any())
        capillary = media.tables[..., COLUMNS.index("capillary_pressure")]
        self.drifts = self.has_weight or bool(np.ptp(capillary))
        self.flux, self.pressure = np.zeros((2, len(grid.doors)))
        self.held, self.feed = np.zeros(len(grid.doors), bool), np.full(len(grid.doors), np.nan)
        self.slip = np.full(len(grid.doors), as_length(fluids.slip_length))
        for name, bits in outline.conditions(boundaries).items():
            self._impose(name, boundaries[name], outline, bits)
        counted = self.held & grid.mine[grid.doors]
        count, total = grid.total([counted.sum(), self.pressure @ counted])
        self.floating, self.level = not count, total / max(count, 1)
        self.pressure = (self.pressure - self.level) * self.held
        self.flux[self.held] = 0
        if self.floating:
            self._balance()

    def state(self, S: np.ndarray) -> State:
        """That of (n, 3) saturations."""
        return State.of(S, self.media.tables, self.region)

    def on_faces(self, mobilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flux through each face for a unit drop, and (faces, 3) f, from the (n, 3) λᵢ."""
        grid, total = self.grid, mobilities @ np.ones(3)
        shares = grid.means(mobilities / total[:, None])
        shares[grid.doors] = self._fed(shares[grid.doors])
        return self.conductance(total), shares

    def door_pressures(self, state: State, flow: Flow) -> np.ndarray:
        """(doors,) the pressure outside of each, over ``level``."""
        grid, doors = self.grid, self.grid.doors
        cell = grid.blocks[doors, 0]
        mobilities = state.mobilities[cell]
        total = mobilities.sum(axis=1)
        shares = self._fed(mobilities / total[:, None])
        drop = flow.flux[doors] / grid.area[doors] * grid.distance[doors]
        drop /= total * self.permeability[cell, grid.axis[doors]]
        drop -= np.vecdot(shares, self.head[doors])
        inside = np.vecdot(shares, flow.pressure[cell])
        return np.where(self.held, self.pressure, inside - grid.outward * drop)

    def _fed(self, shares: np.ndarray) -> np.ndarray:
        """The doors' (doors, 3) f, with that of the feed where there is one."""
        feed = self.feed[:, None] * [-1, 1, 0] + [1, 0, 0]
        return np.where(np.isnan(feed), shares, feed)

    def conductance(self, mobility: np.ndarray | float) -> np.ndarray:
        """(faces,) with the harmonic mean of both blocks' k λ."""
        grid, resistivity = self.grid, (1 / self.permeability.T / mobility).ravel("F")
        both = resistivity.take(2 * grid.blocks + grid.axis[:, None]) @ np.full(2, 0.5)
        return grid.area / grid.distance / both

    def _impose(self, name: str, given: Boundary, outline: Mesh, bits: np.ndarray) -> None:
        grid, key = self.grid, f"boundary.{name}"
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
                steps = np.outer((np.arange(POINTS) + 0.5) / POINTS - 0.5, grid.size)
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

    def _covered(self, outline: Mesh, bits: np.ndarray) -> np.ndarray:
        """(doors,) the length of each that some facets of the outline cover. Collective."""
        grid, length = self.grid, np.zeros(len(self.grid.doors))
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
        mine = self.flux * self.grid.mine[self.grid.doors]
        outflow, inflow = self.grid.total([mine.clip(0).sum(), (-mine).clip(0).sum()])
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
