"""The voltage ranges that the relaxation rests on: the limits where they apply, assumptions elsewhere."""

import math
from functools import lru_cache
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np

from ...grid.arrays import Floats, Ints
from ...grid.limits import LIMIT_SLACK_PU
from ...grid.reduced.network import NO_PROBE, Gain, Leg, Network
from ...grid.state import OperatingPoint

MAX_SEPARATION_DEG = 30.0
_DELTA_BANK_DEG = 10.0  # how far a delta bank's taps can turn one phase against another
_OVERLOAD = 3.0  # a bank's current is taken to stay below this many times its usual size
# The room left beyond what was measured, so that other taps and loads seldom need a new model.
_SEPARATION_ROOM_DEG, _BEYOND_ROOM_STEPS, _NEUTRAL_ROOM_STEPS, _NEUTRAL_GROWTH = 2, 3, 1, 1.5
_STEPS_PER_PU = 100  # assumed magnitudes are rounded up to these
_USUAL_SPREAD_PU = 0.12  # a coordinate whose no-load voltage is this near 1 pu counts as 1 pu
_HIGHEST = 1.5  # no conductor is above this times its no-load voltage, or this many pu
_LOWEST_PU = 0.1  # no phase is assumed to go below this


class Assumptions(NamedTuple):
    """What is taken for granted of voltages that no limit holds. A bound that they fail is not logged."""

    separation_deg: float = 0.0  # how far two phases stray from their nominal angle
    beyond_limits_pu: float = 0.0  # how far an ignored node goes past the limits
    neutral_pu: float = 0.0

    def including(self, other: "Assumptions") -> "Assumptions":
        return Assumptions(*map(max, self, other))


class AssumptionMeter:
    """Measures a power flow against the assumptions. It runs at every step, so it reads little."""

    def __init__(self, network: Network) -> None:
        self._limits, coordinates = network.scope.limits, network.coordinates
        self.measure = lru_cache(maxsize=2)(self._measure)
        neutral, nominal = coordinates.neutral, coordinates.nominal
        banks = [g.secondary if coordinates.real[g.secondary[0]] else g.anchor for g in network.gains]
        legs = [leg.coordinates for leg in network.legs if not is_watched(network, leg.probe)]
        bank_pairs, leg_pairs = (
            sorted({pair for group in groups for pair in combinations(group[~neutral[group]].tolist(), 2)})
            for groups in (banks, legs)
        )
        pairs = np.array(bank_pairs + leg_pairs, dtype=np.int64).reshape(-1, 2).T
        self._at_banks, self._turn_back = len(bank_pairs), np.exp(-1j * nominal_angle(*nominal[pairs]))
        self._pair_nodes = np.array([coordinates.plus[pairs], coordinates.minus[pairs]])
        used = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *banks, *legs]))
        loose = used[[not is_watched(network, probe) for probe in coordinates.probe[used]]]
        self._loose_nodes = np.array([coordinates.plus[loose], coordinates.minus[loose]])
        self._loose_scale = coordinates.scale[loose] / np.where(neutral[loose], 1, _level(nominal[loose]))
        self._is_neutral = neutral[loose]
        self._turning = any(gain.kind not in ("wye", "tap-changing transformer") for gain in network.gains)

    def _measure(self, point: OperatingPoint) -> tuple[float, Assumptions]:
        """The phase separation at the banks' secondaries, and the least assumptions that `point` meets."""
        ends = point.volts[self._pair_nodes]
        phasors = ends[0] - ends[1]
        turned = phasors[0] * phasors[1].conj() * self._turn_back
        strays = np.abs(np.arctan2(turned.imag, turned.real)).tolist()
        at_banks, anywhere = (
            math.degrees(max(some, default=0)) for some in (strays[: self._at_banks], strays)
        )
        return at_banks, Assumptions(anywhere, *self._unlimited_pu(point))

    def _unlimited_pu(self, point: OperatingPoint) -> tuple[float, float]:
        """How far the phases that no limit holds are beyond the limits, and the highest neutral."""
        if not len(self._is_neutral):
            return 0.0, 0.0
        ends = point.volts[self._loose_nodes]
        v_pu = np.abs(ends[0] - ends[1]) * self._loose_scale
        phases_pu, (v_min_pu, v_max_pu) = v_pu[~self._is_neutral], self._limits.widest_pu
        lowest_pu, highest_pu, beyond_pu = (
            phases_pu.min(initial=v_min_pu),
            phases_pu.max(initial=v_max_pu),
            0.0,
        )
        if lowest_pu < v_min_pu or highest_pu > v_max_pu:
            # Where even the watched nodes are outside the limits, count only how much further these are.
            watched = point.v_pu[self._limits.watched]
            beyond_pu = max(
                watched.min(initial=v_min_pu) - lowest_pu, highest_pu - watched.max(initial=v_max_pu), 0
            )
        return float(beyond_pu), float(v_pu[self._is_neutral].max(initial=0))

    def with_margin(self, met: Assumptions) -> Assumptions:
        """Leave room for other taps and loads, in coarse steps so that the model is seldom rebuilt."""
        separation_deg: float = math.ceil(met.separation_deg + _SEPARATION_ROOM_DEG)
        separation_deg += _DELTA_BANK_DEG if self._turning else 0
        return Assumptions(
            min(separation_deg, MAX_SEPARATION_DEG),
            math.ceil(_STEPS_PER_PU * met.beyond_limits_pu + _BEYOND_ROOM_STEPS) / _STEPS_PER_PU,
            math.ceil(_STEPS_PER_PU * _NEUTRAL_GROWTH * met.neutral_pu + _NEUTRAL_ROOM_STEPS) / _STEPS_PER_PU,
        )


