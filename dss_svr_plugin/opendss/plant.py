"""The live circuit: push set-points, solve, and read everything back."""

from dataclasses import dataclass

import numpy as np

from ..grid.arrays import Array, Floats, Ints
from ..grid.feeder import Feeder
from ..grid.freedom import Freedom
from ..grid.state import OperatingPoint, Setpoints
from .engine import CONTROLS_HUNT, Engine, EngineError, names_of, read, write
from .handover import Handover

TOLERANCE_PU = 1e-7
MAX_ITERATIONS = 200
_PANEL_KW, _EFFICIENCY = 1, 3  # places among a PVSystem's state variables


@dataclass(frozen=True)
class _Pv:
    """What limits a PVSystem's output, in kW."""

    cap_kw: float
    surely_off_kw: float
    surely_on_kw: float


def winding_taps(dss: Engine, feeder: Feeder) -> Floats:
    found = []
    for unit in feeder.regulators:
        dss.Transformers.Name(unit.transformer.partition(".")[2])
        dss.Transformers.Wdg(unit.tapped_winding + 1)
        found.append(dss.Transformers.Tap())
    return np.array(found, dtype=float)


def positions(feeder: Feeder, taps_pu: Floats) -> Ints:
    pairs = zip(feeder.regulators, taps_pu.tolist(), strict=True)
    return np.array([unit.position(tap_pu) for unit, tap_pu in pairs], dtype=np.int64)


