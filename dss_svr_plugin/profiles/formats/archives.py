"""Unpacks gzip and zip files."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from ...errors import InputError

MAX_FILE_BYTES = 512 * 2**20  # after unpacking
GZIP_MARK = b"\x1f\x8b"
ZIP_MARK = b"PK\x03\x04"

_DEEPEST_ARCHIVE = 3  # markets pack a zip file for each day into one for the month


def unpacked(raw: bytes, name: str, path: Path, depth: int = _DEEPEST_ARCHIVE) -> Iterator[tuple[str, bytes]]:
    """The files in an archive, with their names. Anything else, a workbook included, is given as it is."""
    if raw.startswith(GZIP_MARK):
        raw = _gunzip(raw, path)
    if not (raw.startswith(ZIP_MARK) and zipfile.is_zipfile(io.BytesIO(raw))):
        yield name, raw
        return
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_unpacked(sum(member.file_size for member in archive.infolist()), path)
            if not depth or {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                yield name, raw
                return
            for member in archive.namelist():
                if not re.search(r"(?i)^__MACOSX|/$|(^|/)\.|\.(md|rst|log)$", member):
                    yield from unpacked(archive.read(member), member, path, depth - 1)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:  # the last for a password
        raise InputError(
            f"{path}: cannot be unpacked ({error}); unpack it, and name the file in it"
        ) from None


def _gunzip(raw: bytes, path: Path) -> bytes:
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: a damaged gzip file ({error}); export it again") from None
    check_unpacked(len(content), path)
    return content


def check_unpacked(size_bytes: int, path: Path) -> None:
    if size_bytes > MAX_FILE_BYTES:
        raise InputError(f"{path}: unpacks to more than {MAX_FILE_BYTES // 2**20} MB; split it")
