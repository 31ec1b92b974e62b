"""What a tune folder says: in tables for the terminal, and on a page."""

from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..settings import format_duration
from ..studies.tuning.folder import SHEET, SPARE_SHEET, TuneFolder
from ..studies.tuning.options import SPAN_ONLY_RISK
from .figures import colour, on_axes
from .headlines import ABSENT, Rows, number
from .page import Figure, Page, notice, paragraph, table, tiles
from .tuning_choices import TuningChoices, settings_table
from .volts import VoltageUnit, voltage, voltage_label

_RUNS = {"shipped": "Shipped", "tuned": "Tuned", "schedule": "Schedule"}
_COUNTS = {
    "violating_steps": "Steps outside voltage limits",
    "otherwise_failing_steps": "Other steps past a limit, hunting or unsolved",
    "failing_steps_with_margin": "Failing steps, the margin included",
}
_AMOUNTS = {
    "import_kwh": "Import (kWh)",
    "load_kwh": "Load (kWh)",
    "losses_kwh": "Losses (kWh)",
    "tap_operations": "Tap operations",
    "capacitor_operations": "Capacitor operations",
}
_SHOWN_IF_ANY = ("otherwise_failing_steps", "capacitor_operations")
_SHIPPED_KEPT = "No better settings were found, so the shipped ones are kept."
_DAY = timedelta(days=1)


def _failing(figures: Mapping[str, int]) -> int:
    failing = figures["violating_steps"] + figures["otherwise_failing_steps"]
    return figures.get("failing_steps_with_margin", failing)


