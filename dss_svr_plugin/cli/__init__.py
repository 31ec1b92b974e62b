"""The `dss-svr` command. Each command imports what it needs itself, so that `--help` is instant."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from .. import terminal
from . import field, hosting, report, run

# The commands that load OpenDSS themselves. A batch leaves that to its workers.
_OPEN_FEEDERS = {"inspect", "run", "report", "hosting-capacity", "tune", "export"}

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


def main() -> None:
    terminal.tolerate_any_encoding()
    # A job scheduler's polite kill saves the finished steps, as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # A program that calls this function keeps its own process, with whatever it has set up there.
    program, arguments = Path(sys.argv[0]), sys.argv[1:]
    is_ours = "dss-svr" in (program.stem, program.parent.stem) or program.parent == Path(__file__).parents[1]
    if is_ours and _OPEN_FEEDERS & set(arguments[:1]) and not {"-h", "--help"} & set(arguments):
        from .supervisor import supervise

        sys.exit(supervise(arguments))
    run_here()


def run_here() -> None:
    terminal.tolerate_any_encoding()
    # On Windows, click would expand a glob of buses against the file system.
    app(prog_name="dss-svr", windows_expand_args="hosting-capacity" not in sys.argv)
