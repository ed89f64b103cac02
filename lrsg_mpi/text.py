"""Text files, however an editor saved them."""

import codecs
import os
from pathlib import Path

from lrsg_mpi.errors import InputError

PathLike = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# For the bytes that are not UTF-8, so that a file edited in both encodings reads right too.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}


def read_bytes(path: PathLike, *, limit: int | None = None) -> bytes:
    """The contents of a file of at most `limit` bytes."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(-1 if limit is None else limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({cause}). Name a readable file.") from None
    if limit is not None and len(data) > limit:
        raise InputError(
            f"{path}: is larger than the limit of {limit:,} bytes. Check that it is the right file."
        )
    return data


def wide_encoding(data: bytes) -> str | None:
    """The UTF-16 or UTF-32 codec that the first bytes point to, if any."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero halves of its ASCII characters.
    even, odd = data[0:64:2].count(0), data[1:64:2].count(0)
    if 4 * max(even, odd) > len(data[:64]) and min(even, odd) <= 1:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode(data: bytes, source: object) -> str:
    """UTF-8, UTF-16 or UTF-32 text, or else Windows-1252, with every line ending in a line feed."""
    encoding = wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(
                f"{source}: is damaged {encoding.upper()} text. Save it again as UTF-8."
            ) from None
        text = data.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
    if "\0" in text:
        raise InputError(f"{source}: is not a text file. Check the path, or save it as UTF-8 text.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def narrow_bytes(data: bytes) -> bytes:
    """A file that may be binary in places. If it is text that an editor saved, then as plain UTF-8."""
    if wide_encoding(data) or (b"\n" not in data and b"\0" not in data):
        return decode(data, "The file").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def read_text(path: PathLike, *, limit: int | None = None) -> str:
    """The text of a file of at most `limit` bytes; see `decode`."""
    return decode(read_bytes(path, limit=limit), path)


def printable(text: str) -> str:
    """Names come from files; their control characters must reach neither a terminal nor XML."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
