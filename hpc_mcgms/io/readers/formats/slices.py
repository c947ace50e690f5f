"""A folder with an image for each slice."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import ArrayKeys
from hpc_mcgms.io.readers import limits, pixels
from hpc_mcgms.io.readers.arrays import Stack
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.formats.pictures import Pictures, grey_look, read_picture
from hpc_mcgms.io.readers.formats.tiff import Tiff, described
from hpc_mcgms.io.readers.pixels import Picture
from hpc_mcgms.io.readers.protocols import FieldReader, Request
from hpc_mcgms.parallel import log

_NUMBER = re.compile(r"(\d+)")


class Slices(FieldReader):
    """The images go up in z, in the natural order of their names: ``s2`` before ``s10``."""

    name = "a folder of slices"

    def claims(self, path: Path, keys: ArrayKeys) -> bool:
        """Any folder."""
        return path.is_dir()

    def open(self, request: Request) -> Field:
        """The stack. Other files, and hidden ones, are passed over."""
        folder = request.path
        files = _in_order(folder)
        first = read_picture(files[0], request)
        shape = (len(files), *first.values.shape)
        _check_size(files[0], first, files[0], shape[-2:])
        read = partial(_picture, request, files, shape[1:])
        look = grey_look(files[0])
        odd = next((i for i, file in enumerate(files) if not look or grey_look(file) != look), None)
        if odd is None and len(files) > 1:
            blank = np.broadcast_to(first.values[0, 0], shape)
            found = pixels.as_field(folder, first._replace(values=blank))
            found = replace(found, data=Stack(shape, blank.dtype, partial(_upwards, read)))
        else:
            if odd:
                read(odd)  # If its size is wrong, that is the cause to name, and not the limit.
            limits.check_serial(folder, shape)
            pages = [first, *map(read, range(1, len(files)))]
            found = pixels.as_field(folder, pixels.stack(folder, pages))
        log.info("%s: %d slices, from %s to %s.", folder, len(files), files[0].name, files[-1].name)
        return described(request, files[0], found)


def _picture(request: Request, files: list[Path], shape: tuple[int, ...], number: int) -> Picture:
    picture = read_picture(files[number], request)
    _check_size(files[number], picture, files[0], shape)
    return picture


def _upwards(read: Callable[[int], Picture], number: int) -> np.ndarray:
    return read(number).values[::-1]


def _check_size(file: Path, picture: Picture, first: Path, shape: tuple[int, ...]) -> None:
    if picture.values.shape != shape:
        raise InputError(
            f"{file} is a stack, or has another size than {first.name}. Keep only the slices in "
            "the folder."
        )


def _in_order(folder: Path) -> list[Path]:
    suffixes = (*Pictures.suffixes, *Tiff.suffixes)
    try:
        files = [p for p in folder.iterdir() if p.suffix.lower() in suffixes and p.name[0] != "."]
    except OSError as error:
        raise InputError(
            f"Cannot read {folder}: {error.strerror}. Check who may read it."
        ) from None
    if not files:
        raise InputError(
            f"{folder} is a folder without images. Name a file, or a folder of slices."
        )
    files.sort(key=_natural)
    patterns = [_NUMBER.sub("#", file.name.casefold()) for file in files]
    usual = Counter(patterns).most_common(1)[0][0]
    if len(set(patterns)) > 1 and any("#" in pattern for pattern in patterns):
        odd = next(file for file, pattern in zip(files, patterns, strict=True) if pattern != usual)
        raise InputError(
            f"{folder} holds {odd.name} among images that are named like {usual}. Keep one series "
            "of slices in the folder."
        )
    if "#" in usual:
        _check_numbers(folder, files)
    return files


def _natural(file: Path) -> list[int | str]:
    parts = _NUMBER.split(file.name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def _check_numbers(folder: Path, files: list[Path]) -> None:
    """One number should count the slices, in equal steps."""
    numbers = np.array([_natural(file)[1::2] for file in files], object)
    changing = [column for column in numbers.T if len(set(column)) > 1]
    if len(files) > 1 and not any(len(set(column)) == len(files) for column in changing):
        raise InputError(
            f"{folder}: no number in the names counts its images, so they may be of several times "
            "or channels. Keep one series of slices in the folder."
        )
    steps = np.diff(changing[0]) if changing else np.ones(1)
    if len(set(steps)) > 1:
        before, after = files[np.argmax(steps) :][:2]
        log.warning("%s may lack slices between %s and %s.", folder, before.name, after.name)
