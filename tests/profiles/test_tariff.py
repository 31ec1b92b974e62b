"""Typed tariffs, and made-up files in the layouts in which markets give their prices."""

import shutil

import numpy as np
import pandas as pd
import pytest
from profile_samples import LONG_DAY, SUN, hours, read

from dss_svr_plugin import InputError, Scenario, StudyWarning
from dss_svr_plugin.profiles import load_profiles
from dss_svr_plugin.results import provenance

pytestmark = pytest.mark.filterwarnings("error::dss_svr_plugin.StudyWarning")

DAY = {"start": "2024-06-14", "end": "2024-06-15", "step": "1h"}
NEW_YORK = "America/New_York"


def write(folder, files):
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")


def typed(time, **tariff):
    scenario = Scenario(feeder={"master": "m.dss"}, time=time, tariff=tariff)
    return load_profiles(scenario, []).price_per_kwh


def per_mwh(folder, files, time=(), **keys):
    write(folder, files if isinstance(files, dict) else {"p.csv": files})
    return (1000 * typed(dict(time), **{"file": folder / "p*.csv"} | keys)).round(6).tolist()


def hourly(values, start="2024-06-14", heading="EUR/MWh", freq="h"):
    times = pd.date_range(start, periods=len(values), freq=freq)
    return [f"time,{heading}", *(f"{t},{v}" for t, v in zip(times, values, strict=True) if v is not None)]


@pytest.mark.parametrize("zone", [NEW_YORK, "Australia/Lord_Howe", "Asia/Kathmandu"])
def test_periods_are_the_mean_of_each_minutes_local_price(zone):
    periods = [
        {"start": "22:10", "end": "02:30", "price": -1},
        {"start": "01:00", "end": "9:07", "price": 5, "days": "weekends"},
        {"price": 7, "months": [4], "days": "weekdays"},
    ]
    time = {"start": "2024-03-08", "end": "2024-04-09", "step": "7h", "timezone": zone}
    got = typed(time, price=2, periods=periods)

    def price(at):
        clock, weekend = (at.hour, at.minute), at.weekday() > 4
        if at.month == 4 and not weekend:
            return 7
        return 5 if weekend and (1, 0) <= clock < (9, 7) else 2 if (2, 30) <= clock < (22, 10) else -1

    minutes = pd.date_range("2024-03-08", periods=420 * len(got), freq="min", tz=zone).to_pydatetime()
    assert got == pytest.approx(np.reshape([price(at) for at in minutes], (-1, 420)).mean(axis=1))


@pytest.mark.parametrize(
    ("tariff", "message"),
    [
        ({}, "tariff: it gives no price"),
        ({"price": 1, "file": "p.csv"}, "both give the price"),
        ({"price": 1, "column": "x"}, "column is for reading a file"),
        ({"prise": 1}, 'tariff.prise: unknown key; did you mean "price"'),
        ({"periods": [{"start": "25:00", "price": 1}]}, "tariff.periods.0.start.*not a time of day"),
        ({"periods": [{"months": [13], "price": 1}]}, "tariff.periods.0.months"),
        ({"periods": [{"end": "18:00", "price": 1}]}, "tariff.periods: none covers 2024-06-14 18:00; add"),
    ],
)
def test_a_bad_tariff_is_named(tariff, message):
    with pytest.raises(InputError, match=message):
        typed(DAY, **tariff)


@pytest.mark.parametrize("values", [[1] * 23, [1] * 20 + [""] * 4, [1] + [None] * 21 + [1] * 9])
def test_prices_must_cover_the_span(tmp_path, values):
    with pytest.raises(InputError, match=r"tariff.file: .*(add the missing prices|raise max_gap)"):
        per_mwh(tmp_path, hourly(values), DAY)


def test_a_price_is_held_and_is_never_a_code(tmp_path):
    values = [-999.99, 9999, None, None, None, -9999, "n/a", 3, 4, 5]
    with pytest.warns(StudyWarning, match="with the value before"):
        assert per_mwh(tmp_path, hourly(values)) == [-999.99, *[9999] * 4, -9999, -9999, 3, 4, 5]


def test_a_list_of_changes_holds_each_price_and_periods_override_it(tmp_path):
    lines = [
        "time,$/MWh",
        "2024-06-10 06:00,9",
        "2024-06-14 06:30,1",
        "2024-06-14 20:00,3",
        "2024-06-14 21:00,4",
    ]
    got = per_mwh(tmp_path, lines, DAY, per="mwh", periods=[{"start": "12:00", "end": "12:30", "price": 11}])
    assert got == [*[9] * 6, 5, *[1] * 5, 6, *[1] * 7, 3, 4, 4, 4]


