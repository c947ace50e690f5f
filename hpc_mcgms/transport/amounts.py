"""Transport of the continua's amounts on a coarse grid alone: the paper's (26), closed.

    ∂ₜ(φ Sᵢ) + ∇·(fᵢ U - d |U| ∇fᵢ + k R F) = exchange

f is taken upstream, and R from the block that each continuum leaves. Upwinding disperses as half a
block does: what that lacks of the length d is added, and a limiter takes back any excess.
Phase 1 turns into ganglia at the rate ``exchange`` |U| (``trapped`` (S₁ + S_g) - S_g). What leaves
one block enters the next, and explicit steps are short enough to keep every amount positive.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpc_mcgms import _core

COURANT = 0.5
"""The most of a block that the fastest wave crosses in a step."""


class Network(NamedTuple):
    """Blocks, the faces between them, and the doors to the outside.

    Attributes:
        volume, region: (n,) each block's pore volume, and its place in the tables as int32.
        pairs: (faces, 4) int32, the blocks on both sides, then the next beyond each.
        geometry: (faces, 2) k area / distance, and 1 / distance.
        doors, feed: The int32 block of each, and phase 2's share of what enters or NaN.
        baths: (doors, 4) where the fed phase lies outside with no capillary pressure, the door's
            k area / distance and the continua's heads outwards; elsewhere zero.
    """

    volume: np.ndarray
    region: np.ndarray
    pairs: np.ndarray
    geometry: np.ndarray
    doors: np.ndarray
    feed: np.ndarray
    baths: np.ndarray


class Current(NamedTuple):
    """A flow through a network.

    Attributes:
        flux: (faces,) from the first block to the second.
        drive: (faces, 3) as a ``Flow`` has it.
        leaving: (doors,) the flux to the outside.
        speed: (n,) |U| / φ.
    """

    flux: np.ndarray
    drive: np.ndarray
    leaving: np.ndarray
    speed: np.ndarray


def carry(
    S: np.ndarray,
    network: Network,
    tables: np.ndarray,
    current: Current,
    time: float,
    courant: float = COURANT,
    steps: int = 2**31 - 1,
    ranks: tuple[Callable[[], object], Callable[[float], float]] | None = None,
) -> tuple[float, np.ndarray]:
    """Move (n, 3) saturations in place for a time, or for at most some steps.

    ``ranks`` fills the blocks of other ranks in S, and takes a maximum over ranks.

    Returns:
        The time that has passed, and (doors, 3) the volume of each continuum that has left.
    """
    passed = np.zeros((len(network.doors), 3))
    elapsed = _core.carry(
        S, tables, *network, *current, passed, time, courant, steps, *(ranks or (None, None))
    )
    return elapsed, passed
