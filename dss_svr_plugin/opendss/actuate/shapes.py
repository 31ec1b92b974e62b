"""Keep the feeder's own LoadShapes in step with the time of day."""

import json
import math
from collections.abc import Iterable

import numpy as np

from ...errors import some
from ..api.engine import Engine

_DAY_HOURS = 24
_YEAR_HOURS = 364 * _DAY_HOURS  # or more
_SAME_HOURS = 1e-4  # an interval of a minute is often typed as 0.0166667 hours


def has_own_yearly(dss: Engine, element: str) -> bool:
    """Whether the feeder names its yearly shape. Otherwise OpenDSS shows its first daily shape as that."""
    dss.Circuit.SetActiveElement(element)
    return "yearly" in map(str.lower, json.loads(dss.Element.ToJSON()))


def fit_to_days(dss: Engine, shapes: Iterable[str], first_hour: float, last_hour: float) -> list[str]:
    """Cut or repeat to whole days each shape that would slip against the day. Return what to tell the user.

    OpenDSS repeats a shape from hour 0, which is 1 January. The hours are those of the study's two ends.
    """
    api, midway = dss.LoadShape, []
    fitted: list[str] = []
    slipping: list[str] = []
    for name in shapes:
        api.Name(name)
        if api.Npts() < 2:
            continue
        hours = api.Npts() * api.HrInterval() or api.TimeArray()[-1]
        if not 0 < hours < _YEAR_HOURS or last_hour <= max(hours, _DAY_HOURS):
            continue
        described, days = f"{name} ({hours:.6g} h)", hours / _DAY_HOURS
        if not (_is_whole(days) or _is_whole(1 / days)):
            (fitted if _resize(dss, _DAY_HOURS * max(math.floor(days), 1)) else slipping).append(described)
        elif round(days) > 1 and first_hour // _DAY_HOURS % round(days):
            midway.append(described)
    causes = {
        "A LoadShape that is no whole number of days long would slip against the time of day, so its whole "
        "days, or else its first 24 hours, are repeated": fitted,
        "A LoadShape that is no whole number of days long repeats from 1 January, and slips against the time "
        "of day. Give it 24 hours, or give it as a profile": slipping,
        "A LoadShape of several days repeats from 1 January, so the study does not start on its first day. "
        "If it should, start on 1 January or give it as a profile": midway,
    }
    return [f"{cause}: {some(names)}." for cause, names in causes.items() if names]


def _is_whole(number: float) -> bool:
    return number > 0.5 and math.isclose(number, round(number), rel_tol=_SAME_HOURS / _DAY_HOURS)


def _resize(dss: Engine, hours: float) -> bool:
    """The active shape. Return whether that could be done."""
    api = dss.LoadShape
    dss.Circuit.SetActiveClass("LoadShape")
    dss.ActiveClass.Name(api.Name())
    if dss.Properties.Value("memorymapping") == "Yes":
        return False
    columns = [(column, np.array(column())) for column in (api.PMult, api.QMult)]
    columns = [(column, values) for column, values in columns if len(values) == api.Npts()]
    if interval := api.HrInterval():
        if not _is_whole(count := hours / interval):
            return False
        columns = [(column, np.resize(values, round(count))) for column, values in columns]
    else:
        given = np.array(api.TimeArray())
        # A shape of a day with its hours from 0 to 23 ends where it began.
        period = hours if hours / 2 < given[-1] < hours else given[-1]
        repeats = math.ceil(hours / period) + 1
        repeated = (given + period * np.arange(repeats)[:, None]).ravel()
        times = np.append(np.unique(repeated[repeated < hours]), hours)
        columns = [(column, np.interp(times, repeated, np.tile(v, repeats))) for column, v in columns]
        columns.append((api.TimeArray, times))
    if not columns:
        return False
    api.Npts(len(columns[0][1]))
    for column, values in columns:
        column(values)
    return True
