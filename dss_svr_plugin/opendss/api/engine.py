"""The engine, and the properties of its elements by name."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import opendssdirect
from opendssdirect.OpenDSSDirect import OpenDSSDirect

WHOLE_MATRIX = 2  # for BuildYMatrix
AS_ADMITTANCES = 2  # the solution's LoadModel that makes every load an impedance
FIXED_KVAR_MODELS = (6, 7)  # of a Load: no multiplier or LoadShape scales their kvar
CONTROLS_HUNT = 485  # OpenDSS's error number
Engine: TypeAlias = OpenDSSDirect  # one context of the library; mypy checks each call against its source
EngineError: TypeAlias = opendssdirect.DSSException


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


def names_of(dss: Engine, class_name: str) -> list[str]:
    """The enabled elements of a class, as lower-case full names."""
    return list(each_enabled(dss, class_name))


def each_enabled(dss: Engine, class_name: str) -> Iterator[str]:
    """Make each active in turn. Finding one by its name takes longer the larger the circuit is."""
    dss.Circuit.SetActiveClass(class_name)
    more = dss.ActiveClass.First()
    while more:
        if dss.CktElement.Enabled():
            yield f"{class_name}.{dss.ActiveClass.Name()}".lower()
        more = dss.ActiveClass.Next()


def read(dss: Engine, element: str, name: str) -> str:
    dss.Circuit.SetActiveElement(element)
    return str(dss.Properties.Value(name))


def write(dss: Engine, element: str, name: str, value: object) -> None:
    dss.Circuit.SetActiveElement(element)
    # Here OpenDSS would take an array in brackets for one entry.
    dss.Properties.Value(name, str(value).removeprefix("[").removesuffix("]"))
