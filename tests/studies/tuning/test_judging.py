"""What disqualifies settings: more violations, a worse stress case, unbalance, and limits of every kind."""

from dataclasses import replace

import numpy as np
import pytest
from circuits import load, simple, users_engine
from studying import scenario_of
from tuning_feeders import CAP_CONTROL, CAPACITOR, DAY, DAYS, FINE, plain_loop

from dss_svr_plugin.report.tuning_page import TuneReport
from dss_svr_plugin.studies.tuning.judging import Confirmed
from dss_svr_plugin.studies.tuning.options import PREFERENCES, TuneOptions
from dss_svr_plugin.studies.tuning.plan import make_plan
from dss_svr_plugin.studies.tuning.trial import FIGURES, run_trial

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")


@pytest.fixture
def outcome(tmp_path):
    """Makes settings that save `kw` at each step, and leave these `nodes` outside by `excess_pu`."""
    plan = make_plan(scenario_of(tmp_path, simple(**FINE), {"Load.*": DAY}), TuneOptions.checked())
    trial = run_trial(plan.scenario, (1, 1), (), tmp_path / "none")
    columns = trial.columns(plan.controllers)

    def outcome(nodes=(0, 0, 0, 0), kw=0, excess_pu=0.01, unbalance_pct=0.0, hunting=False, **more):
        figures, readings, outside = trial.figures.copy(), trial.readings.copy(), np.array(nodes) > 0
        figures[:, FIGURES.index("violations")] = nodes
        figures[:, FIGURES.index("objective_kw")] -= kw
        readings[outside, columns.groups.start] = excess_pu
        readings[:, columns.unbalance.start] = unbalance_pct
        edited = replace(trial, figures=figures, readings=readings, held=1 * ~(outside | hunting))
        return Confirmed(plan, plan.shipped, [edited], **more)

    return outcome


@pytest.mark.parametrize("prefer", PREFERENCES)
def test_no_saving_excuses_being_worse_than_as_shipped(outcome, prefer):
    def beats(shipped, **found):
        return outcome(kw=100, **found).beats(shipped, shipped, prefer)

    shipped = outcome((1, 1, 0, 0))
    assert beats(shipped, nodes=(2, 0, 0, 0))
    assert not beats(shipped, nodes=(3, 0, 0, 0))  # fewer steps, but more nodes
    assert not beats(outcome((9, 0, 0, 0)), nodes=(1, 1, 0, 0))
    assert not beats(outcome(hunting=True), nodes=(1, 0, 0, 0))

    assert beats(outcome(unbalance_pct=1), unbalance_pct=1.9)
    assert beats(outcome(unbalance_pct=3), unbalance_pct=2.9)
    assert not beats(outcome(unbalance_pct=1), unbalance_pct=2.1)

    stressed = outcome(stress=shipped)
    assert beats(stressed, stress=outcome((1, 0, 0, 0)))
    assert not beats(stressed, stress=outcome((0, 0, 1, 0)))  # fewer cases, but another
    assert not beats(stressed, stress=outcome((1, 0, 0, 0), excess_pu=0.012))
    assert not beats(stressed, stress=outcome(hunting=True))
    assert not beats(outcome(stress=outcome(unbalance_pct=[1, 1, 1, 4])), stress=outcome(unbalance_pct=3))
    assert not beats(outcome(also=(outcome(),)), also=(shipped,))


def test_a_step_fails_if_it_does_in_any_corner_of_the_margin(outcome):
    corners = [outcome(nodes).trials[0] for nodes in ((1, 0, 0, 0), (0, 0, 2, 0))]
    assert replace(outcome(), trials=corners).violations[:2] == (2, 3)


def test_a_capacitors_operations_are_paid_for(tmp_path):
    text = simple(CAPACITOR, CAP_CONTROL + " type=kvar on=500 off=-600", **FINE)
    plan = make_plan(scenario_of(tmp_path, text, {"Load.*": DAYS}, "6h"), TuneOptions.checked())
    trial = run_trial(plan.scenario, (1, 1), (), tmp_path / "none")
    assert np.ptp(trial.steps_closed) == 1
    assert Confirmed(plan, plan.shipped, [trial]).cost_kwh == pytest.approx(plain_loop(text, "")[1], abs=1)


def plain_flows(text, settings):
    """By step: the worst unbalance in percent, and the import in kW."""
    dss, found = users_engine(f"{text}\n{settings}\nSet Tolerance=1e-7 MaxControlIter=200"), []
    for level in DAY:
        dss(f"Set LoadMult={level}\nSolve")
        buses = (dss.Bus for name in dss.Circuit.AllBusNames() if dss.Circuit.SetActiveBus(name) >= 0)
        sequences = np.array([bus.SeqVoltages() for bus in buses if bus.NumNodes() == 3])
        found.append((100 * (sequences[:, 2] / sequences[:, 1]).max(), -dss.Circuit.TotalPower()[0]))
    return np.array(found).T


# Each phase would go as low as its own zone lets it, and so part from the others.
PARTING = simple(
    load("one", "end.1", 20, 2), "New Line.b bus1=end.2 bus2=b.2 linecode=one length=0.1", kind="wye", **FINE
)
PARTED = {"v_min": 0.9, "zones": [{"buses": "b", "v_min": 0.99}]}


@pytest.mark.parametrize(("limit_pct", "most_pct"), [(None, 2), (1, 1)])
def test_the_phases_are_parted_no_further_than_allowed(tuned, limit_pct, most_pct):
    options = {"span_only": True, "ranges": {"r": (0, 0), "x": (0, 0), "band": (1, 1)}}
    result = tuned(PARTING, DAY, options, limits=PARTED | {"max_unbalance_pct": limit_pct})
    unbalance_pct = plain_flows(PARTING, result.script.read_text())[0].max()
    assert 0.5 * most_pct < unbalance_pct <= most_pct + 0.01
    assert result.comparison.max_unbalance_pct["tuned"] == pytest.approx(unbalance_pct, abs=1e-3)


def test_a_limit_at_the_head_holds_against_the_objective_or_comes_close(tuned):
    """With constant power the least losses lie at a high voltage, at which the impedances draw too much."""
    text, control = (
        simple(load("z", "r", 3000, 2), model=1, limits="vminpu=0.8", **FINE),
        {"objective": "losses"},
    )
    free, held, beyond_reach = (
        tuned(text, DAY, {"span_only": True}, control=control, limits={"max_import_kw": kw})
        for kw in (None, 6100, 1000)
    )
    peaks_kw = [plain_flows(text, each.script.read_text())[1].max() for each in (free, held, beyond_reach)]
    assert peaks_kw[0] > 6101 > peaks_kw[1] >= peaks_kw[2]
    assert beyond_reach.comparison.violating_steps["tuned"] == 0
    assert "cannot hold the limits either" in " ".join(TuneReport(beyond_reach.script.parent).cautions())
