"""Fit a field, as its file has it, to the case's keys and to the mesh's cells."""

from dataclasses import replace
from math import prod
from typing import Any

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.cropping import part, reordered
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.protocols import Request

_DIAGONALS = {2: (0, 1), 3: (0, 1, 2), 4: (0, 3), 9: (0, 4, 8)}
"""The columns of xx, yy(, zz), by the number of a cell's values."""

_MOST_COMPONENTS = 9
"""Those of a full tensor."""


def fit(found: Field, request: Request) -> Field:
    """Tell components from cells, pick the layer, and compare the shape with the mesh's."""
    _require_numbers(found, request)
    found = _with_no_data(found, request)
    found = replace(found, boolean=found.boolean or found.data.dtype.kind == "b")
    if found.width is None:
        found = _split_components(found, request)
    if found.columns is None and request.columns:
        found.columns = checked_columns(found.source, request, found.width or 1)
    if found.listing is not None:
        if key := "layer" if request.keys.layer else request.keys.order and "order":
            raise InputError(
                f"{request.name}.{key} has no meaning for {found.source}, which lists cells of "
                "any shape. Remove it."
            )
        return found
    cells, refined = request.expected.cells, request.expected.refined
    is_flat = len(found.shape) == 1
    if request.keys.order and not (is_flat and cells):
        found = reordered(found, request.name, request.keys.order)
    if refined and found.shape in (refined[::-1], (prod(refined),)):
        cells = refined
    if is_flat and cells:
        found = _folded(found, request, cells)
    if request.keys.layer:
        found = _layer(found, request.name, request.keys.layer)
        cells = cells and cells[:2]
    return _like_the_mesh(found, request, cells)


def checked_columns(source: object, request: Request, width: int) -> list[int]:
    """The columns that are asked for by number, which must be among so many."""
    if any(column not in range(width) for column in request.columns):
        raise InputError(
            f"{request.name}.column = {request.keys.column!r}: {source} has the columns 0 to "
            f"{width - 1}."
        )
    return request.columns


def pick_diagonal(found: Field, request: Request) -> Field:
    """Where no column is named, take a tensor's diagonal along the axes that the field has."""
    width = found.width or 1
    if found.columns is not None or width == 1:
        return found
    diagonal = found.diagonal or _DIAGONALS.get(width)
    if diagonal is None:
        raise InputError(
            f"{found.source} has {width} values for each cell. Pick one, or one for each axis, "
            f"with {request.name}.column."
        )
    zeros = tuple(column for column in range(width) if column not in diagonal)
    dim = len(found.shape) if len(found.shape) > 1 else request.expected.dim
    axes = found.axes or range(dim or len(diagonal))
    columns = [diagonal[axis] for axis in axes] if len(diagonal) == 3 else list(diagonal)
    return replace(found, columns=columns, zeros=zeros)


def without_axis(found: Field, axis: int) -> Field:
    """A 3D field without x (0), y (1) or z (2), of which one layer is used."""

    def rest(entries: Any) -> Any:
        return entries and tuple(entry for i, entry in enumerate(entries) if i != axis)

    return replace(
        found,
        shape=rest(found.shape[::-1])[::-1],
        size=rest(found.size),
        origin=rest(found.origin),
        axes=rest((0, 1, 2)),
        backwards=tuple(a - (a > axis) for a in found.reversed_axes if a != axis),
        top_down=False,
    )


def flattened(found: Field) -> Field:
    """A 3D field that is one cell thick as a 2D one; any other as it is."""
    if len(found.shape) == 3 and 1 in found.shape:
        return without_axis(found, 2 - found.shape.index(1))
    return found


def _require_numbers(found: Field, request: Request) -> None:
    if found.data.dtype.kind not in "biuf" or not found.shape or 0 in found.shape:
        raise InputError(
            f"{found.source} has the type {found.data.dtype} and the shape {found.shape}. Give "
            "real numbers, one for each cell."
        )
    if found.coloured and request.keys.threshold is not None:
        raise InputError(
            f"{found.source} is a colour picture, and {request.name}.threshold needs grey levels. "
            "Save it as those."
        )
    if found.coloured and request.labels is None:
        raise InputError(
            f"{found.source} is a colour picture, and a colour is no number. Give each colour's "
            f'value, as in {request.name}.regions = {{ "#ff0000" = 1.0 }}, or save the values '
            "themselves as grey levels or as an array."
        )


