"""Checks plain data against a settings model, and words each fault for the person who typed it."""

from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from types import UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from dss_svr_plugin.errors import InputError, some

Model = TypeVar("Model", bound=BaseModel)

_MOST_FAULTS_SHOWN = 5
_EXPECTED = {
    "bool": "true or false",
    "float": "a number",
    "finite": "a finite number",
    "int": "a whole number",
    "model": "a section of keys",
    "string": "text in quotes",
    "tuple": "a list",
}


def validated(model_class: type[Model], data: Mapping[str, Any], where: str) -> Model:
    """`data` as a `model_class`, or an InputError that starts with `where`."""
    try:
        return model_class.model_validate(tidied(model_class, data, where))
    except ValidationError as error:
        raise readable(error, model_class, where) from None


def defaulted(model_class: type[BaseModel], dumped: Mapping[str, Any]) -> dict[str, Any]:
    """A JSON dump of a `model_class`, with each absent key at its default. Nothing is checked."""
    absent = {
        key
        for key, field in model_class.model_fields.items()
        if key not in dumped and not field.is_required()
    }
    filled = model_class.model_construct().model_dump(mode="json", include=absent)
    for key, value in dumped.items():
        inner = _section(model_class, key)
        if inner and isinstance(value, Mapping):
            filled[key] = defaulted(inner, value)
        elif inner and isinstance(value, list):
            filled[key] = [defaulted(inner, entry) for entry in value]
        else:
            filled[key] = value
    return filled


def readable(error: ValidationError, model_class: type[BaseModel], where: str) -> InputError:
    by_place: dict[str, list[ErrorDetails]] = {}
    # A mistyped key also makes the right one "missing", so the typo is told first.
    for fault in sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden"):
        by_place.setdefault(_locate(model_class, fault)[0], []).append(fault)
    lines = [
        f"{place}: {_cause(model_class, faults)}".removeprefix(": ") for place, faults in by_place.items()
    ]
    if len(lines) > _MOST_FAULTS_SHOWN:
        lines[_MOST_FAULTS_SHOWN:] = [f"and {len(lines) - _MOST_FAULTS_SHOWN} more faults"]
    return InputError(f"{where}: " + "\n  ".join(lines))


def suggestion(word: str, known: Iterable[str]) -> str:
    """'; did you mean "x"?' where one of `known` is close to `word`, else nothing."""
    spelled = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), spelled, n=1, cutoff=0.7)
    return f'; did you mean "{spelled[close[0]]}"?' if close else ""


def tidied(annotation: Any, value: Any, where: str, place: str = "") -> Any:
    """`value` with harmless slips undone: a choice's case, a name without quotes, one item for a list."""
    options = list(_options(annotation))
    if isinstance(value, bool) and bool not in options and {int, float} & set(options):
        # pydantic would quietly take true as 1.
        raise InputError(f"{where}: {place}: must be a number, not {str(value).lower()}")
    if type(value) is int and str in options and not {int, float} & set(options):
        return str(value)  # buses and elements are often named by a number
    for option in options:
        if get_origin(option) is Literal and isinstance(value, str):
            if value.strip().lower() in get_args(option):
                return value.strip().lower()
        elif get_origin(option) is tuple:
            items = [value] if len(options) == 1 and isinstance(value, str | Mapping) else value
            if isinstance(items, list | tuple):
                kind = get_args(option)[0]
                return [tidied(kind, item, where, f"{place}.{i}") for i, item in enumerate(items)]
        elif _is_model(option) and isinstance(value, Mapping):
            kinds = {key: field.annotation for key, field in option.model_fields.items()}
            return {
                key: tidied(kinds.get(key), item, where, f"{place}.{key}".lstrip("."))
                for key, item in value.items()
            }
    return value


def _options(annotation: Any) -> Iterator[Any]:
    if get_origin(annotation) is Annotated:
        yield from _options(get_args(annotation)[0])
    elif get_origin(annotation) in (Union, UnionType):
        for member in get_args(annotation):
            yield from _options(member)
    else:
        yield annotation


def _is_model(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, BaseModel)


def _section(model_class: type[BaseModel], key: str) -> type[BaseModel] | None:
    field = model_class.model_fields.get(key)
    annotation = field.annotation if field else None
    inner: Any = get_args(annotation)[0] if get_origin(annotation) is tuple else next(_options(annotation))
    return inner if _is_model(inner) else None


def _locate(model_class: type[BaseModel], fault: ErrorDetails) -> tuple[str, type[BaseModel]]:
    """The fault's dotted key, without pydantic's names for union members, and the section holding it."""
    parts = []
    for part in fault["loc"]:
        parts.append(str(part))
        if isinstance(part, str):
            inner = _section(model_class, part)
            if inner is None:
                break
            model_class = inner
    return ".".join(parts), model_class


def _cause(model_class: type[BaseModel], faults: list[ErrorDetails]) -> str:
    first = faults[0]
    if first["type"] == "extra_forbidden":
        return _unknown_key(str(first["loc"][-1]), _locate(model_class, first)[1], model_class)
    if first["type"] == "missing":
        return "is required; add it"
    if first["type"] == "value_error":
        return first["msg"].removeprefix("Value error, ")
    wanted = dict.fromkeys(
        _EXPECTED.get(fault["type"].split("_")[0])
        or fault["msg"].removeprefix("Input should be ").replace("'", '"')
        for fault in faults
    )
    given = first["input"]
    shown = f'"{given}"' if isinstance(given, str) else str(given)
    choices = first.get("ctx", {}).get("expected", "").split("'")[1::2]
    return f"must be {' or '.join(wanted)}, not {shown[:60]}{suggestion(str(given), choices)}"


def _unknown_key(key: str, section: type[BaseModel], root: type[BaseModel]) -> str:
    if hint := suggestion(key, section.model_fields):
        return f"unknown key{hint}"
    homes = [
        name for name in root.model_fields if (inner := _section(root, name)) and key in inner.model_fields
    ]
    if homes:
        return f"unknown key here; it belongs under {' or '.join(homes)}"
    return f"unknown key; the keys here are {some(section.model_fields, 20)}"
