"""Cut a grey scan into two phases, at a given level or at Otsu's."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers import arrays
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.pixels import BLACK, WHITE
from hpc_mcgms.io.readers.protocols import Request
from hpc_mcgms.parallel import collective, log

_BINS = 2**16
"""Of the histogram: one for each level of a 16-bit scan."""


def segmented(comm: MPI.Comm, found: Field, request: Request) -> Field:
    """The field as 0 below the section's threshold, and as 1 from it upwards. Collective."""
    name, level = request.name, request.keys.threshold
    if request.labels is None or len(found.columns or ()) > 1:
        raise InputError(
            f"{name}.threshold needs one grey level for each cell, and a value for each phase, as "
            f"in {name}.regions = {{ dark = 100.0, bright = 1.0 }}."
        )
    low, high, whole = _survey(comm, found)
    if not low < high:
        raise InputError(f"{found.source} has only one grey level. Remove {name}.threshold.")
    if not isinstance(level, float):
        level = _automatic(comm, found, low, high, whole)
    if not low < level <= high:
        raise InputError(
            f"{name}.threshold = {level:g} separates nothing: the values of {found.source} run "
            f'from {low:g} to {high:g}. Give a level between them, or "auto".'
        )
    how = " by Otsu's method" if request.keys.threshold == "auto" else ""
    log.info("%s: threshold %.10g%s, in values from %g to %g.", found.source, level, how, low, high)
    shown = (WHITE, BLACK) if found.colours.get(0) == WHITE else (BLACK, WHITE)
    return replace(found, threshold=level, colours=dict(enumerate(shown)))


def _own_values(comm: MPI.Comm, found: Field) -> Iterator[np.ndarray]:
    """The finite values of this rank's share of the field, in parts."""
    if found.data is not None:
        mine = arrays.share(MPI.COMM_SELF if found.serial else comm, prod(found.shape))
        for part in arrays.slabs(mine):
            values = found.read(np.arange(part.start, part.stop))[:, 0]
            for piece in arrays.pieces(len(values)):
                yield values[piece][np.isfinite(values[piece])]


def _survey(comm: MPI.Comm, found: Field) -> tuple[float, float, bool]:
    """The least and the greatest value, and whether all are whole numbers. Collective."""
    low, high, whole = np.inf, -np.inf, True
    with collective(comm):
        for values in _own_values(comm, found):
            low, high = values.min(initial=low), values.max(initial=high)
            whole = whole and bool((values == np.rint(values)).all())
    lows, highs, wholes = zip(*comm.allgather((float(low), float(high), whole)), strict=True)
    return min(lows), max(highs), all(wholes)


def _automatic(comm: MPI.Comm, found: Field, low: float, high: float, whole: bool) -> float:
    """Otsu's threshold, which is the same on any number of ranks. Collective."""
    step = 1.0 if whole and high - low < _BINS else (high - low) / _BINS
    counts = np.zeros(_BINS, np.int64)
    with collective(comm):
        for values in _own_values(comm, found):
            bins = np.minimum((values - low) / step, _BINS - 1).astype(np.int64)
            counts += np.bincount(bins, minlength=_BINS)
    comm.Allreduce(MPI.IN_PLACE, counts)
    # Rounded as it is reported, so that giving the reported level repeats the result.
    return float(f"{low + step * otsu(counts):.10g}")


def otsu(counts: np.ndarray) -> int:
    """The first bin of the upper class, for the cut with the most variance between the classes.

    Where empty bins lie between the classes, the cut is in their middle.
    """
    bins = np.flatnonzero(counts)
    number = np.cumsum(counts[bins], dtype=float)
    total = np.cumsum(counts[bins] * bins, dtype=float)
    below, above = number[:-1], number[-1] - number[:-1]
    gap = (total[-1] - total[:-1]) / above - total[:-1] / below
    best = np.argmax(below * above * gap**2)
    return int(bins[best] + bins[best + 1] + 1) // 2
