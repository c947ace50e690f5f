"""The case of Stokes flow of one fluid."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hpc_mcgms.io.case.common import (
    Checkpointed,
    CoarseSection,
    Measurement,
    MeshSection,
    Positive,
    Section,
)

Tolerance = Annotated[float, Field(ge=1e-16, le=1)]


def _alone(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) != 1:
        raise ValueError('give one number, or set problem = "two-phase"')
    return value[0] if isinstance(value, list | tuple) else value


class Fluid(Section):
    """The fluid of ``run``. A permeability does not depend on it."""

    viscosity: Annotated[Positive, BeforeValidator(_alone)] = 1.0
    """μ."""
    force: Annotated[list[float], Field(min_length=2, max_length=3)] | None = None
    """A body force per volume."""


class Boundary(Section):
    """An opening, or a wall of its own kind. On an image it is a side of the box."""

    pressure: float | None = None
    """A given pressure, with flow at right angles if the boundary lies across an axis."""
    velocity: Annotated[list[float | str], Field(min_length=2, max_length=3)] | None = None
    """A given velocity; each component is a number, or a formula in `x`, `y` and `z`."""
    slip_length: Literal[0, "free"] | None = None
    """`"free"` is a plane of symmetry, across an axis. 0 is a wall like any other."""

    @property
    def is_wall(self) -> bool:
        """Whether it is one without slip."""
        return self.slip_length == 0 or (self.velocity is not None and not any(self.velocity))

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        if sum(value is not None for _, value in self) != 1:
            raise ValueError("give exactly one of pressure, velocity and slip_length")
        return self


class Upscale(Measurement):
    """How ``mcgms upscale`` measures."""

    tolerance: Tolerance | None = None
    """The solver's relative error in each permeability: 0.01 for 1 %. By default
    `solver.tolerance`."""
    walls: Literal["no-slip", "free"] = "no-slip"
    """Sealed sides hold the fluid as a sleeve does, or are planes of symmetry."""
    study: bool = True
    """Also find how the permeability changes with the resolution and the sample's size."""

    @model_validator(mode="after")
    def _walls_are_sealed(self) -> Self:
        if self.boundary == "periodic" and self.walls == "free":
            raise ValueError("periodic sides are no walls: remove walls, or boundary")
        return self


class Solver(Section):
    """How far the flow is solved."""

    method: Literal["auto", "multilevel", "multiscale"] = "auto"
    """`"multiscale"` stops at the quick estimate, and gives its error. The others iterate."""
    tolerance: Tolerance | None = None
    """The relative error of the dissipation, which is the square of the velocity's in energy. By
    default it is 10⁻¹⁶ below 125,000 pore voxels, and rises to 10⁻³; for `run`, to 10⁻⁶.
    On a 3D mesh it is at least 10⁻⁸."""


class Output(Checkpointed):
    """What is written besides the summary."""

    fields: bool = True
    """Write the velocity and the pressure, and their picture."""


class StokesCase(Section):
    """-μ Δu + ∇p = f and div u = 0 in the pores, with no slip on their walls."""

    problem: Literal["stokes"]
    """The kind of problem."""
    length_unit: Literal["nm", "um", "mm", "cm", "m"] | None = None
    """That of a mesh whose lengths are plain numbers, for values in mD; metres by default."""
    mesh: MeshSection = Field(default_factory=MeshSection)
    """The pores."""
    fluids: Fluid = Field(default_factory=Fluid)
    """The fluid."""
    boundary: dict[str, Boundary] = {}
    """For `run`, conditions by name. With none and no force, the pressure falls by 1 along x."""
    coarse: CoarseSection = Field(default_factory=CoarseSection)
    """The blocks of `upscale`. By default an image is halved along each axis of 64 voxels or
    more, and a mesh is one block."""
    upscale: Upscale = Field(default_factory=Upscale)
    """How the permeability is measured."""
    solver: Solver = Field(default_factory=Solver)
    """The method."""
    output: Output = Field(default_factory=Output)
    """What is written."""

    @model_validator(mode="before")
    @classmethod
    def _one_unit(cls, table: Any) -> Any:
        mesh = table.get("mesh") if isinstance(table, dict) else None
        if isinstance(mesh, dict) and table.get("length_unit") not in (None, "m"):
            for key in ("pixel_size", "depth"):
                if str(mesh.get(key)).rstrip("']) ").endswith(("m", "ft")):
                    raise ValueError(f"mesh.{key} has a unit of its own, so remove length_unit")
        return table

    @model_validator(mode="after")
    def _tell_the_mesh(self) -> "StokesCase":
        if self.length_unit is not None:
            self.mesh.note_length_unit()
        return self
