"""Turns cells into numbers, whichever way they are spelled."""

import re
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ...errors import InputError

Floats = NDArray[np.float64]
Mark = Literal[".", ","]

_GROUPING = "[ '’\xa0\u202f\u2009]"
_UNIT = r"(?i:[km]?(?:wh?|varh?|va?)|p\.?u\.?|w/m[2²])"
_CURRENCY = r"(?:(?:[A-Z]{1,2})?\$|[€£¥₹¢]|EUR|USD|GBP|CHF|[SDN][EKO]K|PLN|kr\.?|zł)"
_IN_CURRENCY = rf"(?:{_CURRENCY}|ct|p)(?: ?/ ?(?i:[km]wh))?"
MONEY = rf".*{_CURRENCY}.*"
# Loose on purpose: it tells a cell that holds a number from one that holds a word or a date.
NUMBER = (
    rf"[-+−–(]?(?:{_CURRENCY} ?[-−(]?)?"
    rf"(?:\d+(?:(?:[.,]|{_GROUPING})\d{{3}})*(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][-+]?\d+)?\)?"
    rf"(?:[ {chr(0xA0)}]?(?:%|{_UNIT}|{_IN_CURRENCY}\)?))?"
)
_SIGN = rf"[-+−(]?(?:{_CURRENCY} ?[-−(]?)?"
_CLOSED = "(?i:closed?|on|true|yes|in|in.service|online|energi[sz]ed|connected|ein|geschlossen)"
_OPEN = (
    "(?i:open(?:ed)?|off|false|no|out|out.of.service|offline"
    "|de-?energi[sz]ed|disconnected|trip(?:ped)?|aus|offen)"
)
STATE = f"{_CLOSED}|{_OPEN}"
READING = f"{NUMBER}|{STATE}"
ALL_STEPS = np.inf  # the steps closed in a capacitor bank that is recorded as CLOSED, however many it has
MISSING = r"(?i:|-+|\?|n/?a|nan|null|none|[-+]?inf(?:inity)?|#[a-z/0]+[!?]?)"

PLAIN = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NO_DATA_CODES = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0)
# Codes that a true reading may equal by chance: nines, TMY3's, dataloggers', and the ends of integer types.
_LIKELY_CODES = (
    *(
        sign * (10.0**digits - rest)
        for sign in (1, -1)
        for digits in range(4, 10)
        for rest in (1, 0.1, 0.01, 0.001)
    ),
    *(999.9, 999.99, -99.0, -99.9, -99.99, -999.999, -9900.0, -9990.0, -9998.0, -8888.0, -888.0, -7777.0),
    *(-7999.0, 7999.0, -6999.0, 6999.0, -32768.0, -32767.0, 32767.0, 65535.0),
    *(-(2.0**31), 1 - 2.0**31, 2.0**31 - 1, 2.0**32 - 1),
)
_CODE_MARGIN = 2  # a likely code is one where it is this many times the furthest reading of its sign
_FEW_CELLS = 500


def matches(cells: "pd.Series[str]", pattern: str) -> NDArray[np.bool_]:
    """Which cells match `pattern` in full. It must suit both Python and RE2."""
    # Arrow is far quicker per cell, but compiles the pattern anew on every call.
    if len(cells) <= _FEW_CELLS:
        fullmatch = re.compile(pattern, re.ASCII).fullmatch
        return np.array([fullmatch(cell) is not None for cell in cells.tolist()], dtype=bool)
    return np.array(pc.match_substring_regex(pa.array(cells), f"^(?:{pattern})$"), dtype=bool)


def decimal_mark(cells: "pd.Series[str]") -> Mark | None:
    """The decimal mark that most cells prove. 1,234 and 1.234 prove nothing."""
    proofs = []
    for mark, other in ((r"\.", ","), (",", r"\.")):
        if not pc.any(pc.match_substring(pa.array(cells), mark[-1])).as_py():
            proofs.append(0)
            continue
        used = matches(cells, rf"{_SIGN}(?:[\d{other}]|{_GROUPING})*{mark}\d+(?:[^\d.,:/-][^.,:]*)?")
        proofs.append(int((used & ~matches(cells, _grouped_once(mark))).sum()))
    return None if not any(proofs) else "." if proofs[0] >= proofs[1] else ","


def _grouped_once(mark: str) -> str:
    return rf"{_SIGN}[1-9]\d{{0,2}}{mark}\d{{3}}(?:[^\d.,].*)?"


