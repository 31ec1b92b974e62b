"""What a scenario's profiles drive and its measurements read, and what is said of them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from profile_samples import ELEMENTS, driven, load, load_one, quarters, rows

from dss_svr_plugin.errors import InputError, StudyWarning
from dss_svr_plugin.profiles import load_profiles
from dss_svr_plugin.scenario import Scenario

pytestmark = pytest.mark.filterwarnings("error")


def test_later_entries_override_earlier_ones():
    frame = rows([1, 2], y=[3, 4])
    everything = {"column": "x", "applies_to": "LOAD.*", "unit": "multiplier"}
    kw, kvar = {"column": "y"}, {"column": "y", "unit": "kvar"}
    assert driven(load(frame, kw, kvar, everything)).keys() == {
        ("load.671", "multiplier"),
        ("load.634a", "multiplier"),
    }
    assert driven(load(frame, everything, kvar, kw)) == {
        ("load.634a", "multiplier"): [1, 2],
        ("load.671", "kw"): [3, 4],
        ("load.671", "kvar"): [3, 4],
    }


def test_a_misspelt_load_is_reported():
    with (
        pytest.warns(StudyWarning, match="load.634a"),
        pytest.warns(StudyWarning, match='"643a" drive nothing'),
    ):
        load(rows([1, 2], y=3).set_axis(["time", "671", "643a"], axis=1), {"applies_to": "Load.*"})


def test_irradiance_and_its_forecast():
    keys = {"applies_to": "PVSystem.*", "unit": "W/m2", "column": "x", "forecast_column": "y", "scale": 0.5}
    with pytest.warns(StudyWarning, match="raised to zero"):
        (drive,) = load(rows([-2, 800], y=[100, 600]), keys).drives
    assert (drive.quantity, list(drive.values), list(drive.forecast)) == ("multiplier", [0, 0.4], [0.05, 0.3])


@pytest.mark.parametrize(
    ("values", "keys", "message"),
    [
        ([1, 1], {"applies_to": "Storage.*"}, "matches nothing; the feeder has capacitor"),
        ([1, 1], {"applies_to": "671"}, 'did you mean "load.671"'),
        ([1, 1], {"unit": "w/m2"}, "makes no sense for load.671"),
        ([1, 1], {"applies_to": "RegControl.*", "unit": "multiplier"}, 'set unit to "tap"'),
        ([1, 1.0125], {"applies_to": "RegControl.*", "unit": "tap"}, "1.0125 at .* whole tap"),
        ([120, 121], {"applies_to": "Vsource.*", "unit": "pu"}, "set scale"),
        ([0, -50], {"applies_to": "PVSystem.*"}, "scale = -1"),
        ([0, 0], {"normalize": True}, "no peak"),
        ([1, 3.4e38], {}, "too large"),
    ],
)
def test_what_cannot_be_meant_is_refused(values, keys, message):
    with pytest.raises(InputError, match=message):
        load(rows(values), keys)


@pytest.mark.parametrize(
    ("heading", "keys", "message"),
    [
        ("x", {"applies_to": "Load.*"}, "each of 2 elements gets the whole value"),
        ("x", {"unit": "multiplier"}, "by up to 300"),
        ("Energy [kWh]", {}, "scale = 4"),
        ("P (MW)", {}, "scale = 1000"),
    ],
)
def test_what_is_doubtful_is_reported(heading, keys, message):
    with pytest.warns(StudyWarning, match=message):
        load(rows([200, 300]).rename(columns={"x": heading}), keys)


@pytest.fixture
def measure(tmp_path):
    def measure(frame, keys=(), **time):
        frame.to_csv(tmp_path / "m.csv", index=False)
        entry = {"file": tmp_path / "m.csv", "at": "Line.L1", "unit": "mw"} | dict(keys)
        return load_profiles(Scenario(feeder={"master": "m.dss"}, time=time, measurements=[entry]), ELEMENTS)

    return measure


def test_a_measurement_sets_the_clock_and_keeps_its_long_gaps(measure):
    with pytest.warns(StudyWarning, match="1 gap.*(straight line|without a reading)"):
        profiles = measure(rows([1, None, 3, *[None] * 5, 4]), {"scale": 2})
    (measured,) = profiles.measured
    assert (measured.name, list(profiles.clock.times)) == ("x", list(rows(range(9)).time))
    np.testing.assert_equal(measured.values, [2, 4, 6, *[np.nan] * 5, 8])
    assert list(np.flatnonzero(measured.filled)) == [1]


def test_a_measurement_may_cover_part_of_the_study(measure):
    with pytest.warns(StudyWarning, match="2 gap.*without a reading"):
        profiles = measure(rows([1, 3, 5]), start="2019-06-11T23:30", end="2019-06-12T01:30", step="30min")
    np.testing.assert_equal(profiles.measured[0].values, [np.nan, 2, np.nan, np.nan])
    with pytest.raises(InputError, match="the rows cover"):
        measure(rows([1, 3]), start="2020-01-01", end="2020-01-02")


def test_the_public_studies_get_their_files_values(shared):
    scenarios = map(Scenario.load, sorted((shared / "studies").glob("*.toml")))
    read_csv = cache(lambda file: pd.read_csv(file, index_col="time", parse_dates=True))
    for scenario in {(each.time, each.profiles): each for each in scenarios}.values():
        profiles, time = load_profiles(scenario, ELEMENTS), scenario.time
        assert profiles.clock.times.equals(
            pd.date_range(time.start, time.end, freq=time.step, inclusive="left")
        )
        for profile, drive in zip(scenario.profiles, profiles.drives, strict=True):
            column = read_csv(profile.file)[profile.column]
            assert np.array_equal(drive.values, column[profiles.clock.times] * profile.scale)


def test_the_note_says_what_was_taken():
    (note,) = load_one(
        quarters("Usage (kWh)", [3, 1, 2]), {"start": "2024-06-14 00:15"}, file_unit="kwh"
    ).notes
    assert note == (
        'p.csv, column "Usage (kWh)": 3 rows of 15min from 2024-06-14 00:00 to 2024-06-14 00:45 '
        '(the file says kwh), as kw for load.a; first values, from line 3 ("1"): 4, 8'
    )
