"""Meshes that compute their points and cells as they are asked for."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hpc_mcgms.mesh.mesh import Cells, Mesh


def _on_demand(method: str) -> Any:
    """A field that no constructor takes, and that a method fills on first use."""
    return field(init=False, repr=False, default=cached_property(lambda m: getattr(m, method)()))


@dataclass(kw_only=True)
class Implicit(Mesh, ABC):
    """``points`` and ``cells`` are stored only once something reads them whole, as a basis does.

    What goes by ``points_of`` and ``coordinates``, in ``chunks``, stores neither.
    """

    points: np.ndarray = _on_demand("_all_points")
    cells: np.ndarray = _on_demand("_all_cells")
    point_ids: np.ndarray = _on_demand("_point_ids")
    rim: np.ndarray | None = _on_demand("_rim")

    @property
    def centroids(self) -> np.ndarray:
        """They are not kept."""
        return self.by_chunks(self.centres)

    @abstractmethod
    def points_of(self, cells: Cells) -> np.ndarray:
        """Computed."""

    @abstractmethod
    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """Computed."""

    @abstractmethod
    def along(self, axis: int) -> np.ndarray:
        """Computed."""

    @abstractmethod
    def _point_ids(self) -> np.ndarray: ...

    @abstractmethod
    def _rim(self) -> np.ndarray: ...

    def _all_points(self) -> np.ndarray:
        return np.column_stack([self.along(axis) for axis in range(self.dim)])

    def _all_cells(self) -> np.ndarray:
        return np.concatenate([self.points_of(cells) for cells in (slice(0), *self.chunks())])