def assumed_mark(cells: "pd.Series[str]", separator: str, where: str) -> Mark:
    """The mark of a column in a file that proves none, unless thousands are a real possibility."""
    ambiguous = matches(cells, _grouped_once(","))
    if separator in (";", "\t") and matches(cells, r"-?\d{3}").any():  # 987 beside 1.234
        ambiguous = ambiguous | matches(cells, _grouped_once(r"\."))
    if ambiguous.any():
        raise InputError(
            f'{where}, line {cells.index[ambiguous][0]}: "{cells[ambiguous].iloc[0]}" may be a decimal or '
            'thousands; set decimal = "," or decimal = "." to name the decimal mark'
        )
    return "."


def to_floats(cells: "pd.Series[str]", mark: Mark) -> Floats:
    """NaN wherever a cell holds no usable number."""
    values = plain_floats(pa.array(cells), mark)
    if (other := np.isnan(values) & (cells != "").to_numpy(bool)).any():
        respelled, divisor = _respelled(cells[other], mark)
        values[other] = plain_floats(pa.array(respelled), ".") / divisor
    values[np.isinf(values)] = np.nan
    return values


def plain_floats(text: pa.Array, mark: Mark) -> Floats:
    """NaN for all but plain numbers. Telling those by their characters is much quicker than by a pattern."""
    others = pc.binary_length(pc.ascii_ltrim(text, f"0123456789{mark}+-eE"))
    plain = _kept(text, pc.and_(pc.equal(others, 0), pc.not_equal(text, "")))
    plain = pc.replace_substring(plain, ",", ".") if mark == "," else plain
    try:
        return _as_floats(plain)
    except pa.ArrowInvalid:  # such as a lone minus
        return _as_floats(_kept(plain, pc.match_substring_regex(plain, f"^(?:{PLAIN})$")))


def _kept(text: pa.Array, wanted: pa.Array) -> pa.Array:
    """Null elsewhere. Beside a null scalar, older pyarrow garbles text that is a slice of a longer array."""
    return pc.if_else(wanted, text, pa.nulls(len(text), text.type))


def _as_floats(text: pa.Array) -> Floats:
    return np.asarray(text.cast(pa.float64()), float).copy()


def without_infinity(values: Floats) -> Floats:
    return np.where(np.isinf(values), np.nan, values)


def without_codes(values: Floats) -> Floats:
    """NaN in place of loggers' codes for no data, and of infinity."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if low > -99 and high < 999:  # no code is nearer to zero
        return values
    values = np.where(np.isinf(values) | np.isin(values, _NO_DATA_CODES), np.nan, values)
    likely = np.isin(values, _LIKELY_CODES)
    others = values[~likely & ~np.isnan(values)]
    low, high = others.min(initial=0), others.max(initial=0) if len(others) else np.inf
    values[likely & ((values < _CODE_MARGIN * low) | (values > _CODE_MARGIN * high))] = np.nan
    return values


def to_states(cells: "pd.Series[str]", mark: Mark) -> Floats:
    """The steps closed, from words or from numbers."""
    steps = without_codes(to_floats(cells, mark))
    return np.select([matches(cells, _CLOSED), matches(cells, _OPEN)], [ALL_STEPS, 0.0], steps)


def _respelled(cells: "pd.Series[str]", mark: Mark) -> tuple["pd.Series[str]", Floats]:
    if not matches(cells, "[ -~]*").all():
        cells = cells.str.normalize("NFKC").astype(cells.dtype).str.replace("[−–]", "-", regex=True)
    divisor = np.where(matches(cells, ".*%"), 100.0, 1.0)
    # A price's unit goes first, as its end looks like a unit of energy.
    cells = cells.str.replace(rf"(\d) ?{_IN_CURRENCY}$", r"\1", regex=True)
    for old, new in (
        (rf" ?(?:%|{_UNIT})$", ""),
        (rf" ?{_CURRENCY} ?", ""),
        (r"^\((.*)\)$", r"-\1"),  # accountants' and SAP's negatives
        (r"^([\d.,]+)-$", r"-\1"),
        (r"(\d)[dD]([-+]?\d)", r"\1e\2"),
    ):
        cells = cells.str.replace(old, new, regex=True)
    grouping = "[ '’,]" if mark == "." else "[ '’.]"
    grouped = matches(cells, rf"[-+]?[1-9]\d{{0,2}}(?:{grouping}\d{{3}})+(?:[{mark}]\d*)?")
    cells = cells.where(~grouped, cells.str.replace(grouping, "", regex=True))
    return cells.str.replace(",", ".") if mark == "," else cells, divisor
