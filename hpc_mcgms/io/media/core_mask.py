"""The mask of a core in a grey scan, without the noise and the blur that a grey level leaves."""

import numpy as np

from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.mesh.connectivity import pieces
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import SharedIndex, log

SPECK = 64
"""Fewer joined voxels than this, at the outside's grey levels, are noise."""

FILM = 0.1
"""A layer of the rim is blurred if it has so much more of one phase than the core inside it."""

DEEPEST = 5
"""In voxels. No scanner's blur reaches further."""


def cleaned(mesh: Mesh, field: Field, phases: np.ndarray, *, checks: bool) -> np.ndarray:
    """The phases of a grey core, with specks filled and the blurred rim eroded. Collective.

    Between air and rock, the partial-volume effect passes through the pores' grey levels. It
    would wrap the core in a film of pore, through which the flow bypasses it.

    Args:
        mesh: The whole box.
        field: The scan, which has a threshold and the grey levels of its outside.
        phases: (m,) 0 or 1, and NaN at those levels.
        checks: Warn of a film that is too thick to be blur, and is therefore kept.
    """
    assert field.outside and mesh.scan and mesh.lattice
    nearest = float(field.outside[0] > -np.inf)  # The phase whose levels adjoin the outside's.
    refine = mesh.lattice[0] // mesh.scan.cells[0]
    phases = phases.copy()
    phases[_specks(mesh, np.isnan(phases), SPECK * refine**mesh.dim)] = nearest
    outside = np.isnan(phases)
    for depth in range(DEEPEST + 1):
        wider = _dilated(mesh, outside, refine)
        parts = phases[wider & ~outside], phases[~wider]
        counts = np.array([[(part == nearest).sum(), len(part)] for part in parts])
        found, voxels = mesh.comm.allreduce(counts).T
        rim, interior = found / np.maximum(voxels, 1)
        if not voxels.all() or rim < interior + FILM:
            if depth:
                log.info(
                    "%s: the core's blurred rim, of depth %d, is left out.", field.source, depth
                )
            phases[outside] = np.nan
            return phases
        outside = wider
    if checks and not nearest:
        log.warning(
            "%s: inside mesh.outside, a gap of the dark phase, over %d voxels wide, lies around "
            "the sample. If that is pore, the flow bypasses the sample. Set mesh.crop to a box "
            "inside it.",
            *(field.source, DEEPEST),
        )
    return phases


def _specks(mesh: Mesh, mask: np.ndarray, size: int) -> np.ndarray:
    """The indices of the mask's cells in pieces of less than a size. Collective."""
    labels, piece = np.unique(pieces(mesh, mask)[mask], return_inverse=True)
    sizes = SharedIndex(mesh.comm, labels).sum(np.bincount(piece, minlength=len(labels)))
    return np.flatnonzero(mask)[sizes[piece] < size]


def _dilated(mesh: Mesh, mask: np.ndarray, layers: int) -> np.ndarray:
    """The (m,) mask with so many layers of the cells that share a vertex with it. Collective."""
    mask = mask.copy()
    for _ in range(layers):
        touched = np.zeros(mesh.point_count, bool)
        for cells in mesh.chunks():
            touched[mesh.points_of(cells)[mask[cells]]] = True
        touched = mesh.shared.max(touched)
        for cells in mesh.chunks():
            mask[cells] = touched[mesh.points_of(cells)].any(axis=1)
    return mask