class Plant:
    """Every trial of a step starts from the control states that the step began with."""

    def __init__(self, dss: Engine, freedom: Freedom) -> None:
        self.dss, self.freedom, self.feeder = dss, freedom, freedom.topology.feeder
        self.handover = Handover(dss, freedom)
        feeder = self.feeder
        self._base_v = 1e3 * np.where(feeder.base_kv > 0, feeder.base_kv, 1.0)
        self._others = [d.name for d in feeder.devices if d.kind != "load"]
        self._injectors = [
            name for name in feeder.foreign if name.partition(".")[0] not in ("vsource", "isource")
        ]
        self._dead = np.array([not freedom.topology.energised(k) for k in range(len(feeder.devices))], bool)
        self._stores = [d.name for d in feeder.devices if d.kind == "storage"]
        place = {name.lower(): k for k, name in enumerate(dss.PDElements.AllNames())}
        self._rated = np.array([place[name] for name in freedom.rated], dtype=np.int64)
        switched = [
            read(dss, control, "switchedobj") or read(dss, control, "monitoredobj")
            for kind in ("SwtControl", "Fuse", "Recloser", "Relay")
            for control in names_of(dss, kind)
        ]
        self._contacts = [
            (name, end, phase + 1)
            for name in switched
            if dss.Circuit.SetActiveElement(name) >= 0
            for end in range(1, dss.CktElement.NumTerminals() + 1)
            for phase in range(dss.CktElement.NumPhases())
        ]
        self._switch_states = self._read_switches()
        self._has_cap_controls = bool(names_of(dss, "CapControl"))
        slow = freedom.own_control.any() or any(
            d.controlled_by for d in feeder.devices if d.kind != "capacitor"
        )
        # Capacitors alone settle in a few rounds or never, and each round rebuilds the admittance matrix.
        self._control_rounds = 200 if slow else 10 + 2 * len(feeder.capacitors)
        self._available_kw = np.zeros(len(feeder.dg))
        self.latest: OperatingPoint | None = None
        self._pv: dict[str, _Pv] = {}
        self._start: tuple[Floats, Ints] = (winding_taps(dss, feeder), self._steps_closed())

    def take_over(self) -> None:
        self.handover.take()
        for name in (d.name for d in self.feeder.devices if d.kind == "pvsystem"):
            pmpp, share, kva, *cut = (
                float(read(self.dss, name, key)) for key in ("pmpp", "%pmpp", "kva", "%cutin", "%cutout")
            )
            self._pv[name] = _Pv(min(pmpp * share / 100, kva), min(cut) * kva / 100, max(cut) * kva / 100)

    def switched_since_read(self) -> bool:
        """Whether a switch control, fuse, recloser or relay has changed the circuit."""
        return self._read_switches() != self._switch_states

    def present_taps(self) -> Ints:
        return positions(self.feeder, winding_taps(self.dss, self.feeder))

    def place_taps(self, taps: Ints) -> None:
        """Move every regulator, those under their own control too."""
        self._push_taps(self._per_unit(taps))

    def begin_step(self) -> None:
        self.handover.free_generators()
        self._start = (winding_taps(self.dss, self.feeder), self._steps_closed())

    def observe(self, taps: Ints) -> OperatingPoint:
        """Solve with the standing dispatch under new conditions, and learn what DG is available."""
        self._reset(taps)
        converged, settled = self._solve()
        self._available_kw = np.array([self._available(int(k)) for k in self.feeder.dg])
        self.latest = self._measure(converged, settled)
        return self.latest

    def attempt(self, setpoints: Setpoints) -> OperatingPoint:
        self._reset(setpoints.taps)
        self.handover.dispatch(setpoints.dispatch_kva, self._available_kw[self.freedom.dispatchable.dg])
        self.latest = self._measure(*self._solve())
        return self.latest

    def return_to(self, point: OperatingPoint) -> OperatingPoint:
        """Leave the circuit at an earlier trial's set-points."""
        if point is self.latest:
            return point
        units = self.freedom.dispatchable
        return self.attempt(Setpoints(point.taps, units.nearest_allowed(units.output_kva(point), point)))

    def checkpoint(self) -> dict[str, Array]:
        """What the circuit carries from one step to the next."""
        point = self.latest
        assert point is not None
        return {
            "winding_taps": point.winding_taps,
            "steps_closed": point.steps_closed,
            "output_kva": -point.drawn_kva[self.feeder.dg],
            "switches_open": np.array(self._switch_states, dtype=bool),
            "available_kw": point.available_kw,
            "stored_kwh": np.array([float(read(self.dss, name, "kwhstored")) for name in self._stores]),
            "storage_state": np.array([read(self.dss, name, "state") for name in self._stores], dtype=str),
        }

    def restore(self, saved: dict[str, Array]) -> None:
        self._push_taps(saved["winding_taps"])
        self._push_capacitors(saved["steps_closed"])
        units = self.freedom.dispatchable.dg
        self.handover.dispatch(saved["output_kva"][units], saved["available_kw"][units])
        for (name, end, phase), is_open in zip(self._contacts, saved["switches_open"], strict=True):
            self.dss.Circuit.SetActiveElement(name)
            (self.dss.CktElement.Open if is_open else self.dss.CktElement.Close)(end, phase)
        for name, kwh, state in zip(self._stores, saved["stored_kwh"], saved["storage_state"], strict=True):
            write(self.dss, name, "kwhstored", kwh)
            write(self.dss, name, "state", state)

    def _reset(self, taps: Ints) -> None:
        self._push_taps(np.where(self.freedom.own_control, self._start[0], self._per_unit(taps)))
        if self._has_cap_controls:
            self._push_capacitors(self._start[1])

    def _per_unit(self, taps: Ints) -> Floats:
        return np.array(
            [u.winding_tap(tap) for u, tap in zip(self.feeder.regulators, taps.tolist(), strict=True)]
        )

    def _push_taps(self, taps_pu: Floats) -> None:
        moved = np.abs(taps_pu - winding_taps(self.dss, self.feeder)) > 1e-10
        for k in np.flatnonzero(moved):
            unit = self.feeder.regulators[k]
            self.dss.Transformers.Name(unit.transformer.partition(".")[2])
            self.dss.Transformers.Wdg(unit.tapped_winding + 1)
            self.dss.Transformers.Tap(float(taps_pu[k]))

    def _push_capacitors(self, steps_closed: Ints) -> None:
        capacitors = self.dss.Capacitors
        for k in np.flatnonzero(steps_closed != self._steps_closed()):
            name = self.feeder.capacitors[k]
            capacitors.Name(name)
            # A CapControl reads the terminal, not the steps, to learn whether its capacitor is on.
            (self.dss.CktElement.Close if steps_closed[k] else self.dss.CktElement.Open)(1, 0)
            states = [int(step < steps_closed[k]) for step in range(capacitors.NumSteps())]
            write(self.dss, f"capacitor.{name}", "states", states)

    def _steps_closed(self) -> Ints:
        closed = []
        for name in self.feeder.capacitors:
            self.dss.Capacitors.Name(name)
            closed.append(0 if self.dss.CktElement.IsOpen(1, 0) else sum(self.dss.Capacitors.States()))
        return np.array(closed, dtype=np.int64)

    def _read_switches(self) -> list[bool]:
        states = []
        for name, end, phase in self._contacts:
            self.dss.Circuit.SetActiveElement(name)
            states.append(self.dss.CktElement.IsOpen(end, phase))
        return states

    def _solve(self) -> tuple[bool, bool]:
        """Solve at the present time. Return whether the flow converged, and whether the controls settled."""
        solution = self.dss.Solution
        users = solution.Convergence(), solution.MaxIterations(), solution.MaxControlIterations()
        solution.Convergence(min(users[0], TOLERANCE_PU))
        solution.MaxIterations(max(users[1], MAX_ITERATIONS))
        solution.MaxControlIterations(self._control_rounds)
        settled = True
        try:
            try:
                solution.SolveSnap()
            except EngineError as error:
                if error.args[0] != CONTROLS_HUNT:
                    raise
                settled = False
                self.dss.CtrlQueue.ClearQueue()
                self._push_capacitors(self._start[1])
                self._solve_with_controls_off()
            converged = bool(solution.Converged())
        except EngineError:
            converged = False
        finally:
            solution.Convergence(users[0])
            solution.MaxIterations(users[1])
            solution.MaxControlIterations(users[2])
        if not converged:
            self.dss.YMatrix.SolutionInitialized(False)  # the next solve must not start from these voltages
        return converged, settled

    def _solve_with_controls_off(self) -> None:
        solution = self.dss.Solution
        mode = solution.ControlMode()
        self.dss("set controlmode=off")  # a text command also lifts the abort that hunting has set
        try:
            solution.SolveSnap()
        finally:
            solution.ControlMode(mode)

    def _available(self, device: int) -> float:
        dss, unit = self.dss, self.feeder.devices[device]
        if self._dead[device]:
            return 0.0
        if unit.kind == "generator":
            dss.Generators.Name(unit.name.partition(".")[2])
            return max(min(float(dss.Generators.kW()), unit.rating_kva), 0.0)
        dss.PVsystems.Name(unit.name.partition(".")[2])
        state, pv = dss.CktElement.AllVariableValues(), self._pv[unit.name]
        panel_kw = state[_PANEL_KW]
        if panel_kw < pv.surely_off_kw or (panel_kw < pv.surely_on_kw and dss.PVsystems.kW() <= 0):
            return 0.0
        return max(min(float(panel_kw * state[_EFFICIENCY]), pv.cap_kw), 0.0)

    def _measure(self, converged: bool, settled: bool) -> OperatingPoint:
        dss, feeder = self.dss, self.feeder
        power = dss.CktElement.TotalPowers
        powers = [part for _ in dss.Loads for part in power()]
        for name in self._others + self._injectors:
            dss.Circuit.SetActiveElement(name)
            powers += np.reshape(power(), (-1, 2)).sum(axis=0).tolist()
        everything_kva = np.nan_to_num(np.array(powers, dtype=float)).view(complex)
        drawn_kva = np.where(self._dead, 0, everything_kva[: len(feeder.devices)])
        node_volts = np.nan_to_num(np.array(dss.Circuit.YNodeVArray(), dtype=float)).view(complex)
        volts = np.append(np.where(np.abs(node_volts) < 1e3 * self._base_v, node_volts, 0) / self._base_v, 0)
        import_kw = -float(dss.Circuit.TotalPower()[0])
        taps_pu = winding_taps(dss, feeder)
        return OperatingPoint(
            converged=converged and bool(np.isfinite(import_kw)),
            settled=settled,
            taps=positions(feeder, taps_pu),
            winding_taps=taps_pu,
            volts=volts,
            v_pu=np.abs(self.freedom.topology.probes.phasors(volts)),
            source_pu=self._source_pu(volts),
            drawn_kva=drawn_kva,
            nominal_kva=feeder.legs.nominal_kva(volts, drawn_kva),
            available_kw=self._available_kw,
            steps_closed=self._steps_closed(),
            loading_pct=np.array(dss.PDElements.AllPctNorm(), dtype=float)[self._rated],
            import_kw=import_kw,
            load_kw=float(drawn_kva[feeder.loads].real.sum()),
            dg_kw=-float(drawn_kva[feeder.dg].real.sum()),
            losses_kw=import_kw - float(drawn_kva.real.sum() + everything_kva[len(drawn_kva) :].real.sum()),
        )

    def _source_pu(self, volts: Array) -> float:
        """The voltage behind the source's impedance, which takes in any LoadShape on it."""
        source = self.feeder.sources[0]
        self.dss.Circuit.SetActiveElement(source.name)
        ends = source.nodes
        phases = ends.shape[1]
        amps = np.array(self.dss.CktElement.Currents(), dtype=float).view(complex)[:phases]
        drop = np.linalg.solve(source.admittance[:phases, :phases], amps * self._base_v[ends[0]] / 1e3)
        return float(abs((volts[ends[0, 0]] - volts[ends[1, 0]] - drop[0]) / self.feeder.emf_pu[0]))
