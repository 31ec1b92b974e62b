"""A run against a baseline: what it saves, what the saving is made of, and what it costs in wear."""

import math
import re
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from ..results import provenance
from ..results.reader import Results
from .run_series import RunSeries

# A smaller change in the mean voltage would give a CVR factor that is mostly the power flow's tolerance.
_LEAST_VOLTAGE_CHANGE = 5e-4
_STEEPEST_LOAD = 3.0  # percent of kW per percent of voltage, with room; an impedance has 2
_MODEL_JUMP = 0.02  # of the load: some models jump at vminpu, and the mean voltage hides opposite changes
_SCALES_LOADS = re.compile(r"loadm|loadshape|growth|\byear\b", re.IGNORECASE)


def default_baseline(runs: Mapping[str, Results]) -> str:
    """The run nearest to how the feeder is run today. Among equals, the least edited, then the first."""

    def rank(label: str) -> tuple[int, int]:
        scenario = runs[label].metadata["scenario"]
        method = scenario.get("control", {}).get("method")
        recorded = provenance.has_recorded_taps(scenario)
        kind = 0 if method == "fixed" and recorded else {"regcontrol": 1, "fixed": 2}.get(method, 3)
        return kind, len(provenance.commands_of(scenario))

    return min(runs, key=rank)


class RunComparison:
    """Over the steps that both runs solved. `ours` and `theirs` are those rows, the baseline's second."""

    def __init__(self, run: RunSeries, baseline: RunSeries) -> None:
        self.run, self.baseline = run, baseline
        ours, theirs = _solved(run), _solved(baseline)
        same_clock = run.hours == baseline.hours and (run.zone is None) == (baseline.zone is None)
        shared = ours.index.intersection(theirs.index) if same_clock else ours.index[:0]
        self.ours, self.theirs = ours[ours.index.isin(shared)], theirs[theirs.index.isin(shared)]

    @property
    def is_partial(self) -> bool:
        return len(self.ours) < max(len(self.run.steps), len(self.baseline.steps))

    def change(self, column: str, how: str = "sum") -> float:
        """The run's total or extreme of a column, less the baseline's."""
        return float(self.ours[column].agg(how) - self.theirs[column].agg(how))

    @cached_property
    def savings(self) -> dict[str, float]:
        """In kWh, or kW for a snapshot. `import` is the sum of the others."""
        flows = ("import", "load", "losses", "curtailed")
        saved = {name: -self.run.kwh_per_kw * self.change(f"{name}_kw") for name in flows}
        saved["other"] = saved["import"] - saved["load"] - saved["losses"] - saved["curtailed"]
        return saved | ({"load": 0.0, "demand": saved["load"]} if self.other_loads else {"demand": 0.0})

    @property
    def saving_pct(self) -> float:
        """Of the baseline's import; NaN where the feeder exports on balance."""
        before_kw = float(self.theirs["import_kw"].sum())
        return -100 * self.change("import_kw") / before_kw if before_kw > 0 else math.nan

    @cached_property
    def voltage_change(self) -> float:
        """The relative change in the mean voltage at the loads, each step weighted by its load."""
        column = "at_loads_pu" if self.run.facts and self.baseline.facts else "mean_pu"
        ours = self.run.voltages.steps[column].reindex(self.ours["step"]).to_numpy(float)
        theirs = self.baseline.voltages.steps[column].reindex(self.theirs["step"]).to_numpy(float)
        changes, load_kw = ours / theirs - 1, self.theirs["load_kw"].to_numpy()
        known = np.isfinite(changes) & (load_kw > 0)
        return float(np.average(changes[known], weights=load_kw[known])) if known.any() else math.nan

    @property
    def cvr_factor(self) -> float:
        """The percent of consumption that went with each percent of voltage, between these two runs."""
        if self.other_loads or not abs(self.voltage_change) >= _LEAST_VOLTAGE_CHANGE:
            return math.nan
        return self.change("load_kw") / float(self.theirs["load_kw"].sum()) / self.voltage_change

    @cached_property
    def other_loads(self) -> bool:
        """Whether the runs differ in what the loads ask for, so that consumption would differ anyway."""
        runs = self.run.results.metadata, self.baseline.results.metadata
        commands = [set(provenance.commands_of(run["scenario"])) for run in runs]
        if provenance.demand(runs[0]) != provenance.demand(runs[1]):
            return True
        ours, theirs = self.run.facts, self.baseline.facts
        if ours and theirs and ours.demand_hash and theirs.demand_hash:
            scaled = ours.demand_hash != theirs.demand_hash
        else:
            scaled = any(_SCALES_LOADS.search(command) for command in commands[0] ^ commands[1])
        if scaled or not (ours and theirs):
            return scaled
        if (ours.load_kw_by_node, ours.cvr_factor) != (theirs.load_kw_by_node, theirs.cvr_factor):
            return True
        # Whatever else took load away, such as an opened switch, shows as more than the voltage can explain.
        explained = _MODEL_JUMP + _STEEPEST_LOAD * abs(self.voltage_change)
        return abs(self.change("load_kw")) > explained * float(self.theirs["load_kw"].abs().sum())

    @property
    def out_of_range_saving(self) -> float:
        """The part of the saving that comes from loads and DG outside vminpu..vmaxpu; NaN if not logged."""
        change_kw = self.ours["out_of_range_kw"].to_numpy() - self.theirs["out_of_range_kw"].to_numpy()
        return -float(change_kw.sum()) * self.run.kwh_per_kw


def _solved(run: RunSeries) -> pd.DataFrame:
    steps = run.steps.assign(
        violating=run.steps["violations"] > 0,
        tap_operations=run.tap_moves.sum(axis=1).to_numpy(),
        capacitor_operations=run.capacitor_moves.sum(axis=1).to_numpy(),
    )
    steps = steps[steps["import_kw"].notna()]
    times = pd.DatetimeIndex(steps["time"])
    return steps.set_index(times if times.tz is None else times.tz_convert("UTC").tz_localize(None))
