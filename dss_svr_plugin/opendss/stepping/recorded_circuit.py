"""The circuit as it ran on the record: its recorded taps and states, and its own controls for the rest."""

from collections.abc import Sequence

import numpy as np

from ...grid.arrays import Floats, Ints
from ...grid.topology import PHASE_PU, Topology
from ...profiles import Profiles
from ..actuate.driver import Driver
from ..actuate.isolated import ground_isolated_nodes, sourceless_generators
from ..api.balance import PowerBalance
from ..api.bulk import Batch, node_volts
from ..api.engine import Engine, names_of, read, write
from ..api.solving import solve, solve_without_controls
from ..api.switchgear import Contacts, set_steps_closed, set_winding_taps, steps_closed, winding_taps
from ..extract.feeder import capacitor_controls

_CONTROL_ROUNDS = 60  # enough for several banks in series to cross their range
_COLLAPSED = 0.7  # of the voltage with no load
_DIVERGED = 1.5  # likewise
_MUCH_OF_THE_FEEDER = 0.2  # of its nodes


class RecordedCircuit:
    """Every power flow of a step starts from the same control states, so no trial leaves a trace."""

    _start_taps_pu: Floats
    _start_steps: Ints

    def __init__(
        self, dss: Engine, topology: Topology, profiles: Profiles, loadshapes: str, loads: Sequence[str]
    ) -> None:
        """`loads` are those whose power will be asked for."""
        self.dss, feeder = dss, topology.feeder
        self._feeder, self._loads = feeder, Batch(dss, loads)
        no_load_pu = np.abs(topology.no_load_volts[:-1])
        self._energised = np.flatnonzero(no_load_pu > PHASE_PU)
        self._no_load_v = (1e3 * no_load_pu * np.where(feeder.base_kv > 0, feeder.base_kv, 1))[
            self._energised
        ]
        replayed = {name for drive in profiles.drives if drive.quantity == "state" for name in drive.elements}
        self.driver = Driver(dss, profiles, loadshapes, True, control_mode="static", replayed=replayed)
        self._taps = self.driver.recorded_taps(feeder.regulators, profiles.clock.times)
        for k, unit in enumerate(feeder.regulators):
            if self._taps is not None and not np.isnan(self._taps[0, k]):
                write(dss, f"regcontrol.{unit.name}", "maxtapchange", 0)
        for control, capacitor in capacitor_controls(dss).items():
            if f"capacitor.{capacitor}" in replayed:
                write(dss, control, "enabled", "No")
        self._own_capacitors = np.array(
            [f"capacitor.{name}" not in replayed for name in feeder.capacitors], bool
        )
        self._contacts = Contacts(dss)
        ground_isolated_nodes(dss, topology)
        for name in sourceless_generators(topology):
            write(dss, name, "model", 1)
        self._balance = PowerBalance(dss)
        self.begin_step(0)

    def begin_step(self, step: int) -> None:
        self._step = step
        self.keep_positions()
        if self._taps is not None:
            taps = self._taps[step]
            recorded_pu = self._feeder.winding_taps(np.nan_to_num(taps).round().astype(np.int64))
            self._start_taps_pu = np.where(np.isnan(taps), self._start_taps_pu, recorded_pu)

    def keep_positions(self) -> None:
        """Start the next flows from where the controls are now."""
        self._start_taps_pu = winding_taps(self.dss, self._feeder)
        self._start_steps = steps_closed(self.dss, self._feeder)
        self._start_contacts = self._contacts.are_open()

    def positions(self) -> bytes:
        """Equal for two flows whose taps and capacitors are."""
        return winding_taps(self.dss, self._feeder).tobytes() + steps_closed(self.dss, self._feeder).tobytes()

    def solve(self, *, controls: bool) -> bool:
        """One power flow under the profiles as they now are. Return whether its voltages say something."""
        dss, balance = self.dss, self._balance
        self.driver.apply(self._step, forecast=False)
        set_winding_taps(dss, self._feeder, self._start_taps_pu)
        set_steps_closed(dss, self._feeder, self._start_steps, self._own_capacitors)
        self._contacts.set_open(self._start_contacts)
        outcome = solve(dss, _CONTROL_ROUNDS, balance) if controls else solve_without_controls(dss, balance)
        if not outcome.settled:
            dss.CtrlQueue.ClearQueue()
            outcome = solve_without_controls(dss, balance)
        # A flow that cycles about a load model's jump is close to its solution.
        return outcome.converged or (
            outcome.balanced and bool((self._of_no_load() < _DIVERGED).all()) and not self.has_collapsed()
        )

    def has_collapsed(self) -> bool:
        """Whether much of the feeder is so low that a flow only converges as loads become impedances."""
        return bool((self._of_no_load() < _COLLAPSED).mean() > _MUCH_OF_THE_FEEDER)

    def _of_no_load(self) -> Floats:
        return np.asarray(np.abs(node_volts(self.dss)[self._energised]) / self._no_load_v, dtype=float)

    def drawn_kw(self) -> Floats:
        return self._loads.drawn_kva().real


def rated_kva(dss: Engine) -> dict[str, complex]:
    """Each load's kW and kvar, before any profile has changed them."""
    return {f"load.{load.Name().lower()}": complex(load.kW(), load.kvar()) for load in dss.Loads}


def loads_with_kw_shapes(dss: Engine, loadshapes: str) -> set[str]:
    """The loads that follow a LoadShape of actual kW."""
    actual = {shape.Name().lower() for shape in dss.LoadShape if shape.UseActual()}
    if not actual or loadshapes == "none":
        return set()
    keys = ("daily",) if loadshapes == "daily" else ("yearly", "daily")
    return {
        name
        for name in names_of(dss, "Load")
        if next(filter(None, (read(dss, name, key) for key in keys)), "").lower() in actual
    }


def disable(dss: Engine, elements: Sequence[str]) -> None:
    for name in elements:
        if name in names_of(dss, name.partition(".")[0]):
            write(dss, name, "enabled", "No")
