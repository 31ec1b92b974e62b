"""Read what a study asks of the loads and the sources at each step, whatever drives them.

Profiles, allocation, LoadShapes, LoadMult and growth all end in a load's nominal power, so that is read
from the engine and none of their rules is repeated here.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ...activity import announce
from ...grid.arrays import Floats
from ...profiles import Drive
from ..api.engine import FIXED_KVAR_MODELS, WHOLE_MATRIX, Engine, names_of, read

_SAMPLED_STEPS = 24  # at which every load is read, to find those that move together


@dataclass(frozen=True, eq=False)
class LoadGroup:
    """Loads whose nominal power at step k is `kw`·shape[k, 0] and `kvar`·shape[k, 1]."""

    names: list[str]
    kw: Floats
    kvar: Floats
    shape: Floats


@dataclass(frozen=True, eq=False)
class Conditions:
    loads: list[LoadGroup]
    fixed_kvar_models: dict[str, int]  # of the loads that have such a model
    source_pu: dict[str, Floats]  # by Vsource and step


def read_conditions(
    dss: Engine, apply: Callable[[int], None], steps: int, drives: Sequence[Drive]
) -> Conditions:
    """`apply(k)` sets up step k from the `drives`. The circuit is of no use afterwards."""
    names, sources = names_of(dss, "Load"), names_of(dss, "Vsource")
    models = {name: model for name in names if (model := int(read(dss, name, "model"))) in FIXED_KVAR_MODELS}
    nodes = [_first_node(dss, name) for name in sources]
    _make_constant_power(dss)

    def nominal(step: int, wanted: list[str]) -> list[tuple[float, float]]:
        apply(step)
        dss.YMatrix.LoadsNeedUpdating(True)
        dss.YMatrix.GetPCInjCurr()
        found = []
        for name in wanted:
            dss.Loads.Name(name.partition(".")[2])
            kw, kvar = dss.CktElement.TotalPowers()
            found.append((kw, dss.Loads.kvar() if name in models else kvar))
        return found

    # At random, as evenly spaced steps could all fall at one time of day.
    sampled = np.sort(np.random.default_rng(0).choice(steps, min(steps, _SAMPLED_STEPS), replace=False))
    samples = np.nan_to_num([nominal(k, names) for k in sampled]).reshape(len(sampled), len(names), 2)
    scales = np.take_along_axis(samples, np.abs(samples).argmax(axis=0)[None], axis=0)[0]
    drives_of: dict[str, tuple[Drive, ...]] = dict.fromkeys(names, ())
    for drive in drives:
        drives_of |= {name: (*drives_of[name], drive) for name in drive.elements if name in drives_of}
    members: dict[Hashable, list[int]] = {}
    for k, name in enumerate(names):
        course = (samples[:, k] / np.where(scales[k], scales[k], 1)).round(8) + 0.0
        own_shapes = read(dss, name, "daily"), read(dss, name, "yearly")
        # A power that was nil at every sampled step cannot be compared with another load's.
        unknown = not scales[k, 0] or (not scales[k, 1] and len(drives_of[name]) > 1)
        members.setdefault(name if unknown else (course.tobytes(), own_shapes, drives_of[name]), []).append(k)

    groups = list(members.values())
    leaders = [names[group[0]] for group in groups]
    series, amps = np.zeros((steps, len(groups), 2)), np.zeros((steps, len(sources)))
    for step in range(steps):
        announce(f"reading the loads at step {step:,} of {steps:,}")
        series[step] = np.reshape(nominal(step, leaders), (-1, 2))
        amps[step] = _source_amps(dss, nodes)
    loads = [
        _normalised([names[k] for k in group], scales[group], np.nan_to_num(series[:, place]))
        for place, group in enumerate(groups)
    ]
    dss("set mode=snapshot")  # in which a source follows no shape
    settings = np.array([float(read(dss, name, "pu")) for name in sources])
    source_pu = amps * settings / np.maximum(_source_amps(dss, nodes), 1e-30)
    return Conditions(loads, models, dict(zip(sources, source_pu.T, strict=True)))


def _make_constant_power(dss: Engine) -> None:
    """Then a load takes its nominal power at any voltage, and no power flow is needed to read it."""
    if dss.Loads.Count():
        dss("batchedit load..* model=1 vlowpu=0 vminpu=0 vmaxpu=1e9")
    dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)
    volts = dss.YMatrix.VVector()
    for node in range(1, dss.Circuit.NumNodes() + 1):  # any voltages that differ from node to node
        volts[2 * node], volts[2 * node + 1] = 1e3 * np.cos(node), 1e3 * np.sin(node)


def _first_node(dss: Engine, element: str) -> int:
    dss.Circuit.SetActiveElement(element)
    return int(dss.CktElement.NodeRef()[0])


def _source_amps(dss: Engine, nodes: list[int]) -> list[float]:
    """A source's Norton current, which is in proportion to its voltage."""
    dss.YMatrix.ZeroInjCurr()
    dss.YMatrix.GetSourceInjCurrents()
    amps = dss.YMatrix.IVector()
    return [abs(complex(amps[2 * node], amps[2 * node + 1])) for node in nodes]


def _normalised(names: list[str], scales: Floats, leader: Floats) -> LoadGroup:
    peak = leader[np.abs(leader).argmax(axis=0), [0, 1]]
    shares = np.where(scales[0], scales / np.where(scales[0], scales[0], 1), 1)
    kw, kvar = (shares * peak).T
    active, reactive = (leader / np.where(peak, peak, 1)).T
    return LoadGroup(names, kw, kvar, np.column_stack([active, reactive if peak[1] else active]))
