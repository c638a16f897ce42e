"""Run groups of benchmarks. The exit status is 1 if one of our answers was wrong or missing."""

import argparse
import importlib
import os
import pkgutil
import platform
import sys
import time
import traceback
from importlib.metadata import version
from pathlib import Path

from ._harness import Options, Skip, failures

GROUPS = {
    module.name: importlib.import_module(f"{__package__}.{module.name}")
    for module in pkgutil.iter_modules([str(Path(__file__).parent)])
    if not module.name.startswith("_")
}


def summary(name):
    return GROUPS[name].__doc__.splitlines()[0]


def parse_arguments():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Measure skgeograph beside its peers. Use an idle machine.",
        epilog="groups:\n" + "\n".join(f"  {name:<13}{summary(name)}" for name in GROUPS),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="groups, or how their names start")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help=".npz files with X and y")
    parser.add_argument("--quick", action="store_true", help="toy sizes, to see that all runs")
    arguments = parser.parse_args()
    if arguments.data is not None and not arguments.data.is_dir():
        parser.error(f"--data {arguments.data} is not a folder")
    chosen = []
    for start in arguments.names or [""]:
        matches = [name for name in GROUPS if name.startswith(start)]
        if not matches:
            parser.error(f"there is no group {start!r}; choose from {', '.join(GROUPS)}")
        chosen += matches
    return dict.fromkeys(chosen), Options(arguments.quick, arguments.data)


def main():
    names, options = parse_arguments()
    packages = ", ".join(f"{name} {version(name)}" for name in ("scikit-learn", "numpy", "numba"))
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(packages)
    for name in names:
        print(f"\n{name}: {summary(name)}\n", flush=True)
        start = time.perf_counter()
        try:
            GROUPS[name].run(options)
        except Skip as reason:
            print(f"Skipped: {reason}")
        except Exception:  # One broken group should not cost the others their run.
            traceback.print_exc()
            failures.append(f"{name} did not finish")
        print(f"({time.perf_counter() - start:.0f} s)", flush=True)
    for failure in failures:
        print(f"FAILED: {failure}")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
