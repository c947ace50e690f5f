"""The memory that an elliptic case will take, by its method. The figures are measured peaks."""

from math import prod

from hpc_mcgms.io.case.elliptic import EllipticCase
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.mesh.voxel_hybrid import is_plain
from hpc_mcgms.mesh.voxels import Voxels
from hpc_mcgms.substructure.blocks import Blocks

CONNECTING = 120
"""Bytes for each pore voxel of an image, while those that are cut off are sought."""

MULTILEVEL = {"elements": 240, "volumes": 320}
"""Bytes for each voxel of a run's solve, by discretisation."""

SCATTERED = {"elements": 250, "volumes": 110}
"""What a scan's pores add to that, since their tiles are half empty."""

WHOLE = {"elements": {2: 360, 3: 500}, "volumes": {2: 550, 3: 900}}
"""By dimension, for each voxel of a run that writes its fields."""

BOUNDS = 150
"""What the other discretisation adds to a solve."""

UPSCALING = {"elements": 300, "volumes": 240}
"""For each voxel of an upscaling, whose discretisations take turns."""

STORED = {2: 900, 3: 1400}
"""By dimension, for each cell of any other mesh: both discretisations' meshes and matrices."""

IMPLICIT = {"sparse": {2: 1000, 3: 1500}, "iterative": {2: 1500, 3: 3000}}
"""For each unknown of a basis without Schur complements, by dimension."""

LEAST_BASIS = {2: 700, 3: 1700}
"""For each cell of any basis, by dimension."""

REFERENCE = {2: 800, 3: 3000}
"""What a fine reference adds for each unknown, by dimension."""


def voxel_bytes(
    case: EllipticCase, dim: int = 3, *, upscaling: bool = False, solid: float = 0.0
) -> float:
    """For each voxel of a multilevel run or an upscaling, if this share of their box is solid."""
    output = case.output
    name = "elements" if upscaling and output.bounds else case.discretisation or "elements"
    size = SCATTERED[name] * solid
    if upscaling:
        return size + UPSCALING[name]
    size += MULTILEVEL[name] + BOUNDS * (output.bounds is not False)
    return max(size, WHOLE[name][dim] * output.fields) + REFERENCE[dim] * output.reference


def multilevel_bytes(case: EllipticCase, mesh: Mesh, *, upscaling: bool = False) -> float:
    """What this rank's cells take in a multilevel run, or in an upscaling. Collective."""
    if isinstance(mesh, Voxels) and is_plain(mesh):
        solid = 1 - mesh.comm.allreduce(mesh.cell_count) / prod(mesh.counts)
        return voxel_bytes(case, mesh.dim, upscaling=upscaling, solid=solid) * mesh.cell_count
    reference = case.output.reference and not upscaling
    return (STORED[mesh.dim] + REFERENCE[mesh.dim] * reference) * mesh.cell_count


def basis_bytes(case: EllipticCase, blocks: Blocks, kind: str) -> float:
    """What this rank's blocks take as subdomains of some kind."""
    mesh = blocks.mesh
    size = (230 + REFERENCE[mesh.dim] * case.output.reference) * mesh.point_count
    if kind in IMPLICIT:
        return size + IMPLICIT[kind][mesh.dim] * mesh.point_count
    # The blocks' factors, and the dense matrices made from their traces.
    layouts = (block.layout for block in blocks.values())
    return size + sum(8 * x.plan.storage + 26 * len(x.kept) ** 2 for x in layouts)
