"""What the feeder does by itself, once the scheduler has taken its share of the controls."""

from collections.abc import Iterable
from dataclasses import dataclass

from ...grid.scope import ControlScope
from ...settings import as_globs, matching
from ..api.engine import Engine, names_of, read
from ..api.solving import CONTROLS_OFF, HOLDS_ITS_VOLTAGE, STATIC
from .feeder import capacitor_controls, inverter_controls
from .storage import storage_fleets

PROTECTION = ("Fuse", "Recloser", "Relay", "SwtControl")
DISPATCHERS = ("StorageController", "GenDispatcher", "ESPVLControl", "UPFCControl")
_MACHINES = ("Storage", "IndMach012", "UPFC", "VCCS")
_EXP_TOLERANCE_PU = 1e-4  # an ExpControl's, which has no property
_SMALLEST_STRIDE = (
    0.1  # a control stops once a round has moved the voltage little, going this share of its way
)
_MOST_ERROR_PU = 2e-3
_PLAIN_MODES = ("voltvar", "voltwatt", "wattpf", "wattvar", "vv_vw")


@dataclass(frozen=True)
class OwnControls:
    """Full names. Read it before the handover."""

    regulators: tuple[str, ...]
    reversible: tuple[str, ...]  # those of `regulators` that have a reverse or cogeneration mode
    capacitors: dict[str, str]  # each CapControl, with its capacitor
    inverters: dict[str, list[str]]  # each InvControl and ExpControl, with its units
    averaging: tuple[str, ...]  # those of `inverters` that answer the voltages of earlier steps too
    dispatchers: tuple[str, ...]
    protection: tuple[str, ...]
    machines: tuple[str, ...]  # what carries a state from one solution to the next without being a control
    signalled: tuple[str, ...]  # what is dispatched by the price or the load level

    @property
    def any(self) -> bool:
        """Whether a trial could leave a trace."""
        return any(vars(self).values())

    def hide_state(self, dss: Engine, control_mode: int, step_seconds: float) -> bool:
        """Whether taps, capacitor steps and contacts are not all that one step hands to the next."""
        timed = control_mode not in (STATIC, CONTROLS_OFF) and self.any
        # In static mode a dead time still decides which capacitor closes first.
        resting = any(float(read(dss, name, "deadtime")) > step_seconds for name in self.capacitors)
        counting = any(not name.startswith("fuse.") for name in self.protection)
        remembering = self.reversible or self.inverters or self.dispatchers or self.machines
        return bool(timed or resting or counting or remembering)

    def disarm(self, dss: Engine) -> None:
        """Drop what the RegControls and CapControls have queued, and when each capacitor last opened."""
        for name in self.regulators:
            dss.RegControls.Name(name.partition(".")[2])
            dss.RegControls.Reset()
        for name, capacitor in self.capacitors.items():
            dss.Capacitors.Name(capacitor)
            was_open = dss.CktElement.IsOpen(1, 0)
            dss.CapControls.Name(name.partition(".")[2])
            dss.CapControls.Reset()  # which also puts the terminal as the feeder defined it
            dss.Capacitors.Name(capacitor)
            (dss.CktElement.Open if was_open else dss.CktElement.Close)(1, 0)
        # A CapControl stays armed, and so deaf, until its action has run. Once reset, that moves nothing.
        dss.CtrlQueue.DoAllQueue()


