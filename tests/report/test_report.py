import math
import re
from html import unescape

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from report_pages import curve, drawn_in_chromium, headings, page_of, plots, table_rows
from synthetic_runs import SCENARIO, record, write

from dss_svr_plugin import InputError, Results
from dss_svr_plugin.record import Names, Status
from dss_svr_plugin.report.fit import fit_rows, fits_of
from dss_svr_plugin.report.run_series import thinned
from dss_svr_plugin.report.runs_page import Report, open_runs

ODD = "</script><b>R&D</b> $x"
BARE = Names(("a.1", "b.1"), (), (), ())
UNBOUNDED = {"bound_kw": math.nan, "gap_pct": math.nan, "sdp_solved": False}


def test_every_plot_is_drawn_offline_in_chromium(tmp_path):
    odd = Names((ODD, "b.1"), (ODD,), (ODD,), ())
    runs = [
        write(tmp_path / "R&D é", 96, lambda k: record(k, odd), warnings=[ODD]),
        write(tmp_path / "unfinished", 96, stop=40),
        write(tmp_path / "snapshot", 1, lambda k: record(k, odd)),
        write(tmp_path / "no steps", 96, stop=0),
    ]
    page = page_of(tmp_path, *runs)
    dom, logged = drawn_in_chromium(tmp_path / "report.html", tmp_path)
    assert logged == []  # a script error or an attempt at the network would be logged
    assert 'data-state="drawn"' in dom
    assert dom.count('js-plotly-plot" style=') == len(plots(page)) == 16
    assert dom.count('class="trace scatter') == 22  # 10 and 11 curves over time, and the snapshot's nodes
    assert ODD in [unescape(text) for text in re.findall(r'class="legendtext"[^>]*>(.*?)</text>', dom)]
    assert "<b>R&amp;D</b>" not in re.sub(r'"[^"]*"', "", dom)
    assert "the figures cover 40 of 96 steps" in dom


ZOOM = """<script>
new MutationObserver(async () => {
  await Plotly.relayout("plot-0", {"xaxis.range": ["2019-10-27 03:00", "2019-10-27 04:00"]});
  document.querySelector("button[value=v120]").click();
  const ranges = id => document.getElementById(id).layout.xaxis.range.join(" to ");
  const volts = () => document.getElementById("plot-0").data[0].y[0].toFixed(1);
  setTimeout(() => document.title = [ranges("plot-0"), ranges("plot-1"), volts()].join("; "), 500);
}).observe(document.body, {attributeFilter: ["data-state"]});
</script>"""


def test_plots_of_one_time_span_zoom_together_and_switch_to_120_volts(tmp_path):
    page = page_of(tmp_path, write(tmp_path / "run", 96))
    (tmp_path / "zoomed.html").write_text(page + ZOOM, encoding="utf-8")
    dom, logged = drawn_in_chromium(tmp_path / "zoomed.html", tmp_path)
    assert logged == []
    assert re.search("<title>(.*?)</title>", dom)[1] == "2019-10-27 03:00 to 2019-10-27 04:00; " * 2 + "120.0"
    assert table_rows(dom)["Lowest voltage (V)"] == ["115.20"]


def test_runs_stand_side_by_side_on_one_scale(tmp_path):
    sagging = {"v_pu": np.array([0.9, 1, 1.01]), "violations": 1, "status": Status.VIOLATION}
    runs = write(tmp_path / "a", 4), write(tmp_path / "b", 4, lambda k: record(k, **sagging | UNBOUNDED))
    page = page_of(tmp_path, *runs)
    rows = table_rows(page)
    assert rows["Import (kWh)"] == ["1,001.5", "1,001.5"]
    assert rows["Steps outside voltage limits"] == ["0", "4"]
    assert rows["Mean gap (% of load)"] == ["0.50", "-"]
    left, right = (plot["layout"] for plot in plots(page)[1:3])
    assert left["yaxis"]["range"] == right["yaxis"]["range"]
    assert left["yaxis"]["range"][0] < 0.9 and left["yaxis"]["range"][1] > 1.05
    assert [shape["y0"] for shape in left["shapes"]] == [0.95, 1.05]
    assert curve(page, "violation")["y"] == [0.9] * 4
    staircase = curve(page, "reg2")
    assert staircase["x"] == ["2019-10-27 00:00", "2019-10-27 00:45", "2019-10-27 01:00"]
    assert staircase["y"] == [0, -3, -3]
    assert curve(page, "a")["y"] == [1, 3, 3]  # operations of reg1, reg2 and the capacitor


