"""The `report` command."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .. import terminal
from ..errors import InputError
from .field import show_tuning

if TYPE_CHECKING:
    from ..report.runs_page import Report
    from ..report.volts import VoltageUnit


class Unit(StrEnum):
    PU = "pu"
    V120 = "v120"


def report(
    runs: Annotated[
        list[Path],
        typer.Argument(
            metavar="RUN...", help="Run folders, or the folder of a batch, hosting-capacity or tune."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="The page. Without it, only the tables are shown."),
    ] = None,
    baseline: Annotated[
        str | None,
        typer.Option(metavar="RUN", help="The run to compare with, by its name or its folder."),
    ] = None,
    energy_price: Annotated[
        float | None,
        typer.Option(metavar="PRICE", help="Of one kWh, imported or exported, in place of a tariff."),
    ] = None,
    operation_price: Annotated[
        float | None, typer.Option(metavar="PRICE", help="Of one tap operation.")
    ] = None,
    capacitor_price: Annotated[
        float | None,
        typer.Option(metavar="PRICE", help="Of switching a capacitor step, if not a tap operation's."),
    ] = None,
    currency: Annotated[str, typer.Option(metavar="NAME", help="Shown beside the money, as USD.")] = "",
    voltage_unit: Annotated[
        Unit,
        typer.Option(metavar="pu|v120", case_sensitive=False, help="Per unit, or volts on a 120 V base."),
    ] = Unit.PU,
) -> None:
    """Compare runs with a baseline, in tables and on a page of plots."""
    with terminal.guarded():
        from ..report.prices import Prices
        from ..report.runs_page import Report, open_runs, with_baseline

        prices = Prices(energy_price, operation_price, capacitor_price, currency)
        if _show_other_study(runs, out, voltage_unit.value):
            if baseline is not None or prices != Prices():
                terminal.show_warning("--baseline and the prices apply only to runs.")
            return
        opened, label = (open_runs(runs), None) if baseline is None else with_baseline(runs, baseline)
        at_tariff = energy_price is None and any(
            run.metadata["scenario"].get("tariff") for run in opened.values()
        )
        if capacitor_price is not None and operation_price is None and not at_tariff:
            terminal.show_warning(
                "Tap operations have no price, so operations are costed only where no tap moved. "
                "Add --operation-price; 0 makes them free."
            )
        made = Report(opened, label, prices)
        if out is not None:
            made.write(out, voltage_unit.value)
        _show(made, voltage_unit.value)
        if out is not None:
            print(f"\nWrote {out}")


def _show_other_study(paths: list[Path], out: Path | None, unit: "VoltageUnit") -> bool:
    """Report on what `hosting-capacity` or `tune` wrote. False where the paths are neither."""
    from ..report import hosting_page, hosting_results
    from ..studies.tuning.folder import TuneFolder

    if tuned := [path for path in paths if TuneFolder(path).metadata_path.is_file()]:
        if len(paths) > 1:
            raise InputError(f"{tuned[0]} was written by tune; report on it by itself")
        show_tuning(tuned[0], out, unit)
        written = [out] if out else []
    elif folders := hosting_results.hosting_folders(paths):
        header, rows, written = hosting_page.show(folders, out)
        terminal.show_table(header, rows)
    else:
        return False
    for path in written:
        print(f"Wrote {path}")
    return True


def _show(made: "Report", unit: "VoltageUnit") -> None:
    from ..report import fit
    from ..report.headlines import Rows
    from ..report.volts import in_unit

    def show(header: list[str], groups: dict[str, Rows]) -> None:
        terminal.show_table(header, in_unit((row for rows in groups.values() for row in rows), unit))

    differences = made.differences
    if differences.comparisons:
        show([f"Against {differences.baseline}", *differences.comparisons], differences.groups())
        terminal.show_text(f"\n{differences.explanation()}\n")
    for caution in differences.cautions():
        terminal.show_warning(caution)
    show(["", *made.runs], made.headlines)
    for label, fits in made.fits.items():
        print(f"\nSimulated less measured, in {label}:")
        terminal.show_table(fit.HEADER, fit.fit_rows(fits))
        if advice := fit.advice(made.runs[label], fits):
            terminal.show_text(advice)
