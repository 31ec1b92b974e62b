"""The most that one bus can take at each step, as a series that is safe to follow.

Each step's edge is found in turn, from the state that the last one's left. Taps have memory, so the series
then runs afresh in two ways: at the limit throughout, and as far as the sun, or the load's shape, allows. A
step that fails is lowered, and the series stands once it has held, unchanged, in every such run.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...activity import announce
from ...grid.arrays import Floats
from ...scenario import Scenario
from . import variants
from .breach import Breach, Limit
from .edge import MARGIN, bracket, rounded
from .options import LEAST_KW
from .site import Site
from .step_trials import StepTrials
from .trial import Shared

# At the very edge a single set of taps holds, which a scheduler that comes from other taps may miss.
_UNDER_THE_EDGE = {True: 1.03, False: 1.0}  # by whether the method optimises
_NEAR_FIRM = 0.96  # a step below this share of the firm size's power is held down by the steps before it
_MOST_FAILURES = 3  # of one step, after which those before it are taken for the cause
_MOST_RUN_UPS = 24  # times that the steps before one are lowered, for it to hold at all
_MOST_RUN_UPS_FOR_MORE = 7  # and for it to take the firm size's power
_MOST_ROUNDS = 30
_LEAP = 1.1
_MEMORY = 0.9  # the weight that a step's change keeps from one step to the next


@dataclass(frozen=True, eq=False)
class StepSeries:
    """By step."""

    kw: Floats
    breaches: Sequence[Breach]  # what stops more
    shaped_kw: Floats  # the power of an element sized for the series' peak, which the series limits
    scenario: Scenario | None = None  # with that element, and without its profile
    settled: bool = True  # False where lowering never ended, and the series only follows the firm size

    @staticmethod
    def nothing(steps: int, breach: Breach) -> "StepSeries":
        return StepSeries(np.zeros(steps), [breach] * steps, np.zeros(steps))


def find_series(shared: Shared, site: Site, firm_kw: float, guess_kw: float) -> StepSeries:
    """`firm_kw` is a size that holds for the whole span uncurtailed."""
    search = _SeriesSearch(shared, site, firm_kw)
    search.find_edges(max(guess_kw, LEAST_KW))
    if not (settled := search.confirm()):
        search.fall_back()
    peak_kw = float(search.kw.max())
    scenario = shared.planted(search.scenarios[0], site, peak_kw) if peak_kw else None
    return StepSeries(search.kw, search.breaches, search.shaped_kw(), scenario, settled)


class _SeriesSearch:
    def __init__(self, shared: Shared, site: Site, firm_kw: float) -> None:
        self._shared, self._site, self._shape = shared, site, np.maximum(shared.shape, 0)
        fast, users = variants.without_bounds(shared.strict), variants.as_users_run(shared.users)
        with_users = users is not None and users != fast and not shared.baseline.breach
        self.scenarios = [fast, users] if users and with_users else [fast]
        self._under_edge = _UNDER_THE_EDGE[fast.control.optimises]
        # What is known to hold in sequence. A margin adds to the plant's output up to its size alone.
        error = 0 if shared.options.load else fast.control.pv_error_pct / 100
        most = np.inf if shared.options.load else 1 / (1 + error)
        self._firm_kw = np.minimum(firm_kw * np.minimum(self._shape, most), shared.options.max_kw)
        self.kw = np.zeros(len(self._shape))
        self.breaches = [Breach(Limit.SEARCH_CAP)] * len(self.kw)
        self._failures: Counter[int] = Counter()  # by step
        self._run_ups: Counter[int] = Counter()  # by step: how often those before it were lowered for it
        self._powers_kw = self.kw  # of the present run

    def shaped_kw(self) -> Floats:
        return np.asarray(np.minimum(self.kw, self.kw.max() * self._shape))

    def find_edges(self, kw: float) -> None:
        """Each search starts from the last edge, and follows the feeder's own import as the edges have."""
        shared, max_kw = self._shared, self._shared.options.max_kw
        scenario, stride = variants.for_step_sizing(self.scenarios[0]), MARGIN**4
        changes_kw = np.diff(shared.baseline.import_kw, prepend=shared.baseline.import_kw[0]).tolist()
        products = squares = 0.0  # of a running least-squares fit
        with StepTrials(shared, scenario, self._site, kw, sizing=True) as trials:
            for step, change_kw in enumerate(changes_kw):
                announce(f"finding the limit of step {step + 1:,} of {len(self.kw):,}")
                guess_kw = max(kw + change_kw * products / (squares or 1), kw / 2, LEAST_KW)
                start_kw = max_kw if kw == max_kw else min(rounded(guess_kw), max_kw)
                if not (held_kw := self._edge(trials, step, start_kw, max_kw, stride)):
                    stride = MARGIN**32
                    continue
                products = _MEMORY * products + change_kw * (held_kw - kw)
                squares, kw, stride = _MEMORY * squares + change_kw**2, held_kw, MARGIN

    def confirm(self) -> bool:
        """Lower the series until it holds in every run, and say whether it came to that."""
        ways = [True, False] if self._shape.min() < 1 else [False]
        runs, held = list(product(self.scenarios, ways)), 0
        for scenario, shaped in runs * _MOST_ROUNDS:
            before_kw = self.kw.copy()
            if self.kw.any() and not self._holds(scenario, shaped):
                held = 0
            else:
                held = held + 1 if np.array_equal(before_kw, self.kw) else 1
            if held == len(runs):
                return True
        return False

    def fall_back(self) -> None:
        """To the firm size's power, or else to the feeder as it is."""
        self.kw = self._firm_kw.copy()
        if not self.confirm():
            self.kw[:] = 0

    def _holds(self, scenario: Scenario, shaped: bool) -> bool:
        """Run the series once, and lower each step that fails. Say whether what is left is known to hold."""
        size_kw, held = float(self.kw.max()), True
        powers_kw = self._powers_kw = self.shaped_kw() if shaped else self.kw.copy()
        with StepTrials(self._shared, scenario, self._site, size_kw) as trials:
            trials.multipliers[:], taken_kw = powers_kw / size_kw, powers_kw.copy()
            for step, kw in enumerate(powers_kw.tolist()):
                announce(f"confirming step {step + 1:,} of {len(self.kw):,}")
                if not (breach := trials.check(kw)):
                    trials.take(kw)
                    continue
                self._failures[step] += 1
                lower_kw = self._edge(trials, step, kw / MARGIN ** self._failures[step], kw, MARGIN, breach)
                held &= shaped and trials.is_exact and lower_kw > 0 and not breach.is_final
                taken_kw[step] = lower_kw
        return held and np.array_equal(taken_kw, self.shaped_kw() if shaped else self.kw)

    def _edge(
        self,
        trials: StepTrials,
        step: int,
        kw: float,
        max_kw: float,
        stride: float,
        breach: Breach | None = None,
    ) -> float:
        """Find the step's limit, from `kw`, and take the step. `breach` is that at `max_kw`, if known."""
        known: dict[float, Breach | None] = {max_kw: breach} if breach else {}

        def check(kw: float) -> Breach | None:
            if kw not in known:
                known[kw] = trials.check(kw)
            return known[kw]

        held_kw = bracket(check, kw, kw if breach else max_kw, stride, MARGIN) if kw >= LEAST_KW else 0.0
        while trials.has_own_taps and not breach and 0 < _LEAP * held_kw < max_kw:
            # A RegControl's next tap move may make room again, so a first failure is not yet the edge.
            if check(beyond_kw := rounded(_LEAP * held_kw)):
                break
            held_kw = bracket(check, beyond_kw, max_kw, MARGIN, MARGIN)
        firm_kw = float(self._firm_kw[step])
        if held_kw < _NEAR_FIRM * firm_kw and not check(firm_kw):
            held_kw = firm_kw  # whole taps make the edge ragged: a power may hold above one that failed
        stuck = check(held_kw) is not None or self._failures[step] >= _MOST_FAILURES
        trials.take(held_kw)
        above = (each for kw, each in sorted(known.items()) if each and kw >= held_kw)
        self.breaches[step] = next(above, breach or Breach(Limit.SEARCH_CAP))
        spared_kw = held_kw if held_kw == max_kw else held_kw / self._under_edge
        limit_kw = max(spared_kw, min(held_kw, _NEAR_FIRM * firm_kw))
        most = _MOST_RUN_UPS if stuck else _MOST_RUN_UPS_FOR_MORE
        if (stuck or held_kw < _NEAR_FIRM * firm_kw) and self._lower_run_up(step, most):
            limit_kw = max(limit_kw, firm_kw) if max_kw > firm_kw else self.kw[step] or firm_kw
        self.kw[step] = limit_kw
        return held_kw

    def _lower_run_up(self, step: int, most: int) -> bool:
        """The firm size holds this step, so bring those before it halfway to that, twice as many a time."""
        if not step or (count := self._run_ups[step]) >= most:
            return False
        self._run_ups[step], self._failures[step] = count + 1, 0
        before = np.arange(max(step - 2**count, 0), step)
        before = before[self._powers_kw[before] > self._firm_kw[before]]
        halfway_kw = (self._powers_kw[before] + self._firm_kw[before]) / 2
        self.kw[before] = np.minimum(self.kw[before], halfway_kw)
        for k in before:
            self.breaches[k] = self.breaches[step]
        return True
