"""The output folder. The table is the record of which buses are finished, so it is written last."""

import hashlib
import io
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from ...errors import InputError, some
from ...results import provenance
from ...results.folder import FORMAT_VERSION, RunFolder, publish
from ...scenario import Scenario
from .search import Answer

TABLE = "hosting_capacity.parquet"
METADATA = "hosting_capacity.json"


class HostingFolder:
    def __init__(self, path: Path, times: pd.DatetimeIndex) -> None:
        self._path, self._times = path, times
        self._types = {
            "bus": "str",
            "kw": "float64",
            "limited_by": "str",
            "location": "string",
            "time": times.as_unit("us").dtype,
            "v_pu": "float64",
            "loading_pct": "float64",
        }
        self._rows: dict[str, dict[str, Any]] = {}

    def __contains__(self, bus: str) -> bool:
        return bus in self._rows

    def table(self, buses: list[str]) -> pd.DataFrame:
        rows = [self._rows[bus] for bus in buses]
        columns = {
            key: pd.Series([row[key] for row in rows], dtype=kind) for key, kind in self._types.items()
        }
        return pd.DataFrame(columns)

    def begin(self, metadata: dict[str, Any], buses: list[str], overwrite: bool) -> None:
        """Take up the finished buses, if they came from the same inputs."""
        earlier = self._read()
        if earlier is not None and not overwrite and self._rows:
            if changed := provenance.changes(earlier, metadata):
                raise InputError(
                    f"{self._path} holds results for other inputs: {some(changed)}. Add --overwrite to "
                    "replace them, or choose another --out"
                )
        elif earlier is None and not overwrite:
            ours = (TABLE, METADATA, *map(scenario_name, buses))
            if taken := [name for name in ours if (self._path / name).exists()]:
                raise InputError(
                    f"{self._path} holds {some(taken)}, which cannot be continued. Add --overwrite to "
                    "replace that, or choose another --out"
                )
        if overwrite or not self._rows:
            outdated, self._rows = list(self._rows), {}
            # The empty table goes first, so that no kill leaves old rows beside new metadata.
            text = json.dumps(metadata, indent=2) + "\n"
            publish({self._path / TABLE: self._encoded(), self._path / METADATA: text.encode()})
            for bus in outdated:
                (self._path / scenario_name(bus)).unlink(missing_ok=True)

    def add(self, bus: str, answer: Answer, order: list[str]) -> None:
        breach = answer.breach
        self._rows[bus] = {
            "bus": bus,
            "kw": answer.kw,
            "limited_by": breach.limit.value,
            "location": breach.location,
            "time": None if breach.step is None else self._times[breach.step],
            "v_pu": breach.v_pu,
            "loading_pct": breach.loading_pct,
        }
        for name in order:  # as they were asked for, not as they ended
            if name in self._rows:
                self._rows[name] = self._rows.pop(name)
        files = {self._path / scenario_name(bus): _toml(answer.scenario).encode()} if answer.scenario else {}
        publish(files | {self._path / TABLE: self._encoded()})

    def _encoded(self) -> bytes:
        stream = io.BytesIO()
        self.table(list(self._rows)).to_parquet(stream, index=False)
        return stream.getvalue()

    def _read(self) -> dict[str, Any] | None:
        """The earlier metadata, with its rows taken up; None where there is nothing to go on from."""
        try:
            metadata: dict[str, Any] = json.loads((self._path / METADATA).read_bytes())
            if metadata["format_version"] > FORMAT_VERSION or provenance.changes(metadata, metadata):
                return None
            if (self._path / TABLE).exists():
                with (self._path / TABLE).open("rb") as stream:
                    rows = pd.read_parquet(stream)[list(self._types)].to_dict("records")
                self._rows = {row["bus"]: {str(key): row[key] for key in row} for row in rows}
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
            return None
        return metadata


@contextmanager
def locked(path: Path) -> Iterator[None]:
    lock = FileLock(RunFolder(path).lock_path, timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"another process is writing {path}; wait, or choose another --out") from None
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{path} is a file or lies under one; --out takes a folder") from None
    except OSError as error:
        raise InputError(f"cannot write to {path}: {error.strerror}; choose another --out") from None
    try:
        yield
    finally:
        lock.release()


def scenario_name(bus: str) -> str:
    """A file name that any system takes, and that no other bus has."""
    safe = re.sub(r"[^a-z0-9._-]", "_", bus)[:80]
    return f"bus-{safe}{'' if safe == bus else '-' + hashlib.sha256(bus.encode()).hexdigest()[:8]}.toml"


def _toml(scenario: Scenario) -> str:
    lines = ["# The run that confirmed this hosting capacity. Its last command adds the plant."]
    for name, section in scenario.model_dump(mode="json", exclude_defaults=True).items():
        for entry in section if isinstance(section, list) else [section]:
            lines += ["", f"[[{name}]]" if isinstance(section, list) else f"[{name}]", *_keys(entry)]
    return "\n".join(lines) + "\n"


def _keys(entry: Mapping[str, Any]) -> list[str]:
    # JSON's strings, numbers and flat lists are TOML's too.
    return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in entry.items()]
