"""The case of an elliptic problem, steady or time-dependent."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from hpc_mcgms import registry
from hpc_mcgms.io.case.choices import registered
from hpc_mcgms.io.case.common import (
    CasePath,
    CellValues,
    Checkpointed,
    CoarseSection,
    Measurement,
    MeshSection,
    Positive,
    Section,
)


class PointSource(Section):
    """A well: ``rate`` enters at the point ``at``; in time, from ``start`` until ``stop``."""

    at: list[float]
    """The point, with a coordinate for each axis."""
    rate: float = 1.0
    """What enters there; negative for a producer."""
    start: float | None = None
    """When it opens, in a time-dependent case."""
    stop: float | None = None
    """When it closes."""


class Source(CellValues):
    """The right-hand side f, and point sources."""

    points: list[PointSource] = []
    """Wells, as a list of tables such as ``{ at = [0.5, 0.5], rate = 1.0 }``."""


class Boundary(Section):
    """The value of u, or the flux kappa du/dn into the domain: a number or a formula."""

    dirichlet: float | str | None = None
    """u, as a number or a formula."""
    flux: float | str | None = None
    """κ ∂u/∂n, which is positive for flow into the domain. Boundaries that are not named have 0."""

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        if (self.dirichlet is None) == (self.flux is None):
            raise ValueError("give either dirichlet or flux")
        return self


class Continua(Section):
    """How cells are given to continua, of which there are ``most`` at most."""

    by: Literal["regions", "threshold", "components", "spectral"] | None = None
    """How they are found; by default, from regions or from the levels of κ."""
    threshold: Positive | list[Positive] | None = None
    """The values of κ that part them; by default found from its histogram."""
    most: Annotated[int, Field(ge=2)] = 32
    """Beyond this many, the smallest share one continuum."""


class Basis(Section):
    """The coarse space."""

    kind: Annotated[str, registered(registry.DIFFUSION_FAMILIES)] = "local"
    """The family of functions: ``"local"``, ``"oversampled"``, ``"global"`` or ``"nonlocal"``."""
    layers: NonNegativeInt | None = None
    """Blocks around a local problem: by default 1 for ``"oversampled"``, 4 for ``"nonlocal"``."""
    enrich: bool = True
    """Add functions until the tolerance is met. Without, the space is the paper's."""
    tolerance: Annotated[float, Field(ge=1e-6, lt=1)] = 0.02
    """The relative energy error to aim for."""
    solver: Literal["auto", "condensation", "krylov"] = "auto"
    """How the constrained local problems are solved; ``"auto"`` chooses by their size."""
    subdomains: Annotated[str, registered(registry.SUBDOMAINS)] | None = None
    """How blocks are solved: ``"direct"``, ``"sparse"`` or ``"iterative"``; by default, by size."""
    coarse_solver: Literal["auto", "direct", "iterative"] = "auto"
    """Factors, or CG with multilevel Schwarz; ``"auto"`` chooses by size and number of ranks."""
    file: CasePath | None = None
    """A stored basis. It brings its continua, and the defaults of ``coarse`` and ``basis``."""

    @model_validator(mode="after")
    def _condensable(self) -> Self:
        if self.solver == "condensation" and self.wanted_subdomains != "direct":
            raise ValueError('solver = "condensation" needs subdomains = "direct"')
        return self

    @property
    def wanted_subdomains(self) -> str | None:
        """The kind of subdomain that the case asks for, if any."""
        return self.subdomains or ("direct" if self.solver == "condensation" else None)


class Solver(Section):
    """The method of ``mcgms run``. Both stop at ``basis.tolerance``."""

    method: Literal["auto", "basis", "multilevel"] = "auto"
    """``"auto"`` is multilevel beyond 300,000 cells in 2D and 40,000 in 3D, unless the case needs
    the basis: for time steps, the macroscopic model, or any ``basis`` key but the tolerance."""


class Macroscopic(Section):
    """The macroscopic model: a block's N and M are found with ``layers`` of blocks around it."""

    layers: NonNegativeInt | None = None
    """Blocks around each block in its cell problems: by default 2 in 2D, and 1 in 3D."""


class Reference(Section):
    """The fine solve. ``multiscale`` is CG with the coarse space as its preconditioner."""

    solver: Literal["auto", "direct", "amg", "multiscale"] = "auto"
    """MUMPS, CG with GAMG, or CG with our coarse space. ``"auto"`` is MUMPS up to 4,000,000
    unknowns in 2D and 300,000 in 3D, and then GAMG."""


class Time(Section):
    """Equal steps from 0 to ``end``, of which ``outputs`` are written as fields."""

    end: Positive
    """The end time. It makes the problem time-dependent."""
    steps: PositiveInt = 100
    """The number of equal steps."""
    outputs: PositiveInt = 10
    """How many of them are written."""


