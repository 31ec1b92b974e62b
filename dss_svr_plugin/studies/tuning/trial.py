"""Run the span or the stress cases in OpenDSS under the feeder's controls, and measure slopes about that."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...activity import announce
from ...grid.arrays import Array, Floats, Ints
from ...opendss.api.solving import TIME, solve_without_controls
from ...opendss.api.switchgear import set_steps_closed, set_winding_taps, steps_closed
from ...opendss.extract.controllers import Controllers, read_controllers
from ...opendss.measure.readback import Readback
from ...record import Status, StepRecord
from ...results.files import encode_arrays, publish, read_arrays
from ...scenario import Scenario
from ..study import Study, open_study
from .periods import clusters
from .readings import FlowReader, ReadingColumns
from .stress import StressCases

# The columns of `Log.figures`, named as in the `steps` table.
FIGURES = (
    "import_kw",
    "import_kvar",
    "load_kw",
    "losses_kw",
    "objective_kw",
    "v_min_pu",
    "v_max_pu",
    "violations",
)
HELD = (Status.OK, Status.NO_MODEL, Status.SOLVER_FAILED)  # the statuses of a step within the limits
_MOST_PUSHES = 12  # towards the edge of a band, which is at most about eight taps wide
_UNSOLVED_PU = 0.5  # the excess that a stress case with no power flow counts as
_BY_STEP = ("figures", "held", "taps", "steps_closed", "readings")
_CHECKPOINT_STEPS = 16
_FEWEST_SAMPLES = 4
_SLOPE_SAMPLES = 32  # steps at which slopes are measured; every other step takes those of the most alike
_STRESS_SLOPE_SAMPLES = 8
_SOLVES_FOR_SLOPES = 400  # at most, on a feeder with many controls


@dataclass(frozen=True, eq=False)
class Log:
    """What a run did, by step."""

    figures: Floats
    held: Ints  # 1 where the flow converged, the controls settled and the limits held
    taps: Ints  # of every regulator
    steps_closed: Ints  # of every capacitor

    def figure(self, name: str) -> Floats:
        return self.figures[:, FIGURES.index(name)]


@dataclass(frozen=True, eq=False)
class Trial(Log):
    """A control is a regulator's tap position or a capacitor's closed steps, regulators first."""

    readings: Floats  # as `readings.py` lays them out
    sample: Ints  # whose slopes the step takes
    slopes: Array  # (samples, controls, readings)
    timed: Ints  # one number: 1 where the controls wait out their delays
    phasors: Ints | int = 0  # one number: how many of unbalance a reading has

    def columns(self, controllers: Controllers) -> ReadingColumns:
        return ReadingColumns.of(controllers, self.readings.shape[1], int(self.phasors))


def positions(controllers: Controllers, log: Log) -> Ints:
    """(steps, controls)."""
    return np.hstack([log.taps, log.steps_closed])[:, _places(controllers, log.taps.shape[1])]


def _places(controllers: Controllers, regulators: int) -> list[int]:
    """Of the controls, among all of the feeder's regulators and then all of its capacitors."""
    return [r.index for r in controllers.regulators] + [regulators + c.index for c in controllers.capacitors]


def run_trial(
    scenario: Scenario,
    scaled: tuple[float, float],
    unfixable: Collection[str],
    unfinished: Path,
    unbalance: bool = True,
) -> Trial:
    """`scaled` are factors on the load and the sun. Slopes are measured only where both are 1.

    Ctrl-C leaves the finished steps in the file `unfinished`, from which the next call goes on.
    """
    with open_study(scenario, scaled=scaled) as study:
        circuit = study.controller.circuit
        controllers = read_controllers(circuit.dss, circuit.scope)
        reader = FlowReader(circuit.scope, controllers, unfixable, unbalance)
        columns = _run_steps(study, reader, unfinished)
        return _with_slopes(study, controllers, reader, columns, _SLOPE_SAMPLES * (scaled == (1, 1)))


def run_stress_trial(scenario: Scenario, cases: StressCases, unfixable: Collection[str]) -> Trial:
    """A step for each case. The scenario's regulators must move one tap at a time."""
    with open_study(scenario, profiles=cases.profiles) as study:
        circuit = study.controller.circuit
        controllers = read_controllers(circuit.dss, circuit.scope)
        reader = FlowReader(circuit.scope, controllers, unfixable, unbalance=True)
        rows = [
            _row(study, reader, _at_edge(study, controllers, case, edge))
            for case, edge in enumerate(cases.edge.tolist())
        ]
        columns = [np.array(column) for column in zip(*rows, strict=True)]
        unsolved = ~np.isfinite(columns[-1]).all(axis=1)
        trial = _with_slopes(study, controllers, reader, columns, _STRESS_SLOPE_SAMPLES)
    trial.readings[unsolved, trial.columns(controllers).groups] = _UNSOLVED_PU
    return trial


