"""Ask OpenDSS for one solution, at a tolerance that set-points can be compared at, and check it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .balance import PowerBalance
from .bulk import node_volts
from .engine import CONTROLS_HUNT, Engine, EngineError

TOLERANCE_PU = 1e-7
MAX_ITERATIONS = 200
_SLOW_ITERATIONS = 50  # a slower flow may fail from another start. The 8500-node feeder takes 32 at its peak
_UNTESTED_ITERATIONS = 10  # about what our tolerance takes, for a flow that rounding keeps from it
_STEADY_SHARE = 1e-9  # of the import: a stalled flow whose import moves less is kept going by rounding alone
MAX_CONTROL_ROUNDS = 200
HOLDS_ITS_VOLTAGE = 3  # a Generator's model

CONTROLS_OFF, STATIC, EVENT, TIME = -1, 0, 1, 2  # OpenDSS's control modes
SNAPSHOT, DAILY, YEARLY, DUTY, GENERAL_TIME = 0, 1, 2, 6, 16  # and its solution modes
_CLOCK_FIRST = (DAILY, YEARLY, DUTY)  # where Solve advances the clock and then solves


class SolveStatus(NamedTuple):
    converged: bool
    settled: bool  # the feeder's own controls came to rest
    tight: bool = True  # False where only the feeder's own tolerance could be reached
    balanced: bool = True  # False, and not converged, where OpenDSS gave a flow whose powers do not add up
    slow: bool = False  # it took many iterations, or had to be solved again
    rounding: bool = False  # it was rounding that kept it from being tight, as at a floating neutral


def solve(
    dss: Engine, rounds: int = MAX_CONTROL_ROUNDS, balance: PowerBalance | None = None, tight: bool = True
) -> SolveStatus:
    """At the present time, with the controls acting. Monitors, meters and stored energy see nothing.

    Every solution is checked. A caller that asks for many saves time by keeping the `balance`, and by not
    asking for a `tight` one of a circuit that has just shown `rounding`.
    """
    snap = dss.Solution.SolveSnap
    return _solve(dss, snap, snap, rounds, balance, tight)


def solve_without_controls(
    dss: Engine, balance: PowerBalance | None = None, tight: bool = True
) -> SolveStatus:
    """No control is sampled, so none is set off and no timer starts."""
    run = partial(_flow_without_controls, dss)
    return _solve(dss, run, run, 1, balance, tight)


def take_time_step(
    dss: Engine, rounds: int, tight: bool = True, balance: PowerBalance | None = None
) -> SolveStatus:
    """OpenDSS's own time step, ending at the time that the clock shows now.

    Only this looks up the price and the load level, samples monitors and meters, and charges storage.
    """
    solution = dss.Solution

    def run() -> None:
        move_clock(dss, -1)
        solution.Solve()

    number = solution.Number()
    solution.Number(1)
    try:
        return _solve(dss, run, solution.SolveSnap, rounds, balance, tight)
    finally:
        solution.Number(number)


def move_clock(dss: Engine, steps: int) -> None:
    """By whole steps, in the modes whose time step begins with that."""
    if (solution := dss.Solution).Mode() in _CLOCK_FIRST:
        set_clock(dss, clock_seconds(dss) + steps * solution.StepSize())


def clock_seconds(dss: Engine) -> float:
    return float(3600 * dss.Solution.Hour() + dss.Solution.Seconds())


def set_clock(dss: Engine, seconds: float) -> None:
    """Not as a fraction of an hour, whose rounding would make a delayed action miss its second."""
    hour, second = divmod(round(seconds, 6), 3600)
    dss.Solution.Hour(int(hour))
    dss.Solution.Seconds(round(second, 6))


def _solve(
    dss: Engine,
    run: Callable[[], None],
    again: Callable[[], None],
    rounds: int,
    balance: PowerBalance | None,
    tight: bool = True,
) -> SolveStatus:
    """`run` is tried first, and `again` where that has to be repeated."""
    balance = balance or PowerBalance(dss)
    outcome = _converge(dss, run, again, rounds, tight)
    if not outcome.converged or balance.holds():
        return outcome
    # The voltages are kept if they are numbers, as a cold start can itself leave the matrix stale.
    dss.YMatrix.SystemYChanged(True)
    if not np.isfinite(node_volts(dss)).all():
        dss.YMatrix.SolutionInitialized(False)
    outcome = _converge(dss, again, again, rounds, tight)._replace(slow=True)
    if not outcome.converged or balance.holds():
        return outcome
    dss.YMatrix.SolutionInitialized(False)
    return outcome._replace(converged=False, balanced=False)


def _converge(
    dss: Engine, run: Callable[[], None], again: Callable[[], None], rounds: int, tight: bool
) -> SolveStatus:
    solution = dss.Solution
    tolerance, iterations = solution.Convergence(), solution.MaxIterations()
    users_rounds, fewest, slow, rounding = solution.MaxControlIterations(), 0, False, False
    solution.MaxControlIterations(rounds)
    try:
        if tight:
            solution.Convergence(min(tolerance, TOLERANCE_PU))
        else:
            fewest = solution.MinIterations()
            solution.MinIterations(max(fewest, _UNTESTED_ITERATIONS))
        # A solve that can be taken up again pauses, so that one which only rounding keeps going ends early.
        most = max(iterations, MAX_ITERATIONS)
        pauses = tight and run is again and tolerance > TOLERANCE_PU
        solution.MaxIterations(_SLOW_ITERATIONS if pauses else most)
        converged, settled = _run(dss, run)
        if pauses and not converged and not (rounding := _import_is_steady(dss)):
            solution.MaxIterations(most)
            (converged, settled), slow = _run(dss, again), True
        if not converged and tight and tolerance > TOLERANCE_PU:
            # Rounding keeps some circuits from ever reaching ours. They have stalled within the feeder's own
            # tolerance, and plain OpenDSS finds the flow from cold, as it does not near collapse.
            solution.Convergence(tolerance)
            rounding = rounding or _import_is_steady(dss)
            solution.MaxIterations(iterations)
            if _run(dss, solution.SolveNoControl)[0]:
                dss.YMatrix.SolutionInitialized(False)
                converged, settled = _run(dss, again)
                tight = not converged
    finally:
        solution.Convergence(tolerance)
        solution.MaxIterations(iterations)
        solution.MaxControlIterations(users_rounds)
        if fewest:
            solution.MinIterations(fewest)
    if not converged:
        dss.YMatrix.SolutionInitialized(False)  # the next solve must not start from these voltages
    slow = slow or solution.MostIterationsDone() > _SLOW_ITERATIONS
    return SolveStatus(converged, settled, tight, slow=slow, rounding=rounding and converged)


def _import_is_steady(dss: Engine) -> bool:
    """Over one more iteration. A flow that creeps towards collapse, or cycles, moves it."""
    before_kva = complex(*dss.Circuit.TotalPower())
    dss.Solution.MaxIterations(1)
    _run(dss, dss.Solution.SolveNoControl)
    return abs(complex(*dss.Circuit.TotalPower()) - before_kva) < _STEADY_SHARE * abs(before_kva)


def _run(dss: Engine, run: Callable[[], None]) -> tuple[bool, bool]:
    try:
        if not dss.YMatrix.SolutionInitialized():
            _start_voltage_holders(dss)
        run()
    except EngineError as error:
        dss("get hour")  # a text command lifts the abort that the error has set
        if error.args[0] != CONTROLS_HUNT:
            return False, True
        return bool(dss.Solution.Converged()), False
    return bool(dss.Solution.Converged()), True


def _flow_without_controls(dss: Engine) -> None:
    dss.Solution.InitSnap()
    dss.Solution.SolveNoControl()


def _start_voltage_holders(dss: Engine) -> None:
    """Get a cold start over with before any control or meter sees its flow.

    With a generator that holds its voltage, that start renews each element's admittance but not the matrix.
    """
    if not any(generator.Model() == HOLDS_ITS_VOLTAGE for generator in dss.Generators):
        return
    iterations = dss.Solution.MaxIterations()
    dss.Solution.MaxIterations(1)
    try:
        dss.YMatrix.SystemYChanged(True)
        _flow_without_controls(dss)
    finally:
        dss.Solution.MaxIterations(iterations)
    dss.YMatrix.SystemYChanged(True)
