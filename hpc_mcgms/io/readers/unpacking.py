"""List and unpack the files of a zip or tar archive, within a folder and within limits."""

import errno
import os
import stat
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers import limits
from hpc_mcgms.io.readers.text import (
    decompressing,
    first_bytes,
    is_compressed,
    plain_name,
    reading,
    suffix,
)

SUFFIXES = (".zip", ".tar", ".tgz", ".tbz2", ".txz")

_LITTER = ("__MACOSX", "Thumbs.db", "desktop.ini")
"""With hidden files, what operating systems put into archives."""

_TAR_MARK = (b"ustar", 257)
"""With its place in the file."""

_CHUNK = 2**20
"""The bytes that are copied at once."""

_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)


def archive_of(path: Path) -> Path | None:
    """The archive that a path names or leads into, if any."""
    for place in (path, *path.parents):
        if os.path.isdir(place):
            return None
        is_tar = is_compressed(place) and first_bytes(place).startswith(*_TAR_MARK)
        if is_tar or suffix(place) in SUFFIXES:
            return place
    return None


@dataclass
class Unpacker:
    """The regular files of an open archive. Links, and names that lead out of it, are left out.

    Attributes:
        path: The archive.
        folder: Where files are unpacked, under their names in it.
        is_archive: False for a single compressed file.
        sizes: The bytes of each member, in the archive's order; 0 if they are not known.
    """

    path: Path
    folder: Path
    is_archive: bool
    sizes: dict[PurePosixPath, int] = field(default_factory=dict)
    _streams: dict[PurePosixPath, Callable[[], IO[bytes]]] = field(default_factory=dict)
    _written: int = 0

    def add(self, name: str, size: int, stream: Callable[[], Any]) -> None:
        """List a member, with a function that opens it."""
        member = PurePosixPath(name.replace("\\", "/").lstrip("/"))
        is_hidden = any(part.startswith(".") or part in _LITTER for part in member.parts)
        if member.parts and not (is_hidden and self.is_archive):
            self.sizes[member] = size
            self._streams[member] = stream

    def unpack(self, members: Iterable[PurePosixPath]) -> list[Path]:
        """Write members into the folder, and give their paths in the archive's order."""
        wanted = set(members)
        new = [member for member in self._streams if member in wanted]
        self._check_size(self._written + sum(self.sizes[member] for member in new))
        with reading(self.path, "an archive"):
            for member in new:
                with self._streams.pop(member)() as source:
                    self._write(source, self.folder / member)
        return [self.folder / member for member in self.sizes if member in wanted]

    def _write(self, source: IO[bytes], target: Path) -> None:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("wb") as file:
                while chunk := source.read(_CHUNK):
                    self._written += len(chunk)
                    self._check_size(self._written)
                    file.write(chunk)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise InputError(
                f"There is no room to unpack {self.path} in {self.folder.parent} "
                f"({error.strerror}). Set TMPDIR to a larger folder, or unpack it yourself."
            ) from None

    def _check_size(self, size: int) -> None:
        if size > limits.FILE_BYTES:
            raise InputError(
                f"{self.path} unpacks to more than the limit of {limits.FILE_BYTES:,} bytes. "
                "Unpack it yourself, so that it is read in parts."
            )


@contextmanager
def opened(path: Path, folder: Path) -> Iterator[Unpacker]:
    """An archive or a compressed file, with its members listed but none unpacked."""
    unpacker = Unpacker(path, folder, archive_of(path) is not None)
    with ExitStack() as stack:
        with reading(path, "an archive"):
            file = stack.enter_context(path.open("rb"))
            if not unpacker.is_archive:
                unpacker.add(plain_name(path), 0, lambda: decompressing(file))
            elif file.peek(2).startswith(b"PK") or suffix(path) == ".zip":
                _list_zip(unpacker, stack.enter_context(zipfile.ZipFile(file)))
            else:
                _list_tar(unpacker, stack.enter_context(tarfile.open(fileobj=file)))
        yield unpacker


def _list_zip(unpacker: Unpacker, archive: zipfile.ZipFile) -> None:
    def stream(entry: zipfile.ZipInfo) -> IO[bytes]:
        if entry.flag_bits & 1 or entry.compress_type not in _ZIP_METHODS:
            how = "a password" if entry.flag_bits & 1 else "a compression that is not supported"
            raise InputError(f"{unpacker.path} has {how}. Unpack it yourself.")
        return archive.open(entry)

    for entry in _counted(unpacker.path, archive.infolist()):
        if not (entry.is_dir() or stat.S_ISLNK(entry.external_attr >> 16)):
            unpacker.add(entry.filename, entry.file_size, partial(stream, entry))


def _list_tar(unpacker: Unpacker, archive: tarfile.TarFile) -> None:
    for entry in _counted(unpacker.path, archive):
        if entry.isfile():
            unpacker.add(entry.name, entry.size, partial(archive.extractfile, entry))
    # Only at its end does a compressed stream check its sum.
    for _ in range(limits.FILE_BYTES // _CHUNK):
        if not archive.fileobj.read(_CHUNK):
            break


def _counted(path: Path, entries: Iterable[Any]) -> Iterator[Any]:
    for number, entry in enumerate(entries):
        if number >= limits.SERIES_FILES:
            raise InputError(
                f"{path} has more than the limit of {limits.SERIES_FILES:,} files. Unpack it "
                "yourself."
            )
        yield entry
