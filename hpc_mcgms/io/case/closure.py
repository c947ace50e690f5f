"""The ``closure`` section of a two-phase case."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeFloat, model_validator

from hpc_mcgms.io.case.common import CasePath, CellValues, Positive, Section, keys_as_text

Porosity = Annotated[float, Field(gt=0, le=1)]
_PAIR = Field(min_length=2, max_length=2)


class ClosureSource(Section):
    """The closure of one medium: a calibrated one, or classical curves."""

    file: CasePath | None = None
    """The `closure.json` that `mcgms calibrate` wrote, or its folder."""
    model: Literal["multicontinuum", "classical"] = "multicontinuum"
    """Which of the file's two fits to use."""
    permeability: Positive | Annotated[list[Positive], _PAIR] | None = None
    """One, or along x and y. Beside a file it replaces the sample's, as if its grains grew."""
    porosity: Porosity | None = None
    """Beside a file it replaces the sample's."""
    corey: Annotated[list[Annotated[float, Field(ge=1, le=10)]], _PAIR] | None = None
    """In place of a file: the exponents of both phases' relative permeabilities."""
    residual: Annotated[float, Field(ge=0, le=0.95)] = 0.0
    """With `corey`, the saturation at which phase 1 stops."""
    capillary_pressure: list[float] = Field(default=[0.0], min_length=1)
    """With `corey`, P₂ − P₁ at equally spaced saturations of phase 2 from 0 to 1."""
    dispersion: NonNegativeFloat = 0.0
    """With `corey`, the dispersion length."""
    brinkman: NonNegativeFloat = 1.0
    """With `corey`, the viscosity of the gradient terms over the fluid's."""
    transfer_length: Positive | None = None
    """With `corey`, the length over which the continua's pressures even out; by default √k."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file is not None and self.corey is not None:
            raise ValueError("give either file or corey")
        if self.corey is not None and None in (self.permeability, self.porosity):
            raise ValueError("corey needs a permeability and a porosity")
        for key in ("residual", "capillary_pressure", "dispersion", "brinkman", "transfer_length"):
            if self.corey is None and getattr(self, key) != ClosureSource.model_fields[key].default:
                raise ValueError(f"{key} has no meaning without corey")
        if sorted(self.capillary_pressure) != self.capillary_pressure:
            raise ValueError("capillary_pressure is P₂ − P₁, so it must rise with phase 2")
        return self

    @property
    def is_given(self) -> bool:
        """Whether it names a closure."""
        return self.file is not None or self.corey is not None


class ClosureSection(ClosureSource):
    """The macroscopic model, and the closure of all blocks that are in no region."""

    gradient: bool = False
    """Keep the velocity's gradient terms: Brinkman, not Darcy."""
    pressure: Literal["single", "continua"] = "single"
    """One pressure in each block, or one for each continuum in it."""
    labels: CellValues | None = None
    """A whole number for each block, by the keys of cell values: a `formula`, or a `file`."""
    regions: Annotated[dict[str, ClosureSource], BeforeValidator(keys_as_text)] = {}
    """By label, another closure, with the keys from `file` to `transfer_length`."""

    @model_validator(mode="after")
    def _labelled(self) -> Self:
        if (self.labels is None) != (not self.regions):
            raise ValueError("give both labels and regions, or neither")
        for label, source in self.regions.items():
            if not label.removeprefix("-").isdecimal():
                raise ValueError(f"a region is named by its label, a whole number, not '{label}'")
            if not source.is_given:
                raise ValueError(f"regions.{label} needs a file, or corey")
        return self
