"""The commands that take a result to the field."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .. import terminal
from ..errors import InputError
from .options import Overrides, Scheduler, Workers, how_to_go_on, quoted

if TYPE_CHECKING:
    from ..report.volts import VoltageUnit


def tune(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO", help="The study's TOML file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for settings.dss and the sheet.")],
    overrides: Overrides = None,
    ranges: Annotated[
        list[str] | None,
        typer.Option(
            "--range",
            metavar="NAME=LOW:HIGH",
            help="Narrow a setting, as vreg=118:124, creg1a.band=2:3 or x=0, on the 120 V base. Repeatable.",
        ),
    ] = None,
    increments: Annotated[
        list[str] | None,
        typer.Option(
            "--increment",
            metavar="NAME=SIZE",
            help="A setting's steps, in the controller's own units, as vreg=1. Repeatable.",
        ),
    ] = None,
    span_only: Annotated[
        bool, typer.Option("--span-only", help="Judge the span alone, with no stress cases.")
    ] = False,
    also: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="SCENARIO",
            help="Another scenario in which the settings must be no worse than the shipped ones. Repeatable.",
        ),
    ] = None,
    prefer: Annotated[
        str,
        typer.Option(
            metavar="limits|cost",
            help="The fewest violations first, or the least cost with no more of them than as shipped.",
        ),
    ] = "limits",
    least_gain: Annotated[
        float,
        typer.Option(metavar="PCT", help="The share of the energy that a controller's change must save."),
    ] = 0.05,
    any_sign: Annotated[
        bool, typer.Option("--any-sign", help="Let the compensation change its sign.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the results in DIR.")] = False,
) -> None:
    """Find settings for the feeder's RegControls and CapControls."""
    with terminal.guarded(how_to_go_on("The finished work is kept.", overwrite)):
        from ..scenario import Scenario

        study, narrowed = Scenario.load(scenario, overrides or []), dict(map(_range, ranges or []))

        from ..studies.tuning import tuning

        with terminal.progress_bar("rounds") as progress:
            tuning.tune(
                study,
                out,
                ranges=narrowed,
                increments=dict(map(_increment, increments or [])),
                any_sign=any_sign,
                span_only=span_only,
                also=also,
                prefer=prefer,
                least_gain_pct=least_gain,
                overwrite=overwrite,
                workers=workers,
                scheduler=scheduler,
                progress=progress,
            )
        show_tuning(out, just_tuned=True)
        print(f"\nThe settings are in {out}. For a page:\n  dss-svr report {quoted(out)} --out tuned.html")


def show_tuning(
    folder: Path, page: Path | None = None, unit: "VoltageUnit" = "pu", just_tuned: bool = False
) -> None:
    """Print a tune folder's tables, and write its page."""
    from ..report.tuning_page import TuneReport
    from ..report.volts import in_unit

    report = TuneReport(folder)
    if page is not None:
        report.write(page, unit)
    for header, rows in report.tables():
        terminal.show_table(header, [[c.replace("→", "->") for c in row] for row in in_unit(rows, unit)])
        print()
    for remarks in (report.remarks(), report.choices.remarks()):
        terminal.show_text(" ".join(remarks))
    for caution in report.cautions(span_only=not just_tuned):  # `tune` has warned of that
        terminal.show_warning(caution)


def _range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.rpartition("=")
    try:
        low, high = map(float, ends.split(":") if ":" in ends else [ends, ends])
    except ValueError:
        name = ""
    if not name.strip():
        raise InputError(f'--range "{text}": write NAME=LOW:HIGH, as vreg=118:124')
    return name, (low, high)


def _increment(text: str) -> tuple[str, float]:
    name, _, size = text.rpartition("=")
    with suppress(ValueError):
        if name.strip():
            return name, float(size)
    raise InputError(f'--increment "{text}": write NAME=SIZE, as vreg=1')


def export(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for study.dss and schedule.csv.")],
    step: Annotated[
        int | None, typer.Option(metavar="N", help="End the script at this step, counted from 0.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Also replace files no export wrote.")
    ] = False,
) -> None:
    """Write a run as a script for plain OpenDSS, and a switching list."""
    with terminal.guarded():
        from ..studies.export import exporting

        with terminal.progress_bar("runs") as progress:
            progress(0, 1)
            made = exporting.export(run, out, step=step, overwrite=overwrite)
        terminal.show_text(
            f"Wrote {out / made.script.name}, which ends solved at step {made.step:,}. "
            f"Its voltages are within {made.mismatch_pu:.6f} pu of the run's.\n"
            f"Wrote {out / 'schedule.csv'}, with {len(made.schedule):,} changes of position."
        )
