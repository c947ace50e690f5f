"""What a resolved flood leaves for the fit."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.results import checkpoint
from hpc_mcgms.physics.stokes.slabs import PROBES
from hpc_mcgms.workflows import resume
from hpc_mcgms.workflows.two_phase.restart import REMEDY
from hpc_mcgms.workflows.two_phase.stored import PHYSICS


@dataclass
class Record:
    """A flood of n slabs, from the one where its front started, in T steps.

    Attributes:
        volumes: (n,) the slabs' pore volumes.
        resistances: (n,) their pressure drops for a unit flux of one fluid of unit viscosity.
        injected: (T,) the pore volumes of these slabs that have entered.
        saturations: (T, n, 3) of the connected phase 1, phase 2 and the ganglia.
        inflow: (T,) the flux.
        drop: (T,) the pressure drop over these slabs.
        breakthrough: What had entered when phase 2 reached the outlet, or NaN.
        probes: By name, (states, inner slabs) the responses of some frozen states.
    """

    volumes: np.ndarray
    resistances: np.ndarray
    injected: np.ndarray
    saturations: np.ndarray
    inflow: np.ndarray
    drop: np.ndarray
    breakthrough: float
    probes: dict[str, np.ndarray]


_LASTING = PHYSICS | {"run": {"mode"}, "time": {"cfl", "capillary_steps", "pore_volumes"}}


def save(comm: MPI.Comm, path: Path, record: Record, inputs: resume.Inputs) -> None:
    """Publish a record, with what it depends on. Collective."""
    tables = {name: np.atleast_1d(a) for name, a in vars(record).items() if name != "probes"}
    tables |= {f"probe_{name}": values for name, values in record.probes.items()}
    checkpoint.save(comm, path, {}, inputs.record(_LASTING), tables)


def load(comm: MPI.Comm, path: Path, inputs: resume.Inputs) -> Record:
    """What ``save`` wrote, unless that was for another case. Collective."""
    _, stored, tables = checkpoint.load(comm, path, "stored flood", None)
    resume.require_same(stored, inputs, _LASTING, f"The stored flood {path}", REMEDY)
    probes = {name: tables.pop(f"probe_{name}") for name in PROBES}
    return Record(breakthrough=float(tables.pop("breakthrough")[0]), probes=probes, **tables)
