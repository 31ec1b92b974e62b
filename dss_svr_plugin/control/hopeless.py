"""Name, once, the nodes and elements that no schedule can hold within their limits."""

from collections.abc import Callable

import numpy as np

from ..errors import some
from ..grid.arrays import Array
from ..grid.limits import breaks
from ..grid.scope import ControlScope
from ..grid.state import OperatingPoint


class Hopeless:
    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._named: Array = np.zeros(0, dtype=str)

    def note(self, step: int, scope: ControlScope, point: OperatingPoint) -> None:
        """Nodes that join one by one wait until they outnumber those named, so that a year warns seldom."""
        limits, topology = scope.limits, scope.topology
        outside_pu = np.concatenate(
            [
                np.where(topology.off_base, 0, limits.outside_pu(point.v_pu)),
                limits.overload_pu(point.loading_pct),
            ]
        )
        broken, names = np.flatnonzero(breaks(outside_pu)), topology.probes.names + limits.rated
        known = set(self._named.tolist())
        fresh = [k for k in broken[np.argsort(-outside_pu[broken])].tolist() if names[k] not in known]
        if not fresh or len(fresh) < len(known):
            return
        self._named = np.append(self._named, [names[k] for k in fresh])
        if nodes := [f"{names[k]} ({point.v_pu[k]:.4f} pu)" for k in fresh if k < len(point.v_pu)]:
            self._warn(
                f"At step {step}, no schedule was found that holds node {some(nodes)} within its limits "
                "and does no more harm. Such steps are violations. Reinforce the feeder there, give the bus "
                "a [[limits.zones]] entry, or add it to limits.ignore."
            )
        if elements := [names[k] for k in fresh if k >= len(point.v_pu)]:
            self._warn(
                f"At step {step}, no schedule was found that holds the loading of {some(elements)}. Such "
                "steps are violations. Raise the rating, or add the element to limits.ignore_loading."
            )

    def checkpoint(self) -> dict[str, Array]:
        return {"named": self._named}

    def restore(self, saved: dict[str, Array]) -> None:
        self._named = saved["named"]
