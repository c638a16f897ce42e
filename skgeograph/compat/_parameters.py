"""The values that the engine accepts for scikit-learn's parameters."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np


class ParameterError(ValueError, TypeError):
    """A parameter has a wrong value or type. scikit-learn's error has the same two bases."""


class Rule(NamedTuple):
    """A set of values, in words and as a test. ``a | b`` is the union."""

    description: str
    accepts: Callable[[Any], bool]

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            f"{self.description} or {other.description}",
            lambda value: self.accepts(value) or other.accepts(value),
        )


def one_of(*names: str) -> Rule:
    """These strings."""
    return Rule(
        f"one of {', '.join(map(repr, names))}",
        lambda value: isinstance(value, str) and value in names,
    )


def _numbers(description: str, kind: type, test: Callable[[Any], bool]) -> Rule:
    return Rule(description, lambda value: isinstance(value, kind) and test(value))


NONE = Rule("None", lambda value: value is None)
FUNCTION = Rule("a function", callable)
BOOLEAN = Rule("a bool", lambda value: isinstance(value, bool | np.bool_))
DICT = Rule("a dict", lambda value: isinstance(value, dict))
COUNT = _numbers("an integer of at least 1", numbers.Integral, lambda value: value >= 1)
WHOLE = _numbers("an integer of at least 0", numbers.Integral, lambda value: value >= 0)
FINITE = _numbers("a finite number", numbers.Real, math.isfinite)
NONNEGATIVE = _numbers("a number in [0, inf)", numbers.Real, lambda value: 0 <= value < math.inf)
POSITIVE = _numbers("a number in (0, inf)", numbers.Real, lambda value: 0 < value < math.inf)
FRACTION = _numbers("a number in (0, 1)", numbers.Real, lambda value: 0 < value < 1)
N_JOBS = NONE | _numbers("an integer", numbers.Integral, math.isfinite)
RANDOM_STATE = (
    NONE
    | _numbers("an integer in [0, 2**32)", numbers.Integral, lambda value: 0 <= value < 2**32)
    | Rule("a RandomState", lambda value: isinstance(value, np.random.RandomState))
)
EIGEN_SOLVER = NONE | one_of("arpack", "lobpcg", "amg")
EIGEN_TOL = NONNEGATIVE | one_of("auto")


def broken_rule(values: Mapping[str, Any], rules: Mapping[str, Rule]) -> str | None:
    """A sentence on the first value that its rule does not accept, or None."""
    for name, rule in rules.items():
        if not rule.accepts(values[name]):
            return f"The {name!r} parameter is {values[name]!r}, but must be {rule.description}."
    return None
