"""What a scenario gives to tune, and the runs that are compared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, some, warn
from ...grid.arrays import Floats, Ints
from ...grid.limit_kinds import Kind
from ...grid.limits import breaks
from ...opendss.api.syntax import word
from ...opendss.extract.controllers import Controllers, read_controllers
from ...profiles import Profiles
from ...results import provenance
from ...results.reader import Results, stream
from ...scenario import Scenario
from ...settings import CapacitorRule, RegulatorRule, as_globs, matching
from ..study import open_study
from .options import TuneOptions
from .periods import Periods
from .settings import Setting, edits, settings_of
from .trial import FIGURES, HELD, Log

MAX_STEPS = 1_100_000  # two years at one minute; a run's readings are held in memory
LOOKAHEAD = timedelta(hours=24)  # of the schedule. A longer one is planned less often, and so is no slower
_PROTECTION = ("Fuse", "Recloser", "Relay")


@dataclass(frozen=True, eq=False)
class TuningPlan:
    scenario: Scenario  # under the feeder's own controls
    options: TuneOptions
    profiles: Profiles
    files: tuple[Path, ...]  # all that it reads
    controllers: Controllers
    defined: frozenset[str]  # every RegControl and CapControl, whether it acts or not
    settings: list[Setting]
    regulators: list[str]  # all of the feeder's, in the order of a `Log`
    capacitors: list[str]
    capacitor_prices_kwh: Floats
    ranges_pu: dict[str, tuple[float, float]]  # the limits of each node that is held to any
    other_kinds: list[Kind]  # of the limits that are set beside those
    corners: list[tuple[float, float]]  # factors on load and sun: none, and then those of the margin
    times: pd.DatetimeIndex
    step_seconds: float
    periods: Periods
    also: tuple["TuningPlan", ...] = ()  # the user's other scenarios, which take this one's `settings`

    @cached_property
    def metadata(self) -> dict[str, Any]:
        options = self.options.stored()
        if self.also:
            options["also"] = [
                each.scenario.model_dump(mode="json", exclude_defaults=True) for each in self.also
            ]
        files = [file for each in (self, *self.also) for file in each.files]
        scenario = self.scenario.model_dump(mode="json") | {"tune": options}
        return provenance.describe(scenario, files, self.times, self.profiles.clock.step)

    @cached_property
    def energy_weights(self) -> Floats:
        """By step. Under a tariff's objective, costs are in kWh at the mean of the absolute prices."""
        prices = self.profiles.price_per_kwh
        if prices is None or self.scenario.control.objective != "cost":
            return np.ones(len(self.times))
        return np.asarray(prices / (np.abs(prices).mean() or 1))

    @property
    def shipped(self) -> Floats:
        return np.array([setting.shipped for setting in self.settings])

    @property
    def prices_kwh(self) -> Floats:
        """Of an operation, by control."""
        taps = [self.scenario.control.tap_cost_kwh] * len(self.controllers.regulators)
        return np.array(
            taps + [self.capacitor_prices_kwh[c.index] for c in self.controllers.capacitors], "f4"
        )

    def with_settings(self, values: Floats) -> Scenario:
        """They go in `what_if`, so that loads are still allocated under the settings that were in service."""
        if np.array_equal(values, self.shipped):
            return self.scenario
        return _with(
            self.scenario, "feeder", what_if=(*self.scenario.feeder.what_if, *edits(self.settings, values))
        )

    def trial(self, values: Floats) -> Scenario:
        """Each corner of the margin is a run of its own."""
        return _with(self.with_settings(values), "control", load_error_pct=0.0, pv_error_pct=0.0)

    def under_stress(self, values: Floats) -> Scenario:
        """Regulators creep, so that they stop at the edge of a band. No case may open a fuse for the next."""
        scenario = _with(self.trial(values), "control", objective="import")  # the cases have no prices
        commands = [f"Edit {word(each.name)} maxtapchange=1" for each in self.controllers.regulators]
        commands += [f"BatchEdit {kind}..* enabled=no" for kind in _PROTECTION]
        what_if = (*scenario.feeder.what_if, *commands)
        return _with(scenario, "feeder", what_if=what_if, control_mode="static")

    def schedule(self) -> Scenario:
        """MBOPF, moving what the controllers move and nothing else, so that its bound covers any settings."""
        scenario = self.scenario
        regulators = [
            rule if rule.mode == "lock" else RegulatorRule(elements=rule.elements)
            for rule in scenario.regulators
        ]
        capacitors = [
            rule if rule.mode == "lock" else CapacitorRule(elements=rule.elements, mode="capcontrol")
            for rule in scenario.capacitors
        ]
        for controller in self.controllers.capacitors:
            price_kwh = float(self.capacitor_prices_kwh[controller.index])
            capacitors.append(
                CapacitorRule(elements=_literal(self.capacitors[controller.index]), switch_cost_kwh=price_kwh)
            )
        tuned = {controller.index for controller in self.controllers.regulators}
        regulators += [
            RegulatorRule(elements=_literal(name), mode="lock")
            for k, name in enumerate(self.regulators)
            if k not in tuned and not _rule_for(scenario.regulators, "regcontrol", name, "lock")
        ]
        rules = {"dg": (), "storage": (), "regulators": tuple(regulators), "capacitors": tuple(capacitors)}
        changed = scenario.model_copy(
            update={key: rules[key] for key in rules.keys() & Scenario.model_fields}
        )
        changed = _with(changed, "control", method="mbopf", repair=True, resolve="when_needed")
        if self.options.second_release:
            return changed
        # No cap binds a controller, so none may hold back the schedule that it is measured by.
        uncapped = {"max_tap_operations_per_day": None, "max_tap_operations_per_step": None}
        return _with(changed, "control", lookahead=LOOKAHEAD, **uncapped)

    def nodes_outside(self, results: Results) -> frozenset[str]:
        """Those that a run leaves outside their limits at any step."""
        found: set[str] = set()
        parts = stream(results, "voltages", ["node", "v_pu"]) if results.steps["violations"].any() else ()
        for part in parts:
            extremes_pu = part.to_pandas().groupby("node")["v_pu"].agg(["min", "max"])
            for node, least, most in extremes_pu.itertuples():
                low, high = self.ranges_pu.get(node, (-np.inf, np.inf))
                if breaks(np.maximum(low - least, most - high)):
                    found.add(node)
        return frozenset(found)

    def log_of(self, results: Results) -> Log:
        def by_step(table: pd.DataFrame, key: str, column: str, names: list[str]) -> Ints:
            wide = table.pivot(index="step", columns=key, values=column)
            return (
                wide.reindex(index=range(len(self.times)), columns=names).ffill().fillna(0).to_numpy(np.int64)
            )

        return Log(
            np.nan_to_num(results.steps[list(FIGURES)].to_numpy(float)),
            results.steps["status"].isin(HELD).to_numpy().astype(np.int64),
            by_step(results.taps, "regulator", "tap", self.regulators),
            by_step(results.capacitors, "capacitor", "steps_closed", self.capacitors),
        )


