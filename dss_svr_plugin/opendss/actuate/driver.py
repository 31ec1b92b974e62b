"""Put the circuit under each step's conditions: the profiles, and the feeder's own LoadShapes.

A daily shape that replaces another is the one followed, unless the feeder sets yearly mode. Event mode moves
OpenDSS's clock with each action, so it is set right at every step. CapControls start from their initial
state, as in OpenDSS's own time modes.
"""

from collections.abc import Collection, Sequence
from datetime import timedelta

import numpy as np
import pandas as pd

from ...errors import InputError, some
from ...grid.arrays import Floats
from ...grid.regulator import Regulator
from ...profiles import Profiles
from ..api.engine import AS_ADMITTANCES, Engine, names_of, read, write
from ..api.solving import CONTROLS_OFF, STATIC, TIME, YEARLY, set_clock
from ..api.switchgear import Contacts, close_steps
from ..extract.own_controls import DISPATCHERS, PROTECTION, signalled
from .setters import Setters
from .shapes import fit_to_days, has_own_yearly

_FLAT_SHAPE = "dss_svr_flat"
_SHAPED = ("Load", "PVSystem", "Generator", "Storage", "Vsource", "Isource")
_WAKING = ("CapControl", "InvControl", "ExpControl", *DISPATCHERS, *PROTECTION)
_LEAP_DAY, _COMMON_YEAR_HOURS = 60, 8760
_CONTROL_MODES = {"static": STATIC, "time": TIME}


def drivable(dss: Engine) -> list[str]:
    """The elements that a profile can apply to."""
    kinds = ("Load", "PVSystem", "Generator", "Vsource", "RegControl", "Capacitor")
    return [name for kind in kinds for name in names_of(dss, kind)]


