"""Write the reference pages from the code: scenario keys, commands and Python names.

python docs/make_reference.py
"""

import ast
import dataclasses
import inspect
import json
import re
from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer
from pydantic import BaseModel

import dss_svr_plugin
from dss_svr_plugin import Scenario
from dss_svr_plugin.cli.commands import app
from dss_svr_plugin.scenario import Recording
from dss_svr_plugin.settings import format_duration

SCENARIO_HEAD = """# Scenario keys

A scenario is a TOML file, and only `feeder.master` is required. Paths are relative to it, names and
globs ignore letter case, and durations are written as `"30s"`, `"15min"` or `"4h"`. Where two entries
name one element or time, the later wins. The optional top-level `format_version` is 1. Below, `=` gives
a default, and any other choices follow it. `scenarios/` has examples.

`--set KEY=VALUE` overrides a key. The value is TOML or a bare word, and entries count from 0:

```sh
dss-svr inspect scenarios/closed_delta.toml --set limits.v_min=0.96 --set profiles.0.scale=1.1
```"""

COMMANDS_HEAD = """# Commands

`dss-svr COMMAND --help` prints the same. The exit status is 0 when the job finished, whatever its
violations; 2 for bad input, with a message that says what to change; and 1 for anything else, Ctrl-C
included. `DSS_SVR_TRACEBACK=1` in the environment adds the traceback. In a log, a long step leaves a
`progress:` line on stderr at most every 15 s."""

NAMES_HEAD = """# Python names

These names of `dss_svr_plugin` are its public interface; submodules may change in any release. Keywords
mean what the [commands'](commands.md) options do. `progress` is called with the work done and its total.
[Python](python.md) shows them in use."""


def one_line(text: str | None) -> str:
    return " ".join((text or "").split())


def key_docstrings(section: type[BaseModel]) -> dict[str, str]:
    """The string under each key that the class itself declares. Python does not keep those."""
    body = ast.parse(inspect.getsource(section)).body[0].body
    return {
        key.target.id: one_line(below.value.value)
        for key, below in pairwise(body)
        if isinstance(key, ast.AnnAssign) and isinstance(below, ast.Expr)
    }


def choices(annotation: Any) -> list[object]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in choices(part)]


def as_toml(value: object) -> str:
    return json.dumps(format_duration(value) if isinstance(value, timedelta) else value)


def keys(section: type[BaseModel]) -> str:
    lines = []
    for key, meaning in key_docstrings(section).items():
        field = section.model_fields[key]
        unset = field.is_required() or field.default is None or isinstance(field.default, tuple)
        head = f"`{key}`" if unset else f"`{key}` = `{as_toml(field.default)}`"
        others = [f"`{as_toml(choice)}`" for choice in choices(field.annotation) if choice != field.default]
        notes = ", ".join(["required"] * field.is_required() + others)
        lines.append(f"- {head} ({notes}): {meaning}" if notes else f"- {head}: {meaning}")
    return "\n".join(lines)


def sections(owner: type[BaseModel], path: str = "") -> Iterator[str]:
    for key, field in owner.model_fields.items():
        for kind in (field.annotation, *get_args(field.annotation)):
            if not get_origin(kind) and inspect.isclass(kind) and issubclass(kind, BaseModel):
                table = f"[{path}{key}]" if get_origin(field.annotation) is tuple else f"{path}{key}"
                yield f"{'###' if path else '##'} `[{table}]`"
                yield one_line(kind.__doc__)
                yield keys(kind)
                yield from sections(kind, f"{path}{key}.")


def scenario_page() -> Iterator[str]:
    yield SCENARIO_HEAD
    yield from sections(Scenario)
    yield "## Keys for files"
    for shared in (Recording.__base__, Recording):
        yield one_line(shared.__doc__)
        yield keys(shared)


def option_line(option: Any) -> str:
    value = "" if option.is_flag else f" {option.metavar}"
    default = getattr(option.default, "value", option.default)
    shown = f" Default: {default:,g}." if isinstance(default, float) else f" Default: `{default}`."
    meaning = option.help.replace("*", r"\*").replace("<", "&lt;")
    return f"- `{option.opts[0]}{value}`: {meaning}{shown if default else ''}"


def commands_page() -> Iterator[str]:
    yield COMMANDS_HEAD
    commands = typer.main.get_command(app).commands
    options = {
        name: [p for p in command.params if p.param_type_name == "option"]
        for name, command in commands.items()
    }
    lines = [option_line(option) for listed in options.values() for option in listed]
    shared = [line for line in dict.fromkeys(lines) if lines.count(line) > 2]
    yield "## Shared options"
    yield "\n".join(shared)
    for name, command in commands.items():
        usage = [p.metavar for p in command.params if p not in options[name]]
        usage += [f"{p.opts[0]} {p.metavar}" for p in options[name] if p.required]
        usage += [f"[{p.opts[0]}]" for p in options[name] if option_line(p) in shared]
        yield f"## {name}"
        yield f"`dss-svr {name} {' '.join(usage)}`"
        yield one_line(command.help)
        yield "\n".join(line for line in map(option_line, options[name]) if line not in shared)


def signature(name: str, function: Callable[..., object]) -> str:
    """Without annotations, whose spelling differs between versions of Python."""
    given = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in given.parameters.values() if p.name != "self"]
    return f"{name}{given.replace(parameters=parameters, return_annotation=given.empty)}"


def members(owner: type) -> Iterator[str]:
    fields = [field.name for field in dataclasses.fields(owner)] if dataclasses.is_dataclass(owner) else []
    plain, described = [name for name in fields if not name.startswith("_")], []
    for name, member in vars(owner).items():
        if name.startswith(("_", "model_")):
            continue
        if isinstance(member, property | cached_property) and not member.__doc__:
            plain.append(name)
        elif isinstance(member, property | cached_property):
            described.append(f"- `{name}`: {one_line(member.__doc__)}")
        elif inspect.isroutine(member):
            bound = getattr(owner, name)
            described.append(f"- `{signature(name, bound)}`: {one_line(bound.__doc__)}")
    if plain:
        yield "Attributes: " + ", ".join(f"`{name}`" for name in plain) + "."
    yield "\n".join(described)


def names_page() -> Iterator[str]:
    yield NAMES_HEAD
    for name in dss_svr_plugin.__all__:
        item = getattr(dss_svr_plugin, name)
        # A function and its result's class, as `relaxation` and `Relaxation`, need anchors of their own.
        yield f"## {name}" if inspect.isfunction(item) else f"## class {name}"
        if inspect.isfunction(item) or name == "TapScheduler":
            yield f"`{signature(name, item)}`"
        yield inspect.cleandoc(item.__doc__)
        if inspect.isclass(item):
            yield from members(item)


def pages() -> dict[Path, str]:
    note = "<!-- Written by make_reference.py; edit the code. -->"
    made = {"scenario.md": scenario_page(), "commands.md": commands_page(), "reference.md": names_page()}
    return {
        Path(__file__).with_name(name): re.sub(r"\n{3,}", "\n\n", "\n\n".join([*parts, note])) + "\n"
        for name, parts in made.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8", newline="\n")
