"""Choose where a controller's trials run, so that they leave no trace where the step counts."""

from collections.abc import Callable

from ...errors import warn
from ...grid.scope import ControlScope
from ..actuate.driver import Driver
from ..api.engine import Engine
from ..extract.own_controls import OwnControls, own_controls
from .live_circuit import LiveCircuit, Step, Trials
from .twin import Twin

_NO_TWIN = (
    "The circuit cannot be copied faithfully for trials, so the schedule does not foresee how the feeder's "
    "own controls will answer it. They still act, and each step shows what they made of it."
)


class Engines:
    """The engine in which steps count, and a twin if its feeder has anything that a trial could disturb.

    `twin_for` gives the twin, adopted by a circuit that has just been read, or None if there can be none.
    Without it, trials run in the engine itself, whatever they set off. `tries` is whether there are any.
    """

    def __init__(
        self,
        dss: Engine,
        tries: bool,
        twin_for: Callable[[ControlScope, OwnControls], Twin | None] | None = None,
        driver: Driver | None = None,
    ) -> None:
        self.dss, self.twin_for, self.driver, self._tries = dss, twin_for, driver, tries
        self.step = Step()
        self._warned = False

    def take_over(self, scope: ControlScope) -> LiveCircuit:
        own = own_controls(self.dss, scope)
        return LiveCircuit(self.dss, scope, own, self._trials(scope, own), self.step)

    def _trials(self, scope: ControlScope, own: OwnControls) -> Trials | Twin:
        if self.twin_for is None:
            return Trials.IN_PLACE
        if not self._tries:
            return Trials.NONE
        if not own.any:
            return Trials.WITHOUT_CONTROLS if self.step.metered else Trials.IN_PLACE
        if twin := self.twin_for(scope, own):
            return twin
        if not self._warned:
            self._warned = True
            warn(_NO_TWIN)
        return Trials.WITHOUT_CONTROLS

    def begin_step(self, number: int, circuit: LiveCircuit) -> None:
        """The controller sets the conditions where its trials run; with a twin, this sets the study's own."""
        self.step.number = number
        if self.driver and self.driver.twin:
            circuit.begin_step()
            self.driver.set_conditions(number, forecast=False)

    def end_step(self) -> None:
        if self.driver and not self.step.cleaned_up:
            self.driver.end_step()
        self.step.status, self.step.cleaned_up = None, False