def make_plan(given: Scenario, options: TuneOptions, also: Sequence[Scenario] = ()) -> TuningPlan:
    """Every fault of the input shows here, before anything is written."""
    plan = _plan_of(given, options)
    plan = replace(plan, settings=settings_of(plan.controllers, options))
    if plan.controllers.others:
        others = some(plan.controllers.others)
        warn(f"These have no thresholds, or share a capacitor, and are not tuned: {others}.")
    if given.dg:
        warn("Controllers dispatch no DG, so the schedule that they are compared with leaves [[dg]] out too.")
    if given.storage:
        warn("Batteries keep their own controls here, so the schedule leaves [[storage]] out too.")
    return replace(plan, also=tuple(_also(plan, _plan_of(each, options)) for each in also))


def _also(plan: TuningPlan, other: TuningPlan) -> TuningPlan:
    if missing := [s.device for s in plan.settings if s.element not in other.defined]:
        raise InputError(
            f"--also {_where(other.scenario)}: its feeder has no {some(dict.fromkeys(missing))}. Name a "
            "scenario of the same feeder; there, a controller that is out of service is disabled or locked."
        )
    return replace(other, settings=plan.settings)


def _plan_of(given: Scenario, options: TuneOptions) -> TuningPlan:
    if given.helics:
        raise InputError(
            f"{_where(given)}: tune runs the span many times, which a federate cannot; remove [helics], and "
            "give what it subscribes to as profiles"
        )
    scenario = _with(given, "control", method="regcontrol")
    with open_study(scenario) as study:
        circuit, clock = study.controller.circuit, study.profiles.clock
        controllers, feeder = read_controllers(circuit.dss, circuit.scope), circuit.feeder
        dss = circuit.dss
        defined = [f"regcontrol.{name}" for name in dss.RegControls.AllNames()]
        defined += [f"capcontrol.{name}" for name in dss.CapControls.AllNames()]
    nodes, limits = circuit.scope.topology.probes.names, circuit.scope.limits
    _require_something_to_tune(controllers, len(clock.times), _where(given))
    control, has_pv = scenario.control, any(device.kind == "pvsystem" for device in feeder.devices)
    load, sun = control.load_error_pct / 100, has_pv * control.pv_error_pct / 100
    corners = product((1 - load, 1 + load), (1 - sun, 1 + sun))
    rules = [_rule_for(scenario.capacitors, "capacitor", name) for name in feeder.capacitors]
    return TuningPlan(
        scenario=scenario,
        controllers=controllers,
        defined=frozenset(name.lower() for name in defined),
        options=options,
        profiles=study.profiles,
        files=study.files,
        settings=[],
        regulators=[unit.name for unit in feeder.regulators],
        capacitors=list(feeder.capacitors),
        capacitor_prices_kwh=np.array(
            [(rule or CapacitorRule(elements="*")).switch_cost_kwh for rule in rules]
        ),
        ranges_pu={
            nodes[k]: (limits.v_min_pu[k], limits.v_max_pu[k]) for k in np.flatnonzero(limits.watched)
        },
        other_kinds=[limit.kind for limit in limits.rows.each[2:]],
        corners=list(dict.fromkeys([(1.0, 1.0), *corners])),
        times=clock.times,
        step_seconds=clock.step.total_seconds(),
        periods=Periods.of(len(clock.times), clock.step),
    )


def _where(scenario: Scenario) -> Path:
    return scenario.source or scenario.feeder.master


def _require_something_to_tune(controllers: Controllers, steps: int, where: Path) -> None:
    if not len(controllers):
        raise InputError(
            f"{where}: there is nothing to tune. No RegControl or CapControl is free to act: "
            'add or enable one, or remove its mode = "lock".'
        )
    if steps > MAX_STEPS:
        raise InputError(
            f"{where}: {steps:,} steps are above tune's limit of {MAX_STEPS:,}; set a longer step or "
            "a shorter span under [time]."
        )


def _with(scenario: Scenario, section: str, **keys: object) -> Scenario:
    return scenario.model_copy(update={section: getattr(scenario, section).model_copy(update=keys)})


def _rule_for(rules: tuple[Any, ...], kind: str, name: str, mode: str | None = None) -> Any:
    """The last rule that names the element, if it has this `mode`."""
    named = [
        r for r in rules if any(matching(glob, [name, f"{kind}.{name}"]) for glob in as_globs(r.elements))
    ]
    return named[-1] if named and mode in (None, named[-1].mode) else None


def _literal(name: str) -> str:
    """A glob that matches this name alone."""
    return "".join(f"[{letter}]" if letter in "*?[" else letter for letter in name)
