"""How large a grid file may be. The largest PGLib case has 78,484 buses."""

from __future__ import annotations

import struct
import zlib
from pathlib import Path

from flexmarket.errors import InputError
from flexmarket.readers.limits import check_memory
from flexmarket.readers.text import read_bytes

MAX_CASE_BYTES = 128 * 2**20
# A saved network may hold a year of profiles.
MAX_SAVED_BYTES = 2**30
MAX_COLUMNS = 1000
MAX_CELLS = 20_000_000
# Parsed numbers take about this many times the memory of their text.
_GROWTH = 10
_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15
_CHUNK_BYTES = 2**14


def read_grid_bytes(path: Path) -> bytes:
    """The bytes of a grid file that is within its limit."""
    most = MAX_CASE_BYTES if path.suffix.lower() in (".m", ".mat") else MAX_SAVED_BYTES
    try:
        size = path.stat().st_size
    except (OSError, ValueError):
        return read_bytes(path)  # which says what is wrong
    if size > most:
        raise _too_large(path, most, "")
    check_memory(path, _GROWTH * size)
    data = read_bytes(path)
    if path.suffix.lower() == ".mat" and _unpacked_bytes(data, most) > most:
        raise _too_large(path, most, " once unpacked")
    return data


def _too_large(path: Path, most: int, state: str) -> InputError:
    return InputError(
        f"{path}: the file is larger than {most // 2**20:,} MiB{state}; save the grid alone, "
        "without results or other variables"
    )


def _unpacked_bytes(data: bytes, most: int) -> int:
    """The size of a .mat file's compressed variables, counted until it passes `most`."""
    is_little_endian = data[:_MAT_HEADER_BYTES].endswith(b"IM")
    # Each variable begins with a tag that holds its type and its size.
    tag = struct.Struct("<II" if is_little_endian else ">II")
    position = _MAT_HEADER_BYTES
    total = 0
    while position + tag.size <= len(data):
        kind, size = tag.unpack_from(data, position)
        start = position + tag.size
        position = start + size
        if not size:
            break
        if kind != _MAT_COMPRESSED:
            continue
        stream = zlib.decompressobj()
        for first in range(start, min(position, len(data)), _CHUNK_BYTES):
            try:
                total += len(stream.decompress(data[first : min(first + _CHUNK_BYTES, position)]))
            except zlib.error:
                break  # the parser says that the file is damaged
            if total > most:
                return total
    return total
