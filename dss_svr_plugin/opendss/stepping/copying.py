"""Keep a twin of a user's circuit, which they may edit in any way between steps."""

import numpy as np

from ...grid.scope import ControlScope
from ..api.bulk import Batch, node_volts
from ..api.engine import Engine, EngineError, names_of, switched_off, write
from ..api.solving import clock_seconds, set_clock, solve_without_controls
from ..api.switchgear import set_steps_closed, set_winding_taps, steps_closed, winding_taps
from ..extract.own_controls import PROTECTION, OwnControls
from .twin import Twin

# Voltage bases, options, disabled and opened elements, in the order of their making, as one text.
_AS_SCRIPT = 0x2 | 0x4 | 0x8 | 0x10 | 0x20 | 0x40 | 0x80 | 0x100 | 0x200
_UNWANTED = (*PROTECTION, "Monitor", "EnergyMeter", "Sensor")
_LEFT_OUT = ("!", "open capacitor.", *(f'new "{kind.lower()}.' for kind in _UNWANTED))
_OPTIONS = ("Year", "StepSize", "ControlMode", "LoadMult", "GenMult", "DefaultDaily", "DefaultYearly")
# What a loop commonly sets through the interfaces, whose edits the script does not always show.
_DRIVEN = {
    "Load": ("kW", "kvar"),
    "PVSystem": ("Pmpp", "irradiance"),
    "Generator": ("kW", "kvar"),
    "Vsource": ("pu", "angle"),
}
_ALIKE_PU = 2e-4  # two solutions of one circuit, at OpenDSS's default tolerance


class Copier:
    """Called with each reading of the circuit. It gives the twin only if that has the same power flow."""

    def __init__(self, original: Engine, spare: Engine) -> None:
        self._original, self._dss = original, spare
        self._twin = Twin(spare, original)
        self._script: list[str] = []

    def __call__(self, scope: ControlScope, own: OwnControls) -> Twin | None:
        script = str(self._original.Circuit.Save("", _AS_SCRIPT)).splitlines()
        script = [line for line in script if line.strip() and not line.lower().startswith(_LEFT_OUT)]
        edits, self._script = _edits(self._script, script), []
        # Edits keep what the twin's controls remember, and are quicker than compiling.
        for commands in (script,) if edits is None else (edits, script):
            try:
                if self._copy(commands, scope, own):
                    self._script = script
                    return self._twin
            except (EngineError, KeyError):
                continue
        return None

    def _copy(self, commands: list[str], scope: ControlScope, own: OwnControls) -> bool:
        dss, original, feeder = self._dss, self._original, scope.topology.feeder
        with switched_off(dss.Basic.AllowChangeDir, dss.Basic.AllowEditor):
            for command in commands:
                dss.Text.Command(command)
        self._copy_options()
        for kind, keys in _DRIVEN.items():
            names = names_of(original, kind)
            for key in keys:
                wanted, found = (Batch(engine, names).get(key) for engine in (original, dss))
                for k in np.flatnonzero(~np.isclose(wanted, found, rtol=1e-12, atol=0)):
                    write(dss, names[k], key, wanted[k])
        if not self._twin.adopt(own):
            return False
        self._twin.copy_state()
        set_winding_taps(dss, feeder, winding_taps(original, feeder))
        set_steps_closed(dss, feeder, steps_closed(original, feeder))
        if not (solve_without_controls(original).converged and solve_without_controls(dss).converged):
            return True  # there is no flow to compare, and the trials will look for one
        apart_v = np.abs(np.abs(node_volts(dss)) - np.abs(node_volts(original)))
        return bool(np.all((apart_v <= _ALIKE_PU * 1e3 * feeder.base_kv) | (feeder.base_kv == 0)))

    def _copy_options(self) -> None:
        dss, original = self._dss, self._original
        if dss.Solution.Mode() != original.Solution.Mode():
            dss.Solution.Mode(original.Solution.Mode())
        for option in _OPTIONS:
            theirs, ours = (getattr(engine.Solution, option) for engine in (original, dss))
            if ours() != theirs():
                ours(theirs())
        if curve := original.Settings.PriceCurve():
            dss.Settings.PriceCurve(curve)
        dss.Settings.PriceSignal(original.Settings.PriceSignal())
        set_clock(dss, clock_seconds(original))


def _edits(old: list[str], new: list[str]) -> list[str] | None:
    """The commands that turn one script's circuit into the other's; None if it has to be compiled anew."""
    if len(old) != len(new):
        return None
    edits = []
    for before, line in zip(old, new, strict=True):
        if before == line:
            continue
        verb, _, rest = line.partition(" ")
        if verb in ("New", "Edit") and before.split(" ")[:2] == line.split(" ")[:2]:
            edits.append(f"Edit {rest}")
        elif verb == "Set" and before.partition("=")[0] == line.partition("=")[0]:
            edits.append(line)
        else:
            return None
    return edits
