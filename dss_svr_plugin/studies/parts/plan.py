"""Where a span is cut, how long a part warms up, and what cannot be split at all."""

import math
from datetime import timedelta
from itertools import pairwise

import numpy as np

from ...control.wear import terms_of
from ...errors import InputError, some, warn
from ...opendss.extract.own_controls import reservoirs
from ...scenario import Scenario
from ..study import Study

MAX_PARTS = 1000

_LONGEST_WARM_UP = timedelta(days=1)  # the schedule looks back on the last day to judge the coming hours
_SHORTEST_WARM_UP = timedelta(minutes=15)  # longer than the delays and dead times of controls
_WARM_UP_SHARE = 0.25  # of a part


def require_splittable(scenario: Scenario, study: Study) -> None:
    """A warm-up rebuilds what a feeder forgets in time. Stored energy it never forgets."""
    rules = scenario.storage if study.optimises else ()
    if names := reservoirs(study.controller.circuit.dss, [rule.elements for rule in rules]):
        raise InputError(
            f"{scenario.source or scenario.feeder.master}: --parts cannot split this study, because the "
            f"charge or the fuel of {some(names)} depends on every step before. Run it without --parts, or "
            "disable those elements in feeder.commands"
        )


def cut(study: Study, steps: range, count: int) -> list[range]:
    """Parts of about equal length. Under a daily cap each ends at midnight, and so owns its days' counts."""
    edges = np.linspace(steps.start, steps.stop, count + 1).round().astype(int)
    by_days = study.optimises and terms_of(study.controller.circuit.scope).daily_cap
    if by_days:
        midnights = np.flatnonzero(np.diff(study.driver.days)) + 1
        allowed = np.array([steps.start, *midnights[midnights > steps.start], steps.stop])
        edges = np.array([allowed[np.abs(allowed - edge).argmin()] for edge in edges])
    parts = [range(first, stop) for first, stop in pairwise(np.unique(edges).tolist())]
    if len(parts) < count:
        least = "whole days, because of the daily cap on operations" if by_days else "at least one step"
        warn(f"The run has {len(parts)} part(s) and not {count}, as a part holds {least}.")
    if len(parts) > 1 and (averaging := study.controller.circuit.own.averaging):
        warn(f"In each part, these remember no voltage from over a day before it: {some(averaging)}.")
    return parts


def warm_up_start(study: Study, part: range) -> int:
    """The step from which a part runs, unlogged, to find its taps and its past."""
    step = study.profiles.clock.step
    wanted = min(max(_WARM_UP_SHARE * len(part) * step, _SHORTEST_WARM_UP), _LONGEST_WARM_UP)
    if study.controller.circuit.own.averaging:
        wanted = _LONGEST_WARM_UP
    # One more, as the step just before the part is logged for the seam.
    return max(part.start - math.ceil(wanted / step) - 1, 0)
