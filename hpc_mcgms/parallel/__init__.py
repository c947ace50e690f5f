"""Collective errors, data exchange, timers and progress."""

from hpc_mcgms.parallel.failures import collective, freeing, on_root
from hpc_mcgms.parallel.graph import components
from hpc_mcgms.parallel.meter import progress
from hpc_mcgms.parallel.monitor import Timers, log, peak_memory_mb, quietly, traffic
from hpc_mcgms.parallel.routing import Route, exchange, fetch, send_objects
from hpc_mcgms.parallel.shared import SharedIndex, compress, sum_below

__all__ = [
    "Route",
    "SharedIndex",
    "Timers",
    "collective",
    "components",
    "compress",
    "exchange",
    "fetch",
    "freeing",
    "log",
    "on_root",
    "peak_memory_mb",
    "progress",
    "quietly",
    "send_objects",
    "sum_below",
    "traffic",
]
