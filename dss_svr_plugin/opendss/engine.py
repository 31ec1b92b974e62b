"""Load a feeder into an engine of its own, writing nothing and changing no directory."""

import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import opendssdirect

from ..errors import InputError
from ..textfile import decode, read_bytes

Engine = Any  # an OpenDSSDirect.py context, which has no type information
EngineError: type[Exception] = opendssdirect.DSSException

CONTROLS_HUNT = 485  # OpenDSS's error number
MAX_SCRIPT_BYTES = 200 * 2**20
_MAX_NESTING = 50
_OUTPUT_COMMANDS = {
    *("show", "export", "plot", "visualize", "dump", "save", "fileedit", "formedit", "panel", "closedi"),
    *("di_plot", "comparecases", "yearlycurves", "top", "vdiff", "alignfile", "distribute", "doscmd"),
}
_FILE_OPTIONS = re.compile(r"\b(demand\w*|diverbose|tracecontrol|querylog|recorder|log)\s*=\s*[^\s,]+", re.I)
_FIRST_WORD = re.compile(r"\s*([a-z_]{2,})(?:\s+(?!\s|=)(.*))?$", re.I | re.S)
_FILE_NAME = r"""(?:"(.*?)"|'(.*?)'|\((.*?)\)|\[(.*?)\]|\{(.*?)\}|([^\s!,)\]]{1,250}))"""
_DATA_FILE = re.compile(f"file *= *{_FILE_NAME}", re.I)

# OpenDSSDirect.py never frees a context, so finished ones are cleared and used again.
_spare_engines: list[Engine] = []


@dataclass(frozen=True)
class Loaded:
    dss: Engine
    files: dict[Path, None]  # every script and data file that was read, in order


@contextmanager
def open_feeder(master: Path, commands: Sequence[str] = ()) -> Iterator[Loaded]:
    dss = _spare_engines.pop() if _spare_engines else opendssdirect.dss.NewContext()
    loaded, master = Loaded(dss, {}), master.absolute()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        try:
            # Every context of the process shares these options.
            with switched_off(dss.Basic.AllowChangeDir, dss.Basic.AllowEditor, dss.Basic.AllowDOScmd):
                dss("set defaultbasefrequency=60")
                _run_file(loaded, master, 0)
                if not dss.Basic.NumCircuits():
                    raise InputError(f'{master}: defines no circuit. Name the file that holds "New Circuit".')
                for k, command in enumerate(commands):
                    lines = [(f"feeder.commands.{k}", line) for line in command.splitlines()]
                    _run_lines(loaded, lines, master.parent, 0)
                dss.Basic.DataPath(scratch)
            _disable_opened(dss)
            yield loaded
        finally:
            if dss.Basic.NumCircuits():
                dss("set seasonrating=no")  # it would outlive the circuit
            dss.Basic.ClearAll()
            _spare_engines.append(dss)


@contextmanager
def switched_off(*switches: Callable[..., Any]) -> Iterator[None]:
    """Turn engine options off for a while, and put the user's own settings back."""
    before = [switch() for switch in switches]
    try:
        for switch in switches:
            switch(False)
        yield
    finally:
        for switch, value in zip(switches, before, strict=True):
            switch(value)


def _disable_opened(dss: Engine) -> None:
    """OpenDSS reports power for an opened load or DG unit, and serves it again after any edit."""
    for name in (
        name for kind in ("Load", "PVSystem", "Generator", "Storage") for name in names_of(dss, kind)
    ):
        dss.Circuit.SetActiveElement(name)
        if all(dss.CktElement.IsOpen(1, k + 1) for k in range(dss.CktElement.NumPhases())):
            dss.CktElement.Enabled(False)


def _run_file(loaded: Loaded, path: Path, depth: int) -> None:
    if depth > _MAX_NESTING:
        raise InputError(f"{path}: files redirect to each other in a circle. Remove one Redirect.")
    lines, in_comment = [], False
    for number, line in enumerate(decode(read_bytes(path, MAX_SCRIPT_BYTES), path).split("\n"), 1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if not in_comment and line.strip():
            lines.append((f"{path}, line {number}", line))
        in_comment = in_comment and "*/" not in line
    loaded.files[path] = None
    _run_lines(loaded, lines, path.parent, depth)


def _run_lines(loaded: Loaded, lines: list[tuple[str, str]], folder: Path, depth: int) -> None:
    """One command at a time, so that an error has its place and reports can be left out."""
    dss = loaded.dss
    dss.Basic.DataPath(str(folder))
    for place, line in lines:
        parsed = _FIRST_WORD.match(line)
        word, rest = (_command(parsed[1].lower()), parsed[2] or "") if parsed else ("", "")
        if word in _OUTPUT_COMMANDS:
            continue
        included = word in ("redirect", "compile")
        if included and "@" not in rest and (named := re.match(f"(?:file *= *)?{_FILE_NAME}", rest, re.I)):
            path = _locate(folder, named[named.lastindex or 0], place)
            _run_file(loaded, path, depth + 1)
            folder = path.parent if word == "compile" else folder
            dss.Basic.DataPath(str(folder))
            continue
        try:
            dss.Text.Command(_FILE_OPTIONS.sub(r"\1=no", line) if word in ("set", "solve") else line)
        except EngineError as error:
            if error.args[0] == CONTROLS_HUNT:  # a Solve whose controls hunt leaves the circuit whole
                continue
            cause = " ".join(str(error.args[-1]).split())[:300].rstrip(".")
            raise InputError(f"{place}: OpenDSS says: {cause}. Correct that command.") from None
        if word == "cd" or (word == "set" and "datapath" in rest.lower()):
            folder = Path(dss.Basic.DataPath())
        for named in _DATA_FILE.finditer(line):
            if (path := folder / named[named.lastindex or 0].replace("\\", "/")).is_file():
                loaded.files[path] = None


@cache
def _command(word: str) -> str:
    """As OpenDSS reads it: the command of that name, or else the first that starts so."""
    executive = opendssdirect.dss.Executive
    names = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
    return word if word in names else next((name for name in names if name.startswith(word)), "")


def _locate(folder: Path, name: str, place: str) -> Path:
    """Find a file as Windows would: with either slash, in any letter case, and with ".dss" implied."""
    path = folder
    for part in Path(name.strip().replace("\\", "/")).parts:
        if not (path / part).exists() and path.is_dir():
            spellings = (part.lower(), f"{part.lower()}.dss")
            part = next((p.name for p in sorted(path.iterdir()) if p.name.lower() in spellings), part)
        path /= part
    if not path.is_file():
        raise InputError(f"{place}: there is no file {name} in {folder}. Correct the name or add the file.")
    return path


def names_of(dss: Engine, class_name: str) -> list[str]:
    """The enabled elements of a class, as lower-case full names."""
    dss.Circuit.SetActiveClass(class_name)
    names = [f"{class_name}.{name}".lower() for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count()]
    return [name for name in names if dss.Circuit.SetActiveElement(name) >= 0 and dss.CktElement.Enabled()]


def read(dss: Engine, element: str, name: str) -> str:
    dss.Circuit.SetActiveElement(element)
    return str(dss.Properties.Value(name))


def write(dss: Engine, element: str, name: str, value: object) -> None:
    dss.Circuit.SetActiveElement(element)
    dss.Properties.Value(name, str(value))
