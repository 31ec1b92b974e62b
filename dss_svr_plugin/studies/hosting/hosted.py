"""What is to be connected, a PV plant or a load, and the OpenDSS commands that make it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

from ...grid.arrays import Floats
from ...profiles import Drive, Profiles
from .site import Site

PLANT = "pvsystem.hosted"
KVA_PER_KW = 1.1
_CONSTANT_POWER = "vminpu=0.5 vmaxpu=1.5"  # outside these OpenDSS turns an element into an impedance
# IEEE 1547-2018's default curve for category B, in shares of the kVA rating. Active power comes first.
_VOLT_VAR = (
    "New XYCurve.hosted npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]",
    "New InvControl.hosted derlist=[PVSystem.hosted] mode=voltvar vvc_curve1=hosted refreactivepower=varmax"
    " voltage_curvex_ref=rated varchangetolerance=0.001 eventlog=no",
)


class Hosted(ABC):
    name: ClassVar[str]  # as a user writes it
    noun: ClassVar[str]
    without: ClassVar[str]  # says "the feeder as it is" in a message

    @property
    def element(self) -> str:
        return self.name.lower()

    @property
    @abstractmethod
    def injected_kva(self) -> complex:
        """For each kW of its size, at full power."""

    @abstractmethod
    def commands(self, site: Site, kw: float) -> tuple[str, ...]: ...

    @abstractmethod
    def idle(self, site: Site) -> tuple[str, ...]:
        """It has no power, but the scenario's globs have something to match."""

    def following(self, profiles: Profiles, multipliers: Floats) -> Profiles:
        """Drive it by this array, which the caller may change between steps, in place of any profile."""
        others = (
            replace(drive, elements=kept)
            for drive in profiles.drives
            if (kept := tuple(name for name in drive.elements if name != self.element))
        )
        return replace(profiles, drives=(*others, Drive((self.element,), "multiplier", multipliers)))


@dataclass(frozen=True)
class Plant(Hosted):
    name, noun, without = "PVSystem.hosted", "plant", "no new PV"
    volt_var: bool = False

    @property
    def injected_kva(self) -> complex:
        return 1

    def commands(self, site: Site, kw: float) -> tuple[str, ...]:
        command = f"New {self.name} {site.connection} {_size(kw)} %cutin=0 %cutout=0 {_CONSTANT_POWER}"
        if self.volt_var:
            return f"{command} wattpriority=yes varfollowinverter=yes", *_VOLT_VAR
        return (command,)

    def idle(self, site: Site) -> tuple[str, ...]:
        return (f"{Plant().commands(site, 1)[0]} %pmpp=0 kvarmax=0 kvarmaxabs=0",)

    def resizing(self, kw: float) -> str:
        """The command that gives the plant in a circuit another size."""
        kva = f"{KVA_PER_KW * kw:.10g}"
        return f"Edit {self.name} {_size(kw)} kvarmax={kva} kvarmaxabs={kva}"


@dataclass(frozen=True)
class NewLoad(Hosted):
    name, noun, without = "Load.hosted", "load", "no new load"
    power_factor: float  # lagging

    @property
    def injected_kva(self) -> complex:
        return -complex(1, (self.power_factor**-2 - 1) ** 0.5)

    def commands(self, site: Site, kw: float) -> tuple[str, ...]:
        """Its size is its kW, so neither the feeder's LoadMult nor its load growth may scale it."""
        return (
            "New GrowthShape.hosted npts=1 year=[1] mult=[1]",
            f"New {self.name} {site.connection} kw={kw:.10g} pf={self.power_factor:.10g} model=1"
            f" {_CONSTANT_POWER} status=fixed growth=hosted",
        )

    def idle(self, site: Site) -> tuple[str, ...]:
        return self.commands(site, 0)


def _size(kw: float) -> str:
    return f"pmpp={kw:.10g} kva={KVA_PER_KW * kw:.10g}"
