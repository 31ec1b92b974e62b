"""Files as their publishers write them. The readings are made up."""

import io
import json
import zipfile

import pandas as pd
import pytest
from profile_samples import (
    CHICAGO,
    DENVER,
    LONG_DAY,
    SHORT_DAY,
    SUN,
    YEAR,
    code,
    codes,
    epw,
    hours,
    load_one,
    nem12,
    nsrdb,
    read,
    source_year,
    tmy3,
)

from dss_svr_plugin.errors import InputError, StudyWarning

pytestmark = pytest.mark.filterwarnings("error")


def pvwatts(times):
    return [
        '"PVWatts Hourly PV Performance Data"',
        '"Requested Location","made up, co"',
        '"Latitude (DD)","39.7"',
        '"DC System Size (kW)","4"',
        "",
        '"Month","Day","Hour","Plane of Array Irradiance (W/m^2)","DC Output (W)","AC System Output (W)"',
        *(f'"{t.month}","{t.day}","{t.hour}","{code(t)}","3100","3000"' for t in times),
        '"Totals"," "," ","1","2","3"',
    ]


def pvgis_tmy(times):
    return [
        "Latitude (decimal degrees): 39.700",
        "Irradiance Time Offset (h): 0.5",
        "month,year",
        *(f"{month},2009" for month in range(1, 13)),
        "time(UTC),T2m,G(h),SP",
        *(f"{source_year(t)}{t:%m%d:%H%M},2.5,{code(t)}.0,99500.0" for t in times),
        "",
        "G(h): Global irradiance on the horizontal plane (W/m2)",
        "PVGIS (c) European Union, 2001-2025",
    ]


TYPICAL = {
    "NSRDB": (lambda times: nsrdb(times + pd.Timedelta("30min"), year=source_year), "GHI", 0),
    "TMY3": (tmy3, "GHI", 0),
    "EPW": (epw, "GHI", 0),
    "PVWatts": (pvwatts, "Plane of Array Irradiance", 0),
    "PVGIS": (pvgis_tmy, "G(h)", 7),
}


@pytest.mark.parametrize("name", TYPICAL)
def test_typical_years_take_the_studys_year_and_zone(name):
    write, column, ahead_h = TYPICAL[name]
    text = write(YEAR[(YEAR >= "2019-06-29") & (YEAR < "2019-07-03")])
    assert read(text, hours("2025-06-30 22:00", 4), column=column, **SUN)[1] == codes("2025-06-30 22:00", 4)
    # Denver's clocks are then an hour ahead of its standard time.
    first = pd.Timestamp("2025-06-30 21:00") + pd.Timedelta(hours=ahead_h)
    assert read(text, hours("2025-06-30 22:00", 4, DENVER), column=column, **SUN)[1] == codes(first, 4)
    text.insert(1, "")
    assert f"({name})" in load_one(text, column=column, **SUN).notes[0]


def test_nsrdb_in_utc():
    text = nsrdb(pd.date_range("2022-07-01", periods=48, freq="30min"), zone=0)
    assert read(text, hours("2022-07-01", 1, DENVER), column="GHI", **SUN)[1] == [30, 30]


def test_epw_gaps_and_quarter_hours():
    text = epw(YEAR[:3])
    with pytest.warns(StudyWarning, match="1 gap"):
        assert read([row.replace(",25,7", ",9999,7") for row in text], column=14, **SUN)[1] == [24, 25, 26]
    rows = [
        text[8].replace(",60,", f",{minute},").replace(",24,", f",{minute},") for minute in (15, 30, 45, 60)
    ]
    text = [*text[:7], text[7].replace("1,1,Data", "1,4,Data"), *rows]
    assert read(text, column="Global Horizontal Radiation", **SUN) == ("1992-01-01 00:00", [15, 30, 45, 60])


def test_pvgis_hours():
    rows = [
        {"time": f"20200601:{hour:02}10", "P": 1500.0 * hour, "G(i)": 50.0 * hour} for hour in range(8, 12)
    ]
    text = "Latitude (decimal degrees):\t45.000\nSlope: 30 deg.\n\n" + pd.DataFrame(rows).to_csv(index=False)
    for content in (
        text + "\nP: PV system power (W)\n",
        json.dumps({"inputs": {}, "outputs": {"hourly": rows}}),
    ):
        assert read(content, column="G(i)", **SUN) == ("2020-06-01 08:10", [400, 450, 500, 550])
        with pytest.warns(StudyWarning, match="scale = 0.001"):
            assert read(content, hours("2020-06-01 11:00", 2, "Europe/Rome"), column="P")[1] == [13.5, 15]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("DATE (MM/DD/YYYY),MST", lambda t: f"{t.month}/{t.day}/{t.year},{t:%H:%M}"),
        (",Year,DOY,MST", lambda t: f"0,{t.year},{t.day_of_year},{100 * t.hour + t.minute}"),
    ],
)
def test_midc(header, row):
    times = pd.date_range("2024-06-05", periods=180, freq="min")
    text = [
        f"{header},Global CMP22 (vent/cor) [W/m^2],Temp [deg C]",
        *(f"{row(t)},{t.hour},20" for t in times),
    ]
    with pytest.warns(StudyWarning, match="MST.*UTC-7"):
        assert read(
            text,
            hours("2024-06-05 01:00", 2, DENVER) | {"step": "1h"},
            **SUN,
            column="Global CMP22 (vent/cor)",
        )[1] == [0, 1]


