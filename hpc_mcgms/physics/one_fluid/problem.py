"""-Δu + ∇p = f and div u = 0: what drives such a flow, and what a discretisation gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.mesh.pieces import Pieces

Place = int | str
"""A side of every sample, as twice its axis plus 1 at the upper end; or a boundary of the mesh."""

Vectors = Callable[[np.ndarray], np.ndarray]
"""A vector field at (k, d) points. Collective."""

WEIGHTS, DARCY = 0.2, 0.04
"""The errors in energy to which Darcy's weights w, and the multiscale solution, are solved."""

DRAG = 12.0
"""Between two plates a depth b apart, the mean velocity u meets the force 12 u / b²."""


class Condition(NamedTuple):
    """An opening with a pressure and flow at right angles, a velocity, or a wall without friction.

    With none of these it is a wall without slip, as is all that has no condition.
    """

    pressure: float | None = None
    velocity: Vectors | None = None
    slip: bool = False

    @property
    def is_opening(self) -> bool:
        """Whether it may pass fluid, or drag it along."""
        return self.pressure is not None or self.velocity is not None


@dataclass
class Drive:
    """The data of one flow.

    Attributes:
        live: (m,) the cells that take part, which are whole pores.
        anchors: One cell of each pore whose pressure floats.
        conditions: Those of places that do not overlap.
        force: (d,) f.
        depth: That of a micromodel.
    """

    live: np.ndarray
    anchors: np.ndarray
    force: np.ndarray
    conditions: Mapping[Place, Condition] = field(default_factory=dict)
    depth: float | None = None


class System(Protocol):
    """[A G; Gᵀ 0] x = load on this rank's flat vectors. Its methods are collective.

    Attributes:
        ids: The global ids of a vector's rows, which have ``width`` entries each.
        scale: What turns a product of a load and a solution into the mesh's units.
        sizes: All ranks' unknowns, and those of the first coarse level.
        cycles: The iterations that its set-up and ``start`` have taken.
        start_margin: The multiscale solution's error in J, over its preconditioned residual.
    """

    ids: np.ndarray
    width: int
    length: int
    load: np.ndarray
    scale: float
    sizes: tuple[int, int]
    cycles: int
    start_margin: float

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """Set y to the product."""

    def precondition(self, load: np.ndarray, out: np.ndarray) -> None:
        """A cycle for A, and for the Schur complement the inverse mass plus one for Darcy's law."""

    def balance(self) -> float:
        """Spread the net inflow of given velocities over all pores; return its share of theirs."""

    def start(self) -> np.ndarray:
        """The multiscale solution, whose pressure is that of Darcy's law."""

    def totals(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """(2, s) the products of two vectors' velocities, and of their pressures, by sample."""

    def in_cells(self, x: np.ndarray) -> np.ndarray:
        """(m, d + 1) the mean velocity and pressure of each cell, in the mesh's units."""

    def on_boundary(self, x: np.ndarray, place: Place) -> np.ndarray:
        """(3, s) the area of live pores there, their inflow, and the integral of their pressure."""

    def narrow(self, x: np.ndarray) -> np.ndarray:
        """(s,) the share of the dissipation in gaps of one or two voxels; NaN on a mesh."""


class Pores(Protocol):
    """The cells of some samples, with one discretisation. Its methods are collective.

    Attributes:
        ragged: Some samples' sides are not flat, since they pass between a mesh's cells.
        count: s, the number of samples.
        sample: (m,) that of each cell.
        volumes: (m,) those of the cells; zero outside the samples.
        pieces: The cells' connected pores, which end at the samples' sides.
        boundaries: On a mesh, the facet bits of each place that has a name.
    """

    mesh: Mesh
    periodic: bool
    ragged: bool = False
    count: int
    sample: np.ndarray
    volumes: np.ndarray
    pieces: Pieces
    boundaries: dict[str, np.ndarray]

    def touching(self, place: Place) -> np.ndarray:
        """The cells with a facet there."""

    def seams(self, axis: int) -> np.ndarray:
        """(e, 2) the labels of pores that meet across the periodic sides: upper, then lower."""

    def overlap(self, axis: int) -> float:
        """How well the periodic sides across an axis fit each other: about 1 if they do."""
        return 1.0

    def constrained(self, drive: Drive) -> np.ndarray:
        """(m, d) by axis, true in some cell of each pore whose boundary gives that velocity."""

    def system(self, drive: Drive) -> System:
        """The equations of a flow."""


def by_sample(pores: Pores, values: np.ndarray, sample: np.ndarray | None = None) -> np.ndarray:
    """(s,) the sums of all ranks' (m,) values, or of others with their samples. Collective."""
    if pores.count == 1:
        return pores.mesh.comm.allreduce(values.sum(dtype=float, keepdims=True))
    sample = pores.sample if sample is None else sample
    return pores.mesh.comm.allreduce(np.bincount(sample, values, pores.count).astype(float))
