"""The floods of a calibration: from either end of the sample, and from a quarter of the way in."""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.twophase import Boundary
from hpc_mcgms.parallel import Timers, freeing, quietly
from hpc_mcgms.physics.stokes.slabs import MARGIN, PROBES, SLABS, Slabs
from hpc_mcgms.workflows.calibration.records import Record
from hpc_mcgms.workflows.calibration.sample import Sample, heading
from hpc_mcgms.workflows.two_phase.flood import Flood
from hpc_mcgms.workflows.two_phase.headway import flood_steps
from hpc_mcgms.workflows.two_phase.schedule import Clock
from hpc_mcgms.workflows.two_phase.setup import prepare_flow

LEAST = 0.1
"""The fewest pore volumes of a flood."""

STATES = 8
"""Of each flood that are probed. Each costs as much as five steps."""


class Plan(NamedTuple):
    """A flood: whether it runs against the case's, and the slab at which its front starts."""

    name: str
    reverse: bool
    start: int


PLANS = (
    Plan("forward", False, 0),
    Plan("backward", True, 0),
    Plan("forward-late", False, SLABS // 4),
    Plan("backward-late", True, SLABS // 4),
)
"""A front that starts further in makes other fingers. The last flood is held out of the fit."""


def _turned(boundary: Boundary) -> Boundary:
    """The same condition at the opposite end."""

    def negated(vector: list[Any] | None) -> list[Any] | None:
        return vector and [f"-({v})" if isinstance(v, str) else -v for v in vector]

    return boundary.model_copy(
        update={"velocity": negated(boundary.velocity), "traction": negated(boundary.traction)}
    )


def flood(sample: Sample, comm: MPI.Comm, plan: Plan) -> Record:
    """Run one flood. Collective."""
    case, ends = sample.case, sample.ends
    if plan.reverse:
        swapped = {a: _turned(case.boundary[b]) for a, b in (ends, ends[::-1])}
        case = case.model_copy(update={"boundary": case.boundary | swapped})
    with quietly():
        stokes, grid, *_ = prepare_flow(case, comm)
    slabs = Slabs(stokes, *heading(stokes.mesh, ends[plan.reverse]))
    rest = slice(plan.start, None)
    share = slabs.volumes[rest].sum() / slabs.volumes.sum()
    end = share * (case.time.pore_volumes or 0.0)
    case = case.model_copy(update={"time": case.time.model_copy(update={"pore_volumes": end})})
    filled, clock = {"concentration": (slabs.index < plan.start).astype(float)}, Clock()
    probes: list[np.ndarray] = []
    rows, amounts = [], []
    with freeing(Flood(case, stokes, grid, Timers(), clock, filled)) as run:
        stepper = run.stepper
        resistances = slabs.resistances(stepper.single)
        for _ in flood_steps(case, clock, None, f"steps of the {plan.name} flood"):
            run.solve()
            inflow, drop = stepper.gauge.throughput(stepper.outflows(run.flow), run.flow)
            continua = slabs.continua(stepper.shares, run.window.give(run.tracker.ganglia.isolated))
            rows.append([clock.injected / share, inflow, drop])
            amounts.append(slabs.amounts(continua))
            last = run.schedule.finished()
            if last or clock.injected > end * ((len(probes) + 2) / (STATES + 1)) ** 2:
                probes.append(slabs.probe(continua, run.viscosity, run.flow))
            if last:
                break
            stepper.advance(run.flow, inflow)
    injected, inflows, drops = np.transpose(rows)
    if injected[-1] < LEAST:
        raise InputError(
            f"Only {injected[-1]:.2g} pore volumes entered in the {plan.name} flood, too few for a "
            "fit. Raise time.pore_volumes or, if capillarity holds the front, the inlet's pressure."
        )
    inner = np.array(probes)[..., max(plan.start, MARGIN) : -MARGIN]
    return Record(
        slabs.volumes[rest],
        resistances[rest],
        np.maximum.accumulate(injected),
        (np.array(amounts) / slabs.volumes).transpose(0, 2, 1)[:, rest],
        inflows,
        drops - inflows * case.fluids.viscosity[1] * resistances[: plan.start].sum(),
        (clock.breakthrough_pore_volumes or np.nan) / share,
        dict(zip(PROBES, inner.transpose(1, 0, 2), strict=True)),
    )
