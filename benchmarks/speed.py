"""Print every speed and memory figure, with the peers timed in the same run. Needs Linux or macOS."""

import os
import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from harness import SHARED, arguments, command, judged, print_table, scratch, study_file, tool

from dss_svr_plugin import Results, TapScheduler
from dss_svr_plugin.opendss.compiling.loading import open_feeder

Rows = Iterator[tuple[str, str]]
WHEN_NEEDED = ("--set", "control.resolve=when_needed")


def seconds(job: Callable[[], object]) -> float:
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


def one_step(folder: Path, quick: bool) -> Rows:
    import distopf

    master = SHARED / "feeders" / ("ieee13/IEEE13Nodeckt.dss" if quick else "ieee123/IEEE123Master.dss")
    before = Path.cwd()
    case = distopf.create_case(master)
    os.chdir(before)  # its converter compiles in the default engine, which changes directory

    def peer() -> None:
        found = case.run_opf("substation", control_regulators=True, wrapper="pyomo", solver="highs")
        assert found.converged

    with open_feeder(master) as loaded, TapScheduler(loaded.dss) as scheduler:
        first_s, pairs = seconds(scheduler.step), []
        peer()
        for k in range(1 if quick else 5):
            loaded.dss.Solution.LoadMult(1 - 0.02 * k)
            pairs.append((seconds(scheduler.step), seconds(peer)))
    ours_s, peer_s = map(statistics.median, zip(*pairs, strict=True))
    yield (
        "One whole step on stock IEEE 123",
        f"{ours_s:.2f} s ({first_s:.2f} s for the first, which builds the model)",
    )
    yield (
        "distopf 1.0 on it, `control_regulators=True` on HiGHS",
        f"{peer_s:.2f} s, {peer_s / ours_s:.1f}× as long",
    )


def large(folder: Path, quick: bool) -> Rows:
    file = study_file("ieee13_day" if quick else "ieee8500_day")
    span = ("--set", "time.end=2019-06-12T01:00:00") if quick else ()
    plain_s = [float(tool("plain_qsts.py", file))]
    _, _, peak_mb = command("run", file, "--out", folder, *span)
    plain_s.append(float(tool("plain_qsts.py", file)))
    times_s = Results.open(folder).steps.seconds
    step_s = times_s[1:].median()
    yield (
        "One whole step of `ieee8500_day`, after the first",
        f"median {step_s:.1f} s, {step_s * len(times_s) / statistics.mean(plain_s):.0f} plain steps; "
        f"longest {times_s[1:].max():.1f} s; peak {peak_mb:,.0f} MB",
    )


def lookahead(folder: Path, quick: bool) -> Rows:
    end = "02-10T02" if quick else "02-24T00"
    keys = ("--set", "time.start=2019-02-10T00:00:00", "--set", f"time.end=2019-{end}:00:00", *WHEN_NEEDED)
    found = []
    for hours in ("0h", "4h"):
        out = folder / hours
        taken_s, _, _ = command(
            "run", study_file("ieee34_year"), "--out", out, *keys, "--set", f"control.lookahead={hours}"
        )
        summary = Results.open(out).summary()
        found.append((taken_s, summary["import_kwh"] + 2 * summary["tap_operations"]))
    (blind_s, blind_kwh), (ahead_s, ahead_kwh) = found
    yield (
        '10 to 24 February of `ieee34_year`, `lookahead = "4h"`',
        f"{ahead_s:.0f} s, {ahead_s / blind_s:.1f}× the run without; "
        f"cost {ahead_kwh:,.0f} against {blind_kwh:,.0f} kWh",
    )


def year(folder: Path, quick: bool) -> Rows:
    name, tenth = ("ieee13_day", "2019-06-12T02:30:00") if quick else ("ieee123_year", "2019-02-06T12:00:00")
    file = study_file(name)
    plain_s = [float(tool("plain_qsts.py", file))]
    short_s, _, short_mb = command(
        "run", file, "--out", folder / "tenth", "--set", f"time.end={tenth}", *WHEN_NEEDED
    )
    whole_s, _, whole_mb = command("run", file, "--out", folder / "whole", *WHEN_NEEDED)
    own_s, _, _ = command("run", file, "--out", folder / "own", "--set", "control.method=regcontrol")
    plain_s.append(float(tool("plain_qsts.py", file)))
    summary = Results.open(folder / "whole").summary()
    floor_s = statistics.mean(plain_s)
    yield (
        "`ieee123_year` with `when_needed`",
        f"{whole_s:.0f} s, {whole_s / floor_s:.1f}× a plain OpenDSS loop's {floor_s:.1f} s",
    )
    yield "The same under `regcontrol`", f"{own_s:.0f} s, {own_s / floor_s:.1f}×"
    yield (
        "Its bounds",
        f"on {100 * summary['bounded_steps'] / summary['steps']:.1f}% of steps, from {summary['sdp_solves']} "
        f"solves; mean gap {summary['mean_gap_pct']:.2f}%",
    )
    yield (
        "That year against its first tenth",
        f"{whole_s / short_s:.1f}× the time, {whole_mb / short_mb:.2f}× the peak memory",
    )


def resolve(folder: Path, quick: bool) -> Rows:
    name = "ieee13_day" if quick else "ieee123_day"
    always, needed = (judged(name, folder, resolve=how)[1]["cost_kwh"] for how in ("always", "when_needed"))
    yield "Cost of `ieee123_day`, `when_needed` against `always`", f"{100 * (needed / always - 1):+.3f}%"


def batch(folder: Path, quick: bool) -> Rows:
    root = Path(__file__).resolve().parents[1]
    for part in ("scenarios", "profiles"):
        shutil.copytree(root / part, folder / part)
    files = [
        shutil.copy(root / "scenarios/ieee13.toml", folder / f"scenarios/s{k}.toml")
        for k in range(2 if quick else 8)
    ]
    span = ("--set", "time.end=2025-06-18T00:30:00") if quick else ()
    one_s, two_s = (
        command("batch", *files, "--out", folder / f"{n}", "--workers", n, *span)[0] for n in (1, 2)
    )
    yield (
        "Eight example days as a batch",
        f"{one_s:.0f} s on one worker, {two_s:.0f} s on two: {one_s / two_s:.2f}×",
    )


def start_up(folder: Path, quick: bool) -> Rows:
    yield "`dss-svr --help`", f"{statistics.median(command('--help')[0] for _ in range(5)):.2f} s"


SECTIONS = {job.__name__: job for job in (one_step, large, year, lookahead, resolve, batch, start_up)}


def rows(sections: list[str], quick: bool) -> Rows:
    for section in sections:
        with scratch() as folder:
            yield from SECTIONS[section](folder, quick)


if __name__ == "__main__":
    asked = arguments(__doc__, list(SECTIONS))
    print_table(["Measure", "Result"], rows(asked.sections or list(SECTIONS), asked.quick))