def _at_edge(study: Study, controllers: Controllers, case: int, edge: int) -> StepRecord:
    """Push the taps a position towards one edge of their bands, until the controls push them all back."""
    announce(f"running stress case {case + 1}")
    circuit, before = study.controller.circuit, np.zeros(0, dtype=np.int64)
    closed = steps_closed(circuit.dss, circuit.feeder)
    for each in controllers.capacitors:
        closed[each.index] = closed[each.index] if each.kind == "time" else each.steps * (edge > 0)
    set_steps_closed(circuit.dss, circuit.feeder, closed)
    for _ in range(_MOST_PUSHES):
        taps = study.controller.circuit.present_taps().copy()
        for unit, k in ((each.unit, each.index) for each in controllers.regulators):
            taps[k] = np.clip(taps[k] + edge, -unit.max_tap, unit.max_tap)
        study.controller.circuit.place_taps(taps)
        record = study.step(case)
        if not (study.point.converged and study.point.settled) or np.array_equal(study.point.taps, before):
            break
        before = study.point.taps
    return record


def _row(study: Study, reader: FlowReader, record: StepRecord) -> tuple[Any, ...]:
    """A cell for each of `_BY_STEP`."""
    figures, held = [getattr(record, name) for name in FIGURES], int(record.status in HELD)
    reading = reader.read(study.controller.circuit, study.point, study.point.plausible)
    return figures, held, record.tap, record.steps_closed, reading.astype(np.float32)


def _with_slopes(
    study: Study, controllers: Controllers, reader: FlowReader, columns: list[Array], samples: int
) -> Trial:
    figures, held, taps, closed, readings = columns
    figures, readings = np.nan_to_num(figures), _without_gaps(readings)
    features = figures[:, [FIGURES.index(name) for name in ("import_kw", "import_kvar", "load_kw")]]
    count = min(samples, max(_FEWEST_SAMPLES, _SOLVES_FOR_SLOPES // (len(controllers) + 1)))
    sampled, sample = clusters(features, count) if count else ([], held[:0])
    meter = _SlopeMeter(study, controllers, reader)
    slopes = _filled(np.array([meter.at(k, taps[k], closed[k]) for k in sampled]))
    timed = np.array(int(study.driver.control_mode >= TIME))
    return Trial(figures, held, taps, closed, readings, sample, slopes, timed, reader.phasors)


def _run_steps(study: Study, reader: FlowReader, unfinished: Path) -> list[Array]:
    """The arrays of `_BY_STEP`."""
    steps, checkpoint = len(study.profiles.clock.times), read_arrays(unfinished) or {}
    columns = [checkpoint.pop(name) for name in _BY_STEP] if checkpoint else []
    if first := int(checkpoint.pop("done", 0)):
        study.resume(checkpoint, first)
    kept = first, checkpoint  # one assignment, which Ctrl-C cannot split
    try:
        for step, record in study.steps(range(first, steps), "running"):
            row = _row(study, reader, record)
            columns = columns or [np.zeros((steps, *cell.shape), cell.dtype) for cell in map(np.asarray, row)]
            for column, cell in zip(columns, row, strict=True):
                column[step] = cell
            if step % _CHECKPOINT_STEPS == 0:
                kept = step + 1, study.controller.checkpoint()
    except KeyboardInterrupt:
        if kept[0]:
            arrays = dict(zip(_BY_STEP, columns, strict=True), done=np.array(kept[0]), **kept[1])
            publish({unfinished: encode_arrays(arrays)})
        raise
    return columns


def _without_gaps(readings: Floats) -> Floats:
    """A step with no power flow takes the readings of the last that had one."""
    known = np.where(np.isfinite(readings).all(axis=1), np.arange(len(readings)), -1)
    first = known[known >= 0][:1].sum()
    return np.asarray(np.nan_to_num(readings[np.maximum(np.maximum.accumulate(known), first)]))


def _filled(slopes: Array) -> Array:
    """A slope that no power flow gave takes the mean of the other samples'."""
    known = np.isfinite(slopes)
    mean = np.nansum(slopes, axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.where(known, slopes, mean).astype(np.float32)


class _SlopeMeter:
    """Moves each control by one position, with all the feeder's controls held."""

    def __init__(self, study: Study, controllers: Controllers, reader: FlowReader) -> None:
        self._study, self._controllers, self._reader = study, controllers, reader
        self._circuit = study.controller.circuit
        self._readback = Readback(self._circuit.dss, self._circuit.scope, False, self._circuit.balance)

    def at(self, step: int, taps: Ints, closed: Ints) -> Floats:
        announce(f"measuring slopes at step {step:,}")
        self._study.driver.set_conditions(step, forecast=False)
        base, slopes = self._reading(taps, closed, moved=False), []
        for place in _places(self._controllers, len(taps)):
            moved = np.append(taps, closed)
            moved[place] += (sign := -1 if moved[place] > 0 else 1)
            slopes.append((self._reading(moved[: len(taps)], moved[len(taps) :], moved=True) - base) * sign)
        return np.array(slopes)

    def _reading(self, taps: Ints, closed: Ints, moved: bool) -> Floats:
        dss, feeder = self._circuit.dss, self._circuit.feeder
        taps_pu = set_winding_taps(dss, feeder, feeder.winding_taps(taps))
        set_steps_closed(dss, feeder, closed)
        outcome = solve_without_controls(dss, self._circuit.balance)
        point = self._readback.point(outcome, taps_pu, closed, np.zeros(0))
        return self._reader.read(self._circuit, point, point.converged, same_buses=moved)
