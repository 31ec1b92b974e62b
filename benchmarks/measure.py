"""Measure the tables of the manual, and print them as Markdown. All of them take some hours."""

import argparse
import importlib
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from harness import DATA, HERE, TABLES, print_rows

from dss_svr_plugin import StudyWarning


def print_table(name: str, quick: bool) -> None:
    rows, needs = TABLES[name]
    print(f"\n### {name}\n\n{rows.__doc__.splitlines()[0]}", flush=True)
    if not (DATA / needs).exists():
        print(f"\nLeft out: {DATA / needs} is absent, and make_data.py does not write it.")
        return
    warnings.simplefilter("ignore", StudyWarning)
    with tempfile.TemporaryDirectory() as folder:
        print_rows(rows(Path(folder), quick))


def main() -> int:
    for module in sorted((HERE / "tables").glob("[a-z]*.py")):
        importlib.import_module(f"tables.{module.stem}")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TABLE", help="all, if none is named")
    parser.add_argument("--list", action="store_true", help="name and describe the tables")
    parser.add_argument("--quick", action="store_true", help="check that they run, on tiny stand-in studies")
    given = parser.parse_args()
    sys.stdout.reconfigure(encoding="utf-8")  # a Windows pipe has no λ
    if unknown := [name for name in given.names if name not in TABLES]:
        parser.error(f"there is no table {unknown[0]}; choose from {', '.join(TABLES)}")
    names = given.names or list(TABLES)
    if given.list:
        print("\n".join(f"{name:16} {TABLES[name].rows.__doc__.splitlines()[0]}" for name in names))
        return 0
    if not (DATA / "studies").is_dir():
        sys.exit(f"{DATA} holds no studies. Run benchmarks/make_data.py, or set DSS_SVR_BENCHMARKS.")
    if len(names) == 1:
        print_table(names[0], given.quick)
        return 0
    # A process each: on Linux, a command's peak memory is never read as less than its parent's.
    line = [sys.executable, __file__, *["--quick"] * given.quick]
    return max(subprocess.run([*line, name], check=False).returncode != 0 for name in names)


if __name__ == "__main__":
    sys.exit(main())
