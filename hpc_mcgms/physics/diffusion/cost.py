"""The memory that an elliptic case will take, by its method. The figures are measured peaks."""

from hpc_mcgms.io.case.elliptic import EllipticCase
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.mesh.voxel_hybrid import is_plain
from hpc_mcgms.substructure.blocks import Blocks

MULTILEVEL = {"elements": 330, "volumes": 400}
"""Bytes for each voxel of a run by one discretisation."""

FIELDS = {"elements": 0, "volumes": 300}
"""What writing its fields adds to that."""

BOUNDS = 150
"""What the other discretisation adds."""

UPSCALING = {"elements": 450, "volumes": 350}
"""Bytes for each voxel of an upscaling, whose discretisations take turns."""

STORED = {2: 900, 3: 1400}
"""By dimension, for each cell of any other mesh: both discretisations' meshes and matrices."""

IMPLICIT = {"sparse": {2: 1200, 3: 1900}, "iterative": {2: 1500, 3: 3000}}
"""For each unknown of a basis without Schur complements, by dimension."""

LEAST_BASIS = {2: 700, 3: 1900}
"""For each cell of any basis, by dimension."""

REFERENCE = {2: 800, 3: 3000}
"""What a fine reference adds for each unknown, by dimension."""


def voxel_bytes(case: EllipticCase, *, upscaling: bool = False) -> float:
    """For each voxel of a multilevel run, or of an upscaling."""
    name, output = case.discretisation or "elements", case.output
    if upscaling:
        return UPSCALING["elements" if output.bounds else name]
    return MULTILEVEL[name] + max(
        FIELDS[name] * output.fields, BOUNDS * (output.bounds is not False)
    )


def multilevel_bytes(case: EllipticCase, mesh: Mesh, *, upscaling: bool = False) -> float:
    """What this rank's cells take in a multilevel run, or in an upscaling."""
    each = voxel_bytes(case, upscaling=upscaling) if is_plain(mesh) else STORED[mesh.dim]
    return (
        each + REFERENCE[mesh.dim] * (case.output.reference and not upscaling)
    ) * mesh.cell_count


def basis_bytes(case: EllipticCase, blocks: Blocks, kind: str) -> float:
    """What this rank's blocks take as subdomains of some kind."""
    mesh = blocks.mesh
    size = (230 + REFERENCE[mesh.dim] * case.output.reference) * mesh.point_count
    if kind in IMPLICIT:
        return size + IMPLICIT[kind][mesh.dim] * mesh.point_count
    # The blocks' factors, and the dense matrices made from their traces.
    layouts = (block.layout for block in blocks.values())
    return size + sum(8 * x.plan.storage + 26 * len(x.kept) ** 2 for x in layouts)
