"""The output folder. The table is the record of which buses are finished, so it is written last."""

import hashlib
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from ...errors import InputError
from ...results.files import remove
from ...results.study_folder import Metadata, StudyFolder
from ..saving import scenario_toml
from .options import Options
from .search import Capacity

TABLE = "hosting_capacity.parquet"
_COLUMNS = ("bus", "kw", "limited_by", "location", "time", "v_pu", "loading_pct")
_COMMENT = "The run that confirmed this hosting capacity. PVSystem.hosted is the plant."


class HostingFolder(StudyFolder):
    command, metadata_name = "hosting-capacity", "hosting_capacity.json"
    option_defaults: ClassVar = {"hosting": Options().to_json()}

    def read_table(self) -> pd.DataFrame:
        """Read the finished rows, of this release or an earlier one."""
        try:
            with (self.path / TABLE).open("rb") as stream:
                table = pd.read_parquet(stream)
            return table[list(dict.fromkeys([*_COLUMNS, *table.columns]))]
        except FileNotFoundError:
            return pd.DataFrame(columns=_COLUMNS)
        except (ValueError, KeyError):
            raise InputError(
                f"{self.path / TABLE} is damaged; run hosting-capacity with --overwrite"
            ) from None


class HostingWriter(HostingFolder):
    """Holds the finished rows, and stores each as it comes."""

    def __init__(self, path: Path, times: pd.DatetimeIndex, criteria: Sequence[str]) -> None:
        super().__init__(path)
        kinds = ("str", "float64", "str", "string", times.as_unit("us").dtype, "float64", "float64")
        more = ["value", *(f"{name}_kw" for name in ("limits", *criteria))] if criteria else []
        self._times, self._types = (
            times,
            dict(zip(_COLUMNS, kinds, strict=True)) | dict.fromkeys(more, "float64"),
        )
        self._rows: dict[str, dict[Any, Any]] = {}
        self.metadata: Metadata = {}

    def __contains__(self, bus: str) -> bool:
        return bus in self._rows

    def table(self, buses: list[str]) -> pd.DataFrame:
        rows = [self._rows[bus] for bus in buses]
        columns = {
            key: pd.Series([row.get(key, math.nan) for row in rows], dtype=kind)
            for key, kind in self._types.items()
        }
        return pd.DataFrame(columns)

    def begin(self, metadata: Metadata, buses: list[str], overwrite: bool) -> None:
        """Take up the finished buses, if they came from the same inputs."""
        with suppress(InputError):
            stored, rows = self.read_metadata(), self.read_table().to_dict("records")
            self.metadata, self._rows = stored, {row["bus"]: row for row in rows}
        if self._rows and not overwrite:
            self.require_same_inputs(self.metadata, metadata)
            return
        names = (TABLE, self.metadata_name, *map(scenario_name, buses))
        self.require_free(names, metadata["inputs"], overwrite or bool(self.metadata))
        outdated, self._rows, self.metadata = list(self._rows), {}, metadata
        # The empty table goes first, so that no kill leaves old rows beside new metadata.
        self.write({TABLE: self._encoded()}, metadata)
        for bus in outdated:
            remove(self.path / scenario_name(bus))

    def note(self, buses: list[str], **facts: Any) -> None:
        """Store the buses that were asked for, and what the report needs."""
        asked = list(dict.fromkeys([*self.metadata.get("buses", self._rows), *buses]))
        self.metadata |= {"buses": asked, **facts}
        self.write({}, self.metadata)

    def add(self, answers: Mapping[str, Capacity], order: list[str]) -> None:
        files = {}
        for bus, answer in answers.items():
            breach = answer.breach
            self._rows[bus] = {
                "bus": bus,
                "kw": answer.kw,
                "limited_by": breach.limit.value,
                "location": breach.location,
                "time": None if breach.step is None else self._times[breach.step],
                "v_pu": breach.v_pu,
                "loading_pct": breach.loading_pct,
                "value": breach.value,
            } | {f"{name}_kw": kw for name, kw in answer.by_criterion_kw.items()}
            if answer.scenario:
                files[scenario_name(bus)] = scenario_toml(answer.scenario, _COMMENT).encode()
        for name in order:  # as they were asked for, not as they ended
            if name in self._rows:
                self._rows[name] = self._rows.pop(name)
        self.write(files | {TABLE: self._encoded()})

    def _encoded(self) -> bytes:
        return self.table(list(self._rows)).to_parquet(index=False)


def scenario_name(bus: str) -> str:
    """A file name that any system takes, and that no other bus has."""
    safe = re.sub(r"[^a-z0-9._-]", "_", bus)[:80]
    return f"bus-{safe}{'' if safe == bus else '-' + hashlib.sha256(bus.encode()).hexdigest()[:8]}.toml"
