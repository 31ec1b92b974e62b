"""The `dss-svr` command. `commands.py` lists the commands, and `supervisor.py` watches them for a crash.

Each command imports what it needs itself, so that `--help` is instant.
"""

import signal
import sys
from pathlib import Path
from typing import Any

from .. import terminal

# The commands that load OpenDSS themselves. A batch leaves that to its workers.
_OPEN_FEEDERS = {"inspect", "run", "report", "hosting-capacity", "tune", "export"}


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
    from .commands import run_here

    run_here()


def __getattr__(name: str) -> Any:
    """`app` is imported on first use, so that a supervising process does not load typer."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .commands import app

    return app
