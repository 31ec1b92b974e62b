"""Read a Storage element's ratings, and the StorageControllers that dispatch it."""

import json

import numpy as np

from ...grid.batteries import CURVE_SHARES, Battery
from ..api.engine import Engine, names_of, read
from ..api.syntax import listed_names


def read_battery(dss: Engine, name: str) -> Battery:
    def number(key: str) -> float:
        return float(read(dss, name, key))

    rated_kw, rating_kva, capacity_kwh = map(number, ("kwrated", "kva", "kwhrated"))
    typed = {key.lower() for key in json.loads(dss.Element.ToJSON())}
    cut_in_kw = max(number("%cutin"), number("%cutout")) / 100 * rating_kva
    idling_kw = number("%idlingkw") / 100 * rated_kw
    lacking = {"kWhRated": {"kwhrated"}, "kvarMax": {"kva", "kvarmax"}}
    return Battery(
        most_kw=min(rated_kw * min(number("%kwrated") / 100, 1), rating_kva),
        capacity_kwh=capacity_kwh,
        reserve_kwh=number("%reserve") / 100 * capacity_kwh,
        charging=number("%effcharge") / 100,
        discharging=number("%effdischarge") / 100,
        idling_kw=idling_kw,
        cut_in_kw=cut_in_kw,
        no_vars_below_kw=max(number("%pminnovars"), 0) / 100 * rated_kw,
        full_vars_from_kw=max(number("%pminkvarmax"), 0) / 100 * rated_kw,
        idle_vars=read(dss, name, "varfollowinverter") != "Yes" or cut_in_kw <= idling_kw,
        defaulted=tuple(rating for rating, keys in lacking.items() if not keys & typed),
        inverter=_efficiencies(dss, read(dss, name, "effcurve")),
    )


def _efficiencies(dss: Engine, curve: str) -> tuple[float, ...]:
    """OpenDSS carries a curve on in a straight line past its ends."""
    if not curve:
        return (1.0,) * len(CURVE_SHARES)
    dss.XYCurves.Name(curve)
    x, y = np.array(dss.XYCurves.XArray()), np.array(dss.XYCurves.YArray())
    if len(x) < 2:
        return (float(y[0]),) * len(CURVE_SHARES)
    k = np.clip(np.searchsorted(x, CURVE_SHARES) - 1, 0, len(x) - 2)
    slopes = (y[k + 1] - y[k]) / np.maximum(x[k + 1] - x[k], 1e-9)
    return tuple((y[k] + slopes * (CURVE_SHARES - x[k])).tolist())


def stored_kwh(dss: Engine) -> dict[str, float]:
    """By name, of the enabled Storage elements."""
    return {name: float(read(dss, name, "kwhstored")) for name in names_of(dss, "Storage")}


def storage_fleets(dss: Engine) -> dict[str, list[str]]:
    """Each enabled StorageController, with its units. One that lists none has them all."""
    found = {}
    for control in names_of(dss, "StorageController"):
        listed = listed_names(read(dss, control, "elementlist"))
        found[control] = [f"storage.{name}" for name in listed] or names_of(dss, "Storage")
    return found
