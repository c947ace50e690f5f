"""What a format must offer to be read. ``registry`` lists the formats."""

from collections.abc import Collection
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, Protocol

from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import ArrayKeys, MeshSection
from hpc_mcgms.io.readers.elements import Elements
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.text import suffix
from hpc_mcgms.mesh.scan import CropWindow


@dataclass(frozen=True)
class Expected:
    """What is known of the cells that a field is for.

    Attributes:
        cells: Those of a box, along x, y(, z).
        refined: Those of the box after refinement, which an array may match instead.
        count: Their number, for a mesh that is no box.
        dim: The mesh's dimension.
        window: The part of its image that a cropped mesh keeps. A field may cover that whole image.
        mesh: The ``mesh`` table, if the field makes the mesh.
    """

    cells: tuple[int, ...] | None = None
    refined: tuple[int, ...] | None = None
    count: int | None = None
    dim: int | None = None
    window: CropWindow | None = None
    mesh: MeshSection | None = None

    @property
    def counts(self) -> set[int]:
        """The lengths that a flat list may have."""
        boxes = {prod(cells) for cells in (self.cells, self.refined) if cells}
        return boxes | ({self.count} if self.count else set())


@dataclass(frozen=True)
class Request:
    """What a case asks of a file.

    Attributes:
        keys: The section that names the file.
        name: The section's name, for messages.
        expected: What is known of the cells.
    """

    keys: ArrayKeys
    name: str
    expected: Expected

    @property
    def path(self) -> Path:
        """The file."""
        assert self.keys.file is not None
        return self.keys.file

    @property
    def columns(self) -> list[Any]:
        """The columns that are asked for, if any."""
        return listed(self.keys.column)

    @property
    def keyword(self) -> str | None:
        """The name of the one array that is asked for, if any."""
        keywords = listed(self.keys.keyword)
        if len(keywords) > 1:
            raise InputError(
                f"{self.name}.keyword: name one array of {self.path}. A tensor's components lie "
                f"along its last axis, and {self.name}.column picks them."
            )
        return keywords[0] if keywords else None

    @property
    def labels(self) -> list[Any] | None:
        """The values that the case names as pores or regions; None if values are quantities."""
        if isinstance(self.keys, MeshSection):
            return listed(self.keys.pore)
        regions = getattr(self.keys, "regions", None)
        return regions and list(regions)


def listed(value: Any) -> list[Any]:
    """A key's value as a list, if it is none, one or several."""
    return [] if value is None else value if isinstance(value, list) else [value]


class FieldReader(Protocol):
    """A format with a value for each cell. A subclass needs only ``name`` and ``open``.

    Attributes:
        name: For messages.
        suffixes: Its extensions, in lower case.
        keys: Those of ``keyword``, ``column``, ``dtype``, ``decimal`` and ``layout`` that it takes.
        is_grid: As a mesh, a file gives its grid, and none of its arrays.
    """

    name: str
    suffixes: Collection[str] = ()
    keys: Collection[str] = ()
    is_grid: bool = False

    def claims(self, path: Path, keys: ArrayKeys) -> bool:
        """Whether a file, which may not exist, is of this format. Only rank 0 asks."""
        return suffix(path) in self.suffixes

    def in_parts(self, path: Path) -> bool:
        """Whether every rank opens the file and reads its own part.

        Otherwise rank 0 opens it, and reads all, unless it finds an ``arrays.Stack`` for the ranks.
        """
        return False

    def open(self, request: Request) -> Field:
        """The field as the file has it, or an ``InputError``. It must not communicate."""
        ...


class MeshReader(Protocol):
    """A format of unstructured meshes.

    Attributes:
        name: For messages.
        suffixes: Its extensions, in lower case.
        keys: Those of ``keyword``, ``tags`` and ``parameters`` that it takes.
    """

    name: str
    suffixes: Collection[str]
    keys: Collection[str]

    def read(self, comm: MPI.Comm, path: Path, section: MeshSection) -> Elements | None:
        """This rank's part; None if the file holds a box of voxels instead. Collective."""
        ...
