"""The choice between the engine and scikit-learn's own code, and the classes' shared state."""

import inspect
import logging
import os
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np

from ..utils.parallel import resolve_threads
from ._parameters import ParameterError, Rule, broken_rule

logger = logging.getLogger("skgeograph")

# The layout of a fitted estimator's attributes, which is saved with them.
FORMAT_VERSION = 1


def engine_runs(name: str, unsupported: str | None, slower: str | None) -> bool:
    """Decide and log whose code runs a call, given the reasons against the engine, if any."""
    may_fall_back = os.environ.get("SKGEOGRAPH_FALLBACK", "").strip() != "0"
    if may_fall_back and (unsupported or slower):
        logger.info("%s runs scikit-learn's code. %s", name, unsupported or slower)
        return False
    if unsupported:
        raise ParameterError(
            f"{name}: {unsupported} SKGEOGRAPH_FALLBACK=0 forbids handing the call to scikit-learn."
        )
    reason = "SKGEOGRAPH_FALLBACK=0 is set." if slower else "It is predicted to be faster."
    logger.info("%s runs on skgeograph's engine. %s", name, reason)
    return True


def shape_of(X: Any) -> tuple[int, int]:
    """The rows and columns of an input that has not been validated yet; zeros if it has none."""
    try:
        return (int(X.shape[0]), int(X.shape[1])) if hasattr(X, "shape") else (len(X), len(X[0]))
    except (LookupError, TypeError, ValueError):
        return 0, 0


def too_few_rows(n_rows: int, least: int) -> str | None:
    """The reason against the engine for an input too small to repay its fixed costs, or None."""
    return f"It is as fast on fewer than {least} rows." if n_rows < least else None


def float_type(X: Any) -> np.dtype[Any]:
    """The type of scikit-learn's results for this input: float32 stays, all else is float64."""
    return np.dtype(np.float32 if X.dtype == np.float32 else np.float64)


class DropIn:
    """A mixin that stands before a scikit-learn class, and runs its `fit` or the engine's."""

    _rules: ClassVar[dict[str, Rule]]
    # The function that computes each deferred attribute from the arguments given to `_defer`.
    _builders: ClassVar[dict[str, Callable[..., Any]]] = {}
    n_jobs: int | None
    # An object that no fit here has touched behaves as scikit-learn's.
    _on_engine = False

    def _fit_on_engine(self, X: Any, y: Any) -> None:
        """Set the fitted attributes."""
        raise NotImplementedError

    def _why_slower(self, X: Any) -> str | None:
        """Why scikit-learn's code would fit X as soon, or None."""
        raise NotImplementedError

    def _dispatch_fit(self, X: Any, y: Any, **params: Any) -> Self:
        for name in vars(self).pop("_fitted_names", ()):
            vars(self).pop(name, None)
        unsupported = broken_rule(vars(self), self._rules) or self._why_unsupported()
        slower = None if unsupported else self._why_slower(X)
        before = set(vars(self))
        try:
            self._on_engine = engine_runs(type(self).__name__, unsupported, slower)
            if self._on_engine:
                self._fit_on_engine(X, y, **params)
            else:
                super().fit(X, y, **params)  # type: ignore[misc]
        finally:
            # The two kinds of fit set different attributes, and none may outlive the next fit.
            self._fitted_names = sorted(set(vars(self)) - before)
        return self

    def _why_unsupported(self) -> str | None:
        """What this object asks of scikit-learn's code that the engine knows nothing about."""
        overridden, unknown_defaults = _extensions(type(self))  # type: ignore[arg-type]
        if overridden:
            return f"The subclass replaces {overridden[0]}, which the engine would not call."
        for name, default in unknown_defaults.items():
            if repr(getattr(self, name, default)) != repr(default):
                return f"The engine does not know the {name!r} parameter."
        return None

    @property
    def _n_threads(self) -> int:
        return resolve_threads(int(self.n_jobs) if self.n_jobs else None)

    def _defer(self, name: str, *arguments: Any) -> None:
        """Compute an attribute on first use. The arguments are saved with the estimator."""
        vars(self).setdefault("_deferred", {})[name] = arguments

    def __getattr__(self, name: str) -> Any:
        # A property would be listed by dir(), and so be computed by every notebook's display.
        arguments = vars(self).get("_deferred", {}).get(name)
        if arguments is None:
            return super().__getattribute__(name)
        setattr(self, name, self._builders[name](*arguments))
        self._fitted_names = [*self._fitted_names, name]
        return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}  # type: ignore[dict-item]

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if state.pop("_format_version", FORMAT_VERSION) > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in a newer format. Upgrade skgeograph."
            )
        super().__setstate__(state)  # type: ignore[misc]


@cache
def _extensions(cls: type[DropIn]) -> tuple[list[str], dict[str, Any]]:
    """What a class adds to the scikit-learn that this package was written against.

    These are the private methods that a user's subclass overrides, and the parameters, with their
    defaults, that a later scikit-learn has gained.
    """
    original = next(
        base
        for base in cls.__mro__[cls.__mro__.index(DropIn) :]
        if base.__module__.startswith("sklearn.")
    )
    overridden = [
        name
        for name, method in inspect.getmembers(original, inspect.isfunction)
        if name.startswith("_")
        and method.__module__ == original.__module__
        and not name.startswith("__")
        and getattr(cls, name) is not method
    ]
    parameters = inspect.signature(original).parameters
    return overridden, {name: parameters[name].default for name in parameters.keys() - cls._rules}
