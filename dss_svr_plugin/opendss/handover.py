"""Take regulators and DG from the feeder's own controls, and give them back."""

import json
import math

import numpy as np

from ..grid.arrays import Complexes, Floats
from ..grid.freedom import Freedom
from .engine import Engine, read, write
from .extract import inverter_controls


class Handover:
    """Remembers each property that it overrides. One that the user has set since is left alone."""

    def __init__(self, dss: Engine, freedom: Freedom) -> None:
        self._dss, self._freedom = dss, freedom
        devices = freedom.topology.feeder.devices
        self._units = [devices[k].name for k in freedom.dispatchable.device]
        self._overrides: dict[tuple[str, str], tuple[str, str]] = {}  # the user's value, and ours
        self._reactive: dict[str, tuple[str, str]] = {}  # the property that set a unit's kvar, and its value
        self._sent_kvar: dict[str, float] = {}
        self._cap_kw: dict[str, float] = {}

    def take(self) -> None:
        dss = self._dss
        for unit, own in zip(
            self._freedom.topology.feeder.regulators, self._freedom.own_control, strict=True
        ):
            if not own:
                self._override(f"regcontrol.{unit.name}", "maxtapchange", 0)
        for control, units in inverter_controls(dss).items():
            kept = [unit for unit in units if unit not in self._units]
            if not kept:
                self._override(control, "enabled", "No")
            elif kept != units:
                self._override(control, "derlist", f"[{', '.join(kept)}]")
        for name in self._units:
            dss.Circuit.SetActiveElement(name)
            given = [key.lower() for key in json.loads(dss.Element.ToJSON()) if key.lower() in ("pf", "kvar")]
            mode = given[-1] if given else "pf"
            self._reactive[name] = (mode, read(dss, name, mode))
            # Outside these voltages OpenDSS would turn the unit into an impedance, and miss its set-point.
            for key, value in (("model", 1), ("vminpu", 0.5), ("vmaxpu", 1.5)):
                self._override(name, key, value)

    def give_back(self) -> None:
        if self._dss.Basic.NumCircuits():
            for element, key in reversed(list(self._overrides)):
                self._restore(element, key)
            for name in list(self._sent_kvar):
                self._restore_reactive(name)
        self._overrides.clear()
        self._cap_kw.clear()

    def free_generators(self) -> None:
        """Let dispatched Generators follow their own settings, so that a solve shows what is available."""
        for name in self._units:
            if name.startswith("generator."):
                self._restore(name, "kw")
                self._restore(name, "status")

    def users_value(self, element: str, key: str) -> str:
        overridden = self._overrides.get((element, key))
        return overridden[0] if overridden else read(self._dss, element, key)

    def dispatch(self, output_kva: Complexes, available_kw: Floats) -> None:
        dss = self._dss
        curtailed = output_kva.real < available_kw - 1e-6 * self._freedom.dispatchable.rating_kva
        for name, kva, cut in zip(self._units, output_kva.tolist(), curtailed, strict=True):
            kind, _, short_name = name.partition(".")
            if kind == "generator":
                self._override(name, "status", "Fixed")
                self._override(name, "kw", kva.real)
                write(dss, name, "kvar", kva.imag)
            else:
                # Editing %Pmpp rebuilds the admittance matrix, so it is touched only to curtail.
                cap_kw = kva.real if cut else math.inf
                if cap_kw != self._cap_kw.get(name, math.inf):
                    self._cap_kw[name] = cap_kw
                    if cut:
                        self._override(name, "%pmpp", 100 * cap_kw / float(read(dss, name, "pmpp")))
                    else:
                        self._restore(name, "%pmpp")
                dss.PVsystems.Name(short_name)
                dss.PVsystems.kvar(kva.imag)
            self._sent_kvar[name] = kva.imag

    def _override(self, element: str, key: str, value: object) -> None:
        original = self.users_value(element, key)
        write(self._dss, element, key, value)
        self._overrides[element, key] = (original, read(self._dss, element, key))

    def _restore(self, element: str, key: str) -> None:
        overridden = self._overrides.pop((element, key), None)
        if overridden and self._exists(element) and read(self._dss, element, key) == overridden[1]:
            write(self._dss, element, key, overridden[0])

    def _restore_reactive(self, name: str) -> None:
        sent_kvar = self._sent_kvar.pop(name)
        # Setting a Generator's kW rescales its kvar, so there the user's own edit cannot be told from ours.
        if self._exists(name) and (
            name.startswith("generator.")
            or np.isclose(float(read(self._dss, name, "kvar")), sent_kvar, rtol=1e-3, atol=1e-3)
        ):
            write(self._dss, name, *self._reactive[name])

    def _exists(self, element: str) -> bool:
        return bool(self._dss.Circuit.SetActiveElement(element) >= 0)
