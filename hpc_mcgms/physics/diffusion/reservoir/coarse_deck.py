"""The coarse deck of a reservoir grid, made to conduct as the fine one does.

A block's permeability cannot say that it is partly active, or pinches out, or is skewed. So each
pair of blocks gets its own transmissibility, as a multiplier and where need be an NNC. These are
then adjusted, as little as may be, until the three flows through the deck match the fine ones.
Every flow here is solved on the deck's own text, by a simulator's two-point fluxes.
"""

from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, cast

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.case.common import CellValues, Measurement, MeshSection
from hpc_mcgms.io.media.load import load_medium
from hpc_mcgms.io.media.reservoir import ReservoirMesh, measuring
from hpc_mcgms.io.results.grdecl import Conduction, effective_grdecl
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.faces import FACET_AXES, FACET_ENDS, FaceSamples
from hpc_mcgms.parallel import log, on_root, quietly
from hpc_mcgms.parallel.memory import shortfall
from hpc_mcgms.physics.diffusion.reservoir.adjustment import ACCURACY, MATCHED, matching_factors
from hpc_mcgms.physics.diffusion.reservoir.permeameter import GridPermeameter, share_of
from hpc_mcgms.physics.diffusion.reservoir.transmissibility import (
    BlockFaces,
    BlockFlows,
    measure_flows,
)
from hpc_mcgms.physics.diffusion.reservoir.upscaling import whole_sample
from hpc_mcgms.ragged import summed

PLAIN_ENOUGH = 0.05
"""A plain box stays one if its blocks' permeabilities alone conduct to within this share."""

TOO_FAR = 0.1
"""A user should know when the coarse deck misses the fine one by more than this share."""

_MUCH_ADJUSTED = 0.5
"""And when the adjustment had to make up for more than this share."""

_MOST_AT_SIDES = 4.0
"""A ragged deck's sides give way by this factor at most, so that they hide no fault within it."""

_BOX_BYTES = 2000
"""What each cell of a plain box takes while the flows between its blocks are solved."""

_END_MOBILITY = 0.05
"""The ends give way this much less than the connections, which are all that a simulator has."""

_RAGGED_MOBILITY = 20.0
"""A ragged end gives way this much more, since the blocks' outline is not the cells' there."""

_SLIVER = 0.01
"""Simulators differ on a contact with less than this share of a block's side. So no multiplier
magnifies one, and an NNC takes the rest."""


class CheckedDeck(NamedTuple):
    """A coarse deck, with its conductances along each axis over those of the fine one.

    Attributes:
        conduction: Its permeabilities and connections.
        ratios: (3,) those of the deck as it is written.
        by_permeability: (3,) those that its permeabilities alone would give.
        unadjusted: (3,) those of its transmissibilities before they were adjusted.
        adjustment: (3,) the median factor by which the connections along each axis then changed.
    """

    conduction: Conduction
    ratios: np.ndarray
    by_permeability: np.ndarray
    unadjusted: np.ndarray
    adjustment: np.ndarray


