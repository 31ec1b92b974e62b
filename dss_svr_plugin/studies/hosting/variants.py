"""The scenarios that a search runs, each derived from the user's."""

import glob
from collections.abc import Iterable
from datetime import timedelta
from pathlib import Path
from typing import Any

from ...profiles import Clock
from ...scenario import Profile, Scenario
from ...settings import CapacitorRule, DgRule, matching
from .hosted import PLANT

DEFAULT_LOADING_PCT = 100.0
_ANY_GAP_PCT = 1e9


def _changed(scenario: Scenario, section: str, **values: Any) -> Scenario:
    return scenario.model_copy(update={section: getattr(scenario, section).model_copy(update=values)})


def with_plant(scenario: Scenario, commands: Iterable[str]) -> Scenario:
    """Loads are allocated on the feeder as it was measured, so there the plant is a what-if."""
    key = "what_if" if scenario.measurements or scenario.feeder.what_if else "commands"
    return _changed(scenario, "feeder", **{key: (*getattr(scenario.feeder, key), *commands)})


def with_profile(scenario: Scenario, element: str, file: Path, column: str, clock: Clock) -> Scenario:
    """The file has a row for each step. The span is written out, so that the new file cannot change it."""
    profile = Profile(file=file, column=column, applies_to=element, step=clock.step)
    edges = {"start": clock.times[0].to_pydatetime(), "end": (clock.times[-1] + clock.step).to_pydatetime()}
    timed = _changed(scenario, "time", step=clock.step, **edges)
    return timed.model_copy(update={"profiles": (*scenario.profiles, profile)})


def needs_opf(scenario: Scenario) -> bool:
    """Under "when_needed" the OPF gives only the bound, and the schedule is the same without it."""
    return scenario.control.resolve == "always"


def dispatching_rule(scenario: Scenario) -> DgRule | None:
    """The plant's rule, where the scenario dispatches it."""
    rules = [rule for rule in scenario.dg if matching(rule.elements, [PLANT])]
    return rules[-1] if rules and scenario.control.optimises else None


def curtailing_rule(scenario: Scenario) -> DgRule | None:
    """The plant's rule, where the scenario can curtail it."""
    rule = dispatching_rule(scenario)
    return rule if rule and rule.curtail else None


def without_bounds(scenario: Scenario) -> Scenario:
    """Repair decides whether a step holds, so the SDP need not be solved again for a tighter bound."""
    control = scenario.control
    if not (control.optimises and control.repair) or control.method == "bopf":
        return scenario
    return _changed(
        scenario, "control", resolve="when_needed", gap_tolerance_pct=_ANY_GAP_PCT, gap_target_pct=None
    )


def without_storage_rules(scenario: Scenario) -> Scenario:
    return scenario.model_copy(update={"storage": ()})


def uncurtailed(scenario: Scenario) -> Scenario:
    """Any size would hold if the scheduler could curtail it, or curtail the neighbours to make room."""
    if not scenario.control.optimises:
        return scenario
    rules = tuple(rule.model_copy(update={"curtail": False}) for rule in scenario.dg)
    return scenario.model_copy(update={"dg": rules})


def curtailing_plant(scenario: Scenario, rule: DgRule) -> Scenario:
    """Only the plant may be curtailed, under the one objective that counts curtailment as a cost."""
    rules = (*scenario.dg, rule.model_copy(update={"elements": PLANT}))
    return _changed(scenario.model_copy(update={"dg": rules}), "control", objective="import")


def holding_loading(scenario: Scenario, exempt: Iterable[str]) -> Scenario:
    ignored = (*scenario.limits.ignore_loading, *map(glob.escape, sorted(exempt)))
    return _changed(scenario, "limits", max_loading_pct=DEFAULT_LOADING_PCT, ignore_loading=ignored)


def for_screening(scenario: Scenario) -> Scenario:
    """A screen's steps lie hours apart, so caps on moves and plans between them would mislead."""
    free = {"max_tap_operations_per_day": None, "max_tap_operations_per_step": None, "lookahead": timedelta()}
    return _changed(scenario, "control", **free)


def for_sizing(scenario: Scenario) -> Scenario:
    """The scheduler gives the plant all the output that the limits let through, whatever moves that takes."""
    rule = dispatching_rule(scenario) or DgRule(elements=PLANT, min_power_factor=1.0)
    curtailing = curtailing_plant(for_screening(scenario), rule.model_copy(update={"curtail": True}))
    return _changed(curtailing, "control", tap_cost_kwh=0.0)


def for_step_sizing(scenario: Scenario) -> Scenario:
    """No plan can be made for steps whose power is yet to be found, and taps move only to hold the limits."""
    return _changed(scenario, "control", lookahead=timedelta(), tap_cost_kwh=1e6)


def caps_operations(scenario: Scenario) -> bool:
    caps = [scenario.control.max_tap_operations_per_day, scenario.control.max_tap_operations_per_step]
    return any(cap is not None for cap in (*caps, *(k.max_operations_per_day for k in scenario.capacitors)))


def as_users_run(scenario: Scenario) -> Scenario | None:
    """The user's own settings, where a run with them could break a limit that the search's runs hold.

    It cannot with no scheduler, nor where the scheduler may curtail the plant and move its taps at will.
    """
    control = scenario.control
    if not control.optimises or (
        curtailing_rule(scenario) and control.repair and not caps_operations(scenario)
    ):
        return None
    return scenario if needs_opf(scenario) else without_bounds(scenario)


def as_shipped(scenario: Scenario) -> Scenario:
    return _changed(scenario, "control", method="regcontrol")


def fully_scheduled(scenario: Scenario, has_capacitors: bool, has_plant: bool) -> Scenario:
    """Taps, capacitors and the plant's reactive power. The user's own rules come later, and so prevail."""
    if not scenario.control.optimises:
        scenario = _changed(scenario, "control", method="mbopf")
    if scenario.control.repair and scenario.control.method != "bopf":
        scenario = _changed(scenario, "control", resolve="when_needed")
    capacitors = (CapacitorRule(elements="Capacitor.*"),) if has_capacitors else ()
    plant = (DgRule(elements=PLANT),) if has_plant and not dispatching_rule(scenario) else ()
    rules = {"capacitors": (*capacitors, *scenario.capacitors), "dg": (*plant, *scenario.dg)}
    return scenario.model_copy(update=rules)
