"""The optional criteria and the volt-var plant, against plain OpenDSS."""

import numpy as np
import opendssdirect
import pandas as pd
import pytest
from hosting_feeders import REGULATED, capacity, in_this_process, write_study

from dss_svr_plugin import Scenario, run
from dss_svr_plugin.studies.hosting.comparison import compare_controls

LOAD, SUN = [0.5, 0.6, 0.6, 0.7, 0.7, 0.8], [0.0, 0.9, 0.1, 1.0, 0.2, 0.8]
OWN_CONTROLS = ["control.method=regcontrol"]
LIMITS = {
    "voltage_change": 3,
    "regulator_change": 50,
    "reverse_head": 200,
    "reverse_regulator": 0,
    "tap_operations": 4,
}

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.errors.StudyWarning")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("regulated"), REGULATED, LOAD, SUN)


@pytest.fixture(scope="module")
def table(study):
    asked = ["all", "reverse_head=200,tap-operations=4"]
    return capacity(study, ["end", "mid"], OWN_CONTROLS, criteria=asked).set_index("bus")


@pytest.fixture(scope="module")
def plain():
    """plain(bus, kw) gives each criterion's worst value over the span, with no product code."""
    dss = opendssdirect.dss.NewContext()

    def state():
        dss.Circuit.SetActiveElement("transformer.reg")
        volts, amps = (
            np.array(part).view(complex)[4] for part in (dss.CktElement.Voltages(), dss.CktElement.Currents())
        )
        relay_v = abs(volts / 60 + (3 + 2j) * amps / 300)
        return (
            np.array(dss.Circuit.AllBusMagPu()),
            relay_v,
            dss.CktElement.TotalPowers()[2],
            dss.Circuit.TotalPower()[0],
        )

    def span(bus, kw):
        dss(f"clear\n{REGULATED}\nset tolerance=1e-8 maxiterations=200 maxcontroliter=100")
        dss(f"new generator.g bus1={bus} kv=12.47 kw=0 pf=1 vminpu=0.5 vmaxpu=1.5")
        rows, taps = [], []
        for load, sun in zip(LOAD, SUN, strict=True):
            dss(f"set loadmult={load} controlmode=static\ngenerator.g.kw={kw * sun}\nsolve")
            v_pu, relay_v, reverse_kw, export_kw = state()
            assert abs(relay_v - 121) <= 1  # so this is the voltage that the RegControl holds
            dss.RegControls.First()
            taps.append(dss.RegControls.TapNumber())
            dss("set controlmode=off\ngenerator.g.kw=0\nsolve")
            tripped = state()
            rows.append(
                (100 * abs(v_pu - tripped[0]).max(), 50 * abs(relay_v - tripped[1]), export_kw, reverse_kw)
            )
        return [*np.max(rows, axis=0), np.abs(np.diff(taps)).sum()]

    def worst(bus, kw):
        *values, operations = span(bus, kw)
        return dict(zip(LIMITS, [*values, operations - span(bus, 0)[-1]], strict=True))

    return worst


@pytest.mark.parametrize("criterion", LIMITS)
def test_each_column_is_its_criterion_s_own_edge(table, plain, criterion):
    kw = table.loc["end", f"{criterion}_kw"]
    assert plain("end", kw)[criterion] <= LIMITS[criterion] < plain("end", 1.02 * kw)[criterion]


def test_the_least_column_binds(study, table, plain):
    for bus, row in table.iterrows():
        columns = row[[f"{name}_kw" for name in ("limits", *LIMITS)]].astype(float)
        assert (row.kw, f"{row.limited_by}_kw") == (columns.min(), columns.idxmin())
        assert row.value == pytest.approx(plain(bus, 1.02 * row.kw)[row.limited_by], abs=0.02)
    assert table.limits_kw["end"] == capacity(study, "end", OWN_CONTROLS, out="plain").kw[0]
    assert pd.isna(table.reverse_regulator_kw["mid"])  # a plant above the regulator sends nothing through it


