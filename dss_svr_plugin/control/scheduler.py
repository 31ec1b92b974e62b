"""`TapScheduler`: the controller inside a user's own OpenDSSDirect loop."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, Self

from ..errors import InputError
from ..grid.scope import ControlScope
from ..opendss.api.engine import Engine, switched_off
from ..opendss.api.solving import (
    DAILY,
    DUTY,
    GENERAL_TIME,
    SNAPSHOT,
    YEARLY,
    clock_seconds,
    move_clock,
    set_clock,
)
from ..opendss.compiling.loading import spare_engine
from ..opendss.extract.own_controls import OwnControls
from ..opendss.stepping.copying import Copier
from ..opendss.stepping.engines import Engines
from ..opendss.stepping.twin import Twin
from ..record import StepRecord
from ..settings import Duration, Rules
from ..validation import validated
from .controller import Controller
from .threads import one_blas_thread

_DEFAULT_INTERVAL = timedelta(minutes=15)
_DAY = timedelta(days=1)
_TIMED_MODES = (DAILY, YEARLY, DUTY, GENERAL_TIME)


@dataclass(frozen=True)
class Decision:
    """One step, already applied and solved. The numbers mean what they do in a run's `steps` table."""

    taps: dict[str, int]
    proposed_taps: dict[str, int]  # empty where the OPF gave none
    dispatch: dict[str, tuple[float, float]]  # kW and kvar of each PVSystem and Generator
    status: str
    violations: int
    v_min_pu: float
    v_max_pu: float
    import_kw: float
    losses_kw: float
    curtailed_kw: float
    objective_kw: float
    bound_kw: float | None
    gap_pct: float | None
    capacitors: dict[str, int] = field(default_factory=dict)  # the steps closed, scheduled or not
    unbalance_pct: float | None = None


class _Arguments(Rules):
    interval: Duration | None


