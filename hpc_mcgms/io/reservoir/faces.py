"""Corner-point cells as polyhedra with flat faces, which a consistent scheme needs.

A side has one face for each cell that it touches, and one for what is left of it. A side that is
twisted has two triangles. The faces of a cell then obey the divergence theorem: the sum of N cᵀ is
its volume times the identity, where N is a face's outward normal times its area, and c its
centroid.
"""

from typing import NamedTuple

import numpy as np

from hpc_mcgms.io.readers.grdecl.keywords import END_MULTIPLIERS
from hpc_mcgms.io.reservoir.contacts import overlap_outline
from hpc_mcgms.io.reservoir.grid import ReservoirGrid
from hpc_mcgms.io.reservoir.hexahedra import OUTWARDS, SIDES, polygon_measures, two_point_factor
from hpc_mcgms.io.reservoir.links import FACET_OF_SIDE, UPWARDS, least_factors, occurrences
from hpc_mcgms.io.reservoir.outline import GridOutline
from hpc_mcgms.io.reservoir.periodic import opposite_cells

_TWISTED = 0.003
"""A side is cut in two if its twist would spoil the divergence theorem by this share."""

_SLIVER = 1e-7
"""A face below this share of its cell's cross-section is round-off."""

_AT_ONCE = 2**16
"""Faces that are measured together. Each takes up to 2 kB meanwhile."""

_SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
_TRIANGLES = _SQUARE[[0, 1, 2]], _SQUARE[[0, 2, 3]]


class _Faces(NamedTuple):
    """Faces, once for each cell that has them. Vectors start at the mean of the cell's corners."""

    cells: np.ndarray
    sides: np.ndarray
    ids: np.ndarray
    normals: np.ndarray
    centres: np.ndarray

    @classmethod
    def joined(cls, parts: list["_Faces"]) -> "_Faces":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, keep: np.ndarray) -> "_Faces":
        return _Faces(*(array[keep] for array in self))

    @property
    def areas(self) -> np.ndarray:
        return np.linalg.norm(self.normals, axis=1)


