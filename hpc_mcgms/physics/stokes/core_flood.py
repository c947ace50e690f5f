"""What a core flood reports besides its fluxes: the phases' pressures, islands and throats."""

import numpy as np

from hpc_mcgms.mesh.connectivity import by_size, pieces
from hpc_mcgms.parallel import log
from hpc_mcgms.physics.stokes.flow import Flow
from hpc_mcgms.physics.stokes.problem import Stokes

NARROW = 0.25
"""A user should know if more than this share of the dissipation lies in unresolved throats."""


class Pressures:
    """Each phase's mean pressure. Collective.

    The pressure's jump is spread over the cells at the interface, so those count only if a phase
    has no others.
    """

    def __init__(self, stokes: Stokes) -> None:
        self._stokes, self._vertices = stokes, np.ascontiguousarray(stokes.mesh.cells.T)

    def pure(self, own: np.ndarray) -> np.ndarray:
        """(m,) the cells that touch only the phase that has these shares."""
        mesh = self._stokes.mesh
        touched = np.zeros(mesh.point_count, bool)
        touched[self._vertices[:, own < 0.99]] = True
        a, b, c = mesh.shared.max(touched).take(self._vertices)
        return ~(a | b | c)

    def weights(self, own: np.ndarray) -> np.ndarray:
        """(m,) each cell's in the mean over a phase that has these shares."""
        return self._stokes.area * (self.pure(own) + 1e-9 * own)

    def of(self, shares: np.ndarray, flow: Flow) -> np.ndarray:
        """(2,) for the (m,) shares of phase 2; NaN for a phase that is absent."""
        pressure = flow.pressure @ np.full(3, 1 / 3)
        sums = [[w @ pressure, w.sum()] for w in map(self.weights, (1 - shares, shares))]
        totals, weights = self._stokes.mesh.comm.allreduce(np.array(sums)).T
        return totals / np.where(weights > 0, weights, np.nan)


def island_sizes(stokes: Stokes, displaced: np.ndarray) -> np.ndarray:
    """The areas, descending, of the pieces of a mask of cells that touch no opening. Collective."""
    comm, label = stokes.mesh.comm, pieces(stokes.mesh, displaced, by_facet=True)
    free = np.concatenate(comm.allgather(np.unique(label[stokes.openings()[0]])))
    trapped = displaced & ~np.isin(label, free)
    return by_size(comm, label[trapped], stokes.area[trapped])[1]


def warn_of_throats(stokes: Stokes, single: Flow) -> None:
    """Warn if the flow of one fluid is decided by throats under four cells wide. Collective."""
    mesh, cells = stokes.mesh, stokes.mesh.cells

    def grown(vertices: np.ndarray) -> np.ndarray:
        vertices = vertices.copy()
        vertices[cells[vertices[cells].any(axis=1)]] = True
        return mesh.shared.max(vertices)

    middle = ~grown(mesh.vertices_on(stokes.walls))
    narrow = ~grown(middle)[cells].any(axis=1)
    dissipation = stokes.dissipation(single.velocity)
    part, whole = mesh.comm.allreduce(np.array([dissipation @ narrow, dissipation.sum()]))
    if part > NARROW * whole:
        log.warning(
            "%.0f %% of the pressure drop is in throats under four cells wide, too few to trust "
            "where a front goes, what holds it or what it traps. Raise mesh.refine, or use a finer "
            "mesh.",
            100 * part / whole,
        )
