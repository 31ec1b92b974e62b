"""Time as OpenDSS keeps it: delays, dispatch signals, exempt loads and growth; and recorded capacitors."""

import pytest
from circuits import KV, WIDE, Judge, simple, users_engine
from drawn_feeders import span
from studying import scenario_of, study, warned

from dss_svr_plugin import Scenario, run
from dss_svr_plugin.studies.study import open_study

FINE = {"positions": 16, "step": 0.00625}
OWN = {"method": "regcontrol"}
DAY = "New LoadShape.s npts=6 interval=1 mult=[.4 .5 .9 1 .7 .4]\nBatchEdit Load..* daily=s"
PRICES = "New PriceShape.p npts=6 interval=1 price=[10 10 90 90 30 90]\nSet PriceCurve=p"
GENERATOR = f"New Generator.g bus1=mid kv={KV} kw=800 pf=1"
BATTERY = f"New Storage.b bus1=mid kv={KV} kwrated=300 kva=300 kwhrated=700 %stored=50"
CAPACITOR = f"New Capacitor.c bus1=end kv={KV} numsteps=2 kvar=[300 300]"
BY_KVAR = "New CapControl.c capacitor=c element=line.mid_end type=kvar on=-2000 off=-3000 ctratio=1 ptratio=1"


def plain_import_kw(text, mode, taps=None):
    dss, found = users_engine(text), []
    dss(f"Set Mode={mode} Number=1 StepSize=1h Tolerance=1e-7 MaxIterations=200 MaxControlIter=200")
    for k in range(6):
        if taps is not None:
            dss(f"Edit RegControl.r maxtapchange=0 tapnum={taps[k]}")
        dss.Solution.Solve()
        found.append(-dss.Circuit.TotalPower()[0])
    return found


@pytest.mark.parametrize(
    ("mode", "parts"),
    [
        ("daily", (DAY, "Load.end.status=exempt", "Set LoadMult=0.5")),
        ("yearly", (DAY.replace("daily", "yearly"), "Load.end.status=exempt", "Set LoadMult=0.5")),
        ("daily", (DAY, "Set %Growth=10 Year=3")),
        ("daily", (PRICES, GENERATOR + " dispmode=price dispvalue=80")),
        ("daily", (DAY, "Set DefaultDaily=s", GENERATOR + " dispmode=loadlevel dispvalue=0.8")),
        ("daily", (DAY, PRICES, BATTERY + " dispmode=price dischargetrigger=80 chargetrigger=20")),
    ],
)
@pytest.mark.parametrize("control", [OWN, {"lookahead": "3h", "resolve": "when_needed"}])
def test_signals_exempt_loads_and_growth_act_as_in_opendss(tmp_path, mode, parts, control):
    text = simple(*parts, **FINE)
    results = study(tmp_path, text, time=span(3600, 6), control=control)
    expected_kw = plain_import_kw(text, mode, None if control is OWN else results.taps.tap)
    assert list(results.steps.import_kw) == pytest.approx(expected_kw, abs=0.01)
    assert max(expected_kw) - min(expected_kw) > 500
    assert (results.steps.violations == 0).all()


@pytest.mark.parametrize(
    ("in_feeder", "control_mode", "first_move"),
    [("time", "auto", 6), ("static", "time", 6), ("time", "static", 2), ("static", "auto", 2)],
)
def test_a_regulator_waits_out_its_delay_in_time_mode(tmp_path, in_feeder, control_mode, first_move):
    text = simple("Edit RegControl.r delay=40 r=6 x=6 ctprim=300", f"Set ControlMode={in_feeder}", **FINE)
    profiles = {"Load.*": [0.2, 0.2, *[1.5] * 6]}
    results = study(tmp_path, text, profiles, step="10s", feeder={"control_mode": control_mode}, control=OWN)
    assert results.tap_operations.step[0] == first_move
    assert results.taps.tap[0] > 0  # the first step has placed it


@pytest.mark.parametrize(("control_mode", "expected"), [("auto", (55, 1136)), ("static", (196, 97))])
def test_a_cloudy_hour_gives_the_figures_of_plain_opendss(tmp_path, shared, control_mode, expected):
    scenario = Scenario.load(shared / "studies/ieee123_seconds.toml", {"feeder.control_mode": control_mode})
    summary = run(scenario, tmp_path).summary()
    assert (summary["tap_operations"], summary["violating_steps"]) == expected


@pytest.mark.parametrize(
    "scaling",
    [
        "Set %Growth=10 Year=3 LoadMult=0.5",
        "New GrowthShape.g npts=2 year=[1 2] mult=[1.1 1.3]\nBatchEdit Load..* growth=g\nSet Year=4",
        "BatchEdit Load..* status=exempt\nSet LoadMult=0.5",
    ],
)
def test_nothing_scales_a_recorded_power(tmp_path, scaling):
    profiles = {"Load.end": ([100, 50], {"unit": "kw"}), "Load.mid": ([300, -200], {"unit": "kvar"})}
    text = simple(scaling, kw=200, model=1)
    with open_study(scenario_of(tmp_path, text, profiles, control={"method": "fixed"})) as opened:
        for k, (kw, kvar) in enumerate([(100, 300), (50, -200)]):
            opened.step(k)
            mid_kva, end_kva = opened.controller.circuit.latest.drawn_kva
            assert (end_kva.real, mid_kva.imag) == pytest.approx((kw, kvar), abs=0.01)


