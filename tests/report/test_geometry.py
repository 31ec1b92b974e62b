"""What a run stores about its feeder, against OpenDSS itself, and the plots that are drawn from it."""

from itertools import pairwise

import numpy as np
import pytest
from report_pages import curve, drawn_in_chromium, page_of, plots

from dss_svr_plugin import Scenario, run
from dss_svr_plugin.grid.geometry import Geometry
from dss_svr_plugin.opendss.compiling.loading import open_feeder
from dss_svr_plugin.opendss.extract.facts import read_facts
from dss_svr_plugin.opendss.extract.geometry import read_geometry
from dss_svr_plugin.report.feeder_map import MAX_DOTS, feeder_map

FEEDER = """
New Circuit.test bus1=src basekv=12.47 r1=0.001 x1=0.001 r0=0.001 x0=0.001
New LineCode.c nphases=3 units=kft r1=0.01 x1=0.02 r0=0.03 x0=0.06
New Line.a bus1=src bus2=a linecode=c length=0.5 units=mi
New Line.b bus1=a bus2=b linecode=c length=2 units=kft
New Line.c bus1=c bus2=a linecode=c length=300 units=m
New Line.tie bus1=src bus2=c linecode=c length=1 units=m
Open Line.tie 2
New Transformer.t buses=[b s] kvs=[12.47 0.48] kvas=[5000 5000] xhl=0.1 %loadloss=0.01
New Load.power bus1=b kv=12.47 kw=100 model=1
New Load.impedance bus1=c.1 phases=1 kv=7.2 kw=200 model=2
New Load.current bus1=c.2.3 phases=1 conn=delta kv=12.47 kw=150 model=5
New Load.exponential bus1=s kv=0.48 kw=300 model=4 cvrwatts=0.7
New Load.zip bus1=a kv=12.47 kw=250 model=8 zipv=[0.3 0.5 0.2 1 0 0 0.5]
Set VoltageBases=[12.47 0.48]
CalcVoltageBases
"""
PLACES = [
    f"SetBusXY {bus} x={x} y={y}" for bus, x, y in [("a", 9e5, 4e5), ("b", 9e5, 401e3), ("c", 902e3, 4e5)]
]


@pytest.fixture
def master(tmp_path):
    (tmp_path / "feeder.dss").write_text(FEEDER)
    return tmp_path / "feeder.dss"


def geometry_of(master, *commands):
    with open_feeder(master, [*commands, "MakeBusList"]) as loaded:
        return read_geometry(loaded.dss)


def test_distances_are_those_of_an_energy_meter(master):
    with open_feeder(master, ["Line.tie.enabled=no", "New EnergyMeter.m Line.a", "Solve"]) as loaded:
        circuit = loaded.dss.Circuit
        expected = dict(zip(circuit.AllBusNames(), circuit.AllBusDistances(), strict=True))
    geometry = geometry_of(master)
    assert dict(zip(geometry.buses, geometry.distances, strict=True)) == pytest.approx(expected, rel=1e-4)
    assert (geometry.distance_unit, geometry.loops, geometry.has_coordinates) == ("km", [], False)


def test_a_loop_takes_the_shorter_way_and_an_island_is_left_out(master):
    geometry = geometry_of(master, "Close Line.tie 2", "Line.b.enabled=no")
    assert dict(zip(geometry.buses, geometry.distances, strict=True)) == {"src": 0, "c": 0.001, "a": 0.301}
    assert [{geometry.buses[k] for k in loop} for loop in geometry.loops] == [{"src", "a"}]


def test_a_bus_that_an_export_put_at_the_origin_has_no_place(master):
    geometry = geometry_of(master, *PLACES, "SetBusXY s x=0 y=0")
    assert {bus for bus, at in zip(geometry.buses, geometry.coordinates, strict=True) if at} == set("abc")


@pytest.mark.parametrize("commands", [[], ["Set LoadModel=Admittance"]])
def test_the_cvr_factor_is_how_opendss_responds_to_the_source_voltage(master, commands):
    with open_feeder(master, [*commands, "Set Tolerance=1e-8"]) as loaded:
        dss, kw = loaded.dss, []
        for pu in (0.995, 1.005):
            dss(f"Vsource.source.pu={pu}\nSolve")
            kw.append(-dss.Circuit.TotalPower()[0])
        facts = read_facts(dss)
    assert facts["cvr_factor"] == pytest.approx((kw[1] - kw[0]) / np.mean(kw) / 0.01, abs=0.005)
    assert [facts["load_kw_by_node"][f"c.{k}"] for k in (1, 2, 3)] == [200, 75, 75]


def test_the_profile_and_the_map_show_the_logged_voltages(master, tmp_path):
    scenario = Scenario(feeder={"master": master, "commands": PLACES}, control={"method": "fixed"})
    results = run(scenario, tmp_path / "run")
    logged = results.voltages.set_index("node").v_pu
    page = page_of(tmp_path, results.path)
    phase = curve(page, "phase 1")
    assert phase["text"] == ["a.1", "b.1", "", "a.1", "c.1"]
    assert phase["x"] == pytest.approx([0.804672, 1.414272, None, 0.804672, 1.104672])
    assert phase["y"][-1] == pytest.approx(logged["c.1"], abs=1e-6)
    assert sorted(curve(page, "secondary")["text"]) == ["s.1", "s.2", "s.3"]
    dots = curve(page, "buses")  # the secondary lies at b, and is the lower of the two
    assert dict(zip(dots["text"], zip(dots["x"], dots["y"], strict=True), strict=True)) == {
        "a": (0, 0),
        "s": (0, 500),
        "c": (1000, 0),
    }
    assert min(dots["marker"]["color"]) == pytest.approx(logged.min(), abs=1e-6)
    dom, complaints = drawn_in_chromium(tmp_path / "report.html", tmp_path)
    assert (complaints, dom.count('js-plotly-plot" style=')) == ([], len(plots(page)))


def test_a_large_tree_keeps_its_branches_apart_and_its_worst_bus():
    chance, count = np.random.default_rng(0), 3 * MAX_DOTS
    parents = [-1] + [int(chance.integers(max(0, k - 5), k)) for k in range(1, count)]
    distances = [0.0]
    for parent in parents[1:]:
        distances.append(distances[parent] + 1)
    buses = [f"b{k}" for k in range(count)]
    geometry = Geometry(buses, parents, distances, "km", [7.2] * count, [None] * count, [], {})
    values = dict(zip(buses, chance.random(count), strict=True))
    wires, *_, dots = feeder_map(geometry, values, "kW")["data"]
    assert len(dots["text"]) <= MAX_DOTS
    assert dots["text"][-1] == min(values, key=values.get)
    points = list(zip(wires["x"], wires["y"], strict=True))
    across = [(a, b) for a, b in pairwise(points) if None not in (*a, *b) and a[1] == b[1]]
    assert len(set(across)) == count - 1
