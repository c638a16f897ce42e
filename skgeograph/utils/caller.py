"""Warnings that point at the user's own line."""

import sys
import warnings
from types import FrameType

_OWN_PACKAGES = ("skgeograph.", "contextlib")


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the innermost line of the call stack that is outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OWN_PACKAGES):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
