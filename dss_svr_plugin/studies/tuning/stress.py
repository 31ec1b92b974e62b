"""The stress cases: the conditions at which a planner checks settings, whatever the weather in the data.

They go round the rectangle from the least load to the highest, and from no sun to full sun. Voltages are
nearly linear in both, so its inside adds nothing. Its sides do, as taps move in steps.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import pandas as pd

from ...errors import InputError, StudyWarning, warn
from ...grid.arrays import Complexes, Floats, Ints
from ...opendss.actuate.driver import Driver, drivable
from ...opendss.compiling.loading import open_feeder
from ...opendss.extract.conditions import Conditions, read_conditions
from ...profiles import Clock, Drive, Profiles, load_profiles
from ...scenario import Scenario, Time
from ...settings import as_globs, matching

SPARE = 0.05  # of the highest load: how far the cases reach past it, and below the least
_USUAL_LEAST = 0.25  # of the highest load. A summer's data do not show how low a spring night falls
_MOST_BEYOND_SPAN = 2.0  # times the highest load otherwise known; a larger reading is taken for a fault
_MOST_RATED_OVER_RECORDED = 4.0
_LOAD_LEVELS, _SUN_LEVELS = 17, 5
_ANY_GAP = timedelta(days=366)
_METER_PERCENTILE = 99.9  # stands for a meter's peak, as its spikes are not screened outside the span
_DG = ("pvsystem.", "generator.")


@dataclass(frozen=True, eq=False)
class StressCases:
    """Each case is a step of `profiles`. The second half has the first half's conditions, in reverse."""

    profiles: Profiles
    load_kw: Floats  # nominal
    sun: Floats  # a share of the full output of all DG that varies
    edge: Ints  # -1 where the controls come to rest from below, and 1 from above
    origins: tuple[str, str]  # of the least load and of the highest

    def name(self, case: int) -> str:
        sun = {0.0: "no sun", 1.0: "full sun"}.get(self.sun[case], f"{self.sun[case]:.0%} of full sun")
        sun = f" and {sun}" if self.sun.any() else ""
        edge = "lower" if self.edge[case] < 0 else "upper"
        return f"{self.load_kw[case]:,.0f} kW of load{sun}, at the {edge} edge of the bands"


@dataclass(frozen=True, eq=False)
class _Extremes:
    loads: list[str]
    kva: dict[str, Complexes]  # by load, under each known extreme's name
    span_kw: Floats  # the load at each step
    source_pu: dict[str, Floats]
    varying_dg: list[str]  # that follow the sun or a LoadShape


def stress_cases(scenario: Scenario, span: Profiles) -> StressCases:
    """The scenario's margins widen them."""
    whole_files = _WholeFiles(scenario)
    known = _known_extremes(scenario, span, whole_files)
    # Generation that is given as a negative load goes with the sun.
    every = np.array(list(known.kva.values()))
    gives = (every.real.max(axis=0) <= 0) & (every.real.min(axis=0) < 0)
    given_kva = np.take_along_axis(every, every.real.argmin(axis=0)[None], axis=0)[0] * gives
    sunny = _dg_at_full(span, whole_files, known.varying_dg)
    demand = {name: kva * ~gives for name, kva in known.kva.items()}
    points, origins = _points(demand, scenario.control.load_error_pct / 100, bool(sunny or gives.any()))

    kva, sun = (np.array([*each, *each[::-1]]) for each in zip(*points, strict=True))
    edge, load_kw = np.repeat([-1, 1], len(points)), kva.real.sum(axis=1)
    output = sun * (1 + scenario.control.pv_error_pct / 100)
    kva = kva + np.outer(output, given_kva)
    # What no corner settles is taken from the step of the span with the most alike load.
    alike = np.array([np.abs(known.span_kw - kw).argmin() for kw in load_kw])
    drives = [
        *(Drive((name,), "kw", kva[:, k].real) for k, name in enumerate(known.loads)),
        *(Drive((name,), "kvar", kva[:, k].imag) for k, name in enumerate(known.loads)),
        *(replace(drive, values=drive.values * output) for drive in sunny),
        *_sources(span, whole_files, known.source_pu, edge),
        *(Drive(d.elements, "state", d.values[alike]) for d in span.drives if d.quantity == "state"),
        *(Drive(d.elements, "kvar", d.values[alike]) for d in _of(span.drives, _DG) if d.quantity == "kvar"),
    ]
    times = span.clock.times.tz_localize(None)[alike]
    times = times.where(sun == 0, times.normalize() + timedelta(hours=12))
    profiles = Profiles(Clock(pd.DatetimeIndex(times), span.clock.step, snapshot=True), tuple(drives), ())
    return StressCases(profiles, load_kw, sun, edge, origins)


