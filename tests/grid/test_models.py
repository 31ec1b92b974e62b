"""The tap formula, the load curves and the sensitivities, against OpenDSS."""

import numpy as np
import pytest
from circuits import KV, KV_LN, Judge, feeder, line, load, simple, users_engine
from hypothesis import given, settings
from hypothesis import strategies as st

from dss_svr_plugin.grid.regulator import Regulator
from dss_svr_plugin.grid.rules import resolve
from dss_svr_plugin.grid.sensitivity import Sensitivity
from dss_svr_plugin.grid.state import Setpoints
from dss_svr_plugin.grid.topology import analyse
from dss_svr_plugin.opendss.api.engine import write
from dss_svr_plugin.opendss.api.switchgear import set_steps_closed
from dss_svr_plugin.opendss.extract.feeder import inverter_controls, read_feeder
from dss_svr_plugin.opendss.stepping.live_circuit import LiveCircuit
from dss_svr_plugin.settings import Rules


def circuit_of(text, **rules):
    dss = users_engine(text)
    found = read_feeder(dss)
    taps = np.zeros(len(found.regulators), dtype=int)
    circuit = LiveCircuit(dss, resolve(analyse(found), taps, Rules.model_validate(rules)))
    return circuit, taps


@pytest.mark.parametrize("type_b", [False, True])
@pytest.mark.parametrize("tap", [-16, -3, 16])
def test_the_tap_formula_inverts_the_ratio_that_opendss_shows(type_b, tap):
    text = simple(kw=1, type_b=type_b, positions=16, step=0.00625)
    judge = Judge(text)
    judge.solve({"r": tap})
    primary, secondary = judge.v_pu(["a.1", "r.1"])
    (unit,) = read_feeder(users_engine(text)).regulators
    assert unit.tap_for(primary / secondary) == tap
    assert unit.ratio(tap) == pytest.approx(primary / secondary, abs=1e-6)


@settings(derandomize=True, max_examples=50, database=None)
@given(st.floats(0.5, 2), st.sampled_from([0.003125, 0.00625, 0.0125]), st.integers(0, 1))
def test_rounding_never_leaves_the_range_or_reverses(ratio, step_pu, winding):
    unit = Regulator("r", "transformer.r", 1, 1, winding, 1.0, step_pu, 8)
    assert -8 <= unit.tap_for(ratio) <= unit.tap_for(ratio - 0.01) <= 8


@pytest.mark.parametrize("model", range(1, 9))
@pytest.mark.parametrize(
    "given",
    [
        f"bus1=b kv={KV}",  # OpenDSS's own limits and CVR factors
        f"bus1=b kv={KV} vminpu=0.93 vmaxpu=1.04 cvrwatts=0.7 cvrvars=2.5",
        f"bus1=b.2 phases=1 kv={KV_LN} vminpu=0.85 vlowpu=0.6",
        f"bus1=b.3.1 phases=1 conn=delta kv={KV}",
    ],
)
def test_load_curves_give_back_the_nominal_power_at_any_voltage(model, given):
    drawing = f"New Load.l {given} kw=90 kvar=36 model={model} zipv=[.3 .3 .4 .5 .2 .3 .6]"
    circuit, taps = circuit_of(feeder(line("src", "b", 0.1), drawing))
    legs = 1 if "phases=1" in given else 3
    for pu in (0.65, 0.8, 0.92, 0.96, 1.02, 1.06, 1.2):
        circuit.dss(f"Vsource.source.pu={pu}")
        point = circuit.observe(taps)
        assert point.nominal_kva[0] * legs == pytest.approx(90 + 36j, rel=1e-4), pu
        assert point.source_pu == pytest.approx(pu)


