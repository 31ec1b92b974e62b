"""Have each Storage element give its logged power, so that the replay has its energy too."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...grid.arrays import Floats
from ...opendss.api.bulk import Batch
from ...opendss.api.engine import Engine, names_of, read
from ...opendss.api.syntax import word
from ...results.reader import Results
from .switching import Commands

_MOST_EDITS = 300_000  # some 20 MB of script; LoadShapes for stand-ins take far less
_SAME_POWER = 1e-5  # of the kVA rating: a smaller change is the power flow's own error
_STRAY_ENERGY = 1e-3  # of the capacity


@dataclass(frozen=True, eq=False)
class LoggedBattery:
    output: Floats  # (steps, kW and kvar)
    stored_kwh: Floats  # NaN where the run's clock stood still


def logged_batteries(dss: Engine, results: Results, steps: int) -> dict[str, LoggedBattery] | None:
    """Those in service. None where an earlier release ran steps without logging them."""
    rows = dict(list(results.storage[results.storage["step"] < steps].groupby("element")))
    found = {}
    for name in names_of(dss, "Storage"):
        if name not in rows or len(rows[name]) < steps:
            return None
        stored_kwh = (
            rows[name]["stored_kwh"].to_numpy(float) if len(results.steps) > 1 else np.full(1, np.nan)
        )
        found[name] = LoggedBattery(np.nan_to_num(rows[name][["p_kw", "q_kvar"]].to_numpy(float)), stored_kwh)
    return found


def dispatch_commands(dss: Engine, batteries: Mapping[str, LoggedBattery]) -> Commands | None:
    """An edit at each change of power. None where there would be too many."""
    commands: Commands = defaultdict(list)
    count = 0
    for name, battery in batteries.items():
        kva, kw_rated, idling_pct = (float(read(dss, name, key)) for key in ("kva", "kwrated", "%idlingkw"))
        commands[0].append(f"Edit {word(name)} dispmode=external")  # any other mode overrides a set kW
        held = np.full(2, np.inf)
        for step, power in enumerate(battery.output):
            if np.abs(power - held).max() > _SAME_POWER * kva:
                held, (kw, kvar) = power, power.round(5) + 0.0
                idles = abs(kw + kw_rated * idling_pct / 100) <= _SAME_POWER * kva
                # At exactly zero it would idle, and take its idling losses from the feeder and not its cells.
                kw = _SAME_POWER * kva / 10 if abs(kw) <= _SAME_POWER * kva else kw
                active = "state=idling" if idles else f"kw={kw:.9g}"
                commands[step].append(f"Edit {word(name)} {active} kvar={kvar:.9g}")
                if (count := count + 1) > _MOST_EDITS:
                    return None
    return commands


class Strays:
    """The batteries whose element does not hold the logged energy in a replay."""

    def __init__(self, dss: Engine, batteries: Mapping[str, LoggedBattery]) -> None:
        self._names, self._batch = list(batteries), Batch(dss, list(batteries))
        self._stored_kwh = np.array([battery.stored_kwh for battery in batteries.values()])
        self._slack_kwh = _STRAY_ENERGY * self._batch.get("kWhRated")
        self._strayed = np.zeros(len(batteries), bool)

    def check(self, step: int) -> None:
        """After the step's solve."""
        if self._names:
            self._strayed |= (
                np.abs(self._batch.get("kWhStored") - self._stored_kwh[:, step]) > self._slack_kwh
            )

    @property
    def names(self) -> list[str]:
        return [name for name, strayed in zip(self._names, self._strayed, strict=True) if strayed]
