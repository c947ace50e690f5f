"""The rows of cells that are cut into equal parts along i, j and k.

A connection is spread evenly over the parts on its facet. Those parts take on what its multiplier
or a fault's offset adds to the resistance, so a flow along one axis meets the same as before.
"""

import numpy as np

from hpc_mcgms.io.reservoir.hexahedra import (
    OUTWARDS,
    SIDES,
    Hexahedra,
    parts,
    polygon_measures,
    two_point_factor,
)
from hpc_mcgms.io.reservoir.links import least_factors, whole_factors
from hpc_mcgms.mesh.faces import FACET_AXES, FACET_ENDS
from hpc_mcgms.mesh.mesh import END_FACETS

_ACROSS = np.array([[1, 2], [0, 2], [0, 1]])
"""The other two axes, for each."""

_SIDES = 2 * FACET_AXES + FACET_ENDS

_LEVEL = list(END_FACETS[3][2])
"""The facets at the bottom and the top."""


def cut_rows(
    rows: dict[str, np.ndarray],
    joined: np.ndarray,
    net: np.ndarray,
    ids: np.ndarray,
    lattice: tuple[int, ...],
    count: int,
) -> dict[str, np.ndarray]:
    """The ``cell_data`` of parts of cells.

    Args:
        rows: That of the cell that each is a part of.
        joined: (m, K) which of that cell's links lead to another cell.
        net: (m,) the NTG of that cell.
        ids: (m,) the parts' global ids.
        lattice: All parts along x, y and z.
        count: The parts of a cell along each axis.
    """
    places, is_outer = _places(ids, lattice, count)
    corners = parts(rows["corners"], places, count)
    cut = Hexahedra.from_corners(corners)
    cut_factors = whole_factors(cut.side_factors(), net, cut.volumes)[:, _SIDES]

    facets = rows["link_facets"]
    links, inner = _ids(rows["links"], facets, ids, lattice, count)
    inherits = links >= 0
    links[:, :6] = np.where(is_outer, links[:, :6], inner)

    shares = rows["link_factors"] / np.take_along_axis(rows["facet_factors"], facets, 1)
    # Half a part has 1 / count of the resistance of half a cell, and takes on the excess.
    totals = np.zeros(is_outer.shape)
    np.add.at(totals, (np.arange(len(ids))[:, None], facets), shares * joined)
    excess = np.maximum(count - (count - 1) * totals, 1 / count)
    scales = np.where(inherits & joined, shares / np.take_along_axis(excess, facets, 1), links >= 0)
    return {
        "links": links,
        "link_facets": facets,
        "link_factors": scales * np.take_along_axis(cut_factors, facets, 1),
        "facet_factors": cut_factors,
        "volume": cut.volumes,
        "corners": corners,
        "extent": cut.extents,
        "areas": cut.areas[:, _SIDES],
        "sides": rows["sides"] & np.packbits(is_outer, axis=1, bitorder="little")[:, 0],
    }


