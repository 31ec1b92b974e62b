"""Say, once, what a schedule leaves undone or costs the customers."""

from collections.abc import Callable

import numpy as np

from ..errors import some
from ..grid.arrays import Array
from ..grid.limit_kinds import Kind
from ..grid.limits import LimitRows, breaks
from ..grid.scope import ControlScope
from ..grid.state import OperatingPoint
from ..grid.unbalance import USUAL_LIMIT_PCT

_NOTABLE_KW = 0.1
_NODE = (
    "node {} within its limits and does no more harm",
    "{} ({:.4f} pu)",
    "Reinforce the feeder there, give the bus a [[limits.zones]] entry, or add it to limits.ignore",
)
# What was not held, how one place is named, and the remedy.
_WORDS = {
    Kind.OVERVOLTAGE: _NODE,
    Kind.UNDERVOLTAGE: _NODE,
    Kind.LOADING: (
        "the loading of {}",
        "{}",
        "Raise the rating, or add the element to limits.ignore_loading",
    ),
    Kind.UNBALANCE: (
        "the unbalance at bus {}, which is kept as low as it can be",
        "{} ({:.2f}%)",
        "Move load between the phases, or raise limits.max_unbalance_pct",
    ),
    Kind.IMPORT: ("the import at {}", "{} ({:,.1f} kW)", "Add storage, or raise limits.max_import_kw"),
    Kind.EXPORT: (
        "the export at {}",
        "{} ({:,.1f} kW imported)",
        "Let [[dg]] curtail, add storage, or raise limits.max_export_kw",
    ),
}


class Cautions:
    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._named: Array = np.zeros(0, dtype=str)  # places that were not held
        self._told: Array = np.zeros(0, dtype=str)  # side effects

    def note_violation(self, step: int, rows: LimitRows, point: OperatingPoint) -> None:
        """Places that join one by one wait until they outnumber those named, so that a year warns seldom."""
        excess_pu, known = rows.excess_pu(point), set(self._named.tolist())
        broken, fresh = np.flatnonzero(breaks(excess_pu)), dict[str, int]()
        for row in broken[np.argsort(-excess_pu[broken])].tolist():
            if (place := str(rows.places[row])) not in known:
                fresh.setdefault(place, row)
        if not fresh or len(fresh) < len(known):
            return
        self._named, values = np.append(self._named, list(fresh)), rows.values(point)
        for words in dict.fromkeys(_WORDS.values()):
            what, name, remedy = words
            own = [name.format(at, values[k]) for at, k in fresh.items() if _WORDS[rows.kind_of(k)] is words]
            if own:
                self._warn(
                    f"At step {step}, no schedule was found that holds {what.format(some(own))}. "
                    f"Such steps are violations. {remedy}."
                )

    def note_side_effects(
        self, step: int, scope: ControlScope, point: OperatingPoint, worst_pct: float
    ) -> None:
        """`worst_pct` is the step's unbalance."""
        limits, feeder = scope.limits, scope.topology.feeder
        if worst_pct > USUAL_LIMIT_PCT and limits.max_unbalance_pct is None and self._is_new("unbalance"):
            bus = limits.three_phase.names[limits.three_phase.pct(point.volts).argmax()]
            self._warn(
                f"At step {step}, the voltage unbalance at bus {bus} is {worst_pct:.2f}%, which overheats "
                "motors. Unless it is told not to, a schedule parts the phases to save energy. Set "
                f"limits.max_unbalance_pct = {USUAL_LIMIT_PCT:g}."
            )
        lost_kw = scope.withheld_kw(point) if len(scope.self_curtailing) else None
        if lost_kw is not None and lost_kw.sum() >= _NOTABLE_KW and self._is_new("cut"):
            names = (feeder.devices[feeder.dg[k]].name for k in scope.self_curtailing[lost_kw > 0])
            self._warn(
                f"At step {step}, volt-watt or volt-var control curtails {lost_kw.sum():,.1f} kW of "
                f"{some(names)}. The dispatch table shows it, and curtailed_kw does not. To spare such a "
                "unit, give its bus a lower v_max in a zone."
            )

    def _is_new(self, side_effect: str) -> bool:
        if new := side_effect not in self._told:
            self._told = np.append(self._told, side_effect)
        return new

    def checkpoint(self) -> dict[str, Array]:
        return {"named": self._named, "told": self._told}

    def restore(self, saved: dict[str, Array]) -> None:
        self._named, self._told = saved["named"], saved.get("told", self._told)
