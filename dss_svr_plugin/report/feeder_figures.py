"""The plots that place a run's voltages along the feeder. Each gives None without the geometry."""

from html import escape
from typing import Any

import numpy as np

from ..grid.geometry import Geometry
from .feeder_map import MAX_DOTS, distance_title, feeder_map
from .figures import PALETTE, Trace, limit_lines, numbers
from .page import Figure
from .run_series import RunSeries
from .voltage_scan import WorstStep

_SECONDARY_KV = 1.0  # line to ground; below it a bus is a secondary, unless the whole feeder is
_MOST_MARKED_NODES = 300
_PHASE_COLOURS = dict(zip("123", PALETTE, strict=False))
_LOW_TO_HIGH = [[0, "#2166ac"], [0.25, "#67a9cf"], [0.5, "#e3e0d5"], [0.75, "#ef8a62"], [1, "#b2182b"]]


def voltage_profile(run: RunSeries, worst: WorstStep | None) -> Figure | None:
    """Each node's voltage against its distance: the primary as a tree per phase, secondaries as dots."""
    if run.facts is None or worst is None:
        return None
    geometry = run.facts.geometry
    has_primary = sum(kv >= _SECONDARY_KV for kv in geometry.base_kv) > sum(p < 0 for p in geometry.parents)
    phases: dict[str, dict[int, str]] = {}
    secondaries = []
    for node in worst.v_pu:
        bus, _, conductors = node.partition(".")
        if (k := geometry.index.get(bus)) is None:
            continue
        if has_primary and geometry.base_kv[k] < _SECONDARY_KV:
            secondaries.append(node)
        else:
            phases.setdefault(conductors.partition(".n")[0], {})[k] = node

    def trace(nodes: list[str | None], name: str, **style: Any) -> Trace:
        return {
            "x": [node and geometry.distances[geometry.index[node.partition(".")[0]]] for node in nodes],
            "y": numbers(worst.v_pu[node] if node else np.nan for node in nodes),
            "text": [escape(node or "", quote=False) for node in nodes],
            "name": name,
            "hovertemplate": "%{text}: %{y}<extra></extra>",
            **style,
        }

    few = len(worst.v_pu) <= _MOST_MARKED_NODES
    traces = []
    if secondaries:
        ranked = sorted(secondaries, key=worst.v_pu.__getitem__)  # evenly by rank keeps both extremes
        kept = np.linspace(0, len(ranked) - 1, min(len(ranked), MAX_DOTS)).round().astype(int)
        dots = {"color": "#9aa5b1", "size": 5 if few else 3}
        traces.append(trace([ranked[k] for k in kept], "secondary", mode="markers", marker=dots))
    for conductors, nodes in sorted(phases.items()):
        line = {"color": _PHASE_COLOURS.get(conductors[0], PALETTE[3]), "width": 1.2}
        name = f"phase {escape(conductors.replace('.', '–'))}"
        mode = "lines+markers" if few else "lines"
        traces.append(trace(_branches(geometry, nodes), name, mode=mode, line=line, marker={"size": 4}))
    layout = {
        "xaxis": {"title": {"text": distance_title(geometry), "standoff": 6}, "zeroline": False},
        "yaxis": {"title": {"text": "pu", "standoff": 8}, "hoverformat": ".4f"},
        "shapes": limit_lines(run),
        "hovermode": "closest",
        "showlegend": True,
    }
    return {"data": traces, "layout": layout, "per_unit": "y"} if traces else None


def _branches(geometry: Geometry, nodes: dict[int, str]) -> list[str | None]:
    """One phase's nodes as a line that is broken by None, each joined to the nearest one upstream."""
    path: list[str | None] = []
    nearest: dict[int, str | None] = {}
    for bus, parent in enumerate(geometry.parents):
        upstream = nearest.get(parent)
        nearest[bus] = nodes.get(bus, upstream)
        if bus in nodes:
            if path and path[-1] != upstream:
                path += [None, upstream]
            path.append(nodes[bus])
    return path


def voltage_map(run: RunSeries, lowest: bool, span: tuple[float, float]) -> Figure | None:
    """Each bus coloured by the lowest, or else the highest, voltage that it had."""
    nodes = run.voltages.nodes
    if run.facts is None or not run.facts.geometry.has_coordinates or nodes.empty:
        return None
    buses = nodes.groupby([node.partition(".")[0] for node in nodes["node"]])
    extremes = buses["v_min_pu"].min() if lowest else buses["v_max_pu"].max()
    figure = feeder_map(
        run.facts.geometry,
        dict(zip(extremes.index, extremes, strict=True)),
        "pu",
        form=".4f",
        colours=_LOW_TO_HIGH,
        span=span,
        worst=lambda v_pu: v_pu if lowest else -v_pu,
    )
    return figure | {"per_unit": "color"}
