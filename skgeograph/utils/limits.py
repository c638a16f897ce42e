"""Refuse work that cannot fit in memory, and announce long work before it starts."""

import math
import os
import sys
import warnings
from functools import cache
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Assumed where the system does not say how much memory it has.
_FALLBACK_BYTES = 64 << 30


@cache
def _installed_bytes() -> int:
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [_FALLBACK_BYTES]
    for name in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(name).read_text()))
        except (OSError, ValueError):  # No container, or one without a limit.
            continue
    return min(limits)


def memory_limit() -> float:
    """Bytes that this process may use: the machine's, its container's or its own limit."""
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


# Seconds of quadratic work that pass without a warning.
LONG_WAIT = 600.0


def announce(seconds: float, what: str, faster: str) -> None:
    """Warn, with the estimate and the faster choice, if `what` will take long."""
    if seconds > LONG_WAIT:
        warnings.warn(
            f"{what} takes quadratic time: about {seconds / 60:,.0f} minutes on two cores. "
            f"{faster}",
            stacklevel=3,
        )
