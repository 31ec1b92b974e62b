"""Read each RegControl and its transformer into a `Regulator`."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...grid.feeder import Element
from ...grid.regulator import Regulator, SeriesWinding, nonzero_taps
from ..api.engine import Engine, names_of, read
from ..api.syntax import numbers
from ..api.windings import tap_range

_LARGEST_SERIES_SHARE = 0.5  # windings that share a node and are nearer in size belong to a delta bank


def read_regulators(dss: Engine) -> tuple[Regulator, ...]:
    regulators: list[Regulator] = []
    for full_name in names_of(dss, "RegControl"):
        name = full_name.partition(".")[2]
        dss.RegControls.Name(name)
        sensed, tapped = dss.RegControls.Winding(), dss.RegControls.TapWinding()
        unit, frozen = dss.RegControls.Transformer().lower(), dss.RegControls.MaxTapChange() == 0
        # The RegControl gives only the name, and OpenDSS looks among the Transformers first.
        kind = "transformer" if dss.Circuit.SetActiveElement(f"transformer.{unit}") >= 0 else "autotrans"
        transformer = f"{kind}.{unit}"
        if not unit or dss.Circuit.SetActiveElement(transformer) < 0:
            raise InputError(f"{full_name} controls no transformer. Name one, or disable the RegControl.")
        if not dss.CktElement.Enabled():
            continue
        phases, series = dss.CktElement.NumPhases(), _series_winding(dss, transformer, tapped - 1)
        for other in (other for other in regulators if other.transformer == transformer):
            if other.tapped_winding == tapped - 1 or series or other.series:
                raise InputError(
                    f"{full_name} is the second RegControl on {transformer}, after regcontrol.{other.name}. "
                    "Disable one of them, or give each phase a transformer of its own."
                )
        low, high, count = tap_range(dss, transformer, tapped - 1)
        reversible = series is not None and series.winding == tapped - 1
        if not low < high or count < 1 or not (low > 0 or reversible):
            raise InputError(
                f"{transformer} has no tap range. Set its MinTap, MaxTap and NumTaps. MinTap may be 0 or "
                "less only on a series winding, which shares one node with the common winding."
            )
        regulators.append(
            Regulator(
                name,
                transformer,
                phases,
                sensed_winding=sensed - 1,
                tapped_winding=tapped - 1,
                middle_pu=(low + high) / 2,
                step_pu=(high - low) / count,
                max_tap=count // 2,
                reaches_ends=count % 2 == 0,
                frozen=frozen,
                series=series,
            )
        )
    return tuple(regulators)


def at_tap_of_one(element: Element, unit: Regulator, winding_tap_pu: float) -> Element:
    admittance = element.at_tap(unit.tapped_winding, 1 / float(nonzero_taps(winding_tap_pu)))
    if unit.tap_on_series and element.kind == "transformer":
        # Leave out OpenDSS's trace of shunt, which would grow without bound if scaled to a tap near 0.
        start, end = 2 * unit.tapped_winding, 2 * unit.tapped_winding + 1
        admittance[[start, end], [start, end]] = -admittance[start, end]
    return replace(element, admittance=admittance)


def _series_winding(dss: Engine, transformer: str, tapped: int) -> SeriesWinding | None:
    """That of an AutoTrans, or of a single-phase Transformer whose small winding hangs on its large one."""
    kvs, taps = (numbers(read(dss, transformer, key)) for key in ("kvs", "taps"))
    if tapped > 1:
        return None
    taps[tapped] = 1
    if transformer.startswith("autotrans."):
        return SeriesWinding(0, float((kvs[0] / kvs[1] - 1) * taps[0] / taps[1]))
    series = int(kvs.argmin())
    if dss.CktElement.NumPhases() > 1 or len(kvs) > 2 or kvs.min() > _LARGEST_SERIES_SHARE * kvs.max():
        return None
    ends = np.reshape(dss.CktElement.NodeRef(), (2, 2))
    meetings = np.argwhere((ends[0, :, None] == ends[1]) & (ends[1] != 0))
    if len(meetings) != 1:
        return None
    # It adds to the common winding where one's start meets the other's end.
    sign, volts = (1 if meetings[0, 0] != meetings[0, 1] else -1), kvs * taps
    return SeriesWinding(series, float(sign * volts[series] / volts[1 - series]))
