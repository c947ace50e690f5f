"""Sections that several problems' cases have."""

import os
import re
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args, get_origin
from unicodedata import normalize

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PositiveInt,
    PrivateAttr,
    ValidationInfo,
    model_validator,
)

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.crop import as_text


def _beside_case(path: Path, info: ValidationInfo) -> Path:
    if re.search(r"[\0-\x1f]", str(path)):
        raise ValueError("write the path with forward slashes; a backslash is an escape in TOML")
    folder = (info.context or {}).get("folder", Path())
    # Windows writes backslashes, and macOS writes accents as separate characters.
    typed = os.path.expanduser(path)
    spellings = [typed, *(normalize(form, typed.replace("\\", "/")) for form in ("NFC", "NFD"))]
    return (folder / next((s for s in spellings if os.path.exists(folder / s)), typed)).absolute()


CasePath = Annotated[Path, AfterValidator(_beside_case)]
"""A path, relative to the case file."""

Positive = Annotated[float, Field(gt=0)]


class Section(BaseModel):
    """A table of the case file. Unknown keys and numbers that are not finite are refused."""

    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, defer_build=True, arbitrary_types_allowed=True
    )

    @model_validator(mode="before")
    @classmethod
    def _as_people_write(cls, table: Any) -> Any:
        """Take keys and the words of a choice in any letter case, and a boolean for no number."""
        if not isinstance(table, Mapping):
            return table
        known, result = _keys_of(cls), {}
        for given, value in table.items():
            key, kinds = known.get(str(given).lower(), (str(given), []))
            if key in result:
                raise ValueError(f"{key} is given twice, in different letter case")
            if isinstance(value, str) and value.strip().lower() in kinds:
                value = value.strip().lower()
            elif isinstance(value, bool) and bool not in kinds and {float, int} & set(kinds):
                raise ValueError(f"{key} needs a number, not {str(value).lower()}")
            result[key] = value
        return result


@cache
def _keys_of(section: type[BaseModel]) -> dict[str, tuple[str, list[Any]]]:
    """By its lower case, each key with its ``_alternatives``."""
    fields = section.model_fields.items()
    return {name.lower(): (name, _alternatives(field.annotation)) for name, field in fields}


def _alternatives(annotation: Any) -> list[Any]:
    """The plain types and literal values that an annotation is made of."""
    inner = get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]
    return [leaf for part in inner for leaf in _alternatives(part)] or [annotation]


_AXES = Field(min_length=2, max_length=3)

METRES = {"nm": 1e-9, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0}
METRES |= {"km": 1e3, "ft": 0.3048}
"""The length of each unit."""


def _in_metres(length: Any) -> Any:
    if isinstance(length, list | tuple):
        return [_in_metres(entry) for entry in length]
    if not isinstance(length, str):
        return length
    parts = re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*(\S*)\s*", length)
    if parts is None or (parts[2] and parts[2] not in METRES):
        raise ValueError(
            'give a number, or a length such as "2.5 um" in nm, um, mm, cm, m, km or ft'
        )
    return float(parts[1]) * METRES.get(parts[2], 1.0)


def _number_type(name: str) -> str:
    if not re.fullmatch(r"u?int(8|16|32|64)|float(32|64)|[<>]?([ui][1248]|f[48])", name):
        raise ValueError('give a type such as "uint8", "float32" or, for big-endian, ">u2"')
    return name


def _axes_in_order(order: str) -> str:
    letters = re.sub(r"[\s,]", "", order.lower())
    if "".join(sorted(letters)) not in ("xy", "xyz"):
        raise ValueError('name the axes from the slowest to the fastest, as in "zyx" or "xyz"')
    return letters


def keys_as_text(table: Any) -> Any:
    """A table whose keys may be numbers, with those as text."""
    return {str(key): table[key] for key in table} if isinstance(table, Mapping) else table


