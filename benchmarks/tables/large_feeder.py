"""A feeder of over 50,000 nodes.

It is six copies of the 8500-node one, each with its four banks, behind one shared line.
"""

import math
import re
from pathlib import Path

from harness import DATA, Rows, measured, table

COPIES = 6
LOAD_MULT = 0.6  # about the peak of `ieee8500_day`
MET_PU, UNMET_PU = (0.93, 1.06), (0.99, 1.01)
_SOURCE = DATA / "feeders/ieee8500"
_CODES = ("LineCodes2.DSS", "Triplex_Linecodes.dss")
_PARTS = ("Lines.dss", "Transformers.dss", "LoadXfmrCodes.dss", "Triplex_Lines.DSS", "Loads.dss")
_PARTS += ("Capacitors.dss", "Regulators.dss")
_NAME = re.compile(
    r"(?i)\b(new\s+(?!xfmrcode|linecode)\w+\.|(?:bus[12]?|transformer|bank)\s*=\s*)(?!sourcebus)(?=\w)"
)
_BUS_LIST = re.compile(r"(?i)(buses\s*=\s*[(\[])(.*?)(?=[)\]])")
_CODE = re.compile(r"(?im)^new\s+xfmrcode.*\n")


def write_feeder(folder: Path, copies: int) -> None:
    """Write the copies and their master.dss into `folder`."""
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


def _renamed(text: str, prefix: str) -> str:
    def bus_list(found: re.Match[str]) -> str:
        return found[1] + " ".join(prefix + bus for bus in found[2].replace(",", " ").split())

    return _BUS_LIST.sub(bus_list, _NAME.sub(rf"\1{prefix}", text))


@table
def large_feeder(folder: Path, quick: bool) -> Rows:
    """One step on the 8500-node feeder and on six of them, also with limits out of reach."""
    (study := folder / "large.toml").write_text('feeder.master = "master.dss"')
    for copies, (v_min, v_max) in [(1, MET_PU), (COPIES, MET_PU), (COPIES, UNMET_PU)][: 1 if quick else None]:
        write_feeder(folder, copies)
        found = measured(study, folder, {"limits.v_min": v_min, "limits.v_max": v_max})
        step = found.results.steps.iloc[0]
        yield {
            "Nodes": f"{len(found.results.voltages):,}",
            "Limits": f"{v_min}–{v_max}",
            "Status": step.status,
            "Gap %": "none" if math.isnan(step.gap_pct) else f"{step.gap_pct:.2f}",
            "Processor s": f"{found.usage.processor_s:.1f}",
            "Peak MB": f"{found.usage.peak_mb:,.0f}",
        }
