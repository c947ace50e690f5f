"""What a reader hands on: a value for each cell, with all that the file says about them."""

from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers import arrays
from hpc_mcgms.io.readers.sites import Listing, Sites
from hpc_mcgms.mesh.scan import CropWindow
from hpc_mcgms.parallel import Route, collective

_SAME_MARK = 2e-6
"""A no-data value is often printed with six digits, and stored in single precision."""

_ROUND_OFF = 1e-12
"""Entries off a tensor's diagonal count as zero up to this share of the least one on it."""


class Packing(NamedTuple):
    """How stored numbers stand for values.

    Attributes:
        scale: A value is ``scale * stored + offset``.
        offset: See ``scale``.
        missing: The stored numbers that mean no data.
        valid: The least and the greatest stored number that is data, if the file says.
    """

    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    valid: tuple[float, float] | None = None

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        """The values, with NaN where there are no data."""
        with np.errstate(invalid="ignore"):  # Of signalling NaNs, which the checks then report.
            values = stored.astype(float, copy=False)
        if self == Packing():
            return values
        low, high = self.valid or (-np.inf, np.inf)
        absent = (values < low) | (values > high)
        slack = _SAME_MARK if stored.dtype.kind == "f" else 0.0
        for mark in self.missing:
            absent |= np.isclose(values, mark, rtol=slack, atol=0)
        return np.where(absent, np.nan, self.scale * values + self.offset)