def test_criteria_under_scheduled_taps(study):
    scheduled = ["control.method=mbopf", "control.resolve=when_needed"]
    row = capacity(study, "end", scheduled, out="scheduled", criteria={"reverse_head": None}).iloc[0]
    assert (row.limited_by, row.location) == ("reverse_head", "vsource.source")
    least_kw = run(study.parent / "scheduled/bus-end.toml", study.parent / "run").steps.import_kw.min()
    assert 0 <= least_kw < 0.02 * row.kw


def test_a_volt_var_plant_follows_its_curve_and_is_larger(study):
    unity, volt_var = (
        capacity(study, "end", out=f"volt-var-{on}", volt_var=on, ignore_loading=True).kw[0]
        for on in (False, True)
    )
    assert volt_var > 1.2 * unity
    results = run(study.parent / "volt-var-True/bus-end.toml", study.parent / "volt-var-run")
    v_pu = results.voltages.query("node == 'end.1'").v_pu.to_numpy()
    wanted_kvar = 1.1 * volt_var * np.interp(v_pu, [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44])
    assert list(results.dispatch.q_kvar[1:]) == pytest.approx(wanted_kvar[1:], abs=0.01 * volt_var)
    assert list(results.dispatch.p_kw) == pytest.approx(volt_var * np.array(SUN), abs=1)
    assert min(wanted_kvar) < -0.1 * volt_var and not results.steps.violations.any()


@pytest.mark.parametrize(("method", "knee_pu"), [("regcontrol", 1.02), ("regcontrol", 1.0), ("mbopf", 1.02)])
def test_a_plant_does_not_push_a_neighbour_down_its_volt_watt_curve(tmp_path, method, knee_pu):
    """With the knee at 1 pu, the neighbour is on its curve with no new PV."""
    text = f"""New Circuit.plain bus1=head basekv=12.47 mvasc3=2000 mvasc1=2000
New Line.main bus1=head bus2=end r1=2 x1=2 r0=4 x0=6 length=1
New Load.farm bus1=end kv=12.47 kw=300 pf=0.97
New PVSystem.farm bus1=end kv=12.47 pmpp=1000 kva=1000 %cutin=0 %cutout=0
New XYCurve.vw npts=4 xarray=[0.5 {knee_pu} 1.06 1.5] yarray=[1 1 0.2 0.2]
New InvControl.vw derlist=[PVSystem.farm] mode=voltwatt voltwatt_curve=vw deltap_factor=0.2
~ activepchangetolerance=0.0001 voltagechangetolerance=0.00001
Set VoltageBases=[12.47]
CalcVoltageBases
Set MaxControlIter=300"""
    dss = opendssdirect.dss.NewContext()

    def farm_kw(plant_kw):
        dss(f"clear\n{text}\nnew generator.g bus1=end kv=12.47 kw={plant_kw} pf=1\nset tolerance=1e-7\nsolve")
        dss.Circuit.SetActiveElement("pvsystem.farm")
        return -dss.CktElement.TotalPowers()[0]

    study = write_study(tmp_path, text, [1.0, 1.0], [0.2, 1.0])
    row = capacity(study, "end", {"control.method": method, "dg": []}).iloc[0]
    assert (row.limited_by, row.location) == ("curtailment", "pvsystem.farm")
    assert farm_kw(0) - farm_kw(row.kw) == pytest.approx(10, abs=5)  # 1% of its rating, to the search's 2%


def test_the_comparison_runs_each_control(study):
    capacitor = {"feeder.commands": ["New Capacitor.c bus1=mid kv=12.47 kvar=1200"], "dg": []}
    out = study.parent / "compared"
    with in_this_process():
        sizes_kw = compare_controls(Scenario.load(study, capacitor), ["mid"], out, ignore_loading=True)
    sizes_kw = sizes_kw.loc["mid"].xs("kw", level=1)
    assert (
        sizes_kw["regcontrol"]
        == capacity(
            study, "mid", capacitor | {"control.method": "regcontrol"}, "own", ignore_loading=True
        ).kw[0]
    )
    assert min(sizes_kw["volt-var"], sizes_kw["scheduled"]) > 1.5 * sizes_kw["regcontrol"]
    scheduled = Scenario.load(out / "scheduled/bus-mid.toml")
    assert (scheduled.control.method, scheduled.capacitors[0].mode) == ("mbopf", "schedule")
    assert scheduled.dg[0].elements == "pvsystem.hosted"
