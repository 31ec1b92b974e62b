"""Small feeders for the hosting tests, and a way to search on them with no worker to start."""

from unittest.mock import patch

import pandas as pd

from dss_svr_plugin import Scenario, hosting_capacity
from dss_svr_plugin.studies.hosting import capacity as module
from dss_svr_plugin.studies.pool import Outcome, Pool

FEEDER = """
New Circuit.small bus1=head basekv=12.47 pu=1.02 mvasc3=2000 mvasc1=2000
New Line.main bus1=head bus2=mid r1=2 x1=2 r0=4 x0=6 c1=0 c0=0 length=1 normamps=60
New Line.two bus1=mid.1.3 bus2=pair.1.3 phases=2 r1=2 x1=1 r0=2 x0=1 c1=0 c0=0 length=1
New Line.one bus1=mid.2 bus2="a/b c.2" phases=1 r1=3 x1=1 r0=3 x0=1 c1=0 c0=0 length=1
New Line.off bus1=mid bus2=dark r1=1 x1=1 length=1
New Transformer.float buses=[mid plant] conns=[delta delta] kvs=[12.47 0.48] kvas=[500 500] xhl=3 %loadloss=3
New Transformer.pole phases=1 windings=3 buses=[mid.1 house.1.0 house.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[25 25 25] xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2]
New Load.town bus1=mid kv=12.47 kw=600 kvar=100 vmaxpu=1.5
Set VoltageBases=[12.47 0.48 0.208]
CalcVoltageBases
Open Line.off 1
"""
REGULATED = """
New Circuit.regulated bus1=head basekv=12.47 pu=1.0 mvasc3=2000 mvasc1=2000
New Line.main bus1=head bus2=mid r1=1.5 x1=3 r0=3 x0=6 c1=0 c0=0 length=1
New Transformer.reg buses=[mid out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01 %loadloss=0.001
New RegControl.reg transformer=reg winding=2 vreg=121 band=2 ptratio=60 ctprim=300 r=3 x=2
New Line.far bus1=out bus2=end r1=2 x1=3 r0=4 x0=6 c1=0 c0=0 length=1
New Load.town bus1=mid kv=12.47 kw=1500 kvar=300 vminpu=0.7 vmaxpu=1.5
New Load.farm bus1=end kv=12.47 kw=900 kvar=200 vminpu=0.7 vmaxpu=1.5
Set VoltageBases=[12.47]
CalcVoltageBases
"""
# The sunniest hour is not the critical one, as its load is high.
LOAD, SUN = [0.5, 0.2, 1.0, 0.9], [0.0, 0.9, 1.0, 0.3]
SCENARIO = """
[feeder]
master = "small.dss"
[[profiles]]
file = "day.csv"
column = "load"
applies_to = "Load.*"
[[profiles]]
file = "day.csv"
column = "sun"
applies_to = "PVSystem.*"
[[dg]]
elements = "PVSystem.*"
min_power_factor = 1.0
[control]
method = "fixed"
"""
# What an engineer would write for each bus.
PLANTS = {
    "mid": "bus1=mid kv=12.47",
    "mid.1": "bus1=mid.1 phases=1 kv=7.2",
    "pair": "bus1=pair.1.3 phases=2 kv=12.47",
    "a/b c": 'bus1="a/b c.2" phases=1 kv=7.2',
    "plant": "bus1=plant kv=0.48 conn=delta",
    "plant.2.3": "bus1=plant.2.3 phases=1 kv=0.48 conn=delta",
    "house": "bus1=house.1.2 phases=1 kv=0.24",
}


class _InThisProcess(Pool):
    def run(self, function, jobs, *, shared, on_done):
        for name, arguments in jobs.items():
            on_done(name, Outcome(function(shared, *arguments)))
        return {}


def write_study(folder, feeder=FEEDER, load=LOAD, sun=SUN):
    (folder / "small.dss").write_text(feeder)
    times = pd.date_range("2025-06-18 10:00", periods=len(load), freq="h")
    pd.DataFrame({"time": times, "load": load, "sun": sun}).to_csv(folder / "day.csv", index=False)
    (folder / "small.toml").write_text(SCENARIO)
    return folder / "small.toml"


def in_this_process():
    """A worker takes a second or two to start, which is far more than these searches do."""
    return patch.object(module, "Pool", _InThisProcess)


def capacity(path, buses, overrides=(), out="out", **options):
    with in_this_process():
        return hosting_capacity(
            Scenario.load(path, overrides), buses, path.parent / out, workers=1, **options
        )
