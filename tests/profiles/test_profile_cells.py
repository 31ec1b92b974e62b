"""Dates and numbers, however they are spelled."""

import pandas as pd
import pytest
from profile_samples import assert_clean, quarters, read, read_series, table

from dss_svr_plugin.errors import InputError, StudyWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("hole", [-9900, -7999, -6999, -32768, 32767, 65535, 9999, 99999.9, -99, -99.9])
def test_no_data_codes(hole):
    with pytest.warns(StudyWarning, match="1 gap"):
        assert read(quarters("kW", [100, hole, 102]))[1] == [100, 101, 102]
    assert read(quarters("kW", [hole - 5, hole, hole + 5]))[1][1] == hole


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.000Z", "%Y-%m-%d %H:%M:%S-05:00", "%Y/%m/%d %H:%M", "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H.%M", "%d-%b-%y %H:%M:%S", "%A, %B %d, %Y %I:%M %p",
        "%d%b%Y:%H:%M:%S", "%a %b %d %H:%M:%S %Y", "%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%H:%M %d/%m/%Y",
        "%d juin %Y %Hh%M", "%d. Juni %Y, %H:%M Uhr", "%Y-%m-%d %H:%M CEST", "%Y-%m-%d %H:%M:%S -0500",
    ],
)  # fmt: skip
def test_date_spellings(spelling):
    assert_clean(read_series(table("time;Wärme", lambda t, kw: f"{t.strftime(spelling)};{kw}")))


def test_day_or_month_first():
    text = "time,Wärme\n01/02/2019 00:00,1\n01/02/2019 12:00,2\n"
    with pytest.raises(InputError, match=r'line 2.*"dmy" \(01 February 2019\).*"mdy" \(02 January 2019\)'):
        read_series(text)
    assert read_series(text, date_order="mdy").index[0] == pd.Timestamp("2019-01-02")
    with pytest.warns(StudyWarning, match='date_order = "dmy"'):
        assert read_series(f"{text}02/02/2019 00:00,3").index[0] == pd.Timestamp("2019-02-01")


def test_decimal_or_thousands():
    text = "time;Wärme\n2019-01-01 00:00;1,234\n2019-01-01 01:00;987\n"
    for doubtful in (text, text.replace(",", ".")):
        with pytest.raises(InputError, match=r"line 2.*set decimal"):
            read_series(doubtful)
    assert list(read_series(text, decimal=",")) == [1.234, 987]
    assert list(read_series(text, decimal=".")) == [1234, 987]
