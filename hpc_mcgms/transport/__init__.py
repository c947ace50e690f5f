"""Moving the concentration with a flow: the third equation of the paper's (15)."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from hpc_mcgms.physics.stokes.flow import Flow, Rows


class Passage(NamedTuple):
    """A step that has been taken.

    Attributes:
        dt: Its length.
        entered: The volume that came in.
        gained: The net inflow of phase 2.
    """

    dt: float
    entered: float
    gained: float


class Transport(Protocol):
    """Made from the problem, its cells' neighbours, the case, and rows to start from. Collective.

    The rows are a ``state``, or hold only a ``concentration``.

    Attributes:
        phase: The name that its time goes under.
        concentration: (m,) by cell.
    """

    phase: str
    concentration: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        """(m,) the share of each cell that phase 2 fills."""

    def outflows(self, flow: Flow) -> np.ndarray:
        """What leaves by each of the problem's ``openings``."""

    def advance(
        self,
        flow: Flow,
        dt: float,
        feed: np.ndarray,
        step: int,
        until: Callable[[np.ndarray], bool],
    ) -> Passage:
        """Take the step with this number; ``feed`` is what enters each cell, or NaN.

        It may end early, once the collective ``until`` holds for the shares.
        """

    def close(self) -> None:
        """Free the PETSc objects."""

    def state(self) -> Rows:
        """All that later steps depend on, with the ``concentration``."""
