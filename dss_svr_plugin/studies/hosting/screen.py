"""Try sizes on a few steps of one compiled circuit. Only a guide, as a step depends on those before it."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Self

import numpy as np

from ...control.repair.feasibility import Effort
from ...scenario import Scenario
from ..study import Study
from . import variants
from .breach import Breach
from .hosted import KVA_PER_KW, PLANT, Plant
from .judge import Judge
from .options import LEAST_KW
from .site import Site
from .trial import Shared

_RUN_UP_STEPS = 48  # replayed before a step that failed, and after it: half a day of quarter-hours
_OVERSIZE = 1.5  # of the estimate, so that the scheduler has something to curtail
_MOST_SIZINGS = 5
_CURTAILED_SHARE = 0.999
_OVER_RATING = 1.003  # less than this moves the edge by little


class Screen:
    """Its circuit is compiled at the first size, and the plant is resized in it for the others."""

    def __init__(
        self, shared: Shared, scenario: Scenario, site: Site, effort: Effort = Effort.HOLDING
    ) -> None:
        self._shared, self._scenario, self._site, self._effort = shared, scenario, site, effort
        self._scheduled, self._stack = scenario.control.optimises, ExitStack()
        self._opened: tuple[Study, Judge] | None = None
        self._periods = [range(step, step + 1) for step in shared.baseline.critical]
        self._known: dict[float, Breach | None] = {}
        self._first_kw, self._multipliers = 0.0, shared.shape.copy()  # a load is resized through these

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        self._opened = None

    def check(self, kw: float) -> Breach | None:
        if kw not in self._known:
            self._known[kw] = self._first_breach(kw)
        return self._known[kw]

    def add_failures(self, breaches: Sequence[Breach]) -> None:
        """Take in steps at which the whole span has failed. The feeder's own controls need the run-up too."""
        active = np.flatnonzero(self._shared.shape)
        for step in (breach.step for breach in reversed(breaches) if breach.step is not None):
            near = [] if self._scheduled else active[np.abs(active - step) <= _RUN_UP_STEPS].tolist()
            period = range(min([step, *near]), max([step, *near]) + 1)
            self._periods = [period, *(each for each in self._periods if each[-1] not in period)]
        self._known.clear()

    def _first_breach(self, kw: float) -> Breach | None:
        """Its period is tried first from then on, so that excesses can be compared."""
        study, judge = self.sized(kw)
        for period in self._periods:
            if not self._scheduled:
                # A RegControl stops at the edge of its band, so it matters from which side it comes.
                study.controller.circuit.place_taps(self._shared.baseline.taps[max(period.start - 1, 0)])
            for step, record in judge.steps(period):
                if breach := judge.breach(step, record is not None):
                    self._periods.sort(key=lambda each: each is not period)
                    if breach.is_final:
                        self.__exit__()
                    return breach
        return None

    def sized(self, kw: float) -> tuple[Study, Judge]:
        shared, hosted = self._shared, self._shared.options.hosted
        if self._opened is None:
            self._first_kw, self._multipliers[:] = kw, shared.shape
            own = None if isinstance(hosted, Plant) else self._multipliers
            opening = shared.open(self._scenario, self._site, kw, effort=self._effort, multipliers=own)
            study = self._stack.enter_context(opening)
            self._opened = study, Judge(study, shared.baseline.existing)
        elif not isinstance(hosted, Plant):
            self._multipliers[:] = shared.shape * kw / self._first_kw
        else:
            study = self._opened[0]
            study.edit(hosted.resizing(kw))
            if self._scheduled:
                study.controller.refresh()
        return self._opened


def scheduled_edge_kw(shared: Shared, scenario: Scenario, site: Site, estimate_kw: float) -> float | None:
    """Offer the scheduler too large a plant at the critical steps, and see how much of it is kept.

    That takes one step that holds, where a search takes several that do not. None where it tells nothing,
    as where a limit binds that the scheduler does not steer for.
    """
    max_kw = shared.options.max_kw
    kw = min(_OVERSIZE * estimate_kw, max_kw)
    with Screen(shared, variants.for_sizing(scenario), site) as screen:
        for _ in range(_MOST_SIZINGS):
            judge, edge_kw, kva = screen.sized(kw)[1], math.inf, 0.0
            for step, record in judge.steps(shared.baseline.critical):
                if judge.breach(step, record is not None) or record is None:
                    return None
                plant = record.names.dg.index(PLANT)
                share = record.p_kw[plant] / max(record.available_kw[plant], 1e-9)
                if share < _CURTAILED_SHARE and share * kw < edge_kw:
                    edge_kw, kva = float(share * kw), math.hypot(record.p_kw[plant], record.q_kvar[plant])
            if edge_kw == math.inf and kw < max_kw:
                kw = min(2 * kw, max_kw)
            elif edge_kw < LEAST_KW:
                return None
            elif kva > _OVER_RATING * KVA_PER_KW * edge_kw:
                kw = edge_kw  # it used reactive power that a plant of that size lacks
            else:
                return min(edge_kw, max_kw * _OVERSIZE)
    return None
