"""Time one step on a feeder of over 50,000 nodes, beside one on the 8500-node feeder. Needs Linux or macOS.

The large feeder is six copies of the 8500-node one, each with its four banks, behind one shared line.
"""

import json
import math
import re
import time
from collections.abc import Iterator
from pathlib import Path

from harness import SHARED, arguments, command, print_table, scratch

from dss_svr_plugin import Results
from dss_svr_plugin.grid.layout import Layout
from dss_svr_plugin.grid.notices import notices
from dss_svr_plugin.grid.rules import resolve
from dss_svr_plugin.grid.topology import analyse
from dss_svr_plugin.opendss.api.switchgear import winding_taps
from dss_svr_plugin.opendss.compiling.loading import open_feeder
from dss_svr_plugin.opendss.extract.feeder import read_feeder
from dss_svr_plugin.settings import Rules

COPIES = 6
LOAD_MULT = 0.6  # about the peak of `ieee8500_day`
LIMITS_PU = {"met": (0.93, 1.06), "unmet": (0.99, 1.01)}
_SOURCE = SHARED / "feeders/ieee8500"
_CODES = ("LineCodes2.DSS", "Triplex_Linecodes.dss")
_PARTS = ("Lines.dss", "Transformers.dss", "LoadXfmrCodes.dss", "Triplex_Lines.DSS", "Loads.dss")
_PARTS += ("Capacitors.dss", "Regulators.dss")
_NAME = re.compile(
    r"(?i)\b(new\s+(?!xfmrcode|linecode)\w+\.|(?:bus[12]?|transformer|bank)\s*=\s*)(?!sourcebus)(?=\w)"
)
_BUS_LIST = re.compile(r"(?i)(buses\s*=\s*[(\[])(.*?)(?=[)\]])")
_CODE = re.compile(r"(?im)^new\s+xfmrcode.*\n")


def write_feeder(folder: Path, copies: int = COPIES) -> Path:
    """Write the copies into `folder`, and return their master file."""
    text = "\n".join((_SOURCE / name).read_text() for name in _PARTS)
    lines = [
        "Clear",
        "New Circuit.large bus1=grid basekv=115 pu=1.05 r1=0 x1=0.001 r0=0 x0=0.001",
        "New Line.shared bus1=grid bus2=sourcebus r1=0.1 x1=0.5 r0=0.3 x0=1.5 c1=0 c0=0 length=1",
        *(f'Redirect "{_SOURCE / name}"' for name in _CODES),
        *_CODE.findall(text),
    ]
    for k in range(copies):
        (folder / f"copy{k}.dss").write_text(_renamed(_CODE.sub("", text), f"f{k}_"))
        lines.append(f"Redirect copy{k}.dss")
    lines += [f"Set LoadMult={LOAD_MULT}", "Set VoltageBases=[115 12.47 0.48 0.208]", "CalcVoltageBases"]
    (folder / "master.dss").write_text("\n".join(lines) + "\n")
    return folder / "master.dss"


def _renamed(text: str, prefix: str) -> str:
    def bus_list(found: re.Match[str]) -> str:
        return found[1] + " ".join(prefix + bus for bus in found[2].replace(",", " ").split())

    return _BUS_LIST.sub(bus_list, _NAME.sub(rf"\1{prefix}", text))


def write_scenario(folder: Path, copies: int, limits: str) -> Path:
    """One snapshot. `limits` is a key of LIMITS_PU."""
    folder.mkdir(parents=True, exist_ok=True)
    master, (v_min, v_max) = write_feeder(folder, copies), LIMITS_PU[limits]
    text = f"[feeder]\nmaster = {json.dumps(master.name)}\n\n[limits]\nv_min = {v_min}\nv_max = {v_max}\n"
    (folder / "scenario.toml").write_text(text)
    return folder / "scenario.toml"


def steps(folder: Path, copies: int, limits: list[str]) -> Iterator[tuple[object, ...]]:
    peer_s = 0.0
    for k, (count, kind) in enumerate([(1, "met"), *((copies, kind) for kind in limits)]):
        scenario = write_scenario(folder / str(k), count, kind)
        _, seconds, peak_mb = command("run", scenario, "--out", folder / f"run{k}")
        results, peer_s = Results.open(folder / f"run{k}"), peer_s or seconds
        step = results.steps.iloc[0]
        yield (
            f"{len(results.voltages):,}",
            "{}–{}".format(*LIMITS_PU[kind]),
            step.status,
            "none" if math.isnan(step.gap_pct) else f"{step.gap_pct:.2f}%",
            f"{seconds:.1f} s",
            f"{seconds / peer_s:.1f}×",
            f"{peak_mb:,.0f} MB",
        )


def reading(folder: Path, copies: int) -> Iterator[tuple[str, str]]:
    master, marks = write_feeder(folder, copies), [time.process_time()]

    def row(stage: str) -> tuple[str, str]:
        marks.append(time.process_time())
        return stage, f"{marks[-1] - marks[-2]:.2f} s"

    with open_feeder(master) as loaded:
        yield row("Compile")
        feeder = read_feeder(loaded.dss)
        yield row(f"Read {len(feeder.nodes):,} nodes")
        topology = analyse(feeder)
        yield row(f"Find the topology and {len(topology.banks)} banks")
        scope = resolve(topology, feeder.positions(winding_taps(loaded.dss, feeder)), Rules())
        notices(scope, optimising=True)
        yield row("Resolve the rules and the notices")
        Layout(scope)
        yield row("Lay out the branches")


if __name__ == "__main__":
    asked = arguments(__doc__, ["reading", *LIMITS_PU])
    sections, size = asked.sections or ["reading", *LIMITS_PU], 1 if asked.quick else COPIES
    with scratch() as place:
        if "reading" in sections:
            print_table(["Stage", "Processor time"], reading(place, size))
        if kinds := [kind for kind in LIMITS_PU if kind in sections]:
            columns = ["Logged nodes", "Limits", "Status", "Gap", "Processor time", "Ratio", "Peak memory"]
            print_table(columns, steps(place, size, [] if asked.quick else kinds))
