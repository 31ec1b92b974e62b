"""Live circuits whose engine sees one solution a step: its controls, timers, storage, monitors and meters."""

from dataclasses import dataclass, replace

from ...grid.arrays import Array, Floats, Ints
from ...grid.scope import ControlScope
from ...grid.state import OperatingPoint, Setpoints
from ..api.engine import Engine
from ..api.solving import (
    EVENT,
    SolveStatus,
    clock_seconds,
    set_clock,
    solve,
    solve_without_controls,
    take_time_step,
)
from ..api.switchgear import set_steps_closed, set_winding_taps
from ..extract.own_controls import OwnControls, inverter_error_pu
from .live_circuit import LiveCircuit, saved_dispatch
from .twin import Twin


@dataclass
class Step:
    """How a step is taken and how far it has come. The circuit may be rebuilt within it."""

    number: int = 0
    users: bool = False  # in a user's engine, whose monitors and meters are to record it
    outcome: SolveStatus | None = None  # once it has been solved
    cleaned_up: bool = False  # whether storage and the controls' averages have had their end of it


class SteppedCircuit(LiveCircuit):
    """Trials hold the feeder's own controls still. They act when the step is committed."""

    def __init__(self, dss: Engine, scope: ControlScope, own: OwnControls, step: Step) -> None:
        super().__init__(dss, scope, own)
        self._step = step

    def commit(self, point: OperatingPoint) -> OperatingPoint:
        applied = self.take(self.setpoints_of(point), point.available_kw, self._outcome.tight)
        self.latest = replace(applied, extremes=point.extremes)
        return self.latest

    def take(self, setpoints: Setpoints, available_kw: Floats, tight: bool) -> OperatingPoint:
        self._available_kw = available_kw
        self._dispatch(setpoints.dispatch_kva, available_kw[self.scope.dispatchable.dg])
        self.latest = self._measure(self._solve_step(setpoints.taps, setpoints.steps_closed, tight))
        return self.latest

    def read_again(self, solved: OperatingPoint) -> OperatingPoint:
        assert self._step.outcome is not None
        self._available_kw = solved.available_kw * self.availability.energised
        self.latest = self._measure(self._step.outcome)
        return self.latest

    def _solve(self) -> SolveStatus:
        return solve_without_controls(self._dss, self.balance)

    def _solve_step(self, taps: Ints, steps: Ints, tight: bool) -> SolveStatus:
        dss, step = self._dss, self._step
        self._reset(taps, steps)
        self._trial_steps = steps  # should the controls hunt, the set-points were chosen for this state
        if step.users:
            rounds = max(self._rounds, dss.Solution.MaxControlIterations())
            step.outcome = take_time_step(dss, rounds, tight, self.balance)
        elif self.own.signalled:
            step.outcome = take_time_step(dss, self._rounds, tight, self.balance)
        else:
            step.outcome = self._stop_hunting(solve(dss, self._rounds, self.balance))
        step.cleaned_up = step.users or bool(self.own.signalled)
        return step.outcome


class ObservedCircuit(SteppedCircuit):
    """Where nothing is tried, the observation is the step."""

    _FOR_MODELS = False

    def __init__(self, dss: Engine, scope: ControlScope, own: OwnControls, step: Step) -> None:
        super().__init__(dss, scope, own, step)
        self._found_solved = step.outcome  # rebuilt within a step, which must not be taken twice

    def observe(self, taps: Ints) -> OperatingPoint:
        outcome = self._found_solved or self._solve_step(taps, self._start_steps, tight=True)
        self._found_solved, self._available_kw = None, self.availability.read_kw()
        self.latest = self._measure(outcome)
        return self.latest

    def commit(self, point: OperatingPoint) -> OperatingPoint:
        return point


class TwinCircuit(LiveCircuit):
    """Trials run in a twin engine, where the feeder's own controls answer them."""

    def __init__(self, dss: Engine, scope: ControlScope, own: OwnControls, step: Step, twin: Twin) -> None:
        self.original, self._twin = SteppedCircuit(dss, scope, own, step), twin
        super().__init__(twin.dss, scope, own)
        self.dss, self.trial_error_pu = dss, inverter_error_pu(dss, own)
        self._copy_switchgear()

    def give_back(self) -> bool:
        super().give_back()
        return self.original.give_back()

    def switched_since_read(self) -> list[str]:
        return self.original.switched_since_read()

    def present_taps(self) -> Ints:
        return self.original.present_taps()

    def place_taps(self, taps: Ints) -> None:
        self.original.place_taps(taps)
        self._copy_switchgear()

    def begin_step(self) -> None:
        self.original.begin_step()
        self.handover.free_generators()
        self.availability.pin_inverters(self.original.availability.running)
        self._copy_switchgear()

    def commit(self, point: OperatingPoint) -> OperatingPoint:
        if self.own.averaging:
            self.return_to(point)
        self.latest = replace(self.take(self.setpoints_of(point)), extremes=point.extremes)
        return self.latest

    def take(self, setpoints: Setpoints) -> OperatingPoint:
        """The step must have been observed."""
        self._dispatch(setpoints.dispatch_kva, self._available_kw[self.scope.dispatchable.dg])
        self._twin.end_step()
        self.latest = self.original.take(setpoints, self._available_kw, self._outcome.tight)
        return self.latest

    def read_again(self, solved: OperatingPoint) -> OperatingPoint:
        self.latest = self.original.read_again(solved)
        return self.latest

    def checkpoint(self) -> dict[str, Array]:
        return self.original.checkpoint()

    def restore_contacts(self, saved: dict[str, Array]) -> None:
        self.original.restore_contacts(saved)

    def restore(self, saved: dict[str, Array]) -> None:
        self.original.restore(saved)
        if self.latest is None and (dispatched := saved_dispatch(saved, self.scope)):
            self._dispatch(*dispatched)

    def _copy_switchgear(self) -> None:
        taps_pu, steps = self.original.start
        set_winding_taps(self._dss, self.feeder, taps_pu)
        set_steps_closed(self._dss, self.feeder, steps)
        self._read_switchgear()

    def _prepare(self) -> None:
        self.own.disarm(self._dss)
        super()._reset(self.present_taps(), self._start_steps)
        self._twin.follow()
        self.own.disarm(self._dss)
        self._taps_pu = set_winding_taps(self._dss, self.feeder, self._taps_pu)

    def _reset(self, taps: Ints, steps: Ints) -> None:
        switched = self.own.capacitors and self._dss.Solution.ControlIterations() != 1
        if switched or self._dss.CtrlQueue.QueueSize():
            self.own.disarm(self._dss)
        super()._reset(taps, steps)

    def _solve(self) -> SolveStatus:
        if self._dss.Solution.ControlMode() != EVENT:
            return super()._solve()
        now = clock_seconds(self._dss)
        outcome = super()._solve()
        set_clock(self._dss, now)  # each action has moved it
        return outcome
