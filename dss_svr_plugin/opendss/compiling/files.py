"""Find the files that a feeder names as Windows would, on any system."""

import codecs
import re
from pathlib import Path, PurePosixPath

from ...errors import warn
from ...textfile import decode, read_bytes

MAX_SCRIPT_BYTES = 200 * 2**20
_ABSOLUTE = re.compile(r"[a-z]:|/", re.I)
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


class FileFinder:
    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._listings: dict[Path, dict[str, str]] = {}
        self._readable: dict[Path, Path] = {}

    def find(self, folder: Path, name: str, *, implied: str = "", is_folder: bool = False) -> Path | None:
        """With either slash, in any letter case, and with the `implied` suffix left out.

        An absolute path from another computer is looked for by its last parts, the more the better.
        """
        name = name.strip().replace("\\", "/")
        parts = Path(name).parts
        for suffix in dict.fromkeys(("", implied)):
            ending = (*parts[:-1], *(last + suffix for last in parts[-1:]))
            if path := self._walk(folder, ending, is_folder):
                return path
        if _ABSOLUTE.match(name):
            parts = PurePosixPath(name).parts
            for start in range(1, len(parts)):
                if path := self.find(folder, "/".join(parts[start:]), implied=implied, is_folder=is_folder):
                    warn(f"There is no {name}, so {path} is read in its place.")
                    return path
        return None

    def _walk(self, path: Path, parts: tuple[str, ...], is_folder: bool) -> Path | None:
        try:
            for part in parts:
                path /= part if (path / part).exists() else self._listing(path).get(part.lower(), part)
            return path if (path.is_dir() if is_folder else path.is_file()) else None
        except (OSError, ValueError):  # no such folder, or no name that a file could have
            return None

    def _listing(self, folder: Path) -> dict[str, str]:
        if folder not in self._listings:
            self._listings[folder] = {p.name.lower(): p.name for p in sorted(folder.iterdir(), reverse=True)}
        return self._listings[folder]

    def readable(self, path: Path) -> Path:
        """The text file itself, or a plain copy if it has a byte-order mark or is UTF-16."""
        if path not in self._readable:
            with path.open("rb") as file:
                head = file.read(len(codecs.BOM_UTF32))
            self._readable[path] = path
            if head.startswith(_MARKS) or b"\0" in head:
                copy = self._readable[path] = self._scratch / f"{len(self._readable)}-{path.name}"
                copy.write_text(decode(read_bytes(path, MAX_SCRIPT_BYTES), path), encoding="utf-8")
        return self._readable[path]
