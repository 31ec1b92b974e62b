"""When a stored bound is refreshed, and that it stays true meanwhile."""

import numpy as np
import pandas as pd
import pytest
from circuits import Judge, bank, feeder, line, load
from studying import in_pieces, scenario_of, study

from dss_svr_plugin.control.opf_session import OpfSession

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")

HOMES = [f"h{k}" for k in range(6)]
STREET = feeder(
    line("src", "a", 1),
    bank("ganged", "a", "r"),
    *(line(a, b, 0.5) for a, b in zip(["r", *HOMES], HOMES, strict=False)),
    *(load(name, name, 400, 2) for name in HOMES),
)
CONTROL = {"resolve": "when_needed", "gap_tolerance_pct": 0.2}


def metered(spread, steps=24):
    shapes = np.random.default_rng(1).uniform(0.7 - spread, 0.7 + spread, (len(HOMES), steps))
    return {f"Load.{name}": shape for name, shape in zip(HOMES, shapes, strict=True)}


def without_allowance(monkeypatch, *arguments):
    with monkeypatch.context() as patch:
        patch.setattr(OpfSession, "_scatter_pct", lambda *_: 0.0)
        return study(*arguments, control=CONTROL).steps


def test_scattering_loads_cost_fewer_solves_and_at_most_one_more_tolerance(tmp_path, monkeypatch):
    profiles = metered(0.2)
    steps = study(tmp_path, STREET, profiles, control=CONTROL).steps
    assert (
        steps.sdp_solved.sum() < without_allowance(monkeypatch, tmp_path, STREET, profiles).sdp_solved.sum()
    )
    assert steps.gap_pct.max() <= steps.gap_pct[steps.sdp_solved].max() + 2 * CONTROL["gap_tolerance_pct"]

    judge, nodes = Judge(STREET), [f"{bus}.1" for bus in ("r", *HOMES)]
    for step, bound_kw in steps.bound_kw.items():
        for name, shape in profiles.items():
            judge.dss(f"Edit {name} kw={400 * shape[step]} kvar={160 * shape[step]}")
        assert bound_kw <= min(kw for _, kw, excess in judge.search(nodes) if excess <= 0)


def test_loads_of_one_shape_get_no_allowance(tmp_path, monkeypatch):
    profiles = {"Load.*": np.linspace(1, 0.3, 12)}
    solved = study(tmp_path, STREET, profiles, control=CONTROL).steps.sdp_solved
    assert 1 < solved.sum() < len(solved)
    assert solved.equals(without_allowance(monkeypatch, tmp_path, STREET, profiles).sdp_solved)


def test_a_resumed_run_solves_at_the_same_steps(tmp_path):
    profiles, columns = metered(0.2, steps=10), ["sdp_solved", "bound_kw"]
    whole = study(tmp_path, STREET, profiles, control=CONTROL).steps
    scenario = scenario_of(tmp_path, STREET, profiles, control=CONTROL)
    pieces = in_pieces(scenario, tmp_path / "pieces", *range(1, 10)).steps
    pd.testing.assert_frame_equal(pieces[columns], whole[columns])
