"""A run against a baseline: what it saves, what the saving is made of, and what it costs in wear."""

import math
import re
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from ..results import provenance
from ..results.costs import costs_at
from ..results.reader import Results, predates, wear_kwh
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
        return {str(name): float(kwh) for name, kwh in self._saved.sum().items()}

    @cached_property
    def _saved(self) -> pd.DataFrame:
        """The same by step. Power that the batteries take up, and the baseline curtails, counts as theirs."""
        flows = ("import", "load", "losses", "curtailed")
        saved = pd.DataFrame({name: self.theirs[f"{name}_kw"] - self.ours[f"{name}_kw"] for name in flows})
        output_kw = (self.ours["battery_kw"] - self.theirs["battery_kw"]).fillna(0) * self.has_batteries
        taken_up_kw = saved["curtailed"].clip(upper=-output_kw).clip(lower=0)
        saved["batteries"], saved["curtailed"] = output_kw + taken_up_kw, saved["curtailed"] - taken_up_kw
        saved["other"] = saved["import"] - saved.drop(columns="import").sum(axis="columns")
        saved["demand"], saved["load"] = (saved["load"], 0.0) if self.other_loads else (0.0, saved["load"])
        by_step: pd.DataFrame = saved * self.run.kwh_per_kw
        return by_step

    @property
    def has_batteries(self) -> bool:
        """Whether either has any, and both have logged theirs, which an earlier release did not."""
        logged = all(steps["battery_kw"].notna().all() for steps in (self.ours, self.theirs))
        tables = [run.batteries for run in (self.run, self.baseline) if run.batteries is not None]
        # A disabled element is logged too, with no power.
        return logged and any(table[["p_kw", "q_kvar"]].any(axis=None) for table in tables)

    @property
    def price_per_kwh(self) -> "pd.Series[float] | None":
        """The run's tariff, or else the baseline's. Both are costed at it, with that run's prices of wear."""
        if not (self.run.has_tariff or self.baseline.has_tariff):
            return None
        return (self.ours if self.run.has_tariff else self.theirs)["price_per_kwh"]

    @property
    def other_tariffs(self) -> bool:
        return bool((self.ours["price_per_kwh"] - self.theirs["price_per_kwh"]).abs().max() > 0)

    @cached_property
    def saved_at_tariff(self) -> pd.DataFrame | None:
        """By step, as `step_costs`."""
        if (prices := self.price_per_kwh) is None:
            return None
        priced_as = (self.run if self.run.has_tariff else self.baseline).results
        ours, theirs = (
            wear_kwh(run.results, priced_as).loc[steps["step"]].set_axis(steps.index)
            for run, steps in ((self.run, self.ours), (self.baseline, self.theirs))
        )
        return costs_at(prices, self._saved["import"], theirs - ours)

    def worth(self, flat_per_kwh: float | None) -> dict[str, float]:
        """Of each of the `savings`, at a flat price or else at the tariff; NaN with neither."""
        prices = self.price_per_kwh if flat_per_kwh is None else flat_per_kwh
        worth = self._saved.mul(math.nan if prices is None else prices, axis="index").sum(min_count=1)
        return {str(name): float(amount) for name, amount in worth.items()}

    @property
    def drained_kwh(self) -> float:
        """How much less the run's batteries hold at the end than the baseline's; NaN unless both have any."""
        return float(self.theirs["stored_kwh"].iloc[-1] - self.ours["stored_kwh"].iloc[-1])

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
    batteries, none_kw = run.batteries, math.nan if predates(run.results, "storage") else 0.0
    steps = run.steps.assign(
        battery_kw=none_kw if batteries is None else batteries["p_kw"].to_numpy(),
        stored_kwh=math.nan if batteries is None else batteries["stored_kwh"].to_numpy(),
        violating=run.steps["violations"] > 0,
        tap_operations=run.tap_moves.sum(axis=1).to_numpy(),
        capacitor_operations=run.capacitor_moves.sum(axis=1).to_numpy(),
    )
    steps = steps[steps["import_kw"].notna()]
    times = pd.DatetimeIndex(steps["time"])
    return steps.set_index(times if times.tz is None else times.tz_convert("UTC").tz_localize(None))
