"""Where the values on a brick of voxels lie in a vector.

A *tile* is a run of sites along x that fills a vector register. Only tiles with unknowns are kept,
so a scan's solid costs little. A place in one is a *slot*. Blank tiles before and after the others
let a kernel read beside any slot.
"""

import numpy as np

TILE, GUARD = 8, 3
"""The sites of a tile, and the blank tiles at the start; as in cpp/stencil.h."""


class Tiles:
    """The tiles of some cells, and after them some further slots that have no neighbours.

    Attributes:
        layout: What the kernels take.
        slots: The length of a vector.
        further: The first of the further slots.
    """

    def __init__(self, reached: np.ndarray, strides: np.ndarray, further: int) -> None:
        """Take a mask of a brick's sites, which has each cell's and the next along x."""
        kept = np.flatnonzero(reached.view(np.uint64))
        row, plane = (np.append(strides[1:], 0)[:2] // TILE).tolist()
        blank = len(reached) // TILE + row + plane
        self._table = np.ones(blank + row + plane + 1, np.int32)
        self._table[kept] = GUARD + np.arange(len(kept))
        position = np.r_[np.full(GUARD, blank), kept, np.full(-(-further // TILE), blank)]
        self.layout = self._table, position, row, plane
        self.slots, self.further = (len(position) + 1) * TILE, (GUARD + len(kept)) * TILE

    def slot(self, sites: np.ndarray) -> np.ndarray:
        """That of each site."""
        tile = sites // TILE
        return sites + (self._table.take(tile) - tile) * TILE
