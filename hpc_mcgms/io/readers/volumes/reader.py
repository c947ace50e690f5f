"""The reader that the formats with a text header share."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import ArrayKeys
from hpc_mcgms.io.readers import registry
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.fitting import by
from hpc_mcgms.io.readers.protocols import FieldReader, Request
from hpc_mcgms.io.readers.text import suffix
from hpc_mcgms.io.readers.volumes.geometry import as_field
from hpc_mcgms.io.readers.volumes.header import VoxelHeader
from hpc_mcgms.io.readers.volumes.values import is_mapped, read_values
from hpc_mcgms.parallel import quietly

_IMAGES = (".tif", ".tiff", ".am")
"""Formats that the headers of pnextract and porefoam name in place of a raw file."""


class HeaderReader(FieldReader):
    """A format whose header describes a box of voxels. A subclass parses that header."""

    keys: Collection[str] = ("column",)

    def header(self, path: Path, keyword: str | None = None) -> VoxelHeader:
        """What a file says of its voxels; of those that ``keyword`` names, if it has several."""
        raise NotImplementedError

    def in_parts(self, path: Path) -> bool:
        """If the values lie in one file as they are."""
        header = header_of(path, strict=False)
        return header is not None and _image(header) is None and is_mapped(header)

    def open(self, request: Request) -> Field:
        """The voxels, with their size and place."""
        header = self.header(request.path, request.keyword)
        if (image := _image(header)) is None:
            return as_field(request, header, read_values(header))
        keys = request.keys.model_copy(update={"file": image})
        reader = registry.field_reader(image, keys)
        assert reader is not None
        with quietly():  # Of a size, which the header overrules.
            found = reader.open(replace(request, keys=keys))
        if (*found.shape[::-1], 1)[:3] != (*header.cells, 1)[:3]:
            raise InputError(
                f"{header.path} gives {by(header.cells)} voxels, but {image.name} has "
                f"{by(found.shape[::-1])}. Correct the header."
            )
        plain = replace(header, cells=found.shape[::-1], directions=None, width=1)
        box = as_field(request, plain, found.data)
        return (
            replace(found, size=box.size, origin=box.origin, in_metres=box.in_metres)
            if box.size
            else found
        )


def header_of(path: Path, *, strict: bool) -> VoxelHeader | None:
    """What a file says, without its warnings, if it is a header of any format.

    Unless ``strict``, a faulty header counts as none.
    """
    readers = (r for r in map(registry.load, registry.FIELD_READERS) if isinstance(r, HeaderReader))
    reader = next((reader for reader in readers if reader.claims(path, ArrayKeys())), None)
    try:
        with quietly():
            return reader.header(path) if reader else None
    except InputError:
        if strict:
            raise
        return None


def _image(header: VoxelHeader) -> Path | None:
    """The image of another format that a header names, if it does and skips none of its bytes."""
    is_plain = len(header.files) == 1 and header.files[0] != header.path and not header.skip
    return header.files[0] if is_plain and suffix(header.files[0]) in _IMAGES else None
