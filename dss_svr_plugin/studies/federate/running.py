"""The federate's time loop: wait for a step's time, take the topics' values, run the step, publish."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from time import monotonic

from ... import crashes
from ...errors import InputError, some
from ...record import UNSOLVED, StepRecord
from ...scenario import Scenario
from ...settings import matching
from ...validation import suggestion
from ..run_log import Progress, logged_steps, noting_warnings, open_log, what_is_kept
from ..study import Study, open_study
from .connection import Connection, FederationError
from .topics import Topics

_FIGURES = ("import_kw", "import_kvar", "losses_kw", "v_min_pu", "v_max_pu", "violations")
_SECONDS_BETWEEN_ROLL_CALLS = 1.0


def run_federate(scenario: Scenario, out: Path, overwrite: bool, progress: Progress) -> None:
    assert scenario.helics is not None
    topics = Topics(scenario)
    with (
        noting_warnings() as noted,
        Connection(scenario.helics) as connection,
        open_study(scenario, redrive=topics.redrive) as study,
    ):
        topics.attach(study)
        topology, total = study.controller.circuit.scope.topology, len(study.profiles.clock.times)
        nodes = _nodes(scenario, topology.probes.names)
        taps = [f"tap/{unit.name}" for unit in topology.feeder.regulators]
        # Before the folder is opened, so that a federation that never starts replaces no run.
        connection.join(topics.names, [*_FIGURES, *taps, *(f"v_pu/{node}" for node in nodes)])
        try:
            with (
                open_log(scenario, study, out, False, overwrite) as writer,
                crashes.rescued_by(_after_crash, out.absolute()),
            ):
                progress(0, total)
                for k, record in logged_steps(study, writer, noted, _granted(study, connection, topics)):
                    connection.publish(_results(record, nodes))
                    progress(k + 1, total)
                topics.report()
                writer.note(study.controller.warnings)
                writer.finish()
        except FederationError as error:
            raise FederationError(f"{error} {what_is_kept(out)}") from None


def _granted(study: Study, connection: Connection, topics: Topics) -> Iterator[int]:
    """Each step's number, once the federation has reached its time and its values are in place."""
    clock, called, gone = study.profiles.clock, -math.inf, set[str]()
    for k in range(len(clock.times)):
        if k:
            connection.advance((k * clock.step).total_seconds())
        topics.take(k, received := connection.receive())
        # A partner that has nothing more to say leaves, as HELICS's player does. So does one that fails.
        silent = [topic for topic in topics.names if topic not in received]
        if silent and (monotonic() - called >= _SECONDS_BETWEEN_ROLL_CALLS or k == len(clock.times) - 1):
            if left := [name for name in connection.departed() if name not in gone]:
                gone.update(left)
                study.controller.warn(
                    f"By step {k}, {some(left)} had left the federation. The run goes on, and a topic that "
                    f"nobody publishes keeps its last value. Nothing new has come from {some(silent)}."
                )
            called = monotonic()
        yield k


def _nodes(scenario: Scenario, logged: Sequence[str]) -> list[str]:
    assert scenario.helics is not None
    found: dict[str, None] = {}
    for glob in scenario.helics.nodes:
        if not (names := matching(glob, logged)):
            near = (
                f'; did you mean "{glob}.*"?' if matching(f"{glob}.*", logged) else suggestion(glob, logged)
            )
            raise InputError(
                f'{scenario.source or "Scenario"}: helics.nodes: "{glob}" matches no logged node'
                f"{near or '; the feeder has ' + some(logged)}"
            )
        found |= dict.fromkeys(names)
    return list(found)


def _results(record: StepRecord, nodes: Sequence[str]) -> dict[str, float]:
    """A node that is cut off is at 0. A step with no power flow has only its taps."""
    v_pu = dict(zip(record.names.nodes, record.v_pu.tolist(), strict=True)) if nodes else {}
    values = {name: getattr(record, name) for name in _FIGURES}
    values |= {f"v_pu/{node}": v_pu.get(node, 0.0) for node in nodes}
    if record.status in UNSOLVED:
        values = dict.fromkeys(values, math.nan)
    return values | {
        f"tap/{name}": tap for name, tap in zip(record.names.regulators, record.tap, strict=True)
    }


def _after_crash(out: Path, crashed_step: int) -> str:
    """The steps that were not yet written cannot be solved again, as their topics' values are gone."""
    return what_is_kept(out)
