"""The part of a tuning's report that says why these settings were chosen, and what else they were held to."""

from collections.abc import Mapping, Sequence
from typing import Any

from .headlines import Rows, number
from .page import Page, paragraph, table
from .volts import voltage, voltage_label

Table = tuple[list[str], Rows]
_ENDS = {"limits": "Fewest violations", "cost": "Least cost"}
_REASONS = {"gain": "saves enough", "violations": "removes violations", "range": "to meet --range"}
_FIGURES = {
    "failing_steps": ("Failing steps", ",.0f"),
    "violating_steps": ("Steps outside voltage limits", ",.0f"),
    "cost_kwh": ("Cost (kWh)", ",.0f"),
    "tap_operations": ("Tap operations", ",.0f"),
    "max_unbalance_pct": ("Worst unbalance (%)", ".2f"),
    "controllers_changed": ("Controllers changed", ",.0f"),
}


class TuningChoices:
    """A folder of the second release has none of this, and gives no tables and no remarks."""

    def __init__(self, result: Mapping[str, Any], prefer: str) -> None:
        self._result, self._prefer = result, prefer
        self._ends, self._stress = result.get("ends", {}), result.get("stress")

    def tables(self) -> list[Table]:
        if not self._ends:
            return []
        return [each for each in (self._changes(), self._trade_off(), *self._also()) if each[1]]

    def remarks(self) -> list[str]:
        return [self._on_changes(), self._on_trade_off(), *self._on_stress()] if self._ends else []

    def add_to(self, page: Page) -> None:
        if not self._ends:
            return
        if self._result["changes"]:
            page.section("Visits", "", table(*self._changes()), paragraph(self._on_changes()))
        page.section("The trade-off", "", table(*self._trade_off()), paragraph(self._on_trade_off()))
        for prefer, end in self._ends.items():
            if end["settings"] != self._result["settings"]:
                page.folded(
                    f"Settings for the {_ENDS[prefer].lower()}", table(*settings_table(end["settings"]))
                )
        if self._stress:
            page.section("Stress cases", "", paragraph(" ".join(self._on_stress())))
            page.folded("Each stress case, shipped → tuned", table(*_cases(self._stress["cases"])))
        if also := self._also():
            page.section("Other scenarios", "", *(table(*each) for each in also))

    def _changes(self) -> Table:
        return ["Controller to visit", "Why", "Its own saving (kWh)"], [
            [
                each["device"],
                _REASONS[each["reason"]],
                f"{'about ' * each['estimated']}{each['gain_kwh']:z,.0f}",
            ]
            for each in self._result["changes"]
        ]

    def _on_changes(self) -> str:
        return (
            "A controller's settings change only if that alone, with the others tuned, removes violations or "
            f"saves at least {self._result['least_gain_kwh']:,.1f} kWh over the span (--least-gain)."
        )

    def _trade_off(self) -> Table:
        runs = {"Shipped": self._result["shipped"]} | {
            _ENDS[prefer] + " (chosen)" * (prefer == self._prefer): end["figures"]
            for prefer, end in self._ends.items()
        }
        return _side_by_side("The trade-off", runs)

    def _on_trade_off(self) -> str:
        if self._ends["limits"]["settings"] == self._ends["cost"]["settings"]:
            return "The settings with the fewest violations are also the cheapest that were found."
        if self._prefer == "cost":
            return (
                "These are the cheapest settings with no more violations than the shipped ones. The other "
                "end comes from a shorter search than --prefer limits makes."
            )
        return (
            "The least cost, with no more violations than the shipped settings, comes from a shorter search. "
            "--prefer cost makes the full one, and hands those settings over."
        )

    def _on_stress(self) -> list[str]:
        if not (stress := self._stress):
            return []
        cases, binding = stress["cases"], stress["binding"]
        loads_kw = [case["load_kw"] for case in cases]
        sun = ", from no sun to full sun," if any(case["sun"] for case in cases) else ""
        shipped, tuned = (sum(not case[f"{run}_holds"] for case in cases) for run in ("shipped", "tuned"))
        found = [
            f"The settings are no worse than the shipped ones in {len(cases)} stress cases: from "
            f"{min(loads_kw):,.0f} kW of load (under {stress['least_load']}) to {max(loads_kw):,.0f} kW "
            f"(over {stress['highest_load']}){sun} at both edges of the bands. The shipped settings break a "
            f"limit in {shipped} of them, and these in {tuned}."
        ]
        if binding:
            found.append(
                f"The case that binds is {binding['case']} ({binding['limit']}). The stress cases cost "
                f"{stress['cost_kwh']:,.0f} kWh of saving, against settings for the span alone, "
                f"which are worse than the shipped ones in {binding['cases_worse']} of them."
            )
        elif stress["cost_kwh"] is not None:
            found.append("None binds, so they cost no saving.")
        return found

    def _also(self) -> list[Table]:
        return [
            _side_by_side(f"Also: {each['scenario']}", {"Shipped": each["shipped"], "Tuned": each["tuned"]})
            for each in self._result["also"]
        ]


def settings_table(sheet: Sequence[Mapping[str, Any]]) -> Table:
    """A row for each controller. Volts are on the 120 V base."""
    cells: dict[str, dict[str, str]] = {}
    for row in sheet:
        in_volts = row["unit"] == "V"
        old, new = (row[key + "_120v" * in_volts] for key in ("old", "new"))
        text = f"{old:g} → {new:g}" if old != new else f"{old:g}"
        cells.setdefault(row["device"], {})[row["setting"]] = text if in_volts else f"{text} {row['unit']}"
    keys = list(dict.fromkeys(key for row in cells.values() for key in row))
    return ["Controller", *keys], [[name, *(row.get(key, "") for key in keys)] for name, row in cells.items()]


def _side_by_side(title: str, runs: Mapping[str, Mapping[str, float]]) -> Table:
    return [title, *runs], [
        [label, *(number(figures[key], form) for figures in runs.values())]
        for key, (label, form) in _FIGURES.items()
    ]


def _cases(cases: Sequence[Mapping[str, Any]]) -> Table:
    header = ["Case", "Limits held"]
    header += [
        voltage_label(f"{end}, {run}") for end in ("Lowest", "Highest") for run in ("shipped", "tuned")
    ]
    return header, [
        [
            case["case"],
            " → ".join("yes" if case[f"{run}_holds"] else "no" for run in ("shipped", "tuned")),
            *(
                voltage(case[f"{run}_{key}"])
                for key in ("v_min_pu", "v_max_pu")
                for run in ("shipped", "tuned")
            ),
        ]
        for case in cases
    ]
