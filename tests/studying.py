"""Run the product on a feeder given as text."""

import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import pytest
from circuits import Judge

from dss_svr_plugin import Scenario, StudyWarning, run


def scenario_of(folder, text, profiles=None, step="1h", **sections):
    """`profiles` maps an element glob to its values, or to (values, further keys)."""
    folder = Path(tempfile.mkdtemp(dir=folder))
    (folder / "feeder.dss").write_text(text)
    entries = []
    for k, (glob, values) in enumerate((profiles or {}).items()):
        values, keys = values if isinstance(values, tuple) else (values, {})
        columns = values if isinstance(values, dict) else {"value": values}
        times = pd.date_range("2025-01-01", periods=len(columns["value"]), freq=step, name="time")
        pd.DataFrame(columns, index=times).to_csv(folder / f"{k}.csv")
        entries.append({"file": folder / f"{k}.csv", "column": "value", "applies_to": glob} | keys)
    described = {"master": folder / "feeder.dss"} | sections.pop("feeder", {})
    return Scenario.model_validate({"feeder": described, "profiles": entries} | sections)


def study(folder, text, profiles=None, **sections):
    """The results; the study's warnings are in their metadata."""
    scenario = scenario_of(folder, text, profiles, **sections)
    with warnings.catch_warnings():
        warnings.simplefilter("always", StudyWarning)
        warnings.showwarning = lambda *_: None
        return run(scenario, scenario.feeder.master.parent / "run")


def run_until(scenario, out, stop, resume=False):
    """Press Ctrl-C once `stop` steps are done."""

    def interrupt(done, _):
        if done == stop:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(scenario, out, resume=resume, progress=interrupt)


def in_pieces(scenario, out, *stops):
    for stop in stops:
        run_until(scenario, out, stop, resume=True)
    return run(scenario, out, resume=True)


def warned(results):
    return " ".join(results.metadata["warnings"])


def taps_of(results):
    return results.taps.pivot(index="step", columns="regulator", values="tap")


def operations(results):
    return taps_of(results).diff().abs().fillna(0).astype(int)


def steps_closed_of(results):
    return results.capacitors.pivot(index="step", columns="capacitor", values="steps_closed")


def assert_optimal(results, text, v_min=0.95, v_max=1.05, names=None, bound=True, capacitors=None):
    """One snapshot against exhaustive search: true voltages, the limits, the import and the bound."""
    step, judge, nodes = results.steps.iloc[0], Judge(text), list(results.voltages.node)
    closed = steps_closed_of(results).iloc[0].to_dict() if capacitors else None
    import_kw = judge.solve(taps_of(results).iloc[0].to_dict(), closed)
    assert step.import_kw == pytest.approx(import_kw, rel=1e-5)
    assert results.voltages.v_pu.to_numpy() == pytest.approx(judge.v_pu(nodes), abs=1e-5)
    flows = [(kw, (v_pu > v_max) | (v_pu < v_min)) for _, kw, v_pu in judge.flows(nodes, names, capacitors)]
    feasible_kw = [kw for kw, outside in flows if not outside.any()]
    if not feasible_kw:
        assert step.violations <= min(outside.sum() for _, outside in flows) + 1
        return False
    assert step.violations == 0
    assert step.import_kw <= min(feasible_kw) + 5e-4 * abs(min(feasible_kw))
    if bound:
        assert step.status == "ok"
        assert step.bound_kw <= min(feasible_kw)
    return True


def audit(scenario_file, folder):
    command = [
        sys.executable,
        Path(__file__).resolve().parents[1] / "benchmarks/tools/audit.py",
        scenario_file,
        folder,
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.stdout, done.stderr
    return json.loads(done.stdout)