@pytest.mark.parametrize("objective", ["import", "losses", "generation"])
@pytest.mark.parametrize("kind", ["wye", "open delta", "closed delta"])
def test_sensitivities_match_finite_differences(kind, objective):
    plants = [f"New PVSystem.{c} bus1=end kv={KV} pmpp=900 kva=1200 conn={c}" for c in ("wye", "delta")]
    text = simple(*plants, load("i", "mid.1.2", 400, 5), load("p", "end.3", 300), kind=kind, step=0.002)
    rules = {"dg": [{"elements": "*"}], "limits": {"max_loading_pct": 80}}
    circuit, taps = circuit_of(text, control={"objective": objective}, **rules)
    sensitivity = Sensitivity(circuit.scope, drift_pu=0)
    circuit.observe(taps)

    def at(x):
        kw, kvar = x[len(taps) :].reshape(2, -1)
        return circuit.attempt(Setpoints(x[: len(taps)].astype(int), kw + 1j * kvar, taps[:0]))

    origin = np.array([2] * len(taps) + [500, 400, 100, -50], dtype=float)
    slopes = sensitivity.slopes(at(origin))
    for k, size in enumerate([1] * len(taps) + [20] * 4):
        share = size if k < len(taps) else size / 1200
        up, down = (at(origin + sign * size * np.eye(len(origin))[k]) for sign in (1, -1))
        change = (sensitivity.rows.excess_pu(up) - sensitivity.rows.excess_pu(down)) / 2
        assert slopes.excess[:, k] * share == pytest.approx(change, rel=1e-2, abs=3e-6)
        change_kw = (circuit.scope.objective.kw(up) - circuit.scope.objective.kw(down)) / 2
        assert slopes.objective[k] * share == pytest.approx(change_kw, rel=1e-2, abs=1e-3)


@pytest.mark.parametrize(
    "bank",
    [
        f"bus1=end kv={KV} kvar=600 conn=delta xl=30",
        "bus1=end.2 phases=1 kv=7.6 kvar=200",
        f"bus1=end.1 bus2=end.2 phases=1 kv={KV} kvar=200",
        f"bus1=end kv={KV} kvar=600 numsteps=3 states=[1 0 0]",
        f"bus1=end kv={KV} kvar=600 numsteps=3 conn=delta",
        f"bus1=end bus2=end.4.4.4 kv={KV} kvar=600 harm=4.7\nOpen Capacitor.c 1",
        f"bus1=end kv={KV} cmatrix=[10|0 10|0 0 10]",
    ],
)
def test_a_capacitors_steps_give_the_kvar_that_opendss_shows(bank):
    dss = users_engine(simple(f"New Capacitor.c {bank}") + "Set controlmode=off tolerance=1e-8")
    found = read_feeder(dss, ["c"])
    device = found.devices[-1]
    for closed in range(len(device.steps_kvar) + 1):
        set_steps_closed(dss, found, np.array([closed]))
        dss.Solution.Solve()
        volts = np.append(np.array(dss.Circuit.YNodeVArray()).view(complex) / 1e3 / found.base_kv, 0)
        squared_pu = np.mean([abs(volts[a] - volts[b]) ** 2 for a, b in device.legs]) / device.rated_pu**2
        dss.Capacitors.Name("c")
        assert sum(dss.Capacitors.States()) == closed or dss.CktElement.IsOpen(1, 0)
        shown_kvar = -sum(dss.CktElement.Powers()[1::2])
        assert sum(device.steps_kvar[:closed]) * squared_pu == pytest.approx(shown_kvar, abs=0.01)


@pytest.mark.parametrize("opening", ["1 2", "2"])
def test_a_capacitor_that_its_switch_cannot_close_whole_is_not_switchable(opening):
    dss = users_engine(simple(f"New Capacitor.c bus1=end kv={KV}", f"Open Capacitor.c {opening}"))
    assert "capacitor.c" in read_feeder(dss, ["c"]).element_named


def test_an_array_is_written_whole():
    dss = users_engine(simple(*(f"New PVSystem.{name} bus1=end" for name in "abc"), "New InvControl.i"))
    write(dss, "invcontrol.i", "derlist", "[pvsystem.a, pvsystem.b]")
    assert inverter_controls(dss) == {"invcontrol.i": ["pvsystem.a", "pvsystem.b"]}