class TuneReport:
    def __init__(self, folder: Path) -> None:
        self._folder, self._record = folder, TuneFolder(folder).read_metadata()
        if "result" not in self._record:
            raise InputError(f"{folder} has no result yet; run the same dss-svr tune command to go on")
        self._result = self._record["result"]
        self._figures = self._result["figures"]
        self._prefer = self._record["scenario"].get("tune", {}).get("prefer", "limits")
        self.choices = TuningChoices(self._result, self._prefer)
        length = timedelta(seconds=self._result["period_seconds"])
        self._period = "day" if length == _DAY else f"{format_duration(length)} period"

    def tables(self) -> list[tuple[list[str], Rows]]:
        """The settings, the comparison over the span and over what the search did not see, and the rest."""
        comparisons = (self._comparison(span) for span in self._figures)
        return [settings_table(self._result["settings"]), *comparisons, *self.choices.tables()]

    def remarks(self) -> list[str]:
        control, bound = self._record["scenario"]["control"], self._figures["whole"].get("bound")
        energy = f"the energy of the objective ({control['objective']})"
        if control["objective"] == "cost":
            energy = "the import at the tariff, in kWh at the mean of its absolute prices,"
        ahead = ", looking a day ahead," if "ends" in self._result else ""
        found = [
            f"Cost is {energy} plus the price of the operations, {control['tap_cost_kwh']:g} kWh for a "
            f"tap's. The schedule moves the same devices at every step{ahead} and, like the controllers, "
            "leaves DG and batteries to their own controls."
        ]
        shipped, tuned, schedule = (self._figures["whole"][run] for run in _RUNS)
        if tuned["cost_kwh"] < min(schedule["cost_kwh"], shipped["cost_kwh"]):
            found.append(
                "These settings cost less than the schedule, which pays to hold limits that they break."
                if _failing(tuned) > _failing(schedule)
                else "These settings cost less than the schedule, which is itself a search and no optimum."
            )
        if bound is None:
            found.append("The schedule has no bound on this feeder.")
        else:
            found.append(
                "No settings that hold the limits can cost less than the bound, which prices no operation."
            )
            if missing := self._figures["whole"]["schedule"]["steps"] - bound["steps"]:
                found.append(f"Steps with no bound ({missing:,}) count in it as the schedule ran them.")
        if "unseen" in self._figures:
            found.append(
                f"A {self._period} on which trial settings failed was added to the search, so those that it "
                "did not see are the milder ones: they test the cost better than the limits."
            )
        else:
            found.append("The search ran on the whole span, so nothing is left to test the settings on.")
        return found

    def cautions(self, span_only: bool = True) -> list[str]:
        tuned, found = self._figures["whole"]["tuned"], []
        if not self._record["complete"]:
            found.append("The search is unfinished. These are the best settings so far.")
        if failing := _failing(tuned):
            found.append(f"These settings still fail at {failing:,} of {tuned['steps']:,} steps.")
        if failing := _failing(self._figures["whole"]["schedule"]):
            found.append(
                f"The schedule cannot hold the limits either: it fails at {failing:,} steps, although it "
                "may move every device at every step."
            )
        if span_only and not self._result.get("stress"):
            found.append(SPAN_ONLY_RISK)
        if (self._folder / SPARE_SHEET).exists():
            found.append(f"{SHEET} was open elsewhere and is out of date. The sheet is {SPARE_SHEET}.")
        return found

    def write(self, out: Path, unit: VoltageUnit = "pu") -> None:
        step = format_duration(timedelta(seconds=self._record["step_seconds"]))
        start = self._record["start"].replace("T", " ")
        span = f"{self._record['planned_steps']:,} steps of {step} from {start}"
        page = Page("Tuned settings", f"{self._folder.absolute().name}: {span}", unit)
        kept = [] if self._result["improved"] else [_SHIPPED_KEPT]
        page.section("", "", *map(notice, kept + self.cautions()), tiles(self._tiles()))
        settings = settings_table(self._result["settings"])
        whole, *unseen = (self._comparison(span) for span in self._figures)
        page.section(
            "Side by side",
            "each run in OpenDSS",
            table(*whole),
            paragraph(" ".join(self.remarks())),
        )
        page.section(
            "Settings", "old → new, in volts on the 120 V base unless a unit is given", table(*settings)
        )
        self.choices.add_to(page)
        for comparison in unseen:
            page.section(f"On {self._period}s that the search did not see", "", table(*comparison))
        if len(self._result["periods"]["time"]) > 1:
            caption = f"for each {self._period}; dots mark those that the search ran on"
            page.section("Saving against the shipped settings", caption, page.plot(self._savings()))
            page.section(
                "Lowest and highest voltage", f"for each {self._period}", page.plot(self._voltages(), 300)
            )
        page.section(
            "Operations", "of the devices that move", table(["Device", *_RUNS.values()], self._operations())
        )
        page.folded("Rounds of the search", table(*self._rounds()))
        if self._record["warnings"]:
            page.folded("Warnings", *map(notice, self._record["warnings"]))
        page.write(out)

    def _tiles(self) -> list[tuple[str, str]]:
        whole = self._figures["whole"]
        shipped, tuned, schedule = (whole[run] for run in _RUNS)
        saved, possible = (shipped["cost_kwh"] - run["cost_kwh"] for run in (tuned, schedule))
        found = [
            (
                f"{shipped['violating_steps']:,} → {tuned['violating_steps']:,}",
                "steps outside voltage limits",
            ),
            (f"{abs(saved):,.0f} kWh", "less cost" if saved >= 0 else "more cost, to hold the limits"),
            (f"{shipped['tap_operations']:,} → {tuned['tap_operations']:,}", "tap operations"),
        ]
        if 0 < saved <= possible:
            found.append((f"{saved / possible:.0%}", "of the schedule's saving"))
        if "bound" in whole and tuned["load_kwh"] > 0:
            gap = (tuned["cost_kwh"] - whole["bound"]["cost_kwh"]) / tuned["load_kwh"]
            found.append((f"{gap:z.2%}", "above the bound, as a share of the load"))
        return found

    def _comparison(self, span: str) -> tuple[list[str], Rows]:
        figures, searched = self._figures[span], self._result["periods"]["searched"]
        runs: list[Mapping[str, float]] = [figures[run] for run in _RUNS]
        runs.append({"cost_kwh": figures["bound"]["cost_kwh"]} if "bound" in figures else {})
        runs = [{**run, "saving_kwh": runs[0]["cost_kwh"] - run["cost_kwh"]} if run else run for run in runs]
        labels = _COUNTS | {"cost_kwh": "Cost (kWh)", "saving_kwh": "Saving (kWh)"} | _AMOUNTS
        rows = [
            [label, *(number(run.get(key), ",.0f") for run in runs)]
            for key, label in labels.items()
            if key in runs[0] and (key not in _SHOWN_IF_ANY or any(run.get(key) for run in runs))
        ]
        for key, label in (("cost", "Cost at the tariff"), ("max_unbalance_pct", "Worst unbalance (%)")):
            if key in runs[0]:
                rows.append([label, *(number(run.get(key), ",.2f") for run in runs)])
        for key, label in (("v_min_pu", "Lowest voltage"), ("v_max_pu", "Highest voltage")):
            rows.append(
                [voltage_label(label), *(voltage(run[key]) if key in run else ABSENT for run in runs)]
            )
        unseen = f"Not seen by the search: {searched.count(False)} of {len(searched)} {self._period}s"
        return ["The whole span" if span == "whole" else unseen, *_RUNS.values(), "Bound"], rows

    def _operations(self) -> Rows:
        counts = self._result["operations"]
        moved = [name for name in counts["shipped"] if any(counts[run][name] for run in _RUNS)]
        return [[name, *(f"{counts[run][name]:,}" for run in _RUNS)] for name in moved]

    def _rounds(self) -> tuple[list[str], Rows]:
        return ["Round", f"Searched on ({self._period}s)", "Failing steps", "Cost (kWh)"], [
            [
                f"{k}{', kept' * r['kept']}",
                f"{r['periods']}",
                f"{r['failing_steps']:,}",
                f"{r['cost_kwh']:,.0f}",
            ]
            for k, r in enumerate(self._result["rounds"], 1)
        ]

    def _savings(self) -> Figure:
        periods, traces = self._result["periods"], []
        for run in ("tuned", "schedule"):
            pairs = zip(periods["shipped"]["cost_kwh"], periods[run]["cost_kwh"], strict=True)
            traces.append(self._line(run, [round(old - new, 2) for old, new in pairs]))
        sizes = [7 * searched for searched in periods["searched"]]
        traces[0] |= {"mode": "lines+markers", "marker": {"size": sizes, "opacity": 1}}
        return on_axes(traces, {"type": "date"}, "kWh", ",.0f")

    def _voltages(self) -> Figure:
        traces = [
            self._line(run, self._result["periods"][run][key])
            | {"showlegend": key == "v_min_pu", "legendgroup": run}
            for run in _RUNS
            for key in ("v_min_pu", "v_max_pu")
        ]
        return on_axes(traces, {"type": "date"}, "pu", ".4f") | {"per_unit": "y"}

    def _line(self, run: str, values: list[float]) -> dict[str, Any]:
        line = {"color": colour(list(_RUNS).index(run)), "width": 1.4}
        times = self._result["periods"]["time"]
        return {"x": times, "y": values, "name": _RUNS[run], "mode": "lines", "line": line}
