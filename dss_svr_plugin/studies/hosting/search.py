"""The firm size at one bus: find the edge on a few critical steps, and believe only the whole span.

1. The run with nothing added (`baseline.py`) picks up to four critical steps: the most power, the most flow
   in its direction, and the least room to each voltage limit.
2. One factorisation gives every bus a linear estimate (`estimate.py`).
3. From there the edge is found on the critical steps, by resizing in one compiled circuit (`screen.py`). A
   scheduler is offered too large a plant, and the output that it keeps marks the edge.
4. That size runs on the whole span in a fresh circuit. Steps that fail there join the critical ones.
5. The answer stands once the whole span has held at that size and failed at 2% more.
6. Under an optimising method the user's own scenario takes another path through the taps, and must hold too.

Repair decides whether a step holds, so the search solves no SDP. Two checks keep `resolve = "always"`: the
failure at 2% more, in a small study with no curtailment allowed, and step 6. A run under "when_needed" gives
a step that repair cannot hold a further try from the SDP's taps, which the search does not.
"""

import math
from dataclasses import dataclass, field
from functools import cache

from ...control.repair.feasibility import Effort
from ...scenario import Scenario
from . import variants
from .breach import Breach, Limit
from .by_step import StepSeries, find_series
from .criteria import Reading, measure, worst_breach
from .edge import MARGIN, Check, bracket, find_edge, rounded, scaled
from .hosted import Plant
from .options import LEAST_KW
from .screen import Screen, scheduled_edge_kw
from .site import Site
from .trial import Shared, confirm

CRITERIA_REACH = 4  # times the size that the limits allow: a criterion is followed no further
_SCREEN_RESOLUTION = 1.01
_FIRST_STRIDE = 1.1  # from the linear estimate; each further stride is the square of the last
_MOST_SCREENINGS = 4
_MOST_CLIMBS = 4
# Of these the worst few join the screen. A step that a scheduler cannot hold takes it long.
_BREACHES_SOUGHT = {False: 12, True: 1}
_BREACHES_FED_BACK = 2
_MOST_NODE_STEPS = 50_000  # for which an SDP at every step takes about a minute
_MOST_PROPORTIONS = 3  # estimates of a criterion's edge, before it is bracketed
# A size this far under the edge is likely to hold on the whole span, and to fail at `MARGIN` times it.
_UNDER_THE_EDGE = 1.008
_UNDER_THE_SCREEN = 1.004  # likewise, from a size that has held


@dataclass(frozen=True)
class Capacity:
    kw: float
    breach: Breach  # what stops a larger plant
    scenario: Scenario | None = None  # the run that held, plant included
    by_criterion_kw: dict[str, float] = field(default_factory=dict)  # with "limits", where any is asked for
    series: StepSeries | None = None  # with --by-step


def find_capacity(shared: Shared, site: Site, estimate_kw: float) -> Capacity:
    """The answer depends on no other bus, nor on the order in which they are done."""
    search = _BusSearch(shared, site)
    kw, breach = search.within_limits(estimate_kw)
    by_criterion_kw = {"limits": kw} if shared.options.criteria else {}
    if kw and shared.options.criteria:
        by_criterion_kw |= {limit.value: search.criterion_kw(limit, kw) for limit in shared.options.criteria}
        if search.check_all(kw):
            least_kw = min(size for size in by_criterion_kw.values() if not math.isnan(size))
            kw, breach = find_edge(search.check_all, max(least_kw, LEAST_KW), kw)
    scenario = shared.planted(search.holding(kw), site, kw) if kw else None
    firm_kw = min(kw, search.uncurtailed_kw)
    series = find_series(shared, site, firm_kw, firm_kw or estimate_kw) if shared.options.by_step else None
    return Capacity(kw, breach, scenario, by_criterion_kw, series)


