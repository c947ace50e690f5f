"""Coarse blocks and their permeabilities as a reservoir grid (GRDECL)."""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hpc_mcgms.io.readers.grdecl import keywords
from hpc_mcgms.io.readers.grdecl.keywords import OWN_MARK, PERMEABILITIES, STEPS
from hpc_mcgms.io.reservoir.coarsening import CoarseDeck
from hpc_mcgms.mesh.blocks import CoarseGrid

FORMAT_VERSION = 4
"""Version 3 lacks NNC and the lines with our own mark. Version 2 also lacks the bounds and what
comes from a deck; 1 also GRID and TOPS, and PERMZ in 2D."""

_OFF_DIAGONAL = {(0, 1): "PERMXY", (0, 2): "PERMZX", (1, 2): "PERMYZ"}
_MULTIPLIERS = ("MULTX", "MULTY", "MULTZ")
_VALUES_PER_LINE = 6
"""Simulators read 132 characters of a line, and a value takes up to 20."""

_SAME = 1e-6
"""A multiplier this near to 1 is 1."""

_Arrays = dict[str, np.ndarray]


class Conduction(NamedTuple):
    """How the blocks of a deck conduct. They count x fastest, and z upwards.

    Attributes:
        permeability: (blocks, 3) along each axis; NaN for one that was left out.
        multipliers: (blocks, 3) those towards the next block along i, j and k.
        ends: (blocks, 3, 2) those towards a permeameter's lower and upper end.
        sides: (blocks, 3, 2) those towards a run's conditions on the grid's sides.
        listed: (n, 2) the pairs of blocks that an NNC joins.
        transmissibilities: (n,) theirs, in mD times the unit of length.
        is_ragged: Whether the fine grid's outline is.
        shape_factors: (3,) the fine grid's permeability over its conductance. Without them, the
            deck is a plain box.
    """

    permeability: np.ndarray
    multipliers: np.ndarray
    ends: np.ndarray
    sides: np.ndarray
    listed: np.ndarray
    transmissibilities: np.ndarray
    is_ragged: bool
    shape_factors: np.ndarray | None


def effective_grdecl(
    grid: CoarseGrid,
    blocks: Mapping[str, np.ndarray],
    deck: tuple[CoarseDeck, Conduction] | None = None,
    *,
    two_point: bool = False,
) -> str:
    """The blocks as a grid whose third axis points down. 2D is one layer.

    Args:
        grid: The coarse grid.
        blocks: ``permeability`` [(z,) y, x, d, d]; ``fraction``, which is 0 in solid blocks;
            ``directional`` [(z,) y, x, d], and its bounds ``lower`` and ``upper`` if there are any.
        deck: If the medium is a deck's grid, the blocks' place and how they conduct.
        two_point: Give the directional values, and the tensors' other entries as comments.
    """
    d = len(grid.shape)
    nx, ny, nz = (*grid.shape, 1)[:3]
    order = np.arange(nx * ny * nz).reshape(nz, -1)[::-1].ravel()
    signs = np.array([1, 1, -1])[:d]
    K = blocks["permeability"].reshape(-1, d, d)[order] * np.outer(signs, signs)
    diagonal = K.diagonal(axis1=1, axis2=2)
    if deck is not None:
        diagonal = deck[1].permeability[order]
    elif two_point:
        diagonal = blocks["directional"].reshape(-1, d)[order]
    if d == 2:
        # A simulator needs PERMZ, though nothing flows across a single layer.
        diagonal = np.column_stack([diagonal, diagonal.mean(axis=1)])
    active = blocks["fraction"].ravel()[order] > 0
    arrays = _of_box(grid, order, active) if deck is None else _of_deck(deck[0], active)
    arrays |= dict(zip(PERMEABILITIES, diagonal.T, strict=True))
    across = {_OFF_DIAGONAL[m, n]: K[:, m, n] for m, n in combinations(range(d), 2)}
    remarks = {
        f"{name}, {bound} bound with sealed sides": values
        for bound in ("lower", "upper")
        if bound in blocks
        for name, values in zip(PERMEABILITIES, blocks[bound].reshape(-1, d)[order].T, strict=False)
    }
    # A simulator with two-point fluxes stops at the entries off the diagonal.
    (arrays if deck is None and not two_point else remarks).update(across)

    units = "those of the case" if deck is None else f"mD and {deck[0].units.symbol}"
    lines = [
        f"{keywords.OWN_HEADING}, format version {FORMAT_VERSION}.",
        f"-- Units are {units}. Values run x fastest, then y, then down from the top.",
        "GRID",
        *[keywords.PLANAR] * (d == 2),
        "",
        "SPECGRID",
        f" {nx} {ny} {nz} 1 F /",
    ]
    for keyword, items in ({} if deck is None else _records(deck[0])).items():
        lines += ["", keyword, " ".join(["", *items, "/"])]
    lines += array_lines(_measured(arrays))
    if deck is not None:
        lines += _connections(grid, order, *deck)
    for title, values in _measured(remarks).items():
        lines += ["", f"-- {title}", *(f"--{row}" for row in _rows(values))]
    return "\n".join(lines) + "\n"