class Output(Checkpointed):
    """What is computed and written besides the summary."""

    reference: bool = False
    """Also solve the fine problem, and report the true errors."""
    fields: bool = True
    """Write fields and pictures."""
    macroscopic: bool = False
    """Compute and solve the macroscopic model."""
    bounds: bool | None = None
    """Also solve the other discretisation, and report how far apart they are. By default, for a
    steady run on cell data, and for ``upscale`` unless the case names a discretisation."""


class Upscale(Measurement):
    """How ``mcgms upscale`` measures."""

    tolerance: Annotated[float, Field(ge=1e-6, le=1)] | None = None
    """Cut the cells until the upper bound is within this share of the lower: 0.05 for 5 %."""
    most_cells: PositiveInt = 4_000_000
    """Cutting stops before it makes more cells than this. Each takes up to a kilobyte."""


class Query(Section):
    """Sources and boundary values. A query's tables replace the case's."""

    name: str | None = None
    """Its name in the results."""
    source: Source | None = None
    """A table like the case's."""
    boundary: dict[str, Boundary] | None = None
    """A table like the case's, with the same Dirichlet boundaries."""


class Queries(Section):
    """A file of queries."""

    query: Annotated[list[Query], Field(min_length=1)]
    """A ``[[query]]`` table for each."""


class EllipticCase(Section):
    """storage du/dt - div(kappa grad u) = f, without the first term unless ``time`` is given."""

    problem: Literal["elliptic"] = "elliptic"
    """The kind of problem."""
    discretisation: Literal["elements", "volumes"] | None = None
    """``"elements"`` are continuous, and ``"volumes"`` cell-centred and conservative. By default
    elements, and volumes on a reservoir grid that is no plain box. There ``upscale`` takes mimetic
    differences, and ``"volumes"`` gives a simulator's two-point fluxes."""
    mesh: MeshSection = Field(default_factory=MeshSection)
    """The domain and its cells."""
    coefficient: CellValues = Field(default_factory=CellValues)
    """κ, a scalar or a diagonal tensor."""
    source: Source = Field(default_factory=Source)
    """f, and wells."""
    boundary: dict[str, Boundary] = {}
    """A condition for each named boundary."""
    coarse: CoarseSection = Field(default_factory=CoarseSection)
    """The coarse grid."""
    continua: Continua = Field(default_factory=Continua)
    """How cells are given to continua."""
    basis: Basis = Field(default_factory=Basis)
    """The coarse space."""
    solver: Solver = Field(default_factory=Solver)
    """The method."""
    macroscopic: Macroscopic = Field(default_factory=Macroscopic)
    """The macroscopic model."""
    reference: Reference = Field(default_factory=Reference)
    """The fine solve."""
    output: Output = Field(default_factory=Output)
    """What is computed and written."""
    upscale: Upscale | None = None
    """How the effective permeability is measured."""
    time: Time | None = None
    """The time steps, if there are any."""
    storage: CellValues | None = None
    """The coefficient of ∂u/∂t; 1 by default."""
    initial: CellValues | None = None
    """u at time 0; 0 by default."""

    def need_of_basis(self) -> str | None:
        """A key that only the basis can serve, if the case has one."""
        needs = {f"basis.{key}": key != "tolerance" for key in sorted(self.basis.model_fields_set)}
        needs |= {"time": self.time is not None, "output.macroscopic": self.output.macroscopic}
        needs["reference.solver"] = self.reference.solver == "multiscale"
        return next((key for key, is_set in needs.items() if is_set), None)

    @model_validator(mode="after")
    def _method_fits(self) -> Self:
        # Keys at their defaults ask for nothing, as in the case that a summary holds.
        basis = Basis(**self.basis.model_dump(exclude_defaults=True))
        key = self.model_copy(update={"basis": basis}).need_of_basis()
        if self.solver.method == "multilevel" and key:
            raise ValueError(f'{key} needs the basis: remove it, or solver.method = "multilevel"')
        return self

    @model_validator(mode="after")
    def _has_no_depth(self) -> Self:
        if self.mesh.depth is not None:
            raise ValueError("mesh.depth is for Stokes and two-phase flow: remove it")
        return self

    @model_validator(mode="after")
    def _time_is_given(self) -> Self:
        if self.time is None and (self.storage or self.initial):
            raise ValueError("storage and initial belong to a time-dependent case: add time.end")
        if self.time is None and any((p.start, p.stop) != (None, None) for p in self.source.points):
            raise ValueError(
                "a well's start and stop belong to a time-dependent case: add time.end"
            )
        if self.time is not None and self.output.macroscopic:
            raise ValueError(
                "output.macroscopic is for a steady case: remove it, or the time table"
            )
        if self.time is not None and self.output.bounds:
            raise ValueError("output.bounds is for a steady case: remove it, or the time table")
        return self
