"""From a scenario's [[profiles]] to one array of values for each group of elements."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, some, warn
from ..scenario import Profile, Scenario, Subscription, Time
from ..settings import matching
from ..validation import suggestion
from .cells.numbers import Floats
from .measured import Measured, measure, select_measurement
from .notes import note, price_note
from .plausibility import check_classes, checked_values, peak
from .series.align import align
from .series.files import ProfileFiles
from .series.nights import with_nights_at_zero
from .series.reading import read_series
from .series.selection import Selection, Selector
from .series.time_series import SeriesWarnings, TimeSeries
from .tariff import prices_per_kwh, read_quotes
from .timestamps.clock import MAX_STEPS, Clock, build_clock
from .timestamps.intervals import to_moment

MAX_VALUES = 200_000_000  # steps times series: 1.6 GB


@dataclass(frozen=True, eq=False)
class Drive:
    elements: tuple[str, ...]  # as "load.671"; each gets the whole value
    quantity: Literal["multiplier", "kw", "kvar", "pu", "tap", "state"]
    values: NDArray[np.float64]  # one per step, scaled; a state is the steps closed, or ALL_STEPS
    forecast: NDArray[np.float64] | None = None
    # Allocated loads, by step: nominal kvar = the multiplier × (kvar × kvar_factor + kW × kvar_per_kw).
    kvar_factor: NDArray[np.float64] | None = None
    kvar_per_kw: NDArray[np.float64] | None = None
    keeps_shapes: bool = False  # the multiplier acts on top of the LoadShapes


@dataclass(frozen=True, eq=False)
class Profiles:
    clock: Clock
    drives: tuple[Drive, ...]
    notes: tuple[str, ...]  # what was understood, a line per profile and measurement
    measured: tuple[Measured, ...] = ()  # in the scenario's order
    price_per_kwh: NDArray[np.float64] | None = None  # one per step, if there is a tariff


@dataclass(frozen=True, eq=False)
class _Entry:
    """One of the scenario's profiles, with what it selects."""

    profile: Profile
    matched: list[str]
    selections: list[Selection]
    forecasts: dict[tuple[str, ...], Selection]


def load_profiles(scenario: Scenario, elements: Sequence[str], most_steps: int = MAX_STEPS) -> Profiles:
    """`elements` are the circuit's elements that a profile can drive, in lower case."""
    where, files = str(scenario.source or "Scenario"), ProfileFiles(scenario.time)
    entries = [
        _select(profile, files, elements, f"{where}: profiles.{index}")
        for index, profile in enumerate(scenario.profiles)
    ]
    meters = {select_measurement(each, files.open(each)): each for each in scenario.measurements}
    wanted = [selection for entry in entries for selection in entry.selections]
    series, time = _read_in_order([*wanted, *meters], scenario.time)
    compared = [meter for meter, measurement in meters.items() if not measurement.allocate]
    driving = dict.fromkeys(each.intervals for key, each in series.items() if key not in compared)
    following = [series[meter].intervals for meter in compared]
    tariff, tariff_key = scenario.tariff, f"{where}: tariff"
    quotes = read_quotes(tariff, files, time, tariff_key) if tariff else None
    quoted = [quotes.series.intervals] if quotes else []
    clock = build_clock(scenario.time, list(driving), where, following, quoted, most_steps)
    if len(clock.times) * len(series) > MAX_VALUES:
        raise InputError(
            f"{where}: {len(series):,} series of {len(clock.times):,} steps are above the limit of "
            f"{MAX_VALUES:,} values; split the span into several studies"
        )
    _report_unmatched(entries, list(meters))
    described = [*(entry.selections for entry in entries), *([meter] for meter in meters)]
    notes = [note(selections, series[selections[0]], clock) for selections in described]
    drives = []
    for entry, kept in zip(entries, _after_overrides(entries), strict=True):
        log = SeriesWarnings()
        for selection, driven in kept.items():
            forecast = entry.forecasts.get(selection.elements)
            # The series is let go, so that a wide file's values are not held three times.
            recorded, expected = series.pop(selection), read_series(forecast, time) if forecast else None
            drives.append(_drive(entry.profile, driven, recorded, expected, clock, log))
        log.report()
    log = SeriesWarnings()
    measured = [measure(each, meter.column.name, series[meter], clock, log) for meter, each in meters.items()]
    log.report()
    prices = prices_per_kwh(tariff, quotes, clock, tariff_key) if tariff else None
    notes += [note([quotes.selection], quotes.series, clock)] if quotes else []
    notes += [] if prices is None else [price_note(prices)]
    return Profiles(clock, tuple(drives), tuple(notes), tuple(measured), prices)


