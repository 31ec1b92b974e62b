"""From a scenario's [[profiles]] to one array of values for each group of elements."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dss_svr_plugin.errors import InputError, some, warn
from dss_svr_plugin.profiles.align import Series, align
from dss_svr_plugin.profiles.clock import Clock, build_clock
from dss_svr_plugin.profiles.intervals import Span
from dss_svr_plugin.profiles.library import Library
from dss_svr_plugin.profiles.measured import Measured, measure, pick_measurement
from dss_svr_plugin.profiles.nights import with_nights_at_zero
from dss_svr_plugin.profiles.notes import note
from dss_svr_plugin.profiles.sources import Pick, Source
from dss_svr_plugin.profiles.units import believable, check_classes, peak
from dss_svr_plugin.scenario import Profile, Recording, Scenario, Time
from dss_svr_plugin.settings import matching
from dss_svr_plugin.validation import suggestion

MAX_VALUES = 200_000_000  # steps times series: 1.6 GB
_MOST_WARNINGS = 5  # per profile

_Remarks = dict[str, list[tuple[str, str]]]  # with the file and the title of each series that one is on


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


@dataclass(frozen=True, eq=False)
class _Entry:
    """One of the scenario's profiles, with what it selects."""

    profile: Profile
    source: Source
    matched: list[str]
    picks: list[Pick]
    forecasts: dict[tuple[str, ...], Pick]


def load_profiles(scenario: Scenario, elements: Sequence[str]) -> Profiles:
    """`elements` are the circuit's elements that a profile can drive, in lower case."""
    where, time = str(scenario.source or "Scenario"), scenario.time
    library = Library(time)
    entries = [
        _select(profile, library, elements, f"{where}: profiles.{index}")
        for index, profile in enumerate(scenario.profiles)
    ]
    meters = [
        (each, source := library.open(each), pick_measurement(each, source)) for each in scenario.measurements
    ]
    wanted: list[tuple[Recording, Source, Pick]] = [
        (e.profile, e.source, pick) for e in entries for pick in e.picks
    ]
    series, span = _read_series(library, [*wanted, *meters], time)
    compared = dict.fromkeys(pick for each, _, pick in meters if not each.allocate)
    driving = dict.fromkeys(each.intervals for pick, each in series.items() if pick not in compared)
    clock = build_clock(time, list(driving), where, [series[pick].intervals for pick in compared])
    if len(clock.times) * len(series) > MAX_VALUES:
        raise InputError(
            f"{where}: {len(series):,} series of {len(clock.times):,} steps are above the limit of "
            f"{MAX_VALUES:,} values; split the span into several studies"
        )
    _report_unmatched(entries, meters)
    firsts = [series[entry.picks[0]] for entry in entries]
    drives = []
    for entry, kept in zip(entries, _after_overrides(entries), strict=True):
        remarks: _Remarks = {}
        for pick, driven in kept.items():
            recorded = series.pop(pick)  # so that a wide file's values are not held three times
            drives.append(_drive(entry, replace(pick, elements=driven), recorded, clock, remarks))
            if coming := entry.forecasts.get(pick.elements):
                forecast = library.read(entry.source, coming, entry.profile, span)
                scaled = _scaled(forecast, recorded, entry.profile, driven, clock, remarks)
                drives[-1] = replace(drives[-1], forecast=scaled)
        _report(remarks)
    notes = [
        note(entry.profile, entry.source, entry.picks, first, clock)
        for entry, first in zip(entries, firsts, strict=True)
    ]
    measured, remarks = [], {}
    for measurement, source, pick in meters:
        reading, found = measure(measurement, pick, series[pick], clock)
        measured.append(reading)
        notes.append(note(measurement, source, [pick], series[pick], clock))
        _collect(remarks, found, series[pick])
    _report(remarks)
    return Profiles(clock, tuple(drives), tuple(notes), tuple(measured))


def _select(profile: Profile, library: Library, elements: Sequence[str], where: str) -> _Entry:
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
    matched = list(found)
    check_classes(profile, matched, where)
    source = library.open(profile)
    picks = source.pick(profile, profile.column, "column", matched)
    forecasts = {}
    if profile.forecast_column is not None:
        coming = source.pick(profile, profile.forecast_column, "forecast_column", matched)
        forecasts = {pick.elements: pick for pick in coming}
        if not forecasts.keys() & {pick.elements for pick in picks}:
            raise InputError(
                f"{where}.forecast_column: it must select as column does, either one column for all "
                'elements or a glob with one for each, as "*_forecast"'
            )
    return _Entry(profile, source, matched, picks, forecasts)


