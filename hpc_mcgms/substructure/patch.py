"""A set of condensed blocks, joined along their traces."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hpc_mcgms.linalg.frontal import ELIMINATE, FIX, Plan
from hpc_mcgms.substructure.condensed import Condensed


@dataclass
class Pattern:
    """How a patch's blocks are joined. Most patches of a box have the same pattern.

    Attributes:
        dofs: For each block, the patch's unknowns on its trace.
        centres: The position of each block.
        dirichlet: (n,) the Dirichlet unknowns.
        rim: (n,) those, and the unknowns that a block outside the patch touches.
        inner: The other unknowns.
    """

    dofs: list[np.ndarray]
    centres: np.ndarray
    dirichlet: np.ndarray
    rim: np.ndarray
    _plans: dict[bytes, Plan] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.inner = np.flatnonzero(~self.rim)

    def plan(self, fixed: np.ndarray) -> Plan:
        """The elimination of all unknowns but those of a mask, which are zero."""
        key = fixed.tobytes()
        if key not in self._plans:
            self._plans[key] = Plan(self.dofs, self.centres, np.where(fixed, FIX, ELIMINATE))
        return self._plans[key]

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Values on the inner unknowns, with zeros on the rim."""
        whole = np.zeros((len(self.rim), *values.shape[1:]))
        whole[self.inner] = values
        return whole


class Patch:
    """A neighbourhood, with or without oversampling.

    Attributes:
        numbers: Its blocks.
        pattern: How they are joined.
        index: (n,) the row of each of its unknowns in skeleton vectors.
    """

    def __init__(
        self,
        numbers: tuple[int, ...],
        condensed: Mapping[int, Condensed],
        index: Mapping[int, np.ndarray],
        centres: np.ndarray,
        patterns: dict[bytes, Pattern],
    ) -> None:
        """Join blocks, given all blocks and their skeleton rows, and a cache of patterns."""
        self.numbers, self._condensed = numbers, condensed
        rows, blocks = [index[number] for number in numbers], self.blocks
        self.index, first, flat, holders = np.unique(
            np.concatenate(rows), return_index=True, return_inverse=True, return_counts=True
        )
        dirichlet = np.concatenate([block.fixed for block in blocks])[first]
        rim = dirichlet | (holders < np.concatenate([block.sharing for block in blocks])[first])
        lengths = np.array([len(some) for some in rows])
        key = b"".join(a.tobytes() for a in (lengths, flat, dirichlet, rim, centres - centres[0]))
        if key not in patterns:
            dofs = np.split(flat, np.cumsum(lengths)[:-1])
            patterns[key] = Pattern(dofs, centres, dirichlet, rim)
        self.pattern = patterns[key]

    @property
    def blocks(self) -> list[Condensed]:
        """Its blocks, as they are now."""
        return [self._condensed[number] for number in self.numbers]

    def cut(self, values: np.ndarray) -> dict[int, np.ndarray]:
        """Each block's rows of an array on the patch's unknowns."""
        return {n: values[dofs] for n, dofs in zip(self.numbers, self.pattern.dofs, strict=True)}
