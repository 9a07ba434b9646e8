"""A file's bytes and its text, whichever way an editor or a spreadsheet saved it."""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from flexmarket.errors import InputError
from flexmarket.readers.limits import check_memory, check_size

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# With no mark, the zero bytes among the first four give a wide encoding away.
_ZERO_BYTES = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "iso8859-2", "iso8859-15"),
    *("cp850", "mac-roman", "cp932", "gbk", "big5", "cp949"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def read_bytes(path: Path) -> bytes:
    """The file's bytes. A file that is missing, unreadable or too large is refused."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder; name a file in it")
        check_size(path, path.stat().st_size)
        check_memory(path, 3 * path.stat().st_size)
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file; check the path") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: the file cannot be read ({reason})") from None


def read_text(path: Path) -> str:
    """The file's text, with no byte-order mark and with "\\n" ending its lines."""
    return decode(read_bytes(path), path)


def decode(data: bytes, path: Path, names: Sequence[str] = ()) -> str:
    """`names` are expected in the text, and so tell its code page."""
    wide = _wide_encoding(data)
    try:
        if wide:
            text = data.decode(wide)
        else:
            text = _decode_narrow(data.removeprefix(codecs.BOM_UTF8), names)
    except UnicodeDecodeError:
        raise InputError(f"{path}: the file is damaged or not text; save it as UTF-8") from None
    if "\0" in text or _CONTROL.search(text, 0, 4096):
        raise InputError(f"{path}: this is not a text file; unpack it, or save it as UTF-8 text")
    # Joined files carry marks in the middle, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    return _ZERO_BYTES.get("".join("x" if byte else "0" for byte in data[:4]))


def _decode_narrow(data: bytes, names: Sequence[str]) -> str:
    with suppress(UnicodeDecodeError):
        return data.decode("utf-8")

    def found_in(page: str) -> int:
        head = data[:100_000].decode(page, "replace").casefold()
        return sum(name.casefold() in head for name in names if not name.isascii())

    with suppress(UnicodeDecodeError):
        return data.decode(max(_CODE_PAGES, key=found_in))
    return data.decode("latin-1")  # digits, signs and separators are the same in all code pages


def skip(pattern: re.Pattern[str], text: str, position: int) -> int:
    """The position after whatever the pattern matches at `position`."""
    found = pattern.match(text, position)
    return found.end() if found else position
