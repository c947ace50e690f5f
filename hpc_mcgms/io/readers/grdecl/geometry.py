"""A grid's shape, from the sizes of its cells or from their corners."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.grdecl import keywords
from hpc_mcgms.io.readers.grdecl.numbers import is_undefined, parse_array
from hpc_mcgms.io.readers.grdecl.properties import Properties
from hpc_mcgms.io.readers.grdecl.statements import Statement

BOX_TOLERANCE = 1e-3
"""How far a grid may be from a box, as a share of a cell. Exports round to about six digits."""


@dataclass
class BlockCentred:
    """Cells with edges along the axes, stacked in columns.

    Attributes:
        steps: DX, DY and DZ, each [k, j, i].
        tops: Depths of the grid's upper surface, [j, i] by column or by corner.
    """

    steps: list[np.ndarray]
    tops: np.ndarray

    @property
    def is_level(self) -> bool:
        """Whether each column has one depth, by TOPS, and not one at each corner."""
        return self.tops.shape == self.steps[2].shape[1:]

    def has_volume(self) -> np.ndarray:
        """[k, j, i] False where a cell is collapsed."""
        return np.all([step != 0 for step in self.steps], axis=0)

    def box_cell(self) -> list[float] | None:
        """A cell's sides along i, j and k; None unless the grid is a box of equal cells."""
        sides = _equal_sides(self.steps)
        return sides if sides and np.ptp(self.tops) < BOX_TOLERANCE * sides[2] else None

    def box_steps(self) -> list[np.ndarray] | None:
        """The cells' lengths along each of i, j and k; None unless the grid is a box."""
        steps = _separable(self.steps)
        return steps if steps and np.ptp(self.tops) < BOX_TOLERANCE * steps[2].mean() else None

    def corner_point(self) -> "CornerPoint":
        """The same cells on pillars. With TOPS they are level, so that a dip becomes a stair."""
        dx, dy, dz = self.steps
        _, ny, nx = dz.shape
        levels = np.concatenate([np.zeros((1, ny, nx)), np.cumsum(dz, axis=0)])
        if self.is_level:
            at_pillars, tops = np.pad(self.tops, (0, 1), "edge"), self.tops[:, None, :, None]
        else:
            at_pillars, tops = self.tops, _at_corners(self.tops)
        ends = np.stack([levels[:-1], levels[1:]], axis=1)[:, :, :, None, :, None]
        depths = np.broadcast_to(tops + ends, (*dz.shape[:1], 2, ny, 2, nx, 2))
        # A pillar runs through the sums of the steps in the first layer and in the last.
        x = np.pad(np.cumsum(dx[[0, -1]], axis=2), ((0, 0), (0, 0), (1, 0)))
        y = np.pad(np.cumsum(dy[[0, -1]], axis=1), ((0, 0), (1, 0), (0, 0)))
        x, y = np.concatenate([x, x[:, -1:]], axis=1), np.concatenate([y, y[..., -1:]], axis=2)
        z = np.stack([at_pillars, at_pillars + np.pad(levels[-1], (1, 0), "edge")])
        return CornerPoint(np.stack([x, y, z], axis=-1).transpose(1, 2, 0, 3), depths)


