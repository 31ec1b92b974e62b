"""A study's description: the feeder, the time span, the profiles and the settings."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from datetime import date, datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, ValidationError, model_validator

from dss_svr_plugin.errors import InputError
from dss_svr_plugin.settings import Duration, Rules, Section
from dss_svr_plugin.textfile import decode, read_bytes
from dss_svr_plugin.validation import defaulted, readable, suggestion, tidied, validated

__all__ = ["Feeder", "Measurement", "Overrides", "Profile", "Scenario", "Tariff", "Time", "validated"]

FORMAT_VERSION = 1
MAX_SCENARIO_BYTES = 4 * 2**20
MAX_JOINED_FILES = 4000  # a file a day for ten years

Overrides = Iterable[str] | Mapping[str, Any]
ProfileUnit = Literal["multiplier", "kw", "kvar", "w/m2", "pu", "tap", "state"]
FileUnit = Literal[
    "w", "kw", "mw", "wh", "kwh", "mwh", "var", "kvar", "mvar", "varh", "kvarh", "mvarh",
    "w/m2", "kw/m2", "wh/m2", "kwh/m2", "j/m2", "kj/m2", "mj/m2",
]  # fmt: skip

_BACKSLASH_HINT = "in double quotes a backslash starts an escape, so write paths with / or in 'single quotes'"


def _parse_moment(value: object) -> datetime:
    if isinstance(value, str):
        try:
            value = datetime.fromisoformat(value.strip())
        except ValueError:
            raise ValueError(f'"{value}" is not a date; write it as 2019-06-12T00:00:00') from None
    if not isinstance(value, date):
        raise ValueError(f"{value} is not a date; write it as 2019-06-12T00:00:00")
    if not 1900 <= value.year <= 2200:
        raise ValueError(f"the year {value.year} is outside 1900 to 2200")
    return value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)


def _known_zone(name: str) -> str:
    name = name.strip()
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = {zone.lower(): zone for zone in available_timezones()}
        if name.lower() in zones:
            return zones[name.lower()]
        hint = suggestion(name, zones.values()) or '; use an IANA name such as "Europe/Zurich" or "UTC"'
        raise ValueError(f'unknown time zone "{name}"{hint}') from None
    return name


def _step_length(step: timedelta) -> timedelta:
    if not timedelta(milliseconds=1) <= step <= timedelta(days=366):
        raise ValueError('must be between "0.001s" and "366d"')
    return step


def _parse_path(value: object) -> Path:
    if isinstance(value, os.PathLike):
        return Path(value).absolute()
    if not isinstance(value, str) or not value.strip():
        raise ValueError("must be a file's path in quotes")
    if re.search(r"[\x00-\x1f]", value):
        raise ValueError(f"{value!r} holds a control character; {_BACKSLASH_HINT}")
    return Path(value).absolute()


def _parse_conditions(value: object) -> dict[str, Any] | None:
    if value is None:
        return None
    if not isinstance(value, Mapping):
        raise ValueError('must pair columns with values, as {"Read Type" = "Import"}')
    for column, wanted in value.items():
        choices = wanted if isinstance(wanted, list | tuple) else [wanted]
        if not choices or not all(isinstance(choice, str | int | float) for choice in choices):
            raise ValueError(f'"{column}" must be given a text, a number, or a list of them')
    return _as_lists(value) or None


def _time_format(text: str) -> str:
    if not re.search("%[a-zA-Z]", text):
        raise ValueError(f'"{text}" has no fields; use the codes of strftime, as "%d.%m.%Y %H:%M"')
    return text


def _parse_place(value: object) -> str:
    # TOML and --set read a bare 65.1 as a number.
    if isinstance(value, bool) or not isinstance(value, str | int | float) or not str(value).strip():
        raise ValueError('must name an element or a node in quotes, as "Line.L115" or "65.1"')
    return str(value).strip()


def _parse_time_of_day(value: object) -> str:
    """As "06:00". TOML reads a bare 06:00:00 as a time."""
    text = value.isoformat() if isinstance(value, time) else str(value).strip()
    found = re.fullmatch(r"(\d\d?):([0-5]\d)(?::00)?", text, re.ASCII)
    if not found or (int(found[1]), int(found[2])) > (24, 0):
        raise ValueError(f'"{text}" is not a time of day; write it from "00:00" to "24:00"')
    return f"{found[1]:0>2}:{found[2]}"


TimeOfDay = Annotated[str, BeforeValidator(_parse_time_of_day)]
Price = Annotated[float, Field(ge=-1e9, le=1e9)]


def _helics_name(text: str) -> str:
    if not (text.strip() and text.isprintable() and len(text) <= 200):
        raise ValueError("must be 1 to 200 printable characters")
    return text.strip()


def _broker_address(text: str) -> str:
    """It goes into HELICS's command line, so nothing but a host and a port may pass."""
    found = re.fullmatch(r"(?:tcp://)?([a-z0-9][a-z0-9_.-]{0,252})(?::([0-9]{1,5}))?", text.strip().lower())
    if not found or found[1].isdecimal() or not 0 < int(found[2] or 1) < 65536:
        raise ValueError(f'"{text}" is no address; write a host and a port, as "127.0.0.1:23404"')
    return found[0].removeprefix("tcp://")


