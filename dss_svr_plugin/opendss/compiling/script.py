"""Run a feeder's scripts one command at a time, so that an error has its place and nothing is written.

The engine's own folder is a scratch one, and every file that it reads is named to it in full.
"""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

import opendssdirect

from ... import crashes
from ...errors import InputError, warn
from ...textfile import decode, read_bytes
from ..api.engine import CONTROLS_HUNT, Engine
from ..api.syntax import Parameter, parameters, quoted, spelt_out
from .files import MAX_SCRIPT_BYTES, FileFinder
from .solvable import inverter_controls_without_units, leaks_for_isolated_nodes

_DUPLICATE = 266
_FUSE_POLES = 4  # the most states that fit in the engine's array
_BOILERPLATE = re.compile(
    r"Error \d+ Reported From OpenDSS Intrinsic Function:|Previous error message follows\."
    r"|ProcessCommand: Exception Raised .*?Error Description:"  # the command itself, which may be long
    r"|Probable Cause:\s*Error in command string or circuit data\.",
    re.DOTALL,
)
_MAX_NESTING = 50
_MAX_SCRIPTS = 100_000  # a few files that each redirect twice to the next would never end
_LONG_SOLVE_STEPS = 1440  # more than a day of minutes
_MESSAGE_CHARACTERS = 300
_SKIPPED_COMMANDS = {
    *("show", "export", "plot", "visualize", "dump", "save", "fileedit", "formedit", "panel", "closedi"),
    *("di_plot", "comparecases", "yearlycurves", "top", "vdiff", "alignfile", "distribute", "doscmd"),
    *("cvrtloadshapes", "exportoverloads", "exportvviolations", "_showcontrolqueue", "help", "comhelp"),
    *("about", "quit", "connect", "disconnect", "newactor", "clone", "wait", "abort"),
}
_SKIPPED_OPTIONS = {
    *("demandinterval", "diverbose", "tracecontrol", "querylog", "recorder", "log", "editor", "showexport"),
    *("parallel", "activeactor", "cpu"),
}
_LABEL_COMMANDS = {"buscoords", "latlongcoords", "giscoords", "uuids"}  # no power flow needs their files
_EDITING_COMMANDS = {"new", "edit", "batchedit", "more", "m", "~"}
_FILE_KEYS = ("file", "csvfile", "pqcsvfile", "sngfile", "dblfile")
_BINARY_KEYS = ("sngfile", "dblfile")
# Older releases of OpenDSS, and the converters written for them, use these names.
_RENAMED = {"pctpmpp": "%Pmpp", "kvarlimit": "kvarMax", "vv_refreactivepower": "RefReactivePower"}
# EPRI's OpenDSS reads only the first letter of these, and itself saves "action=closed".
_CONTACT_WORDS = {"closed": "close", "opened": "open"}
_SHORTEST_KEY = 3  # letters; fewer could be the start of another property
# Nearly every line defines an element and needs no change. Those are not parsed here.
_DEFINITION = re.compile(r"\s*(?:new|edit|~)\s+(?![\s=])")
_NEEDS_A_LOOK = re.compile(r"file|csv|pqc|sng|dbl|deb|act(?!or)|fuse|@|opened|" + "|".join(_RENAMED))


