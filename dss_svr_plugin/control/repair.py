"""Check and repair: move taps and DG by a local model, and believe only what OpenDSS then shows."""

from dataclasses import dataclass, replace

import numpy as np

from ..grid.arrays import Floats
from ..grid.state import OperatingPoint, Setpoints
from ..opendss.plant import Plant
from .continuous import best_dispatch, best_fractional_taps
from .integer import Span, best_taps
from .stage import NOISE_PU, Goal, Stage
from .wear import Window

_MOST_TRIALS = 40
_PATIENCE = 3  # trials that may be worse than the best, as a move's error is corrected from where it lands
_WORTHWHILE = 2e-5  # of the feeder's size: a smaller predicted gain is not pursued
_NEAR_PU = 0.015  # limits this close may bind after a move of a position or two


@dataclass(frozen=True, eq=False)
class Repair:
    plant: Plant
    goal: Goal
    window: Window

    def merit_kw(self, point: OperatingPoint, any_dispatch: bool = False) -> float:
        """Infinite where the set-points are not allowed."""
        freedom = self.goal.freedom
        taps, units = point.taps[freedom.leaders], freedom.dispatchable
        output_kva = units.output_kva(point)
        astray = np.abs(units.nearest_allowed(output_kva, point) - output_kva) > 1e-4 * units.rating_kva
        outside = (taps < self.window.lowest) | (taps > self.window.highest)
        if outside.any() or (astray.any() and point.converged and not any_dispatch):
            return np.inf
        return self.goal.merit_kw(point) + self.window.cost_kw(taps)

    def attempt(self, setpoints: Setpoints, point: OperatingPoint) -> OperatingPoint:
        """Solve at the allowed set-points nearest to these, under the conditions of `point`."""
        freedom = self.goal.freedom
        taps = np.clip(setpoints.taps[freedom.leaders], self.window.lowest, self.window.highest)
        dispatch_kva = freedom.dispatchable.nearest_allowed(setpoints.dispatch_kva, point)
        return self.plant.attempt(Setpoints(freedom.spread(taps, setpoints.taps), dispatch_kva))

    def hold(self, point: OperatingPoint) -> OperatingPoint:
        """Keep the taps and the reactive power of `point`, and curtail nothing."""
        units = self.goal.freedom.dispatchable
        return self.attempt(Setpoints(point.taps, units.uncurtailed(units.output_kva(point))), point)

    def holding_taps(self, point: OperatingPoint) -> "Repair":
        return replace(self, window=self.window.around(point.taps[self.goal.freedom.leaders], 0))

    def rescue(self, failed: OperatingPoint) -> OperatingPoint:
        """Look for any power flow at all; where there is none, leave the taps as they were."""
        freedom = self.goal.freedom
        idle_kva = np.zeros(len(freedom.dispatchable), dtype=complex)
        for taps in (failed.taps, 0 * failed.taps, freedom.highest // 2, freedom.highest):
            if (point := self.attempt(Setpoints(taps, idle_kva), failed)).plausible:
                return point
        return self.hold(replace(failed, drawn_kva=0 * failed.drawn_kva))

    def improve(self, start: OperatingPoint) -> OperatingPoint:
        """The best point found from `start`, which must be plausible."""
        worthwhile_kw = _WORTHWHILE * self.goal.size_kw
        best = current = start
        best_kw, misses = self.merit_kw(start), 0
        tap_reach, dg_reach = np.inf, 2.0
        for _ in range(_MOST_TRIALS):
            stage = Stage(self.goal, current, self.goal.sensitivity.slopes(current), dg_reach)
            x, hoped_kw = self._best_move(stage, self.window.around(stage.origin[: stage.gangs], tap_reach))
            if hoped_kw < best_kw - worthwhile_kw:
                current = self.plant.attempt(stage.setpoints(x))
                current_kw = self.merit_kw(current)
                if current_kw < best_kw:
                    best, best_kw, misses = current, current_kw, 0
                    if current_kw < hoped_kw + worthwhile_kw and np.array_equal(
                        current.taps, stage.point.taps
                    ):
                        break  # the model held, so asking it again would give this point
                    continue
                misses += 1
                if misses < _PATIENCE and current.plausible:
                    continue
            elif current is best:
                break
            # The model misled: go back, and trust it half as far as it led.
            led = np.abs(self.goal.controls(current) - self.goal.controls(best))
            taps_led, dg_led = led[: stage.gangs].max(initial=0), led[stage.gangs :].max(initial=0)
            if taps_led:
                tap_reach = min(tap_reach, taps_led) // 2
            elif dg_led > 1e-4:
                dg_reach = min(dg_reach, dg_led) / 2
            else:
                break
            current, misses = best, 0
        return best if np.isfinite(best_kw) else self.hold(start)

    def _best_move(self, stage: Stage, window: Window) -> tuple[Floats, float]:
        """The local model's best x and its merit. Cheap tests spare most steps the integer program."""
        gangs, worthwhile_kw = stage.gangs, _WORTHWHILE * self.goal.size_kw

        def hoped_kw(x: Floats) -> float:
            return stage.predicted_merit_kw(x) + window.cost_kw(x[:gangs])

        taps = np.clip(stage.origin[:gangs], window.lowest, window.highest)
        held, slopes_kw = best_dispatch(stage, taps)
        held_kw = hoped_kw(held)
        up_kw = slopes_kw + np.where(taps < window.previous, -1, 1) * window.price_kw
        down_kw = -slopes_kw + np.where(taps > window.previous, -1, 1) * window.price_kw
        tempting = ((up_kw < 0) & (taps < window.highest)) | ((down_kw < 0) & (taps > window.lowest))
        violated = stage.predicted_excess(held).max(initial=0) > NOISE_PU
        if not (tempting.any() or (violated and (window.lowest < window.highest).any())):
            return held, held_kw

        fractional = best_fractional_taps(stage, window)
        if hoped_kw(fractional) > held_kw - worthwhile_kw and not violated:
            return held, held_kw
        stage.anticipate(fractional, _NEAR_PU)
        found = best_taps([Span([stage], 1.0, window)], taps[None], worthwhile_kw / 2)
        if found is None or np.array_equal(found[0][0][:gangs], taps):
            return held, held_kw
        moved = best_dispatch(stage, found[0][0][:gangs])[0]
        return min((held, held_kw), (moved, hoped_kw(moved)), key=lambda pair: pair[1])

    def could_hold_more(self, point: OperatingPoint) -> bool:
        """Whether the local model sees a smaller violation anywhere in the window."""
        stage = Stage(self.goal, point, self.goal.sensitivity.slopes(point))
        hoped = stage.predicted_excess(self._best_move(stage, self.window)[0])
        return self.goal.violation_pu(hoped) < 0.99 * self.goal.violation_pu(stage.excess)
