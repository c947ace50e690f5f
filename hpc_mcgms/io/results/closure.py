"""closure.json: what a calibration found, in a form that people can read and edit."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from mpi4py import MPI
from pydantic import Field, NonNegativeFloat, model_validator

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.closure import Porosity
from hpc_mcgms.io.case.common import Positive, Section
from hpc_mcgms.io.case.loading import validate
from hpc_mcgms.io.readers import limits
from hpc_mcgms.io.readers.text import read_text
from hpc_mcgms.io.results.folder import write_text
from hpc_mcgms.parallel import on_root

FORMAT_VERSION = 1

NAME = "closure.json"

_Share = Annotated[float, Field(ge=0, le=1)]
_Curve = Annotated[list[NonNegativeFloat], Field(min_length=1)]
_PositiveCurve = Annotated[list[Positive], Field(min_length=1)]
_Pair = Annotated[list[Positive], Field(min_length=2, max_length=2)]


class Curves(Section):
    """Each list has values at equally spaced saturations of phase 2 from 0 to 1, or a constant.

    docs/closure.md says what they are.
    """

    mobility_1: _Curve
    mobility_2: _PositiveCurve
    mobility_ganglia: _Curve
    trapped: Annotated[list[_Share], Field(min_length=1)] = [0.0]
    exchange: _Curve = [0.0]
    coupling: _PositiveCurve = [1.0]
    dispersion: _Curve = [0.0]
    capillary_pressure: Annotated[list[float], Field(min_length=1)] = [0.0]
    transfer_length: _PositiveCurve
    brinkman: _Curve = [1.0]
    arrival: Annotated[float, Field(gt=0, lt=1)] = 0.01

    @model_validator(mode="after")
    def _is_physical(self) -> Self:
        if not (self.mobility_1[0] and self.mobility_ganglia[0]):
            raise ValueError("mobility_1 and mobility_ganglia must start above 0")
        if sorted(self.capillary_pressure) != self.capillary_pressure:
            raise ValueError("capillary_pressure must not fall")
        return self


class Validity(Section):
    """The conditions of the floods that were fitted."""

    viscosity: _Pair
    surface_tension: NonNegativeFloat
    contact_angle: float
    speed: _Pair
    saturation: _Share
    pore_volumes: Positive
    axis: Literal["x", "y"]
    size: _Pair


class Closure(Section):
    """The content of a file."""

    porosity: Porosity
    permeability: _Pair
    permeability_scatter: NonNegativeFloat = 0.0
    block: _Pair
    validity: Validity
    multicontinuum: Curves
    classical: Curves
    errors: dict[str, Any] = {}


def write(comm: MPI.Comm, path: Path, closure: Closure) -> None:
    """Publish a closure, with each list on one line. Collective."""

    def text(value: Any, indent: str) -> str:
        if not isinstance(value, dict) or not value:
            return json.dumps(value)
        lines = [f"{indent} {json.dumps(k)}: {text(v, indent + ' ')}" for k, v in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"

    content = {"format_version": FORMAT_VERSION, "kind": "closure"} | closure.model_dump()
    write_text(comm, path, text(content, "") + "\n")


def read(comm: MPI.Comm, path: Path) -> Closure:
    """The closure in a file, or in a calibration's folder. Collective."""

    def content() -> dict[str, Any]:
        file, remedy = path / NAME if path.is_dir() else path, "Give what 'mcgms calibrate' wrote."
        text = read_text(file, limits.CASE_BYTES)
        try:
            data = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"The closure {file} is not JSON: {error}. {remedy}") from None
        if not isinstance(data, dict) or data.pop("kind", None) != "closure":
            raise InputError(f"{file} is no closure. {remedy}")
        if (version := data.pop("format_version", None)) != FORMAT_VERSION:
            raise InputError(
                f"The closure {file} has the format version {version!r}, and this release reads "
                f"{FORMAT_VERSION}. Upgrade hpc_mcgms, or calibrate again."
            )
        return data

    data = on_root(comm, content)
    try:
        return validate(Closure, data)
    except InputError as error:
        raise InputError(f"In the closure {path}: {error}".replace("the case", "it")) from None
