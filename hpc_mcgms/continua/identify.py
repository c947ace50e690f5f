"""Give every cell a continuum, in the way that a case asks for."""

from dataclasses import dataclass

import numpy as np

from hpc_mcgms.case.common import CellValues
from hpc_mcgms.case.elliptic import Continua as Section
from hpc_mcgms.mesh.blocks import CoarseGrid
from hpc_mcgms.mesh.mesh import Mesh


@dataclass
class Continua:
    """The continua of a medium, from the least conductive to the most.

    Attributes:
        by: How they were found.
        names: The name of each.
        thresholds: If kappa alone decides a cell's continuum, the values at which that changes.
    """

    by: str
    names: list[str]
    thresholds: list[float] | None = None

    def relabel(self, mesh: Mesh, cells: np.ndarray) -> None:
        """Follow a change of kappa in some cells, where kappa alone decides."""
        if self.thresholds is not None:
            kappa = mesh.cell_data["kappa"][cells]
            mesh.cell_data["continuum"][cells] = np.searchsorted(self.thresholds, kappa, "right")


def identify(mesh: Mesh, grid: CoarseGrid, section: Section, coefficient: CellValues) -> Continua:
    """Set ``mesh.cell_data["continuum"]`` to labels 0, 1, ... Collective."""
    labels = mesh.cell_data["continuum"] = np.zeros(len(mesh.cells), np.int32)
    if section.by == "regions":
        for i, group in enumerate(mesh.regions):
            labels[group.members] = i
        return Continua("regions", [group.label for group in mesh.regions])
    logs = np.log(mesh.cell_data["kappa"])
    ends = np.array(mesh.comm.allgather((logs.min(initial=np.inf), logs.max(initial=-np.inf))))
    low, high = ends[:, 0].min(), ends[:, 1].max()
    cuts = [float(np.exp((low + high) / 2))] if high - low > 2 else []
    found = Continua("threshold", ["low", "high"][: len(cuts) + 1], cuts)
    found.relabel(mesh, np.arange(len(labels)))
    return found
