"""Look in a segmented scan for what is no part of the medium, or is taken for the wrong phase."""

import numpy as np

from hpc_mcgms.io.case.common import MeshSection
from hpc_mcgms.mesh.census import FULL, Census, Ranges
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.mesh.outlines import is_porous, outline_of
from hpc_mcgms.mesh.padding import span_of, without_padding
from hpc_mcgms.mesh.scan import Scan
from hpc_mcgms.parallel import log

CORNERS = 0.025
"""The air around a core takes at least this share of its box, even if that clips it."""

GAP = 0.15
"""Inside a marked outline, air takes more of the volume than this, and the rim's pores less."""

HIGH = 0.55
"""A porosity above that of nearly all rocks and packings, and below that of their inverse."""


def check_scan(mesh: Mesh, section: MeshSection) -> None:
    """Warn of air taken for pore and of padded ends, and hint at swapped phases. Collective.

    Args:
        mesh: The pores. Nothing is checked unless they are those of a segmented image.
        section: The case's ``mesh`` table.
    """
    scan = mesh.scan
    if scan is None or not scan.pores or mesh.lattice is None or not section.checks:
        return
    if scan.surroundings is not None:
        scan.is_warned = True
        log.warning(
            "%s: %s only around the sample, yet count as part of it. If that is the air or the "
            "mask around a core, set mesh.outside = %s.",
            *(scan.source, *scan.surroundings),
        )
        return
    pores = Census.of(mesh.comm, mesh.cell_ids, mesh.lattice, scan.cells)
    solid = (scan.inside or Census.box(scan.cells)) - pores
    if not (pores.count and solid.count):
        return
    if not (_warn_of_air(scan, pores, solid) or _warn_of_ends(scan, pores, solid)):
        _hint_at_grains(scan, pores, solid)


def _warn_of_air(scan: Scan, pores: Census, solid: Census) -> bool:
    outline = outline_of(solid)
    if outline is None or not is_porous(solid, outline):
        return False
    air = pores.projections[outline.axis][outline.around].sum()
    if air < (CORNERS if scan.inside is None else GAP) * (pores.count + solid.count):
        return False
    box = outline.box
    if outline.axis < len(scan.cells):
        box |= {outline.axis: without_padding(solid, pores, outline.axis, is_open=True)}
    log.warning(
        "%s looks like a core in air, and the air is taken for pore: it is %.0f %% of the pores, "
        'and the flow would bypass the sample. Set mesh.crop = "%s", a box inside the core; or '
        "give the air a value of its own, and name that in mesh.outside.",
        *(scan.source, 100 * air / pores.count, scan.crop(box)),
    )
    scan.is_warned = True
    return True


def _warn_of_ends(scan: Scan, pores: Census, solid: Census) -> bool:
    axes = range(len(scan.cells))
    if scan.inside is not None:
        axes = axes[scan.inside.prism()[0] :][:1]
    kept: Ranges = {}
    causes = []
    for axis in axes:
        count = scan.cells[axis]
        start, stop = 0, count
        for phase, lacking, padding in (("pore", solid, pores), ("solid", pores, solid)):
            low, high = without_padding(lacking, padding, axis, is_open=phase == "pore")
            if high - low < count and padding.profiles[axis][np.r_[:low, high:count]].any():
                causes.append(f"{count - high + low} layers of {phase} across {'xyz'[axis]}")
            start, stop = max(start, low), min(stop, high)
        if scan.inside is not None and (span := span_of(scan.inside.profiles[axis])) != (0, count):
            causes = [f"layers of mesh.outside across {'xyz'[axis]}"]
            start, stop = max(start, span[0]), min(stop, span[1])
        kept[axis] = start, stop
    if causes:
        log.warning(
            "The ends of %s look padded, with %s. Pore there lets the flow bypass the sample, "
            'solid shuts it, and both change its porosity. Set mesh.crop = "%s"; or if they are '
            "meant, mesh.checks = false.",
            *(scan.source, " and ".join(causes), scan.crop(kept)),
        )
    return bool(causes)


def _hint_at_grains(scan: Scan, pores: Census, solid: Census) -> None:
    """The voxels cannot tell a foam from a rock's inverse, so this is no warning."""
    porosity = pores.count / (pores.count + solid.count)
    layers = zip(pores.profiles, solid.profiles, strict=True)
    is_throughout = all(((a > 0) == (b > 0)).mean() > FULL for a, b in layers)
    if porosity > HIGH and is_throughout:
        log.info(
            "A porosity of %.2g suits a foam or fibres, but no rock. In a rock, %s may be the "
            "grains, and the phases swapped: then %s.",
            *(porosity, scan.pores, scan.swap),
        )
