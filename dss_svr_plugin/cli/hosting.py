"""The `hosting-capacity` command."""

from pathlib import Path
from typing import Annotated, Any

import typer

from .. import terminal
from .options import Overrides, Scheduler, Workers, how_to_go_on, quoted


def hosting_capacity(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO", help="The study's TOML file.")],
    buses: Annotated[
        list[str],
        typer.Option(
            "--bus", metavar="B", help='A bus, a quoted glob as "*", or nodes as 675.1 or "*.1". Repeatable.'
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the table and the scenarios.")],
    overrides: Overrides = None,
    phases: Annotated[
        list[int] | None, typer.Option(metavar="N", help="Keep the buses with N phases. Repeatable.")
    ] = None,
    min_kv: Annotated[
        float, typer.Option(metavar="KV", help="Keep the buses of at least this base, line to line.")
    ] = 0.0,
    criteria: Annotated[
        list[str] | None,
        typer.Option(
            "--criterion",
            metavar="NAME[=LIMIT]",
            help="Add voltage_change, regulator_change, reverse_head, reverse_regulator, tap_operations, "
            "or all. Repeatable.",
        ),
    ] = None,
    allow_existing: Annotated[
        bool, typer.Option("--allow-existing", help="Tolerate violations that the plant does not worsen.")
    ] = False,
    existing_tolerance_pu: Annotated[
        float, typer.Option(metavar="PU", help="How much worse an existing voltage violation may get.")
    ] = 0.001,
    existing_tolerance_pct: Annotated[
        float, typer.Option(metavar="PCT", help="Likewise for an overload or a volt-watt cut, of the rating.")
    ] = 1.0,
    volt_var: Annotated[
        bool, typer.Option("--volt-var", help="Give the plant IEEE 1547's volt-var curve.")
    ] = False,
    compare: Annotated[
        bool, typer.Option("--compare", help="Run under RegControl, with volt-var, and scheduled.")
    ] = False,
    max_curtailment_pct: Annotated[
        float, typer.Option(metavar="PCT", help="The share of the plant's energy that may be curtailed.")
    ] = 0.0,
    ignore_loading: Annotated[
        bool, typer.Option("--ignore-loading", help="Drop the 100% rule, but not limits.max_loading_pct.")
    ] = False,
    max_kw: Annotated[float, typer.Option(metavar="KW", help="The largest size to try.")] = 100_000.0,
    by_step: Annotated[
        bool, typer.Option("--by-step", help="Also find the most that each bus can take at each step.")
    ] = False,
    shape: Annotated[
        str | None, typer.Option(metavar="NAME", help="The feeder's LoadShape to follow, with no profile.")
    ] = None,
    load: Annotated[bool, typer.Option("--load", help="Host a new load in place of a plant.")] = False,
    power_factor: Annotated[float, typer.Option(metavar="PF", help="That load's, lagging.")] = 0.95,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the results in DIR.")] = False,
) -> None:
    """Find the largest PV plant or load that each bus can take."""
    with terminal.guarded(how_to_go_on("The finished buses are kept.", overwrite)):
        from ..scenario import Scenario

        study = Scenario.load(scenario, overrides or [])

        from ..report import hosting_table
        from ..studies.hosting import capacity, comparison

        with terminal.progress_bar("buses") as progress:
            options: dict[str, Any] = {
                "phases": phases,
                "min_kv": min_kv,
                "criteria": criteria or (),
                "allow_existing": allow_existing,
                "existing_tolerance_pu": existing_tolerance_pu,
                "existing_tolerance_pct": existing_tolerance_pct,
                "volt_var": volt_var,
                "max_curtailment_pct": max_curtailment_pct,
                "ignore_loading": ignore_loading,
                "max_kw": max_kw,
                "by_step": by_step,
                "shape": shape,
                "load": load,
                "power_factor": power_factor,
                "overwrite": overwrite,
                "workers": workers,
                "scheduler": scheduler,
                "progress": progress,
            }
            find = comparison.compare_controls if compare else capacity.hosting_capacity
            table = find(study, buses, out, **options)
        top = table.head(hosting_table.MOST_ROWS)
        terminal.show_table(*(hosting_table.compared if compare else hosting_table.by_bus)(top))
        if len(table) > len(top):
            print(f"... and {len(table) - len(top):,} more buses")
        print(f"\nThe table is in {out}, with a scenario to run for each {'load' if load else 'plant'}.")
        if by_step:
            print("Each step's capacity is in by_step.parquet, and each hour's least in by_month_hour.csv.")
        print(f"For its map and a CSV: dss-svr report {quoted(out)} --out hosting.html")
