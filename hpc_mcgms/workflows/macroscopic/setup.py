"""From a two-phase case and its closures to the macroscopic problem and its initial state."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.closure import ClosureSource
from hpc_mcgms.io.case.twophase import Fluids, TwoPhaseCase
from hpc_mcgms.io.media.load import load_cell_values, load_mesh
from hpc_mcgms.io.results import closure as files
from hpc_mcgms.io.results.closure import Curves, Validity
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import log
from hpc_mcgms.parallel.memory import require_memory
from hpc_mcgms.physics.macroscopic.closure import COLUMNS, tabulate, two_curves
from hpc_mcgms.physics.macroscopic.doors import Doors
from hpc_mcgms.physics.macroscopic.grid import Grid
from hpc_mcgms.physics.macroscopic.problem import Media, Problem
from hpc_mcgms.physics.stokes.flow import is_phase_2
from hpc_mcgms.physics.stokes.problem import cell_areas
from hpc_mcgms.ragged import summed

MOST_BLOCKS = 100_000
"""By default. A flood of so many takes about a minute."""

BLOCKS_ALONG = 100
"""By default, where no calibration gives a block's size."""


class Medium(NamedTuple):
    """One region's closure, for the case's fluids.

    Attributes:
        table, porosity, permeability, arrival: As in ``Media``.
        block: The size of the blocks that it was fitted on, if it was.
        validity: The conditions of that fit.
    """

    table: np.ndarray
    porosity: float
    permeability: np.ndarray
    arrival: float
    block: np.ndarray | None = None
    validity: Validity | None = None


class Setting(NamedTuple):
    """A case's input: its problem, each region's medium, (n, 3) saturations, and its own mesh."""

    problem: Problem
    media: list[Medium]
    initial: np.ndarray
    outline: Mesh


def is_darcy(case: TwoPhaseCase) -> bool:
    """Whether the velocities can be eliminated."""
    return not case.closure.gradient and case.closure.pressure == "single"


def block_bytes(case: TwoPhaseCase) -> float:
    """The memory of a block, which is far more if a saddle point must be factored."""
    return 2_000 if is_darcy(case) else 60_000


def prepare(case: TwoPhaseCase, comm: MPI.Comm, mesh: Mesh | None = None) -> Setting:
    """Read and check a case's input, without solving anything. Collective."""
    closure, section = case.closure, case.mesh
    sources = [*closure.regions.values(), *[closure] * closure.is_given]
    media = [_medium(comm, source, case.fluids) for source in sources]
    if mesh is None and (section.file or section.array is not None or not section.size):
        if section.file is None and section.array is None:
            raise InputError(
                "A macroscopic run needs its domain. Give mesh.size = [length, width]."
            )
        mesh = load_mesh(section, comm)
    if mesh is not None:
        log.info("A macroscopic run keeps only the mesh's bounding box, and its openings there.")
    for name, boundary in case.boundary.items():
        if boundary.contact_angle is not None:
            log.warning("boundary.%s.contact_angle is not used: blocks have no walls to wet.", name)
    bounds = np.outer([0, 1], section.size or 0) if mesh is None else mesh.bounds
    blocks = case.coarse.blocks or (section.cells if mesh is None else None)
    if bounds.shape[1] != 2 or len(blocks or "xy") != 2:
        raise InputError("A macroscopic run is 2D. Give two numbers for its size and its blocks.")
    blocks = blocks or _default_blocks(np.ptp(bounds, axis=0), media)
    share = np.prod(blocks, dtype=float) / comm.size
    require_memory(comm, share * block_bytes(case), "use fewer coarse.blocks")
    grid = Grid(comm, bounds, blocks)
    outline, stacked = mesh or grid.mesh, Media(*map(np.array, list(zip(*media, strict=True))[:4]))
    doors = Doors(grid, case.boundary, case.fluids.slip_length, outline)
    problem = Problem(grid, stacked, _regions(case, grid), case.fluids, doors)
    return Setting(problem, media, _initial(case, grid, outline), outline)