class Polyhedra:
    """The faces of a grid's active cells.

    Args:
        grid: The grid.
        outline: Its sample.
        periodic: Whether opposite sides of the sample share their faces.
    """

    def __init__(self, grid: ReservoirGrid, outline: GridOutline, *, periodic: bool) -> None:
        self._grid = grid
        self._outline = outline
        corners = grid.geometry.corners()
        self._depths = corners[..., 2] * grid.geometry.direction
        self._centres = corners.mean(axis=1)
        self._corners = corners - self._centres[:, None]
        self._hand = np.sign(np.linalg.det(grid.cells.spans[grid.active.ravel()]).sum())

        self._is_twisted = self._twisted_sides()

        contacts = grid.contacts
        levels = self._depths[contacts.cells[..., None], SIDES[contacts.sides]]
        pairs, axes, levels = contacts.cells, contacts.axes, levels.reshape(-1, 2, 2, 2)
        if periodic:
            more = opposite_cells(outline, grid.active)
            pairs, axes, levels = map(np.concatenate, zip((pairs, axes, levels), more, strict=True))
        self._shared_count = len(pairs)
        shared = self._shared(pairs, axes, levels)
        self._faces = _Faces.joined([shared, self._unshared(shared), self._listed()])

    def rows(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        """The faces of these cells of the deck, as ``mesh.faces`` describes them.

        Beside them, ``face_corners`` (m, 8, 3) has the cells' corners in the same axes.
        """
        cells, inverse = np.unique(cells, return_inverse=True)
        row = np.full(self._grid.active.size, -1)
        row[cells] = np.arange(len(cells))
        faces = self._faces.where(row[self._faces.cells] >= 0)
        frames = self._frames(cells)
        place = row[faces.cells], occurrences(faces.cells)
        factors, multipliers = self._conductances(faces)
        connection = faces.ids // 2
        by_face = {
            "face_ids": faces.ids + 1,
            "face_facets": FACET_OF_SIDE[faces.sides],
            "face_normals": np.einsum("fab,fb->fa", frames[place[0]], faces.normals),
            "face_centres": np.einsum("fab,fb->fa", frames[place[0]], faces.centres),
            "face_factors": factors,
            "face_multipliers": multipliers,
            "face_repeats": (connection >= len(self._grid.contacts.axes))
            & (connection < self._shared_count),
        }
        rows = {}
        for name, values in by_face.items():
            shape = len(cells), place[1].max(initial=0) + 1, *values.shape[1:]
            rows[name] = np.zeros(shape, values.dtype)
            rows[name][place] = values
        rows["face_ids"] -= 1
        rows["face_corners"] = self._corners[cells][:, UPWARDS] @ frames.mT
        return {name: array[inverse] for name, array in rows.items()}

    def _twisted_sides(self) -> np.ndarray:
        """(cells, 6) those to cut. All tops and bottoms of a column are cut, or none."""
        grid = self._grid
        found = np.zeros((grid.active.size, 6), bool)
        for cells in _batches(np.flatnonzero(grid.active)):
            a, b, c, d = np.moveaxis(self._corners[cells][:, SIDES], 2, 0)
            normals = grid.cells.normals[cells]
            twists = abs(np.vecdot(a - b - c + d, normals))
            edges = np.maximum(np.vecdot(b - a, b - a), np.vecdot(c - a, c - a))
            most = _TWISTED * grid.cells.volumes[cells, None] * np.linalg.norm(normals, axis=2)
            found[cells] = twists * edges / 12 > most
        levels = found.reshape(len(grid.active), -1, 6)[..., 4:]
        levels[:] = levels.any(axis=(0, 2), keepdims=True)
        return found

    def _frames(self, cells: np.ndarray) -> np.ndarray:
        """(n, 3, 3) the directions of PERMX, PERMY and PERMZ: the box's, or else the layer's."""
        if self._outline.box_axes is not None:
            return np.broadcast_to(self._outline.box_axes, (len(cells), 3, 3))
        along, across, _ = self._grid.cells.spans[cells].swapaxes(0, 1)
        normal = np.cross(along, across)
        frames = np.stack([along, np.cross(normal, along), -self._hand * normal], axis=1)
        return frames / np.linalg.norm(frames, axis=2, keepdims=True).clip(1e-300)

    def _conductances(self, faces: _Faces) -> tuple[np.ndarray, np.ndarray]:
        """Each face's two-point factor without NTG, and its multiplier."""
        grid = self._grid
        found = grid.multiplied.factors
        plain = grid.contacts.factors
        number = faces.ids // 2
        half = 1 - faces.sides % 2
        net = np.where(faces.sides < 4, grid.net.ravel()[faces.cells], 1)
        factors = two_point_factor(faces.normals, grid.cells.spans[faces.cells, faces.sides // 2])
        factors = np.maximum(factors, least_factors(grid.cells.volumes[faces.cells]))
        multipliers = grid.outer_multipliers(END_MULTIPLIERS)[faces.cells, faces.sides]

        is_listed = number >= self._first_listed
        number[is_listed] += len(plain) - self._first_listed
        is_joined = is_listed | (number < len(plain))
        multipliers[is_joined] = (found > 0).all(axis=1)[number[is_joined]]
        listed = np.flatnonzero(is_listed & (multipliers > 0))
        factors[listed] = found[number[listed], half[listed]] / net[listed].clip(1e-300)

        # The faces of one contact share what a simulator gives it.
        contacts = np.flatnonzero(is_joined & ~is_listed & (multipliers > 0))
        halves = 2 * number[contacts] + half[contacts]
        given = found.ravel()[halves] / net[contacts].clip(1e-300)
        unmultiplied = plain.ravel()[halves] / net[contacts].clip(1e-300)
        unmultiplied = np.where(unmultiplied > 0, unmultiplied, given)
        factors[contacts] *= unmultiplied / np.bincount(halves, factors[contacts])[halves]
        multipliers[contacts] = given / unmultiplied
        return factors, multipliers

    @property
    def _first_listed(self) -> int:
        """Ids are twice the number of a shared face, or of a side, or of an NNC, in this order."""
        return self._shared_count + 6 * self._grid.active.size

    def _shared(self, pairs: np.ndarray, axes: np.ndarray, levels: np.ndarray) -> _Faces:
        """The faces between pairs of cells, given the levels of both sides' corners."""
        sides = 2 * axes[:, None] + np.array([1, 0])
        numbers = np.arange(len(pairs))
        is_whole = (axes == 2) | (levels[:, 0] == levels[:, 1]).all(axis=(1, 2))
        parts = self._whole(pairs[is_whole], sides[is_whole], numbers[is_whole])
        for rows in _batches(numbers[~is_whole]):
            s, level = overlap_outline(levels[rows])
            edges = levels[rows, ..., :1] + np.diff(levels[rows]) * s[:, None, None]
            heights = edges[:, :, 1] - edges[:, :, 0]
            r = (level[:, None] - edges[:, :, 0]) / np.where(heights > 0, heights, np.inf)
            outlines = np.stack(np.broadcast_arrays(s[:, None], r.clip(0, 1)), axis=-1)
            parts.append(self._measured(pairs[rows], sides[rows], 2 * rows, outlines))
        faces = _Faces.joined(parts)
        slivers = faces.ids[faces.areas <= self._least_area(faces)]
        return faces.where(~np.isin(faces.ids, slivers))

    def _unshared(self, shared: _Faces) -> _Faces:
        """The sides that touch no cell, and what the shared faces leave of the others."""
        slots = 6 * shared.cells + shared.sides
        count = 6 * self._grid.active.size
        is_free = self._grid.active.ravel().repeat(6) & (np.bincount(slots, minlength=count) == 0)
        free = np.flatnonzero(is_free)
        parts = self._whole(free[:, None] // 6, free[:, None] % 6, self._shared_count + free)

        areas = np.bincount(slots, shared.areas, count)
        whole_areas = self._grid.cells.areas.ravel()
        # On a side that is not flat, the shared faces may overlap a little. The rest makes up.
        is_partial = (areas > 0) & (abs(areas - whole_areas) > _SLIVER * whole_areas)
        is_partial[slots[shared.ids % 2 == 1]] = False
        for some in _batches(np.flatnonzero(is_partial)):
            ids = 2 * (self._shared_count + some)
            whole = self._measured(some[:, None] // 6, some[:, None] % 6, ids, _SQUARE)
            among = np.flatnonzero(np.isin(slots, some))
            part, place = shared.where(among), some.searchsorted(slots[among])
            normals = whole.normals.copy()
            moments = whole.centres * whole.areas[:, None]
            np.subtract.at(normals, place, part.normals)
            np.subtract.at(moments, place, part.centres * part.areas[:, None])
            centres = moments / (whole.areas - areas[some])[:, None]
            # In a sliver between twisted faces, the moments' difference says little.
            quads = self._corners[whole.cells[:, None], SIDES[whole.sides]]
            centres = centres.clip(quads.min(axis=1), quads.max(axis=1))
            parts.append(whole._replace(normals=normals, centres=centres))
        faces = _Faces.joined(parts)
        return faces.where(faces.areas > self._least_area(faces))

    def _listed(self) -> _Faces:
        """The deck's own NNC, as faces of no area midway between their cells."""
        found = self._grid.multiplied
        found = found.where(np.arange(len(found.axes)) >= len(self._grid.contacts.axes))
        ids = 2 * (self._first_listed + np.arange(len(found.axes)))
        centres = self._centres[found.cells]
        centres = (centres[:, ::-1] - centres).reshape(-1, 3) / 2
        return _Faces(found.cells.ravel(), found.sides.ravel(), ids.repeat(2), 0 * centres, centres)

    def _whole(self, cells: np.ndarray, sides: np.ndarray, numbers: np.ndarray) -> list[_Faces]:
        """The faces of (n, 1 or 2) whole sides."""
        parts = []
        for rows in _batches(np.arange(len(cells))):
            is_cut = self._is_twisted[cells[rows], sides[rows]].any(axis=1)
            flat, cut = rows[~is_cut], rows[is_cut]
            parts.append(self._measured(cells[flat], sides[flat], 2 * numbers[flat], _SQUARE))
            for half, triangle in enumerate(_TRIANGLES):
                ids = 2 * numbers[cut] + half
                parts.append(self._measured(cells[cut], sides[cut], ids, triangle))
        return parts

    def _measured(
        self, cells: np.ndarray, sides: np.ndarray, ids: np.ndarray, outlines: np.ndarray
    ) -> _Faces:
        """The faces on (n, c) sides within (..., p, 2) polygons of their unit squares."""
        s, r = np.moveaxis(outlines, -1, 0)
        weights = np.stack([(1 - s) * (1 - r), s * (1 - r), (1 - s) * r, s * r], axis=-1)
        points = weights @ self._corners[cells[..., None], SIDES[sides]]
        normals, centres = polygon_measures(points.reshape(-1, *points.shape[2:]))
        normals *= self._hand * OUTWARDS[sides.reshape(-1, 1)]
        return _Faces(cells.ravel(), sides.ravel(), ids.repeat(cells.shape[1]), normals, centres)

    def _least_area(self, faces: _Faces) -> np.ndarray:
        cells = self._grid.cells
        return _SLIVER * cells.volumes[faces.cells] / cells.extents[faces.cells, faces.sides // 2]


def _batches(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, 1 + len(rows) // _AT_ONCE)
