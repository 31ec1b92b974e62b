"""The commands that keep a feeder's admittance matrix from being singular while it is being compiled.

With a singular matrix OpenDSS reports nothing, and takes the voltage bases from memory that it never set.
"""

from ..api.engine import Engine
from ..api.syntax import quoted

LEAK = "reactor.dss_svr_leak_"
LEAK_PROPERTIES = "phases=1 r=1e11 x=0 normamps=0 emergamps=0"  # at 20 kV it takes 4 mW


def inverter_controls_without_units(dss: Engine) -> list[str]:
    """One that is written above its units has none, and sits on a bus of its own, until it is edited."""
    found = []
    for kind in ("InvControl", "ExpControl"):
        dss.Circuit.SetActiveClass(kind)
        for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
            dss.Circuit.SetActiveElement(f"{kind}.{name}")
            if dss.CktElement.Enabled() and dss.CktElement.BusNames()[0].lower() == f"{name.lower()}_1":
                found.append(quoted(f"{kind}.{name}"))
    return found


def leaks_for_isolated_nodes(dss: Engine) -> dict[str, str]:
    """For each node that no branch or source touches, an element and the command that grounds it by that.

    The buses must have been listed.
    """
    touched: set[int] = set()
    for elements in (dss.PDElements, dss.Vsources):
        more = elements.First()
        while more:
            touched.update(dss.CktElement.NodeRef() if dss.CktElement.Enabled() else ())
            more = elements.Next()
    if len(touched - {0}) == dss.Circuit.NumNodes():
        return {}
    isolated = [node for k, node in enumerate(dss.Circuit.YNodeOrder(), 1) if k not in touched]
    leaks = {}
    for k, node in enumerate(isolated):
        verb = "New" if dss.Circuit.SetActiveElement(name := f"{LEAK}{k}") < 0 else "Edit"
        leaks[name] = f"{verb} {name} {LEAK_PROPERTIES} bus1={quoted(node)} enabled=yes"
    return leaks
