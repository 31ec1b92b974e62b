"""On feeders drawn at random, `regcontrol` is a plain OpenDSS loop, and a schedule's log replays in one.

`DSS_SVR_DRAWS=2000 pytest tests/opendss/test_untidy_feeders.py` tries that many, and schedules a tenth.
"""

import os

import pytest
from drawn_feeders import span
from studying import scenario_of
from untidy_feeders import STEPS, draw, magnitude_pu, plain_loop

from dss_svr_plugin.studies.study import open_study

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")
DRAWS = int(os.environ.get("DSS_SVR_DRAWS", "80"))


def assert_as_plain_loop(folder, seed, method):
    """Return how many steps were compared: those before the first that plain OpenDSS fails at."""
    drawn = draw(seed)
    control = {"method": method} | ({"resolve": "when_needed"} if method == "mbopf" else {})
    scenario = scenario_of(folder, drawn.text, time=span(drawn.seconds, STEPS), control=control)
    with open_study(scenario) as study:
        records = [study.step(k) for k in range(STEPS)]
    taps = [dict(zip(each.names.regulators, each.tap.tolist(), strict=True)) for each in records]
    flows = [flow for flow in plain_loop(drawn, taps if method == "mbopf" else None) if flow.sound]
    for k, (flow, record) in enumerate(zip(flows, records, strict=False)):
        assert record.status not in ("not_converged", "power_mismatch"), f"step {k}"
        assert taps[k] == flow.taps, f"step {k}"
        assert record.import_kw == pytest.approx(flow.import_kw, abs=0.1), f"step {k}"
        expected_pu = [magnitude_pu(flow, node) for node in record.names.nodes]
        assert record.v_pu == pytest.approx(expected_pu, abs=5e-5), f"step {k}"
    return len(flows)


@pytest.mark.parametrize("seed", range(DRAWS))
def test_regcontrol_is_a_plain_loop(tmp_path, seed):
    if not assert_as_plain_loop(tmp_path, seed, "regcontrol"):
        pytest.skip("plain OpenDSS does not solve this feeder")


@pytest.mark.parametrize("seed", range(DRAWS // 10))
def test_a_schedule_replays_in_a_plain_loop(tmp_path, seed):
    if not assert_as_plain_loop(tmp_path, seed, "mbopf"):
        pytest.skip("plain OpenDSS does not solve this feeder")