class Driver:
    """The study's `Timeline`. Making one prepares the circuit, so it comes before the circuit is read.

    `replayed` are the capacitors that follow their state profiles. `scaled` is as for `Setters`.
    """

    def __init__(
        self,
        dss: Engine,
        profiles: Profiles,
        loadshapes: str,
        needs_controls: bool,
        *,
        control_mode: str = "auto",
        replayed: Collection[str] = (),
        scaled: tuple[float, float] = (1.0, 1.0),
    ) -> None:
        self._dss, clock = dss, profiles.clock
        wall = clock.times.tz_localize(None)
        self.days = np.maximum.accumulate(
            (wall.normalize() - wall[0].normalize()).days.to_numpy(dtype=np.int64)
        )
        self.price_per_kwh = profiles.price_per_kwh
        self.has_forecast = any(drive.forecast is not None for drive in profiles.drives)
        self.notices: list[str] = []
        self.twin: Driver | None = None  # that of the engine in which trials run, if it is another
        self._advances = not clock.snapshot
        # OpenDSS stamps a LoadShape's points, and its own time steps, with the interval's end.
        ends = wall + clock.step - pd.Timestamp(wall[0].year, 1, 1)
        self._seconds = (ends / timedelta(seconds=1)).to_numpy()
        self._taps = [drive for drive in profiles.drives if drive.quantity == "tap"]
        self._states = [
            (name.partition(".")[2], drive)
            for drive in profiles.drives
            for name in drive.elements
            if drive.quantity == "state" and name in replayed
        ]
        drives = [drive for drive in profiles.drives if drive.quantity not in ("tap", "state")]
        driven = {n for d in drives if d.quantity != "kvar" and not d.keeps_shapes for n in d.elements}
        self.shaped: list[str] = []
        mode = (
            "snapshot" if clock.snapshot or loadshapes == "none" else self._follow_shapes(driven, loadshapes)
        )

        if (
            mode == "yearly"
            and (wall.is_leap_year & (wall.day_of_year >= _LEAP_DAY)).any()
            and _has_common_year(dss)
        ):
            self.notices.append(
                "A yearly LoadShape of 365 days has no leap day, so from 29 February it runs a day early, "
                "as in OpenDSS. Set time.start in a common year, or give the shape as a profile."
            )

        self.control_mode = _CONTROL_MODES.get(control_mode, int(dss.Solution.ControlMode()))
        if self.control_mode == CONTROLS_OFF:
            self.control_mode = STATIC if needs_controls else CONTROLS_OFF
            self._note_controls_off(needs_controls)
        contacts = Contacts(dss)
        were_open = contacts.are_open()
        dss(f"set mode={mode} number=1 stepsize={clock.step.total_seconds()}s")
        if reset := contacts.changed_from(were_open):
            self.notices.append(
                "Kept as the feeder leaves it, although the Set Mode of a plain OpenDSS loop would put it "
                f"back to its Normal state: {some(reset)}. Give its control the same Normal and State."
            )
        contacts.set_open(were_open)
        dss.Solution.ControlMode(self.control_mode)
        set_clock(dss, self._seconds[0])  # or reading the circuit at hour 0 would stop inverters
        self._setters = Setters(dss, drives, len(wall), set(self.shaped), scaled)
        self.notices += self._setters.notices
        self._as_admittances = dss.Solution.LoadModel() == AS_ADMITTANCES
        if self._as_admittances and self.shaped:
            self.notices.append(
                "Under LoadModel=Admittance the LoadShapes are followed at every step. A plain OpenDSS loop "
                "follows them only when a tap or a switch moves, so its results will differ."
            )

    def apply(self, step: int, forecast: bool) -> None:
        """In the engine in which trials run."""
        (self.twin or self).set_conditions(step, forecast)

    def set_conditions(self, step: int, forecast: bool) -> None:
        dss = self._dss
        set_clock(dss, self._seconds.item(step))
        if self.control_mode > STATIC:
            # With delays, the first step would show the taps that the feeder's file happens to start from.
            dss.Solution.ControlMode(self.control_mode if step else STATIC)
        self._setters.apply(step, forecast)
        if self._as_admittances:  # the loads are then in the matrix alone
            dss.YMatrix.SystemYChanged(True)
        for capacitor, drive in self._states:
            close_steps(dss, capacitor, drive.values[step])

    def end_step(self) -> None:
        """Let storage charge or discharge over the interval, and the controls' averages take a sample."""
        if self._advances:
            self._dss.Solution.Cleanup()

    def extremes(self, steps: list[int]) -> list[int]:
        if len(steps) <= 2:
            return steps
        load_kw = self._setters.load_kw[steps]
        net_kw = load_kw - self._setters.dg_kw[steps]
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

    def _note_controls_off(self, woken: bool) -> None:
        if not (controls := [name for kind in _WAKING for name in names_of(self._dss, kind)]):
            return
        self.notices.append(
            "The feeder's ControlMode is off. So that a schedule and its baseline are alike, both run in "
            f"static mode, and these act too unless feeder.commands disables them: {some(controls)}."
            if woken
            else "The feeder's ControlMode is off, so these do not act here, although they do under the "
            f'other methods. Set feeder.control_mode = "static" to let them: {some(controls)}.'
        )

    def _follow_shapes(self, driven: set[str], which: str) -> str:
        """Find what follows a shape of its own, take the shapes off what a profile drives, and name the mode.

        The daily and yearly modes differ in more than shapes: in exempt loads, and in the load level.
        """
        dss, key = self._dss, "daily" if which == "daily" else "yearly"
        shaped, overridden, unused = list(signalled(dss)), [], []
        yearly = in_yearly_mode = key == "yearly" and dss.Solution.Mode() == YEARLY
        followed: dict[str, None] = {}
        lacking_yearly = []
        for name in (name for kind in _SHAPED for name in names_of(dss, kind)):
            for prefix in ("", "t") if name.startswith("pvsystem.") else ("",):
                shape, daily = (read(dss, name, prefix + each) for each in (key, "daily"))
                own = shape and (shape == daily or prefix or in_yearly_mode or has_own_yearly(dss, name))
                if shape != daily and not own:
                    lacking_yearly.append((name, prefix + key, (shape := daily) or "none"))
                if shape and not prefix and name in driven:
                    overridden.append(name)
                elif shape or name.startswith("storage."):
                    shaped.append(name)
                    yearly |= shape != daily
                    followed |= {shape: None} if shape and not prefix else {}
                elif not prefix and name not in driven and read(dss, name, "duty"):
                    unused.append(name)
        first_hour = (self._seconds[0] - 1e-3) / 3600  # an interval that ends at midnight is the day's last
        self.notices += fit_to_days(dss, followed, first_hour, self._seconds.max() / 3600)
        if unused:
            self.notices.append(f"Its duty shape is not followed; give it as a profile: {some(unused)}.")
        if shaped and key == "yearly":
            curves = (("StorageController", "yearly"), ("Load", "cvrcurve"))  # read in that mode alone
            yearly = yearly or any(read(dss, n, curve) for kind, curve in curves for n in names_of(dss, kind))
        mode = "yearly" if yearly else "daily"
        for edit in lacking_yearly if yearly else ():  # an edit may also change what a dispatcher has set
            write(dss, *edit)
        if shaped and overridden:
            dss(f"new loadshape.{_FLAT_SHAPE} npts=1 interval=1 mult=[1]")
            for name in overridden:
                write(dss, name, mode, _FLAT_SHAPE)
        self.shaped = list(dict.fromkeys(shaped))
        return mode if shaped else "snapshot"


def _has_common_year(dss: Engine) -> bool:
    """Whether any LoadShape spans 365 days."""
    return any(round(shape.Npts() * shape.HrInterval()) == _COMMON_YEAR_HOURS for shape in dss.LoadShape)