def _read_series(
    library: Library, wanted: list[tuple[Recording, Source, Pick]], time: Time
) -> tuple[dict[Pick, Series], Span]:
    """Every picked series, and the span that places those without dates: the study's, or the dated files'."""

    def moment(at_ns: int) -> datetime:
        stamp = pd.Timestamp(at_ns)
        return (
            stamp.tz_localize("UTC").tz_convert(time.timezone) if time.timezone else stamp
        ).to_pydatetime()

    series: dict[Pick, Series] = {}
    span = Span(time.start, time.end)
    for rank in sorted({source.rank for _, source, _ in wanted}):
        for recording, source, pick in wanted:
            if source.rank == rank:
                series[pick] = library.read(source, pick, recording, span)
        placed = [each.intervals for each in series.values()]
        placed = [each for each in placed if each.regular] or placed
        span = Span(
            span.start or moment(max(int(each.starts_ns[0]) for each in placed)),
            span.end or moment(min(each.end_ns for each in placed)),
        )
    return series, span


def _after_overrides(entries: list[_Entry]) -> list[dict[Pick, tuple[str, ...]]]:
    """For each entry, the elements that no later one takes over."""
    taken: set[tuple[str, bool]] = set()  # (element, whether it is the reactive power)
    kept = []
    for entry in reversed(entries):
        unit = entry.profile.unit
        left = {
            pick: tuple(element for element in pick.elements if (element, unit == "kvar") not in taken)
            for pick in entry.picks
        }
        kept.append({pick: elements for pick, elements in left.items() if elements})
        sides = (False, True) if unit in ("multiplier", "w/m2") else (unit == "kvar",)
        taken |= {(element, side) for pick in entry.picks for element in pick.elements for side in sides}
    return kept[::-1]


def _drive(entry: _Entry, pick: Pick, series: Series, clock: Clock, remarks: _Remarks) -> Drive:
    unit = entry.profile.unit
    if unit in ("kw", "kvar") and len(pick.elements) > 1:
        remark = (
            f"each of {len(pick.elements)} elements gets the whole value in {unit}; to share a total among "
            'them, use unit = "multiplier" with normalize or scale'
        )
        _collect(remarks, [remark], series)
    values = _scaled(series, series, entry.profile, pick.elements, clock, remarks)
    return Drive(pick.elements, "multiplier" if unit == "w/m2" else unit, values)


def _scaled(
    series: Series,
    recorded: Series,
    profile: Profile,
    elements: Sequence[str],
    clock: Clock,
    remarks: _Remarks,
) -> NDArray[np.float64]:
    """A forecast is normalised by the peak of what was `recorded`, so that the two stay comparable."""
    solar = profile.unit == "w/m2" or all(element.startswith("pvsystem.") for element in elements)
    aligned = align(
        with_nights_at_zero(series, clock) if solar and profile.unit != "kvar" else series, clock, profile
    )
    values, found = aligned.values, aligned.remarks
    if profile.normalize:
        values = values / peak(recorded)
    values = believable(
        values if profile.scale == 1 else values * profile.scale, series, profile, elements, clock, found
    )
    _collect(remarks, found, series)
    return values


def _collect(remarks: _Remarks, found: list[str], series: Series) -> None:
    for remark in found:
        remarks.setdefault(remark, []).append((series.file, series.title))


def _report(remarks: _Remarks) -> None:
    """One warning for a fault that many columns share, and no flood from a wide file."""
    listed = list(remarks.items())
    for remark, affected in listed[:_MOST_WARNINGS]:
        warn(f"{affected[0][0]}, column {some((title for _, title in affected), 3)}: {remark}")
    if rest := [series for _, affected in listed[_MOST_WARNINGS:] for series in affected]:
        titles = dict.fromkeys(title for _, title in rest)
        warn(f"{rest[0][0]}: {len(rest)} more remarks of these kinds, on columns {some(titles, 10)}")


def _report_unmatched(entries: list[_Entry], meters: Sequence[tuple[Recording, Source, Pick]]) -> None:
    """Where a file names its elements, a misspelt name must not go unnoticed."""
    driven = {element for entry in entries for pick in entry.picks for element in pick.elements}
    used = {
        (entry.source.table.where, pick.column.position)
        for entry in entries
        for pick in (*entry.picks, *entry.forecasts.values())
    }
    used |= {(source.table.where, pick.column.position) for _, source, pick in meters}
    for entry in entries:
        where = entry.source.table.where
        if absent := [element for element in entry.matched if element not in driven]:
            warn(f"{where}: nothing here is named after {some(absent)}, which no profile drives")
        if entry.profile.column is None and entry.picks[0].by_name:
            unused = [
                column
                for column in entry.source.readable(entry.profile)
                if (where, column.position) not in used
            ]
            used.update((where, column.position) for column in unused)
            if unused:
                warn(f"{where}: columns {some(c.title for c in unused)} drive nothing; check their names")
