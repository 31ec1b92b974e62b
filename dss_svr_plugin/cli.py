"""The `dss-svr` command. Each command imports what it needs itself, so that `--help` is instant."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from . import terminal

app = typer.Typer(
    help="Schedule step-voltage regulator taps and DG in OpenDSS. Start with: dss-svr init demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Override a scenario key, as control.method=fixed. Repeatable."
    ),
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Local processes. One per core by default.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler in place of local processes.")
]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"dss-svr {version('dss-svr-plugin')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Holds the options that come before a command."""


@app.command()
def init(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")]) -> None:
    """Write a runnable example with its feeder and profile."""
    with terminal.guarded():
        from .example import write_example

        scenario = write_example(folder)
        print(f"Wrote {scenario}. Run it with:\n  dss-svr run {_quoted(scenario)} --out runs/demo")


@app.command()
def inspect(
    path: Annotated[Path, typer.Argument(metavar="SCENARIO_OR_DSS", help="A scenario or a master file.")],
    overrides: Overrides = None,
) -> None:
    """Show what was understood of a feeder or a scenario."""
    with terminal.guarded():
        from .studies.inspection import describe

        print(describe(path, overrides or []))


@app.command()
def run(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO", help="The study's TOML file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the tables and run.json.")],
    overrides: Overrides = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue an unfinished run in DIR.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a run in DIR.")] = False,
) -> None:
    """Run a study and log every step as Parquet."""
    in_place = " in place of --overwrite" if overwrite else ""
    with terminal.guarded(f"The finished steps are kept. To go on, run again with --resume{in_place}."):
        from .scenario import Scenario

        study = Scenario.load(scenario, overrides or [])  # a typing mistake need not wait for the solvers

        from .results.headlines import headline_rows
        from .studies import timeseries

        with terminal.progress_bar("steps") as progress:
            results = timeseries.run(study, out, resume=resume, overwrite=overwrite, progress=progress)
        terminal.show_table(None, headline_rows([results]))
        print(f"\nThe tables are in {out}. For plots:\n  dss-svr report {_quoted(out)} --out report.html")


@app.command()
def report(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="Run folders, or a batch's folder.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="The page. Without it, only the table is shown.")
    ] = None,
) -> None:
    """Compare runs in a table and on a page of plots."""
    with terminal.guarded():
        from .results.headlines import headline_rows
        from .results.report import open_runs, write_report

        opened = open_runs(runs)
        if out is not None:
            write_report(opened, out)
        terminal.show_table(["", *opened], headline_rows(list(opened.values())))
        if out is not None:
            print(f"\nWrote {out}")


@app.command()
def hosting_capacity(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO", help="The study's TOML file.")],
    buses: Annotated[
        list[str],
        typer.Option("--bus", metavar="B", help="A bus, or some of its nodes, as 675.1. Repeatable."),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the table and the scenarios.")],
    overrides: Overrides = None,
    max_curtailment_pct: Annotated[
        float, typer.Option(metavar="PCT", help="The share of the plant's energy that may be curtailed.")
    ] = 0.0,
    ignore_loading: Annotated[
        bool, typer.Option("--ignore-loading", help="Let lines and transformers go above 100%.")
    ] = False,
    max_kw: Annotated[float, typer.Option(metavar="KW", help="The largest size to try.")] = 100_000.0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the results in DIR.")] = False,
) -> None:
    """Find the largest PV plant that each bus can take."""
    without = " without --overwrite" if overwrite else ""
    with terminal.guarded(f"The finished buses are kept. To go on, run the same command again{without}."):
        from .scenario import Scenario

        study = Scenario.load(scenario, overrides or [])

        from .studies.hosting import capacity, summary

        with terminal.progress_bar("buses") as progress:
            table = capacity.hosting_capacity(
                study,
                buses,
                out,
                max_curtailment_pct=max_curtailment_pct,
                ignore_loading=ignore_loading,
                max_kw=max_kw,
                overwrite=overwrite,
                workers=workers,
                scheduler=scheduler,
                progress=progress,
            )
        terminal.show_table(summary.HEADER, summary.rows(table))
        print(f"\nThe table is in {out}, with a scenario to run for each plant.")


@app.command()
def batch(
    scenarios: Annotated[list[Path], typer.Argument(metavar="SCENARIO...", help="The studies' TOML files.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Each run goes to DIR/<scenario's file stem>.")],
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Run every scenario afresh.")] = False,
) -> None:
    """Run many studies; a rerun does only what is left."""
    without = " without --overwrite" if overwrite else ""
    with terminal.guarded(f"The finished steps are kept. To go on, run the same command again{without}."):
        from .studies.batch import BatchRun, run_batch
        from .studies.pool import Outcome

        ended: list[str] = []
        with terminal.progress_bar("runs") as progress:

            def show(name: str, outcome: Outcome[BatchRun]) -> None:
                for warning in outcome.warnings:
                    terminal.show_warning(f"{name}: {warning}")
                if outcome.value is None:
                    terminal.note(f"error: {name}: {outcome.error}")
                else:
                    print(f"{name}: {outcome.value}", flush=True)
                ended.append(name)
                progress(len(ended), len(scenarios))

            progress(0, len(scenarios))
            outcomes = run_batch(
                scenarios,
                out,
                overrides=overrides or [],
                overwrite=overwrite,
                workers=workers,
                scheduler=scheduler,
                on_done=show,
            )
        failed = [outcome for outcome in outcomes.values() if outcome.error is not None]
        print(f"{len(outcomes) - len(failed)} of {len(outcomes)} runs are complete in {out}.")
        if failed:
            sys.exit(2 if all(outcome.bad_input for outcome in failed) else 1)


def _quoted(path: Path) -> str:
    return f'"{path}"' if " " in str(path) else str(path)


def main() -> None:
    terminal.tolerate_any_encoding()
    # A job scheduler's polite kill saves the finished steps, as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    app(prog_name="dss-svr")
