"""What a scenario gives to tune, and the runs that are compared."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, some, warn
from ...grid.arrays import Floats, Ints
from ...grid.limits import breaks
from ...opendss.extract.controllers import Controllers, read_controllers
from ...results import provenance
from ...results.reader import Results, stream
from ...scenario import Scenario
from ...settings import CapacitorRule, RegulatorRule, as_globs, matching
from ..study import open_study
from .periods import Periods
from .settings import Ranges, Setting, edits, settings_of
from .trial import FIGURES, HELD, Log

MAX_STEPS = 1_100_000  # two years at one minute; a run's readings are held in memory


@dataclass(frozen=True, eq=False)
class Plan:
    scenario: Scenario  # under the feeder's own controls
    controllers: Controllers
    settings: list[Setting]
    regulators: list[str]  # all of the feeder's, in the order of a `Log`
    capacitors: list[str]
    capacitor_prices_kwh: Floats
    ranges_pu: dict[str, tuple[float, float]]  # the limits of each node that is held to any
    cases: list[tuple[float, float]]  # factors on load and sun: none, and then the corners of the margin
    times: pd.DatetimeIndex
    step_seconds: float
    periods: Periods
    metadata: dict[str, Any]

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
        changed = scenario.model_copy(
            update={"dg": (), "regulators": tuple(regulators), "capacitors": tuple(capacitors)}
        )
        return _with(changed, "control", method="mbopf", repair=True, resolve="when_needed")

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


def make_plan(given: Scenario, ranges: Ranges, any_sign: bool) -> Plan:
    """Every fault of the input shows here, before anything is written."""
    scenario, where = _with(given, "control", method="regcontrol"), given.source or given.feeder.master
    with open_study(scenario) as study:
        circuit, clock = study.controller.circuit, study.profiles.clock
        controllers, feeder = read_controllers(circuit.dss, circuit.scope), circuit.feeder
    nodes, limits = circuit.scope.topology.probes.names, circuit.scope.limits
    _require_something_to_tune(controllers, len(clock.times), Path(where))
    if controllers.others:
        warn(
            f"These have no thresholds, or share a capacitor, and are not tuned: {some(controllers.others)}."
        )
    if scenario.dg:
        warn("Controllers dispatch no DG, so the schedule that they are compared with leaves [[dg]] out too.")
    control, has_pv = scenario.control, any(device.kind == "pvsystem" for device in feeder.devices)
    load, sun = control.load_error_pct / 100, has_pv * control.pv_error_pct / 100
    corners = product((1 - load, 1 + load), (1 - sun, 1 + sun))
    rules = [_rule_for(scenario.capacitors, "capacitor", name) for name in feeder.capacitors]
    options = {"tune": {"ranges": ranges, "any_sign": any_sign}}
    return Plan(
        scenario=scenario,
        controllers=controllers,
        settings=settings_of(controllers, ranges, any_sign),
        regulators=[unit.name for unit in feeder.regulators],
        capacitors=list(feeder.capacitors),
        capacitor_prices_kwh=np.array(
            [(rule or CapacitorRule(elements="*")).switch_cost_kwh for rule in rules]
        ),
        ranges_pu={
            nodes[k]: (limits.v_min_pu[k], limits.v_max_pu[k]) for k in np.flatnonzero(limits.watched)
        },
        cases=list(dict.fromkeys([(1.0, 1.0), *corners])),
        times=clock.times,
        step_seconds=clock.step.total_seconds(),
        periods=Periods.of(len(clock.times), clock.step),
        metadata=provenance.describe(
            scenario.model_dump(mode="json") | options, study.files, clock.times, clock.step
        ),
    )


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
