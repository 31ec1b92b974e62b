"""Selecting a series, converting its unit, filling its gaps and resampling it."""

import numpy as np
import pandas as pd
import pytest
from profile_samples import SUN, ZURICH, driven, first, hours, load, quarters, read, rows

from dss_svr_plugin.errors import InputError, StudyWarning
from dss_svr_plugin.profiles import ALL_STEPS

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("keys", "step", "expected"),
    [
        ({}, "30min", [3, 9]),
        ({}, "20min", [1.5, 6, 10.5]),
        ({"resample": "sample"}, "30min", [0, 6]),
        ({}, "450s", [0, 0, 6, 6, 6, 6, 12, 12]),
        ({"resample": "interpolate"}, "450s", [0, 3, 6, 6, 6, 9, 12, 12]),
        ({"normalize": True, "scale": 2}, "30min", [0.5, 1.5]),
    ],
)
def test_resampling(keys, step, expected):
    assert first(load(rows([0, 6, 6, 12]), keys, step=step)) == expected


def test_uneven_rows_are_weighted_by_their_length():
    frame = rows([4, 8, 2, 6]).assign(
        time=pd.Timestamp("2019-06-12") + pd.to_timedelta([0, 15, 60, 90], "min")
    )
    assert first(load(frame, step="1h", end="2019-06-12T02:00")) == [7, 4]
    assert first(load(frame, {"label": "end"}, step="90min", start="2019-06-12")) == [(8 + 2 * 3 + 6 * 2) / 6]


def test_a_study_beyond_the_rows_is_refused():
    with pytest.raises(InputError, match="rows cover 2019-06-12 00:00 to 2019-06-12 00:30"):
        load(rows([1, 2]), end="2019-06-12T01:00")
    with pytest.raises(InputError, match='label = "end"'):
        load(rows([1, 2]), start="2019-06-11T23:45")
    assert first(load(rows([1, 2]), {"label": "end"}, start="2019-06-11T23:45")) == [1, 2]


@pytest.mark.parametrize("hole", ["", "NaN", "#N/A", "Bad Input", "inf", "-9999", None])
def test_a_short_gap_is_filled_and_reported(hole):
    frame = rows([1, 2, hole, hole, 8, 9, 9])
    with pytest.warns(StudyWarning, match="1 gap.*straight line.*30min from 2019-06-12 00:30"):
        assert first(load(frame.dropna())) == [1, 2, 4, 6, 8, 9, 9]


def test_a_long_gap_matters_only_inside_the_study():
    frame = rows([0, *[np.nan] * 5, 6, 7])
    with pytest.raises(InputError, match=r"75min from 2019-06-12 00:15 at line 3.*max_gap"):
        load(frame)
    assert first(load(frame, start="2019-06-12T01:30")) == [6, 7]
    with pytest.warns(StudyWarning, match="gap"):
        assert first(load(frame, {"max_gap": "2h"}, start="2019-06-12T00:45")) == [3, 4, 5, 6, 7]


def test_duplicates():
    frame = rows([1, 2, 3, 4])
    with pytest.warns(StudyWarning, match="4 duplicate.*agree"):
        assert first(load(pd.concat([frame, frame]))) == [1, 2, 3, 4]
    with pytest.warns(StudyWarning, match="1 duplicate.*line 3.*line 6.*last"):
        assert first(load(pd.concat([frame, frame[1:2].assign(x=9)]))) == [1, 9, 3, 4]
    with pytest.raises(InputError, match="repeat with different values"):
        load(pd.concat([frame, frame.assign(x=9)]))


@pytest.mark.parametrize(
    ("text", "kw", "kvar"),
    [
        ("time,671_kW,671_kvar,Load.634A (kW),Load.634A (kvar)\n{},1,2,3,4", None, None),
        ("time,671,,634a,\n,kW,kvar,kW,kvar\n{},1,2,3,4", None, None),
        ("time,671,671,634a,634a\n,kW,kvar,kW,kvar\n{},1,2,3,4", None, None),
        ("time,N.671.real,N.671.imag,N.634a.real,N.634a.imag\n{},1,2,3,4", "n.*.real", "n.*.imag"),
        ("time,meter,kW,kvar\n{0},671,1,2\n{0},634a,3,4", None, "kvar"),
    ],
)
def test_a_file_that_names_the_loads(tmp_path, text, kw, kvar):
    (tmp_path / "w.csv").write_text(text.format("2019-06-12 00:00"))
    entries = [
        {"applies_to": "Load.*", "unit": unit, "column": column}
        for unit, column in (("kw", kw), ("kvar", kvar))
    ]
    assert driven(load(tmp_path / "w.csv", *entries)) == {
        ("load.671", "kw"): [1],
        ("load.671", "kvar"): [2],
        ("load.634a", "kw"): [3],
        ("load.634a", "kvar"): [4],
    }


