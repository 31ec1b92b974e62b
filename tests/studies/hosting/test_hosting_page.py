"""The report on hosting folders."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hosting_feeders import FEEDER, SUN, capacity, write_study
from report_pages import drawn_in_chromium, plots, table_rows

from dss_svr_plugin import InputError
from dss_svr_plugin.grid.geometry import Geometry
from dss_svr_plugin.report.feeder_map import MAX_DOTS
from dss_svr_plugin.report.hosting_page import show
from dss_svr_plugin.report.hosting_results import hosting_folders

STORED = Path(__file__).parents[2] / "data/hosting_1"
ODD = "=<b>x</b>"
SORT_TWICE = """<script>
const head = [...document.querySelectorAll("#buses th")].find(th => th.textContent === "low: kW");
head.click(); head.click();
</script>"""
CHOOSE_SECOND_BUS = """<script>document.addEventListener("drawn", () => {
const chooser = document.getElementById("series-bus");
chooser.selectedIndex = 1; chooser.onchange();
const [map, curve] = [3, 4].map(k => document.getElementById("plot-" + k).data[0]);
document.body.dataset.shown = JSON.stringify([map.z[0], curve.x, curve.y]);
})</script>"""

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.errors.StudyWarning")


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    study = write_study(tmp_path_factory.mktemp("page"), FEEDER.replace("a/b c", ODD))
    low = capacity(study, "*", out="all/low", criteria="reverse_head=300")
    high = capacity(study, ["mid", "pair.1", ODD], ["limits.v_max=1.06"], out="all/high")
    return study.parent / "all", low.set_index("bus"), high.set_index("bus")


def test_folders_stand_side_by_side_and_the_table_sorts_in_chromium(studies, tmp_path):
    folder, low, high = studies
    page = tmp_path / "both.html"
    show(hosting_folders([folder]), page)
    html = page.read_text(encoding="utf-8")
    scales = [trace["marker"] for plot in plots(html) for trace in plot["data"] if trace["name"] == "buses"]
    assert [sorted(scale["color"]) for scale in scales] == [pytest.approx(sorted(t.kw)) for t in (high, low)]
    assert scales[0]["cmax"] == scales[1]["cmax"]

    page.write_text(html + SORT_TWICE, encoding="utf-8")
    dom, logged = drawn_in_chromium(page, tmp_path)
    assert logged == [] and 'data-state="drawn"' in dom
    assert dom.count('js-plotly-plot" style=') == 5
    rows = table_rows(dom[dom.index('id="buses"') :])
    assert list(rows) == [*low.kw.sort_values(ascending=False).index, "pair.1"]
    assert "<b>x</b>" not in re.sub(r'"[^"]*"', "", dom)


def test_the_chosen_bus_s_heat_map_and_lost_energy_in_chromium(tmp_path):
    study = write_study(tmp_path, FEEDER.replace("a/b c", ODD))
    firm_kw = capacity(study, ["mid", ODD], by_step=True).kw[1]
    limit_kw = pd.read_parquet(tmp_path / "out/by_step.parquet").query("bus == @ODD").kw
    page = show([tmp_path / "out"], tmp_path / "page.html")[2][0]
    page.write_text(page.read_text(encoding="utf-8") + CHOOSE_SECOND_BUS, encoding="utf-8")
    dom, logged = drawn_in_chromium(page, tmp_path)
    wanted_kw = 2 * firm_kw * np.array(SUN)
    lost_pct = 100 * (1 - np.minimum(wanted_kw, limit_kw).sum() / wanted_kw.sum())
    assert logged == [] and f"kW loses {lost_pct:.1f}% of its energy" in dom and lost_pct > 10
    hours_kw, sizes_kw, curve_pct = json.loads(re.search(r'data-shown="(.*?)"', dom)[1])
    assert hours_kw[10:14] == pytest.approx(list(limit_kw), rel=1e-3) and hours_kw.count(None) == 20
    assert np.interp([firm_kw, 2 * firm_kw], sizes_kw, curve_pct) == pytest.approx([0, lost_pct], abs=1)
    assert "<b>x</b>" not in re.sub(r'"[^"]*"', "", dom)


def test_the_csv_holds_the_table_and_replaces_only_its_like(studies, tmp_path):
    folder, low, _ = studies
    for _ in range(2):
        header, rows, written = show([folder / "low"], tmp_path / "low.html")
    assert header == ["", "low"] and ["Buses", "5"] in rows
    sheet = pd.read_csv(written[1])
    assert list(sheet.bus) == [f"'{ODD}" if bus == ODD else bus for bus in low.index]
    assert list(sheet.kw) == list(low.kw) and list(sheet.limits_kw) == list(low.limits_kw)
    assert list(sheet.distance[:2]) == [1, 2]
    kinds = {trace["name"] for trace in plots(written[0].read_text(encoding="utf-8"))[1]["data"]}
    assert set(low.limited_by) <= kinds and low.limited_by.nunique() > 1

    with pytest.raises(InputError, match=r"would replace .*day\.csv"):
        show([folder / "low"], folder.parent / "day.html")
    with pytest.raises(InputError, match="is not a hosting folder"):
        hosting_folders([folder / "low", tmp_path])
    assert hosting_folders([tmp_path]) == []


def test_a_folder_of_the_first_release_is_shown_and_gains_its_map(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    old, page = tmp_path / "finished", tmp_path / "old.html"
    assert ["Least (kW)", "340.5"] in show([old], page)[1]
    assert "No map" in page.read_text(encoding="utf-8")  # its feeder has moved

    here = json.dumps(str(tmp_path.resolve() / "x"))[:-2]
    described = old / "hosting_capacity.json"
    described.write_text(described.read_text().replace('"/study/', here))
    show([old], page)
    assert len(plots(page.read_text(encoding="utf-8"))) == 3

    described.write_text("{")
    with pytest.raises(InputError, match="is damaged"):
        show([old], page)


def test_thousands_of_buses_are_thinned_in_the_plots_alone(tmp_path):
    count, random = 12_000, np.random.default_rng(0)
    buses, points = [f"b{k}" for k in range(count)], random.random((count, 2)).tolist()
    distances = random.random(count).tolist()
    geometry = Geometry(buses, list(range(-1, count - 1)), distances, "km", [7.2] * count, points, [], {})
    shutil.copytree(STORED / "finished", folder := tmp_path / "large")
    metadata = json.loads((folder / "hosting_capacity.json").read_text())
    metadata |= {"geometry": geometry.to_json(), "buses": [*buses, "left"]}
    (folder / "hosting_capacity.json").write_text(json.dumps(metadata))
    table = pd.read_parquet(folder / "hosting_capacity.parquet").sample(count, replace=True, random_state=0)
    table.assign(bus=buses, kw=1000 * random.random(count)).to_parquet(folder / "hosting_capacity.parquet")

    page, sheet = show([folder], tmp_path / "large.html")[2]
    html = page.read_text(encoding="utf-8")
    for plot in plots(html):
        assert sum(len(trace["x"]) for trace in plot["data"] if trace["mode"] == "markers") <= MAX_DOTS + 1
    assert len(pd.read_csv(sheet)) == count and "12,000 of 12,001 buses are done" in html
