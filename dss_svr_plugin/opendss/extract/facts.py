"""What a report needs to know about a live circuit, in the form that a run folder stores."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..api.engine import AS_ADMITTANCES, Engine
from .geometry import read_geometry

# By Load.Model: how kW follows the voltage between vminpu and vmaxpu, and the exponent where it is fixed.
_MODELS = {2: ("constant impedance", 2.0), 5: ("constant current", 1.0)}
_CONSTANT_POWER = ("constant power", 0.0)
_IMPEDANCE, _EXPONENTIAL, _ZIP = 2, 4, 8


def read_facts(dss: Engine) -> dict[str, Any]:
    """Read before the first step, while the loads have their rated kW."""
    kw_by_node: defaultdict[str, float] = defaultdict(float)
    kw_by_model: defaultdict[str, float] = defaultdict(float)
    responding_kw = 0.0
    for load in dss.Loads:
        if (kw := load.kW()) <= 0:  # a negative load stands for generation
            continue
        model, exponent = _load_model(dss)
        kw_by_model[model] += kw
        responding_kw += kw * exponent
        bus, phases = dss.CktElement.BusNames()[0].partition(".")[0].lower(), dss.CktElement.NumPhases()
        conductors = dss.CktElement.NodeOrder()[: None if load.IsDelta() else phases]
        for conductor in conductors:
            kw_by_node[f"{bus}.{conductor}"] += kw / len(conductors)
    total_kw = sum(kw_by_model.values())
    return {
        "geometry": read_geometry(dss).to_json(),
        "load_kw_by_node": kw_by_node,
        "load_kw_by_model": kw_by_model,
        "cvr_factor": responding_kw / total_kw if total_kw else None,
        "demand_hash": _demand_hash(dss),
    }


def _demand_hash(dss: Engine) -> str:
    """Of what scales the loads' rated kW: LoadMult, growth, and the shapes that they follow."""
    solution = dss.Solution
    loads = [(load.Name(), load.Status(), load.Daily(), load.Yearly(), load.Growth()) for load in dss.Loads]
    scales = (solution.LoadMult(), solution.Year(), solution.PctGrowth(), sorted(loads))
    digest, followed = hashlib.sha256(repr(scales).encode()), {n.lower() for load in loads for n in load[2:4]}
    for shape in dss.LoadShape:
        if shape.Name().lower() in followed:
            digest.update(np.array([shape.HrInterval(), *shape.PMult()], dtype=float).tobytes())
    return digest.hexdigest()


def shape_lengths(dss: Engine) -> Iterator[tuple[str, int, float, float]]:
    """Each LoadShape of the feeder's: its name, points, interval (0 if uneven) and length, both in hours."""
    for shape in dss.LoadShape:
        name, points, interval = shape.Name(), shape.Npts(), shape.HrInterval()
        if name != "default" and not name.startswith("dss_svr_"):
            yield name, points, interval, points * interval if interval else float(shape.TimeArray()[-1])


def _load_model(dss: Engine) -> tuple[str, float]:
    """The active load's kind, and the percent of kW that it sheds for 1% less than its rated voltage."""
    model = _IMPEDANCE if dss.Solution.LoadModel() == AS_ADMITTANCES else int(dss.Loads.Model())
    if model == _EXPONENTIAL:
        return "exponential", dss.Loads.CVRwatts()
    if model == _ZIP:
        impedance, current = dss.Loads.ZipV()[:2]
        return "ZIP", 2 * impedance + current
    return _MODELS.get(model, _CONSTANT_POWER)
