"""Replay an export in a fresh engine, and compare every voltage with the run's log."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...activity import announce
from ...grid.arrays import Floats
from ...opendss.api.engine import Engine, EngineError, switched_off
from ...opendss.api.syntax import quoted
from ...opendss.compiling.loading import spare_engine
from ...results.reader import Results, stream, unsolved_steps
from .batteries import LoggedBattery, Strays
from .switching import Commands


class Mismatch(NamedTuple):
    """The largest difference between the replay and the log."""

    v_pu: float = 0.0
    step: int = 0
    node: str = ""
    strays: tuple[str, ...] = ()  # the batteries whose energy is not the log's


def largest_mismatch(
    parts: Path, commands: Commands, results: Results, steps: int, batteries: Mapping[str, LoggedBattery]
) -> Mismatch:
    """`parts` holds the scripts. Steps at which the run found no power flow are not compared."""
    worst, solved = Mismatch(), 0
    diverged = set(unsolved_steps(results))
    with spare_engine() as (dss, _), switched_off(dss.Basic.AllowChangeDir):
        for name in ("feeder.dss", "setup.dss"):
            dss.Text.Command(f"Redirect {quoted(str(parts / name))}")
        probes, strays = None, Strays(dss, batteries)
        for step, nodes, logged_pu in _logged(results, steps):
            announce(f"replaying step {step:,} of {steps:,}")
            for k in range(solved, step + 1):
                _solve(dss, commands.get(k, []))
            solved = step + 1
            strays.check(step)
            if probes is None or probes.nodes is not nodes:
                probes = _Probes(dss, nodes)
            difference = np.nan_to_num(np.abs(probes.v_pu() - logged_pu), nan=1.0)
            if step not in diverged and difference.max() > worst.v_pu:
                worst = Mismatch(float(difference.max()), step, nodes[int(difference.argmax())])
    return worst._replace(strays=tuple(strays.names))


def _solve(dss: Engine, commands: list[str]) -> None:
    for command in commands:
        dss.Text.Command(command)
    try:
        dss.Solution.Solve()
    except EngineError:  # the voltages will show it
        dss.Text.Command("Init")


def _logged(results: Results, steps: int) -> Iterator[tuple[int, list[str], Floats]]:
    """Step by step, as a year's voltages may not fit in memory. One list serves while the nodes stay."""
    for part in stream(results, "voltages", ["step", "node", "v_pu"]):
        encoded = part["node"].combine_chunks().dictionary_encode()
        names, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        v_pu, listed, nodes = part["v_pu"].to_numpy(), codes[:0], []
        numbers, firsts, counts = np.unique(part["step"].to_numpy(), return_index=True, return_counts=True)
        for step, first, stop in zip(numbers.tolist(), firsts, firsts + counts, strict=True):
            if step >= steps:
                return
            if not np.array_equal(listed, codes[first:stop]):
                listed = codes[first:stop]
                nodes = [names[code] for code in listed]
            yield step, nodes, v_pu[first:stop]


class _Probes:
    """Reads voltages by their names in the log: `bus.1`, `bus.1.2` and `bus.1.n4`."""

    def __init__(self, dss: Engine, nodes: list[str]) -> None:
        self._dss, self.nodes = dss, nodes
        place = {name.lower(): k for k, name in enumerate(dss.Circuit.YNodeOrder())}
        self._plus, self._minus = np.full((2, len(nodes)), -1)
        self._base_v = np.ones(len(nodes))
        for k, node in enumerate(nodes):
            bus, first, *second = node.split(".")
            dss.Circuit.SetActiveBus(bus)
            self._plus[k], self._base_v[k] = place.get(f"{bus}.{first}", -1), 1e3 * (dss.Bus.kVBase() or 1)
            for other in second:
                self._minus[k] = place.get(f"{bus}.{other.removeprefix('n')}", -1)
                self._base_v[k] *= math.sqrt(3) if other.isdigit() else 1

    def v_pu(self) -> Floats:
        volts = np.array([*self._dss.Circuit.YNodeVArray(), 0.0, 0.0]).view(complex)
        return np.asarray(np.abs(volts[self._plus] - volts[self._minus]) / self._base_v)
