"""How OpenDSS's RegControl and CapControl decide, for many rows of readings and settings at once."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...grid.arrays import Array, Bools, Floats, Ints
from ...opendss.extract import controllers as sensing
from ...opendss.extract.controllers import Controllers
from .settings import FORWARD, REVERSE, THRESHOLDS, Setting

_STATIC_SHARE = 0.7  # of the taps that it wants, a RegControl moves this many in a round of static mode
_SPARE_ROUNDS = 8  # control rounds in a step, besides two for each distinct delay


class Memory(NamedTuple):
    """By row."""

    reversed: Bools  # by regulator
    reverse_due: Floats  # when each changes direction; infinite where it is not timing
    due: Floats  # when each control acts; likewise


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
        tuned |= {key: np.zeros((len(candidates), len(capacitors))) for key in THRESHOLDS}
        for setting, values in zip(settings, candidates.T, strict=True):
            tuned[setting.key][:, setting.control - self._count * (setting.key in THRESHOLDS)] = values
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
        self._least_kvar = _floats(c.kvar * c.values["pctminkvar"] / 100 for c in capacitors)

        delays = [r.values["delay"] for r in regulators]
        self._delay_up = _floats(delays + [c.values["delay"] for c in capacitors])
        self._delay_down = _floats(delays + [c.values["delayoff"] for c in capacitors])
        self._tap_delay = _floats([r.values["tapdelay"] for r in regulators] + [np.inf] * len(capacitors))
        self._most_moves = _floats([r.values["maxtapchange"] for r in regulators] + [1] * len(capacitors))
        distinct_delays = len({*self._delay_up, *self._delay_down})
        self._delays_differ = distinct_delays > 1
        # After these, the controls count as hunting. Some regulators cross their range a tap a round.
        creeping = self._any_reverse or any(r.values["maxtapchange"] < r.unit.max_tap / 2 for r in regulators)
        self.rounds = _SPARE_ROUNDS + 2 * distinct_delays + 2 * int(self.highest.max()) * creeping

    def fresh_memory(self) -> Memory:
        shape = (self._rows, self._count)
        return Memory(
            np.zeros(shape, bool), np.full(shape, np.inf), np.full((self._rows, len(self.highest)), np.inf)
        )

    def act(
        self, rows: Ints, sensed: Floats, at: Floats, memory: Memory, now: float | None, singly: bool
    ) -> tuple[Floats, Ints]:
        """One control round: the moves, and the places in `rows` at which anything acted.

        `now` is in seconds, or None in static mode. `sensed` and `at` hold `rows` only.
        """
        split = self._count * sensing.REGULATOR_READINGS
        wanted = np.empty_like(at)
        if self._count:
            readings = sensed[:, :split].reshape(len(rows), self._count, -1)
            wanted[:, : self._count] = self._taps_wanted(rows, readings, at[:, : self._count], memory)
        if split < sensed.shape[1]:
            readings = sensed[:, split:].reshape(len(rows), -1, sensing.CAPACITOR_READINGS)
            wanted[:, self._count :] = self._steps_wanted(rows, readings, at[:, self._count :])
        down, up = self.lowest - at, self.highest - at
        wanted *= np.where(wanted > 0, up, down) != 0
        if singly:
            moves = np.sign(wanted)
        else:
            moves = self._static(wanted) if now is None else self._timed(rows, wanted, memory, now)
        moves = np.minimum(np.maximum(moves, down), up)
        acted = np.abs(moves) @ self.highest > 0
        if self._any_reverse:
            forward_kw = sensed[:, sensing.FORWARD_KW : split : sensing.REGULATOR_READINGS]
            # In static mode a regulator turns only once whatever has a shorter delay has settled.
            free = self._fixed["revdelay"] <= self._delays(wanted).min(axis=1, keepdims=True)
            acted |= self._reverse(rows, forward_kw, memory, now, free | singly)
        return moves, np.flatnonzero(acted)

    def _delays(self, wanted: Floats) -> Floats:
        return np.where(wanted > 0, self._delay_up, np.where(wanted < 0, self._delay_down, np.inf))

    def _static(self, wanted: Floats) -> Floats:
        """Only those with the shortest delay act."""
        size = np.minimum(np.maximum(np.trunc(_STATIC_SHARE * np.abs(wanted)), 1), self._most_moves)
        moves: Floats = np.sign(wanted) * size
        if self._delays_differ:
            delays = self._delays(wanted)
            moves *= delays == delays.min(axis=1, keepdims=True)
        return moves

    def _timed(self, rows: Ints, wanted: Floats, memory: Memory, now: float) -> Floats:
        """A control acts once it has wanted to for its delay, and a regulator goes on at its tap delay."""
        due = _timer(memory.due[rows], wanted != 0, now + self._delays(wanted))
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

    def _taps_wanted(self, rows: Ints, readings: Floats, at: Floats, memory: Memory) -> Floats:
        is_reversed = memory.reversed[rows] if self._any_reverse else None

        def value(key: str) -> Floats:
            forward = self._values(key, rows)
            if is_reversed is None:
                return forward
            return np.where(is_reversed, self._values(REVERSE[FORWARD.index(key)], rows), forward)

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
        error_v = value("vreg") - compensated_v
        error_v *= 2 * np.abs(error_v) > value("band")
        if self._any_vlimit:
            room_v = self._vlimit - readings[..., sensing.LOCAL_VOLTS]
            error_v = np.where(room_v < 0, room_v, error_v)
        wanted: Floats = np.rint(error_v / self._tap_v)
        if is_reversed is None:
            return wanted
        return np.where(
            is_reversed & self._to_neutral, -at, np.where(is_reversed & self._turns, -wanted, wanted)
        )

    def _steps_wanted(self, rows: Ints, readings: Floats, at: Floats) -> Floats:
        on, off = (self._values(key, rows) for key in THRESHOLDS)
        signal, may_close = readings[..., sensing.SIGNAL], np.True_
        if (by_factor := self._kind["powerfactor"]).any():
            may_close = ~by_factor | (signal > self._least_kvar)
            signal = np.where(by_factor, power_factor(readings[..., sensing.MONITORED_KW], signal), signal)
        closes = ((signal - on) * self._closes_above > 0) & may_close
        opens = (off - signal) * self._closes_above > 0
        if (by_time := self._kind["time"]).any():
            within = (signal - on) % 24 < (off - on) % 24
            closes, opens = np.where(by_time, within, closes), np.where(by_time, ~within, opens)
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


def _timer(due: Floats, running: Array, when: Array) -> Floats:
    return np.where(running, np.where(np.isinf(due), when, due), np.inf)


def _floats(values: Iterable[float]) -> Array:
    """Single precision resolves ten microvolts on the 120 V base, and is quicker."""
    return np.array(list(values), dtype=np.float32)
