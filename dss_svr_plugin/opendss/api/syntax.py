"""Split an OpenDSS command into its parameters, as OpenDSS's own parser does."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...grid.arrays import Floats

_QUOTES = (('"', '"'), ("'", "'"), ("[", "]"), ("(", ")"), ("{", "}"))
_TOKEN = r""""[^"]*"?|'[^']*'?|\[[^\]]*\]?|\([^)]*\)?|\{[^}]*\}?|(?:[^\s,=!/]|/(?!/))*"""
_PARAMETER = re.compile(rf"\s*({_TOKEN})\s*(?:=\s*({_TOKEN})\s*)?,?")
_COMMENT = re.compile(r"\s*(!|//|$)")


class Parameter(NamedTuple):
    name: str  # in lower case; empty for a positional one
    value: str  # without its quotes
    text: str  # as it was written, with its separator


def parameters(command: str) -> list[Parameter]:
    """Everything up to a comment. Joining the `text`s with spaces gives the command back."""
    found, place = [], 0
    while not _COMMENT.match(command, place):
        match = _PARAMETER.match(command, place)
        assert match is not None  # every part of the pattern is optional
        name, value = ("", match[1]) if match[2] is None else (match[1], match[2])
        found.append(Parameter(_unquoted(name).lower(), _unquoted(value), match[0].strip()))
        place = match.end()
    return found


def _unquoted(token: str) -> str:
    closing = next((last for first, last in _QUOTES if token.startswith(first)), None)
    return token if closing is None else token[1:].removesuffix(closing)


def quoted(value: str) -> str:
    """OpenDSS has no escapes, so the quotes must be of a kind that the value does not hold."""
    for first, last in _QUOTES:
        if last not in value:
            return f"{first}{value}{last}"
    raise ValueError(f"{value} holds every kind of quote and bracket, so OpenDSS cannot read it")


def word(name: str) -> str:
    """A user's name, so written that it stays one word of a command."""
    return name if re.fullmatch(r"[\w.+-]+", name) else quoted(name)


def numbers(array: str) -> Floats:
    return np.array(re.findall(r"[\d.eE+-]+", array), dtype=float)


def listed_names(array: str) -> list[str]:
    return re.findall(r"[^\s,\[\]\"']+", array.lower())


def spelt_out(start: str, names: Iterable[str]) -> str:
    """The name that `start` is, or else the first that starts so; empty if there is none."""
    starting = [name for name in names if start and name.startswith(start)]
    return start if start in starting else next(iter(starting), "")