def driven_elements(profile: Profile | Subscription, elements: Sequence[str], where: str) -> list[str]:
    """Those of `elements` that it applies to, which must all suit its unit."""
    found: dict[str, None] = {}
    for glob in [profile.applies_to] if isinstance(profile.applies_to, str) else profile.applies_to:
        if not (names := matching(glob, elements)):
            kind = glob.strip().lower().partition(".")[0]
            kin = [element for element in elements if element.startswith(f"{kind}.")]
            classes = sorted({f"{element.partition('.')[0]}.*" for element in elements})
            bare = [element for element in elements if element.partition(".")[2] == glob.lower()]
            hint = (
                f'; did you mean "{bare[0]}"?' if bare else "" if "*" in glob else suggestion(glob, elements)
            )
            raise InputError(
                f'{where}.applies_to: "{glob}" matches nothing'
                f"{hint or '; the feeder has ' + some(kin or classes or ['nothing to drive'])}"
            )
        found |= dict.fromkeys(names)
    check_classes(profile.unit, list(found), where)
    return list(found)


def _select(profile: Profile, files: ProfileFiles, elements: Sequence[str], where: str) -> _Entry:
    matched = driven_elements(profile, elements, where)
    source = files.open(profile)
    selections = Selector(source, profile, matched).select()
    forecasts = {}
    if profile.forecast_column is not None:
        forecasts = {
            each.elements: each for each in Selector(source, profile, matched, "forecast_column").select()
        }
        if not forecasts.keys() & {each.elements for each in selections}:
            raise InputError(
                f"{where}.forecast_column: it must select as column does, either one column for all "
                'elements or a glob with one for each, as "*_forecast"'
            )
    return _Entry(profile, matched, selections, forecasts)


def _read_in_order(selections: list[Selection], time: Time) -> tuple[dict[Selection, TimeSeries], Time]:
    """Every series, and `time` with its span filled in. Files with dates go first, to place those without."""
    series: dict[Selection, TimeSeries] = {}
    for rank in sorted({each.source.rank for each in selections}):
        series |= {each: read_series(each, time) for each in selections if each.source.rank == rank}
        placed = [each.intervals for each in series.values()]
        placed = [each for each in placed if each.regular] or placed
        start = time.start or to_moment(max(each.starts_ns[0] for each in placed), time.timezone)
        end = time.end or to_moment(min(each.end_ns for each in placed), time.timezone)
        time = time.model_copy(update={"start": start, "end": end})
    return series, time


def _after_overrides(entries: list[_Entry]) -> list[dict[Selection, tuple[str, ...]]]:
    """For each entry, the elements that no later one takes over."""
    taken: set[tuple[str, bool]] = set()  # (element, whether it is the reactive power)
    kept = []
    for entry in reversed(entries):
        unit = entry.profile.unit
        left = {
            each: tuple(element for element in each.elements if (element, unit == "kvar") not in taken)
            for each in entry.selections
        }
        kept.append({each: elements for each, elements in left.items() if elements})
        sides = (False, True) if unit in ("multiplier", "w/m2") else (unit == "kvar",)
        taken |= {(element, side) for each in left for element in each.elements for side in sides}
    return kept[::-1]


def _drive(
    profile: Profile,
    elements: tuple[str, ...],
    recorded: TimeSeries,
    forecast: TimeSeries | None,
    clock: Clock,
    log: SeriesWarnings,
) -> Drive:
    """A forecast is normalised by the peak of what was recorded, so that the two stay comparable."""
    unit = profile.unit
    solar = unit == "w/m2" or (unit != "kvar" and all(name.startswith("pvsystem.") for name in elements))

    def per_step(series: TimeSeries) -> Floats:
        aligned = align(with_nights_at_zero(series, clock) if solar else series, clock, profile)
        values = aligned.values / peak(recorded) if profile.normalize else aligned.values
        values = values if profile.scale == 1 else values * profile.scale
        values = checked_values(values, series, profile, elements, clock, aligned.remarks)
        log.add(series, aligned.remarks)
        return values

    if unit in ("kw", "kvar") and len(elements) > 1:
        remark = (
            f"each of {len(elements)} elements gets the whole value in {unit}; to share a total among "
            'them, use unit = "multiplier" with normalize or scale'
        )
        log.add(recorded, [remark])
    quantity = "multiplier" if unit == "w/m2" else unit
    return Drive(elements, quantity, per_step(recorded), per_step(forecast) if forecast else None)


def _report_unmatched(entries: list[_Entry], meters: list[Selection]) -> None:
    """Where a file names its elements, a misspelt name must not go unnoticed."""
    driven = {element for entry in entries for each in entry.selections for element in each.elements}
    selections = [each for entry in entries for each in (*entry.selections, *entry.forecasts.values())]
    used = {(each.source.table.where, each.column.position) for each in (*selections, *meters)}
    for entry in entries:
        source = entry.selections[0].source
        where = source.table.where
        if absent := [element for element in entry.matched if element not in driven]:
            warn(f"{where}: nothing here is named after {some(absent)}, which no profile drives")
        if entry.profile.column is None and entry.selections[0].by_name:
            unused = [c for c in source.readable(entry.profile) if (where, c.position) not in used]
            used.update((where, column.position) for column in unused)
            if unused:
                warn(f"{where}: columns {some(c.title for c in unused)} drive nothing; check their names")
