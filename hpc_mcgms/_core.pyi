from collections.abc import Sequence

import numpy as np

class Dissection:
    storage: int
    order: list[int]
    eliminated: int
    def __init__(
        self, starts: np.ndarray, dofs: np.ndarray, centres: np.ndarray, role: np.ndarray
    ) -> None: ...
    def factorise(
        self,
        matrices: Sequence[np.ndarray],
        scale: np.ndarray | None,
        factor: np.ndarray,
        schur: np.ndarray,
        shift: float,
        negligible: float,
    ) -> None: ...
    def apply(self, factor: np.ndarray, x: np.ndarray, steps: int) -> None: ...

class Swarm:
    def __init__(
        self,
        corners: np.ndarray,
        across: np.ndarray,
        ids: np.ndarray,
        slots: np.ndarray,
        counts: np.ndarray,
        seed: int,
    ) -> None: ...
    def seed(self, values: np.ndarray, number: int) -> None: ...
    def advect(self, velocity: np.ndarray, dt: float, step: int) -> np.ndarray: ...
    def receive(self, arrivals: np.ndarray, step: int) -> np.ndarray: ...
    def project(
        self, inlet: np.ndarray, least: int, number: int, step: int, means: np.ndarray
    ) -> None: ...
