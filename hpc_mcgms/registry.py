"""What can vary, by the name that a case gives it. A new one is a module, and a line here.

An entry is ``"module:attribute"``, which is imported on first use.
"""

from importlib import import_module
from typing import Any

SUBDOMAINS = {
    "direct": "hpc_mcgms.substructure.direct:Direct",
    "sparse": "hpc_mcgms.substructure.iterative:Sparse",
    "iterative": "hpc_mcgms.substructure.iterative:Iterative",
}
"""``basis.subdomains``. Each is a ``substructure.subdomain.Subdomain``."""

DIFFUSION_FAMILIES = {
    "local": "hpc_mcgms.physics.diffusion.families.nodal:Local",
    "oversampled": "hpc_mcgms.physics.diffusion.families.nodal:Oversampled",
    "global": "hpc_mcgms.physics.diffusion.families.nodal:Global",
    "nonlocal": "hpc_mcgms.physics.diffusion.families.averages:Nonlocal",
}
"""``basis.kind`` of an elliptic case. Each is a ``substructure.family.BasisFamily``."""

VELOCITY_FAMILIES = {
    "enriched": "hpc_mcgms.physics.stokes.families.enriched:Enriched",
    "local": "hpc_mcgms.physics.stokes.families.local:Local",
    "oversampled": "hpc_mcgms.physics.stokes.families.auxiliary:Oversampled",
    "global": "hpc_mcgms.physics.stokes.families.auxiliary:Global",
}
"""``basis.kind`` of a two-phase case. Each is a ``physics.stokes.families.VelocityFamily``."""

FLOW_SOLVERS = {
    "fine": "hpc_mcgms.physics.stokes.fine:FineSolver",
    "study": "hpc_mcgms.physics.stokes.fine:FineSolver",
    "predict": "hpc_mcgms.physics.stokes.prediction:Predictor",
}
"""What moves the fluids in each ``run.mode``. Each is a ``physics.stokes.flow.FlowSolver``."""

TRANSPORTS = {
    "conservative": "hpc_mcgms.transport.volume_of_fluid:VolumeOfFluid",
    "particles": "hpc_mcgms.transport.particles:Particles",
}
"""``transport.method``. Each is a ``transport.Transport``."""


def load(table: dict[str, str], name: str) -> Any:
    """The class that one of these tables has under a name."""
    module, attribute = table[name].split(":")
    return getattr(import_module(module), attribute)
