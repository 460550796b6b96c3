"""Reading a user's file as text, whichever program saved it."""

import codecs
import re
from pathlib import Path

from ift.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, kind: str, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > limit
            content = b"" if too_large else file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such {kind} file.") from None
    except OSError as error:
        raise InputError(f"{path}: the {kind} file cannot be read ({error.strerror}).") from None
    if too_large or len(content) > limit:
        raise InputError(f"{path}: a {kind} file may be at most {limit / 1e6:g} MB.")
    return content


def decode(content: bytes, name: str, code_page: str | None = None) -> tuple[str, str]:
    """The text, with plain line ends, and its encoding. `code_page` serves only if it is not Unicode."""
    encoding = _unicode_encoding(content) or code_page or "cp1252"
    if encoding == "cp1252" and not code_page and (mended := _mostly_utf8(content)):
        content, encoding = mended.encode(), "utf-8"
    try:
        # Windows-1252 leaves five bytes undefined, which other code pages use in text that may be ignored.
        text = content.decode(encoding, errors="replace" if encoding == "cp1252" else "strict")
    except UnicodeError:
        raise InputError(f"{name}: this is not valid {encoding} text. Save the file as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{name}: this is not a text file.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Text copied from a web page may keep its code fence.
    return re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text, encoding


def _mostly_utf8(content: bytes) -> str | None:
    """UTF-8 into which an editor has put a few letters of Windows-1252."""
    text = content.decode("utf-8", errors="surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if 3 * len(stray.findall(text)) > len(text) - len(text.encode("ascii", errors="ignore")):
        return None
    return stray.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", errors="replace"), text)


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows itself by a zero in every other byte of Latin text.
    even, odd = content[0:2000:2], content[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"