def _points(
    known: dict[str, Complexes], error: float, has_sun: bool
) -> tuple[list[tuple[Complexes, float]], tuple[str, str]]:
    """Each point's loads and sun, and where the least load and the highest come from."""
    kw = {name: max(float(kva.real.sum()), 1e-9) for name, kva in known.items()}
    least, highest = min(kw, key=kw.__getitem__), max(kw, key=kw.__getitem__)

    def raised(name: str) -> Complexes:
        return known[name] * (1 + SPARE) * (1 + error)

    def lowered(name: str) -> Complexes:
        least_kw = min(kw[name], _USUAL_LEAST * kw[highest]) - SPARE * kw[highest]
        return known[name] * max(least_kw, 0) / kw[name] * (1 - error)

    low, high = lowered(least), raised(highest)
    ramp = [low + share * (high - low) for share in np.linspace(0, 1, _LOAD_LEVELS)]
    points = [(kva, 0.0) for kva in ramp]
    if has_sun:
        partly = np.linspace(0, 1, _SUN_LEVELS)[1:-1].tolist()
        points += [(high, sun) for sun in partly] + [(kva, 1.0) for kva in ramp[::-1]]
        points += [(low, sun) for sun in partly[::-1]]
    # Where the loads do not move together, an extreme may lie off the ramp.
    for name in known:
        if "least" in name and not _alike(known[name], known[least]):
            points.append((lowered(name), float(has_sun)))
        elif "least" not in name and not _alike(known[name], known[highest]):
            points.append((raised(name), 0.0))
    usual = f"{_USUAL_LEAST:.0%} of the highest"
    return points, (usual if kw[least] > _USUAL_LEAST * kw[highest] else least, highest)


def _alike(one: Complexes, other: Complexes) -> bool:
    """Whether one is a multiple of the other."""
    return bool(np.vdot(one, other).real >= (1 - 1e-6) * np.linalg.norm(one) * np.linalg.norm(other))


