"""Open files, and decode text as editors and spreadsheets save it."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from hpc_mcgms.errors import InputError, McgmsError
from hpc_mcgms.hosts import on_several_hosts
from hpc_mcgms.io.readers import limits

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HDF5 = b"\x89HDF"
_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    ".gz": (rb"\x1f\x8b", gzip),
    ".bz2": (rb"BZh[1-9]1AY&SY", bz2),
    ".xz": (rb"\xfd7zXZ\x00", lzma),
}
"""By its extension, how a compressed file starts, and the module that opens it."""

_START = 2**14
"""The bytes by which a file's format is told."""

_FORTRAN_EXPONENT = re.compile(r"[dD](?<=[\d.][dD])(?=[-+]?\d)")


def suffix(path: PurePath) -> str:
    """The extension in lower case, without a final ``.gz``, ``.bz2`` or ``.xz``."""
    return PurePath(plain_name(path)).suffix.lower()


def plain_name(path: PurePath) -> str:
    """A file's name without a final ``.gz``, ``.bz2`` or ``.xz``."""
    return path.stem if is_compressed(path) else path.name


def is_compressed(path: PurePath) -> bool:
    """Whether a file's name says so."""
    return path.suffix.lower() in _COMPRESSIONS


def decompressing(file: Any) -> Any:
    """The stream of an open file's content, decompressed if it starts as such."""
    start = file.peek(10)
    modules = (module for mark, module in _COMPRESSIONS.values() if re.match(mark, start))
    return module.open(file) if (module := next(modules, None)) else file


def first_bytes(path: Path) -> bytes:
    """The start of a file, decompressed; nothing if it cannot be read, or only once."""
    if not os.path.isfile(path):
        return b""
    try:
        with path.open("rb") as file:
            return decompressing(file).read(_START)
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        return b""


def first_lines(path: Path) -> list[str]:
    """The lines at the start of a file; none if it is no text."""
    try:
        return decode(first_bytes(path), path).split("\n")
    except InputError:
        return []


def is_binary(path: Path) -> bool:
    """Whether a file starts with something else than lines of text or a row of numbers."""
    start = first_bytes(path)
    try:
        text = decode(start, path)
    except InputError:
        return True
    if re.search(r"[\x01-\x08\x0e-\x19\x1c-\x1f]", text):
        return True
    return (
        bool(start) and "\n" not in text and not re.search(r"(?a)\d[\s,;]+[-+.]?\d|^\s*\d+$", text)
    )


def is_hdf5(path: Path) -> bool:
    """Whether a file has HDF5's signature, which may follow a header of another program."""
    start = first_bytes(path)
    return any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048))


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a missing or damaged file into an ``InputError``.

    A lack of memory is no damage, and gives ``OutOfMemoryError``.
    """
    try:
        if not path.exists():
            raise InputError(_missing(path))
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file.")
        if path.is_file() and not path.stat().st_size:
            raise InputError(f"{path} is empty. Save it again.")
        yield
    except McgmsError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check who may read it.") from None
    except Exception as error:
        limits.check_memory(path, error)
        raise InputError(
            f"Cannot read {path} as {kind} ({str(error).rstrip('.')}). "
            "It may be cut short, damaged or of another format; save it again."
        ) from error


def _missing(path: Path) -> str:
    from difflib import get_close_matches

    names = {p.name.casefold(): p.name for p in path.parent.glob("*")}
    near = get_close_matches(path.name.casefold(), names, 1, 0.8)
    remedy = f"Did you mean {names[near[0]]}?" if near else "Check the name and the folder."
    if on_several_hosts(os.environ):
        remedy += f" All hosts must see it, and {os.uname().nodename} does not."
    return f"The file {path} does not exist. {remedy}"


def read_bytes(path: Path, limit: int = limits.FILE_BYTES) -> bytes:
    """A file's content, decompressed if it is gzip, bzip2 or xz."""
    too_large = InputError(f"{path} holds more than the limit of {limit:,} bytes for its format.")
    with reading(path, "a file"), path.open("rb") as file:
        if path.stat().st_size > limit:
            raise too_large
        stream = decompressing(file)
        parts, total = [], 0
        try:
            while part := stream.read(2**24):
                parts.append(part)
                if (total := total + len(part)) > limit:
                    raise too_large
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            limits.check_memory(path, error)
            kind = "gzip" if isinstance(stream, gzip.GzipFile) else "compressed"
            raise InputError(f"{path} is a damaged {kind} file ({error}). Copy it again.") from None
        return b"".join(parts)


def decode(data: bytes, path: Path, *, names_matter: bool = False) -> str:
    r"""Text with ``\n`` for line ends, from UTF-8, UTF-16 or UTF-32.

    Args:
        data: The file's content.
        path: The file, for messages.
        names_matter: Give U+FFFD for letters in a legacy code page, since they cannot be told.
            Otherwise they are taken as Latin-1, which does no harm to numbers.
    """
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    is_binary = b"\0" * 4 in data[:200]
    if encoding == "utf-8" and not is_binary and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path} is not whole {encoding} text. Save it as UTF-8.") from None
        data = data.removeprefix(codecs.BOM_UTF8)
        text = data.decode("utf-8" if names_matter else "latin-1", "replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check its format and its extension.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: Path, limit: int = limits.FILE_BYTES, *, names_matter: bool = False) -> str:
    """The decoded content of a file, which may be compressed."""
    return decode(read_bytes(path, limit), path, names_matter=names_matter)


def plain_numbers(text: str) -> str:
    """Spell Fortran's D exponent and the typographic minus as ``float`` expects them."""
    return _FORTRAN_EXPONENT.sub("e", text.replace("\u2212", "-"))


def read_numbers(path: Path, text: str, lines_before: int = 0) -> np.ndarray:
    """The numbers between the blanks of a text, which starts after so many lines of its file."""
    text = plain_numbers(text)
    commas = re.findall(r"\S*,\S*", text) if "," in text and "." not in text else []
    if not all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", word) for word in commas):
        text = text.replace(",", ".")  # They are no thousands separators.
    try:
        return np.array(text.split(), float)
    except ValueError:
        plain = r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)(?!\S)"
        bad = next(re.finditer(rf"(?ai)(?<!\S)(?!{plain})\S+", text))
        line = lines_before + text.count("\n", 0, bad.start()) + 1
        raise InputError(
            f"{path}, line {line}: '{bad[0][:40]}' is not a number. Give plain numbers between "
            "blanks, without thousands separators."
        ) from None
