"""Read the values that a header describes: mapped if they are raw, and otherwise decoded."""

import re
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.readers import limits
from hpc_mcgms.io.readers.arrays import Stack, Stored
from hpc_mcgms.io.readers.fitting import by
from hpc_mcgms.io.readers.mapping import mapped
from hpc_mcgms.io.readers.text import (
    decode,
    decompressing,
    is_binary,
    is_compressed,
    read_numbers,
    reading,
)
from hpc_mcgms.io.readers.volumes.header import VoxelHeader
from hpc_mcgms.parallel import log

_CHUNK = 2**20
"""The bytes that are decoded at once."""

_LINE_END = 2
"""The bytes that some programs write after the last value."""

_BY_SIZE = {1: "u1", 2: "<u2", 4: "<f4", 8: "<f8"}
"""The usual type of a scan with so many bytes for each voxel."""


def is_mapped(header: VoxelHeader) -> bool:
    """Whether the values lie in one file as they are, so that each rank can read its own."""
    return len(header.files) == 1 and _encoding(header, header.files[0]) == "raw"


def read_values(header: VoxelHeader) -> Stored | Stack:
    """All values in the order of their files. Those of a series of files are read on demand."""
    count = prod(header.cells) * header.width
    files = header.files
    for file in files:
        if not file.is_file():
            raise InputError(
                f"{header.path} has its values in {file.name}, which is not in {file.parent}. Put "
                "that file there, or correct its name in the header."
            )
    if len(files) == 1:
        return _of_file(header, files[0], count)
    if not files or (header.cells[-1] % len(files) and prod(header.cells[1:]) != len(files)):
        raise InputError(
            f"{header.path} names {len(files)} files for {header.cells[-1]} slices. Name one for "
            "each slice."
        )
    share = count // len(files)
    header = replace(header, dtype=_of_file(header, files[0], share).dtype)
    assert header.dtype is not None
    return Stack((len(files), share), header.dtype, partial(_of_numbered_file, header, share))


def _of_numbered_file(header: VoxelHeader, count: int, number: int) -> np.ndarray:
    return _of_file(header, header.files[number], count)[:]


def _encoding(header: VoxelHeader, file: Path) -> str:
    """That of the header, unless a data file of its own has been compressed or unpacked since."""
    if header.encoding not in ("raw", "compressed") or file == header.path or not file.is_file():
        return header.encoding
    if is_compressed(file):
        return "compressed"
    size = (header.dtype or np.dtype("u1")).itemsize
    needed = prod(header.cells) * header.width // len(header.files) * size
    with reading(file, "voxels"), file.open("rb") as stream:
        if file.stat().st_size == header.start + max(header.skip, 0) + needed:
            stream.seek(header.start)
            is_packed = header.encoding == "compressed" and _starts_compressed(stream.read(64))
            return "compressed" if is_packed else "raw"
    return header.encoding if header.start or header.skip or is_binary(file) else "text"


def _starts_compressed(start: bytes) -> bool:
    try:
        zlib.decompressobj(32 + zlib.MAX_WBITS).decompress(start, 1)
    except zlib.error:
        return start.startswith(b"BZh")
    return True


def _of_file(header: VoxelHeader, file: Path, count: int) -> Stored:
    """The ``count`` values in one file."""
    encoding = _encoding(header, file)
    with reading(file, f"{encoding} voxels"), file.open("rb") as stream:
        if encoding == "raw":
            size = file.stat().st_size - header.start
            dtype, skip = layout(header, file, count, min(size, header.length or size))
            return mapped(file, dtype, header.start + skip, (count,))
        limits.check_serial(file, [count])
        stream.seek(header.start)
        if encoding in ("text", "hex"):
            source = decompressing(stream) if is_compressed(file) else stream
            content = source.read(header.length or min(limits.FILE_BYTES, 2**10 + 64 * count))
            if encoding == "text":
                return _from_text(header, file, count, content)
            chunks = iter([bytes.fromhex("".join(content.decode().split()))])
        elif encoding == "rle":
            chunks = _run_lengths(stream.read(header.length or -1))
        else:
            chunks = _inflated(stream)
        # Enough to tell that the type is wrong, and too little for a decompression bomb.
        most = min(max(header.skip, 0) + 8 * count + _CHUNK, limits.FILE_BYTES)
        decoded = bytearray()
        for chunk in chunks:
            decoded += chunk
            if len(decoded) > most:
                raise InputError(
                    f"{file} unpacks to more than {most:,} bytes, for {count:,} values. Check the "
                    f"shape in {header.path.name}; if it is right, unpack the file first."
                )
        dtype, skip = layout(header, file, count, len(decoded))
        return np.frombuffer(decoded, dtype, count, skip)


