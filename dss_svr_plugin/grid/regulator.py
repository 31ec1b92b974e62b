"""One tap changer, and the tap formula."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Regulator:
    """A RegControl with its transformer. Positions count from the middle of the range.

    A positive position raises the sensed winding's side. Type A has its tap on that winding, type B on
    the other.
    """

    name: str
    transformer: str
    phases: int
    sensed_winding: int  # from 0
    tapped_winding: int
    middle_pu: float
    step_pu: float
    max_tap: int
    reaches_ends: bool = True
    frozen: bool = False  # the feeder keeps its own control from moving it

    @property
    def type_a(self) -> bool:
        return self.sensed_winding == self.tapped_winding

    @property
    def signed_step_pu(self) -> float:
        return self.step_pu if self.type_a else -self.step_pu

    def winding_tap(self, tap: float) -> float:
        return self.middle_pu + self.signed_step_pu * tap

    def position(self, winding_tap: float) -> int:
        """The position nearest to a per-unit winding tap."""
        tap = round((winding_tap - self.middle_pu) / self.signed_step_pu)
        return max(-self.max_tap, min(self.max_tap, tap))

    def ratio(self, tap: float) -> float:
        """v_primary / v_secondary: 1 / (1 + step·tap) for type A, 1 − step·tap for type B."""
        return 1 / self.winding_tap(tap) if self.type_a else self.winding_tap(tap)

    def tap_for(self, ratio: float) -> int:
        """The tap formula: the position nearest to a continuous ratio."""
        return self.position(1 / ratio if self.type_a else ratio)
