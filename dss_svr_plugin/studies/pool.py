"""Runs independent jobs side by side, in local processes or on a Dask cluster."""

import os
import pickle
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from functools import partial
from queue import Empty, LifoQueue, SimpleQueue
from typing import Any, Self, TypeVar

from ..activity import announce
from ..errors import InputError, some
from .worker import Outcome, Worker

__all__ = ["Outcome", "Pool", "require_success", "run_jobs"]

T = TypeVar("T")
_Ended = Generator[tuple[str, Outcome[Any]] | None, None, None]  # None now and then, while jobs run
_WAIT_SECONDS = 0.2  # and not for ever, because Windows delivers no Ctrl-C during an endless wait


class Pool:
    """Keeps its processes, or its connection, from one `run` to the next. Leaving it stops their jobs.

    `workers` is the number of local processes, one per core by default; `scheduler` is the address
    of a Dask scheduler to use in their place.
    """

    def __init__(self, workers: int | None = None, scheduler: str | None = None) -> None:
        if workers is not None and scheduler is not None:
            raise InputError("--workers starts local processes and --scheduler uses a cluster; choose one")
        if workers is not None and workers < 1:
            raise InputError(f"workers must be 1 or more, not {workers}")
        self._count, self._scheduler = workers or _cores(), scheduler
        self._stack = ExitStack()
        self._workers: list[Worker] = []
        self._idle: LifoQueue[Worker] = LifoQueue()  # the last to end a job has its imports done

    def __enter__(self) -> Self:
        if self._scheduler is None:
            self._threads = self._stack.enter_context(ThreadPoolExecutor(self._count))
        else:
            self._client = self._stack.enter_context(_connect(self._scheduler))
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the jobs, and wait for the local ones to save their work."""
        with self._stack:
            for worker in self._workers:  # all are asked before any is waited for
                worker.ask_to_stop()

    def run(
        self,
        function: Callable[..., T],
        jobs: Mapping[str, Sequence[Any]],
        *,
        shared: Any = None,
        on_done: Callable[[str, Outcome[T]], None] | None = None,
        meanwhile: Callable[[], None] | None = None,
    ) -> dict[str, Outcome[T]]:
        """Call `function(*arguments)` for each named job, and return the outcomes in the jobs' order.

        Every job runs in a child process, so an exception or a crash fails that job alone. `function`
        must be importable (not defined in `__main__`), and its arguments and value must pickle.
        `shared`, unless None, goes before every job's arguments. It travels once to each process, whose
        jobs must leave it unchanged. `on_done` is called in this thread as each job ends, and `meanwhile`
        several times a second.
        """
        pickled = {name: pickle.dumps((function, tuple(arguments))) for name, arguments in jobs.items()}
        common = pickle.dumps(shared)
        ended = self._locally(pickled, common) if self._scheduler is None else self._on_dask(pickled, common)
        outcomes = {}
        with closing(ended):
            for result in ended:
                if result is None:
                    if meanwhile is not None:
                        meanwhile()
                    continue
                name, outcome = result
                outcomes[name] = outcome
                if on_done is not None:
                    on_done(name, outcome)
        return {name: outcomes[name] for name in jobs}

    def _locally(self, jobs: Mapping[str, bytes], shared: bytes) -> _Ended:
        while len(self._workers) < min(self._count, len(jobs)):
            self._workers.append(self._stack.enter_context(Worker()))
            self._idle.put(self._workers[-1])
        activities: dict[str, str] = {}

        def run(name: str) -> Outcome[Any]:
            worker = self._idle.get()
            try:
                return worker.run(jobs[name], shared, partial(activities.__setitem__, name))
            finally:
                activities.pop(name, None)
                self._idle.put(worker)

        running = {self._threads.submit(run, name): name for name in jobs}
        while running:
            for future in wait(running, timeout=_WAIT_SECONDS, return_when="FIRST_COMPLETED").done:
                yield running.pop(future), future.result()
            yield None
            if busy := next(iter(activities.copy().items()), None):
                announce(": ".join(busy))

    def _on_dask(self, jobs: Mapping[str, bytes], shared: bytes) -> _Ended:
        client = self._client
        # A task, and not scattered data, so that it waits for a worker and survives the loss of one.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            common = client.submit(bytes, shared, pure=False)
        names = {client.submit(_in_child_process, job, common, pure=False): n for n, job in jobs.items()}
        ended: SimpleQueue[Any] = SimpleQueue()
        for future in names:
            future.add_done_callback(ended.put)
        while names:
            try:
                future = ended.get(timeout=_WAIT_SECONDS)
            except Empty:
                yield None
                continue
            try:
                outcome = future.result()
            except Exception as error:
                outcome = Outcome(error=f"the cluster could not run it: {type(error).__name__}: {error}")
            yield names.pop(future), outcome


def run_jobs(
    function: Callable[..., T],
    jobs: Mapping[str, Sequence[Any]],
    *,
    shared: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    on_done: Callable[[str, Outcome[T]], None] | None = None,
) -> dict[str, Outcome[T]]:
    """`Pool.run`, on a pool of its own."""
    with Pool(workers, scheduler) as pool:
        return pool.run(function, jobs, shared=shared, on_done=on_done)


def require_success(outcomes: Mapping[str, Outcome[Any]], prefix: str, kept: str) -> None:
    """Raise one error for all the failed jobs. `prefix` goes before their names, and `kept` at the end."""
    if failed := {name: outcome for name, outcome in outcomes.items() if outcome.error is not None}:
        kind = InputError if all(outcome.bad_input for outcome in failed.values()) else ChildProcessError
        by_cause: dict[str | None, list[str]] = {}
        for name, outcome in failed.items():
            by_cause.setdefault(outcome.error, []).append(name)
        raise kind("".join(f"{prefix}{some(names)}: {cause}\n" for cause, names in by_cause.items()) + kept)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):  # a container or a cluster job may own only some of them
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask; install it: pip install "dask[distributed]"') from None
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler is empty; give an address such as tcp://127.0.0.1:8786")
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}); use the address that `dask scheduler` printed"
        ) from None


def _in_child_process(job: bytes, shared: bytes) -> Outcome[Any]:
    """A Dask worker's threads share one process, so a crash there would end their jobs too."""
    with Worker() as worker:
        return worker.run(job, shared)
