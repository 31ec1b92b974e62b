"""The report on one run, or on several side by side: tables for the terminal, and one HTML page."""

import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from markupsafe import Markup

from ..errors import InputError, some
from ..grid.regulator import BASE_VOLTS
from ..results.feeder_facts import facts_by_run
from ..results.reader import Results, unsolved_steps
from . import feeder_figures, figures, fit
from .comparison import RunComparison
from .differences import Differences, signed
from .headlines import ABSENT, Rows, headline_groups, number
from .labels import folders_in, labelled
from .page import Figure, Page, notice, panels, paragraph, table, tiles
from .prices import Prices
from .run_series import MAX_POINTS, RunSeries
from .run_settings import settings_of
from .volts import VoltageText, VoltageUnit, voltage, voltage_label

_WORST_NODES = 8
_MOST_TILED_RUNS = 3
_MOST_PLOTTED_MEASUREMENTS = 24


def open_runs(paths: Iterable[Path]) -> dict[str, Results]:
    """Open runs, by label. A batch gives each of its runs."""
    folders = [folder for path in paths for folder in folders_in(path, "run.json") or [path]]
    return {label: Results.open(folder) for label, folder in labelled(folders).items()}


def with_baseline(paths: list[Path], baseline: str) -> tuple[dict[str, Results], str]:
    """The runs and the baseline's label. `baseline` is one of their labels, or a folder that joins them."""
    runs = open_runs(paths)
    if baseline in runs:
        return runs, baseline
    folder = Path(baseline)
    if not (folder / "run.json").is_file():
        raise InputError(f"--baseline {baseline} is not a run; name a run's folder, or one of {some(runs)}")
    runs = open_runs([*paths, folder])
    return runs, next(label for label, results in runs.items() if results.path.samefile(folder))


class Report:
    def __init__(
        self, runs: Mapping[str, Results], baseline: str | None = None, prices: Prices | None = None
    ) -> None:
        self.runs = runs
        facts = facts_by_run(runs)
        self.series = {
            label: RunSeries(results, facts[label]) for label, results in runs.items() if len(results.steps)
        }
        self.differences = Differences(self.series, baseline, prices or Prices())
        self.headlines = headline_groups(list(runs.values()), prices)
        self.fits = fit.fits_by_run(runs)

    def write(self, out: Path, unit: VoltageUnit = "pu") -> None:
        _RunsPage(self, unit).write(out)


