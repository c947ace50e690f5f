"""The case of a two-phase flow problem."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, model_validator

from hpc_mcgms import registry
from hpc_mcgms.io.case.choices import registered
from hpc_mcgms.io.case.closure import ClosureSection
from hpc_mcgms.io.case.common import (
    CasePath,
    CellValues,
    CoarseSection,
    MeshSection,
    Positive,
    Section,
)
from hpc_mcgms.io.case.velocity_basis import BasisSection

Vector = Annotated[list[float | str], Field(min_length=2, max_length=2)]
"""Two components, each a number or a formula in x and y."""

Interval = Annotated[list[float], Field(min_length=2, max_length=2)]
Angle = Annotated[float, Field(ge=0, le=180)]
Pair = Annotated[list[Positive], Field(min_length=2, max_length=2)]
SlipLength = NonNegativeFloat | Literal["free"]


def as_length(slip: SlipLength) -> float:
    """A slip length as a number."""
    return float("inf") if slip == "free" else float(slip)


class Fluids(Section):
    """Phase 1 is where the concentration is below one half, and phase 2 is the rest."""

    viscosity: Pair
    """Of phase 1 and of phase 2."""
    slip_length: SlipLength = 0.0
    """Navier slip on walls, with the friction μ / length; `"free"` has no friction."""
    force: Vector | None = None
    """A body force per volume."""
    surface_tension: NonNegativeFloat = 0.0
    """σ, between the phases."""
    contact_angle: Angle = 90.0
    """In degrees, measured through phase 2: below 90, phase 2 wets the walls."""
    density: Annotated[list[NonNegativeFloat], Field(min_length=2, max_length=2)] | None = None
    """Of phase 1 and of phase 2, for their weight. Pressures then include it."""
    gravity: Interval = [0.0, -9.81]
    """Its acceleration along x and y, which acts on a `density`."""

    @property
    def has_forces(self) -> bool:
        """Whether the phases differ in more than their viscosity."""
        return self.surface_tension > 0 or self.density is not None


class Boundary(Section):
    """An opening with a velocity, a traction or a pressure, or a wall of its own kind."""

    velocity: Vector | None = None
    """A given velocity; `[0, 0]` is a wall without slip.

    If all openings have one, the outflow is scaled to the inflow.
    """
    traction: Vector | None = None
    """A given σn."""
    pressure: float | None = None
    """A given normal stress, with flow at right angles to the boundary."""
    slip_length: SlipLength | None = None
    """Makes it a wall with its own slip; `"free"` is a plane of symmetry."""
    concentration: Annotated[float, Field(ge=0, le=1)] | None = None
    """The c of the cells along an inlet; by default as inside."""
    contact_angle: Angle | None = None
    """Makes it a wall with its own contact angle. A plane of symmetry has 90 by default."""

    @property
    def is_opening(self) -> bool:
        """Whether fluid may pass it."""
        return self.velocity not in (None, [0, 0]) or (self.traction, self.pressure) != (None, None)

    def wetting(self, default: float) -> float:
        """Its contact angle, given that of other walls."""
        if self.contact_angle is not None:
            return self.contact_angle
        return 90.0 if self.slip_length == "free" else default

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        given = [self.velocity, self.traction, self.pressure, self.slip_length]
        count, is_wall = sum(value is not None for value in given), self.slip_length is not None
        if count > 1 or (count == 0 and self.contact_angle is None):
            raise ValueError("give exactly one of velocity, traction, pressure and slip_length")
        if (is_wall or count == 0) and self.concentration is not None:
            raise ValueError("nothing enters through a wall, so remove its concentration")
        if self.contact_angle is not None and count and not (is_wall or self.velocity == [0, 0]):
            raise ValueError("an opening has no contact_angle, so remove it")
        return self


class RunSection(Section):
    """What to run, and how often to save its state."""

    mode: Literal["fine", "study", "predict", "macroscopic"] = "fine"
    """The fine flow; the paper's model beside it; the multiscale flow alone; or a `closure`."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """The seed of the particles."""
    fine_run: CasePath | None = None
    """For a study, the output folder of a stored fine run, which is then not solved again."""
    first_step: NonNegativeInt = 0
    """The step of that run to start from."""
    checkpoint_steps: NonNegativeInt = 200
    """The steps between checkpoints. With 0, only a signal writes one."""


class TargetSection(Section):
    """The part of the domain that a study upscales."""

    x: Interval | None = None
    """The target domain, by cell centroid; by default all.

    A prediction ignores it.
    """
    average_x: Interval | None = None
    """The blocks of the average concentration; by default the target's last two thirds."""

    @model_validator(mode="after")
    def _ascending(self) -> Self:
        if any(ends is not None and ends[0] >= ends[1] for ends in (self.x, self.average_x)):
            raise ValueError("give each interval as [left, right], with left below right")
        return self


class TimeSection(Section):
    """The step size, and when the main stage starts and stops."""

    steps: PositiveInt | None = None
    """Stop after this many states of the main stage, the first included."""
    cfl: Annotated[float, Field(gt=0, le=4)] = 0.5
    """Δt is this times the least cell diameter, over the greatest speed."""
    capillary_steps: Annotated[float, Field(gt=0, le=1e4)] = 30.0
    """With surface tension, Δt is at most this multiple of the explicit limit μ h / σ."""
    start_at_front: float | None = None
    """The main stage starts once phase 2 has reached this x; by default at once."""
    start_delay: NonNegativeInt = 10
    """The steps from then until the main stage."""
    end: Positive | None = None
    """Stop at this time, counted from the initial state."""
    pore_volumes: Positive | None = None
    """Stop once this many pore volumes have entered since the initial state."""
    stop_at_breakthrough: bool = False
    """Stop when the entering phase is in a cell at the outlet."""

    @model_validator(mode="after")
    def _stops(self) -> Self:
        if not (self.steps or self.end or self.pore_volumes or self.stop_at_breakthrough):
            raise ValueError("say when to stop: steps, end, pore_volumes or stop_at_breakthrough")
        return self


