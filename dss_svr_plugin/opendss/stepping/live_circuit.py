"""The live circuit: push set-points, solve, and read everything back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from ...grid.arrays import Array, Complexes, Floats, Ints
from ...grid.scope import ControlScope
from ...grid.state import OperatingPoint, Setpoints
from ..actuate.availability import Availability
from ..actuate.extremes import Extremes
from ..actuate.handover import Handover
from ..api.balance import PowerBalance
from ..api.bulk import node_volts, start_from
from ..api.engine import Engine
from ..api.solving import (
    MAX_CONTROL_ROUNDS,
    MAX_ITERATIONS,
    STATIC,
    SolveStatus,
    solve,
    solve_without_controls,
)
from ..api.storage import Stores
from ..api.switchgear import Contacts, set_steps_closed, set_winding_taps, steps_closed, winding_taps
from ..extract.own_controls import OwnControls, own_controls
from ..measure.readback import Readback

# A flow this slow to converge may fail from another start. The 8500-node feeder takes 32 at its peak.
_SLOW_ITERATIONS = MAX_ITERATIONS // 4


class LiveCircuit:
    """Making one takes the circuit over. Every trial of a step starts from the same control states.

    Here trials run in the engine itself, and the last of them is the step. `stepping.py` has the kinds for
    feeders in which a trial would leave a trace.
    """

    _FOR_MODELS: ClassVar[bool] = True
    trial_error_pu = (
        0.0  # how far the step may turn out from its trial, which the schedule must leave room for
    )

    def __init__(self, dss: Engine, scope: ControlScope, own: OwnControls | None = None) -> None:
        self.dss = self._dss = dss  # the first is where the step counts, and the second where trials run
        self.scope, self.feeder = scope, scope.topology.feeder
        self.own = own = own or own_controls(dss, scope)
        self.handover = Handover(dss, scope)
        self.latest: OperatingPoint | None = None
        self.contacts = Contacts(dss)
        self._contacts_as_read = self.contacts.are_open()
        self._stores = Stores(dss)
        self._extremes = Extremes(dss, scope, by_multiplier=not own.signalled)
        self._moving = np.isin(self.feeder.capacitors, list(own.capacitors.values()))
        self._moving[scope.capacitors.capacitor] = True
        self._any_moving = bool(self._moving.any())
        # Capacitors alone settle in a few rounds or never, and each round rebuilds the admittance matrix.
        slow = own.regulators or own.inverters or own.dispatchers
        steps = sum(len(device.steps_kvar) for device in self.feeder.devices)
        self._rounds = MAX_CONTROL_ROUNDS if slow else 10 + 2 * max(steps, len(self.feeder.capacitors))
        self._available_kw = np.zeros(len(self.feeder.dg))
        self._dispatched: tuple[Complexes, Floats] | None = None
        self.availability = Availability(dss, scope, self.handover)
        self.handover.take()
        self.balance = PowerBalance(dss)
        self._readback = Readback(dss, scope, self._FOR_MODELS, self.balance)
        locked = [scope.locked_steps.get(k, now) for k, now in enumerate(steps_closed(dss, self.feeder))]
        set_steps_closed(dss, self.feeder, np.array(locked, dtype=np.int64))
        self._any_switching = self._any_moving or bool(
            scope.held_capacitors.any()
        )  # a record switches a held one
        self._read_switchgear()

    @property
    def start(self) -> tuple[Floats, Ints]:
        """The winding taps and the capacitor steps with which the step began."""
        return self._start_taps_pu, self._start_steps

    def give_back(self) -> bool:
        """End the handover, and say whether the circuit has been recompiled since it began."""
        recompiled = self.handover.recompiled()
        self.handover.give_back()
        return recompiled

    def switched_since_read(self) -> list[str]:
        """The elements that a switch control, fuse, recloser or relay has opened or closed."""
        return self.contacts.changed_from(self._contacts_as_read)

    def present_taps(self) -> Ints:
        return self._readback.positions(self._taps_pu)

    def place_taps(self, taps: Ints) -> None:
        """Move every regulator, those under their own control too."""
        self._taps_pu = set_winding_taps(self._dss, self.feeder, self.feeder.winding_taps(taps))
        self._note_start()

    def begin_step(self) -> None:
        self.handover.free_generators()
        if self.latest:
            self.availability.pin_inverters(self.latest.available_kw > 0)
        self._note_start()

    def observe(self, taps: Ints) -> OperatingPoint:
        """Solve with the present dispatch under new conditions, and learn what DG is available."""
        self._prepare()
        self._observed = True
        extremes = self._solve_extremes(taps, self._start_steps)
        self._reset(taps, self._start_steps)
        outcome = self._solve()
        self._available_kw = self.availability.read_kw()
        self.latest = self._measure(outcome, extremes)
        return self.latest

    def attempt(self, setpoints: Setpoints) -> OperatingPoint:
        self._dispatch(setpoints.dispatch_kva, self._available_kw[self.scope.dispatchable.dg])
        extremes = self._solve_extremes(setpoints.taps, setpoints.steps_closed)
        self._reset(setpoints.taps, setpoints.steps_closed)
        # Near the end of its reach OpenDSS converges only from close by, which a replay could not repeat.
        self._has_diverged |= self.latest is not None and not self.latest.plausible
        self._has_failed |= self.latest is not None and not self.latest.converged
        if self._has_diverged:
            self._dss.YMatrix.SolutionInitialized(False)
        self.latest = self._measure(self._solve(), extremes)
        # Some feeders are always slow to converge, so that is suspect only once a trial has failed to.
        slow = self._has_failed and self._dss.Solution.MostIterationsDone() > _SLOW_ITERATIONS
        if slow if self._outcome.tight else self._can_be_tight:
            self.latest = replace(self.latest, near_collapse=True)
        return self.latest

    def return_to(self, point: OperatingPoint) -> OperatingPoint:
        """Leave the trials at an earlier one's set-points."""
        return point if point is self.latest else self.attempt(self.setpoints_of(point))

    def commit(self, point: OperatingPoint) -> OperatingPoint:
        """End the step at a trial's set-points, and give the flow that counts."""
        return self.return_to(point)

    def read_again(self, solved: OperatingPoint) -> OperatingPoint:
        """The step that an earlier circuit has ended, with the nodes that are energised now."""
        return self.observe(solved.taps)

    def setpoints_of(self, point: OperatingPoint) -> Setpoints:
        units = self.scope.dispatchable
        return self.scope.redispatched(point, units.nearest_allowed(units.output_kva(point), point))

    def checkpoint(self) -> dict[str, Array]:
        """What the circuit shows of all that it carries from one step to the next."""
        point = self.latest
        assert point is not None
        saved: dict[str, Array] = {
            "winding_taps": point.winding_taps,
            "steps_closed": point.steps_closed,
            "switches_open": self.contacts.are_open(),
            "available_kw": point.available_kw,
        }
        if self._FOR_MODELS and (volts := last_solution(self._dss)) is not None:
            saved["node_volts"] = volts
        if self._dispatched:
            saved["dispatch_kva"], saved["dispatch_available_kw"] = self._dispatched
        return saved | self._stores.checkpoint()

    def restore_contacts(self, saved: dict[str, Array]) -> None:
        self.contacts.set_open(saved["switches_open"])

    def restore(self, saved: dict[str, Array]) -> None:
        """Only what differs is set, so that the state which a replay has rebuilt is not disturbed."""
        set_winding_taps(self._dss, self.feeder, saved["winding_taps"])
        set_steps_closed(self._dss, self.feeder, saved["steps_closed"])
        self._read_switchgear()
        self._stores.restore(saved)
        if self.latest is not None:
            return
        self.availability.pin_inverters(saved["available_kw"] > 0)
        if dispatched := saved_dispatch(saved, self.scope):
            self._dispatch(*dispatched)
        start_from(self._dss, saved.get("node_volts"))

    def _read_switchgear(self) -> None:
        """From here on, only what something may have moved is read again."""
        self._taps_pu, self._steps = (
            winding_taps(self._dss, self.feeder),
            steps_closed(self._dss, self.feeder),
        )
        self._note_start()

    def _note_start(self) -> None:
        if self._any_switching:
            self._steps = steps_closed(self._dss, self.feeder)
        self._start_taps_pu, self._start_steps, self._trial_steps = self._taps_pu, self._steps, self._steps
        self._start_taps = self._readback.positions(self._taps_pu).tolist()
        self._start_contacts = self.contacts.are_open()
        self._has_diverged = self._has_failed = self._observed = self._can_be_tight = False

    def _prepare(self) -> None:
        """A step must not depend on the trials of the one before, which a resumed run has not made."""
        if not self._observed:
            start_from(self._dss, last_solution(self._dss))

    def _dispatch(self, output_kva: Complexes, available_kw: Floats) -> None:
        if len(output_kva):
            self.handover.dispatch(output_kva, available_kw)
            self._dispatched = output_kva.copy(), available_kw

    def _solve_extremes(self, taps: Ints, steps: Ints) -> list[OperatingPoint]:
        found = []
        for _ in self._extremes:
            self._reset(taps, steps)
            found.append(self._measure(self._solve()))
        return found

    def _reset(self, taps: Ints, steps: Ints) -> None:
        if self._taps_pu is not self._start_taps_pu or taps.tolist() != self._start_taps:
            taps_pu = np.where(self.scope.own_control, self._start_taps_pu, self.feeder.winding_taps(taps))
            self._taps_pu = set_winding_taps(self._dss, self.feeder, taps_pu, self._taps_pu)
        self.contacts.set_open(self._start_contacts)
        if self._any_moving:
            self._trial_steps, scheduled = self._start_steps.copy(), self.scope.capacitors.capacitor
            self._trial_steps[scheduled] = steps[scheduled]
            set_steps_closed(self._dss, self.feeder, self._trial_steps, self._moving)

    def _solve(self) -> SolveStatus:
        return self._stop_hunting(solve(self._dss, self._rounds, self.balance))

    def _stop_hunting(self, outcome: SolveStatus) -> SolveStatus:
        """Where the controls hunt, the capacitors are held in the trial's state."""
        if outcome.settled or not self.own.capacitors:
            return outcome
        if self._FOR_MODELS and self._dss.Solution.ControlMode() == STATIC:
            self.own.disarm(self._dss)  # no trial of the next step would foresee what the hunt left queued
        set_steps_closed(self._dss, self.feeder, self._trial_steps, self._moving)
        return solve_without_controls(self._dss, self.balance)._replace(settled=False)

    def _measure(self, outcome: SolveStatus, extremes: Sequence[OperatingPoint] = ()) -> OperatingPoint:
        undisturbed = all(outcome) and self._dss.Solution.ControlIterations() == 1
        if self.own.regulators and not undisturbed:
            self._taps_pu = winding_taps(self._dss, self.feeder)
        if self._any_switching:
            self._steps = steps_closed(self._dss, self.feeder)
        self._outcome = outcome
        self._can_be_tight |= outcome.converged and outcome.tight  # so one that stalls is near collapse
        return self._readback.point(outcome, self._taps_pu, self._steps, self._available_kw, extremes)


def last_solution(dss: Engine) -> Complexes | None:
    """The voltages that the next solve would start from; None where it would start cold."""
    return node_volts(dss) if dss.YMatrix.SolutionInitialized() else None


def saved_dispatch(saved: dict[str, Array], scope: ControlScope) -> tuple[Complexes, Floats] | None:
    """The last set-points and what was available then. The first release kept the outputs in their place."""
    units = scope.dispatchable.dg
    if "output_kva" in saved:
        return saved["output_kva"][units], saved["available_kw"][units]
    return (saved["dispatch_kva"], saved["dispatch_available_kw"]) if "dispatch_kva" in saved else None