@pytest.mark.parametrize("fine_rows", [4, 40])
def test_end_stamped_rows_reach_back_where_their_spacing_changes(tmp_path, fine_rows):
    fine = hourly(range(fine_rows), "2024-06-14 06:15", freq="15min")[1:]
    lines = [*hourly([7, 8, 9, 10, 11, 12], "2024-06-14 01:00"), *fine]
    got = per_mwh(tmp_path, lines, {"step": "15min"}, label="end")
    assert got == [*np.repeat([7, 8, 9, 10, 11, 12], 4), *range(fine_rows)]


def test_a_meter_that_goes_from_hours_to_quarters_keeps_its_energy():
    lines = [*hourly([4, 8, 12], heading="kWh"), *hourly([1, 2] * 6, "2024-06-14 03:00", freq="15min")[1:]]
    with pytest.warns(StudyWarning, match="are 1h apart"):
        assert read(lines, file_unit="kwh")[1] == [*np.repeat([4, 8, 12], 4), *[4, 8] * 6]


@pytest.mark.parametrize(
    "cells",
    [
        ("$1,012.50", "-$3.25", "($4.00)"),
        ("$1012.5", "$-3.25", "$(4)"),
        ("1.012,50 €", "-3,25 €", "-4 €"),
        ("EUR 1012,5", "EUR -3,25", "EUR -4"),
        ("1012.5 £/MWh", "-3.25 £/MWh", "-4 £/MWh"),
    ],
)
def test_cells_may_carry_a_currency(tmp_path, cells):
    lines = hourly([f'"{cell}"' for cell in cells], heading="x")
    assert per_mwh(tmp_path, lines, per="mwh") == [1012.5, -3.25, -4]


def test_a_column_of_money_is_no_load():
    assert read(hourly(["2,$0.30", "3,$0.45"], heading="use,amount"))[1] == [2, 3]


def test_the_file_says_what_its_prices_are_per(tmp_path):
    assert per_mwh(tmp_path, ["Prices in EUR/MWh", *hourly([30, 40], heading="DK1")]) == [30, 40]
    assert per_mwh(tmp_path, hourly([30, 40]), per="kwh", scale=0.001) == [30, 40]
    assert per_mwh(tmp_path, hourly([30, 40], heading="MW"), per="mwh") == [30, 40]
    with pytest.warns(StudyWarning, match="tariff.per: the file's prices are per kwh"):
        assert per_mwh(tmp_path, hourly([30, 40], heading="Price (p/kWh)"), per="mwh") == [30, 40]
    with pytest.warns(StudyWarning, match="tariff.per: prices of about 35"):
        per_mwh(tmp_path, hourly([30, 40], heading="price"))


@pytest.mark.parametrize("spelling", ["{:02}\xa0-\xa0{:02}", "{}-{}", "{:02}h-{:02}h"])
def test_hours_as_ranges_on_the_night_that_the_clocks_go_back(tmp_path, spelling):
    starts = [0, 1, 2, *range(2, 24)]
    rows = [f"27-10-2024,{spelling.format(h, (h + 1) % 24)},{k}" for k, h in enumerate(starts)]
    assert per_mwh(tmp_path, ["Date,Hours,x", *rows], {"timezone": "Europe/Oslo"}, per="mwh") == [*range(25)]


def test_hours_as_ranges_across_a_profile():
    lines = [
        "date," + ",".join(f"{h:02}-{h + 1:02}" for h in range(24)),
        "2024-06-14," + str([*range(24)])[1:-1],
    ]
    assert read(lines) == ("2024-06-14 00:00", [*range(24)])


def test_days_with_their_dates_in_their_titles_are_joined(tmp_path):
    def day(number):
        title = [
            "Day Ahead LMPs",
            f"07/0{number}/2024",
            "",
            "Node,Type,Value," + ",".join(f"HE {h}" for h in range(1, 25)),
        ]
        return [
            *title,
            *(f"{node},Hub,LMP," + ",".join(str(100 * number + h) for h in range(24)) for node in "AB"),
        ]

    time = hours("2024-07-03 23:00", 3, NEW_YORK) | {"step": "1h"}
    assert per_mwh(tmp_path, {"p3.csv": day(3), "p4.csv": day(4)}, time, where={"Node": "B"}) == [
        322,
        323,
        400,
    ]


