"""The units of a medium, where a case or a file names them."""

from typing import Any

from hpc_mcgms.io.media.reservoir import ReservoirMesh
from hpc_mcgms.mesh.mesh import Mesh


def length_unit(case: Any, mesh: Mesh | None = None) -> str | None:
    """The symbol of the unit of a case's lengths; None if they are plain numbers.

    Args:
        case: A case of any problem.
        mesh: Its mesh, whose file may have named a unit.
    """
    if isinstance(mesh, ReservoirMesh) and (deck := mesh.coarse) is not None:
        return deck.units.symbol if deck.units.is_stated else None
    if case.mesh.in_metres or (mesh is not None and mesh.scan and mesh.scan.in_metres):
        return "m"
    return getattr(case, "length_unit", None)


def kappa_unit(case: Any, mesh: Mesh) -> str | None:
    """That of an elliptic case's κ, which is known only for a deck's own permeability."""
    given = {key for key, value in case.coefficient if value is not None}
    is_own = not given or (given == {"file"} and case.mesh.file in (None, case.coefficient.file))
    return "mD" if is_own and isinstance(mesh, ReservoirMesh) else None
