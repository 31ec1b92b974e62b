"""The hosting page's part on capacity by step: a heat map by month and hour, and the energy that is lost."""

import calendar
from collections.abc import Mapping
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from ..studies.hosting.envelope import by_month_and_hour, lost_pct
from .figures import colour
from .hosting_results import HostingResults
from .page import Figure, Page, panels

_TIMES_FIRM = np.arange(41) / 10  # the sizes on the curve
_TWICE = 20  # its place among them
_CHOOSER = Markup('<p><label>Bus <select id="series-bus"></select></label></p><p id="series-words"></p>')


def add_series(page: Page, studies: Mapping[str, HostingResults]) -> None:
    """Its script fills the plots for the bus that is chosen."""
    studies = {label: s for label, s in studies.items() if s.options.get("by_step") and len(s.table)}
    if not studies:
        return
    several, data, heat_maps = len(studies) > 1, [], []
    for label, study in studies.items():
        buses = {
            bus: _of_bus(study, bus, kw) for bus, kw in zip(study.table.bus, study.table.kw, strict=True)
        }
        months = max(len(each["months"]) for each in buses.values())
        title = f"{label}: least kW by month and hour" if several else "Least kW by month and hour"
        heat_maps.append((title, page.plot(_HEAT_MAP, max(130 + 22 * months, 170 if several else 300))))
        data.append({"label": label if several else "", "plot": page.last_plot, "buses": list(buses.items())})
    curves = page.plot(_curves(list(studies)), 300)
    lost = ("Energy lost against size; rings mark the firm size and twice that", curves)
    bodies = (panels(heat_maps), panels([lost])) if several else (panels([*heat_maps, lost]),)
    page.section("Capacity by step", "each bus's table is in by_month_hour.csv", _CHOOSER, *bodies)
    script = files(__package__).joinpath("hosting_series.js").read_text(encoding="utf-8")
    page.script(script, {"studies": data, "curves": page.last_plot})


def _of_bus(study: HostingResults, bus: str, firm_kw: float) -> dict[str, Any]:
    series = study.folder.read_series(bus)
    least = by_month_and_hour(series, study.step)
    grid = least.pivot_table(index="month", columns="hour", values="kw").reindex(columns=range(24))
    limit_kw, shape = series["kw"].to_numpy(), np.array(study.metadata["shape"])
    sizes_kw = _TIMES_FIRM * (firm_kw or limit_kw.max() / 2)
    lost = lost_pct(limit_kw, shape, sizes_kw)
    if firm_kw:
        words = f"Twice the firm size of {firm_kw:,.1f} kW loses {lost[_TWICE]:.1f}% of its energy."
    else:
        words = f"The firm size is 0, and {np.count_nonzero(limit_kw):,} of {len(limit_kw):,} steps take any."
    return {
        "months": [calendar.month_abbr[month] for month in grid.index],
        "kw": [[None if pd.isna(kw) else float(f"{kw:.4g}") for kw in row] for row in grid.to_numpy()],
        "firm": firm_kw,
        "largest": float(sizes_kw[-1]),
        "lost": lost.round(2).tolist(),
        "words": words,
    }


_HEAT_MAP: Figure = {
    "data": [
        {
            "type": "heatmap",
            "name": "least",
            "x": list(range(24)),
            "y": [],
            "z": [],
            "xgap": 1,
            "ygap": 1,
            "colorscale": "Viridis",
            "colorbar": {"title": {"text": "kW"}, "thickness": 12, "tickformat": ",~r"},
            "hoverongaps": False,
            "hovertemplate": "%{y}, from %{x}:00: %{z:,} kW<extra></extra>",
        }
    ],
    "layout": {
        "xaxis": {"title": {"text": "Hour of the day"}, "dtick": 2, "showgrid": False, "zeroline": False},
        "yaxis": {"type": "category", "autorange": "reversed", "showgrid": False},
        "hovermode": "closest",
    },
}


def _curves(labels: list[str]) -> Figure:
    traces = [
        {
            "name": escape(label, quote=False),
            "x": [],
            "y": [],
            "mode": "lines+markers",
            "line": {"color": colour(k)},
            "marker": {"symbol": "circle-open", "size": (11 * np.isin(_TIMES_FIRM, (1, 2))).tolist()},
            "cliponaxis": False,
            "hovertemplate": "%{x:,.4~r} kW%{text} loses %{y:.1f}%<extra></extra>",
            "showlegend": len(labels) > 1,
        }
        for k, label in enumerate(labels)
    ]
    axes = {
        "xaxis": {"title": {"text": "Size, kW"}, "rangemode": "tozero", "tickformat": ",~r"},
        "yaxis": {"title": {"text": "% of its energy"}, "rangemode": "tozero"},
    }
    return {"data": traces, "layout": {**axes, "hovermode": "closest"}}
