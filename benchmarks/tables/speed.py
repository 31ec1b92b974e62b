"""Time and memory, each beside its peer in the same run."""

import statistics
import time
import timeit
from contextlib import chdir
from importlib.util import find_spec
from pathlib import Path

from harness import DATA, ONE_HOUR, REGCONTROL, WHEN_NEEDED, Rows, command, measured, sources, table, timed

from dss_svr_plugin import TapScheduler
from dss_svr_plugin.opendss.compiling.loading import open_feeder

IEEE_9500 = "cases/dss/ieee9500_wye/Master-unbal-initial-config.dss"  # in the distopf package


@table
def rooftops(folder: Path, quick: bool) -> Rows:
    """Feeders with a meter at every load and PV on the roofs."""
    for name in ["ieee123_rooftops", "ieee123_drops", "ieee8500_rooftops"][: 1 if quick else None]:
        runs = [(label, {}, source) for label, source in sources().items()]
        for label, keys, source in [*runs, ("regcontrol", REGCONTROL, None)]:
            yield {"Study": name, "Run": label} | timed(
                name, folder, keys | (ONE_HOUR if quick else {}), source=source
            )


@table
def year(folder: Path, quick: bool) -> Rows:
    """`ieee123_year` whole, in two parts and under RegControl. Keep the machine quiet for it."""
    name = "ieee13_day" if quick else "ieee123_year"
    runs = [(label, WHEN_NEEDED, [], source) for label, source in sources().items()]
    runs += [("--parts 2", WHEN_NEEDED, ["--parts", 2], None), ("regcontrol", REGCONTROL, [], None)]
    for label, keys, options, source in runs:
        yield {"Run": label} | timed(name, folder, keys, *options, source=source)


@table
def ieee9500(folder: Path, quick: bool) -> Rows:
    """Twelve hours on the IEEE 9500-node feeder, where a few nodes are out of reach. From the log."""
    keys = WHEN_NEEDED | {
        "feeder": {"master": str(Path(find_spec("distopf").origin).parent / IEEE_9500)},
        "time": {"start": "2019-06-12T06:00:00", "end": "2019-06-12T18:00:00", "step": "1h"},
        "dg": [],
    }
    keys |= {"time.end": "2019-06-12T07:00:00"} if quick else {}
    runs = [("regcontrol", REGCONTROL, None), *((label, {}, source) for label, source in sources().items())]
    for label, method, source in runs[: 1 if quick else None]:
        found = measured("ieee13_day", folder, keys | method, source=source)  # for its profiles and limits
        steps = found.results.steps
        yield {
            "Run": label,
            "Processor s": f"{found.usage.processor_s:.0f}",
            "Peak MB": f"{found.usage.peak_mb:,.0f}",
            "Nodes outside, over all steps": steps.violations.sum(),
            "Voltages pu": f"{steps.v_min_pu.min():.4f} to {steps.v_max_pu.max():.4f}",
            "Import kWh": f"{steps.import_kw.sum():,.0f}",
        }


@table
def one_step(folder: Path, quick: bool) -> Rows:
    """A whole step with its SDP: on stock IEEE 123 in turns with distopf, and on the 8500-node feeder."""
    import distopf

    master = DATA / "feeders" / ("ieee13/IEEE13Nodeckt.dss" if quick else "ieee123/IEEE123Master.dss")
    with chdir(folder):  # its converter compiles in the default engine, which changes directory
        case = distopf.create_case(master)

    def peer() -> None:
        found = case.run_opf("substation", control_regulators=True, wrapper="pyomo", solver="highs")
        assert found.converged

    with open_feeder(master) as loaded, TapScheduler(loaded.dss) as scheduler:
        pairs = []
        for k in range(2 if quick else 6):
            loaded.dss.Solution.LoadMult(1 - 0.02 * k)
            pairs.append(
                [timeit.timeit(job, timer=time.process_time, number=1) for job in (scheduler.step, peer)]
            )
    own_s, peer_s = map(statistics.median, zip(*pairs[1:], strict=True))  # the first builds the models
    yield {"Step": "`TapScheduler.step`", "Median s": f"{own_s:.2f}"}
    yield {"Step": "distopf on HiGHS", "Median s": f"{peer_s:.2f}"}
    name = "ieee13_day" if quick else "ieee8500_day"
    steps = measured(name, folder, ONE_HOUR if quick else {}).results.steps
    yield {"Step": f"`{name}`", "Median s": f"{steps.seconds[1:].median():.2f}"}
    yield {
        "Step": "`dss-svr --help`",
        "Median s": f"{statistics.median(command('--help').clock_s for _ in range(5)):.2f}",
    }