@pytest.mark.parametrize(
    "change",
    ["", "Set LoadMult=0.8", "Load.end.model=6", "Load.end.status=fixed", "Set LoadModel=Admittance"],
)
def test_one_multiplier_for_all_loads_scales_each_kw_and_kvar(tmp_path, change):
    text = simple(change, model=1, limits=WIDE)
    results = study(tmp_path, text, {"Load.*": [0.3, 0, 1.1]}, control={"method": "fixed"})
    for step, share in zip(results.steps.itertuples(), [0.3, 0, 1.1], strict=True):
        judge = Judge(f"{text}BatchEdit Load..* kw={1500 * share} kvar={600 * share}")
        assert step.import_kw == pytest.approx(judge.solve({}), abs=0.01)
        assert step.import_kvar == pytest.approx(-judge.dss.Circuit.TotalPower()[1], abs=0.01)


def test_a_study_can_be_scaled_to_a_corner_of_its_margin(tmp_path):
    text = simple(f"New PVSystem.pv bus1=end kv={KV} pmpp=500 kva=600 %cutin=0 %cutout=0", model=1)
    profiles = {"Load.end": ([700, 100], {"unit": "kw"}), "PVSystem.pv": [0.5, 1]}
    with open_study(scenario_of(tmp_path, text, profiles, control=OWN), scaled=(1.1, 0.9)) as opened:
        record = opened.step(0)
    assert (record.load_kw, record.p_kw[0]) == pytest.approx((1.1 * 2200, 0.9 * 250), abs=0.01)


@pytest.mark.parametrize(
    ("method", "parts", "rules", "expected"),
    [
        ("fixed", (BY_KVAR,), [], [0, 2, 1, 0]),
        ("regcontrol", (), [], [0, 2, 1, 0]),
        ("mbopf", (), [], [0, 2, 1, 0]),
        ("regcontrol", (BY_KVAR,), [], [2] * 4),
        ("fixed", (), [{"elements": "c", "mode": "lock", "steps_closed": 1}], [1] * 4),
    ],
)
def test_a_capacitor_follows_its_record_unless_something_else_switches_it(
    tmp_path, method, parts, rules, expected
):
    profiles = {"Capacitor.c": ([0, 2, 1, 0], {"unit": "state"})}
    results = study(
        tmp_path, simple(CAPACITOR, *parts), profiles, capacitors=rules, control={"method": method}
    )
    assert list(results.capacitors.steps_closed) == expected
    assert ("not its state profile" in warned(results)) == (expected != [0, 2, 1, 0])
    for step, closed in zip(results.steps.itertuples(), expected, strict=True):
        judge = Judge(simple(CAPACITOR, f"Capacitor.c.states=[{int(closed > 0)} {int(closed > 1)}]"))
        assert step.import_kw == pytest.approx(judge.solve({"r": results.taps.tap[step.step]}), abs=0.01)
        assert not step.bound_kw > step.import_kw


@pytest.mark.parametrize("control", [OWN, {}])
def test_the_corners_of_a_margin_leave_no_trace_and_move_no_load_level(tmp_path, control):
    text = simple(
        DAY, "Set DefaultDaily=s", GENERATOR + " dispmode=loadlevel dispvalue=0.95", BATTERY, **FINE
    )
    scenario = scenario_of(tmp_path, text, time=span(3600, 6), control=control | {"load_error_pct": 10})
    with open_study(scenario) as opened:
        points = [opened.step(k) and opened.controller.circuit.latest for k in range(6)]
    taps = None if control is OWN else [point.taps[0] for point in points]
    assert [p.import_kw for p in points] == pytest.approx(plain_import_kw(text, "daily", taps), abs=0.01)
    for point in points:
        assert [case.load_kw / point.load_kw for case in point.extremes] == pytest.approx(
            [0.9, 1.1], abs=0.02
        )
        assert [case.dg_kw for case in point.extremes] == pytest.approx([point.dg_kw] * 2, abs=0.1)


@pytest.mark.parametrize(("year", "warns"), [(2024, True), (2025, False)])
def test_a_shape_of_365_days_in_a_leap_year_gets_a_warning(tmp_path, year, warns):
    text = simple(f"New LoadShape.y npts=365 interval=24 mult={[1] * 365}\nBatchEdit Load..* yearly=y")
    hours = {"start": f"{year}-03-01T00:00:00", "end": f"{year}-03-01T02:00:00", "step": "1h"}
    assert ("no leap day" in warned(study(tmp_path, text, time=hours, control=OWN))) == warns


@pytest.mark.parametrize("activity", ["state=idling", "state=charging", "state=discharging %discharge=60"])
def test_the_bound_knows_that_volt_var_moves_only_a_batterys_kvar(tmp_path, activity):
    curve = "New XYCurve.vv npts=4 xarray=[.5 .95 1.05 1.5] yarray=[.2 .2 -.2 -.2]"
    control = "New InvControl.i derlist=[Storage.b] mode=voltvar vvc_curve1=vv"
    step = study(tmp_path, simple(f"{BATTERY} kva=350 {activity}", curve, control, model=1)).steps.iloc[0]
    assert step.status == "ok"
    assert 0 <= step.gap_pct < 1


@pytest.mark.parametrize(
    ("signal", "amps"),
    [
        ("", 400),
        ("New XYCurve.s npts=2 xarray=[0 9000] yarray=[1 1]\nSet SeasonRating=yes SeasonSignal=s", 200),
    ],
)
def test_a_line_with_seasonal_ratings_has_its_normal_one_unless_a_signal_picks(tmp_path, signal, amps):
    plain, seasonal = (
        study(
            tmp_path, simple(*more), limits={"ignore_loading": ["line.src_a", "transformer.*"]}, control=OWN
        )
        for more in ((), ("Edit Line.r_mid seasons=2 ratings=[300 200]", signal))
    )
    assert seasonal.steps.max_loading_pct[0] == pytest.approx(plain.steps.max_loading_pct[0] * 400 / amps)