TAPS = {"applies_to": "RegControl.*", "unit": "tap"}


def test_taps_are_held_and_never_averaged():
    with pytest.warns(StudyWarning, match="the value before"):
        assert first(load(rows([1, 2, None, 7, 8, 9]), TAPS, step="30min")) == [1, 2, 8]
    log = pd.DataFrame(
        {"time": ["2019-06-11 17:03:09", "2019-06-12 05:40:00", "2019-06-12 06:10:30"], "x": [3, 4, -1]}
    )
    assert first(load(log, TAPS, start="2019-06-12", end="2019-06-13", step="6h")) == [3, 4, -1, -1]


@pytest.mark.parametrize("zone", [None, ZURICH])
@pytest.mark.parametrize("regulators", [["r1"], ["r1", "r2"]])
def test_a_runs_own_taps(tmp_path, zone, regulators):
    (folder := tmp_path / "taps.parquet").mkdir()
    times = pd.date_range("2019-10-27 01:00", periods=4, freq="h", tz=zone)
    for step, time in enumerate(times):
        taps = {"regulator": pd.Categorical(regulators), "tap": [step, -step][: len(regulators)]}
        part = {"step": step, "time": time, "ratio": np.nan, "proposed_tap": 9, **taps, "winding_tap": 1.0}
        pd.DataFrame(part).to_parquet(folder / f"part-{step}.parquet")
    profiles = load(
        folder, TAPS | {"applies_to": [f"RegControl.{name}" for name in regulators]}, timezone=zone
    )
    assert list(profiles.clock.times) == list(times)
    assert list(driven(profiles).values()) == [[0, 1, 2, 3], [0, -1, -2, -3]][: len(regulators)]


STATES = {"applies_to": "Capacitor.c1", "unit": "state"}


@pytest.mark.parametrize(
    ("opened", "closed", "steps"),
    [("OPEN", "CLOSED", ALL_STEPS), ("Off", "On", ALL_STEPS), (False, True, ALL_STEPS), (0, 1, 1), (0, 3, 3)],
)
def test_states_are_held_and_never_averaged(opened, closed, steps):
    with pytest.warns(StudyWarning, match="the value before"):
        (drive,) = load(rows([opened, closed, "Bad", opened, opened, closed]), STATES, step="30min").drives
    assert (drive.quantity, list(drive.values)) == ("state", [0, steps, 0])


def test_a_log_of_switching():
    times = ["2019-06-11 17:03:09", "2019-06-11 18:00:00", "2019-06-12 05:40:00", "2019-06-12 13:10:30"]
    log = pd.DataFrame(
        {"time": times, "device": ["C1", "C2", "C1", "C1"], "event": ["OPEN", "CLOSE", "CLOSE", "TRIP"]}
    )
    profiles = load(
        log, STATES | {"applies_to": "Capacitor.*"}, start="2019-06-12", end="2019-06-13", step="6h"
    )
    assert list(driven(profiles).values()) == [[0, ALL_STEPS, ALL_STEPS, 0], [ALL_STEPS] * 4]
    with pytest.raises(InputError, match=r"0\.5 at .* is no state"):
        load(rows([0, 0.5]), STATES)


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        ("Usage (kWh)", 4),
        ("kWh delivered", 4),
        ("KWH_DEL", 4),
        ("Wh", 0.004),
        ("Power [W]", 0.001),
        ("MWh", 4000),
        ("Real energy in kilowatt-hours", 4),
    ],
)
def test_a_stated_unit_is_converted_once(heading, factor):
    text, expected = quarters(heading, [3, 1]), pytest.approx([3 * factor, factor])
    with pytest.warns(StudyWarning, match=f"converted.*scale = {factor:g};"):
        assert read(text)[1] == expected
    assert read(text, scale=factor)[1] == expected
    assert read(text, file_unit="kW")[1] == [3, 1]
    with pytest.warns(StudyWarning, match="was read as kw.*file_unit"):
        assert read(text, scale=7)[1] == [21, 7]


def test_other_statements_of_a_unit():
    with pytest.warns(StudyWarning, match="converted"):
        assert read(["Units:,kWh", *quarters("Value", [3, 1])])[1] == [12, 4]
    with pytest.warns(StudyWarning, match="converted"):
        assert read(quarters("GHI (Wh/m²)", [200, 100]), **SUN)[1] == [800, 400]
    for heading in ("Energy", "Feeder W"):
        with pytest.warns(StudyWarning, match="read as kw"):
            assert read(quarters(heading, [3, 1]))[1] == [3, 1]
    assert read(quarters("x", [3, 1]), file_unit="kwh", scale=10)[1] == [120, 40]


