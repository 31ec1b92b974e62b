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
    """A [zone](scheduling.md#limits-by-zone) overrides `[limits]`. It needs `buses`, `kv_below` or both, and
    a limit.
    """

    buses: str | tuple[str, ...] | None = None
    """Globs of buses."""
    kv_below: float | None = Field(default=None, gt=0)
    """Only buses whose line-to-ground base is under this."""
    v_min: float | None = Field(default=None, ge=0.5, le=1.5)
    """Per unit; as before if absent."""
    v_max: float | None = Field(default=None, ge=0.5, le=1.5)
    """Likewise."""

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
    v_min: float = Field(default=0.95, ge=0.5, le=1.5)
    """Per unit, at every logged node."""
    v_max: float = Field(default=1.05, ge=0.5, le=1.5)
    """Likewise."""
    ignore: tuple[str, ...] = ()
    """Globs of buses that are logged but not held to the limits."""
    max_loading_pct: float | None = Field(default=None, gt=0)
    """The most current in a line or transformer, against its normal rating."""
    ignore_loading: tuple[str, ...] = ()
    """Globs of elements, as `"Line.sw*"`, left out of that limit and of the logged loading."""
    max_unbalance_pct: float | None = Field(default=None, gt=0, le=20)
    """The most [negative-sequence voltage](scheduling.md#unbalance) at a three-phase bus, against the
    positive.
    """
    max_import_kw: float | None = Field(default=None, ge=0)
    """At the source, over all phases."""
    max_export_kw: float | None = Field(default=None, ge=0)
    """Likewise."""
    zones: tuple[Zone, ...] = ()  # a later one overrides an earlier one

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_min >= self.v_max:
            raise ValueError(f"v_min ({self.v_min}) must be below v_max ({self.v_max})")
        return self


class DgRule(Section):
    """Hands PVSystems or Generators over for dispatch, except under `regcontrol` and `fixed`."""

    elements: str
    """A glob, as `"PVSystem.*"`."""
    min_power_factor: float = Field(default=0.9, gt=0, le=1)
    """Leading or lagging. With no active power there is no reactive power."""
    curtail: bool = True
    """Whether a unit may produce less than is available."""


class StorageRule(Section):
    """Hands [batteries](batteries.md) over. It needs `control.lookahead`."""

    elements: str | tuple[str, ...]
    """Globs of Storage elements."""
    reactive: bool = True
    """Whether it may give or take kvar within its kVA, also while it idles."""
    wear_cost_kwh: float = Field(default=0.0, ge=0, le=1e6)
    """The price of discharging one kWh."""


class RegulatorRule(Section):
    """Regulators that no entry names are scheduled."""

    elements: str | tuple[str, ...]
    """Globs of RegControls."""
    mode: Literal["schedule", "lock", "regcontrol"] = "schedule"
    """`"lock"` holds the position. `"regcontrol"` leaves it to its own control, with no price or cap."""
    gang: bool = False
    """Whether they share one position, as the phases under one RegControl always do."""
    tap: int | None = None
    """Where a locked one is held; the feeder's own position if absent."""
    min_tap: int | None = None
    """Narrows the range."""
    max_tap: int | None = None
    """Likewise."""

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
    """The [capacitors that may be switched](scheduling.md#capacitors). Under `regcontrol` and `fixed`, only
    `"lock"` applies.
    """

    elements: str | tuple[str, ...]
    """Globs of Capacitors."""
    mode: Literal["schedule", "lock", "capcontrol"] = "schedule"
    """`"lock"` holds the state. `"capcontrol"` leaves it to its own control, as are all that no entry names.
    """
    switch_cost_kwh: float = Field(default=10.0, ge=0, le=1e6)
    """The price of opening or closing one step."""
    max_operations_per_day: int | None = Field(default=None, ge=0)
    """Per capacitor and calendar day."""
    steps_closed: int | None = Field(default=None, ge=0)
    """Where a locked one is held; the feeder's own state if absent."""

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
    """[Scheduling](scheduling.md) explains the choices."""

    method: Literal["mbopf", "regcontrol", "fixed", "ciopf", "cgopf", "bopf"] = "mbopf"
    """`"regcontrol"` leaves the taps to the feeder's controls. `"fixed"` holds them as compiled, or replays
    profiles of taps and capacitor states. The last three are [the paper's comparisons](paper.md).
    """
    objective: Literal["import", "losses", "generation", "cost"] = "import"
    """`"generation"` is the import plus all DG output. It and `"losses"` curtail DG wherever that lowers
    them, unless `curtail = false`. `"cost"` is the import at the tariff.
    """
    solver: Literal["auto", "mosek", "clarabel", "scs"] = "auto"
    """See [solvers](formulation.md#solvers)."""
    phase_separation_deg: Literal["auto"] | Annotated[float, Field(gt=0, le=30)] = "auto"
    """How far the phases at a bank are [assumed](formulation.md#assumptions) to stray from 120°, up to 30."""
    repair: bool = True
    """`false` applies the rounded proposal unchecked and unpriced, within the caps."""
    tap_cost_kwh: float = Field(default=2.0, ge=0, le=1e6)
    """The price of moving one regulator one position."""
    max_tap_operations_per_day: int | None = Field(default=None, ge=0)
    """Per regulator and calendar day."""
    max_tap_operations_per_step: int | None = Field(default=None, ge=0)
    """Per regulator."""
    lookahead: Duration = timedelta()
    """How far ahead to plan, up to `"24h"`. Needs `repair`."""
    resolve: Literal["always", "when_needed"] = "always"
    """`"when_needed"` [reuses earlier solves](step.md#when-the-sdp-is-solved). Needs `repair`."""
    gap_tolerance_pct: float = Field(default=0.5, gt=0)
    """The growth of `gap_pct` that then triggers a solve."""
    bopf_start: Literal["flat", "mbopf"] = "flat"
    """IPOPT starts from the load flow at neutral taps with DG off, or from MBOPF's answer if it has one."""
    load_error_pct: float = Field(default=0.0, ge=0, le=50)
    """The limits must also hold with every load this much higher or lower, up to 50."""
    pv_error_pct: float = Field(default=0.0, ge=0, le=100)
    """Likewise for the sun, up to 100."""
    gap_target_pct: float | None = Field(default=None, gt=0)
    """[Tightens](formulation.md#tightening) the bound until `gap_pct` is this, within a budget."""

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
