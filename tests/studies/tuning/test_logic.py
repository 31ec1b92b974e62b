"""The model of the controllers, and the settings that they take, against OpenDSS."""

import numpy as np
import pytest
from circuits import simple
from studying import scenario_of
from tuning_feeders import CAP_CONTROL, CAPACITOR, DAY, FINE, PV, new_values

from dss_svr_plugin.studies.tuning.judging import Confirmed
from dss_svr_plugin.studies.tuning.logic import Logic, Pace
from dss_svr_plugin.studies.tuning.model import intercepts, settle
from dss_svr_plugin.studies.tuning.options import TuneOptions
from dss_svr_plugin.studies.tuning.plan import make_plan
from dss_svr_plugin.studies.tuning.steering import Steering
from dss_svr_plugin.studies.tuning.trial import run_trial

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")

STEP_DOWN = """New Transformer.t buses=[end lv] kvs=[12.47 4.16] kvas=[5000 5000]
New Load.lv bus1=lv kv=4.16 kw=1500
Set VoltageBases=[12.47 4.16]
CalcVoltageBases
"""


@pytest.mark.parametrize(
    ("kind", "commands"),
    [
        ("wye", "BatchEdit RegControl..* r=3 x=5 band=1.5\nEdit RegControl.r2 delay=40 vlimit=123"),
        ("open delta", "BatchEdit RegControl..* r=6 x=-2 band=1.2"),
        ("ganged", "Edit RegControl.r ldc_z=4 band=1.5 ptphase=max"),
        ("ganged", "Edit RegControl.r bus=end band=1.5"),
        ("ganged", "Edit RegControl.r r=3 band=1.5 cogen=yes revvreg=117 revband=2 revr=1"),
        ("ganged", "Edit RegControl.r r=3 band=1.5 reversible=yes revneutral=yes"),
        ("ganged", "Edit RegControl.r r=3 band=1.5 reversible=yes revvreg=120 revband=6"),
        ("ganged", "Edit RegControl.r r=4 band=1.5 delay=25 tapdelay=5\nSet ControlMode=time"),
        ("ganged", f"{CAP_CONTROL} type=voltage on=118 off=123"),
        ("ganged", f"{CAP_CONTROL} type=kvar on=700 off=-500 voltoverride=yes vmin=110 vmax=124"),
        ("ganged", f"{CAP_CONTROL} type=current on=8 off=3 ctphase=max"),
        ("ganged", f"{CAP_CONTROL} type=pf on=0.95 off=-0.93"),
        ("ganged", f"{CAP_CONTROL} type=time on=7.2 off=19.7"),
        ("ganged", f"{CAP_CONTROL} type=time on=22 off=6"),
        ("ganged", f"{STEP_DOWN}{CAP_CONTROL} type=current on=2.8 off=1.8 element=transformer.t terminal=2"),
        ("ganged", f"{CAP_CONTROL} type=pf"),
        ("ganged", f"{CAP_CONTROL} on=0.5 type=pf off=-0.99"),
        ("ganged", f"Edit Capacitor.c numsteps=3\n{CAP_CONTROL} type=pf on=0.97 off=-0.99 pctminkvar=100"),
        (
            "ganged",
            f"{CAP_CONTROL} type=kvar on=700 off=0 delay=0 delayoff=0 deadtime=95\nSet ControlMode=time",
        ),
        ("ganged", "Edit RegControl.r r=8 band=1 delay=55 inversetime=yes\nSet ControlMode=time"),
        ("ganged", "Edit RegControl.r band=1 cogen=yes revvreg=119 revband=1 revr=9"),
        ("ganged", "Edit RegControl.r band=1 ldc_z=-9"),
    ],
)
def test_the_models_controllers_move_as_opendss_does(tmp_path, kind, commands):
    text = simple(PV, CAPACITOR, kind=kind, kw=5000, **FINE)
    if kind == "open delta":
        text = simple(kind=kind, kw=5000, **FINE).replace("model=2", "model=2 conn=delta")
    random, timed = np.random.default_rng(1), "ControlMode" in commands
    loads, sun = (random.uniform(low, 1, 40).repeat(1 + 5 * timed)[:40] for low in (0.2, -1))
    profiles = {"Load.*": loads, "PVSystem.*": sun.clip(0)} if kind != "open delta" else {"Load.*": loads}
    scenario = scenario_of(tmp_path, text + commands, profiles, "10s" if timed else "1h")
    plan = make_plan(scenario, TuneOptions.checked())
    trial = run_trial(plan.scenario, (1, 1), (), tmp_path / "none")
    intercept, (expected,) = intercepts(plan.controllers, [trial])
    logic = Logic(plan.controllers, plan.settings, plan.shipped[None], 1)
    sensed, pace = trial.columns(plan.controllers).sensed, Pace.TIMED if trial.timed else Pace.STATIC
    memory, found = logic.fresh_memory(), expected.astype(np.float32)
    memory.opened[:, expected[0] == 0] = 0  # a bank is defined closed
    for k in range(1, 40):
        found[k] = expected[k - 1]
        sensing = intercept[:, k, sensed], trial.slopes[[trial.sample[k]], :, sensed]
        settle(logic, memory, found[k : k + 1], sensing, plan.step_seconds * k, pace)
    assert np.count_nonzero(np.diff(expected[:, -1])) >= 2
    # Being linear, the model may fall on the other side of a threshold now and then.
    assert np.count_nonzero(found != expected) <= (6 if kind == "wye" else 2 * ("type=time" not in commands))


def test_the_sheet_holds_nothing_that_opendss_ignores(tuned):
    reverse = simple(PV, "Edit RegControl.r r=2 cogen=yes revr=3 revx=3", **FINE)
    profiles, options = {"Load.*": DAY, "PVSystem.*": [0, 1, 0.8, 0]}, {"span_only": True}
    new = new_values(tuned(reverse, profiles, options | {"ranges": {"r": (0, 0), "x": (0, 0)}}))
    assert new["revvreg"] != 120 and new["revr"] == new["revx"] == 0
    new = new_values(tuned(reverse, profiles, options | {"ranges": {"revr": (2, 4), "x": (0, 0)}}))
    assert new["r"] > 0
    negative = simple("Edit RegControl.r ldc_z=-3", **FINE)
    assert new_values(tuned(negative, DAY, options))["ldc_z"] > 0
    assert "ldc_z" not in new_values(tuned(negative, DAY, options | {"least_gain_pct": 50}))


def test_thresholds_stay_further_apart_than_a_switching_moves_them(tmp_path):
    text = simple(CAPACITOR, CAP_CONTROL + " type=kvar on=700 off=-500", **FINE)
    options = TuneOptions.checked(increments={"onsetting": 50, "offsetting": 30})
    plan = make_plan(scenario_of(tmp_path, text, {"Load.*": DAY}), options)
    trial = run_trial(plan.scenario, (1, 1), (), tmp_path / "none")
    shipped = Confirmed(plan, plan.shipped, [trial])
    space = Steering(shipped, trial, None).problem(shipped, "limits").space
    on, off = space.values(space.fit, np.random.default_rng(0).normal(size=(200, 6)))[0][:, -2:].T
    assert np.all(on - off > 900) and not np.any(on % 50) and not np.any(off % 30)


def test_old_power_factors_are_those_in_force(tuned):
    result = tuned(simple(CAPACITOR, CAP_CONTROL + " type=pf", **FINE), DAY, {"span_only": True})
    assert result.settings.old.tolist()[-2:] == [0.95, -0.95]
