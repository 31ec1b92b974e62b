"""The scenarios that a search runs, each derived from the user's."""

import glob
from collections.abc import Iterable
from datetime import timedelta
from typing import Any

from ...scenario import Scenario
from ...settings import DgRule, matching
from .site import PLANT

DEFAULT_LOADING_PCT = 100.0
_ANY_GAP_PCT = 1e9


def _changed(scenario: Scenario, section: str, **values: Any) -> Scenario:
    return scenario.model_copy(update={section: getattr(scenario, section).model_copy(update=values)})


def with_command(scenario: Scenario, command: str) -> Scenario:
    return _changed(scenario, "feeder", commands=(*scenario.feeder.commands, command))


def curtailing_rule(scenario: Scenario) -> DgRule | None:
    """The plant's rule, where the scenario can curtail it."""
    rules = [rule for rule in scenario.dg if matching(rule.elements, [PLANT])]
    return rules[-1] if rules and rules[-1].curtail and scenario.control.optimises else None


def without_bounds(scenario: Scenario) -> Scenario:
    """Repair decides whether a step holds, so the SDP need not be solved again for a tighter bound."""
    control = scenario.control
    if not (control.optimises and control.repair) or control.method == "bopf":
        return scenario
    return _changed(scenario, "control", resolve="when_needed", gap_tolerance_pct=_ANY_GAP_PCT)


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
    ignored = (*scenario.limits.ignore_loading, *map(glob.escape, exempt))
    return _changed(scenario, "limits", max_loading_pct=DEFAULT_LOADING_PCT, ignore_loading=ignored)


def for_screening(scenario: Scenario) -> Scenario:
    """A screen's steps lie hours apart, so caps on moves and plans between them would mislead."""
    free = {"max_tap_operations_per_day": None, "max_tap_operations_per_step": None, "lookahead": timedelta()}
    return _changed(scenario, "control", **free)


def as_users_run(scenario: Scenario) -> Scenario:
    """The user's own settings. Where the plant can be curtailed and taps are free, no SDP is needed."""
    control = scenario.control
    capped = control.max_tap_operations_per_day is not None or control.max_tap_operations_per_step is not None
    return without_bounds(scenario) if curtailing_rule(scenario) and not capped else scenario
