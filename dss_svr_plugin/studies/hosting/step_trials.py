"""Run a study in which each step may be tried at several powers before the next one is taken."""

from contextlib import ExitStack
from typing import Self

import numpy as np

from ...control.repair.feasibility import Effort
from ...grid.arrays import Array
from ...opendss.api.solving import STATIC
from ...scenario import Scenario
from . import variants
from .breach import Breach, Limit
from .criteria import StepCriteria
from .hosted import Plant
from .judge import Judge
from .site import Site
from .trial import Shared

_HEADROOM = 1.5  # of a plant's size over its output, so that no margin's extreme is clipped
_NOT_REWOUND = ("sensitivity.", "journal.")  # the one is only a guide, and the other serves a resume
_SWITCHGEAR = ("circuit.winding_taps", "circuit.steps_closed")


class StepTrials:
    """Each trial of a step starts from the controller's checkpoint after the step before.

    A run in which no step is tried twice is exactly the scenario's run. Any other is only a guide, unless
    `is_exact`, as controls may hold state that no checkpoint shows. While `sizing`, a plant's rating follows
    the power that is tried, and a scheduler is asked only whether the limits can be held.
    """

    def __init__(
        self, shared: Shared, scenario: Scenario, site: Site, size_kw: float, *, sizing: bool = False
    ) -> None:
        self._shared, self._scenario, self._site = shared, scenario, site
        self._size_kw, self._sizing = size_kw, sizing
        self.multipliers = np.zeros(len(shared.shape))  # by step; a look-ahead reads those to come
        self._stack = ExitStack()
        self._step = 0
        self._start: dict[str, Array] | None = None  # None before the first step
        self._ends: dict[float, dict[str, Array]] = {}  # after this step, by the kW that was tried
        self._held_end: dict[str, Array] | None = None  # the last of those that held
        self._at_start, self._tripped, self._last_kw = True, False, 0.0

    def __enter__(self) -> Self:
        self._open()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _open(self) -> None:
        self._stack.close()
        shared, effort = self._shared, Effort.FEASIBILITY if self._sizing else Effort.HOLDING
        study = self._study = self._stack.enter_context(
            shared.open(
                self._scenario, self._site, self._size_kw, effort=effort, multipliers=self.multipliers
            )
        )
        self._judge = Judge(study, shared.baseline.existing)
        self._criteria = StepCriteria(study, shared.options)
        self._first_taps = study.controller.circuit.present_taps()
        self._has_delays = study.driver.control_mode > STATIC
        circuit, seconds = study.controller.circuit, shared.profiles.clock.step.total_seconds()
        hidden = circuit.own.hide_state(circuit.dss, study.driver.control_mode, seconds)
        self.has_own_taps = bool(circuit.own.regulators) and not self._has_delays  # that answer each trial
        self.is_exact = not (study.optimises or hidden or circuit.own.protection)
        # A scheduler that may move at will starts best from what held last. Under delays, what has moved in
        # this step was set off by the one before, and would not be set off again.
        free = self._sizing and not variants.caps_operations(self._scenario)
        self._keeps_switchgear = free if study.optimises else self._has_delays

    def check(self, kw: float) -> Breach | None:
        """Solve the present step at this power."""
        if not self._at_start:
            self._rewind()
        self._rate_for(kw)
        self.multipliers[self._step] = kw / self._size_kw
        step, record = next(self._judge.steps([self._step]))
        breach = self._judge.breach(step, record is not None)
        self._at_start, self._last_kw = False, kw
        self._tripped = breach is not None and breach.limit is Limit.PROTECTION
        if not (breach and breach.is_final):
            saved = self._study.controller.checkpoint()
            self._ends[kw] = {key: value for key, value in saved.items() if not key.startswith(_NOT_REWOUND)}
            self._held_end = self._held_end if breach else self._ends[kw]
        return breach or self._criteria.breach(step, has_power=kw > 0)

    def take(self, kw: float) -> None:
        """Go on to the next step from the trial at this power."""
        if kw != self._last_kw and self._has_delays:
            self.check(kw)  # which leaves the right timers running
        self.multipliers[self._step] = kw / self._size_kw
        self._at_start = kw == self._last_kw and not self._tripped
        self._start, self._ends, self._held_end = self._ends.get(kw, self._start), {}, None
        self._step += 1

    def _rewind(self) -> None:
        study, start = self._study, self._start
        own = study.controller.circuit.own
        only_taps = not (study.optimises or own.capacitors or own.machines)
        if self._tripped or (start is None and not only_taps):
            self._open()  # a recloser counts its shots, and a scheduler's first step is unlike the others
        elif start is None:
            study.controller.circuit.place_taps(self._first_taps)
        elif self._keeps_switchgear and (moved := self._held_end or next(iter(self._ends.values()), None)):
            start = start | {key: moved[key] for key in _SWITCHGEAR}
        if start is not None:
            self._study.controller.restore(start)

    def _rate_for(self, kw: float) -> None:
        """A volt-var curve is in shares of the rating, so it is tried on a plant of that very power."""
        plant = self._shared.options.hosted
        if not (self._sizing and isinstance(plant, Plant) and kw):
            return
        if plant.volt_var:
            self._size_kw = kw * (1 + self._scenario.control.pv_error_pct / 100)
        elif kw * (1 + self._scenario.control.pv_error_pct / 100) > self._size_kw:
            self._size_kw = _HEADROOM * kw * (1 + self._scenario.control.pv_error_pct / 100)
        else:
            return
        self._study.edit(plant.resizing(self._size_kw))
        if self._study.optimises:
            self._study.controller.refresh()
