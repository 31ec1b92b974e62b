"""Put the circuit under each step's conditions: the profiles, and the feeder's own LoadShapes."""

from collections.abc import Callable, Sequence
from datetime import timedelta

import numpy as np
import pandas as pd

from ..errors import InputError, some
from ..grid.arrays import Floats
from ..grid.regulator import Regulator
from ..profiles import Drive, Profiles
from .engine import Engine, names_of, read, write
from .switchgear import Contacts

_FLAT_SHAPE = "dss_svr_flat"
_CONTROLS_OFF = -1
_SHAPED = ("Load", "PVSystem", "Generator", "Storage", "Vsource")


def drivable(dss: Engine) -> list[str]:
    """The elements that a profile can apply to."""
    kinds = ("Load", "PVSystem", "Generator", "Vsource", "RegControl")
    return [name for kind in kinds for name in names_of(dss, kind)]


class Driver:
    """The study's `Timeline`. Making one prepares the circuit, so it comes before the circuit is read."""

    def __init__(self, dss: Engine, profiles: Profiles, loadshapes: str, needs_controls: bool) -> None:
        self._dss, clock = dss, profiles.clock
        wall = clock.times.tz_localize(None)
        self.days = np.maximum.accumulate(
            (wall.normalize() - wall[0].normalize()).days.to_numpy(dtype=np.int64)
        )
        self.has_forecast = any(drive.forecast is not None for drive in profiles.drives)
        self.notices: list[str] = []
        self._advances = not clock.snapshot
        # OpenDSS stamps a LoadShape's points, and its own time steps, with the interval's end.
        self._hours = ((wall + clock.step - pd.Timestamp(wall[0].year, 1, 1)) / timedelta(hours=1)).to_numpy()
        self._taps = [drive for drive in profiles.drives if drive.quantity == "tap"]
        # A load's kW setter rescales its kvar, so kvar profiles go last.
        self._drives = sorted(
            (d for d in profiles.drives if d.quantity != "tap"), key=lambda d: d.quantity == "kvar"
        )
        driven = {name for drive in self._drives if drive.quantity != "kvar" for name in drive.elements}
        self.shaped = (
            [] if clock.snapshot or loadshapes == "none" else self._attach_shapes(driven, loadshapes)
        )

        controls_on = needs_controls or dss.Solution.ControlMode() != _CONTROLS_OFF
        mode = "snapshot" if not self.shaped else "daily" if loadshapes == "daily" else "yearly"
        contacts = Contacts(dss)
        were_open = contacts.are_open()
        dss(f"set mode={mode} number=1 stepsize={clock.step.total_seconds()}s")
        contacts.set_open(were_open)  # setting the mode resets every control, which recloses switches
        dss(f"set controlmode={'static' if controls_on else 'off'}")
        self._load_kw, self._dg_kw = np.zeros((2, len(wall)))
        self._setters = [self._setter(drive) for drive in self._drives]

    def apply(self, step: int, forecast: bool) -> None:
        self._dss.Solution.DblHour(float(self._hours[step]))
        for drive, setter in zip(self._drives, self._setters, strict=True):
            setter(float((drive.forecast if forecast and drive.forecast is not None else drive.values)[step]))

    def end_step(self) -> None:
        """Let storage charge or discharge over the interval."""
        if self._advances:
            self._dss.Solution.Cleanup()

    def extremes(self, steps: list[int]) -> list[int]:
        if len(steps) <= 2:
            return steps
        load_kw = self._load_kw[steps]
        net_kw = load_kw - self._dg_kw[steps]
        # LoadShapes are not in these sums, so there the two ends stand in.
        picks = {net_kw.argmin(), net_kw.argmax(), load_kw.argmax(), *((0, -1) if self.shaped else ())}
        return sorted({steps[k] for k in picks})

    def recorded_taps(self, regulators: Sequence[Regulator], times: pd.DatetimeIndex) -> Floats | None:
        """(steps, regulators), NaN where a regulator has no profile."""
        if not self._taps:
            return None
        taps = np.full((len(times), len(regulators)), np.nan)
        for k, unit in enumerate(regulators):
            for drive in (drive for drive in self._taps if f"regcontrol.{unit.name}" in drive.elements):
                taps[:, k] = drive.values
            if len(outside := np.flatnonzero(np.abs(taps[:, k]) > unit.max_tap)):
                raise InputError(
                    f"the tap profile of {unit.name} has {taps[outside[0], k]:g} at {times[outside[0]]}, "
                    f"outside its range of ±{unit.max_tap}. Count positions from the middle of the range."
                )
        return taps

    def _attach_shapes(self, driven: set[str], which: str) -> list[str]:
        """Find what follows a shape of its own, and take the shapes off what a profile drives."""
        dss, key = self._dss, "daily" if which == "daily" else "yearly"
        shaped, overridden, unused = [], [], []
        for name in (name for kind in _SHAPED for name in names_of(dss, kind)):
            for prefix in ("", "t") if name.startswith("pvsystem.") else ("",):
                shape = read(dss, name, prefix + key)
                if not shape and (shape := read(dss, name, prefix + "daily")):
                    write(dss, name, prefix + key, shape)
                if shape and not prefix and name in driven:
                    overridden.append(name)
                elif shape or name.startswith("storage."):
                    shaped.append(name)
                elif not prefix and name not in driven and read(dss, name, "duty"):
                    unused.append(name)
        if unused:
            self.notices.append(f"Its duty shape is not followed; give it as a profile: {some(unused)}.")
        if shaped and overridden:
            dss(f"new loadshape.{_FLAT_SHAPE} npts=1 interval=1 mult=[1]")
            for name in overridden:
                write(dss, name, key, _FLAT_SHAPE)
        return list(dict.fromkeys(shaped))

    def _setter(self, drive: Drive) -> Callable[[float], None]:
        by_kind: dict[str, list[str]] = {}
        for name in drive.elements:
            by_kind.setdefault(name.partition(".")[0], []).append(name)
        makers = {
            "load": self._powers,
            "generator": self._powers,
            "pvsystem": self._panels,
            "vsource": self._sources,
        }
        setters = [makers[kind](drive, names) for kind, names in by_kind.items()]

        def set_all(value: float) -> None:
            for setter in setters:
                setter(value)

        return set_all

    def _expect(self, total_kw: Floats, drive: Drive, kw_per_unit: float) -> None:
        if drive.quantity != "kvar":
            total_kw += kw_per_unit * (drive.values if drive.forecast is None else drive.forecast)

    def _powers(self, drive: Drive, names: list[str]) -> Callable[[float], None]:
        dss, is_load = self._dss, names[0].startswith("load.")
        api, rows = dss.Loads if is_load else dss.Generators, []
        if drive.quantity == "kvar" and (shaped := [name for name in names if name in self.shaped]):
            raise InputError(
                f"a kvar profile cannot drive {some(shaped)}, whose LoadShape would scale it. Add a kw or "
                'multiplier profile there, or set feeder.loadshapes = "none".'
            )
        for name in names:
            kw, kvar = (float(read(dss, name, key)) for key in ("kw", "kvar"))
            # A recorded power is not scaled by LoadMult or GenMult.
            if drive.quantity == "kw":
                write(dss, name, "status", "fixed")
                kw, kvar = 1.0, kvar / kw if kw else 0.0
            elif drive.quantity == "kvar":
                multiplier = dss.Solution.LoadMult() if is_load else dss.Solution.GenMult()
                kvar = 1.0 if read(dss, name, "status").lower() == "fixed" else 1 / (multiplier or 1)
            if not is_load:
                write(dss, name, "kva", kva := float(read(dss, name, "kva")))  # or it would follow the kW
                if drive.quantity != "kvar" and kw * drive.values.max() > kva:
                    self.notices.append(
                        f"The profile of {name} passes its {kva:g} kVA, where a dispatch stops."
                    )
            api.Name(name.partition(".")[2])
            rows.append((api.Idx(), kw, kvar))
        self._expect(self._load_kw if is_load else self._dg_kw, drive, sum(kw for _, kw, _ in rows))
        select, set_kw, set_kvar = api.Idx, api.kW, api.kvar

        def set_both(value: float) -> None:
            for index, kw, kvar in rows:
                select(index)
                set_kw(kw * value)
                set_kvar(kvar * value)

        def set_reactive(value: float) -> None:
            for index, _, kvar in rows:
                select(index)
                set_kvar(kvar * value)

        if drive.quantity == "kw":
            set_both(float(np.abs(drive.values).max()))  # the OPF is scaled by the loads that it first sees
        return set_reactive if drive.quantity == "kvar" else set_both

    def _panels(self, drive: Drive, names: list[str]) -> Callable[[float], None]:
        dss, api, rows = self._dss, self._dss.PVsystems, []
        for name in names:
            if drive.quantity == "kw":
                write(dss, name, "%cutin", 0)  # recorded output shows the real cut-in already
                write(dss, name, "%cutout", 0)
            api.Name(name.partition(".")[2])
            rows.append((api.Idx(), 1 / max(api.Pmpp(), 1e-9) if drive.quantity == "kw" else 1.0))
            self._expect(self._dg_kw, drive, api.Pmpp() * rows[-1][1])
        if drive.quantity == "multiplier":
            if late := [name for name in names if float(read(dss, name, "%cutin")) >= 10]:
                self.notices.append(
                    f"No output under its %CutIn, 20% unless the feeder sets it: {some(late)}."
                )
        elif drive.quantity == "kw":
            if curved := [
                name for name in names if read(dss, name, "effcurve") or read(dss, name, "p-tcurve")
            ]:
                self.notices.append(
                    f"Its efficiency and temperature curves act on its kW profile: {some(curved)}."
                )
            if small := [name for name in names if float(read(dss, name, "pmpp")) < drive.values.max()]:
                self.notices.append(f"Its kW profile is cut off at its Pmpp: {some(small)}.")
        set_value = api.kvar if drive.quantity == "kvar" else api.Irradiance

        def set_all(value: float) -> None:
            for index, factor in rows:
                api.Idx(index)
                set_value(value * factor if drive.quantity == "kvar" else max(value, 0) * factor)

        return set_all

    def _sources(self, drive: Drive, names: list[str]) -> Callable[[float], None]:
        api = self._dss.Vsources
        factors = {n: 1.0 if drive.quantity == "pu" else float(read(self._dss, n, "pu")) for n in names}

        def set_all(value: float) -> None:
            for name, factor in factors.items():
                api.Name(name.partition(".")[2])
                if api.PU() != value * factor:
                    write(self._dss, name, "pu", value * factor)

        return set_all
