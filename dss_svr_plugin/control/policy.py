"""Which starts repair is given, and which windows of positions, in what order."""

from dataclasses import replace

from ..grid.state import OperatingPoint, Setpoints
from .repair import Repair
from .wear import Wear


def unchecked(allowed: Repair, standing: OperatingPoint, proposed: Setpoints | None) -> OperatingPoint:
    """The rounded proposal as it is, within the caps. Without one that converges, the taps stay."""
    if proposed and (point := allowed.attempt(proposed, standing)).converged:
        return point
    return allowed.hold(standing)


def as_planned(
    allowed: Repair, standing: OperatingPoint, planned: Setpoints, sacrificed: bool
) -> OperatingPoint | None:
    """The plan's taps with the best dispatch. They move only for a violation that it did not choose."""
    point = allowed.attempt(planned, standing)
    if not point.plausible:
        return None
    point = allowed.holding_taps(point).improve(point)
    if not (sacrificed or allowed.goal.freedom.holds(point)):
        point = allowed.improve(point)
    return point if point.converged else None


def repaired(
    allowed: Repair, wear: Wear, standing: OperatingPoint, proposed: Setpoints | None
) -> OperatingPoint:
    """Repair from the proposal or the standing schedule, whichever is better; from both if need be."""
    freedom, starts = allowed.goal.freedom, [standing]
    if proposed and (rounded := allowed.attempt(proposed, standing)).plausible:
        starts = sorted([rounded, standing], key=lambda point: allowed.merit_kw(point, any_dispatch=True))
    if reserve_pu := wear.starting_reserve_pu(freedom):
        centred = replace(allowed, goal=replace(allowed.goal, reserve_pu=reserve_pu)).improve(starts[0])
        if freedom.holds(point := allowed.holding_taps(centred).improve(centred)):
            return point
    found = []
    for window in wear.windows(freedom, freedom.spread(allowed.window.previous, standing.taps)):
        for start in starts:
            found.append(point := replace(allowed, window=window).improve(start))
            # The first step sets the taps that later ones are priced from, so it tries every start.
            if wear.started and point.converged and freedom.holds(point):
                return point
    best = min(found, key=allowed.merit_kw)
    # A diverging flow can stop at voltages that look plausible, and too much DG can settle far from any
    # good flow. No local model leads away from those, so come at them from the other side.
    curtailable = freedom.dispatchable.curtail.any() and freedom.dispatchable.available_kw(best).any()
    lost = not best.converged or (curtailable and not freedom.holds(best))
    if lost and (rescued := allowed.rescue(best)).converged:
        return min(best, allowed.improve(rescued), key=allowed.merit_kw)
    return best