@pytest.mark.parametrize("label", ["start", "end"])
def test_registers(label):
    text = quarters("Register (kWh)", [5000, 5002, 5005, 5005, 5009])
    with pytest.warns(StudyWarning, match="cumulative register"):
        assert read(text, label=label) == ("2024-06-14 00:00", [8, 12, 0, 16])
    keys = {"cumulative": True, "label": label}
    with pytest.warns(StudyWarning, match="spread evenly"):
        assert read(quarters("x", [10, 11, "", "", 20, 21]), **keys)[1] == [4, 12, 12, 12, 4]
    for values in ([997, 998, 999, 0, 1, 2], [11, 12, 0, 14, 15, 16]):
        with pytest.warns(StudyWarning, match="falls at line|1 gap"):
            assert read(quarters("x", values), **keys)[1] == [4] * 5


def test_a_register_that_does_not_say_so():
    with pytest.warns(StudyWarning, match="was read as a cumulative register"):
        assert read(quarters("Meter reading (kWh)", [5000, 5002, 5005]))[1] == [8, 12]
    with pytest.warns(StudyWarning, match="cumulative = true"):
        read(quarters("kWh", [5000, 5002, 5005]), scale=4)
    rising = quarters("kWh", np.cumsum(np.arange(300) % 5))
    with pytest.raises(InputError, match="cumulative = true"):
        read(rising)
    assert read(rising, cumulative=False, scale=4)[1][:3] == [0, 4, 12]


def test_a_code_that_equals_an_elements_name_selects_no_rows():
    assert read(quarters("GHI,GHI source", ["1,A", "2,B", "3,A"]), column="GHI", **SUN)[1] == [1, 2, 3]


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        ("inv1_ac_power_w__101", 0.001),
        ("inv1_w__101", 0.001),
        ("Active Power W avg", 0.001),
        ("ac_power_w", 0.001),
        ("Pac_W_2", 0.001),
        ("meter_kWhr_3", 4),
    ],
)
def test_a_unit_within_a_heading(heading, factor):
    with pytest.warns(StudyWarning, match="converted"):
        assert read(quarters(heading, [3000, 1000]))[1] == [3000 * factor, 1000 * factor]
    assert read(quarters("Main St W 12", [3, 1]))[1] == [3, 1]


INVERTER = {"applies_to": "PVSystem.a", "unit": "kw"}


def inverter(ahead_h=0, blank=lambda time: False):
    """Three days, blank at night and where `blank` says; and the true output."""
    times = pd.date_range("2024-06-14", periods=144, freq="30min")
    output = np.maximum(100 * np.sin((times.hour + times.minute / 60 - ahead_h - 6) * np.pi / 12), 0).round()
    rows = (f"{time},{'' if not kw or blank(time) else kw}" for time, kw in zip(times, output, strict=True))
    return ["time,kW", *rows], list(output)


@pytest.mark.parametrize("ahead_h", [0, 10])
@pytest.mark.parametrize("rows_absent", [False, True])
def test_an_inverter_is_blank_at_night(ahead_h, rows_absent):
    text, output = inverter(ahead_h)
    text = [row for row in text if not (rows_absent and row.endswith(","))]
    assert read(text, hours("2024-06-14", 72), **INVERTER)[1] == output
    with pytest.raises(InputError, match=r"max_gap|the rows cover"):  # a load does not sleep
        read(text, hours("2024-06-14", 72))


def test_an_inverter_sleeps_sooner_on_a_dull_day():
    times = pd.date_range("2024-01-10", periods=96, freq="30min")
    bright, dull = [2, *[90] * 14, 2], [2, *[20] * 10, 2]
    output = [0] * 16 + bright + [0] * 32 + dull + [0] * 20
    text = ["time,kW", *(f"{time},{kw or ''}" for time, kw in zip(times, output, strict=True))]
    assert read(text, **INVERTER)[1] == output


def test_an_inverters_outage_by_day_is_a_gap():
    with pytest.raises(InputError, match=r"no values for 4h from 2024-06-15 14:00"):
        read(inverter(blank=lambda time: time.day == 15 and time.hour >= 14)[0], **INVERTER)
    with pytest.warns(StudyWarning, match="taken as night.*14:00 is high"):  # no day shows that the sun is up
        read(inverter(blank=lambda time: time.hour >= 14)[0], **INVERTER)