def test_a_long_run_is_thinned_and_keeps_its_extremes(tmp_path):
    spikes = {2_345: [0.91, 1, 1], 4_001: [1, 1.08, 1], 8_502: [1, 1.06, 1]}
    run = write(
        tmp_path / "year",
        9_000,
        lambda k: record(k, v_pu=np.array(spikes[k])) if k in spikes else record(k),
        timezone="Europe/Zurich",
    )
    page = page_of(tmp_path, run)
    assert max(len(trace["x"]) for plot in plots(page) for trace in plot["data"]) < 3100
    assert (min(curve(page, "lowest node")["y"]), max(curve(page, "highest node")["y"])) == (0.91, 1.08)
    assert curve(page, "lowest node")["x"] == sorted(curve(page, "lowest node")["x"])
    rows = table_rows(page)
    assert rows["650.1"] == ["0.9100", "-0.0400", "2019-11-20 10:15", "1"]  # 24 days and 41 steps in
    assert (rows["650.2"][0], rows["650.2"][-1]) == ("1.0800", "2")


@settings(max_examples=60, deadline=None)
@given(st.lists(st.floats(-9, 9) | st.just(math.nan), min_size=1, max_size=200))
def test_thinning_keeps_the_extremes(values):
    kept = thinned(np.array(values), most=20)
    assert kept[0] == 0 and len(kept) <= 22 and list(kept) == sorted(set(kept))
    known = [value for value in values if not math.isnan(value)]
    assert not known or {min(known), max(known)} <= {values[i] for i in kept}


def test_what_a_run_lacks_is_left_out(tmp_path):
    page = page_of(tmp_path, write(tmp_path / "bare", 3, lambda k: record(k, BARE, **UNBOUNDED)))
    assert headings(page) == ["Voltage", "Feeder power", "Worst nodes"]
    assert "Mean gap (% of load)" not in table_rows(page)


def test_a_snapshot_shows_power_and_each_node(tmp_path):
    page = page_of(tmp_path, write(tmp_path / "peak", 1, lambda k: record(k, v_pu=np.array([1, 0.97, 1.02]))))
    assert table_rows(page)["Import (kW)"] == ["1,000.0"]
    nodes = curve(page, "node")
    assert dict(zip(nodes["x"], nodes["y"], strict=True)) == {"650.1": 1, "650.2": 0.97, "701.1.2": 1.02}


def test_ignored_buses_are_not_among_the_worst_nodes(tmp_path):
    scenario = SCENARIO | {"limits": {"v_min": 0.95, "v_max": 1.05, "ignore": ["65*"]}}
    rows = table_rows(page_of(tmp_path, write(tmp_path / "run", 3, scenario=scenario)))
    assert "701.1.2" in rows and "650.1" not in rows


def test_a_step_without_a_power_flow_leaves_a_hole(tmp_path):
    failed = {"v_pu": np.full(3, math.nan), "import_kw": math.nan, "status": Status.NOT_CONVERGED}
    page = page_of(tmp_path, write(tmp_path / "run", 3, lambda k: record(k, **failed if k == 1 else {})))
    assert curve(page, "import")["y"] == [1000, 1000, None, 1002, 1002]
    assert table_rows(page)["Status not_converged"] == ["1"]
    assert "Worst nodes" not in headings(
        page_of(tmp_path, write(tmp_path / "all", 2, lambda k: record(k, **failed)))
    )


