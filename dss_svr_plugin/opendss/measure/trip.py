"""What changes when one unit trips, before any tap, capacitor or inverter has answered."""

from dataclasses import dataclass

import numpy as np

from ...grid.arrays import Complexes, Floats
from ...grid.regulator import Regulator
from ...grid.topology import Topology
from ..api.bulk import node_volts
from ..api.engine import Engine, read
from ..api.solving import solve_without_controls
from ..api.windings import winding_tap

_FORWARD, _REVERSE = ("r", "x", "ldc_z", "band"), ("revr", "revx", "rev_z", "revband")


@dataclass(frozen=True, eq=False)
class FrozenFlow:
    v_pu: Floats  # by probe
    import_kw: float
    unit_kw: float
    sensed_bands: Floats  # by regulator: the voltage that its control compares, over its bandwidth
    through_kw: Floats  # by regulator: into its sensed winding from outside


class Trip:
    """Solves with the controls out of action, and leaves the circuit solved with the unit back."""

    def __init__(self, dss: Engine, topology: Topology, unit: str) -> None:
        self._dss, self._topology, self._unit = dss, topology, unit
        self._controls = [_Sensing(dss, regulator) for regulator in topology.feeder.regulators]

    def follow_flow(self) -> None:
        """Call it after every step. A control keeps the direction that it has then throughout a trip."""
        for control in self._controls:
            control.follow_flow()

    def before_and_after(self) -> tuple[FrozenFlow, FrozenFlow] | None:
        """None where either flow does not converge."""
        after, before = self._solve(connected=False), self._solve(connected=True)
        return (before, after) if before and after else None

    def _solve(self, connected: bool) -> FrozenFlow | None:
        dss = self._dss
        (dss.Circuit.Enable if connected else dss.Circuit.Disable)(self._unit)
        if not solve_without_controls(dss).converged:
            return None
        volts = node_volts(dss) / self._topology.feeder.base_v
        dss.Circuit.SetActiveElement(self._unit)
        unit_kw = -float(dss.CktElement.TotalPowers()[0]) if connected else 0.0
        sensed_bands = np.array([control.sensed_bands() for control in self._controls])
        through_kw = np.array([control.through_kw() for control in self._controls])
        v_pu = np.abs(self._topology.probes.phasors(np.append(volts, 0)))
        return FrozenFlow(v_pu, -float(dss.Circuit.TotalPower()[0]), unit_kw, sensed_bands, through_kw)


class _Sensing:
    """The voltage that a RegControl compares: its PT, and its line-drop compensator or remote bus."""

    def __init__(self, dss: Engine, regulator: Regulator) -> None:
        def text(key: str) -> str:
            return read(dss, f"regcontrol.{regulator.name}", key).lower()

        self._dss, self._regulator = dss, regulator
        self._remote_bus, self._phase = text("bus"), text("ptphase")  # a number, "max" or "min"
        connections = read(dss, regulator.transformer, "conns").lower().strip("[]").replace(",", " ").split()
        self._delta = connections[regulator.sensed_winding] == "delta"
        self._pt_ratio = float(text("remoteptratio" if self._remote_bus else "ptratio"))
        keys = (*_FORWARD, *_REVERSE, "ctprim", "revthreshold")
        self._setting = {key: float(text(key)) for key in keys}
        self._cogen = text("cogen") == "yes"
        # One that goes to neutral in reverse has no band there, and uses its forward ones after a trip.
        self._reversible = (self._cogen or text("reversible") == "yes") and not (
            self._remote_bus or text("revneutral") == "yes"
        )
        self._reversed = False

    def through_kw(self) -> float:
        self._dss.Circuit.SetActiveElement(self._regulator.transformer)
        return float(self._dss.CktElement.TotalPowers()[2 * self._regulator.sensed_winding])

    def follow_flow(self) -> None:
        """OpenDSS does not tell a control's direction, which changes once the flow passes the threshold."""
        if self._reversible and abs(through_kw := self.through_kw()) > self._setting["revthreshold"]:
            self._reversed = through_kw > 0

    def sensed_bands(self) -> float:
        dss, unit, setting = self._dss, self._regulator, self._setting
        r, x, ldc_z, band_v = (setting[key] for key in (_REVERSE if self._reversed else _FORWARD))
        volts = self._volts()
        choose = {"max": np.argmax, "min": np.argmin}.get(self._phase)
        k = int(choose(np.abs(volts))) if choose else min(int(self._phase), len(volts)) - 1
        sensed_v = volts[k] / self._pt_ratio
        # The forward settings alone decide whether there is compensation, and of which kind.
        if not self._remote_bus and (setting["r"] or setting["x"] or setting["ldc_z"] > 0):
            dss.Circuit.SetActiveElement(unit.transformer)
            amps = self._at_winding(dss.CktElement.Currents())[k] / setting["ctprim"]
            sensed_v = (
                abs(sensed_v) - ldc_z * abs(amps) if setting["ldc_z"] else sensed_v + complex(r, x) * amps
            )
        if self._reversed and not self._cogen:  # it regulates the other side
            sensed_v /= winding_tap(dss, unit.transformer, unit.tapped_winding)
        return float(abs(sensed_v)) / max(band_v, 1e-9)

    def _volts(self) -> Complexes:
        """By phase."""
        dss, unit = self._dss, self._regulator
        if self._remote_bus:
            bus, *nodes = self._remote_bus.split(".")
            dss.Circuit.SetActiveBus(bus)
            at = dict(zip(map(str, dss.Bus.Nodes()), _phasors(dss.Bus.Voltages()), strict=True))
            ends = np.array([at.get(node, 0) for node in nodes or "123"])
            return (ends - np.roll(ends, -1) if self._delta else ends)[: unit.phases]
        kind, _, name = unit.transformer.partition(".")
        if kind == "autotrans":  # it has no interface of its own; a terminal lists the starts, then the ends
            dss.Circuit.SetActiveElement(unit.transformer)
            starts, ends = self._at_winding(dss.CktElement.Voltages()).reshape(2, -1)
            return starts - (np.roll(starts, -1) if self._delta and unit.phases > 1 else ends)
        dss.Transformers.Name(name)
        dss.Transformers.Wdg(unit.sensed_winding + 1)
        return _phasors(dss.Transformers.WdgVoltages())

    def _at_winding(self, parts: Floats) -> Complexes:
        """By conductor of the sensed winding, from those of the whole active element."""
        by_terminal = _phasors(parts).reshape(self._dss.CktElement.NumTerminals(), -1)
        return np.asarray(by_terminal[self._regulator.sensed_winding])


def _phasors(parts: Floats) -> Complexes:
    return np.array(parts, dtype=float).view(np.complex128)
