"""The report on hosting folders: maps, capacity against distance, a table that sorts, and a CSV."""

import json
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from ..errors import InputError
from ..results.files import publish
from ..results.sheet import sheet
from ..studies.hosting.breach import Limit
from ..studies.hosting.folder import names_as_text
from . import hosting_table
from .feeder_map import MAX_DOTS, distance_title, feeder_map
from .figures import colour
from .hosting_results import HostingResults, bus_of, open_hosting
from .hosting_series import add_series
from .page import Figure, Page, notice, panels, paragraph, table, tiles

_COLOURS: dict[str, str] = {
    Limit.OVERVOLTAGE: "#d55e00",
    Limit.UNDERVOLTAGE: "#56b4e9",
    Limit.LOADING: "#0072b2",
    Limit.UNBALANCE: "#f781bf",
    Limit.IMPORT: "#332288",
    Limit.EXPORT: "#66a61e",
    Limit.CURTAILMENT: "#8c6d31",
    Limit.PROTECTION: "#b42318",
    Limit.NON_CONVERGENCE: "#4b5563",
    Limit.VOLTAGE_CHANGE: "#e69f00",
    Limit.REGULATOR_CHANGE: "#009e73",
    Limit.REVERSE_HEAD: "#cc79a7",
    Limit.REVERSE_REGULATOR: "#7b3294",
    Limit.TAP_OPERATIONS: "#c9c400",
    Limit.SEARCH_CAP: "#cbd2d9",
    Limit.EXISTING_VIOLATION: "#000000",
}
_SCALE_QUANTILE = 0.9  # buses by the substation take so much that they would leave the rest one colour
_WIDE_RANGE = 20  # the largest over the median, past which the distance plot is logarithmic
_BUS_TABLE = Markup(
    '<div id="buses"><p><input type="search" placeholder="Filter" aria-label="Filter"> <span></span> '
    '<button>Show more</button></p><div class="scroll"><table></table></div></div>'
)
_NO_GEOMETRY = (
    "No map: this folder holds no drawing of its feeder. Run the same hosting-capacity command again."
)


def show(folders: Sequence[Path], out: Path | None) -> tuple[list[str], list[list[str]], list[Path]]:
    """The terminal's header and rows, and the files written: the page `out`, and a CSV beside it."""
    studies, written = open_hosting(folders), []
    if out is not None:
        written = [out, _csv_beside(out)]
        _page(studies).write(out)
        publish({written[1]: sheet(names_as_text(_long_table(studies)))})
    return ["", *studies], _overview(studies), written


def _csv_beside(out: Path) -> Path:
    path = out.parent / f"{out.stem}.csv"
    if path != out and path.exists():
        start = path.read_bytes()[:30].removeprefix(b"\xef\xbb\xbf") if path.is_file() else b""
        if not start.replace(b'"', b"").startswith(b"study,bus,kw,"):
            raise InputError(f"--out {out}: its table would replace {path}, which no report wrote; rename it")
    return path


def _long_table(studies: Mapping[str, HostingResults]) -> pd.DataFrame:
    parts = []
    for label, study in studies.items():
        unit = study.geometry.distance_unit if study.geometry else ""
        part = study.table.assign(time=study.table.time.map(lambda time: "" if pd.isna(time) else str(time)))
        part = part.assign(**{f"distance_{unit}" if unit else "distance": study.distances().round(4)})
        part.insert(0, "study", label)
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def _overview(studies: Mapping[str, HostingResults]) -> list[list[str]]:
    tables = [study.table for study in studies.values()]
    rows = [["Control", *map(_control, studies.values())], ["Buses", *(f"{len(each):,}" for each in tables)]]
    for name, quantile in (("Least", 0), ("Median", 0.5), ("Most", 1)):
        sizes = (f"{each.kw.quantile(quantile):,.1f}" if len(each) else "" for each in tables)
        rows.append([f"{name} (kW)", *sizes])
    for limit in Limit:
        if any(counts := [int((each.limited_by == limit.value).sum()) for each in tables]):
            rows.append([f"Buses limited by {limit}", *(f"{count:,}" for count in counts)])
    return rows


def _control(study: HostingResults) -> str:
    method, options = study.metadata["scenario"].get("control", {}).get("method", ""), study.options
    return str(method) + (", volt-var" if options.get("volt_var") else "")


def _hosted(study: HostingResults) -> str:
    options = study.options
    return f"load of power factor {options['power_factor']:g}" if options.get("load") else "PV plant"


def _page(studies: Mapping[str, HostingResults]) -> Page:
    feeders = ", ".join(dict.fromkeys(study.feeder_name for study in studies.values()))
    hosted = " or ".join(dict.fromkeys(map(_hosted, studies.values())))
    page = Page("Hosting capacity", f"The largest {hosted} at each bus of {feeders}, one bus at a time")
    several = len(studies) > 1
    notices = [
        notice(f"{label}: {text}" if several else text)
        for label, s in studies.items()
        for text in _notices(s)
    ]
    overview = _overview(studies)
    figures = table(["", *studies], overview) if several else tiles((row[1], row[0]) for row in overview)
    page.section("", "", figures, *notices)

    sizes_kw = np.concatenate([study.table.kw.to_numpy(dtype=float) for study in studies.values()])
    if not len(sizes_kw):
        return page
    most_kw = min(sizes_kw.max(), 1.25 * np.quantile(sizes_kw, _SCALE_QUANTILE)) or sizes_kw.max() or 1.0
    span = (float(sizes_kw.min()) if sizes_kw.min() < most_kw else 0.0, float(most_kw))
    maps = {label: _maps(page, study, span, 420 if several else 520) for label, study in studies.items()}
    caption = f"the scale ends at {most_kw:,.0f} kW" if most_kw < sizes_kw.max() else ""
    if several:
        page.section("Capacity", caption, panels((label, pair[0]) for label, pair in maps.items()))
        page.section("What binds", "at 2% more", panels((label, pair[1]) for label, pair in maps.items()))
    else:
        page.section("Map", caption, panels(zip(("Capacity", "What binds"), *maps.values(), strict=True)))
    if any(study.geometry for study in studies.values()):
        wide = bool(sizes_kw.min() > 0 and sizes_kw.max() > _WIDE_RANGE * np.median(sizes_kw))
        page.section("Capacity against distance", "", page.plot(_by_distance(studies, wide), 340))
    add_series(page, studies)
    page.section("Buses", "click a heading to sort", _BUS_TABLE)
    script = files(__package__).joinpath("bus_table.js").read_text(encoding="utf-8")
    page.script(script, _bus_table(studies))
    return page


