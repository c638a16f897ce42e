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

    The promise is ``max|result - A v| <= tol * max(|A| |v|)`` for each column v. `hollow`,
    for a symmetric problem only, sets the diagonal to zero.
    """

    kernel: Kernel
    targets: Points
    sources: Points
    tol: float
    n_threads: int
    hollow: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        # joblib saves an array once for each reference, which would undo `symmetric`.
        self.__dict__.update(state, targets=state["sources" if state["hollow"] else "targets"])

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
    def obstacle(problem: Problem) -> str | None:
        """Why the method cannot serve, or None if it can."""

    @staticmethod
    @abstractmethod
    def cost(problem: Problem) -> Cost:
        """The predicted cost of a problem that has no obstacle."""

    @abstractmethod
    def apply(self, V: Array) -> Array:
        """A @ V, for a C-contiguous float64 V with one column a vector."""

    def field(self, V: Array) -> Callable[[Points], Array]:
        """The function that maps later targets to their rows of A @ V."""

        def evaluate(points: Points) -> Array:
            # A copy, so that asking for the sources themselves is a rectangular problem too.
            problem = replace(self.problem, targets=points.copy(), hollow=False)
            obstacle = self.obstacle(problem)
            if obstacle is not None:
                raise ValueError(f"This method cannot serve these points: {obstacle}")
            return type(self)(problem).apply(V)

        return evaluate
