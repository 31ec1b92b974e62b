"""The commands that set up and run studies."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from .. import terminal
from .options import Overrides, Scheduler, Workers, how_to_go_on, quoted


def init(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")]) -> None:
    """Write a runnable example with its feeder and profile. No file of yours is replaced."""
    with terminal.guarded():
        from ..example import write_example

        scenario = write_example(folder)
        print(f"Wrote {scenario}. Run it with:\n  dss-svr run {quoted(scenario)} --out runs/demo")


def inspect(
    path: Annotated[Path, typer.Argument(metavar="SCENARIO_OR_DSS", help="A scenario or a master file.")],
    overrides: Overrides = None,
) -> None:
    """Show what was understood of a feeder or a scenario."""
    with terminal.guarded():
        from ..studies.inspection import describe

        print(describe(path, overrides or []))


def run(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO", help="The study's TOML file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the tables and run.json.")],
    overrides: Overrides = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue an unfinished run in DIR.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a run in DIR.")] = False,
    parts: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Run the span as N parts side by side.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run a study and log every step as Parquet."""
    in_place = " in place of --overwrite" if overwrite else ""
    with terminal.guarded():
        from ..scenario import Scenario

        study = Scenario.load(scenario, overrides or [])  # a typing mistake need not wait for the solvers
    go_on = "" if study.helics else f" To go on, run again with --resume{in_place}."
    with terminal.guarded(f"The finished steps are kept.{go_on}"):
        from ..report.headlines import headline_rows
        from ..studies import timeseries

        with terminal.progress_bar("steps") as progress:
            results = timeseries.run(
                study,
                out,
                resume=resume,
                overwrite=overwrite,
                progress=progress,
                parts=parts,
                workers=workers,
                scheduler=scheduler,
            )
        terminal.show_table(None, headline_rows([results]))
        print(f"\nThe tables are in {out}. For plots:\n  dss-svr report {quoted(out)} --out report.html")


def batch(
    scenarios: Annotated[list[Path], typer.Argument(metavar="SCENARIO...", help="The studies' TOML files.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Each run goes to DIR/<scenario's file stem>.")],
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Run every scenario afresh.")] = False,
) -> None:
    """Run many studies; a rerun does only what is left."""
    with terminal.guarded(how_to_go_on("The finished steps are kept.", overwrite)):
        from ..studies.batch import BatchRun, run_batch
        from ..studies.pool import Outcome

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
