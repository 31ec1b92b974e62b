"""On feeders drawn at random, `regcontrol` is a plain OpenDSS loop, and a schedule's log replays in one.

`DSS_SVR_DRAWS=2000 pytest tests/test_untidy_feeders.py` tries that many, and schedules a tenth of them.
"""

import os

import pytest
from drawn_feeders import span
from studying import study, taps_of
from untidy_feeders import STEPS, draw, magnitude_pu, plain_loop

DRAWS = int(os.environ.get("DSS_SVR_DRAWS", "50"))


def assert_as_plain_loop(folder, seed, method):
    """Return how many steps were compared: those before the first that plain OpenDSS fails at."""
    drawn = draw(seed)
    control = {"method": method} | ({"resolve": "when_needed"} if method == "mbopf" else {})
    results = study(folder, drawn.text, time=span(drawn.seconds, STEPS), control=control)
    steps, taps, voltages = results.steps, taps_of(results), results.voltages
    flows = [flow for flow in plain_loop(drawn, taps if method == "mbopf" else None) if flow.sound]
    for k, flow in enumerate(flows):
        assert steps.status[k] not in ("not_converged", "power_mismatch"), f"step {k}"
        assert (taps.loc[k].to_dict() if len(taps) else {}) == flow.taps, f"step {k}"
        assert steps.import_kw[k] == pytest.approx(flow.import_kw, abs=0.1), f"step {k}"
        logged = voltages[voltages.step == k]
        expected_pu = [magnitude_pu(flow, node) for node in logged.node]
        assert list(logged.v_pu) == pytest.approx(expected_pu, abs=5e-5), f"step {k}"
    return len(flows)


@pytest.mark.parametrize("seed", range(DRAWS))
def test_regcontrol_is_a_plain_loop(tmp_path, seed):
    if not assert_as_plain_loop(tmp_path, seed, "regcontrol"):
        pytest.skip("plain OpenDSS does not solve this feeder")


@pytest.mark.parametrize("seed", range(DRAWS // 10))
def test_a_schedule_replays_in_a_plain_loop(tmp_path, seed):
    if not assert_as_plain_loop(tmp_path, seed, "mbopf"):
        pytest.skip("plain OpenDSS does not solve this feeder")