def _known_extremes(scenario: Scenario, span: Profiles, whole_files: "_WholeFiles") -> _Extremes:
    conditions, varying_dg = _read(scenario, span)
    loads = sorted(name for group in conditions.loads for name in group.names)
    span_kw = np.zeros(len(span.clock.times))
    for group in conditions.loads:
        span_kw += group.kw.sum() * group.shape[:, 0]
    least, peak = (_kva(conditions, int(step), loads) for step in (span_kw.argmin(), span_kw.argmax()))
    kva = {"the span's least load": least, "the span's peak load": peak}

    allocated = any(each.allocate for each in scenario.measurements)
    recorded = np.isin(loads, list(_elements([drive for drive in span.drives if drive.quantity == "kw"])))
    rated = _kva(_read(scenario, _rows(span.clock, (), [0]))[0], 0, loads)
    nominal = rated * _scale(scenario, "load.")
    # Where a load's kW is recorded, the feeder's own may be a mere placeholder.
    if not 1 < rated[recorded].real.sum() / max(peak[recorded].real.sum(), 1e-9) <= _MOST_RATED_OVER_RECORDED:
        nominal[recorded] = peak[recorded]
    kva["the nominal load"] = nominal
    if allocated:  # such loads do not follow their profiles
        kva["the meters' peak load"] = peak * whole_files.peak_over_span(span)
    elif drives := whole_files.drives(("load.",)):
        rated_kw = dict(zip(loads, rated.real.tolist(), strict=True))
        total_kw = sum(
            d.values * (len(d.elements) if d.quantity == "kw" else sum(rated_kw[n] for n in d.elements))
            for d in drives
            if d.quantity != "kvar"
        )
        rows = [int(np.argmin(total_kw)), int(np.argmax(total_kw))]
        in_files, driven = _read(scenario, _rows(span.clock, drives, rows))[0], _elements(drives)
        for row, (name, others) in enumerate((("least", least), ("peak", peak))):
            found = np.where([load in driven for load in loads], _kva(in_files, row, loads), others)
            kva[f"the files' {name} load"] = found
    most_kw = _MOST_BEYOND_SPAN * max(span_kw.max(), nominal.real.sum())
    for name, found in kva.items():
        if (kw := found.real.sum()) > most_kw > 0:
            warn(f"{name.capitalize()} is {kw:,.0f} kW. The stress cases stop at {most_kw:,.0f}; check it.")
            kva[name] = found * most_kw / kw
    return _Extremes(loads, kva, span_kw, conditions.source_pu, varying_dg)


def _read(scenario: Scenario, profiles: Profiles) -> tuple[Conditions, list[str]]:
    """What the profiles ask of the loads and the sources, and the DG that varies without a profile."""
    feeder = scenario.feeder
    with warnings.catch_warnings(action="ignore", category=StudyWarning):  # opening the study gave them
        with open_feeder(feeder.master, feeder.commands, feeder.what_if) as loaded:
            driver = Driver(loaded.dss, profiles, feeder.loadshapes, needs_controls=True)
            varying = [
                name
                for name in drivable(loaded.dss)
                if name.startswith("pvsystem.") or (name.startswith("generator.") and name in driver.shaped)
            ]
            found = read_conditions(
                loaded.dss, lambda k: driver.set_conditions(k, False), len(driver.days), profiles.drives
            )
        return found, varying


def _rows(clock: Clock, drives: Sequence[Drive], rows: list[int]) -> Profiles:
    """These rows alone, with no LoadShape followed."""
    times = clock.times[[0] * len(rows)]
    kept = tuple(Drive(drive.elements, drive.quantity, drive.values[rows]) for drive in drives)
    return Profiles(Clock(times, clock.step, snapshot=True), kept, ())


def _kva(conditions: Conditions, step: int, loads: list[str]) -> Complexes:
    found: dict[str, complex] = {}
    for group in conditions.loads:
        kva = group.kw * group.shape[step, 0] + 1j * group.kvar * group.shape[step, 1]
        found |= dict(zip(group.names, kva.tolist(), strict=True))
    return np.array([found[name] for name in loads], dtype=complex)


def _scale(scenario: Scenario, kind: str) -> float:
    """A profile's modest `scale` is growth, which the nominal power shares. A large one converts a unit."""
    growth = [
        profile.scale
        for profile in scenario.profiles
        if profile.unit == "multiplier" and 1 < profile.scale <= _MOST_BEYOND_SPAN
        if any(glob.strip().lower().startswith(kind) for glob in as_globs(profile.applies_to))
    ]
    return min(growth, default=1.0)


def _dg_at_full(span: Profiles, whole_files: "_WholeFiles", varying: list[str]) -> list[Drive]:
    """Drives of one value each: the rating, or more where that was seen. A generator's record has none."""
    full: dict[str, tuple[bool, float]] = dict.fromkeys(varying, (False, 1.0))
    for drive in (*_of(span.drives, _DG), *whole_files.drives(_DG)):
        in_kw, most = drive.quantity == "kw", float(drive.values.max())
        for name in drive.elements if drive.quantity != "kvar" else ():
            if not (in_kw and name.startswith("pvsystem.")):  # OpenDSS cuts that off at its Pmpp
                was_in_kw, before = full.get(name, (in_kw, 0.0 if in_kw else 1.0))
                full[name] = in_kw, max(most, before if was_in_kw == in_kw else 0.0)
    return [
        Drive((name,), "kw" if in_kw else "multiplier", np.array(most))
        for name, (in_kw, most) in full.items()
    ]


