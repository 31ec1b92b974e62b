"""A feeder drawn from its bus coordinates, or as a tree where it has none, with a value at its buses."""

import math
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..grid.geometry import Geometry
from .page import Figure

# A browser draws some thousands of dots at once; past that, one dot stands for each cell of a grid.
MAX_DOTS = 4000
_GRID_CELLS = 160
_MAX_SYMBOLS = 60  # more units of a kind would hide the feeder, so they start switched off
_SYMBOLS = {
    "regcontrol": ("regulator", "diamond-open"),
    "capacitor": ("capacitor", "square-open"),
    "pvsystem": ("DG", "triangle-up-open"),
    "generator": ("DG", "triangle-up-open"),
}
_INK, _WIRE = "#1f2933", "#9aa5b1"


def feeder_map(
    geometry: Geometry,
    values: Mapping[str, float],
    unit: str,
    *,
    form: str = ",.0f",
    notes: Mapping[str, str] | None = None,
    colours: str | Sequence[Any] = "Viridis",
    span: tuple[float, float] | None = None,
    worst: Callable[[float], float] = float,
    kinds: Mapping[str, str] | None = None,
    kind_colours: Mapping[str, str] | None = None,
) -> Figure:
    """Colour the buses that have a value. `notes` go into their hover text; `span` fixes the colour scale.

    Where several buses share a dot, it shows the one for which `worst(value)` is least. With `kinds`
    (by bus) and `kind_colours`, the colours show each bus's kind in place of its value.
    """
    on_ground = geometry.has_coordinates
    points = _on_the_ground(geometry) if on_ground else _as_a_tree(geometry)
    known = [bus for bus, value in values.items() if bus in geometry.index and math.isfinite(value)]
    buses = _one_per_dot(sorted(known, key=lambda bus: worst(values[bus])), geometry, points)
    look = {
        "size": 11 if len(buses) < 50 else 8 if len(buses) < 400 else 5,
        "line": {"color": _WIRE, "width": 0.5 if len(buses) < 400 else 0},
    }

    def dots(shown: list[str], name: str, marker: Mapping[str, Any]) -> dict[str, Any]:
        labels = (f"{bus} ({notes[bus]})" if notes and bus in notes else bus for bus in shown)
        numbers = [float(f"{values[bus]:.6g}") for bus in shown]
        by_value = "color" not in marker
        source = "marker.color" if by_value else "customdata"
        return {
            **_at(points[[geometry.index[bus] for bus in shown]]),
            "name": escape(name, quote=False),
            "mode": "markers",
            "marker": {"color": numbers, **look, **marker},
            "customdata": None if by_value else numbers,
            "text": [escape(label, quote=False) for label in labels],
            "hovertemplate": f"%{{text}}: %{{{source}:{form}}}<extra></extra>",
            "showlegend": not by_value,
        }

    if kinds is None or kind_colours is None:
        bar = {"title": {"text": escape(unit)}, "thickness": 12, "outlinewidth": 0}
        scale = dict(zip(("cmin", "cmax"), span or (), strict=False))
        coloured = [dots(buses, "buses", {"colorscale": colours, "colorbar": bar, **scale})]
    else:
        members = {kind: [bus for bus in buses if kinds.get(bus) == kind] for kind in kind_colours}
        coloured = [
            dots(shown, kind, {"color": kind_colours[kind]}) for kind, shown in members.items() if shown
        ]
    layout: dict[str, Any] = {
        "xaxis": {"visible": False},
        "yaxis": {"visible": False},
        "hovermode": "closest",
    }
    if on_ground:
        layout["yaxis"]["scaleanchor"] = "x"
        layout["margin"] = {"l": 4, "b": 4}
    else:
        layout["xaxis"] = {"title": {"text": distance_title(geometry)}, "zeroline": False}
        layout["margin"] = {"l": 4}
    return {
        "data": [_wires(geometry, points, on_ground), *_symbols(geometry, points), *coloured],
        "layout": layout,
    }


def distance_title(geometry: Geometry) -> str:
    return f"distance from the source ({geometry.distance_unit or 'line lengths as the feeder gives them'})"


