"""The report's plots, as the plain `data` and `layout` dictionaries that plotly.js takes.

Each function gives None where a run has nothing to show. plotly.js reads names as a small kind of
HTML, so users' names are escaped here too.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from .fit import MeasurementFit
from .page import Figure
from .run_series import MAX_POINTS, RunSeries, thinned

Trace = dict[str, Any]

# After Okabe and Ito: told apart with any common colour blindness.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#4b5563", "#8c6d31")
_BLUE, _ORANGE, _GREEN, _PINK, _SKY, _RED, _GREY, _ = PALETTE
_MOST_NAMED_TICKS = 60


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def voltage(run: RunSeries) -> Figure:
    if run.is_snapshot:
        nodes = run.voltages.nodes.reindex(columns=["node", "v_min_pu"])
        dots = {"mode": "markers", "name": "node", "marker": {"color": _BLUE, "size": 6}}
        trace = {"x": _names(nodes["node"]), "y": numbers(nodes["v_min_pu"]), **dots}
        figure = _by_name([trace], "pu", ".4f")
        figure["layout"]["xaxis"]["showticklabels"] = len(nodes) <= _MOST_NAMED_TICKS
    else:
        band = {"fill": "tonexty", "fillcolor": "rgba(0,114,178,0.14)"}
        traces = [
            _staircase(run, run.steps["v_min_pu"], "lowest node", _BLUE),
            _staircase(run, run.steps["v_max_pu"], "highest node", _SKY) | band,
        ]
        figure = _over_time(run, [*traces, *_violation_marks(run)], "pu", ".4f")
    figure["layout"]["shapes"] = limit_lines(run)
    return figure | {"per_unit": "y"}


def limit_lines(run: RunSeries) -> list[dict[str, Any]]:
    """Dashed at the scenario's limits, and dotted at those of its zones."""
    nodes = run.voltages.nodes
    of_zones = [] if nodes.empty else sorted({*nodes["low_pu"], *nodes["high_pu"]})
    dashes = dict.fromkeys((run.limits.v_min, run.limits.v_max), "dash")
    across = {"type": "line", "xref": "paper", "x0": 0, "x1": 1}
    return [
        across
        | {"y0": limit, "y1": limit, "line": {"color": _RED, "width": 1, "dash": dashes.get(limit, "dot")}}
        for limit in dict.fromkeys([*dashes, *of_zones])
    ]


def savings(by_run: Mapping[str, Mapping[str, float]], colours: Mapping[str, str], unit: str) -> Figure:
    """A bar for each part of each run's saving."""
    text = {"texttemplate": "%{y:,.1f}"}
    traces = [_bars(parts, parts.values(), label, colours[label]) | text for label, parts in by_run.items()]
    figure = _by_name(traces, f"{unit} saved", ",.1f")
    share_scale([figure], room=0.18)  # for the figures above and below the bars
    return figure


def measurement(run: RunSeries, fit: MeasurementFit) -> Figure:
    traces = [
        _staircase(run, fit.measured, "measured", _GREY),
        _staircase(run, fit.simulated, "simulated", _ORANGE),
    ]
    return _over_time(run, traces, fit.unit, f",.{fit.decimals}f")


def taps(run: RunSeries) -> Figure | None:
    positions = run.positions
    if positions.columns.empty:
        return None
    if run.is_snapshot:
        bars = _bars(positions.columns, positions.iloc[0], "position", _BLUE) | {"texttemplate": "%{y}"}
        return _by_name([bars], "position", "d")
    traces = [_staircase(run, positions[name], name, colour(i)) for i, name in enumerate(positions.columns)]
    for trace in traces[len(PALETTE) :]:  # the colours come round again
        trace["line"]["dash"] = "dot"
    figure = _over_time(run, traces, "position", "d")
    figure["layout"]["showlegend"] = True  # it names the regulator, even if there is only one
    return figure


