"""Keep nodes that are cut off from stopping the power flow of the rest.

A node that has only a load or a DG unit on it has no admittance once that unit's power is zero. The matrix
is then singular, and OpenDSS returns the voltages that it had before, as converged.
"""

import numpy as np

from ...grid.topology import Topology
from ..api.engine import WHOLE_MATRIX, Engine, write
from ..compiling.solvable import LEAK, LEAK_PROPERTIES

_SELF_GROUNDING = ("line.", "transformer.", "autotrans.")  # OpenDSS gives these a trace of shunt admittance


def ground_isolated_nodes(dss: Engine, topology: Topology) -> list[str]:
    """Give each a trace of conductance to ground. Return the elements that do it."""
    feeder = topology.feeder
    isolated = np.ones(len(feeder.nodes) + 1, dtype=bool)  # ground comes last
    for element in (*feeder.sources, *feeder.elements):
        nodes = element.nodes.ravel()
        isolated[nodes if element.name.startswith(_SELF_GROUNDING) else nodes[topology.live[nodes]]] = False
    leaks = {f"{LEAK}{k}": feeder.nodes[node] for k, node in enumerate(np.flatnonzero(isolated[:-1]))}
    for name, node in leaks.items():
        if dss.Circuit.SetActiveElement(name) < 0:
            dss(f"new {name} {LEAK_PROPERTIES}")
        write(dss, name, "bus1", node)
        write(dss, name, "enabled", "Yes")
    if leaks:
        dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)
    return list(leaks)


def sourceless_generators(topology: Topology) -> list[str]:
    """Those on a dead bus. One that holds its voltage or limits its current would divide by zero there."""
    feeder = topology.feeder
    return [
        feeder.devices[k].name
        for k in feeder.dg
        if feeder.devices[k].kind == "generator" and not topology.energised(k)
    ]
