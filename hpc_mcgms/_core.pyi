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
