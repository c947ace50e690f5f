"""A scan inside a zip or tar archive, or in a compressed file that its own reader cannot open.

Rank 0 unpacks it into a temporary folder of its own, reads it whole, and removes the folder.
"""

import logging
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import prod
from pathlib import Path, PurePosixPath

import numpy as np

from hpc_mcgms.errors import InputError, McgmsError
from hpc_mcgms.io.case.common import ArrayKeys
from hpc_mcgms.io.readers import arrays, limits, registry, unpacking
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.formats import xdmf_tree
from hpc_mcgms.io.readers.formats.pictures import Pictures
from hpc_mcgms.io.readers.formats.raw_headers import HEADER_SUFFIXES, RAW_SUFFIXES
from hpc_mcgms.io.readers.formats.tiff import Tiff, is_stack
from hpc_mcgms.io.readers.protocols import FieldReader, Request
from hpc_mcgms.io.readers.text import is_compressed, is_hdf5, suffix
from hpc_mcgms.io.readers.unpacking import Unpacker
from hpc_mcgms.io.readers.volumes.header import same_name
from hpc_mcgms.io.readers.volumes.reader import header_of
from hpc_mcgms.parallel import log

_IMAGES = (*Pictures.suffixes, *Tiff.suffixes)

_NEED_UNPACKING = (*_IMAGES, ".mha", ".nrrd", ".am", ".vti")
"""With HDF5, the formats whose readers cannot open a compressed file."""

_SMALL = 2**20
"""A header has at most so many bytes, unless its values follow it."""

_MOST_LISTED = 12
"""Of the scans that a message names."""


class Archive(FieldReader):
    """The only scan in an archive, or the one that a path such as ``rocks.zip/a.tif`` names."""

    name = "an archive"
    suffixes = unpacking.SUFFIXES
    keys = registry.FORMAT_KEYS

    def claims(self, path: Path, keys: ArrayKeys | None = None) -> bool:
        """An archive, a path that leads into one, or a compressed file that must be unpacked."""
        if unpacking.archive_of(path) is not None:
            return True
        return is_compressed(path) and (suffix(path) in _NEED_UNPACKING or is_hdf5(path))

    def open(self, request: Request) -> Field:
        """The field as its own format gives it, with all values in memory."""
        archive = unpacking.archive_of(request.path) or request.path
        with tempfile.TemporaryDirectory(prefix="mcgms-") as name:
            folder = Path(name).resolve()
            with unpacking.opened(archive, folder) as unpacker:
                shown = archive if unpacker.is_archive else archive.parent
                with _named_as(folder, shown):
                    file = _unpack_scan(unpacker, PurePosixPath(request.path.relative_to(archive)))
                    found = _read(request, file, folder)
        return replace(found, source=found.source.replace(str(folder), str(shown)))


@contextmanager
def _named_as(folder: Path, shown: Path) -> Iterator[None]:
    """Let warnings and errors name a place that the user knows, and not the temporary folder."""

    def rename(record: logging.LogRecord) -> bool:
        record.msg = record.getMessage().replace(str(folder), str(shown))
        record.args = None
        return True

    log.addFilter(rename)
    try:
        yield
    except McgmsError as error:
        error.args = (str(error).replace(str(folder), str(shown)),)
        raise
    finally:
        log.removeFilter(rename)


def _unpack_scan(unpacker: Unpacker, wanted: PurePosixPath) -> Path:
    """Unpack the scan of this name, or the only one, with the files that belong to it."""
    members = list(unpacker.sizes)
    if not unpacker.is_archive:
        return unpacker.unpack(members)[0]
    notes = [m for m in members if suffix(m) in HEADER_SUFFIXES and unpacker.sizes[m] <= _SMALL]
    unpacker.unpack(notes)
    scans = _scans(unpacker, notes)
    if not wanted.parts:
        if len(scans) != 1:
            raise _choice(unpacker, list(scans), "holds several scans")
        (wanted,) = scans
        log.info("%s: reading %s.", unpacker.path, wanted if wanted.parts else "its slices")
    slices = [m for m in members if m.parent == wanted and suffix(m) in _IMAGES]
    needed = scans.get(wanted) or ([wanted] if wanted in members else slices)
    if not needed:
        raise _choice(unpacker, list(scans), f"has no {wanted}")
    if wanted in members:  # World files, and the HDF5 of an XDMF file, share its name.
        is_xdmf = suffix(wanted) in xdmf_tree.SUFFIXES
        kin = [m for m in members if m.parent == wanted.parent and (is_xdmf or m not in scans)]
        needed = needed + [m for m in kin if m.name.startswith(f"{wanted.stem}.")]
    first, *_ = unpacker.unpack(needed)
    if wanted not in members and len(needed) > 1 and is_stack(first):
        raise _choice(unpacker, needed, "holds several scans")
    return unpacker.folder / wanted


