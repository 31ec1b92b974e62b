"""One step of a circuit: observe it, attempt set-points, and commit one of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import Enum, auto

from ...grid.arrays import Array, Floats, Ints
from ...grid.scope import ControlScope
from ...grid.state import OperatingPoint, Setpoints
from ..actuate.extremes import Extremes
from ..api.bulk import last_solution, start_from
from ..api.engine import Engine
from ..api.solving import (
    EVENT,
    STATIC,
    SolveStatus,
    clock_seconds,
    set_clock,
    solve_without_controls,
    take_time_step,
)
from ..extract.own_controls import OwnControls, inverter_error_pu, own_controls
from .held_circuit import HeldCircuit
from .twin import Twin


class Trials(Enum):
    """Where set-points are tried, unless it is in a `Twin`, whose controls answer each trial."""

    IN_PLACE = auto()  # in the engine itself, and the last of them is the step
    WITHOUT_CONTROLS = auto()  # in the engine itself, whose own controls act only on the committed step
    NONE = auto()  # the observation is the step


@dataclass
class Step:
    """How a step is taken and how far it has come. The circuit may be rebuilt within it."""

    number: int = 0
    metered: bool = False  # in a user's engine, whose monitors and meters are to record it
    status: SolveStatus | None = None  # once it has been solved
    cleaned_up: bool = False  # whether storage and the controls' averages have had their end of it


@dataclass
class _Seen:
    """What the flows of this step have shown so far."""

    observed: bool = False
    tight: bool = False  # one has reached our tolerance, so one that stalls is near collapse
    rounding: bool = False  # rounding kept the first from it, so the others are not asked to reach it
    failed: bool = False  # one has not converged
    diverged: bool = False  # one has ended at voltages that say nothing


class LiveCircuit:
    """Making one takes the circuit over. Every trial of a step starts from the same control states.

    `actual` is the circuit in which the step counts, and `tried` the one in which trials run.

    Once `carries_capacitors` is set, and for the rest of the step, CapControls start from the steps that the
    set-points have. They then keep what they did on the way there, which a jump of the taps would not repeat.
    """

    def __init__(
        self,
        dss: Engine,
        scope: ControlScope,
        own: OwnControls | None = None,
        trials: Trials | Twin = Trials.IN_PLACE,
        step: Step | None = None,
    ) -> None:
        self.dss, self.scope, self.feeder = dss, scope, scope.topology.feeder
        self.own = own = own or own_controls(dss, scope)
        self._trials, self._step = trials, step or Step()
        self.twin = twin = trials if isinstance(trials, Twin) else None
        self.actual = HeldCircuit(dss, scope, own, trials is not Trials.NONE)
        self.tried = HeldCircuit(twin.dss, scope, own, True) if twin else self.actual
        self.balance = self.actual.balance
        # How far the step may turn out from its trial, which the schedule must leave room for.
        self.trial_error_pu = inverter_error_pu(dss, own) if twin else 0.0
        self.latest: OperatingPoint | None = None
        self._extremes = Extremes(self.tried.dss, scope, by_multiplier=not own.signalled)
        self._found_solved = self._step.status  # rebuilt within a step, which must not be taken twice
        self._begin_trials()

    def give_back(self) -> bool:
        """End the handover, and say whether the circuit has been recompiled since it began."""
        recompiled = self.actual.handover.recompiled()
        for circuit in {self.tried: None, self.actual: None}:
            circuit.handover.give_back()
        return recompiled

    def switched_since_read(self) -> list[str]:
        """The elements that a switch control, fuse, recloser or relay has opened or closed."""
        return self.actual.contacts.changed_from(self.actual.contacts_as_read)

    def present_taps(self) -> Ints:
        return self.actual.present_taps()

    def place_taps(self, taps: Ints) -> None:
        """Move every regulator, those under their own control too."""
        self.actual.start_at(self.feeder.winding_taps(taps))
        self._begin_trials()

    def begin_step(self) -> None:
        actual = self.actual
        actual.handover.free_generators()
        if actual.latest:
            actual.availability.pin_inverters(actual.latest.available_kw > 0)
        actual.note_start()
        if self.twin:
            self.tried.handover.free_generators()
            self.tried.availability.pin_inverters(actual.availability.running)
        self._begin_trials()

    def observe(self, taps: Ints) -> OperatingPoint:
        """Solve with the present dispatch under new conditions, and learn what DG is available."""
        tried, extremes = self.tried, []
        if self._trials is Trials.NONE:
            status = self._found_solved or self._solve_step(taps, tried.start_steps, tight=True)
            self._found_solved = None
        else:
            self._prepare_trials()
            extremes = self._solve_extremes(taps, tried.start_steps)
            status = self._solve_trial(taps, tried.start_steps)
            self._seen.rounding |= status.rounding and not self._seen.tight
        tried.available_kw = tried.availability.read_kw()
        self.latest = tried.measure(status, extremes)
        return self.latest

    def attempt(self, setpoints: Setpoints) -> OperatingPoint:
        tried, seen, taps, steps = self.tried, self._seen, setpoints.taps, setpoints.steps_closed
        tried.dispatch(setpoints.dispatch_kva)
        extremes = self._solve_extremes(taps, steps)
        seen.diverged |= self.latest is not None and not self.latest.plausible
        seen.failed |= self.latest is not None and not self.latest.converged
        # Near the end of its reach OpenDSS converges only from close by, which a replay could not repeat.
        status = self._solve_trial(taps, steps, cold=seen.diverged)
        self.latest = tried.measure(status, extremes)
        # Some feeders are always slow to converge, so that is suspect only once a trial has failed to.
        if (seen.failed and status.slow) if status.tight or seen.rounding else seen.tight:
            self.latest = replace(self.latest, near_collapse=True)
        return self.latest

    def under_regcontrols(self, setpoints: Setpoints) -> OperatingPoint | None:
        """The trial in which the RegControls move the taps on from these. None where they cannot be asked."""
        tried = self.tried
        held_still = self._trials is Trials.WITHOUT_CONTROLS and self.own.any
        if held_still or tried.dss.Solution.ControlMode() != STATIC:
            return None
        tried.dispatch(setpoints.dispatch_kva)
        self._reset_trial(setpoints.taps, setpoints.steps_closed)
        self.latest = tried.measure(tried.solve_under_regcontrols(tight=not self._seen.rounding))
        return self.latest

    def stored_kwh(self) -> Floats:
        """By scheduled battery."""
        return self.actual.handover.batteries.stored_kwh()

    def confine_batteries(self, range_kw: Floats, point: OperatingPoint) -> OperatingPoint:
        """Give `point`, and the flows from now on, a lowest and a highest output for each battery."""
        self.tried.battery_range_kva = self.actual.battery_range_kva = self.scope.battery_range_kva(*range_kw)
        return replace(point, battery_range_kva=self.tried.battery_range_kva)

    @contextmanager
    def batteries_unbounded(self) -> Iterator[None]:
        """For trials of other times, in which each battery gives whatever its rating allows."""
        tried, batteries, most_kw = self.tried, self.tried.handover.batteries, self.scope.batteries.most_kw
        stored_kwh, range_kva = batteries.stored_kwh(), tried.battery_range_kva
        batteries.store((self.scope.batteries.reserve_kwh + self.scope.batteries.capacity_kwh) / 2)
        tried.battery_range_kva = self.scope.battery_range_kva(-most_kw, most_kw)
        try:
            yield
        finally:
            batteries.store(stored_kwh)
            tried.battery_range_kva = range_kva

    def return_to(self, point: OperatingPoint) -> OperatingPoint:
        """Leave the trials at an earlier one's set-points."""
        return point if point is self.latest else self.attempt(self.setpoints_of(point))

    def commit(self, point: OperatingPoint) -> OperatingPoint:
        """End the step at a trial's set-points, and give the flow that counts."""
        if self._trials is Trials.NONE:
            return point
        if self._trials is Trials.IN_PLACE:
            return self.return_to(point)
        if self.twin and self.own.averaging:
            self.return_to(point)
        self.latest = replace(self.take(self.setpoints_of(point)), extremes=point.extremes)
        return self.latest

    def take(self, setpoints: Setpoints) -> OperatingPoint:
        """Solve the one flow that the actual circuit's controls see. The step must have been observed."""
        actual, tried = self.actual, self.tried
        if self.twin:
            tried.dispatch(setpoints.dispatch_kva)
            self.twin.end_step()
        actual.available_kw = tried.available_kw
        actual.dispatch(setpoints.dispatch_kva)
        status = self._solve_step(setpoints.taps, setpoints.steps_closed, tried.status.tight)
        self.latest = actual.measure(status)
        return self.latest

    def read_again(self, solved: OperatingPoint) -> OperatingPoint:
        """The step that an earlier circuit has ended, with the nodes that are energised now."""
        if self.scope.batteries:  # they were given back in between, and the interval has yet to charge them
            self.actual.handover.batteries.send(
                -solved.drawn_kva[self.scope.dispatchable.device][-len(self.scope.batteries) :]
            )
        if self._trials is Trials.IN_PLACE:
            return self.observe(solved.taps)
        assert self._step.status is not None
        self.actual.available_kw = solved.available_kw * self.actual.availability.energised
        self.latest = self.actual.measure(self._step.status)
        return self.latest

    def setpoints_of(self, point: OperatingPoint) -> Setpoints:
        units = self.scope.dispatchable
        return self.scope.redispatched(point, units.nearest_allowed(units.output_kva(point), point))

    def checkpoint(self) -> dict[str, Array]:
        return self.actual.checkpoint()

    def restore_contacts(self, saved: dict[str, Array]) -> None:
        self.actual.contacts.set_open(saved["switches_open"])

    def restore(self, saved: dict[str, Array]) -> None:
        self.actual.restore(saved)
        if self.twin and self.latest is None:
            self.tried.restore_dispatch(saved)

    def _begin_trials(self) -> None:
        self._seen, self.carries_capacitors = _Seen(), False
        if self.twin:
            self.tried.start_at(self.actual.start_taps_pu, self.actual.start_steps)
            self.tried.handover.batteries.store(self.stored_kwh())

    def _prepare_trials(self) -> None:
        """A step must not depend on the trials of the one before, which a resumed run has not made."""
        tried = self.tried
        if self.twin:
            self.own.disarm(tried.dss)
            tried.reset(self.present_taps(), tried.start_steps)
            self.twin.follow()
            self.own.disarm(tried.dss)
            tried.undo_tap_changes()
        elif not self._seen.observed:
            start_from(tried.dss, last_solution(tried.dss))
        self._seen.observed = True

    def _solve_extremes(self, taps: Ints, steps: Ints) -> list[OperatingPoint]:
        return [self.tried.measure(self._solve_trial(taps, steps)) for _ in self._extremes]

    def _reset_trial(self, taps: Ints, steps: Ints) -> Ints:
        tried, dss = self.tried, self.tried.dss
        if self.twin:
            switched = self.own.capacitors and (dss.Solution.ControlIterations() != 1 or tried.status.slow)
            if switched or dss.CtrlQueue.QueueSize():
                self.own.disarm(dss)
        return tried.reset(taps, steps, self.carries_capacitors)

    def _solve_trial(self, taps: Ints, steps: Ints, cold: bool = False) -> SolveStatus:
        tried, dss, tight = self.tried, self.tried.dss, not self._seen.rounding
        steps = self._reset_trial(taps, steps)
        if cold:
            dss.YMatrix.SolutionInitialized(False)
        if self._trials is Trials.WITHOUT_CONTROLS:
            status = solve_without_controls(dss, tried.balance, tight)
        elif self.twin and dss.Solution.ControlMode() == EVENT:
            now, status = clock_seconds(dss), tried.solve(steps, tight)
            set_clock(dss, now)  # each action has moved it
        else:
            status = tried.solve(steps, tight)
        self._seen.tight |= status.converged and status.tight
        return status

    def _solve_step(self, taps: Ints, steps: Ints, tight: bool) -> SolveStatus:
        actual, step = self.actual, self._step
        actual.reset(taps, steps, self.carries_capacitors)
        step.cleaned_up = step.metered or bool(self.own.signalled)
        if step.cleaned_up:
            rounds = max(actual.rounds, self.dss.Solution.MaxControlIterations() * step.metered)
            step.status = take_time_step(self.dss, rounds, tight, actual.balance)
        else:
            # Should the controls hunt, the set-points were chosen for these steps.
            step.status = actual.solve(steps, tight=not self._seen.rounding)
        return step.status
