"""Solver choice, failed solves, and bounds from earlier dual solutions."""

import signal
from dataclasses import replace

import numpy as np
import pytest
from circuits import KV, load, simple
from studying import scenario_of, study, warned

from dss_svr_plugin import activity, diagnose
from dss_svr_plugin.control.opf_session import OpfSession
from dss_svr_plugin.errors import InputError
from dss_svr_plugin.grid.reduced.reduction import build_network
from dss_svr_plugin.opf.conic import solvers
from dss_svr_plugin.studies.study import open_study

PV = f"New PVSystem.pv bus1=end kv={KV} pmpp=2500 kva=2750 %cutin=0 %cutout=0"


def test_scs_agrees_with_clarabel(tmp_path):
    clarabel, scs = (
        study(tmp_path, simple(), control={"solver": name}).steps for name in ("clarabel", "scs")
    )
    # SCS ends at its limit of iterations, so how near it gets depends on the processor.
    assert scs.bound_kw[0] == pytest.approx(clarabel.bound_kw[0], rel=5e-3)
    assert scs.bound_kw[0] <= scs.import_kw[0]


def test_a_failed_solve_is_retried(tmp_path, monkeypatch):
    monkeypatch.setitem(solvers.ATTEMPTS, "CLARABEL", ({"max_iter": 2}, *solvers.ATTEMPTS["CLARABEL"]))
    results = study(tmp_path, simple(), control={"solver": "clarabel"})
    assert results.steps.status[0] == "ok"
    assert results.steps.bound_kw.notna().all()


@pytest.mark.parametrize("repair", [True, False])
def test_a_solve_that_keeps_failing_gives_no_taps_and_no_bound(tmp_path, monkeypatch, repair):
    monkeypatch.setitem(solvers.ATTEMPTS, "CLARABEL", ({"max_iter": 2}, {"max_iter": 3}))
    results = study(
        tmp_path, simple(), {"Load.*": [0.5, 0.6]}, control={"solver": "clarabel", "repair": repair}
    )
    assert list(results.steps.status) == ["solver_failed"] * 2
    assert results.steps.bound_kw.isna().all()
    assert "CLARABEL stopped short of its tolerances (MaxIterations)" in warned(results)
    assert results.taps[["ratio", "proposed_tap"]].isna().all(axis=None)
    assert (results.taps.tap != 0).all() == repair


def test_an_infeasible_problem_is_recognised_in_one_short_attempt(tmp_path):
    heard = []
    with activity.listening(heard.append), pytest.raises(InputError, match="no solution"):
        diagnose(scenario_of(tmp_path, simple(), limits={"v_min": 1.04, "v_max": 1.05}))
    assert heard.count("solving the SDP") == 1
    assert "solving the SDP, iteration 2" in heard
    assert "solving the SDP, iteration 20" not in heard


def test_ctrl_c_stops_a_solve_at_once(tmp_path):
    heard = []

    def interrupt(doing):
        heard.append(doing)
        if doing.endswith("iteration 3"):
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with activity.listening(interrupt), pytest.raises(KeyboardInterrupt):
            diagnose(scenario_of(tmp_path, simple()))
    finally:
        signal.signal(signal.SIGINT, before)
    assert heard[-1] == "solving the SDP, iteration 3"


@pytest.fixture
def light_and_heavy(tmp_path):
    """What makes a session, and two steps' flows."""
    scenario = scenario_of(
        tmp_path, simple(kind="wye"), {"Load.*": [0.4, 0.6]}, control={"resolve": "when_needed"}
    )
    with open_study(scenario, with_opf=False) as opened:
        points = []
        for step in range(2):
            opened.step(step)
            points.append(opened.controller.circuit.latest)
        network = build_network(opened.controller.circuit.scope)
    return lambda warn=pytest.fail: OpfSession(network, scenario.control, warn), *points


def test_a_solve_does_not_depend_on_the_one_before(light_and_heavy):
    """Or a resumed run would differ, as Clarabel's workspace is kept between solves."""
    new_session, light, heavy = light_and_heavy
    used, fresh = new_session(), new_session()
    used.solve(light)
    fresh.restore(used.checkpoint())
    assert np.array_equal(used.solve(heavy).ratio, fresh.solve(heavy).ratio)
    assert used.bound_kw(heavy) == fresh.bound_kw(heavy)


def test_a_flow_that_breaks_an_assumption_has_no_bound_until_the_model_is_widened(light_and_heavy):
    new_session, light, _ = light_and_heavy
    session = new_session()
    session.solve(light)
    on_first_phase = np.abs(np.angle(light.volts)) < 0.5
    skewed = replace(light, volts=light.volts * np.exp(1j * np.radians(8) * on_first_phase))
    assert np.isfinite(session.bound_kw(light))
    assert np.isnan(session.bound_kw(skewed))
    assert not session.covers(skewed)
    session.solve(skewed)
    (fresh := new_session()).solve(skewed)
    assert session.bound_kw(skewed) == fresh.bound_kw(skewed)  # what the narrower model proved is dropped


def test_a_bound_that_a_flow_within_the_limits_beats_is_dropped(light_and_heavy):
    new_session, light, _ = light_and_heavy
    session = new_session(warn=(warnings := []).append)
    session.solve(light)
    assert np.isnan(session.bound_kw(replace(light, import_kw=session.bound_kw(light) - 5)))
    assert "beat the OPF's bound" in warnings[0]


@pytest.mark.parametrize("program", [None, 1])
def test_stored_certificates_of_another_program_are_dropped(light_and_heavy, program):
    """The first release named no program."""
    new_session, light, _ = light_and_heavy
    first, same, other = new_session(), new_session(), new_session()
    first.solve(light)
    same.restore(saved := first.checkpoint())
    assert same.bound_kw(light) == first.bound_kw(light)
    del saved["program"]
    other.restore(saved | ({"program": np.array(program)} if program else {}))
    assert other.stale(light)
    assert np.isnan(other.bound_kw(light))


@pytest.mark.parametrize("kind", ["wye", "open delta"])
def test_a_reused_bound_never_exceeds_a_fresh_one(tmp_path, kind):
    """The stated tolerance is 0.02% of the power base: the solver's own gap in the fresh bound."""
    rng = np.random.default_rng(7)
    models = [load("i", "mid.1.2", 500, 5), load("zip", "end.3", 300, 8), load("cvr", "mid", 600, 4)]
    text = simple(PV, *models, kw=2000, kind=kind, positions=16, step=0.00625)
    profiles = {glob: rng.uniform(0.4, 1, 24) for glob in ("Load.*", "Load.zip")}
    profiles |= {
        "PVSystem.*": np.maximum(rng.uniform(-0.3, 1, 24), 0),
        "Vsource.*": rng.uniform(0.99, 1.01, 24),
    }
    fresh, reused = (
        study(tmp_path, text, profiles, dg=[{"elements": "*"}], control={"resolve": resolve}).steps
        for resolve in ("always", "when_needed")
    )
    assert fresh.sdp_solved.all()
    assert reused.sdp_solved.sum() < 15
    assert (reused.bound_kw <= fresh.bound_kw + 2e-4 * 3400).all()
    assert (reused.gap_pct - fresh.gap_pct).median() < 0.5
    assert reused.import_kw.sum() == pytest.approx(fresh.import_kw.sum(), rel=1e-3)