def _sources(
    span: Profiles, whole_files: "_WholeFiles", span_pu: dict[str, Floats], edge: Ints
) -> Iterator[Drive]:
    """A source that varies is at its lowest where the taps are, and likewise at its highest."""
    drives = [*_of(span.drives, ("vsource.",)), *whole_files.drives(("vsource.",))]
    for name, pu in span_pu.items():
        own = [drive for drive in drives if name in drive.elements]
        values = np.concatenate([drive.values for drive in own]) if own else pu
        if own or np.ptp(pu) > 1e-6:
            ends = np.where(edge < 0, values.min(), values.max())
            yield Drive((name,), own[0].quantity if own else "pu", ends)


def _of(drives: Sequence[Drive], kinds: tuple[str, ...]) -> list[Drive]:
    """As far as they drive elements of these classes."""
    narrowed = (replace(d, elements=tuple(n for n in d.elements if n.startswith(kinds))) for d in drives)
    return [drive for drive in narrowed if drive.elements]


def _elements(drives: Sequence[Drive]) -> set[str]:
    return {name for drive in drives for name in drive.elements}


class _WholeFiles:
    """The scenario's recordings from their first row to their last, at their own step."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, feeder = scenario, scenario.feeder
        with (
            warnings.catch_warnings(action="ignore", category=StudyWarning),
            open_feeder(feeder.master, feeder.commands, feeder.what_if) as loaded,
        ):
            self._elements = drivable(loaded.dss)

    def drives(self, kinds: tuple[str, ...]) -> list[Drive]:
        """Classes are read apart, as a year of load may come with a week of sun."""
        names = [name for name in self._elements if name.startswith(kinds)]
        profiles = tuple(
            profile.model_copy(update={"max_gap": _ANY_GAP, "forecast_column": None})
            for profile in self._scenario.profiles
            if any(matching(glob, names) for glob in as_globs(profile.applies_to))
        )
        found = self._load(profiles=profiles, measurements=()) if profiles else None
        return _of(found.drives, kinds) if found else []

    def peak_over_span(self, span: Profiles) -> float:
        """By how much the peak of the meters that allocate load passes their peak within the span."""
        meters = tuple(
            m for m in self._scenario.measurements if m.allocate and m.unit in ("kw", "mw", "amps")
        )
        within = [each.values for each in span.measured if each.measurement in meters]
        found = self._load(profiles=(), measurements=meters) if meters else None
        ratios = [
            np.nanpercentile(whole.values, _METER_PERCENTILE) / np.nanmax(values)
            for whole, values in zip(found.measured if found else (), within, strict=False)
            if (values > 0).any()
        ]
        return max(1.0, float(np.median(ratios))) if ratios else 1.0

    def _load(self, **recordings: object) -> Profiles | None:
        """Rows that are uneven, or too many, need the study's step, and rows with no dates its start."""
        time, fault = self._scenario.time, None
        for keys in ((), ("step",), ("start",), ("start", "step")):
            unbounded = Time(timezone=time.timezone, **{key: getattr(time, key) for key in keys})
            scenario = self._scenario.model_copy(update={"time": unbounded, "tariff": None, **recordings})
            try:
                with warnings.catch_warnings(action="ignore", category=StudyWarning):
                    return load_profiles(scenario, self._elements)
            except InputError as error:
                fault = fault or error
        warn(
            f"The stress cases take a file's extremes from the span alone, as the rest is unreadable. {fault}"
        )
        return None
