"""What the command line prints. Users' text goes through here, and is never read as rich markup."""

import io
import os
import shutil
import sys
import textwrap
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from time import monotonic

from .activity import listening
from .errors import InputError, StudyWarning

TRACEBACK_VARIABLE = "DSS_SVR_TRACEBACK"
_SHOWN_AFTER_SECONDS = 1.0  # the activities of a quicker step would only flicker
_LOGGED_EVERY_SECONDS = 15.0
_PROSE_COLUMNS = 100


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


class _Step:
    """The unit of work that is under way, and what it is busy with."""

    def __init__(self) -> None:
        self.activity = ""
        self._started = self._logged = monotonic()
        self._position = ""

    def begin(self, done: int, total: int) -> None:
        self.activity, self._position = "", f"{done:,} of {total:,}"
        self._started = self._logged = monotonic()

    def __str__(self) -> str:
        seconds = monotonic() - self._started
        return (
            f"{self.activity} ({seconds:.0f} s)" if self.activity and seconds >= _SHOWN_AFTER_SECONDS else ""
        )

    def keep(self, activity: str) -> None:
        self.activity = activity

    def log(self, unit: str, activity: str) -> None:
        self.activity = activity
        if monotonic() - self._logged >= _LOGGED_EVERY_SECONDS:
            self._logged = monotonic()
            note(f"progress: {self._position or 0} {unit} done; {self}")


@contextmanager
def progress_bar(unit: str) -> Iterator[Callable[[int, int], None]]:
    """Yield `progress(done, total)`. A terminal gets a bar; a log gets a line only within a long step."""
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        MofNCompleteColumn,
        Progress,
        TextColumn,
        TimeElapsedColumn,
        TimeRemainingColumn,
    )

    step = _Step()
    console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
    if not console.is_terminal:
        with listening(partial(step.log, unit)):
            yield step.begin
        return
    counts = (BarColumn(bar_width=20), MofNCompleteColumn(), unit)
    times = (TimeElapsedColumn(), "left", TimeRemainingColumn())
    busy = TextColumn("{task.fields[step]}", markup=False)
    # Lines for the same terminal are printed above the bar; a redirected stdout must keep its own.
    shared = sys.stdout.isatty()
    bar = Progress(
        *counts, *times, busy, console=console, transient=True, refresh_per_second=4, redirect_stdout=shared
    )
    with bar, listening(step.keep):
        task = bar.add_task(unit, total=None, step=step)
        state = bar.tasks[0]

        def show(done: int, total: int) -> None:
            step.begin(done, total)
            if state.total is None:  # a resumed run's head start must not count as speed
                bar.reset(task, completed=done, total=total, step=step)
            else:
                bar.update(task, completed=done, total=total)

        yield show


def restore_cursor() -> None:
    """After a process has died with its progress bar on the terminal."""
    if sys.stderr.isatty():
        from rich.console import Console

        Console(stderr=True).show_cursor()
        note("")


def show_text(text: str) -> None:
    """Prose, folded between words."""
    width = min(shutil.get_terminal_size().columns, _PROSE_COLUMNS)
    print("\n".join(textwrap.fill(line, width, break_on_hyphens=False) for line in text.split("\n")))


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
