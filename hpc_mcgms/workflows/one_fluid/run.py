"""One flow of a Stokes case."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_mcgms.io.case.stokes import StokesCase
from hpc_mcgms.io.results.folder import withdraw
from hpc_mcgms.mesh.mesh import Mesh
from hpc_mcgms.parallel import Timers, log
from hpc_mcgms.parallel.memory import require_memory
from hpc_mcgms.physics.one_fluid.directional import solve_and_measure
from hpc_mcgms.physics.one_fluid.flow import Driven, Flow
from hpc_mcgms.workflows.checkpoints import journal_in
from hpc_mcgms.workflows.one_fluid import pictures, report, setup
from hpc_mcgms.workflows.resume import mesh_inputs

_PER_VOLUME = {"porosity", "connected_porosity", "mean_velocity", "directional_permeability"}
"""The figures that are means over the box."""


@contextmanager
def open_job(
    case: StokesCase, comm: MPI.Comm, folder: Path | None, mesh: Mesh | None, resume: bool
) -> Iterator["StokesJob"]:
    """Read the case's input. Collective."""
    yield StokesJob(case, comm, folder, mesh, resume=resume)


class StokesJob:
    """The ``Job`` of a Stokes case."""

    def __init__(
        self,
        case: StokesCase,
        comm: MPI.Comm,
        folder: Path | None,
        mesh: Mesh | None,
        *,
        resume: bool,
    ) -> None:
        self._case, self._folder, self._resume, self.timers = case, folder, resume, Timers()
        with self.timers("mesh"):
            self._mesh = mesh = setup.load(case, comm, mesh)
            require_memory(comm, setup.flow_bytes(mesh), "crop the sample")
            self.inputs = mesh_inputs(case, mesh)

    def execute(self, overwrite: bool) -> tuple[dict[str, Any], Flow]:
        """Solve, and write the fields."""
        case, mesh, folder, timers = self._case, self._mesh, self._folder, self.timers
        if not case.boundary and case.fluids.force is None:
            log.info("The case has no boundary table, so the pressure falls from 1 to 0 along x.")
        if (case.upscale.boundary, case.upscale.walls) != ("sealed", "no-slip"):
            log.warning("upscale.boundary and .walls do not apply to a run. Use upscale for those.")
        journal = journal_in(
            mesh.comm, folder, "run", case, lambda: self.inputs, timers, resume=self._resume
        )
        with timers("fine"):
            tolerance = setup.tolerance_of(case, mesh, for_flow=True)
            flow, found = solve_and_measure(Driven(case, mesh), tolerance, journal)
        if (share := setup.core_share(case, mesh)) < 1:
            found |= {key: np.divide(found[key], share) for key in _PER_VOLUME & found.keys()}
        figures = {"problem": "stokes", "mesh_hash": self.inputs.mesh_hash, **found}
        report.warn_of_throats(np.array([figures["narrow_share"]]))
        if folder is not None:
            with timers("output"):
                withdraw(mesh.comm, folder)
                values = np.column_stack([flow.velocity, flow.pressure])
                flows = {"": values} if case.output.fields else {}
                pictures.write_flows(folder, mesh, flows, case)
        journal.remove()
        return figures | setup.description(case, mesh), flow

    def table(self, summary: Mapping[str, Any]) -> list[tuple[str, str]]:
        """The fluxes and pressures of the openings."""
        return report.flow(summary)
