"""What the command line prints. Users' text goes through here, and is never read as rich markup."""

import io
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from .errors import InputError, StudyWarning

TRACEBACK_VARIABLE = "DSS_SVR_TRACEBACK"


def tolerate_any_encoding() -> None:
    """A legacy code page shows what it cannot encode as an escape, where it would raise."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def note(message: str) -> None:
    """A line on stderr, above the progress bar if there is one."""
    print(message, file=sys.stderr, flush=True)


def show_warning(message: object) -> None:
    note("warning: " + " ".join(str(message).split()))


@contextmanager
def guarded(if_interrupted: str = "") -> Iterator[None]:
    """Run a command's body: one line per warning, and a short message and exit status per failure."""
    shown: set[str] = set()

    def show_once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            show_warning(message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", StudyWarning)
        warnings.showwarning = show_once
        try:
            yield
        except KeyboardInterrupt:
            note(f"Interrupted. {if_interrupted}".strip())
            sys.exit(1)
        except BrokenPipeError:
            raise  # `dss-svr inspect | head`, which typer ends quietly
        except Exception as error:
            if os.environ.get(TRACEBACK_VARIABLE):
                traceback.print_exc()
            if isinstance(error, InputError | OSError):
                note(f"error: {error}")
            else:
                note(f"error: {type(error).__name__}: {error} (set {TRACEBACK_VARIABLE}=1 to see where)")
            sys.exit(2 if isinstance(error, InputError) else 1)


@contextmanager
def progress_bar(unit: str) -> Iterator[Callable[[int, int], None]]:
    """Yield `progress(done, total)`. It draws only on a terminal, so logs stay clean."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

    console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
    if not console.is_terminal:
        yield lambda done, total: None
        return
    columns = (BarColumn(), MofNCompleteColumn(), unit, TimeElapsedColumn(), "left", TimeRemainingColumn())
    # Lines for the same terminal are printed above the bar; a redirected stdout must keep its own.
    shared = sys.stdout.isatty()
    with Progress(
        *columns, console=console, transient=True, refresh_per_second=4, redirect_stdout=shared
    ) as bar:
        task = bar.add_task(unit, total=None)
        state = bar.tasks[0]

        def show(done: int, total: int) -> None:
            if state.total is None:  # a resumed run's head start must not count as speed
                bar.reset(task, completed=done, total=total)
            else:
                bar.update(task, completed=done, total=total)

        yield show


def show_table(header: Sequence[str] | None, rows: Sequence[Sequence[str]]) -> None:
    """Labels in the first column and figures in the others."""
    from rich.console import Console
    from rich.table import Table

    table = Table(box=None, show_header=header is not None, pad_edge=False)
    for index, title in enumerate(header or [""] * len(rows[0])):
        table.add_column(title, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    # A file or a pipe has no width to fold figures at.
    width = None if sys.stdout.isatty() else 10_000
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)
