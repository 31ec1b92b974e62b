"""The settings that a scenario and `TapScheduler` share. Each key's unit and default stand here."""

import re
from collections.abc import Iterable
from datetime import timedelta
from fnmatch import fnmatchcase
from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, model_validator

_UNIT_SECONDS = {
    name: seconds
    for seconds, names in {
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
    }.items()
    for name in names.split()
}
_DURATION_PART = r"\s*(\d{1,9}(?:\.\d+)?)\s*([a-z]+)"


def _parse_duration(value: object) -> timedelta:
    if isinstance(value, timedelta):
        return value
    text = str(value).strip().lower()
    if text == "0":
        return timedelta()
    parts = re.findall(_DURATION_PART, text)
    if not re.fullmatch(f"(?:{_DURATION_PART}){{1,4}}", text) or any(
        u not in _UNIT_SECONDS for _, u in parts
    ):
        raise ValueError(f'{value!r} is not a duration; write it with a unit, as "30s", "15min" or "4h"')
    return timedelta(seconds=sum(float(number) * _UNIT_SECONDS[unit] for number, unit in parts))


def format_duration(span: timedelta) -> str:
    seconds = span.total_seconds()
    for unit, size in (("h", 3600), ("min", 60)):
        if seconds % size == 0:
            return f"{int(seconds // size)}{unit}"
    return f"{seconds:.6f}".rstrip("0").rstrip(".") + "s"


Duration = Annotated[
    timedelta, BeforeValidator(_parse_duration), PlainSerializer(format_duration, when_used="json")
]


