"""The progress of a long loop, with the time that it has left."""

import logging
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, TypeVar

from hpc_mcgms.parallel.monitor import log

T = TypeVar("T")

QUIET_SECONDS = 2.0
"""A loop that ends sooner shows nothing."""

LOG_SECONDS = 15.0
"""Between the lines of a batch log."""

TERMINAL_SECONDS = 0.25
"""Between redrawings on a terminal."""

RECENT_SECONDS = 60.0
"""The time left is by the pace of about so long, since a time step can change."""


class Goal(NamedTuple):
    """An end of a loop, which stops at the first that it reaches.

    Attributes:
        remaining: How far off it is, in any unit.
        is_bound: Whether the loop is likely to stop short of it.
    """

    remaining: float
    is_bound: bool = False


Status = Callable[[], tuple[str, Sequence[Goal]]]
"""Gives a few words on the present state, and the goals. It must not communicate."""


class _Forecast:
    """The time until the nearest goal, at the recent pace."""

    def __init__(self) -> None:
        self._seen: deque[tuple[float, Sequence[Goal]]] = deque()

    def text(self, now: float, goals: Sequence[Goal]) -> str:
        """Note how far the goals are at a time, and say how long they will take, if known."""
        seen = self._seen
        if seen and len(seen[0][1]) != len(goals):
            seen.clear()
        seen.append((now, goals))
        while len(seen) > 2 and seen[1][0] < now - RECENT_SECONDS:
            seen.popleft()
        then, before = seen[0]
        waits = [
            ((now - then) * goal.remaining / (old.remaining - goal.remaining), goal.is_bound)
            for old, goal in zip(before, goals, strict=True)
            if old.remaining > goal.remaining >= 0
        ]
        if not waits:
            return ""
        seconds, is_bound = min(waits)
        return f"{'up to ' * is_bound}{_duration(seconds)} left"


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s"


def progress(
    items: Iterable[T],
    what: str,
    total: int | None = None,
    status: Status | None = None,
    first: int = 0,
) -> Iterator[T]:
    """Iterate; once that has taken a while, show a line on a terminal or plain lines in a log.

    Args:
        items: What to go through.
        what: Their name, in the plural.
        total: Their number, if it is known and they have no length.
        status: What to show beside their count. It is also asked after the first item.
        first: How many came before them, in a job that is resumed.
    """
    if total is None and hasattr(items, "__len__"):
        total = len(items)  # type: ignore[arg-type]
    total = total and first + total
    forecast = _Forecast()

    def line(done: int) -> str:
        words, goals = status() if status else ("", [])
        left = forecast.text(time.monotonic(), [*goals, *([Goal(total - done)] if total else [])])
        count = f"{what}: {done}" + (f" of {total}" if total else "")
        return ", ".join(filter(None, (count, words, left)))

    due = time.monotonic() + QUIET_SECONDS
    bar = None
    with ExitStack() as stack:
        for done, item in enumerate(items, first + 1):
            yield item
            if time.monotonic() < due or not log.isEnabledFor(logging.INFO):
                if done == first + 1:
                    line(done)  # The pace is measured from here, after what is done only once.
            elif sys.stderr.isatty():
                bar = stack.enter_context(_bar(total)) if bar is None else bar
                bar.n = done
                bar.set_description_str(line(done))
                due = time.monotonic() + TERMINAL_SECONDS
            else:
                log.info("%s", line(done))
                due = time.monotonic() + LOG_SECONDS


@contextmanager
def _bar(total: int | None) -> Iterator[Any]:
    """A line on the terminal, which makes way for whatever is logged."""
    from tqdm import tqdm

    layout = "{desc} {bar}" if total else "{desc}"
    with tqdm(total=total, bar_format=layout, leave=False, dynamic_ncols=True) as bar:

        def clear(_: logging.LogRecord) -> bool:
            bar.clear()
            return True

        log.addFilter(clear)
        try:
            yield bar
        finally:
            log.removeFilter(clear)
