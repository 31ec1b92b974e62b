"""One pass over the record: at each step, scale the loads until OpenDSS reproduces the readings."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ...grid.arrays import Array, Bools, Complexes, Floats
from ...opendss.api.engine import Engine
from ...opendss.measure.meters import terminal_phasors
from ...opendss.stepping.recorded_circuit import RecordedCircuit
from .fit import Estimator, FlowModel, StepFit
from .scaled_loads import ScaledLoads
from .sections import EARTHED_PU, Sections

MAX_FLOWS = 10  # a step, over both passes where there are two
_FIRST_PASS_FLOWS = 8
MISFIT = 0.03  # of a reading: more than a meter and a model are commonly apart
_CONTROLLED_FLOWS = 5  # after these the controls are held, as a reading may lie within a tap's jump
_MATCHED = 1e-4  # of the usual flow: a smaller correction is applied without a flow to check it
_PATIENCE = 2.0  # each flow past the third widens that: near its least, a current hardly fixes the load
_NEAR = 0.03  # likewise: from here the linear model is good enough to judge readings
_BELOW_NO_LOAD = 0.1  # likewise, with room for the linear model's error that far from its flow
_EXPLAINED = 0.5  # the share of a jump that must remain for it to be a bad reading
_HELPS = 0.8  # the share of the misfit that may remain without a bad reading, as there may be two
_NO_LOAD = 1e-3  # a factor below this says nothing of a shape
_SMALL_CURRENT = 0.01  # of the largest metered one: a neutral is not matched to a share of itself
_VOLTAGE_ERROR = 0.1  # how far off the model's voltage can be, and with it the currents for a given power
_SURPRISE = 0.7  # of the expected change: a larger error at the first move may be a control's doing


class Verdict(IntEnum):
    """What became of a reading. From ABSENT on, it was not used."""

    MATCHED = 0
    CONFIRMED_JUMP = 1  # like a spike, but power and current agree on it
    UNMATCHED = 2
    RESCALED = 3  # a current that gives only the phases' shares, as its level does not fit the power
    ABSENT = 4
    SPIKE = 5
    CONFLICT = 6  # with the other readings
    BELOW_NO_LOAD = 7
    IMPOSSIBLE = 8


@dataclass(frozen=True, eq=False)
class Record:
    """The readings to match, as (steps, meters), in kW, kvar and amperes."""

    readings: Floats  # NaN where there is none
    spikes: Floats  # how far a suspect is from its neighbours, else 0
    direction: Floats  # see `StepFit`


class Pass:
    """Steps are solved in order, as controls and storage have a state. Arrays are by step and meter."""

    def __init__(
        self,
        circuit: RecordedCircuit,
        loads: ScaledLoads,
        sections: Sections,
        estimator: Estimator,
        record: Record,
    ) -> None:
        self._circuit, self._loads, self._sections = circuit, loads, sections
        self._estimator, self._record = estimator, record
        shape = record.readings.shape
        self.verdicts: Array = np.full(shape, Verdict.ABSENT, dtype=np.int8)
        self.misfit, self.no_load = np.full(shape, np.nan), np.full(shape, np.nan)
        self.factor, self.above = np.zeros(shape), np.zeros(shape)  # see `Estimator.split_current`
        self.flows = np.zeros(shape[0], dtype=np.int64)
        self._unknowns = estimator.nominal
        self.unknowns = np.zeros((shape[0], len(estimator.nominal)))
        self._has_history = False
        self._usual_ratio = np.ones(shape[1])  # see `_current_ratio`
        self._shaped = not set(circuit.driver.shaped).isdisjoint(loads.names)
        self._drawn_share: Floats | None = None  # by group: LoadShapes, LoadMult and voltage
        self._slopes = np.vstack([sections.carried.T, 1j * sections.carried.T])

    def step(self, k: int, earlier: "Pass | None" = None) -> None:
        """An `earlier` pass over the same record gives the start, and has spent some of the flows."""
        circuit, estimator, record = self._circuit, self._estimator, self._record
        circuit.begin_step(k)
        verdicts = self.verdicts[k]
        verdicts[~np.isnan(record.readings[k])] = Verdict.MATCHED
        verdicts[record.spikes[k] > 0] = Verdict.SPIKE
        trial, solved, problem, matched = self._unknowns, None, None, False
        positions, most_flows = b"", MAX_FLOWS - earlier.flows[k] if earlier else _FIRST_PASS_FLOWS
        if earlier and not (record.direction[k] * earlier.above[k] < 0).any():
            trial = earlier.unknowns[k]
        while self.flows[k] < most_flows and not matched:
            if self.flows[k] == _CONTROLLED_FLOWS:
                circuit.keep_positions()
            self._loads.set(k, estimator.factors(trial))
            self.flows[k] += 1
            if not circuit.solve(controls=bool(self.flows[k] <= _CONTROLLED_FLOWS)):
                trial = (trial + (0 * trial if solved is None else solved)) / 2
                continue
            solved, before, positions = trial, positions, circuit.positions()
            problem = self._linearised(k, trial, problem, learn=before == positions)
            problem, trial = self._fit(k, problem, trial)
            matched = self._change(problem, solved, trial) < _MATCHED * _PATIENCE ** max(self.flows[k] - 3, 0)
        if problem is None or solved is None:
            verdicts[verdicts == Verdict.MATCHED] = Verdict.IMPOSSIBLE
        else:
            self._conclude(k, problem, trial if matched else solved, matched)
        self.unknowns[k] = self._unknowns
        self._loads.set(k, estimator.factors(self._unknowns))
        circuit.driver.end_step()

    def _linearised(self, k: int, unknowns: Floats, problem: StepFit | None, *, learn: bool) -> StepFit:
        """The step's problem, about the flow that was just solved."""
        current_kva, v_pu = _read_conductors(self._circuit.dss, self._sections)
        if problem is None:
            unscaled_kva = self._unscaled_kva(k, unknowns)
            powers = self._estimator.powers(unknowns, unscaled_kva)
            d_current = self._slopes / np.where(v_pu > EARTHED_PU, v_pu, 1)
            model = FlowModel(powers, current_kva, v_pu, d_current, np.zeros(d_current.shape))
            record, used = self._record, self.verdicts[k] == Verdict.MATCHED
            return StepFit(model, unscaled_kva, record.readings[k], used, self._unknowns, record.direction[k])
        model, powers = problem.model, self._estimator.powers(unknowns, problem.unscaled_kva)
        expected_kva = model.at(powers)[0]
        surprise_kva = np.linalg.norm(current_kva - expected_kva)
        credible = surprise_kva < _SURPRISE * np.linalg.norm(expected_kva - model.current_kva)
        if learn and (credible or self.flows[k] > 2) and (powers != model.powers).any():
            return replace(problem, model=model.corrected(powers, current_kva, v_pu))
        return replace(problem, model=replace(model, powers=powers, current_kva=current_kva, v_pu=v_pu))

    def _unscaled_kva(self, k: int, unknowns: Floats) -> Complexes:
        nominal_kva = self._loads.unscaled_kva(k)
        if self._drawn_share is None or self._shaped:
            set_kw = self._estimator.factors(unknowns).kw * nominal_kva.real
            drawn_kw = self._loads.by_group(self._circuit.drawn_kw())
            share = np.ones(len(set_kw)) if self._drawn_share is None else self._drawn_share
            self._drawn_share = np.divide(
                drawn_kw, set_kw, out=share, where=set_kw > _NO_LOAD * nominal_kva.real
            )
        return nominal_kva * self._drawn_share

    def _change(self, problem: StepFit, old: Floats, new: Floats) -> float:
        """The largest change of a metered current, as a share of the flow there."""
        powers = self._estimator.powers(np.array([old, new]), problem.unscaled_kva)
        change_kva = np.abs((powers[1] - powers[0]) @ problem.model.d_current)
        loads_kva = np.abs(np.abs(powers).max(axis=0) @ problem.model.d_current)
        return float((change_kva / np.maximum(loads_kva, _SMALL_CURRENT * loads_kva.max() + 1e-9)).max())

    def _misfit(self, problem: StepFit, unknowns: Floats) -> Floats:
        """How far each used reading is missed, as a share of itself or of the usual flow."""
        estimator = self._estimator
        error = np.abs(estimator.expected(problem, unknowns) - problem.readings) - estimator.resolution / 2
        size = np.fmax(np.abs(problem.readings), estimator.usual / 2)
        return np.where(problem.used, np.maximum(error, 0) / size, 0)

    def _fit(self, k: int, problem: StepFit, solved: Floats) -> tuple[StepFit, Floats]:
        """Fit the readings, and set aside those that prove bad."""
        estimator, verdicts = self._estimator, self.verdicts[k]
        self.no_load[k] = estimator.readings(*problem.model.at(0 * problem.model.powers))
        shortfall = (self.no_load[k] - problem.readings) * self._sections.polarity
        below = problem.used & estimator.is_kw & (shortfall > _BELOW_NO_LOAD * estimator.usual)
        below |= problem.used & estimator.is_amps & (problem.readings < 0)
        if below.any():
            verdicts[below] = Verdict.BELOW_NO_LOAD
            problem = problem.without(below)
        found = estimator.solve(problem, solved)
        if (verdicts == Verdict.SPIKE).any():
            problem, found = self._with_real_jumps(k, problem, found)
        while self._change(problem, solved, found) < _NEAR:
            if self._misfit(problem, found).max() < MISFIT / 2:
                break
            culprit = self._culprit(problem, found)
            if rescaled := self._with_currents_rescaled(k, problem, found, culprit[0] if culprit else None):
                problem, found = rescaled, estimator.solve(rescaled, found)
                continue
            if not culprit:
                break
            left_out, found = culprit
            problem = problem.without(left_out)
            alone = not problem.used[
                np.isin(self._sections.of_meter, self._sections.of_meter[left_out])
            ].any()
            verdicts[left_out] = Verdict.IMPOSSIBLE if alone else Verdict.CONFLICT
        return problem, found

    def _with_real_jumps(self, k: int, problem: StepFit, found: Floats) -> tuple[StepFit, Floats]:
        """Take back the suspects that sun, switching or the other readings account for."""
        estimator, verdicts = self._estimator, self.verdicts[k]
        suspect = verdicts == Verdict.SPIKE
        unexplained = np.abs(estimator.expected(problem, found) - problem.readings)
        real = suspect & (unexplained < _EXPLAINED * self._record.spikes[k])
        verdicts[real] = Verdict.MATCHED
        rest = suspect & ~real & (problem.readings != 0)
        if (rest & estimator.is_kw).any() and (rest & estimator.is_amps).any():
            whole = replace(problem, used=problem.used | real | rest)
            if self._misfit(whole, estimator.solve(whole, found)).max() < MISFIT:
                verdicts[rest] = Verdict.CONFIRMED_JUMP
                real |= rest
        problem = replace(problem, used=problem.used | real)
        return problem, estimator.solve(problem, found) if real.any() else found

    def _current_ratio(self, problem: StepFit, found: Floats) -> Floats:
        """By reading of amperes beside one of kW: its place's currents, over those that the powers imply."""
        estimator, place = self._estimator, self._sections.of_meter
        amps = problem.used & estimator.is_amps & np.isin(place, place[problem.used & estimator.is_kw])
        if not amps.any():
            return np.ones(len(amps))
        implied = estimator.expected(problem, estimator.solve(problem.without(amps), found))
        read_a, implied_a = (
            np.bincount(place, np.where(amps, a, 0))[place] for a in (problem.readings, implied)
        )
        return np.divide(read_a, implied_a, out=np.ones(len(amps)), where=amps & (implied_a > 0))

    def _with_currents_rescaled(
        self, k: int, problem: StepFit, found: Floats, culprit: Bools | None
    ) -> StepFit | None:
        """Bring a place's currents to the level of its powers, where the model's voltage can explain the gap.

        Near unity power factor a few percent more current take several times the kvar, so a power is taken
        for the bad reading only where the disagreement is new.
        """
        if culprit is not None and self._estimator.is_amps[culprit].any():
            return None
        ratio, place = self._current_ratio(problem, found), self._sections.of_meter
        off = (np.abs(ratio - 1) > MISFIT) & (np.abs(ratio - 1) <= _VOLTAGE_ERROR)
        off &= self.verdicts[k] != Verdict.RESCALED
        if culprit is not None:
            if self._has_history and (off & (np.abs(ratio - self._usual_ratio) > MISFIT / 2)).any():
                return None
            off &= np.isin(place, place[culprit])
        if not off.any():
            return None
        self.verdicts[k, off] = Verdict.RESCALED
        return replace(problem, readings=problem.readings / np.where(off, ratio, 1))

    def _culprit(self, problem: StepFit, found: Floats) -> tuple[Bools, Floats] | None:
        """Where readings disagree: the one without which the rest agree, and the loads stay as they were."""
        estimator, misfit, candidates = self._estimator, self._misfit(problem, found), []

        def jump_kva(unknowns: Floats) -> float:
            powers = estimator.powers(np.array([problem.previous, unknowns]), problem.unscaled_kva)
            if not self._has_history:  # the rated loads stand in, at any level
                powers[0] *= powers[1] @ powers[0] / (powers[0] @ powers[0] or 1.0)
            return float(np.abs(powers[1] - powers[0]).sum())

        involved = np.isin(self._sections.of_meter, self._sections.of_meter[misfit > misfit.max() / 4])
        for left_out in np.eye(len(misfit), dtype=bool)[involved & problem.used]:
            rest = problem.without(left_out)
            other = estimator.solve(rest, problem.previous)
            if self._misfit(problem, other)[left_out].max() > MISFIT:
                candidates.append((jump_kva(other), left_out, other))
        if not candidates:
            return None
        least_kva, left_out, other = min(candidates, key=lambda candidate: candidate[0])
        at_bound = (estimator.factors(found).kw <= 0).any() and misfit.max() > MISFIT
        helps = self._misfit(problem.without(left_out), other).sum() < _HELPS * misfit.sum()
        return (left_out, other) if helps and (at_bound or least_kva < _EXPLAINED * jump_kva(found)) else None

    def _conclude(self, k: int, problem: StepFit, unknowns: Floats, matched: bool) -> None:
        self.misfit[k] = self._misfit(problem, unknowns)
        off = self.misfit[k] > MISFIT
        if problem.used.any() and self._circuit.has_collapsed():
            off, matched = problem.used, False
        if off.any() and not matched:  # more than the feeder can carry: the other readings say little then
            self.verdicts[k, problem.used] = Verdict.ABSENT
            self.verdicts[k, off] = Verdict.IMPOSSIBLE
            return
        self.verdicts[k, off] = Verdict.UNMATCHED
        if self._estimator.is_amps.any():
            self.factor[k], self.above[k] = self._estimator.split_current(problem, unknowns)
            expected = self._estimator.expected(problem, unknowns)
            known = problem.used & (expected > 0)
            np.divide(self._record.readings[k], expected, out=self._usual_ratio, where=known)
        self._unknowns = unknowns
        self._has_history |= bool(problem.used.any())


def _read_conductors(dss: Engine, sections: Sections) -> tuple[Complexes, Floats]:
    """Currents and voltages as `FlowModel` has them."""
    conductors = sections.conductors
    terminals = {element: terminal_phasors(dss, element) for element in dict(conductors)}
    volts, amps = np.array([[each[k] for each in terminals[element]] for element, k in conductors]).T
    v_pu = np.abs(volts) / (1e3 * sections.base_kv)
    turn = np.where(v_pu > EARTHED_PU, np.exp(1j * np.angle(volts)), 1)
    return sections.base_kv * turn * amps.conj(), v_pu
