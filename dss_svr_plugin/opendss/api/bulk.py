"""Read and set many elements in one call.

OpenDSSDirect.py wraps only the calls that take one element at a time, so this file alone reaches under it,
to the batch functions of the same library.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ...grid.arrays import Complexes, Floats, Ints
from .engine import Engine

_SET = 0
_KEEP_MATRIX_SKIP_NAN = 2 | 4  # a load's new power then needs no new admittance matrix


class Batch:
    """Elements of one engine. It must not be used once their circuit has been cleared."""

    def __init__(self, dss: Engine, names: Sequence[str]) -> None:
        self._api = api = dss._api_util
        self._lib, self._ffi, self._count = api.lib_unpatched, api.ffi, len(names)
        self._check = dss._check_for_error
        self._read_variable = self._ffi.addressof(self._lib, "Alt_PCE_Get_VariableValue")
        pointers = []
        for name in names:
            if dss.Circuit.SetActiveElement(name) < 0:
                raise KeyError(name)
            pointers.append(self._lib.ctx_CktElement_Get_Pointer(api.ctx))
        self._elements = self._ffi.new("void*[]", [*pointers, self._ffi.NULL])  # some functions read up to it

    @classmethod
    def of_classes(cls, dss: Engine, classes: Sequence[str]) -> Self:
        """All their elements, the disabled ones too."""
        batch, pointers = cls(dss, ()), []
        lib, ffi = batch._lib, batch._ffi
        for name in classes:
            found, size = ffi.new("void***"), ffi.new("int32_t[4]")
            lib.Batch_CreateByClassS(batch._api.ctx, found, size, name.encode())
            batch._check()
            if found[0]:
                pointers += ffi.unpack(found[0], size[0])
                lib.Batch_Dispose(found[0])
        batch._elements, batch._count = ffi.new("void*[]", [*pointers, ffi.NULL]), len(pointers)
        return batch

    def places_in(self, other: Self) -> Ints:
        """Where each of these elements stands in a batch that has them all."""
        place_of = {other._elements[k]: k for k in range(other._count)}
        return np.array([place_of[self._elements[k]] for k in range(self._count)], dtype=np.int64)

    def get(self, key: str) -> Floats:
        """A numeric property of elements that are all of one class."""
        return self._floats(self._lib.Batch_GetFloat64S, key.encode())

    def set(self, key: str, values: Floats) -> None:
        """NaN leaves an element as it is."""
        if self._count:
            given = self._ffi.from_buffer("double[]", np.ascontiguousarray(values, dtype=np.float64))
            self._lib.Batch_Float64ArrayS(
                self._elements, self._count, key.encode(), _SET, given, _KEEP_MATRIX_SKIP_NAN
            )
            self._check()

    def variable(self, number: int) -> Floats:
        """One of the state variables, which count from 1."""
        return self._floats(self._lib.Batch_GetFloat64FromFunc2, self._read_variable, number)

    def drawn_kva(self) -> Complexes:
        """What each takes in through all its terminals."""
        return self._floats(self._lib.Alt_CEBatch_Get_Losses).view(np.complex128)

    def amps(self) -> Complexes:
        """By element, terminal and conductor."""
        return self._floats(self._lib.Alt_CEBatch_Get_Currents).view(np.complex128)

    def loading_pct(self) -> Floats:
        """Of each branch's normal ampacity, at its first terminal."""
        return self._floats(self._lib.Alt_PDEBatch_Get_pctNorm, False)

    def _floats(self, function: Any, *arguments: object) -> Floats:
        if not self._count:
            return np.zeros(0)
        # The engine keeps this buffer from call to call, and grows it as needed.
        pointer, size = self._api.gr_float64_pointers
        function(pointer, size, self._elements, self._count, *arguments)
        self._check()
        return np.frombuffer(self._ffi.buffer(pointer[0], 8 * size[0]), dtype=np.float64).copy()


class Inverters(Batch):
    """PVSystems. Their sun and their kvar can be set without a new admittance matrix, unlike by `set`."""

    def __init__(self, dss: Engine, names: Sequence[str]) -> None:
        super().__init__(dss, names)
        self._numbers = []
        for name in names:
            dss.PVsystems.Name(name.partition(".")[2])
            self._numbers.append(dss.PVsystems.Idx())

    def set_irradiance(self, values: Floats) -> None:
        self._set_each(self._lib.ctx_PVSystems_Set_Irradiance, values)

    def set_kvar(self, values: Floats) -> None:
        self._set_each(self._lib.ctx_PVSystems_Set_kvar, values)

    def _set_each(self, set_active: Any, values: Floats) -> None:
        context, activate = self._api.ctx, self._lib.ctx_PVSystems_Set_idx
        for number, value in zip(self._numbers, values.tolist(), strict=True):
            activate(context, number)
            set_active(context, value)
        self._check()


def node_volts(dss: Engine) -> Complexes:
    """The last solution, in volts and in the order of `YNodeOrder`."""
    return _solution_vector(dss).copy()


def last_solution(dss: Engine) -> Complexes | None:
    """The voltages that the next solve would start from; None where it would start cold."""
    return node_volts(dss) if dss.YMatrix.SolutionInitialized() else None


def start_from(dss: Engine, volts: Complexes | None) -> None:
    """Make the next solution depend on the circuit and on these voltages alone; None starts it cold.

    OpenDSS iterates with each load's admittance as it was when the matrix was last built, so that is renewed.
    """
    dss.YMatrix.SystemYChanged(True)
    if volts is None or len(volts) != dss.Circuit.NumNodes():
        dss.YMatrix.SolutionInitialized(False)
    else:
        _solution_vector(dss)[:] = volts
        dss.YMatrix.SolutionInitialized(True)


def _solution_vector(dss: Engine) -> Complexes:
    """The engine's own memory, in which ground comes first. The admittance matrix must have been built."""
    memory = dss._api_util.ffi.buffer(dss.YMatrix.VVector(), 16 * (dss.Circuit.NumNodes() + 1))
    return np.frombuffer(memory, dtype=np.complex128)[1:]
