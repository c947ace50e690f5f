"""The log, timers, traffic and memory."""

import logging
import resource
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from mpi4py import MPI

log = logging.getLogger("hpc_mcgms")
"""The command shows rank 0's records only, so any rank may log what all ranks know."""


@contextmanager
def quietly() -> Iterator[None]:
    """Log nothing, in work that repeats what has been warned of."""
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


class Timers:
    """Wall time by phase on this rank. A phase inside another counts for both.

    PETSc's ``-log_view`` lists each phase as an event, and the outermost ones as stages.
    """

    def __init__(self) -> None:
        self._start = time.perf_counter()
        self._waited_before = traffic.seconds
        self.seconds: dict[str, float] = {}
        self._depth = 0

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        """Add the body's duration to a phase."""
        start = time.perf_counter()
        self._depth += 1
        try:
            with ExitStack() as profile:
                petsc = sys.modules.get("petsc4py.PETSc")
                if petsc is not None and petsc.Log.isActive():
                    if self._depth == 1:
                        profile.enter_context(petsc.Log.Stage(phase))
                    profile.enter_context(petsc.Log.Event(f"mcgms:{phase}"))
                yield
        finally:
            self._depth -= 1
            self.seconds[phase] = self.seconds.get(phase, 0.0) + time.perf_counter() - start

    @property
    def waiting_seconds(self) -> float:
        """The part of this rank's ``total`` that it has spent in exchanges."""
        return traffic.seconds - self._waited_before

    def by_rank(self, comm: MPI.Comm) -> dict[str, list[float]]:
        """Every rank's seconds in each phase, and in ``total``. Collective."""
        ranks = comm.allgather(self.seconds | {"total": time.perf_counter() - self._start})
        phases = dict.fromkeys(phase for seconds in ranks for phase in seconds)
        return {phase: [seconds.get(phase, 0.0) for seconds in ranks] for phase in phases}


class _Traffic:
    """What this process has sent to others, and how long it has spent in exchanges with them.

    PETSc's and DOLFINx's own messages are not counted.
    """

    bytes_sent = 0
    seconds = 0.0

    def __enter__(self) -> None:
        self.seconds -= time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self.seconds += time.perf_counter()


traffic = _Traffic()


def peak_memory_mb() -> float:
    """The largest resident memory that this process has had."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20
