"""Run a command in a child process, so that a crash in OpenDSS ends in a message.

The pair acts as one process. The child has the terminal and the exit status, the parent passes signals on,
and the child ends at once if the parent is killed.
"""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from time import monotonic

from .. import crashes, terminal

_WINDOWS = sys.platform == "win32"
_INTERRUPTS = (signal.SIGINT, signal.SIGTERM)
_SAME_INTERRUPT_SECONDS = 1.0


def supervise(arguments: Sequence[str]) -> int:
    """Run `dss-svr` with these arguments, and give its exit status."""
    trail = crashes.Trail()
    try:
        status = _run_child(arguments, trail)
        crash = trail.explain(status) if status < 0 or crashes.is_crash(status) else None
    finally:
        trail.remove()
    if crash is None:
        return status
    terminal.restore_cursor()
    if crashes.is_crash(status):
        return _report(crash)
    if -status not in _INTERRUPTS:
        terminal.note(f"error: {crash.message}")
    if signal.getsignal(-status) != signal.SIG_DFL:
        signal.signal(-status, signal.SIG_DFL)
    signal.raise_signal(-status)  # a shell or a job scheduler must see what killed the command
    return 1


def _run_child(arguments: Sequence[str], trail: crashes.Trail) -> int:
    # Nothing is written to this pipe. It closes when this process ends, however that happens.
    lifeline, held = os.pipe()
    os.set_inheritable(lifeline, True)
    start = f"from {__name__} import serve; serve({0 if _WINDOWS else lifeline})"
    # Windows passes on no descriptor but the standard ones.
    child = subprocess.Popen(
        [sys.executable, "-P", f"-Xutf8={sys.flags.utf8_mode}", "-c", start, str(trail.folder), *arguments],
        stdin=lifeline if _WINDOWS else None,
        close_fds=_WINDOWS,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(path or os.curdir for path in sys.path)},
    )

    def pass_on(number: int, _: object) -> None:
        if not _WINDOWS:  # there the console tells both processes, and a signal would kill the child
            child.send_signal(number)

    before = {number: signal.signal(number, pass_on) for number in _INTERRUPTS}
    try:
        return child.wait()
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        os.close(lifeline)
        os.close(held)


def _report(crash: crashes.Crash) -> int:
    if crash.traceback and os.environ.get(terminal.TRACEBACK_VARIABLE):
        terminal.note(crash.traceback)
    terminal.note(f"error: {crash.message}")
    if crash.rescue:
        from ..studies.worker import Worker

        with terminal.guarded("The steps that were saved before the crash are kept."), Worker() as worker:
            terminal.note(worker.rescue(crash.rescue))
    return 2 if crash.bad_input else 1


def serve(lifeline: int) -> None:
    """The child's main function."""
    terminal.tolerate_any_encoding()
    crashes.leave_trail(sys.argv.pop(1))
    if lifeline == 0:  # on Windows, a pending read of stdin can block the loading of a library
        lifeline = os.dup(0)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def end_with_parent() -> None:
        os.read(lifeline, 1)
        crashes.remove_trail()
        os._exit(1)

    interrupted = -_SAME_INTERRUPT_SECONDS

    def interrupt(*_: object) -> None:
        """Ctrl-C comes from the terminal and again from the parent. The second would cut the saving short."""
        nonlocal interrupted
        if monotonic() - interrupted >= _SAME_INTERRUPT_SECONDS:
            interrupted = monotonic()
            raise KeyboardInterrupt

    threading.Thread(target=end_with_parent, daemon=True).start()
    for number in _INTERRUPTS:
        if number == signal.SIGTERM or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, interrupt)
    from .commands import run_here

    run_here()
