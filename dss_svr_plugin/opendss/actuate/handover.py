"""Take regulators, capacitors, DG and batteries from the feeder's own controls, and give them back."""

import json
import math
from typing import NamedTuple

import numpy as np

from ...grid.arrays import Complexes, Floats
from ...grid.scope import ControlScope
from ..api.bulk import Inverters
from ..api.engine import Engine, read, write
from ..api.syntax import numbers
from ..extract.feeder import capacitor_controls
from ..extract.own_controls import driven_inverters
from ..extract.storage import storage_fleets
from .batteries import BatteryDispatch
from .isolated import ground_isolated_nodes, sourceless_generators

_SET_WITH_KW = ("%charge", "%discharge", "state")  # of a Storage element
_MARK_KW = 1.7e-7  # added to a Generator's set-point, so that no value a user sets is taken for ours


class _Reactive(NamedTuple):
    """Which of "pf" and "kvar" sets a unit's reactive power, and to what."""

    key: str
    value: str


class _SolarDispatch:
    """The set-points of the dispatched PVSystems, sent to all of them at once."""

    def __init__(self, dss: Engine, names: list[str]) -> None:
        self._names, self._units = names, Inverters(dss, names)
        self._cap_kw = np.full(len(names), np.inf)
        self._users_pct, self._our_pct = np.full((2, len(names)), np.nan)  # the %Pmpp of a curtailed unit
        self._sent: tuple[Floats, Floats] | None = None

    def send(self, cap_kw: Floats, kvar: Floats) -> None:
        """A unit that is not curtailed has an infinite cap."""
        self._curtail(cap_kw)
        self._units.set_kvar(kvar)
        self._sent = kvar, self._units.get("PF")

    def release(self) -> dict[str, tuple[float, float]]:
        """Lift the caps. Return each unit's last kvar, and the power factor that it then showed."""
        sent, self._sent = self._sent, None
        self._curtail(np.full(len(self._names), np.inf))
        return dict(zip(self._names, zip(*sent, strict=True), strict=True)) if sent else {}

    def _curtail(self, cap_kw: Floats) -> None:
        """Editing %Pmpp rebuilds the admittance matrix, so it is touched only where a cap changes."""
        if not (changed := cap_kw != self._cap_kw).any():
            return
        units, cut = self._units, np.isfinite(cap_kw)
        shown_pct = units.get("%Pmpp")
        self._users_pct = np.where(np.isfinite(self._cap_kw), self._users_pct, shown_pct)
        wanted_pct = np.where(shown_pct == self._our_pct, self._users_pct, np.nan)
        wanted_pct[cut] = 100 * cap_kw[cut] / units.get("Pmpp")[cut]
        units.set("%Pmpp", np.where(changed, wanted_pct, np.nan))
        self._cap_kw, self._our_pct = cap_kw, np.where(changed, units.get("%Pmpp"), self._our_pct)


