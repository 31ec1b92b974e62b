"""Scheduled batteries, against optima worked out by hand and against OpenDSS's own Storage element."""

import numpy as np
import pandas as pd
import pytest
from circuits import KV, KV_LN, WIDE, Judge, feeder, line, load, simple, users_engine
from studying import in_pieces, scenario_of, study, taps_of, warned

from dss_svr_plugin import InputError, run

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")
PLAIN = "kwrated=100 kva=110 kwhrated=400 %stored=50"
CURVE = "New XYCurve.eff npts=4 xarray=[.1 .2 .4 1] yarray=[.86 .9 .93 .97]"
SHAPE = "New LoadShape.own npts=2 interval=12 mult=[1 -1]"
ALL = [{"elements": "*"}]


def battery(keys=PLAIN, name="b", bus="end"):
    return f"New Storage.{name} bus1={bus} phases=3 kv={KV} {keys}"


def two_buses(*parts):
    return feeder(line("src", "end", 0.05), load("end", "end", 500, limits=WIDE), *parts)


def tariff(*prices):
    """One for each hour."""
    periods = [
        {"start": f"{k:02}:00", "end": f"{(k + 1) % 24:02}:00", "price": p} for k, p in enumerate(prices)
    ]
    return {"price": prices[-1], "periods": periods}


def priced(prices, loads=None, lookahead="24h", **sections):
    control = {"objective": "cost", "lookahead": lookahead, "resolve": "when_needed"}
    profiles = {"Load.*": loads or [1.0] * len(prices)} | sections.pop("profiles", {})
    control |= sections.pop("control", {})
    return {"profiles": profiles, "tariff": tariff(*prices), "storage": ALL, "control": control} | sections


def rows_of(results, name="b"):
    return results.storage[results.storage.element == f"storage.{name}"].reset_index(drop=True)


def replayed(text, rows, name="b"):
    """The real element's energy and power, when a plain loop asks it for the logged power."""
    dss, found = users_engine(text), []
    dss("BatchEdit StorageController..* enabled=no\nSet mode=daily stepsize=1h number=1 controlmode=off")
    idle_kw = -float(dss.Text.Command(f"? storage.{name}.%idlingkw") or dss.Text.Result()) * 1.2
    for row in rows.itertuples():
        kw = 0 if idle_kw <= row.p_kw <= 0 else row.p_kw
        dss(f"Edit Storage.{name} dispmode=external kw={kw} kvar={row.q_kvar}")
        dss.Solution.Solve()
        dss(f"? storage.{name}.kwhstored")
        found.append(float(dss.Text.Result()))
    return np.array(found)


