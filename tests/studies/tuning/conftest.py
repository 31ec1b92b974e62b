import pytest
from studying import scenario_of
from tuning_feeders import DAYS, InProcess

from dss_svr_plugin import tune
from dss_svr_plugin.studies.tuning import search, tuning


@pytest.fixture
def tuned(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "Pool", lambda *_: InProcess())
    monkeypatch.setattr(search, "_GENERATIONS", (15, 0, 15))  # plenty for four settings

    def tuned(text, loads=DAYS, options=None, **sections):
        profiles = loads if isinstance(loads, dict) else {"Load.*": loads}
        scenario = scenario_of(tmp_path, text, profiles, "6h", **sections)
        return tune(scenario, scenario.feeder.master.parent / "tuned", **options or {})

    return tuned
