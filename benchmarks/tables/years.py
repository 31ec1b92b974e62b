"""Long runs."""

from itertools import product
from pathlib import Path

import pandas as pd
from harness import DATA, HERE, ONE_HOUR, REGCONTROL, WHEN_NEEDED, Rows, measured, study_file, table

from dss_svr_plugin import Scenario, run

YEARS = ["ieee123_year", "ieee34_year"]
PRICES_KWH = [2, 4, 8, 20, 50]
BEGUN, DAYS = pd.Timestamp("2019-02-10"), pd.to_datetime(["2019-02-24", "2019-03-07", "2019-03-19"])


def draw(points: dict[str, dict[int | None, tuple[int, float]]], picture: Path) -> None:
    """`points` has each year's operations and kWh by the price of wear, and RegControl's under None."""
    from matplotlib.figure import Figure

    figure = Figure((9, 3.8), layout="constrained")
    for (name, by_price), axes in zip(points.items(), figure.subplots(1, 2), strict=False):
        mwh = {price: (operations, kwh / 1e3) for price, (operations, kwh) in by_price.items()}
        axes.plot(*mwh.pop(None), "ks", label="RegControl as shipped")
        axes.plot(*zip(*mwh.values(), strict=True), marker="o", label="Scheduled, by tap_cost_kwh")
        for price_kwh, point in mwh.items():
            axes.annotate(str(price_kwh), point, (4, 5), textcoords="offset points")
        axes.set(xlabel="Tap operations in the year", ylabel="Import (MWh)", title=name)
        axes.set_xlim(left=0)
        axes.margins(y=0.12)
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    figure.savefig(picture, dpi=100)


@table
def years(folder: Path, quick: bool) -> Rows:
    """Two years under RegControl, and scheduled at five prices of wear. Draws docs/tradeoff.png."""
    points = {name: {} for name in YEARS[: 1 if quick else None]}
    for name, price_kwh in product(points, [None, *PRICES_KWH[: 1 if quick else None]]):
        keys = WHEN_NEEDED | {"control.tap_cost_kwh": price_kwh} if price_kwh else REGCONTROL
        found = measured(name, folder, keys | (ONE_HOUR if quick else {}))
        points[name][price_kwh] = found.verdict["tap_operations"], found.verdict["import_kwh"]
        yield {"Study": name, "Price kWh": price_kwh or "RegControl"} | found.audited()
    draw(points, (folder if quick else HERE.parent / "docs") / "tradeoff.png")


@table
def deep(folder: Path, quick: bool) -> Rows:
    """A day's import deep in a run, against the same day by itself, whose first taps are free."""

    def import_kw(name: str, start: pd.Timestamp, last_day: pd.Timestamp) -> pd.Series:
        keys = WHEN_NEEDED | {"time.start": start, "time.end": last_day + pd.Timedelta("1D")}
        keys |= {f"profiles.{k}.file": DATA / "profiles/year_15min.csv" for k in (0, 1)}
        return (
            run(Scenario.load(study_file(name), keys), folder, overwrite=True)
            .steps.set_index("time")
            .import_kw
        )

    begun, days = (DAYS[0], DAYS[:1]) if quick else (BEGUN, DAYS)
    for name in ["ieee13_day", "ieee34_year", "ieee37_day", "ieee123_year"][: 1 if quick else None]:
        long_kw, row = import_kw(name, begun, days[-1]), {"Feeder of": name}
        for day in days:
            alone_kw = import_kw(name, day, day)
            row[f"{day:%d %B}"] = f"{long_kw[alone_kw.index].sum() / alone_kw.sum() - 1:+.2%}"
        yield row
