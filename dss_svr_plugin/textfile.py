"""Reads a user's file as text, however it was saved."""

import codecs
import re
from pathlib import Path

from dss_svr_plugin.errors import InputError

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder; name a file in it")
        if path.stat().st_size > max_bytes:
            raise InputError(f"{path}: the file is above the limit of {max_bytes // 2**20} MB for its kind")
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}); check its permissions, or close the program using it"
        ) from None


def decode(raw: bytes, path: Path) -> str:
    """The text with "\\n" line ends. Bytes that are not Unicode are taken as Windows-1252."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None) or _unmarked(raw[:4096])
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")  # padding, and the end mark of DOS files
    if len(re.findall("[\0-\x08]", text[:4096])) > max(len(text[:4096]) / 100, 1):
        raise InputError(f"{path}: this is not a text file; save it as UTF-8 text")
    text = text.replace("\0", "\ufffd")  # a logger that lost power spoils one cell, not the file
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked(head: bytes) -> str:
    """UTF-16 without a byte-order mark shows as a zero in every other byte."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