class ArrayKeys(Section):
    """Where an array is, and which part of it is meant."""

    file: CasePath | None = None
    """The file, or a folder of slices, relative to the case file."""
    array: Any = Field(default=None, exclude=True)
    """From Python, an array in place of `file`; the same on all ranks."""
    column: int | str | list[int | str] | None = None
    """A table's column, a band or a component, by name or from 0; a list gives a diagonal."""
    keyword: str | list[str] | None = None
    """The name of an array in the file; or GRDECL keywords, one or one for each axis."""
    order: Annotated[str, AfterValidator(_axes_in_order)] | None = None
    """The file's axes, slowest first: `"zyx"` by default, and `"xyz"` if z runs fastest."""
    layer: int | None = None
    """One layer of a 3D field, counted from 1 in the file's order."""
    dtype: Annotated[str, AfterValidator(_number_type)] | None = None
    """The type of raw voxels, such as `"float32"` or the big-endian `">u2"`; bytes by default."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for a table that leaves it open."""
    layout: Literal["spe10"] | None = None
    """`"spe10"` for a table with all of kx, then ky, then kz, and layers from the top."""
    threshold: float | Literal["auto"] | None = None
    """The grey level at which a scan's bright phase starts, or `"auto"` for Otsu's."""

    @model_validator(mode="after")
    def _one_array(self) -> Self:
        if self.file is not None and self.array is not None:
            raise ValueError("give either file or array")
        if self.layer is not None and self.layer < 1:
            raise ValueError("layer counts from 1")
        if self.file is None and self.array is None:
            for key in ArrayKeys.model_fields:
                if getattr(self, key) is not None:
                    raise ValueError(f"{key} has no meaning without a file")
        return self


class MeshSection(ArrayKeys):
    """A mesh file, a segmented image, or a box."""

    size: Annotated[list[Positive], _AXES] | None = None
    """The lengths of a box or an image, from the origin; by default the file's own."""
    cells: Annotated[list[PositiveInt], _AXES] | None = None
    """The cells along x, y(, z); by default the file's shape."""
    refine: PositiveInt = 1
    """Cuts each cell of a box or an image into this many along every axis."""
    parameters: dict[str, float] = {}
    """Numbers for a `.geo` file, in place of those that it declares."""
    pore: int | str | list[int | str] | None = None
    """The value or colour, or a list of them, of the pixels that make the domain."""
    outside: int | float | str | list[int | str] | None = None
    """The value or colour, or a list of them, around a core; in a grey scan, the level at which
    the air ends."""
    crop: Annotated[str | None, BeforeValidator(as_text)] = None
    """The voxels to keep, as Python's slices of the file: `"0:100,0:100,50:150"` along x, y and z,
    `"z=50:150"`, or a list of `[start, stop]`."""
    checks: bool = True
    """Whether to check a scan for a wrong shape, padded ends, and air or grains taken for pore."""
    pixel_size: Annotated[Positive | list[Positive] | None, BeforeValidator(_in_metres)] = None
    """In place of `size`: a pixel's length, or one for each axis, such as `"2.5 um"`."""
    depth: Annotated[Positive | None, BeforeValidator(_in_metres)] = None
    """Stokes flow: the etch depth of a micromodel, whose top and bottom drag and are wetted."""
    tags: list[CasePath] = []
    """Further XDMF files with tags of facets or cells."""

    _keys_in_3d: dict[int, str] = PrivateAttr(default_factory=dict)
    _in_metres: bool = PrivateAttr(default=False)
    _has_length_unit: bool = PrivateAttr(default=False)

    @model_validator(mode="wrap")
    @classmethod
    def _note_unit(cls, table: Any, validate: Callable[[Any], Self]) -> Self:
        section = validate(table)
        if isinstance(table, Mapping):
            given = {str(key).lower(): value for key, value in table.items()}.get("pixel_size")
            lengths = given if isinstance(given, list | tuple) else [given]
            section._in_metres = any(
                isinstance(length, str) and length.strip().endswith(tuple(METRES))
                for length in lengths
            )
        return section

    @property
    def in_metres(self) -> bool:
        """Whether ``pixel_size`` was given with a unit, so that the mesh's lengths are metres."""
        return self._in_metres

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if self.size is not None and self.pixel_size is not None:
            raise ValueError("give either size or pixel_size")
        return self

    def key_in_3d(self, axis: int) -> str | None:
        """A key of the case that keeps an image in 3D if it is one voxel thick along an axis."""
        return self._keys_in_3d.get(axis)

    def keep_3d(self, keys: dict[int, str]) -> None:
        """Set ``key_in_3d`` by axis."""
        self._keys_in_3d = keys

    @property
    def has_length_unit(self) -> bool:
        """Whether the case names the unit of lengths that are plain numbers."""
        return self._has_length_unit

    def note_length_unit(self) -> None:
        """Set ``has_length_unit``."""
        self._has_length_unit = True

    def refuse(self, what: str, *keys: str) -> None:
        """Raise an ``InputError`` if one of these keys is set, which ``what`` has no use for."""
        for key in keys:
            if getattr(self, key) != MeshSection.model_fields[key].default:
                raise InputError(f"mesh.{key} has no meaning for {what}. Remove it.")


