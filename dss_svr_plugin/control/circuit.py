"""The live circuit with everything that is built from it, kept up to date as it changes."""

from collections.abc import Callable

import numpy as np

from ..errors import Unrepresentable
from ..grid.arrays import Array
from ..grid.freedom import Freedom, resolve
from ..grid.notices import notices, require_voltage_bases
from ..grid.reduction import build_network
from ..grid.sensitivity import Sensitivity
from ..grid.state import OperatingPoint
from ..grid.topology import analyse
from ..opendss.engine import Engine
from ..opendss.extract import read_feeder
from ..opendss.plant import Plant
from ..opendss.switchgear import winding_taps
from ..settings import Rules
from .advisor import Advisor
from .logbook import names_of
from .sizes import Sizes
from .stage import Goal
from .wear import Wear

_DRIFT_PU = {"always": 0.003, "when_needed": 0.015}  # how far voltages move before sensitivities are renewed


class Circuit:
    """`goal` is None under the methods that do not optimise; `advisor` also where there is no OPF."""

    plant: Plant
    goal: Goal | None
    advisor: Advisor | None

    def __init__(
        self, dss: Engine, rules: Rules, wear: Wear, warn: Callable[[str], None], with_opf: bool
    ) -> None:
        self._dss, self._rules, self._wear, self._warn, self._with_opf = dss, rules, wear, warn, with_opf
        self._sizes = Sizes()
        self._read(None)

    def refresh(self, rebuild: bool = False) -> None:
        """Read the circuit again, and rebuild whatever a change to it has outdated."""
        old, last = self.plant, self.plant.latest
        recompiled = old.handover.recompiled()
        old.handover.give_back()
        self._read(None if rebuild else old.freedom)
        if recompiled and last and self.plant.feeder.regulators == old.feeder.regulators:
            # Compiling puts the model's taps back, but the real ones have not moved.
            freedom = self.plant.freedom
            self.plant.place_taps(freedom.spread(last.taps[freedom.leaders], self.plant.present_taps()))

    def outgrown_by(self, point: OperatingPoint) -> bool:
        """Whether these loads need the models rebuilt at another scale."""
        return self.goal is not None and self._sizes.revise(self.plant.feeder, point, not self._wear.started)

    def _read(self, known: Freedom | None) -> None:
        feeder = self._sizes.applied_to(read_feeder(self._dss))
        taps_pu = winding_taps(self._dss, feeder)
        taps = feeder.positions(taps_pu)
        for k in np.flatnonzero(np.abs(feeder.winding_taps(taps) - taps_pu) > 1e-6):
            name = feeder.regulators[k].name
            self._warn(f"Regulator {name} is not on a tap position, and is moved to the nearest, {taps[k]}.")
        same = known if known and feeder.same_circuit(known.topology.feeder) else None
        topology = same.topology if same else analyse(feeder)
        require_voltage_bases(topology)
        freedom = resolve(topology, taps, self._rules, strict=not self._wear.started)
        if same and np.array_equal(freedom.lowest, same.lowest):
            freedom = same
        else:
            self._build(freedom)
        self.plant = Plant(self._dss, freedom)
        self.plant.place_taps(taps)

    def _build(self, freedom: Freedom) -> None:
        control, goal, advisor = self._rules.control, None, None
        for notice in notices(freedom, control.optimises):
            self._warn(notice)
        if control.optimises:
            sensitivity = Sensitivity(freedom, control.objective, _DRIFT_PU[control.resolve])
            goal = Goal(freedom, sensitivity, control.objective, self._wear.dearest_kw(freedom))
        if control.optimises and self._with_opf:
            try:
                advisor = Advisor(build_network(freedom), control, self._warn)
            except Unrepresentable as what:
                self._warn(what.notice)
        self.names, self.goal, self.advisor = names_of(freedom), goal, advisor

    def checkpoint(self) -> dict[str, Array]:
        return {
            name: value
            for part in (self._sizes, *self._remembering())
            for name, value in part.checkpoint().items()
        }

    def restore(self, saved: dict[str, Array]) -> None:
        self.plant.restore_contacts(saved)
        if self._sizes.restore(saved) or self.plant.switched_since_read():
            self.refresh(rebuild=True)
        for part in self._remembering():
            part.restore(saved)

    def _remembering(self) -> list[Plant | Advisor | Sensitivity]:
        return [
            part for part in (self.plant, self.advisor, self.goal.sensitivity if self.goal else None) if part
        ]
