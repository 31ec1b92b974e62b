"""Give loads, DG and sources the values of their profiles."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import InputError, some
from ...grid.arrays import Floats
from ...profiles import Drive
from ..api.bulk import Batch, Inverters
from ..api.engine import FIXED_KVAR_MODELS, WHOLE_MATRIX, Engine, names_of, read, write
from ..api.solving import YEARLY
from ..extract.own_controls import signalled
from .extremes import VARIABLE, set_powers

_NO_GROWTH = "dss_svr_no_growth"
_Set = Callable[[float], None]


class Setters:
    """Making one prepares the elements, in the solution mode that the study will have.

    `scaled` is a factor on every load, and one on every PVSystem's irradiance.
    """

    def __init__(
        self,
        dss: Engine,
        drives: Sequence[Drive],
        steps: int,
        shaped: Collection[str],
        scaled: tuple[float, float],
    ) -> None:
        self._dss, self._shaped = dss, shaped
        self._load_factor, self._sun_factor = scaled
        self.notices: list[str] = []
        self.load_kw, self.dg_kw = np.zeros((2, steps))  # what the profiles lead one to expect
        # The setter of a kW rescales the kvar, so kvar profiles go last.
        self._drives = sorted(drives, key=lambda drive: drive.quantity == "kvar")
        self._scale()
        self._prepare_loads()
        self._multiplier, self._common = dss.Solution.LoadMult(), self._common_drive()
        makers = {"generator": self._generators, "pvsystem": self._panels, "vsource": self._sources}
        self._others = [
            (k, make(drive, names))
            for k, drive in enumerate(self._drives)
            for kind, make in makers.items()
            if (names := _of_kind(drive, kind))
        ]

    def apply(self, step: int, forecast: bool) -> None:
        """The drives are read anew each time, as load allocation edits them between calls."""
        values = [
            (d.forecast if forecast and d.forecast is not None else d.values)[step] for d in self._drives
        ]
        if self._common is not None:
            self._dss.Solution.LoadMult(self._multiplier * values[self._common])
        elif len(self._kvar):
            self._set_loads(np.array(values), step)
        for k, setter in self._others:
            setter(float(values[k]))

    def _scale(self) -> None:
        dss = self._dss
        if self._load_factor != 1:
            loads = Batch(dss, names_of(dss, "Load"))
            set_powers(loads, loads.get("kW") * self._load_factor, loads.get("kvar") * self._load_factor)
        for _ in dss.PVsystems if self._sun_factor != 1 else ():
            dss.PVsystems.Irradiance(dss.PVsystems.Irradiance() * self._sun_factor)

    def _prepare_loads(self) -> None:
        """Each load has at most one drive for its kW, and its kvar follows that or a drive of its own."""
        dss, drives = self._dss, self._drives
        active: dict[str, int] = {}
        reactive: dict[str, int] = {}
        for k, drive in enumerate(drives):
            names = _of_kind(drive, "load")
            self._refuse_shaped(drive, names)
            reactive |= dict.fromkeys(names, k)
            active |= dict.fromkeys(() if drive.quantity == "kvar" else names, k)
        names = list(reactive)
        self._loads = Batch(dss, names)
        self._kw_drive = np.array([active.get(name, 0) for name in names], dtype=np.int64)
        self._kvar_drive = np.array(list(reactive.values()), dtype=np.int64)
        self._kw, self._kvar = self._loads.get("kW"), self._loads.get("kvar")
        self._kw[[name not in active for name in names]] = np.nan
        recorded = [
            k for k, name in enumerate(names) if name in active and drives[active[name]].quantity == "kw"
        ]
        if recorded and dss.Solution.Year():
            dss(f"new growthshape.{_NO_GROWTH} npts=1 year=[1] mult=[1]")
        for k in recorded:  # neither LoadMult nor growth scales a recorded power
            write(dss, names[k], "status", "fixed")
            if dss.Solution.Year():
                write(dss, names[k], "growth", _NO_GROWTH)
            kvar_per_kw = self._kvar[k] / self._kw[k] if self._kw[k] else 0.0
            self._kw[k], self._kvar[k] = self._load_factor, self._load_factor * kvar_per_kw
        if own_kvar := [k for k, drive in enumerate(self._kvar_drive) if drives[drive].quantity == "kvar"]:
            self._kvar[own_kvar] = self._load_factor / _scaling(dss, [names[k] for k in own_kvar])
        self._allocated = [
            (drive, np.flatnonzero(self._kvar_drive == k))
            for k, drive in enumerate(drives)
            if drive.kvar_factor is not None or drive.kvar_per_kw is not None
        ]
        kw_by_drive = np.bincount(self._kw_drive, np.nan_to_num(self._kw), len(drives))
        for drive, kw in zip(drives, kw_by_drive, strict=True):
            _expect(self.load_kw, drive, kw)
        # The OPF is scaled by the loads that it first sees, and a recorded load's own kW means nothing.
        peaks = np.array(
            [np.abs(drive.values).max() if drive.quantity == "kw" else np.nan for drive in drives]
        )
        self._loads.set("kW", self._kw * peaks[self._kw_drive])
        self._loads.set("kvar", self._kvar * peaks[self._kvar_drive])

    def _common_drive(self) -> int | None:
        """The one multiplier of all loads, where LoadMult does just the same."""
        dss, drives = self._dss, {*self._kw_drive.tolist(), *self._kvar_drive.tolist()}
        if len(drives) != 1 or self._allocated or signalled(dss):
            return None
        alike = [
            dss.Loads.Status() == VARIABLE and dss.Loads.Model() not in FIXED_KVAR_MODELS for _ in dss.Loads
        ]
        everywhere = all(alike) and len(alike) == len(self._kw)
        return min(drives) if everywhere and self._drives[min(drives)].quantity == "multiplier" else None

    def _set_loads(self, values: Floats, step: int) -> None:
        kvar = self._kvar.copy() if self._allocated else self._kvar
        for drive, loads in self._allocated:
            if drive.kvar_factor is not None:
                kvar[loads] *= drive.kvar_factor[step]
            if drive.kvar_per_kw is not None:
                kvar[loads] += self._kw[loads] * drive.kvar_per_kw[step]
        self._loads.set("kW", self._kw * values[self._kw_drive])
        self._loads.set("kvar", kvar * values[self._kvar_drive])

    def _refuse_shaped(self, drive: Drive, names: list[str]) -> None:
        if drive.quantity == "kvar" and (shaped := [name for name in names if name in self._shaped]):
            raise InputError(
                f"a kvar profile cannot drive {some(shaped)}, whose LoadShape would scale it. Add a kw or "
                'multiplier profile there, or set feeder.loadshapes = "none".'
            )

    def _generators(self, drive: Drive, names: list[str]) -> _Set:
        dss, api, rows = self._dss, self._dss.Generators, []
        self._refuse_shaped(drive, names)
        for name in names:
            kw, kvar = (float(read(dss, name, key)) for key in ("kw", "kvar"))
            if drive.quantity == "kw":  # GenMult does not scale a recorded power
                write(dss, name, "status", "fixed")
                kw, kvar = 1.0, kvar / kw if kw else 0.0
            elif drive.quantity == "kvar":
                fixed = read(dss, name, "status").lower() == "fixed"
                kvar = 1.0 if fixed else 1 / (dss.Solution.GenMult() or 1)
            write(dss, name, "kva", kva := float(read(dss, name, "kva")))  # or it would follow the kW
            if drive.quantity != "kvar" and kw * drive.values.max() > kva:
                self.notices.append(f"The profile of {name} passes its {kva:g} kVA, where a dispatch stops.")
            api.Name(name.partition(".")[2])
            rows.append((api.Idx(), kw, kvar))
        _expect(self.dg_kw, drive, sum(kw for _, kw, _ in rows))

        def set_all(value: float) -> None:
            for index, kw, kvar in rows:
                api.Idx(index)
                if drive.quantity != "kvar":
                    api.kW(kw * value)
                api.kvar(kvar * value)

        if drive.quantity == "kw":
            set_all(float(np.abs(drive.values).max()))
        return set_all

    def _panels(self, drive: Drive, names: list[str]) -> _Set:
        dss, panels = self._dss, Inverters(self._dss, names)
        pmpp_kw = panels.get("Pmpp")
        factors = np.full(len(names), 1.0 if drive.quantity == "kvar" else self._sun_factor)
        if drive.quantity == "kw":
            factors /= np.maximum(pmpp_kw, 1e-9)
            for key in ("%CutIn", "%CutOut"):  # recorded output shows the real cut-in already
                panels.set(key, np.zeros(len(names)))
        _expect(self.dg_kw, drive, pmpp_kw @ factors)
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
        if drive.quantity == "kvar":
            return lambda value: panels.set_kvar(value * factors)
        return lambda value: panels.set_irradiance(max(value, 0) * factors)

    def _sources(self, drive: Drive, names: list[str]) -> _Set:
        api = self._dss.Vsources
        factors = {n: 1.0 if drive.quantity == "pu" else float(read(self._dss, n, "pu")) for n in names}

        def set_all(value: float) -> None:
            for name, factor in factors.items():
                api.Name(name.partition(".")[2])
                if api.PU() != value * factor:
                    write(self._dss, name, "pu", value * factor)

        return set_all


class Nominal(NamedTuple):
    """An element as its feeder leaves it."""

    multiplier: float
    per_multiplier: dict[str, float]  # what a multiplier of 1 comes to, in each quantity that can drive it


def nominal_values(dss: Engine, elements: Sequence[str]) -> list[Nominal]:
    """Before `Setters` has prepared them."""
    loads = [name for name in elements if name.startswith("load.")]
    kvar = Batch(dss, loads).get("kvar")
    scaling = dict(zip(loads, _scaling(dss, loads).tolist(), strict=True)) if loads else {}
    if loads and dss.Solution.Year():  # finding the growth has changed them
        Batch(dss, loads).set("kvar", kvar)

    def of(name: str) -> Nominal:
        def number(key: str) -> float:
            return float(read(dss, name, key))

        kind, _, bare = name.partition(".")
        if kind == "pvsystem":
            return Nominal(
                number("irradiance"), {"multiplier": 1, "kw": number("pmpp"), "kvar": number("kvar")}
            )
        if kind == "vsource":
            return Nominal(1, {"multiplier": 1, "pu": number("pu")})
        if kind == "regcontrol":
            return Nominal(1, {"tap": np.nan})  # which leaves it where it is
        if kind == "capacitor":
            dss.Capacitors.Name(bare)
            return Nominal(1, {"state": 0 if dss.CktElement.IsOpen(1, 0) else sum(dss.Capacitors.States())})
        fixed = read(dss, name, "status").lower() == "fixed"
        factor = scaling.get(name, 1.0 if fixed else dss.Solution.GenMult())
        return Nominal(1, {"multiplier": 1, "kw": factor * number("kw"), "kvar": factor * number("kvar")})

    return [of(name) for name in elements]


def _of_kind(drive: Drive, kind: str) -> list[str]:
    return [name for name in drive.elements if name.startswith(f"{kind}.")]


def _expect(total_kw: Floats, drive: Drive, kw_per_unit: float) -> None:
    if drive.quantity != "kvar" and kw_per_unit:
        total_kw += kw_per_unit * (drive.values if drive.forecast is None else drive.forecast)


def _scaling(dss: Engine, loads: list[str]) -> Floats:
    """What OpenDSS multiplies each load's kW and kvar by, shapes aside: LoadMult and growth."""
    solution = dss.Solution
    passed_over = ("fixed",) if solution.Mode() == YEARLY else ("fixed", "exempt")
    multiplier = solution.LoadMult() or 1.0
    factors = np.array(
        [1.0 if read(dss, name, "status").lower() in passed_over else multiplier for name in loads]
    )
    if year := solution.Year():
        # No property shows the growth, but each load's admittance does.
        Batch(dss, loads).set("kvar", np.ones(len(loads)))
        solution.Year(0)
        ungrown = _admittances(dss, loads)
        solution.Year(year)
        factors *= np.divide(_admittances(dss, loads), ungrown, out=np.ones(len(loads)), where=ungrown > 0)
    return factors


def _admittances(dss: Engine, loads: list[str]) -> Floats:
    dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)
    found = []
    for name in loads:
        dss.Circuit.SetActiveElement(name)
        found.append(np.hypot(*dss.CktElement.YPrim()[:2]))
    return np.array(found)