def capacitors(run: RunSeries) -> Figure | None:
    """A row per capacitor, darker where more of its steps are closed. Long runs show each period's mean."""
    states = run.capacitor_states
    if run.is_snapshot or states.columns.empty:
        return None
    size = -(-len(states) // MAX_POINTS)
    shown = states.groupby(np.arange(len(states)) // size).mean().round(2)
    trace = {
        "type": "heatmap",
        "name": "steps closed",
        "x": run.edges[[*range(0, len(states), size), -1]].tolist(),
        "y": _names(states.columns),
        "z": [numbers(shown[name]) for name in states.columns],
        "zmin": 0,
        "zmax": max(1, int(states.max().max())),
        "ygap": 6,
        "colorscale": [[0, "#edf0f3"], [1, _BLUE]],
        "showscale": False,
        "hovertemplate": "%{y}, %{x}: %{z} closed<extra></extra>",
    }
    figure = _over_time(run, [trace], "", "")
    figure["layout"] |= {"yaxis": {"type": "category", "showgrid": False}, "hovermode": "closest"}
    return figure


def loading(run: RunSeries) -> Figure | None:
    if run.is_snapshot or not run.steps["max_loading_pct"].count():
        return None
    trace = _staircase(run, run.steps["max_loading_pct"], "worst loading", _BLUE)
    figure = _over_time(run, [trace], "% of rating", ",.1f")
    figure["layout"]["yaxis"]["rangemode"] = "tozero"
    return figure


def operations(runs: Mapping[str, RunSeries]) -> Figure | None:
    """One plot for all runs, because bars compare best when they touch."""
    traces: list[Trace] = [
        _bars(run.operations.index, run.operations, label, colour(i)) | {"texttemplate": "%{y:,}"}
        for i, (label, run) in enumerate(runs.items())
        if not run.is_snapshot and len(run.operations)
    ]
    if not traces:
        return None
    figure = _by_name(traces, "operations", ",d")
    most = max(max(trace["y"]) for trace in traces)
    figure["layout"]["yaxis"]["range"] = [0, max(1.15 * most, 5)]
    return figure


def power(run: RunSeries) -> Figure | None:
    if run.is_snapshot:
        return None
    series = (("load", _GREY), ("import", _BLUE), ("losses", _RED))
    traces = [_staircase(run, run.steps[f"{name}_kw"], name, shade) for name, shade in series]
    return _over_time(run, traces, "kW", ",.1f")


def dg(run: RunSeries) -> Figure | None:
    if run.dg is None:
        return None
    if run.is_snapshot:
        units = run.results.dispatch
        series = (
            ("available_kw", "available (kW)", _ORANGE),
            ("p_kw", "output (kW)", _GREEN),
            ("q_kvar", "reactive (kvar)", _PINK),
        )
        bars = [_bars(units["element"], units[column], name, shade) for column, name, shade in series]
        return _by_name(bars, "kW, kvar", ",.1f")
    filled = {"fill": "tozeroy"}
    traces = [
        _staircase(run, run.dg["p_kw"], "output (kW)", _GREEN) | filled | {"fillcolor": "#009e7326"},
        _staircase(run, run.dg["q_kvar"], "reactive (kvar)", _PINK),
        _staircase(run, run.steps["curtailed_kw"], "curtailed (kW)", _ORANGE) | filled,
    ]
    return _over_time(run, traces, "kW, kvar", ",.1f")


def battery_power(run: RunSeries) -> Figure | None:
    if run.batteries is None:
        return None
    series = (("p_kw", "battery output (kW)", _GREEN), ("q_kvar", "battery reactive (kvar)", _PINK))
    if run.is_snapshot:
        units = run.results.storage
        bars = [_bars(units["element"], units[column], name, shade) for column, name, shade in series]
        return _by_name(bars, "kW, kvar", ",.1f")
    traces = [_staircase(run, run.batteries[column], name, shade) for column, name, shade in series]
    traces[0] |= {"fill": "tozeroy", "fillcolor": "#009e7326"}
    return _over_time(run, traces, "kW, kvar", ",.1f")


def charge(run: RunSeries) -> Figure | None:
    """Of all the batteries, and of each where they are few."""
    if run.batteries is None or run.is_snapshot:
        return None
    curves, units = {"stored energy": run.batteries["stored_kwh"]}, run.results.storage
    if 1 < units["element"].nunique() < len(PALETTE):
        each = units.pivot(index="step", columns="element", values="stored_kwh").reindex(run.steps["step"])
        curves |= {name: each[name] for name in each.columns}
    traces = []
    for index, (name, kwh) in enumerate(curves.items()):
        kept = thinned(kwh.to_numpy(float))
        kept = np.unique([*kept, *(kept[1:] - 1), len(kwh) - 1])  # with the end of each level stretch
        line = {"color": colour(index), "width": 1.6 if len(kept) < 1000 else 0.8}
        points = {"x": run.edges[kept + 1].tolist(), "y": numbers(kwh.iloc[kept])}
        traces.append(points | {"name": escape(name, quote=False), "mode": "lines", "line": line})
    figure = _over_time(run, traces, "kWh", ",.1f")
    figure["layout"]["yaxis"]["rangemode"] = "tozero"
    return figure


def price(run: RunSeries) -> Figure | None:
    if run.is_snapshot or not run.has_tariff:
        return None
    figure = _over_time(
        run, [_staircase(run, run.steps["price_per_kwh"], "price", _ORANGE)], "per kWh", ",.4f"
    )
    figure["layout"]["yaxis"]["rangemode"] = "tozero"
    return figure


def gap(run: RunSeries) -> Figure | None:
    if run.is_snapshot or not run.steps["gap_pct"].count():
        return None
    figure = _over_time(run, [_staircase(run, run.steps["gap_pct"], "gap", _BLUE)], "% of load", ".3f")
    figure["layout"]["yaxis"]["rangemode"] = "tozero"
    return figure


def share_scale(figures: Sequence[Figure], room: float = 0.06) -> None:
    """Give plots that stand side by side one vertical range, so that they compare by eye."""
    figures = [figure for figure in figures if figure["layout"]["yaxis"].get("type") != "category"]
    values = [y for figure in figures for trace in figure["data"] for y in trace["y"] if y is not None]
    values += [shape["y0"] for figure in figures for shape in figure["layout"].get("shapes", ())]
    axes = [figure["layout"]["yaxis"] for figure in figures]
    if not values or any(axis.get("rangemode") == "tozero" for axis in axes):
        values.append(0)
    low, high = min(values), max(values)
    for axis in axes:
        whole = axis["hoverformat"] == "d"
        margin = max(room * (high - low), 1.5 if whole else 0) or 1
        axis["range"] = [low - margin, high + margin]
        if whole and high - low < 6:  # no tick between two positions
            axis["dtick"] = 1


def _staircase(run: RunSeries, series: "pd.Series[Any]", name: str, shade: str) -> Trace:
    """Each value held over its step's interval."""
    values = series.to_numpy(dtype=float)
    kept = thinned(values)
    x: list[str] = []
    y: list[float | None] = []
    for edge, value in zip(run.edges[[*kept, -1]].tolist(), [*numbers(values[kept]), None], strict=True):
        if value is None and y and y[-1] is not None:  # close the last stair before a hole or the end
            x.append(edge)
            y.append(y[-1])
        x.append(edge)
        y.append(value)
    line = {"color": shade, "width": 1.6 if len(kept) < 500 else 0.8, "shape": "hv"}
    return {"x": x[:-1], "y": y[:-1], "name": escape(name, quote=False), "mode": "lines", "line": line}


def _violation_marks(run: RunSeries) -> list[Trace]:
    steps = run.steps[run.steps["violations"] > 0]
    if steps.empty:
        return []
    worst = run.voltages.steps["worst_pu"].reindex(steps["step"]).to_numpy(float)
    kept = thinned(worst) if len(worst) > MAX_POINTS else np.arange(len(worst))
    x = run.edges[steps["step"].to_numpy()[kept]].tolist()
    dots = {"mode": "markers", "marker": {"color": _RED, "size": 5 if len(kept) < 200 else 3}}
    return [{"x": x, "y": numbers(worst[kept]), "name": "violation", **dots}]


def _bars(names: Iterable[str], values: Iterable[float], name: str, shade: str) -> Trace:
    style = {"type": "bar", "marker": {"color": shade}, "textposition": "outside", "cliponaxis": False}
    return {"x": _names(names), "y": numbers(values), "name": escape(name, quote=False), **style}


def _over_time(run: RunSeries, traces: list[Trace], unit: str, form: str) -> Figure:
    return on_axes(traces, {"type": "date", "range": run.edges[[0, -1]].tolist()}, unit, form)


def _by_name(traces: list[Trace], unit: str, form: str) -> Figure:
    figure = on_axes(traces, {"type": "category", "showgrid": False}, unit, form)
    if traces[0].get("type") == "bar":
        figure["layout"]["yaxis"]["rangemode"] = "tozero"
    return figure


def on_axes(traces: list[Trace], xaxis: dict[str, Any], unit: str, form: str) -> Figure:
    yaxis = {"title": {"text": unit, "standoff": 8}, "hoverformat": form}
    return {"data": traces, "layout": {"xaxis": xaxis, "yaxis": yaxis, "showlegend": len(traces) > 1}}


def _names(names: Iterable[str]) -> list[str]:
    return [escape(name, quote=False) for name in names]


def numbers(values: Iterable[float]) -> list[float | None]:
    """Short in JSON, which has no NaN."""
    return [float(f"{value:.7g}") if math.isfinite(value) else None for value in values]