@dataclass
class Field:
    """Values by cell, which stay in their file, or on rank 0, until they are asked for.

    A reader gives the first three attributes, and of the others what its file says.

    Attributes:
        source: The file or key, for messages.
        data: An array, a ``Stored`` or a ``Stack``, of which only the C order of the values
            counts. None on other ranks if only rank 0 has it.
        shape: The cells, ``[y, x]`` or ``[z, y, x]``; or their number, for a flat list.
        width: Stored values for each cell. None if the last axis of ``shape`` may hold them.
        columns: Which of those are wanted. None leaves it to the case's ``column``.
        diagonal: The columns of a tensor's xx, yy and zz, where they are not the usual ones.
        packing: Scale, offset and no-data values.
        masked: Cells whose value is NaN are left out.
        size: The box's extent along x, y(, z), if the file gives it; () if it gives no box.
        no_box: Why it gives no box, for messages.
        origin: The box's lower corner, if the file gives it.
        axes: Which of x, y and z the field has, as 0, 1 and 2; by default the first ones.
        top_down: The file lists its layers from the top, although ``data`` has z upwards.
        backwards: Likewise any other axes, as 0, 1 and 2, that the file lists from their far end.
        in_metres: The file names the unit of its lengths, so ``size`` is in metres.
        listing: The cells of a flat list, if the file has their geometry.
        colours: How an image shows its values.
        coloured: The values stand for colours, and are no quantity.
        is_grid: As a mesh, all cells with a value make the domain, and ``pore`` is not needed.
        hint: What else to check if the number of values is wrong, for messages.
        boolean: The values are true and false.
        start: Stored cells that come before the first one that is used.
        strides: The steps between stored cells along those of x, y and z that have more than one
            cell, if they are not those of ``shape``.
        window: The part of the file that ``mesh.crop`` keeps, if that is set.
        serial: Only rank 0 has the data.
        sites: This rank's part of ``listing``.
        zeros: The columns off a tensor's diagonal, which must hold zeros.
        threshold: Values below this are given as 0, and the others as 1.
        outside: The least and the greatest value of a grey scan around its sample. They give NaN.
        air: A level that seems to part such values from the sample's, although they are kept.
    """

    source: str
    data: Any
    shape: tuple[int, ...]
    width: int | None = None
    columns: list[int] | None = None
    diagonal: tuple[int, ...] | None = None
    packing: Packing = Packing()
    masked: bool = False
    size: tuple[float, ...] | None = None
    no_box: str = "is not a box of equal cells"
    origin: tuple[float, ...] | None = None
    axes: tuple[int, ...] | None = None
    top_down: bool = False
    listing: Listing | None = None
    colours: dict[int, str] = field(default_factory=dict)
    coloured: bool = False
    is_grid: bool = False
    hint: str = ""
    boolean: bool = False
    start: int = 0
    serial: bool = False
    sites: Sites | None = None
    zeros: tuple[int, ...] = ()
    threshold: float | None = None
    backwards: tuple[int, ...] = ()
    in_metres: bool = False
    strides: tuple[int, ...] | None = None
    window: CropWindow | None = None
    outside: tuple[float, float] | None = None
    air: float | None = None

    @property
    def reversed_axes(self) -> tuple[int, ...]:
        """All the axes that the file lists from their far end."""
        return tuple(sorted({*self.backwards, *[2] * self.top_down}))

    @property
    def steps(self) -> list[int]:
        """The steps between stored cells along x, y(, z)."""
        cells = self.shape[::-1]
        if self.strides is None:
            return [prod(cells[:axis]) for axis in range(len(cells))]
        strides = iter(self.strides)
        return [next(strides) if n > 1 else 0 for n in cells]

    def outline(self) -> "Field":
        """What the ranks that have read nothing know of it. Any of them can read a ``Stack``."""
        data = self.data if isinstance(self.data, arrays.Stack) else None
        return replace(self, data=data, listing=self.listing and self.listing.emptied())

    def read(self, cells: np.ndarray) -> np.ndarray:
        """The (m, columns) values of cells that count x fastest, on a rank that has the data."""
        wanted, width = self.columns or [0], self.width or 1
        columns = [*wanted, *self.zeros]
        if not len(cells):
            return np.empty((0, len(wanted)))
        if self.strides is not None:
            cells = self._in_data(cells)
        if (width, self.start) != (1, 0):
            cells = ((cells[:, None] + self.start) * width + columns).ravel()
        stored = arrays.gather(self.data, cells).reshape(-1, len(columns))
        values = np.empty((len(stored), len(wanted)))
        for piece in arrays.pieces(len(stored)):
            values[piece] = self._meant(stored[piece], wanted)
        return values

    def _in_data(self, cells: np.ndarray) -> np.ndarray:
        """How far cells lie from the first one in the data."""
        found = np.empty(len(cells), np.int64)
        for piece in arrays.pieces(len(cells)):
            index = np.unravel_index(cells[piece], self.shape)[::-1]
            found[piece] = sum(i * step for i, step in zip(index, self.steps, strict=True))
        return found

    def _meant(self, stored: np.ndarray, wanted: list[int]) -> np.ndarray:
        """The values for the stored numbers of the wanted columns, which ``zeros`` follow."""
        values = self.packing.unpack(stored)
        values, across = values[:, : len(wanted)], values[:, len(wanted) :]
        if self.zeros and (abs(across) > _ROUND_OFF * abs(values).min(1, keepdims=True)).any():
            raise InputError(
                f"{self.source} holds tensors that are not diagonal. To use their diagonal alone, "
                f"set column = {wanted} beside the file's name."
            )
        if self.outside is not None:
            low, high = self.outside
            values = np.where((low <= values) & (values <= high), np.nan, values)
        if self.threshold is not None:
            return np.where(np.isnan(values), np.nan, values >= self.threshold)
        return values

    def take(self, comm: MPI.Comm, cells: np.ndarray) -> np.ndarray:
        """The (m,) or (m, columns) values of cells that count x fastest. Collective."""
        route = Route(comm, np.zeros(len(cells), np.int8)) if self.serial else None
        asked = route.forward(cells) if route else cells
        with collective(comm):
            values = self.read(asked)
        values = route.backward(values) if route else values
        return values[:, 0] if values.shape[1] == 1 else values


def bare_grid(found: Field) -> Field:
    """The grid of a file that holds no values."""
    return replace(found, data=np.broadcast_to(np.uint8(1), found.shape), width=1, is_grid=True)
