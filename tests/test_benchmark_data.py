"""The command that builds the benchmarks' data folder, on a stand-in for the public clone."""

import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd

BENCHMARKS = Path(__file__).resolve().parents[1] / "benchmarks"


def make_data(*given):
    return subprocess.run(
        [sys.executable, BENCHMARKS / "make_data.py", *given], capture_output=True, text=True
    )


def test_a_folder_that_is_no_clone_is_refused_and_nothing_is_written(tmp_path):
    done = make_data(tmp_path, tmp_path / "A.csv", "--out", tmp_path / "data")
    assert done.returncode == 1
    assert "13Bus is absent. Give a clone of dss-extensions/electricdss-tst" in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_the_recipes_give_the_published_studies_data(shared, tmp_path):
    source, out = tmp_path / "clone/Version8/Distrib", tmp_path / "data"
    cases = {f"ieee{size}": f"IEEETestCases/{size}Bus" for size in (13, 34, 37, 123)}
    cases |= {f"epri_{name.lower()}": f"EPRITestCircuits/epri_dpv/{name}" for name in ("J1", "K1")}
    for name, part in (cases | {"ieee8500": "IEEETestCases/8500-Node"}).items():
        shutil.copytree(shared / "feeders" / name, source / part, copy_function=shutil.copyfile)
    year, week = (pd.read_csv(shared / f"profiles/{name}_15min.csv").load for name in ("year", "week"))
    files = {
        "../../License.txt": "",
        "IEEETestCases/IEEELineCodes.DSS": (shared / "feeders/IEEELineCodes.DSS").read_text(),
        "EPRITestCircuits/ckt24/LS_PhaseA.txt": year[::4].to_csv(index=False, header=False),
        "Examples/Loadshapes/1wk-15min-loadshape.csv": (0.5 * week).to_csv(index=False, header=False),
        "Examples/Loadshapes/1-day-1-s-Solar-2.csv": (shared / "profiles/solar_1s.csv").read_text(),
    }
    for name, text in files.items():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_text(text)

    done = make_data(tmp_path / "clone", shared / "profiles/aew_2019_site_a.csv", "--out", out)
    assert done.returncode == 0, done.stderr
    made = list((out / "profiles").iterdir())
    assert len(made) == 7
    for file in made:  # the stand-in's loads are already rounded, so the last digit may differ
        expected = pd.read_csv(shared / "profiles" / file.name)
        pd.testing.assert_frame_equal(pd.read_csv(file), expected, atol=1.01e-4, rtol=0, obj=file.name)
    for file in (shared / "feeders/rooftops").iterdir():
        assert (out / "feeders/rooftops" / file.name).read_text() == file.read_text()