def is_watched(network: Network, probe: int) -> bool:
    return probe != NO_PROBE and bool(network.scope.limits.watched[probe])


def nominal_angle(first: np.ndarray, second: np.ndarray) -> Floats:
    """The angle between two conductors, to the nearest 30°: 120° between phases, 180° across a centre tap."""
    return np.asarray(np.round(np.angle(first * second.conj()) / (math.pi / 6)) * (math.pi / 6))


def _level(nominal: np.ndarray) -> Floats:
    """1, but for the odd coordinate that is nowhere near 1 pu."""
    return np.where(np.abs(np.abs(nominal) - 1) < _USUAL_SPREAD_PU, 1.0, np.abs(nominal))


class Ranges:
    """Least and greatest magnitudes, by coordinate."""

    def __init__(self, network: Network, assumptions: Assumptions, bank_deg: float | Literal["auto"]) -> None:
        """`bank_deg` is the phase separation to assume at the banks."""
        self._network, self.assumptions = network, assumptions
        self._bank_separation = math.radians(assumptions.separation_deg if bank_deg == "auto" else bank_deg)
        coordinates, limits = network.coordinates, network.scope.limits
        self.watched = np.array([is_watched(network, probe) for probe in coordinates.probe])
        level = np.where(self.watched, 1.0, _level(coordinates.nominal))
        beyond = np.where(self.watched, 0.0, assumptions.beyond_limits_pu + LIMIT_SLACK_PU)
        v_min_pu = np.where(self.watched, limits.v_min_pu[coordinates.probe], limits.widest_pu[0])
        v_max_pu = np.where(self.watched, limits.v_max_pu[coordinates.probe], limits.widest_pu[1])
        self.lowest = np.where(coordinates.neutral, 0.0, level * np.maximum(v_min_pu - beyond, _LOWEST_PU))
        self.highest = np.where(coordinates.neutral, assumptions.neutral_pu, level * (v_max_pu + beyond))
        for gain in network.gains:
            if not coordinates.real[gain.secondary[0]]:
                self.lowest[gain.secondary], self.highest[gain.secondary] = self._inner(gain)
        # For every coordinate, whether or not an envelope uses its range.
        unlimited = np.maximum(_HIGHEST * np.maximum(np.abs(coordinates.nominal), 1), self.highest)
        # Whether `lowest` and `highest` are limits, or assumptions that the meter measures.
        self.trusted = self.watched.copy()
        for gain in network.gains:
            self.trusted[gain.secondary] = True
        for leg in network.legs:
            self.trusted[leg.coordinates] |= not is_watched(network, leg.probe)
        self.most = np.where(self.watched, self.highest, unlimited)

    def _inner(self, gain: Gain) -> tuple[Floats, Floats]:
        network = self._network
        if len(gain.anchor):
            scale_kva = max(
                network.scale_kva[network.coordinates.bus[c[0]]] for c in (gain.secondary, gain.primary)
            )
            drop = _OVERLOAD * scale_kva * gain.anchor_impedance
            lowest = np.maximum(self.lowest[gain.anchor] * gain.anchor_gain - drop, 0)
            return lowest, self.highest[gain.anchor] * gain.anchor_gain + drop
        rho = np.concatenate(
            [network.rho(gain, taps) for taps in (network.scope.lowest, network.scope.highest)]
        )
        swing = max(rho.max(), 1 / rho.min()) ** (1 if gain.diagonal else 2)
        return self.lowest[gain.primary] / swing, self.highest[gain.primary] * swing

    def products(self, group: Ints, separation: float | None = None) -> tuple[Floats, Floats]:
        """The least and greatest entries of v·vᴴ over `group`, as stacks of real and imaginary parts."""
        nominal, neutral = self._network.coordinates.nominal[group], self._network.coordinates.neutral[group]
        stray = self._bank_separation if separation is None else separation
        width = np.where(neutral[:, None] | neutral, math.pi, stray) * (1 - np.eye(len(group)))
        centre = nominal_angle(nominal[:, None], nominal[None]) - np.array([0, math.pi / 2])[:, None, None]
        from_peak = np.abs(np.angle(np.exp(1j * centre)))
        least, most = np.cos(np.minimum(from_peak + width, math.pi)), np.cos(np.maximum(from_peak - width, 0))
        small, large = (np.outer(ends[group], ends[group]) for ends in (self.lowest, self.highest))
        lowest, highest = np.minimum(least * small, least * large), np.maximum(most * small, most * large)
        return np.round(lowest, 14), np.round(highest, 14)

    def share(self, leg: Leg, k: int) -> tuple[complex, float]:
        """A disk that holds the share of a leg's power that its k-th conductor gives."""
        group, weights, coordinates = leg.coordinates, leg.weights, self._network.coordinates
        if len(group) == 1:
            return 1.0, 0.0
        by_magnitude = 0.0, abs(weights[k]) * self.most[group[k]] / max(self.across(leg)[0], _LOWEST_PU)
        if len(group) > 2 or coordinates.neutral[group].any() or is_watched(self._network, leg.probe):
            return by_magnitude
        # The share is 1/(1 + t), with t in a sector of an annulus. The inverse of a disk is a disk.
        own, other = group[k], group[1 - k]
        sizes = np.array([self.lowest[other] / self.highest[own], self.highest[other] / self.lowest[own]])
        turn = np.exp(1j * nominal_angle(coordinates.nominal[other], coordinates.nominal[own]))
        stray, ratio = (
            np.exp(1j * math.radians(self.assumptions.separation_deg)),
            weights[1 - k] / weights[k],
        )
        centre, radius = (
            1 + ratio * turn * sizes.mean(),
            abs(ratio) * np.abs(sizes * stray - sizes.mean()).max(),
        )
        room = abs(centre) ** 2 - radius**2
        return (centre.conjugate() / room, radius / room) if room > 0 else by_magnitude

    def across(self, leg: Leg) -> tuple[float, float]:
        """The least and greatest magnitude of a leg's voltage."""
        network, group, weights = self._network, leg.coordinates, leg.weights
        if is_watched(network, leg.probe):
            scale = float(network.scope.topology.probes.scale[leg.probe])
            limits = network.scope.limits
            return float(limits.v_min_pu[leg.probe]) / scale, float(limits.v_max_pu[leg.probe]) / scale
        small, large = np.abs(weights) * self.lowest[group], np.abs(weights) * self.highest[group]
        if len(group) == 1 or network.coordinates.neutral[group].any():
            return max(float((small + large).max() - large.sum()), 0.0), float(large.sum())
        lowest, highest = self.products(group, math.radians(self.assumptions.separation_deg))
        signs = np.outer(weights, weights)
        ends = signs * lowest[0], signs * highest[0]
        return math.sqrt(max(np.minimum(*ends).sum(), 0)), math.sqrt(np.maximum(*ends).sum())
