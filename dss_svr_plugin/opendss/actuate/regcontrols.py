"""Let the RegControls of the scheduled regulators act once more, to learn where they would go."""

from collections.abc import Iterator
from contextlib import contextmanager

from ...grid.scope import ControlScope
from ..api.engine import Engine, read, write


class HeldRegControls:
    """Make it before the handover, which stops them."""

    def __init__(self, dss: Engine, scope: ControlScope) -> None:
        self._dss = dss
        movable = ~scope.own_control & (scope.lowest < scope.highest)
        names = [scope.topology.feeder.regulators[k].name for k in movable.nonzero()[0]]
        self._most_taps = {name: read(dss, f"regcontrol.{name}", "maxtapchange") for name in names}

    @contextmanager
    def released(self) -> Iterator[None]:
        dss = self._dss
        for name, most in self._most_taps.items():
            write(dss, f"regcontrol.{name}", "maxtapchange", most)
        try:
            yield
        finally:
            for name in self._most_taps:
                write(dss, f"regcontrol.{name}", "maxtapchange", 0)
                dss.RegControls.Name(name)
                dss.RegControls.Reset()  # so that an action which is still queued moves nothing
