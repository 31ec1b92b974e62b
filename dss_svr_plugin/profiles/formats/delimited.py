"""Splits delimited text into cells, whichever separator it has."""

import csv
import io
import re
from pathlib import Path

import pandas as pd

from ...errors import InputError
from ..cells.numbers import READING
from ..cells.sheet import TEXT, Sheet, check_cells, tidy

_SEPARATORS = ("\t", ";", "|", ",")  # the comma last, because it may be a decimal mark
_SAMPLED_LINES = 200
_SAMPLED_CHARACTERS = 2000  # of a line
_TITLE_LINES = 20  # in which a bare column's heading is sought
_BARE_SHARE = 0.8  # of the lines, that must be bare numbers in a file of one column


def read_delimited(text: str, path: Path, decimal: str | None) -> Sheet:
    if not text.strip():
        raise InputError(f"{path}: the file is empty; export it again")
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = ""
    if re.search(r'^"[^"\n]*:\d\d[^"\n]*[,;\t][^"\n]*\d"\s*\Z', text[-_SAMPLED_CHARACTERS:], re.MULTILINE):
        lines = [line.strip('"') for line in lines]  # some tools quote each whole line
    separator = declared[1] if declared else find_separator(lines, path, decimal)
    if separator == " ":
        lines, separator = [re.sub(r" +(?![AaPp][Mm]\b)", "\t", line.strip()) for line in lines], "\t"
    width = max(line.count(separator) for line in lines) + 1
    check_cells(width * len(lines), path)

    def split(quoted: bool) -> pd.DataFrame:
        # The leading full-width line keeps pandas from judging the width by a title.
        return pd.read_csv(
            io.StringIO("\n".join([separator.join("-" * width), *lines])),
            sep=separator,
            header=None,
            dtype=TEXT,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
        ).iloc[1:]

    try:
        cells = split(quoted=True)
    except pd.errors.ParserError:  # a quote that never closes
        cells = split(quoted=False)
    return Sheet(tidy(cells), separator=separator)


def find_separator(lines: list[str], path: Path, decimal: str | None) -> str:
    """The separator that sets the most numbers free. A tab stands in where there is one column."""
    rows = [line for line in lines if not line.startswith("#")] or lines  # comments are prose
    spread = [line.strip(" ") for line in rows[:: max(len(rows) // _SAMPLED_LINES, 1)]]
    sample = [line[:_SAMPLED_CHARACTERS] for line in spread if re.search(r"\d", line)]
    if _one_column_with_decimal_commas(sample, lines, path, decimal):
        return "\t"
    number = re.compile(READING)

    def freed(separator: str) -> int:
        split = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in sample]
        split = [row for row in split if len(row) > 1]
        if 2 * len(split) < len(sample):
            return 0
        return sum(bool(number.fullmatch(cell.strip(" \t\xa0\"'="))) for row in split for cell in row)

    best = max(_SEPARATORS, key=freed)
    if freed(best):
        return best
    if all(sum(mark in line for line in sample) * 2 <= len(sample) for mark in "\t;|") and freed(" "):
        return " "
    return max(_SEPARATORS, key=lambda mark: sum(mark in line for line in spread))


def _one_column_with_decimal_commas(
    sample: list[str], lines: list[str], path: Path, decimal: str | None
) -> bool:
    """Lines such as "0,48" are one number or two."""
    plain = [line for line in sample if re.fullmatch(r"-?\d+(,\d+([eE][-+]\d+)?)?", line)]
    paired = [line for line in plain if "," in line]
    if not paired or len(plain) < _BARE_SHARE * len(sample) or decimal == ".":
        return False
    titles = [line for line in lines[:_TITLE_LINES] if re.search(r"[^\W\d_eE]", line)]
    if decimal is None and titles:
        return "," not in titles[-1]
    if decimal or len(paired) < len(plain) or any(re.search(r",0\d|^0,\d\d", line) for line in paired[1:]):
        return True
    raise InputError(
        f'{path}: "{paired[0]}" may be one number or two columns; set decimal = "," for one, "." for two'
    )