def test_a_title_dates_hours_that_run_down_and_its_own_date_does_not(tmp_path):
    title = ["Created 13 June 2024", "Prices for 14 June 2024", "Hour Ending,$/MWh"]
    lines = [*title, *(f"{h},{h}" for h in range(1, 25))]
    assert per_mwh(tmp_path, lines, hours("2024-06-14 03:00", 2)) == [4, 5]
    with pytest.raises(InputError, match="the rows cover 2024-06-14"):
        per_mwh(tmp_path, lines, hours("2024-06-15 03:00", 2))


def test_omie_has_a_bare_row_of_hours(tmp_path):
    title = "OMIE - Mercado de electricidad;Fecha Emisión :26/10/2024 - 13:52;;27/10/2024;Precio (EUR/MWh);;"
    rows = [f"{name};" + ";".join(f"  {h},50" for h in range(25)) + ";" for name in ("España", "Portugal")]
    lines = [title, "", ";" + ";".join(map(str, range(1, 26))) + ";", *rows]
    got = per_mwh(
        tmp_path, lines, {"timezone": "Europe/Lisbon", "start": "2024-10-26T23:00"}, column="Portugal"
    )
    assert got == [h + 0.5 for h in range(25)]


def test_nyiso_ends_its_real_time_intervals_and_starts_its_hours(tmp_path):
    def nyiso(*rows):
        header = "Time Stamp,Name,PTID,LBMP ($/MWHr),Marginal Cost Losses ($/MWHr)"
        return [header, *(f"08/02/2022 {clock},WEST,1,{price},0" for clock, price in rows)]

    rows = [
        ("00:05:00", 10),
        ("00:09:54", 20),
        ("00:10:00", 70),
        *((f"00:{m}:00", m) for m in range(15, 35, 5)),
    ]
    assert per_mwh(tmp_path, nyiso(*rows), {"start": "2022-08-02", "step": "5min"}) == [
        10,
        21,
        15,
        20,
        25,
        30,
    ]
    assert per_mwh(tmp_path, nyiso(("00:00", 1), ("01:00", 2)), hours("2022-08-02", 2)) == [1, 2]


@pytest.mark.parametrize(
    "lines",
    [
        [
            "Interval,GMTIntervalEnd,LMP",
            *(f"02/01/2022 {h}:00:00,02/01/2022 {h + 6}:00:00,{h}" for h in (1, 2, 3)),
        ],
        ["GMTStart,$/MWh", *(f"2022-02-01 {h + 5}:00,{h}" for h in (1, 2, 3))],
        [
            "datetime_beginning_utc,datetime_beginning_ept,total_lmp_da",
            *(f"2/1/2022 {h + 5}:00:00 AM,2/1/2022 {h}:00:00 AM,{h}" for h in (1, 2, 3)),
        ],
        [
            "C,NEMP.WORLD,TRADINGPRICE,AEMO,PUBLIC,2022/03/08,02:25:02",
            "I,PRICE,SETTLEMENTDATE,REGIONID,RRP,LASTCHANGED",
            *(f"D,PRICE,2022/02/01 {h + 16}:00:00,SA1,{h},2022/02/01 {h + 15}:55:06" for h in (1, 2, 3)),
            'C,"END OF REPORT",6',
        ],
    ],
)
def test_markets_keep_their_own_clocks(tmp_path, lines):
    assert per_mwh(tmp_path, lines, hours("2022-02-01 06:00", 3, "UTC")) == [1, 2, 3]


def test_files_are_joined_by_heading_and_a_fault_names_its_file(tmp_path):
    files = {
        "p1.csv": hourly(["1,9", "2,9"], heading="a,b"),
        "p2.csv": hourly(["9,?", "9,4"], "2024-06-14 02:00", "b,a"),
    }
    write(tmp_path, files)
    with pytest.warns(StudyWarning, match='line 2 of p2.csv \\("\\?"\\)'):
        assert read(tmp_path / "p?.csv", column="a")[1] == [1, 2, 3, 4]
    write(tmp_path, {"p3.csv": ["Units: MW", *hourly(["5,9"], "2024-06-14 04:00", "a,b")]})
    with pytest.raises(InputError, match=r"p3.csv: its format, zone or unit"):
        read(tmp_path / "p?.csv", column="a")


def test_files_without_times_are_joined_in_counting_order(tmp_path):
    write(tmp_path, {f"part{k}.csv": ["x", str(k), str(k)] for k in (1, 2, 10)})
    assert read(tmp_path / "part*.csv", step="1h")[1] == [1, 1, 2, 2, 10, 10]


