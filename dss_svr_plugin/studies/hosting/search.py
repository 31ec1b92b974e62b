"""The largest plant at one bus: bisect on a few critical steps, and believe only the whole span."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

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


@dataclass(frozen=True)
class Answer:
    kw: float
    breach: Breach  # what stops a larger plant
    scenario: Scenario | None = None  # the run that held, plant included


def find_capacity(
    users: Scenario, strict: Scenario, site: Site, baseline: Baseline, curtailed_share: float, max_kw: float
) -> Answer:
    """`strict` is the user's scenario with nothing curtailed, and with the loading limit."""

    def planted(scenario: Scenario, kw: float) -> Scenario:
        return variants.with_command(scenario, site.plant(kw))

    @cache
    def check(scenario: Scenario, kw: float, share: float = math.inf) -> list[Breach]:
        spare_kw = share * kw * baseline.full_sun_steps
        return confirm(planted(scenario, kw), spare_kw=spare_kw)

    lenient = None
    if curtailed_share and (rule := variants.curtailing_rule(users)):
        lenient = variants.curtailing_plant(strict, rule)

    def breaches(kw: float) -> list[Breach]:
        # The scheduler may curtail just to spare a tap move, which must not count against the plant.
        if lenient is None or not (found := check(lenient, kw, curtailed_share)):
            return [] if lenient else strictly(kw)
        return found if strictly(kw) else []

    screened = _Screening(lambda kw: planted(strict, kw), baseline.critical_steps, max_kw)

    def strictly(kw: float) -> list[Breach]:
        return screened.confirmed[kw] if kw in screened.confirmed else check(strict, kw)

    kw, breach = _settle(strictly, screened.estimate_kw(site.guess_kw), max_kw)
    if lenient:
        kw, breach = _settle(breaches, max(kw, LEAST_KW), max_kw, stride=1.25)
    # The user's own run of this plant takes another path through the taps, and must hold too.
    plain = variants.as_users_run(users)
    if kw and plain != strict and check(plain, kw):
        kw, breach = _settle(lambda kw: breaches(kw) or check(plain, kw), kw, max_kw)
    if not kw:
        return Answer(0.0, breach)
    curtails = lenient is not None and not check(lenient, kw, curtailed_share)
    return Answer(kw, breach, planted(lenient if lenient and curtails else strict, kw))


class _Screening:
    """Estimates the size on a few steps, and adds those that the whole span then fails at."""

    def __init__(
        self, scenario_at: Callable[[float], Scenario], steps: tuple[int, ...], max_kw: float
    ) -> None:
        self._scenario_at, self._steps, self._max_kw = scenario_at, set(steps), max_kw
        self.confirmed: dict[float, list[Breach]] = {}

    def estimate_kw(self, guess_kw: float) -> float:
        kw, stride = _rounded(min(max(guess_kw, LEAST_KW), self._max_kw)), 2.0
        for _ in range(_MOST_SCREENINGS):
            held_kw = _bracket(self._holds, kw, self._max_kw, stride, _SCREEN_RESOLUTION)
            if not held_kw or held_kw in self.confirmed:
                break
            kw, stride = held_kw, MARGIN
            found = self.confirmed[kw] = confirm(self._scenario_at(kw), _BREACHES_SOUGHT)
            self._steps |= {breach.step for breach in found[:_BREACHES_FED_BACK] if breach.step is not None}
            if not found or self._holds(kw):  # the latter: it takes the earlier steps to show this fault
                break
        return kw

    def _holds(self, kw: float) -> bool:
        return screen(variants.for_screening(self._scenario_at(kw)), sorted(self._steps))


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
        else:
            kw = _rounded(math.sqrt(held_kw * failed_kw))
        stride = min(stride**2, 4.0)


def _times_margin(kw: float) -> float:
    return float(f"{kw * MARGIN:.10g}")  # as the plant's command writes it


def _rounded(kw: float, to_whole: Callable[[float], int] = math.floor) -> float:
    """To four significant digits."""
    unit_kw = 10.0 ** (math.floor(math.log10(kw)) - 3)
    return float(f"{to_whole(round(kw / unit_kw, 6)) * unit_kw:.4g}")