@pytest.mark.parametrize(("day", "ends"), [("11/05/2023", LONG_DAY), ("03/12/2023", SHORT_DAY)])
def test_ercot(day, ends):
    def is_repeat(k):
        return ends[k] == ends[k - 1]

    expected = (f"{pd.Timestamp(day):%Y-%m-%d} 00:00", [1000 * k for k in range(len(ends))])
    native = ["Hour Ending,COAST,ERCOT"]
    native += [f"{day} {end:02}:00{' DST' * is_repeat(k)},{k},9" for k, end in enumerate(ends)]
    daily = ["OperDay,HourEnding,COAST,TOTAL,DSTFlag"]
    daily += [f"{day},{end:02}:00,{k},9,{'NY'[is_repeat(k)]}" for k, end in enumerate(ends)]
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("load.csv", "\n".join(daily))
    for content in (native, daily, packed.getvalue()):
        assert read(content, {"timezone": CHICAGO}, column="COAST", file_unit="MW") == expected
    fine = ["DeliveryDate,DeliveryHour,DeliveryInterval,MW,DSTFlag"]
    fine += [f"{day},{end},{part},{k},N" for k, end in enumerate(ends) for part in (1, 2, 3, 4)]
    assert read(fine, {"timezone": CHICAGO, "step": "1h"}, file_unit="mw") == expected
    shapes = ["PType_WZ,Date," + ",".join(f"int_kWh{k}" for k in range(1, 101)) + ",ADDTIME"]
    cells = [str(250 * (k // 4)) if k < 4 * len(ends) else "" for k in range(100)]
    shapes += [f"{kind},{day},{','.join(cells)},12/20/2023 08:15" for kind in ("RES_COAST", "BUS_COAST")]
    with pytest.warns(StudyWarning, match="scale = 4"):
        assert (
            read(shapes, {"timezone": CHICAGO, "step": "1h"}, column="RES_COAST", cumulative=False)
            == expected
        )


def test_green_button_csv():
    text = ["Name,A CUSTOMER", 'Address,"1 MAIN ST, TOWN"', "Account Number,1234567890", ""]
    text += ["TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES"]
    text += [
        f"Electric usage,2024-05-20,00:{15 * k:02},00:{15 * k + 14},{kwh},kWh,$0.15,"
        for k, kwh in enumerate((2, 3, 2.5))
    ]
    text += ["Natural gas usage,2024-05-20,00:00,23:59,1.04,therms,$2.10,"]
    with pytest.warns(StudyWarning, match="says kwh.*scale = 4"):
        assert read(text) == ("2024-05-20 00:00", [8, 12, 10])


def green_button():
    def entry(own, content, related=""):
        links = f'<link rel="self" href="{own}"/>' + f'<link rel="related" href="{related}"/>' * bool(related)
        return f"<entry>{links}<content>{content}</content></entry>"

    entries = [
        entry(
            "Local/1",
            "<espi:LocalTimeParameters><espi:tzOffset>-21600</espi:tzOffset></espi:LocalTimeParameters>",
        )
    ]
    for number, flow, values in ((1, 1, (20, 30, 25)), (10, 19, (1, 2, 3))):
        kind = f"<flowDirection>{flow}</flowDirection>"
        kind += "<powerOfTenMultiplier>2</powerOfTenMultiplier><uom>72</uom>"
        readings = "".join(
            f"<IntervalReading><timePeriod><duration>900</duration><start>{1716181200 + 900 * k}</start>"
            f"</timePeriod><value>{value}</value></IntervalReading>"
            for k, value in enumerate(values)
        )
        meter = f"UsagePoint/7/MeterReading/{number}"
        entries += [
            entry(meter, "<espi:MeterReading/>", f"ReadingType/{number}"),
            entry(
                f"ReadingType/{number}", f'<ReadingType xmlns="http://naesb.org/espi">{kind}</ReadingType>'
            ),
            entry(
                f"{meter}/IntervalBlock/1",
                f'<IntervalBlock xmlns="http://naesb.org/espi">{readings}</IntervalBlock>',
            ),
        ]
    spaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:espi="http://naesb.org/espi"'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<feed {spaces}>{"".join(entries)}</feed>'


def test_green_button_xml():
    text, time = green_button(), {"timezone": CHICAGO}
    assert read(text, time, column="delivered", file_unit="wh") == ("2024-05-20 00:00", [8, 12, 10])
    with pytest.warns(StudyWarning, match="scale = 0.004"):
        assert read(text, time, where={"flow": "received"})[1] == [0.4, 0.8, 1.2]
    with pytest.raises(InputError, match=r'where = \{"flow" = "delivered"\}'):
        read(text, time)
    with pytest.raises(InputError, match="not valid Green Button"):
        read(text[:-20])


def test_nem12():
    text = nem12()
    with pytest.warns(StudyWarning, match="1 gap.*30min from 2024-01-14 00:30"):
        assert read(text, column="E1", file_unit="kwh") == (
            "2024-01-13 00:00",
            [2] * 96 + [4] * 96 + [12] * 96,
        )
    with pytest.warns(StudyWarning, match="says kvarh"):  # Sydney is an hour ahead of the market in summer
        assert read(text[1:], {"timezone": "Australia/Sydney"}, unit="kvar") == ("2024-01-13 01:00", [1] * 48)
    with pytest.raises(InputError, match=r'E1, B1, as where = \{"suffix" = "E1"\}'):
        read([*text[:3], *text[9:]])
    with pytest.raises(InputError, match=r"line 3: not valid NEM12.*48 values"):
        read([*text[:2], text[2].replace("1,1,", "1,", 1)])


def cams(reference="Universal time (UT)", notes=3):
    return [
        "# Title: made up, in the layout of CAMS",
        f"# Time reference: {reference}",
        "# Summarization (integration) period: 0 year 0 month 0 day 0 h 15 min 0 s",
        "# 1. Observation period (ISO 8601)",
        "# 2. Clear sky GHI. Clear sky global irradiation (Wh/m2)",
        "# 3. GHI. Global irradiation at ground level (Wh/m2)",
        *(f"#{k}. Unused. Some 3 words on column {k} (0-1)" for k in range(4, 4 + notes)),
        "# Observation period;Clear sky GHI;GHI",
        "2023-06-14T10:00:00.0/2023-06-14T10:15:00.0;200.0000;100.0000",
        "2023-06-14T10:15:00.0/2023-06-14T10:30:00.0;220.0000;110.0000",
    ]


@pytest.mark.parametrize("notes", [0, 65])
def test_comments_give_the_headings_the_units_and_the_zone(notes):
    with pytest.warns(StudyWarning, match="says wh/m2"):
        found = read(cams(notes=notes), {"timezone": "Europe/Berlin"}, column="GHI", **SUN)
    assert found == ("2023-06-14 12:00", [400, 440])
    with pytest.warns(StudyWarning, match="solar time"):
        read(cams("True solar time (TST)", notes), column="GHI", file_unit="wh/m2", **SUN)


def test_a_downloads_numeric_labels_are_no_values():
    text = green_button().replace("<flowDirection>1<", "<flowDirection>0<")
    text = text.replace("</value>", "</value><ReadingQuality><quality>17</quality></ReadingQuality>")
    one_flow = text[: text.index('<entry><link rel="self" href="UsagePoint/7/MeterReading/10"')] + "</feed>"
    assert read(one_flow, file_unit="wh")[1] == [8, 12, 10]
    numbered = [line.replace(",E1,", ",11,") for line in nem12()]
    assert read(numbered[:3], file_unit="kwh")[1] == [2] * 48
    assert read([*numbered[:3], *numbered[9:]], column="11", file_unit="kwh")[1] == [2] * 48


@pytest.mark.parametrize("time_column", [None, "ObservationTime(GMT)"])
def test_solaranywhere(time_column):
    text = [
        '0,Made up,NA,-5,40.0,-80.0,100,"Type: Timeseries / Averaging Method: End of Period"',
        "ObservationTime(LST),Global Horizontal Irradiance (GHI) W/m2,ObservationTime(GMT),Albedo",
        *(f"01/02/2023 {hour}:00,{hour},01/02/2023 {hour + 5}:00,0.6" for hour in (10, 11)),
    ]
    found = read(text, {"timezone": CHICAGO}, column="GHI", time_column=time_column, **SUN)
    assert found == ("2023-01-02 08:00", [10, 11])


def test_aemo():
    text = ["REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE"]
    text += [f"VIC1,2024/01/17 16:{5 * k:02}:00,{k}.5,70,TRADE" for k in (1, 2)]
    with pytest.warns(StudyWarning, match="says mw"):
        found = read(text, {"timezone": "Australia/Melbourne"}, column="TOTALDEMAND")
    assert found == ("2024-01-17 17:00", [1500, 2500])


@pytest.mark.parametrize("suffix", ["", ".kwh", "..kwh"])
@pytest.mark.parametrize("writer", ["to_csv", "to_parquet"])
def test_resstock(suffix, writer):
    column = f"out.electricity.total.energy_consumption{suffix}"
    times = pd.date_range("2018-07-01 00:15", periods=2, freq="15min")
    content = getattr(pd.DataFrame({"bldg_id": 7, "timestamp": times, column: [0.5, 0.25]}), writer)()
    with pytest.warns(StudyWarning, match="says kwh"):
        assert read(content, {"timezone": DENVER}, column=column) == ("2018-06-30 23:00", [2, 1])
