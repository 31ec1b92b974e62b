"""A wide file is streamed into numbers, and must give what the reader of text gives."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

from dss_svr_plugin.errors import InputError
from dss_svr_plugin.profiles import load_profiles
from dss_svr_plugin.profiles.formats import opening, wide
from dss_svr_plugin.scenario import Scenario

NAMES = [f"{600 + k}" for k in range(20)]
TIMES = pd.date_range("2019-06-12", periods=300, freq="15min", name="time")
FRAME = pd.DataFrame(np.random.default_rng(1).uniform(1, 900, (300, 20)).round(3), TIMES, NAMES)
CLEAN = FRAME.to_csv(lineterminator="\n")
HEADER, *ROWS = CLEAN.splitlines()


def spoiled(*words):
    frame = FRAME.astype(object)
    for k, word in enumerate(words):
        frame.iloc[150 + 20 * k, 10 + k] = word
    return frame.to_csv()


FILES = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.replace("\n", "\r\n").encode("utf-8-sig")),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "whole numbers at first": "\n".join(
        [HEADER, *FRAME[:150].astype(int).to_csv().splitlines()[1:], *ROWS[150:]]
    )
    .replace(",", ";")
    .replace(".", ","),
    "words": spoiled("Bad", "", "NaN", -9999, "1,234.5", "inf", "défaut"),
    "titles and totals": "\n".join(
        ["Export, Zürich", "", HEADER, ",kWh" * 20, *ROWS[:200], "", HEADER, *ROWS[200:], "Total,1"]
    ).encode("cp1252"),
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "a row cut short": "\n".join([HEADER, *ROWS[:200], ",".join(ROWS[200].split(",")[:12]), *ROWS[201:]]),
    "columns reordered": "\n".join([HEADER, *ROWS[:200], HEADER.replace("618,619", "619,618"), *ROWS[200:]]),
}


def outcome(path):
    profile = {"file": path, "applies_to": "Load.*", "unit": "kw"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            profiles = load_profiles(
                Scenario(feeder={"master": "m.dss"}, profiles=[profile]), [f"load.{n}" for n in NAMES]
            )
        except InputError as error:
            return str(error)
    places = [str(warning.message).partition(' ("')[0] for warning in caught]
    return {drive.elements: list(drive.values) for drive in profiles.drives}, places


@pytest.mark.parametrize("name", FILES)
def test_streaming_changes_nothing(tmp_path, monkeypatch, name):
    (path := tmp_path / "w.csv").write_bytes(
        FILES[name].encode() if isinstance(FILES[name], str) else FILES[name]
    )
    as_text = outcome(path)
    assert isinstance(as_text, str) == (name == "columns reordered")
    monkeypatch.setattr(wide, "_LEAST_BYTES", 0)
    monkeypatch.setattr(wide, "_BLOCK_BYTES", 8000)
    assert len(opening.read_sheets(path, None)[0].numbers) == 13
    assert outcome(path) == as_text


def test_wide_parquet(tmp_path):
    FRAME.astype({"615": "float32"}).to_parquet(tmp_path / "w.parquet")
    assert outcome(tmp_path / "w.parquet") == ({(f"load.{name}",): list(FRAME[name]) for name in NAMES}, [])
