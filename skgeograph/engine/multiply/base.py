"""What every method of multiplying is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import scipy.sparse as sp

from ...kernels import Kernel
from ...utils.typing import Array, Points


@dataclass(frozen=True, eq=False)
class Problem:
    """The matrix A[i, j] = kernel(targets[i], sources[j]), to be applied within `tol`.

    The promise is ``max|result - A v| <= tol * max(|A| |v|)`` for each column v. `zero_diagonal`,
    for a symmetric problem only, sets the diagonal to zero.
    """

    kernel: Kernel
    targets: Points
    sources: Points
    tol: float
    n_threads: int
    zero_diagonal: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "hollow" in state:  # The name of `zero_diagonal` in format 1.
            state["zero_diagonal"] = state.pop("hollow")
        if state["zero_diagonal"]:
            # joblib saves an array once for each reference, which would undo `symmetric`.
            state["targets"] = state["sources"]
        self.__dict__.update(state)

    @property
    def symmetric(self) -> bool:
        return self.targets is self.sources

    @property
    def shape(self) -> tuple[int, int]:
        return self.targets.shape[0], self.sources.shape[0]

    @property
    def n_features(self) -> int:
        return int(self.sources.shape[1])

    @property
    def sparse(self) -> bool:
        return bool(sp.issparse(self.targets) or sp.issparse(self.sources))

    def transposed(self) -> "Problem":
        return replace(self, targets=self.sources, sources=self.targets)


class Cost(NamedTuple):
    """Predicted seconds on two cores. A product with r columns takes product + r * column."""

    setup: float
    product: float
    column: float

    def total(self, n_products: int = 1, n_columns: int = 1) -> float:
        return self.setup + n_products * (self.product + n_columns * self.column)


class Product(ABC):
    """One method, set up for one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @staticmethod
    @abstractmethod
    def unsupported_reason(problem: Problem) -> str | None:
        """Why the method does not support the problem, or None if it does."""

    @staticmethod
    @abstractmethod
    def cost(problem: Problem) -> Cost:
        """The predicted cost of a problem that the method supports."""

    @abstractmethod
    def apply(self, V: Array) -> Array:
        """A @ V, for a C-contiguous float64 V with one column a vector."""

    def field(self, V: Array) -> Callable[[Points], Array]:
        """The function that maps later targets to their rows of A @ V."""

        def evaluate(points: Points) -> Array:
            # A copy, so that asking for the sources themselves is a rectangular problem too.
            problem = replace(self.problem, targets=points.copy(), zero_diagonal=False)
            reason = self.unsupported_reason(problem)
            if reason is not None:
                raise ValueError(f"This method cannot serve these points: {reason}")
            return type(self)(problem).apply(V)

        return evaluate
