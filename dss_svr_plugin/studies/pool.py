"""Runs independent jobs side by side, in local processes or on a Dask cluster."""

import os
import pickle
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from queue import SimpleQueue
from typing import Any, TypeVar

from ..errors import InputError
from .worker import Outcome, Worker

__all__ = ["Outcome", "run_jobs"]

T = TypeVar("T")
_Ended = Generator[tuple[str, Outcome[Any]], None, None]


def run_jobs(
    function: Callable[..., T],
    jobs: Mapping[str, Sequence[Any]],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    on_done: Callable[[str, Outcome[T]], None] | None = None,
) -> dict[str, Outcome[T]]:
    """Call `function(*arguments)` for each named job, and return the outcomes in the jobs' order.

    Every job runs in a child process, so an exception or a crash fails that job alone. `function`
    must be importable (not defined in `__main__`), and its arguments and value must pickle.
    `workers` is the number of local processes, one per core by default; `scheduler` is the address
    of a Dask scheduler to use in their place. `on_done` is called in this thread as each job ends.
    """
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts local processes and --scheduler uses a cluster; choose one")
    if workers is not None and workers < 1:
        raise InputError(f"workers must be 1 or more, not {workers}")
    pickled = {name: pickle.dumps((function, tuple(arguments))) for name, arguments in jobs.items()}
    ended = _locally(pickled, workers or _cores()) if scheduler is None else _on_dask(pickled, scheduler)
    outcomes = {}
    with closing(ended):
        for name, outcome in ended:
            outcomes[name] = outcome
            if on_done is not None:
                on_done(name, outcome)
    return {name: outcomes[name] for name in jobs}


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):  # a container or a cluster job may own only some of them
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _locally(jobs: Mapping[str, bytes], count: int) -> _Ended:
    idle: SimpleQueue[Worker] = SimpleQueue()

    def run(job: bytes) -> Outcome[Any]:
        worker = idle.get()
        try:
            return worker.run(job)
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(count) as threads, ExitStack() as stack:
        workers = [stack.enter_context(Worker()) for _ in range(min(count, len(jobs)))]
        for worker in workers:
            stack.callback(worker.ask_to_stop)  # all are asked before any is waited for
            idle.put(worker)
        running = {threads.submit(run, job): name for name, job in jobs.items()}
        while running:
            # With a timeout, because Windows delivers no Ctrl-C during an endless wait.
            for future in wait(running, timeout=0.2, return_when="FIRST_COMPLETED").done:
                yield running.pop(future), future.result()


def _on_dask(jobs: Mapping[str, bytes], address: str) -> _Ended:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError('--scheduler needs Dask; install it: pip install "dask[distributed]"') from None
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler is empty; give an address such as tcp://127.0.0.1:8786")
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}); use the address that `dask scheduler` printed"
        ) from None
    with client:
        names = {client.submit(_in_child_process, job, pure=False): name for name, job in jobs.items()}
        for future in as_completed(names, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = Outcome(error=f"the cluster could not run it: {type(error).__name__}: {error}")
            yield names[future], outcome


def _in_child_process(job: bytes) -> Outcome[Any]:
    """A Dask worker's threads share one process, so a crash there would end their jobs too."""
    with Worker() as worker:
        return worker.run(job)
