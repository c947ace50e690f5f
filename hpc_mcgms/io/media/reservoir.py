"""A reservoir deck's own grid as a mesh. Rank 0 reads it, and each rank fetches its cells."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TypeVar, cast

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import ArrayKeys, CellValues, Measurement, MeshSection
from hpc_mcgms.io.media.voxels import carve, check_count, voxel_of
from hpc_mcgms.io.readers import registry
from hpc_mcgms.io.readers.fitting import by
from hpc_mcgms.io.readers.formats.eclipse import Grdecl, open_deck
from hpc_mcgms.io.readers.grdecl import Deck, egrid
from hpc_mcgms.io.readers.grdecl.geometry import is_reshaped
from hpc_mcgms.io.readers.grdecl.keywords import PLANAR
from hpc_mcgms.io.readers.text import first_lines
from hpc_mcgms.io.reservoir.coarsening import CoarseDeck, coarsen, mean_lengths
from hpc_mcgms.io.reservoir.cutting import cut_faces, cut_rows
from hpc_mcgms.io.reservoir.faces import Polyhedra
from hpc_mcgms.io.reservoir.grid import ReservoirGrid
from hpc_mcgms.io.reservoir.links import SIDE_OF_FACET, cell_rows
from hpc_mcgms.io.reservoir.outline import GridOutline, GridSample, grid_outline
from hpc_mcgms.mesh.blocks import CoarseGrid, partition
from hpc_mcgms.mesh.box import Box
from hpc_mcgms.mesh.faces import end_facets
from hpc_mcgms.mesh.mesh import HEXAHEDRON_ENDS, SIDES, Mesh
from hpc_mcgms.mesh.voxels import Voxels
from hpc_mcgms.parallel import Route, collective, log, on_root

_LINK_BYTES = 1500
"""What each cell takes on rank 0 while its connections are found."""

_FACE_BYTES = 3500
"""The same with its faces."""

_measurement: ContextVar[Measurement | None] = ContextVar("measurement", default=None)

_Rows = dict[str, np.ndarray]
_Answer = TypeVar("_Answer")


@dataclass(kw_only=True)
class ReservoirMesh(Voxels):
    """The active cells of a deck, with k upwards.

    A box whose cells are connected in the plain way has its true coordinates, and
    ``cell_data["net"]`` if NTG is not 1. Any other grid is a box of equal cells that stands for
    (i, j, k), with the grid's mean lengths. Its ``cell_data`` then holds the physics:

    | Name | Shape | Content |
    |---|---|---|
    | ``links`` | (m, K) | Ids of connections, the same in both cells; -1 pads |
    | ``link_facets`` | (m, K) | The facet that each lies on |
    | ``link_factors`` | (m, K) | Half-transmissibility over kappa along that facet's axis |
    | ``facet_factors`` | (m, 6) | The same for each whole facet, with no multiplier |
    | ``volume`` | (m,) | Bulk volume |
    | ``corners`` | (m, 8, 3) | True coordinates of the vertices, with z upwards |
    | ``extent``, ``areas`` | (m, 3), (m, 6) | Lengths along i, j and k; areas of the facets |
    | ``sides`` | (m,) | Bits of the facets that lie on a side of the grid |

    The first six links are the facets' own. Such an id is in no other cell unless the facet is
    joined to the neighbour across it. While ``measuring``, any grid but a plain box that its cells
    fill also has the data of ``mesh.faces``, and ``face_net`` if NTG is not in its kappa.

    Attributes:
        coarse: Its blocks as a deck.
        sample: What a permeameter must know of it, if it was read for one.
        true_bounds: (2, 3) the box around the ``corners`` of all cells, if they have any.
    """

    coarse: CoarseDeck | None = None
    sample: GridSample | None = None
    true_bounds: np.ndarray | None = None

    @cached_property
    def physical(self) -> Mesh:
        """Each cell with vertices of its own, since those on the two sides of a fault differ."""
        if self.true_bounds is None:
            return self
        return Mesh(
            self.comm,
            self.cell_type,
            self.cell_data["corners"].reshape(-1, 3),
            (8 * self.cell_ids[:, None] + np.arange(8)).ravel(),
            np.arange(8 * self.cell_count, dtype=np.int32).reshape(-1, 8),
            self.cell_ids,
            self.exterior,
            self.true_bounds,
            self.cell_data,
        )

    def fingerprint(self) -> str:
        """As for any mesh, with the true corners and the connections. Collective."""
        if self.true_bounds is None:
            return super().fingerprint()
        links, factors = self.cell_data["links"], self.cell_data["link_factors"]
        marks = ((2 * links + 1).view(np.uint64) * factors.view(np.uint64)).sum(axis=1)
        return replace(self.physical, cell_ids=marks).fingerprint()

    def on_sides(self, *sides: str) -> np.ndarray:
        """As for any mesh, but the top and the bottom lie past cells that are pinched out."""
        if "sides" not in self.cell_data:
            return super().on_sides(*sides)
        bits = sum({1 << HEXAHEDRON_ENDS[SIDES[3][side]] for side in sides})
        return self.cell_data["sides"] & np.uint8(bits)


@contextmanager
def measuring(section: Measurement) -> Iterator[None]:
    """Read decks with what a permeameter needs of them."""
    token = _measurement.set(section)
    try:
        yield
    finally:
        _measurement.reset(token)


def is_deck(keys: ArrayKeys) -> bool:
    """Whether a table names a GRDECL file. Only rank 0 asks."""
    return keys.file is not None and isinstance(registry.field_reader(keys.file, keys), Grdecl)


def with_deck_defaults(
    section: MeshSection, coefficient: CellValues, blocks: Sequence[int] | None, comm: MPI.Comm
) -> tuple[MeshSection, CellValues]:
    """The tables with what a deck implies. Collective.

    A deck gives its own permeability. An EGRID and the INIT of the same name complete each other.
    The blocks that ``upscale`` wrote for a 2D medium are a 2D box again, unless the case is 3D.
    """
    may_be_2d = not (
        section.key_in_3d(2) or section.cells or section.size or len(blocks or ()) == 3
    )
    for_mesh, for_values = on_root(comm, lambda: _implied(section, coefficient, may_be_2d))
    return section.model_copy(update=for_mesh), coefficient.model_copy(update=for_values)


def _implied(
    section: MeshSection, coefficient: CellValues, may_be_2d: bool
) -> tuple[dict[str, object], dict[str, object]]:
    """The keys to set in both tables."""
    for_mesh: dict[str, object] = {}
    for_values: dict[str, object] = {}
    keys = section if section.file or section.array is not None else coefficient
    if keys.file is None or not is_deck(keys):
        return for_mesh, for_values
    path = keys.file
    if all(value is None for _, value in coefficient):
        is_grid = path.suffix.lower() in egrid.GRID_SUFFIXES
        values = egrid.companion(path, egrid.INIT_SUFFIXES) if is_grid else None
        if is_grid and values is None:
            open_deck(path, None)  # Its own faults come first.
            raise InputError(
                f"{path} holds a grid alone, and has no INIT of the same name beside it. Name the "
                "permeability's file in coefficient.file."
            )
        for_values = {"file": values or path, "layer": section.layer}
    is_placed = section.size or section.pixel_size
    if path.suffix.lower() in egrid.INIT_SUFFIXES and not is_placed:
        for_mesh = {"file": egrid.companion(path, egrid.GRID_SUFFIXES) or section.file}
        for_mesh["layer"] = section.layer or (for_mesh["file"] and coefficient.layer)
    is_own = for_values.get("file", coefficient.file) == path
    if may_be_2d and is_own and PLANAR in first_lines(path):
        for_values["layer"] = 1
        for_mesh["layer"] = section.file and 1
    return for_mesh, for_values


def reservoir_mesh(
    section: MeshSection, coefficient: CellValues, blocks: Sequence[int] | None, comm: MPI.Comm
) -> tuple[Mesh, CoarseGrid] | None:
    """The mesh of a case that takes a deck's grid as it is; None for any other. Collective."""
    deck = None
    with collective(comm):
        if comm.rank == 0:
            deck = _deck_of(section, coefficient)
    if (counts := comm.bcast(deck and deck.shape[::-1])) is None:
        return None
    refine = section.refine
    check_count(tuple(n * refine for n in counts), comm)
    source = _Source(comm)
    with collective(comm):
        if deck is not None:
            source.grid = _open(deck, coefficient)
    if not comm.bcast(source.grid is not None):
        return None
    box, is_plain = source.ask(lambda grid: (_box(grid, refine), grid.is_plain_box))
    whole, coarse_grid = box.share(comm, blocks)

    cuts = [np.searchsorted(*pair) for pair in zip(box.lines(), coarse_grid.lines, strict=True)]
    cuts[2] = box.shape[2] - cuts[2][::-1]
    whole.voxels = tuple(n // refine for n in box.shape)
    mesh = ReservoirMesh(
        **{item.name: getattr(whole, item.name) for item in fields(whole) if item.init},
        coarse=source.ask(
            lambda grid: coarsen(grid, source.outline, [cut / refine for cut in cuts])
        ),
    )
    name = source.ask(_report)
    if measurement := _measurement.get():
        mesh.sample = source.ask(lambda _: source.outline.sample(refine))
    has_faces = mesh.sample is not None and (mesh.sample.is_ragged or not is_plain)
    if has_faces:
        _add_ends(mesh, source)
    active = source.fetch(mesh, lambda grid, cells: {"active": grid.active.flat[cells]})["active"]
    if comm.allreduce(not active.all(), op=MPI.LOR):
        mesh = cast(ReservoirMesh, partition(carve(mesh, active, name), coarse_grid))

    net = source.fetch(mesh, lambda grid, cells: {"net": grid.net.flat[cells]})["net"]
    if not is_plain:
        mesh.cell_data |= _linked(mesh, source.fetch(mesh, cell_rows), net, refine)
        mesh.true_bounds = source.ask(_true_bounds)
    elif comm.allreduce(bool((net != 1).any()), op=MPI.LOR):
        mesh.cell_data["net"] = net
    if measurement and has_faces:
        _add_faces(mesh, source, refine, periodic=measurement.boundary == "periodic")
        mesh.cell_data["face_net"] = np.ones(len(net)) if is_plain else net
    return mesh, coarse_grid


class _Source:
    """The grid, which only rank 0 has. Its methods are collective."""

    grid: ReservoirGrid | None = None

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm

    @cached_property
    def outline(self) -> GridOutline:
        """That of the grid, on rank 0."""
        measurement = _measurement.get()
        return grid_outline(
            cast(ReservoirGrid, self.grid), measurement.sample if measurement else None
        )

    def ask(self, question: Callable[[ReservoirGrid], _Answer]) -> _Answer:
        """A small result, on every rank."""
        return on_root(self._comm, lambda: question(cast(ReservoirGrid, self.grid)))

    def fetch(self, mesh: Mesh, rows: Callable[[ReservoirGrid, np.ndarray], _Rows]) -> _Rows:
        """For each cell of the mesh, the rows of the deck's cell that it lies in."""
        nx, ny, nz = mesh.voxels
        voxels, inverse = np.unique(voxel_of(mesh, mesh.voxels), return_inverse=True)
        z, column = np.divmod(voxels, nx * ny)
        route = Route(self._comm, np.zeros(len(voxels), np.int8))
        asked = route.forward((nz - 1 - z) * nx * ny + column)
        found = {}
        with collective(self._comm):
            if self.grid is not None:
                found = rows(self.grid, asked)
        empty = self._comm.bcast({name: array[:0] for name, array in found.items()})
        return {name: route.backward(array)[inverse] for name, array in (found or empty).items()}


def _add_ends(mesh: Voxels, source: _Source) -> None:
    """The ``end_facets``, which the inactive cells inside the outline help to find. Collective."""

    def rows(_: ReservoirGrid, cells: np.ndarray) -> _Rows:
        outline = source.outline
        outer = outline.outer_sides()[cells][:, SIDE_OF_FACET]
        return {
            "inside": outline.inside.flat[cells],
            "has_area": outline.has_area()[cells][:, SIDE_OF_FACET],
            "in_body": outline.in_body().flat[cells],
            "is_thin": outline.is_thin().flat[cells],
            "outline": np.packbits(outer, axis=1, bitorder="little")[:, 0],
        }

    found = source.fetch(mesh, rows)
    ends = partial(end_facets, mesh, found["inside"], found["has_area"])
    data = mesh.cell_data
    data["outline"] = found["outline"]
    data["block_ends"] = ends(in_body=found["inside"], block=data["block"])
    data["ends"] = ends(in_body=found["in_body"])
    data["ends"][found["is_thin"], 2] = 0


def _add_faces(mesh: Voxels, source: _Source, refine: int, *, periodic: bool) -> None:
    """The other data of ``mesh.faces``. Collective."""

    def rows(grid: ReservoirGrid, cells: np.ndarray) -> _Rows:
        grid.deck.require_memory(_FACE_BYTES)
        return Polyhedra(grid, source.outline, periodic=periodic).rows(cells)

    faces = source.fetch(mesh, rows)
    if refine > 1:
        faces = cut_faces(faces, mesh.cell_ids, mesh.counts, refine)
    faces.pop("face_corners", None)
    volumes = source.fetch(mesh, lambda grid, cells: {"bulk": grid.volumes.flat[cells] / refine**3})
    mesh.cell_data |= faces | volumes


def _deck_of(section: MeshSection, coefficient: CellValues) -> Deck | None:
    """The deck of the grid, unless the case gives a size or a layer of its own."""
    whole = MeshSection.model_construct(
        file=section.file, cells=section.cells, refine=section.refine
    )
    keys = section if section.file else coefficient
    is_whole = section.array is None and section.model_dump() == whole.model_dump()
    if not is_whole or coefficient.layer or len(section.cells or "xyz") < 3 or not is_deck(keys):
        return None
    cells = tuple(section.cells) if section.cells else None
    deck = open_deck(cast(Path, keys.file), cells)
    return deck if cells in (None, deck.shape[::-1]) else None


def _open(deck: Deck, coefficient: CellValues) -> ReservoirGrid | None:
    """Its grid, if it has a geometry."""
    if deck.geometry is None or is_reshaped(deck.statements, deck.properties):
        return None
    deck.is_applied = True
    is_own = coefficient.file == deck.path
    if not is_own:
        deck.note_unused([])
    other = None
    if not is_own and is_deck(coefficient):
        other = open_deck(cast(Path, coefficient.file), deck.shape[::-1])
        if is_own := other.shape == deck.shape and other.geometry is None:
            other.is_applied, deck = True, deck.including(other)
    grid = ReservoirGrid(deck, is_coefficient=is_own and coefficient.regions is None)
    if grid.steps is None:
        deck.require_memory(_FACE_BYTES if _measurement.get() else _LINK_BYTES)
    if not grid.active.any():
        raise InputError(f"{deck.path} leaves no cell in the mesh. Check which cells it marks.")
    if other is not None and is_own:  # Its values in the grid's inactive cells mean nothing.
        other.active = other.active & grid.active
    return grid


def _box(grid: ReservoirGrid, refine: int) -> Box:
    """The box of all cells. Sizes that agree to an export's digits count as equal."""
    counts = grid.deck.shape[::-1]
    shape = tuple(n * refine for n in counts)
    if size := grid.deck.size():
        return Box(size, shape)
    whole = [np.array([0, n]) for n in counts]
    size = tuple(mean_lengths(grid.volumes, grid.extents, whole).ravel().tolist())
    if grid.steps is None or not grid.is_plain_box:
        return Box(size, shape)
    dx, dy, dz = (np.repeat(step / refine, refine) for step in grid.steps)
    return Box(size, shape, steps=(dx, dy, dz[::-1]))


def _true_bounds(grid: ReservoirGrid) -> np.ndarray:
    corners = grid.geometry.corners()[grid.active.ravel()] * [1, 1, -1]
    return np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])