class Handover:
    """Remembers each property that it overrides. One that the user has set since is left alone."""

    def __init__(self, dss: Engine, scope: ControlScope) -> None:
        self._dss, self._scope = dss, scope
        devices = scope.topology.feeder.devices
        self._units = [devices[k].name for k in scope.dispatchable.device]
        self._overrides: dict[tuple[str, str], tuple[str, str]] = {}  # the user's value, and ours
        self._users_reactive: dict[str, _Reactive] = {}
        self._sent: dict[str, tuple[float, float]] = {}  # the kvar, and the pf that the unit then showed
        self._is_solar = np.array([name.startswith("pvsystem.") for name in self._units], dtype=bool)
        self._solar = _SolarDispatch(dss, [self._units[k] for k in np.flatnonzero(self._is_solar)])
        self._generators = {name: k for k, name in enumerate(self._units) if name.startswith("generator.")}
        self.batteries, self._is_battery = (
            BatteryDispatch(dss, scope.batteries),
            scope.dispatchable.is_battery,
        )
        self._leaks: list[str] = []
        self._shown_again: dict[tuple[str, str], str] = {}  # what our settings change on the side
        self._identity = self._circuit_identity()

    def take(self) -> None:
        regulators = self._scope.topology.feeder.regulators
        for unit, own in zip(regulators, self._scope.own_control, strict=True):
            if not own:
                self.override(f"regcontrol.{unit.name}", "maxtapchange", 0)
        feeder = self._scope.topology.feeder
        held = {feeder.capacitors[k] for k in self._scope.held_capacitors.nonzero()[0]}
        for control, capacitor in capacitor_controls(self._dss).items():
            if capacitor in held:
                self.override(control, "enabled", "No")
        for control, units in driven_inverters(self._dss).items():
            kept = [unit for unit in units if unit not in self._units]
            if not kept:
                self.override(control, "enabled", "No")
            elif kept != units:
                self.override(control, "derlist", _listed(kept), users=_listed(units))
        self._take_batteries()
        for name in self._units:
            self._users_reactive[name] = self._reactive(name)
            # Outside these voltages OpenDSS would turn the unit into an impedance, and miss its set-point.
            for key, value in (("model", 1), ("vminpu", 0.5), ("vmaxpu", 1.5)):
                self.override(name, key, value)
        self.batteries.send(self._scope.batteries.idle_kw.astype(np.complex128))
        for name in sourceless_generators(self._scope.topology):
            self.override(name, "model", 1)
        self._leaks = ground_isolated_nodes(self._dss, self._scope.topology)

    def _take_batteries(self) -> None:
        """A StorageController keeps the rest of its fleet, with their weights."""
        names = self._scope.batteries.names
        for control, fleet in storage_fleets(self._dss).items() if names else ():
            kept = [k for k, unit in enumerate(fleet) if unit not in names]
            if not kept:
                self.override(control, "enabled", "No")
            elif len(kept) < len(fleet):
                bare, weights = (
                    [unit.partition(".")[2] for unit in fleet],
                    read(self._dss, control, "weights"),
                )
                self.override(control, "elementlist", _listed([bare[k] for k in kept]), users=_listed(bare))
                if len(shares := numbers(weights)) == len(fleet):
                    write(self._dss, control, "weights", _listed([str(shares[k]) for k in kept]))
                    self._shown_again[control, "weights"] = weights
        for name in names:
            self.override(name, "dispmode", "External")
            self._shown_again |= {(name, key): read(self._dss, name, key) for key in _SET_WITH_KW}

    def recompiled(self) -> bool:
        """Whether the circuit is no longer the one that was taken over."""
        return self._circuit_identity() != self._identity

    def give_back(self) -> None:
        if not self.recompiled():
            self._sent |= self._solar.release()
            reactive = {name: self._reactive_to_restore(name) for name in self._sent}
            for element, key in reversed(list(self._overrides)):
                self._restore(element, key)
            reactive |= {
                name: self._users_reactive[name] for name in self._scope.batteries.names if self._shown_again
            }
            for (element, key), value in self._shown_again.items():
                write(self._dss, element, key, value)
            for name, setting in reactive.items():
                write(self._dss, name, *setting)
            for name in self._leaks:
                write(self._dss, name, "enabled", "No")
        for remembered in (self._overrides, self._sent, self._leaks, self._shown_again):
            remembered.clear()

    def free_generators(self) -> None:
        """Let dispatched Generators follow their own settings, so that a solve shows what is available."""
        for name in self._generators:
            if self._sent.pop(name, None):
                self._restore(name, "kw")
                self._restore(name, "status")
                write(self._dss, name, *self._users_reactive[name])

    def dispatch(self, output_kva: Complexes, available_kw: Floats) -> None:
        dss, solar = self._dss, self._is_solar
        if self._scope.batteries:
            self.batteries.send(output_kva[self._is_battery])
            available_kw = np.append(available_kw, output_kva.real[self._is_battery])
        curtailed = output_kva.real < available_kw - 1e-6 * self._scope.dispatchable.rating_kva
        self._solar.send(np.where(curtailed, output_kva.real, np.inf)[solar], output_kva.imag[solar])
        for name, k in self._generators.items():
            kva = complex(output_kva[k])
            self.override(name, "status", "Fixed")
            self.override(name, "kw", kva.real + _MARK_KW)
            write(dss, name, "kvar", kva.imag)
            self._sent[name] = (kva.imag, float(read(dss, name, "pf")))

    def override(self, element: str, key: str, value: object, users: str = "") -> None:
        """`users` is what to give back, where the engine could not take back what it shows."""
        known = self._overrides.get((element, key))
        original = known[0] if known else users or read(self._dss, element, key)
        write(self._dss, element, key, value)
        self._overrides[element, key] = (original, read(self._dss, element, key))

    def _restore(self, element: str, key: str) -> None:
        overridden = self._overrides.pop((element, key), None)
        if overridden and read(self._dss, element, key) == overridden[1]:
            write(self._dss, element, key, overridden[0])

    def _reactive(self, name: str) -> _Reactive:
        """The JSON form lists properties in the order in which they were set."""
        self._dss.Circuit.SetActiveElement(name)
        given = [key.lower() for key in json.loads(self._dss.Element.ToJSON())]
        key = next((key for key in reversed(given) if key in ("pf", "kvar")), "pf")
        return _Reactive(key, read(self._dss, name, key))

    def _reactive_to_restore(self, name: str) -> _Reactive:
        """The user's setting from before, or the one that they have made since."""
        dss, (sent_kvar, sent_pf) = self._dss, self._sent[name]
        edited = not math.isclose(float(read(dss, name, "pf")), sent_pf, abs_tol=1e-9)
        if name.startswith("pvsystem."):
            # A PVSystem shows the kvar that it delivers, which its rating or a lack of sun may cut.
            dss.PVsystems.Name(name.partition(".")[2])
            edited = edited or abs(dss.PVsystems.kvar()) > abs(sent_kvar) + 1e-6
        return self._reactive(name) if edited else self._users_reactive[name]

    def _circuit_identity(self) -> str:
        dss, source = self._dss, self._scope.topology.feeder.sources[0].name
        found = dss.Basic.NumCircuits() and dss.Circuit.SetActiveElement(source) >= 0
        return str(dss.CktElement.GUID()) if found else ""


def _listed(units: list[str]) -> str:
    return f"[{', '.join(units)}]"
