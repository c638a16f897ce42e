"""Refuse work that cannot fit in memory, and announce long work before it starts."""

import ctypes
import math
import os
import sys
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

# Seconds of quadratic work that pass without a warning.
LONG_WAIT = 600.0


class _MemoryStatus(ctypes.Structure):
    """The MEMORYSTATUSEX record of Windows."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("other_counts", ctypes.c_uint64 * 6),
    )


def _physical_bytes() -> float:
    """The machine's memory, or infinity if the system does not say."""
    if sys.platform == "win32":
        status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
        succeeded = ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))
        return status.total_physical if succeeded else math.inf
    try:
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (ValueError, OSError):
        return math.inf
    return size if size > 0 else math.inf


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limit of each control group that holds this process, up to the outermost.

    Slurm and systemd set the limit on a nested group, or on an ancestor of it. In a container, the
    outermost group that is mounted is the container's own.
    """
    groups = {"": "/", "memory": "/"}  # Version 2 names no controller.
    for line in _read(root / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        groups.update(dict.fromkeys(controllers.split(","), group))
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        path = PurePosixPath(groups[controller].lstrip("/"))
        for folder in (path, *path.parents):
            limit = _read(root / "sys/fs/cgroup" / controller / folder / name).strip()
            if limit.isdigit():  # A group without a limit says "max".
                yield int(limit)


def _read(path: Path) -> str:
    """The text of a file that need not exist."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


@cache
def _installed_bytes() -> float:
    return min([_physical_bytes(), *_cgroup_limits(Path("/"))])


def memory_limit() -> float:
    """Bytes that this process may use: the least of the machine's, its cgroups' and its own."""
    own = math.inf
    if sys.platform != "win32":
        import resource

        soft = resource.getrlimit(resource.RLIMIT_AS)[0]
        own = math.inf if soft == resource.RLIM_INFINITY else soft
    return min(_installed_bytes(), own)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise a ValueError if `what` (which names the parameter) needs more than there is."""
    limit = memory_limit()
    if n_bytes > limit:
        raise ValueError(
            f"{what} would need about {n_bytes / 2**30:,.1f} GiB of memory, and this process "
            f"may use {limit / 2**30:,.1f} GiB. {remedy}"
        )


def announce(seconds: float, what: str, faster: str) -> None:
    """Warn, with the estimate and the faster choice, if `what` will take long."""
    if seconds > LONG_WAIT:
        warnings.warn(
            f"{what} takes quadratic time: about {seconds / 60:,.0f} minutes on two cores. "
            f"{faster}",
            stacklevel=3,
        )
