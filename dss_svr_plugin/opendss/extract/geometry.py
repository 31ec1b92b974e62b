"""Read where a live circuit's buses lie. Nothing is solved or edited."""

import math

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from ...grid.geometry import Geometry
from ..api.engine import Engine, names_of

# By OpenDSS's code of a length unit: mi, kft, km, m, ft, in, cm, mm. 0 is none.
_KM_PER_UNIT = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}
_NO_LENGTH = 1e-12  # a sparse graph takes zero for no edge
_STRAY_SPANS = 5  # the origin is a placeholder when it lies this many feeder widths from the other buses


def read_geometry(dss: Engine) -> Geometry:
    """The circuit's bus list must exist, as it does after any solve."""
    buses = [bus.lower() for bus in dss.Circuit.AllBusNames()]
    index = {bus: k for k, bus in enumerate(buses)}
    lengths, unit = _line_lengths(dss)
    edges = _edges(dss, index, lengths)
    sources = sorted({index[_buses_of(dss, name)[0]] for name in names_of(dss, "Vsource")})
    ends = np.array(list(edges), dtype=np.int32).reshape(-1, 2)
    graph = coo_array((list(edges.values()), (ends[:, 0], ends[:, 1])), shape=(len(buses),) * 2).tocsr()
    distances, before, _ = dijkstra(
        graph, directed=False, indices=sources, return_predecessors=True, min_only=True
    )
    parents = before.tolist()
    order = _depth_first(parents, sources)
    place = {old: new for new, old in enumerate(order)}
    base_kv, coordinates = [], []
    for k in order:
        dss.Circuit.SetActiveBusi(k)
        base_kv.append(dss.Bus.kVBase())
        point = [dss.Bus.X(), dss.Bus.Y()]
        coordinates.append(point if dss.Bus.Coorddefined() and math.isfinite(sum(point)) else None)
    return Geometry(
        buses=[buses[k] for k in order],
        parents=[place.get(parents[k], -1) for k in order],
        distances=distances[order].round(6).tolist(),
        distance_unit=unit,
        base_kv=base_kv,
        coordinates=_without_placeholders(coordinates),
        loops=[[place[a], place[b]] for a, b in edges if a in place and parents[a] != b and parents[b] != a],
        equipment=_equipment(dss),
    )


def _buses_of(dss: Engine, element: str) -> list[str]:
    dss.Circuit.SetActiveElement(element)
    return [bus.partition(".")[0].lower() for bus in dss.CktElement.BusNames()]


def _line_lengths(dss: Engine) -> tuple[dict[str, float], str]:
    """In km, where a line without a unit has no length; or as written, if most lines have none."""
    code_units = {code.Name().lower(): int(code.Units()) for code in dss.LineCodes}
    km, unitless = {}, {}
    for line in dss.Lines:
        if not line.IsSwitch():
            name = f"line.{line.Name().lower()}"
            if unit := int(line.Units()) or code_units.get(line.LineCode().lower()):
                km[name] = line.Length() * _KM_PER_UNIT[unit]
            else:
                unitless[name] = line.Length()
    return (km, "km") if len(km) >= len(unitless) else (km | unitless, "")


def _edges(dss: Engine, index: dict[str, int], lengths: dict[str, float]) -> dict[tuple[int, int], float]:
    """The shortest closed connection between each pair of buses."""
    edges: dict[tuple[int, int], float] = {}
    active = dss.CktElement
    for name in dss.PDElements.AllNames() if dss.PDElements.Count() else ():
        buses = _buses_of(dss, name)
        if not active.Enabled():
            continue
        phases = range(1, active.NumPhases() + 1)
        closed = [
            index[bus] for k, bus in enumerate(buses, 1) if not all(active.IsOpen(k, p) for p in phases)
        ]
        length = max(lengths.get(name.lower(), 0.0), _NO_LENGTH)
        for other in closed[1:]:
            if other != closed[0]:
                pair = (min(closed[0], other), max(closed[0], other))
                edges[pair] = min(length, edges.get(pair, math.inf))
    return edges


def _depth_first(parents: list[int], sources: list[int]) -> list[int]:
    children: dict[int, list[int]] = {}
    for bus, parent in enumerate(parents):
        children.setdefault(parent, []).append(bus)
    order, waiting = [], sources[::-1]
    while waiting:
        order.append(waiting.pop())
        waiting += reversed(children.get(order[-1], ()))
    return order


def _without_placeholders(coordinates: list[list[float] | None]) -> list[list[float] | None]:
    """Exports from a GIS put the buses that they cannot place at (0, 0)."""
    others = np.array([point for point in coordinates if point and any(point)]).reshape(-1, 2)
    if len(others) > 2 and np.abs(others).max(axis=1).min() > _STRAY_SPANS * np.ptp(others, axis=0).max():
        return [point if point and any(point) else None for point in coordinates]
    return coordinates


def _equipment(dss: Engine) -> dict[str, str]:
    kinds = ("RegControl", "Capacitor", "PVSystem", "Generator")
    return {name: _buses_of(dss, name)[0] for kind in kinds for name in names_of(dss, kind)}