def array_lines(arrays: Mapping[str, np.ndarray]) -> list[str]:
    """The lines of keywords with their values."""
    return [line for name, values in arrays.items() for line in ("", name, *_rows(values), "/")]


def _measured(arrays: _Arrays) -> _Arrays:
    """Without those of the axes that were left out."""
    return {name: values for name, values in arrays.items() if not np.isnan(values).any()}


def _of_box(grid: CoarseGrid, order: np.ndarray, active: np.ndarray) -> _Arrays:
    sizes = np.ptp(grid.bounds(order), axis=1)
    sizes = np.pad(sizes, ((0, 0), (0, 3 - len(grid.shape))), constant_values=1)
    arrays = dict(zip(STEPS, sizes.T, strict=True))
    return arrays | {"TOPS": np.zeros(grid.shape[0] * grid.shape[1]), "ACTNUM": active}


def _of_deck(deck: CoarseDeck, active: np.ndarray) -> _Arrays:
    geometry = deck.geometry
    if deck.by_steps:
        arrays = dict(zip(STEPS, deck.lengths.reshape(-1, 3).T, strict=True))
        arrays["TOPS"] = geometry.depths[0, 0, :, 0, :, 0]
    else:
        arrays = {"COORD": geometry.pillars, "ZCORN": geometry.depths}
    arrays["ACTNUM"] = active
    if deck.porosity is not None:
        arrays["PORO"] = deck.porosity
    return arrays | _unless_ones({"MULTPV": np.where(active, deck.filled().ravel(), 1)})


def _connections(
    grid: CoarseGrid, order: np.ndarray, deck: CoarseDeck, conduction: Conduction
) -> list[str]:
    """The lines of the multipliers and the NNC, and those that only we read."""
    multipliers = dict(zip(_MULTIPLIERS, conduction.multipliers[order].T, strict=True))
    lines = array_lines(_unless_ones(multipliers))
    if len(conduction.listed):
        places = grid.index(conduction.listed) + 1
        places[..., 2] = grid.shape[2] + 1 - places[..., 2]
        values = conduction.transmissibilities * deck.units.darcy
        rows = np.char.mod("%.12g", np.column_stack([places.reshape(-1, 6), values])).tolist()
        lines += ["", f"-- These transmissibilities are in {deck.units.system} units.", "NNC"]
        lines += [*(f" {' '.join(row)} /" for row in rows), "/"]
    if conduction.shape_factors is None:
        return lines
    outline = "RAGGED" if conduction.is_ragged else "FULL"
    own = [deck.units.system] * deck.units.is_stated
    own += ["SAMPLE", f" {outline}{_rows(conduction.shape_factors)[0]} /"]
    for names, values in (
        (keywords.END_MULTIPLIERS, conduction.ends),
        (keywords.SIDE_MULTIPLIERS, conduction.sides),
    ):
        downwards = values[order].reshape(-1, 6).T[[0, 1, 2, 3, 5, 4]]
        own += array_lines(_unless_ones(dict(zip(names, downwards, strict=True))))
    lines += ["", "-- How the blocks meet the fine grid's boundary. A simulator passes this over."]
    return lines + [OWN_MARK + line for line in own if line]


def _unless_ones(arrays: _Arrays) -> _Arrays:
    return {name: values for name, values in arrays.items() if (abs(values - 1) > _SAME).any()}


def _records(deck: CoarseDeck) -> dict[str, list[str]]:
    records = dict(deck.placing)
    if deck.units.is_stated:
        records["GRIDUNIT"] = [deck.units.name, *records.get("GRIDUNIT", [])[1:]]
    if not deck.geometry.has_volume().all():
        records["PINCH"] = []
    return records


def _rows(values: np.ndarray) -> list[str]:
    words = np.char.mod("%.12g", values.ravel().astype(float)).tolist()
    starts = range(0, len(words), _VALUES_PER_LINE)
    return [" " + " ".join(words[i : i + _VALUES_PER_LINE]) for i in starts]
