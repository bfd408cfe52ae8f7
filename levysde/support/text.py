"""The one place where a user's file becomes text."""

import codecs
import unicodedata
from pathlib import Path

from levysde.errors import CaseError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most_bytes: int, *, fallback: str | None = None) -> str:
    """A file's text with Unix line ends, from UTF-8, UTF-16 or UTF-32, marked or not.

    `fallback` is the encoding to try last, for files in which only ASCII carries meaning.
    """
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise CaseError(f"cannot be read: {error.strerror}. Check the path.") from None
    if len(data) > most_bytes:
        raise CaseError(f"is larger than the limit of {most_bytes:,} bytes. Check that it is the right file.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB 5")):
        raise CaseError("is a workbook or another binary file, not text. Save it as text (UTF-8).")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        if fallback is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise CaseError(
                f"line {line} has the byte 0x{data[error.start]:02x}, which is not valid "
                f"{error.encoding.upper()}. Save the file as UTF-8."
            ) from None
        text = data.decode(fallback)
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros):
            return encoding
    return "utf-8"


def printable(text: str) -> str:
    """The text with control characters spelt out, so that it cannot steer a terminal or a page."""
    if text.isprintable():
        return text
    steering = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") or c in steering else c for c in text
    )
