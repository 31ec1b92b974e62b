"""Refuse a circuit that can have no power flow, and name the likely cause."""

import math
import re
from collections.abc import Iterator

import numpy as np

from ...errors import InputError, some
from ...grid.feeder import Feeder
from ...grid.notices import require_voltage_bases
from ...grid.topology import Topology
from ..api.engine import Engine, read

_NOT_FINITE = re.compile(r"[+-]?(nan|inf)\w*|----", re.I)  # as OpenDSS prints such a property


def require_finite_powers(dss: Engine, feeder: Feeder) -> None:
    """One device whose power is not a number makes every voltage so, and the voltage bases too."""
    faulty = [device.name for device in feeder.devices if not _is_finite(dss, device.name)]
    if faulty:
        if dss.Solution.Mode():  # the powers are then those of the first step
            require_finite_shapes(dss)
        alike = f" The same goes for {some(faulty[1:])}." if len(faulty) > 1 else ""
        raise InputError(f"there is no power flow, because {_why_not_finite(dss, faulty[0])}.{alike}")


def _is_finite(dss: Engine, device: str) -> bool:
    dss.Circuit.SetActiveElement(device)
    # A battery's admittance leaves its reactive power out.
    if device.startswith("storage.") and _NOT_FINITE.fullmatch(dss.Properties.Value("kvar")):
        return False
    return math.isfinite(sum(dss.CktElement.YPrim()))


def _why_not_finite(dss: Engine, device: str) -> str:
    for option in ("LoadMult", "GenMult"):
        if not math.isfinite(getattr(dss.Solution, option)()):
            return f"{option} is not a number. Set it to 1"
    dss.Circuit.SetActiveElement(device)
    values = {key.lower(): str(dss.Properties.Value(key)) for key in dss.CktElement.AllPropertyNames()}
    pf = math.nan if _NOT_FINITE.fullmatch(values.get("pf", "nan")) else float(values["pf"])
    if abs(pf) > 1:
        meant = f", as pf={pf / 100:g}" if 50 <= abs(pf) <= 100 else ""
        return f"{device} has pf={pf:g}. Give the power factor between -1 and 1{meant}"
    if pf == 0:
        return f"{device} has pf=0. Give its power factor, or its kvar"
    if values.get("kwhdays") == "0":
        return f"{device} has kWhDays=0. Make it positive"
    key = next((key for key, value in values.items() if _NOT_FINITE.fullmatch(value)), "power")
    return f"the {key} of {device} is not a finite number. Check its kW, kvar, pf and ratings"


def require_finite_shapes(dss: Engine) -> None:
    """For a first flow that is not finite. A shape's gap does no harm until its time comes."""
    for shape in dss.LoadShape:
        for values in (shape.PMult(), shape.QMult()):
            if len(gaps := np.flatnonzero(~np.isfinite(values))):
                raise InputError(
                    f"the first step has no power flow, and point {gaps[0] + 1} of loadshape.{shape.Name()} "
                    "is not a finite number. Fill in its gaps, or give it as a profile."
                )


def require_supply(dss: Engine, topology: Topology, at_start: bool = True) -> None:
    """A source's voltage must reach a load or a DG unit, if there is any, and the buses need their bases.

    Later in a study, an outage may leave them all dead.
    """
    feeder = topology.feeder
    if at_start and all(causes := [why_silent(dss, source.name) for source in feeder.sources]):
        raise InputError(f"every voltage is zero, because {causes[0]}.")
    customers = [k for k, device in enumerate(feeder.devices) if device.kind != "capacitor"]
    if at_start and customers and not any(map(topology.energised, customers)):
        raise InputError(f"no load or DG unit is energised, because {_why_cut_off(dss, topology)}.")
    require_voltage_bases(topology)
    if not topology.probes.names:
        raise InputError(f"no bus beyond the source is energised, because {_why_cut_off(dss, topology)}.")


def _why_cut_off(dss: Engine, topology: Topology) -> str:
    if cuts := some(_cuts(dss, topology)):
        return f"{cuts}. Close or enable the way from the source"
    feeder = topology.feeder
    source = feeder.sources[0]
    bus = feeder.bus_of[source.nodes[0].max()]
    if not any(bus in feeder.buses_of(element) for element in feeder.elements):
        return (
            f'no line or transformer is on "{bus}", the bus of {source.name}. Correct its bus1, or name the '
            "file that defines the whole feeder"
        )
    if dead := [device.name for k, device in enumerate(feeder.devices) if not topology.energised(k)]:
        return (
            f'nothing leads from the source to "{read(dss, dead[0], "bus1")}", the bus of {dead[0]}. Look '
            "for a missing line or transformer, or a misspelt bus"
        )
    return (
        f"{source.name} gives under half of their base voltage. Check its impedance, the voltage bases, and "
        f"that basekv={read(dss, source.name, 'basekv')} is in kV from line to line"
    )


def why_silent(dss: Engine, source: str) -> str:
    """Why a Vsource is a mere impedance to ground, and the remedy; empty if it gives a voltage."""
    own_hz, solved_hz = float(read(dss, source, "frequency")), dss.Solution.Frequency()
    if not math.isclose(own_hz, solved_hz, abs_tol=1e-3):
        return (
            f"{source} has a frequency of {own_hz:g} Hz and the circuit is solved at {solved_hz:g} Hz. Put "
            '"Set DefaultBaseFrequency" before "New Circuit", and set no other frequency after it'
        )
    for key in ("pu", "basekv"):
        value = read(dss, source, key)
        if _NOT_FINITE.fullmatch(value) or float(value) == 0:
            return f"{source} has {key}={value}. Make it positive"
    return ""


def _cuts(dss: Engine, topology: Topology) -> Iterator[str]:
    """The open or disabled elements between an energised bus and a dead one."""
    feeder, active = topology.feeder, dss.CktElement
    for source in feeder.sources:
        dss.Circuit.SetActiveElement(source.name)
        if active.IsOpen(1, 0):
            yield f"{source.name} is open"
    live = {feeder.bus_of[node] for node in np.flatnonzero(topology.served[:-1])}
    for kind in ("Line", "Transformer", "AutoTrans", "Reactor"):
        dss.Circuit.SetActiveClass(kind)
        more = dss.ActiveClass.First()
        while more:
            if len({bus.partition(".")[0].lower() in live for bus in active.BusNames()}) > 1:
                yield f"{active.Name().lower()} is {'open' if active.Enabled() else 'disabled'}"
            more = dss.ActiveClass.Next()
