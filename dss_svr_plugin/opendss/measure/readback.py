"""Read a solved circuit back as an `OperatingPoint`."""

import math
from collections.abc import Sequence

import numpy as np

from ...grid.arrays import Complexes, Floats, Ints
from ...grid.scope import ControlScope
from ...grid.state import OperatingPoint
from ..api.balance import PowerBalance
from ..api.bulk import Batch, node_volts
from ..api.engine import Engine, read
from ..api.solving import SolveStatus

_ABSURD_PU = 1e3  # a voltage that only a diverged flow has
_NOT_INJECTING = ("vsource", "isource", "gendispatcher")  # the sources count towards the import


class Readback:
    """Without `for_models`, what only the OPF and the sensitivities use is left as NaN."""

    def __init__(self, dss: Engine, scope: ControlScope, for_models: bool, balance: PowerBalance) -> None:
        self._dss, self._topology, self._for_models = dss, scope.topology, for_models
        feeder = self._feeder = scope.topology.feeder
        injectors = [name for name in feeder.foreign if name.partition(".")[0] not in _NOT_INJECTING]
        self._devices = Batch(dss, [*(device.name for device in feeder.devices), *injectors])
        self._balance, self._places = balance, self._devices.places_in(balance.elements)
        self._dead = np.flatnonzero([not scope.topology.energised(k) for k in range(len(feeder.devices))])
        self._rated = Batch(dss, scope.limits.rated)
        self._seasonal = [] if _follows_seasons(dss) else _with_seasons(dss, scope.limits.rated)
        source = feeder.sources[0]
        self._source, self._source_ends = Batch(dss, [source.name]), source.nodes[:, 0]
        phases = source.nodes.shape[1]
        impedance = np.linalg.inv(source.admittance[:phases, :phases])
        self._drop_pu_per_amp = impedance[0] * self._feeder.base_v[source.nodes[0]] / 1e3
        self._known_taps: tuple[bytes | None, Ints] = None, np.zeros(0, dtype=np.int64)
        self._unread_kva = np.full(len(feeder.devices), math.nan, dtype=np.complex128)

    def positions(self, taps_pu: Floats) -> Ints:
        """Most flows have the taps of the one before."""
        if (key := taps_pu.tobytes()) != self._known_taps[0]:
            self._known_taps = key, self._feeder.positions(taps_pu)
        return self._known_taps[1]

    def point(
        self,
        outcome: SolveStatus,
        taps_pu: Floats,
        steps_closed: Ints,
        available_kw: Floats,
        extremes: Sequence[OperatingPoint] = (),
    ) -> OperatingPoint:
        feeder = self._feeder
        if outcome.converged:
            everything_kva = self._balance.take_kva()[self._places]
        else:
            everything_kva = self._devices.drawn_kva()
        volts = np.zeros(len(self._feeder.base_v) + 1, dtype=np.complex128)
        np.divide(node_volts(self._dss), self._feeder.base_v, out=volts[:-1])
        import_kw, import_kvar = (-float(power) for power in self._dss.Circuit.TotalPower())
        converged = outcome.converged and math.isfinite(import_kw)
        if not converged:
            everything_kva = np.nan_to_num(everything_kva, posinf=0, neginf=0)  # or their sums overflow
            volts = np.where(np.abs(volts) < _ABSURD_PU, volts, 0)
        if len(self._dead):
            everything_kva[self._dead] = 0
        drawn_kva = everything_kva[: len(feeder.devices)]
        drawn_kw = drawn_kva.real
        return OperatingPoint(
            converged=converged,
            settled=outcome.settled,
            balanced=outcome.balanced,
            taps=self.positions(taps_pu),
            winding_taps=taps_pu,
            volts=volts,
            v_pu=np.abs(self._topology.probes.phasors(volts)),
            source_pu=self._source_pu(volts) if self._for_models else math.nan,
            drawn_kva=drawn_kva,
            nominal_kva=feeder.legs.nominal_kva(volts, drawn_kva) if self._for_models else self._unread_kva,
            available_kw=available_kw,
            steps_closed=steps_closed,
            loading_pct=self._loading_pct(),
            import_kw=import_kw,
            import_kvar=import_kvar,
            load_kw=float(drawn_kw[feeder.loads].sum()),
            dg_kw=-float(drawn_kw[feeder.dg].sum()),
            losses_kw=import_kw - float(everything_kva.real.sum()),
            extremes=tuple(extremes),
        )

    def _loading_pct(self) -> Floats:
        found = self._rated.loading_pct()
        for k, element, phases, normal_amps in self._seasonal:
            found[k] = 100 * np.abs(element.amps()[:phases]).max() / normal_amps
        return found

    def _source_pu(self, volts: Complexes) -> float:
        """The voltage behind the source's impedance, which takes in any LoadShape on it."""
        drop_pu = self._drop_pu_per_amp @ self._source.amps()[: len(self._drop_pu_per_amp)]
        plus, minus = self._source_ends
        return float(abs((volts[plus] - volts[minus] - drop_pu) / self._feeder.emf_pu[0]))


def _follows_seasons(dss: Engine) -> bool:
    dss("get seasonrating")
    if not dss.Text.Result().lower().startswith(("y", "t")):
        return False
    dss("get seasonsignal")
    return bool(dss.Text.Result())


def _with_seasons(dss: Engine, rated: Sequence[str]) -> list[tuple[int, Batch, int, float]]:
    """Where no signal picks one of an element's several ratings, OpenDSS divides by one that is not there."""
    return [
        (k, Batch(dss, [name]), dss.CktElement.NumPhases(), dss.CktElement.NormalAmps())
        for k, name in enumerate(rated)
        if name.startswith(("line.", "transformer.")) and int(read(dss, name, "seasons")) > 1
    ]