def _medium(comm: MPI.Comm, source: ClosureSource, fluids: Fluids) -> Medium:
    given = None if source.permeability is None else np.broadcast_to(source.permeability, 2)
    if source.file is None:
        assert source.corey and source.porosity and given is not None
        if fluids.surface_tension and not any(source.capillary_pressure):
            log.warning("Beside corey, surface tension acts only through capillary_pressure.")
        a, b = source.corey
        curves = Curves(
            **two_curves(lambda s: s**a, lambda s: s**b, source.residual),
            capillary_pressure=source.capillary_pressure,
            dispersion=[source.dispersion],
            brinkman=[source.brinkman],
            transfer_length=[source.transfer_length or given.prod() ** 0.25],
        )
        return Medium(tabulate(curves, fluids.viscosity), source.porosity, given, curves.arrival)
    stored = files.read(comm, source.file)
    curves, fitted = getattr(stored, source.model), stored.validity
    porosity = source.porosity or stored.porosity
    permeability = np.array(stored.permeability if given is None else given)
    # Leverett's scaling: the pores' size goes as the root of k / φ.
    growth = np.sqrt(
        np.sqrt((permeability / stored.permeability).prod()) * stored.porosity / porosity
    )
    tension = fluids.surface_tension / (fitted.surface_tension or 1)
    table = tabulate(curves, fluids.viscosity)
    for name, factor in (
        *(("dispersion", growth), ("transfer_length", growth), ("exchange", 1 / growth)),
        ("capillary_pressure", tension / growth),
    ):
        table[:, COLUMNS.index(name)] *= factor
    block = growth * np.array(stored.block)
    return Medium(table, porosity, permeability, curves.arrival, block, fitted)


def _default_blocks(size: np.ndarray, media: list[Medium]) -> list[int]:
    fitted = [medium.block for medium in media if medium.block is not None]
    block = np.min(fitted, axis=0) if fitted else np.full(2, size.max() / BLOCKS_ALONG)
    side = max(np.sqrt(size.prod() / MOST_BLOCKS), size.max() / MOST_BLOCKS)
    return np.maximum(np.rint(size / np.maximum(block, side)), 1).astype(int).tolist()


def _regions(case: TwoPhaseCase, grid: Grid) -> np.ndarray:
    """(n,) each block's place among the regions, after which comes the case's own closure."""
    closure = case.closure
    region = np.full(len(grid.ids), len(closure.regions))
    if closure.labels is None:
        return region
    labels = grid.spread(load_cell_values(closure.labels, grid.mesh, "closure.labels"))
    for k, label in enumerate(closure.regions):
        region[labels == int(label)] = k
        if not grid.total((region == k).sum()):
            log.warning("No block has the label %s, so its closure is not used.", label)
    left = grid.comm.allreduce(labels[region == len(closure.regions)].min(initial=np.inf), MPI.MIN)
    if left < np.inf and not closure.is_given:
        raise InputError(
            f"Some blocks have the label {left:g}, which has no closure. Add it to "
            "closure.regions, or give closure.file for all that they leave."
        )
    return region


def _initial(case: TwoPhaseCase, grid: Grid, outline: Mesh) -> np.ndarray:
    """Phases that are given on a fine mesh are averaged over each block."""
    name = "initial" if case.initial_saturation is None else "initial_saturation"
    mesh = outline if case.initial_saturation is None else grid.mesh
    values = load_cell_values(getattr(case, name), mesh, name).astype(float)
    if grid.total(((values < 0) | (values > 1)).sum()):
        raise InputError(f"{name} must lie between 0 and 1 everywhere. Correct it.")
    values = values if case.initial_saturation else is_phase_2(values).astype(float)
    second = grid.spread(values) if mesh is grid.mesh else _averages(values, mesh, grid)
    return np.column_stack([1 - second, second, 0 * second])


def _averages(values: np.ndarray, mesh: Mesh, grid: Grid) -> np.ndarray:
    """(n,) by block. One that holds no cell's centroid takes the nearest one that does."""
    from scipy.ndimage import distance_transform_edt

    block, area = mesh.locate(grid.mesh.lines), cell_areas(mesh)
    total, weight = grid.total([summed(block, w, grid.count) for w in (area * values, area)])
    empty = weight.reshape(grid.shape[::-1]) == 0
    y, x = distance_transform_edt(empty, grid.size[::-1], False, True).reshape(2, -1)[:, grid.ids]
    return total[y * grid.shape[0] + x] / weight[y * grid.shape[0] + x]
