"""The list of commands."""

import sys
from typing import Annotated

import typer

from . import field, hosting, report, run

app = typer.Typer(
    help="Schedule step-voltage regulator taps and DG in OpenDSS. Start with: dss-svr init demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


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


for command in (
    run.init,
    run.inspect,
    run.run,
    report.report,
    hosting.hosting_capacity,
    run.batch,
    field.tune,
    field.export,
):
    app.command()(command)


def run_here() -> None:
    # On Windows, click would expand a glob of buses against the file system.
    app(prog_name="dss-svr", windows_expand_args="hosting-capacity" not in sys.argv)
