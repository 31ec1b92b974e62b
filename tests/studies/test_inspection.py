from dss_svr_plugin.studies.inspection import describe

FEEDER = """New Circuit.small bus1=src basekv=12.47
New Loadshape.day npts=4 minterval=30 mult=[0.4 0.8 1.0 0.6]
New Loadshape.uneven npts=3 interval=0 hour=[1 5 48] mult=[0.4 0.8 1.0]
New Line.main bus1=src bus2=end length=1
New Load.town bus1=end kv=12.47 kw=300 daily=day
New PVSystem.roof bus1=end kv=12.47 pmpp=100 kva=110
New XYCurve.vw npts=4 xarray=[0.5 1.06 1.10 1.5] yarray=[1 1 0.2 0.2]
New InvControl.vw mode=voltwatt voltwatt_curve=vw
Set VoltageBases=[12.47]
CalcVoltageBases
Set ControlMode=time"""


def test_the_control_mode_the_inverter_controls_and_the_shapes_are_shown(tmp_path):
    (tmp_path / "feeder.dss").write_text(FEEDER)
    text = describe(tmp_path / "feeder.dss", ["control.method=regcontrol"])
    assert "control mode time" in text
    assert "invcontrol.vw: voltwatt, on pvsystem.roof" in text
    assert (
        "4 points of 30min, 2 hours in all: day\n  3 points at given hours, 48 hours in all: uneven" in text
    )
    assert "control mode static" in describe(tmp_path / "feeder.dss", ["feeder.control_mode=static"])


def test_batteries_and_the_tariff_are_shown(tmp_path):
    battery = "New Storage.b bus1=end kv=12.47 kwrated=50 kva=60 kwhrated=200 %stored=40 dispmode=follow"
    (tmp_path / "feeder.dss").write_text(f"{FEEDER}\n{battery}")
    text = describe(
        tmp_path / "feeder.dss", ["control.method=regcontrol", "tariff.price=90", "tariff.per=mwh"]
    )
    assert "storage.b at end: 50 kW, 60 kVA, 60 kvar, 200 kWh, 40% full, 20% reserve; follows" in text
    assert "the tariff is from 0.09 to 0.09 per kWh" in text