class _BusSearch:
    """Runs scenarios with a plant at one site, and no whole span twice."""

    def __init__(self, shared: Shared, site: Site) -> None:
        self._shared, self._site, self._max_kw = shared, site, shared.options.max_kw
        self._fast, self._users = variants.without_bounds(shared.strict), variants.as_users_run(shared.users)
        self._candidates = [self._fast]  # a size holds if any of these does
        self._known: dict[tuple[Scenario, float, bool], list[Breach]] = {}
        self._readings = cache(self._measure)
        self.uncurtailed_kw = math.inf  # the size that needs no curtailment, where a larger one may have some

    def within_limits(self, estimate_kw: float) -> tuple[float, Breach]:
        shared, max_kw = self._shared, self._max_kw
        kw, breach = find_edge(self._check, self._screened_kw(estimate_kw), max_kw)
        if shared.options.max_curtailment_pct and (rule := variants.curtailing_rule(shared.users)):
            # Uncurtailed stays a candidate: curtailment that only spares a tap move must not cost capacity.
            self.uncurtailed_kw = kw
            self._candidates.insert(0, variants.curtailing_plant(self._fast, rule))
            kw, breach = find_edge(self._check, max(kw, LEAST_KW), max_kw, stride=1.25)
        elif 0 < kw < max_kw / MARGIN and self._sdp_may_help():
            self._candidates.append(shared.strict)
            if not self._check(scaled(kw)):
                kw, breach = find_edge(self._check, scaled(kw), max_kw)
        if kw and self._check_users(kw):
            kw, breach = find_edge(lambda kw: self._check(kw) or self._check_users(kw), kw, max_kw)
        return kw, breach

    def _sdp_may_help(self) -> bool:
        """From the SDP's taps, repair sometimes finds what it misses from the present ones."""
        shared = self._shared
        differs = variants.needs_opf(shared.strict) and not variants.needs_opf(self._fast)
        return differs and shared.baseline.node_steps <= _MOST_NODE_STEPS

    def holding(self, kw: float) -> Scenario:
        """The scenario under which this size holds; the first that was tried, where it does not."""
        return next((each for each in self._candidates if not self._breaches(each, kw)), self._candidates[0])

    def _check(self, kw: float) -> Breach | None:
        return next(iter(self._breaches(self.holding(kw), kw)), None)

    def _check_users(self, kw: float) -> Breach | None:
        """The user's own run of this plant takes another path through the taps, and must hold too."""
        if self._users is None or self._shared.baseline.breach:
            return None
        return next(iter(self._breaches(self._users, kw, any_curtailment=True)), None)

    def _breaches(
        self, scenario: Scenario, kw: float, *, any_curtailment: bool = False, most: int = 1
    ) -> list[Breach]:
        shared = self._shared
        counted = not any_curtailment and variants.curtailing_rule(scenario) is not None
        if (key := (scenario, kw, counted)) not in self._known:
            spare_kw = shared.options.max_curtailment_pct / 100 * kw * float(shared.shape.sum())
            self._known[key] = confirm(
                shared, scenario, self._site, kw, most, spare_kw if counted else math.inf
            )
        return self._known[key]

    def _screened_kw(self, estimate_kw: float) -> float:
        """Find the edge on a few steps, and again with those at which the whole span then fails."""
        shared, fast, max_kw = self._shared, self._fast, self._max_kw
        kw, stride, sized = min(rounded(max(estimate_kw, LEAST_KW)), max_kw), _FIRST_STRIDE, False
        can_size = fast.control.optimises and fast.control.repair and shared.options.hosted == Plant()
        if can_size and (edge_kw := scheduled_edge_kw(shared, fast, self._site, kw)):
            kw, sized = min(rounded(max(edge_kw / _UNDER_THE_EDGE, LEAST_KW)), max_kw), True
            if (larger_kw := self._climbed_kw(kw)) > kw and not self._breaches(fast, larger_kw):
                return larger_kw
        with Screen(shared, variants.for_screening(fast), self._site) as screen:
            for _ in range(_MOST_SCREENINGS):
                if not sized:
                    if not (held_kw := bracket(screen.check, kw, max_kw, stride, _SCREEN_RESOLUTION)):
                        return LEAST_KW
                    kw = held_kw if held_kw >= max_kw else max(rounded(held_kw / _UNDER_THE_SCREEN), LEAST_KW)
                found = self._breaches(fast, kw, most=_BREACHES_SOUGHT[fast.control.optimises])
                screen.add_failures(found[:_BREACHES_FED_BACK])
                if not found or not screen.check(kw):  # the latter: only the whole span shows this fault
                    break
                stride, sized = MARGIN, False
        return kw

    def _climbed_kw(self, kw: float) -> float:
        """A scheduler curtails a little early. Each margin gained here saves a run of the span."""
        with Screen(
            self._shared, variants.for_screening(self._fast), self._site, Effort.FEASIBILITY
        ) as screen:
            for _ in range(_MOST_CLIMBS):
                if scaled(kw) >= self._max_kw or screen.check(scaled(kw)):
                    break
                kw = scaled(kw)
        return kw

    def _measure(self, kw: float) -> dict[Limit, Reading] | None:
        curtails = len(self._candidates) > 1 and variants.curtailing_rule(self._candidates[0])
        return measure(self._shared, self.holding(kw) if curtails else self._fast, self._site, kw)

    def _criterion_check(self, limits: list[Limit]) -> Check:
        def check(kw: float) -> Breach | None:
            readings = self._readings(kw)
            return worst_breach(None if readings is None else (readings[k] for k in limits if k in readings))

        return check

    def check_all(self, kw: float) -> Breach | None:
        criteria = self._criterion_check(list(self._shared.options.criteria))
        return criteria(kw) or self._check(kw) or self._check_users(kw)

    def criterion_kw(self, limit: Limit, limits_kw: float) -> float:
        """The size that this criterion alone allows. NaN where it does not bind within reach."""
        kw, reach_kw = limits_kw, min(CRITERIA_REACH * limits_kw, self._max_kw)
        for _ in range(_MOST_PROPORTIONS):
            if (readings := self._readings(kw)) is None:
                break
            if limit not in readings:
                return math.nan
            used = readings[limit].used
            if 1 / MARGIN < used <= 1 or (used <= 1 and kw >= reach_kw):
                break
            kw = min(
                rounded(max(kw / max(used, 1 / CRITERIA_REACH**2) / _UNDER_THE_EDGE, LEAST_KW)), reach_kw
            )
        kw, breach = find_edge(self._criterion_check([limit]), kw, reach_kw)
        # A flow that is lost above what the limits allow says nothing of this criterion.
        return kw if breach.limit is limit or kw < limits_kw else math.nan
