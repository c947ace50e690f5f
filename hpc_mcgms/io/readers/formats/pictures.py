"""PNG, BMP, GIF, PNM and JPEG."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers import limits, pixels
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.formats import tiff
from hpc_mcgms.io.readers.pixels import Picture
from hpc_mcgms.io.readers.protocols import FieldReader, Request
from hpc_mcgms.io.readers.text import first_bytes, reading
from hpc_mcgms.parallel import log

_ORIENTATION = 0x0112
"""Its tag in EXIF."""

_PNG_DEPTH = 24
"""The place of the bit depth in a PNG file."""


class Pictures(FieldReader):
    """What Pillow reads."""

    name = "image"
    suffixes = (".png", ".bmp", ".gif", ".pbm", ".pgm", ".ppm", ".pnm", ".jpg", ".jpeg")

    def open(self, request: Request) -> Field:
        """The picture as a viewer shows it."""
        path = request.path
        return tiff.described(request, path, pixels.as_field(path, read_picture(path, request)))


def read_picture(path: Path, request: Request) -> Picture:
    """The pixels of an image of any format, whatever its extension."""
    from PIL import ImageSequence

    if tiff.is_tiff(path):
        return tiff.read_tiff(path, request)
    with _opened(path) as image:
        if image.format in ("JPEG", "MPO") and request.keys.threshold is None:
            raise pixels.refuse_lossy(path)
        frames = getattr(image, "n_frames", 1)
        limits.check_serial(path, (frames, *image.size))
        if frames > 1:
            _check_animation(path, frames, request)
        pages = [
            _page(path, page, request.labels is None) for page in ImageSequence.Iterator(image)
        ]
        return pixels.as_shown(pixels.stack(path, pages), image.getexif().get(_ORIENTATION))


def grey_look(path: Path) -> tuple[Any, ...] | None:
    """The size and the kind of grey levels of one image; None if its header cannot tell them."""
    if tiff.is_tiff(path):
        return tiff.grey_look(path)
    with _opened(path) as image:
        is_grey = image.mode in ("1", "L", "I;16") and image.format in ("PNG", "BMP", "JPEG")
        is_plain = getattr(image, "n_frames", 1) == 1 and not image.has_transparency_data
        return (image.size, image.mode, image.format) if is_grey and is_plain else None


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from PIL import Image

    with reading(path, "an image"), warnings.catch_warnings(action="ignore"):
        try:
            image = Image.open(path, formats=("PNG", "BMP", "GIF", "PPM", "JPEG"))
        except Image.DecompressionBombError as error:
            raise InputError(
                f"{path} has more pixels than the limit for its format. Save it as TIFF or .npy."
            ) from error
        with image:
            yield image


def _check_animation(path: Path, frames: int, request: Request) -> None:
    """Frames may be slices of a segmented volume, or the one that ``layer`` picks."""
    if request.keys.layer:
        return
    if request.labels is None:
        raise InputError(
            f"{path} is an animation of {frames} frames. Pick one with {request.name}.layer, or "
            "if they are slices, save them as a TIFF stack."
        )
    log.warning("%s is an animation; its %d frames are taken as slices along z.", path, frames)


def _page(path: Path, image: Any, is_quantity: bool) -> Picture:
    if image.mode == "P" and not image.has_transparency_data:
        return pixels.from_palette(np.array(image), np.reshape(image.getpalette() or [], (-1, 3)))
    if image.mode in ("1", "L", "F") or image.mode.startswith("I"):
        values = np.array(image)
        if is_quantity and (values == image.info.get("transparency")).any():
            return pixels.from_grey(values)._replace(transparent=image.info["transparency"])
        return _as_stored(path, values) if image.format == "PPM" else pixels.from_grey(values)
    if image.format == "PNG" and first_bytes(path)[_PNG_DEPTH] == 16:
        from imagecodecs import png_decode  # Pillow would keep only 8 bits of each channel.

        return pixels.from_channels(path, png_decode(path.read_bytes()))
    return pixels.from_channels(path, np.array(image.convert("RGBA")))


def _as_stored(path: Path, shown: np.ndarray) -> Picture:
    """A PNM file's own numbers. Pillow inverts a bitmap, and stretches greys to 8 or 16 bits."""
    if shown.dtype == bool:
        return pixels.from_grey(~shown, inverted=True)
    if shown.dtype.kind == "f":
        return pixels.from_grey(shown)
    top = int(re.sub(rb"#[^\r\n]*", b" ", first_bytes(path)).split()[3])
    stretched = 255 if shown.dtype == np.uint8 else 65535
    return pixels.from_grey(np.rint(shown * (top / stretched)).astype(shown.dtype), top=top)