class _RunsPage:
    """The page, section by section."""

    def __init__(self, report: Report, unit: VoltageUnit) -> None:
        self._report, self._runs, self._series = report, report.runs, report.series
        self._colours = {label: figures.colour(i) for i, label in enumerate(self._series)}
        self._settings = {label: settings_of(results) for label, results in self._runs.items()}
        names = " and ".join(self._runs) if len(self._runs) <= 2 else f"{len(self._runs)} runs"
        self._page = Page(f"Voltage regulation study: {names}", self._subtitle(), unit)

    def write(self, out: Path) -> None:
        side_by_side = self._side_by_side
        self._differences()
        self._headlines()
        self._fit()
        side_by_side("Voltage", "Across the nodes held to the limits (dashed).", figures.voltage)
        self._profiles()
        self._maps()
        side_by_side(
            "Tap positions", "From the middle of the range; positive raises the voltage.", figures.taps
        )
        if any(run.capacitor_moves.to_numpy().any() for run in self._series.values()):
            side_by_side(
                "Capacitor switching", "A bar shows when a capacitor has steps closed.", figures.capacitors
            )
        self._operations()
        side_by_side("Feeder power", "Import is measured at the source.", figures.power)
        side_by_side(
            "Loading", "The line or transformer nearest its normal rating, at each step.", figures.loading
        )
        side_by_side("DG and curtailment", "PV systems and generators; injection is positive.", figures.dg)
        side_by_side("Price", "Of imported energy; export earns the same.", figures.price)
        side_by_side(
            "Battery power", "Of all Storage elements; discharge is positive.", figures.battery_power
        )
        side_by_side("Battery charge", "The energy stored at each step's end.", figures.charge)
        side_by_side(
            "Optimality gap",
            "No taps and dispatch within the limits could lower a step's objective by more than this"
            + (
                ", given the batteries' kW."
                if any(r.batteries is not None for r in self._series.values())
                else "."
            ),
            figures.gap,
        )
        self._worst_nodes()
        self._page.folded(
            "Settings", table(["", *map(self._tag, self._runs)], self._setting_rows(self._runs))
        )
        thinned = any(len(run.steps) > MAX_POINTS for run in self._series.values())
        footer = "Long curves are thinned to the lowest and highest value of each short period."
        self._page.write(out, footer if thinned else "")

    def _subtitle(self) -> str:
        """What all the runs have in common."""

        def common(base: int, unit: str) -> str:
            facts = [
                [
                    self._settings[label].get("feeder.master", ""),
                    _span(run),
                    f"limits {base * run.limits.v_min:g} to {base * run.limits.v_max:g} {unit}"
                    + (", but for zones" if run.limits.zones else ""),
                ]
                for label, run in self._series.items()
            ]
            return " · ".join(same[0] for same in zip(*facts, strict=True) if same[0] and len(set(same)) == 1)

        return VoltageText(common(1, "pu"), common(BASE_VOLTS, "V"))

    def _differences(self) -> None:
        differences = self._report.differences
        compared, cautions = differences.comparisons, map(notice, differences.cautions())
        if not compared:
            if unrelated := list(cautions):
                self._page.section("", "", *unrelated)
            return
        bodies: list[str] = []
        if len(compared) <= _MOST_TILED_RUNS:
            bodies += [panels([(self._tag(label), tiles(self._tiles(c)))]) for label, c in compared.items()]
        bodies.append(self._tables(differences.groups(), compared))
        savings = {
            label: {
                words: c.savings[name]
                for name, words in (differences.parts | {"import": "import saved"}).items()
            }
            for label, c in compared.items()
        }
        bodies += [self._page.plot(figures.savings(savings, self._colours, differences.unit), 220)]
        bodies.append(paragraph(differences.explanation()))
        rows = self._setting_rows([differences.baseline, *compared])
        if differing := [row[0] for row in rows if len(set(row[1:])) > 1]:
            bodies.append(paragraph(f"The runs' settings differ in {some(differing, 8)}."))
        caption = "A negative saving is a loss. Each change is the run's figure less the baseline's."
        self._page.section(f"Against the baseline, {differences.baseline}", caption, *bodies, *cautions)

    def _tiles(self, comparison: RunComparison) -> list[tuple[str, str]]:
        differences, saved = self._report.differences, comparison.savings["import"]
        share = "" if math.isnan(comparison.saving_pct) else f" ({abs(comparison.saving_pct):.2f}%)"
        amount = f"{abs(saved):,.{0 if abs(saved) >= 100 else 1}f} {differences.unit}"
        found = [(amount, f"{'less' if saved >= 0 else 'more'} import{share}")]
        energy, _, _, net = differences.money_saved(comparison)
        if not math.isnan(energy):
            label, money = (
                ("saved on energy", energy) if math.isnan(net) else ("saved, net of operations", net)
            )
            causes = differences.money_by_cause(comparison)
            amounts = {label: money} | {f"saved on energy by the {k}": worth for k, worth in causes.items()}
            found += [
                (number(worth, ",.0f" if abs(worth) >= 100 else ".2f"), differences.prices.label(words))
                for words, worth in amounts.items()
            ]
        counts = {"violating": "steps outside the limits", "tap_operations": "tap operations"}
        for column, words in counts.items():
            if column == "violating" or not comparison.run.is_snapshot:
                before, after = comparison.theirs[column].sum(), comparison.ours[column].sum()
                found.append((f"{before:,.0f} → {after:,.0f}", words))
        if not comparison.run.is_snapshot:
            found.append((f"{signed(comparison.change('import_kw', 'max'))} kW", "change in peak import"))
        return found

    def _headlines(self) -> None:
        runs_by_message: dict[str, list[str]] = {}
        for label, results in self._runs.items():
            messages = list(results.metadata.get("warnings", ()))
            if not results.complete:
                done = f"{len(results.steps):,} of {results.metadata['planned_steps']:,}"
                messages.insert(0, f"unfinished; the figures cover {done} steps")
            if unsolved := len(unsolved_steps(results)):
                messages.append(
                    f"{unsolved:,} of {len(results.steps):,} steps have no valid power flow, and are left "
                    "out of its totals and of every saving."
                )
            if label in self._series and self._series[label].facts is None:
                messages.append(
                    "its folder holds no description of the feeder, as an earlier release wrote none. Run it"
                    " again for voltage against distance, the map and the load models."
                )
            for message in messages:
                runs_by_message.setdefault(message, []).append(label)
        notices = (
            notice(Markup("<b>{}:</b> {}").format(some(labels), message))
            for message, labels in runs_by_message.items()
        )
        self._page.section("", "", self._tables(self._report.headlines, self._runs), *notices)

    def _tables(self, groups: Mapping[str, Rows], labels: Iterable[str]) -> Markup:
        tags, tables = [self._tag(label) for label in labels], []
        for topic, rows in groups.items():
            cells = ((r, c) for r, row in enumerate(rows) for c in range(1, len(row)))
            alarms = [(r, c) for r, c in cells if _is_fault(rows[r][0], rows[r][c])]
            tables.append(("", table([topic, *tags], rows, alarms)))
        return panels(tables, "headlines wide" if len(tags) > 3 else "headlines")

    def _fit(self) -> None:
        for label, fits in self._report.fits.items():
            run = self._series[label]
            bodies: list[str] = [table(fit.HEADER, fit.fit_rows(fits))]
            bodies += [paragraph(advice)] if (advice := fit.advice(run.results, fits)) else []
            if not run.is_snapshot:
                # Those that are only compared say most about the model.
                shown = sorted(fits, key=lambda one: bool(one.entry.get("allocate")))[
                    :_MOST_PLOTTED_MEASUREMENTS
                ]
                plots = [(one.name, self._page.plot(figures.measurement(run, one), 190)) for one in shown]
                bodies.append(panels(plots, "panels small"))
            caption = "An error is simulated less measured, and the bias is its mean."
            title = "Measured against simulated" + (f": {label}" if len(self._runs) > 1 else "")
            self._page.section(title, caption, *bodies)

    def _side_by_side(self, title: str, caption: str, draw: Callable[[RunSeries], Figure | None]) -> None:
        if drawn := self._drawn(draw):
            figures.share_scale(list(drawn.values()))
            self._page.section(
                title, caption, self._panels({k: self._page.plot(f) for k, f in drawn.items()})
            )

    def _drawn(self, draw: Callable[[RunSeries], Figure | None]) -> dict[str, Figure]:
        return {label: figure for label, run in self._series.items() if (figure := draw(run))}

    def _sides(self) -> tuple[str, ...]:
        return ("lowest",) if all(run.is_snapshot for run in self._series.values()) else ("lowest", "highest")

    def _profiles(self) -> None:
        rows, drawn = [], []
        for side in self._sides():
            plots, notes = {}, {}
            for label, run in self._series.items():
                worst = getattr(run.voltages, side)
                if figure := feeder_figures.voltage_profile(run, worst):
                    drawn.append(figure)
                    plots[label] = self._page.plot(figure, 300)
                    limit = "lower" if side == "lowest" else "upper"
                    when = f"least margin to the {limit} limit, {run.edges[worst.step]}"
                    notes[label] = "" if run.is_snapshot else when
            rows.append(self._panels(plots, notes))
        if drawn:
            figures.share_scale(drawn)
            self._page.section("Voltage against distance from the source", "At the worst steps.", *rows)

    def _maps(self) -> None:
        if not any(run.facts and run.facts.geometry.has_coordinates for run in self._series.values()):
            return
        limits = [run.limits for run in self._series.values()]
        span = min(limit.v_min for limit in limits), max(limit.v_max for limit in limits)
        rows = []
        for side in self._sides():
            drawn = {
                k: feeder_figures.voltage_map(run, side == "lowest", span) for k, run in self._series.items()
            }
            plots = {label: self._page.plot(figure, 420) for label, figure in drawn.items() if figure}
            rows.append(self._panels(plots, dict.fromkeys(plots, f"{side} voltage of each bus")))
        self._page.section("Map", "The colours run from the lower limit to the upper one.", *rows)

    def _operations(self) -> None:
        if figure := figures.operations(self._series):
            caption = "One operation moves one regulator one position, or switches one capacitor step."
            self._page.section("Operations per device", caption, self._page.plot(figure))

    def _worst_nodes(self) -> None:
        tables = {k: _worst_nodes_table(run) for k, run in self._series.items() if len(run.voltages.nodes)}
        if tables:
            caption = "Those that came closest to a limit, or went furthest past it (a negative margin)."
            self._page.section("Worst nodes", caption, self._panels(tables))

    def _setting_rows(self, labels: Iterable[str]) -> Rows:
        columns = [self._settings[label] for label in labels]
        keys = dict.fromkeys(key for column in columns for key in column)
        return [[key, *(column.get(key, ABSENT) for column in columns)] for key in keys]

    def _panels(self, bodies: Mapping[str, Markup], notes: Mapping[str, str] | None = None) -> Markup:
        """A panel per run, so that each run keeps its column all the way down."""
        columns = []
        for label in self._series:
            heading = self._tag(label) if len(self._runs) > 1 else Markup()
            if note := (notes or {}).get(label):
                heading += Markup("<small>{}</small>").format(note)
            columns.append(
                (heading, bodies.get(label, Markup('<p class="none">Does not apply to this run.</p>')))
            )
        return panels(columns)

    def _tag(self, label: str) -> Markup:
        return Markup('<i style="background:{}"></i>{}').format(self._colours.get(label, "#ccc"), label)