Moment = Annotated[datetime, BeforeValidator(_parse_moment)]
Zone = Annotated[str, AfterValidator(_known_zone)]
Step = Annotated[Duration, AfterValidator(_step_length)]
File = Annotated[Path, BeforeValidator(_parse_path)]


class FeederSection(Section):
    master: File
    """The OpenDSS file; see [feeders](feeders.md)."""
    commands: tuple[str, ...] = ()
    """OpenDSS commands to run after it. If they add a bus, end with `CalcVoltageBases`."""
    what_if: tuple[str, ...] = ()
    """More commands, which the [allocation of loads](replay.md#what-ifs) does not see."""
    loadshapes: Literal["auto", "daily", "none"] = "auto"
    """What an element with no profile follows. `"auto"` is its yearly shape, else its daily one."""
    control_mode: Literal["auto", "static", "time"] = "auto"
    """See [control modes](time.md#control-modes)."""


Feeder = FeederSection  # the name that programs import


class Time(Section):
    """Absent keys come from [the profiles](profiles.md#the-clock). With neither, the study is one snapshot,
    which counts as an hour.
    """

    start: Moment | None = None
    """As `2025-06-18T00:00:00`."""
    end: Moment | None = None
    """Exclusive."""
    step: Step | None = None
    """The length of an interval."""
    timezone: Zone | None = None
    """An IANA zone, for stamps in local time."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        moments = [moment for moment in (self.start, self.end) if moment]
        if self.timezone is None and any(moment.tzinfo for moment in moments):
            raise ValueError('start or end has a UTC offset; remove it, or add a zone: timezone = "UTC"')
        zone = ZoneInfo(self.timezone or "UTC")
        seconds = [moment.replace(tzinfo=moment.tzinfo or zone).timestamp() for moment in moments]
        if len(seconds) == 2 and seconds[1] <= seconds[0]:
            raise ValueError(f"end ({self.end}) must be after start ({self.start}); end is exclusive")
        return self


class _FileKeys(Section):
    """Profiles, measurements and a tariff take these. From `sheet` on, they settle what a file leaves open,
    and an error names the one that is needed.
    """

    column: str | int | None = None
    """A heading, a glob, or a position from 1; see [layouts](profiles.md#layouts). A number that is also a
    heading means the heading.
    """
    where: Annotated[dict[str, Any] | None, BeforeValidator(_parse_conditions)] = None
    """Keeps the rows that match, as `{"Read Type" = "Import", Meter = [17, 18]}`."""
    scale: float = 1.0
    """Multiplies the values."""
    label: Literal["start", "end"] = "start"
    """Which end of its interval a stamp marks, unless the file says."""
    max_gap: Duration | None = None
    """The longest gap that is filled; if absent, an hour, or one row if that is longer."""
    sheet: str | None = None
    """The sheet of a workbook, or the file in a zip. A glob joins several."""
    header_row: int | None = Field(default=None, ge=1)
    """The line of the headings, from 1."""
    time_column: str | int | None = None
    """Where several columns hold times, or a numeric one has no telling heading."""
    time_format: Annotated[str, AfterValidator(_time_format)] | None = None
    """`strptime`'s codes, for one column or two neighbours joined by a space."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """Where `01/02/19` leaves it open."""
    decimal: Literal[".", ","] | None = None
    """Where `1,234` leaves it open."""
    timezone: Zone | None = None
    """Of the stamps, where it is not the study's."""
    start: Moment | None = None
    """Of the first row, where rows have no dates and do not begin with the study."""
    step: Step | None = None
    """The interval that one row covers. It overrides the spacing of the stamps."""


class Recording(_FileKeys):
    """Profiles and measurements also take these."""

    file: File
    """[A file](profiles.md), or a glob that joins files by their headings."""
    unit: str
    resample: Literal["mean", "sample", "interpolate"] = "mean"
    """See [resampling](profiles.md#resampling)."""
    file_unit: FileUnit | None = None
    """What the values [are in](profiles.md#stated-units), whatever their heading says."""
    cumulative: bool | None = None
    """Whether they are a register's readings."""

    @property
    def is_price(self) -> bool:
        return self.unit == "price"

    @property
    def is_position(self) -> bool:
        """Whether the values are a tap's or a switch's, which hold until they change."""
        return self.unit in ("tap", "state")


class Profile(Recording):
    """A series that [drives elements](profiles.md), from a [`file` and `column`](#keys-for-files)."""

    applies_to: str | tuple[str, ...]
    """Globs of elements. Each must match something."""
    unit: ProfileUnit = "multiplier"
    """See [units](profiles.md#units)."""
    normalize: bool = False
    """Divides by the column's largest magnitude in the whole file, before `scale`."""
    forecast_column: str | int | None = None
    """What look-ahead plans on. It is treated as `column` is, and normalized by that peak."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.applies_to:
            raise ValueError('applies_to is empty; name the elements, as "Load.*"')
        if self.normalize and self.unit in ("w/m2", "pu", "tap", "state"):
            raise ValueError(f'normalize does not go with unit = "{self.unit}"; remove one')
        if self.is_position and (self.cumulative or self.file_unit):
            raise ValueError(f'cumulative and file_unit do not go with unit = "{self.unit}"; remove them')
        if self.is_position and self.resample == "interpolate":
            what = "tap positions" if self.unit == "tap" else "capacitor states"
            raise ValueError(f"{what} are never interpolated; remove resample")
        return self


class Measurement(Recording):
    """A series that the study is [compared with or matched to](replay.md), from a
    [`file` and `column`](#keys-for-files).
    """

    at: Annotated[str, BeforeValidator(_parse_place)]
    """An element, as `"Line.L115"`, or a node, as `"65.1"`."""
    phase: int | None = Field(default=None, ge=1, le=3)
    """1, 2 or 3; the sum over the phases if absent."""
    unit: Literal["kw", "mw", "kvar", "mvar", "amps", "pu", "v120"]
    """The last two are for voltages."""
    allocate: bool = False
    """Scales the loads below it to match. Not for voltages."""

    @property
    def is_voltage(self) -> bool:
        return self.unit in ("pu", "v120")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.is_voltage and self.allocate:
            raise ValueError("a voltage is compared, and cannot allocate load; remove allocate")
        if not self.is_voltage and "." not in self.at:
            raise ValueError(f'unit = "{self.unit}" is measured at an element; write at as "Line.{self.at}"')
        node = re.fullmatch(r"[^.]+\.([123])", self.at)
        if self.is_voltage and node and self.phase not in (None, int(node[1])):
            raise ValueError(f'at = "{self.at}" is not on phase {self.phase}; remove phase')
        if self.scale == 0:
            raise ValueError("scale = 0 leaves nothing of the readings; remove it")
        return self


class TariffPeriod(Section):
    """Local times at which another price holds. Each moment counts under its own day and month."""

    start: TimeOfDay = "00:00"
    """A time of day."""
    end: TimeOfDay = "24:00"
    """Exclusive. A period may run over midnight."""
    price: Price
    """In the unit of `per`."""
    days: Literal["all", "weekdays", "weekends"] = "all"
    """Narrows it."""
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = tuple(range(1, 13))
    """As `[6, 7, 8]`; all if absent."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.months:
            raise ValueError("months is empty; list them, as [6, 7, 8], or remove it for all")
        return self


class Tariff(_FileKeys):
    """The price of imported energy, which export earns too. A step takes the mean price over its time."""

    file: File | None = None
    """[A series of prices](profiles.md#prices), with [the keys for files](#keys-for-files)."""
    price: Price | None = None
    """A flat price, in its place."""
    per: Literal["kwh", "mwh"] | None = None
    """If absent, what the file says, or else `"kwh"`. It applies to typed prices too."""
    periods: tuple[TariffPeriod, ...] = ()  # a later one overrides an earlier one

    @property
    def recording(self) -> Recording | None:
        keys = {key: getattr(self, key) for key in _FileKeys.model_fields}
        return Recording(file=self.file, unit="price", **keys) if self.file else None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.file and self.price is not None:
            raise ValueError("file and price both give the price; remove one")
        if not self.file and self.price is None and not self.periods:
            raise ValueError(
                'it gives no price; add price = 0.19, file = "prices.csv", or [[tariff.periods]]'
            )
        stray = [key for key, field in _FileKeys.model_fields.items() if getattr(self, key) != field.default]
        if stray and not self.file:
            raise ValueError(f"{stray[0]} is for reading a file of prices; remove it, or add file")
        return self


class Subscription(Section):
    """Drives elements from a topic, and overrides their profile."""

    topic: Annotated[str, AfterValidator(_helics_name)]
    """The publication's name."""
    applies_to: str | tuple[str, ...]
    """Globs of elements."""
    unit: ProfileUnit = "multiplier"
    """As for a profile."""
    scale: float = 1.0
    """Multiplies the values."""
    min: float | None = None
    """Replaces [the range](helics.md#time-and-values) of its unit."""
    max: float | None = None
    """Likewise."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.applies_to:
            raise ValueError('applies_to is empty; name the elements, as "Load.*"')
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min}) must not be above max ({self.max})")
        return self


class Helics(Section):
    """With this section, `run` [joins a federation](helics.md)."""

    name: Annotated[str, AfterValidator(_helics_name)] = "feeder"
    """The federate's, and the prefix of its topics."""
    broker: Annotated[str, AfterValidator(_broker_address)] = "127.0.0.1"
    """A host, and `:port` unless it is HELICS's default. Only another host takes the federate off the
    loopback.
    """
    core_type: Literal["zmq", "tcp"] = "zmq"
    """As the broker's."""
    timeout: Step = timedelta(seconds=30)
    """How long the broker or a partner may be absent."""
    nodes: tuple[str, ...] = ()
    """Globs of the nodes to publish."""
    subscriptions: tuple[Subscription, ...] = ()

    @property
    def address(self) -> tuple[str, int | None]:
        """The broker's host, and its port if one is given."""
        host, _, port = self.broker.partition(":")
        return host, int(port) if port else None


class _Inputs(Section):
    format_version: int = Field(FORMAT_VERSION, ge=1, le=FORMAT_VERSION)
    feeder: FeederSection
    time: Time = Time()
    profiles: tuple[Profile, ...] = ()
    measurements: tuple[Measurement, ...] = ()
    tariff: Tariff | None = None
    helics: Helics | None = None


class Scenario(Rules, _Inputs):
    """A study: its feeder, span and recordings, and every section of `Rules`."""

    _source: Path | None = PrivateAttr(None)

    if not TYPE_CHECKING:

        def __init__(self, /, **data):
            try:
                super().__init__(**tidied(type(self), data, "Scenario"))
            except ValidationError as error:
                raise readable(error, type(self), "Scenario") from None

        # Without this mark pydantic routes model_validate through __init__ and wraps the error again.
        __init__.__pydantic_base_init__ = True

    @model_validator(mode="after")
    def _priced(self) -> Self:
        if self.control.objective == "cost" and self.tariff is None:
            raise ValueError(
                'control.objective: "cost" needs prices; add a [tariff], as price = 0.19, or choose "import"'
            )
        return self

    def __eq__(self, other: object) -> bool:
        """The same study, wherever it was read from."""
        return isinstance(other, Scenario) and self.__dict__ == other.__dict__

    def __hash__(self) -> int:
        return hash((self.feeder, self.time, self.control))

    @property
    def source(self) -> Path | None:
        """The file that the scenario came from."""
        return self._source

    @property
    def rules(self) -> Rules:
        """What the scheduler is told."""
        return Rules(**{name: getattr(self, name) for name in Rules.model_fields})

    @classmethod
    def load(cls, path: str | os.PathLike[str], overrides: Overrides = ()) -> Self:
        """Read a TOML file. `overrides` are "control.method=fixed" strings, or dotted keys with values."""
        source = Path(path).absolute()
        return cls._build(_read_toml(source), overrides, source)

    def with_overrides(self, overrides: Overrides) -> Self:
        """A copy with `overrides` applied, as in `load`."""
        return self._build(_as_lists(self.model_dump(exclude_unset=True)), overrides, self._source)

    def input_files(self) -> list[Path]:
        """Each file of a recording once; a folder of Parquet parts gives its parts."""
        paths = dict.fromkeys(file for each in self._files().values() for file in files_matching(each))
        return [file for path in paths for file in (parquet_parts(path) if path.is_dir() else [path])]

    def _files(self) -> dict[str, Path]:
        """The file or the glob of each recording, by its key."""
        return {
            f"{section}.{index}.file": recording.file
            for section in ("profiles", "measurements")
            for index, recording in enumerate(getattr(self, section))
        } | ({"tariff.file": self.tariff.file} if self.tariff and self.tariff.file else {})

    @classmethod
    def _build(cls, data: dict[str, Any], overrides: Overrides, source: Path | None) -> Self:
        where = str(source or "Scenario")
        pairs = _pairs(overrides)
        for key, value in pairs:
            _assign(data, key, value)
        version = data.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(
                f"{where}: format_version {version} is newer than this release reads "
                f"({FORMAT_VERSION}); upgrade dss-svr-plugin"
            )
        _anchor_paths(data, source.parent if source else Path.cwd())
        scenario = validated(cls, data, f"{where} (with overrides)" if pairs else where)
        scenario._source = source
        _require_file(scenario.feeder.master, f"{where}: feeder.master", folder_allowed=False)
        for key, path in scenario._files().items():
            _require_file(files_matching(path)[0], f"{where}: {key}", folder_allowed=True)
        return scenario


def with_defaults(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A scenario as an earlier release dumped it, with the keys added since at their defaults."""
    return defaulted(Scenario, stored)


def files_matching(path: Path) -> list[Path]:
    """What a glob with * or ? matches, in order. A path that exists, or that matches nothing, is itself."""
    if os.path.exists(path) or not re.search(r"[*?]", str(path)):  # noqa: PTH110 (Path's can raise)
        return [path]
    # Brackets are common in the names of folders and downloads, so they stand for themselves.
    found = Path(path.anchor).glob(re.sub(r"\[", "[[]", str(path.relative_to(path.anchor))))
    try:
        matches = sorted(
            islice((f for f in found if not f.name.startswith((".", "~$"))), MAX_JOINED_FILES + 1)
        )
    except (OSError, ValueError):
        return [path]
    if len(matches) > MAX_JOINED_FILES:
        raise InputError(f"{path} matches over {MAX_JOINED_FILES:,} files, which is the limit; narrow it")
    return sorted(matches, key=_counting_order) or [path]


def _counting_order(path: Path) -> str:
    """Part 2 comes before part 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), str(path).lower())


def parquet_parts(folder: Path) -> list[Path]:
    """The files that pyarrow reads as the folder's table."""
    return sorted(part for part in folder.glob("*.parquet") if not part.name.startswith((".", "_")))


def _read_toml(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".dss":
        raise InputError(
            f'{path}: this is a feeder; name it in a scenario, as [feeder] master = "{path.name}"'
        )
    text = decode(read_bytes(path, MAX_SCENARIO_BYTES), path)
    # Text pasted from a web page brings no-break spaces, which TOML refuses outside strings.
    for attempt in (text, text.replace("\xa0", " ")):
        try:
            return tomllib.loads(attempt)
        except (ValueError, RecursionError) as error:
            fault = str(error)
    number = re.search(r"at line (\d+)", fault)
    line = text.rstrip().split("\n")[int(number[1]) - 1 if number else -1 :][:1] or [""]
    raise InputError(f"{path}: not valid TOML: {fault}: {line[0].strip()[:100]}{_toml_hint(line[0], fault)}")


def _toml_hint(line: str, fault: str) -> str:
    if "\\" in line:
        return f"; {_BACKSLASH_HINT}"
    if line.startswith("```"):
        return "; remove the code fence"
    if re.search("[“”„‘’]", line):
        return '; use straight quotes (")'
    if "twice" in fault or "overwrite" in fault:
        return "; give each key once, and start each of several entries with double brackets, as [[profiles]]"
    if re.search(r"=\s*-?\d+,\d", line):
        return "; write numbers with a decimal point"
    if re.search(r"=\s*\d+[-/.]\d+[-/.]\d", line):
        return "; write dates as 2019-06-12T00:00:00"
    if re.search(r"=\s*[\w.*/]*[A-Za-z]", line):
        return '; text needs quotes, as "15min", and true and false are in lower case'
    return ""


def _pairs(overrides: Overrides) -> list[tuple[str, Any]]:
    if isinstance(overrides, Mapping):
        return [(key, _as_lists(value)) for key, value in overrides.items()]
    pairs = []
    for override in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        if not (key and equals and text):
            raise InputError(f'override "{override}": write KEY=VALUE, as control.method=fixed')
        try:
            pairs.append((key, tomllib.loads(f"value = {text}")["value"]))
        except (ValueError, RecursionError):
            pairs.append((key, text))
    return pairs


def _as_lists(value: Any) -> Any:
    """A copy that can be edited in place."""
    if isinstance(value, Mapping):
        return {key: _as_lists(item) for key, item in value.items()}
    return [_as_lists(item) for item in value] if isinstance(value, list | tuple) else value


def _assign(data: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key. The index just past a list's end adds an entry."""
    parts = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    holder: Any = data
    for depth, part in enumerate(parts):
        above, following = ".".join(parts[:depth]), parts[depth + 1 : depth + 2]
        slot: str | int = part
        empty: Any = [] if following and following[0].isdecimal() else {}
        if isinstance(holder, list):
            if not part.isdecimal() or int(part) > len(holder):
                raise InputError(
                    f'override "{key}": {above} is a list of {len(holder)}; pick an entry by its number '
                    f"from 0, as {'.'.join([above, '0', *parts[depth + part.isdecimal() :]])}"
                )
            slot = int(part)
            holder += [empty] * (slot == len(holder))
        elif isinstance(holder, dict):
            holder.setdefault(part, empty)
        else:
            raise InputError(f'override "{key}": {above} is a single value and has no "{part}"')
        if not following:
            holder[slot] = value
        holder = holder[slot]


def _anchor_paths(data: dict[str, Any], folder: Path) -> None:
    for section in ("feeder", "profiles", "measurements", "tariff"):
        entries, key = data.get(section), "master" if section == "feeder" else "file"
        for entry in entries if isinstance(entries, list) else [entries]:
            if not isinstance(entry, dict):
                continue
            value = entry.get(key)
            if isinstance(value, os.PathLike):
                entry[key] = folder / value
            elif isinstance(value, str) and value.strip() and not re.search(r"[\x00-\x1f]", value):
                text = os.path.expanduser(value.strip().replace("\\", "/"))  # noqa: PTH111 (Path's can raise)
                entry[key] = Path(os.path.realpath(folder / text))


def _require_file(path: Path, where: str, *, folder_allowed: bool) -> None:
    try:
        if path.is_file() or (folder_allowed and path.is_dir()):
            return
        if path.is_dir():
            raise InputError(f"{where}: {path} is a folder; name the file in it")
        hint = suggestion(path.name, [near.name for near in path.parent.glob("*")])
    except OSError as error:
        raise InputError(f"{where}: cannot open {path} ({error.strerror}); check the path") from None
    raise InputError(f"{where}: no file {path}{hint or '; paths are relative to the scenario file'}")
