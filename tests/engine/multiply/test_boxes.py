"""Products with `Threshold` by counting boxes, against the stored matrix."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reference import product_error

from skgeograph import kernels
from skgeograph.engine.multiply.boxes import BoxProduct
from skgeograph.engine.plan import Workload, make_problem, make_product

RNG = np.random.default_rng(0)
CLOUDS = {
    "line": RNG.random((700, 1)),
    "square": RNG.random((3000, 2)),
    "heavy tails": RNG.standard_t(2, (1500, 3)) / 3,
    "ties that depend on rounding": 0.1 * RNG.integers(12, size=(1500, 3)),
    "copies": np.repeat(RNG.random((5, 2)), 200, axis=0) + 1e9,
}


def boxes(X, radius, Y=None, n_jobs=1, zero_diagonal=False):
    kernel = kernels.Threshold(radius)
    problem = make_problem(X, kernel, Y, 1e-10, n_jobs, zero_diagonal=zero_diagonal)
    product = make_product(problem, "boxes", Workload())
    assert isinstance(product, BoxProduct)
    return product


@pytest.mark.parametrize("radius", [1e-9, 0.3, 0.5, 1e4])
@pytest.mark.parametrize("cloud", CLOUDS)
def test_counts_are_exact(cloud, radius):
    X, rng = CLOUDS[cloud], np.random.default_rng(1)
    A, V = kernels.Threshold(radius)(X), 1.0 * rng.integers(-9, 9, (len(X), 18))
    assert_array_equal(boxes(X, radius).apply(V), A @ V)
    assert_array_equal(boxes(X[:77], radius, X).apply(V), A[:77] @ V)
    np.fill_diagonal(A, 0)
    wild = V[:, :1] * 10 ** rng.uniform(-15, 15, (len(X), 1))
    assert product_error(boxes(X, radius, zero_diagonal=True).apply(wild), A, wild) <= 1e-13


def test_threads_change_no_bit():
    X, V = RNG.random((20_000, 2)), RNG.normal(size=(20_000, 2))
    assert_array_equal(boxes(X, 0.1).apply(V), boxes(X, 0.1, n_jobs=3).apply(V))


@pytest.mark.parametrize(
    ("kernel", "d", "words"),
    [(kernels.Gaussian(), 2, "only Threshold"), (kernels.Threshold(), 4, "at most 3")],
)
def test_other_problems_are_refused(kernel, d, words):
    with pytest.raises(ValueError, match=words):
        make_product(make_problem(RNG.random((9, d)), kernel, None, 1e-6, 1), "boxes", Workload())
