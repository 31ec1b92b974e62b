"""Find the scenario and the files that a run was made from."""

from collections.abc import Mapping
from pathlib import Path, PureWindowsPath

from ...errors import InputError, some
from ...results.reader import Results
from ...scenario import Scenario, files_matching
from ...validation import validated


def scenario_of(results: Results) -> Scenario:
    """The run's scenario. Where the project has moved, its files are looked for around the run."""
    stored, where = results.metadata["scenario"], str(results.path / "run.json")
    if not isinstance(stored.get("feeder"), Mapping):
        raise InputError(f"{where} names no feeder; export a folder that `dss-svr run` wrote")
    if (stored.get("helics") or {}).get("subscriptions"):
        raise InputError(
            f"{results.path} was driven by helics.subscriptions, whose values it does not hold, so no script "
            "can replay it. Run the study again with those values as profiles."
        )
    found = {
        **stored,
        "feeder": {**stored["feeder"], "master": _located(stored["feeder"]["master"], results)},
    }
    for section in ("profiles", "measurements"):
        found[section] = [
            {**entry, "file": _located(entry["file"], results)} for entry in stored.get(section, ())
        ]
    if (tariff := stored.get("tariff")) and tariff.get("file"):
        found["tariff"] = {**tariff, "file": _located(tariff["file"], results)}
    return validated(Scenario, found, where)


def require_unchanged(results: Results, inputs: Mapping[str, str]) -> None:
    """Only the files that the run listed count: an earlier release listed fewer kinds."""
    now = {(Path(path).name.lower(), digest) for path, digest in inputs.items()}
    names = {name for name, _ in now}
    then = [(PureWindowsPath(path).name, digest) for path, digest in results.metadata["inputs"].items()]
    if changed := [
        name for name, digest in then if name.lower() in names and (name.lower(), digest) not in now
    ]:
        raise InputError(
            f"{results.path}: {some(changed)} changed after the run, so a replay would not match it. "
            "Put the earlier content back, or run the study again."
        )


def _is_there(path: Path) -> bool:
    return files_matching(path)[0].exists()


def _located(stored: str, results: Results) -> Path:
    if _is_there(Path(stored)):
        return Path(stored)
    parts = PureWindowsPath(stored).parts[1:]  # splits at either slash, whichever system wrote the run
    for first in range(len(parts)):
        for folder in (results.path, *results.path.parents):
            if _is_there(path := folder.joinpath(*parts[first:])):
                return path
    raise InputError(
        f"{results.path}: the run was made from {stored}, which is no longer there. Put it back, "
        "or in a folder above the run."
    )
