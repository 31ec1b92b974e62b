"""What a folder's metadata says about a study's inputs, and whether two studies had the same ones."""

import hashlib
import platform
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from fnmatch import fnmatchcase
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path, PureWindowsPath
from typing import Any

import pandas as pd

from ..errors import InputError
from ..scenario import with_defaults

FORMAT_VERSION = 1

_SPAN_KEYS = ("start", "step_seconds", "planned_steps")
_LIBRARIES = (
    *("dss-svr-plugin", "opendssdirect.py", "dss-python", "dss-python-backend"),
    *("clarabel", "scs", "mosek", "highspy", "daqp", "cmaes", "casadi"),
    *("numpy", "scipy", "pandas", "pyarrow"),
)


def describe(
    scenario: Mapping[str, Any], inputs: Iterable[Path], times: pd.DatetimeIndex, step: timedelta
) -> dict[str, Any]:
    """The metadata of a run that is about to start."""
    return {
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(),
        "complete": False,
        "start": times[0].isoformat() if len(times) else None,
        "step_seconds": step.total_seconds(),
        "planned_steps": len(times),
        "warnings": [],
        "scenario": scenario,
        "inputs": hashes(inputs),
        "versions": _versions(),
    }


def hashes(files: Iterable[Path]) -> dict[str, str]:
    """Give each file's SHA-256, by its absolute path."""
    return {str(path.resolve()): _sha256(path) for path in files}


def is_whole(metadata: Mapping[str, Any], more_keys: Iterable[str]) -> bool:
    """Whether stored metadata has all that is read from it."""
    tables = all(isinstance(metadata.get(key), dict) for key in ("scenario", "inputs"))
    return tables and {*_SPAN_KEYS, *more_keys} <= metadata.keys()


def changes(old: Mapping[str, Any], new: Mapping[str, Any], defaults: Mapping[str, Any]) -> list[str]:
    """What differs between two runs' inputs, one phrase each. Where the files lie does not count.

    A key that an earlier release did not store counts as its default. `defaults` gives those of the
    sections that a study stores beside the scenario's own, as {"hosting": {"allow_existing": False}}.
    """
    before, after = (
        dict(_leaves(defaults)) | dict(_leaves(with_defaults(run["scenario"]))) for run in (old, new)
    )
    found = [
        f"{key} (was {before.get(key, 'not set')}, now {after.get(key, 'not set')})"
        for key in before | after
        if _portable(before.get(key), old["inputs"]) != _portable(after.get(key), new["inputs"])
    ]
    found += [f"the file {name}" for name in _changed_files(old["inputs"], new["inputs"])]
    if not found and any(old[key] != new[key] for key in _SPAN_KEYS):
        found.append("the time span")
    return found


def has_recorded_taps(scenario: Mapping[str, Any]) -> bool:
    return any(profile.get("unit") == "tap" for profile in scenario.get("profiles", ()))


def commands_of(scenario: Mapping[str, Any]) -> tuple[str, ...]:
    """All that a scenario runs after compiling its feeder."""
    feeder = scenario.get("feeder", {})
    return (*feeder.get("commands", ()), *feeder.get("what_if", ()))


def demand(metadata: Mapping[str, Any]) -> object:
    """Equal for two runs whose loads and DG follow the same files in the same way."""
    scenario = with_defaults(metadata["scenario"])
    profiles = [entry for entry in scenario.get("profiles", ()) if entry.get("unit") not in ("tap", "state")]
    allocating = [entry for entry in scenario.get("measurements", ()) if entry.get("allocate")]
    feeder = scenario.get("feeder", {})
    sources = {
        "master": feeder.get("master"),
        "shapes": feeder.get("loadshapes"),
        "files": profiles + allocating,
        "topics": (scenario.get("helics") or {}).get("subscriptions"),
    }
    inputs = metadata["inputs"]
    return {
        key: (isinstance(value, str) and [inputs[path] for path in _files_of(value, inputs)]) or value
        for key, value in _leaves(sources)
        if "forecast" not in key
    }


def _sha256(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(PackageNotFoundError):
            found[library] = version(library)
    return found


def _leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _leaves(item, f"{key}.{name}" if key else name)
    elif isinstance(value, list | tuple):
        for index, item in enumerate(value):
            yield from _leaves(item, f"{key}.{index}")
    elif value is not None:
        yield key, value


def _file_name(path: str) -> str:
    return PureWindowsPath(path).name  # splits at either slash, whichever system wrote the run


def _portable(value: Any, inputs: Mapping[str, str]) -> Any:
    """An input file, or a folder or a glob of them, stands by its name; its content is compared by hash."""
    if not isinstance(value, str):
        return value
    return _file_name(value) if _files_of(value, inputs) else value


def _files_of(value: str, inputs: Mapping[str, str]) -> list[str]:
    """The inputs that a scenario's path names: a file, the parts in a folder, or what a glob joins."""
    glob = value.replace("[", "[[]") if "*" in value or "?" in value else None
    within = (f"{value}/", f"{value}\\")
    is_path = "/" in value or "\\" in value
    return [
        path
        for path in inputs
        if path == value or path.startswith(within) or (glob and is_path and fnmatchcase(path, glob))
    ]


def _changed_files(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    before = {(_file_name(path), digest) for path, digest in old.items()}
    after = {(_file_name(path), digest) for path, digest in new.items()}
    edited = {_file_name(path) for path, digest in old.items() if new.get(path, digest) != digest}
    return sorted(edited | {name for name, _ in before ^ after})
