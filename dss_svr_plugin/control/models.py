"""The live circuit and the models that are built from it, kept up to date as it changes."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..activity import announce
from ..errors import Unrepresentable, some
from ..grid.arrays import Floats, Ints
from ..grid.notices import notices
from ..grid.reduced.reduction import build_network
from ..grid.rules import held_capacitors, resolve
from ..grid.scope import ControlScope
from ..grid.sensitivity import Sensitivity
from ..grid.state import OperatingPoint
from ..grid.topology import analyse
from ..opendss.api.engine import names_of as names_of_class
from ..opendss.api.switchgear import winding_taps
from ..opendss.extract.diagnosis import require_finite_powers, require_finite_shapes, require_supply
from ..opendss.extract.feeder import read_feeder
from ..opendss.stepping.engines import Engines
from ..opendss.stepping.live_circuit import LiveCircuit
from ..settings import Rules
from .checkpoint import Owner, Parts
from .journal import Journal
from .load_scales import LoadScales
from .logbook import names_of
from .repair.merit import Merit
from .wear import Wear

if TYPE_CHECKING:
    from .opf_session import OpfSession

_DRIFT_PU = {"always": 0.003, "when_needed": 0.015}  # how far voltages move before sensitivities are renewed


class Models:
    """`merit` is None under the methods that do not optimise; `opf` also where there is no OPF."""

    circuit: LiveCircuit
    merit: Merit | None
    opf: "OpfSession | None"

    def __init__(
        self, engines: Engines, rules: Rules, wear: Wear, warn: Callable[[str], None], with_opf: bool
    ) -> None:
        self._engines, self._dss = engines, engines.dss
        self._rules, self._wear, self._warn, self._with_opf = rules, wear, warn, with_opf
        self._scales, self._journal = LoadScales(), Journal()
        self._rebuilt = False  # within this step
        self._read(None)

    def refresh(self, rebuild: bool = False) -> None:
        """Read the circuit again, and rebuild whatever a change to it has outdated."""
        old, last = self.circuit, self.circuit.latest
        recompiled, self._rebuilt = old.give_back(), True
        self._read(None if rebuild else old.scope)
        if recompiled and last and self.circuit.feeder.regulators == old.feeder.regulators:
            # Compiling puts the model's taps back, but the real ones have not moved.
            scope = self.circuit.scope
            self.circuit.place_taps(scope.spread(last.taps[scope.leaders], self.circuit.present_taps()))

    def observe(self, step: int, taps: Floats | Ints | None = None) -> OperatingPoint:
        """Begin a step: solve under its conditions, at these taps or else at the present ones."""
        circuit, driver = self.circuit, self._engines.driver
        circuit.begin_step()
        if driver:
            driver.apply(step, forecast=False)
        return circuit.observe(
            circuit.scope.nearest_allowed(circuit.present_taps() if taps is None else taps)
        )

    def commit(self, point: OperatingPoint) -> OperatingPoint:
        """End the step at the set-points of `point`. If protection then operates, the models are rebuilt."""
        if not (point.converged or self._wear.started):
            require_finite_shapes(self._dss)
        if self._keeps_journal:
            circuit = self.circuit
            self._journal.add(
                circuit.setpoints_of(point), circuit.scope, self._rebuilt, circuit.carries_capacitors
            )
        return self._after_protection(self.circuit.commit(point))

    def warn_if_switched(self, step: int) -> bool:
        """Whether contacts have moved since the circuit was read."""
        if switched := self.circuit.switched_since_read():
            self._warn(f"At step {step}, protection or a switch control has operated on {some(switched)}.")
        return bool(switched)

    def _after_protection(self, applied: OperatingPoint) -> OperatingPoint:
        if self.warn_if_switched(self._engines.step.number):
            self.refresh(rebuild=True)
            applied = self.circuit.read_again(applied)
        self._rebuilt = False
        return applied

    def outgrown_by(self, point: OperatingPoint) -> bool:
        """Whether these loads need the models rebuilt at another scale."""
        return self.merit is not None and self._scales.revise(
            self.circuit.feeder, point, not self._wear.started
        )

    def _read(self, known: ControlScope | None) -> None:
        named = names_of_class(self._dss, "Capacitor") if self._dss.Basic.NumCircuits() else []
        capacitors = [name.partition(".")[2] for name in named]
        feeder = self._scales.applied_to(read_feeder(self._dss, held_capacitors(self._rules, capacitors)))
        if not self._wear.started:
            require_finite_powers(self._dss, feeder)
        taps_pu = winding_taps(self._dss, feeder)
        taps = feeder.positions(taps_pu)
        for k in np.flatnonzero(np.abs(feeder.winding_taps(taps) - taps_pu) > 1e-6):
            name = feeder.regulators[k].name
            self._warn(f"Regulator {name} is not on a tap position, and is moved to the nearest, {taps[k]}.")
        same = known if known and feeder.same_circuit(known.topology.feeder) else None
        topology = same.topology if same else analyse(feeder)
        require_supply(self._dss, topology, at_start=not self._wear.started)
        scope = resolve(topology, taps, self._rules, strict=not self._wear.started)
        if same and np.array_equal(scope.lowest, same.lowest):
            scope = same
        else:
            self._build(scope)
        self.circuit = self._engines.take_over(scope)
        self.circuit.place_taps(taps)
        if self.merit and self.merit.trial_error_pu != self.circuit.trial_error_pu:
            self.merit = replace(self.merit, trial_error_pu=self.circuit.trial_error_pu)

    def _build(self, scope: ControlScope) -> None:
        control, merit, opf = self._rules.control, None, None
        for notice in notices(scope, control.optimises):
            self._warn(notice)
        if control.optimises:
            merit = Merit(scope, Sensitivity(scope, _DRIFT_PU[control.resolve]), self._wear.dearest_kw(scope))
        if control.optimises and self._with_opf:
            from .opf_session import OpfSession  # the solvers are slow to import

            try:
                opf = OpfSession(build_network(scope), control, self._warn)
            except Unrepresentable as what:
                self._warn(what.notice)
        self.names, self.merit, self.opf = names_of(scope), merit, opf

    def owners(self) -> dict[str, Owner | None]:
        """Those that remember something, each under its name in the checkpoint."""
        return {
            "scales": self._scales,
            "circuit": self.circuit,
            "journal": self._journal if self._keeps_journal else None,
            "opf": self.opf,
            "sensitivity": self.merit.sensitivity if self.merit else None,
        }

    def prepare_restore(self, parts: Parts) -> None:
        """Rebuild the models as they were at the checkpoint, and the state that no property shows."""
        self._scales.restore(parts["scales"])
        if self._scales.outdated:
            self.refresh(rebuild=True)
        if self._keeps_journal and self.circuit.latest is None:
            self._replay(parts)
        self.circuit.restore_contacts(parts["circuit"])
        if self.circuit.switched_since_read():
            self.refresh(rebuild=True)
        self._rebuilt = False

    @property
    def _keeps_journal(self) -> bool:
        in_study = self._engines.driver is not None
        return in_study and self.merit is not None and self.circuit.twin is not None

    def _replay(self, parts: Parts) -> None:
        """Take the finished steps again at their set-points. Only the trials are left out."""
        engines, steps = self._engines, self._engines.step.number
        self._journal = journal = Journal.of(parts, steps, self.circuit.scope)
        first = steps - len(journal.rebuilt())  # a part of a run does not begin at 0
        for step, rebuilt in enumerate(journal.rebuilt(), first):
            announce(f"replaying step {step + 1:,} of {steps:,}")
            engines.begin_step(step, self.circuit)
            self.observe(step)
            if rebuilt:
                self.refresh(rebuild=True)
                self.observe(step)
            self.circuit.carries_capacitors = journal.carried(step - first)
            self._after_protection(self.circuit.take(journal.setpoints(step - first, self.circuit.scope)))
            engines.end_step()
