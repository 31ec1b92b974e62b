"""The columns of the tables, and how step records become their rows."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any, get_type_hints

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from ..record import Names, Status, StepRecord

_FLOAT, _INTEGER, _TEXT = pa.float64(), pa.int64(), pa.string()
_SCALARS = {float: _FLOAT, int: _INTEGER, bool: pa.bool_(), str: _TEXT, str | None: _TEXT, Status: _TEXT}

# Beside `step` and `time`. Apart from names and moves, each column is a StepRecord field.
COLUMNS: dict[str, dict[str, Any]] = {
    "steps": {name: _SCALARS[kind] for name, kind in get_type_hints(StepRecord).items() if kind in _SCALARS},
    "taps": {
        "regulator": _TEXT,
        "ratio": _FLOAT,
        "proposed_tap": _INTEGER,
        "tap": _INTEGER,
        "winding_tap": _FLOAT,
    },
    "tap_operations": {"regulator": _TEXT, "from_tap": _INTEGER, "to_tap": _INTEGER},
    "voltages": {"node": _TEXT, "v_pu": _FLOAT},
    "dispatch": {"element": _TEXT, "available_kw": _FLOAT, "p_kw": _FLOAT, "q_kvar": _FLOAT},
    "capacitors": {"capacitor": _TEXT, "steps_closed": _INTEGER},
    "storage": {"element": _TEXT, "p_kw": _FLOAT, "q_kvar": _FLOAT, "stored_kwh": _FLOAT},
    "residuals": {"measurement": _TEXT, "measured": _FLOAT, "simulated": _FLOAT},
}
TABLES = tuple(COLUMNS)
# The tables with a row per step and element, and the field of `Names` that lists the elements.
_ELEMENTS = {
    "taps": "regulators",
    "voltages": "nodes",
    "dispatch": "dg",
    "capacitors": "capacitors",
    "storage": "storage",
    "residuals": "measurements",
}
# By table, the StepRecord field of each column of values. It has the column's name, unless that is taken.
_FIELDS = {table: {column: column for column in list(COLUMNS[table])[1:]} for table in _ELEMENTS}
_FIELDS["storage"] |= {"p_kw": "storage_p_kw", "q_kvar": "storage_q_kvar"}
_ARRAYS = tuple(field for fields in _FIELDS.values() for field in fields.values())
_scalars_of, _arrays_of = attrgetter(*COLUMNS["steps"]), attrgetter(*_ARRAYS)
_ENCODED_AT_ONCE = 65_536  # values; a fifth faster than the default of 1,024


class RecordBuffer:
    """The records that wait to be written, copied, because the caller may reuse its arrays."""

    def __init__(self) -> None:
        self._steps: list[tuple[Names, tuple[Any, ...], tuple[NDArray[Any], ...]]] = []

    def __len__(self) -> int:
        return len(self._steps)

    def add(self, record: StepRecord) -> None:
        self._steps.append(
            (record.names, _scalars_of(record), tuple(map(np.ndarray.copy, _arrays_of(record))))
        )

    def positions(self, index: int) -> dict[str, int]:
        names, _, arrays = self._steps[index]
        return dict(zip(names.regulators, arrays[_ARRAYS.index("tap")].tolist(), strict=True))

    def tables(
        self, steps: range, times: Any, positions: Mapping[str, int], schemas: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Arrow tables of the first records, as `steps`. `positions` are the taps of the step before."""
        names, scalars, arrays = zip(*self._steps[: len(steps)], strict=True)
        by_column = dict(zip(_ARRAYS, zip(*arrays, strict=True), strict=True))
        rows = {table: _element_rows(table, steps, names, by_column) for table in _ELEMENTS}
        rows["tap_operations"] = _move_rows(steps, names, by_column["tap"], positions)
        rows["steps"] = {
            "step": steps,
            **dict(zip(COLUMNS["steps"], zip(*scalars, strict=True), strict=True)),
        }
        tables = {}
        for table, columns in rows.items():
            values = {name: _arrow(columns[name], kind) for name, kind in COLUMNS[table].items()}
            step = _arrow(columns["step"], _INTEGER)
            tables[table] = pa.table(
                {"step": step, "time": times.take(step), **values}, schema=schemas[table]
            )
        return tables


def schema(table: str, time_type: Any) -> Any:
    """The Arrow schema. Its pandas metadata keeps `proposed_tap` an integer where it has nulls."""
    plain = pa.schema({"step": _INTEGER, "time": time_type, **COLUMNS[table]})
    if table != "taps":
        return plain
    frame = plain.empty_table().to_pandas().astype({"proposed_tap": "Int64"})
    return pa.Table.from_pandas(frame, schema=plain, preserve_index=False).schema


def with_new_columns(table: str, rows: Any, wanted: Sequence[str] | None = None) -> Any:
    """Rows from an earlier release, with nulls in the columns that have been added since."""
    for name, kind in COLUMNS[table].items():
        if name not in rows.schema.names and (wanted is None or name in wanted):
            rows = rows.append_column(name, pa.nulls(rows.num_rows, kind))
    return rows if wanted is None else rows.select(wanted)


def encode(table: Any) -> bytes:
    floats = [field.name for field in table.schema if field.type == _FLOAT]
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        compression="zstd",
        # Measured values never repeat, so a dictionary would only cost time.
        use_dictionary=[name for name in table.column_names if name not in floats],
        use_byte_stream_split=floats,
        write_statistics=["step", "time"],
        write_batch_size=_ENCODED_AT_ONCE,
    )
    return bytes(sink.getvalue())


def _arrow(values: Any, kind: Any) -> Any:
    if isinstance(values, pa.ChunkedArray):
        return values
    return pa.array(values, type=kind, from_pandas=True)  # from_pandas: NaN becomes null


def _element_rows(
    table: str, steps: range, names: Sequence[Names], arrays: Mapping[str, Sequence[NDArray[Any]]]
) -> dict[str, Any]:
    name_column = next(iter(COLUMNS[table]))
    chunks, counts = [], []
    for elements, same in groupby(map(attrgetter(_ELEMENTS[table]), names)):
        length = len(list(same))
        chunks.append(pa.concat_arrays([pa.array(elements, _TEXT)] * length))
        counts += [len(elements)] * length
    return {
        "step": np.repeat(np.arange(steps.start, steps.stop), counts),
        name_column: pa.chunked_array(chunks, _TEXT),
        **{name: np.concatenate(arrays[field]) for name, field in _FIELDS[table].items()},
    }


def _move_rows(
    steps: range, names: Sequence[Names], taps: Sequence[NDArray[Any]], before: Mapping[str, int]
) -> dict[str, Any]:
    moves, last = [], None
    for step, of_step, positions in zip(steps, names, taps, strict=True):
        if (state := (of_step.regulators, positions.tolist())) != last:
            after = dict(zip(*state, strict=True))
            moves += [(step, n, before[n], tap) for n, tap in after.items() if before.get(n, tap) != tap]
            before, last = after, state
    columns = ("step", *COLUMNS["tap_operations"])
    return {name: [move[i] for move in moves] for i, name in enumerate(columns)}