def test_two_prices_give_the_optimum_worked_out_by_hand(tmp_path):
    results = study(tmp_path, two_buses(battery()), **priced([0.1] * 4 + [0.3] * 4 + [0.1] * 4))
    rows = rows_of(results)
    # Fill from 200 to 400 kWh, empty to the reserve of 80, and refill to 200. Idling draws 1 kW throughout.
    by_price = rows.p_kw.groupby(rows.step // 4).sum()
    assert list(by_price) == pytest.approx([-200 / 0.9 - 4, 320 * 0.9 - 4, -120 / 0.9 - 4], abs=0.2)
    assert list(rows.stored_kwh[3::4]) == pytest.approx([400, 80, 200], abs=0.2)
    assert rows.stored_kwh.iloc[-1] > 200 - 0.01
    assert (results.steps.status == "ok").all()
    assert list(results.steps.import_kw + rows.p_kw) == pytest.approx([500] * 12, abs=0.1)


@pytest.mark.parametrize(("dear", "wear_kwh"), [(0.12, 0), (0.3, 1.5)])
def test_a_spread_that_does_not_cover_losses_and_wear_leaves_it_idle(tmp_path, dear, wear_kwh):
    storage = [{"elements": "b", "wear_cost_kwh": wear_kwh, "reactive": False}]
    rows = rows_of(study(tmp_path, two_buses(battery()), **priced([0.1] * 3 + [dear] * 3, storage=storage)))
    assert list(rows.p_kw) == pytest.approx([-1] * 6, abs=1e-3)
    assert list(rows.q_kvar) == pytest.approx([0] * 6, abs=1e-3)
    assert list(rows.stored_kwh) == pytest.approx([200] * 6)


@pytest.mark.parametrize("stored_pct", [20, 60])
def test_a_short_look_ahead_keeps_its_charge_for_the_dear_hours(tmp_path, stored_pct):
    text = two_buses(battery(f"{PLAIN} %stored={stored_pct}"))
    rows = rows_of(study(tmp_path, text, **priced([0.1] * 8 + [0.4] * 4 + [0.1] * 6, lookahead="2h")))
    assert rows.stored_kwh[7] > 395
    assert rows.stored_kwh[11] < 85
    assert rows.stored_kwh.iloc[-1] > 4 * stored_pct - 0.01


def test_a_negative_price_curtails_the_sun_and_burns_no_energy_on_paper(tmp_path):
    text = simple(battery(), f"New PVSystem.pv bus1=end kv={KV} pmpp=300 kva=330", kw=1000)
    prices = [0.1, -0.2, -0.2, -0.2, -0.2, -0.2, -0.2, 0.0, 0.1]
    results = study(tmp_path, text, **priced(prices, dg=ALL))
    rows, negative = rows_of(results), np.array(prices) < 0
    assert list(results.dispatch.p_kw) == pytest.approx(np.where(negative, 0, 300), abs=0.5)
    assert list(rows.stored_kwh) == pytest.approx(replayed(text, rows), abs=0.1)
    assert rows.stored_kwh[6] > 399
    assert list(results.steps.bound_kw.isna()) == [price <= 0 for price in prices]


@pytest.mark.parametrize(
    "own",
    [
        [CURVE, SHAPE, battery(f"{PLAIN} effcurve=eff %cutin=20 %cutout=15 dispmode=follow daily=own")],
        [battery(f"{PLAIN} %stored=100 %cutin=30 %cutout=30 varfollowinverter=yes %kwrated=80")],
        [battery(f"{PLAIN} %stored=10 %pminnovars=20 %pminkvarmax=60 kvarmaxabs=10 dispmode=price")],
        [SHAPE, battery(f"{PLAIN} daily=own chargetrigger=0.2 dischargetrigger=0.5 pf=0.8 model=2")],
        [
            battery(),
            "New StorageController.c element=Line.src_a kwtarget=500 kwtargetlow=100 modecharge=peakshavelow",
        ],
        [
            "New XYCurve.vv npts=2 xarray=[.9 1.1] yarray=[1 -1]",
            battery(),
            "New InvControl.i mode=voltvar vvc_curve1=vv",
        ],
    ],
    ids=["curve", "full", "below reserve", "triggers", "controller", "volt-var"],
)
def test_the_logged_power_gives_the_logged_energy_in_plain_opendss(tmp_path, own):
    text = simple(*own, kw=1500)
    results = study(tmp_path, text, **priced([0.3] * 2 + [0.1] * 5 + [0.3] * 5 + [0.1] * 5))
    rows, first_kwh = rows_of(results), 4 * float(text.split("%stored=")[-1].split()[0])
    assert (results.steps.status == "ok").all()
    assert list(rows.stored_kwh) == pytest.approx(replayed(text.replace(" model=2\n", "\n"), rows), abs=4)
    assert rows.stored_kwh[6] > 380
    assert rows.stored_kwh[11] < 110
    assert rows.stored_kwh.iloc[-1] > first_kwh - 1
    assert np.hypot(rows.p_kw, rows.q_kvar).max() < 110.01


def test_a_controller_keeps_the_rest_of_its_fleet(tmp_path):
    controller = (
        "New StorageController.c element=Line.src_a kwtarget=1000 elementlist=[b other] weights=[1 2]"
    )
    text = simple(battery(), battery(f"{PLAIN} %stored=100", "other", "mid"), controller, kw=1500)
    results = study(tmp_path, text, **priced([0.1, 0.1, 0.3, 0.3], storage=[{"elements": "Storage.b"}]))
    assert rows_of(results).p_kw[0] < -90
    assert rows_of(results, "other").p_kw[0] > 90


@pytest.mark.parametrize(
    "bus",
    [
        f"end.2 phases=1 kv={KV_LN}",
        f"end.1.3 phases=1 conn=delta kv={KV}",
        "end conn=delta",
        "house.1.2 phases=1 kv=0.24",
    ],
)
def test_any_connection_is_scheduled_and_bounded(tmp_path, bus):
    drop = (
        "New Transformer.t phases=1 windings=3 buses=[end.1 house.1.0 house.0.2] kvs=[7.2 .12 .12] "
        "kvas=[500 500 500] xhl=2 xht=2 xlt=1.4 %rs=[.5 1 1]"
    )
    text = simple(drop, f"New Storage.b kv={KV} {PLAIN} bus1={bus}", kw=1000).replace(
        f"[{KV}]", f"[{KV} 0.208]"
    )
    results = study(tmp_path, text, **priced([0.1, 0.3]))
    assert list(rows_of(results).p_kw) == pytest.approx([-100, 99 * 0.81 - 1], abs=0.1)
    assert (results.steps.status == "ok").all()
    assert (results.steps.bound_kw <= results.steps.import_kw + 0.01).all()


def test_the_bound_holds_for_every_tap_and_kvar_at_the_batterys_kw(tmp_path):
    big = "kwrated=900 kva=1100 kwhrated=3000 %stored=50"
    results = study(
        tmp_path, simple(battery(big), kw=2000), **priced([0.1, 0.3], control={"resolve": "always"})
    )
    nodes = list(results.voltages.node.unique())
    for step, row in zip(results.steps.itertuples(), rows_of(results).itertuples(), strict=True):
        found = []
        for kvar in np.linspace(-1, 1, 21) * np.sqrt(1100**2 - row.p_kw**2):
            text = simple(f"New Generator.g bus1=end kv={KV} kw={row.p_kw} kvar={kvar} {WIDE}", kw=2000)
            found += [kw for _, kw, excess_pu in Judge(text).search(nodes) if excess_pu <= 0]
        assert abs(row.p_kw) > 500
        assert min(found) - 40 < step.bound_kw <= min(found)
        assert step.import_kw < min(found) + 3


@pytest.mark.parametrize("more", [{}, {"max_tap_operations_per_day": 4}])
def test_it_keeps_its_charge_for_a_peak_that_it_sees_coming(tmp_path, more):
    loads, prices = [0.8, 0.8, 0.8, 0.8, 1.1, 1.12, 0.7, 0.7], [0.1, 0.1, 0.5, 0.5, 0.2, 0.2, 0.1, 0.1]
    text = simple(battery(), kw=1000, model=1)
    results = study(tmp_path, text, **priced(prices, loads, limits={"max_import_kw": 1050}, control=more))
    rows = rows_of(results)
    assert (results.steps.status == "ok").all()
    assert results.steps.import_kw.max() < 1050.2
    assert rows.p_kw[2:4].sum() > 100  # what the peak does not need is sold when it is dearest
    assert rows.stored_kwh[5] < 84


def test_a_peak_that_it_cannot_hold_is_shaved_evenly(tmp_path):
    loads = [0.5, 0.5, 0.5, 1.3, 1.3, 1.3, 1.3, 1.3, 1.3, 0.5, 0.5]
    results = study(
        tmp_path, two_buses(battery()), **priced([0.1] * 11, loads, limits={"max_import_kw": 550})
    )
    assert list(results.steps.status[3:9]) == ["violation"] * 6
    assert results.steps.import_kw.max() < 650 - 320 * 0.9 / 6 + 5


def test_a_wrong_forecast_neither_overdraws_it_nor_hides_the_violation(tmp_path):
    series = {"value": [1, 1.25, 1.25, 1.25, 1, 1, 0.5, 0.5], "guess": [1] * 6 + [0.5] * 2}
    profiles = {"Load.*": (series, {"forecast_column": "guess"})}
    text = two_buses(battery())
    results = study(tmp_path, text, **priced([0.1] * 8, limits={"max_import_kw": 550}, profiles=profiles))
    rows, steps = rows_of(results), results.steps
    assert steps.status[1] == "ok"
    assert list(steps.status == "violation") == list(steps.import_kw > 550.1)
    assert (steps.status == "violation").any()
    assert list(rows.stored_kwh) == pytest.approx(replayed(text, rows), abs=0.1)
    assert rows.stored_kwh.min() > 80 - 1e-3
    assert rows.stored_kwh.iloc[-1] > 200 - 0.01


def test_it_stores_what_would_be_curtailed(tmp_path):
    text = simple(battery(), f"New PVSystem.pv bus1=end kv={KV} pmpp=1500 kva=1600", kw=500, model=1)
    profiles = {"PVSystem.*": [0, 0, 1, 1, 1, 1, 0, 0]}
    sections = {"dg": ALL, "limits": {"max_export_kw": 500}, "control": {"lookahead": "8h"}}
    idle, scheduled = (study(tmp_path, text, profiles, **sections, storage=rules) for rules in ([], ALL))
    assert scheduled.steps.import_kw.sum() == pytest.approx(idle.steps.import_kw.sum() - 320 * 0.9, abs=3)


def test_many_unlike_batteries_each_keep_to_their_own_energy(tmp_path):
    rng = np.random.default_rng(0)
    ratings_kw, hours, stored_pct = rng.choice([5, 10], 30), rng.uniform(2, 4, 30), rng.uniform(25, 100, 30)
    units = [
        f"New Storage.b{k} bus1=end.{1 + k % 3} phases=1 kv={KV_LN} kwrated={kw} kva={kw} "
        f"kwhrated={kw * h} %stored={pct}"
        for k, (kw, h, pct) in enumerate(zip(ratings_kw, hours, stored_pct, strict=True))
    ]
    results = study(tmp_path, simple(*units, kw=1000), **priced([0.1] * 4 + [0.3] * 4 + [0.1] * 4))
    for k, (kw, h, pct) in enumerate(zip(ratings_kw, hours, stored_pct, strict=True)):
        rows = rows_of(results, f"b{k}")
        net_kw = -rows.p_kw - kw / 100
        stored_kwh = kw * h * pct / 100 + np.cumsum(net_kw * np.where(net_kw > 0, 0.9, 1 / 0.9))
        assert list(rows.stored_kwh) == pytest.approx(list(stored_kwh), abs=0.01)
        assert rows.stored_kwh.iloc[-1] > kw * h * pct / 100 - 0.01
    sold_kwh = results.storage.query("4 <= step < 8").p_kw.sum()
    assert sold_kwh > 0.97 * (0.9 * 0.8 * ratings_kw @ hours - 0.04 * ratings_kw.sum())


@pytest.mark.parametrize(
    "own", [[], ["New Capacitor.c bus1=mid kvar=300", "New CapControl.c capacitor=c element=Line.r_mid"]]
)
def test_a_resumed_run_is_the_uninterrupted_one(tmp_path, own):
    sections = priced([0.1, 0.1, 0.2, 0.4, 0.4, 0.1, 0.3, 0.1], [0.5, 0.6, 1, 1.2, 1.1, 0.6, 0.9, 0.5], "5h")
    scenario = scenario_of(tmp_path, simple(battery(), *own), **sections)
    whole, resumed = run(scenario, tmp_path / "whole"), in_pieces(scenario, tmp_path / "pieces", 1, 4, 6)
    assert taps_of(whole).equals(taps_of(resumed))
    assert whole.storage.p_kw.abs().max() > 90
    pd.testing.assert_frame_equal(whole.storage, resumed.storage, atol=1e-3)


def test_under_regcontrol_it_keeps_its_own_dispatch(tmp_path):
    text = simple(SHAPE, battery(f"{PLAIN} dispmode=follow daily=own"))
    rows = rows_of(study(tmp_path, text, **priced([0.1, 0.3], control={"method": "regcontrol"})))
    assert abs(rows.p_kw[0]) == pytest.approx(100, abs=0.1)


@pytest.mark.parametrize(
    ("keys", "sections", "words"),
    [
        (PLAIN, {"lookahead": "0h"}, "control.lookahead"),
        (PLAIN, {"storage": [{"elements": "bb"}]}, r"storage\[0\].elements.*storage.b"),
        (f"{PLAIN} %reserve=100", {}, "no energy.*%Reserve"),
        (f"{PLAIN} kv=0.48", {}, "rated voltage. Set its kV"),
        (f"{PLAIN} %kwrated=0", {}, "no power"),
    ],
)
def test_what_cannot_be_scheduled_is_refused_with_its_remedy(tmp_path, keys, sections, words):
    with pytest.raises((InputError, ValueError), match=words):
        study(tmp_path, two_buses(battery(keys)), **priced([0.1, 0.3], **sections))


def test_ratings_left_at_opendss_defaults_get_a_warning(tmp_path):
    vague, typed = (
        study(tmp_path, two_buses(battery(keys)), **priced([0.1, 0.3])) for keys in ("kwrated=100", PLAIN)
    )
    assert "Set its kWhRated" in warned(vague)
    assert "Set its kVA or kvarMax" in warned(vague)
    assert rows_of(vague).q_kvar.abs().max() <= 25.001
    assert not warned(typed)


def test_its_energy_stays_true_when_a_fuse_blows_elsewhere(tmp_path):
    lateral = line("mid", "x", 1), load("x", "x", 300), "New Fuse.f monitoredobj=Line.mid_x ratedcurrent=10"
    text = simple(SHAPE, battery(f"{PLAIN} dispmode=follow daily=own"), *lateral, kw=1000)
    profiles = {"Load.x": [0.1, 4, 4, 4, 4, 4]}
    results = study(tmp_path, text, **priced([0.1, 0.1, 0.1, 0.4, 0.4, 0.2], profiles=profiles))
    rows = rows_of(results)
    net_kw = -rows.p_kw - 1
    assert "At step 1, protection" in warned(results)
    assert rows.p_kw[1] < -10
    assert list(rows.stored_kwh) == pytest.approx(
        list(200 + np.cumsum(net_kw * np.where(net_kw > 0, 0.9, 1 / 0.9))), abs=0.1
    )
    assert rows.stored_kwh.iloc[-1] > 200 - 0.01
