"""Announce long quadratic work before it starts."""

import warnings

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