class TransportSection(Section):
    """How the phases are carried."""

    method: Annotated[str, registered(registry.TRANSPORTS)] | None = None
    """`"conservative"`, or the paper's `"particles"`.

    By default the latter in a study, in a run that is stored for one, in a case that sets
    `particles` or `run.seed`, and from a checkpoint that has them.
    """


class ParticlesSection(Section):
    """The particles that carry the concentration."""

    per_cell: Annotated[int, Field(ge=4, le=1000)] = 25
    """Their number in a cell at the start, and at inlets."""


class GangliaSection(Section):
    """Which islands of phase 1 are ganglia."""

    domain: Literal["target", "whole"] = "target"
    """Where they are sought. In the whole domain, an island may cross an end of the target."""
    min_length: NonNegativeFloat | None = None
    """An island that is longer along x is a ganglion; by default the length of two blocks."""
    weight: NonNegativeFloat = 0.25
    """How strongly a small island prefers a ganglion at its own height."""


class OutputSection(Section):
    """What is written besides the summary and the tables."""

    fields: bool = True
    """Write fields and pictures."""
    every: PositiveInt = 25
    """The steps between fields, and between frames."""
    reference: bool = False
    """In a prediction, solve the last flow on the fine mesh too, and report the true error."""
    fine_run: bool | None = None
    """Store the fine run, as a study does by default.

    It takes about 25 bytes for each cell and step of the main stage.
    """


class TwoPhaseCase(Section):
    """Stokes flow of two fluids, and transport of their concentration."""

    problem: Literal["two-phase"]
    """Selects this problem."""
    mesh: MeshSection = Field(default_factory=MeshSection)
    fluids: Fluids
    initial: CellValues = Field(default_factory=lambda: CellValues(value=0.0))
    """The initial concentration c, between 0 and 1; by default 0."""
    initial_saturation: CellValues | None = None
    """In a macroscopic run, phase 2's share of each block's pores, in place of `initial`."""
    boundary: dict[str, Boundary]
    """By name, an opening or a wall with its own slip. What is not named is a wall.

    Each has exactly one of `velocity`, `traction`, `pressure` and `slip_length`, or only a
    `contact_angle`.
    """
    run: RunSection = Field(default_factory=RunSection)
    target: TargetSection = Field(default_factory=TargetSection)
    coarse: CoarseSection = Field(default_factory=CoarseSection)
    """The blocks along x and y, over the target; by default `[8, 1]`.

    In a prediction the default is blocks of 320 cells, or of 2 √cells if that is more. In a
    macroscopic run it is the closure's own blocks, or larger ones if there would be over 100,000.
    """
    closure: ClosureSection = Field(default_factory=ClosureSection)
    basis: BasisSection = Field(default_factory=BasisSection)
    time: TimeSection
    """The step size, and when the main stage starts and stops.

    It needs a rule to stop by. Of several, the first that is met wins.
    """
    transport: TransportSection = Field(default_factory=TransportSection)
    particles: ParticlesSection = Field(default_factory=ParticlesSection)
    ganglia: GangliaSection = Field(default_factory=GangliaSection)
    output: OutputSection = Field(default_factory=OutputSection)

    @property
    def transport_method(self) -> str:
        """That of a new run."""
        asked = "particles" in self.model_fields_set or "seed" in self.run.model_fields_set
        papers = (
            self.run.mode == "study"
            or self.output.fine_run
            or (asked and not self.fluids.has_forces)
        )
        return self.transport.method or ("particles" if papers else "conservative")

    @model_validator(mode="after")
    def _forces_need_an_interface(self) -> Self:
        is_study = self.run.mode == "study" or self.output.fine_run
        if is_study and (self.fluids.has_forces or self.transport_method != "particles"):
            raise ValueError(
                "a study is the paper's model, with particles and without surface_tension or "
                'density: remove those keys, or use run.mode = "fine" or "predict"'
            )
        if self.fluids.has_forces and self.transport_method == "particles":
            raise ValueError('surface_tension and density need transport.method = "conservative"')
        return self

    @model_validator(mode="after")
    def _study_keys(self) -> Self:
        if self.run.fine_run is not None and self.run.mode != "study":
            raise ValueError('run.fine_run needs run.mode = "study"')
        if self.run.first_step and self.run.fine_run is None:
            raise ValueError("run.first_step needs a stored run.fine_run")
        is_fine = self.run.mode in ("fine", "study") and not self.run.fine_run
        if self.output.fine_run and not is_fine:
            raise ValueError("output.fine_run needs a run that solves the fine flow")
        return self

    @model_validator(mode="after")
    def _macroscopic_keys(self) -> Self:
        if self.run.mode != "macroscopic":
            if self.initial_saturation is not None:
                raise ValueError('initial_saturation needs run.mode = "macroscopic"')
        elif not (self.closure.is_given or self.closure.regions):
            raise ValueError(
                "a macroscopic run needs closure.file, which 'mcgms calibrate' writes, or "
                "closure.corey with a permeability and a porosity"
            )
        return self
