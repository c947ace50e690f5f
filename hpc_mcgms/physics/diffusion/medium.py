"""From a case to a partitioned mesh with kappa and Dirichlet facets."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.elliptic import EllipticCase
from hpc_mcgms.io.media.load import load_medium
from hpc_mcgms.io.media.voxels import counts_of, solving_with
from hpc_mcgms.mesh.blocks import CoarseGrid, partition
from hpc_mcgms.mesh.connectivity import by_size, pieces
from hpc_mcgms.mesh.hybrid import HybridMesh, is_linked
from hpc_mcgms.mesh.links import skipping_axes
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.mesh.pinches import part_pinches
from hpc_mcgms.mesh.voxel_hybrid import VoxelHybrid, lean_hybrid
from hpc_mcgms.parallel import Timers, log
from hpc_mcgms.parallel.memory import require_memory
from hpc_mcgms.physics.diffusion.cost import CONNECTING, LEAST_BASIS, voxel_bytes
from hpc_mcgms.physics.diffusion.forms import Forms
from hpc_mcgms.physics.diffusion.loads import dirichlet_facets, loaded_facets
from hpc_mcgms.physics.diffusion.volumes import Volumes
from hpc_mcgms.physics.diffusion.voxels import elements_on, volumes_on
from hpc_mcgms.substructure.blocks import Blocks, BlocksTooSmall

SMALL = {2: 300_000, 3: 40_000}
"""By dimension, the cells up to which the basis takes only a second or two. It is kept for
these, since its answer does not depend on the number of ranks."""

GREATEST_CONTRAST = 1.01e12
"""Beyond 1e12, the weak cells' share of a stiff row is lost in its round-off."""


@dataclass
class Medium:
    """A fine problem without its sources, spread over the ranks by coarse block.

    Attributes:
        forms: Its forms, with the mesh.
        grid: The coarse grid.
        dirichlet: The bits of the Dirichlet facets.
        floating: No Dirichlet condition holds anywhere, so u has a free constant.
        sealed: How many cells were left out because nothing determines u in them.
        parted: Cells that only touch at a corner or an edge have their own vertices there.
    """

    forms: Forms
    grid: CoarseGrid
    dirichlet: np.ndarray
    floating: bool
    sealed: int
    parted: bool


def discretisation_of(case: EllipticCase, mesh: Mesh) -> str:
    """The one that the case names, or else the default for its mesh."""
    if is_linked(mesh) and case.discretisation == "elements":
        raise InputError(
            'discretisation = "elements" cannot hold the faults, slopes or multipliers of this '
            "reservoir grid. Remove the key, or give mesh.size to treat the grid as a plain box."
        )
    return case.discretisation or ("volumes" if is_linked(mesh) else "elements")


def prepare_medium(
    case: EllipticCase,
    comm: MPI.Comm,
    timers: Timers,
    mesh: Mesh | None = None,
    *,
    parted: bool = True,
) -> Medium:
    """Read a case's medium, or put its coefficient on a given mesh. Collective.

    A given mesh keeps its vertices, so that its functions can hold the solution. So does any other
    unless ``parted``, as the stored bases of the first release need.
    """
    basis = case.solver.method == "basis" or case.need_of_basis()
    cell_bytes = min(LEAST_BASIS.values()) if basis else voxel_bytes(case)
    with timers("mesh"), solving_with(cell_bytes):
        parted &= mesh is None
        mesh, grid = load_medium(case.mesh, case.coefficient, case.coarse.blocks, comm, mesh)
        if (cells := comm.allreduce(mesh.cell_count)) < prod(counts_of(mesh) or ()):
            require_memory(
                comm, CONNECTING * mesh.cell_count, "use fewer cells", cell_bytes * cells
            )
        if grid.parts is not None and (basis or case.continua.by == "spectral"):
            mesh = partition(mesh, grid := replace(grid, parts=None))
        volumes = discretisation_of(case, mesh) == "volumes"
        if not volumes and (apart := part_pinches(mesh)) is not mesh:
            if not parted:
                log.warning(
                    "Some cells meet only at a corner or an edge, and elements conduct through "
                    'it. To close these, use discretisation = "volumes", or a new basis.'
                )
            mesh = apart if parted else mesh
        bits = dirichlet_facets(mesh, case.boundary)
        floating = not comm.allreduce(bool(bits.any()), op=MPI.LOR)
        keep = _determined(mesh, bits, floating, volumes)
        sealed = comm.allreduce(int((~keep).sum()))
        if sealed:
            cause = "the largest piece" if floating else "every Dirichlet boundary"
            log.warning("Left out %d cells in pores that are cut off from %s.", sealed, cause)
            mesh, bits = _repartition(mesh.subset(keep), bits[keep], grid)
        hybrid = lean_hybrid(mesh, loaded_facets(mesh, case.boundary)) if volumes else None
        forms = elements_on(mesh) if hybrid is None else volumes_on(hybrid)
    warn_of_contrast(mesh)
    return Medium(forms, grid, bits, floating, sealed, parted)