def _notices(study: HostingResults) -> list[str]:
    done, asked = len(study.table), len(study.metadata.get("buses", ()))
    unfinished = [f"Unfinished: {done:,} of {asked:,} buses are done."] if done < asked else []
    return [*unfinished, *study.metadata.get("warnings", ())]


def _maps(
    page: Page, study: HostingResults, span: tuple[float, float], height_px: int
) -> tuple[Markup, Markup]:
    """By capacity, and by what binds. A bus that was studied on several of its nodes shows the least."""
    if study.geometry is None:
        return paragraph(_NO_GEOMETRY), Markup()
    rows = {bus_of(row["bus"]): row for row in study.table.sort_values("kw").to_dict("records")[::-1]}
    sizes_kw, kinds = ({bus: row[key] for bus, row in rows.items()} for key in ("kw", "limited_by"))
    notes = {
        bus: row["limited_by"] + ("" if pd.isna(row["location"]) else f" at {row['location']}")
        for bus, row in rows.items()
    }
    by_size = feeder_map(study.geometry, sizes_kw, "kW", notes=notes, span=span)
    by_kind = feeder_map(study.geometry, sizes_kw, "kW", notes=notes, kinds=kinds, kind_colours=_COLOURS)
    return page.plot(by_size, height_px), page.plot(by_kind, height_px)


def _by_distance(studies: Mapping[str, HostingResults], logarithmic: bool) -> Figure:
    """Coloured by folder where there are several, and else by what binds."""
    groups: list[tuple[str, str, pd.DataFrame]] = []
    for k, (label, study) in enumerate(studies.items()):
        rows = _thinned(
            study.table.assign(distance=study.distances()).dropna(subset="distance"), len(studies)
        )
        if len(studies) > 1:
            groups.append((label, colour(k), rows))
        else:
            groups += [(kind, shade, rows[rows.limited_by == kind]) for kind, shade in _COLOURS.items()]
    traces = [
        {
            "x": rows.distance.round(4).tolist(),
            "y": rows.kw.tolist(),
            "text": [escape(bus, quote=False) for bus in rows.bus],
            "name": escape(name, quote=False),
            "mode": "markers",
            "marker": {"color": shade, "size": 7 if len(rows) < 400 else 4, "opacity": 0.8},
            "hovertemplate": "%{text}: %{y:,.4~r} kW",
            "showlegend": True,
        }
        for name, shade, rows in groups
        if len(rows)
    ]
    geometry = next(study.geometry for study in studies.values() if study.geometry)
    scale = {"type": "log"} if logarithmic else {"rangemode": "tozero"}
    axes = {
        "xaxis": {"title": {"text": distance_title(geometry)}},
        "yaxis": {"title": {"text": "kW"}, **scale},
    }
    return {"data": traces, "layout": {**axes, "hovermode": "closest"}}


def _thinned(rows: pd.DataFrame, plots: int) -> pd.DataFrame:
    """Where there are too many dots, one stands for each cell of a grid."""
    cells = 400.0
    while len(rows) > MAX_DOTS / plots and cells > 1:
        grid = [(cells * axis / (axis.max() or 1)).round() for axis in (rows.distance, np.log1p(rows.kw))]
        rows, cells = rows[~pd.concat(grid, axis="columns").duplicated()], cells / 1.25
    return rows


def _bus_table(studies: Mapping[str, HostingResults]) -> dict[str, Any]:
    """One folder in full, or several bus by bus."""
    parts: list[pd.DataFrame] = []
    for label, study in studies.items():
        rows = study.table
        header, cells = hosting_table.by_bus(rows)
        shown = pd.DataFrame(cells, columns=header, index=rows.bus).drop(columns="Bus")
        shown["kW"] = rows.kw.to_numpy(dtype=float)
        for column in hosting_table.criterion_columns(rows):
            shown[column] = rows[column].to_numpy(dtype=float)
        if len(studies) > 1:
            shown = shown[["kW", "Limited by"]].add_prefix(f"{label}: ")
        if study.geometry and not any(str(name).startswith("Distance") for part in parts for name in part):
            unit = study.geometry.distance_unit
            shown.insert(0, f"Distance ({unit})" if unit else "Distance", study.distances().to_numpy())
        parts.append(shown)
    joined = pd.concat(parts, axis="columns").rename_axis("Bus").reset_index()
    return {
        "header": list(joined.columns),
        "numeric": [bool(pd.api.types.is_float_dtype(kind)) for kind in joined.dtypes],
        "rows": json.loads(joined.to_json(orient="values")),
    }
