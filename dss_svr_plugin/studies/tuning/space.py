"""The space that is searched: where it starts, and coordinates in which every direction matters alike."""

import numpy as np
from scipy.optimize import lsq_linear

from ...grid.arrays import Array, Floats, Ints
from ...opendss.extract import controllers as sensing
from .logic import power_factor
from .model import Model
from .settings import FORWARD, REVERSE, THRESHOLDS, ignored

_GAP_IN_STEPS = 1.25  # between a capacitor's thresholds, in what switching a step does to its own signal
_WIDEST_STRIDE_V = 6.0  # of compensation, on a regulator that carries next to no current
_BAND_PERCENTILE = 90  # of the schedule's steps lie within the fitted band
_COARSE_STEP_V = 0.2  # from here on, rounding a setting moves the voltage by enough to matter
_FEWEST_STEPS = 4  # in one direction of flow, for a fit to say anything


class Space:
    """A stride along a coordinate moves a regulator's voltage by about a tap.

    A stride in R or X also moves the set point, so that the voltage at the mean current stays as it was.
    """

    def __init__(self, model: Model, at: Ints) -> None:
        """`at` are (steps, controls) positions: `fit` is made to them, and the currents are theirs."""
        settings, controllers = model.settings, model.controllers
        self._settings, self._reverse = settings, np.array([s.key in REVERSE for s in settings])
        self.low, self.high, self._step = np.array([(s.low, s.high, s.step) for s in settings]).T
        self.fit = np.array([s.shipped for s in settings])
        self._stride, self._coupling = np.ones(len(settings)), np.zeros((len(settings), len(settings)))
        self._pairs: list[tuple[int, int, float]] = []  # a lower threshold, an upper one, and the least gap
        self._place = {(s.control, s.key): k for k, s in enumerate(settings)}
        self._coarse = (self._step >= _COARSE_STEP_V) & [s.unit == "V" for s in settings]
        sensed, first = model.readings(at)[:, model.columns.sensed], 0
        for control, regulator in enumerate(controllers.regulators):
            self._add_regulator(
                control, regulator, sensed[:, first : (first := first + sensing.REGULATOR_READINGS)]
            )
        for control, capacitor in enumerate(controllers.capacitors, len(controllers.regulators)):
            columns = slice(first, first := first + sensing.CAPACITOR_READINGS)
            slopes = model.slopes[model.sample, control, model.columns.sensed][:, columns]
            self._add_capacitor(control, capacitor, sensed[:, columns], slopes, at[:, control])
        self._stride = np.maximum(self._stride, self._step)
        self.fit = self.nearest(
            self.fit + (self._rounded(self.fit) - self.fit) * self._coarse @ self._coupling
        )

    def nearest(self, values: Floats) -> Floats:
        """Values that the controllers take."""
        values = self._rounded(values)
        for lower, upper, gap in self._pairs:
            lower_step, upper_step = self._step[[lower, upper]]
            least = upper_step * np.ceil((values[..., lower] + gap) / upper_step - 1e-6)
            values[..., upper] = np.minimum(np.maximum(values[..., upper], least), self.high[upper])
            most = lower_step * np.floor((values[..., upper] - gap) / lower_step + 1e-6)
            values[..., lower] = np.maximum(np.minimum(values[..., lower], most), self.low[lower])
        # A real controller would act on what OpenDSS ignores here, so that is set to zero.
        return np.where(ignored(self._settings, values), 0.0, values.round(6) + 0.0)

    def neighbours(self, values: Floats) -> Floats:
        """On a coarse grid: each setting a step either way, alone and with its set point a step either way.

        The best point of such a grid seldom lies next to the best between its points.
        """
        moves, single = [], np.diag(self._step)
        for k, setting in enumerate(self._settings if self._coarse.any() else ()):
            vreg = self._place.get((setting.control, (REVERSE if self._reverse[k] else FORWARD)[0]), k)
            moves += [a * single[k] + b * single[vreg] for a in (-1, 1) for b in (-1, 0, 1)]
        found = values + np.reshape(moves, (-1, len(values)))
        return np.unique(self.nearest(found), axis=0)

    def _rounded(self, values: Floats) -> Floats:
        return np.asarray(np.clip(np.rint(values / self._step) * self._step, self.low, self.high))

    def values(self, origin: Floats, strides: Floats) -> tuple[Floats, Floats]:
        """The candidates at `strides` from `origin`, and how far each is out of range."""
        wanted = origin + strides * self._stride
        taken = np.where(self._coarse, self._rounded(wanted), np.clip(wanted, self.low, self.high))
        wanted += (taken - origin) @ self._coupling
        outside = (wanted - np.clip(wanted, self.low, self.high)) / self._stride
        return self.nearest(wanted), (outside**2).sum(axis=1)

    def _add_regulator(self, control: int, controller: sensing.RegulatorControl, sensed: Floats) -> None:
        backward = sensed[:, sensing.FORWARD_KW] < -controller.values["revthreshold"]
        for keys, steps in ((FORWARD, ~backward), (REVERSE, backward)):
            if (control, keys[0]) not in self._place:
                continue
            vreg, band = (self._place[control, key] for key in keys[:2])
            rows = sensed[steps] if steps.any() else sensed
            in_phase, ahead = rows[:, sensing.AMPS_IN_PHASE], rows[:, sensing.AMPS_AHEAD]
            # What a volt of each adds to the controller's voltage.
            effects = zip(keys[2:], (in_phase, -ahead, -np.hypot(in_phase, ahead)), strict=True)
            terms = {
                self._place[control, key]: effect for key, effect in effects if (control, key) in self._place
            }
            self._stride[[vreg, band]] = controller.tap_v
            for k, effect in terms.items():
                self._stride[k] = min(controller.tap_v / max(2 * effect.std(), 1e-9), _WIDEST_STRIDE_V)
                self._coupling[k, vreg] = effect.mean()
            # In reverse mode a regulator holds its source side, which no schedule asks of it.
            if steps.any() and (keys is FORWARD or controller.reverse == "cogen"):
                self._fit_regulator(vreg, band, terms, rows[:, sensing.VOLTS], controller.tap_v)

    def _fit_regulator(
        self, vreg: int, band: int, terms: dict[int, Floats], volts: Floats, tap_v: float
    ) -> None:
        """The compensation under which the controller's voltage varies least over the schedule."""
        free = [k for k in terms if self.low[k] < self.high[k] and len(volts) >= _FEWEST_STEPS]
        self.fit[list(terms)] = np.clip(self.fit[list(terms)], self.low[list(terms)], self.high[list(terms)])
        if free:
            held_v = volts + sum(self.fit[k] * effect for k, effect in terms.items() if k not in free)
            centred = np.column_stack([terms[k] - terms[k].mean() for k in free])
            # Where the current hardly varies, little compensation is the safer guess.
            damping = np.diag(tap_v / self._stride[free] * np.sqrt(len(volts)) / 20)
            target = np.append(held_v.mean() - held_v, np.zeros(len(free)))
            self.fit[free] = lsq_linear(
                np.vstack([centred, damping]), target, (self.low[free], self.high[free])
            ).x
        compensated_v = volts + sum(self.fit[k] * effect for k, effect in terms.items())
        self.fit[band] = np.percentile(np.abs(compensated_v - compensated_v.mean()), _BAND_PERCENTILE) * 2
        # The schedule rides a limit, which the edge of a band about it would pass.
        self.fit[band] = min(self.fit[band], 2 * tap_v)
        self.fit[vreg] = compensated_v.mean() + self.fit[band] / 2

    def _add_capacitor(
        self, control: int, controller: sensing.CapacitorControl, sensed: Floats, slopes: Floats, at: Ints
    ) -> None:
        on, off = (self._place[control, key] for key in THRESHOLDS)
        if controller.kind == "time":
            self._stride[[on, off]] = 2.0  # hours
            return

        def signal(closed: int) -> Array:
            moved = sensed + (closed - at)[:, None] * slopes
            found = moved[:, sensing.SIGNAL]
            return (
                power_factor(moved[:, sensing.MONITORED_KW], found)
                if controller.kind == "powerfactor"
                else found
            )

        opened, closed, step = signal(0), signal(1), self._step[on]
        gap = step * max(1, np.ceil(_GAP_IN_STEPS * np.median(np.abs(closed - opened)) / step))
        seen = np.concatenate([opened, signal(controller.steps), self.fit[[on, off]]])
        for k in (on, off):  # further out, a threshold only says "always" or "never" again
            ends = np.array([seen.min() - 2 * gap, seen.max() + 2 * gap])
            ends = self._step[k] * np.rint(ends / self._step[k])
            self.low[k], self.high[k] = np.clip(ends, self.low[k], self.high[k])
        self._stride[[on, off]] = max(gap, opened.std())
        closes_above = controller.kind in ("kvar", "current")
        self._pairs.append((off, on, gap) if closes_above else (on, off, gap))
        # Closed for the same share of the time as in the schedule.
        share = float(np.mean(at > 0))
        self.fit[on] = np.quantile(opened, 1 - share if closes_above else share)
        self.fit[off] = self.fit[on] + (-2 if closes_above else 2) * gap
