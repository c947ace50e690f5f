"""Reservoir grids (GRDECL, EGRID with INIT, and ROFF), as a mesh or as a field."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import ArrayKeys, MeshSection
from hpc_mcgms.io.readers.field import Field
from hpc_mcgms.io.readers.grdecl import Deck
from hpc_mcgms.io.readers.grdecl.syntax import BINARY_READERS
from hpc_mcgms.io.readers.protocols import FieldReader, Request, listed

_OPEN: ContextVar[dict[tuple[Path, bool], Deck]] = ContextVar("open decks")


@contextmanager
def decks_kept_open() -> Iterator[None]:
    """Parse each deck once, and warn of it once, however many tables name it meanwhile."""
    token = _OPEN.set({})
    try:
        yield
    finally:
        _OPEN.reset(token)


def open_deck(path: Path, cells: tuple[int, ...] | None, *, layered: bool = False) -> Deck:
    """A ``Deck``; the one from before, if decks are kept open."""
    decks, key = _OPEN.get({}), (path, layered)
    if key not in decks:
        decks[key] = Deck(path, cells, layered=layered)
    return decks[key]


class Grdecl(FieldReader):
    """The grid with its active cells, or keywords' values on it."""

    name = "GRDECL"
    suffixes = (".grdecl", ".inc", ".data", ".prop", *BINARY_READERS)
    keys = ("keyword",)
    is_grid = True

    def claims(self, path: Path, keys: ArrayKeys) -> bool:
        """By its extension, or if a keyword is asked of a file that has no other format."""
        return super().claims(path, keys) or bool(keys.keyword and not keys.layout)

    def open(self, request: Request) -> Field:
        """The values, with NaN in inactive cells."""
        path, keys = request.path, request.keys
        deck = open_deck(path, request.expected.cells, layered=keys.layer is not None)
        is_grid = isinstance(keys, MeshSection)
        data = deck.values(["ACTNUM"] if is_grid else listed(keys.keyword), request.name)[::-1]
        size = deck.size()
        if isinstance(keys, MeshSection):
            keys.refuse("a GRDECL grid", "pore", "keyword", "threshold")
            if size is None and not (keys.size or keys.pixel_size):
                raise InputError(
                    f"{path} has neither COORD and ZCORN nor DX, DY, DZ. Give mesh.size."
                )
        width = data.shape[-1]
        return Field(
            str(path),
            data,
            data.shape[:-1],
            width,
            list(range(width)) if keys.keyword else None,
            masked=bool(np.isnan(data).any()),
            size=size,
            top_down=True,
            is_grid=is_grid,
        )
