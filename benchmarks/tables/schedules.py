"""What a schedule costs on the day and week studies, by the audit."""

from itertools import product
from pathlib import Path

from harness import (
    CAPACITOR_KWH,
    ONE_HOUR,
    REGCONTROL,
    TAP_KWH,
    WHEN_NEEDED,
    Keys,
    Rows,
    measured,
    reference,
    study_file,
    table,
    timed,
)

from dss_svr_plugin import Scenario, run

SMALL = ["ieee13_day", "ieee34_day", "ieee37_day", "ieee123_day"]
LARGE = ["epri_j1_day", "ieee8500_day"]
DAYS = [*SMALL, "ieee123_overvoltage", *LARGE]
TAPS_ALONE = {"dg": []}
LOAD_ERROR_PCT = 3


def audited(folder: Path, quick: bool, cases: list[tuple[str, Keys]]) -> Rows:
    """A row for each study and its changed keys. The quick form is an hour of the first."""
    for name, keys in [(cases[0][0], cases[0][1] | ONE_HOUR)] if quick else cases:
        found = measured(name, folder, keys)
        said = ", ".join(f"{key}={value}" for key, value in keys.items())
        seconds = {"Processor s": f"{found.usage.processor_s:.1f}"}
        yield {"Study": name, "Keys": said} | found.audited() | found.bounded() | seconds


def beside_search(rows: Rows, price_kwh: int) -> Rows:
    for row in rows:
        found = reference(row["Study"]).query("control == 'search' and tap_cost_kwh == @price_kwh")
        costs_kwh = found.import_kwh + price_kwh * found.tap_operations
        yield row | {"Search, kWh at that price": "".join(f"{kwh:,}" for kwh in costs_kwh)}


@table
def days(folder: Path, quick: bool) -> Rows:
    """Each day and week study at the defaults, beside the reference's search and RegControl."""
    cases = [(name, {}) for name in DAYS] + [
        (name, WHEN_NEEDED) for name in ("ieee123_cloudy_day", "epri_k1_week")
    ]
    for row in beside_search(audited(folder, quick, cases), TAP_KWH):
        own = measured(row["Study"], folder, REGCONTROL | (ONE_HOUR if quick else {})).audited()
        yield row | {f"RegControl: {key}": own[key] for key in ("Cost kWh", "Unbalance %", "Violating steps")}


@table
def wear(folder: Path, quick: bool) -> Rows:
    """The days with free taps, and with a cap of two operations a regulator and day."""
    yield from beside_search(
        audited(folder, quick, [(name, {"control.tap_cost_kwh": 0}) for name in DAYS]), 0
    )
    yield from audited(folder, quick, [("ieee123_day", {"control.max_tap_operations_per_day": 2})])


@table
def unbalance(folder: Path, quick: bool) -> Rows:
    """What a limit on unbalance costs."""
    cases = [
        (name, keys | limit)
        for name, keys, pct in [("ieee37_day", TAPS_ALONE, 2), ("ieee34_day", {}, 1)]
        for limit in ({"limits.max_unbalance_pct": pct}, {})
    ]
    yield from audited(folder, quick, cases)


@table
def lookahead(folder: Path, quick: bool) -> Rows:
    """Look-ahead on the whole of a day with much curtailment, and on a day whose exact optimum is known."""
    day = {"time.start": "2019-06-12T00:00:00", "time.end": "2019-06-13T00:00:00"}
    cases = [("ieee13_day", TAPS_ALONE | {"control.lookahead": f"{hours}h"}) for hours in (24, 0)]
    cases += [
        ("ieee123_overvoltage", day | {"control.lookahead": f"{hours}h"}) for hours in (0, 1, 4, 12, 24)
    ]
    yield from audited(folder, quick, cases)


@table
def lookahead_days(folder: Path, quick: bool) -> Rows:
    """Four hours of look-ahead on the small feeders' days."""
    yield from audited(folder, quick, [(name, {"control.lookahead": "4h"}) for name in SMALL])


@table
def batteries(folder: Path, quick: bool) -> Rows:
    """The storage studies. Money is the import at the tariff, plus wear."""
    cases = [
        ("ieee123_curtailment", {}),
        ("ieee123_arbitrage", {}),
        ("ieee123_arbitrage", {"limits.max_import_kw": 3000}),
        ("ieee123_homes", {}),
    ]
    for name, keys in [("ieee123_curtailment", ONE_HOUR)] if quick else cases:
        yield {"Study": name, "max_import_kw": keys.get("limits.max_import_kw", "")} | timed(
            name, folder, keys
        )


@table
def capacitors(folder: Path, quick: bool) -> Rows:
    """Every capacitor scheduled, against all held closed."""
    names = ["ieee13_day"] if quick else ["ieee123_overvoltage", "ieee8500_day"]
    for name, mode in product(names, ("lock", "schedule")):
        found = measured(name, folder, WHEN_NEEDED | {"capacitors": [{"elements": "*", "mode": mode}]})
        switchings = found.summary["capacitor_operations"]
        cost = {"Cost kWh": f"{found.cost_kwh + CAPACITOR_KWH * switchings:,.1f}"}
        yield {"Study": name, "Mode": mode, "Switchings": switchings} | found.audited() | cost


@table
def stock(folder: Path, quick: bool) -> Rows:
    """The large studies without the edits that make their replay unique, so with no audit."""
    for name in SMALL[:1] if quick else LARGE:
        commands = Scenario.load(study_file(name)).feeder.commands
        kept = {"feeder.commands": [each for each in commands if not each.startswith("BatchEdit")]}
        summary = measured(name, folder, kept | (ONE_HOUR if quick else {})).summary
        yield {"Study": name, "Statuses": summary["statuses"], "Violating steps": summary["violating_steps"]}


@table
def margin(folder: Path, quick: bool) -> Rows:
    """Taps planned with and without a margin, and replayed with the load off."""
    scenario = Scenario.load(study_file("ieee13_day" if quick else "epri_k1_week"), TAPS_ALONE | WHEN_NEEDED)
    for error_pct in (0, LOAD_ERROR_PCT):
        planned = run(
            scenario.with_overrides({"control.load_error_pct": error_pct}), folder / f"plan{error_pct}"
        )
        taps = {"file": planned.path / "taps.parquet", "applies_to": "RegControl.*", "unit": "tap"}
        replay = scenario.with_overrides(
            {"control.method": "fixed", f"profiles.{len(scenario.profiles)}": taps}
        )
        summary = planned.summary()
        row = {
            "load_error_pct": error_pct,
            "Operations": summary["tap_operations"],
            "Import kWh": f"{summary['import_kwh']:,.0f}",
        }
        for off_pct in (-LOAD_ERROR_PCT, 0, LOAD_ERROR_PCT):
            off = run(
                replay.with_overrides({"profiles.0.scale": 1 + off_pct / 100}), folder / "off", overwrite=True
            )
            row[f"Violating steps at {off_pct:+}% load"] = off.summary()["violating_steps"]
        yield row