def own_controls(dss: Engine, scope: ControlScope) -> OwnControls:
    feeder = scope.topology.feeder
    holding = [
        name for name in names_of(dss, "Generator") if int(read(dss, name, "model")) == HOLDS_ITS_VOLTAGE
    ]
    dispatched = {feeder.devices[k].name for k in scope.dispatchable.device}
    machines = tuple(name for name in (*_named(dss, _MACHINES), *holding) if name not in dispatched)
    by_signal = tuple(name for name in signalled(dss) if name not in scope.batteries.names)
    idle = [
        control for control, fleet in storage_fleets(dss).items() if fleet and dispatched.issuperset(fleet)
    ]
    if dss.Solution.ControlMode() == CONTROLS_OFF:
        return OwnControls((), (), {}, {}, (), (), (), machines, by_signal)
    regulators = tuple(
        f"regcontrol.{unit.name}"
        for unit, own in zip(feeder.regulators, scope.own_control, strict=True)
        if own and not unit.frozen
    )
    held = {name for name, is_held in zip(feeder.capacitors, scope.held_capacitors, strict=True) if is_held}
    kept = {
        control: [unit for unit in units if unit not in dispatched]
        for control, units in driven_inverters(dss).items()
    }
    return OwnControls(
        regulators=regulators,
        reversible=tuple(
            n for n in regulators if "Yes" in (read(dss, n, "reversible"), read(dss, n, "cogen"))
        ),
        capacitors={control: name for control, name in capacitor_controls(dss).items() if name not in held},
        inverters={control: units for control, units in kept.items() if units},
        averaging=tuple(control for control, units in kept.items() if units and _averages(dss, control)),
        dispatchers=tuple(name for name in _named(dss, DISPATCHERS) if name not in idle),
        protection=_named(dss, PROTECTION),
        machines=machines,
        signalled=by_signal,
    )


def driven_inverters(dss: Engine) -> dict[str, list[str]]:
    """Each enabled InvControl and ExpControl, with those of its units that are in service.

    OpenDSS lists the disabled ones too, and crashes if it is given that list back.
    """
    controls = inverter_controls(dss)
    enabled = set(_named(dss, ("PVSystem", "Storage"))) if controls else set()
    return {control: [unit for unit in units if unit in enabled] for control, units in controls.items()}


def signalled(dss: Engine) -> tuple[str, ...]:
    """The Generators and Storage units that the price or the load level dispatches."""
    units = _named(dss, ("Generator", "Storage"))
    return tuple(name for name in units if read(dss, name, "dispmode").lower() in ("price", "loadlevel"))


def reservoirs(dss: Engine, scheduled: Iterable[str | tuple[str, ...]]) -> list[str]:
    """The Storage units whose charge may move, and the Generators that burn a stock of fuel.

    `scheduled` are the globs of the units that are handed over.
    """
    units, controlled = names_of(dss, "Storage"), bool(names_of(dss, "StorageController"))
    globs = [glob.strip().lower().removeprefix("storage.") for each in scheduled for glob in as_globs(each)]
    handed_over = {unit for glob in globs for unit in matching(f"storage.{glob}", units)}

    def idles(unit: str) -> bool:
        mode, state = (read(dss, unit, key).lower() for key in ("dispmode", "state"))
        triggered = any(float(read(dss, unit, key)) for key in ("chargetrigger", "dischargetrigger"))
        return state == "idling" and (mode == "external" or (mode != "follow" and not triggered))

    burning = [name for name in names_of(dss, "Generator") if read(dss, name, "usefuel") == "Yes"]
    return [unit for unit in units if controlled or unit in handed_over or not idles(unit)] + burning


def _named(dss: Engine, kinds: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for kind in kinds for name in names_of(dss, kind))


def inverter_mode(dss: Engine, control: str) -> str:
    return (read(dss, control, "combimode") or read(dss, control, "mode")).lower()


def _averages(dss: Engine, control: str) -> bool:
    return control.startswith("expcontrol.") or not (
        inverter_mode(dss, control) in _PLAIN_MODES
        and read(dss, control, "voltage_curvex_ref").lower() == "rated"
        and read(dss, control, "rateofchangemode").lower() == "inactive"
        and float(read(dss, control, "hysteresis_offset")) == 0
    )


def inverter_error_pu(dss: Engine, own: OwnControls) -> float:
    """How far the voltages may end from a twin's, as inverter controls stop short of their curves."""
    tolerances_pu = [
        float(read(dss, name, "voltagechangetolerance"))
        if name.startswith("invcontrol.")
        else _EXP_TOLERANCE_PU
        for name in own.inverters
    ]
    return min(max(tolerances_pu, default=0.0) / _SMALLEST_STRIDE, _MOST_ERROR_PU)
