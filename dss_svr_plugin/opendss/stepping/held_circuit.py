"""The circuit of one engine, taken over: set its switchgear and its DG, solve it, and read it back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...grid.arrays import Array, Complexes, Floats, Ints
from ...grid.scope import ControlScope
from ...grid.state import OperatingPoint
from ..actuate.availability import Availability
from ..actuate.handover import Handover
from ..actuate.regcontrols import HeldRegControls
from ..api.balance import PowerBalance
from ..api.bulk import last_solution, start_from
from ..api.engine import Engine
from ..api.solving import MAX_CONTROL_ROUNDS, STATIC, SolveStatus, solve, solve_without_controls
from ..api.storage import Stores
from ..api.switchgear import (
    Contacts,
    close_steps,
    set_steps_closed,
    set_winding_taps,
    steps_closed,
    winding_taps,
)
from ..extract.own_controls import OwnControls
from ..measure.readback import Readback

_CLEAN = SolveStatus(converged=True, settled=True)


class HeldCircuit:
    """Making one takes the circuit over. It remembers how a step began, so that each trial can start there.

    `tried` is whether the step has trials, or only its one solution.
    """

    def __init__(self, dss: Engine, scope: ControlScope, own: OwnControls, tried: bool) -> None:
        self.dss, self._scope, self._own, self._tried = dss, scope, own, tried
        feeder = self._feeder = scope.topology.feeder
        self.handover = Handover(dss, scope)
        self.latest: OperatingPoint | None = None
        self.status = _CLEAN  # of the flow that was last measured
        self.contacts = Contacts(dss)
        self.contacts_as_read = self.contacts.are_open()
        self._stores = Stores(dss)
        self._moving = np.isin(feeder.capacitors, list(own.capacitors.values()))
        self._moving[scope.capacitors.capacitor] = True
        self._any_moving = bool(self._moving.any())
        self._any_switching = self._any_moving or bool(scope.held_capacitors.any())  # a record switches these
        # Capacitors alone settle in a few rounds or never, and each round rebuilds the admittance matrix.
        slow = own.regulators or own.inverters or own.dispatchers
        steps = sum(len(device.steps_kvar) for device in feeder.devices)
        self.rounds = MAX_CONTROL_ROUNDS if slow else 10 + 2 * max(steps, len(feeder.capacitors))
        self.available_kw = np.zeros(len(feeder.dg))
        self.battery_range_kva = scope.battery_range_kva(scope.batteries.idle_kw, scope.batteries.idle_kw)
        self._dispatched: tuple[Complexes, Floats] | None = None
        self.availability = Availability(dss, scope, self.handover)
        self._regcontrols = HeldRegControls(dss, scope)
        self.handover.take()
        self.balance = PowerBalance(dss)
        self._readback = Readback(dss, scope, tried, self.balance)
        locked = [scope.locked_steps.get(k, now) for k, now in enumerate(steps_closed(dss, feeder))]
        # A CapControl takes a bank with no step closed for on until its terminal is open, as after any trial.
        for k in np.flatnonzero(self._moving & np.equal(locked, 0) & tried):
            close_steps(dss, feeder.capacitors[k], 0)
        self.start_at(winding_taps(dss, feeder), np.array(locked, dtype=np.int64))

    def present_taps(self) -> Ints:
        return self._readback.positions(self._taps_pu)

    def start_at(self, taps_pu: Floats, steps: Ints | None = None) -> None:
        """Move the switchgear, that under its own control too, and start the step from there."""
        self._taps_pu = set_winding_taps(self.dss, self._feeder, taps_pu)
        if steps is not None:
            set_steps_closed(self.dss, self._feeder, steps)
            self._steps = steps_closed(self.dss, self._feeder)
        self.note_start()

    def note_start(self) -> None:
        """Only what something may have moved is read again."""
        if self._any_switching:
            self._steps = steps_closed(self.dss, self._feeder)
        self.start_taps_pu, self.start_steps = self._taps_pu, self._steps
        self._start_taps = self.present_taps().tolist()
        self._start_contacts = self.contacts.are_open()

    def reset(self, taps: Ints, steps: Ints, all_capacitors: bool = False) -> Ints:
        """Set what is scheduled, and put the rest as the step began. Return the capacitors' steps.

        With `all_capacitors`, those under their own control start from `steps` too.
        """
        if self._taps_pu is not self.start_taps_pu or taps.tolist() != self._start_taps:
            taps_pu = np.where(self._scope.own_control, self.start_taps_pu, self._feeder.winding_taps(taps))
            self._taps_pu = set_winding_taps(self.dss, self._feeder, taps_pu, self._taps_pu)
        self.contacts.set_open(self._start_contacts)
        if not self._any_moving:
            return self.start_steps
        closed, given = self.start_steps.copy(), self._scope.capacitors.capacitor
        closed[given] = steps[given]
        if all_capacitors:
            closed[self._moving] = steps[self._moving]
        set_steps_closed(self.dss, self._feeder, closed, self._moving)
        return closed

    def undo_tap_changes(self) -> None:
        """Those that the RegControls have made since the taps were last set or measured."""
        self._taps_pu = set_winding_taps(self.dss, self._feeder, self._taps_pu)

    def dispatch(self, output_kva: Complexes, available_kw: Floats | None = None) -> None:
        """Both by dispatched unit. What is available is that of this step, unless it is given."""
        if len(output_kva):
            if available_kw is None:
                available_kw = self.available_kw[self._scope.dispatchable.dg]
            self.handover.dispatch(output_kva, available_kw)
            self._dispatched = output_kva.copy(), available_kw

    def solve(self, steps_if_hunting: Ints, tight: bool) -> SolveStatus:
        """With the feeder's own controls acting. Where they hunt, the capacitors are held at these steps."""
        status = solve(self.dss, self.rounds, self.balance, tight)
        if status.settled or not self._own.capacitors:
            return status
        if self._tried and self.dss.Solution.ControlMode() == STATIC:
            self._own.disarm(self.dss)  # no trial of the next step would foresee what the hunt left queued
        set_steps_closed(self.dss, self._feeder, steps_if_hunting, self._moving)
        return solve_without_controls(self.dss, self.balance, tight)._replace(settled=False)

    def solve_under_regcontrols(self, tight: bool) -> SolveStatus:
        """With the scheduled regulators, too, left to their controls."""
        with self._regcontrols.released():
            status = solve(self.dss, MAX_CONTROL_ROUNDS, self.balance, tight)
        self._own.disarm(self.dss)
        self._taps_pu = winding_taps(self.dss, self._feeder)
        return status

    def measure(self, status: SolveStatus, extremes: Sequence[OperatingPoint] = ()) -> OperatingPoint:
        undisturbed = status == _CLEAN and self.dss.Solution.ControlIterations() == 1
        if self._own.regulators and not undisturbed:
            self._taps_pu = winding_taps(self.dss, self._feeder)
        if self._any_switching:
            self._steps = steps_closed(self.dss, self._feeder)
        self.status = status
        self.latest = self._readback.point(status, self._taps_pu, self._steps, self.available_kw, extremes)
        if self._scope.batteries:
            self.latest = replace(self.latest, battery_range_kva=self.battery_range_kva)
        return self.latest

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
        if self._tried and (volts := last_solution(self.dss)) is not None:
            saved["node_volts"] = volts
        if self._dispatched:
            saved["dispatch_kva"], saved["dispatch_available_kw"] = self._dispatched
        return saved | self._stores.checkpoint()

    def restore(self, saved: dict[str, Array]) -> None:
        """Only what differs is set, so that the state which a replay has rebuilt is not disturbed."""
        self.start_at(saved["winding_taps"], saved["steps_closed"])
        self._stores.restore(saved)
        if self.latest is None:
            self.availability.pin_inverters(saved["available_kw"] > 0)
            self.restore_dispatch(saved)
            start_from(self.dss, saved.get("node_volts"))

    def restore_dispatch(self, saved: dict[str, Array]) -> None:
        if dispatched := saved_dispatch(saved, self._scope):
            self.dispatch(*dispatched)


def saved_dispatch(saved: dict[str, Array], scope: ControlScope) -> tuple[Complexes, Floats] | None:
    """The last set-points and what was available then. The first release kept the outputs in their place."""
    units = scope.dispatchable.dg
    if "output_kva" in saved:
        return saved["output_kva"][units], saved["available_kw"][units]
    return (saved["dispatch_kva"], saved["dispatch_available_kw"]) if "dispatch_kva" in saved else None
