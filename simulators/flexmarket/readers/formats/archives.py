"""The files inside a compressed download: zip, gzip, bzip2 or xz, also one within another."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from zipfile import BadZipFile, ZipFile

from flexmarket.errors import InputError
from flexmarket.readers.limits import MAX_PACKED_FILES, MAX_PACKINGS, check_unpacked

_STREAMS = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_ZIP = b"PK\x03\x04"
_DAMAGE = (BadZipFile, EOFError, OSError, RuntimeError, ValueError, lzma.LZMAError, zlib.error)
_HIDDEN = re.compile(r"(^|/)(\.[^./]|__MACOSX/)|/$")
_BLOCK_BYTES = 2**22


def part_of(path: Path, name: str) -> Path:
    """What messages call a file in an archive, a sheet in a workbook, or a list in JSON."""
    if not name:
        return path
    return path.with_name(f"{path.name} > " + re.sub(r"[/\\]", " > ", name))


class Archive:
    """A file that may be packed. All that comes out of it counts against one limit."""

    def __init__(self, data: bytes, path: Path) -> None:
        self._path = path
        self._packed_bytes = len(data)
        self._bytes = 0
        self._files = 0

    def files(self, data: bytes, path: Path, depth: int = 0) -> Iterator[tuple[Path, bytes]]:
        """The name and the content of each file. One that is not packed gives itself."""
        stream = next((kind for mark, kind in _STREAMS.items() if re.match(mark, data)), None)
        if stream is None and not data.startswith(_ZIP):
            yield path, data
            return
        if depth > MAX_PACKINGS:
            problem = f"archives lie more than {MAX_PACKINGS} deep inside each other"
            raise InputError(f"{self._path.name}: {problem}; unpack it")
        try:
            if stream is None:
                yield from self._files_in_zip(data, path, depth)
            else:
                yield from self.files(self._unpacked(stream, data), path, depth + 1)
        except _DAMAGE as error:
            raise InputError(
                f"{path.name}: this archive or workbook is damaged or locked ({error}); "
                "download it again, or unpack it"
            ) from None

    def _unpacked(self, stream: ModuleType, data: bytes) -> bytes:
        """Block by block, so that a limit is met before the memory is full."""
        packed = io.BytesIO(data)
        blocks = []
        with stream.open(packed) as file:
            while block := file.read(_BLOCK_BYTES):
                self._count(size_bytes=len(block))
                blocks.append(block)
                check_unpacked(self._path, packed.tell(), file.tell())
        return b"".join(blocks)

    def _files_in_zip(self, data: bytes, path: Path, depth: int) -> Iterator[tuple[Path, bytes]]:
        with ZipFile(io.BytesIO(data)) as archive:
            self._count(size_bytes=sum(entry.file_size for entry in archive.filelist))
            if "[Content_Types].xml" in archive.namelist():  # a workbook is a zip file too
                yield path, data
                return
            entries = [each for each in archive.filelist if not _HIDDEN.search(each.filename)]
            self._count(files=len(entries))
            for entry in sorted(entries, key=lambda entry: entry.filename):
                with archive.open(entry) as file:
                    content = file.read(entry.file_size + 1)  # its stated size may be false
                yield from self.files(content, part_of(path, entry.filename), depth + 1)

    def _count(self, size_bytes: int = 0, files: int = 0) -> None:
        self._bytes += size_bytes
        self._files += files
        check_unpacked(self._path, self._packed_bytes, self._bytes)
        if self._files > MAX_PACKED_FILES:
            raise InputError(
                f"{self._path.name}: the archive holds more than {MAX_PACKED_FILES:,} files; "
                "unpack those that the run needs"
            )
