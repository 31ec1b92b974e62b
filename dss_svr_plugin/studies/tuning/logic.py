"""How OpenDSS's RegControl and CapControl decide, for many rows of readings and settings at once."""

from collections.abc import Iterable, Sequence
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from ...grid.arrays import Array, Bools, Floats, Ints
from ...opendss.extract import controllers as sensing
from ...opendss.extract.controllers import Controllers
from .settings import COMPENSATION, FORWARD, REVERSE, THRESHOLDS, Setting

_STATIC_SHARE = 0.7  # of the taps that it wants, a RegControl moves this many in a round of static mode
_SPARE_ROUNDS = 8  # control rounds in a step, besides two for each distinct delay


_MOST_HASTE = 10  # under inverse time, a delay is shortened by at most this factor


class Pace(Enum):
    STATIC = auto()  # delays only decide which control acts first
    TIMED = auto()  # the controls wait out their delays
    SINGLY = auto()  # each moves one position a round, and none waits for another


class Memory(NamedTuple):
    """By row."""

    reversed: Bools  # by regulator
    reverse_due: Floats  # when each changes direction; infinite where it is not timing
    due: Floats  # when each control acts; likewise
    opened: Floats  # when each control last moved down, from which a capacitor's dead time counts


class Logic:
    """Row r holds candidate r modulo their number."""

    def __init__(
        self, controllers: Controllers, settings: Sequence[Setting], candidates: Floats, repeats: int
    ) -> None:
        regulators, capacitors = controllers.regulators, controllers.capacitors
        self._count, self._rows = len(regulators), repeats * len(candidates)
        self.is_regulator = np.arange(len(controllers)) < self._count
        self.highest = _floats([r.unit.max_tap for r in regulators] + [c.steps for c in capacitors])
        self.lowest = -self.highest * self.is_regulator
        self._fixed = {
            key: _floats(r.values[key] for r in regulators) for r in regulators[:1] for key in r.values
        }
        self._fixed_cap = {
            key: _floats(c.values[key] for c in capacitors) for c in capacitors[:1] for key in c.values
        }
        # By key, row and controller: the candidates' values, and the feeder's where a key is not tuned.
        tuned = {key: np.tile(self._fixed.get(key, []), (len(candidates), 1)) for key in FORWARD + REVERSE}
        for key in THRESHOLDS:  # a leading power factor counts on from 1
            given = [c.values[key] % 2 if c.kind == "powerfactor" else c.values[key] for c in capacitors]
            tuned[key] = np.tile(given, (len(candidates), 1))
        place = {r.name: k for k, r in enumerate(regulators)} | {c.name: k for k, c in enumerate(capacitors)}
        for setting, values in zip(settings, candidates.T, strict=True):
            if setting.element in place:  # another configuration of the feeder may leave it out
                tuned[setting.key][:, place[setting.element]] = values
        compensates = (tuned["r"] != 0) | (tuned["x"] != 0) | (tuned["ldc_z"] > 0)
        tuned |= {key: tuned[key] * compensates for key in COMPENSATION}
        self._tuned = {key: np.tile(values.astype(np.float32), (repeats, 1)) for key, values in tuned.items()}

        self._tap_v = _floats(r.tap_v for r in regulators)
        self._middle_pu = _floats(r.unit.middle_pu for r in regulators)
        self._step_pu = _floats(r.unit.signed_step_pu for r in regulators)
        self._by_magnitude = _floats(r.values["ldc_z"] for r in regulators) != 0
        self._vlimit = _floats(r.values["vlimit"] or np.inf for r in regulators)
        self._turns = np.array([r.reverse == "reverse" for r in regulators], dtype=bool)
        self._to_neutral = np.array([r.neutral_in_reverse for r in regulators], dtype=bool)
        self._any_reverse = any(r.reverse for r in regulators)
        self._any_vlimit, self._any_by_magnitude = np.isfinite(self._vlimit).any(), self._by_magnitude.any()
        self._kind = {
            kind: np.array([c.kind == kind for c in capacitors]) for kind in sensing.CAPACITOR_TYPES
        }
        self._closes_above = _floats(1 if c.kind in ("kvar", "current") else -1 for c in capacitors)
        self._override = np.array([c.override for c in capacitors], dtype=bool)
        # Under power-factor control, the flow that a bank's first step waits for, and each further one.
        self._first_kvar = _floats(c.kvar * c.values["pctminkvar"] / 100 for c in capacitors)
        self._further_kvar = _floats(c.kvar / c.steps / 2 for c in capacitors)
        self._inverse = np.array([r.inverse_time for r in regulators], dtype=bool)
        # OpenDSS gives a bank of several steps no dead time.
        dead_s = [c.values["deadtime"] * (c.steps == 1) for c in capacitors]
        self._dead_s = _floats([0] * len(regulators) + dead_s)
        self._any_inverse, self._any_dead_time = self._inverse.any(), self._dead_s.any()

        delays = [r.values["delay"] for r in regulators]
        self._delay_up = _floats(delays + [c.values["delay"] for c in capacitors])
        self._delay_down = _floats(delays + [c.values["delayoff"] for c in capacitors])
        self._tap_delay = _floats([r.values["tapdelay"] for r in regulators] + [np.inf] * len(capacitors))
        self._most_moves = _floats([r.values["maxtapchange"] for r in regulators] + [1] * len(capacitors))
        distinct_delays = len({*self._delay_up, *self._delay_down})
        self._delays_differ = distinct_delays > 1 or self._any_dead_time
        distinct_delays += 2 * int(self._inverse.sum())  # those seldom act in the same round
        # After these, the controls count as hunting. Some regulators cross their range a tap a round.
        creeping = self._any_reverse or any(r.values["maxtapchange"] < r.unit.max_tap / 2 for r in regulators)
        self.rounds = _SPARE_ROUNDS + 2 * distinct_delays + 2 * int(self.highest.max()) * creeping

    def fresh_memory(self) -> Memory:
        shape, never = (self._rows, self._count), np.full((self._rows, len(self.highest)), np.inf)
        return Memory(np.zeros(shape, bool), np.full(shape, np.inf), never, -never)

    def act(
        self, rows: Ints, sensed: Floats, at: Floats, memory: Memory, now: float, pace: Pace
    ) -> tuple[Floats, Ints]:
        """One control round: the moves, and the places in `rows` at which anything acted.

        `now` is in seconds. `sensed` and `at` hold `rows` only.
        """
        haste = None
        split = self._count * sensing.REGULATOR_READINGS
        wanted = np.empty_like(at)
        if self._count:
            readings = sensed[:, :split].reshape(len(rows), self._count, -1)
            wanted[:, : self._count], haste = self._taps_wanted(rows, readings, at[:, : self._count], memory)
        if split < sensed.shape[1]:
            readings = sensed[:, split:].reshape(len(rows), -1, sensing.CAPACITOR_READINGS)
            wanted[:, self._count :] = self._steps_wanted(rows, readings, at[:, self._count :])
        down, up = self.lowest - at, self.highest - at
        wanted *= np.where(wanted > 0, up, down) != 0
        delays = self._delays(rows, wanted, haste, memory, now)
        if pace is Pace.SINGLY:
            moves = np.sign(wanted)
        elif pace is Pace.STATIC:
            moves = self._static(rows, wanted, delays, memory)
        else:
            moves = self._timed(rows, wanted, delays, memory, now)
        moves = np.minimum(np.maximum(moves, down), up)
        if self._any_dead_time and pace is not Pace.SINGLY:
            memory.opened[rows] = np.where(moves < 0, now, memory.opened[rows])
        acted = np.abs(moves) @ self.highest > 0
        if self._any_reverse:
            forward_kw = sensed[:, sensing.FORWARD_KW : split : sensing.REGULATOR_READINGS]
            # In static mode a regulator turns only once whatever has a shorter delay has settled.
            free = self._fixed["revdelay"] <= _when_wanted(delays, wanted).min(axis=1, keepdims=True)
            timed_now = now if pace is Pace.TIMED else None
            acted |= self._reverse(rows, forward_kw, memory, timed_now, free | (pace is Pace.SINGLY))
        return moves, np.flatnonzero(acted)

    def _delays(self, rows: Ints, wanted: Floats, haste: Floats | None, memory: Memory, now: float) -> Floats:
        """Of the controls that start timing now."""
        if not (self._delays_differ or self._any_inverse):
            return self._delay_up
        delays = np.where(wanted > 0, self._delay_up, self._delay_down)
        if haste is not None:
            delays[:, : self._count] /= haste
        if self._any_dead_time:
            delays += np.maximum(memory.opened[rows] + self._dead_s - now, 0) * (wanted > 0)
        return delays

    def _static(self, rows: Ints, wanted: Floats, delays: Floats, memory: Memory) -> Floats:
        """Only those with the shortest delay act."""
        size = np.minimum(np.maximum(np.trunc(_STATIC_SHARE * np.abs(wanted)), 1), self._most_moves)
        moves: Floats = np.sign(wanted) * size
        if self._any_inverse:  # one that waits its turn keeps the delay that it began with
            due = _timer(memory.due[rows], wanted != 0, delays)
            moves *= due == due.min(axis=1, keepdims=True)
            memory.due[rows] = np.where(moves != 0, np.inf, due)
        elif self._delays_differ:
            due = _when_wanted(delays, wanted)
            moves *= due == due.min(axis=1, keepdims=True)
        return moves

    def _timed(self, rows: Ints, wanted: Floats, delays: Floats, memory: Memory, now: float) -> Floats:
        """A control acts once it has wanted to for its delay, and a regulator goes on at its tap delay."""
        due = _timer(memory.due[rows], wanted != 0, now + delays)
        acts = due <= now
        memory.due[rows] = np.where(acts, np.where(np.abs(wanted) > 1, now + self._tap_delay, np.inf), due)
        return np.asarray(np.sign(wanted) * acts)

    def _reverse(
        self, rows: Ints, forward_kw: Floats, memory: Memory, now: float | None, free: Array
    ) -> Array:
        """Turn the regulators whose flow has changed direction, and say in which rows any did."""
        is_reversed, threshold_kw = memory.reversed[rows], self._fixed["revthreshold"]
        turning = np.where(is_reversed, forward_kw > threshold_kw, forward_kw < -threshold_kw)
        if now is None:
            turning &= free
        else:
            due = _timer(memory.reverse_due[rows], turning, now + self._fixed["revdelay"])
            turning = due <= now
            memory.reverse_due[rows] = np.where(turning, np.inf, due)
        memory.reversed[rows] = is_reversed ^ turning
        return np.asarray(turning.any(axis=1))

    def to_edge(self, sensed: Floats, at: Array, memory: Memory, edge: Array) -> Floats:
        """By row and regulator: the move, in fractions of a tap, to the lower (-1) or upper (1) `edge`."""
        rows, at = np.arange(len(at)), at[:, : self._count]
        readings = sensed[:, : self._count * sensing.REGULATOR_READINGS].reshape(len(at), self._count, -1)
        is_reversed = memory.reversed if self._any_reverse else None
        vreg, band = (self._in_use(key, rows, is_reversed) for key in FORWARD[:2])
        error_v = vreg + edge[:, None] * band / 2 - self._compensated_v(rows, readings, at, is_reversed)
        error_v = np.minimum(error_v, self._vlimit - readings[..., sensing.LOCAL_VOLTS])
        free = ~(memory.reversed & (self._turns | self._to_neutral))  # the others cannot move what they sense
        return np.asarray(error_v / self._tap_v * free)

    def _in_use(self, key: str, rows: Ints, is_reversed: Bools | None) -> Floats:
        """A forward setting, or its reverse counterpart where the regulator has turned."""
        forward = self._values(key, rows)
        if is_reversed is None:
            return forward
        return np.where(is_reversed, self._values(REVERSE[FORWARD.index(key)], rows), forward)

    def _compensated_v(self, rows: Ints, readings: Floats, at: Floats, is_reversed: Bools | None) -> Floats:
        value = partial(self._in_use, rows=rows, is_reversed=is_reversed)
        volts, r, x = readings[..., sensing.VOLTS], value("r"), value("x")
        in_phase, ahead = readings[..., sensing.AMPS_IN_PHASE], readings[..., sensing.AMPS_AHEAD]
        compensated_v = np.sqrt((volts + r * in_phase - x * ahead) ** 2 + (r * ahead + x * in_phase) ** 2)
        if self._any_by_magnitude:
            compensated_v = np.where(
                self._by_magnitude, volts - value("ldc_z") * np.hypot(in_phase, ahead), compensated_v
            )
        if is_reversed is not None:  # it regulates its source side
            compensated_v = np.where(
                is_reversed & self._turns,
                compensated_v / (self._middle_pu + self._step_pu * at),
                compensated_v,
            )
        return np.asarray(compensated_v)

    def _taps_wanted(
        self, rows: Ints, readings: Floats, at: Floats, memory: Memory
    ) -> tuple[Floats, Floats | None]:
        """With the factor by which inverse time shortens each delay, if any has it."""
        is_reversed = memory.reversed[rows] if self._any_reverse else None
        compensated_v = self._compensated_v(rows, readings, at, is_reversed)
        error_v = self._in_use("vreg", rows, is_reversed) - compensated_v
        error_v *= 2 * np.abs(error_v) > self._in_use("band", rows, is_reversed)
        if self._any_vlimit:
            room_v = self._vlimit - readings[..., sensing.LOCAL_VOLTS]
            error_v = np.where(room_v < 0, room_v, error_v)
        wanted: Floats = np.rint(error_v / self._tap_v)
        if is_reversed is not None:
            wanted = np.where(is_reversed & self._turns, -wanted, wanted)
            wanted = np.where(is_reversed & self._to_neutral, -at, wanted)
        if not self._any_inverse:
            return wanted, None
        # OpenDSS measures this from the forward settings in either direction of flow.
        half_bands = 2 * np.abs(self._values("vreg", rows) - compensated_v) / self._values("band", rows)
        return wanted, np.where(self._inverse, np.clip(half_bands, 1e-6, _MOST_HASTE), 1)

    def _steps_wanted(self, rows: Ints, readings: Floats, at: Floats) -> Floats:
        on, off = (self._values(key, rows) for key in THRESHOLDS)
        signal, may_close = readings[..., sensing.SIGNAL], np.True_
        if (by_factor := self._kind["powerfactor"]).any():
            may_close = ~by_factor | (signal > np.where(at > 0, self._further_kvar, self._first_kvar))
            signal = np.where(by_factor, power_factor(readings[..., sensing.MONITORED_KW], signal), signal)
        closes = ((signal - on) * self._closes_above > 0) & may_close
        opens = (off - signal) * self._closes_above > 0
        if (by_time := self._kind["time"]).any():
            # A window that runs over midnight closes the bank only before midnight.
            begun, ended, overnight = signal >= on, signal >= off, off <= on
            closes = np.where(by_time, begun & np.where(overnight, signal < 24, ~ended), closes)
            opens = np.where(by_time, np.where(overnight, ended & ~begun, ended | ~begun), opens)
        wanted = np.where(opens & (at > 0), -1, closes)
        if self._override.any():
            volts = readings[..., sensing.VOLTS]
            wanted = np.where(self._override & (at == 0) & (volts < self._fixed_cap["vmin"]), 1, wanted)
            wanted = np.where(self._override & (at > 0) & (volts > self._fixed_cap["vmax"]), -1, wanted)
        return np.asarray(wanted)

    def _values(self, key: str, rows: Ints) -> Array:
        return self._tuned[key] if len(rows) == self._rows else self._tuned[key][rows]


def power_factor(kw: Floats, kvar: Floats) -> Floats:
    """Counted on from 1 where it leads."""
    factor = np.abs(kw) / np.maximum(np.hypot(kw, kvar), 1e-9)
    return np.where(kvar < 0, 2 - factor, factor)


def _when_wanted(delays: Floats, wanted: Floats) -> Floats:
    return np.where(wanted != 0, delays, np.inf)


def _timer(due: Floats, running: Array, when: Array) -> Floats:
    return np.where(running, np.where(np.isinf(due), when, due), np.inf)


def _floats(values: Iterable[float]) -> Array:
    """Single precision resolves ten microvolts on the 120 V base, and is quicker."""
    return np.array(list(values), dtype=np.float32)