def cut_faces(
    rows: dict[str, np.ndarray], ids: np.ndarray, lattice: tuple[int, ...], count: int
) -> dict[str, np.ndarray]:
    """The faces of parts of cells, from the ``Polyhedra.rows`` of their cells. See ``cut_rows``."""
    places, is_outer = _places(ids, lattice, count)
    facets = rows["face_facets"].astype(int)
    outer, inner = _ids(rows["face_ids"], facets, ids, lattice, count)
    cell = np.arange(len(ids))[:, None]
    areas = np.linalg.norm(rows["face_normals"], axis=2)
    totals = np.zeros(is_outer.shape)
    np.add.at(totals, (cell, facets), areas)
    is_listed = areas == 0

    # A part's top and bottom are two triangles if its cell's are.
    is_cut = ((facets == _LEVEL[0]) & ~is_listed).sum(axis=1, keepdims=True) == 2
    own = _part_faces(parts(rows["face_corners"], places, count), is_cut[:, 0])
    own["face_ids"] = np.hstack(
        [
            np.where(is_outer, -1, 2 * inner),
            np.where(is_outer[:, _LEVEL] | ~is_cut, -1, 2 * inner[:, _LEVEL] + 1),
        ]
    )
    is_triangle = is_cut & (FACET_AXES[facets] == 2)
    column = np.where(is_triangle & (rows["face_ids"] % 2 == 1), 6 + FACET_ENDS[facets], facets)
    shares = np.where(is_triangle, ~is_listed, areas / totals[cell, facets].clip(1e-300))

    # Half a part has 1 / count of the resistance of half a cell, and takes on the excess.
    multipliers = rows["face_multipliers"]
    excess = np.maximum(count - (count - 1) * multipliers, multipliers / count)
    centres = own["face_centres"][cell, column]
    factors = shares * own["face_factors"][cell, column]
    inherited = {
        "face_ids": np.where(outer < 0, -1, 2 * outer),
        "face_facets": rows["face_facets"],
        "face_normals": shares[..., None] * own["face_normals"][cell, column],
        "face_centres": np.where(is_listed[..., None], rows["face_centres"], centres),
        "face_factors": np.where(is_listed, rows["face_factors"] / count, factors),
        "face_multipliers": multipliers / np.where(is_listed, count, excess),
        "face_repeats": rows["face_repeats"],
    }
    both = {name: np.concatenate([own[name], inherited[name]], axis=1) for name in inherited}
    is_pinched = ~both["face_normals"].any(axis=2) & ~np.pad(is_listed, ((0, 0), (8, 0)))
    both["face_ids"][is_pinched] = -1
    both["face_normals"][both["face_ids"] < 0] = 0
    order = np.argsort(both["face_ids"] < 0, axis=1, kind="stable")
    return {name: array[cell, order] for name, array in both.items()}


def _part_faces(corners: np.ndarray, is_cut: np.ndarray) -> dict[str, np.ndarray]:
    """Eight faces of right-handed cells with (m, 8, 3) corners; all but their ids.

    The first six are their facets. Where a cell is cut, its bottom and top are triangles, and the
    last two faces are the other triangles.
    """
    corners = corners - corners.mean(axis=1, keepdims=True)
    cells = Hexahedra.from_corners(corners)
    facets = np.array([*range(6), *_LEVEL], np.int8)
    sides = _SIDES[facets]
    normals = cells.normals[:, sides]
    centres = np.empty(normals.shape)
    for column, side in enumerate(sides):
        centres[:, column] = polygon_measures(corners[:, SIDES[side][[0, 1, 3, 2]]])[1]
        if side >= 4:
            ring = SIDES[side][[0, 1, 3] if column < 6 else [0, 3, 2]]
            triangles = polygon_measures(corners[is_cut][:, ring])
            normals[is_cut, column], centres[is_cut, column] = triangles
    factors = two_point_factor(normals, cells.spans[:, sides // 2])
    return {
        "face_facets": np.broadcast_to(facets, factors.shape),
        "face_normals": OUTWARDS[sides, None] * normals,
        "face_centres": centres,
        "face_factors": np.maximum(factors, least_factors(cells.volumes)[:, None]),
        "face_multipliers": np.ones(factors.shape),
        "face_repeats": np.zeros(factors.shape, bool),
    }


def _places(ids: np.ndarray, lattice: tuple[int, ...], count: int) -> tuple[np.ndarray, np.ndarray]:
    """(m, 3) the place of each part in its cell, and (m, 6) its facets that are the cell's."""
    places = np.column_stack(np.unravel_index(ids, lattice, order="F")) % count
    return places, places[:, FACET_AXES] == FACET_ENDS * (count - 1)


def _ids(
    links: np.ndarray, facets: np.ndarray, ids: np.ndarray, lattice: tuple[int, ...], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Even ids for a part's share of its cell's links, or -1; (m, 6) odd ones for its facets."""
    places, is_outer = _places(ids, lattice, count)
    inherits = np.take_along_axis(is_outer, facets, 1) & (links >= 0)
    across = places[np.arange(len(ids))[:, None, None], _ACROSS[FACET_AXES[facets]]] @ [1, count]
    strides = np.cumprod([1, *lattice[:-1]])
    inner = 3 * (ids[:, None] - (1 - FACET_ENDS) * strides[FACET_AXES]) + FACET_AXES
    return np.where(inherits, 2 * (links * count**2 + across), -1), 2 * inner + 1
