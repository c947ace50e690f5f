"""Sections that both problems' cases have."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PositiveInt, ValidationInfo


def _beside_case(path: Path, info: ValidationInfo) -> Path:
    return ((info.context or {}).get("folder", Path()) / path.expanduser()).absolute()


CasePath = Annotated[Path, AfterValidator(_beside_case)]
"""A path, relative to the case file."""

Positive = Annotated[float, Field(gt=0)]


class Section(BaseModel):
    """A table of the case file. Unknown keys and numbers that are not finite are refused."""

    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, defer_build=True, arbitrary_types_allowed=True
    )


class MeshSection(Section):
    """A mesh file, a segmented image, or a box."""

    file: CasePath | None = None
    size: list[Positive] | None = None
    cells: list[PositiveInt] | None = None
    refine: PositiveInt = 1
    parameters: dict[str, float] = {}


class CellValues(Section):
    """A value for each cell: a constant, by region, a formula, a file or an array."""

    value: float | list[float] | None = None
    regions: dict[str, float | list[float]] | None = None
    formula: str | None = None
    file: CasePath | None = None
    column: int | list[int] | None = None
    keyword: str | list[str] | None = None
    array: Any = Field(None, exclude=True)


class CoarseSection(Section):
    """The coarse grid."""

    blocks: list[PositiveInt] | None = None
