"""Subscriptions as drives, whose values are filled in as they arrive."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...errors import InputError, some
from ...grid.arrays import Floats
from ...opendss.actuate.driver import drivable
from ...opendss.actuate.setters import nominal_values
from ...opendss.api.engine import Engine
from ...profiles import Drive, Profiles
from ...profiles.loading import driven_elements
from ...profiles.plausibility import RATED_IRRADIANCE_W_M2, is_available_power, live_range
from ...scenario import Scenario, Subscription
from ..study import Study

_NOTHING = -1e48  # HELICS reads what is no number as -1e49


@dataclass(frozen=True)
class _Feed:
    """Where a topic's value goes, times `gain`: into a profile's copy at its step, or into a single cell."""

    values: Floats
    gain: float


@dataclass(eq=False)
class _Topic:
    """One subscription, with the elements that no later one takes over."""

    rule: Subscription
    elements: list[str] = field(default_factory=list)
    feeds: list[_Feed] = field(default_factory=list)
    tap_columns: list[int] = field(default_factory=list)  # of the study's recorded taps
    limits: tuple[float, float] = (-math.inf, math.inf)
    value: float | None = None  # the last good one
    refused: int = 0

    @property
    def quantity(self) -> Any:
        return "multiplier" if self.rule.unit == "w/m2" else self.rule.unit

    def fault(self, value: float) -> str | None:
        low, high = self.limits
        if not math.isfinite(value) or value <= _NOTHING:
            return "is not a finite number"
        if not low <= value <= high:
            return f"is outside {low:g} to {high:g} (see the subscription's scale, min and max)"
        return "is not a whole position" if self.rule.unit in ("tap", "state") and value % 1 else None


class Topics:
    """Give `redrive` to `open_study`, then `attach` the study, and `take` the values before each step."""

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.helics is not None
        self._where = f"{scenario.source or 'Scenario'}: helics.subscriptions"
        self._topics = [_Topic(rule) for rule in scenario.helics.subscriptions]
        self._allocates = any(measurement.allocate for measurement in scenario.measurements)
        self.names = list(dict.fromkeys(topic.rule.topic for topic in self._topics))

    def redrive(self, profiles: Profiles, dss: Engine) -> Profiles:
        """Put drives of the subscriptions' own in place of those of their elements.

        Each starts as the element's profile, in the subscription's unit, or else as its nominal value.
        """
        owners, steps = self._owners(drivable(dss)), len(profiles.clock.times)
        profile_of = {(name, d.quantity == "kvar"): d for d in profiles.drives for name in d.elements}
        names = list(dict.fromkeys(name for name, _ in owners))
        nominal = dict(zip(names, nominal_values(dss, names), strict=True))
        groups: dict[tuple[_Topic, Any, Drive | None, float, float], list[str]] = defaultdict(list)
        for (name, reactive), topic in owners.items():
            quantity, gain = topic.quantity, 1.0
            sizes, profile = nominal[name].per_multiplier, profile_of.get((name, reactive))
            if reactive and quantity != "kvar":  # a multiplier takes the kvar over too, with its first value
                if profile is None:
                    continue
                quantity, gain = "kvar", sizes["kvar"]
            elif reactive and profile is None and not name.startswith("pvsystem."):
                profile = profile_of.get((name, False))  # at the element's own power factor
            if profile is None:
                factor = sizes[quantity] * (1.0 if reactive else nominal[name].multiplier)
            elif profile.quantity == quantity:
                factor = 1.0
            else:
                factor = sizes[quantity] / sizes[profile.quantity] if sizes[profile.quantity] else 0.0
            groups[topic, quantity, profile, factor, gain].append(name)
        drives = [
            replace(drive, elements=left)
            for drive in profiles.drives
            if (left := tuple(n for n in drive.elements if (n, drive.quantity == "kvar") not in owners))
        ]
        for (topic, quantity, profile, factor, gain), elements in groups.items():
            if profile is None:  # every step reads one cell, so a plan takes the last value to go on
                stored = np.array([factor], dtype=float)
                values = forecast = np.broadcast_to(stored, steps)
            else:
                stored = values = profile.values * factor
                forecast = (profile.values if profile.forecast is None else profile.forecast) * factor
            topic.feeds.append(_Feed(stored, gain))
            drives.append(Drive(tuple(elements), quantity, values, forecast))
        return replace(profiles, drives=tuple(drives))

    def _owners(self, elements: list[str]) -> dict[tuple[str, bool], _Topic]:
        """By element, and by whether it is the reactive power. As with profiles, a later entry overrides."""
        owners: dict[tuple[str, bool], _Topic] = {}
        for index, topic in enumerate(self._topics):
            names = driven_elements(topic.rule, elements, where := f"{self._where}.{index}")
            if self._allocates and (loads := [name for name in names if name.startswith("load.")]):
                raise InputError(
                    f"{where}: loads are allocated to the measurements before the run, so a topic cannot "
                    f"drive {some(loads)}; remove allocate, or the subscription"
                )
            for name in names:
                if (
                    topic.quantity == "kw"
                    and (other := owners.get((name, True)))
                    and other.quantity != "kvar"
                ):
                    del owners[name, True]
                for reactive in (
                    (False, True) if topic.quantity == "multiplier" else (topic.quantity == "kvar",)
                ):
                    owners[name, reactive] = topic
        for (name, _), topic in owners.items():
            topic.elements.append(name)
        self._topics = [topic for topic in self._topics if topic.elements]
        return owners

    def attach(self, study: Study) -> None:
        self._study, regulators = study, study.controller.circuit.feeder.regulators
        for topic in self._topics:
            rule = topic.rule
            low, high = live_range(rule.unit, topic.elements)
            low, high = low if rule.min is None else rule.min, high if rule.max is None else rule.max
            for k, unit in enumerate(regulators):
                if f"regcontrol.{unit.name}" in topic.elements:
                    topic.tap_columns.append(k)
                    low, high = max(low, -unit.max_tap), min(high, unit.max_tap)
            topic.limits = low, high
            if topic.tap_columns and study.recorded_taps is None:
                study.controller.warn(
                    f'The topic "{rule.topic}" sets taps only under control.method = "fixed".'
                )

    def take(self, step: int, received: Mapping[str, float]) -> None:
        """Set the step's conditions from the topics that have a new value, and from the others' last."""
        warn, recorded_taps = self._study.controller.warn, self._study.recorded_taps
        for topic in self._topics:
            rule = topic.rule
            if rule.topic in received:
                value = received[rule.topic] * rule.scale
                if (fault := topic.fault(value)) is None:
                    topic.value = value / RATED_IRRADIANCE_W_M2 if rule.unit == "w/m2" else value
                    if value < 0 and is_available_power(rule.unit, topic.elements):
                        topic.value = 0.0
                else:
                    topic.refused += 1
                    if topic.refused == 1:
                        shown = "what came" if value <= _NOTHING else f"{value:g}"
                        warn(
                            f'At step {step}, {shown} from the topic "{rule.topic}" {fault}. Such values are '
                            "refused, and the last good one stays."
                        )
            if topic.value is not None:
                for feed in topic.feeds:
                    feed.values[min(step, len(feed.values) - 1)] = topic.value * feed.gain
                if topic.tap_columns and recorded_taps is not None:
                    recorded_taps[step, topic.tap_columns] = topic.value
        if not step and (silent := [t.rule.topic for t in self._topics if t.value is None]):
            warn(
                f"No value at time 0 from {some(dict.fromkeys(silent), 20)}. Until a topic's first, "
                "its elements follow their profile, or keep their nominal value."
            )

    def report(self) -> None:
        """At the end, what the first warning could not tell."""
        for topic in self._topics:
            if topic.refused > 1:
                self._study.controller.warn(
                    f'{topic.refused:,} values from "{topic.rule.topic}" were refused.'
                )
