"""The load factors that best explain one step's readings, on a linear model of the metered flows.

The unknowns of a section are its level, a deviation for each metered phase, and a deviation of its kvar.
A deviation also acts on the sections further down. Weighted least squares reconciles redundant readings,
and far weaker terms settle what the readings leave open.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...grid.arrays import Bools, Complexes, Floats
from ...opendss.measure.meters import FlowMeter
from .sections import NO_PARENT, Sections

# Standard deviations. Only their ratios matter.
_POWER_ERROR = 0.002
_AMPS_ERROR = 0.004  # a current also depends on the model's voltage
_DEVIATION = 0.3  # of a phase, or of the kvar
_SECTION_SPREAD = 0.5  # of a section's level about its parent's
_LEVEL_CHANGE = 2.0  # from one step to the next
_NEGATIVE_LOAD = 1e-4  # in effect a bound
_SMALL_READING = 0.05  # of the usual flow: below it, a meter's error no longer shrinks with its reading
_LOW_KVAR_PER_KW = 0.05  # loads with less kvar than this have none to scale, and are given some by their kW
_MIRROR_MARGIN = 1.8  # a load's mirror image is positive from 2 on; the phases' coupling blurs that
_POOR_FIT = 10.0  # a cost, in variances
_CLEARLY_BETTER = 0.7  # so that a step's flows do not swap between two near-equal answers
_NUDGE = 1e-6
_ROUNDS = 20
_STALLED = 0.999  # of the cost: readings that contradict each other are not worth a finer fit
_SETTLED = 1e-5
_STEP_SHARES = 0.5 ** np.arange(8)[:, None]


@dataclass(frozen=True, eq=False)
class Factors:
    """By group, in the last axis. Nominal kvar is `kw` × (kvar × `kvar` + kW × `kvar_per_kw`)."""

    kw: Floats
    kvar: Floats
    kvar_per_kw: Floats


@dataclass(frozen=True, eq=False)
class FlowModel:
    """The metered conductors about one power flow.

    A conductor's current is in kVA at its base voltage, with the angle of its power, so that its magnitude
    gives the amperes and its product with `v_pu` the power.
    """

    powers: Floats  # of that flow: each group's nominal kW, then its kvar
    current_kva: Complexes
    v_pu: Floats
    d_current: Complexes  # (powers, conductors)
    d_v_pu: Floats

    def at(self, powers: Floats) -> tuple[Complexes, Floats]:
        change = powers - self.powers
        return self.current_kva + change @ self.d_current, self.v_pu + change @ self.d_v_pu

    def corrected(self, powers: Floats, current_kva: Complexes, v_pu: Floats) -> "FlowModel":
        """Broyden's update from one more flow, which teaches it the losses and the voltage drop."""
        change, (expected_kva, expected_pu) = powers - self.powers, self.at(powers)
        along = (change / (change @ change))[:, None]
        d_current = self.d_current + along * (current_kva - expected_kva)
        return FlowModel(powers, current_kva, v_pu, d_current, self.d_v_pu + along * (v_pu - expected_pu))


@dataclass(frozen=True, eq=False)
class StepFit:
    """One step's fit."""

    model: FlowModel
    unscaled_kva: Complexes  # by group, at a factor of 1
    readings: Floats  # in kW, kvar or amperes
    used: Bools
    previous: Floats  # the unknowns of the step before
    direction: Floats  # by reading: 1 or -1 where a current's direction is imposed, else 0

    def without(self, left_out: Bools) -> "StepFit":
        return replace(self, used=self.used & ~left_out)


