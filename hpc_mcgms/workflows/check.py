"""Validate a case without solving it, and say what a run would take."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.case.elliptic import EllipticCase, Upscale
from hpc_mcgms.io.case.stokes import StokesCase
from hpc_mcgms.io.case.twophase import TwoPhaseCase
from hpc_mcgms.io.media.units import length_unit
from hpc_mcgms.io.results.panels import Panel, save_panels
from hpc_mcgms.io.results.raster import Raster
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.mesh import SIDES, Mesh
from hpc_mcgms.parallel import Timers, log
from hpc_mcgms.parallel.memory import RANK_BYTES, shortfall


@dataclass
class Survey:
    """What is known of a case before it is solved.

    Attributes:
        mesh: Its mesh.
        grid: Its coarse grid.
        rows: Labelled lines for the terminal.
        size: The bytes that this rank's share is expected to take.
        raster: The pixels of its picture.
        panels: The fields to draw on them.
    """

    mesh: Mesh
    grid: CoarseGrid
    rows: list[tuple[str, str]]
    size: float
    raster: Raster
    panels: list[Panel]


def check(case: Any, comm: MPI.Comm, picture: Path) -> list[tuple[str, str]]:
    """Read all that a run would, draw the medium, and return the lines to show. Collective."""
    surveys: dict[str, Any] = {"elliptic": _elliptic, "stokes": _stokes, "two-phase": _two_phase}
    found = surveys[case.problem](case, comm)
    save_panels(picture, found.raster, found.panels, length_unit(case, found.mesh))
    sizes = np.array(comm.allgather(found.size)) / 2**20
    memory = (
        f"about {_rounded(sizes.max() + RANK_BYTES / 2**20)} MB on the largest of {comm.size} "
        f"rank(s): {_rounded(RANK_BYTES / 2**20)} MB for each, and {_rounded(sizes.sum())} MB that "
        "they share"
    )
    if cause := shortfall(comm, found.size):
        log.warning("%s A run here would be refused.", cause)
    rows = [("problem", case.problem), *_mesh_rows(found.mesh, found.grid), *found.rows]
    return [*rows, ("expected memory", memory), ("picture", str(picture))]


def _elliptic(case: EllipticCase, comm: MPI.Comm) -> Survey:
    from hpc_mcgms.continua.identify import identify
    from hpc_mcgms.io.media.load import load_cell_values
    from hpc_mcgms.physics.diffusion import loads
    from hpc_mcgms.physics.diffusion.cost import basis_bytes, multilevel_bytes
    from hpc_mcgms.physics.diffusion.medium import (
        cut_into_blocks,
        kappa_range,
        prepare_medium,
        takes_multilevel,
    )
    from hpc_mcgms.physics.diffusion.wells import Wells
    from hpc_mcgms.substructure.condensation import subdomain_kind
    from hpc_mcgms.workflows.elliptic.medium_panels import medium_panels

    stored = None
    if case.basis.file is not None:
        from hpc_mcgms.physics.diffusion.store import Stored

        stored = Stored.open(case.basis.file, comm)
        case = stored.adopt(case)
    medium = prepare_medium(case, comm, Timers(), parted=stored is None or stored.parted)
    blocks = None
    if not takes_multilevel(case, medium):
        medium, blocks = cut_into_blocks(case, medium)
    forms, grid = medium.forms, medium.grid
    mesh = forms.mesh.geometry
    vectors = loads.boundary_data(forms, case.boundary)[1], loads.source_vector(forms, case.source)
    Wells(mesh, case.source.points)
    (case.upscale or Upscale()).axes_of(mesh.dim)
    loads.storage_of(case, mesh)
    if case.initial is not None:
        load_cell_values(case.initial, mesh, "initial")
    if medium.floating and case.time is None:
        loads.require_balance(comm, case.source, *vectors)
    if stored is None or blocks is None:
        continua = identify(mesh, grid, case.continua, case.coefficient)
    else:
        stored.compare(blocks, update=False)
        continua = stored.continua

    kappa, labels, names = mesh.cell_data["kappa"], mesh.cell_data["continuum"], continua.names
    low, high = kappa_range(mesh)
    counts = comm.allreduce(np.bincount(labels, minlength=len(names)))
    shares = [f"{n} {100 * c / counts.sum():.3g} %" for n, c in zip(names, counts, strict=True)]
    unknowns = comm.allreduce(int(forms.mesh.shared.owned.sum()))
    kind = "" if kappa.ndim == 1 else ", diagonal"
    rows = [
        ("fine unknowns", f"{unknowns:,} ({forms.name})"),
        ("kappa", f"{low:.4g} to {high:.4g}, contrast {high / low:.3g}{kind}"),
        ("continua", f"{len(names)} by {continua.by}, share of cells: {_some(shares)}"),
    ]
    if medium.sealed:
        rows.append(("left out", f"{medium.sealed:,} cells in sealed pores"))
    if medium.floating and case.time is None:
        rows.append(("note", "no Dirichlet condition: u will have mean zero"))

    rows.append(("solver", "multilevel" if blocks is None else "basis"))
    if blocks is None:
        size = multilevel_bytes(case, mesh)
    else:
        kind = subdomain_kind(blocks, case.basis.wanted_subdomains, once=stored is None)
        rows += [("subdomains", kind)] * (kind != "direct")
        size = basis_bytes(case, blocks, kind)
    raster = Raster(mesh)
    panels = medium_panels(case, raster, mesh, names, () if blocks is None else grid.lines)
    return Survey(mesh, grid, rows, size, raster, panels)


def _stokes(case: StokesCase, comm: MPI.Comm) -> Survey:
    from hpc_mcgms.physics.one_fluid.flow import Driven
    from hpc_mcgms.physics.one_fluid.permeameter import Permeameter, Settings, is_image
    from hpc_mcgms.workflows.one_fluid import setup

    mesh = setup.load(case, comm)
    axes, grid = case.upscale.axes_of(mesh.dim), setup.blocks_of(case, mesh)
    setup.millidarcies(case, mesh)
    if case.boundary or case.fluids.force is not None:
        Driven(case, mesh)
    settings = Settings(axes, 0.0, periodic=case.upscale.boundary == "periodic")
    meter = Permeameter(mesh, list(mesh.bounds.T), settings)
    filled = setup.core_share(case, mesh)
    shares = [f"{meter.connected([a])[0] / filled:.4g} along {'xyz'[a]}" for a in axes]
    for axis in axes:
        meter.warn_of_seam(axis)
    rows = [
        ("discretisation", "staggered" if is_image(mesh) else "Taylor-Hood"),
        ("porosity", f"{meter.porosity[0] / filled:.4g}; connected {', '.join(shares)}"),
    ]
    raster = Raster(mesh)
    pores = raster.of_cells(meter.crossed(axes).astype(int), thin=True)
    lines = grid.lines if case.coarse.blocks else ()
    panel = Panel("pores", pores, names=["shut", "connected"], lines=lines)
    return Survey(mesh, grid, rows, setup.flow_bytes(mesh), raster, [panel])


def _macroscopic(case: TwoPhaseCase, comm: MPI.Comm) -> Survey:
    from hpc_mcgms.workflows.macroscopic.setup import block_bytes, prepare

    problem, media, initial, _ = prepare(case, comm)
    grid = problem.grid
    rows = [
        ("model", f"{'Brinkman' if case.closure.gradient else 'Darcy'}, {len(media)} closure(s)")
    ]
    blocks = CoarseGrid.uniform(grid.bounds, grid.shape.tolist())
    raster = Raster(grid.mesh)
    fields = {
        "log₁₀ permeability along x": np.log10(problem.permeability[grid.listed, 0]),
        "initial saturation": initial[grid.listed, 1],
    }
    panels = [
        Panel(title, raster.of_cells(values, thin=True), "cividis", lines=blocks.lines)
        for title, values in fields.items()
    ]
    return Survey(grid.mesh, blocks, rows, len(grid.ids) * block_bytes(case), raster, panels)


def _two_phase(case: TwoPhaseCase, comm: MPI.Comm) -> Survey:
    if case.run.mode == "macroscopic":
        return _macroscopic(case, comm)
    from hpc_mcgms.workflows.two_phase.setup import flow_bytes, prepare_flow

    stokes, grid, concentration, pores = prepare_flow(case, comm)
    mesh, (first, second) = stokes.mesh, case.fluids.viscosity
    cells, unknowns = comm.allreduce(mesh.cell_count), stokes.count_unknowns()
    phase = (concentration >= 0.5).astype(int)
    area = comm.allreduce(np.bincount(phase, stokes.area, 2))
    rows = [
        ("fine unknowns", f"{unknowns:,}"),
        ("porosity", f"{pores['porosity']:.4g}, connected {pores['connected_porosity']:.4g}"),
        (
            "viscosity",
            f"{first:g} and {second:g}, contrast {max(first / second, second / first):g}",
        ),
        ("continua", f"the two phases, and ganglia; saturation {area[1] / area.sum():.4g}"),
        ("transport", case.transport_method),
    ]
    if case.transport_method == "particles":
        rows.append(("particles", f"{cells * case.particles.per_cell:,}"))
    raster = Raster(mesh)
    lines = () if case.run.mode == "fine" else grid.lines
    picture = raster.of_cells(phase, thin=True)
    panel = Panel("initial phases", picture, names=["phase 1", "phase 2"], lines=lines)
    return Survey(mesh, grid, rows, flow_bytes(case, mesh), raster, [panel])


def _mesh_rows(mesh: Mesh, grid: CoarseGrid) -> list[tuple[str, str]]:
    comm = mesh.comm
    cells, blocks = comm.allreduce(mesh.cell_count), " x ".join(map(str, grid.shape))
    names = [group.label for group in mesh.boundaries] + [*SIDES[mesh.dim], "perforations"]
    facets = {n: comm.allreduce(len(mesh.facets(mesh.boundary(n))[0])) for n in names}
    regions = [f"{g.label} {comm.allreduce(int(g.members.sum())):,}" for g in mesh.regions]
    return [
        ("mesh", f"{cells:,} cells ({mesh.cell_type})"),
        ("domain", " x ".join(f"[{low:.6g}, {high:.6g}]" for low, high in mesh.physical.bounds.T)),
        ("cells by region", _some(regions) or "no regions"),
        ("facets by boundary", _some([f"{name} {n:,}" for name, n in facets.items() if n])),
        ("coarse blocks", blocks),
    ]


def _some(items: list[str], most: int = 12) -> str:
    return "; ".join(items[:most]) + (f"; and {len(items) - most} more" * (len(items) > most))


def _rounded(number: float) -> str:
    return f"{max(1, float(f'{number:.2g}')):,.0f}"