def _is_fault(label: str, cell: str) -> bool:
    if cell in ("0", ABSENT):
        return False
    if label == "Worst loading (% of rating)":
        return float(cell.replace(",", "")) > 100
    return label == "Steps outside voltage limits" or (label.startswith("Status") and label != "Status ok")


def _span(run: RunSeries) -> str:
    if run.is_snapshot:
        return ""
    return f"{run.edges[0]} to {run.edges[-1]}" + (f" ({run.zone})" if run.zone else "")


def _worst_nodes_table(run: RunSeries) -> Markup:
    rows: Rows = []
    alarms = set()
    for node in run.voltages.nodes.nsmallest(_WORST_NODES, "margin_pu").to_dict("records"):
        side = "v_min" if node["is_low"] else "v_max"
        row = [node["node"], voltage(node[f"{side}_pu"]), voltage(node["margin_pu"])]
        if not run.is_snapshot:
            row += [str(run.edges[node[f"{side}_step"]]), f"{node['outside']:,}"]
        if node["outside"]:
            alarms |= {(len(rows), column) for column in (1, 2, 4)}
        rows.append(row)
    header = ["Node", voltage_label("Worst"), voltage_label("Margin"), "When", "Steps outside"]
    return table(header[: len(rows[0])], rows, alarms)
