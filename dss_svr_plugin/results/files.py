"""Write and remove files so that a kill, a full disk or a virus scanner leaves none half written."""

import io
import os
import time
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Parquet readers skip names that start with a dot, so they never meet half a file.
STAGED_SUFFIX = ".dss-svr-tmp"
# Windows refuses to delete or replace a file while a reader or a virus scanner has it open.
_RETRY_WAITS_SECONDS = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0)


def publish(files: Mapping[Path, bytes]) -> None:
    """Write every file under a hidden name, then rename them in order: a full disk changes nothing."""
    staged = {path: path.with_name(f".{path.name}{STAGED_SUFFIX}") for path in files}
    try:
        for path, content in files.items():
            with staged[path].open("wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
        for path in files:
            _retrying(partial(staged[path].replace, path))
    except BaseException:
        for path in staged.values():
            with suppress(OSError):  # the first failure is the one to report
                remove(path)
        raise


def remove(path: Path) -> None:
    """Delete a file if it exists, waiting for whoever has it open."""
    _retrying(partial(path.unlink, missing_ok=True))


def _retrying(action: Callable[[], object]) -> None:
    for wait_seconds in _RETRY_WAITS_SECONDS:
        with suppress(PermissionError):
            action()
            return
        time.sleep(wait_seconds)
    action()


def encode_arrays(arrays: Mapping[str, Any]) -> bytes:
    """Give the content of an .npz file."""
    # Not np.savez, which pickles object arrays unasked and reserves some names for its own arguments.
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    return stream.getvalue()


def read_arrays(path: Path) -> dict[str, NDArray[Any]] | None:
    """Read an .npz file, or give None where it is absent or damaged."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