def checked_deck(
    mesh: ReservoirMesh,
    grid: CoarseGrid,
    blocks: Mapping[str, np.ndarray],
    permeability: np.ndarray,
    flows: BlockFlows | None,
) -> CheckedDeck:
    """The coarse deck of a grid. Collective; rank 0 solves the coarse flows.

    Args:
        mesh: The fine grid.
        grid: Its blocks.
        blocks: Their arrays, as ``effective_grdecl`` takes them.
        permeability: (3,) the fine grid's directional values, which the deck is to have.
        flows: Those between the blocks. For a plain box, they are solved here if they are needed.
    """
    comm, maker = mesh.comm, _Maker(mesh, grid, blocks, permeability)
    remedy = (
        "since its blocks mix cells that are not joined. Choose coarse.blocks so that seals and "
        "barriers lie between blocks"
    )
    if flows is None:
        found, is_good = on_root(comm, maker.plain)
        if not is_good and shortfall(comm, _BOX_BYTES * mesh.cell_count):
            remedy = "since memory was short for its multipliers. Use more hosts"
        elif not is_good:
            samples = whole_sample(mesh, grid)
            meter = GridPermeameter(samples, "volumes", ACCURACY)
            flows = measure_flows(samples, meter, maker.axes)[1]
    if flows is not None:
        sides = _between_sides(mesh, grid, maker.axes) if maker.is_ragged else None
        found = on_root(comm, lambda: maker.connected(flows, sides))
    misses = _misses(found.ratios)
    if misses.max() > TOO_FAR:
        axis = misses.argmax()
        ratio = found.ratios[axis]
        log.warning(
            "Along %s the coarse deck conducts %s, %s.",
            "xyz"[axis],
            "though the fine one does not" if np.isinf(ratio) else f"{ratio:.2g} times as much",
            remedy,
        )
    elif flows is not None and flows.mixed and len(grid.owner) > 1:
        log.warning(
            "In %s blocks, the coarse deck joins rock that the fine one keeps apart. Choose "
            "coarse.blocks so that seals and barriers lie between blocks.",
            f"{flows.mixed:,}",
        )
    elif _misses(found.adjustment).max() > _MUCH_ADJUSTED:
        axis = _misses(found.adjustment).argmax()
        log.warning(
            "To conduct as the fine one along %s, the coarse deck's connections were multiplied by "
            "%.2g. Other flows may be as far off: use more blocks, with barriers between them.",
            *("xyz"[axis], found.adjustment[axis]),
        )
    return found


class _SideFlows(NamedTuple):
    """(3,) a grid's conductances between its sides, and (blocks, 3, 2) its area on each."""

    conductances: np.ndarray
    areas: np.ndarray


def _between_sides(mesh: ReservoirMesh, grid: CoarseGrid, axes: list[int]) -> _SideFlows:
    """The flows of a run with conditions on two opposite sides of a grid. Collective."""
    samples = whole_sample(mesh, grid, at_sides=True)
    conductances = GridPermeameter(samples, "volumes", ACCURACY).sealed(axes).conductances[0]
    return _SideFlows(conductances, _end_areas(samples))


def _end_areas(samples: FaceSamples) -> np.ndarray:
    """(blocks, 3, 2) the area of the ends of any axis that lies on each facet. Collective."""
    data = samples.cells.data
    cell, face = np.nonzero(samples.ends.any(axis=(0, 1)))
    facets = data["face_facets"][cell, face]
    areas = np.zeros((len(samples.cells.grid.owner), 3, 2))
    where = data["block"][cell], FACET_AXES[facets], FACET_ENDS[facets]
    np.add.at(areas, where, np.linalg.norm(data["face_normals"][cell, face], axis=1))
    return samples.comm.allreduce(areas)


def _misses(ratios: np.ndarray) -> np.ndarray:
    """(3,) how far each is from 1, as a share of the greater conductance."""
    with np.errstate(divide="ignore"):
        return np.nan_to_num(1 - np.minimum(ratios, 1 / ratios))


