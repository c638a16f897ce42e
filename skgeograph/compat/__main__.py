"""Run a script or a module, unchanged, with scikit-learn patched."""

import argparse
import logging
import os
import runpy
import sys

from ._dispatch import logger
from ._patch import patch


def main() -> None:
    """Patch scikit-learn, and run the command line's program as Python itself would."""
    parser = argparse.ArgumentParser(prog="python -m skgeograph.compat", description=__doc__)
    parser.add_argument("-v", "--verbose", action="store_true", help="say whose code runs, and why")
    parser.add_argument("-m", dest="module", action="store_true", help="the program is a module")
    parser.add_argument(
        "command",
        nargs=argparse.REMAINDER,
        metavar="PROGRAM ...",
        help="the script or module, and its own arguments",
    )
    options = parser.parse_args()
    if not options.command:
        parser.error("name a script, or a module after -m")
    program = options.command[0]
    if not (options.module or os.path.exists(program)):
        parser.error(f"there is no file {program!r}")
    if options.verbose:
        handler = logging.StreamHandler()
        handler.setFormatter(logging.Formatter("%(name)s: %(message)s"))
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
    patch()
    sys.argv = options.command
    if options.module:
        runpy.run_module(program, run_name="__main__", alter_sys=True)
        return
    if not sys.flags.safe_path:
        # A script imports from its own folder, where `python -m` has put the working one.
        sys.path[0] = os.path.dirname(os.path.realpath(program))
    runpy.run_path(program, run_name="__main__")


if __name__ == "__main__":
    main()