def _report(grid: ReservoirGrid) -> str:
    """Log what the grid is and what is doubtful in it, and return its file's name."""
    deck, kind, inactive = grid.deck, "a box", np.count_nonzero(~grid.active)
    if not grid.is_plain_box:
        found = grid.multiplied
        others = (found.factors > 0).all(axis=1) & ~found.are_neighbours(deck.shape)
        kind = f"{np.count_nonzero(others):,} connections that are not between neighbours"
    deck.warn()
    log.info(
        "%s: %s cells, of which %s are inactive; %s.%s",
        deck.path.name,
        by(deck.shape[::-1]),
        f"{inactive:,}",
        kind,
        f" Lengths are in {deck.units.symbol}, and permeability in mD." * deck.units.is_stated,
    )
    return str(deck.path)


def _linked(mesh: Mesh, rows: _Rows, net: np.ndarray, refine: int) -> _Rows:
    """The rows of the mesh's own cells. A facet that is joined, or has no area, is no boundary."""
    joined = rows.pop("joined")
    if refine > 1:
        assert mesh.lattice is not None
        rows = cut_rows(rows, joined, net, mesh.cell_ids, mesh.lattice, refine)
    cells, columns = np.nonzero(joined & (rows["links"] >= 0))
    inner = mesh.facet_bits(cells, rows["link_facets"][cells, columns]) & ~rows["sides"]
    mesh.exterior &= ~inner & ~mesh.facet_bits(*np.nonzero(rows["areas"] == 0))
    return rows
