"""A scenario, opened: its circuit compiled, its profiles read and its controller ready."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from .. import crashes
from ..activity import announce
from ..control.controller import Controller
from ..control.repair.feasibility import Effort
from ..control.threads import one_blas_thread
from ..errors import InputError, some, warn
from ..grid.arrays import Array, Floats
from ..grid.scope import ControlScope
from ..grid.state import OperatingPoint
from ..opendss.actuate.driver import Driver
from ..opendss.api.engine import Engine
from ..opendss.compiling.loading import Loaded, open_feeder
from ..opendss.extract.feeder import capacitor_controls
from ..opendss.extract.own_controls import OwnControls
from ..opendss.stepping.engines import Engines
from ..opendss.stepping.twin import Twin
from ..profiles import Profiles
from ..profiles.timestamps.clock import MAX_STEPS
from ..record import StepRecord
from ..scenario import Scenario
from ..settings import CapacitorRule, Rules, as_globs, matching
from .replay import Comparison, allocated_profiles
from .storage_log import StorageLog

_FIRST_STEP = "study.first_step"  # in a checkpoint
_QUICK_REPLAY_NODE_STEPS = 2e6  # a few seconds
_OVERHEAD_NODES = 300  # a step costs as much as this many nodes, however small the feeder


@dataclass(frozen=True, eq=False)
class Study:
    profiles: Profiles
    driver: Driver
    controller: Controller
    engines: Engines
    twin: "_StudyTwin"
    optimises: bool
    recorded_taps: Floats | None  # (steps, regulators), under the method "fixed"
    files: tuple[Path, ...]  # all that the results depend on
    comparison: Comparison | None  # with the measurements
    storage_log: StorageLog
    _saved: dict[str, Array] = field(default_factory=dict)  # its own share of a checkpoint

    @property
    def price_per_kwh(self) -> Floats | None:
        """Each step's, if there is a tariff."""
        return self.profiles.price_per_kwh

    @property
    def point(self) -> OperatingPoint:
        """The power flow of the last step."""
        point = self.controller.circuit.latest
        assert point is not None
        return point

    def steps(self, numbers: Iterable[int], doing: str = "") -> Iterator[tuple[int, StepRecord]]:
        """The one loop through a study. `doing` names it for whoever shows progress."""
        for k in numbers:
            if doing:
                announce(f"{doing} step {k + 1:,} of {len(self.driver.days):,}")
            yield k, self.step(k)

    def step(self, k: int) -> StepRecord:
        if not self._saved:  # a part of a run does not begin at 0
            self._saved[_FIRST_STEP] = np.array(k)
        recorded = None if self.recorded_taps is None else self.recorded_taps[k]
        with crashes.at_step(k):
            self.engines.begin_step(k, self.controller.circuit)
            record = self.controller.step(k, int(self.driver.days[k]), recorded)
            if self.comparison:
                record = self.comparison.added_to(record, k)
            self.engines.end_step()
            record = self.storage_log.added_to(record, self.controller.circuit)
        prices = self.price_per_kwh
        return record if prices is None else replace(record, price_per_kwh=float(prices[k]))

    def edit(self, command: str) -> None:
        """Run an OpenDSS command between steps, in the study's engine and in its twin."""
        for dss in (self.engines.dss, *self.twin.engines):
            dss(command)

    def checkpoint(self) -> dict[str, Array]:
        """All that the next step depends on."""
        return self.controller.checkpoint() | self._saved

    @property
    def quick_steps(self) -> int:
        """How many steps take a few seconds, where nothing is optimised."""
        return int(_QUICK_REPLAY_NODE_STEPS / (len(self.controller.circuit.feeder.nodes) + _OVERHEAD_NODES))

    def replayed_steps(self, checkpoint: dict[str, Array], steps: int) -> range:
        """Those that `resume` takes again."""
        circuit, seconds = self.controller.circuit, self.profiles.clock.step.total_seconds()
        taken = range(int(checkpoint.get(_FIRST_STEP, 0)), steps)
        if self.optimises:
            again = bool(circuit.own.averaging) or (circuit.own.any and not self.driver.twin)
        else:
            quick = len(taken) <= self.quick_steps
            again = quick or circuit.own.hide_state(circuit.dss, self.driver.control_mode, seconds)
        return taken if again else range(0)

    def resume(self, checkpoint: dict[str, Array], steps: int) -> None:
        """Go on after the first `steps`. Those are solved again where controls hide state.

        So they are where it is quick, as the flows then agree to the last digit.
        A method that optimises replays its journal instead, unless the twin's controls remember trials too.
        """
        self._saved[_FIRST_STEP] = checkpoint.get(_FIRST_STEP, np.array(0))
        deque(self.steps(self.replayed_steps(checkpoint, steps), "replaying"), maxlen=0)
        self.engines.step.number = steps
        self.controller.restore(checkpoint)