class TapScheduler:
    """Schedules the circuit that `dss` holds. The arguments are the scenario keys of the same names.

    `dg`, `regulators`, `capacitors` and `zones` are lists of dicts, as the scenario's tables of those
    names; a bare glob will do for `dg` and `capacitors`. `interval` is the time that one step stands for:
    unless given, the engine's step size at the first `solve()`, and 15 minutes until then.
    """

    def __init__(
        self,
        dss: Engine,
        v_min: float = 0.95,
        v_max: float = 1.05,
        *,
        interval: str | timedelta | None = None,
        ignore: Sequence[str] = (),
        max_loading_pct: float | None = None,
        ignore_loading: Sequence[str] = (),
        max_unbalance_pct: float | None = None,
        max_import_kw: float | None = None,
        max_export_kw: float | None = None,
        dg: str | Sequence[str | Mapping[str, Any]] = (),
        regulators: Sequence[Mapping[str, Any]] = (),
        capacitors: str | Sequence[str | Mapping[str, Any]] = (),
        zones: Sequence[Mapping[str, Any]] = (),
        **control: Any,
    ) -> None:
        limits = {"v_min": v_min, "v_max": v_max, "max_loading_pct": max_loading_pct, "zones": zones}
        limits |= {"max_import_kw": max_import_kw, "max_export_kw": max_export_kw}
        limits |= {"max_unbalance_pct": max_unbalance_pct}
        given = {
            "limits": limits | {"ignore": ignore, "ignore_loading": ignore_loading},
            "dg": _as_rules(dg),
            "regulators": regulators,
            "capacitors": _as_rules(capacitors),
            "control": control,
            "interval": interval,
        }
        self._rules = validated(_Arguments, given, "TapScheduler")
        if self._rules.interval is not None and self._rules.interval <= timedelta():
            raise InputError('TapScheduler: interval must be above zero, as "15min".')
        if self._rules.control.lookahead:
            raise InputError(
                "TapScheduler: lookahead needs the coming profile. Use a scenario and run() for it."
            )
        if self._rules.control.objective == "cost":
            raise InputError(
                'TapScheduler: objective = "cost" needs a tariff. Use a scenario and run() for it.'
            )
        if not hasattr(dss, "Basic"):
            raise InputError(
                "TapScheduler: dss must be opendssdirect.dss, or a context from its NewContext()."
            )
        self._dss = dss
        self._engines = Engines(dss, self._rules.control.optimises or self._rules.control.has_margin)
        self._controller: Controller | None = None
        self._interval = self._rules.interval or _DEFAULT_INTERVAL
        self._steps, self._elapsed = 0, timedelta()  # since the midnight before the first step
        self._follows_clock = False
        self._borrowed = ExitStack()
        self._copier: Copier | None = None

    def __enter__(self) -> Self:
        with switched_off(self._dss.Basic.AdvancedTypes):
            self._read_circuit()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def step(self) -> Decision:
        """Schedule the circuit as it stands now. OpenDSS's clock does not move."""
        self._engines.twin_for, self._engines.step.metered = None, False
        return self._schedule()

    def solve(self) -> Decision:
        """In place of `Solution.Solve()`: advance the clock by one step, and solve it at the schedule.

        Monitors, meters, storage and the feeder's own controls see that one solution, and none of the trials.
        """
        dss, solution = self._dss, self._dss.Solution
        if not dss.Basic.NumCircuits():
            raise InputError("TapScheduler: the engine holds no circuit. Compile a feeder first.")
        if solution.Mode() not in (SNAPSHOT, *_TIMED_MODES):
            raise InputError(
                f"TapScheduler: solve() cannot follow the {solution.ModeID()} mode. "
                "Set Mode to daily, yearly, duty, time or snapshot."
            )
        before = clock_seconds(dss)
        if solution.Mode() in _TIMED_MODES:
            self._follow_clock(timedelta(seconds=before), timedelta(seconds=solution.StepSize()))
        self._engines.twin_for, self._engines.step.metered = self._twin_for, True
        move_clock(dss, 1)
        try:
            return self._schedule()
        except BaseException:
            if self._engines.step.status is None:  # the step was not taken, so it can be tried again
                set_clock(dss, before)
            raise

    def close(self) -> None:
        """Give the RegControls, CapControls and DG settings back. Taps and capacitors stay where they are."""
        with self._borrowed:
            if self._controller is not None:
                self._controller.circuit.give_back()
        self._copier = None

    def _schedule(self) -> Decision:
        self._engines.end_step()
        with switched_off(self._dss.Basic.AdvancedTypes), one_blas_thread():
            controller = self._read_circuit()
            self._engines.begin_step(self._steps, controller.circuit)
            record = controller.step(self._steps, self._elapsed // _DAY)
        self._steps, self._elapsed = self._steps + 1, self._elapsed + self._interval
        return decision_of(record)

    def _read_circuit(self) -> Controller:
        if self._controller is None:
            self._controller = Controller(self._engines, self._rules, self._interval)
        else:
            self._controller.refresh()
        return self._controller

    def _follow_clock(self, now: timedelta, step_size: timedelta) -> None:
        """The first `solve()` takes the engine's time of day, and its step size unless one was given."""
        if self._follows_clock:
            return
        if self._rules.interval is None and step_size != self._interval:
            if step_size <= timedelta():
                raise InputError("TapScheduler: the engine's step size is not above zero. Set StepSize.")
            self._interval = step_size
            if self._controller:
                with switched_off(self._dss.Basic.AdvancedTypes):
                    self._controller.set_interval(step_size)
        self._elapsed += now % _DAY - self._elapsed % _DAY
        self._follows_clock = True

    def _twin_for(self, scope: ControlScope, own: OwnControls) -> Twin | None:
        if self._copier is None:
            self._copier = Copier(self._dss, self._borrowed.enter_context(spare_engine())[0])
        return self._copier(scope, own)


def _as_rules(given: str | Sequence[str | Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    listed = [given] if isinstance(given, str) else given
    return [{"elements": rule} if isinstance(rule, str) else rule for rule in listed]


def decision_of(record: StepRecord) -> Decision:
    names = record.names
    proposed = zip(names.regulators, record.proposed_tap.tolist(), strict=True)
    outputs = zip(record.p_kw.tolist(), record.q_kvar.tolist(), strict=True)
    return Decision(
        taps=dict(zip(names.regulators, record.tap.tolist(), strict=True)),
        proposed_taps={name: int(tap) for name, tap in proposed if not math.isnan(tap)},
        dispatch=dict(zip(names.dg, outputs, strict=True)),
        status=record.status.value,
        violations=record.violations,
        v_min_pu=record.v_min_pu,
        v_max_pu=record.v_max_pu,
        import_kw=record.import_kw,
        losses_kw=record.losses_kw,
        curtailed_kw=record.curtailed_kw,
        objective_kw=record.objective_kw,
        bound_kw=None if math.isnan(record.bound_kw) else record.bound_kw,
        gap_pct=None if math.isnan(record.gap_pct) else record.gap_pct,
        capacitors=dict(zip(names.capacitors, record.steps_closed.tolist(), strict=True)),
        unbalance_pct=None if math.isnan(record.unbalance_pct) else record.unbalance_pct,
    )