def _scans(
    unpacker: Unpacker, notes: list[PurePosixPath]
) -> dict[PurePosixPath, list[PurePosixPath]]:
    """The members that make up each scan, by its name. ``notes`` are those that may be headers.

    Single pictures count only if there is no volume, and text only if there is nothing else.
    """
    members = list(unpacker.sizes)
    volumes: dict[PurePosixPath, list[PurePosixPath]] = {}
    for note in notes:
        if (named := _named_members(unpacker, note)) is not None:
            volumes[note] = [note, *named]
    described = {member for files in volumes.values() for member in files}
    if len({tuple(files[1:]) or note for note, files in volumes.items()}) == 1:
        volumes = dict([next(iter(volumes.items()))])  # Several headers of one raw file.
    rest = [member for member in members if member not in described]
    patterns = {m: (m.parent, re.sub(r"\d+", "#", m.name)) for m in rest if suffix(m) in _IMAGES}
    counts = Counter(patterns.values())
    pictures = []
    for member in rest:
        if member in patterns and counts[patterns[member]] > 1:
            volumes.setdefault(member.parent, []).append(member)
        elif suffix(member) in Pictures.suffixes:
            pictures.append(member)
        elif suffix(member) in RAW_SUFFIXES or registry.has_known_suffix(Path(member)):
            volumes[member] = [member]
    others = [m for m in rest if not re.match(r"(?i)readme|licen[sc]e|copying", m.name)]
    return volumes or {member: [member] for member in pictures or others}


def _named_members(unpacker: Unpacker, note: PurePosixPath) -> list[PurePosixPath] | None:
    """The other members that a header names; None if it is no header."""
    path = unpacker.folder / note
    header = header_of(path, strict=False)
    if header is None:
        return None
    beside = [m for m in unpacker.sizes if m.parent == note.parent and m != note]
    if suffix(note) in (".info", ".txt"):  # It goes by its own name, and names no file.
        stem = note.stem
        named = [m for m in beside if suffix(m) in RAW_SUFFIXES and m.name.startswith(stem)]
        return [m for m in named if m.name[len(stem) :][:1] in ("", ".")] or None
    named = []
    for file in header.files:
        inside = file.resolve().is_relative_to(unpacker.folder)
        member = PurePosixPath(file.resolve().relative_to(unpacker.folder)) if inside else None
        named += [member] if member in unpacker.sizes else [m for m in beside if same_name(m, file)]
    return [member for member in named if member != note]


def _choice(unpacker: Unpacker, scans: list[PurePosixPath], problem: str) -> InputError:
    path = unpacker.path
    if not scans:
        return InputError(f"{path} holds no scan. Check that it is the right file.")
    names = ", ".join(str(scan) for scan in sorted(scans)[:_MOST_LISTED])
    more = f" and {len(scans) - _MOST_LISTED} more" * (len(scans) > _MOST_LISTED)
    example = Path(path.name, max(sorted(scans), key=lambda scan: bool(scan.parts)))
    return InputError(
        f"{path} {problem}. Add the name of one to the archive's, as in {example}. It has: "
        f"{names}{more}."
    )


def _read(request: Request, file: Path, folder: Path) -> Field:
    """The field of an unpacked file, which no longer needs it."""
    request = replace(request, keys=request.keys.model_copy(update={"file": file}))
    reader = registry.field_reader(file, request.keys) or registry.load(registry.OTHER_FILES)
    is_mesh = registry.mesh_reader(file) is not None and suffix(file) not in reader.suffixes
    no_scan = InputError(f"{file} is no image or array. Unpack it, and name the unpacked file.")
    if reader.is_grid or is_mesh or unpacking.archive_of(file):
        raise no_scan
    registry.check_keys(reader, request)
    header = header_of(file, strict=False)
    for named in header.files if header else ():
        if not named.resolve().is_relative_to(folder):
            raise InputError(f"{file} names {named.name} outside the archive. Unpack it yourself.")
    found = reader.open(request)
    if found.listing is not None and request.name == "mesh":
        raise no_scan
    count = prod(found.data.shape)
    if count > limits.SERIAL_VALUES:
        raise InputError(
            f"{file} holds {count:,} values; the limit in an archive is {limits.SERIAL_VALUES:,}. "
            "Unpack it, so that it is read in parts."
        )
    if isinstance(found.data, np.ndarray):
        return replace(found, data=np.array(found.data, order="C"))
    values = np.empty(count, found.data.dtype)
    for part in arrays.slabs(range(count)):
        values[part.start : part.stop] = arrays.gather(found.data, np.arange(part.start, part.stop))
    return replace(found, data=values.reshape(found.data.shape))