def layout(header: VoxelHeader, file: Path, count: int, size: int) -> tuple[np.dtype, int]:
    """The type of ``count`` values in ``size`` bytes, and the bytes that come before them."""
    found = size - max(header.skip, 0)
    dtype = header.dtype
    if dtype is None:
        dtype = np.dtype(_BY_SIZE.get(found // count, "u1"))
        if dtype.itemsize > 1 and found == count * dtype.itemsize:
            log.warning(
                "%s has %d bytes for each voxel, which are taken as little-endian %s. If they are "
                "not, set dtype beside the file's name.",
                *(file, dtype.itemsize, dtype.name),
            )
    needed = count * dtype.itemsize
    excess = found - needed
    if header.skip < 0 <= excess:
        return dtype, excess
    if 0 <= excess <= _LINE_END < needed or not excess:
        return dtype, header.skip
    origin = "its name" if header.path == file and not header.start else header.path.name
    origin = "its header" if header.path == file and header.start else origin
    share = f" in {len(header.files)} files" * (len(header.files) > 1)
    cause = (
        f"{file} has {max(found, 0):,} bytes of values, but {origin} gives {by(header.cells)} "
        f"voxels of {dtype.name}{share}, which take {needed:,}."
    )
    if found % count == 0 and found // count in _BY_SIZE:
        raise InputError(f"{cause} Check the type: {found // count} byte(s) for each would fit.")
    if excess < 0:
        raise InputError(f"{cause} Check the shape, and that the file is not cut short.")
    if not (header.skip or header.start) and excess % (needed // header.cells[-1] or 1):
        raise InputError(
            f"{cause} Check the shape. If the first {excess:,} bytes are no values, describe the "
            f"file in a MetaImage header with HeaderSize = {excess}."
        )
    log.warning("%s The rest is not read.", cause)
    return dtype, header.skip


def _inflated(stream: Any) -> Iterator[bytes]:
    """The content of a zlib, gzip, bzip2 or xz stream, in chunks. Anything may follow it."""
    if not re.match(rb"BZh|\xfd7zXZ", stream.peek(5)):
        yield from _deflate_members(stream)
        return
    content = decompressing(stream)
    while chunk := content.read(_CHUNK):
        yield chunk


def _deflate_members(stream: Any) -> Iterator[bytes]:
    pending = stream.read(_CHUNK)
    while True:
        decoder = zlib.decompressobj(32 + zlib.MAX_WBITS)  # Either of zlib's and gzip's headers.
        while not decoder.eof:
            chunk = decoder.decompress(pending, _CHUNK)
            pending = decoder.unconsumed_tail or (b"" if decoder.eof else stream.read(_CHUNK))
            if not (chunk or pending or decoder.eof):
                raise EOFError("the compressed values end too early")
            yield chunk
        pending = decoder.unused_data + stream.read(_CHUNK)
        if not pending.startswith(b"\x1f\x8b"):
            return


def _run_lengths(content: bytes) -> Iterator[bytes]:
    """Decode Amira's HxByteRLE, in chunks.

    A control byte n below 128 repeats the next byte n times. Any other is followed by n - 128
    bytes as they are. Each control byte thus points to the next, and a graph search finds them.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    codes = np.frombuffer(content, np.uint8)
    while len(codes):
        count = min(len(codes), _CHUNK // 8)
        ends = np.arange(count) + np.where(codes[:count] < 128, 2, codes[:count].astype(int) - 127)
        rows = np.minimum(np.arange(count + 2), count)
        graph = csr_array((np.ones(count), np.minimum(ends, count), rows), (count + 1, count + 1))
        controls = breadth_first_order(graph, 0, return_predecessors=False)[:-1]
        end = ends[controls[-1]]
        repeats = np.ones(end, int)
        repeats[controls] = 0
        runs = controls[codes[controls] < 128]
        repeats[runs + 1] = codes[runs]
        yield np.repeat(codes[:end], repeats[: len(codes)]).tobytes()
        codes = codes[end:]


def _from_text(header: VoxelHeader, file: Path, count: int, content: bytes) -> np.ndarray:
    text = decode(content[max(header.skip, 0) :], file)
    values = read_numbers(file, text.replace(",", " ") if "." in text or " " not in text else text)
    if len(values) != count:
        raise InputError(
            f"{file} holds {len(values):,} values, but {by(header.cells)} voxels need {count:,}. "
            f"Check the shape in {header.path.name}, and that the file is not cut short."
        )
    return values
