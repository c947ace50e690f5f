"""TIFF images and stacks, also those of ImageJ, OME and GDAL."""

from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers import limits, pixels
from hpc_mcgms.io.readers.arrays import Stack
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.formats import maps, tiff_pages, tiff_tags
from hpc_mcgms.io.readers.formats.tiff_pages import Pages, opened
from hpc_mcgms.io.readers.pixels import Picture
from hpc_mcgms.io.readers.protocols import FieldReader, Request
from hpc_mcgms.io.readers.text import first_bytes
from hpc_mcgms.parallel import quietly

_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB, _PALETTE, _Y_CB_CR = 0, 1, 2, 3, 6
"""Photometric interpretations."""

_ORIENTATION = 274
"""Its tag."""


class Tiff(FieldReader):
    """What tifffile reads, with the codecs of imagecodecs."""

    name = "image"
    suffixes = (".tif", ".tiff", ".btf", ".tf8")
    keys = ("column",)

    def open(self, request: Request) -> Field:
        """The picture as a viewer shows it; with ``column``, some of its bands."""
        path = request.path
        with opened(path) as file:
            found = _in_parts(request, file) or _whole(request, file)
        return described(request, path, found, request.columns)


def is_tiff(path: Path) -> bool:
    """Whether a file starts as TIFF or BigTIFF does."""
    return first_bytes(path)[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_stack(path: Path) -> bool:
    """Whether a file is a TIFF with several slices."""
    if not is_tiff(path):
        return False
    with opened(path, is_ome=False) as file:
        return sum(s.size // s.keyframe.size for s in file.series if _is_image(s.keyframe)) > 1


def described(request: Request, path: Path, found: Field, bands: list[int] | None = None) -> Field:
    """A picture's field with the calibration, the mask and the place on a map of its file."""
    if not is_tiff(path):
        return maps.with_side_files(path, found, [0])
    with opened(path, is_ome=False) as file:
        found = replace(found, packing=tiff_tags.packing(path, file, bands or [0]))
        found.in_metres = bool(found.size) and tiff_tags.names_unit(file)
        if len(found.shape) == 3 and found.shape[0] > 1:
            with quietly():  # Of an unknown unit, once more.
                steps = tiff_tags.steps(path, file, found.shape)
            tiff_tags.warn_of_slice_distance(request, file, steps)
        masks = [s for s in file.series if s.keyframe.is_mask and s.shape == found.shape]
        if masks:
            valid = masks[0].asarray()[::-1].reshape(*found.shape, *[1] * bool(bands))
            found = replace(found, data=np.where(valid, found.data, np.nan), masked=True)
        found = tiff_tags.on_the_map(path, file, found)
    return maps.with_side_files(path, found, bands or [0])


def read_tiff(path: Path, request: Request) -> Picture:
    """The pixels at full resolution, of all channels together."""
    # A slice in a folder stands for itself, although its OME record may list the others.
    with opened(path, **({} if path == request.path else {"is_ome": False})) as file:
        return _picture(path, request, file, None)


def grey_look(path: Path) -> tuple[Any, ...] | None:
    """The size and the kind of grey levels of a file's only page; None for any other file."""
    with opened(path, is_ome=False) as file:
        page = file.pages.first
        is_grey = page.axes == "YX" and page.photometric in (_MIN_IS_WHITE, _MIN_IS_BLACK)
        return tiff_pages.look(page) if is_grey and not file.pages.is_multipage else None


def _whole(request: Request, file: Any) -> Field:
    """The field with all its values."""
    path = request.path
    bands = [
        pixels.as_field(path, _picture(path, request, file, band))
        for band in request.columns or [None]
    ]
    if not request.columns:
        return bands[0]
    return _with_bands(bands[0], np.stack([band.data for band in bands], axis=-1), request)


def _in_parts(request: Request, file: Any) -> Field | None:
    """The field of a stack of grey levels, with no page decoded; None for any other file."""
    path, bands = request.path, request.columns or [None]
    for band in bands:
        series = _series(path, request, file, band)
    first = series[0].keyframe
    if not tiff_pages.is_plain(file) or first.dtype is None or first.size > limits.SERIAL_VALUES:
        return None
    if (own := _own_pages(file, series)) is None:
        pages = tiff_pages.of_series(path, series[0])
    else:
        pages = None if request.columns else tiff_pages.of_list(path, first, own)
    if pages is None:
        return None
    has_palette = first.photometric == _PALETTE and not request.columns
    stored = np.arange(first.colormap.shape[1]) if has_palette else np.zeros(1, pages.dtype)
    sample = pixels.as_grey(
        path, _shown(path, first, stored[None], "YX", 0 if request.columns else None)
    )
    if sample.kind != "grey":  # Only the values can tell whether any colour is in use.
        return None
    blank = np.broadcast_to(sample.values[0, 0], (len(pages.places), *pages.shape))
    found = pixels.as_field(path, _upright(path, file, first, sample._replace(values=blank)))
    greys = sample.values[0] if has_palette else None
    read = partial(_slice, pages, request.columns or [0], greys, first.tags.valueof(_ORIENTATION))
    data = Stack((*found.shape, len(bands)), blank.dtype, read)
    return _with_bands(found, data, request) if request.columns else replace(found, data=data)


def _slice(
    pages: Pages, bands: list[int], greys: np.ndarray | None, orientation: int | None, number: int
) -> np.ndarray:
    """The (y, x, bands) values of a slice, with y upwards. ``greys`` are those of a palette."""
    stored = np.stack([pages.decode(number, band) for band in bands])
    values = stored if greys is None else greys.take(stored)
    return np.moveaxis(pixels.as_shown(Picture(values, {}), orientation).values[:, ::-1], 0, -1)


def _with_bands(found: Field, data: np.ndarray | Stack, request: Request) -> Field:
    width = len(request.columns)
    return replace(found, data=data, width=width, columns=list(range(width)))


def _picture(path: Path, request: Request, file: Any, band: int | None) -> Picture:
    """The pixels at full resolution, of all channels together or of one band."""
    series = _series(path, request, file, band)
    first = series[0].keyframe
    limits.check_serial(path, [sum(prod(s.shape) for s in series)])
    if (pages := _own_pages(file, series)) is None:
        picture = _shown(path, first, series[0].asarray(), series[0].axes, band)
    else:
        picture = pixels.stack(path, [_shown(path, p, p.asarray(), p.axes, band) for p in pages])
    return _upright(path, file, first, picture)


def _series(path: Path, request: Request, file: Any, band: int | None) -> list[Any]:
    """The file's series at full resolution, which must make one image or stack."""
    series = [s for s in file.series if _is_image(s.keyframe)] or file.series[:1]
    first = series[0].keyframe
    name = getattr(first.compression, "name", "")
    if ("JPEG" in name or "WEBP" in name) and request.keys.threshold is None:
        raise pixels.refuse_lossy(path)
    if len(series) > 1 and any(s.kind != "generic" and s.shape != first.shape for s in series):
        raise InputError(f"{path} holds images of several sizes. Save one image or stack.")
    _check_axes(path, request, series[0], band)
    return series


def _own_pages(file: Any, series: list[Any]) -> list[Any] | None:
    """The pages, if each says for itself how it is shown; None if the first speaks for all."""
    own_palettes = series[0].keyframe.photometric == _PALETTE and len(series[0].pages) > 1
    if len(series) == 1 and (file.is_imagej or not own_palettes):
        return None
    return [page for page in [page.aspage() for page in file.pages] if _is_image(page)]


def _upright(path: Path, file: Any, first: Any, picture: Picture) -> Picture:
    """With the size of its voxels, and turned as its first page says."""
    picture = picture._replace(steps=tiff_tags.steps(path, file, picture.values.shape))
    return pixels.as_shown(picture, first.tags.valueof(_ORIENTATION))


def _is_image(page: Any) -> bool:
    return not (page.is_reduced or page.is_mask)


def _check_axes(path: Path, request: Request, series: Any, band: Any) -> None:
    """Besides rows, columns and the samples of a pixel, there may be one axis: that of slices."""
    lengths = [(axis, n) for axis, n in zip(series.axes, series.shape, strict=True) if n > 1]
    bands = next((n for axis, n in lengths if axis in "SC"), 1)
    if band is not None and band not in range(bands):
        raise InputError(
            f"{request.name}.column = {band!r}: {path} has the bands 0 to {bands - 1}."
        )
    stacked = {axis: n for axis, n in lengths if axis not in "YXS"}
    pick = f"Pick one with {request.name}.column, which counts from 0"
    if "C" in stacked and band is None:
        raise InputError(f"{path} has several channels. {pick}, or save them as slices.")
    if "T" in stacked and not (request.keys.layer and len(stacked) == 1):
        raise InputError(
            f"{path} has {stacked['T']} time frames. Save one frame alone; or if they are slices, "
            "say so in Fiji under Image > Properties."
        )
    if sum(axis not in "YXSC" for axis, _ in lengths) > 1:
        raise InputError(f"{path} has the shape {list(series.shape)}. Save one image or stack.")
    page = series.keyframe
    if band is None and page.samplesperpixel > 1:
        if page.planarconfig != 1 and page.photometric == _RGB:
            raise InputError(
                f"{path} has colour planes, which may be meant as slices. Save it as grey "
                'levels (with tifffile, photometric="minisblack").'
            )
        has_opacity = page.samplesperpixel == 2 and any(page.extrasamples)
        if page.photometric in (_MIN_IS_WHITE, _MIN_IS_BLACK) and not has_opacity:
            raise InputError(f"{path} has {page.samplesperpixel} bands. {pick}.")


def _shown(path: Path, page: Any, values: np.ndarray, axes: str, band: int | None) -> Picture:
    """The picture of values with these axes, which are to be shown as ``page`` says."""
    lengths = dict(zip(axes, values.shape, strict=True))
    if "Y" not in axes or "X" not in axes:
        raise InputError(f"{path} has the axes {axes}, without rows and columns. Save an image.")
    last = [axes.index(axis) for axis in "YXCS" if axis in axes]
    values = np.moveaxis(values, last, range(-len(last), 0))
    values = values.reshape(-1, lengths["Y"], lengths["X"], prod(values.shape[-len(last) :][2:]))
    values = values[0] if len(values) == 1 else values
    if band is not None:
        return pixels.from_grey(values[..., band])
    if page.photometric not in (_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB, _PALETTE, _Y_CB_CR):
        raise InputError(f"{path} is neither grey nor RGB. Save it as one of them.")
    if values.shape[-1] > 1:
        return pixels.from_channels(path, values)
    if page.photometric == _PALETTE:
        palette = page.colormap.T  # Of 16 bits, although some programs use only the lower 8.
        return pixels.from_palette(values[..., 0], palette >> 8 if palette.max() > 255 else palette)
    top = (
        2**page.bitspersample - 1 if page.bitspersample < 16 and values.dtype.kind == "u" else None
    )
    return pixels.from_grey(values[..., 0], inverted=page.photometric == _MIN_IS_WHITE, top=top)