@dataclass
class CornerPoint:
    """Cells whose corners lie on straight pillars.

    Attributes:
        pillars: [j, i, top or bottom, xyz], with one more than the cells along j and i.
        depths: [k, 2, j, 2, i, 2] of each cell's corners.
    """

    pillars: np.ndarray
    depths: np.ndarray

    def has_volume(self) -> np.ndarray:
        """[k, j, i] False where a cell is pinched out."""
        return np.any(self.depths[:, 0] != self.depths[:, 1], axis=(2, 4))

    def undefined(self) -> np.ndarray:
        """[k, j, i] the cells with a mark for no value among their depths."""
        # A depth of -999 is 999 above the datum, unless all the corners of a cell have it.
        marked = is_undefined(self.depths)
        huge = marked & (self.depths > 0)
        return marked.all(axis=(1, 3, 5)) | huge.any(axis=(1, 3, 5))

    def box_cell(self) -> list[float] | None:
        """A cell's sides along i, j and k; None unless the grid is a box of equal cells."""
        places = self.pillars[..., :2]
        depths = self.depths.reshape(len(self.depths), 2, -1)
        along, across = (np.diff(places[:, :, 0], axis=axis).reshape(-1, 2) for axis in (1, 0))
        thickness = abs(depths[:, 1] - depths[:, 0])
        sides = _equal_sides([np.hypot(*along.T), np.hypot(*across.T), thickness])
        if sides is None:
            return None
        dx, dy, dz = sides
        flaws = {
            "tilted pillars": np.ptp(places, axis=2).max() / min(dx, dy),
            "bent rows": np.ptp(along, axis=0).max() / dx,
            "bent columns": np.ptp(across, axis=0).max() / dy,
            "skew": abs(along[0] @ across[0]) / (dx * dy),
            "dips and faults": np.ptp(depths, axis=2).max() / dz,
            "gaps": abs(depths[1:, 0] - depths[:-1, 1]).max(initial=0) / dz,
        }
        return sides if all(flaw < BOX_TOLERANCE for flaw in flaws.values()) else None

    def box_steps(self) -> list[np.ndarray] | None:
        """The cells' lengths along each of i, j and k; None unless the grid is a box."""
        places = self.pillars[..., :2] - self.pillars[0, 0, 0, :2]
        edges = places[0, -1, 0], places[-1, 0, 0]
        if not all(edge.any() for edge in edges):
            return None
        along, across = (edge / np.hypot(*edge) for edge in edges)
        x, y = places[0, :, 0] @ along, places[:, 0, 0] @ across
        levels = self.depths.mean(axis=(2, 3, 4, 5))
        steps = [np.diff(x), np.diff(y), self.direction * np.diff(levels)[:, 0]]
        dx, dy, dz = (step.min() for step in steps)
        if not min(dx, dy, dz) > 0:
            return None
        ideal = x[:, None] * along + y[:, None, None] * across
        flaws = {
            "tilted or displaced pillars": abs(places - ideal[:, :, None]).max() / min(dx, dy),
            "skew": abs(along @ across),
            "dips and faults": np.ptp(self.depths, axis=(2, 3, 4, 5)).max() / dz,
            "gaps": abs(levels[1:, 0] - levels[:-1, 1]).max(initial=0) / dz,
        }
        if all(flaw < BOX_TOLERANCE for flaw in flaws.values()):
            return steps
        sides, counts = self.box_cell(), map(len, steps)
        return [np.full(n, side) for n, side in zip(counts, sides, strict=True)] if sides else None

    def corner_point(self) -> "CornerPoint":
        """Itself."""
        return self

    @cached_property
    def direction(self) -> int:
        """1 if the depth grows with k, as is usual, and otherwise -1."""
        return -1 if np.sign(np.diff(self.depths, axis=1)).sum() < 0 else 1

    def in_order(self) -> "CornerPoint":
        """With each corner no higher on its pillar than those that come before it."""
        down = self.direction * self.depths.reshape(-1, *self.depths.shape[2:])
        depths = self.direction * np.maximum.accumulate(down)
        return CornerPoint(self.pillars, depths.reshape(self.depths.shape))

    def corners(self) -> np.ndarray:
        """(cells, 8, 3) x, y and depth. Cells and their corners count i fastest, then j and k."""
        points = on_pillars(_at_corners(self.pillars), self.depths)
        return points.transpose(0, 2, 4, 1, 3, 5, 6).reshape(-1, 8, 3)


