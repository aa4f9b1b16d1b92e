"""Reading text files however an editor saved them."""

import codecs
import os
import re
from pathlib import Path
from typing import IO

from nf.base.errors import UserError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def home_path(path: str | Path) -> Path:
    """Expands `~`. Unlike `Path.expanduser`, it leaves an unknown user's name as it is."""
    return Path(os.path.expanduser(path))


def read_text(path: str | Path, limit: int = 1 << 20) -> str:
    """The file's text, with LF line ends and no byte-order mark."""
    return decode_text(read_bytes(path, limit), str(path))


def read_bytes(path: str | Path, limit: int) -> bytes:
    try:
        with home_path(path).open("rb") as file:
            return read_within(file, str(path), limit)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None


def read_within(file: IO[bytes], name: str, limit: int) -> bytes:
    data = file.read(limit + 1)
    if len(data) > limit:
        raise UserError(f"{name} is larger than the limit of {limit} bytes")
    return data


def is_windows_1252(data: bytes) -> bool:
    """Whether a file is not Unicode, and can be what Excel saves as plain CSV in the West."""
    if data.startswith(codecs.BOM_UTF8) or b"\0" in data or _encoding(data) != "utf-8":
        return False
    return not _decodes(data, "utf-8") and _decodes(data, "cp1252")


def decode_text(data: bytes, name: str, encoding: str = "") -> str:
    encoding = encoding or _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UserError(f"{name}, line {line}: not {encoding} text; save it as UTF-8") from None
    # A trailing Ctrl-Z is the end-of-file mark of some Windows tools.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    if "\r\r\n" in text:
        text = re.sub(r"(?<!\r)\r++\n", "\n", text)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Every format we read begins with an ASCII character, which gives unmarked UTF-16 away.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"
