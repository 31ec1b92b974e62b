"""Finds the readings that a column of quality flags marks as bad."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...errors import some
from ..cells.headings import folded, without_punctuation
from ..cells.numbers import NUMBER, STATE, matches
from .table import Column, Table

_GOOD = r"(?i:good.*|ok|valid|normal|actual|estimated?|substituted?|measured|manual)"
_BAD = (
    r"(?i:(?:.*[^a-z])?(?:bad|invalid|fail|err|fault|missing|no.?data|questionable|suspect|uncertain|stale|"
    r"time.?out|not.?(?:connected|valid|good)|comm.?(?:fail|los|err)|telem|out.?of.?(?:range|service)).*|null|offline)"
)
_QUALITY_WORD = r"quality|qualität|qual|qc|validity"
_TRUE_IS_GOOD, _TRUE_IS_BAD = r"(?:is)?(?:good|valid)", r"(?:is)?(?:questionable|bad|invalid|suspect)"
_FLAG_NAME = re.compile(
    rf"(.*?)(?:data)?({_QUALITY_WORD}|{_TRUE_IS_BAD}|{_TRUE_IS_GOOD}|status|flag)(?:code|flag|method)?\d?"
)
_QC_CODE = r"(?:-?[0-9]|[1-9][0-9]|19[2-5]|21[6-9]|128|25[56]|512|1024|-?9+)(?:\.0*)?"
_OPC_GOOD = range(192, 220)  # the codes of OPC DA's good quality; lower ones are bad or uncertain


def is_flag(column: Column, table: Table) -> bool:
    found = _FLAG_NAME.fullmatch(without_punctuation(column.name))
    if found and found[2] == "qc" and column.mostly(NUMBER):  # or the reactive power of phase C
        others = {without_punctuation(other.name) for other in table.columns}
        phases = {found[0].replace("qc", name) for name in ("qa", "qb", "pc")}
        return not phases & others and bool(matches(column.sample, _QC_CODE).all())
    if found and found[2] not in ("status", "flag"):
        return not found[1] or not column.mostly(r".*[.,]\d*[1-9].*")
    if column.mostly(NUMBER) or column.mostly(STATE):
        return False
    return bool(found and not re.search("dst|repeat|inuse", found[1])) or column.mostly(f"{_GOOD}|(?i:bad.*)")


def flags_of(column: Column, flags: Sequence[Column], values: Sequence[Column]) -> list[Column]:
    """Those named after the column; else the next, where flags and values alternate; else the table's."""

    def subject(flag: Column) -> str:
        found = _FLAG_NAME.fullmatch(without_punctuation(flag.name))
        return found[1] if found else without_punctuation(flag.name).removesuffix("q")

    def names(value: Column) -> set[str]:
        return {without_punctuation(name) for name, _ in value.meanings} - {""}

    flags = [flag for flag in flags if flag is not column]
    if not flags:
        return []
    if own := [flag for flag in flags if subject(flag) in names(column)]:
        return own
    if 2 * len(flags) > len(values) > 1 and min(flag.position for flag in flags) < values[-1].position:
        return [flag for flag in flags if flag.position == column.position + 1]
    taken = set().union(*map(names, values))
    return [flag for flag in flags if subject(flag) not in taken]


def marked_as_bad(flag: Column, remarks: list[str]) -> NDArray[np.bool_]:
    codes, labels = pd.factorize(flag.cells)
    words, name = pd.Series(labels), without_punctuation(flag.name)
    numbers = pd.to_numeric(words.astype(object), errors="coerce").to_numpy(float)
    if re.search(f"{_TRUE_IS_BAD}$", name):
        bad = matches(words, "(?i:true|yes|y|1)")
    elif re.search(f"{_TRUE_IS_GOOD}$", name):
        bad = matches(words, "(?i:false|no|n|0)")
    elif np.isin(numbers, _OPC_GOOD).any():
        bad = numbers < _OPC_GOOD.start
    else:
        bad = matches(words, _BAD) & ~matches(words, r"(?i:no.?(?:err|fault|fail).*)")
        unknown = ~bad & ~matches(words, f"{_GOOD}|")
        if unknown.any() and len(words) > 1 and re.search(_QUALITY_WORD, folded(flag.name)):
            remarks.append(
                f"rows marked {some(words[unknown])} in column {flag.title} were used; to keep only the good "
                f'ones, set where = {{{flag.title} = "{labels[int(np.bincount(codes).argmax())]}"}}'
            )
    return np.asarray(bad[codes])
