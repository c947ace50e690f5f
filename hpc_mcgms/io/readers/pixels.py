"""The values of a picture's pixels: grey levels, the indices of a palette, or colours."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers.field import Field, Packing

BLACK, WHITE = "#000000", "#ffffff"

_GREY = 0x010101
"""Times a grey level, its colour as 0xRRGGBB."""

_MOST_COLOURS = 1000
"""Of those that are kept by name. A segmented picture has far fewer."""

_TURNS = {2: "x", 3: "xy", 4: "y", 5: "t", 6: "tx", 7: "txy", 8: "ty"}
"""By the orientation in EXIF or TIFF, what a viewer does: transpose, then mirror x or y."""


class Picture(NamedTuple):
    """The pixels of an image or a stack, with the top row first.

    Attributes:
        values: Grey levels, the indices of a palette, or 0xRRGGBB.
        colours: How values are shown, as ``#rrggbb``, where that is known.
        kind: Which of the three the values are.
        steps: A pixel's lengths along x, y(, z), if the file gives them.
        transparent: The grey level that stands for no data, if any.
    """

    values: np.ndarray
    colours: dict[int, str]
    kind: Literal["grey", "palette", "rgb"] = "grey"
    steps: tuple[float, ...] | None = None
    transparent: int | None = None


def from_grey(values: np.ndarray, *, inverted: bool = False, top: int | None = None) -> Picture:
    """Grey levels from 0 to ``top``, by default their type's. If ``inverted``, 0 is white."""
    if values.dtype.kind not in "biu":
        return Picture(values, {})
    if values.dtype == bool:
        values, top = values.astype(np.uint8), 1
    top = top or min(np.iinfo(values.dtype).max, 2**16 - 1)
    return Picture(values, {0: WHITE, top: BLACK} if inverted else {0: BLACK, top: WHITE})


def from_palette(indices: np.ndarray, palette: np.ndarray) -> Picture:
    """Indices into (n, 3) colours of 8 bits."""
    indices = indices.astype(np.uint8) if indices.dtype == bool else indices
    colours = {int(i): "#{:02x}{:02x}{:02x}".format(*palette[i]) for i in np.unique(indices)}
    return Picture(indices, colours, "palette")


def from_channels(path: Path, pixels: np.ndarray) -> Picture:
    """From (..., channels) grey or RGB, with or without opacity."""
    if pixels.shape[-1] in (2, 4):
        if np.ptp(pixels[..., -1]):
            raise InputError(f"{path} has transparent pixels. Save it on a plain background.")
        pixels = pixels[..., :-1]
    if (pixels == pixels[..., :1]).all():
        return from_grey(pixels[..., 0])
    if pixels.dtype != np.uint8 or pixels.shape[-1] != 3:
        raise InputError(f"{path} is not 8-bit RGB. Save it as that, or as grey levels.")
    return _from_codes(pixels.astype(np.int32) @ np.array([1 << 16, 1 << 8, 1], np.int32))


def _from_codes(codes: np.ndarray) -> Picture:
    used = np.unique(codes)
    if not (used % _GREY).any():
        return from_grey((codes // _GREY).astype(np.uint8))
    return Picture(codes, {int(code): f"#{code:06x}" for code in used[:_MOST_COLOURS]}, "rgb")


def _codes(path: Path, picture: Picture) -> np.ndarray:
    """The colour of each pixel, as 0xRRGGBB."""
    if picture.kind == "rgb":
        return picture.values
    top = max(picture.colours, default=0)
    if picture.kind == "palette":
        table = np.array([int(picture.colours.get(i, BLACK)[1:], 16) for i in range(top + 1)])
    elif picture.values.dtype == np.uint8:
        levels = np.rint(np.linspace(0, 255, top + 1))
        table = _GREY * (levels if picture.colours[0] == BLACK else levels[::-1])
    else:
        raise InputError(f"{path} has slices of several bit depths. Save them all alike.")
    return table.astype(np.int32)[picture.values]


def stack(path: Path, pages: Sequence[Picture]) -> Picture:
    """Pages as one picture. If a value is not shown alike in all, they go by their colours."""
    first = pages[0]
    if len(pages) == 1:
        return first
    if any(page.values.shape != first.values.shape for page in pages):
        raise InputError(f"{path} holds images of several sizes. Save one image or stack.")
    colours = {value: colour for page in pages for value, colour in page.colours.items()}
    if first.kind == "grey":
        alike = all(page.colours == first.colours for page in pages)
    else:
        alike = all(page.colours.items() <= colours.items() for page in pages)
    if alike and all(page.kind == first.kind for page in pages):
        return first._replace(values=np.stack([page.values for page in pages]), colours=colours)
    shown = _from_codes(np.stack([_codes(path, page) for page in pages]))
    return shown._replace(steps=first.steps)


def as_shown(picture: Picture, orientation: int | None) -> Picture:
    """Turn a picture by its EXIF or TIFF orientation."""
    turns, values, steps = _TURNS.get(orientation or 1, ""), picture.values, picture.steps
    if "t" in turns:
        values = values.swapaxes(-1, -2)
        steps = steps and (steps[1], steps[0], *steps[2:])
    if "x" in turns:
        values = values[..., ::-1]
    if "y" in turns:
        values = values[..., ::-1, :]
    return picture._replace(values=values, steps=steps)


def as_grey(path: Path, picture: Picture) -> Picture:
    """Grey levels in place of a palette of greys; any other picture as it is."""
    codes = [int(colour[1:], 16) for colour in picture.colours.values()]
    if picture.kind != "palette" or any(code % _GREY for code in codes):
        return picture
    return from_grey((_codes(path, picture) // _GREY).astype(np.uint8))


def as_field(path: Path, picture: Picture) -> Field:
    """The medium as a viewer shows it, with y upwards. A palette of greys gives grey levels."""
    steps, picture = picture.steps, as_grey(path, picture)
    values = picture.values[..., ::-1, :]
    cells = values.shape[::-1]
    size = None
    if steps is not None:
        # Slices that are not said to lie otherwise are one pixel apart.
        size = tuple(n * step for n, step in zip(cells, (*steps, steps[0]), strict=False))
    missing = () if picture.transparent is None else (picture.transparent,)
    return Field(
        str(path),
        values,
        values.shape,
        1,
        packing=Packing(missing=missing),
        size=size,
        backwards=(1,),
        in_metres=steps is not None and steps[0] != 1,  # A file with no unit counts in pixels.
        colours=picture.colours,
        coloured=picture.kind != "grey",
    )


def refuse_lossy(path: Path) -> InputError:
    """The error for a picture that was compressed with loss."""
    return InputError(
        f"{path} has JPEG or other lossy compression, which changes pixel values. Save it without "
        "loss as PNG or TIFF, or set threshold beside the file's name."
    )
