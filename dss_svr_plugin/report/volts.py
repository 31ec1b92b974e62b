"""Voltages in per unit or on the 120 V base, as the reader chooses."""

from collections.abc import Iterable, Sequence
from typing import Literal, Self

from ..grid.regulator import BASE_VOLTS

VoltageUnit = Literal["pu", "v120"]


class VoltageText(str):
    """Text in per unit that also has a wording on the 120 V base."""

    volts: str

    def __new__(cls, per_unit: str, volts: str) -> Self:
        text = super().__new__(cls, per_unit)
        text.volts = volts
        return text


def voltage(v_pu: float, sign: str = "") -> VoltageText:
    return VoltageText(f"{v_pu:{sign}z.4f}", f"{v_pu * BASE_VOLTS:{sign}z.2f}")


def voltage_label(label: str) -> VoltageText:
    return VoltageText(f"{label} (pu)", f"{label} (V)")


def in_unit(rows: Iterable[Sequence[str]], unit: VoltageUnit) -> list[list[str]]:
    """Word a table's cells in one unit, for the terminal."""
    return [[c.volts if unit == "v120" and isinstance(c, VoltageText) else c for c in row] for row in rows]
