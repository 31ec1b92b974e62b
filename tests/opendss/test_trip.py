"""The voltage that a RegControl senses, against where OpenDSS's own control comes to rest."""

import pytest

from dss_svr_plugin.grid.topology import analyse
from dss_svr_plugin.opendss.compiling.loading import open_feeder
from dss_svr_plugin.opendss.extract.feeder import read_feeder
from dss_svr_plugin.opendss.measure.trip import Trip

FEEDER = """New Circuit.trip bus1=src basekv={kv} mvasc3=500 mvasc1=500
New Line.up bus1=src bus2=mid r1=0.5 x1=1 r0=1 x0=3 length=1
New {unit} kvs=[{kv} 12.47] kvas=[9000 9000] buses=[mid out] wdg=2 numtaps=400
New RegControl.u transformer=u winding=2 ptratio=60 ctprim=300 vreg=121 band=0.2 {settings}
New Line.far bus1=out bus2=end r1=1 x1=2 r0=2 x0=4 length=1
New Load.farm bus1=end kv=12.47 kw=900 kvar=200 vminpu=0.7 vmaxpu=1.5
New PVSystem.plant bus1=end kv=12.47 pmpp=3000 kva=3300 vmaxpu=1.5
Set VoltageBases=[{kv} 12.47]
CalcVoltageBases
Set MaxControlIter=200
Solve"""
TRANSFORMER = {"unit": "Transformer.u xhl=0.01 %loadloss=0.001", "kv": 12.47}
AUTO = {"unit": "AutoTrans.u windings=2 conns=[s w] xhx=2", "kv": 22}
REVERSE = "revvreg=123 revband=0.3 revr=5 revx=1"


def flows(folder, unit, settings):
    (folder / "feeder.dss").write_text(FEEDER.format(**unit, settings=settings))
    with open_feeder(folder / "feeder.dss") as loaded:
        trip = Trip(loaded.dss, analyse(read_feeder(loaded.dss)), "pvsystem.plant")
        trip.follow_flow()
        return trip.before_and_after()


@pytest.mark.parametrize(
    ("unit", "settings", "held_v", "band_v"),
    [
        (TRANSFORMER, f"r=3 x=2 {REVERSE}", 121, 0.2),
        (AUTO, "r=3 x=2", 121, 0.2),
        (AUTO, "bus=end", 121, 0.2),
        (TRANSFORMER, f"r=3 x=2 cogen=yes {REVERSE}", 123, 0.3),
        (TRANSFORMER, f"cogen=yes {REVERSE}", 123, 0.3),  # with no forward compensation there is none
        (TRANSFORMER, f"ldc_z=-3 cogen=yes {REVERSE} rev_z=2", 123, 0.3),
        (TRANSFORMER, f"ldc_z=3 cogen=yes {REVERSE} rev_z=2", 123, 0.3),
        (TRANSFORMER, f"r=3 x=2 cogen=yes revthreshold=5000 {REVERSE}", 121, 0.2),
    ],
)
def test_a_control_at_rest_senses_its_set_point(tmp_path, unit, settings, held_v, band_v):
    before, after = flows(tmp_path, unit, settings)
    assert before.sensed_bands[0] == pytest.approx(held_v / band_v, abs=0.5)
    assert abs(before.v_pu - after.v_pu).max() > 0.01


def test_in_reverse_mode_a_control_senses_its_source_side(tmp_path):
    """The source is too stiff for the taps to hold it, so they run to their end."""
    before, _ = flows(tmp_path, TRANSFORMER, "reversible=yes revvreg=110 revband=4")
    source_side_pu, load_side_pu = before.v_pu[-9], before.v_pu[-6]
    assert abs(load_side_pu - source_side_pu) > 0.05
    assert 4 * before.sensed_bands[0] == pytest.approx(120 * source_side_pu, abs=0.05)
