"""Load a feeder into an engine of its own, writing nothing and changing no directory."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import opendssdirect

from ...errors import InputError, some, warn
from ..api.engine import Engine, each_enabled, read, switched_off
from ..api.syntax import quoted
from .script import Script

_STOCK_HZ = 60

# OpenDSSDirect.py never frees a context, so finished ones are cleared and used again.
_spare_engines: list[Engine] = []


@dataclass(frozen=True)
class Loaded:
    dss: Engine
    files: dict[Path, None]  # every script and data file that was read, in order
    commands: list[tuple[Path, str]]  # what the engine ran without error, each with its script's folder
    named: dict[Path, None]  # the files that `commands` name, in full; some last only while this is open


@contextmanager
def spare_engine() -> Iterator[tuple[Engine, Path]]:
    """An empty engine, and the scratch folder that takes whatever it writes."""
    # A new context would otherwise move the process to the directory in which the library was loaded.
    with switched_off(opendssdirect.dss.Basic.AllowChangeDir):
        dss = _spare_engines.pop() if _spare_engines else opendssdirect.dss.NewContext()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        try:
            with switched_off(dss.Basic.AllowChangeDir):
                dss.Basic.DataPath(scratch)
            dss(f"set defaultbasefrequency={_STOCK_HZ}")
            yield dss, Path(scratch)
        finally:
            if dss.Basic.NumCircuits():
                dss("set seasonrating=no")  # it would outlive the circuit
            with switched_off(dss.Basic.AllowChangeDir):
                dss.Basic.ClearAll()
            _spare_engines.append(dss)


@contextmanager
def open_feeder(master: Path, commands: Sequence[str] = (), what_if: Sequence[str] = ()) -> Iterator[Loaded]:
    master = master.absolute()
    with spare_engine() as (dss, scratch):

        def compiled(*first: str) -> Script:
            script = Script(dss, scratch)
            script.run_lines(((str(master), line) for line in first), master.parent)
            script.run_file(master)
            if not dss.Basic.NumCircuits():
                raise InputError(f'{master}: defines no circuit. Name the file that holds "New Circuit".')
            for key, given in (("commands", commands), ("what_if", what_if)):
                for k, command in enumerate(given):
                    lines = [(f"feeder.{key}.{k}", line) for line in command.splitlines()]
                    script.run_lines(lines, master.parent)
            return script

        # Every context of the process shares these options.
        with switched_off(dss.Basic.AllowChangeDir, dss.Basic.AllowEditor, dss.Basic.AllowDOScmd):
            script = compiled()
            # The default outlives a Clear, so in OpenDSS such a feeder works from its second Compile on.
            if late_hz := _frequency_set_too_late(dss):
                script = compiled("Clear", f"Set DefaultBaseFrequency={late_hz:g}")
                if not _frequency_set_too_late(dss):
                    warn(
                        f'{master}: "Set DefaultBaseFrequency={late_hz:g}" comes after "New Circuit", which '
                        "leaves the source dead, so the feeder was compiled again with it. Move it up."
                    )
        script.connect_inverter_controls()
        script.run_lines([(str(master), f"Disable {quoted(name)}") for name in _opened(dss)], master.parent)
        if script.redefined:
            warn(f"Defined twice, so the later definition edits the first: {some(script.redefined)}.")
        yield Loaded(dss, script.files, script.commands, script.named)


def _frequency_set_too_late(dss: Engine) -> float | None:
    """The default frequency, if the circuit is solved at it and its source was made at another."""
    dss.Text.Command("get defaultbasefrequency")
    default_hz = float(dss.Text.Result())
    source_hz = float(read(dss, "vsource.source", "frequency"))
    return default_hz if source_hz == _STOCK_HZ != default_hz == dss.Solution.Frequency() else None


def _opened(dss: Engine) -> Iterator[str]:
    """OpenDSS reports power for an opened load or DG unit, and serves it again after any edit."""
    for kind in ("Load", "PVSystem", "Generator", "Storage"):
        for name in each_enabled(dss, kind):
            if all(dss.CktElement.IsOpen(1, k + 1) for k in range(dss.CktElement.NumPhases())):
                yield name
