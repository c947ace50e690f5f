"""The pictures of an elliptic medium. ``check`` draws them too, and must not need PETSc."""

from collections.abc import Sequence

import numpy as np

from hpc_mcgms.continua.threshold import conductivity
from hpc_mcgms.io.case.elliptic import EllipticCase
from hpc_mcgms.io.media.units import kappa_unit
from hpc_mcgms.io.results.panels import Panel
from hpc_mcgms.io.results.raster import Raster
from hpc_mcgms.mesh.mesh import Mesh

SINGLE_PRECISION = 1e-6
"""What the round-off of a file's numbers can do to log₁₀ κ."""


def medium_panels(
    case: EllipticCase,
    raster: Raster,
    mesh: Mesh,
    names: Sequence[str],
    lines: Sequence[np.ndarray],
) -> list[Panel]:
    """The pictures of κ, and of the continua under some coarse lines. Collective."""
    logs = raster.of_cells(np.log10(conductivity(mesh.cell_data["kappa"])), thin=True)
    labels = raster.of_cells(mesh.cell_data["continuum"], thin=True)
    unit = kappa_unit(case, mesh)
    return [
        Panel("log₁₀ κ" + f" ({unit})" * bool(unit), logs, "cividis", SINGLE_PRECISION),
        Panel("continua", labels, names=names, lines=lines),
    ]
