"""The largest plant at one bus: bisect on a few critical steps, and believe only the whole span."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ...scenario import Scenario
from . import variants
from .baseline import Baseline
from .site import Site
from .trial import Breach, Limit, confirm, screen

MARGIN = 1.02  # the answer holds, and this many times the answer was seen to fail
LEAST_KW = 0.1
_SCREEN_RESOLUTION = 1.005
_MOST_SCREENINGS = 4
_BREACHES_SOUGHT = 20  # of which the worst few join the screen
_BREACHES_FED_BACK = 2
_MOST_NODE_STEPS = 50_000  # for which an SDP at every step takes about a minute


@dataclass(frozen=True)
class Answer:
    kw: float
    breach: Breach  # what stops a larger plant
    scenario: Scenario | None = None  # the run that held, plant included


def find_capacity(
    users: Scenario, strict: Scenario, site: Site, baseline: Baseline, curtailed_share: float, max_kw: float
) -> Answer:
    """`strict` is the user's scenario with nothing curtailed, and with the loading limit."""
    trials = _Trials(site, curtailed_share * baseline.full_sun_steps)
    fast = variants.without_bounds(strict)
    candidates = [fast]  # a size holds if any of these does

    def breaches(kw: float) -> list[Breach]:
        holds = any(not trials.breaches(scenario, kw) for scenario in candidates)
        return [] if holds else trials.breaches(candidates[0], kw)

    kw, breach = _settle(breaches, trials.estimate_kw(fast, baseline.critical_steps, max_kw), max_kw)
    if curtailed_share and (rule := variants.curtailing_rule(users)):
        # `fast` stays a candidate: curtailment that only spares a tap move must not cost capacity.
        candidates.insert(0, variants.curtailing_plant(fast, rule))
        kw, breach = _settle(breaches, max(kw, LEAST_KW), max_kw, stride=1.25)
    elif 0 < kw < max_kw / MARGIN and strict != fast and baseline.node_steps <= _MOST_NODE_STEPS:
        # From the SDP's taps, repair sometimes finds what it misses from the standing ones.
        candidates.append(strict)
        if not breaches(_times_margin(kw)):
            kw, breach = _settle(breaches, _times_margin(kw), max_kw)
    # The user's own run of this plant takes another path through the taps, and must hold too.
    plain = variants.as_users_run(users)
    if kw and users.control.optimises and trials.breaches(plain, kw, any_curtailment=True):
        kw, breach = _settle(
            lambda kw: breaches(kw) or trials.breaches(plain, kw, any_curtailment=True), kw, max_kw
        )
    if not kw:
        return Answer(0.0, breach)
    held = next(scenario for scenario in candidates if not trials.breaches(scenario, kw))
    return Answer(kw, breach, variants.with_command(held, site.plant(kw)))


class _Trials:
    """Runs scenarios with a plant at one site, and no whole span twice."""

    def __init__(self, site: Site, spare_steps: float) -> None:
        self._site, self._spare_steps = site, spare_steps  # the allowed curtailment, in steps at full power
        self._known: dict[tuple[Scenario, float, bool], list[Breach]] = {}

    def breaches(
        self, scenario: Scenario, kw: float, *, any_curtailment: bool = False, most: int = 1
    ) -> list[Breach]:
        counted = not any_curtailment and variants.curtailing_rule(scenario) is not None
        if (key := (scenario, kw, counted)) not in self._known:
            planted = variants.with_command(scenario, self._site.plant(kw))
            self._known[key] = confirm(planted, most, self._spare_steps * kw if counted else math.inf)
        return self._known[key]

    def estimate_kw(self, scenario: Scenario, critical_steps: tuple[int, ...], max_kw: float) -> float:
        """Bisect on a few steps, and again with those at which the whole span then fails."""
        steps, screened = set(critical_steps), variants.for_screening(scenario)

        def holds(kw: float) -> bool:
            return screen(variants.with_command(screened, self._site.plant(kw)), sorted(steps))

        kw, stride = min(_rounded(max(self._site.guess_kw, LEAST_KW)), max_kw), 2.0
        for _ in range(_MOST_SCREENINGS):
            if not (held_kw := _bracket(holds, kw, max_kw, stride, _SCREEN_RESOLUTION)):
                break
            kw, stride = held_kw, MARGIN
            found = self.breaches(scenario, kw, most=_BREACHES_SOUGHT)
            steps |= {breach.step for breach in found[:_BREACHES_FED_BACK] if breach.step is not None}
            if not found or holds(kw):  # the latter: it takes the earlier steps to show this fault
                break
        return kw


def _settle(
    breaches: Callable[[float], list[Breach]], kw: float, max_kw: float, stride: float = MARGIN
) -> tuple[float, Breach]:
    """A size near `kw` that holds, with the breach at `MARGIN` times it. `breaches` must be cached."""
    while True:
        kw = _bracket(lambda size_kw: not breaches(size_kw), kw, max_kw, stride, MARGIN)
        if kw >= max_kw:
            return kw, Breach(Limit.SEARCH_CAP)
        larger_kw = _times_margin(kw) if kw else LEAST_KW
        if found := breaches(larger_kw):
            return kw, found[0]
        # Whole taps make the edge ragged: a size may hold above one that failed.
        if larger_kw >= max_kw and breaches(max_kw):
            return kw, breaches(max_kw)[0]
        kw, stride = min(larger_kw, max_kw), MARGIN


def _bracket(
    holds: Callable[[float], bool], kw: float, max_kw: float, stride: float, resolution: float
) -> float:
    """A size that holds, within `resolution` of one that fails or at `max_kw`; 0 where none holds."""
    held_kw, failed_kw = 0.0, math.inf
    while True:
        held_kw, failed_kw = (kw, failed_kw) if holds(kw) else (held_kw, kw)
        if held_kw >= max_kw or failed_kw <= LEAST_KW or failed_kw <= held_kw * resolution * (1 + 1e-9):
            return held_kw
        if not held_kw:
            kw = max(_rounded(failed_kw / stride, math.ceil), LEAST_KW)
        elif failed_kw == math.inf:
            kw = min(_times_margin(held_kw) if stride == MARGIN else _rounded(held_kw * stride), max_kw)
        elif resolution == MARGIN and failed_kw < held_kw * MARGIN**2.5:
            kw = _times_margin(held_kw)  # which would have to be tried in any case
        else:
            kw = _rounded(math.sqrt(held_kw * failed_kw))
        stride = min(stride**2, 4.0)


def _times_margin(kw: float) -> float:
    return float(f"{kw * MARGIN:.10g}")  # as the plant's command writes it


def _rounded(kw: float, to_whole: Callable[[float], int] = math.floor) -> float:
    """To four significant digits."""
    unit_kw = 10.0 ** (math.floor(math.log10(kw)) - 3)
    return float(f"{to_whole(round(kw / unit_kw, 6)) * unit_kw:.4g}")