def test_sheets_are_joined_without_the_cover(tmp_path):
    columns = [
        "Delivery Date",
        "Hour Ending",
        "Repeated Hour Flag",
        "Settlement Point",
        "Settlement Point Price",
    ]
    days = {"Sat": ("11/02/2024", range(1, 25)), "Sun": ("11/03/2024", LONG_DAY)}
    with pd.ExcelWriter(tmp_path / "p.xlsx") as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="Cover", index=False)
        for name, (day, ends) in days.items():
            rows = [(day, f"{h:02}:00", "N", hub, k) for k, h in enumerate(ends) for hub in ("HB_A", "HB_B")]
            pd.DataFrame(rows, columns=columns).to_excel(book, sheet_name=name, index=False)
    keys = {"file": tmp_path / "p.xlsx", "where": {"Settlement Point": "HB_B"}}
    assert per_mwh(tmp_path, {}, {"timezone": "America/Chicago"}, sheet="*", **keys) == [
        *range(24),
        *range(25),
    ]
    with pytest.raises(InputError, match='join them with sheet = "\\*"'):
        per_mwh(tmp_path, {}, **keys)


def test_a_run_knows_a_globs_files_wherever_they_lie(tmp_path):
    def described(folder):
        scenario = Scenario.load(folder / "s.toml")
        inputs = [scenario.feeder.master, *scenario.input_files()]
        return provenance.describe(
            scenario.model_dump(mode="json"), inputs, pd.DatetimeIndex([]), pd.Timedelta(1)
        )

    (here := tmp_path / "here [1]").mkdir()
    write(here, {"s.toml": ['feeder.master = "m.dss"', 'tariff.file = "p*.csv"'], "m.dss": [], "p1.csv": []})
    there = shutil.copytree(here, tmp_path / "there")
    assert provenance.changes(described(here), described(there), {}) == []
    write(there, {"p2.csv": []})
    assert provenance.changes(described(here), described(there), {}) == ["the file p2.csv"]


def test_blocks_under_headers_of_their_own_are_told_apart():
    lines = []
    for day in (14, 15):
        for flow, kw in (("Delivered", day), ("Received", 1)):
            lines += [f"Energy {flow} time period,Usage {flow}", *hourly([kw] * 24, f"2024-06-{day}")[1:], ""]
    assert read(lines, where={"block": "Delivered"}, cumulative=False)[1] == [14] * 24 + [15] * 24
    with pytest.raises(InputError, match="choose one of Delivered, Received"):
        read(lines, cumulative=False)


def test_pvwatts_irradiance_is_in_watts_whatever_its_heading():
    header = "Month,Day,Hour,Plane of Array Irradiance (kW/m2),AC System Output (W)"
    lines = [header, *(f"6,14,{h},{h}00,1" for h in range(9))]
    assert read(lines, column="Plane of Array Irradiance", **SUN)[1] == [*range(0, 900, 100)]


@pytest.mark.parametrize(
    "head",
    [
        ("Market day:,2024-06-14", "Id,Zone", ""),
        ("June 14, 2024", "Id,Zone", "HE"),
        ("14.06.2024", ",Zone", ""),
    ],
)
def test_a_header_of_numbered_hours_is_found_under_a_dated_title(tmp_path, head):
    title, labels, word = head
    first = "7" if word else "hub"
    rows = [f"{first},{zone}," + ",".join(f"{h}.{k}" for h in range(24)) for k, zone in enumerate("AB")]
    lines = [title, ",".join([labels, *(f"{word}{h}" for h in range(1, 25))]), *rows]
    assert per_mwh(tmp_path, lines, hours("2024-06-14 05:00", 2), where={"Zone": "B"}, per="mwh") == [
        5.1,
        6.1,
    ]


def test_a_days_file_may_have_its_date_in_its_name_alone(tmp_path):
    days = {f"p_202406{d}.csv": ["Hour,$/MWh", *(f"{h},{d}" for h in range(1, 25))] for d in (13, 14, 15)}
    assert per_mwh(tmp_path, days, hours("2024-06-14 23:00", 2)) == [14, 15]


def test_nord_pools_cet_has_summer_time(tmp_path):
    lines = ["Delivery Start (CET);DK1 Price (EUR)", *(f"14.06.2024 0{h}:00:00;{h}" for h in range(4))]
    assert per_mwh(tmp_path, lines, hours("2024-06-14 00:00", 2, "UTC")) == [2, 3]


def test_a_meter_whose_starts_go_forward_an_hour_late():
    rows = [f"2024-03-10,0{h}:00,0{h}:59,{kw}" for h, kw in ((0, 3), (1, 1), (2, 4), (4, 2), (5, 5))]
    assert read(["DATE,START TIME,END TIME,kW", *rows], {"timezone": NEW_YORK})[1] == [3, 1, 4, 2, 5]
