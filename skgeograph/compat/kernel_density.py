"""scikit-learn's ``KernelDensity``."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn import neighbors
from sklearn.utils.validation import check_is_fitted, validate_data

from ..engine.density.shapes import SHAPES
from ..engine.density.sums import Density
from ..graph.rows import check_sample_weight
from ..utils.parallel import single_threaded_blas
from ..utils.typing import Array
from . import _parameters as accepted
from ._dispatch import DropIn, shape_of, too_few_rows

# Below this many rows scikit-learn's tree answers as many queries before ours is compiled.
_LEAST_ROWS = 2000
# The error of a log density when `rtol` asks for less.
_FINEST_TOL = 1e-7


def _tree(X: Array, weights: Array | None, algorithm: str, leaf_size: int) -> Any:
    kind = neighbors.BallTree if algorithm == "ball_tree" else neighbors.KDTree
    return kind(X, leaf_size=leaf_size, sample_weight=weights)


class KernelDensity(DropIn, neighbors.KernelDensity):
    """:class:`sklearn.neighbors.KernelDensity`, on fast products.

    The parameters, attributes and methods are scikit-learn's. See :doc:`/from_sklearn`.

    Examples
    --------
    >>> from skgeograph.compat import KernelDensity
    >>> KernelDensity(bandwidth=0.5).fit([[0.0], [1.0]]).score_samples([[0.5]]).round(3)
    array([-0.726])
    """

    _rules: ClassVar = {
        "bandwidth": accepted.POSITIVE | accepted.one_of("scott", "silverman"),
        "algorithm": accepted.one_of("auto", "kd_tree", "ball_tree"),
        "kernel": accepted.one_of(*SHAPES),
        "metric": accepted.one_of("euclidean", "l2"),
        "atol": accepted.NONNEGATIVE,
        "rtol": accepted.NONNEGATIVE,
        "breadth_first": accepted.BOOLEAN,
        "leaf_size": accepted.COUNT,
        "metric_params": accepted.NONE,
    }
    _builders: ClassVar = {"tree_": _tree}
    n_jobs = None

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Keep the rows of X, with their weights. y is ignored."""
        return self._dispatch_fit(X, y, sample_weight=sample_weight)

    def score_samples(self, X: Any) -> Array:
        """The logarithm of the density at each row."""
        if not self._on_engine:
            return super().score_samples(X)
        check_is_fitted(self, "bandwidth_")
        X = validate_data(self, X, order="C", dtype=np.float64, reset=False)
        density = Density(self._points, self._masses, self.kernel, self.bandwidth_)
        tol = float(np.clip(np.log1p(self.rtol), _FINEST_TOL, 0.1))
        with single_threaded_blas():
            return density.log_at(X, tol, self._n_threads)

    def _why_slower(self, X: Any) -> str | None:
        return too_few_rows(shape_of(X)[0], _LEAST_ROWS)

    def _fit_on_engine(self, X: Any, y: Any, sample_weight: Any = None) -> None:
        X = validate_data(self, X, order="C", dtype=np.float64)
        n, d = X.shape
        weights = check_sample_weight(sample_weight, n)
        masses = np.ones(n) if weights is None else weights
        self._points = X if masses.all() else X[masses > 0]
        self._masses = masses[masses > 0]
        # scikit-learn's two rules take the features to have unit variance.
        counts = {"scott": n, "silverman": n * (d + 2) / 4}
        is_rule = isinstance(self.bandwidth, str)
        self.bandwidth_ = counts[self.bandwidth] ** (-1 / (d + 4)) if is_rule else self.bandwidth
        self._defer("tree_", X, weights, self.algorithm, self.leaf_size)
