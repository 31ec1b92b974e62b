"""Find out where a child process crashed. OpenDSS is native code, and some input kills it without a word.

The parent makes a `Trail`, and the child notes in it each script line and step that it starts. The note is a
mapped file, so it is quick to write and outlives the child. In any other process the notes do nothing.
"""

import faulthandler
import mmap
import pickle
import re
import shutil
import signal
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

_NOTE_BYTES = 8192
_CRASH_SIGNALS = {
    getattr(signal, name, None) for name in ("SIGSEGV", "SIGABRT", "SIGBUS", "SIGFPE", "SIGILL", "SIGTRAP")
}
# Ours; Python's when its output is closed; click's after Ctrl-C; and Windows' after Ctrl-Break.
_ORDERLY_STATUSES = (0, 1, 2, 120, 130, 0xC000013A)
_TOP_FRAME = re.compile(r'Current thread .*\n\s*File "(.*)"')
_ENGINE_PACKAGE = re.compile(r"[\\/](dss|opendss|opendssdirect)[\\/]+\w+\.py$")


@dataclass(frozen=True)
class Crash:
    message: str
    bad_input: bool = False
    traceback: str | None = None
    rescue: bytes | None = None  # a job for a `Worker`, which saves the finished work and says what it is


class Trail:
    """The parent's side. The child is given `folder`, and calls `leave_trail` with it."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="dss-svr-"))
        (self.folder / "note").write_bytes(bytes(_NOTE_BYTES))

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def explain(self, status: int) -> Crash:
        """What to say of a child that died with this status."""
        kind, _, place = self._read("note").partition(b"\0")[0].decode(errors="replace").partition(" ")
        cause, traceback = _cause_of_death(status), self._read("traceback").decode(errors="replace") or None
        if not (place and is_crash(status)):
            where = f" at step {place}" if kind == "step" else ""
            return Crash(f"the process running it died{where} ({cause})", traceback=traceback)
        if kind == "line":
            remedy = (
                "Correct it, or an earlier command that it relies on: look for a list of the wrong length."
            )
            return Crash(f"{place}: OpenDSS crashed on this command ({cause}). {remedy}", True, traceback)
        frames = _TOP_FRAME.findall(traceback or "")
        in_engine = not frames or bool(_ENGINE_PACKAGE.search(frames[-1]))
        who = "OpenDSS" if in_engine else "The process"
        if kind == "step":
            job = self._read("rescue")
            rescue = pickle.dumps((_rescue, (job, int(place)))) if job else None
            remedy = " Check what the profiles and the feeder's controls do at that step." * in_engine
            return Crash(f"{who} crashed at step {place} ({cause}).{remedy}", False, traceback, rescue)
        remedy = " Check that the feeder solves in OpenDSS by itself." * in_engine
        message = f"{who} crashed after the feeder's last command, which is {place} ({cause}).{remedy}"
        return Crash(message, in_engine, traceback)

    def _read(self, name: str) -> bytes:
        try:
            return (self.folder / name).read_bytes()
        except OSError:
            return b""


def _rescue(job: bytes, step: int) -> object:
    """The job is loaded only here, in the next child, as it imports the engine."""
    function, arguments = pickle.loads(job)
    return function(*arguments, step)


def is_crash(status: int) -> bool:
    """Whether a process with this status neither chose to end, nor was told to."""
    return -status in _CRASH_SIGNALS if status < 0 else status not in _ORDERLY_STATUSES


def _cause_of_death(status: int) -> str:
    if status >= 0:
        return (
            f"exit status {status:#x}" if status > 255 else f"exit status {status}"
        )  # as Windows lists them
    hint = "; out of memory?" if status == -9 else ""
    return f"signal {-status}, {signal.strsignal(-status)}{hint}"


# The child's side.
_folder: Path | None = None
_mapped: mmap.mmap | None = None
_line = ""
_step: int | None = None


def leave_trail(folder: str) -> None:
    global _folder, _mapped
    _folder = Path(folder)
    with (_folder / "note").open("r+b") as file:
        _mapped = mmap.mmap(file.fileno(), _NOTE_BYTES)
    faulthandler.enable((_folder / "traceback").open("w"))  # which keeps the file open


def remove_trail() -> None:
    """For a child that has lost its parent."""
    if _folder:
        shutil.rmtree(_folder, ignore_errors=True)


def note(text: str = "") -> None:
    if _mapped is not None:
        encoded = text.encode(errors="replace")[: _NOTE_BYTES - 1] + b"\0"
        _mapped[: len(encoded)] = encoded


def at_line(place: str) -> None:
    """The engine is about to run the command at this place of a script."""
    global _line
    _line = place
    note(f"line {place}")


def after_script() -> None:
    # A twin engine compiles the feeder in the middle of a step.
    note(f"after {_line}" if _step is None else f"step {_step}")


@contextmanager
def at_step(step: int) -> Iterator[None]:
    global _step
    _step = step
    note(f"step {step}")
    try:
        yield
    finally:
        _step = None


@contextmanager
def rescued_by(function: Callable[..., str], *arguments: object) -> Iterator[None]:
    """If a step crashes in here, another process calls `function(*arguments, step)`."""
    if _folder is None:
        yield
        return
    (_folder / "rescue").write_bytes(pickle.dumps((function, arguments)))
    try:
        yield
    finally:
        (_folder / "rescue").unlink(missing_ok=True)