def _with_no_data(found: Field, request: Request) -> Field:
    """Mask the no-data values, but for those that the case names as a pore or a region."""
    named = {str(label) for label in request.labels or ()}
    missing = tuple(mark for mark in found.packing.missing if f"{mark:.10g}" not in named)
    masked = found.masked or bool(missing or found.packing.valid)
    return replace(found, packing=found.packing._replace(missing=missing), masked=masked)


def _split_components(found: Field, request: Request) -> Field:
    """Decide whether the last axis of an array without labels holds each cell's values."""
    shape, expected = found.shape, request.expected
    dim = expected.dim or len(expected.cells or ())
    is_list = len(shape) == 2 and shape[0] in expected.counts and shape[1] <= _MOST_COMPONENTS
    is_tensor = shape[-1] == dim and len(shape) == dim + 1 + bool(request.keys.layer)
    if request.columns or is_list or is_tensor:
        return replace(found, shape=shape[:-1] or (1,), width=shape[-1])
    if len(shape) == 2 and shape[0] <= _MOST_COMPONENTS < shape[1] == expected.count:
        if shape[0] > 1:
            raise InputError(
                f"{found.source} has a column for each of the mesh's {shape[1]:,} cells. "
                "Transpose it, so that each cell has a row."
            )
        shape = shape[1:]
    return replace(found, shape=shape, width=1)


def _folded(found: Field, request: Request, cells: tuple[int, ...]) -> Field:
    """A flat list in the shape of the mesh, or of several layers of it."""
    (count,) = found.shape
    if request.keys.layer and len(cells) == 2 and count % prod(cells) == 0:
        cells = (*cells, count // prod(cells))
    if count != prod(cells):
        raise InputError(
            f"{found.source} holds {count:,} values, but the mesh has {by(cells)} = "
            f"{prod(cells):,} cells. Check mesh.cells, and that no value is missing.{found.hint}"
        )
    if (order := request.keys.order) is None:
        return replace(found, shape=cells[::-1])
    stored = [cells["xyz".index(axis)] for axis in order] if len(order) == len(cells) else cells
    return reordered(replace(found, shape=tuple(stored)), request.name, order)


def _layer(found: Field, name: str, layer: int) -> Field:
    shape = found.shape
    if len(shape) != 3 or layer > shape[0]:
        held = f"has the layers 1 to {shape[0]}" if len(shape) == 3 else "is not a 3D field"
        raise InputError(f"{name}.layer = {layer}, but {found.source} {held}. Change the key.")
    below = shape[0] - layer if 2 in found.reversed_axes else layer - 1
    layer_alone = part(found, (0, 0, below), (shape[2], shape[1], 1))
    return without_axis(replace(layer_alone, size=found.size, origin=found.origin), 2)


def _like_the_mesh(found: Field, request: Request, cells: tuple[int, ...] | None) -> Field:
    source, shape, name, dim = found.source, found.shape, request.name, request.expected.dim
    if len(shape) > 1 and cells and _thick(shape) != _thick(cells[::-1]):
        hint = f"pick a layer with {name}.layer" if len(shape) > len(cells) else "check mesh.cells"
        raise InputError(
            f"{source} has {by(shape[::-1])} cells, but the mesh has {by(cells)}. Arrays are "
            f"indexed [y, x] or [z, y, x]: transpose it with {name}.order, or {hint}."
        )
    if dim == 2:
        found = flattened(found)
    shape = cells[::-1] if cells and len(cells) == dim else found.shape
    if len(shape) > 3 or (len(shape) > 1 and dim and len(shape) != dim):
        raise InputError(
            f"{source} has {len(shape)} axes, {list(shape)}, for a {dim or '2D or 3'}D mesh. Check "
            f"mesh.size, or pick a layer with {name}.layer or a component with {name}.column."
        )
    return replace(found, shape=shape)


def _thick(shape: tuple[int, ...]) -> list[int]:
    return [n for n in shape if n > 1]


def by(cells: Any) -> str:
    """Counts or lengths along the axes, as in ``4 x 2``."""
    return " x ".join(f"{n:.6g}" if isinstance(n, float) else str(n) for n in cells)