class _StudyTwin:
    """Opens the feeder a second time, if the controller turns out to need that."""

    def __init__(
        self, original: Engine, driver: Driver, open_again: Callable[[], tuple[Engine, Driver]]
    ) -> None:
        self._original, self._driver, self._open_again = original, driver, open_again
        self._opened: tuple[Twin, Driver] | None = None

    @property
    def engines(self) -> list[Engine]:
        return [self._opened[0].dss] if self._opened else []

    def __call__(self, _: ControlScope, own: OwnControls) -> Twin | None:
        if self._opened is None:
            dss, driver = self._open_again()
            self._opened = Twin(dss, self._original), driver
        twin, driver = self._opened
        self._driver.twin = driver if twin.adopt(own) else None
        return twin if self._driver.twin else None


@contextmanager
def open_study(
    scenario: Scenario,
    *,
    with_opf: bool = True,
    effort: Effort = Effort.FULL,
    profiles: Profiles | None = None,
    scaled: tuple[float, float] = (1.0, 1.0),
    most_steps: int = MAX_STEPS,
    redrive: Callable[[Profiles, Engine], Profiles] | None = None,
) -> Iterator[Study]:
    """Every fault of the input shows here, before a step is run.

    `profiles` may be those of an earlier study with the same elements. `scaled` is a factor on every load,
    and one on the sun. `redrive` changes the profiles before the circuit is prepared for them.
    """
    control, feeder = scenario.control, scenario.feeder
    with one_blas_thread(), ExitStack() as stack:

        def load() -> Loaded:
            return stack.enter_context(open_feeder(feeder.master, feeder.commands, feeder.what_if))

        loaded = load()
        profiles = profiles or allocated_profiles(scenario, loaded.dss, most_steps)
        if redrive:
            profiles = redrive(profiles, loaded.dss)
        elif scenario.helics and scenario.helics.subscriptions:
            warn("Only `run` joins the federation. Here no element follows helics.subscriptions.")
        replayed, ignored = _recorded_capacitors(scenario, profiles, loaded.dss)
        locks = tuple(CapacitorRule(elements=name, mode="lock") for name in replayed)
        rules: Rules = scenario.rules.model_copy(update={"capacitors": (*scenario.capacitors, *locks)})
        drive = partial(
            Driver,
            profiles=profiles,
            loadshapes=feeder.loadshapes,
            needs_controls=control.method != "fixed"
            or any(rule.mode == "regcontrol" for rule in rules.regulators),
            control_mode=feeder.control_mode,
            replayed=replayed,
            scaled=scaled,
        )
        driver = drive(loaded.dss)
        twin = _StudyTwin(loaded.dss, driver, lambda: (dss := load().dss, drive(dss)))
        engines = Engines(loaded.dss, control.optimises or control.has_margin, twin, driver)
        try:
            controller = Controller(
                engines, rules, profiles.clock.step, driver, with_opf=with_opf, effort=effort
            )
            regulators = controller.circuit.feeder.regulators
            recorded = (
                driver.recorded_taps(regulators, profiles.clock.times) if control.method == "fixed" else None
            )
            comparison = Comparison(loaded.dss, profiles, scenario) if profiles.measured else None
        except InputError as error:
            raise InputError(f"{scenario.source or feeder.master}: {error}") from None
        for notice in driver.notices:
            controller.warn(notice)
        if ignored:
            controller.warn(
                f"Its CapControl or its rule decides, and not its state profile: {some(ignored)}."
            )
        files = (*loaded.files, *scenario.input_files())
        with one_blas_thread():  # again, for any library that the controller has loaded
            yield Study(
                profiles,
                driver,
                controller,
                engines,
                twin,
                control.optimises,
                recorded,
                files,
                comparison,
                StorageLog(loaded.dss),
            )


def _recorded_capacitors(scenario: Scenario, profiles: Profiles, dss: Engine) -> tuple[list[str], list[str]]:
    """Those with a state profile: the ones that follow it, and the ones that something else switches."""
    recorded = [name for drive in profiles.drives if drive.quantity == "state" for name in drive.elements]
    if not recorded:
        return [], []
    control = scenario.control
    mode_of = {
        name: rule.mode
        for rule in scenario.capacitors
        for glob in as_globs(rule.elements)
        for name in matching(f"capacitor.{glob.strip().lower().removeprefix('capacitor.')}", recorded)
    }
    controlled = {f"capacitor.{name}" for name in capacitor_controls(dss).values()}

    def follows(name: str) -> bool:
        if name in mode_of and (control.optimises or mode_of[name] != "schedule"):
            return False
        return control.method == "fixed" or name not in controlled

    return [name for name in recorded if follows(name)], [name for name in recorded if not follows(name)]
