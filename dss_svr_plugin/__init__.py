"""Schedule regulator taps and DG in OpenDSS."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .control.scheduler import Decision, TapScheduler
    from .errors import InputError, StudyWarning
    from .results.reader import Results
    from .scenario import Scenario
    from .studies.diagnostics import Diagnostics, diagnose
    from .studies.export.exporting import export
    from .studies.hosting.capacity import hosting_capacity
    from .studies.relaxation import Relaxation, relaxation
    from .studies.timeseries import run
    from .studies.tuning.tuning import tune

__all__ = [
    "Decision",
    "Diagnostics",
    "InputError",
    "Relaxation",
    "Results",
    "Scenario",
    "StudyWarning",
    "TapScheduler",
    "diagnose",
    "export",
    "hosting_capacity",
    "relaxation",
    "run",
    "tune",
]

# Imported on first use, so that `dss-svr --help` loads no solver.
_HOMES = {
    "Decision": ".control.scheduler",
    "Diagnostics": ".studies.diagnostics",
    "InputError": ".errors",
    "Relaxation": ".studies.relaxation",
    "Results": ".results.reader",
    "Scenario": ".scenario",
    "StudyWarning": ".errors",
    "TapScheduler": ".control.scheduler",
    "diagnose": ".studies.diagnostics",
    "export": ".studies.export.exporting",
    "hosting_capacity": ".studies.hosting.capacity",
    "relaxation": ".studies.relaxation",
    "run": ".studies.timeseries",
    "tune": ".studies.tuning.tuning",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