class Script:
    def __init__(self, dss: Engine, scratch: Path) -> None:
        self._dss, self._finder = dss, FileFinder(scratch)
        self._folder, self._place = scratch, ""
        self._depth = self._scripts = 0
        self.files: dict[Path, None] = {}
        self.commands: list[tuple[Path, str]] = []
        self.named: dict[Path, None] = {}
        self.redefined: list[str] = []

    def run_file(self, path: Path) -> None:
        self._scripts += 1
        if self._depth > _MAX_NESTING or self._scripts > _MAX_SCRIPTS:
            raise InputError(f"{path}: files redirect to each other in a circle. Remove one Redirect.")
        text = decode(read_bytes(path, MAX_SCRIPT_BYTES), path)
        self.files[path] = None
        self.run_lines(((f"{path}, line {k}", line) for k, line in _uncommented(text)), path.parent)

    def run_lines(self, lines: Iterable[tuple[str, str]], folder: Path) -> None:
        """`lines` are places and commands. Their files are looked for in `folder`."""
        outer, self._folder = self._folder, folder
        self._depth += 1
        for place, line in lines:
            self._place, lowered = place, line.lower()
            crashes.at_line(place)
            if _DEFINITION.match(lowered) and not _NEEDS_A_LOOK.search(lowered):
                self._send(line)
            elif given := parameters(line):
                self._run(given)
        crashes.after_script()
        self._depth -= 1
        self._folder = outer

    def _run(self, given: list[Parameter]) -> None:
        # A line that starts with `name=` sets a property.
        command = "" if given[0].name else _command(self._expanded(given[0].value).lower())
        first = self._expanded(given[1].value) if len(given) > 1 else ""
        if command in _SKIPPED_COMMANDS:
            return
        if command in ("redirect", "compile"):
            path = self._require(first, implied=".dss")
            self.run_file(path)
            self._folder = path.parent if command == "compile" else self._folder
        elif command == "cd":
            self._change_folder(first)
        elif command in _LABEL_COMMANDS:
            self._read_labels(command, first, given[1:])
        elif command in ("set", "solve", "solveall"):
            if options := " ".join(map(self._option, given[1:])).strip():
                self._send(f"set {options}")
            if command != "set":
                self._solve()
        elif command == "calcvoltagebases":
            self._send_solvable(command)
        elif command in _EDITING_COMMANDS or given[0].name:
            target = first if command in ("new", "edit", "batchedit") else ""
            self._send(" ".join(self._property(parameter, target) for parameter in given))
        else:
            self._send(" ".join(parameter.text for parameter in given))

    def _send(self, line: str) -> None:
        try:
            self._dss.Text.Command(line)
        except opendssdirect.DSSException as error:
            if error.args[0] == _DUPLICATE and (given := parameters(line))[0].value.lower() != "edit":
                # EPRI's OpenDSS warns, and then edits the first definition. This engine stops.
                self.redefined.append(f"{given[1].value} ({self._place})")
                self._send(" ".join(["edit", *(parameter.text for parameter in given[1:])]))
            elif error.args[0] != CONTROLS_HUNT:  # a Solve whose controls hunt leaves the circuit whole
                cause = " ".join(_BOILERPLATE.sub("", str(error.args[-1])).split())[
                    :_MESSAGE_CHARACTERS
                ].rstrip(".")
                raise InputError(f"{self._place}: OpenDSS says: {cause}. Correct that command.") from None
        else:
            self.commands.append((self._folder, line))

    def _solve(self) -> None:
        solution = self._dss.Solution
        if self._dss.Basic.NumCircuits() and solution.Mode() and solution.Number() > _LONG_SOLVE_STEPS:
            warn(
                f"{self._place}: this Solve runs {solution.Number():,} steps before the study starts, and "
                "leaves the controls as they end. Remove it unless that is meant."
            )
        self._send_solvable("solve")

    def _send_solvable(self, line: str) -> None:
        """A command that solves the circuit, which one isolated node would spoil."""
        if not self._dss.Basic.NumCircuits():
            return self._send(line)
        idle = self.connect_inverter_controls()
        self._send("MakeBusList")
        leaks = leaks_for_isolated_nodes(self._dss)
        for command in (*leaks.values(), line, *(f"Disable {name}" for name in leaks)):
            self._send(command)
        for control in idle:
            self._send(f"Enable {control}")

    def connect_inverter_controls(self) -> list[str]:
        """Let those written above their units find them. Disable those that find none, and return them."""
        for control in inverter_controls_without_units(self._dss):
            self._send(f"Edit {control} enabled=yes")
        idle = inverter_controls_without_units(self._dss)
        for control in idle:
            self._send(f"Disable {control}")
        return idle

    def _expanded(self, value: str) -> str:
        """A variable stands for the start of a value, up to a caret or a dot."""
        if not (name := re.match(r"@[^^\s]+(?=\^)|@[^.\s]+", value)):
            return value
        self._dss.Text.Command(f"var {name[0]}")
        known = str(self._dss.Text.Result())
        if not known or known.lower() == "variable not found":
            return value
        return known.removeprefix("{").removesuffix("}") + value[name.end() :]

    def _option(self, option: Parameter) -> str:
        name = spelt_out(option.name, _option_names())
        if name == "datapath":
            self._change_folder(self._expanded(option.value))
        return "" if name in _SKIPPED_OPTIONS or name == "datapath" else self._with_file_list(option)

    def _property(self, parameter: Parameter, target: str) -> str:
        owner, _, key = parameter.name.rpartition(".")
        prefix = f"{owner}." if owner else ""
        if file_key := _file_key(key):
            return f"{parameter.name}={self._data_file(parameter.value, file_key)}"
        if len(key) >= _SHORTEST_KEY and "debugtrace".startswith(key):
            return f"{parameter.name}=no"
        if key and "action".startswith(key) and self._class_of(owner or self._expanded(target)) == "fuse":
            # The engine writes a fuse's action past the end of an array, and later aborts the process.
            state = {"o": "open", "c": "closed"}.get(self._expanded(parameter.value)[:1].lower(), "unknown")
            return f"{prefix}state=[{' '.join([state] * _FUSE_POLES)}]"
        word = _CONTACT_WORDS.get(parameter.value.lower()) if key in ("action", "state", "normal") else None
        if word and self._class_of(owner or self._expanded(target)) in ("relay", "recloser"):
            return f"{parameter.name}={word}"
        if key in _RENAMED:
            return f"{prefix}{_RENAMED[key]}={parameter.text.partition('=')[2]}"
        return self._with_file_list(parameter)

    def _class_of(self, element: str) -> str:
        named = element if "." in element else str(self._dss.ActiveClass.ActiveClassName())
        return named.partition(".")[0].lower()

    def _with_file_list(self, parameter: Parameter) -> str:
        """An array may be given as `(file=name column=2)`."""
        value = self._expanded(parameter.value)
        inner = parameters(value) if "=" in value else []
        if not inner or not (key := _file_key(inner[0].name)):
            return parameter.text
        array = " ".join([f"{key}={self._data_file(inner[0].value, key)}", *(p.text for p in inner[1:])])
        return f"{parameter.name}={self._quoted(array)}" if parameter.name else self._quoted(array)

    def _data_file(self, name: str, key: str) -> str:
        path = self._require(self._expanded(name))
        self.files[path] = None
        try:
            return self._in_full(path if key in _BINARY_KEYS else self._finder.readable(path))
        except OSError as error:
            cause = f"{path} cannot be read ({error.strerror})"
            raise InputError(f"{self._place}: {cause}. Check its permissions.") from None

    def _in_full(self, path: Path) -> str:
        self.named[path] = None
        return self._quoted(str(path))

    def _quoted(self, value: str) -> str:
        try:
            return quoted(value)
        except ValueError as error:
            raise InputError(f"{self._place}: {error}. Rename it.") from None

    def _require(self, name: str, implied: str = "") -> Path:
        if path := self._finder.find(self._folder, name, implied=implied):
            return path
        raise InputError(
            f"{self._place}: there is no file {name} in {self._folder}. Correct the name or add the file."
        )

    def _change_folder(self, name: str) -> None:
        if found := self._finder.find(self._folder, name, is_folder=True):
            self._folder = found
        else:
            warn(f"{self._place}: there is no folder {name}, so files are still read from {self._folder}.")

    def _read_labels(self, command: str, name: str, given: list[Parameter]) -> None:
        try:
            path = self._require(name)
            if given[0].name == "file":  # run folders list these among their inputs, and must still resume
                self.files[path] = None
            path = self._finder.readable(path)
            self._send("MakeBusList")  # OpenDSS drops the coordinates of buses that it has not listed yet
            self._send(" ".join([command, self._in_full(path), *(p.text for p in given[1:])]))
        except (InputError, OSError) as error:
            warn(f"{error} The study goes on without that file.")


def _uncommented(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines outside block comments."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if line and not in_comment:
            yield number, line
        in_comment = in_comment and "*/" not in line


def _file_key(name: str) -> str:
    return spelt_out(name, _FILE_KEYS) if len(name) >= _SHORTEST_KEY else ""


@cache
def _command(word: str) -> str:
    executive = opendssdirect.dss.Executive
    return spelt_out(word, (executive.Command(k + 1).lower() for k in range(executive.NumCommands())))


@cache
def _option_names() -> tuple[str, ...]:
    executive = opendssdirect.dss.Executive
    return tuple(executive.Option(k + 1).lower() for k in range(executive.NumOptions()))