def test_runs_are_named_by_what_tells_them_apart(tmp_path):
    for folder in ("june/mbopf", "june/fixed", "july/mbopf"):
        write(tmp_path / folder, 1)
    runs = open_runs([tmp_path / "june", tmp_path / "july" / "mbopf", tmp_path / "june" / "fixed"])
    assert list(runs) == ["fixed", "june/mbopf", "july/mbopf"]


def test_the_page_replaces_nothing_but_a_page(tmp_path):
    run = write(tmp_path / "run", 1)
    with pytest.raises(InputError, match=r"ends in \.html"):
        Report(open_runs([run])).write(run / "run.json")
    assert open_runs([run])["run"].complete


def test_each_node_is_ranked_against_the_limits_of_its_zone(tmp_path):
    scenario = SCENARIO | {"limits": {"zones": [{"buses": "650", "v_min": 0.9}]}}
    run = write(tmp_path / "run", 2, lambda k: record(k, v_pu=np.array([0.93, 1, 0.96])), scenario=scenario)
    page = page_of(tmp_path, run)
    rows = table_rows(page)
    assert (rows["650.1"][1], rows["650.1"][-1], rows["701.1.2"][1]) == ("0.0300", "0", "0.0100")
    assert [shape["y0"] for shape in plots(page)[0]["layout"]["shapes"]] == [0.95, 1.05, 0.9]


def test_peaks_and_capacitor_switching(tmp_path):
    def step(k):
        loading = {"max_loading_pct": [80, 104, 90][k], "max_loading_element": f"line.l{k}"}
        return record(k, import_kw=[-50.0, 700.0, 900.0][k], steps_closed=np.array([[0, 2, 1][k]]), **loading)

    page = page_of(tmp_path, write(tmp_path / "run", 3, step))
    rows = {label: cells[0] for label, cells in table_rows(page).items()}
    assert (rows["Peak import (kW)"], rows["Time of peak import"]) == ("900.0", "2019-10-27 00:30")
    assert (rows["Peak export (kW)"], rows["Capacitor operations"]) == ("50.0", "3")
    assert (rows["Worst loading (% of rating)"], rows["Most loaded element"]) == ("104.0", "line.l1")
    assert curve(page, "steps closed")["z"] == [[0, 2, 1]]


def test_each_measurement_has_its_bias_and_rms_error(tmp_path):
    names = Names(("a.1",), (), (), (), ("MW", "V", "V2"))
    meters = [
        {"file": "a.csv", "column": "MW", "at": "Line.a", "unit": "mw", "allocate": True},
        {"file": "a.csv", "column": "V", "at": "a.1", "unit": "v120"},
        {"file": "b.csv", "column": "V2", "at": "b.1", "unit": "pu"},
    ]
    measured = [[2, 120, math.nan], [2, 121, math.nan], [2, math.nan, math.nan]]
    simulated = [[2.1, 120.3, 1], [2.1, 120.6, 1], [2.1, 119, 1]]

    def step(k):
        return record(k, names, measured=np.array(measured[k]), simulated=np.array(simulated[k]))

    what_if = write(tmp_path / "what-if", 3, step, scenario=SCENARIO | {"measurements": meters})
    alone = page_of(tmp_path, what_if)
    assert "This run is a what-if" in alone and "raise limits.v_min" not in alone
    run = write(
        tmp_path / "run", 3, step, scenario={"control": {"method": "regcontrol"}, "measurements": meters}
    )
    assert fit_rows(fits_of(Results.open(run))) == [
        ["MW", "Line.a", "allocates", "3", "MW", "0.1000", "0.1000", "0.1000"],
        ["V", "a.1", "compared", "2", "V", "-0.050", "0.354", "-0.400"],
        ["V2", "b.1", "compared", "0", "pu", "-", "-", "-"],
    ]
    page = page_of(tmp_path, what_if, run)
    assert [title for title in headings(page) if "Measured" in title] == ["Measured against simulated: run"]
    assert "raise limits.v_min by 0.0025 pu and lower limits.v_max by 0.0033 pu" in page
    assert curve(page, "simulated")["y"] == [120.3, 120.6, 119, 119]
