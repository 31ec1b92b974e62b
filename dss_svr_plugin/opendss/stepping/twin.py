"""A second engine for trials, which predicts what the feeder's own controls will do.

It takes the study's state anew at every step, so that no trial of an earlier step shows in it.
Controls are treated by what they can remember:

- Regulators, capacitors and plain InvControls answer every trial, and are made to forget.
- Inverter controls that average also answer every trial, and cannot be made to forget.
- Dispatchers act once a step, at the last step's set-points, and the trials hold what they decide.
- Protection never acts here.
"""

import numpy as np

from ..api.bulk import last_solution, start_from
from ..api.engine import WHOLE_MATRIX, Engine, names_of, read, write
from ..api.solving import (
    CONTROLS_OFF,
    EVENT,
    MAX_CONTROL_ROUNDS,
    STATIC,
    clock_seconds,
    set_clock,
    solve,
    take_time_step,
)
from ..api.storage import StorageState, Stores
from ..api.switchgear import Contacts
from ..extract.own_controls import PROTECTION, OwnControls, inverter_mode

_DELAYS = {"regcontrol": ("delay",), "capcontrol": ("delay", "delayoff")}
_ACTIONS: dict[str, tuple[int, ...]] = {"regcontrol": (0,), "capcontrol": (1, 2)}  # tap; open, close
_REVERSE = 1
_SAME_SECOND = 1e-6


class Twin:
    """It outlives the models, which may be rebuilt in the middle of a step."""

    def __init__(self, dss: Engine, original: Engine) -> None:
        self.dss, self._original = dss, original
        self._storage: StorageState | None = None  # as this step's dispatchers have left it

    def adopt(self, own: OwnControls) -> bool:
        """Call it whenever the circuit has been read. Say whether the two have the same nodes."""
        dss, self._own = self.dss, own
        self._stores, self._original_stores = Stores(dss, own.machines), Stores(self._original, own.machines)
        for name in (name for kind in PROTECTION for name in names_of(dss, kind)):
            _enable(dss, name, False)
        for name in own.dispatchers:
            _enable(dss, name, False)
        Contacts(self._original).copy_to(dss)
        for name in own.reversible:
            write(dss, name, "revthreshold", 0)
            write(dss, name, "revdelay", 0)
        # In static mode a dead time orders the actions, and so decides where the capacitors settle.
        for name in own.capacitors if self._original.Solution.ControlMode() != STATIC else ():
            write(dss, name, "deadtime", 0)
        self._plain = [name for name in own.inverters if name not in own.averaging]
        self._setting_kvar = [
            unit
            for name, units in own.inverters.items()
            if name.startswith("expcontrol.") or inverter_mode(dss, name) != "voltwatt"
            for unit in units
        ]
        dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)
        return bool(dss.Circuit.YNodeOrder() == self._original.Circuit.YNodeOrder())

    def end_step(self) -> None:
        if self._own.inverters:
            self.dss.Solution.Cleanup()  # their controls lift their limits, and sample for their averages
        self._storage = None

    def copy_state(self) -> None:
        """That of storage and of inverters. What is scheduled, and the contacts, are the circuit's to set."""
        self._stores.set_state(self._original_stores.state())
        for unit in self._setting_kvar:
            write(self.dss, unit, "kvar", read(self._original, unit, "kvar"))

    def follow(self) -> None:
        """Call it under each new set of conditions: first the step's own, and then any that are looked at."""
        dss, own = self.dss, self._own
        if own.signalled:
            self._look_up_signals()
        if self._storage is not None:
            self._stores.set_state(self._storage)
            return
        self.copy_state()
        self._release_due_actions()
        for name in self._plain:
            write(dss, name, "derlist", f"[{', '.join(own.inverters[name])}]")  # this clears its memory
        # Only a cold start clears what a machine has learnt in earlier trials.
        cold = any(not name.startswith("storage.") for name in own.machines)
        start_from(dss, None if cold else last_solution(self._original))
        if (
            own.dispatchers or self._plain
        ):  # those find their way back, past thresholds that no trial should see
            self._solve_with_dispatchers()
        self._storage = self._stores.state()

    def _solve_with_dispatchers(self) -> None:
        now = clock_seconds(self.dss)
        for name in self._own.dispatchers:
            _enable(self.dss, name, True)
        solve(self.dss)
        for name in self._own.dispatchers:
            _enable(self.dss, name, False)
        set_clock(self.dss, now)

    def _look_up_signals(self) -> None:
        solution = self.dss.Solution
        control_mode = solution.ControlMode()
        solution.ControlMode(CONTROLS_OFF)
        take_time_step(self.dss, MAX_CONTROL_ROUNDS)
        solution.ControlMode(control_mode)

    def _release_due_actions(self) -> None:
        """In time mode, a control acts in this step only if its delay has been running and is now over."""
        original = self._original
        if original.Solution.ControlMode() in (CONTROLS_OFF, STATIC, EVENT):
            return
        rows = [row.split(",", 5) for row in original.CtrlQueue.Queue()[1:]]
        now = clock_seconds(original) + _SAME_SECOND
        due = {
            (row[5].strip().lower(), int(row[3])) for row in rows if 3600 * int(row[1]) + float(row[2]) <= now
        }
        for control in (*self._own.regulators, *self._own.capacitors):
            kind, _, name = control.partition(".")
            # The queue shows no class, so only its action tells a RegControl from a CapControl of its name.
            actions = _ACTIONS[kind]
            if control in self._own.reversible and f"capcontrol.{name}" not in self._own.capacitors:
                actions = (*actions, _REVERSE)
            is_due = any((name, action) in due for action in actions)
            for key in _DELAYS[kind]:
                wanted = 0.0 if is_due else float(read(original, control, key))
                if not np.isclose(wanted, float(read(self.dss, control, key))):
                    write(self.dss, control, key, wanted)


def _enable(dss: Engine, name: str, enabled: bool) -> None:
    """Not by an edit, at which a control would set its element to its own starting state."""
    dss.Circuit.SetActiveElement(name)
    dss.CktElement.Enabled(enabled)
