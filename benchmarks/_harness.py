"""What the groups share: clocks, a process for each side, checks and tables."""

import math
import multiprocessing
import resource
import time
import traceback
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

# Children are forked from a server that has imported both sides and computed nothing. So every
# peak starts from the same base, and none inherits the peak of this process.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["skgeograph"])

failures: list[str] = []


class Options(NamedTuple):
    """What the command line asked for."""

    quick: bool
    data: Path | None

    def size(self, full, toy):
        return toy if self.quick else full


class Skip(Exception):
    """A group lacks the data or the package that it needs."""


class Outcome(NamedTuple):
    """What a function returned in its own process, and that process's peak memory."""

    value: Any
    gigabytes: float


def installed(package):
    return find_spec(package) is not None


def check(passed, what):
    """Record a wrong answer of ours; give a word for the table."""
    if not passed:
        failures.append(what)
    return "ok" if passed else "WRONG"


def fastest(run, at_least=2, steady_seconds=0.5):
    """The shortest time of `at_least` runs or more, and the last result.

    Two runs leave out compiling and loading, which only the first one pays for. Short runs are
    noisy, so they are repeated until `steady_seconds` have passed.
    """
    times = []
    while len(times) < at_least or sum(times[at_least - 1 :]) < steady_seconds:
        result = None  # Otherwise two results would count towards the peak.
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return min(times), result


def isolated(function, *arguments, max_seconds=None):
    """Call a module-level function in a new process, which is stopped after `max_seconds`."""
    receiver, sender = _PROCESSES.Pipe(duplex=False)
    process = _PROCESSES.Process(target=_serve, args=(sender, function, arguments))
    process.start()
    sender.close()
    if not receiver.poll(max_seconds):
        process.kill()
        process.join()
        raise TimeoutError
    try:
        outcome = receiver.recv()
    except EOFError:
        outcome = "The process died, perhaps for lack of memory."
    process.join()
    if isinstance(outcome, str):
        raise RuntimeError(outcome)
    return outcome


def isolated_peer(needs, function, *arguments, max_seconds=None):
    """The same for a peer, but None, with a note, if the package is absent or the peer fails."""
    if not installed(needs):
        print(f"({needs} is not installed)")
        return None
    try:
        return isolated(function, *arguments, max_seconds=max_seconds)
    except RuntimeError as error:
        print(f"({needs} failed: {str(error).splitlines()[-1]})")
        return None


def peak_gigabytes():
    """The largest resident size that this process has had."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would count the parent's peak too.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def _serve(sender, function, arguments):
    try:
        sender.send(Outcome(function(*arguments), peak_gigabytes()))
    except Exception:
        sender.send(traceback.format_exc())


class Table:
    """Columns of fixed width, printed a row at a time. The first is a name, set to the left."""

    def __init__(self, name_width, *headings):
        self._widths = [name_width] + [max(len(heading), 9) for heading in headings[1:]]
        self.row(*headings)
        self.row(*("-" * width for width in self._widths))

    def row(self, name, *cells):
        texts = (_text(cell).rjust(width) for cell, width in zip(cells, self._widths[1:]))
        print(name.ljust(self._widths[0]), *texts, sep="  ", flush=True)


def _text(cell):
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return "-"
    if isinstance(cell, float):
        return f"{cell:,.0f}" if abs(cell) >= 1000 else f"{cell:.3g}"
    return f"{cell:,}" if isinstance(cell, int) else str(cell)
