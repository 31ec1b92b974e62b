"""A child process that runs jobs one after another, and the handle that its parent holds.

Plain `multiprocessing` would not do. Its spawned children import the user's script again, which
needs a `__main__` guard; its pools fail every job when one child crashes; and its children outlive
a killed parent, holding their run folders' locks.
"""

import _thread
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from queue import SimpleQueue
from typing import IO, Any, Generic, Self, TypeVar

from .. import crashes
from ..activity import listening
from ..errors import InputError, StudyWarning

T = TypeVar("T")

# The jobs fill the cores between them, so threads inside a job would only compete.
_THREAD_VARIABLES = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "RAYON_NUM_THREADS"),
)
_SECONDS_TO_SAVE = 10.0  # between asking a child to stop and killing it
_SECONDS_BETWEEN_ACTIVITIES = 0.25  # as often as the progress bar is drawn


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """How a job ended: with a `value`, or with an `error` for the user to read."""

    value: T | None = None
    error: str | None = None
    bad_input: bool = False  # the error was an InputError
    warnings: tuple[str, ...] = ()  # the job's StudyWarnings
    traceback: str | None = None


class Worker:
    """Starts its process with the first job, and a new one after a crash."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._shared: bytes | None = None  # what the process holds already
        self._trail: crashes.Trail | None = None
        self._stopped = False
        self._guard = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.ask_to_stop()
        try:
            self.wait()
        finally:
            if self._trail:
                self._trail.remove()

    def run(
        self, job: bytes, shared: bytes, on_activity: Callable[[str], None] | None = None
    ) -> Outcome[Any]:
        """Run a pickled (function, arguments) pair, with the pickled first argument of `Pool.run`."""
        outcome = self._attempt(job, shared, on_activity)
        if isinstance(outcome, Outcome):
            return outcome
        kept = f" {self.rescue(outcome.rescue)}" if outcome.rescue else ""
        return Outcome(error=outcome.message + kept, bad_input=outcome.bad_input, traceback=outcome.traceback)

    def rescue(self, job: bytes) -> str:
        """Run the job that saves what a crashed process had finished, and say what is kept."""
        outcome = self._attempt(job, pickle.dumps(None), None)
        said = outcome.value if isinstance(outcome, Outcome) else None
        return said or "The steps that were saved before the crash are kept."

    def _attempt(
        self, job: bytes, shared: bytes, on_activity: Callable[[str], None] | None
    ) -> Outcome[Any] | crashes.Crash:
        with self._guard:
            if self._stopped:
                return Outcome(error="the job was cancelled")
            trail = self._trail = self._trail or crashes.Trail()
            process = self._process = self._process or _start(trail)
        assert process.stdin and process.stdout
        try:
            _send(process.stdin, (job, None if shared is self._shared else shared))
            self._shared = shared
            while isinstance(answer := pickle.load(process.stdout), str):
                if on_activity:
                    on_activity(answer)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self.wait()
            crash, self._trail = trail.explain(process.returncode), None
            trail.remove()
            return crash
        outcome: Outcome[Any] = pickle.loads(answer)
        return outcome

    def ask_to_stop(self) -> None:
        """Interrupt the running job as Ctrl-C would, and take no more. Any thread may call this."""
        with self._guard, suppress(OSError):
            self._stopped = True
            if self._process and self._process.stdin:
                self._process.stdin.close()

    def wait(self) -> None:
        if (process := self._process) is None:
            return
        try:
            with suppress(subprocess.TimeoutExpired):
                process.wait(_SECONDS_TO_SAVE)
        finally:
            process.kill()
            process.wait()
            self._process = self._shared = None
            for pipe in filter(None, (process.stdin, process.stdout)):
                with suppress(OSError):
                    pipe.close()


def _start(trail: crashes.Trail) -> "subprocess.Popen[bytes]":
    environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1")
    environment["PYTHONPATH"] = os.pathsep.join(path or os.curdir for path in sys.path)
    return subprocess.Popen(
        # -P: a stray random.py in the working directory must not shadow what the parent imports.
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()", str(trail.folder)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
        # Ctrl-C reaches only the parent, which passes it on once: a second would cut the saving short.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def _send(pipe: IO[bytes], message: object) -> None:
    # Jobs and outcomes are pickled already, so that one that fails to load leaves the pipe in step.
    pickle.dump(message, pipe)
    pipe.flush()


def serve() -> None:
    """The child's main loop. It ends when the parent closes the pipe, or dies."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    with open(os.devnull, "r+b") as nothing:  # noqa: PTH123 (not a path on Windows)
        # Whatever a job or a C library prints must stay out of the pipes.
        os.dup2(nothing.fileno(), 0)
        os.dup2(2 if sys.stderr else nothing.fileno(), 1)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    crashes.leave_trail(sys.argv[1])
    jobs: SimpleQueue[tuple[bytes, bytes | None] | None] = SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                jobs.put(pickle.load(requests))
        _thread.interrupt_main()
        jobs.put(None)

    shared, last_told = b"", 0.0

    def tell(activity: str) -> None:
        nonlocal last_told
        if time.monotonic() - last_told >= _SECONDS_BETWEEN_ACTIVITIES:
            last_told = time.monotonic()
            with suppress(OSError):  # the parent has died, and `listen` is about to interrupt the job
                _send(answers, activity)

    with suppress(KeyboardInterrupt, OSError), listening(tell):
        threading.Thread(target=listen, daemon=True).start()
        while (request := jobs.get()) is not None:
            shared = request[1] or shared
            crashes.note()  # the last job's place says nothing of this one
            _send(answers, _answer(request[0], shared))
    crashes.remove_trail()
    sys.stdout.flush()
    os._exit(0)  # unloading the solvers takes a noticeable time and saves nothing


_load_once = lru_cache(maxsize=1)(pickle.loads)


def _answer(job: bytes, shared: bytes) -> bytes:
    function: Callable[..., object]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", StudyWarning)
        try:
            function, arguments = pickle.loads(job)
            first = _load_once(shared)
            outcome = Outcome(function(*arguments) if first is None else function(first, *arguments))
            pickle.dumps(outcome)  # a value that cannot travel fails the job, not the process
        except Exception as error:
            explained = isinstance(error, InputError | OSError)
            outcome = Outcome(
                error=str(error) if explained else f"{type(error).__name__}: {error}",
                bad_input=isinstance(error, InputError),
                traceback=traceback.format_exc(),
            )
    messages = dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, StudyWarning))
    return pickle.dumps(replace(outcome, warnings=tuple(messages)))
