"""This process's place in a HELICS federation.

HELICS's calls block in native code, where neither Ctrl-C nor a time limit reaches them. So each runs in a
thread while this one waits. A partner may compute for as long as it likes: its core still answers queries,
and only a federation that has stopped answering them counts as lost.
"""

import atexit
import socket
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, Self

from ...activity import announce
from ...errors import InputError, some
from ...scenario import Helics
from ...settings import format_duration

_DEFAULT_PORTS = {"zmq": 23404, "tcp": 24160}
_POLL_SECONDS = 0.2  # Windows delivers no Ctrl-C during an endless wait
_PROBE_SECONDS = 0.5
_LEAVING_SECONDS = 3.0
_CONNECTION_ATTEMPTS = 6  # that HELICS makes, each for its network timeout

_ONE_FLAG = " This federate needs the flag wait_for_current_time_update, so no partner may set it."


class FederationError(ConnectionError):
    """The broker or a partner is absent, has died, or has refused this federate."""


class Connection:
    """A context manager. However it is left, the federate disconnects, so that the others go on."""

    def __init__(self, settings: Helics) -> None:
        try:
            import helics
        except ImportError:
            raise InputError('[helics] needs HELICS; install it: pip install "helics>=3.6"') from None
        self._h, self._settings = helics, settings
        self._host, port = settings.address
        self._port = port or _DEFAULT_PORTS[settings.core_type]
        self._broker = f"{self._host}:{self._port}"
        self._seconds, self._limit = settings.timeout.total_seconds(), format_duration(settings.timeout)
        self._federate: Any = None
        self._inputs: dict[str, Any] = {}
        self._outputs: dict[str, Any] = {}
        self._calls: list[Future[Any]] = []  # that may still be in native code
        self._states: dict[str, str] = {}  # of the partners, when last asked
        self._lost = False
        self._unfilled = False  # whether the broker then waited for more federates

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        h, federate = self._h, self._federate
        if federate is not None:
            if self._lost:  # ends the calls that wait for an answer, here and in the partners that are left
                told = self._start(
                    h.helicsFederateGlobalError, federate, -1, "the federation does not answer"
                )
                wait([told], _LEAVING_SECONDS)
            self._start(h.helicsFederateDisconnect, federate)
        if wait(self._calls, _LEAVING_SECONDS if kind else self._seconds).not_done:
            # As Python exits, HELICS would free what those calls still use, and crash.
            atexit.unregister(h.helicsCloseLibrary)
        elif federate is not None:
            h.helicsFederateFree(federate)

    def join(self, subscriptions: Iterable[str], publications: Iterable[str]) -> None:
        """Return at time 0, once the partners have published what they have for it."""
        h, settings = self._h, self._settings
        warnings.filterwarnings("ignore", "This function will return a JSON")  # said of a failed query
        self._await_broker()
        info = h.helicsCreateFederateInfo()
        h.helicsFederateInfoSetCoreTypeFromString(info, settings.core_type)
        h.helicsFederateInfoSetCoreInitString(
            info,
            f"--federates=1 --broker_address={self._host} --brokerport={self._port} --loglevel=no_print "
            f"--networktimeout={max(self._seconds / _CONNECTION_ATTEMPTS, 1):.3f}s",
        )
        # A step is granted only after the partners have finished with its time, and at no time between.
        for flag in (h.HELICS_FLAG_WAIT_FOR_CURRENT_TIME_UPDATE, h.HELICS_FLAG_UNINTERRUPTIBLE):
            h.helicsFederateInfoSetFlagOption(info, flag, True)
        self._federate = self._call("to be admitted", h.helicsCreateValueFederate, settings.name, info)

        def register() -> None:
            for topic in subscriptions:
                self._inputs[topic] = h.helicsFederateRegisterSubscription(self._federate, topic, "")
            for key in publications:
                self._outputs[key] = h.helicsFederateRegisterGlobalTypePublication(
                    self._federate, f"{settings.name}/{key}", "double", ""
                )
            h.helicsFederateEnterExecutingMode(self._federate)

        self._call("for the federation to start", register)
        if h.helicsFederateGetState(self._federate) != h.HELICS_STATE_EXECUTION:
            raise FederationError(f"the federation at {self._broker} failed as it started.{_ONE_FLAG}")

    def advance(self, seconds: float) -> None:
        granted = self._call(
            f"for time {seconds:.10g} s", self._h.helicsFederateRequestTime, self._federate, seconds
        )
        if abs(granted - seconds) > 1e-6:
            raise FederationError(
                f"the federation at {self._broker} was stopped before time {seconds:.10g} s."
            )

    def receive(self) -> dict[str, float]:
        """The latest value of each topic that has a new one."""
        h = self._h
        return {
            t: h.helicsInputGetDouble(each)
            for t, each in self._inputs.items()
            if h.helicsInputIsUpdated(each)
        }

    def publish(self, values: Mapping[str, float]) -> None:
        try:
            for key, output in self._outputs.items():
                self._h.helicsPublicationPublishDouble(output, float(values[key]))
        except self._h.HelicsException as error:
            raise self._failure(error) from None

    def departed(self) -> list[str]:
        """The partners that have left in good order."""
        self._call("for the broker", self._read_states)
        return [name for name, state in self._states.items() if state == "disconnected"]

    def _await_broker(self) -> None:
        """It may be starting at this moment, as under `helics run`."""
        deadline = time.monotonic() + self._seconds
        while (left := deadline - time.monotonic()) > 0:
            announce(f"waiting for a broker at {self._broker}")
            with suppress(OSError), socket.create_connection((self._host, self._port), min(left, 2.0)):
                return
            time.sleep(_POLL_SECONDS)
        raise FederationError(
            f"no HELICS broker answered at {self._broker} within {self._limit}. Start helics_broker there, "
            "or correct helics.broker."
        )

    def _start(self, function: Callable[..., Any], *arguments: Any) -> "Future[Any]":
        """Not in an executor, whose threads Python waits for when it exits."""
        future: Future[Any] = Future()

        def work() -> None:
            try:
                future.set_result(function(*arguments))
            except Exception as error:
                future.set_exception(error)

        self._calls = [*(call for call in self._calls if not call.done()), future]
        threading.Thread(target=work, daemon=True).start()
        return future

    def _call(self, purpose: str, function: Callable[..., Any], *arguments: Any) -> Any:
        call, probe = self._start(function, *arguments), None
        heard = asked = time.monotonic()
        while not wait([call], _POLL_SECONDS).done:
            announce(f"waiting {purpose}")
            now = time.monotonic()
            if probe and probe.done():
                heard, probe = now if not probe.exception() and probe.result() else heard, None
            if now - heard > self._seconds:
                self._lost = True
                raise self._silence(purpose)
            if probe is None and self._federate is not None and now - asked >= _PROBE_SECONDS:
                probe, asked = self._start(self._is_alive), now
        try:
            return call.result()
        except self._h.HelicsException as error:
            raise self._failure(error) from None

    def _query(self, question: str) -> dict[str, Any]:
        """Empty where the root broker gave no answer."""
        query = self._h.helicsCreateQuery("root", question)
        try:
            answer = self._h.helicsQueryExecute(query, self._federate)
        finally:
            self._h.helicsQueryFree(query)
        return answer if isinstance(answer, dict) and "error" not in answer else {}

    def _read_states(self) -> None:
        if known := self._query("current_state"):
            states = {each["attributes"]["name"]: each["state"] for each in known["federates"]}
            self._states = {name: state for name, state in states.items() if name != self._settings.name}
            ready = all(core["state"] == "init_requested" for core in known["cores"])
            self._unfilled = ready and known["state"] == "connected"

    def _is_alive(self) -> bool:
        """The broker answers the first query by itself, and the second only once every core has."""
        self._read_states()
        return bool(self._query("global_state")) and not self._unfilled

    def _silence(self, purpose: str) -> FederationError:
        partners = some(name for name, state in self._states.items() if state != "disconnected")
        if self._federate is None:
            cause = f"What listens there may be no {self._settings.core_type} broker; check helics.core_type"
        elif self._unfilled:
            cause = f"The broker expects more federates than {partners + ' and ' if partners else ''}this one"
        else:
            cause = f"The broker or a partner{f' ({partners})' if partners else ''} has died or is cut off"
        return FederationError(
            f"waited {self._limit} (helics.timeout) {purpose} at {self._broker}, in vain. {cause}."
        )

    def _failure(self, error: Exception) -> FederationError:
        said = str(error).partition("] ")[2] or str(error)
        partners = some(name for name, state in self._states.items() if state != "disconnected")
        hints = {
            "lost comms": f" A partner has died or is cut off{f' ({partners})' if partners else ''}.",
            "wait_for_current_time": _ONE_FLAG,
            "unable to connect": " Check helics.broker and helics.core_type, and that it is not full.",
            "duplicate": " Give this federate another helics.name.",
        }
        hint = "".join(text for words, text in hints.items() if words in said.lower())
        return FederationError(f'the federation at {self._broker} failed; HELICS says "{said}".{hint}')