class _Maker:
    """Writes decks of one coarse grid, and solves them. It works on one rank."""

    def __init__(
        self,
        mesh: ReservoirMesh,
        grid: CoarseGrid,
        blocks: Mapping[str, np.ndarray],
        permeability: np.ndarray,
    ) -> None:
        assert mesh.coarse is not None
        assert mesh.sample is not None
        self._deck = mesh.coarse
        self._sample = mesh.sample
        self.is_ragged = mesh.sample.is_ragged
        self._lengths = mesh.coarse.lengths[::-1].reshape(-1, 3)
        self._grid = grid
        self._blocks = blocks
        self._wanted = permeability
        self._active = blocks["fraction"].ravel() > 0
        self.axes = np.flatnonzero(np.isfinite(permeability)).tolist()

    def plain(self) -> tuple[CheckedDeck, bool]:
        """The deck of a plain box with the blocks' tensors alone, and whether that is enough."""
        diagonals = self._blocks["permeability"].reshape(-1, 3, 3).diagonal(0, 1, 2)
        conduction = self._bare(diagonals, None)
        ratios = self._wanted * 0 + 1
        if diagonals[self._active][:, self.axes].any():
            lengths = np.array([distances[-1] for distances in self._sample.distances])
            found = self._conductances(self._read(conduction)) * lengths**2 / lengths.prod()
            is_shut = (diagonals[self._active] == 0).all(axis=0)
            ratios = share_of(found * ~is_shut, self._wanted)
        is_good = _misses(ratios).max() < PLAIN_ENOUGH and diagonals[self._active].all()
        found = CheckedDeck(conduction, ratios, ratios, ratios, np.ones(3))
        return found, bool(is_good) or len(diagonals) == 1

    def connected(self, flows: BlockFlows, sides: _SideFlows | None) -> CheckedDeck:
        """The deck with the transmissibilities that some flows through the fine grid give."""
        # A well in a block needs a permeability, and so does a multiplier.
        directional = self._blocks["directional"].reshape(-1, 3)
        positive = np.where(directional > 0, directional, flows.means)
        factors = np.nan_to_num(flows.permeability / flows.conductances.clip(1e-300))
        targets = self._wanted / np.where(factors > 0, factors, np.inf)
        bare = self._bare(positive + 0 * directional, factors)
        samples = self._read(bare)
        by_permeability = share_of(self._conductances(samples), targets)

        faces, geometric = flows.faces, BlockFaces(samples)
        values = flows.transmissibilities(positive, self._lengths)
        ends = self._deck.filled()[::-1].clip(max=1).reshape(-1, 1, 1) * np.ones((3, 2))
        areas = _end_areas(samples)
        ends[areas == 0] = 1
        is_within = np.equal(*flows.compartments[faces.pairs].T)
        # A block that holds two compartments either joins them, or cuts one of them in two.
        trials = [(values * is_within, ends * (flows.reaches | (areas == 0)))]
        if not (is_within.all() and flows.reaches[self._active].all()):
            trials.append((values, ends))
        best = None
        for values, ends in trials:
            first = self._with(bare._replace(ends=ends), geometric, faces, values)
            conduction, unadjusted, adjustment = self._adjusted(first, geometric, targets)
            ratios = share_of(self._conductances(self._read(conduction)), targets)
            if best is None or _misses(ratios).max() <= _misses(best.ratios).max():
                best = CheckedDeck(conduction, ratios, by_permeability, unadjusted, adjustment)
            if _misses(ratios).max() <= TOO_FAR:
                break
        assert best is not None
        conduction = best.conduction._replace(sides=best.conduction.ends)
        if sides is not None:
            shares = np.where(areas > 0, sides.areas / areas.clip(1e-300), 1)
            first = conduction._replace(ends=shares)
            fitted = self._adjusted(first, geometric, sides.conductances, at_sides=True)[0]
            limits = shares / _MOST_AT_SIDES, shares * _MOST_AT_SIDES
            conduction = conduction._replace(sides=fitted.ends.clip(*limits))
        if len(positive) == 1 and directional.any():
            conduction = conduction._replace(permeability=directional)
        return best._replace(conduction=conduction)

    def _bare(self, permeability: np.ndarray, shape_factors: np.ndarray | None) -> Conduction:
        count = len(permeability)
        return Conduction(
            permeability,
            np.ones((count, 3)),
            np.ones((count, 3, 2)),
            np.ones((count, 3, 2)),
            np.zeros((0, 2), np.int64),
            np.zeros(0),
            self.is_ragged,
            shape_factors,
        )

    def _read(self, conduction: Conduction, *, at_sides: bool = False) -> FaceSamples:
        """A deck, from its text, as one sample. Each of its cells is a block, in our order."""
        text = effective_grdecl(self._grid, self._blocks, (self._deck, conduction))
        section = Measurement(sample="box" if conduction.shape_factors is None else None)
        with TemporaryDirectory() as folder, quietly(), measuring(section):
            path = Path(folder, "effective.grdecl")
            path.write_text(text, encoding="utf-8")
            tables = MeshSection(file=path), CellValues()
            mesh, grid = load_medium(*tables, self._grid.shape, MPI.COMM_SELF)
        return whole_sample(cast(ReservoirMesh, mesh), grid, at_sides=at_sides)

    def _conductances(self, samples: FaceSamples) -> np.ndarray:
        return GridPermeameter(samples, "volumes", ACCURACY).sealed(self.axes).conductances[0]

    def _with(
        self, base: Conduction, geometric: BlockFaces, faces: BlockFaces, values: np.ndarray
    ) -> Conduction:
        """A deck in which the pairs of blocks of some faces have these transmissibilities.

        A multiplier bears on all that a block's side touches. So it is the least that any of
        those connections needs, and NNC add the rest.
        """
        count = len(self._active)
        both = np.sort(np.vstack([geometric.pairs, faces.pairs]), axis=1)
        keys, rows = np.unique(both @ [count, 1], return_inverse=True)
        touching, given = np.split(rows, [len(geometric.axes)])
        wanted = summed(given, values, len(keys))
        # Along an axis that was left out, blocks are only joined or not.
        is_free = ~np.isin(geometric.axes, self.axes)
        wanted[given[~np.isin(faces.axes, self.axes) & ~np.isin(given, touching)]] = 0
        wanted[touching[is_free]] = (geometric.plain * (wanted[touching] > 0))[is_free]

        multipliers = np.full((count, 3), np.inf)
        # Of two blocks in a column, the upper one has the multiplier.
        sides = np.where(geometric.axes == 2, *geometric.pairs.T[::-1]), geometric.axes
        needed = wanted[touching] / geometric.plain
        volumes = self._deck.volumes[::-1].ravel()[sides[0]]
        is_sliver = geometric.areas * self._lengths[sides] < _SLIVER * volumes
        needed[is_sliver] = needed[is_sliver].clip(max=1)
        np.minimum.at(multipliers, sides, needed)
        multipliers[np.isinf(multipliers) | (abs(multipliers - 1) < MATCHED)] = 1
        rest = wanted.copy()
        rest[touching] -= multipliers[sides] * geometric.plain
        listed = rest > 10 * MATCHED * wanted
        return base._replace(
            multipliers=multipliers,
            listed=np.column_stack(np.divmod(keys[listed], count)),
            transmissibilities=rest[listed],
        )

    def _adjusted(
        self,
        first: Conduction,
        geometric: BlockFaces,
        targets: np.ndarray,
        *,
        at_sides: bool = False,
    ) -> tuple[Conduction, np.ndarray, np.ndarray]:
        """A deck with the target conductances, and its ``unadjusted`` and ``adjustment``.

        For the flows ``at_sides``, only the ends change.
        """
        samples = self._read(first, at_sides=at_sides)
        data, hybrid = samples.cells.data, samples.hybrid
        links = hybrid.cells[:, 1:]
        is_end = samples.ends.any(axis=(0, 1))
        across = FACET_AXES[data["face_facets"]]
        mobility = np.full(hybrid.point_count, float(not at_sides))
        mobility[links[is_end]] = _RAGGED_MOBILITY if self.is_ragged else _END_MOBILITY
        mobility[links[~np.isin(across, self.axes)]] = 0
        scales, unadjusted = matching_factors(samples, self.axes, targets, mobility)

        cell, face = np.nonzero(is_end)
        facets = data["face_facets"][cell, face]
        ends = first.ends.copy()
        ends[data["block"][cell], FACET_AXES[facets], FACET_ENDS[facets]] *= scales[
            links[cell, face]
        ]
        data["face_multipliers"] = data["face_multipliers"] * scales[links]
        faces = BlockFaces(samples)
        adjusted = self._with(first._replace(ends=ends), geometric, faces, faces.multiplied)
        changes = (scales[links[(samples.cells.across >= 0) & (across == a)]] for a in range(3))
        return adjusted, unadjusted, np.array([np.median(x) if len(x) else 1 for x in changes])
