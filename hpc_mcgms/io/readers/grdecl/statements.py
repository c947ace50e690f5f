"""A keyword of a deck with its data, whichever kind of file it comes from."""

import re
import zlib
from typing import NamedTuple

import numpy as np

from hpc_mcgms.errors import InputError

Record = list[str | None]
"""The items up to a slash. None is a default."""


class Statement(NamedTuple):
    """A keyword with its records, or with an array's text.

    Attributes:
        keyword: In its canonical form.
        section: The one that it is in. A file without the keyword GRID starts in that section.
        place: Its file and line, for messages.
        records: Those of a keyword that is no array.
        text: An array's values, with the slash if there is one; or a digest of ``values``.
        values: Those of an array from a binary file.
    """

    keyword: str
    section: str
    place: str
    records: list[Record]
    text: str = ""
    values: np.ndarray | None = None

    @classmethod
    def of_values(cls, keyword: str, section: str, place: str, values: np.ndarray) -> "Statement":
        """An array that needs no parsing."""
        values = np.ascontiguousarray(values).ravel()
        return cls(keyword, section, place, [], f"{zlib.crc32(values.data)} /", values)

    @property
    def title(self) -> str:
        """The start of a message about it."""
        return f"{self.place}: {self.keyword}"

    def whole_number(self, item: str | None, least: int = 1) -> int:
        """An item of a record that counts or numbers something."""
        if not re.fullmatch(r"\+?\d{1,12}", item or "", re.ASCII) or int(str(item)) < least:
            raise InputError(
                f"{self.title} has '{item or ''}' where a whole number from {least} up is needed."
            )
        return int(str(item))

    def choice(self, item: str | None, *words: str) -> str:
        """An item of a record that is one of these words; by default the first."""
        word = (item or words[0]).strip().upper()
        if word not in words:
            raise InputError(f"{self.title} has '{item}'. Use one of: {', '.join(words)}.")
        return word