def matching(glob: str, names: Iterable[str]) -> list[str]:
    """The lower-case `names` that `glob` matches, whatever its letter case."""
    pattern = glob.strip().lower()
    return [name for name in names if name == pattern or fnmatchcase(name, pattern)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def as_globs(given: str | tuple[str, ...]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else given


class Zone(Section):
    """A limit that is absent stays as the earlier entries left it."""

    buses: str | tuple[str, ...] | None = None  # globs
    kv_below: float | None = Field(default=None, gt=0)  # of the bus's line-to-ground base
    v_min: float | None = Field(default=None, ge=0.5, le=1.5)
    v_max: float | None = Field(default=None, ge=0.5, le=1.5)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.buses and self.kv_below is None:
            raise ValueError('a zone names no bus; add buses = "x*" or kv_below = 1.0')
        if self.v_min is None and self.v_max is None:
            raise ValueError("a zone sets no limit; add v_min or v_max")
        if self.v_min and self.v_max and self.v_min >= self.v_max:
            raise ValueError(f"v_min ({self.v_min}) must be below v_max ({self.v_max})")
        return self


class Limits(Section):
    v_min: float = Field(default=0.95, ge=0.5, le=1.5)  # pu
    v_max: float = Field(default=1.05, ge=0.5, le=1.5)
    ignore: tuple[str, ...] = ()  # bus globs
    max_loading_pct: float | None = Field(default=None, gt=0)  # of normal ampacity
    ignore_loading: tuple[str, ...] = ()  # line and transformer globs
    max_unbalance_pct: float | None = Field(default=None, gt=0, le=20)  # negative over positive sequence
    max_import_kw: float | None = Field(default=None, ge=0)  # at the source, over all phases
    max_export_kw: float | None = Field(default=None, ge=0)
    zones: tuple[Zone, ...] = ()  # a later one overrides an earlier one

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_min >= self.v_max:
            raise ValueError(f"v_min ({self.v_min}) must be below v_max ({self.v_max})")
        return self


class DgRule(Section):
    elements: str
    min_power_factor: float = Field(default=0.9, gt=0, le=1)
    curtail: bool = True


class StorageRule(Section):
    elements: str | tuple[str, ...]  # globs, with or without "Storage."
    reactive: bool = True  # may give or take kvar within its kVA, also while it idles
    wear_cost_kwh: float = Field(default=0.0, ge=0, le=1e6)  # the price of discharging one kWh


class RegulatorRule(Section):
    elements: str | tuple[str, ...]  # RegControl globs, with or without "RegControl."
    mode: Literal["schedule", "lock", "regcontrol"] = "schedule"
    gang: bool = False
    tap: int | None = None  # where to lock; the feeder's own position if absent
    min_tap: int | None = None
    max_tap: int | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.tap is not None and self.mode != "lock":
            raise ValueError('tap is the position of a locked regulator; add mode = "lock"')
        narrowed = self.min_tap is not None or self.max_tap is not None
        if self.mode != "schedule" and (self.gang or narrowed):
            raise ValueError(f'gang, min_tap and max_tap do not go with mode = "{self.mode}"; remove one')
        if self.min_tap is not None and self.max_tap is not None and self.min_tap > self.max_tap:
            raise ValueError(f"min_tap ({self.min_tap}) must not be above max_tap ({self.max_tap})")
        return self


class CapacitorRule(Section):
    elements: str | tuple[str, ...]  # globs, with or without "Capacitor."
    mode: Literal["schedule", "lock", "capcontrol"] = "schedule"
    switch_cost_kwh: float = Field(default=10.0, ge=0, le=1e6)  # for each step that opens or closes
    max_operations_per_day: int | None = Field(default=None, ge=0)
    steps_closed: int | None = Field(default=None, ge=0)  # where to lock; the feeder's own state if absent

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.steps_closed is not None and self.mode != "lock":
            raise ValueError('steps_closed is the state of a locked capacitor; add mode = "lock"')
        if self.max_operations_per_day is not None and self.mode == "capcontrol":
            raise ValueError(
                "max_operations_per_day does not hold a CapControl; remove it, or schedule the bank"
            )
        return self


class Control(Section):
    method: Literal["mbopf", "regcontrol", "fixed", "ciopf", "cgopf", "bopf"] = "mbopf"
    objective: Literal["import", "losses", "generation", "cost"] = "import"
    solver: Literal["auto", "mosek", "clarabel", "scs"] = "auto"
    phase_separation_deg: Literal["auto"] | Annotated[float, Field(gt=0, le=30)] = "auto"
    repair: bool = True
    tap_cost_kwh: float = Field(default=2.0, ge=0, le=1e6)
    max_tap_operations_per_day: int | None = Field(default=None, ge=0)
    max_tap_operations_per_step: int | None = Field(default=None, ge=0)
    lookahead: Duration = timedelta()
    resolve: Literal["always", "when_needed"] = "always"
    gap_tolerance_pct: float = Field(default=0.5, gt=0)  # growth of the gap that triggers a solve
    bopf_start: Literal["flat", "mbopf"] = "flat"
    load_error_pct: float = Field(default=0.0, ge=0, le=50)  # the limits must hold this far either way
    pv_error_pct: float = Field(default=0.0, ge=0, le=100)
    gap_target_pct: float | None = Field(default=None, gt=0)  # tighten the bound until the gap is this

    @property
    def optimises(self) -> bool:
        return self.method not in ("regcontrol", "fixed")

    @property
    def has_margin(self) -> bool:
        return bool(self.load_error_pct or self.pv_error_pct)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not timedelta() <= self.lookahead <= timedelta(hours=24):
            raise ValueError('lookahead must be between "0h" and "24h"')
        if self.method == "bopf" and self.resolve != "always":
            raise ValueError('resolve = "when_needed" reuses bounds, and bopf has none; remove it')
        if self.optimises and not self.repair and (self.lookahead or self.resolve != "always"):
            raise ValueError('lookahead and resolve = "when_needed" work through repair; set repair = true')
        return self


class Rules(Section):
    """Everything that the scheduler is told."""

    limits: Limits = Limits()
    dg: tuple[DgRule, ...] = ()
    regulators: tuple[RegulatorRule, ...] = ()
    capacitors: tuple[CapacitorRule, ...] = ()
    storage: tuple[StorageRule, ...] = ()
    control: Control = Control()

    @model_validator(mode="after")
    def _plans_storage(self) -> Self:
        if self.storage and self.control.optimises and not self.control.lookahead:
            raise ValueError(
                'storage: a battery is scheduled over the look-ahead; set control.lookahead = "24h"'
            )
        if self.storage and self.control.method == "bopf":
            raise ValueError('storage: the method bopf has no batteries; set control.method = "mbopf"')
        return self
