"""What the folders of a run, a hosting map, a tuning and an export have in common.

One process writes a folder at a time. Its metadata holds the scenario and the hash of each input file, and a
study goes on from what is there only if those are unchanged. Nothing else is replaced without `--overwrite`.
"""

import errno
import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

from filelock import FileLock, Timeout

from ..errors import InputError, some
from . import provenance
from .files import publish

Metadata = dict[str, Any]


class WriteError(OSError):
    """The folder took no more data. What was written before is whole."""


class StudyFolder:
    """Each kind of study has a subclass, which names its files."""

    command: ClassVar[str]  # of dss-svr, that writes this kind
    metadata_name: ClassVar[str]
    why_in_the_way: ClassVar[str] = "cannot be continued"  # said of files that a fresh start would replace
    required_keys: ClassVar[Collection[str]] = ()  # beside those that every kind has
    # Of the options that the study stores beside the scenario's keys, for a folder that lacks a newer one.
    option_defaults: ClassVar[Mapping[str, Any]] = {}

    def __init__(self, path: Path) -> None:
        self.path, self.metadata_path = path, path / self.metadata_name

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder, and keep other processes from writing it."""
        path, lock = self.path, FileLock(self.path / ".dss-svr.lock", timeout=0)
        try:
            path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(f"another process is writing {path}; wait, or choose another --out") from None
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"{path} is a file or lies under one; --out takes a folder") from None
        except OSError as error:
            kind = WriteError if error.errno == errno.ENOSPC else InputError
            raise kind(f"cannot write to {path}: {error.strerror}; choose another --out") from None
        try:
            yield
        finally:
            lock.release()

    def read_metadata(self) -> Metadata:
        """Read what this release or an earlier one stored."""
        try:
            metadata: Metadata = json.loads(self.metadata_path.read_bytes())
            version = int(metadata["format_version"])
        except (FileNotFoundError, NotADirectoryError):
            cause = f"has no {self.metadata_name}" if self.path.is_dir() else "is not a folder"
            raise InputError(
                f"{self.path} {cause}; name the --out folder of dss-svr {self.command}"
            ) from None
        except (ValueError, KeyError, TypeError):
            metadata, version = {}, 0
        if version > provenance.FORMAT_VERSION:
            raise InputError(
                f"{self.path} is in format version {version}, and this dss-svr-plugin reads up to"
                f" {provenance.FORMAT_VERSION}; upgrade dss-svr-plugin"
            )
        if not provenance.is_whole(metadata, self.required_keys):
            raise InputError(f"{self.metadata_path} is damaged, or was not written by dss-svr")
        return metadata

    def write(self, files: Mapping[str, bytes], metadata: Metadata | None = None) -> None:
        """Put the files in place in order. The metadata goes last, so it never says more than they hold."""
        if metadata is not None:
            files = {**files, self.metadata_name: (json.dumps(metadata, indent=2) + "\n").encode()}
        publish({self.path / name: content for name, content in files.items()})

    def require_same_inputs(self, stored: Metadata, metadata: Metadata) -> None:
        """Refuse to go on from results that other files or settings gave."""
        if changed := provenance.changes(stored, metadata, self.option_defaults):
            raise InputError(
                f"{self.path} holds results for other inputs: {some(changed)}. Undo that, start afresh with"
                " --overwrite, or choose another --out"
            )

    def require_free(self, names: Iterable[str], inputs: Collection[str], overwrite: bool) -> None:
        """Refuse to replace files unasked. The study's own `inputs` are never replaced."""
        taken = [name for name in names if (self.path / name).exists()]
        if read := [name for name in taken if str((self.path / name).resolve()) in inputs]:
            raise InputError(
                f"{self.path} holds {some(read)}, which the scenario reads; choose another --out"
            )
        if taken and not overwrite:
            raise InputError(
                f"{self.path} holds {some(taken)}, which {self.why_in_the_way}. Add --overwrite to replace"
                " that, or choose another --out"
            )
