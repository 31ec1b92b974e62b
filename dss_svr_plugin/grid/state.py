"""What is set in a step, and what is measured."""

from dataclasses import dataclass, field

import numpy as np

from .arrays import Complexes, Floats, Ints

_NO_BATTERIES = np.zeros((2, 0), dtype=np.complex128)


@dataclass(frozen=True, eq=False)
class Setpoints:
    taps: Ints  # by regulator
    dispatch_kva: Complexes  # injection, by dispatched unit
    steps_closed: Ints  # by capacitor; only the scheduled ones follow it


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """One power flow, as read back from OpenDSS."""

    converged: bool
    settled: bool  # the feeder's own controls came to rest
    taps: Ints
    winding_taps: Floats
    volts: Complexes  # by node, ground last
    v_pu: Floats  # by probe
    source_pu: float
    drawn_kva: Complexes  # by device
    nominal_kva: Complexes  # by device: what one leg would draw at its rated voltage
    available_kw: Floats  # by DG unit
    steps_closed: Ints  # by capacitor
    loading_pct: Floats  # by rated element
    import_kw: float
    import_kvar: float
    load_kw: float
    dg_kw: float
    losses_kw: float
    balanced: bool = True  # False, and not converged, where OpenDSS gave a flow whose powers do not add up
    near_collapse: bool = False  # it converged so slowly that a replay might not
    # (2, scheduled batteries): the lowest and the highest kW and kvar that each may give in this step.
    battery_range_kva: Complexes = field(default_factory=lambda: _NO_BATTERIES)
    # The same set-points at the extremes of load and sun.
    extremes: tuple["OperatingPoint", ...] = ()

    @property
    def plausible(self) -> bool:
        """Whether the voltages say something. A flow that cycles about a load model's jump still does."""
        return self.converged or (self.balanced and bool(np.all((self.v_pu > 0.5) & (self.v_pu < 1.5))))