class Estimator:
    """Arrays of unknowns may have a leading axis, so that one call gives a whole Jacobian or line search."""

    def __init__(
        self,
        sections: Sections,
        meters: Sequence[FlowMeter],
        rated_kva: Complexes,
        usual: Floats,
        resolution: Floats,
    ) -> None:
        """`rated_kva` is by group. `usual` and `resolution` are by meter, in its own quantity."""
        self._sections, self.usual, self.resolution = sections, usual, resolution
        self._sums = np.array(
            [[e == m.element and k in m.conductors for m in meters] for e, k in sections.conductors]
        )
        kw, kvar, amps = (np.array([m.quantity == q for m in meters]) for q in ("kw", "kvar", "amps"))
        self.is_kw, self.is_kvar, self.is_amps = kw, kvar, amps
        self._to_kw, self._to_kvar = 1.0 * self._sums * kw, 1.0 * self._sums * kvar
        self._to_amps = self._sums * amps / sections.base_kv[:, None]

        count, groups = len(sections.parent), len(sections.groups)
        none, phased = np.zeros(groups), np.array([m.phase is not None for m in meters])
        # Each deviation: its section, and what it does to every group's three factors.
        deviations: list[tuple[int, Floats, Floats, Floats]] = []
        for j in range(count):
            here, total_kva = sections.of_meter == j, rated_kva @ sections.below[j]
            phases = [shares for shares in sections.phase_shares[j] if shares.any()]
            if len(phases) == 3 or phased[here].all():  # what they have in common is the level's
                phases = [shares - np.mean(phases, axis=0) for shares in phases if len(phases) > 1]
            deviations += [(j, shares, none, none) for shares in phases]
            reactive = [1.0 * sections.below[j]] if (here & kvar).any() or _both(here, kw, amps) else []
            if (here & kvar & phased).any() or _both(here & phased, kw, amps):
                reactive += phases
            scalable = abs(total_kva.imag) > _LOW_KVAR_PER_KW * total_kva.real
            deviations += [(j, none, each, none) if scalable else (j, none, none, each) for each in reactive]
        self._of_unknown = np.array([*range(count), *(each[0] for each in deviations)])
        self._effects = np.array([each[1:] for each in deviations]).reshape(-1, 3 * groups)
        self._is_root = sections.parent == NO_PARENT
        self.nominal: Floats = np.r_[np.ones(count), np.zeros(len(deviations))]
        self._nudges = np.vstack([np.zeros(len(self.nominal)), _NUDGE * np.eye(len(self.nominal))])

    def factors(self, unknowns: Floats) -> Factors:
        count, groups = len(self._is_root), len(self._sections.groups)
        effects = unknowns[..., count:] @ self._effects
        kw = unknowns[..., self._sections.of_group] * (1 + effects[..., :groups])
        return Factors(kw, 1 + effects[..., groups : 2 * groups], effects[..., 2 * groups :])

    def powers(self, unknowns: Floats, unscaled_kva: Complexes) -> Floats:
        return _powers(self.factors(unknowns), unscaled_kva)

    def readings(self, current_kva: Complexes, v_pu: Floats) -> Floats:
        power_kva = current_kva * v_pu
        flows = power_kva.real @ self._to_kw + power_kva.imag @ self._to_kvar
        return np.asarray(flows + np.abs(current_kva) @ self._to_amps)

    def expected(self, problem: StepFit, unknowns: Floats) -> Floats:
        return self.readings(*problem.model.at(self.powers(unknowns, problem.unscaled_kva)))

    def split_current(self, problem: StepFit, unknowns: Floats) -> tuple[Floats, Floats]:
        """By reading of amperes: its loads' factor, and how far that is above the factor of least current.

        The second is negative under reverse flow. A meter shows the same with it negated.
        """
        powers = self.powers(np.array([unknowns, self.nominal]), problem.unscaled_kva)
        currents_kva = np.vstack([powers @ problem.model.d_current, problem.model.at(powers[0])[0]])
        loads_a, nominal_a, net_a = (currents_kva * self._heading(problem)).real @ self._to_amps
        per_a = np.divide(1, nominal_a, out=np.zeros(len(net_a)), where=nominal_a > 0)
        return loads_a * per_a, net_a * per_a

    def _heading(self, problem: StepFit) -> Complexes:
        """Turns each conductor's current so that more load makes it more positive."""
        level = np.r_[self.nominal[: len(self._is_root)], problem.previous[len(self._is_root) :]]
        growth_kva = self.powers(level, problem.unscaled_kva) @ problem.model.d_current
        return np.asarray(np.exp(-1j * np.angle(growth_kva)))

    def solve(self, problem: StepFit, start: Floats) -> Floats:
        """A current's magnitude has two causes where flow can reverse, so more starts may be tried."""
        found, cost = self._descend(problem, start)
        amps = self.is_amps & problem.used
        if not amps.any():
            return found
        factor, above = self.split_current(problem, found)
        if (amps & (problem.direction * above < 0)).any():
            found, cost = self._descend(problem, self._descend(problem, found, directed=True)[0])
        free = amps & (problem.direction == 0)
        if not (free & (factor > _MIRROR_MARGIN * above)).any():
            return found
        # From loads in their nominal proportions, and from forward flow.
        even = np.where(self.nominal > 0, factor[amps].mean(), 0)
        forward = replace(problem, direction=np.where(free, 1, problem.direction))
        starts = [self._descend(replace(problem.without(free), previous=even), even)[0]]
        starts += [self._descend(forward, found, directed=True)[0]] if cost > _POOR_FIT else []
        for other, other_cost in (self._descend(problem, each) for each in starts):
            obeys = not (amps & (problem.direction * self.split_current(problem, other)[1] < 0)).any()
            if obeys and other_cost < _CLEARLY_BETTER * cost:
                found, cost = other, other_cost
        return found

    def _descend(self, problem: StepFit, unknowns: Floats, directed: bool = False) -> tuple[Floats, float]:
        """Gauss-Newton with a line search."""
        count, parent = len(self._is_root), self._sections.parent
        size = np.fmax(np.abs(problem.readings), _SMALL_READING * self.usual)
        error = np.hypot(
            np.where(self.is_amps, _AMPS_ERROR, _POWER_ERROR) * size, self.resolution / np.sqrt(12)
        )
        weights, readings = problem.used / error, np.where(problem.used, problem.readings, 0)
        # A section that lacks a reading keeps the pattern of the step before, and any other tends to nominal.
        lacking = np.bincount(self._sections.of_meter, ~problem.used, count) > 0
        centre = np.where(lacking[self._of_unknown], problem.previous, self.nominal)
        levels = problem.previous[:count]
        scale = max(float(levels.mean()), _SMALL_READING)
        kept = lacking & (levels[parent] > _SMALL_READING * scale)
        ratio = np.divide(levels, levels[parent], out=np.ones(count), where=kept)
        spread = scale * np.where(self._is_root, _LEVEL_CHANGE, _SECTION_SPREAD)
        heading = self._heading(problem) if directed else None

        def residuals(trial: Floats) -> Floats:
            factors = self.factors(trial)
            current_kva, v_pu = problem.model.at(_powers(factors, problem.unscaled_kva))
            misfit = self.readings(current_kva, v_pu) - readings
            if heading is not None:
                turned_a = (current_kva * heading) @ self._to_amps
                wanted_a = problem.direction * np.sqrt(np.maximum(readings**2 - turned_a.imag**2, 0))
                misfit = np.where(problem.direction != 0, turned_a.real - wanted_a, misfit)
            level = trial[:, :count] - np.where(self._is_root, levels, ratio * trial[:, parent])
            deviation = (trial - centre)[:, count:] / _DEVIATION
            negative = np.minimum(np.hstack([factors.kw, trial[:, :count]]), 0) / (_NEGATIVE_LOAD * scale)
            return np.hstack([misfit * weights, level / spread, deviation, negative])

        for _ in range(_ROUNDS):
            nudged = residuals(unknowns + self._nudges)
            slopes, cost = (nudged[1:] - nudged[0]) / _NUDGE, float(nudged[0] @ nudged[0])
            move = -np.linalg.lstsq(slopes.T, nudged[0])[0]
            if np.abs(move).max() < _SETTLED * scale:
                return unknowns + move, cost
            trials = unknowns + _STEP_SHARES * move
            costs = (residuals(trials) ** 2).sum(axis=1)
            if costs.min() < cost:
                unknowns = trials[costs.argmin()]
                if cost > _POOR_FIT and costs.min() > _STALLED * cost:
                    break
                continue
            # A bound close ahead has no slope yet. A step just past it gives it one.
            past = (self.factors(trials).kw < 0) & (self.factors(unknowns).kw >= 0)
            if not past.any():
                break
            unknowns = trials[np.flatnonzero(past.any(axis=1))[-1]]
        return unknowns, cost


def _both(among: Bools, first: Bools, second: Bools) -> bool:
    return bool((among & first).any() and (among & second).any())


def _powers(factors: Factors, unscaled_kva: Complexes) -> Floats:
    kw, kvar = unscaled_kva.real, unscaled_kva.imag
    reactive = factors.kw * (kvar * factors.kvar + kw * factors.kvar_per_kw)
    return np.concatenate([factors.kw * kw, reactive], axis=-1)
