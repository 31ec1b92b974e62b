"""Settings outside their span: the stress cases and the user's other scenarios, judged by plain OpenDSS."""

import numpy as np
import pytest
from circuits import simple
from studying import scenario_of
from tuning_feeders import FINE, PV, plain_loop

from dss_svr_plugin import InputError, StudyWarning
from dss_svr_plugin.studies.tuning.options import TuneOptions
from dss_svr_plugin.studies.tuning.plan import make_plan
from dss_svr_plugin.studies.tuning.stress import stress_cases
from dss_svr_plugin.studies.tuning.trial import run_stress_trial

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")

SPRING = [0.4, 0.42, 0.45, 0.41]
YEAR = [*np.linspace(0.25, 1, 40), *np.linspace(1, 0.25, 40)]
FIRST_HOURS = {"start": "2025-01-01T00:00", "end": "2025-01-01T02:00"}


def cases_of(folder, text, profiles=None, **sections):
    plan = make_plan(scenario_of(folder, text, profiles, **sections), TuneOptions.checked())
    return plan, stress_cases(plan.scenario, plan.profiles)


def test_settings_from_a_mild_day_hold_all_year_unless_the_span_alone_is_judged(tuned):
    text, ranges = simple(kw=4000, **FINE), {"ranges": {"r": (0, 1), "x": (0, 1)}}
    with pytest.warns(StudyWarning, match="safe for this span alone"):
        risky = tuned(text, SPRING, ranges | {"span_only": True})
    safe = tuned(text, SPRING, ranges)
    shipped, at_risk, kept = (
        plain_loop(text, s, YEAR) for s in ("", *(r.script.read_text() for r in (risky, safe)))
    )
    assert shipped[0] == kept[0] == 0 < at_risk[0] and kept[1] < 0.99 * shipped[1]
    assert safe.stress.tuned_holds.all() and safe.binding_case.startswith("4,")
    cost_kwh = safe.comparison.cost_kwh["tuned"] - risky.comparison.cost_kwh["tuned"]
    assert safe.stress_cost_kwh == pytest.approx(cost_kwh, rel=0.3)


@pytest.mark.parametrize(
    ("commands", "profiles", "sections", "least_kw", "most_kw"),
    [
        ("", {"Load.*": [0.5, 0.6]}, {}, 0.2 * 3000, 1.05 * 3000),
        ("", {"Load.*": [0.5, 0.6, 1.2, 0.12]}, {"time": FIRST_HOURS}, 0.06 * 3000, 1.05 * 3600),
        ("", {"Load.*": [0.5, 0.6]}, {"control": {"load_error_pct": 10}}, 0.9 * 600, 1.1 * 3150),
        ("", {"Load.*": ([100, 200, 400, 80], {"unit": "kw"})}, {"time": FIRST_HOURS}, 120, 840),
        ("", {"Load.*": ([500, 600], {"unit": "kw"})}, {}, 0.2 * 3000, 1.05 * 3000),
        ("", {"Load.*": [0.5, 0.6, 4.9, 0.5]}, {"time": FIRST_HOURS}, 0.2 * 6000, 1.05 * 6000),
        (
            "New LoadShape.day npts=2 interval=1 mult=[1.5 0.15]\nBatchEdit Load..* daily=day",
            None,
            {"time": FIRST_HOURS | {"step": "1h"}},
            0.075 * 3000,
            1.05 * 4500,
        ),
    ],
    ids=[
        "nominal",
        "whole file",
        "margin",
        "recorded kW",
        "rated above the record",
        "wild reading",
        "LoadShape",
    ],
)
def test_the_cases_reach_past_every_known_load(tmp_path, commands, profiles, sections, least_kw, most_kw):
    text = simple(commands, model=1, limits="vminpu=0.7 vmaxpu=1.3", **FINE)
    plan, cases = cases_of(tmp_path, text, profiles, **sections)
    drawn_kw = run_stress_trial(plan.under_stress(plan.shipped), cases, ()).figure("load_kw")
    assert (drawn_kw.min(), drawn_kw.max()) == pytest.approx((least_kw, most_kw), rel=1e-3)


def test_the_cases_reach_full_sun_and_both_edges_of_a_wide_band(tmp_path):
    text = simple(PV, "Edit RegControl.r band=6", **FINE)
    plan, cases = cases_of(tmp_path, text, {"Load.*": SPRING, "PVSystem.*": [0, 0.1, 0.2, 0]})
    trial = run_stress_trial(plan.under_stress(plan.shipped), cases, ())
    given_kw = trial.figure("load_kw") + trial.figure("losses_kw") - trial.figure("import_kw")
    assert given_kw == pytest.approx(6000 * cases.sun, abs=5) and {0, 1} <= set(cases.sun)
    sensed_v = trial.readings[:, trial.columns(plan.controllers).sensed][:, 0]
    inside_v = 3 - (sensed_v - 122) * cases.edge
    assert np.all((inside_v >= 0) & (inside_v < 0.8))  # a tap is 0.75 V


def test_another_scenario_holds_the_settings_back(tuned, tmp_path):
    text, options = simple(kw=4000, **FINE), {"span_only": True, "ranges": {"r": (0, 0), "x": (0, 0)}}
    switched = "Edit Line.mid_end length=7"
    other = scenario_of(tmp_path, text, {"Load.*": [0.5, 0.8]}, feeder={"commands": [switched]})
    alone, both = (tuned(text, SPRING, options | {"also": also}) for also in ([], [other]))
    violating = [
        plain_loop(text + switched, each.script.read_text(), [0.5, 0.8])[0] for each in (alone, both)
    ]
    assert violating[0] > violating[1] == 0 and both.improved
    assert both.also.violating_steps.tolist() == [0, 0]
    stranger = scenario_of(tmp_path, text.replace("RegControl.r ", "RegControl.q "), {"Load.*": SPRING})
    with pytest.raises(InputError, match=r"its feeder has no RegControl\.r"):
        tuned(text, SPRING, {"also": stranger})
