"""Cut a grey scan into two phases, at a given level or at Otsu's."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers import arrays
from hpc_mcgms.io.readers.cropping import in_stored_order
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.pixels import BLACK, WHITE
from hpc_mcgms.io.readers.protocols import Request
from hpc_mcgms.io.readers.surroundings import (
    FEWEST,
    STRAY,
    find_surroundings,
    middle_of,
    sample_step,
)
from hpc_mcgms.parallel import collective, log

_BINS = 2**16
"""Of the histogram: one for each level of a 16-bit scan."""

_APART = 3.5
"""Two phases have means so many standard deviations apart. A Gaussian's halves have 2.7."""


def segmented(comm: MPI.Comm, found: Field, request: Request) -> Field:
    """The field as 0 below the section's threshold, and as 1 from it upwards. Collective."""
    name, level = request.name, request.keys.threshold
    if request.labels is None or len(found.columns or ()) > 1:
        raise InputError(
            f"{name}.threshold needs one grey level for each cell, and a value for each phase, as "
            f"in {name}.regions = {{ dark = 100.0, bright = 1.0 }}."
        )
    low, high, whole, sample = _survey(comm, found)
    if not low < high:
        raise InputError(f"{found.source} has only one grey level. Remove {name}.threshold.")
    found = _with_surroundings(found, request, sample)
    if found.outside is not None:
        low, high, whole, _ = _survey(comm, found)
    if not isinstance(level, float) and low < high:
        level = _automatic(comm, found, low, high, whole)
        if (section := request.expected.mesh) and section.checks and found.air is None:
            _warn_of_holder(found, name, level, sample)
    if not (isinstance(level, float) and low < level <= high):
        if found.outside is not None and not low < high:
            raise InputError(f"mesh.outside leaves {found.source} no two grey levels. Change it.")
        raise InputError(
            f"{name}.threshold = {level:g} separates nothing: the values of {found.source} run "
            f'from {low:g} to {high:g}. Give a level between them, or "auto".'
        )
    how = " by Otsu's method" if request.keys.threshold == "auto" else ""
    log.info("%s: threshold %.10g%s, in values from %g to %g.", found.source, level, how, low, high)
    shown = (WHITE, BLACK) if found.colours.get(0) == WHITE else (BLACK, WHITE)
    return replace(found, threshold=level, colours=dict(enumerate(shown)))


def _with_surroundings(found: Field, request: Request, sample: np.ndarray) -> Field:
    """Without the levels around a core, if the case names them or they would mislead Otsu."""
    section, shape = request.expected.mesh, in_stored_order(found).shape
    named = section and section.outside
    if named is not None:
        try:
            level = float(named)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            raise InputError(
                f"mesh.outside = {named!r}: beside a threshold, give the one grey level at which "
                "the air ends."
            ) from None
    elif (around := find_surroundings(sample, shape)) is None:
        return found
    elif request.keys.threshold == "auto" and _has_two_phases(around.middle):
        level = around.level
        if section is not None:
            log.warning(
                "%s: the grey levels %s %.10g lie only around the sample, so they are taken for "
                "the air around a core, and are left out of the threshold and the porosity. To "
                "confirm this, set mesh.outside = %.10g; else give the threshold as a level.",
                *(found.source, "up to" if level < around.middle.mean() else "from", level, level),
            )
    else:
        is_air = around.level < around.middle.mean() and np.ptp(around.middle) > 0
        return replace(found, air=around.level if is_air else None)
    is_dark = level < np.median(middle_of(sample, shape))
    return replace(found, outside=(-np.inf, level) if is_dark else (level, np.inf), masked=True)


def _warn_of_holder(found: Field, name: str, level: float, sample: np.ndarray) -> None:
    """Warn if Otsu's level passes by both phases of the scan's middle."""
    middle = middle_of(sample, in_stored_order(found).shape)
    if len(middle) < FEWEST or STRAY < (middle < level).mean() < 1 - STRAY:
        return
    if _has_two_phases(middle):
        log.warning(
            "%s: Otsu's threshold %.10g leaves the middle of the scan in one phase, although that "
            "has two, which part at %.6g. It may part the sample from a sleeve or a holder, and "
            "not pores from grains. Set mesh.crop to a box inside the sample, or give %s.threshold "
            "as a level.",
            *(found.source, level, _otsu_level(middle), name),
        )


def _otsu_level(values: np.ndarray) -> float:
    counts, edges = np.histogram(values, 256)
    return float(edges[otsu(counts)])


def _has_two_phases(values: np.ndarray) -> bool:
    """Whether Otsu's classes lie well apart, by Ashman's D."""
    if not np.ptp(values):
        return False
    is_bright = values >= _otsu_level(values)
    dark, bright = values[~is_bright], values[is_bright]
    return bool(bright.mean() - dark.mean() > _APART * np.sqrt((dark.var() + bright.var()) / 2))


def _own_values(comm: MPI.Comm, found: Field) -> Iterator[tuple[int, np.ndarray]]:
    """This rank's share of the field in parts, each with the place of its first value."""
    found = in_stored_order(found)
    if found.data is not None:
        mine = arrays.share(MPI.COMM_SELF if found.serial else comm, prod(found.shape))
        for part in arrays.slabs(mine):
            values = found.read(np.arange(part.start, part.stop))[:, 0]
            for piece in arrays.pieces(len(values)):
                yield part.start + piece.start, values[piece]


def _survey(comm: MPI.Comm, found: Field) -> tuple[float, float, bool, np.ndarray]:
    """The least and the greatest value, whether all are whole, and a sample. Collective."""
    low, high, whole = np.inf, -np.inf, True
    step = sample_step(found.shape)
    sample = [np.zeros(0)]
    with collective(comm):
        for first, values in _own_values(comm, found):
            sample.append(values[-first % step :: step].copy())
            values = values[np.isfinite(values)]
            low, high = values.min(initial=low), values.max(initial=high)
            whole = whole and bool((values == np.rint(values)).all())
    mine = float(low), float(high), whole, np.concatenate(sample)
    lows, highs, wholes, samples = zip(*comm.allgather(mine), strict=True)
    return min(lows), max(highs), all(wholes), np.concatenate(samples)


def _automatic(comm: MPI.Comm, found: Field, low: float, high: float, whole: bool) -> float:
    """Otsu's threshold, which is the same on any number of ranks. Collective."""
    step = 1.0 if whole and high - low < _BINS else (high - low) / _BINS
    counts = np.zeros(_BINS, np.int64)
    with collective(comm):
        for _, values in _own_values(comm, found):
            values = values[np.isfinite(values)]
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