def on_pillars(pillars: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """(..., 3) the points at depths on (..., 2, 3) pillars. One of no height is upright."""
    top, line = pillars[..., 0, :], pillars[..., 1, :] - pillars[..., 0, :]
    slopes = line[..., :2] / np.where(line[..., 2:] != 0, line[..., 2:], np.inf)
    places = top[..., :2] + (depths - top[..., 2])[..., None] * slopes
    return np.concatenate([places, depths[..., None]], axis=-1)


def _at_corners(values: np.ndarray) -> np.ndarray:
    """[j, 2, i, 2, ...] for each column's corners, of values [j, i, ...] for the pillars."""
    j, i = (np.arange(n - 1)[:, None] + np.arange(2) for n in values.shape[:2])
    return values[j[:, :, None, None], i]


def read_geometry(
    statements: list[Statement], properties: Properties, shape: tuple[int, ...], caveats: list[str]
) -> CornerPoint | BlockCentred | None:
    """The geometry of a deck, if it has a whole one. Corners take precedence over sizes."""
    last = {statement.keyword: statement for statement in statements}
    nz, ny, nx = shape
    if "COORD" in last and "ZCORN" in last:
        pillars = parse_array(last["COORD"], 6 * (ny + 1) * (nx + 1))
        depths = parse_array(last["ZCORN"], 8 * nz * ny * nx)
        return CornerPoint(
            pillars.reshape(ny + 1, nx + 1, 2, 3), depths.reshape(nz, 2, ny, 2, nx, 2)
        )
    if not all(name in properties.names or f"{name}V" in last for name in keywords.STEPS):
        return None
    steps = properties.arrays(keywords.STEPS)
    for axis, name in enumerate(keywords.STEPS):
        if f"{name}V" in last:
            vector = parse_array(last[f"{name}V"], shape[2 - axis])
            steps[axis] = np.broadcast_to(vector.reshape(-1, *[1] * axis), shape)
    for axis, name in enumerate(keywords.STEPS):
        if (steps[axis] < 0).any():
            edits = [edit.statement for edit in properties.edits if edit.target == name]
            place = (last.get(f"{name}V") or edits[-1]).place
            raise InputError(f"{place}: {name} is negative in some cells. Give their lengths.")
    if "DEPTHZ" in last:
        corners = parse_array(last["DEPTHZ"], (ny + 1) * (nx + 1))
        return BlockCentred(steps, corners.reshape(ny + 1, nx + 1))
    if "TOPS" not in properties.names:
        return BlockCentred(steps, np.zeros((ny, nx)))
    [tops] = properties.arrays(["TOPS"])
    stacked = tops[0] + np.cumsum(steps[2], axis=0)[:-1]
    if (abs(tops[1:] - stacked) > BOX_TOLERANCE * steps[2].mean()).any():
        place = next(edit for edit in properties.edits if edit.target == "TOPS").statement.place
        caveats.append(
            f"{place}: TOPS leaves gaps or overlaps between layers, which are not applied. Each "
            "layer lies on the next; give TOPS for the top layer alone if that is meant."
        )
    return BlockCentred(steps, tops[0])


def is_reshaped(statements: list[Statement], properties: Properties) -> bool:
    """Whether the grid is radial, or something moves its corners after they are listed."""
    listed_only = keywords.GEOMETRY - {*keywords.STEPS, "TOPS"}
    is_radial = any(
        str(item).strip().upper() == "T"
        for statement in statements
        if statement.keyword == "SPECGRID"
        for item in statement.records[0][4:5]
    )
    return (
        is_radial
        or any(statement.keyword in keywords.NO_BOX for statement in statements)
        or any(edit.items and edit.target in listed_only for edit in properties.edits)
    )


def _separable(steps: list[np.ndarray]) -> list[np.ndarray] | None:
    """Each step along its own axis, if it is positive and the same all across that axis."""
    rows = [np.moveaxis(step, 2 - axis, 0) for axis, step in enumerate(steps)]
    means = [row.mean(axis=(1, 2)) for row in rows]
    spreads = [np.ptp(row, axis=(1, 2)) for row in rows]
    agree = all((a < BOX_TOLERANCE * b).all() for a, b in zip(spreads, means, strict=True))
    return means if agree else None


def _equal_sides(steps: list[np.ndarray]) -> list[float] | None:
    if all(np.ptp(step) < BOX_TOLERANCE * step.mean() for step in steps):
        return [float(step.mean()) for step in steps]
    return None