def _on_the_ground(geometry: Geometry) -> NDArray[np.float64]:
    """A bus without coordinates lies at the nearest bus that has them, upstream if there is one."""
    placed = list(geometry.coordinates)
    pairs = [(bus, parent) for bus, parent in enumerate(geometry.parents) if parent >= 0]
    for bus, parent in pairs:
        placed[bus] = placed[bus] or placed[parent]
    for bus, parent in reversed(pairs):
        placed[parent] = placed[parent] or placed[bus]
    for bus, parent in pairs:
        placed[bus] = placed[bus] or placed[parent]
    fallback = next(filter(None, placed))  # for a second source's island
    points = np.array([point or fallback for point in placed], dtype=float)
    width = np.ptp(points, axis=0).max()
    if width < 2 and (np.abs(points) <= (180, 90)).all() and np.abs(points).max() > 5:  # degrees
        points[:, 0] *= math.cos(math.radians(points[:, 1].mean()))
    return np.asarray(1000 * (points - points.min(axis=0)) / width)


def _as_a_tree(geometry: Geometry) -> NDArray[np.float64]:
    """Distance runs across. The largest branch keeps its parent's row, and each other one gets a new row."""
    sizes = [1] * len(geometry.buses)
    children: dict[int, list[int]] = {}
    for bus, parent in reversed(list(enumerate(geometry.parents))):
        children.setdefault(parent, []).append(bus)
        if parent >= 0:
            sizes[parent] += sizes[bus]
    rows, last_row = [0] * len(sizes), 0
    waiting = [(source, False) for source in children[-1]]
    while waiting:
        bus, in_line = waiting.pop()
        last_row += not in_line
        rows[bus] = rows[geometry.parents[bus]] if in_line else last_row
        branches = sorted(children.get(bus, ()), key=sizes.__getitem__)
        waiting += [(branch, branch == branches[-1]) for branch in branches]
    return np.column_stack([geometry.distances, np.negative(rows)]).astype(float)


def _one_per_dot(worst_first: list[str], geometry: Geometry, points: NDArray[np.float64]) -> list[str]:
    """In drawing order, so that the worst lie on top."""
    at = points[[geometry.index[bus] for bus in worst_first]]
    kept = np.unique(at, axis=0, return_index=True)[1]
    cells = float(_GRID_CELLS)
    while len(kept) > MAX_DOTS:
        cell = np.floor(cells * at / np.maximum(np.ptp(points, axis=0), 1e-9))
        kept, cells = np.unique(cell, axis=0, return_index=True)[1], cells / 1.25
    return [worst_first[k] for k in sorted(kept, reverse=True)]


def _wires(geometry: Geometry, points: NDArray[np.float64], on_ground: bool) -> dict[str, Any]:
    """One broken line for the whole feeder, which draws far faster than a trace for each branch."""
    at = points.round(4).tolist()
    path: list[list[Any]] = []
    tree = ([parent, bus] for bus, parent in enumerate(geometry.parents) if parent >= 0)
    for start, end in ((at[a], at[b]) for a, b in (*tree, *geometry.loops)):
        if start == end:
            continue
        if path[-1:] != [start]:
            path += [[None, None], start]
        path += [end] if on_ground or start[1] == end[1] else [[start[0], end[1]], end]
    return {
        "x": [x for x, _ in path],
        "y": [y for _, y in path],
        "name": "lines",
        "mode": "lines",
        "line": {"color": _WIRE, "width": 1},
        "hoverinfo": "skip",
        "showlegend": False,
    }


def _symbols(geometry: Geometry, points: NDArray[np.float64]) -> list[dict[str, Any]]:
    sources = {bus: k for k, bus in enumerate(geometry.buses) if geometry.parents[k] < 0}
    groups = {("source", "star-open"): sources}
    for name, bus in geometry.equipment.items():
        if bus in geometry.index:
            groups.setdefault(_SYMBOLS[name.partition(".")[0]], {})[name] = geometry.index[bus]
    return [
        {
            **_at(points[list(members.values())]),
            "name": kind,
            "mode": "markers",
            "marker": {"symbol": symbol, "size": 15, "color": _INK, "line": {"width": 1.2}},
            "text": [escape(name, quote=False) for name in members],
            "hoverinfo": "text",
            "showlegend": True,
            "visible": len(members) <= _MAX_SYMBOLS or "legendonly",
        }
        for (kind, symbol), members in groups.items()
    ]


def _at(points: NDArray[np.float64]) -> dict[str, list[float]]:
    return {"x": points[:, 0].round(4).tolist(), "y": points[:, 1].round(4).tolist()}