def kappa_range(mesh: Mesh) -> tuple[float, float]:
    """The least and the greatest value. Collective."""
    kappa = mesh.cell_data["kappa"]
    ends = np.array(mesh.comm.allgather((kappa.min(initial=np.inf), kappa.max(initial=0))))
    return ends[:, 0].min(), ends[:, 1].max()


def warn_of_contrast(mesh: Mesh) -> None:
    """Warn if round-off may rule. Collective."""
    least, greatest = kappa_range(mesh)
    if (contrast := greatest / least) > GREATEST_CONTRAST:
        log.warning(
            "The contrast of kappa is %.0e. Beyond 1e12, round-off can spoil the solution, its "
            "estimate and its bounds: clip kappa, or set it to 0 in impermeable cells.",
            contrast,
        )


def takes_multilevel(case: EllipticCase, medium: Medium) -> bool:
    """Whether a run takes the multilevel method, and not the basis. Collective."""
    method, mesh = case.solver.method, medium.forms.mesh
    if method == "auto" and case.need_of_basis() is None:
        return mesh.comm.allreduce(mesh.cell_count) > SMALL[mesh.dim]
    return method == "multilevel"


def cut_into_blocks(case: EllipticCase, medium: Medium) -> tuple[Medium, Blocks]:
    """The blocks for a basis, and the medium on the coarse grid that allows them. Collective."""
    if medium.grid.parts is not None or isinstance(medium.forms.mesh, VoxelHybrid):
        medium = _in_blocks(medium, replace(medium.grid, parts=None))
    while True:
        try:
            return medium, Blocks(medium.forms, medium.grid, medium.dirichlet)
        except BlocksTooSmall:  # A graded mesh, under blocks that we chose.
            mesh = medium.forms.mesh.geometry
            if case.coarse.blocks and not is_linked(mesh):
                raise
            blocks = _fewer_blocks(case, mesh, medium.grid)
            medium = _in_blocks(medium, CoarseGrid.uniform(mesh.bounds, blocks))


def _in_blocks(medium: Medium, grid: CoarseGrid) -> Medium:
    """With whole blocks of a grid on each rank, and for volumes all links. Collective."""
    mesh, bits = _repartition(medium.forms.mesh.geometry, medium.dirichlet, grid)
    forms = Volumes(mesh) if medium.forms.name == "volumes" else elements_on(mesh)
    return replace(medium, forms=forms, grid=grid, dirichlet=bits)


def _fewer_blocks(case: EllipticCase, mesh: Mesh, grid: CoarseGrid) -> list[int]:
    """Along all axes, or those along which a reservoir grid's links skip a block. Collective."""
    axes = skipping_axes(HybridMesh.of(mesh), grid) if is_linked(mesh) else np.ones(mesh.dim, bool)
    blocks = np.where(axes, np.maximum(1, 2 * np.array(grid.shape) // 3), grid.shape).tolist()
    if case.coarse.blocks:
        log.warning(
            "A fault, a pinch-out or an NNC joins cells whose blocks are not neighbours, so %s "
            "blocks are taken in place of %s.",
            *(blocks, list(grid.shape)),
        )
    return blocks


def _repartition(mesh: Mesh, bits: np.ndarray, grid: CoarseGrid) -> tuple[Mesh, np.ndarray]:
    """``partition``, with facet bits that follow their cells."""
    mesh.cell_data["dirichlet"] = bits
    mesh = partition(mesh, grid)
    return mesh, mesh.cell_data.pop("dirichlet")


def _determined(mesh: Mesh, dirichlet: np.ndarray, floating: bool, volumes: bool) -> np.ndarray:
    """The cells that are joined to a Dirichlet facet, or if there is none the largest piece."""
    comm = mesh.comm
    if mesh.is_full_box():
        return np.ones(mesh.cell_count, bool)
    piece = pieces(lean_hybrid(mesh) if volumes else mesh)
    if not floating:
        return np.isin(piece, np.concatenate(comm.allgather(np.unique(piece[dirichlet != 0]))))
    return piece == by_size(comm, piece)[0][0]
