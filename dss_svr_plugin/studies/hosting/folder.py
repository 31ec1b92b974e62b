"""The output folder. The table is the record of which buses are finished, so it is written last."""

import hashlib
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ...errors import InputError
from ...grid.arrays import Floats
from ...profiles import Clock
from ...results.files import remove
from ...results.sheet import sheet
from ...results.study_folder import Metadata, StudyFolder
from ..saving import scenario_toml
from .by_step import StepSeries
from .envelope import by_month_and_hour
from .options import Options
from .search import Capacity
from .variants import with_profile

TABLE = "hosting_capacity.parquet"
BY_STEP = "by_step.parquet"  # a folder with a part for each bus, so that no bus rewrites the others
BY_MONTH_HOUR = "by_month_hour.csv"
SHAPE = "hosted_shape.csv"
_COLUMNS = ("bus", "kw", "limited_by", "location", "time", "v_pu", "loading_pct")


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

    def read_series(self, bus: str) -> pd.DataFrame:
        """Read a finished bus's rows of `by_step.parquet`."""
        path = self.path / _BusFiles.of(bus).series
        try:
            with path.open("rb") as stream:
                return pd.read_parquet(
                    stream, columns=["bus", "step", "time", "kw", "limited_by", "location"]
                )
        except (FileNotFoundError, NotADirectoryError, ValueError):
            raise InputError(f"{path} is missing or damaged; run hosting-capacity with --overwrite") from None


class _BusFiles(NamedTuple):
    """Names that any system takes, and that no other bus has."""

    firm_scenario: str
    series: str
    series_profile: str
    series_scenario: str

    @classmethod
    def of(cls, bus: str) -> Self:
        safe = re.sub(r"[^a-z0-9._-]", "_", bus)[:80]
        stem = safe if safe == bus else f"{safe}-{hashlib.sha256(bus.encode()).hexdigest()[:8]}"
        return cls(
            f"bus-{stem}.toml", f"{BY_STEP}/bus-{stem}.parquet", f"by-step-{stem}.csv", f"by-step-{stem}.toml"
        )


class HostingWriter(HostingFolder):
    """Holds the finished rows, and stores each as it comes."""

    def __init__(self, path: Path, clock: Clock, options: Options, with_value: bool) -> None:
        """`with_value` says that a limit may bind whose figure has no column of its own."""
        super().__init__(path)
        self._clock, self._times, self._options = clock, clock.times.as_unit("us"), options
        kinds = ("str", "float64", "str", "string", self._times.dtype, "float64", "float64")
        more = ["value"] if with_value or options.criteria else []
        more += [f"{name}_kw" for name in ("limits", *options.criteria) if options.criteria]
        self._types = dict(zip(_COLUMNS, kinds, strict=True)) | dict.fromkeys(more, "float64")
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
        earlier = self.metadata.get("scenario", {}).get("hosting", {})
        outdated = _optional_files(earlier, self._rows, self.metadata.get("buses", ()))
        names = (
            TABLE,
            self.metadata_name,
            *_optional_files(self._options.to_json(), buses, buses),
            *outdated,
        )
        self.require_free(names, metadata["inputs"], overwrite or bool(self.metadata))
        self._rows, self.metadata = {}, metadata
        # The empty table goes first, so that no kill leaves old rows beside new metadata.
        self.write({TABLE: self._encoded()}, metadata)
        for path in (*(self.path / name for name in outdated), *self.path.glob(f"{BY_STEP}/bus-*.parquet")):
            remove(path)
        with suppress(OSError):
            (self.path / BY_STEP).rmdir()

    def note(self, buses: list[str], **facts: Any) -> None:
        """Store the buses that were asked for, and what the report needs."""
        asked = list(dict.fromkeys([*self.metadata.get("buses", self._rows), *buses]))
        self.metadata |= {"buses": asked, **facts}
        self.write({}, self.metadata)

    def add(self, answers: Mapping[str, Capacity], order: list[str]) -> None:
        files, hosted = {}, self._options.hosted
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
                comment = f"The run that confirmed this hosting capacity. {hosted.name} is the {hosted.noun}."
                files[_BusFiles.of(bus).firm_scenario] = scenario_toml(answer.scenario, comment).encode()
            if self._options.by_step:
                (self.path / BY_STEP).mkdir(exist_ok=True)
                files |= self._series_files(
                    bus, answer.series or StepSeries.nothing(len(self._times), breach)
                )
        for name in order:  # as they were asked for, not as they ended
            if name in self._rows:
                self._rows[name] = self._rows.pop(name)
        self.write(files | {TABLE: self._encoded()})

    def _series_files(self, bus: str, series: StepSeries) -> dict[str, bytes]:
        names, hosted, scenario = _BusFiles.of(bus), self._options.hosted, series.scenario
        rows = pd.DataFrame({"bus": bus, "step": np.arange(len(self._times)), "time": self._times})
        rows["kw"] = series.kw
        rows["limited_by"] = [breach.limit.value for breach in series.breaches]
        rows["location"] = pd.array([breach.location for breach in series.breaches], dtype="string")
        files = {names.series: rows.to_parquet(index=False)}
        if scenario is None:
            return files
        comment = f"The run that confirmed this bus's series, with {hosted.name} at its limit throughout."
        if not self._clock.snapshot:
            peak_kw = series.kw.max()
            files[names.series_profile] = self._profile(
                limit=series.kw / peak_kw, shaped=series.shaped_kw / peak_kw
            )
            path = self.path / names.series_profile
            scenario = with_profile(scenario, hosted.name, path, "limit", self._clock)
            comment += ' With column = "shaped", it follows its own shape up to that limit.'
        return files | {names.series_scenario: scenario_toml(scenario, comment).encode()}

    def _profile(self, **columns: Floats) -> bytes:
        return sheet(pd.DataFrame({"time": self._times, **columns}))

    def add_shape(self, shape: Floats) -> Path:
        """Store a LoadShape's values as a profile, whose one column is "shape"."""
        self.write({SHAPE: self._profile(shape=shape)})
        return self.path / SHAPE

    def add_months_and_hours(self) -> None:
        if self._options.by_step and self._rows:
            least = pd.concat(
                by_month_and_hour(self.read_series(bus), self._clock.step) for bus in self._rows
            )
            least["kw"] = np.floor(100 * least["kw"] + 1e-6) / 100
            self.write({BY_MONTH_HOUR: sheet(names_as_text(least))})

    def _encoded(self) -> bytes:
        return self.table(list(self._rows)).to_parquet(index=False)


def _optional_files(options: Mapping[str, Any], finished: Iterable[str], asked: Iterable[str]) -> list[str]:
    """What a study with these options writes beside its table. A kill may leave a series with no row."""
    names = [_BusFiles.of(bus).firm_scenario for bus in finished]
    if options.get("by_step"):
        names += [BY_MONTH_HOUR, *(name for bus in asked for name in _BusFiles.of(bus)[1:])]
    return [*names, SHAPE] if options.get("shape") else names


def names_as_text(rows: pd.DataFrame) -> pd.DataFrame:
    """A spreadsheet would run a name that starts as a formula does."""
    names = {n: rows[n].astype("string") for n in ("study", "bus", "limited_by", "location") if n in rows}
    return rows.assign(
        **{n: cells.str.replace(r"^(\s*[=+@-])", r"'\1", regex=True) for n, cells in names.items()}
    )
