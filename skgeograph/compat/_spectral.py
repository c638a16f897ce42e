"""What spectral clustering and embedding share: from scikit-learn's parameters to an embedding."""

from typing import Any, ClassVar

import numpy as np
import sklearn
from sklearn.utils import check_array, check_symmetric

from ..engine.spectral.classical import ClassicalEigenmap
from ..utils.typing import Array, Points
from ._dispatch import DropIn, float_type, too_few_rows
from ._kernels import engine_kernel, pairwise_matrix

# Measured: below this many rows scikit-learn's fit is as fast, for a dense graph and for a sparse
# one, which it factors cheaply while it is small.
_LEAST_DENSE_ROWS = 600
_LEAST_SPARSE_ROWS = 2000
# With fewer rows than this for each eigenvector, both sides spend their time in LAPACK.
_ROWS_PER_VECTOR = 10
# From this version on, scikit-learn's default solver seeks the eigenvalues nearest to zero instead
# of the lowest. They differ only where negative weights make some eigenvalues negative.
_SEEKS_ZERO = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 9)


def why_slower(n_rows: int, n_vectors: int, *, sparse: bool) -> str | None:
    """Why scikit-learn's code would find the eigenvectors as soon, or None."""
    least = _LEAST_SPARSE_ROWS if sparse else _LEAST_DENSE_ROWS
    return too_few_rows(n_rows, max(least, _ROWS_PER_VECTOR * n_vectors))


def make_eigenmap(
    n_rows: int,
    count: int,
    solver: str | None,
    random_state: np.random.RandomState,
    n_threads: int,
    *,
    sparse: bool,
    drop_first: bool = False,
    normalized: bool = True,
) -> ClassicalEigenmap:
    """The request for eigenvectors, which advances `random_state` as scikit-learn's solver would.

    What draws from it next, such as k-means, then gets the same numbers and so the same labels.
    """
    small = n_rows < 5 * count
    arpack = solver in (None, "arpack") or (solver == "amg" and (small or not sparse))
    if arpack:
        draws = random_state.uniform(size=n_rows)
    elif solver == "lobpcg" and n_rows <= 5 * count:
        draws = np.zeros(1)
    else:
        draws = random_state.standard_normal(n_rows * (count + 1))
    rng = np.random.default_rng(draws[:1].view(np.uint64))
    return ClassicalEigenmap(count, rng, n_threads, normalized, arpack and _SEEKS_ZERO, drop_first)


def embed_matrix(eigenmap: ClassicalEigenmap, affinity: Any) -> Array:
    """The eigenvectors of a given affinity, which is symmetrised, with a warning, if need be."""
    affinity = check_array(affinity, accept_sparse="csr", dtype=[np.float64, np.float32])
    vectors = eigenmap.of_matrix(check_symmetric(affinity))
    return _with_fixed_signs(vectors).astype(float_type(affinity), copy=False)


class SpectralDropIn(DropIn):
    """An estimator with an ``affinity_matrix_``, which the engine's kernels do not need."""

    _builders: ClassVar = {"affinity_matrix_": pairwise_matrix}

    def _embed_kernel(
        self, eigenmap: ClassicalEigenmap, X: Points, name: Any, parameters: dict[str, Any]
    ) -> Array:
        """The eigenvectors of a kernel's graph. This also sets or defers ``affinity_matrix_``."""
        kernel = None
        if not callable(name):
            formula = parameters.keys() & {"gamma", "degree", "coef0"}
            kernel = engine_kernel(name, **{key: parameters[key] for key in formula})
        if kernel is None:
            self.affinity_matrix_ = pairwise_matrix(X, None, name, parameters)
            return embed_matrix(eigenmap, self.affinity_matrix_)
        self._defer("affinity_matrix_", X.copy(), None, name, parameters)
        return _with_fixed_signs(eigenmap.of_kernel(kernel, X)).astype(float_type(X), copy=False)


def _with_fixed_signs(vectors: Array) -> Array:
    """Make the entry of largest magnitude in each column positive."""
    extremes = vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
    return vectors * np.where(extremes < 0, -1, 1)
