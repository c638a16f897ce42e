"""Settings for all tests. Being here, this file also lets them import `reference`."""

from hypothesis import HealthCheck, settings

# An example may compile, so none has a deadline.
settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")
