"""One self-contained HTML page about one run, or about several side by side."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path, PureWindowsPath
from string import Template

from ..errors import InputError, some
from . import figures
from .digest import MAX_POINTS, Digest
from .figures import Figure
from .folder import publish
from .headlines import ABSENT, headline_groups
from .reader import Results

_WORST_NODES = 8


def open_runs(paths: Iterable[Path]) -> dict[str, Results]:
    """Runs by the shortest tail of their paths that tells them apart. A batch gives each of its runs."""
    folders: list[Path] = []
    for path in paths:
        inner = [] if (path / "run.json").exists() else sorted(path.glob("*/run.json"))
        folders += [metadata.parent for metadata in inner] or [path]
    runs = {folder.resolve(): Results.open(folder) for folder in folders}

    def label(folder: Path) -> str:
        tails = (folder.parts[-n:] for n in range(1, len(folder.parts) + 1))
        unique = (t for t in tails if sum(other.parts[-len(t) :] == t for other in runs) == 1)
        return "/".join(next(unique, folder.parts))

    return {label(folder): results for folder, results in runs.items()}


def write_report(runs: Mapping[str, Results], out: Path) -> None:
    if out.suffix.lower() not in (".html", ".htm") or out.is_dir():
        raise InputError(f"--out {out}: name the page as a file that ends in .html")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out {out}: cannot make its folder ({error.strerror})") from None
    publish({out: _Page(runs).html().encode("utf-8", "replace")})


class _Page:
    def __init__(self, runs: Mapping[str, Results]) -> None:
        self._runs = runs
        self._digests = {label: Digest(results) for label, results in runs.items() if len(results.steps)}
        self._colours = {label: figures.colour(i) for i, label in enumerate(self._digests)}
        self._figures: list[Figure] = []

    def html(self) -> str:
        from plotly.offline import get_plotlyjs

        sections = [
            self._headlines(),
            self._side_by_side("Voltage", "Across the nodes held to the limits (dashed).", figures.voltage),
            self._side_by_side(
                "Tap positions", "From the middle of the range; positive raises the voltage.", figures.taps
            ),
            self._operations(),
            self._side_by_side("Feeder power", "Import is measured at the source.", figures.power),
            self._side_by_side(
                "DG and curtailment", "PV systems and generators; injection is positive.", figures.dg
            ),
            self._side_by_side(
                "Optimality gap",
                "No taps and dispatch within the limits could lower a step's objective by more than this.",
                figures.gap,
            ),
            self._worst_nodes(),
            self._settings(),
        ]
        template = Template(files(__package__).joinpath("report.html").read_text(encoding="utf-8"))
        return template.substitute(
            title=escape(self._title()),
            subtitle=escape(self._subtitle()),
            sections="\n".join(sections),
            footer=escape(self._footer()),
            # Without "<", no name can close the script element that holds it.
            figures=json.dumps(self._figures, separators=(",", ":")).replace("<", "\\u003c"),
            plotly=get_plotlyjs(),
        )

    def _title(self) -> str:
        names = " and ".join(self._runs) if len(self._runs) <= 2 else f"{len(self._runs)} runs"
        return f"Voltage regulation study: {names}"

    def _subtitle(self) -> str:
        """What all the runs have in common."""
        facts = [
            [_feeder_name(run.results), _span(run), f"limits {run.limits.v_min:g} to {run.limits.v_max:g} pu"]
            for run in self._digests.values()
        ]
        return " · ".join(same[0] for same in zip(*facts, strict=True) if same[0] and len(set(same)) == 1)

    def _footer(self) -> str:
        text = f"Made by dss-svr-plugin {version('dss-svr-plugin')} from values read back from OpenDSS."
        if any(len(run.steps) > MAX_POINTS for run in self._digests.values()):
            text += " Long curves are thinned to the lowest and highest value of each short stretch."
        return text

    def _headlines(self) -> str:
        tables = []
        for topic, rows in headline_groups(list(self._runs.values())).items():
            cells = ((r, c) for r, row in enumerate(rows) if _is_fault(row[0]) for c in range(1, len(row)))
            alarms = [(r, c) for r, c in cells if rows[r][c] not in ("0", ABSENT)]
            tables.append(_table([topic, *map(self._tag, self._runs)], rows, alarms))
        wide = " wide" if len(self._runs) > 3 else ""
        return f'<section><div class="headlines{wide}">{"".join(tables)}</div>{self._notices()}</section>'

    def _notices(self) -> str:
        runs_by_message: dict[str, list[str]] = {}
        for label, results in self._runs.items():
            messages = list(results.metadata.get("warnings", ()))
            if not results.complete:
                done = f"{len(results.steps):,} of {results.metadata['planned_steps']:,}"
                messages.insert(0, f"unfinished; the figures cover {done} steps")
            for message in messages:
                runs_by_message.setdefault(message, []).append(label)
        return "".join(
            f'<p class="notice"><b>{escape(some(labels))}:</b> {escape(message)}</p>'
            for message, labels in runs_by_message.items()
        )

    def _side_by_side(self, title: str, caption: str, draw: Callable[[Digest], Figure | None]) -> str:
        drawn = {label: figure for label, run in self._digests.items() if (figure := draw(run))}
        if not drawn:
            return ""
        figures.share_scale(list(drawn.values()))
        return _section(title, caption, self._panels({label: self._plot(f) for label, f in drawn.items()}))

    def _operations(self) -> str:
        figure = figures.operations(self._digests)
        if figure is None:
            return ""
        caption = "One operation moves one regulator one position."
        return _section("Operations per regulator", caption, self._plot(figure))

    def _worst_nodes(self) -> str:
        tables = {label: _worst_nodes_table(run) for label, run in self._digests.items() if len(run.nodes)}
        caption = "Those that came closest to a limit, or went furthest past it (a negative margin)."
        return _section("Worst nodes", caption, self._panels(tables)) if tables else ""

    def _settings(self) -> str:
        columns = [_settings_of(results) for results in self._runs.values()]
        keys = dict.fromkeys(key for column in columns for key in column)
        rows = [[key, *(column.get(key, ABSENT) for column in columns)] for key in keys]
        table = _table(["", *map(self._tag, self._runs)], rows)
        return f"<section><details><summary>Settings</summary>{table}</details></section>"

    def _plot(self, figure: Figure) -> str:
        self._figures.append(figure)
        return f'<div class="plot" id="plot-{len(self._figures) - 1}"></div>'

    def _panels(self, bodies: Mapping[str, str]) -> str:
        """A panel per run, so that each run keeps its column all the way down."""
        panels = []
        for label in self._digests:
            heading = f"<h3>{self._tag(label)}</h3>" if len(self._runs) > 1 else ""
            body = bodies.get(label, '<p class="none">Does not apply to this run.</p>')
            panels.append(f"<div>{heading}{body}</div>")
        return f'<div class="panels">{"".join(panels)}</div>'

    def _tag(self, label: str) -> str:
        return f'<i style="background:{self._colours.get(label, "#ccc")}"></i>{escape(label)}'


def _is_fault(label: str) -> bool:
    return label == "Steps outside voltage limits" or (label.startswith("Status") and label != "Status ok")


def _feeder_name(results: Results) -> str:
    return PureWindowsPath(results.metadata["scenario"].get("feeder", {}).get("master", "")).name


def _span(run: Digest) -> str:
    if run.is_snapshot:
        return ""
    return f"{run.edges[0]} to {run.edges[-1]}" + (f" ({run.zone})" if run.zone else "")


def _settings_of(results: Results) -> dict[str, str]:
    scenario = results.metadata["scenario"]
    sections = {name: scenario.get(name, {}) for name in ("time", "limits", "control")}
    for name in ("profiles", "dg", "regulators"):
        sections |= {f"{name}.{index}": entry for index, entry in enumerate(scenario.get(name, ()))}
    found = {"feeder.master": _feeder_name(results)}
    found["feeder.commands"] = "; ".join(scenario.get("feeder", {}).get("commands", ()))
    for section, values in sections.items():
        for key, value in values.items():
            if value is not None and value != []:
                # A page gets passed on, and its reader has no use for the author's folders.
                shown = PureWindowsPath(value).name if key == "file" else value
                found[f"{section}.{key}"] = shown if isinstance(shown, str) else json.dumps(shown)
    return {key: text for key, text in found.items() if text}


def _worst_nodes_table(run: Digest) -> str:
    rows: list[list[str]] = []
    alarms = set()
    for node in run.nodes.nsmallest(_WORST_NODES, "margin_pu").to_dict("records"):
        low = node["v_min_pu"] - run.limits.v_min <= run.limits.v_max - node["v_max_pu"]
        side = "v_min" if low else "v_max"
        row = [node["node"], f"{node[f'{side}_pu']:.4f}", f"{node['margin_pu']:z.4f}"]
        if not run.is_snapshot:
            row += [str(run.edges[node[f"{side}_step"]]), f"{node['outside']:,}"]
        if node["outside"]:
            alarms |= {(len(rows), column) for column in (1, 2, 4)}
        rows.append(row)
    header = ["Node", "Worst (pu)", "Margin (pu)", "When", "Steps outside"]
    return _table(header[: len(rows[0])], rows, alarms)


def _section(title: str, caption: str, body: str) -> str:
    return f"<section><h2>{title} <small>{caption}</small></h2>{body}</section>"


def _table(
    header_html: Sequence[str], rows: Sequence[Sequence[str]], alarms: Iterable[tuple[int, int]] = ()
) -> str:
    """`alarms` are the (row, column) cells to show in red."""
    classes = dict.fromkeys(alarms, ' class="alarm"')
    lines = ["".join(f"<th>{cell}</th>" for cell in header_html)]
    for r, row in enumerate(rows):
        lines.append("".join(f"<td{classes.get((r, c), '')}>{escape(x)}</td>" for c, x in enumerate(row)))
    return f'<div class="scroll"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'
