"""Jobs for the pool's tests. Child processes import them from here."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

from dss_svr_plugin.activity import announce
from dss_svr_plugin.errors import InputError, warn


def act(what):
    print("noise that must not reach the pool's pipe")
    if what == "crash":
        os._exit(7)
    if what == "refuse":
        raise InputError("no such bus")
    if what == "warn":
        warn("gap filled")
    if what == "unpicklable":
        return lambda: None
    return 12 // what if isinstance(what, int) else what


@dataclass
class Count:
    value: int


def count(what):
    return Count(act(what))


def add(shared, what):
    return shared + act(what)


def announce_until_heard(folder):
    announce("counting")
    meet(folder, "said", "heard")


def meet(folder, me, other):
    """Ends well only if the other job runs at the same time."""
    Path(folder, me).touch()
    for _ in range(600):
        if Path(folder, other).exists():
            return os.getpid()
        time.sleep(0.05)
    raise TimeoutError(other)


def blas_threads():
    import numpy  # noqa: F401 (loads the library)
    from threadpoolctl import threadpool_info

    return {pool["num_threads"] for pool in threadpool_info()}


def work_until_interrupted(folder):
    try:
        Path(folder, "started").touch()
        for _ in range(1200):
            time.sleep(0.05)
    except KeyboardInterrupt:
        Path(folder, "saved").touch()
        raise