class CellValues(ArrayKeys):
    """A value for each cell: a constant, by region, a formula, a file or an array.

    With a file or an array, ``regions`` translates its labels. With ``regions``, ``value`` is for
    the cells that they leave.
    """

    value: float | list[float] | None = None
    """A constant, or a list for a diagonal tensor; beside `regions`, for the cells they leave."""
    regions: Annotated[dict[str, float | list[float]] | None, BeforeValidator(keys_as_text)] = None
    """A value or a list by the name or number of a region, or by a label or colour of `file`."""
    formula: str | None = None
    """Arithmetic in `x`, `y` and `z`, taken at each cell's centroid."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        ways = ("value", "regions", "formula", "file", "array")
        given = [key for key in ways if getattr(self, key) is not None]
        if len(given) > 1 and (self.regions is None or self.formula is not None):
            raise ValueError(f"give only one of {' and '.join(given)}")
        if self.regions == {}:
            raise ValueError("regions is empty; name at least one")
        return self


class CoarseSection(Section):
    """The coarse grid."""

    blocks: list[PositiveInt] | None = None
    """The coarse blocks along x, y(, z); by default chosen by the size of the mesh."""


class Measurement(Section):
    """What the ``upscale`` tables of all problems have."""

    boundary: Literal["sealed", "periodic"] = "sealed"
    """``"sealed"`` holds the pressure on two faces and closes the rest; ``"periodic"`` repeats the
    sample."""
    axes: Annotated[list[Literal["x", "y", "z"]], Field(min_length=1)] | None = None
    """The directions of flow; all by default."""
    sample: Literal["box", "round"] | None = None
    """``"round"`` is a cylinder or a disc, whose corners are not solid; by default, as found.
    ``"box"`` also counts what lies outside a deck's ragged outline as solid."""

    @property
    def may_be_round(self) -> bool:
        """Whether to look for a round sample."""
        return self.sample == "round" or (self.sample, self.boundary) == (None, "sealed")

    def may_be_core(self, *, is_marked: bool) -> bool:
        """The same for an image whose outside may be marked, which only a box counts as solid."""
        return self.may_be_round or (is_marked and self.sample is None)

    def axes_of(self, d: int) -> list[int]:
        """The numbers of the axes, on a mesh of this dimension."""
        axes = sorted({"xyz".index(axis) for axis in self.axes or "xyz"[:d]})
        if axes[-1] >= d:
            raise InputError('upscale.axes has "z", but the mesh is 2D. Use "x" and "y".')
        return axes


class Checkpointed(Section):
    """What the ``output`` tables of steady problems have."""

    checkpoint_seconds: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 300.0
    """The time between checkpoints of ``run`` and ``upscale``. With 0, only SIGUSR1 writes one."""
