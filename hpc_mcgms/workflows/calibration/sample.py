"""The sample of a calibration: its inlet and outlet, and what one fluid tells of it."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.twophase import Boundary, TimeSection, TwoPhaseCase
from hpc_mcgms.mesh.mesh import SIDES, Mesh
from hpc_mcgms.parallel import freeing, log, quietly
from hpc_mcgms.physics.stokes.core_flood import warn_of_throats
from hpc_mcgms.physics.stokes.fine import FineSolver
from hpc_mcgms.physics.stokes.flow import is_phase_2
from hpc_mcgms.physics.stokes.slabs import SLABS, Rock, Slabs
from hpc_mcgms.workflows import resume
from hpc_mcgms.workflows.two_phase.setup import prepare_flow

PORE_VOLUMES = 1.5
"""Of a flood, unless the case says. Most of what can be displaced has left by then."""


class Sample(NamedTuple):
    """What all floods share.

    Attributes:
        case: The case as it is flooded.
        ends: The names of the inlet and the outlet.
        axis: That of the flow.
        size: Along the flow and across it.
        rock: Along the flow.
        across: The permeability across it.
        wavenumbers: Those of the probes.
        inputs: What the floods depend on.
    """

    case: TwoPhaseCase
    ends: tuple[str, str]
    axis: int
    size: tuple[float, float]
    rock: Rock
    across: float
    wavenumbers: tuple[float, float]
    inputs: resume.Inputs


def heading(mesh: Mesh, inlet: str) -> tuple[int, int]:
    """The axis and the sign of the flow from an inlet. Collective."""
    axis, end = SIDES[2][mesh.side_of(inlet)]
    return axis, 1 - 2 * end


def examine(given: TwoPhaseCase, comm: MPI.Comm, at_once: int) -> Sample:
    """Check a case, of which some floods will run at once, and solve for one fluid. Collective."""
    ends, case = _ends(given), _flooded(given)
    started = case.model_copy(update={"initial": given.initial})
    stokes, _, initial, _ = prepare_flow(started, comm, floods=at_once)
    if comm.allreduce(bool(is_phase_2(initial).any()), op=MPI.LOR):
        raise InputError("A calibration floods a sample that is full of phase 1. Remove initial.")
    axis, sign = heading(stokes.mesh, ends[0])
    if heading(stokes.mesh, ends[1]) != (axis, -sign):
        raise InputError(
            f"A calibration floods straight through the sample, but {ends[0]} and {ends[1]} are "
            "not opposite. Put the inlet and the outlet on opposite sides."
        )
    slabs = Slabs(stokes, axis, sign)
    if not slabs.volumes.all():
        raise InputError(
            f"A calibration cuts the sample into {SLABS} slabs, and some hold no cell. Use a "
            "longer sample, or a finer mesh."
        )
    with freeing(FineSolver(stokes)) as solver:
        single = solver.single()
    if not slabs.flux(single) > 0:
        raise InputError(
            f"One fluid alone does not flow from {ends[0]} to {ends[1]}. Give {ends[0]} a velocity "
            "that points inwards, or the higher pressure."
        )
    warn_of_throats(stokes, single)
    rock, size = slabs.rock(single), (slabs.length, slabs.width)
    across = _across(case, comm, 1 - axis) or rock.permeability
    inputs = resume.mesh_inputs(case, stokes.mesh)
    return Sample(case, ends, axis, size, rock, across, slabs.wavenumbers, inputs)


def _ends(case: TwoPhaseCase) -> tuple[str, str]:
    openings = {name: b.concentration for name, b in case.boundary.items() if b.is_opening}
    inlets = [name for name, c in openings.items() if c is not None and c >= 0.5]
    if len(openings) != 2 or len(inlets) != 1:
        raise InputError(
            "A calibration needs one outlet, and one inlet with concentration = 1. Ganglia are of "
            "phase 1, so make phase 2 the fluid that enters."
        )
    if case.fluids.force is not None:
        raise InputError("A calibration is driven from its ends. Remove fluids.force.")
    return inlets[0], next(name for name in openings if name != inlets[0])


def _flooded(case: TwoPhaseCase) -> TwoPhaseCase:
    """With conservative transport and no weight, which the macroscopic model adds itself."""
    time = case.time.model_dump(include={"cfl", "capillary_steps"})
    kept = {name: getattr(case, name) for name in ("problem", "mesh", "boundary")}
    if case.run.mode == "predict":
        kept |= {"run": {"mode": "predict"}, "coarse": case.coarse, "basis": case.basis}
    return TwoPhaseCase(
        **kept,
        fluids=case.fluids.model_copy(update={"density": None}),
        time=TimeSection(**time, pore_volumes=case.time.pore_volumes or PORE_VOLUMES),
    )


def _across(case: TwoPhaseCase, comm: MPI.Comm, axis: int) -> float | None:
    """The permeability along the other axis, if pores join its sides."""
    sides = {side: Boundary(pressure=1 - end) for side, (a, end) in SIDES[2].items() if a == axis}
    try:
        with quietly():
            stokes = prepare_flow(case.model_copy(update={"boundary": sides}), comm)[0]
    except InputError:
        log.warning("No pores join %s and %s, so the closure is taken as isotropic.", *sides)
        return None
    with freeing(FineSolver(stokes)) as solver:
        permeability = Slabs(stokes, axis, 1).rock(solver.single()).permeability
    return permeability if np.isfinite(permeability) else None
