"""Run the whole span in OpenDSS under the feeder's own controls, and measure slopes about that run."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...activity import announce
from ...grid.arrays import Array, Floats, Ints
from ...grid.limit_kinds import VoltageLimit
from ...grid.limits import FeederLimits
from ...grid.scope import ControlScope
from ...grid.state import OperatingPoint
from ...opendss.api.solving import TIME, solve_without_controls
from ...opendss.api.switchgear import set_steps_closed, set_winding_taps
from ...opendss.extract.controllers import Controllers, read_controllers
from ...opendss.measure.readback import Readback
from ...record import Status
from ...results.files import encode_arrays, publish, read_arrays
from ...scenario import Scenario
from ..study import Study, open_study
from .periods import clusters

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
FAR_INSIDE_PU = -1.0  # the excess of a group that has no member
_BY_STEP = ("figures", "held", "taps", "steps_closed", "readings")
_CHECKPOINT_STEPS = 16
_FEWEST_SAMPLES = 4
_SLOPE_SAMPLES = 32  # steps at which slopes are measured; every other step takes those of the most alike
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
    """A reading is the objective, then each group's excess, then what the controllers sense.

    A control is a controller's tap position or its capacitor's closed steps, regulators first.
    """

    readings: Floats
    sample: Ints  # whose slopes the step takes
    slopes: Array  # (samples, controls, readings)
    timed: Ints  # one number: 1 where the controls wait out their delays


def positions(controllers: Controllers, log: Log) -> Ints:
    """(steps, controls)."""
    return np.hstack([log.taps, log.steps_closed])[:, _places(controllers, log.taps.shape[1])]


def _places(controllers: Controllers, regulators: int) -> list[int]:
    """Of the controls, among all of the feeder's regulators and then all of its capacitors."""
    return [r.index for r in controllers.regulators] + [regulators + c.index for c in controllers.capacitors]


def run_trial(
    scenario: Scenario, scaled: tuple[float, float], unfixable: Collection[str], unfinished: Path
) -> Trial:
    """`scaled` are factors on the load and the sun. Slopes are measured only where both are 1.

    The `unfixable` nodes get groups of their own, as they would hide the rest. Ctrl-C leaves the finished
    steps in the file `unfinished`, from which the next call goes on.
    """
    with open_study(scenario, scaled=scaled) as study:
        circuit = study.controller.circuit
        controllers, groups = read_controllers(circuit.dss, circuit.scope), _Groups(circuit.scope, unfixable)
        figures, held, taps, steps_closed, readings = _run_steps(study, controllers, groups, unfinished)
        figures, readings = np.nan_to_num(figures), _without_gaps(readings)
        features = figures[:, [FIGURES.index(name) for name in ("import_kw", "import_kvar", "load_kw")]]
        count = min(_SLOPE_SAMPLES, max(_FEWEST_SAMPLES, _SOLVES_FOR_SLOPES // (len(controllers) + 1)))
        sampled, sample = clusters(features, count) if scaled == (1, 1) else ([], held[:0])
        meter = _SlopeMeter(study, controllers, groups)
        slopes = _filled(np.array([meter.at(k, taps[k], steps_closed[k]) for k in sampled]))
        timed = np.array(int(study.driver.control_mode >= TIME))
    return Trial(figures, held, taps, steps_closed, readings, sample, slopes, timed)


def _run_steps(study: Study, controllers: Controllers, groups: "_Groups", unfinished: Path) -> list[Array]:
    """The arrays of `_BY_STEP`."""
    steps, checkpoint = len(study.profiles.clock.times), read_arrays(unfinished) or {}
    columns = [checkpoint.pop(name) for name in _BY_STEP] if checkpoint else []
    if first := int(checkpoint.pop("done", 0)):
        study.resume(checkpoint, first)
    kept = first, checkpoint  # one assignment, which Ctrl-C cannot split
    try:
        for step, record in study.steps(range(first, steps), "running"):
            figures, held = [getattr(record, name) for name in FIGURES], int(record.status in HELD)
            reading = _reading(study, controllers, groups, study.point, study.point.plausible).astype(
                np.float32
            )
            row = figures, held, record.tap, record.steps_closed, reading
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


def _reading(
    study: Study, controllers: Controllers, groups: "_Groups", point: OperatingPoint, known: bool
) -> Floats:
    circuit = study.controller.circuit
    excess_pu = groups.excess_pu(circuit.scope, point)
    reading = np.concatenate([[circuit.scope.objective.kw(point)], excess_pu, controllers.sense(circuit.dss)])
    return reading if known else reading * np.nan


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


class _Groups:
    """The limits on one side of a phase between two banks answer the taps alike. The worst stands for all."""

    def __init__(self, scope: ControlScope, unfixable: Collection[str]) -> None:
        probes = scope.topology.probes
        apart = np.array([name in unfixable for name in probes.names], dtype=bool)
        zones, zone = np.unique(2 * probes.zone + apart, return_inverse=True)
        self._zone_of, self._zones = dict(zip(probes.names, zone.tolist(), strict=True)), len(zones)
        self._limits: FeederLimits | None = None

    def excess_pu(self, scope: ControlScope, point: OperatingPoint) -> Floats:
        """Each zone's upper limits, then each zone's lower ones, then one group for each other kind."""
        rows = scope.limits.rows
        if scope.limits is not self._limits:  # protection can change which nodes there are
            groups = []
            for k, limit in enumerate(rows.each):
                if isinstance(limit, VoltageLimit):
                    zone = np.array([self._zone_of.get(name, 0) for name in limit.places.tolist()], dtype=int)
                    groups.append(np.where(scope.topology.off_base[limit.probes], -1, zone + k * self._zones))
                else:
                    groups.append(np.full(len(limit.places), 2 * self._zones + k - 2))
            self._limits, self._group = scope.limits, np.concatenate(groups)
        worst = np.full(2 * self._zones + max(len(rows.each) - 2, 1) + 1, FAR_INSIDE_PU)
        np.maximum.at(worst, self._group, rows.excess_pu(point))
        return worst[:-1]  # which took the nodes that no tap helps


class _SlopeMeter:
    """Moves each control by one position, with all the feeder's controls held."""

    def __init__(self, study: Study, controllers: Controllers, groups: _Groups) -> None:
        self._study, self._controllers, self._groups = study, controllers, groups
        self._circuit = study.controller.circuit
        self._readback = Readback(self._circuit.dss, self._circuit.scope, False, self._circuit.balance)

    def at(self, step: int, taps: Ints, steps_closed: Ints) -> Floats:
        announce(f"measuring slopes at step {step:,}")
        self._study.driver.set_conditions(step, forecast=False)
        base, slopes = self._reading(taps, steps_closed), []
        for place in _places(self._controllers, len(taps)):
            moved = np.append(taps, steps_closed)
            moved[place] += (sign := -1 if moved[place] > 0 else 1)
            slopes.append((self._reading(*np.split(moved, [len(taps)])) - base) * sign)
        return np.array(slopes)

    def _reading(self, taps: Ints, steps_closed: Ints) -> Floats:
        dss, feeder = self._circuit.dss, self._circuit.feeder
        taps_pu = set_winding_taps(dss, feeder, feeder.winding_taps(taps))
        set_steps_closed(dss, feeder, steps_closed)
        outcome = solve_without_controls(dss, self._circuit.balance)
        point = self._readback.point(outcome, taps_pu, steps_closed, np.zeros(0))
        return _reading(self._study, self._controllers, self._groups, point, point.converged)
