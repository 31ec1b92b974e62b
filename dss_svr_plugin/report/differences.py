"""The differences from the baseline run, worded once for the terminal and the page."""

import math
from collections.abc import Mapping

from ..errors import InputError, some
from ..grid.unbalance import USUAL_LIMIT_PCT
from .comparison import RunComparison, default_baseline
from .headlines import ABSENT, Rows, grouped, number, totals_of
from .prices import Costs, Prices
from .run_series import RunSeries
from .volts import voltage, voltage_label

PARTS = {
    "load": "lower consumption (CVR)",
    "demand": "a difference in the loads",
    "losses": "lower losses",
    "curtailed": "less curtailment",
    "batteries": "the batteries",
    "other": "other DG and storage",
}
_BATTERIES_PART = (
    "The batteries' part is the change in their output, with any power that they take up and the baseline"
    " curtails. The voltage's is the rest, so it includes what their kvar and their flows do to the feeder."
)
_NEGLIGIBLE_SHARE = 1e-4  # of the load: what the power flow's tolerance leaves unexplained
_TELLING_SHARE = 0.1  # of a saving


class Differences:
    """Each run that shares steps with the baseline, against it."""

    def __init__(self, runs: Mapping[str, RunSeries], baseline: str | None, prices: Prices) -> None:
        if baseline is not None and baseline not in runs:
            raise InputError(f"--baseline {baseline} has no finished step; name another run")
        self.prices = prices
        self.baseline = baseline or (
            default_baseline({k: run.results for k, run in runs.items()}) if runs else ""
        )
        others = {label: run for label, run in runs.items() if label != self.baseline}
        compared = {label: RunComparison(run, runs[self.baseline]) for label, run in others.items()}
        self.comparisons = {label: c for label, c in compared.items() if len(c.ours)}
        self._unrelated = [label for label in others if label not in self.comparisons]
        self.unit = "kW" if all(c.run.is_snapshot for c in self.comparisons.values()) else "kWh"

    @property
    def parts(self) -> dict[str, str]:
        """What the saving is split into. The remainder, and other loads, show only where there are any."""
        remainder = any(abs(c.savings["other"]) > _negligible(c) for c in self.comparisons.values())
        other_loads = [c.other_loads for c in self.comparisons.values()]
        shown = {"other": remainder, "demand": any(other_loads), "load": not all(other_loads)}
        shown["batteries"] = self.has_batteries
        return {name: words for name, words in PARTS.items() if shown.get(name, True)}

    @property
    def has_batteries(self) -> bool:
        return any(comparison.has_batteries for comparison in self.comparisons.values())

    def groups(self) -> dict[str, Rows]:
        return grouped([self._column(comparison) for comparison in self.comparisons.values()])

    def money_saved(self, comparison: RunComparison) -> Costs:
        if comparison.run.is_snapshot:
            return Costs()
        taps, capacitors = (-comparison.change(f"{kind}_operations") for kind in ("tap", "capacitor"))
        at_tariff = totals_of(comparison.saved_at_tariff)
        return self.prices.costs(comparison.savings["import"], taps, capacitors, at_tariff)

    def money_by_cause(self, comparison: RunComparison) -> dict[str, float]:
        """The saving on energy, parted where there are batteries and prices."""
        worth = comparison.worth(self.prices.energy_per_kwh)
        if not comparison.has_batteries or comparison.run.is_snapshot or math.isnan(worth["import"]):
            return {}
        loads = {"other loads": worth["demand"]} if comparison.other_loads else {}
        return {"batteries": worth["batteries"], "voltage": _of_voltage(worth), **loads}

    def _column(self, comparison: RunComparison) -> dict[str, dict[str, str]]:
        change, saved, over_time = comparison.change, comparison.savings, not comparison.run.is_snapshot
        unit = "kWh" if over_time else "kW"
        facts = comparison.baseline.facts or comparison.run.facts
        switches = over_time and not comparison.run.capacitor_states.columns.empty
        money = self.money_saved(comparison)
        amounts = {
            "Saved on energy": money.energy,
            **{f"  due to the {cause}": worth for cause, worth in self.money_by_cause(comparison).items()},
            "Saved on operations": money.operations,
            "Saved on battery wear": money.battery_wear,
            "Net saving": money.total,
        }
        by_voltage = _of_voltage(saved) if comparison.has_batteries else None
        extremes = {"lowest": change("v_min_pu", "min"), "highest": change("v_max_pu", "max")}
        return {
            "Saving": {
                f"Import saved ({unit})": number(saved["import"], ",.1f"),
                **{f"  by {words}": number(saved[name], ",.1f") for name, words in self.parts.items()},
                f"Import saved by the voltage ({unit})": number(by_voltage, ",.1f"),
                "Import saved (%)": number(comparison.saving_pct, ".2f"),
                **{self.prices.label(label): number(amount, ",.2f") for label, amount in amounts.items()},
                "CVR factor of the load models": number(facts.cvr_factor if facts else None, ".2f"),
                "CVR factor between the runs": number(comparison.cvr_factor, ".2f"),
            },
            "Change": {
                "Steps compared": f"{len(comparison.ours):,}" if comparison.is_partial else ABSENT,
                "Change in steps outside limits": signed(change("violating")),
                "Change in tap operations": signed(change("tap_operations")) if over_time else ABSENT,
                "Change in capacitor operations": signed(change("capacitor_operations"))
                if switches
                else ABSENT,
                "Change in peak import (kW)": signed(change("import_kw", "max"), 1) if over_time else ABSENT,
                "Change in peak reactive import (kvar)": signed(change("import_kvar", "max"), 1),
                "Change in worst unbalance (%)": signed(change("unbalance_pct", "max"), 2),
                "Change in worst loading (% of rating)": signed(change("max_loading_pct", "max"), 1),
                **{
                    voltage_label(f"Change in {side} voltage"): voltage(by, "+")
                    if math.isfinite(by)
                    else ABSENT
                    for side, by in extremes.items()
                },
                "Change in mean voltage (%)": signed(100 * comparison.voltage_change, 2),
            },
        }

    def explanation(self) -> str:
        return f"{_BATTERIES_PART} {self._on_consumption()}" if self.has_batteries else self._on_consumption()

    def _on_consumption(self) -> str:
        """What that saving rests on."""
        runs = [run for c in self.comparisons.values() if not c.other_loads for run in (c.baseline, c.run)]
        if not runs:
            return (
                "The runs' loads differ, so no part of the change in consumption is put down to the voltage."
            )
        text = (
            "Lower consumption is conservation voltage reduction (CVR). It rests on the feeder's load models,"
            " so it is only as true as they are."
        )
        facts = next((run.facts for run in runs if run.facts), None)
        if facts and facts.cvr_factor is not None:
            total_kw = sum(facts.load_kw_by_model.values())
            mix = sorted(facts.load_kw_by_model.items(), key=lambda item: -item[1])
            text += (
                f" By rated kW they are {', '.join(f'{kw / total_kw:.0%} {model}' for model, kw in mix)}, and"
                f" imply a CVR factor of {facts.cvr_factor:.2f}: 1% less voltage takes"
                f" {facts.cvr_factor:.2f}% less power."
            )
        if not all(run.facts for run in runs):
            text += (
                " A run's folder does not say where the loads are, so the factor between the runs is a rough"
                " one, from the mean voltage of all nodes."
            )
        return f"{text} If the feeder's measured factor is another, scale that part in proportion."

    def cautions(self) -> list[str]:
        found = []
        if self._unrelated:
            found.append(
                f"{some(self._unrelated)}: not compared with {self.baseline}, as they share no solved step of"
                " the same time and length."
            )
        for label, comparison in self.comparisons.items():
            if comparison.is_partial:
                found.append(
                    f"{label}: compared over the {len(comparison.ours):,} steps that both runs solved."
                )
            if comparison.other_loads:
                found.append(
                    f"{label}: its feeder or profiles are not those of {self.baseline}, so the difference is"
                    " not due to voltage control alone."
                )
            saved, outside = comparison.savings["import"], comparison.out_of_range_saving
            if outside > max(_TELLING_SHARE * abs(saved), _negligible(comparison)):
                found.append(
                    f"{label}: {outside:,.1f} {self.unit} of the saving comes from loads or DG outside their"
                    " vminpu..vmaxpu, of which OpenDSS makes impedances. Widen those ranges in both runs."
                )
            if comparison.drained_kwh > max(_TELLING_SHARE * abs(saved), _negligible(comparison)):
                found.append(
                    f"{label}: its batteries end with {comparison.drained_kwh:,.1f} kWh less than those of"
                    f" {self.baseline}, which the saving does not pay for."
                )
            if comparison.other_tariffs and self.prices.energy_per_kwh is None:
                found.append(f"{label}: its tariff is not that of {self.baseline}. The saving is at its own.")
            worst_pct = comparison.ours["unbalance_pct"].max()
            if worst_pct > USUAL_LIMIT_PCT + 0.01 and comparison.change("unbalance_pct", "max") > 0.01:
                found.append(
                    f"{label}: raises the voltage unbalance to {worst_pct:.2f}%, which overheats motors. Set"
                    " limits.max_unbalance_pct."
                )
            if comparison.change("violating") > 0:
                found.append(f"{label}: has more steps outside the voltage limits than {self.baseline}.")
        return found


def _of_voltage(saved: Mapping[str, float]) -> float:
    return saved["import"] - saved["batteries"] - saved["demand"]


def _negligible(comparison: RunComparison) -> float:
    return _NEGLIGIBLE_SHARE * float(comparison.theirs["load_kw"].abs().sum()) * comparison.run.kwh_per_kw


def signed(change: float, decimals: int = 0) -> str:
    text = number(abs(change), f",.{decimals}f")
    return text if text == ABSENT or round(change, decimals) == 0 else ("+" if change > 0 else "-") + text
